"""The items among which duplicates are sought, whether they lie in one database or in shards."""

import os
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from fpdb import batching
from fpdb.kinds.base import Hit, Kind, checked_options
from fpdb.results import Metadata, Name
from fpdb.store import Batch, Rows, Size, Store, View, records
from fpdb.store.rows import Numbers

Answer = tuple[int, list[Hit]]
"""An item that was a query, and what it found, which may include itself."""

_BYTES_AT_ONCE = 1 << 23


class Library(ABC):
    """Items are known by numbers that rise in the order of adding, and may have gaps."""

    def __init__(self, kind: Kind, collection: Size, options: Mapping[str, Any], threads: int) -> None:
        self.kind, self.collection, self.threads = kind, collection, threads
        self.options = checked_options(kind, "duplicates", options)

    @abstractmethod
    def batches(self) -> Iterator[tuple[Numbers, Rows]]:
        """All items with their fingerprints. This is called once, and before the other methods."""

    @abstractmethod
    def fingerprints(self, items: Numbers) -> Rows: ...

    @abstractmethod
    def entries(self, items: Numbers) -> list[tuple[Name, Metadata]]: ...

    @abstractmethod
    def find(self, names: Sequence[Name]) -> Numbers:
        """The item of each name, or -1 if the database has none. The filter may exclude it."""

    @abstractmethod
    def search(self, fingerprints: Rows) -> list[list[Hit]]:
        """Every item that matches each fingerprint."""

    def cancel(self) -> None:  # noqa: B027
        """Hurry the searches that are under way, since their answers are not needed."""

    def ask(self, items: Numbers, among: "Library | None" = None) -> Generator[Answer, None, None]:
        """Use stored items as queries, on all threads."""
        searched = among or self
        size = batching.chunk_size(items, self.kind._declaration.batch_size, self.threads)
        chunks = (items[start : start + size] for start in range(0, len(items), size))

        def answer(chunk: Numbers) -> list[Answer]:
            return list(zip(chunk.tolist(), searched.search(self.fingerprints(chunk)), strict=True))

        with closing(batching.mapped(answer, chunks, self.threads, searched.cancel)) as results:
            for answers in results:
                yield from answers

    @contextmanager
    def subset(self, items: Numbers) -> Iterator["Library"]:
        """A temporary index of some items. A filter would still read the postings of all the others."""
        step = max(_BYTES_AT_ONCE * self.collection.items // (self.collection.bytes + 1), 1)
        with tempfile.TemporaryDirectory(prefix="fpdb-") as folder:
            Store.create(path := os.path.join(folder, "scratch"), self.kind)
            with closing(Store(path, lambda header: self.kind, False)) as store:
                with store.writer() as writer:
                    for start in range(0, len(items), step):
                        some = items[start : start + step]
                        nothing = Rows.of([b""] * len(some))
                        writer.add(Batch(records.pack_names(some.tolist()), nothing, self.fingerprints(some)))
                with store.view() as view:
                    view.collection = self.collection
                    yield _Subset(view, self.kind, self.options, self.threads)


class Embedded(Library):
    def __init__(self, view: View, kind: Kind, options: Mapping[str, Any], threads: int) -> None:
        super().__init__(kind, view.collection, options, threads)
        self.view = view

    def batches(self) -> Iterator[tuple[Numbers, Rows]]:
        return self.view.batches()

    def fingerprints(self, items: Numbers) -> Rows:
        return self.view.fingerprints(items)

    def entries(self, items: Numbers) -> list[tuple[Name, Metadata]]:
        name, metadata = self.view.name, self.view.metadata
        return [(name(item), metadata(item)) for item in np.asarray(items).tolist()]

    def find(self, names: Sequence[Name]) -> Numbers:
        return self.view.find_many(records.pack_names(names))

    def search(self, fingerprints: Rows) -> list[list[Hit]]:
        return self.kind._duplicates(self.view, fingerprints, **self.options)

    def cancel(self) -> None:
        self.view.cancel()


class _Subset(Embedded):
    """Its items are named by their numbers in the whole library."""

    def search(self, fingerprints: Rows) -> list[list[Hit]]:
        return [
            [hit._replace(item=int(self.view.name(hit.item))) for hit in hits]
            for hits in super().search(fingerprints)
        ]
