"""The shards as one library for `fpdb.duplicates`. The client numbers the items, and holds their names."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fpdb.cluster import session
from fpdb.cluster.pins import Pins, chunks
from fpdb.cluster.shard import Shard, ShardItem, address_in
from fpdb.duplicates.library import Library
from fpdb.kinds.base import Hit
from fpdb.results import Metadata, Name
from fpdb.store import Rows
from fpdb.store.rows import Numbers


class Shards(Library):
    def __init__(self, pins: Pins, where: Any, options: Mapping[str, Any], threads: int) -> None:
        super().__init__(pins.kind, pins.collection, options, threads)
        self._pins, self._where = pins, where
        self._names: list[Name] = []
        self._numbers: dict[int, int] = {}

    def batches(self) -> Iterator[tuple[Numbers, Rows]]:
        for entries in chunks(self._pins.entries(self._where, fingerprints=True)):
            first = len(self._names)
            self._numbers |= {address_in(entry.place): item for item, entry in enumerate(entries, first)}
            self._names += [entry.name for entry in entries]
            yield np.arange(first, len(self._names)), Rows.of([entry.fingerprint for entry in entries])

    def _fetch(self, items: Numbers, fingerprints: bool) -> list[ShardItem]:
        names = [self._names[item] for item in items.tolist()]
        found = self._pins.find(names, fingerprints)
        return [found[name] for name in names]

    def fingerprints(self, items: Numbers) -> Rows:
        return Rows.of([entry.fingerprint for entry in self._fetch(items, True)])

    def entries(self, items: Numbers) -> list[tuple[Name, Metadata]]:
        return [(entry.name, entry.metadata) for entry in self._fetch(items, False)]

    def find(self, names: Sequence[Name]) -> Numbers:
        found, excluded = self._pins.find(names, False), len(self._names)
        places = (address_in(found[name].place) if name in found else None for name in names)
        return np.array(
            [-1 if each is None else self._numbers.get(each, excluded) for each in places], np.int64
        )

    def search(self, fingerprints: Rows) -> list[list[Hit]]:
        by_shard = self._pins.ask(
            Shard.duplicates, session.put(fingerprints), self.options, where=self._where
        )
        return [
            [Hit(self._numbers[hit.item], hit.score, hit.details) for hits in found for hit in hits]
            for found in zip(*by_shard.values(), strict=True)
        ]
