"""The index of sections: the keys that a track files, and the votes that a query collects."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.covers import best_passages
from fpdb.kinds.covers.chroma import PITCH_CLASSES
from fpdb.kinds.covers.order_statistics import OrderStatistics
from fpdb.kinds.covers.sections import CHORDS, NOTES, STEPS, TRANSPOSED, Frames, bins, sections, whiten
from fpdb.store import Keys, View
from fpdb.store.rows import Numbers

SCALES = (CHORDS, NOTES)
"""The tables take these in turn. Chords say little of a fast tune over a drone, and notes of a slow one."""
HOP = 4
"""Frames between the sections that one table files. The tables are staggered, so each frame begins some."""
TEMPOS = 1.15 ** np.arange(-2, 3)
PASSAGE = 320
"""Votes add up over this many frames, about a minute. Otherwise long tracks would win by chance."""
LONGEST = 1_000
"""A key is skipped if it has more items than this, and more than one in 50."""

_WEIGHT_BITS = 12  # as `best_passages` reads a vote
_FULL_WEIGHT = 2**_WEIGHT_BITS - 1
_BALLOT_BITS = _WEIGHT_BITS + 4  # below the position


@dataclass(frozen=True)
class SectionIndex:
    index: OrderStatistics
    tables: int

    def keys(self, tracks: list[Frames], firsts: Numbers) -> Iterator[Keys]:
        """A posting is the frame at which a track first has the key, counted from its entry in `firsts`."""
        found: list[list[Keys]] = [[] for _ in range(self.tables)]
        for first, chroma in zip(firsts, tracks, strict=True):
            for turn, scale in enumerate(SCALES):
                frames = whiten(chroma, scale)
                for phase in range(HOP):
                    starts, flat = sections(frames, np.arange(phase, len(frames), HOP), scale.step)
                    tables = range(turn + phase * len(SCALES), self.tables, HOP * len(SCALES))
                    keys = self.index.keys(self.index.largest(bins(flat, tables)))
                    for table, own in zip(tables, keys, strict=True):
                        found[table].append(Keys(own, first + starts))
        for parts in found:
            keys, postings = map(np.concatenate, zip(*parts, strict=True))
            order = np.argsort(keys, kind="stable")
            keys, postings = keys[order], postings[order]
            new = _changes(keys) | _changes(np.searchsorted(firsts, postings, "right"))
            yield Keys(keys[new], postings[new])

    def ranking(self, view: View, chroma: Frames) -> tuple[Numbers, Numbers]:
        """Items with the semitones by which the query lies above them, those with the most votes first."""
        reach = PASSAGE + int(STEPS * CHORDS.step * TEMPOS[-1]) + 1
        counts = [
            self._votes(view, chroma[start : start + reach]) for start in range(0, len(chroma), PASSAGE)
        ]
        choices, votes = map(np.concatenate, zip(*counts, strict=True))
        choices = choices[np.lexsort((choices, -votes))]
        items, shifts = np.divmod(choices[np.sort(np.unique(choices, return_index=True)[1])], PITCH_CLASSES)
        return items, shifts

    def _votes(self, view: View, chroma: Frames) -> tuple[Numbers, NDArray[np.float64]]:
        """Choices, each an item in a key, and the votes for the best passage of each."""
        starts = np.arange(min(len(chroma), PASSAGE))
        found = []
        for turn, scale in enumerate(SCALES):
            frames = whiten(chroma, scale)
            flat = np.concatenate([sections(frames, starts, scale.step * tempo)[1] for tempo in TEMPOS])
            for table in range(turn, self.tables, len(SCALES)):
                found.append(self._ballots(view, table, self.index.largest(bins(flat, [table])[0])))
        ballots = np.sort(np.concatenate(found))  # positions are located much faster in order
        items, places = view.locate(ballots >> _BALLOT_BITS)
        return _beyond_chance(*best_passages(items, places, ballots.astype(np.uint16), PASSAGE))

    def _ballots(self, view: View, table: int, largest: NDArray[np.intp]) -> Numbers:
        """For each posting found, one number that holds its position, the shift and the weight of its vote.

        A key is probed once however often the query repeats it, and weighs less the more tracks have it.
        """
        keys = self.index.probes(TRANSPOSED[:, largest]).reshape(PITCH_CLASSES, -1)
        keys.sort()
        new = _changes(keys)
        shifts = np.arange(PITCH_CLASSES).repeat(new.sum(axis=1))
        probes, positions = view.probe(table, keys[new], longest=max(LONGEST, view.collection.items // 50))
        weights = _FULL_WEIGHT / np.sqrt(np.bincount(probes, minlength=len(shifts)).clip(1))
        ballots: Numbers = positions << _BALLOT_BITS | (shifts << _WEIGHT_BITS | weights.astype(int))[probes]
        return ballots


def _beyond_chance(items: Numbers, votes: Numbers) -> tuple[Numbers, NDArray[np.float64]]:
    """How far each choice stands out among its item's twelve keys. Long or bland tracks get votes in all."""
    rows, shifts = np.nonzero(votes)
    usual = votes.mean(axis=1)[rows]
    return items[rows] * PITCH_CLASSES + shifts, (votes[rows, shifts] - usual) / np.sqrt(usual + _FULL_WEIGHT)


def _changes(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Where a value differs from the one before it along the last axis."""
    new = np.ones(values.shape, bool)
    new[..., 1:] = values[..., 1:] != values[..., :-1]
    return new
