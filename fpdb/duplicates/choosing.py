"""Grade the pairs of a group, and choose what to keep and what to drop.

The items are taken best first. One that is not yet dropped stays, and drops the later ones that are copies of
it. So a dropped item always has a pair with an item that stays, and is never judged through a chain.
"""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from heapq import nlargest
from typing import NamedTuple

import numpy as np

from fpdb.duplicates import disk
from fpdb.duplicates.linking import Component, Graph
from fpdb.errors import Error
from fpdb.kinds.base import Hit
from fpdb.kinds.grading import Member, Verdict, new_grader
from fpdb.results import Group, Pair

# Among forms that all match one another, comparing every two files would take quadratic time. So after this
# many files have differed from an item, it is compared only with those of its pairs that score highest.
MAX_MISMATCHES = 12
NEAREST = 4

IDENTICAL = Verdict("identical", "It is identical to an item that is kept.")
_UNCOMPARED = Verdict("related", "It resembles too many others to be compared with each.")
_PREFERRED = Verdict("same", "It has the same content as an item that the rule prefers.")
_UNREADABLE = Verdict("related", "The files could not be compared.")

Merits = Mapping[str, float]


def _size(member: Member) -> int:
    return member.status.st_size if member.status else member.fingerprint_bytes


def _time(member: Member) -> int:
    return member.status.st_mtime_ns if member.status else 0


_RULES: dict[str, Callable[[Member, int], Merits]] = {
    "oldest": lambda member, item: {"the oldest file": -_time(member), "been stored longest": -item},
    "newest": lambda member, item: {"the newest file": _time(member), "been stored last": item},
    "largest": lambda member, item: {"the largest size": _size(member)},
    "smallest": lambda member, item: {"the smallest size": -_size(member)},
    "shortest-name": lambda member, item: {"the shortest name": -len(member.path)},
}


class Policy(NamedTuple):
    prefer: str
    protected: disk.Places


class Chooser:
    """Decides one group."""

    def __init__(
        self, graph: Graph, policy: Policy, members: dict[int, Member], component: Component
    ) -> None:
        self.graph, self.policy, self.members = graph, policy, members
        self.grader = new_grader(graph.library.kind._declaration)
        self.twins: dict[int, int] = dict(
            zip(members, graph.census.twins[list(members)].tolist(), strict=True)
        )
        self.pairs: dict[tuple[int, int], Pair] = {}
        self.neighbours: dict[int, list[int]] = defaultdict(list)
        for item, hit in component.links:
            self._add_pair(item, hit)
        component.links.clear()
        self.spanning = component.spanning
        self.files = {item: member for item, member in members.items() if member.status}
        numbers = {member: item for item, member in self.files.items()}
        self.same_bytes: dict[int, list[int]] = {}
        for alike in disk.identical_files(self.files.values()):
            self.same_bytes |= dict.fromkeys(items := [numbers[member] for member in alike], items)
        self.protected = {item for item, member in members.items() if member.name in policy.protected}
        ids = {item: disk.file_id(member.status) for item, member in self.files.items() if member.status}
        names = Counter(ids.values())
        # Deleting one name of such a file frees no space, or else breaks or removes the other name.
        self.aliased = {item for item in ids if names[ids[item]] > 1}
        self.sources: set[int] = set()
        self.suspects: dict[int, Verdict] = {}
        self.compared: dict[tuple[int, int], Verdict] = {}
        self.mismatches: Counter[int] = Counter()
        self.keeper_of: dict[int, int] = {}
        self.verdicts: dict[int, Verdict] = {}

    def group(self) -> Group:
        order = self._ranked()
        while swap := self._choose(order):
            keeper, source = swap
            order.remove(keeper)
            order.insert(order.index(source) + 1, keeper)
            self.sources.add(source)
        members, keeper_of = self.members, self.keeper_of
        keepers, reasons = set(keeper_of.values()), {}
        for place, item in enumerate(order):
            if item in keeper_of:
                reasons[item] = self.verdicts[item].reason
            elif reason := self._reason_to_keep(item, order, place, item in keepers):
                keepers.add(item)
                reasons[item] = reason
        for item, member in members.items():
            reasons[item] = reasons.get(item) or member.doubt or self._reason_to_review(item)
        for item, hit in self.spanning:  # Two copies of one keeper are connected through it already.
            if keeper_of.get(item, item) != keeper_of.get(hit.item, hit.item) and not self._pair(
                item, hit.item
            ):
                self._add_pair(item, hit)
        self._grade({item: place for place, item in enumerate(order)})
        return Group(
            [member.name for member in members.values()],
            [self.pairs[ends] for ends in sorted(self.pairs)],
            keep=[members[item].name for item in order if item in keepers],
            drop=[member.name for item, member in members.items() if item in keeper_of],
            reasons={member.name: reasons[item] for item, member in members.items()},
            complete=not self.graph.crowded[list(members)].any(),
        )

    # Pairs

    def _add_pair(self, item: int, hit: Hit) -> None:
        found = int(hit.item)
        names = self.members[item].name, self.members[found].name
        self.pairs[item, found] = Pair(*names, hit.score, dict(hit.details))
        self.neighbours[item].append(found)
        self.neighbours[found].append(item)

    def _pair(self, one: int, other: int) -> Pair | None:
        return self.pairs.get((one, other)) or self.pairs.get((other, one))

    def _verdict(self, keeper: int, other: int, score: float, details: Mapping[str, object]) -> Verdict:
        if (verdict := self._quick_verdict(keeper, other, score, details)) is not None:
            return verdict
        if (keeper, other) not in self.compared:
            if self.mismatches[other] >= MAX_MISMATCHES and keeper not in self._nearest(other):
                return _UNCOMPARED
            try:
                verdict = self.grader.by_files(self.members[keeper], self.members[other])
            except (Error, OSError, MemoryError):
                verdict = _UNREADABLE
            if verdict.is_source and self.policy.prefer != "best":
                verdict = _PREFERRED
            self.compared[keeper, other] = verdict
            self.mismatches[other] += verdict.grade == "related"
        return self.compared[keeper, other]

    def _quick_verdict(
        self, one: int, other: int, score: float, details: Mapping[str, object]
    ) -> Verdict | None:
        first, second = self.members[one], self.members[other]
        if first.status and second.status:
            if first.digest and first.digest == second.digest:
                return IDENTICAL
            on_disk = not (first.doubt or second.doubt)
            return self.grader.by_fingerprints(score, details, True) or (None if on_disk else _UNREADABLE)
        no_files = not (first.status or second.status or first.doubt or second.doubt)
        if no_files and self.twins[one] == self.twins[other]:
            return IDENTICAL
        return self.grader.by_fingerprints(score, details, False)

    def _nearest(self, item: int) -> list[int]:
        def score(other: int) -> float:
            return pair.score if (pair := self._pair(item, other)) else 0

        return nlargest(NEAREST, self.neighbours[item], key=score)

    def _grade(self, places: Mapping[int, int]) -> None:
        """Two copies of one keeper are copies of each other, which spares comparing their files."""
        keeper_of = self.keeper_of
        for (first, second), pair in self.pairs.items():
            if (verdict := self._quick_verdict(first, second, pair.score, pair.details)) is not None:
                pair.grade = verdict.grade
            elif keeper_of.get(first, first) == keeper_of.get(second, second):
                pair.grade = "same"
            else:
                better, worse = sorted((first, second), key=lambda item: places.get(item, len(places)))
                pair.grade = self._verdict(better, worse, pair.score, pair.details).grade

    # Keepers

    def _merits(self, item: int) -> Merits:
        member = self.members[item]
        if self.policy.prefer == "best":
            merits = dict(self.grader.quality(member))
        else:
            merits = dict(_RULES[self.policy.prefer](member, item))
        merits["a protected place"] = item in self.protected
        if self.files:
            merits["a file of its own, and is no link"] = bool(member.status) and not os.path.islink(
                member.path
            )
            merits["the oldest file"] = -_time(member)
            merits["the shortest name"] = -len(member.path)
        return merits

    def _ranked(self) -> list[int]:
        """The items that are beyond doubt, best first. Ties go to the earlier item."""
        usable = [item for item, member in self.members.items() if not member.doubt]
        return sorted(usable, key=lambda item: tuple(self._merits(item).values()), reverse=True)

    def _choose(self, order: list[int]) -> tuple[int, int] | None:
        """It stops at a keeper that was made from a later item, and returns the two."""
        self.keeper_of, self.verdicts = {}, {}
        undecided = set(order)
        with ExitStack() as stack:
            search = _LateSearch(self.graph, list(self.members), undecided, stack)
            for keeper in order:
                if keeper not in undecided:
                    continue
                undecided.remove(keeper)
                for hit in self._candidates(keeper, undecided, search):
                    other = int(hit.item)
                    if other in self.protected or other in self.aliased or other in self.suspects:
                        continue
                    if other in self.files and keeper not in self.files:  # then the copy cannot be checked
                        continue
                    verdict = self._verdict(keeper, other, hit.score, hit.details)
                    if verdict.is_source:
                        self.compared[keeper, other] = self.compared[other, keeper] = verdict._replace(
                            is_source=False
                        )
                        if verdict.grade == "related":  # It may yet be the original, so nothing may drop it.
                            self.suspects[keeper] = verdict
                        return keeper, other
                    if verdict.grade == "related":
                        self.verdicts.setdefault(other, verdict)
                        continue
                    undecided.remove(other)
                    self.keeper_of[other], self.verdicts[other] = keeper, verdict
                    if not self._pair(keeper, other):
                        self._add_pair(keeper, hit)
        return None

    def _candidates(self, keeper: int, undecided: set[int], search: "_LateSearch") -> Iterator[Hit]:
        """The undecided items that match, each once. It searches only if the known pairs leave some over."""
        seen = set(self.neighbours[keeper])
        for other in sorted(seen & undecided):
            pair = self._pair(keeper, other)
            assert pair is not None
            yield Hit(other, pair.score, pair.details)
        if undecided - seen if len(undecided) <= len(seen) else undecided:
            for hit in search.hits(keeper):
                if hit.item not in seen:
                    seen.add(hit.item)
                    yield hit
        for other in self.same_bytes.get(keeper, ()):
            if other in undecided and other not in seen and self.graph.wanted[[keeper, other]].any():
                yield Hit(other, 1.0, self.grader.identical_details(self.members[keeper]))

    def _reason_to_keep(self, item: int, order: list[int], place: int, has_copies: bool) -> str:
        if item in self.sources and place == 0:
            return "It is the original, from which a larger file was made."
        if place == 0:
            runner_up = self._merits(order[1]) if len(order) > 1 else None
            if runner_up is None:
                return "It is the only one whose file is as it was."
            ahead = (words for words, value in self._merits(item).items() if value > runner_up[words])
            return f"It has {next(ahead, 'been stored longest')}."
        if item in self.protected:
            return "It is protected."
        if has_copies:
            return "It is the best of its own copies."
        if verdict := self.verdicts.get(item):
            return verdict.reason if verdict.keep_both else ""
        if self.grader.matches_are_copies and not self._reason_to_hold(item):
            return "It matches no item that is kept."
        return ""

    def _reason_to_hold(self, item: int) -> str:
        if item in self.suspects:
            return self.suspects[item].reason
        if item in self.aliased:
            return "It is one file with another item, through a link or a second path."
        if item in self.files and any(other not in self.files for other in self.neighbours[item]):
            return "It matches an item that has no file to check."
        return ""

    def _reason_to_review(self, item: int) -> str:
        verdict = self.verdicts.get(item)
        return self._reason_to_hold(item) or (
            verdict.reason if verdict else "It matches no item that is kept."
        )


class _LateSearch:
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
