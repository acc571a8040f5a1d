"""The method "subprints": Haitsma-Kalker subfingerprints in one table, probed by their weak bits."""

import dataclasses
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self, cast

import numpy as np

from fpdb.errors import DecodingWarning, InvalidValueError
from fpdb.kinds.audio import DECLARATION, MIN_SCORE, plan
from fpdb.kinds.audio.chance import reaches
from fpdb.kinds.audio.duplicates import duplicates_of
from fpdb.kinds.audio.fingerprints import (
    BLANK,
    PROFILE,
    TRAILER_BYTES,
    frame_counts,
    frame_counts_of,
    joined,
    profile_of,
    words_of,
)
from fpdb.kinds.audio.listening import listen
from fpdb.kinds.audio.monitoring import STRIDE, Monitor
from fpdb.kinds.audio.profile_search import KEYS, Copy, copies_of, words_of_profiles
from fpdb.kinds.audio.profiles import QUERY_SLACK, REPETITIVE, Beginning
from fpdb.kinds.audio.queries import method_of
from fpdb.kinds.audio.searching import QueryPart, Search, combine, parts_of
from fpdb.kinds.audio.subprints import (
    BITS,
    FRAME_SECONDS,
    HOP,
    RATE,
    SPAN_SECONDS,
    Words,
    energies,
    spectra,
    subprints,
    words_from,
)
from fpdb.kinds.base import Hit, Kind, Tuning, ViewOpener
from fpdb.media.decode import Recording
from fpdb.results import Fingerprint, Metadata, Occurrence
from fpdb.store import Keys, Layout, Rows, Size, View

WINDOWS = 100
"""In monitoring, `false_accept` holds for so many windows together: about eight minutes."""
_FINDABLE = 10.0  # evidence, which leaves a damaged copy some room above the usual threshold of 7


class Query(NamedTuple):
    parts: list[QueryPart]
    max_speed_change: float
    profile: bytes | None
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
        is_due = self.retune and key_bits != self.key_bits
        return dataclasses.replace(self, key_bits=key_bits) if is_due else self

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

        from fpdb.kinds.audio.tuning import Measurements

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
        recording, beginning = Recording(value, RATE), Beginning()
        words = subprints(beginning.watch(recording.mono()))
        profile = beginning.profile(words)
        if profile is None and not reaches(words, REPETITIVE):
            profile = BLANK
            if not reaches(words, _FINDABLE):
                message = f"{recording.name} is only silence or a steady tone, so no search will find it."
                warnings.warn(message, DecodingWarning, stacklevel=2)
        return joined(words, profile), recording.metadata()

    def _is_outdated(self, fingerprint: bytes) -> bool:
        """Whether it needs a profile, which release 1 did not store."""
        return profile_of(fingerprint) is None and not reaches(words_of(fingerprint), REPETITIVE)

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
        words, starts = fingerprints.data.view(np.uint32), fingerprints.offsets // 4
        ends = starts[:-1] + frame_counts_of(fingerprints)
        if len(trailers := ends[ends < starts[1:], None]):
            words, positions = words.copy(), trailers + np.arange(TRAILER_BYTES // 4)
            profiles = words[positions[:, : PROFILE.itemsize // 4]].view(PROFILE)[:, 0]
            words[positions] = 0
            words[positions[:, :KEYS]] = words_of_profiles(profiles)
        indexed = np.flatnonzero(words)
        yield Keys(words[indexed] >> np.uint32(BITS - self.key_bits), indexed)

    # Queries

    def _prepare(self, values: Sequence[Any], *, max_speed_change: float) -> list[Query]:
        return [self._query(value, max_speed_change) for value in values]

    def _query(self, value: Any, max_speed_change: float) -> Query:
        if isinstance(value, Fingerprint):
            data = self.fingerprint(value).data
            return Query([], 0, profile_of(data), words_of(data))
        beginning = Beginning()
        parts = parts_of(beginning.watch(Recording(value, RATE).mono()))
        by_part = (words_from(energies(part.power[::2].copy())) for part in parts)
        words = np.concatenate([np.empty(0, np.uint32), *by_part])
        return Query(parts, max_speed_change, beginning.profile(words, QUERY_SLACK))

    def _searches(self, view: View, query: Query, k: int | None) -> list[Search]:
        chosen = self._plan(view.collection, max(len(query.parts), 1))
        searches = [Search(view, part.power, chosen, query.max_speed_change) for part in query.parts]
        for search in searches:
            search.run(k)
        return searches

    def _search(self, view: View, queries: list[Query], k: int | None) -> list[list[Hit]]:
        return [self._hits(view, query, k) for query in queries]

    def _hits(self, view: View, query: Query, k: int | None) -> list[Hit]:
        """Profiles tell near copies of a short sound apart better than words do, so their verdict stands."""
        hits = {each.item: _hit(*each) for each in self._copies(view, query.profile)}
        if query.words is not None:
            # A fingerprint has no reliabilities and cannot be retimed, so it is matched as duplicates are.
            chosen = self._plan(view.collection, 1 + len(query.words) // STRIDE)
            for hit in duplicates_of(view, query.words, chosen, MIN_SCORE.default, 0):
                longest = max(hit.details["ranges"], key=lambda each: each["first"][1] - each["first"][0])
                offset = longest["second"][0] - longest["first"][0]
                hits.setdefault(hit.item, _hit(hit.item, hit.score * hit.details["shares"][0], offset))
        elif k is None or len(hits) < k:
            for each in combine(query.parts, self._searches(view, query, k)):
                hits.setdefault(each.item, _hit(each.item, each.score, each.offset, each.speed, each.pitch))
        return list(hits.values())

    def _copies(self, view: View, profile: bytes | None) -> list[Copy]:
        return copies_of(view, profile, self.key_bits) if profile and profile != BLANK else []

    def _explain(self, view: View, queries: list[Query], k: int | None) -> dict[str, Any]:
        searches = self._searches(view, queries[0], k)
        return self._plan(view.collection, max(len(searches), 1))._asdict() | {
            "steps": max((search.steps for search in searches), key=len, default=[]),
            "candidates": sum(search.candidates for search in searches),
            "evidence": max((each.evidence for search in searches for each in search.found), default=None),
            "profile_matches": len(self._copies(view, queries[0].profile)),
        }

    def _duplicates(
        self, view: View, fingerprints: Rows, *, min_score: float, min_seconds: float
    ) -> list[list[Hit]]:
        # Every window of the library is a query.
        chosen = self._plan(view.collection, 1 + plan.frames_of(view.collection) // STRIDE)
        answers = []
        for data in fingerprints:
            words = words_of(data)
            hits = {hit.item: hit for hit in duplicates_of(view, words, chosen, min_score, min_seconds)}
            for copy in self._copies(view, profile_of(data)):
                if copy.score >= min_score:
                    hits[copy.item] = _whole_copy(view, copy, len(words))
            answers.append(list(hits.values()))
        return answers

    def _monitor(
        self, read: ViewOpener, source: Any, *, max_speed_change: float, **least: float
    ) -> Iterator[Occurrence]:
        monitor = Monitor(_monitoring_plan, max_speed_change)
        return listen(source, lambda chunks: monitor.run(read, spectra(chunks, HOP // 2)), **least)


def _hit(item: int, score: float, offset: float, speed: float = 1.0, pitch: float = 1.0) -> Hit:
    return Hit(
        item, score, {"offset": round(offset, 3) + 0.0, "speed": round(speed, 4), "pitch": round(pitch, 4)}
    )


def _whole_copy(view: View, copy: Copy, frames: int) -> Hit:
    """With the details that `duplicates_of` gives."""
    start = max(-copy.offset, 0.0)
    ends = frames * FRAME_SECONDS, float(frame_counts(view, copy.item)[0]) * FRAME_SECONDS - copy.offset
    first = [start, max(min(ends), start) + SPAN_SECONDS - FRAME_SECONDS]
    ranges = {"first": [round(t, 2) for t in first], "second": [round(t + copy.offset, 2) for t in first]}
    return Hit(copy.item, copy.score, {"relation": "whole", "shares": [1.0, 1.0], "ranges": [ranges]})


def _monitoring_plan(view: View) -> plan.Plan:
    return cast(Subprints, method_of(view))._plan(view.collection, WINDOWS)
