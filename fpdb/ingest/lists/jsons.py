"""JSON Lines, and JSON arrays and objects of any size, as records."""

import contextlib
import itertools
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from fpdb.ingest import filetypes, text
from fpdb.ingest.lists import headings, spellings
from fpdb.ingest.lists.base import BLOCK_ROWS, SAMPLE_ROWS, NotAListError
from fpdb.ingest.lists.columns import LONG_HASH, words_in
from fpdb.ingest.lists.records import Records
from fpdb.ingest.lists.scanner import Numbered, Scanner, TooLong, not_json
from fpdb.ingest.messages import quoted
from fpdb.ingest.options import ReadOptions
from fpdb.ingest.sources import Source

Member = tuple[int, str, Any]

BLOCK_CHARACTERS = 1 << 20
MAX_TOKEN_WORDS = 5
_START = re.compile(r'\s*(\{\s*["}]|\[\s*([\[\]{"]|-?[0-9.eE+-]+\s*[,\]]|$))')


def begins_like_json(start: str) -> bool:
    return _START.match(start) is not None


class Json(Records):
    any_column_may_name = False

    def __init__(self, source: Source, options: ReadOptions, may_be_hashes: bool) -> None:
        super().__init__(source, options)
        self._may_be_hashes = may_be_hashes
        self.is_lines = self._has_a_record_a_line()
        self._examine()

    def _has_a_record_a_line(self) -> bool:
        scanner = Scanner(self.source, self.options)
        first, said = scanner.peek(), filetypes.suffix_of(self.source.path) in (".jsonl", ".ndjson")
        if scanner.begins(r"\[\s*\{"):
            return False
        line = scanner.line
        with contextlib.suppress(TooLong):
            if first:
                scanner.value()
            return scanner.line == line and (said or (scanner.peek() != "" and scanner.line > line))
        return said

    def records(self) -> Iterator[tuple[Sequence[int], list[Any]]]:
        self.left_out = {}
        if self.is_lines:
            for number, block in text.blocks(self.source, self.options):
                if (parsed := self._parse_lines(number, block))[1]:
                    yield parsed
            return
        scanner = Scanner(self.source, self.options)
        lines, records, due = [], [], BLOCK_CHARACTERS
        try:
            for line, record in self._documents(scanner):
                lines.append(line)
                records.append(record)
                if len(records) == BLOCK_ROWS or scanner.position > due:
                    yield lines, records
                    lines, records, due = [], [], scanner.position + BLOCK_CHARACTERS
        except TooLong:
            raise self.fault(
                scanner.line,
                f"a value is longer than {text.MAX_LINE:,} characters. Save the list as an array of records "
                "or as JSON Lines.",
            ) from None
        if records:
            yield lines, records

    def _parse_lines(self, number: int, block: str) -> tuple[Sequence[int], list[Any]]:
        if "\r" not in block or "\r" not in (block := block.replace("\r\n", "\n")):
            whole = block.removesuffix("\n")
            with contextlib.suppress(ValueError, RecursionError):  # one call for all lines is thrice as fast
                records = json.loads("[" + whole.replace("\n", ",\n") + "]")
                if len(records) == whole.count("\n") + 1:
                    return range(number, number + len(records)), records
        lines, records = [], []
        for line, content in enumerate(text.split_lines(block), number):
            if not content.isspace():
                try:
                    records.append(json.loads(content))
                except (ValueError, RecursionError) as error:
                    raise not_json(self.source, line, error) from None
                lines.append(line)
        return lines, records

    def _documents(self, scanner: Scanner) -> Iterator[Numbered]:
        """A file may hold several, as `jq` and `cat` leave them."""
        is_first = True
        while start := scanner.peek():
            line = scanner.line
            if start == "[" and not self._is_one_set(scanner):
                yield from scanner.elements()
            elif start == "{" and is_first and scanner.is_last_value():
                yield from self._object(scanner)
            else:
                yield line, scanner.value()
            is_first = False

    def _is_one_set(self, scanner: Scanner) -> bool:
        """Whether an array is the tokens of one set, and not a list of hashes, texts or records."""
        if scanner.begins(r"\[\s*[\[{\]]"):
            return False
        try:
            cells = scanner.value(keep=True)[:SAMPLE_ROWS]
        except TooLong:
            return False
        hashes = sum(spellings.length_of(cell) >= LONG_HASH for cell in cells)
        if self._may_be_hashes and 2 * hashes > len(cells):
            return False
        # Tokens are short, and shingles have equally many words. Texts are neither.
        words = {words_in(cell) if isinstance(cell, str) else 0 for cell in cells}
        return max(words) <= MAX_TOKEN_WORDS or (len(words) == 1 and len(cells) > MAX_TOKEN_WORDS)

    def _object(self, scanner: Scanner) -> Iterator[Numbered]:
        """A file's only object. Its first members show whether it is a record or holds the records."""
        head: list[Member] = []
        line, keys = scanner.line, scanner.keys()
        for key in keys:
            try:
                head.append((scanner.line, key, scanner.value()))
            except TooLong:
                if not scanner.begins(r"\[\s*\{"):
                    raise
                yield from scanner.elements()
                head += ((scanner.line, other, scanner.value()) for other in keys)
                self._leave_out(head, key)
                return
            if len(head) > SAMPLE_ROWS or scanner.position > 4 * text.MAX_LINE:
                rest = ((scanner.line, other, scanner.value()) for other in keys)
                yield from _mapping(head, rest)
                return
        yield from self._members(line, head)

    def _members(self, line: int, members: list[Member]) -> Iterator[Numbered]:
        whole = {key: value for _, key, value in members}
        asked = (self.options.value_column or "").partition(".")[0]
        said = [key for key in whole if key == asked or _says_values(key)]
        containers = [key for key, value in whole.items() if isinstance(value, list | dict)]
        arrays = [key for key in containers if _is_array_of_records(whole[key])]
        others = [key for key in whole if key not in containers]
        records: Iterable[Any]
        if isinstance(whole.get("columns"), list) and isinstance(whole.get("data"), list):
            records = _split_table(whole)
        elif all(map(_is_hash, whole.values())) and not all(map(headings.is_known, whole)) and not asked:
            yield from _mapping(members, ())  # though one of its names may be "code" or "hash"
            return
        elif any(key in others or (others and headings.is_tokens(key) and key not in arrays) for key in said):
            records = [whole]
        elif arrays:
            self._leave_out(members, arrays[0])
            records = whole[arrays[0]]
        elif said and not others and len(whole) > 1 and len({(type(v), len(v)) for v in whole.values()}) == 1:
            records = _transposed(whole)
        elif len(containers) == 1 and (said or others) and not any(map(_is_hash, whole.values())):
            records = self._only_container(members, containers[0])
        elif said:
            records = [whole]
        else:
            yield from _mapping(members, ())
            return
        yield from ((line, record) for record in records)

    def _only_container(self, members: list[Member], key: str) -> Iterable[Any]:
        """As in {"version": 1, "hashes": {...}}; or one record, whose value is an array or is nested."""
        whole = {key: value for _, key, value in members}
        inner = whole[key]
        if isinstance(inner, list):
            is_record = headings.is_tokens(key) or str not in map(type, inner)
        else:
            is_record = (self.options.value_column or "").startswith(f"{key}.")
        if is_record:
            return [whole]
        self._leave_out(members, key)
        if isinstance(inner, list):
            return inner
        return (record for _, record in _mapping([(0, name, value) for name, value in inner.items()], ()))

    def _leave_out(self, members: Sequence[Member], chosen: str) -> None:
        others = [(key, value) for _, key, value in members if key != chosen]
        for key, value in others:
            if _is_array_of_records(value):
                raise NotAListError(
                    f"{self.source.title} has several arrays of records, such as {quoted(chosen)} and "
                    f"{quoted(key)}. Save the one that you mean as a file of its own."
                )
        self.left_out["other top-level key"] = len(others)


def _says_values(key: str) -> bool:
    """A file that is named "myhash.jpg" is no heading."""
    plain_text = headings.text_rank(key) not in (None, headings.MAYBE_TEXT)
    return plain_text or ("." not in key and headings.hash_rank(key) is not None)


def _is_hash(value: Any) -> bool:
    return isinstance(value, str) and spellings.length_of(value) >= LONG_HASH


def _is_array_of_records(value: Any) -> bool:
    return isinstance(value, list) and set(map(type, value)) == {dict}


def _label(label: Any) -> dict[str, Any]:
    """A row's label in pandas is its name, unless it only counts the rows."""
    return {} if str(label).isdigit() else {headings.KEYS: label}


def _split_table(table: dict[str, Any]) -> Iterator[Any]:
    """As pandas writes it with orient="split"."""
    keys, index = list(map(str, table["columns"])), table.get("index")
    labels = itertools.chain(index if isinstance(index, list) else (), itertools.repeat(0))
    for label, row in zip(labels, table["data"], strict=False):
        yield _label(label) | dict(zip(keys, row, strict=False)) if isinstance(row, list) else row


def _transposed(columns: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Columns as lists, or as objects by row label, which is how pandas writes a table by default."""
    first = next(iter(columns.values()))
    if isinstance(first, list):
        return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return (_label(label) | {key: cells.get(label) for key, cells in columns.items()} for label in first)


def _mapping(head: Sequence[Member], rest: Iterable[Member]) -> Iterator[Numbered]:
    """From names to values or records, or from hashes to the names that have them."""
    by_hash = all(_is_hash(key) and not key.isdigit() for _, key, _ in head) and all(
        isinstance(name, str) and not _is_hash(name) and words_in(name) < 5
        for _, _, names in head
        for name in (names if isinstance(names, list) else [names])
    )
    for line, key, value in itertools.chain(head, rest):
        if by_hash:
            yield from (
                (line, {"name": name, "hash": key})
                for name in (value if isinstance(value, list) else [value])
            )
        else:
            yield (
                line,
                {headings.KEYS: key, **(value if isinstance(value, dict) else {headings.VALUES: value})},
            )
