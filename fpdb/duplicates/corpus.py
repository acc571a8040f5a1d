"""The lists that a database was made from. Excerpts and a cleaned copy need them, as it holds no text."""

import contextlib
import io
import itertools
import os
import re
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Sequence
from typing import IO, TYPE_CHECKING

from fpdb.arguments import absolute
from fpdb.duplicates.excerpts import Texts
from fpdb.duplicates.lists import shown
from fpdb.errors import Error, ExistsError, InvalidTypeError, InvalidValueError, MissingFileError
from fpdb.ingest import filetypes
from fpdb.ingest.options import ReadOptions
from fpdb.ingest.sources import Source, compression_module, optional
from fpdb.protocols import AnyDatabase
from fpdb.results import Group, Name
from fpdb.store import files

if TYPE_CHECKING:
    from fpdb.ingest.lists.rows import ListRow

MAX_EXCERPTED = 100_000  # characters of a text

_JSON_LINES = (".jsonl", ".ndjson")
_PARQUET = (".parquet", ".pq")


class Corpus:
    """Mistakes in the paths are refused at once, and not after the search."""

    def __init__(
        self, db: AnyDatabase, paths: Sequence[str], options: ReadOptions, output: str | None
    ) -> None:
        self._db, self._kind, self._paths, self._options = db, db.kind, paths, options
        if paths and not self._kind._declaration.list_values:
            raise InvalidTypeError(f"A database of {self._kind._declaration.label} is not made from lists.")
        for path in paths:
            if not os.path.isfile(path):
                raise MissingFileError(f"{path} is not a file. Give the lists that were added, one by one.")
        self._targets = dict(zip(paths, _targets(paths, output), strict=True)) if output else {}

    def _rows(self, paths: Sequence[str]) -> Iterator["ListRow"]:
        from fpdb.ingest.lists.rows import rows

        return rows(paths, self._kind, self._options) if paths else iter(())

    def _is_stored(self, row: "ListRow") -> bool:
        item = self._db.get(row.name) if row.name is not None else None
        return item is not None and item.fingerprint.data == self._kind.fingerprint(row.value).data

    def texts(self, groups: Sequence[Group]) -> Texts:
        """Those of rows and of files. A row without a name of its own is called PATH#N after its list."""
        if "texts" not in self._kind._declaration.list_values:
            return lambda name: ""
        wanted = dict.fromkeys(name for group in groups for name in shown(group))
        implied = dict.fromkeys(str(name).rpartition("#")[0] for name in wanted)
        found: dict[Name, str] = {}
        # A list that was only implied may have changed beyond reading, and the page can do without it.
        with contextlib.nullcontext() if self._paths else contextlib.suppress(Error):
            for row in self._rows(self._paths or list(filter(os.path.isfile, implied))):
                if row.name is not None and row.name in wanted and row.text and self._is_stored(row):
                    found[row.name] = row.text[:MAX_EXCERPTED]
        return lambda name: found.get(name) or self._text_of_file(name)

    def _text_of_file(self, name: Name) -> str:
        from fpdb.ingest.documents import text_of

        with contextlib.suppress(Error):
            if isinstance(name, str) and os.path.isfile(name):
                return text_of(Source(name), self._options)[:MAX_EXCERPTED]
        return ""

    def write(self, groups: Sequence[Group]) -> tuple[int, int]:
        """How many rows were written and left out. If it raises, no file is left behind."""
        counts: Counter[bool] = Counter()
        unwritten = dict(self._targets)
        with contextlib.ExitStack() as all_or_none:

            def write_one(path: str, rows: Iterable["ListRow"]) -> None:
                target = unwritten.pop(path)
                with open(all_or_none.enter_context(files.new_file(absolute(target))), "xb") as file:
                    if filetypes.suffix_of(target) in _PARQUET:
                        _write_parquet(file, path, {row.line - 1 for row in rows})
                    else:
                        _write_text(file, target, rows)

            for path, rows in itertools.groupby(self._kept_rows(groups, counts), lambda row: row.source.path):
                write_one(path, rows)
            for path in list(unwritten):
                write_one(path, ())
        return counts[True], counts[False]

    def _kept_rows(self, groups: Sequence[Group], counts: Counter[bool]) -> Iterator["ListRow"]:
        """A row is left out only if it and the others of its group are still what was added."""
        dropped = {name for group in groups for name in group.drop}
        grouped = {name for group in groups for name in group.names}
        as_stored: dict[Name, bool] = {}
        latest: dict[Name, int] = {}
        for row in self._rows(self._paths):
            if row.name is None:
                yield row
                continue
            if not latest and row.name not in self._db:
                raise InvalidValueError(
                    f"The first row of {row.source.title} is named {row.name!r}, and no item is. "
                    "Give the lists and the options that `add` was given."
                )
            # A row that repeats another, name and all, was added as one item with it.
            kept = latest.get(row.name) != (digest := hash(row.written.rstrip()))
            latest[row.name] = digest
            if row.name in grouped:
                is_stored = self._is_stored(row)
                as_stored[row.name] = is_stored or as_stored.get(row.name, False)
                kept = kept and not (is_stored and row.name in dropped)
            counts[kept] += 1
            if kept:
                yield row
        if changed := [name for name, is_stored in as_stored.items() if not is_stored]:
            raise InvalidValueError(
                f"The row {changed[0]!r} has changed since it was added. Add the corpus again."
            )


def _targets(paths: Sequence[str], output: str) -> list[str]:
    """A list is written in the format that it has, but JSON and Parquet can also become JSON Lines."""
    into_folder = len(paths) > 1 or os.path.isdir(output) or not os.path.basename(output)
    targets = []
    for path in paths:
        suffix = filetypes.suffix_of(path)
        name = re.sub(r"(?i)\.json(\.\w+)?$", r".jsonl\1", os.path.basename(path))
        targets.append(target := os.path.join(output, name) if into_folder else output)
        allowed = _JSON_LINES if suffix in (".json", *_JSON_LINES) else (suffix,)
        if filetypes.suffix_of(target) not in (_PARQUET + _JSON_LINES if suffix in _PARQUET else allowed):
            raise InvalidValueError(
                f"The rows of {path} keep their format, so {target} must end in {allowed[0]}."
            )
        if os.path.lexists(target):
            raise ExistsError(f"{target} exists already. Remove it, or write to another place.")
    if len(set(targets)) < len(targets):
        raise InvalidValueError(
            f"Two lists have the same file name, so {output} cannot hold both. Rename one."
        )
    return targets


def _write_text(file: IO[bytes], target: str, rows: Iterable["ListRow"]) -> None:
    """In UTF-8, and compressed if the name says so."""
    method = filetypes.COMPRESSIONS.get(os.path.splitext(target)[1].lower())
    packed = compression_module(method).open(file, "wb") if method else file
    with io.TextIOWrapper(packed, "utf-8", "surrogateescape", newline="") as text:
        text.writelines(row.written for row in rows)


def _write_parquet(file: IO[bytes], path: str, kept: Container[int]) -> None:
    parquet = optional("pyarrow.parquet", "parquet", source := Source(path))
    with source.open_seekable() as original:
        reader, done = parquet.ParquetFile(original), 0
        with parquet.ParquetWriter(file, reader.schema_arrow) as writer:
            for batch in reader.iter_batches():
                writer.write_batch(batch.filter([row in kept for row in range(done, done + len(batch))]))
                done += len(batch)
