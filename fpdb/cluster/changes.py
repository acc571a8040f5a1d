"""Writes are collected at the client, and then each shard commits its share in one transaction."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

import ray

from fpdb import batching
from fpdb.cluster import extraction, folders, order
from fpdb.cluster.actors import Actors
from fpdb.cluster.shard import Relabelling, Removal, Shard
from fpdb.errors import StateError
from fpdb.kinds.base import Kind
from fpdb.results import Name
from fpdb.store import Batch, Rows, records
from fpdb.writing import item_chunks, packed_names

_GATHERED_BYTES = 1 << 23
_INLINE_BYTES = 1 << 14


def gathered(batches: Iterable[Batch]) -> Iterator[Batch]:
    waiting, size = [], 0
    for batch in batches:
        waiting.append(batch)
        if (size := size + batch.size) >= _GATHERED_BYTES:
            yield Batch.join(waiting)
            waiting, size = [], 0
    if waiting:
        yield Batch.join(waiting)


@contextmanager
def collecting(actors: Actors, kind: Kind) -> Iterator["Changes"]:
    """Commit at the end of the block, unless it raises."""
    changes = Changes(kind, len(actors.shards))
    try:
        yield changes
    finally:
        by_shard = changes._end()
    actors.require(by_shard)
    actors.ask(Shard.apply, {shard: (share,) for shard, share in by_shard.items()})


class Changes:
    """What `ShardedDatabase.batch` collects. Changing an item that is not there does nothing."""

    def __init__(self, kind: Kind, shards: int) -> None:
        self._kind, self._shards = kind, shards
        self._by_shard: dict[int, list[Any]] | None = defaultdict(list)

    def add(self, name: Name, value: Any, metadata: Mapping[Any, Any] | None = None) -> None:
        self._add(
            [Batch(records.pack_names([name]), order.stamped([metadata]), self._kind._extract_many([value]))]
        )

    def add_many(
        self,
        names: Iterable[Name],
        values: Iterable[Any],
        metadata: Iterable[Mapping[Any, Any] | None] | None = None,
        *,
        threads: int | None = None,
    ) -> None:
        threads = extraction.concurrency(self._kind, threads)
        chunks = item_chunks(self._kind, names, values, metadata, threads)

        def labelled(chunk: Mapping[str, Any]) -> tuple[Rows, Rows, Any]:
            labels = chunk.get("metadata", [None] * len(chunk["names"]))
            return records.pack_names(chunk["names"]), order.stamped(labels), chunk["values"]

        def extracted(chunk: tuple[Rows, Rows, Any]) -> Batch:
            return Batch(*chunk[:2], extraction.fingerprints(self._kind, chunk[2]))

        with closing(batching.mapped(extracted, map(labelled, chunks), threads)) as batches:
            self._add(batches)

    def remove(self, name: Name) -> None:
        self.remove_many([name])

    def set_metadata(self, name: Name, metadata: Mapping[Any, Any] | None) -> None:
        names = records.pack_names([name])
        self._open()[int(folders.homes(names, self._shards)[0])].append(
            Relabelling(names, order.stamped([metadata]))
        )

    def _open(self) -> dict[int, list[Any]]:
        if self._by_shard is None:
            raise StateError("The batch has ended.")
        return self._by_shard

    def _end(self) -> dict[int, list[Any]]:
        by_shard, self._by_shard = self._open(), None
        return by_shard

    def _add(self, batches: Iterable[Batch]) -> None:
        """All or none. Large shares wait in Ray's object store, which spills to disk."""
        by_shard, shares = self._open(), []
        for batch in gathered(batches):
            homes = folders.homes(batch.names, self._shards)
            for shard in set(homes.tolist()):
                share = batch.where(homes == shard)
                shares.append((shard, ray.put(share) if batch.size > _INLINE_BYTES else share))
        for shard, waiting in shares:
            by_shard[shard].append(waiting)

    def remove_many(self, names: Iterable[Name]) -> None:
        for packed in packed_names(names):
            homes = folders.homes(packed, self._shards)
            for shard in set(homes.tolist()):
                self._open()[shard].append(Removal(packed.where(homes == shard)))
