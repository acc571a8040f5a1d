"""The operations that write, which databases and transactions share. Each does all of its work or none."""

import os
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing
from typing import Any, cast

import numpy as np

from fpdb import batching
from fpdb.arguments import thread_count
from fpdb.errors import ExistsError, InvalidTypeError
from fpdb.kinds.base import Kind
from fpdb.paths import Move
from fpdb.reading import Reads, missing
from fpdb.results import Name
from fpdb.store import Batch, Rows, View, Writer, parts, records

NAMES_AT_ONCE = 1 << 16


def item_chunks(
    kind: Kind, names: Iterable[Name], values: Iterable[Any], metadata: Iterable[Any] | None, threads: int
) -> Iterator[dict[str, Sequence[Any]]]:
    """The arguments of `add_many`, some items at a time."""
    if isinstance(metadata, Mapping):
        raise InvalidTypeError("metadata must be a list with a dict for each item, not one dict.")
    columns = {"names": names, "values": values} | ({} if metadata is None else {"metadata": metadata})
    return batching.in_step(columns, batching.chunk_size(values, kind._declaration.batch_size, threads))


def packed_names(names: Iterable[Name]) -> list[Rows]:
    return [records.pack_names(chunk["names"]) for chunk in batching.in_step({"names": names}, NAMES_AT_ONCE)]


def name_taken(name: Name) -> ExistsError:
    return ExistsError(f"An item is already named {name!r}. Remove it first.")


def _batch(kind: Kind, chunk: Mapping[str, Any]) -> Batch:
    names = records.pack_names(chunk["names"])
    if "metadata" in chunk:
        metadata = records.pack_metadata_rows(chunk["metadata"])
    else:
        metadata = Rows.of_matrix(np.zeros((len(names), 0), np.uint8))
    return Batch(names, metadata, kind._extract_many(chunk["values"]))


def _item(view: View, name: Name) -> int:
    if (item := view.find(name)) is None:
        raise missing(name)
    return item


def _rename(writer: Writer, new_names: Mapping[int, Name]) -> None:
    items = list(new_names)
    with writer.view() as before:
        writer.remove(before, np.array(items, np.int64))
        with writer.view() as after:
            for name in new_names.values():
                if after.find(name) is not None:
                    raise name_taken(name)
        for start in range(0, len(items), 256):
            chunk = items[start : start + 256]
            names = records.pack_names([new_names[item] for item in chunk])
            writer.add(Batch(names, before.rows(parts.METADATA, chunk), before.fingerprints(chunk)))


class Writes(Reads):
    @abstractmethod
    def _writer(self) -> AbstractContextManager[Writer]:
        """What one call writes to. Its changes are undone if the block raises."""

    @abstractmethod
    def _cached_kind(self) -> Kind:
        """The kind, cheaply. Its settings may be out of date, which extraction does not depend on."""

    def add(self, name: Name, value: Any, metadata: Mapping[Any, Any] | None = None) -> None:
        """Store a value's fingerprint, replacing any item of that name.

        Args:
            name: A `str` or an `int`.
            value: What the kind takes, such as a path, or a `Fingerprint`.
            metadata: A dict that msgpack can hold.

        Raises:
            InvalidValueError: The value cannot be read, or the name or the metadata is too large.
            InvalidTypeError: An argument has the wrong type.
            ReadOnlyError: The database is open for reading only.
        """
        batch = _batch(self._cached_kind(), {"names": [name], "values": [value], "metadata": [metadata]})
        with self._writer() as writer:
            writer.add(batch)

    def add_many(
        self,
        names: Iterable[Name],
        values: Iterable[Any],
        metadata: Iterable[Mapping[Any, Any] | None] | None = None,
        *,
        threads: int | None = None,
    ) -> None:
        """Add many items, all or none, in bounded memory. This is much faster than `add` for each.

        Args:
            names: A name for each item, in any iterable.
            values: A value or a `Fingerprint` for each. `Bits` also take one array with a row for each.
            metadata: A dict or None for each.
            threads: How many threads extract fingerprints. By default there is one for each core.

        Raises:
            InvalidValueError: A value cannot be read, or the iterables differ in length.
            InvalidTypeError: An argument has the wrong type.
            ReadOnlyError: The database is open for reading only.
        """
        threads = thread_count(threads)
        with self._writer() as writer:
            kind = cast(Kind, writer.scheme)
            chunks = item_chunks(kind, names, values, metadata, threads)
            with closing(batching.mapped(lambda chunk: _batch(kind, chunk), chunks, threads)) as batches:
                for batch in batches:
                    writer.add(batch)

    def remove(self, name: Name) -> None:
        """Remove an item.

        Args:
            name: The item's name.

        Raises:
            MissingItemError: No item has that name.
            ReadOnlyError: The database is open for reading only.
        """
        with self._writer() as writer, writer.view() as view:
            writer.remove(view, np.array([_item(view, name)]))

    def remove_many(self, names: Iterable[Name]) -> int:
        """Remove the items of these names, all or none. A name that no item has is passed over.

        Args:
            names: Any iterable of names. It may be an iterator over this database.

        Returns:
            How many items were removed.

        Raises:
            InvalidTypeError: `names` is a single string, or holds something that is no name.
        """
        packed = packed_names(names)
        with self._writer() as writer, writer.view() as view:
            items = np.unique(np.concatenate([[-1], *map(view.find_many, packed)]))[1:]
            if len(items):
                writer.remove(view, items)
        return len(items)

    def set_metadata(self, name: Name, metadata: Mapping[Any, Any] | None) -> None:
        """Replace all of an item's metadata. It becomes the latest item.

        Args:
            name: The item's name.
            metadata: A dict that msgpack can hold, or None for none.

        Raises:
            MissingItemError: No item has that name.
            InvalidTypeError: The metadata cannot be stored.
            ReadOnlyError: The database is open for reading only.
        """
        packed = Rows.of([records.pack_metadata(metadata)])
        with self._writer() as writer:
            with writer.view() as view:
                fingerprints = view.fingerprints([_item(view, name)])
            writer.add(Batch(records.pack_names([name]), packed, fingerprints))

    def rename(self, name: Name, new_name: Name) -> None:
        """Give an item another name. It becomes the latest item.

        Args:
            name: The item's name.
            new_name: A name that no other item has.

        Raises:
            MissingItemError: No item has that name.
            ExistsError: The new name is taken.
            ReadOnlyError: The database is open for reading only.
        """
        with self._writer() as writer:
            with writer.view() as view:
                item = _item(view, name)
            _rename(writer, {item: new_name})

    def move(self, folder: str | os.PathLike[str], new_folder: str | os.PathLike[str]) -> int:
        """Rename all items whose names are paths below a folder. No file is read or moved.

        Args:
            folder: The folder with which the names begin.
            new_folder: What to put in its place. If it is a path of another system, so are the new names.

        Returns:
            How many items were renamed.

        Raises:
            ExistsError: One of the new names is taken.
            ReadOnlyError: The database is open for reading only.
        """
        move = Move(folder, new_folder)
        with self._writer() as writer:
            with writer.view() as view:
                names = ((item, view.name(item)) for items in view.item_batches() for item in items.tolist())
                new_names: dict[int, Name] = {
                    item: new for item, name in names if (new := move.new_name(name)) is not None
                }
            _rename(writer, new_names)
        return len(new_names)
