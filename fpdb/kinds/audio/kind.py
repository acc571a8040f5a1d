"""The settings of an audio database, and its side of the contract with the database."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Self, cast

import numpy as np

from fpdb.arguments import real_number, whole_number
from fpdb.errors import DecodingWarning, InvalidTypeError, InvalidValueError
from fpdb.kinds.audio import plan
from fpdb.kinds.audio.duplicates import duplicates_of
from fpdb.kinds.audio.monitoring import STRIDE, Monitor
from fpdb.kinds.audio.queries import (
    OVERLAP_SCORE,
    OVERLAP_SECONDS,
    SPEED_CHANGE,
    checked_overlap,
    checked_speed,
)
from fpdb.kinds.audio.searching import QueryPart, Search, combine, parts_of
from fpdb.kinds.audio.subprints import BITS, FRAME_SECONDS, HOP, RATE, spectra, subprints
from fpdb.kinds.audio.tuning import Measurements
from fpdb.kinds.audio.verifying import LEAST_FRAMES
from fpdb.kinds.audio.waveprint import Waveprint
from fpdb.kinds.base import Hit, Kind, Tuning
from fpdb.media.decode import Recording
from fpdb.results import Metadata, Occurrence
from fpdb.store import Keys, Layout, Rows, Size, View

WINDOWS = 100
"""In monitoring, `false_accept` holds for so many windows together: about eight minutes."""


class Query(NamedTuple):
    parts: list[QueryPart]
    max_speed_change: float


@dataclasses.dataclass(frozen=True)
class Audio(Kind):
    """Recordings. A value is a path, a binary file, or `(samples, rate)`.

    `false_accept` is the chance that a clip of unrelated sound matches anything. With `retune`, `key_bits`
    follows the size of the library. The weak bits and the threshold always do. The `extra_` settings,
    which `tune` fits, are added to what the size calls for.

    `method="waveprint"` has the settings `tables` and `key_hashes` instead.
    """

    method: str = "subprints"
    _: dataclasses.KW_ONLY
    false_accept: float = 1e-4
    key_bits: int = plan.USUAL_KEY_BITS
    extra_key_bits: int = 0
    extra_weak_bits: int = 0
    extra_threshold: float = 0.0
    retune: bool = True

    _label = "audio"

    def __new__(cls, method: str = "subprints", **settings: Any) -> Self:
        if not (isinstance(method, str) and method == "waveprint"):
            return super().__new__(cls)
        if unknown := settings.keys() - {field.name for field in dataclasses.fields(Waveprint)}:
            raise InvalidTypeError(f"Waveprint has no setting {min(unknown)}. It has tables and key_hashes.")
        return cast(Self, Waveprint(method, **settings))

    def __post_init__(self) -> None:
        if self.method != "subprints":
            raise InvalidValueError(f"method must be 'subprints' or 'waveprint', not {self.method!r}.")
        if not isinstance(self.retune, bool):
            raise InvalidTypeError(f"retune must be True or False, not {self.retune!r}.")
        checked = {
            "false_accept": real_number("false_accept", self.false_accept, 1e-15, 0.5),
            "key_bits": whole_number("key_bits", self.key_bits, plan.LEAST_KEY_BITS, plan.MOST_KEY_BITS),
            "extra_key_bits": whole_number("extra_key_bits", self.extra_key_bits, -14, 14),
            "extra_weak_bits": whole_number("extra_weak_bits", self.extra_weak_bits, -14, 14),
            "extra_threshold": real_number("extra_threshold", self.extra_threshold, -2, 100),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _plan(self, size: Size, clips: int = 1) -> plan.Plan:
        weak_bits = plan.weak_bits_for(size, self.key_bits) + self.extra_weak_bits
        threshold = plan.threshold_for(size, self.false_accept, clips) + self.extra_threshold
        return plan.Plan(self.key_bits, min(max(weak_bits, 0), plan.MOST_WEAK_BITS), threshold)

    def _describe(self, size: Size) -> dict[str, Any]:
        _, weak_bits, threshold = self._plan(size)
        hours = round(size.bytes / 4 * FRAME_SECONDS / 3600, 2)
        return self._settings() | {"weak_bits": weak_bits, "threshold": round(threshold, 2), "hours": hours}

    def _for_size(self, size: Size) -> Self:
        key_bits = plan.key_bits_for(size, self.key_bits, self.extra_key_bits)
        return (
            dataclasses.replace(self, key_bits=key_bits)
            if self.retune and key_bits != self.key_bits
            else self
        )

    def _tune(
        self,
        view: View,
        samples: Iterable[Any] | None,
        *,
        recall: float | None = None,
        false_accept: float | None = None,
        auto: bool | None = None,
        max_speed_change: float = SPEED_CHANGE,
    ) -> Tuning:
        """The cheapest settings that reach `recall` on the samples, or else the best recall there is."""
        size, before = view.collection, self._plan(view.collection)
        key_bits = round(plan.ideal_key_bits(size))
        false_accept = self.false_accept if false_accept is None else false_accept
        plain = Audio(
            false_accept=false_accept, key_bits=key_bits, retune=self.retune if auto is None else auto
        )
        usual = plain._plan(size)
        if samples is None:
            if recall is not None:
                raise InvalidValueError("The recall of audio can only be measured. Give some sample clips.")
            return Tuning(self, plain, before._asdict(), usual._asdict())

        wanted = None if recall is None else real_number("recall", recall, 0, 1)
        measured = Measurements(view, samples, before, checked_speed(max_speed_change))
        chosen = measured.cheapest(usual, plain.false_accept, wanted)
        after = dataclasses.replace(
            plain,
            key_bits=chosen.key_bits,
            extra_key_bits=chosen.key_bits - key_bits,
            extra_weak_bits=chosen.weak_bits - plan.weak_bits_for(size, chosen.key_bits),
            extra_threshold=round(chosen.threshold - usual.threshold, 2),
        )
        return Tuning(self, after, measured.figures(before), measured.figures(after._plan(size)))

    # Items

    def _extract(self, value: Any) -> tuple[bytes, Metadata]:
        recording = Recording(value, RATE)
        words = subprints(recording)
        if np.count_nonzero(words) < LEAST_FRAMES:
            message = f"{recording.name} is silent or under a second long, so no search will find it."
            warnings.warn(message, DecodingWarning, stacklevel=2)
        return words.tobytes(), recording.metadata()

    def _check_fingerprint(self, fingerprint: bytes) -> None:
        if len(fingerprint) % 4:
            raise InvalidValueError(
                f"An audio fingerprint is words of 4 bytes, not {len(fingerprint)} bytes."
            )

    @property
    def _layout(self) -> Layout:
        return Layout((self.key_bits,), stride=4)

    @property
    def _index_identity(self) -> object:
        return self.key_bits

    def _keys(self, fingerprints: Rows) -> Iterator[Keys]:
        words = fingerprints.data.view(np.uint32)
        audible = np.flatnonzero(words)
        yield Keys(words[audible] >> np.uint32(BITS - self.key_bits), audible)

    # Queries

    def _prepare(self, values: Sequence[Any], *, max_speed_change: float = SPEED_CHANGE) -> list[Query]:
        max_speed_change = checked_speed(max_speed_change)
        return [Query(parts_of(value), max_speed_change) for value in values]

    def _searches(self, view: View, query: Query, k: int | None) -> list[Search]:
        chosen = self._plan(view.collection, max(len(query.parts), 1))
        searches = [Search(view, part.power, chosen, query.max_speed_change) for part in query.parts]
        for search in searches:
            search.run(k)
        return searches

    def _search(self, view: View, queries: list[Query], k: int | None) -> list[list[Hit]]:
        return [
            [
                Hit(
                    each.item,
                    each.score,
                    {"offset": round(each.offset, 3) + 0.0, "speed": round(each.speed, 4)},
                )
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

    def _duplicates(
        self,
        view: View,
        fingerprints: Rows,
        *,
        min_score: float = OVERLAP_SCORE,
        min_seconds: float = OVERLAP_SECONDS,
    ) -> list[list[Hit]]:
        min_score, min_seconds = checked_overlap(min_score, min_seconds)
        # Every stretch of the library is a query.
        chosen = self._plan(view.collection, 1 + plan.frames_of(view.collection) // STRIDE)
        return [
            duplicates_of(view, np.frombuffer(data, np.uint32), chosen, min_score, min_seconds)
            for data in fingerprints
        ]

    def _monitor(
        self,
        read: Callable[[], AbstractContextManager[View]],
        source: Any,
        *,
        max_speed_change: float = SPEED_CHANGE,
    ) -> Iterator[Occurrence]:
        monitor = Monitor(_monitoring_plan, checked_speed(max_speed_change))
        return monitor.run(read, spectra(Recording(source, RATE), HOP // 2))


Audio.register(Waveprint)


def _monitoring_plan(view: View) -> plan.Plan:
    """From the view's own settings, since the library may grow and be retuned while a monitor runs."""
    return cast(Audio, view.state.scheme)._plan(view.collection, WINDOWS)
