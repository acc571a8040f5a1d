"""The pairs of one group, with the verdict on each. Files are compared only when a verdict is asked for."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from heapq import nlargest

import numpy as np

from fpdb.duplicates import disk
from fpdb.duplicates.linking import Graph, Link
from fpdb.errors import Error
from fpdb.kinds.base import Hit
from fpdb.kinds.grading import Details, Grader, Member, Verdict
from fpdb.results import Pair

# Among forms that all match one another, comparing every two files would take quadratic time. So after this
# many files have differed from an item, it is compared only with those of its pairs that score highest.
MAX_MISMATCHES = 12
NEAREST = 4

IDENTICAL = Verdict("identical", "It is identical to an item that is kept.")
_UNCOMPARED = Verdict("related", "It resembles too many others to be compared with each.")
_UNREADABLE = Verdict("related", "The files could not be compared.")


class Pairs:
    def __init__(
        self, graph: Graph, grader: Grader, members: Mapping[int, Member], links: list[Link]
    ) -> None:
        self._graph, self._grader, self._members = graph, grader, members
        self._twins = dict(zip(members, graph.census.twins[list(members)].tolist(), strict=True))
        self._pairs: dict[tuple[int, int], Pair] = {}
        self._compared: dict[tuple[int, int], Verdict] = {}
        self._mismatches: Counter[int] = Counter()
        self.neighbours: dict[int, list[int]] = defaultdict(list)
        while links:  # which frees them as it goes
            self.add(*links.pop())
        self.same_bytes = {item: alike for alike in disk.identical_files(members) for item in alike}

    def add(self, item: int, hit: Hit) -> None:
        """Unless the two have a pair already."""
        if self._between(item, found := int(hit.item)) is None:
            names = self._members[item].name, self._members[found].name
            self._pairs[item, found] = Pair(*names, hit.score, dict(hit.details))
            self.neighbours[item].append(found)
            self.neighbours[found].append(item)

    def _between(self, one: int, other: int) -> Pair | None:
        return self._pairs.get((one, other)) or self._pairs.get((other, one))

    def matches(self, keeper: int, undecided: set[int], search: "LateSearch") -> Iterator[Hit]:
        """The undecided items that match, each once. It searches only if the known pairs leave some over."""
        seen = set(self.neighbours[keeper])
        known = sorted(seen & undecided)
        leaves_some = len(known) < len(undecided)
        for other in known:
            if pair := self._between(keeper, other):
                yield Hit(other, pair.score, pair.details)
        for hit in search.hits(keeper) if leaves_some else ():
            if hit.item not in seen:
                seen.add(hit.item)
                yield hit
        for other in self.same_bytes.get(keeper, ()):
            if other in undecided and other not in seen and self._graph.wanted[[keeper, other]].any():
                yield Hit(other, 1.0, self._grader.identical_details(self._members[keeper]))

    def verdict(self, keeper: int, other: int, score: float, details: Details) -> Verdict:
        if verdict := self._without_decoding(keeper, other, score, details):
            return verdict
        if (keeper, other) not in self._compared:
            if self._mismatches[other] >= MAX_MISMATCHES and keeper not in self._nearest(other):
                return _UNCOMPARED
            try:
                verdict = self._grader.by_files(self._members[keeper], self._members[other])
            except (Error, OSError, ValueError, MemoryError):
                verdict = _UNREADABLE
            self._compared[keeper, other] = verdict
            self._mismatches[other] += verdict.grade == "related"
        return self._compared[keeper, other]

    def settle(self, one: int, other: int, verdict: Verdict) -> None:
        """Let this verdict hold, whichever of the two is kept."""
        self._compared[one, other] = self._compared[other, one] = verdict

    def _without_decoding(self, one: int, other: int, score: float, details: Details) -> Verdict | None:
        first, second = self._members[one], self._members[other]
        in_doubt = first.doubt or second.doubt
        if first.status and second.status:
            if first.digest and first.digest == second.digest:
                return IDENTICAL
            return self._grader.by_fingerprints(score, details, True) or (_UNREADABLE if in_doubt else None)
        if not (first.status or second.status or in_doubt) and self._twins[one] == self._twins[other]:
            return IDENTICAL
        return self._grader.by_fingerprints(score, details, False)

    def _nearest(self, item: int) -> list[int]:
        def score(other: int) -> float:
            return pair.score if (pair := self._between(item, other)) else 0

        return nlargest(NEAREST, sorted(self.neighbours[item]), key=score)

    def graded(self, order: Iterable[int], keeper_of: Mapping[int, int]) -> list[Pair]:
        """A dropped item stands to any other as its keeper does, which spares comparing their files."""
        places = {item: place for place, item in enumerate(order)}
        pairs = sorted(self._pairs.items())
        for ends, pair in pairs:
            if verdict := self._without_decoding(*ends, pair.score, pair.details):
                pair.grade = verdict.grade
                continue
            better, worse = sorted((keeper_of.get(item, item) for item in ends), key=places.__getitem__)
            theirs = self._between(better, worse) or pair
            if (
                better == worse
                or self.verdict(better, worse, theirs.score, theirs.details).grade != "related"
            ):
                pair.grade = "same"
        return [pair for _, pair in pairs]


class LateSearch:
    """Finds the matches of keepers that were no queries, such as the members of a crowd.

    Once the searches have found decided items for longer than indexing the undecided ones would take, those
    get an index of their own. So the time follows the number of items however many of them are kept.
    """

    WASTE = 4  # Indexing an item takes about as long as so many hits.
    LEAST_WASTE = 20_000  # And creating the index about as long as so many.

    def __init__(self, graph: Graph, items: list[int], undecided: set[int], stack: ExitStack) -> None:
        self._graph, self._undecided, self._stack = graph, undecided, stack
        self._needed = bool((graph.wanted[items] & ~graph.answered[items]).any())
        self._among, self._wasted = graph.library, 0

    def hits(self, keeper: int) -> list[Hit]:
        graph, undecided = self._graph, self._undecided
        if not self._needed or graph.answered[keeper]:
            return []
        if self._wasted > self.LEAST_WASTE + self.WASTE * len(undecided):
            self._stack.close()
            self._among = self._stack.enter_context(graph.library.subset(np.array(sorted(undecided))))
            self._wasted = 0
        (hits,) = self._among.search(graph.library.fingerprints(np.array([keeper])))
        useful = [hit for hit in hits if hit.item in undecided]
        self._wasted += len(hits) - len(useful)
        return useful if graph.wanted[keeper] else [hit for hit in useful if graph.wanted[hit.item]]
