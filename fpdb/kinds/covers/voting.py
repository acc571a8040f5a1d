"""The index of sections: the keys that a track files, and the votes that a query collects."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from fpdb.index.order_statistics import OrderStatistics
from fpdb.media.chroma import PITCH_CLASSES
from fpdb.media.sections import STEP_FRAMES, STEPS, TRANSPOSED, Whitened, bins, sections
from fpdb.store import Keys, View
from fpdb.store.rows import Numbers

HOP = 4
"""Frames between the sections that one table files. The tables take turns, so each frame begins some."""
QUERY_HOP = 1
TEMPOS = 1.15 ** np.arange(-2, 3)
PASSAGE = 320
"""Votes add up over this many frames, about a minute. Otherwise long tracks would win by chance."""
LONGEST = 1_000
"""A key is skipped if it has more items than this, and more than one in 50."""

_PLACE_BITS = 28  # a fingerprint is under 4 GB, and a place is HOP frames of 12 bytes


@dataclass(frozen=True)
class SectionIndex:
    index: OrderStatistics
    tables: int

    def keys(self, tracks: Iterable[tuple[int, Whitened]]) -> Iterator[Keys]:
        """A posting is the frame at which a track first has the key, counted on from that track's `first`."""
        found: list[list[Keys]] = [[] for _ in range(self.tables)]
        for first, frames in tracks:
            starts, flat = sections(frames, np.arange(len(frames)), STEP_FRAMES)
            for turn in range(min(HOP, self.tables)):
                taken = starts % HOP == turn
                tables = range(turn, self.tables, HOP)
                keys = self.index.keys(self.index.largest(np.stack([bins(flat[taken], t) for t in tables])))
                for table, own in zip(tables, keys, strict=True):
                    distinct, where = np.unique(own, return_index=True)
                    found[table].append(Keys(distinct, first + starts[taken][where]))
        for parts in found:
            yield Keys(*map(np.concatenate, zip(*parts, strict=True)))

    def ranking(self, view: View, frames: Whitened) -> tuple[Numbers, Numbers]:
        """Items with the semitones by which the query lies above them, those with the most votes first."""
        overlap = int(STEPS * STEP_FRAMES * TEMPOS[-1]) + 1
        passages = (frames[start : start + PASSAGE + overlap] for start in range(0, len(frames), PASSAGE))
        counts = [self._votes(view, passage) for passage in passages]
        choices, votes = map(np.concatenate, zip(*counts, strict=True))
        choices = choices[np.lexsort((choices, -votes))]
        items, shift = np.divmod(choices[np.sort(np.unique(choices, return_index=True)[1])], PITCH_CLASSES)
        return items, shift

    def _votes(self, view: View, frames: Whitened) -> tuple[Numbers, Numbers]:
        """Choices (an item in a key), and for each how many places of both query and item found a partner.

        Counting places on both sides keeps a riff that one side repeats from voting again and again.
        """
        starts = np.arange(0, min(len(frames), PASSAGE), QUERY_HOP)
        at_tempos = (sections(frames, starts, STEP_FRAMES * tempo) for tempo in TEMPOS)
        starts, flat = map(np.concatenate, zip(*at_tempos, strict=True))
        longest = max(LONGEST, view.collection.items // 50)
        asked, stored = [], []
        for table in range(self.tables):
            keys = self.index.probes(TRANSPOSED[:, self.index.largest(bins(flat, table))])
            probes, positions = view.probe(table, keys, longest=longest)
            items, frame = view.locate(positions)
            live = items >= 0
            shift, section = np.divmod(probes[live] // keys.shape[-1], max(len(starts), 1))
            choices = (items[live] * PITCH_CLASSES + shift) << _PLACE_BITS
            asked.append(choices | starts[section] // HOP)
            stored.append(choices | frame[live] // HOP)
        choices, in_query = _most_places(np.concatenate(asked))
        _, in_item = _most_places(np.concatenate(stored))
        return choices, np.minimum(in_query, in_item) * PASSAGE + in_query + in_item


def _most_places(marks: Numbers) -> tuple[Numbers, Numbers]:
    """Each choice, and the most distinct places that are marked for it within one passage."""
    marks = np.sort(marks)
    marks = marks[np.diff(marks, prepend=-1) > 0]
    within = np.searchsorted(marks, marks + PASSAGE // HOP) - np.arange(len(marks))
    firsts = np.flatnonzero(np.diff(marks >> _PLACE_BITS, prepend=-1))
    return marks[firsts] >> _PLACE_BITS, np.maximum.reduceat(within, firsts)
