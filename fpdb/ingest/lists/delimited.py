"""CSV, TSV and plain lines. The first rows show the delimiter, and even blocks are split in bulk."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

from fpdb.ingest import text
from fpdb.ingest.lists import grids
from fpdb.ingest.lists.base import SAMPLE_ROWS, Block, Columns, Table
from fpdb.ingest.lists.grids import MAX_COLUMNS, Grid, Row
from fpdb.ingest.options import ReadOptions
from fpdb.ingest.sources import Source

SAMPLE_CHARACTERS = 1 << 20
DELIMITERS = ("\t", ",", ";", "|")
# Where spaces separate the cells, a name before or after the hash may hold spaces itself.
HASH_FIRST, HASH_LAST = "hash first", "hash last"
SPACED = (HASH_FIRST, HASH_LAST, "every space")
_SPACES = " \t\v\f\x1c\x1d\x1e\x1f"


class Delimited(Grid):
    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(source, options)
        csv.field_size_limit(max(csv.field_size_limit(), text.MAX_LINE))
        lines, is_whole = _first_lines(source, options)
        self._width = 0
        few = lines[: grids.EXAMINED_ROWS]
        splits = {split: self._sample(few, split, is_whole and few == lines) for split in DELIMITERS}
        if not any(map(self._has_header, splits.values())):
            splits |= {split: self._sample(few, split, True) for split in SPACED}
        self._split = max(splits, key=lambda split: self._merit(splits[split], split))
        self.delimiter = self._split if self._split in DELIMITERS else ""
        self._width = grids.usual_width(splits[self._split])[0]
        self._examine(self._sample(lines, self._split, is_whole))
        self._width = len(self.sample)

    def _sample(self, lines: list[str], split: str, is_whole: bool) -> list[Row]:
        rows = self._rows(list(lines), 1, split, is_last=is_whole, lenient=True)[0]
        return [(line, cells) for line, cells in rows if not re.fullmatch(r'"?sep=.?"?\s*', lines[line - 1])]

    def _has_header(self, rows: list[Row]) -> bool:
        at = grids.known_header(rows, self._asked)
        return at is not None and len(rows[at][1]) > 1

    def _merit(self, rows: list[Row], split: str) -> tuple[int, bool, bool, int, int]:
        """How well a way to split the lines brings out hashes, a header, or at least even columns."""
        coded = grids.coded_column(rows)
        digits = coded.digits if coded else 0
        long_digits = digits if coded and coded.is_long else 0
        if split in SPACED:
            return long_digits, False, False, 0, digits if coded and digits >= 4 * len(rows) - 4 else -1
        width, even = grids.usual_width(rows)
        # Sentences have commas too, but not equally many.
        is_even = width > 1 and even >= 0.8 * len(rows) - min(grids.MAX_TITLE_ROWS, even // 2)
        alone = width == 1 and grids.known_header(rows, self._asked) is not None
        return long_digits, self._has_header(rows) or alone, is_even, even * is_even, digits

    def _body(self, columns: Columns) -> Iterator[Block]:
        assert self.start is not None
        rest: list[str] = []  # the lines of a row whose quoted cell goes on in the next block
        first = 0
        for number, block in text.blocks(self.source, self.options):
            if number < self.start:  # What is above the first row may be anything, even a lone quote.
                block = "".join(text.split_lines(block)[self.start - number :])
                number = self.start
            if not rest and (cells := self._in_bulk(block, columns)):
                yield self._block(range(number, number + len(cells[0])), cells, columns)
                continue
            first, lines = first if rest else number, rest + text.split_lines(block)
            rows, rest = self._rows(lines, first, self._split, is_last=False)
            first += len(lines) - len(rest)
            if sum(map(len, rest)) > text.MAX_LINE:
                break
            yield self._block_of_rows(rows, columns)
        yield self._block_of_rows(self._rows(rest, first, self._split, is_last=True)[0], columns)

    def _in_bulk(self, block: str, columns: Columns) -> list[list[str]] | None:
        """The columns of a block in which each line is one full row of data, or else None."""
        delimiter, width = self.delimiter, self._width
        if not delimiter or block.startswith(("#", "hash=")) or ("#" in block and "\n#" in block):
            return None
        if "\r" in block and "\r" in (block := block.replace("\r\n", "\n")):
            return None
        block = block.removesuffix("\n")
        if '"' in block:
            try:
                rows = list(_reader(lines := block.split("\n"), delimiter))
            except csv.Error:
                return None
            if len(rows) != len(lines) or set(map(len, rows)) != {width}:
                return None
            flat, step = list(itertools.chain.from_iterable(rows)), width
        else:
            # Each line's end becomes a cell, which must then turn up at every (width + 1)th place.
            marked = block.replace("\n", f"{delimiter}\n{delimiter}")
            flat, step, ends = marked.split(delimiter), width + 1, (len(marked) - len(block)) // 2
            if len(flat) != ends * step + width or flat[width::step].count("\n") != ends:
                return None
        cells = [flat[place::step] for place in range(width)]
        if not block.isascii() or any(
            space in block for space in _SPACES if space != delimiter or '"' in block
        ):
            cells = [list(map(str.strip, column)) for column in cells]
        values = cells[place := list(self.sample).index(columns.value)]
        repeats_header = self.header and self.header[place] in values
        return cells if all(values) and not repeats_header else None

    def _rows(
        self, lines: list[str], first: int, split: str, *, is_last: bool, lenient: bool = False
    ) -> tuple[list[Row], list[str]]:
        """The rows, and the lines of an unfinished one. If `lenient`, no line can spoil the others."""
        if split in SPACED:
            spaced = (_split_at_spaces(line.strip(), split) for line in lines)
            return [(number, cells) for number, cells in enumerate(spaced, first) if cells], []
        # Spaces after a closing quotation mark are harmless, but a strict reader refuses them.
        padding = re.compile(rf'" +(?={re.escape(split)}|[\r\n]*$)')
        rows: list[Row] = []
        at = 0
        while at < len(lines):
            start, reader = at, _reader(map(lines.__getitem__, range(at, len(lines))), split)
            try:
                for cells in reader:
                    if start + reader.line_num > at + 1 and self._is_unquoted(lines[at : at + 2], split):
                        raise csv.Error
                    _append(rows, first + at, cells)
                    at = start + reader.line_num
                break
            except csv.Error as error:
                last = start + reader.line_num - 1
                runs_on = "unexpected end" in str(error) and not is_last
                if (tidy := padding.sub('"', lines[last])) != lines[last] and not runs_on:
                    lines[last] = tidy
                    continue
                if not (runs_on and last == at) and self._is_unquoted(
                    lines[at : min(at + 1, last) + 1], split
                ):
                    _append(rows, first + at, lines[at].split(split))
                elif runs_on and not (lenient and not rows):
                    return rows, lines[at:]
                elif lenient:
                    _append(rows, first + at, lines[at].replace('"', "").split(split))
                else:
                    cause = f"its quotation marks do not pair up ({error}). Correct them."
                    raise self.fault(first + at, cause) from None
                at += 1
        return rows, []

    def _is_unquoted(self, lines: list[str], split: str) -> bool:
        """Much TSV is written without quoting. That shows where each line is a whole row as it stands."""
        widths = {line.count("\t") + 1 for line in lines}
        return (
            split == "\t"
            and widths == {self._width or max(*widths, 2)}
            and (self._width != 1 or len(lines) == 1)
        )


class Lines(Table):
    """A text on each line."""

    def blocks(self, columns: Columns) -> Iterator[Block]:
        for number, block in text.blocks(self.source, self.options):
            lines = list(map(str.strip, text.split_lines(block)))
            yield Block(range(number, number + len(lines)), lines)


def _first_lines(source: Source, options: ReadOptions) -> tuple[list[str], bool]:
    """Some lines, and whether they are all."""
    lines: list[str] = []
    size = filled = 0
    for line in text.lines(source, options):
        if filled > 2 and (filled >= SAMPLE_ROWS or size > SAMPLE_CHARACTERS):
            return lines, False
        lines.append(line)
        size, filled = size + len(line), filled + (not line.isspace())
        if len(lines) > text.MAX_LINE // 16:
            raise source.fault(len(lines), "it has only blank lines up to here. Remove them.")
    return lines, True


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _append(rows: list[Row], line: int, cells: list[str]) -> None:
    cells = list(map(str.strip, cells[: MAX_COLUMNS + 1]))
    if any(cells):
        # The detailed output of PDQ's tools reads hash=...,quality=...,filename=...
        labelled = cells[0].startswith("hash=")
        rows.append((line, [cell.partition("=")[2] for cell in cells] if labelled else cells))


def _split_at_spaces(line: str, split: str) -> list[str]:
    if split != HASH_LAST:
        return line.split(None, 1 if split == HASH_FIRST else MAX_COLUMNS)
    cells = line.rsplit(None, 1)
    return [cells[0].removesuffix(":"), *cells[1:]] if cells else []
