"""What the readers of lists are told, and what they give."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from fpdb.cli.files import STDIN
from fpdb.errors import InvalidTypeError, InvalidValueError

if TYPE_CHECKING:
    from fpdb.results import Metadata, Name

T = TypeVar("T")

# Headings that say what a column is, the plainest first.
NAME_HEADINGS = ("name", "id", "path", "filepath", "filename", "file", "image", "url", "key", "query")
HASH_HEADINGS = ("fingerprint", "hash", "hex", "bits", "code", "value")


@dataclass(frozen=True)
class Reading:
    """The options that say how to read a list."""

    encoding: str | None = None
    name_column: str | None = None
    value_column: str | None = None
    names: str | None = None
    reliability: str | None = None


class Entry(NamedTuple):
    line: int
    name: Name | None
    value: Any
    metadata: Metadata
    reliability: list[float] | None = None


@dataclass
class Batch:
    path: str
    names: list[Name]
    values: Any
    metadata: list[Metadata] | None = None
    reliability: Any = None
    lines: Sequence[int] = ()

    def part(self, start: int, stop: int) -> Batch:
        columns = (self.names, self.values, self.metadata, self.reliability, self.lines)
        parts: list[Any] = [None if column is None else column[start:stop] for column in columns]
        return Batch(self.path, *parts)

    def apply(self, use: Callable[[Batch], T]) -> T:
        """If `use` refuses the batch, find the line that it objects to by halving."""
        try:
            return use(self)
        except (InvalidValueError, InvalidTypeError) as error:
            if len(self.lines) == 1:
                raise fault(self.path, self.lines[0], str(error)) from None
            if self.lines:
                self.part(0, len(self.lines) // 2).apply(use)
                self.part(len(self.lines) // 2, len(self.lines)).apply(use)
            raise


def title(path: str) -> str:
    return "Standard input" if path == STDIN else path


def fault(path: str, line: int, cause: str) -> InvalidValueError:
    return InvalidValueError(f"{title(path)}, line {line}: {cause}")


def quoted(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 72 else f"{text[:68]}..."


def row_prefix(path: str, queries: bool) -> str:
    """An entry without a name is called by this and its place in the list, from 0."""
    return f"{path if queries or path == STDIN else os.path.abspath(path)}#"


def normal(heading: str) -> str:
    return "".join(filter(str.isalnum, heading.casefold()))


def hash_heading_rank(heading: str) -> int | None:
    """0 for the heading that most plainly means fingerprints; None for one that does not."""
    word = normal(heading)
    if word in HASH_HEADINGS[:3]:
        return HASH_HEADINGS.index(word)
    if len(word) <= 20 and (word.endswith(("hash", "fingerprint")) or word.startswith("pdq")):
        return 3
    return 4 if word in HASH_HEADINGS else None


def name_heading_rank(heading: str) -> int | None:
    word = normal(heading)
    return NAME_HEADINGS.index(word) if word in NAME_HEADINGS else None
