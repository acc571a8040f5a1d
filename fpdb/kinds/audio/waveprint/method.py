"""Waveprint (Baluja and Covell, 2007): segments of a spectrogram, indexed as pictures are.

A fingerprint is the whole coarse spectrogram, so that a match can be verified at any offset.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from fpdb.errors import DecodingWarning, InvalidValueError
from fpdb.index import minhash
from fpdb.index.minhash import Channel
from fpdb.kinds.audio import DECLARATION
from fpdb.kinds.audio.listening import listen
from fpdb.kinds.audio.queries import method_of, split
from fpdb.kinds.audio.waveprint import runs
from fpdb.kinds.audio.waveprint.monitoring import occurrences
from fpdb.kinds.audio.waveprint.searching import Alignment, Searcher
from fpdb.kinds.audio.waveprint.spectrogram import (
    BANDS,
    FRAME_SECONDS,
    RATE,
    SEGMENT,
    Floats,
    spectrogram,
    wavelets,
)
from fpdb.kinds.base import Hit, ViewOpener
from fpdb.kinds.minhashed import SAMPLE, MinHashed
from fpdb.media.decode import Recording, resampled
from fpdb.results import Fingerprint, Metadata, Occurrence
from fpdb.store import Keys, Rows, Size, View
from fpdb.store.rows import Numbers

SPACING = 20  # frames between indexed segments: 0.93 s
PART_SECONDS = 7.0
MOST_PARTS = 32


class Query(NamedTuple):
    parts: list[tuple[float, NDArray[Any]]]
    """Each with its time: samples, or levels if the query was a fingerprint."""
    max_speed_change: float


@dataclass(frozen=True)
class Waveprint(MinHashed):
    """`Audio` describes the settings."""

    _declaration = DECLARATION
    _stride = BANDS
    _sample_bytes = SAMPLE * SPACING * BANDS

    @property
    def _format(self) -> str:
        return f"{DECLARATION.label}/waveprint/{DECLARATION.fingerprint_version}"

    def _describe(self, size: Size) -> dict[str, Any]:
        return super()._describe(size) | {"hours": round(size.bytes / BANDS * FRAME_SECONDS / 3600, 2)}

    # Items

    def _extract(self, value: Any) -> tuple[bytes, Metadata]:
        recording = Recording(value, RATE)
        levels = spectrogram(recording)
        if np.count_nonzero(levels.any(axis=1)) < SEGMENT:
            message = f"{recording.name} is silent or under two seconds long, so no search will find it."
            warnings.warn(message, DecodingWarning, stacklevel=2)
        return levels.tobytes(), recording.metadata()

    def _check_fingerprint(self, fingerprint: bytes) -> None:
        if len(fingerprint) % BANDS:
            raise InvalidValueError(f"The fingerprint is not of format {self._format}. Extract it again.")

    def _channels(self, fingerprints: Rows) -> Sequence[Channel]:
        return [Channel.of_wavelets(wavelets(fingerprints.data.reshape(-1, BANDS), _segments(fingerprints)))]

    def _keys(self, fingerprints: Rows) -> Iterator[Keys]:
        starts = _segments(fingerprints)
        for keys, rows in minhash.postings_of(self._key_matrix(fingerprints)):
            yield Keys(keys, starts[rows])

    # Queries

    def _prepare(self, values: Sequence[Any], *, max_speed_change: float) -> list[Query]:
        return [Query(self._parts(value), max_speed_change) for value in values]

    def _parts(self, value: Any) -> list[tuple[float, NDArray[Any]]]:
        if isinstance(value, Fingerprint):
            levels = np.frombuffer(self.fingerprint(value).data, np.uint8).reshape(-1, BANDS)
            return _split([levels], 1 / FRAME_SECONDS)
        return _split(Recording(value, RATE), RATE)

    def _search(self, view: View, queries: list[Query], k: int | None) -> list[list[Hit]]:
        return [_hits(self._searcher(view, query), query, k) for query in queries]

    def _explain(self, view: View, queries: list[Query], k: int | None) -> dict[str, Any]:
        searcher = self._searcher(view, queries[0])
        _hits(searcher, queries[0], k)
        return {"candidates": searcher.candidates, "threshold": searcher.threshold}

    def _searcher(self, view: View, query: Query) -> Searcher:
        return Searcher(view, self._groups, max(len(query.parts), 1))

    def _duplicates(
        self, view: View, fingerprints: Rows, *, min_score: float, min_seconds: float
    ) -> list[list[Hit]]:
        searcher = Searcher(view, self._groups, 1 + view.collection.bytes // (100 * BANDS))
        return [
            runs.duplicates_of(searcher, fingerprints[row].reshape(-1, BANDS), min_score, min_seconds)
            for row in range(len(fingerprints))
        ]

    def _monitor(
        self, read: ViewOpener, source: Any, *, max_speed_change: float, **least: float
    ) -> Iterator[Occurrence]:
        def search(view: View, samples: Floats) -> list[Alignment]:
            groups = cast(Waveprint, method_of(view))._groups
            return Searcher(view, groups, 1000).in_samples(samples, max_speed_change, 1)

        return listen(source, lambda chunks: occurrences(read, resampled(chunks, RATE), search), **least)


def _segments(fingerprints: Rows) -> Numbers:
    """The frames of the batch at which indexed segments begin."""
    bounds = pairwise((fingerprints.offsets // BANDS).tolist())
    starts = [np.arange(start, stop - SEGMENT + 1, SPACING) for start, stop in bounds]
    return np.concatenate([np.zeros(0, np.int64), *starts])


def _split(chunks: Iterable[NDArray[Any]], rate: float) -> list[tuple[float, NDArray[Any]]]:
    """Parts short enough that a slightly wrong speed does no harm."""
    return [(first / rate, part) for first, part in split(chunks, round(PART_SECONDS * rate), MOST_PARTS)]


def _hits(searcher: Searcher, query: Query, k: int | None) -> list[Hit]:
    """An item scores the mean of its parts' scores, and is placed where most of them agree."""
    by_item: dict[int, list[Alignment]] = defaultdict(list)
    scores: dict[int, float] = defaultdict(float)
    audible = [(seconds, part) for seconds, part in query.parts if part.any()]
    for seconds, part in audible:
        found = (
            searcher.in_samples(part, query.max_speed_change, k)
            if part.ndim == 1
            else searcher.in_levels(part)
        )
        for item in {each.item for each in found}:
            scores[item] += max(each.score for each in found if each.item == item) / len(audible)
        for each in found:
            by_item[each.item].append(each.later(seconds))

    hits = []
    for item, found in by_item.items():
        offsets, speeds, weights = np.array([(each.offset, each.speed, each.score) for each in found]).T
        agree = (np.abs(offsets - offsets[:, None]) < runs.DRIFT) & (speeds == speeds[:, None])
        best = found[int((agree @ weights**4 + 1e-3 * weights).argmax())]
        details = {"offset": round(best.offset, 3), "speed": round(best.speed, 4)}
        hits.append(Hit(item, round(scores[item], 3), details))
    return hits
