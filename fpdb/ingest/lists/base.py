"""What the readers of all formats have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from fpdb.errors import InvalidTypeError, InvalidValueError

if TYPE_CHECKING:
    from fpdb.ingest.options import ReadOptions
    from fpdb.ingest.sources import Source
    from fpdb.results import Metadata, Name

T = TypeVar("T")

SAMPLE_ROWS = 1_000
BLOCK_ROWS = 1 << 14


class NotAListError(InvalidValueError):
    """No column holds what the kind needs. Such a file is skipped if it was only found in a folder."""


class RowFault(Exception):
    """What is wrong with a row, which is known by its index. Whoever catches it knows the file and line."""

    def __init__(self, row: int, cause: str) -> None:
        self.row, self.cause = row, cause


class Columns(NamedTuple):
    """What was decided about a table."""

    content: str
    """One of "hashes", "texts" and "tokens"."""
    value: str
    name: str | None
    repeating: Sequence[str] = ()
    """The columns that would have given the names, if their values were unique."""


class Block(NamedTuple):
    """Some rows as they are in the file. A name is None where there is none."""

    lines: Sequence[int]
    values: Any
    names: list[Any] | None = None
    metadata: list[Metadata] | None = None
    reliability: list[Any] | None = None


class Table(ABC):
    """A list with named columns. Its first rows are known, and it can be read any number of times."""

    unit = "line"
    """What the numbers in `Block.lines` count."""
    headed = True
    """Whether the file names its columns. If not, they are "column 1" and so on."""
    any_column_may_name = True
    """Whether a column may give the names although its heading does not say so."""

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self.source, self.options = source, options
        self.sample: dict[str, list[Any]] = {}
        """The cells of the first rows, by column. An empty cell is None or ""."""
        self.sample_lines: Sequence[int] = ()
        self.left_out: dict[str, int] = {}
        """How many of each thing the latest reading passed over, such as "comment"."""

    @abstractmethod
    def blocks(self, columns: Columns) -> Iterator[Block]: ...

    def fault(self, line: int, cause: str) -> InvalidValueError:
        return self.source.fault(line, cause, self.unit)


@dataclass
class Batch:
    """Some rows, as `add_many` and `search_many` take them."""

    source: Source
    names: list[Name]
    values: Any
    metadata: list[Metadata] | None = None
    reliability: Any = None
    lines: Sequence[int] = ()
    unit: str = "line"
    empty_rows: Sequence[tuple[int, int]] = ()
    """The rows that were left out, because their text is empty: the index that each had, and its line."""

    def part(self, start: int, stop: int) -> Batch:
        columns = {
            name: getattr(self, name) for name in ("names", "values", "metadata", "reliability", "lines")
        }
        return replace(
            self, **{name: cells[start:stop] for name, cells in columns.items() if cells is not None}
        )

    def apply(self, use: Callable[[Batch], T]) -> T:
        """If `use` refuses the batch, find the line that it objects to by halving."""
        try:
            return use(self)
        except (InvalidValueError, InvalidTypeError) as error:
            if len(self.lines) == 1:
                raise self.source.fault(self.lines[0], str(error), self.unit) from None
            if self.lines:
                self.part(0, len(self.lines) // 2).apply(use)
                self.part(len(self.lines) // 2, len(self.lines)).apply(use)
            raise
