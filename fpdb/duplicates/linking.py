"""Find the matching pairs and their connected components, at a cost that follows the number of items.

Each item is a query, except in a crowd: the items that one query finds among many are connected through it,
and are passed over. Whatever else matches them finds them by its own query. That leaves only the pairs of two
items that were passed over. If there are few, those items become queries after all. Otherwise only the pairs
that join different components are sought, in indexes that leave out the query's own crowd.

Queries come in random order, in rounds that double in size. So a crowd is met by one or two of its members,
and never by a whole batch of them.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpdb.duplicates.library import Answer, Library
from fpdb.kinds.base import Hit
from fpdb.store.rows import Numbers

MAX_PAIRS = 1_000_000  # They take about 400 MB as Python objects.
CROWD = 32  # A query that finds more has met a crowd. So other queries add at most this many pairs an item.
SMALL_CROWD = 200  # Reading so many hits for each member costs about as much as indexing the crowd apart.
FIRST_ROUND_HITS = 20_000  # The most that the first round can find, should all items match one another.
SURE_ODDS = 1e6  # At most one in so many runs takes fewer than MAX_PAIRS pairs for more.

Link = tuple[int, Hit]
"""A query and one of its hits."""


class Component(NamedTuple):
    items: list[int]
    links: list[Link]
    spanning: list[Link]
    """Links that connect its crowds, if those have too many pairs to list."""


class Census(NamedTuple):
    """What one pass over the fingerprints tells. The arrays other than `items` are indexed by item."""

    items: Numbers
    sizes: Numbers
    twins: Numbers
    """The earliest item that has the same fingerprint."""

    @classmethod
    def of(cls, library: Library) -> "Census":
        columns = [np.zeros((3, 0), np.int64)]
        for items, rows in library.batches():
            # A collision of these hashes costs a query, and never makes a pair.
            columns.append(np.stack([items, rows.sizes, np.fromiter(map(hash, rows), np.int64, len(rows))]))
        items, sizes, hashes = np.hstack(columns)
        by_item = np.zeros((2, items.max(initial=-1) + 1), np.int64)
        _, firsts, classes = np.unique(hashes, return_index=True, return_inverse=True)
        by_item[:, items] = sizes, items[firsts][classes]
        return cls(items, *by_item)


class Graph:
    """`wanted` marks the items whose pairs are sought: a pair needs one of them."""

    def __init__(self, library: Library, census: Census, wanted: NDArray[np.bool_], all_pairs: bool) -> None:
        self.library, self.census, self.wanted = library, census, wanted
        self.links: dict[int, Link] = {}
        self.answered = np.zeros(len(wanted), bool)
        """The items that were queries, and of which all hits are among the links."""
        self.crowded = np.zeros(len(wanted), bool)
        """The items that should have been answered, but for the limit on pairs."""
        self._limit = np.inf if all_pairs else MAX_PAIRS
        self._overflowed = False
        self._unasked = np.zeros(len(wanted), bool)
        self._times_found = np.zeros(len(wanted), np.int64)
        self._hubs: list[int] = []
        self._held: list[Answer] = []
        self._held_hits = 0
        self._spanning: list[Link] = []
        self._parents: dict[int, int] = {}

    def build(self, progress: Callable[[int], None]) -> None:
        """`progress` gets the number of items that are dealt with, where one that has a link counts half."""
        wanted = np.flatnonzero(self.wanted)
        # An exact copy of an earlier query would find the same items, so n copies make n pairs and not n^2.
        queries = wanted[np.unique(self.census.twins[wanted], return_index=True)[1]]
        queries = np.random.default_rng(0).permutation(np.sort(queries))
        self._unasked[queries] = True
        done = len(self.census.items) - len(queries)
        central: set[int] = set()
        for some in self._rounds(queries):
            asked = np.union1d(some[self._times_found[some] == 0], np.array(list(central), np.int64))
            earlier, central = central, set()
            for count, (item, hits) in enumerate(self.library.ask(asked)):
                if len(hits) <= CROWD or self._limit == np.inf:
                    self._record(item, hits)
                elif (better := self._meet_crowd(item, hits)) is not None and item not in earlier:
                    central.add(better)
                if count % self.library.kind._declaration.batch_size == 0:
                    progress(done + count * len(some) // len(asked) - len(self._parents) // 2)
            self._unasked[asked] = False
            central = {item for item in central if self._unasked[item]}
            done += len(some)
        if not self._overflowed:
            self._complete(queries[self._unasked[queries]])
            self._store_held()
        if self._overflowed:
            self.crowded[queries] = ~self.answered[queries]
            self._bridge()
        else:
            self._spanning = []

    def add(self, item: int, hit: Hit) -> None:
        """Link two items that no search paired."""
        self._join(item, [hit])
        self._store(item, [hit])

    def root(self, item: int) -> int:
        """The earliest item of the component."""
        parents = self._parents
        while (parent := parents.get(item, item)) != item:
            parents[item] = grandparent = parents[parent]
            item = grandparent
        return item

    def components(self) -> list[Component]:
        """In the order of adding. The graph gives up its links."""
        roots = {item: self.root(item) for item in sorted(self._parents)}
        found: dict[int, Component] = defaultdict(lambda: Component([], [], []))
        for item, root in roots.items():
            found[root].items.append(item)
        for link in self.links.values():
            found[roots[link[0]]].links.append(link)
        for link in self._spanning:
            found[roots[link[0]]].spanning.append(link)
        self.links, self._spanning = {}, []
        return list(found.values())

    def _rounds(self, items: Numbers) -> Iterator[Numbers]:
        start, first = 0, max(FIRST_ROUND_HITS // max(len(self.census.items), 1), 1)
        while start < len(items):
            yield items[start : (start := max(2 * start, first))]

    def _record(self, item: int, hits: list[Hit]) -> None:
        self.answered[item] = True
        if len(hits) > 1 or (hits and hits[0].item != item):
            self._join(item, hits)
            self._store(item, hits)

    def _store(self, item: int, hits: list[Hit]) -> None:
        """If two items find each other, what the earlier one found counts."""
        links, span = self.links, len(self.wanted)
        for hit in hits:
            if (found := int(hit.item)) > item:
                links[item * span + found] = item, hit
            elif found < item:
                links.setdefault(found * span + item, (item, hit))

    def _join(self, item: int, hits: list[Hit]) -> list[Link]:
        """Merge the components, and return the links that did so."""
        parents, ours, joining = self._parents, self.root(item), []
        for hit in hits:
            found = int(hit.item)
            if (theirs := self.root(found) if found in parents else found) != ours:
                if theirs < ours:
                    ours, theirs = theirs, ours
                parents[ours] = parents[theirs] = ours
                joining.append((item, hit))
        return joining

    def _meet_crowd(self, item: int, hits: list[Hit]) -> int | None:
        """A query at the fringe finds little that is new. Then this returns an item nearer to the centre."""
        self._unasked[item] = False
        self._spanning += self._join(item, hits)
        self._hubs.append(item)
        if not self._overflowed:
            self.answered[item] = True
            self._held.append((item, hits))
            self._held_hits += len(hits)
            if self._held_hits > self._limit / 4:
                self._store_held()
        found = np.fromiter((hit.item for hit in hits), np.int64, len(hits))
        self._times_found[found] += 1
        counts = self._times_found[found]
        if (counts == 1).mean() >= 0.5 or not self._unasked[found].any():
            return None
        return int(found[np.argmax(counts * self._unasked[found])])

    def _store_held(self) -> None:
        """The hits of crowds wait a while, since a large crowd soon shows that storing them is in vain."""
        for item, hits in self._held:
            self._store(item, hits)
        self._held, self._held_hits = [], 0
        if len(self.links) > self._limit:
            self._overflow()

    def _complete(self, passed_over: Numbers) -> None:
        """Ask the items that were passed over, until it is clear that they have too many pairs.

        They come in random order. If the pairs were within the limit, they would find `fair` others on
        average, and the odds would be a martingale, which by Ville's inequality rarely grows large.
        """
        fair, odds = 2 * self._limit / max(len(passed_over), 1), 1.0
        for some in self._rounds(passed_over):
            with closing(self.library.ask(some)) as answers:
                for item, hits in answers:
                    odds *= 0.1 + 0.9 * max(len(hits) - 1, 0) / fair
                    if odds > SURE_ODDS:
                        return self._overflow()
                    self._meet_crowd(item, hits)
                    if self._overflowed:
                        return None
        return None

    def _overflow(self) -> None:
        """Forget the pairs within crowds, but for those that connect them."""
        self._overflowed, self._held = True, []
        self.answered[self._hubs] = False
        kept = set(np.flatnonzero(self.answered).tolist())
        self.links = {
            key: link for key, link in self.links.items() if link[0] in kept or link[1].item in kept
        }

    def _bridge(self) -> None:
        """Join the components that only items which were passed over have links between."""
        by_root: dict[int, list[int]] = defaultdict(list)
        for item in np.flatnonzero(self._unasked).tolist():
            by_root[self.root(item)].append(item)
        crowds = sorted(map(np.array, by_root.values()), key=len, reverse=True)
        large = [crowd for crowd in crowds if len(crowd) > SMALL_CROWD]
        if small := crowds[len(large) :]:
            self._join_all(np.concatenate(small), self.library)
        # Any two crowds are on different sides for some bit of their numbers.
        for bit in range(max(len(large) - 1, 0).bit_length()):
            sides = [[each for n, each in enumerate(large) if (n >> bit & 1) == side] for side in (0, 1)]
            self._join_across(*map(np.concatenate, sides))
        # Items that are not wanted were no queries either.
        if large and len(others := self.census.items[~self.wanted[self.census.items]]):
            self._join_across(np.concatenate(large), others)

    def _join_across(self, indexed: Numbers, queries: Numbers) -> None:
        roots = {self.root(item) for item in indexed.tolist()}
        if len(roots) == 1:
            queries = queries[[self.root(item) not in roots for item in queries.tolist()]]
        with self.library.subset(indexed) as among:
            self._join_all(queries, among)

    def _join_all(self, queries: Numbers, among: Library) -> None:
        for item, hits in self.library.ask(np.sort(queries), among):
            self._spanning += self._join(item, hits)
