"""The operations that write, as in `fpdb.writing`. Each is atomic on each shard, and safe to repeat."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, suppress
from typing import Any, NoReturn

from fpdb import batching
from fpdb._kernels.scopes import contextmanager
from fpdb.cluster import order, pins
from fpdb.cluster.actors import Actors
from fpdb.cluster.changes import Changes, collecting
from fpdb.cluster.errors import MissingShardError
from fpdb.cluster.pins import Pins
from fpdb.cluster.reading import ShardedReads, ShardedSnapshot
from fpdb.cluster.shard import Shard, ShardItem, digest_of
from fpdb.errors import ReadOnlyError, StateError
from fpdb.kinds.base import Kind
from fpdb.paths import Move
from fpdb.reading import missing
from fpdb.results import Name
from fpdb.store import Batch, Gate, Progress, Rows, records
from fpdb.writing import NAMES_AT_ONCE, name_taken


class ShardedWrites(ShardedReads):
    def __init__(self, actors: Actors, partial: bool) -> None:
        self._actors, self._partial = actors, partial
        self._gate = Gate(f"The database {actors.path} is closed.")

    def snapshot(self) -> ShardedSnapshot:
        """As `Database.snapshot`, but each shard is seen at a moment of its own.

        A write may fall between those moments. Reads raise `StateError` once an actor has restarted.
        """
        with self._gate:
            return ShardedSnapshot(Pins(self._actors, self._partial), self._gate)

    def transaction(self) -> NoReturn:
        """Refuse, since no transaction spans shards. Use `batch`.

        Raises:
            StateError: Always.
        """
        raise StateError("No transaction spans shards. Use batch(), which is atomic on each shard.")

    @contextmanager
    def batch(self) -> Iterator[Changes]:
        """A `with` block whose writes commit when it ends, atomically on each shard, or never if it raises.

        Returns:
            The block's target, which has `add`, `add_many`, `remove`, `remove_many` and `set_metadata`. They
            ignore an absent name, and return nothing. Reads do not see them before the block ends.

        Raises:
            ReadOnlyError: The database was opened with `readonly`.
        """
        with self._writing():
            with collecting(self._actors, self._cached_kind()) as changes:
                yield changes
            self._retune()

    def add(self, name: Name, value: Any, metadata: Mapping[Any, Any] | None = None) -> None:
        """As `Database.add`. The metadata key "fpdb:n" is reserved, and raises `InvalidValueError`."""
        with self.batch() as batch:
            batch.add(name, value, metadata)

    def add_many(
        self,
        names: Iterable[Name],
        values: Iterable[Any],
        metadata: Iterable[Mapping[Any, Any] | None] | None = None,
        *,
        threads: int | None = None,
    ) -> None:
        """As `Database.add_many`, but atomic only on each shard. One bad value prevents the whole write.

        Media is extracted in Ray tasks, `threads` at a time, or by default enough to occupy the cluster.
        """
        with self.batch() as batch:
            batch.add_many(names, values, metadata, threads=threads)

    def remove(self, name: Name) -> None:
        """As `Database.remove`."""
        with self.batch() as batch:
            batch.remove(self._existing(name).name)

    def remove_many(self, names: Iterable[Name]) -> int:
        """As `Database.remove_many`, but atomic only on each shard."""
        with self.batch() as batch:
            chunks = (chunk["names"] for chunk in batching.in_step({"names": names}, NAMES_AT_ONCE))
            found = {name for some in chunks for name in pins.find(self._actors, None, some, False)}
            batch.remove_many(found)
        return len(found)

    def set_metadata(self, name: Name, metadata: Mapping[Any, Any] | None) -> None:
        """As `Database.set_metadata`."""
        with self.batch() as batch:
            batch.set_metadata(self._existing(name).name, metadata)

    def rename(self, name: Name, new_name: Name) -> None:
        """As `Database.rename`, but in two commits: it adds the new name, and then removes the old.

        If it is interrupted, the item may have both names until the call is repeated. So a new name is
        refused only if its item differs from the one that is renamed.
        """
        entry = self._existing(name, fingerprint=True)
        self._rename([(entry, records.unpack_name(*records.pack_names([new_name])))])

    def move(self, folder: str | os.PathLike[str], new_folder: str | os.PathLike[str]) -> int:
        """As `Database.move`, in two commits like `rename`. No new name may be among the old ones."""
        move = Move(folder, new_folder)
        with self._pins(partial=False) as fixed:
            names = [entry.name for entry in fixed.entries() if move.new_name(entry.name)]

            def renamings() -> Iterator[tuple[ShardItem, Name]]:
                for some in pins.chunks(names):
                    for entry in sorted(fixed.find(some).values()):
                        yield entry, move.new_name(entry.name) or entry.name

            self._rename(renamings())
        return len(names)

    def _rename(self, renamings: Iterable[tuple[ShardItem, Name]]) -> None:
        old_names: list[Name] = []
        taken: set[Name] = set()
        with self.batch() as batch:
            for chunk in pins.chunks(each for each in renamings if each[0].name != each[1]):
                entries, new_names = zip(*chunk, strict=True)
                others = pins.find(self._actors, None, new_names, fingerprints=True)
                for entry, name in chunk:
                    # An equal item under the new name is what an interrupted attempt leaves.
                    if name in others and others[name][2:] != entry[2:]:
                        raise name_taken(name)
                taken |= others.keys()
                old_names += (entry.name for entry in entries)
                metadata = order.stamped([entry.metadata for entry in entries])
                fingerprints = Rows.of([entry.fingerprint for entry in entries])
                batch._add([Batch(records.pack_names(new_names), metadata, fingerprints)])
            for name in taken.intersection(old_names):
                raise name_taken(name)
        with self.batch() as batch:
            batch.remove_many(old_names)

    # Equal settings on all shards

    def _retune(self) -> None:
        """Follow the size of the collection, and finish any change of settings that was interrupted."""
        with suppress(MissingShardError):  # the write has succeeded, and a later one will do this
            with Pins(self._actors, partial=False, renewable=True, patient=True) as fixed:
                kind = fixed.kind._for_size(fixed.collection)
            if kind is not fixed.kind or len(fixed.groups) > 1:
                digest = digest_of(kind)
                self._configure(
                    kind, [shard for shard, has in fixed.statuses.items() if has.digest != digest]
                )

    def _configure(self, kind: Kind, shards: Iterable[int], progress: Progress | None = None) -> None:
        """The first shard decides, so it goes first."""
        shards, done = list(shards), 0
        with self._gate:
            for some in filter(None, (shards[:1], shards[1:])):
                self._actors.ask(Shard.configure, dict.fromkeys(some, (kind,)))
                if progress:
                    progress(done := done + len(some), len(shards))

    # What reading and writing need

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with self._gate.lent():
            if self._actors.readonly:
                raise ReadOnlyError(f"{self._actors.path} was opened with readonly=True.")
            self._actors.connection.require(self._actors.path)
            yield

    @contextmanager
    def _pins(self, partial: bool | None = None, renewable: bool = False) -> Iterator[Pins]:
        with (
            self._gate,
            Pins(self._actors, self._partial if partial is None else partial, renewable) as fixed,
        ):
            yield fixed

    def _changes(self) -> AbstractContextManager[Changes]:
        return self.batch()

    def _steady(self) -> ShardedSnapshot:
        return self.snapshot()

    def _find(self, name: Name, fingerprint: bool) -> ShardItem | None:
        with self._gate:
            return next(iter(pins.find(self._actors, None, [name], fingerprint).values()), None)

    def _existing(self, name: Name, fingerprint: bool = False) -> ShardItem:
        if (entry := self._find(name, fingerprint)) is None:
            raise missing(name)
        return entry

    def _cached_kind(self) -> Kind:
        return next(iter(self._actors.kinds.values()), None) or self.kind
