"""Which column holds the values and which the names, by the evidence of the headings and the first rows."""

import re
from collections.abc import Collection, Sequence
from typing import Any

from fpdb.caching import cached_property
from fpdb.errors import InvalidValueError
from fpdb.ingest.lists import headings, spellings
from fpdb.ingest.lists.base import Columns, NotAListError, Table
from fpdb.ingest.messages import quoted

LONG_HASH = 8  # hex digits. Years, sizes and words such as "face" are shorter.
PROSE_WORDS = 3  # on average, for a column to be text
LONG_PROSE_WORDS = 8  # more than file names and labels have
EXAMINED_CELLS = 200


def words_in(text: str) -> float:
    """Scripts without spaces have about a word in three characters."""
    unspaced = 0 if text.isascii() else sum(character >= "\u0e00" for character in text[:300]) / 3
    return max(len(text[:3000].split()), unspaced)


class _Evidence:
    """What one column looks like."""

    def __init__(self, heading: str, cells: Sequence[Any], headed: bool) -> None:
        self.heading = heading
        self.cells = [cell for cell in cells if cell is not None and cell != ""][:EXAMINED_CELLS]
        self.hash_rank = headings.hash_rank(heading) if headed else None
        self.text_rank = headings.text_rank(heading) if headed else None
        self.says_hash = self.hash_rank is not None and self.hash_rank < headings.MAYBE_HASH
        self.says_text = self.text_rank is not None and self.text_rank < headings.MAYBE_TEXT

    def _most(self, number: int) -> bool:
        return 2 * number > len(self.cells)

    @cached_property
    def lengths(self) -> list[int]:
        return [length for length in map(spellings.length_of, self.cells) if length]

    @cached_property
    def is_coded(self) -> bool:
        """Whether its cells could be hashes in some spelling."""
        return self._most(len(self.lengths)) or (bool(self.cells) and spellings.is_base64(self.cells))

    @cached_property
    def is_long(self) -> bool:
        return self._most(sum(length >= LONG_HASH for length in self.lengths))

    @cached_property
    def numbers(self) -> list[int] | None:
        """Its values, if they have no letters."""
        cells = [str(cell) for cell in self.cells if spellings.length_of(cell) and type(cell) is not bytes]
        digits = [spellings.digits_of(cell, "decimal") for cell in cells]
        return [int(each) for each in digits if each] if cells and all(digits) else None

    @cached_property
    def holds_lists(self) -> bool:
        return self._most(sum(isinstance(cell, list) for cell in self.cells))

    @cached_property
    def words(self) -> float:
        texts = [cell for cell in self.cells if isinstance(cell, str)]
        return sum(map(words_in, texts)) / len(texts) if self._most(len(texts)) else 0

    def fits(self, bits: int | None) -> bool:
        lengths = {*spellings.hex_lengths(bits), bits} if bits else ()
        return any(length in lengths for length in self.lengths)

    def looks_like_hashes(self, bits: int | None) -> bool:
        """Whether the cells alone show it. Identifiers, dates and sizes are valid hex and decimal too."""
        if not self._most(len(self.lengths)):
            return False
        if self.numbers is None:
            return self.is_long or self.fits(bits) or (len(set(self.lengths)) == 1 and self.lengths[0] > 1)
        if min(self.lengths) >= 16 and all(set(str(cell)) <= set("01") for cell in self.cells):
            return True
        if (
            len(set(self.lengths)) == 1
            and self.lengths[0] >= 16
            and (self.fits(bits) or self.lengths[0] == 16)
        ):
            return True
        # Timestamps and serial numbers of this size lie close together.
        most, spread = max(map(abs, self.numbers)), max(self.numbers) - min(self.numbers)
        return most >= 1 << 60 and (len(self.numbers) < 8 or spread > most // 4)


def choose(table: Table, wanted: Collection[str], bits: int | None = None, *, unique: bool = True) -> Columns:
    """`wanted` is what the kind reads. Only the names of queries need not be `unique`."""
    evidence = {heading: _Evidence(heading, cells, table.headed) for heading, cells in table.sample.items()}
    name = _named(table, table.options.name_column)
    if (value := _named(table, table.options.value_column)) is not None:
        column = evidence[value]
        is_hashes = "texts" not in wanted or ("hashes" in wanted and _was_meant_as_hashes(column, table))
    else:
        columns = [column for column in evidence.values() if column.heading != name]
        column, is_hashes = _value_column(table, columns, wanted, bits)
    if column.heading == name:
        raise InvalidValueError(f"{table.source.title}: names and values cannot share a column.")
    is_tokens = column.holds_lists or (table.headed and headings.is_tokens(column.heading))
    content = "hashes" if is_hashes else "tokens" if is_tokens else "texts"
    if name is not None:
        return Columns(content, column.heading, name)
    candidates = _name_candidates(table, evidence, column.heading, is_hashes)
    repeating: list[str] = []
    for candidate in candidates:
        if not unique or _is_unique(table.sample[candidate], table.sample[column.heading]):
            return Columns(content, column.heading, candidate, repeating)
        repeating.append(candidate)
    return Columns(content, column.heading, None, repeating)


def _named(table: Table, choice: str | None) -> str | None:
    """The column that an option names, by its heading or by its number from 1."""
    known = list(table.sample)
    if choice is None or choice in known:
        return choice
    for heading in known:
        if heading.casefold() == choice.casefold():
            return heading
    if re.fullmatch("[1-9][0-9]{0,3}", choice) and int(choice) <= len(known):
        return known[int(choice) - 1]
    advice = f"It has {quoted(known)}." if table.headed else f"Give a number up to {len(known)}."
    raise InvalidValueError(f"{table.source.title} has no column {choice!r}. {advice}")


def _was_meant_as_hashes(column: _Evidence, table: Table) -> bool:
    features = column.holds_lists and any(type(each) in (float, bool) for each in column.cells[0] or ())
    return column.says_hash or column.is_coded or features or table.options.spelling is not None


def _value_column(
    table: Table, columns: Sequence[_Evidence], wanted: Collection[str], bits: int | None
) -> tuple[_Evidence, bool]:
    """The column, and whether it holds hashes."""
    hashes = _hash_columns(table, columns, bits, alone="texts" not in wanted) if "hashes" in wanted else []
    texts = _text_columns(columns, alone="hashes" not in wanted) if "texts" in wanted else []
    if table.source.found:  # in a folder, a table with some description in it is not what the user meant
        texts = [
            column
            for column in texts
            if column.says_text or (column.heading == headings.VALUES and column.holds_lists)
        ]
    if hashes and texts:
        code, text = hashes[0], texts[0]
        is_short = max(code.lengths, default=0) < 4 or (not code.is_long and text.says_text)
        weak = not code.says_hash and (is_short or (code.hash_rank is not None and text.says_text))
        if text.text_rank == 0 or weak or (headings.is_checksum(code.heading) and text.says_text):
            hashes = []
        # A column that is called "hash" is as often the text's checksum as its SimHash.
        elif (text.says_text and code.hash_rank in (1, None)) or (
            not code.says_hash and text.words >= LONG_PROSE_WORDS
        ):
            raise _several(table, "both hashes and text", [code, text])
    if not (found := hashes or texts):
        raise _nothing(table, wanted)
    if len(found) > 1:
        raise _several(table, f"several columns of {'hashes' if hashes else 'text'}", found)
    return found[0], bool(hashes)


def _hash_columns(
    table: Table, columns: Sequence[_Evidence], bits: int | None, alone: bool
) -> list[_Evidence]:
    """The best candidates. `alone` says that the list is known to hold hashes."""
    possible = [
        column
        for column in columns
        if (column.is_coded or column.holds_lists) and not headings.is_identifier(column.heading)
    ]
    # Where nothing else can be meant, weaker evidence will do.
    has_no_choice = table.options.spelling is not None or (alone and len(columns) == 1)
    candidates = (
        [column for column in possible if column.says_hash]
        or [column for column in columns if column.says_hash]
        or [column for column in possible if column.looks_like_hashes(bits)]
        or [column for column in possible if alone and column.hash_rank is not None and column.is_coded]
        or [column for column in possible if has_no_choice or (alone and column.heading == headings.VALUES)]
    )

    def merit(column: _Evidence) -> tuple[Any, ...]:
        is_checksum = table.headed and headings.is_checksum(column.heading)
        if column.says_hash:  # a plain "hash" as long as an MD5 or a SHA may be a checksum too
            may_be_checksum = column.hash_rank == 1 and {32, 40, 64} & set(column.lengths)
            rank = headings.NAMED_HASH if may_be_checksum else column.hash_rank or 0
            return column.fits(bits), not is_checksum, column.is_long, -rank
        return (
            column.fits(bits),
            not is_checksum,
            column.is_long,
            column.numbers is None,
            column.hash_rank is not None,
        )

    best = max(map(merit, candidates), default=None)
    return [column for column in candidates if merit(column) == best]


def _text_columns(columns: Sequence[_Evidence], alone: bool) -> list[_Evidence]:
    said = [
        column
        for column in columns
        if column.says_text and (not column.cells or {str, list} & set(map(type, column.cells)))
    ]
    if said:
        return [min(said, key=lambda column: column.text_rank or 0)]
    others = [column for column in columns if headings.name_rank(column.heading) is None]
    if prose := [column for column in others if column.words >= PROSE_WORDS]:
        longest = max(column.words for column in prose)
        return [column for column in prose if 4 * column.words > longest]  # as a body outweighs its title
    return [
        column
        for column in (columns if len(columns) == 1 else others)
        if (column.heading == headings.VALUES and column.holds_lists)
        or (column.words and (column.text_rank is not None or (alone and column.heading == headings.VALUES)))
    ]


def _several(table: Table, what: str, columns: Sequence[_Evidence]) -> InvalidValueError:
    numbers = {heading: str(number) for number, heading in enumerate(table.sample, 1)}
    first, *others = (column.heading if table.headed else numbers[column.heading] for column in columns[:9])
    choices = " or ".join([table.options.spelled("value_column", first), *others])
    return InvalidValueError(f"{table.source.title} has {what}. Choose with {choices}.")


def _nothing(table: Table, wanted: Collection[str]) -> InvalidValueError:
    if "hashes" in wanted:
        for cells in table.sample.values():
            for line, cell in zip(table.sample_lines, cells, strict=True):
                if isinstance(cell, str) and spellings.is_rounded(cell) and "-" not in cell[1:]:
                    return table.fault(line, spellings.Spelling("hex", 64, table.options).objection(cell))
    what = " or ".join(word for word in ("hashes", "texts") if word in wanted)
    columns = f" among {quoted(list(table.sample))}" if table.headed else ""
    return NotAListError(
        f"{table.source.title} has no column of {what}{columns}. "
        f"If it has, name it with {table.options.spelled('value_column')}."
    )


def _name_candidates(table: Table, evidence: dict[str, _Evidence], value: str, is_hashes: bool) -> list[str]:
    others = [heading for heading in evidence if heading != value]
    ranks = {
        heading: headings.name_rank(heading) for heading in others if table.headed and evidence[heading].cells
    }
    said = sorted(
        (heading for heading in ranks if ranks[heading] is not None), key=lambda each: ranks[each] or 0
    )
    if not table.any_column_may_name:
        return said
    filled = [heading for heading in others if evidence[heading].cells]
    identifiers = [heading for heading in filled if heading not in said and headings.is_identifier(heading)]
    if said or (table.headed and not is_hashes):
        return said + identifiers
    if not is_hashes:
        return [heading for heading in filled[:1] if evidence[heading].words < PROSE_WORDS]
    place = list(evidence).index
    if _is_video_frames(evidence, value):
        return []
    # PDQ prints its quality between the hash and the name.
    likely = [
        each
        for each in filled
        if place(each) < place(value) or not all(map(_is_number, evidence[each].cells))
    ]
    return list(dict.fromkeys((likely or filled[:1]) + identifiers))


def _is_number(cell: Any) -> bool:
    return str(cell).isdigit()


def _is_video_frames(evidence: dict[str, _Evidence], value: str) -> bool:
    """vPDQ prints a frame's number, quality, hash and time. The numbers start again in each file."""
    if list(evidence) != [f"column {number}" for number in range(1, 5)] or value != "column 3":
        return False
    frame, quality, _, time = (column.cells for column in evidence.values())
    return all(map(_is_number, frame + quality)) and all(
        re.fullmatch(r"[0-9]+\.[0-9]+", cell) for cell in time
    )


def _is_unique(names: Sequence[Any], values: Sequence[Any]) -> bool:
    """A row that is repeated whole, as when two exports overlap, loses nothing."""
    first: dict[str, Any] = {}
    return all(
        first.setdefault(repr(name), value) == value
        for name, value in zip(names, values, strict=True)
        if name is not None and name != ""
    )
