"""Parquet files and xlsx workbooks, through pyarrow and openpyxl."""

import contextlib
import datetime
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from fpdb.errors import InvalidValueError
from fpdb.ingest.lists.base import BLOCK_ROWS, SAMPLE_ROWS, Block, Columns
from fpdb.ingest.lists.grids import MAX_COLUMNS, Grid, Row, coded_column, known_header
from fpdb.ingest.lists.records import Records
from fpdb.ingest.messages import quoted
from fpdb.ingest.options import ReadOptions
from fpdb.ingest.sources import Source, check_expansion, optional, parsing

PARQUET_ROWS = 2_048
MAX_SHEET_ROWS = 1 << 20  # as in Excel


class Parquet(Records):
    unit = "row"

    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(source, options)
        self._examine()

    def records(self) -> Iterator[tuple[Sequence[int], list[Any]]]:
        parquet = optional("pyarrow.parquet", "parquet", self.source)
        with self.source.open_seekable() as file, parsing(self.source, "Parquet"):
            reader = parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
            groups = map(reader.metadata.row_group, range(reader.num_row_groups))
            check_expansion(
                self.source.title, self.source.size(), sum(each.total_byte_size for each in groups)
            )
            done, total = 0, max(reader.metadata.num_rows, 1)
            self.source.share_read = lambda: done / total
            for batch in reader.iter_batches(PARQUET_ROWS, use_threads=False):
                records: list[dict[str, Any]] = [{} for _ in range(len(batch))]
                for key, column in zip(batch.schema.names, batch.columns, strict=True):
                    for record, cell in zip(records, _cells(column), strict=True):
                        if cell is not None:
                            record[key] = cell
                done += len(records)
                yield range(done - len(records) + 1, done + 1), records


def _cells(column: Any) -> list[Any]:
    if str(column.type).startswith(("time", "date")):  # Python has no nanoseconds
        column = column.cast("string")
    cells: list[Any] = column.to_pylist()
    return (
        cells
        if set(map(type, cells)) <= {str, int, float, bool, bytes, type(None)}
        else list(map(_plain, cells))
    )


def _plain(value: Any) -> Any:
    """As metadata can hold it. Dates, decimals and the like become text."""
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    return value if value is None or isinstance(value, str | int | float | bytes) else str(value)


class Workbook(Grid):
    unit = "row"

    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(source, options)
        self._other_sheets = 0
        with self._rows() as rows:
            self._examine(list(itertools.islice(rows, SAMPLE_ROWS)))

    def _body(self, columns: Columns) -> Iterator[Block]:
        with self._rows() as rows:
            self.left_out["other sheet"] = self._other_sheets
            body = (row for row in rows if row[0] >= (self.start or 0))
            while some := list(itertools.islice(body, BLOCK_ROWS // 8)):
                yield self._block_of_rows(some, columns)

    @contextlib.contextmanager
    def _rows(self) -> Iterator[Iterator[Row]]:
        import zipfile

        with self.source.open_seekable() as file, parsing(self.source, "xlsx"):
            with zipfile.ZipFile(file) as archive:
                parts = archive.infolist()
            if not any(part.filename.startswith("xl/") for part in parts):
                raise InvalidValueError(
                    f"{self.source.title} is a zip archive, and no xlsx workbook. Unpack it."
                )
            check_expansion(self.source.title, self.source.size(), sum(part.file_size for part in parts))
            openpyxl = optional("openpyxl", "xlsx", self.source)
            workbook = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            yield self._rows_of(self._sheet(workbook))

    def _sheet(self, workbook: Any) -> Any:
        sheets = {sheet.title: sheet for sheet in workbook.worksheets}
        if self.options.sheet is not None:
            if self.options.sheet not in sheets:
                raise InvalidValueError(
                    f"{self.source.title} has no sheet {self.options.sheet!r}, only {quoted(list(sheets))}."
                )
            return sheets[self.options.sheet]
        starts = {title: list(itertools.islice(self._rows_of(sheet), 50)) for title, sheet in sheets.items()}
        filled = [title for title in sheets if starts[title]]
        # Beside the list there may be a sheet of notes.
        likely = [title for title in filled if self._is_list(starts[title])] or filled
        if len(likely) > 1:
            choices = " or ".join([self.options.spelled("sheet", likely[0]), *likely[1:9]])
            raise InvalidValueError(f"{self.source.title} has several sheets. Choose with {choices}.")
        self._other_sheets = len(filled) - len(likely)
        return sheets[likely[0]] if likely else workbook.worksheets[0]

    def _is_list(self, rows: Sequence[Row]) -> bool:
        coded = coded_column(rows)
        return len(rows) > 1 and (
            bool(coded and coded.is_long) or known_header(rows, self._asked) is not None
        )

    def _rows_of(self, sheet: Any) -> Iterator[Row]:
        number, total = 0, sheet.max_row or MAX_SHEET_ROWS
        self.source.share_read = lambda: min(number / total, 1)
        sheet.reset_dimensions()  # some writers state too few rows
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            if number > MAX_SHEET_ROWS:
                raise self.fault(number, f"a sheet may have {MAX_SHEET_ROWS:,} rows. Save it as CSV.")
            cells = list(map(_text, values))
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield number, cells[: MAX_COLUMNS + 1]


def _text(value: Any) -> str:
    """A cell as a CSV file would have it. A number of more than 15 digits shows that it is rounded."""
    if type(value) in (int, float) and 1e15 <= abs(value) < 1e300:
        return f"{value:.14E}"
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value).strip()
