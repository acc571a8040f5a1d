"""The method of Yu, Crucianu, Oria and Damiani as published: one histogram a track, and one table.

A fingerprint is the 12^J unscaled bins of the multi-probe histogram, as little-endian 64-bit integers.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fpdb.kinds.base import Hit
from fpdb.kinds.covers.chroma import PAPER_FRAMING, PITCH_CLASSES, paper_chroma
from fpdb.kinds.covers.histogram import FOLDED_BINS, Counts, fold, multi_probe_histogram, transposed
from fpdb.kinds.covers.method import Answer, Query, hit
from fpdb.kinds.covers.order_statistics import OrderStatistics
from fpdb.media.decode import Recording
from fpdb.store import Keys, Layout, Rows, View

MAX_COUNT = 2**47  # far above any recording, and exact as a float


@dataclass(frozen=True)
class Paper:
    index: OrderStatistics
    strongest: int
    phrase: int

    rate = PAPER_FRAMING.rate

    @property
    def layout(self) -> Layout:
        return Layout((self.index.key_bits,))

    def extract(self, recording: Recording) -> bytes:
        histogram = multi_probe_histogram(paper_chroma(recording), self.strongest, self.phrase)
        return histogram.astype("<u8").tobytes()

    def is_valid(self, fingerprint: bytes) -> bool:
        return (
            len(fingerprint) == 8 * PITCH_CLASSES**self.phrase and int(_counts(fingerprint).max()) < MAX_COUNT
        )

    def is_blank(self, fingerprint: bytes) -> bool:
        return not self._binned(_counts(fingerprint)).any()

    def keys(self, fingerprints: Rows) -> Iterator[Keys]:
        histograms = self._histograms(fingerprints)
        rows = np.flatnonzero(histograms.any(axis=1))
        yield Keys(self.index.keys(self.index.largest(histograms[rows])), rows)

    def search(self, view: View, query: Query, k: int | None) -> Answer:
        least = query.min_score or 0.0
        if self.is_blank(query.fingerprint):
            return Answer([], 0, least)
        counts = _counts(query.fingerprint)
        shifts = range(PITCH_CLASSES if query.transpose else 1)
        asked = self._binned(np.stack([transposed(counts, self.phrase, -up) for up in shifts]))
        hits: list[Hit] = []
        compared = 0
        for items in view.item_batches() if query.scan else [self._candidates(view, asked)]:
            compared += len(items)
            if len(items):
                cosines = _unit(self._histograms(view.fingerprints(items))) @ _unit(asked).T
                scores = cosines.max(axis=1).round(12)
                best = np.argsort(-scores, kind="stable")[:k]
                kept = best[(scores[best] >= least) & (scores[best] > 0)]
                hits += map(hit, items[kept], scores[kept], cosines[kept].argmax(axis=1))
        return Answer(hits, compared, least)

    def _candidates(self, view: View, asked: Counts) -> NDArray[np.int64]:
        return np.unique(view.probe(0, self.index.probes(self.index.largest(asked)))[1])

    def _histograms(self, fingerprints: Rows) -> Counts:
        return self._binned(_counts(fingerprints.data.tobytes()).reshape(len(fingerprints), -1))

    def _binned(self, counts: Counts) -> Counts:
        return fold(counts) if self.index.bins == FOLDED_BINS else counts


def _counts(fingerprint: bytes) -> Counts:
    return np.frombuffer(fingerprint, "<u8").astype(np.float64)


def _unit(histograms: Counts) -> Counts:
    scaled: Counts = histograms / np.maximum(np.linalg.norm(histograms, axis=1, keepdims=True), 1)
    return scaled
