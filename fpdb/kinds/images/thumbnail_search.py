"""Finds the stored pictures whose thumbnails share Waveprint keys with a query or with its variants."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fpdb.index import minhash
from fpdb.index.minhash import Votes, Words
from fpdb.kinds.images import similarity
from fpdb.kinds.images.fingerprints import BLOCK, thumbnails_in
from fpdb.kinds.images.pictures import Pixels, turned
from fpdb.kinds.images.placement import Placement, in_window, under_orientation
from fpdb.kinds.images.variants import Variant
from fpdb.store import Rows, View
from fpdb.store.rows import Numbers

CANDIDATES = 6  # of each family of variants, compared at a time


class Resemblance(NamedTuple):
    """A stored thumbnail that is somewhat like one of the query's squares."""

    item: int
    score: float
    thumbnail: int
    """0 for the whole picture, and 1 for what lies inside its bars. So is `square` for the query."""
    square: int
    placement: Placement
    """Of that thumbnail in that square."""


class ThumbnailSearch:
    def __init__(self, view: View, keys_of: Callable[[Rows], Words], squares: list[Pixels]) -> None:
        self._view, self._keys_of, self._squares = view, keys_of, squares
        self.variants = self.compared = 0

    def resemblances(
        self, families: list[list[Variant]], longest: int, least: float
    ) -> Iterator[list[Resemblance]]:
        """Each family's candidates in order of votes, some at a time, while any of them scores `least`."""
        tried = [variant for family in families for variant in family]
        self.variants += len(tried)
        keys = self._keys_of(Rows.of([variant.thumbnail.tobytes() for variant in tried]))
        family_of = np.repeat(np.arange(len(families)), [len(family) for family in families])
        rows, positions, ranks = _ranked(minhash.vote(self._view, keys, longest), family_of)
        fruitful, start, size = np.arange(len(families)), 0, CANDIDATES
        while True:
            portion = np.flatnonzero((start <= ranks) & (ranks < start + size))
            portion = portion[np.isin(family_of[rows[portion]], fruitful)]
            if not len(portion):
                return
            items, places = self._view.locate(positions[portion])
            if len(usable := np.flatnonzero(items >= 0)):
                found = self._compare(
                    [tried[row] for row in rows[portion[usable]]], items[usable], places[usable]
                )
                yield list(found.values())
                matched = [at for at, each in found.items() if each.score >= least and each.score > 0]
                portion = np.delete(portion, np.delete(usable, matched))
            fruitful, start, size = family_of[rows[portion]], start + size, min(2 * size, 256)

    def _compare(self, tried: list[Variant], items: Numbers, places: Numbers) -> dict[int, Resemblance]:
        """The best overlay of each candidate that is not hopeless, by its number."""
        self._view.checkpoint()
        self.compared += len(items)
        stored = thumbnails_in(self._view.windows(items, places * BLOCK, BLOCK))
        stored = np.array([turned(each, variant.turn) for each, variant in zip(stored, tried, strict=True)])
        parts, turns = np.array([(variant.part, variant.turn) for variant in tried]).T
        windows = np.array([variant.window for variant in tried], np.float64)
        found = {}
        for part in np.unique(parts).tolist():
            some = np.flatnonzero(parts == part)
            alike = similarity.compare(self._squares[part], stored[some], windows[some])
            some = some[alike.candidate]
            scores = similarity.score(alike, turns[some] > 1, (places[some] > 0) | (part > 0))
            for row in np.lexsort((alike.whole, scores)).tolist():
                at = int(some[row])
                placement = in_window(alike.window[row]) @ under_orientation(tried[at].turn)
                found[at] = Resemblance(int(items[at]), float(scores[row]), int(places[at]), part, placement)
        return found


def _ranked(votes: Votes, family_of: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """For each position that a family found: its best variant, itself, and its rank by their votes."""
    pairs = family_of[votes.row] << 48 | votes.posting
    order = np.lexsort((-votes.weight, pairs))
    firsts = np.flatnonzero(np.diff(pairs[order], prepend=-1))
    best, totals = order[firsts], np.add.reduceat(votes.weight[order], firsts)
    families = family_of[votes.row[best]]
    best = best[np.lexsort((-totals, families))]
    return votes.row[best], votes.posting[best], np.arange(len(best)) - families.searchsorted(families)
