"""Names with hex fingerprints, as CSV, TSV or plain lines. The first rows show how the file is laid out."""

import contextlib
import csv
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fpdb.errors import InvalidValueError
from fpdb.ingest.lists import hexes, text
from fpdb.ingest.lists.base import (
    Entry,
    Reading,
    fault,
    hash_heading_rank,
    name_heading_rank,
    normal,
    quoted,
    title,
)

SAMPLE_LINES = 200
SAMPLE_CHARACTERS = 1 << 20
MAX_COLUMNS = 1_024
SPACES = " "
DELIMITERS = ("\t", ",", ";", "|", SPACES)

Row = tuple[int, list[str]]


class Layout(NamedTuple):
    delimiter: str
    start: int
    """The first line below the header."""
    headings: list[str]
    value: int
    name: int | None


def entries(path: str, reading: Reading, bits: int | None) -> Iterator[Entry]:
    """Each row's name, unchecked fingerprint and other cells. `bits` helps to tell the columns apart."""
    lines = text.lines(path, reading.encoding)
    sample, size = [], 0
    for line in lines:
        sample.append(line)
        size += len(line)
        if size > SAMPLE_CHARACTERS or (len(sample) >= SAMPLE_LINES and line.strip()):
            break
    layout = _layout(path, sample, reading, bits)
    if layout is None:
        return
    delimiter, start, headings, value, name = layout
    # Lines above the header may be anything, such as a title with a lone quotation mark.
    body = itertools.islice(itertools.chain(sample, lines), start - 1, None)
    others = [column for column in range(MAX_COLUMNS) if column not in (value, name)]
    for number, cells in _rows(path, body, delimiter, start, hash_first=value == 0):
        if cells == headings:  # files were joined
            continue
        if len(cells) > MAX_COLUMNS or (headings and any(cells[len(headings) :])):
            raise fault(
                path, number, f"it has too many cells. Put quotes around any that holds {delimiter!r}."
            )
        cells += [""] * (max(value, name or 0) + 1 - len(cells))
        if cells[0].startswith("#") and not hexes.resembles_hash(cells[value]):
            continue
        if name is not None and not cells[name] and cells[value]:
            raise fault(path, number, "the name is missing. Fill it in, or choose another --name-column.")
        metadata = {
            (headings[column] if headings else "") or f"column {column + 1}": cells[column]
            for column in others[: len(cells) - 1 - (name is not None)]
            if cells[column]
        }
        yield Entry(number, None if name is None else cells[name], cells[value], metadata)


def _rows(path: str, lines: Iterable[str], delimiter: str, first: int, *, hash_first: bool) -> Iterator[Row]:
    """The rows that are not blank, each with the line that it begins on."""
    if delimiter == SPACES:
        for number, line in enumerate(lines, first):
            if cells := _split_at_space(line.strip(), hash_first):
                yield number, cells
        return
    csv.field_size_limit(text.MAX_LINE)
    # Spaces after a closing quotation mark are harmless, but a strict reader would refuse them.
    padding = re.compile(rf'" +(?={re.escape(delimiter)}|\r?$)')

    def tidy(line: str) -> str:
        if line.count(delimiter) >= MAX_COLUMNS and '"' not in line:  # refuse it before building its cells
            raise fault(path, number, f"it has more than {MAX_COLUMNS:,} cells. Drop some columns.")
        return padding.sub('"', line) if '" ' in line else line

    reader = csv.reader(map(tidy, lines), delimiter=delimiter, skipinitialspace=True, strict=True)
    number = first
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                # The detailed output of PDQ's tools reads hash=...,quality=...,filename=...
                labelled = cells[0].startswith("hash=")
                yield number, [cell.partition("=")[2] for cell in cells] if labelled else cells
            number = first + reader.line_num
    except csv.Error as error:
        raise fault(path, number, f"its quotation marks do not pair up ({error}). Correct them.") from None


def _split_at_space(line: str, hash_first: bool) -> list[str]:
    """A hash and a name, in either order. The name may hold spaces."""
    if hash_first:
        return line.split(None, 1)
    cells = line.rsplit(None, 1)
    return [cells[0].removesuffix(":"), *cells[1:]] if cells else []


def _layout(path: str, sample: list[str], reading: Reading, bits: int | None) -> Layout | None:
    splits = [(delimiter, True) for delimiter in DELIMITERS] + [(SPACES, False)]
    tables = [
        (delimiter, _sample_rows(path, sample, delimiter, hash_first)) for delimiter, hash_first in splits
    ]
    delimiter, rows = max(tables, key=lambda table: _merit(table[1], bits))
    if not rows:
        return None
    hashes = _hash_columns(rows, bits)
    header = _header(rows, hashes, reading)
    headings = [cell.lstrip("# ") for cell in rows[header][1]] if header is not None else []
    body = rows if header is None else rows[header + 1 :]
    if not body:
        if header is None or any(hash_heading_rank(heading) is not None for heading in headings):
            return None
        body = rows
    value = _chosen(path, reading.value_column, headings)
    if value is None:
        value = _value_column(path, headings, _hash_columns(body, bits), body)
    name = _chosen(path, reading.name_column, headings)
    if name is None:
        name = _name_column(headings, value, body)
    if name == value:
        raise InvalidValueError(f"{title(path)}: names and fingerprints cannot share a column.")
    if header is not None and not any(
        hash_heading_rank(h) is not None or name_heading_rank(h) is not None for h in headings
    ):
        warnings.warn(f"{title(path)}, line {rows[header][0]} was taken for a header.", stacklevel=1)
    return Layout(delimiter, body[0][0], headings, value, name)


def _sample_rows(path: str, sample: list[str], delimiter: str, hash_first: bool) -> list[Row]:
    """Each line on its own, so that no line can spoil the others."""
    rows: list[Row] = []
    for number, line in enumerate(sample, 1):
        if not re.fullmatch(r'"?sep=."?\s*', line):
            with contextlib.suppress(InvalidValueError):
                closed = (
                    line.rstrip()[: SAMPLE_CHARACTERS // 8]
                    if delimiter == SPACES
                    else line[: SAMPLE_CHARACTERS // 8]
                )
                closed += '"' * (delimiter != SPACES and closed.count('"') % 2)
                found = _rows(path, [closed], delimiter, number, hash_first=hash_first)
                rows += [(number, cells[:MAX_COLUMNS]) for _, cells in found]
    return rows


def _hash_columns(rows: list[Row], bits: int | None) -> dict[int, tuple[bool, int, int]]:
    """For each column with fingerprints: whether they fit `bits`, their number and their length."""
    counts: Counter[tuple[int, int]] = Counter()
    for _, cells in rows:
        for column, cell in enumerate(cells):
            if digits := hexes.digits_of(cell):
                counts[column, len(digits)] += 1
    wanted = hexes.lengths_for(bits) if bits else ()
    columns: dict[int, tuple[bool, int, int]] = {}
    for (column, length), number in counts.items():
        if length >= 2:
            columns[column] = max(columns.get(column, (False, 0, 0)), (length in wanted, number, length))
    return columns


def _merit(rows: list[Row], bits: int | None) -> tuple[bool, int, bool]:
    """How well a way to split the lines brings out a column of fingerprints, or at least its heading."""
    columns = _hash_columns(rows, bits).values()
    fits, digits = max(((fits, number * length) for fits, number, length in columns), default=(False, 0))
    return (
        fits,
        digits,
        any(hash_heading_rank(cell) is not None for _, cells in rows[:20] for cell in cells[1:]),
    )


def _header(rows: list[Row], hashes: dict[int, tuple[bool, int, int]], reading: Reading) -> int | None:
    """Which row holds the headings. Any above it are a title."""
    column = max(
        hashes, key=lambda column: (hashes[column][0], hashes[column][1] * hashes[column][2]), default=None
    )
    first = next(
        (at for at, (_, cells) in enumerate(rows) if column is not None and _holds_hash(cells, column)),
        len(rows),
    )
    asked = normal(reading.value_column or "")
    for at in reversed(range(first)):
        cells = rows[at][1] if column is None else rows[at][1][column : column + 1]
        if any(hash_heading_rank(cell) is not None or (asked and normal(cell) == asked) for cell in cells):
            return at
    # A row that lacks its fingerprint is no header, and must not be passed over as one.
    above = rows[first - 1][1] if first else []
    if column is None or not any(above[column : column + 1]) or above[0].startswith("#"):
        return None
    return None if any(rows[first][1][len(above) :]) else first - 1


def _holds_hash(cells: list[str], column: int) -> bool:
    return column < len(cells) and hexes.resembles_hash(cells[column])


def _chosen(path: str, choice: str | None, headings: list[str]) -> int | None:
    """The column that an option names, by its heading or its number from 1."""
    if choice is None:
        return None
    for column, heading in enumerate(headings):
        if heading.casefold() == choice.casefold():
            return column
    if re.fullmatch("[1-9][0-9]{0,2}", choice):
        return int(choice) - 1
    known = f"Its columns are {quoted(headings)}." if headings else "It has no header, so give a number."
    raise InvalidValueError(f"{title(path)} has no column {choice!r}. {known}")


def _value_column(
    path: str, headings: list[str], hashes: dict[int, tuple[bool, int, int]], body: list[Row]
) -> int:
    ranks = {
        column: rank
        for column, heading in enumerate(headings)
        if (rank := hash_heading_rank(heading)) is not None
    }
    candidates = [column for column in ranks if column in hashes and ranks[column] < 4]
    candidates = candidates or [column for column in ranks if ranks[column] < 4] or list(hashes)
    if not candidates:
        for number, cells in body:
            for cell in filter(hexes.is_mangled, cells):
                raise fault(path, number, hexes.objection(cell, 64))
        raise fault(
            path, body[0][0], "found no hexadecimal fingerprint. Give one a line, with or without a name."
        )

    def merit(column: int) -> tuple[bool, bool, bool, int]:
        fits, number, length = hashes.get(column, (False, 0, 0))
        # Years, sizes and serial numbers are valid hex too.
        lettered = any(not cells[column].isdigit() for _, cells in body if _holds_hash(cells, column))
        return fits, 2 * number > len(body) and length >= 8, lettered, -ranks.get(column, 5)

    best = max(map(merit, candidates))
    tied = [column for column in candidates if merit(column) == best]
    if len(tied) > 1:
        choices = " or ".join(
            headings[column] if column < len(headings) else str(column + 1) for column in tied[:9]
        )
        raise InvalidValueError(
            f"{title(path)} has several columns of hashes. Give --value-column {choices}."
        )
    return tied[0]


def _name_column(headings: list[str], value: int, body: list[Row]) -> int | None:
    ranked = [
        (rank, column)
        for column, heading in enumerate(headings)
        if column != value and (rank := name_heading_rank(heading)) is not None
    ]
    if ranked:
        return min(ranked)[1]
    filled = sorted({column for _, cells in body for column, cell in enumerate(cells) if cell} - {value})
    # PDQ prints its quality between the hash and the name.
    worded = {column for _, cells in body for column, cell in enumerate(cells) if cell and not cell.isdigit()}
    return next(
        (column for column in filled if column in worded or column < value), filled[0] if filled else None
    )
