"""Lists of hashes, texts and tokens, read in batches. A fault is an error that names the file and the line.

Each format gives a `Table`. From its first rows `columns` decides what each column is, and `spellings` how
the hashes are written. `Run` then holds every row to that, and names the rows.
"""

from __future__ import annotations

import contextlib
import itertools
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from fpdb import kinds
from fpdb.errors import InvalidTypeError, InvalidValueError, MissingFileError
from fpdb.ingest.lists import spellings
from fpdb.ingest.lists.base import Batch, NotAListError, RowFault
from fpdb.ingest.lists.formats import announces_itself, bits_in, content_of
from fpdb.ingest.lists.reading import Run
from fpdb.ingest.messages import Listener
from fpdb.ingest.options import ReadOptions
from fpdb.ingest.sources import STDIN, Source

if TYPE_CHECKING:
    from fpdb.kinds.base import Kind
    from fpdb.results import Metadata, Name

__all__ = ["Batch", "NotAListError", "Run", "announces_itself", "bits_in", "content_of", "entries", "literal"]


def entries(path: str, kind: Kind | None, options: ReadOptions) -> Iterator[tuple[Name, Any, Metadata]]:
    """`fpdb.read_list`. What is wrong with the arguments is raised at once, and not at the first row."""
    if path != STDIN and not os.path.exists(path):
        raise MissingFileError(f"{path} does not exist. Check the path.")
    if kind is not None and not getattr(getattr(kind, "_declaration", None), "list_values", None):
        raise InvalidTypeError(
            f"kind must be one that reads lists, such as Bits(64) or Sets(), not {kind!r}."
        )

    def rows() -> Iterator[tuple[Name, Any, Metadata]]:
        with contextlib.closing(Source(path)) as source:
            run = Run(kind or _kind_for(source, options), options, Listener(), [source])
            for batch in run.read(source):
                values = batch.values if isinstance(batch.values, list) else map(bytes, batch.values)
                yield from zip(
                    batch.names, values, batch.metadata or ({} for _ in itertools.count()), strict=False
                )
            run.keep()

    return rows()


def _kind_for(source: Source, options: ReadOptions) -> Kind:
    content = content_of(source, options)
    label = next(each.label for each in kinds.declarations() if content in each.list_values)
    return kinds.class_of(label)._from_flags(
        {"bits": bits_in([source], options)} if content == "hashes" else {}
    )


def literal(source: Source, kind: Kind, options: ReadOptions) -> list[Batch]:
    """A hash that is given in place of a path."""
    cell = source.path
    if "hashes" not in kind._declaration.list_values or os.path.lexists(cell):
        return []
    if not spellings.length_of(cell) and not options.spelling:
        return []
    try:
        return [Batch(source, [cell], spellings.detect([cell], vars(kind)["bits"], options).decode([cell]))]
    except RowFault as fault:
        raise InvalidValueError(f"No file is called {cell}, and {fault.cause}") from None
