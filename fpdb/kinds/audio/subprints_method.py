"""The method "subprints": Haitsma-Kalker subfingerprints in one table, probed by their weak bits."""

import dataclasses
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self, cast

import numpy as np

from fpdb.errors import DecodingWarning, InvalidValueError
from fpdb.kinds.audio import DECLARATION, MIN_SCORE, plan
from fpdb.kinds.audio.duplicates import duplicates_of
from fpdb.kinds.audio.monitoring import STRIDE, Monitor
from fpdb.kinds.audio.queries import method_of
from fpdb.kinds.audio.searching import QueryPart, Search, combine, parts_of
from fpdb.kinds.audio.subprints import BITS, FRAME_SECONDS, HOP, RATE, Words, spectra, subprints
from fpdb.kinds.audio.tuning import Measurements
from fpdb.kinds.audio.verifying import LEAST_FRAMES
from fpdb.kinds.base import Hit, Kind, Tuning, ViewOpener
from fpdb.media.decode import Recording
from fpdb.results import Fingerprint, Metadata, Occurrence
from fpdb.store import Keys, Layout, Rows, Size, View

WINDOWS = 100
"""In monitoring, `false_accept` holds for so many windows together: about eight minutes."""


class Query(NamedTuple):
    parts: list[QueryPart]
    max_speed_change: float
    words: Words | None = None
    """In place of parts, if the query is a fingerprint."""


@dataclasses.dataclass(frozen=True)
class Subprints(Kind):
    """`Audio` describes and checks these settings."""

    false_accept: float
    key_bits: int
    extra_key_bits: int
    extra_weak_bits: int
    extra_threshold: float
    retune: bool

    _declaration = DECLARATION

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
        recall: float | None,
        false_accept: float | None,
        auto: bool | None,
        max_speed_change: float,
    ) -> Tuning:
        """The cheapest settings that reach `recall` on the samples, or else the best recall there is."""
        size, before = view.collection, self._plan(view.collection)
        if samples is None and recall is None and false_accept is None and auto is not None:
            return Tuning(self, dataclasses.replace(self, retune=auto), before._asdict(), before._asdict())
        key_bits = round(plan.ideal_key_bits(size))
        false_accept = self.false_accept if false_accept is None else false_accept
        plain = Subprints(false_accept, key_bits, 0, 0, 0.0, self.retune if auto is None else auto)
        usual = plain._plan(size)
        if samples is None:
            if recall is not None:
                raise InvalidValueError("The recall of audio can only be measured. Give some sample clips.")
            return Tuning(self, plain, before._asdict(), usual._asdict())

        measured = Measurements(view, samples, before, max_speed_change)
        chosen = measured.cheapest(usual, false_accept, recall)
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

    def _prepare(self, values: Sequence[Any], *, max_speed_change: float) -> list[Query]:
        return [
            Query([], 0, np.frombuffer(self.fingerprint(value).data, np.uint32))
            if isinstance(value, Fingerprint)
            else Query(parts_of(value), max_speed_change)
            for value in values
        ]

    def _searches(self, view: View, query: Query, k: int | None) -> list[Search]:
        chosen = self._plan(view.collection, max(len(query.parts), 1))
        searches = [Search(view, part.power, chosen, query.max_speed_change) for part in query.parts]
        for search in searches:
            search.run(k)
        return searches

    def _search(self, view: View, queries: list[Query], k: int | None) -> list[list[Hit]]:
        return [
            [
                Hit(item, score, {"offset": round(offset, 3) + 0.0, "speed": round(speed, 4)})
                for item, score, offset, speed in self._alignments(view, query, k)
            ]
            for query in queries
        ]

    def _alignments(
        self, view: View, query: Query, k: int | None
    ) -> Iterator[tuple[int, float, float, float]]:
        """Each matching item with its score, offset and speed."""
        if query.words is None:
            for each in combine(query.parts, self._searches(view, query, k)):
                yield each.item, each.score, each.offset, each.speed
            return
        # A fingerprint has no reliabilities and cannot be retimed, so it is matched as duplicates are.
        chosen = self._plan(view.collection, 1 + len(query.words) // STRIDE)
        for hit in duplicates_of(view, query.words, chosen, MIN_SCORE.default, 0):
            longest = max(hit.details["ranges"], key=lambda each: each["first"][1] - each["first"][0])
            score = hit.score * hit.details["shares"][0]
            yield hit.item, score, longest["second"][0] - longest["first"][0], 1.0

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
        min_score: float,
        min_seconds: float,
    ) -> list[list[Hit]]:
        # Every window of the library is a query.
        chosen = self._plan(view.collection, 1 + plan.frames_of(view.collection) // STRIDE)
        return [
            duplicates_of(view, np.frombuffer(data, np.uint32), chosen, min_score, min_seconds)
            for data in fingerprints
        ]

    def _monitor(
        self,
        read: ViewOpener,
        source: Any,
        *,
        max_speed_change: float,
    ) -> Iterator[Occurrence]:
        monitor = Monitor(_monitoring_plan, max_speed_change)
        return monitor.run(read, spectra(Recording(source, RATE), HOP // 2))


def _monitoring_plan(view: View) -> plan.Plan:
    return cast(Subprints, method_of(view))._plan(view.collection, WINDOWS)
