"""The rows of lists as they stand in their files, to show one or to write a list out again without some."""

from __future__ import annotations

import contextlib
import itertools
import json
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from fpdb.errors import InvalidValueError
from fpdb.ingest import text
from fpdb.ingest.lists import formats, headings
from fpdb.ingest.lists.base import Batch, Table
from fpdb.ingest.lists.delimited import Delimited, Lines
from fpdb.ingest.lists.jsons import Json
from fpdb.ingest.lists.reading import Run
from fpdb.ingest.lists.records import Records
from fpdb.ingest.messages import Listener
from fpdb.ingest.options import ReadOptions
from fpdb.ingest.sources import Source

if TYPE_CHECKING:
    from fpdb.kinds.base import Kind
    from fpdb.results import Name


class ListRow(NamedTuple):
    source: Source
    name: Name | None
    """None for what is no item, such as a header or a row without text."""
    line: int
    """Where it begins, from 1. In Parquet this is its row."""
    value: Any
    """What `add` is given for it."""
    written: str
    """The row as the file has it, with its line end. A record of a JSON document or of Parquet is a line of
    JSON."""

    @property
    def text(self) -> str | None:
        """The text that was cut into shingles, if the row has one."""
        return getattr(self.value, "text", None)


def rows(paths: Sequence[str], kind: Kind, options: ReadOptions) -> Iterator[ListRow]:
    """The names are those that `add_files` gives for these lists in this order, with these options."""
    sources, wanted = list(map(Source, paths)), kind._declaration.list_values
    run = Run(kind, options, Listener(), sources)
    for source in sources:
        with contextlib.closing(source):
            table = None if formats.is_array(source) else formats.table_of(source, options, wanted)
            items = itertools.chain.from_iterable(map(_items, run.read(source)))
            if source.is_pipe or not isinstance(table, Delimited | Lines | Records):
                raise InvalidValueError(
                    f"The rows of {source.title} cannot be copied. Save it as a file of CSV or JSON."
                )
            if isinstance(table, Records) and not (isinstance(table, Json) and table.is_lines):
                yield from _as_json(table, items, "hashes" in wanted)
            else:
                yield from _as_lines(table, items)
            run.keep()


_Entry = tuple[int, "Name | None", Any]


def _items(batch: Batch) -> Iterator[_Entry]:
    """The line, name and value of each row, also of those that were left out."""
    kept = zip(batch.lines, batch.names, batch.values, strict=True)
    done = 0
    for row, line in batch.empty_rows:
        yield from itertools.islice(kept, row - done)
        yield line, None, None
        done = row + 1
    yield from kept


def _as_lines(table: Table, items: Iterator[_Entry]) -> Iterator[ListRow]:
    """A row runs to the start of the next, since a quoted cell may hold line ends."""
    lines = text.lines(table.source, table.options)
    start, name, value = 1, None, None
    for item in items:
        if written := "".join(itertools.islice(lines, item[0] - start)):
            yield ListRow(table.source, name, start, value, written)
        start, name, value = item
    if written := "".join(lines):
        yield ListRow(table.source, name, start, value, written + "\n" * (written[-1] not in "\r\n"))


def _as_json(table: Records, items: Iterator[_Entry], hashes: bool) -> Iterator[ListRow]:
    records = (record for _, some in table.records() for record in some)
    for (line, name, value), record in zip(items, records, strict=True):
        if isinstance(record, dict):  # the members of one object get keys that `read_list` knows
            keys = {
                headings.KEYS: "key",
                headings.VALUES: "hash" if hashes else "text" if hasattr(value, "text") else "tokens",
            }
            record = {keys.get(key, key): value for key, value in record.items()}
        yield ListRow(table.source, name, line, value, json.dumps(record, default=bytes.hex) + "\n")
