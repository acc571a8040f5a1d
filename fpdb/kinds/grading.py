"""What `duplicates` asks of a kind: whether two items that match are copies, and which is the better one."""

import functools
import os
import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from fpdb.kinds.declaration import Declaration
from fpdb.results import Fingerprint, Grade, Metadata, Name

Details = Mapping[str, Any]


@dataclass(slots=True, eq=False)
class Member:
    """An item of a group, with what the disk says about it."""

    name: Name
    metadata: Metadata
    fingerprint_bytes: int = 0
    status: os.stat_result | None = None
    """That of its file, if its name is the path of one."""
    doubt: str = ""
    """Why it can be neither dropped nor relied on, such as that its file is gone."""
    digest: bytes | None = None

    @property
    def path(self) -> str:
        return str(self.name)


class Verdict(NamedTuple):
    """How an item compares with one that is kept."""

    grade: Grade
    reason: str
    """A sentence about the item that is not the kept one."""
    is_source: bool = False
    """The kept one was made from it, and so only seems better."""
    keep_both: bool = False
    """It is worth keeping too, and needs no review."""


class Preview(NamedTuple):
    """What the page shows of an item."""

    facts: tuple[str, ...] = ()
    picture: bytes = b""
    """A JPEG or a PNG."""


class Grader:
    """Grades the pairs of one group, on one thread, so it may cache what it reads.

    This one takes no match for a copy, so that only identical items are dropped.
    """

    matches_are_copies: ClassVar[bool] = False

    def by_fingerprints(self, score: float, details: Details, on_disk: bool) -> Verdict | None:
        """The verdict on a pair, or None to compare its files, which is possible only if `on_disk`."""
        return Verdict("related", "It matches, but need not be a copy.")

    def by_files(self, keeper: Member, other: Member) -> Verdict:
        """Whether `other` holds nothing that `keeper` lacks. It may raise if a file cannot be read."""
        raise NotImplementedError

    def quality(self, member: Member) -> Mapping[str, float]:
        """What makes a copy better, weightiest first, each under the words that follow "It has"."""
        return {}

    def identical_details(self, member: Member) -> Details:
        """The details of a pair of identical files that no search finds, such as silent ones."""
        return {}

    def readable(self, details: Details) -> Details:
        """The details of a pair, with words in place of those that people could not take in."""
        return details

    def shared_spans(self, member: Member, details: Details, is_first: bool) -> list[tuple[float, float]]:
        """The parts of an item that it shares in a pair, as shares of its length."""
        return []

    def preview(self, member: Member, fingerprint: Fingerprint, side: int) -> Preview:
        """A picture is at most `side` pixels each way."""
        return Preview()


class ThresholdGrader(Grader):
    """For kinds whose users say by a threshold what a copy is."""

    matches_are_copies = True
    _VERDICT = Verdict("same", "It is within the threshold of an item that is kept.")

    def by_fingerprints(self, score: float, details: Details, on_disk: bool) -> Verdict:
        return self._VERDICT


_class_named = functools.cache(pkgutil.resolve_name)


def new_grader(declaration: Declaration) -> Grader:
    grader: Grader = _class_named(declaration.grader)()
    return grader
