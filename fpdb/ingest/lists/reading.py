"""From the blocks of a table to batches of named values, and a report of all that was decided."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fpdb.errors import InvalidValueError
from fpdb.ingest import text
from fpdb.ingest.lists import arrays, formats, headings, values
from fpdb.ingest.lists.base import BLOCK_ROWS, Batch, Block, Columns, RowFault, Table
from fpdb.ingest.lists.grids import Grid
from fpdb.ingest.lists.names import Namer, UsedNames, beside_earlier_pipes
from fpdb.ingest.messages import Listener, count, quoted
from fpdb.ingest.options import ReadOptions
from fpdb.ingest.sources import Source

if TYPE_CHECKING:
    from fpdb.kinds.base import Kind
    from fpdb.protocols import AnyDatabase

QUERY_ROWS = 1 << 10
ARRAY_BITS = 1 << 26  # in a batch


class Run:
    """Reads lists one after another. After each, the caller says whether to `keep` it or to `undo` it.

    Only `queries` have reliabilities, and their names may repeat.
    """

    def __init__(
        self,
        kind: Kind,
        options: ReadOptions,
        listener: Listener,
        sources: Sequence[Source],
        *,
        queries: bool = False,
    ) -> None:
        self._kind, self._options, self._listener, self._queries = kind, options, listener, queries
        self._wanted = kind._declaration.list_values
        self._bits: int | None = getattr(kind, "bits", None)
        self._sources, self._source = sources, sources[0]
        self._used = UsedNames()
        self._rows_before = self._rows = self._bytes_before = 0
        self._bytes: int | None = None
        self._decision = self._last_decision = ""
        self._namer, self._empty = Namer(self._source, options, None), 0

    @property
    def rows(self) -> int:
        return self._rows_before + self._rows

    def expected_rows(self) -> int:
        """Of all lists, if the rest of their bytes hold rows as densely as those that were read."""
        if self._bytes is None:
            self._bytes = sum(source.size() for source in self._sources)
        read = self._bytes_before + self._source.share_read() * self._source.size()
        return max(self.rows, round(self.rows * self._bytes / max(read, 1)))

    def read(self, source: Source, db: AnyDatabase | None = None) -> Iterator[Batch]:
        """It may be called again for the same list. `db` is what the rows will be added to."""
        self._used.undo()
        self._source, self._rows, self._empty = source, 0, 0
        self._namer = Namer(source, self._options, None if self._queries else self._used)
        is_array = "hashes" in self._wanted and formats.is_array(source)
        batches = self._from_array(source) if is_array else self._from_table(source)
        if source.is_pipe and db is not None:
            batches = beside_earlier_pipes(batches, self._namer.prefix, db, self._listener)
        if self._queries:
            batches = (
                batch.part(start, start + QUERY_ROWS)
                for batch in batches
                for start in range(0, len(batch.names), QUERY_ROWS)
            )
        if self._options.reliability and self._bits:
            batches = self._with_scores(batches, Source(self._options.reliability), self._bits)
        for batch in batches:
            self._announce()
            yield batch

    def keep(self) -> int:
        """Report what was left out or renamed, and return how many rows had no text."""
        source, empty = self._source, self._empty
        if empty:
            source.warnings["empty"] = f"{source.title}: left out {count(empty, 'row')} without text."
        if clashes := self._namer.describe_clashes():
            source.warnings["clashes"] = f"{source.title}: {clashes}"
        passed = {**(source.table.left_out if source.table else {}), "repeated row": self._namer.repeats}
        if parts := [count(number, what) for what, number in passed.items() if number]:
            self._listener.note(f"{source.title}: passed over {', '.join(parts)}.")
        source.give_warnings()
        self._used.keep()
        self._rows_before += self._rows
        self.undo()
        return empty

    def undo(self) -> None:
        self._used.undo()
        self._rows, self._bytes_before = 0, self._bytes_before + self._source.size()
        self._source.table = None

    def _announce(self) -> None:
        """Once for all lists that are alike."""
        if self._decision != self._last_decision:
            self._last_decision = self._decision
            self._listener.note(f"{self._source.title}: {self._decision}.")

    # Arrays

    def _from_array(self, source: Source) -> Iterator[Batch]:
        array = arrays.in_rows(arrays.load(source), self._bits)
        form = arrays.ArrayForm(source, array, self._bits, self._options)
        given = Source(self._options.names) if self._options.names else None
        self._decision = (
            f"names {f'from {given.title}' if given else 'by place'}, {form.bits:,}-bit hashes {form}"
        )
        # Only this frame may refer to the array: while it is mapped, Windows lets nobody replace the file.
        total = len(array)
        source.share_read = lambda: self._rows / max(total, 1)
        names = filter(None, map(str.strip, text.lines(given, self._options))) if given else iter(())
        mismatch = f"{self._options.names} must have a name for each of the {total:,} rows of {source.title}."
        step = max(min(BLOCK_ROWS, ARRAY_BITS // max(form.bits, 1)), 1)
        for start in range(0, total, step):
            try:
                packed, scores = form.decode(array[start : start + step])
            except RowFault as fault:
                raise source.fault(start + fault.row, fault.cause, "row") from None
            some = list(itertools.islice(names, len(packed))) if given else None
            if some is not None and len(some) < len(packed):
                raise InvalidValueError(mismatch)
            block = Block((), packed, some)
            self._rows += len(packed)
            named, _ = self._namer.name(block, range(start, self._rows), None)
            yield Batch(source, named, packed, None, scores)
        if next(names, None) is not None:
            raise InvalidValueError(mismatch)
        if given:
            source.warnings |= given.warnings

    def _with_scores(self, batches: Iterable[Batch], source: Source, bits: int) -> Iterator[Batch]:
        scores: Any = np.atleast_2d(arrays.load(source))
        mismatch = f"{source.title} has shape {scores.shape}, but each query needs {bits:,} scores."
        for batch in batches:
            batch.reliability, scores = np.asarray(scores[: len(batch.names)]), scores[len(batch.names) :]
            if batch.reliability.shape != (len(batch.names), bits):
                raise InvalidValueError(mismatch)
            yield batch
        if len(scores):
            raise InvalidValueError(mismatch)

    # Tables

    def _from_table(self, source: Source) -> Iterator[Batch]:
        table = formats.table_of(source, self._options, self._wanted)
        if formats.is_empty(table):
            source.warnings["empty"] = f"{source.title} has no rows."
            return
        if self._options.names:
            source.warnings["names"] = (
                f"{source.title} is not an array, so its rows are not named from {self._options.names}."
            )
        columns = formats.columns_of(table, self._wanted, self._bits, unique=not self._queries)
        decoder = (
            formats.decoder_of(table, columns.value, self._bits) if columns.content == "hashes" else None
        )
        self._decision = _decision(table, columns, decoder)
        start = 0
        for whole in table.blocks(columns):
            block, empty = (whole, []) if decoder else values.without_empty(whole)
            try:
                decoded, scores = self._decoded(
                    block, decoder, columns.content == "tokens" and isinstance(table, Grid)
                )
            except RowFault as fault:
                raise table.fault(block.lines[fault.row], fault.cause) from None
            places = range(start, start := start + len(whole.values))
            kept = sorted(set(places) - {places[row] for row in empty}) if empty else places
            block = block._replace(values=decoded) if decoder else block
            names, metadata = self._namer.name(block, kept, columns.name)
            self._rows, self._empty = self._rows + len(names), self._empty + len(empty)
            empty_rows = [(row, whole.lines[row]) for row in empty]
            batch = Batch(source, names, decoded, metadata, scores, block.lines, table.unit, empty_rows)
            yield from _by_scores(batch, block.reliability) if block.reliability else [batch]

    def _decoded(self, block: Block, decoder: formats.Decoder | None, written_out: bool) -> tuple[Any, Any]:
        """The values, and the reliabilities that features give."""
        if decoder is None:
            return values.sets(block.values, written_out), None
        values.check_scores(block.reliability or (), decoder.bits)
        if isinstance(decoder, arrays.ArrayForm):
            return decoder.decode(arrays.of_cells(block.values, self._options))
        return decoder.decode(block.values), None


def _decision(table: Table, columns: Columns, decoder: formats.Decoder | None) -> str:
    def title(heading: str) -> str:
        plain = not table.headed or heading in (headings.KEYS, headings.VALUES)
        return heading.strip("()") if plain else quoted(heading)

    names = "names by place" if columns.name is None else f"names from {title(columns.name)}"
    if columns.repeating:
        names += f" (values repeat in {' and '.join(map(title, columns.repeating[:3]))})"
    values = f"{decoder.bits:,}-bit hashes" if decoder else columns.content
    where = (
        f" from {title(columns.value)}" if len(table.sample) > 1 or (table.sample and table.headed) else ""
    )
    return f"{names}, {values}{where}" + (f", {decoder}" if decoder else "")


def _by_scores(batch: Batch, scores: list[Any]) -> Iterator[Batch]:
    """All rows of a batch have reliabilities, or none has."""
    start = 0
    for scored, group in itertools.groupby(scores, lambda row: row is not None):
        some = list(group)
        part = batch.part(start, start := start + len(some))
        yield dataclasses.replace(part, reliability=some if scored else None)
