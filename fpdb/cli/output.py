"""Results, on standard output: as a table for people, as JSON Lines, or as CSV."""

import csv
import dataclasses
import io
import json
import math
import shutil
import sys
import time
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

from fpdb.cli import fitting
from fpdb.cli.console import Progress, printable
from fpdb.cli.fitting import width_of
from fpdb.ingest import STAMP
from fpdb.wording import clock, size

Row = Mapping[str, Any]

TIMES = {"offset", "start", "end", "duration"}
RATIOS = {"score", "speed", "pitch", "coverage", "query_coverage"}


class Output:
    """Writes results as they come. A result is one line of JSON, or any number of rows."""

    # A table waits this long for more rows, to fit its columns to them.
    HOLD_ROWS = 1_000
    HOLD_SECONDS = 2.0

    def __init__(self, style: str, columns: Sequence[str], *, live: bool = False) -> None:
        self.style = style
        self._columns = columns
        self._held: list[Row] = []
        self._widths: dict[str, int] = {}
        self._right_aligned: set[str] = set()
        self._due = 0.0 if live else time.monotonic() + self.HOLD_SECONDS
        self._live = live
        self._terminal = sys.stdout.isatty()
        self._csv = csv.writer(sys.stdout, lineterminator="\n")

    def __enter__(self) -> Self:
        if self.style == "csv":
            if isinstance(sys.stdout, io.TextIOWrapper) and not self._terminal:
                sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="\n")
            self._csv.writerow(map(_csv_cell, self._columns))
        return self

    def __exit__(self, *_: object) -> None:
        self._print_held(last=True)

    def write(self, result: Row, rows: Iterable[Row] | None = None) -> None:
        """`rows` stand for the result in a table or CSV, if it is not a row itself."""
        if self._terminal:
            Progress.hide()
        rows = [result] if rows is None else rows
        if self.style == "json":
            sys.stdout.write(json.dumps(plain(result)) + "\n")
        elif self.style == "csv":
            self._csv.writerows([_csv_cell(row.get(column)) for column in self._columns] for row in rows)
        else:
            self._held.extend(rows)
            if self._widths or len(self._held) >= self.HOLD_ROWS or time.monotonic() > self._due:
                self._print_held(last=False)
        if self._live:
            sys.stdout.flush()

    def note(self, key: str, value: Any) -> None:
        """A line below the last row of a live table."""
        print(f"  {printable(key).replace('_', ' ')}: {_cell(key, value)}")

    def _print_held(self, *, last: bool) -> None:
        rows, self._held = self._held, []
        if not rows:
            return
        lines = [{column: _cell(column, row.get(column)) for column in self._columns} for row in rows]
        if not self._widths:
            shown = [column for column in self._columns if not last or any(line[column] for line in lines)]
            self._widths = dict.fromkeys(shown, 0)
            self._right_aligned = {
                column for column in shown for row in rows if isinstance(row.get(column), int | float)
            }
            lines.insert(0, {column: column.upper().replace("_", " ") for column in shown})
        for column, width in self._widths.items():
            self._widths[column] = max(width, *(width_of(line[column]) for line in lines))
        widths = self._fit(lines) if self._terminal else self._widths
        for line in lines:
            cells = []
            for column, width in widths.items():
                padding = " " * (width - width_of(line[column]))
                cells.append(
                    padding + line[column] if column in self._right_aligned else line[column] + padding
                )
            sys.stdout.write(fitting.GAP.join(cells).rstrip() + "\n")

    def _fit(self, lines: list[dict[str, str]]) -> dict[str, int]:
        """Shorten the cells to the terminal's width, and return the widths of their columns."""
        widths = fitting.fitted(self._widths, self._right_aligned, shutil.get_terminal_size().columns)
        mark = "\N{HORIZONTAL ELLIPSIS}" if "utf" in (sys.stdout.encoding or "").lower() else "..."
        folder = fitting.common_folder(line.get(column, "") for line in lines for column in fitting.NAMES)
        for column, width in widths.items():
            for line in lines:
                line[column] = fitting.shortened(
                    line[column], width, folder if column in fitting.NAMES else None, mark
                )
        return widths


def show_facts(style: str, facts: Row, *, verbatim: bool = False) -> None:
    """One result with many fields, which may be nested: a line for each. `verbatim` rounds no number."""
    if style != "table":
        with Output(style, ["field", "value"]) as output:
            output.write(facts, [{"field": key, "value": value} for key, value in flatten(facts)])
        return
    lines = [
        (printable(key), _cell("" if verbatim else key, value))
        for key, value in flatten(facts)
        if value is not None
    ]
    width = max((len(key) for key, _ in lines), default=0)
    for key, text in lines:
        print(f"{key:{width}}  {text}".rstrip())


def flatten(facts: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in facts.items():
        if isinstance(value, Mapping) and value:
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def metadata_columns(facts: Sequence[str], metadata: Mapping[Any, Any]) -> dict[str, Any]:
    """A column for each of the kind's facts, and one for the rest."""
    hidden = (*facts, *STAMP) if STAMP[-1] in metadata else facts
    rest = {key: value for key, value in metadata.items() if key not in hidden}
    return {**{fact: metadata.get(fact) for fact in facts}, "metadata": rest}


def fields(result: Any) -> dict[str, Any]:
    """The fields of a dataclass that have a value, with the metadata last."""
    names = sorted((field.name for field in dataclasses.fields(result)), key="metadata".__eq__)
    return {name: value for name in names if (value := getattr(result, name)) is not None}


def plain(value: Any) -> Any:
    """The value as JSON can hold it. Metadata may have bytes, NaN, and keys that are not text."""
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(plain(key)): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, bytes):
        return value.hex()
    if dataclasses.is_dataclass(value):
        return plain(fields(value))
    return plain(value.tolist()) if hasattr(value, "tolist") else str(value)


def _cell(column: str, value: Any) -> str:
    if value is None or value == {}:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Mapping):
        return "  ".join(f"{printable(key)}={_cell('', item)}" for key, item in flatten(value))
    if isinstance(value, list | tuple):
        return ", ".join(_cell("", item) for item in value)
    if not isinstance(value, int | float) or not math.isfinite(value) or column in ("name", "query"):
        return printable(str(plain(value) if isinstance(value, bytes) else value))
    if column in TIMES and abs(value) < 1e9:
        return clock(value)
    if column.endswith("bytes"):
        return size(value)
    if column in RATIOS:
        return f"{value:.3f}"
    if not column:
        return str(value)
    if isinstance(value, int) or 1000 <= abs(value) < 1e15:
        return f"{round(value):,}"
    # A recall of 0.99996 must not pass for a certainty.
    return f"{value:.8g}" if 0.9999 < value < 1 else f"{value:.4g}"


def _csv_cell(value: Any) -> Any:
    value = plain(value)
    if isinstance(value, dict | list):
        value = json.dumps(value, ensure_ascii=False) if value else ""
    if not isinstance(value, str):
        return value
    text = printable(value, keep="\n")
    is_formula = unicodedata.normalize("NFKC", text.lstrip()[:1]).startswith(("=", "+", "-", "@"))
    return f"'{text}" if is_formula else text
