"""Writes are collected, and then each shard commits its share in one transaction.

The client holds a few megabytes. Beyond that it sends what it has to the shards, which stage it on disk.
"""

import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any

from fpdb import batching
from fpdb.cluster import extraction, folders, order
from fpdb.cluster.actors import Actors
from fpdb.cluster.shard import Change, Relabelling, Removal, Shard
from fpdb.cluster.staging import Staged
from fpdb.errors import Error, StateError
from fpdb.kinds.base import Kind
from fpdb.results import Name
from fpdb.store import Batch, Rows, records
from fpdb.writing import item_chunks, packed_names

PIECE_BYTES = 1 << 23
"""Large beside the cost of a call, and small beside Ray's smallest object store, of 75 MB."""


def gathered(batches: Iterable[Batch]) -> Iterator[Batch]:
    waiting, size = [], 0
    for batch in batches:
        waiting.append(batch)
        if (size := size + batch.size) >= PIECE_BYTES:
            yield Batch.join(waiting)
            waiting, size = [], 0
    if waiting:
        yield Batch.join(waiting)


class Piece:
    """Some changes in order, divided among the shards."""

    def __init__(self, shards: int) -> None:
        self._shards = shards
        self.shares: dict[int, list[Change]] = defaultdict(list)
        self.size = 0

    def append(self, change: Change) -> None:
        homes = folders.homes(change.names, self._shards)
        for shard in set(homes.tolist()):
            self.shares[shard].append(change.where(homes == shard))
        self.size += change.size

    def extend(self, later: "Piece") -> None:
        for shard, share in later.shares.items():
            self.shares[shard] += share
        self.size += later.size


def commit(actors: Actors, shares: Mapping[int, Sequence[Change | Staged]]) -> None:
    actors.require(shares)
    actors.ask(Shard.apply, {shard: (share,) for shard, share in shares.items()})


@contextmanager
def collecting(actors: Actors, kind: Kind) -> Iterator["Changes"]:
    """Commit at the end of the block, unless it raises."""
    changes = Changes(actors, kind)
    try:
        yield changes
        changes._commit()
    finally:
        changes._end()


class Changes:
    """The writes that `ShardedDatabase.batch` collects. One that raises leaves the others as they were.

    After the batch has ended, each method raises `StateError`.
    """

    def __init__(self, actors: Actors, kind: Kind) -> None:
        self._actors, self._kind, self._shards = actors, kind, len(actors.shards)
        self._token = uuid.uuid4().hex
        self._ended = False
        self._staging_shards: set[int] = set()
        self._staged: list[dict[int, Staged]] = []
        self._held = Piece(self._shards)
        """The changes that come after those that are staged."""

    def add(self, name: Name, value: Any, metadata: Mapping[Any, Any] | None = None) -> None:
        """Add an item, as `Database.add` does."""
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
        """Add items, as `ShardedDatabase.add_many` does."""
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
        """Remove an item, as `Database.remove` does, except that an absent name is no error."""
        self.remove_many([name])

    def remove_many(self, names: Iterable[Name]) -> None:
        """Remove items, as `Database.remove_many` does, but without counting them."""
        self._record(map(Removal, packed_names(names)))

    def set_metadata(self, name: Name, metadata: Mapping[Any, Any] | None) -> None:
        """Replace an item's metadata, as `Database.set_metadata` does. An absent name is no error."""
        self._record([Relabelling(records.pack_names([name]), order.stamped([metadata]))])

    def _add(self, batches: Iterable[Batch]) -> None:
        self._record(gathered(batches))

    def _record(self, changes: Iterable[Change]) -> None:
        """All or none: a piece that is staged counts only once it is listed in `_staged`."""
        if self._ended:
            raise StateError("The batch has ended.")
        staged, held = [], Piece(self._shards)
        for change in changes:
            held.append(change)
            if held.size >= PIECE_BYTES:
                staged.append(self._stage(held))
                held = Piece(self._shards)
        if staged or self._held.size >= PIECE_BYTES:
            self._staged += [self._stage(self._held), *staged]
            self._held = held
        else:
            self._held.extend(held)

    def _stage(self, piece: Piece) -> dict[int, Staged]:
        self._staging_shards.update(piece.shares)
        arguments = {shard: (self._token, share) for shard, share in piece.shares.items()}
        return self._actors.ask(Shard.stage, arguments)

    def _commit(self) -> None:
        shares: dict[int, list[Change | Staged]] = defaultdict(list)
        for piece in self._staged:
            for shard, staged in piece.items():
                shares[shard].append(staged)
        for shard, held in self._held.shares.items():
            shares[shard] += held
        commit(self._actors, shares)

    def _end(self) -> None:
        self._ended = True
        if self._staging_shards:
            with suppress(Error):  # what cannot be deleted here, a later write will
                self._actors.ask(
                    Shard.discard, dict.fromkeys(self._staging_shards, (self._token,)), patient=True
                )
