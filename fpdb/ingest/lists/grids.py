"""Rows of text cells, as in CSV files and worksheets: finding the header, and turning rows into columns."""

from __future__ import annotations

import itertools
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from fpdb.ingest.lists import headings, spellings
from fpdb.ingest.lists.base import Block, Columns, Table
from fpdb.ingest.lists.columns import LONG_HASH, PROSE_WORDS, words_in

if TYPE_CHECKING:
    from fpdb.results import Metadata

MAX_COLUMNS = 1_024
EXAMINED_ROWS = 200
MAX_TITLE_ROWS = 30

Row = tuple[int, list[str]]
"""A row that is not blank, with the line on which it begins."""


class CodedColumn(NamedTuple):
    """The column in which most rows have a hash or a number. A better one compares greater."""

    is_long: bool
    digits: int
    place: int


def coded_column(rows: Sequence[Row]) -> CodedColumn | None:
    counts: Counter[tuple[bool, int]] = Counter()
    digits: Counter[tuple[bool, int]] = Counter()
    rows = rows[:EXAMINED_ROWS]
    for _, cells in rows:
        for place, cell in enumerate(cells[:64]):
            if length := spellings.length_of(cell):
                for is_long in {False, length >= LONG_HASH}:
                    counts[is_long, place] += 1
                    digits[is_long, place] += length
    # Titles, comments and a header may outnumber the rows of a short list.
    usual = [key for key in counts if counts[key] >= (len(rows) - MAX_TITLE_ROWS * key[0]) / 3]
    return max((CodedColumn(key[0], digits[key], key[1]) for key in usual), default=None)


def usual_width(rows: Sequence[Row]) -> tuple[int, int]:
    """The number of cells that most rows have, and how many rows have it."""
    counts = Counter(len(cells) for _, cells in rows[:EXAMINED_ROWS])
    return max(counts.items(), key=lambda pair: (pair[1], pair[0]), default=(0, 0))


def known_header(rows: Sequence[Row], asked: Sequence[str]) -> int | None:
    """The first row that has a heading which we know or were asked for, and nothing that looks like data."""
    filled = usual_width([(line, list(filter(None, cells))) for line, cells in rows])[0]
    for at, (_, cells) in enumerate(rows[:MAX_TITLE_ROWS]):
        if sum(map(bool, cells)) >= filled - 1 and len(cells) >= filled:
            if any(cell.casefold() in asked for cell in cells):
                return at
            if any(len(cell) > 60 or spellings.length_of(cell) >= LONG_HASH for cell in cells):
                continue
            if any(map(headings.is_known, cells)) and not cells[0].isdigit():
                return at
    return None


class Grid(Table):
    """A subclass calls `_examine` with its first rows."""

    delimiter = ""

    @abstractmethod
    def _body(self, columns: Columns) -> Iterator[Block]:
        """The blocks from the line `self.start` on."""

    @property
    def _asked(self) -> list[str]:
        choices = (self.options.name_column, self.options.value_column)
        return [choice.casefold() for choice in choices if choice and not choice.isdigit()]

    def _examine(self, rows: list[Row]) -> None:
        coded = coded_column(rows)
        header = self._find_header(rows, coded)
        self.headed = header is not None
        self.header = [] if header is None else rows[header][1]
        self.titles = header or 0
        body = rows if header is None else rows[header + 1 :]
        self.start = body[0][0] if body else None
        if header is not None and not any(
            headings.is_known(key) or key.casefold() in self._asked for key in self._keys(len(self.header))
        ):
            self.source.warnings["header"] = (
                f"{self.source.title}, {self.unit} {rows[header][0]} was taken for a header."
            )
        body = [
            row
            for row in body
            if not self._is_filler(row[1], coded.place if coded and coded.is_long else None)
        ]
        self.sample_lines = [line for line, _ in body]
        width = len(self.header) if self.headed else max((len(cells) for _, cells in body), default=0)
        self.sample = dict(zip(self._keys(width), _transposed(body, min(width, MAX_COLUMNS)), strict=False))

    def _keys(self, width: int) -> list[str]:
        """The headings, and "column N" where one is missing or occurs again."""
        keys: dict[str, None] = {}
        for place in range(min(width, MAX_COLUMNS)):
            key = "".join(self.header[place : place + 1]).lstrip("# ")
            key = key if key and key not in keys else f"column {place + 1}"
            while key in keys:
                key += "_"
            keys[key] = None
        return list(keys)

    def _find_header(self, rows: list[Row], coded: CodedColumn | None) -> int | None:
        """Which row holds the headings. Any above it are a title."""
        if coded is None or not coded.is_long:
            if (known := known_header(rows, self._asked)) is not None:
                return known
            if coded is None:
                return _header_above_prose(rows)
        cells = ["".join(row[coded.place : coded.place + 1]) for _, row in rows]
        if coded.is_long:
            first = next(at for at, cell in enumerate(cells) if spellings.length_of(cell) >= LONG_HASH)
            for at in reversed(range(first)):
                row = rows[at][1]
                if row in (["", "0"], ["0"], ["0", "1"]):  # as pandas heads columns that have no names
                    return at
                known_here = any(headings.is_known(cell) or cell.casefold() in self._asked for cell in row)
                if known_here and cells[at] and not spellings.resembles_hash(cells[at]):
                    return at
        first = next(at for at, cell in enumerate(cells) if spellings.resembles_hash(cell))
        # A row that lacks its hash is no header, and must not be passed over as one.
        if not first or not cells[first - 1] or rows[first - 1][1][0].startswith("#"):
            return None
        return None if any(rows[first][1][len(rows[first - 1][1]) :]) else first - 1

    def _is_filler(self, cells: list[str], hashes_at: int | None) -> str | None:
        """What a row is if it is not data."""
        if cells == self.header:  # files were joined
            return "repeated header"
        if hashes_at is not None and cells[0].startswith("#"):
            return None if spellings.resembles_hash("".join(cells[hashes_at : hashes_at + 1])) else "comment"
        return None

    def blocks(self, columns: Columns) -> Iterator[Block]:
        self.left_out = Counter({"title line": self.titles})
        if self.start is not None:
            yield from (block for block in self._body(columns) if block.values)

    def _block_of_rows(self, rows: Sequence[Row], columns: Columns) -> Block:
        """The slow way, for rows of any shape."""
        hashes_at = list(self.sample).index(columns.value) if columns.content == "hashes" else None
        kept, width = [], len(self.sample)
        for line, cells in rows:
            if filler := self._is_filler(cells, hashes_at):
                self.left_out[filler] += 1
                continue
            # A text that runs on into further cells would lose its end.
            if len(cells) > MAX_COLUMNS or ((self.headed or hashes_at is None) and any(cells[width:])):
                advice = f" Put quotes around any that holds {self.delimiter!r}." if self.delimiter else ""
                raise self.fault(line, f"it has too many cells.{advice}")
            kept.append((line, cells))
        width = max([width, *(len(cells) for _, cells in kept)])
        return self._block([line for line, _ in kept], _transposed(kept, width), columns)

    def _block(self, lines: Sequence[int], cells: list[list[str]], columns: Columns) -> Block:
        by_key = dict(zip(self._keys(len(cells)), cells, strict=False))
        values = by_key.pop(columns.value)
        names = None if columns.name is None else by_key.pop(columns.name)
        if names is not None and not all(names):
            for line, name, value in zip(lines, names, values, strict=True):
                if value and not name:
                    option = self.options.spelled("name_column")
                    raise self.fault(line, f"the name is missing. Fill it in, or choose another {option}.")
        if columns.content == "hashes" and values and _is_total(cells[0][-1], values[-1]):
            raise self.fault(lines[-1], "this is a total, and no hash. Delete it.")
        metadata: list[Metadata] | None = None
        for key, column in by_key.items():
            if metadata is not None:
                for entries, cell in zip(metadata, column, strict=True):
                    if cell:
                        entries[key] = cell
            elif any(column):
                metadata = [{key: cell} if cell else {} for cell in column]
        return Block(lines, values, names, metadata)


def _is_total(label: str, value: str) -> bool:
    """A spreadsheet's sum of decimal hashes looks like another hash."""
    return headings.normal(label) in ("total", "totals", "grandtotal", "sum") and value.lstrip("-").isdigit()


def _transposed(rows: Sequence[Row], width: int) -> list[list[str]]:
    columns = list(map(list, itertools.zip_longest(*(cells[:width] for _, cells in rows), fillvalue="")))
    return columns + [[""] * len(rows) for _ in range(width - len(columns))]


def _header_above_prose(rows: Sequence[Row]) -> int | None:
    """The first full row, if its cells are a word or two each and stand above a column of sentences."""
    width = usual_width(rows)[0]
    at = next((at for at, (_, cells) in enumerate(rows[:MAX_TITLE_ROWS]) if len(cells) == width), None)
    if at is None or width < 2 or any(words_in(cell) >= PROSE_WORDS for cell in rows[at][1]):
        return None
    below = _transposed(rows[at + 1 : at + 21], width)
    return at if any(cells and min(map(words_in, cells)) >= PROSE_WORDS for cells in below) else None
