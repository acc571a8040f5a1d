"""The settings of an audio database, and its side of the contract with the database."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from fpdb.arguments import real_number, whole_number
from fpdb.errors import DecodingWarning, InvalidTypeError, InvalidValueError
from fpdb.kinds.audio import plan
from fpdb.kinds.audio.searching import Part, Search, combine
from fpdb.kinds.audio.verifying import LEAST_FRAMES
from fpdb.kinds.base import Hit, Kind
from fpdb.media.decode import Recording
from fpdb.media.subprints import BITS, FRAME_SECONDS, HOP, MAX_SPEED_CHANGE, RATE, spectra, subprints
from fpdb.results import Metadata
from fpdb.store import Keys, Layout, Rows, Size, View

SPEED_CHANGE = 0.06
PART_ROWS = round(2 * 12 / FRAME_SECONDS)
MOST_PARTS = 40


class Query(NamedTuple):
    parts: list[Part]
    max_speed_change: float


@dataclasses.dataclass(frozen=True)
class Audio(Kind):
    """Recordings. A value is a path, a binary file, or `(samples, rate)`.

    `false_accept` is the chance that a clip of unrelated sound matches anything. With `retune`, `key_bits`
    follows the size of the library. The weak bits and the threshold always do, and `effort` and `margin`,
    which `tune` fits, are added to them.
    """

    method: str = "subprints"
    _: dataclasses.KW_ONLY
    false_accept: float = 1e-4
    key_bits: int = plan.LEAST_KEY_BITS
    effort: int = 0
    margin: float = 0.0
    retune: bool = True

    _label = "audio"

    def __post_init__(self) -> None:
        if self.method != "subprints":
            raise InvalidValueError(f"method must be 'subprints' or 'waveprint', not {self.method!r}.")
        if not isinstance(self.retune, bool):
            raise InvalidTypeError(f"retune must be True or False, not {self.retune!r}.")
        checked = {
            "false_accept": real_number("false_accept", self.false_accept, 1e-15, 0.5),
            "key_bits": whole_number("key_bits", self.key_bits, 16, plan.MOST_KEY_BITS),
            "effort": whole_number("effort", self.effort, -8, 3),
            "margin": real_number("margin", self.margin, -3, 100),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _plan(self, size: Size, clips: int = 1) -> plan.Plan:
        weak_bits = max(plan.weak_bits_for(size, self.key_bits) + self.effort, 0)
        threshold = plan.threshold_for(size, self.false_accept, clips) + self.margin
        return plan.Plan(self.key_bits, weak_bits, threshold)

    def _describe(self, size: Size) -> dict[str, Any]:
        _, weak_bits, threshold = self._plan(size)
        hours = round(size.bytes / 4 * FRAME_SECONDS / 3600, 2)
        return self._settings() | {"weak_bits": weak_bits, "threshold": round(threshold, 2), "hours": hours}

    def _retuned(self, size: Size) -> Self:
        key_bits = plan.key_bits_for(size, self.key_bits) if self.retune else self.key_bits
        return self if key_bits == self.key_bits else dataclasses.replace(self, key_bits=key_bits)

    # Items

    def _extract(self, value: Any) -> tuple[bytes, Metadata]:
        recording = Recording(value, RATE)
        words = subprints(recording)
        if np.count_nonzero(words) < LEAST_FRAMES:
            message = f"{recording.name} is silent or under a second long, so no search will find it."
            warnings.warn(message, DecodingWarning, stacklevel=2)
        return words.tobytes(), recording.metadata()

    def _validate(self, fingerprint: bytes) -> None:
        if len(fingerprint) % 4:
            raise InvalidValueError(
                f"An audio fingerprint is words of 4 bytes, not {len(fingerprint)} bytes."
            )

    @property
    def _layout(self) -> Layout:
        return Layout((self.key_bits,), stride=4)

    @property
    def _keying(self) -> object:
        return self.key_bits

    def _keys(self, fingerprints: Rows) -> Iterator[Keys]:
        words = fingerprints.data.view(np.uint32)
        audible = np.flatnonzero(words)
        yield Keys(words[audible] >> (BITS - self.key_bits), audible)

    # Queries

    def _queries(self, values: Sequence[Any], *, max_speed_change: float = SPEED_CHANGE) -> list[Query]:
        max_speed_change = real_number("max_speed_change", max_speed_change, 0, MAX_SPEED_CHANGE)
        return [Query(_parts(Recording(value, RATE)), max_speed_change) for value in values]

    def _searches(self, view: View, query: Query, k: int | None) -> list[Search]:
        chosen = self._plan(view.collection, max(len(query.parts), 1))
        searches = [Search(view, part.power, chosen, query.max_speed_change) for part in query.parts]
        for search in searches:
            search.run(k)
        return searches

    def _search(self, view: View, queries: list[Query], k: int | None) -> list[list[Hit]]:
        return [
            [
                Hit(each.item, each.score, {"offset": round(each.offset, 3), "speed": round(each.speed, 4)})
                for each in combine(query.parts, self._searches(view, query, k))
            ]
            for query in queries
        ]

    def _explain(self, view: View, queries: list[Query], k: int | None) -> dict[str, Any]:
        searches = self._searches(view, queries[0], k)
        return self._plan(view.collection, max(len(searches), 1))._asdict() | {
            "steps": max((search.steps for search in searches), key=len, default=[]),
            "candidates": sum(search.candidates for search in searches),
            "evidence": max((each.evidence for search in searches for each in search.found), default=None),
        }

    def _duplicates(self, view: View, fingerprints: Rows) -> list[list[Hit]]:
        raise NotImplementedError


def _parts(recording: Recording) -> list[Part]:
    """A query in parts of about 12 seconds. Of a very long one, only evenly spaced parts are kept."""
    parts: list[Part] = []
    waiting, number, stride = [], 0, 1
    for power in spectra(recording, HOP // 2):
        waiting.append(power)
        if sum(map(len, waiting)) >= 1.5 * PART_ROWS:
            rows = np.concatenate(waiting)
            if number % stride == 0:
                parts.append(Part(number * PART_ROWS * FRAME_SECONDS / 2, rows[: PART_ROWS + 2].copy()))
            if len(parts) == MOST_PARTS:
                parts, stride = parts[::2], 2 * stride
            waiting, number = [rows[PART_ROWS:]], number + 1
    if waiting:
        parts.append(Part(number * PART_ROWS * FRAME_SECONDS / 2, np.concatenate(waiting)))
    return parts
