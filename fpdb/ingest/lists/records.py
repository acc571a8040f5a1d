"""Rows that are dicts, as JSON and Parquet give them."""

import itertools
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from fpdb.ingest.lists import headings
from fpdb.ingest.lists.base import SAMPLE_ROWS, Block, Columns, RowFault, Table
from fpdb.ingest.lists.grids import MAX_COLUMNS
from fpdb.ingest.messages import quoted

Record = dict[str, Any]

_ABSENT: Any = object()


class Records(Table):
    """A subclass calls `_examine` once it can give its records."""

    @abstractmethod
    def records(self) -> Iterator[tuple[Sequence[int], list[Any]]]:
        """Some records at a time, with their lines."""

    def _dicts(self) -> Iterator[tuple[Sequence[int], list[Record]]]:
        paths = [key for key in (self.options.name_column, self.options.value_column) if key and "." in key]
        for lines, records in self.records():
            if set(map(type, records)) != {dict}:
                records = [each if type(each) is dict else {headings.VALUES: each} for each in records]
            for path, record in itertools.product(paths, records):
                _lift(record, path)
            yield lines, records

    def _examine(self) -> None:
        lines, records = next(self._dicts(), ((), []))
        self.sample_lines, records = lines[:SAMPLE_ROWS], records[:SAMPLE_ROWS]
        keys = itertools.islice(dict.fromkeys(itertools.chain.from_iterable(records)), MAX_COLUMNS)
        self.sample = {key: [record.get(key) for record in records] for key in keys}

    def blocks(self, columns: Columns) -> Iterator[Block]:
        for lines, records in self._dicts():
            try:
                block = Block(lines, self._values(records, columns), self._names(records, columns), records)
            except RowFault as fault:
                raise self.fault(lines[fault.row], fault.cause) from None
            keys = set().union(*records)
            scores = None
            if "reliability" in keys and columns.content == "hashes":
                scores = [record.pop("reliability", None) for record in records]
            if "metadata" in keys:
                records = [
                    {**each.pop("metadata"), **each} if isinstance(each.get("metadata"), dict) else each
                    for each in records
                ]
            yield block._replace(metadata=records if keys else None, reliability=scores)

    def _values(self, records: list[Record], columns: Columns) -> list[Any]:
        """Records need not agree in their keys. One that lacks the usual key may have another such."""
        values = [record.pop(columns.value, _ABSENT) for record in records]
        is_hashes = columns.content == "hashes"
        keys: dict[int, str] = {}  # of the rows that may have a text where a list of tokens belongs
        if columns.content == "tokens":
            keys = {row: columns.value for row, value in enumerate(values) if type(value) is str}
        for row in _absent(values):
            record, key = records[row], None
            if not self.options.value_column:
                rank = headings.hash_rank if is_hashes else _plain_text_rank
                key = headings.VALUES if headings.VALUES in record else _best(record, rank)
            if key is None and columns.content != "texts":  # many writers leave out a key whose value is null
                raise RowFault(row, f"it has no {columns.value!r}, only {quoted(list(record))}.")
            values[row] = None if key is None else record.pop(key)
            keys[row] = key or ""
        for row, key in keys.items():
            if type(values[row]) is str and not is_hashes and headings.is_tokens(key):
                raise RowFault(row, f'{key!r} must be a list. For running text, use the key "text".')
        return values

    def _names(self, records: list[Record], columns: Columns) -> list[Any] | None:
        if columns.name is None:
            return None
        names = [record.pop(columns.name, _ABSENT) for record in records]
        if set(map(type, names)) <= {str, int} and "" not in names:
            return names
        for row, (name, record) in enumerate(zip(names, records, strict=True)):
            if name is _ABSENT and self.options.name_column:
                raise RowFault(row, f"it has no {columns.name!r}, only {quoted(list(record))}.")
            if name is _ABSENT:
                key = _best(record, lambda key: None if key in columns.repeating else headings.name_rank(key))
                names[row] = name = None if key is None else record.pop(key)
                if key is None:
                    continue
            if type(name) not in (str, int) or name == "":
                raise RowFault(row, f"a name is text or a whole number, not {quoted(name)}.")
        return names


def _absent(values: list[Any]) -> list[int]:
    return [row for row, value in enumerate(values) if value is _ABSENT] if _ABSENT in values else []


def _plain_text_rank(key: str) -> int | None:
    rank = headings.text_rank(key)
    return None if rank == headings.MAYBE_TEXT else rank


def _best(record: Record, rank: Callable[[str], int | None]) -> str | None:
    ranked = [(place, key) for key in record if (place := rank(key)) is not None]
    return min(ranked)[1] if ranked else None


def _lift(record: Record, path: str) -> None:
    """Move a nested value such as "post.body" up into the record, under that key."""
    *parents, last = path.split(".")
    inner: Any = record
    for key in parents:
        inner = inner.get(key) if isinstance(inner, dict) else None
    if path not in record and isinstance(inner, dict) and last in inner:
        record[path] = inner.pop(last)
