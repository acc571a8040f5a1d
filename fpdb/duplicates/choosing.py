"""Choose what to keep of a group and what to drop, and say why.

The items are taken best first. One that is not yet dropped stays, and drops the later ones that are copies of
it. So a dropped item always has a pair with an item that stays, and is never judged through a chain.
"""

import os
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import NamedTuple

from fpdb.duplicates import disk
from fpdb.duplicates.linking import Component, Graph
from fpdb.duplicates.pairs import IDENTICAL, LateSearch, Pairs
from fpdb.kinds.grading import Member, Verdict, new_grader
from fpdb.results import Group

RIVALS = 10  # items that the reason for the best one is drawn from

_EARLIEST, _LATEST = "the earliest place in the database", "the latest place in the database"
_PREFERRED = Verdict("same", "It has the same content as an item that the rule prefers.")
_UNMATCHED = "It matches no item that is kept."

Merits = Mapping[str, float]


def _size(member: Member) -> int:
    return member.status.st_size if member.status else member.fingerprint_bytes


def _time(member: Member) -> int:
    return member.status.st_mtime_ns if member.status else 0


_RULES: dict[str, Callable[[Member, int], Merits]] = {
    "oldest": lambda member, item: {"the earliest date": -_time(member), _EARLIEST: -item},
    "newest": lambda member, item: {"the latest date": _time(member), _LATEST: item},
    "largest": lambda member, item: {"the largest size": _size(member)},
    "smallest": lambda member, item: {"the smallest size": -_size(member)},
    "shortest-name": lambda member, item: {"the shortest name": -len(member.path)},
}


class Policy(NamedTuple):
    prefer: str
    protected: disk.Places


class Chooser:
    def __init__(
        self, graph: Graph, policy: Policy, members: dict[int, Member], component: Component
    ) -> None:
        self.graph, self.members = graph, members
        self.prefer, self.spanning = policy.prefer, component.spanning
        self.grader = new_grader(graph.library.kind._declaration)
        self.pairs = Pairs(graph, self.grader, members, component.links)
        self.protected = {item for item, member in members.items() if member.name in policy.protected}
        self.files = {item: disk.file_id(member.status) for item, member in members.items() if member.status}
        names = Counter(self.files.values())
        self.aliased = {item for item, file in self.files.items() if names[file] > 1}
        """Deleting one name of such a file frees no space, or else breaks or removes the other name."""
        self.sources: set[int] = set()
        """The items that a seemingly better one was made from."""
        self.suspects: dict[int, Verdict] = {}
        """The items that seem to be made from another. Each may yet be the original, so it stays."""
        self.keeper_of: dict[int, int] = {}
        self.verdicts: dict[int, Verdict] = {}

    def group(self) -> Group:
        members = self.members
        usable = (item for item, member in members.items() if not member.doubt)
        order = sorted(usable, key=lambda item: tuple(self._merits(item).values()), reverse=True)
        while descent := self._choose(order):
            copy, source = descent
            order.remove(copy)
            order.insert(order.index(source) + 1, copy)
        keeper_of = self.keeper_of
        with_copies = set(keeper_of.values())
        staying = (item for item in order if item not in keeper_of)
        keep = {
            item: why for item in staying if (why := self._reason_to_keep(item, order, item in with_copies))
        }
        reasons = {
            member.name: keep.get(item) or self._other_reason(item) for item, member in members.items()
        }
        for item, hit in self.spanning:  # Two copies of one keeper are connected through it already.
            if keeper_of.get(item, item) != keeper_of.get(hit.item, hit.item):
                self.pairs.add(item, hit)
        return Group(
            list(reasons),
            self.pairs.graded(order, keeper_of),
            keep=[members[item].name for item in keep],
            drop=[member.name for item, member in members.items() if item in keeper_of],
            reasons=reasons,
            complete=not self.graph.crowded[list(members)].any(),
        )

    def _merits(self, item: int) -> Merits:
        """Weightiest first, and higher is better. Ties go to the earlier item."""
        member = self.members[item]
        if self.prefer == "best":  # Of identical files, one is inspected.
            merits = dict(self.grader.quality(self.members[self.pairs.same_bytes.get(item, [item])[0]]))
        else:
            merits = dict(_RULES[self.prefer](member, item))
        merits["a protected place"] = item in self.protected
        if self.files:
            merits["a file of its own"] = item in self.files and not os.path.islink(member.path)
            merits["the earliest date"] = -_time(member)
            merits["the shortest name"] = -len(member.path)
        return merits

    def _choose(self, order: list[int]) -> tuple[int, int] | None:
        """It stops at a keeper that was made from a later item, and returns the two."""
        self.keeper_of, self.verdicts = {}, {}
        undecided = set(order)
        with ExitStack() as stack:
            search = LateSearch(self.graph, list(self.members), undecided, stack)
            for keeper in filter(undecided.__contains__, order):
                undecided.remove(keeper)
                for hit in self.pairs.matches(keeper, undecided, search):
                    if not self._may_drop(other := int(hit.item), keeper):
                        continue
                    verdict = self.pairs.verdict(keeper, other, hit.score, hit.details)
                    if verdict.is_source and self.prefer == "best":
                        self._note_descent(keeper, other, verdict)
                        return keeper, other
                    verdict = _PREFERRED if verdict.is_source else verdict
                    if verdict.grade != "related" and (verdict is IDENTICAL or other not in self.suspects):
                        undecided.remove(other)
                        self.keeper_of[other], self.verdicts[other] = keeper, verdict
                        self.pairs.add(keeper, hit)
                    elif verdict.keep_both or other not in self.verdicts:
                        self.verdicts[other] = verdict
        return None

    def _may_drop(self, item: int, keeper: int) -> bool:
        is_unchecked = item in self.files and keeper not in self.files
        return not (is_unchecked or item in self.protected or item in self.aliased)

    def _note_descent(self, copy: int, source: int, verdict: Verdict) -> None:
        self.pairs.settle(copy, source, verdict._replace(is_source=False))
        self.sources.add(source)
        if verdict.grade == "related":
            self.suspects[copy] = verdict

    # Reasons

    def _reason_to_keep(self, item: int, order: list[int], has_copies: bool) -> str:
        """Empty for an item that needs review."""
        if item == order[0]:
            return self._reason_to_lead(item, order[1 : 1 + RIVALS])
        if item in self.protected:
            return "It is protected."
        if has_copies:
            return "It is the best of its own copies."
        if verdict := self.verdicts.get(item):
            return verdict.reason if verdict.keep_both else ""
        return _UNMATCHED if self.grader.matches_are_copies and not self._reason_to_hold(item) else ""

    def _reason_to_lead(self, item: int, rivals: list[int]) -> str:
        if item in self.sources:
            return "It is the original, from which a larger file was made."
        if not rivals:
            return "It is the only one whose file is as it was."
        ours = self._merits(item)
        decisive = {
            next((words for words in ours if ours[words] > theirs[words]), _EARLIEST)
            for theirs in map(self._merits, rivals)
        }
        return f"It has {' and '.join(words for words in {**ours, _EARLIEST: 0} if words in decisive)}."

    def _reason_to_hold(self, item: int) -> str:
        if item in self.suspects:
            return self.suspects[item].reason
        if item in self.aliased:
            return "It is one file with another item, through a link or a second path."
        if item in self.files and any(other not in self.files for other in self.pairs.neighbours[item]):
            return "It matches an item that has no file to check."
        return ""

    def _other_reason(self, item: int) -> str:
        """Why it is dropped or needs review."""
        if item not in self.keeper_of and (reason := self.members[item].doubt or self._reason_to_hold(item)):
            return reason
        return self.verdicts[item].reason if item in self.verdicts else _UNMATCHED
