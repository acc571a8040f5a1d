"""From the blocks of a table to batches of named values, with an account of all that was decided."""

from __future__ import annotations

import ast
import dataclasses
import itertools
import json
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

import fpdb
from fpdb.errors import InvalidValueError
from fpdb.ingest import text
from fpdb.ingest.lists import arrays, formats, headings
from fpdb.ingest.lists.base import BLOCK_ROWS, Batch, Block, Columns, RowFault, Table
from fpdb.ingest.lists.grids import Grid
from fpdb.ingest.lists.names import UsedNames
from fpdb.ingest.messages import Listener, count, quoted
from fpdb.ingest.options import ReadOptions
from fpdb.ingest.sources import STDIN, Source

if TYPE_CHECKING:
    from fpdb.kinds.base import Kind
    from fpdb.protocols import AnyDatabase
    from fpdb.results import Name

QUERY_ROWS = 1 << 10
ARRAY_BITS = 1 << 26  # in a batch


class Run:
    """Reads lists one after another. After each, the caller says whether to `keep` it or to `undo` it.

    A row without a name is called PATH#N, counting from 0. So is a row whose guessed name another row of the
    run has taken, so that neither is lost. Only `queries` have reliabilities, and their names may repeat.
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
        self._counts: Counter[str] = Counter()
        self._clash: Name | None = None
        self._prefix = ""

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
        self._source, self._rows, self._counts, self._clash, self._decision = source, 0, Counter(), None, ""
        self._prefix = (
            f"{source.path if self._queries or source.path == STDIN else os.path.abspath(source.path)}#"
        )
        is_array = "hashes" in self._wanted and formats.is_array(source)
        batches = self._from_array(source) if is_array else self._from_table(source)
        if source.is_pipe and db is not None:
            batches = self._beside_earlier_pipes(batches, db)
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
        source, counts = self._source, self._counts
        if empty := counts["empty"]:
            source.warnings["empty"] = f"{source.title}: left out {count(empty, 'row')} without text."
        if counts["clashes"]:
            outcome = "The last row of each name was kept."
            if not (self._options.name_column or self._options.names):
                option = self._options.spelled("name_column")
                outcome = f"Each was named {self._prefix}N, by its place. To replace rows, give {option}."
            source.warnings["clashes"] = (
                f"{source.title}: {count(counts['clashes'], 'row')} had the name of an earlier row with "
                f"another value, such as {quoted(self._clash)}. {outcome}"
            )
        passed = {**(source.table.left_out if source.table else {}), "repeated row": counts["repeats"]}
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
        source.share_read = lambda: self._rows / max(len(array), 1)
        names = filter(None, map(str.strip, text.lines(given, self._options))) if given else iter(())
        mismatch = InvalidValueError(
            f"{self._options.names} must have a name for each of the {len(array):,} rows of {source.title}."
        )
        step = max(min(BLOCK_ROWS, ARRAY_BITS // max(form.bits, 1)), 1)
        for start in range(0, len(array), step):
            try:
                values, scores = form.decode(array[start : start + step])
            except RowFault as fault:
                raise source.fault(start + fault.row, fault.cause, "row") from None
            some = list(itertools.islice(names, len(values))) if given else None
            if some is not None and len(some) < len(values):
                raise mismatch
            block = Block((), list(map(bytes, values)) if given else [], some)
            yield Batch(
                source, self._named(block, range(start, start + len(values)), None), values, None, scores
            )
        if next(names, None) is not None:
            raise mismatch
        if given:
            source.warnings |= given.warnings

    def _with_scores(self, batches: Iterable[Batch], source: Source, bits: int) -> Iterator[Batch]:
        scores: Any = np.atleast_2d(arrays.load(source))
        mismatch = InvalidValueError(
            f"{source.title} has shape {scores.shape}, but each query needs {bits:,} scores."
        )
        for batch in batches:
            batch.reliability, scores = np.asarray(scores[: len(batch.names)]), scores[len(batch.names) :]
            if batch.reliability.shape != (len(batch.names), bits):
                raise mismatch
            yield batch
        if len(scores):
            raise mismatch

    # Tables

    def _from_table(self, source: Source) -> Iterator[Batch]:
        table = formats.table_of(source, self._options, self._wanted)
        if formats.is_empty(table):
            source.warnings["empty"] = f"{source.title} has no rows."
            return
        columns = formats.columns_of(table, self._wanted, self._bits, unique=not self._queries)
        decoder = (
            formats.decoder_of(table, columns.value, self._bits) if columns.content == "hashes" else None
        )
        self._decision = _decision(table, columns, decoder)
        place = 0
        values: Any
        for block in table.blocks(columns):
            places: Sequence[int] = range(place, place := place + len(block.values))
            all_lines = block.lines
            try:
                if decoder is None:
                    block, places = self._without_empty(block, places)
                    values, scores = (
                        _sets(block.values, columns.content == "tokens" and isinstance(table, Grid)),
                        None,
                    )
                elif isinstance(decoder, arrays.ArrayForm):
                    values, scores = decoder.decode(arrays.of_cells(block.values, self._options))
                else:
                    values, scores = decoder.decode(block.values), None
                _check_scores(block.reliability or (), self._bits or 0)
            except RowFault as fault:
                raise table.fault(block.lines[fault.row], fault.cause) from None
            if block.names is not None and block.metadata is None:
                block = block._replace(metadata=[])
            names = self._named(block, places, columns.name)
            batch = Batch(
                source, names, values, block.metadata or None, scores, block.lines, table.unit, all_lines
            )
            yield from _by_scores(batch, block.reliability) if block.reliability else [batch]

    def _without_empty(self, block: Block, places: Sequence[int]) -> tuple[Block, Sequence[int]]:
        # pandas writes a missing text as NaN, which is the one value that differs from itself.
        filled = [
            not (cell is None or cell != cell or (type(cell) is str and not cell.strip()))
            for cell in block.values
        ]
        if all(filled):
            return block, places
        self._counts["empty"] += filled.count(False)
        parts: list[Any] = [
            None if part is None else list(itertools.compress(part, filled)) for part in block
        ]
        return Block(*parts), list(itertools.compress(places, filled))

    # Names

    def _named(self, block: Block, places: Sequence[int], heading: str | None) -> list[Name]:
        """A row that loses its name keeps it in `block.metadata`, which is filled in if it is empty."""
        self._rows += len(places)
        names = block.names
        if names is None:
            return [f"{self._prefix}{place}" for place in places]
        if None in names:
            names = [
                f"{self._prefix}{place}" if name is None else name
                for name, place in zip(names, places, strict=True)
            ]
        if self._queries or not names:
            return names
        clashes, repeats = self._used.enter(names, block.values)
        self._counts.update(clashes=len(clashes), repeats=repeats)
        if clashes and self._clash is None:
            self._clash = names[clashes[0]]
        if clashes and heading and block.metadata is not None and not self._options.name_column:
            block.metadata.extend({} for _ in range(len(names) - len(block.metadata)))
            for row in clashes:
                block.metadata[row]["name" if heading == headings.KEYS else heading] = names[row]
                names[row] = f"{self._prefix}{places[row]}"
        return names

    def _beside_earlier_pipes(self, batches: Iterable[Batch], db: AnyDatabase) -> Iterator[Batch]:
        """All pipes have one path. If its rows would replace others, its checksum is added to their names."""
        plain, prefix = self._prefix, None
        for batch in batches:
            rows = [
                row
                for row, name in enumerate(batch.names)
                if isinstance(name, str) and name.startswith(plain)
            ]
            if rows and prefix is None:
                stored = ((row, db.get(batch.names[row])) for row in rows[:QUERY_ROWS])
                differs = any(
                    item and item.fingerprint.data != self._kind.fingerprint(batch.values[row]).data
                    for row, item in stored
                )
                prefix = f"{plain[:-1]}{self._source.checksum():08x}#" if differs else plain
                if differs:
                    self._decision += f"; names begin with {prefix}, because {plain} is taken"
            for row in rows:
                batch.names[row] = f"{prefix}{str(batch.names[row]).removeprefix(plain)}"
            yield batch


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


def _sets(cells: list[Any], written_out: bool) -> list[Any]:
    """Texts and lists of tokens. In a grid a list is `written_out`, as JSON or as Python prints it."""
    values: list[Any] = []
    for row, cell in enumerate(cells):
        cell = _parsed(cell) if written_out else cell
        if type(cell) is str and not written_out:
            values.append(fpdb.shingles(cell))
        elif type(cell) is not list:
            wanted = "a list of tokens" if written_out else "a text or a list of tokens"
            raise RowFault(row, f"{quoted(cell)} is not {wanted}.")
        elif not set(map(type, cell)) <= {str, int, bytes}:
            odd = next(token for token in cell if type(token) not in (str, int, bytes))
            raise RowFault(row, f"a token is text or a whole number, not {quoted(odd)}.")
        else:
            values.append(cell)
    return values


def _parsed(cell: str) -> Any:
    # numpy prints an array without commas, which Python would read as one long string.
    for parse in (json.loads, ast.literal_eval)[: 1 if "' '" in cell or "'\n" in cell else 2]:
        try:
            return parse(cell)
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
    return cell


def _check_scores(rows: Iterable[Any], bits: int) -> None:
    for row, scores in enumerate(rows):
        if scores is None:
            continue
        if not isinstance(scores, list) or not set(map(type, scores)) <= {int, float}:
            raise RowFault(row, "the reliability must be a list of numbers, one for each bit.")
        if len(scores) != bits:
            raise RowFault(row, f"it has {len(scores):,} reliabilities for {bits:,} bits.")


def _by_scores(batch: Batch, scores: list[Any]) -> Iterator[Batch]:
    """All rows of a batch have reliabilities, or none has."""
    start = 0
    for scored, group in itertools.groupby(scores, lambda row: row is not None):
        some = list(group)
        part = batch.part(start, start := start + len(some))
        yield dataclasses.replace(part, reliability=some if scored else None)
