"""Creating, opening, configuring and looking after a sharded database."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

from fpdb.arguments import PathLike, absolute
from fpdb.cluster import folders, maintenance, scratch, session
from fpdb.cluster.actors import Actors
from fpdb.cluster.writing import ShardedWrites
from fpdb.database import Database, require_format, require_kind
from fpdb.errors import InvalidValueError
from fpdb.kinds.base import Kind, Tuning
from fpdb.maintenance import exchange, merging
from fpdb.maintenance.merging import Incoming, OnConflict
from fpdb.results import Report
from fpdb.store import Closable, Progress, silent


def create(
    path: PathLike,
    kind: Kind,
    shards: int | None = None,
    address: str | None = None,
    *,
    exist_ok: bool = False,
) -> "ShardedDatabase":
    """Make a database of `shards` shards, or of one a node, dealt out to the nodes that are running.

    With `exist_ok`, one that is there is opened if it stores such fingerprints. It keeps its own settings,
    and its own number of shards.
    """
    require_kind(kind)
    path = absolute(path)
    with session.joined(address) as connection, ExitStack() as unless_fit:
        if not (exist_ok and any(folder.manifest for folder in folders.survey(path).values())):
            maintenance.build(connection, path, Incoming(path, kind, 0, ()), shards, silent)
        database = unless_fit.enter_context(open(path))
        require_format(path, database.kind, kind)
        unless_fit.pop_all()
    return database


def open(
    path: PathLike, address: str | None = None, *, readonly: bool = False, partial: bool = False
) -> "ShardedDatabase":
    """Open a sharded database, on the Ray cluster at `address` or else on a local one.

    With `partial`, reads leave out the shards that are missing, and give a `PartialAnswerWarning`.
    """
    path = absolute(path)
    with ExitStack() as stack:
        connection = stack.enter_context(session.joined(address))
        found = folders.survey(path)
        manifest = folders.manifest_of(path, found)
        actors = Actors(connection, path, manifest, folders.places(path, manifest, found), bool(readonly))
        stack.callback(actors.close)
        if not partial:
            actors.require(actors.shards)
        return ShardedDatabase(actors, bool(partial), stack.pop_all())


def restore(
    path: PathLike,
    source: PathLike | BinaryIO,
    shards: int | None = None,
    address: str | None = None,
    *,
    progress: Progress | None = None,
) -> "ShardedDatabase":
    """Make a new sharded database from an export, with its settings. It opens only once it is complete."""
    with exchange.opened(source) as incoming, session.joined(address) as connection:
        maintenance.build(connection, absolute(path), incoming, shards, progress or silent)
        return open(path)


class ShardedDatabase(ShardedWrites, Closable):
    """The operations of a `Database`, over shards. Each write is atomic on each shard, and safe to repeat.

    Threads may share it, and any number of clients may have it open.
    """

    def __init__(self, actors: Actors, partial: bool, resources: ExitStack) -> None:
        super().__init__(actors, partial)
        self._resources = resources

    @property
    def path(self) -> Path:
        return Path(self._actors.path)

    @property
    def shards(self) -> int:
        return len(self._actors.shards)

    def __repr__(self) -> str:
        state = "closed" if self._gate.closed else f"shards={self.shards}"
        return f"<fpdb.cluster.ShardedDatabase {self._actors.path!r}, {state}>"

    def close(self) -> None:
        """Wait for the calls of other threads, and end this client's actors."""
        self._gate.close()
        self._resources.close()

    # Settings

    def reindex(self, index: Any, *, progress: Progress | None = None) -> None:
        """Rebuild the tables of all shards. Searches go on meanwhile. `progress` counts shards."""
        with self._writing(), self._pins(partial=False) as fixed:
            kind = fixed.kind._with_index(index)._for_size(fixed.collection)
        self._configure(kind, self._actors.shards, progress)

    def tune(
        self,
        samples: Iterable[Any] | None = None,
        *,
        dry_run: bool = False,
        progress: Progress | None = None,
        **targets: Any,
    ) -> Tuning:
        """Fit the settings once, for the size of the whole collection, and give them to every shard."""
        with self._gate if dry_run else self._writing(), self._pins(partial=False) as fixed:
            tuning = scratch.tune(fixed, self.search, samples, targets)
        if not dry_run:
            self._configure(tuning.after, self._actors.shards, progress)
        return tuning

    # Maintenance

    def info(self, *, tables: bool | None = None, progress: Progress | None = None) -> dict[str, Any]:
        """The totals, and under "shards" the node and the `info` of each shard."""
        with self._pins(renewable=True) as fixed:
            return maintenance.describe(fixed, tables, progress or silent)

    def check(self, *, repair: bool = False, progress: Progress | None = None) -> Report:
        """Check every shard, even one that cannot be opened."""
        with self._writing() if repair else self._gate:
            return maintenance.check(self._actors, bool(repair), progress or silent)

    def compact(self, *, progress: Progress | None = None) -> int:
        """Compact every shard. It refuses while another client has the database open."""
        with self._writing():
            return maintenance.compact(self._actors, progress or silent)

    def backup(self, path: PathLike, *, progress: Progress | None = None) -> None:
        """Copy each shard's latest commit to `path` on its own node. Together they are a sharded database."""
        with self._gate:
            maintenance.back_up(self._actors, absolute(path), progress or silent)

    def reshard(self, path: PathLike, shards: int | None = None, *, progress: Progress | None = None) -> None:
        """Copy the fingerprints to a new database of so many shards. Writes made meanwhile are left out."""
        with self._pins(partial=False) as fixed:
            maintenance.build(
                self._actors.connection,
                absolute(path),
                maintenance.outgoing(fixed),
                shards,
                progress or silent,
            )

    def merge(
        self,
        other: "ShardedDatabase | Database | PathLike",
        *,
        on_conflict: OnConflict = "replace",
        progress: Progress | None = None,
    ) -> int:
        """Add the items of another database. A path is that of an embedded one on this machine."""
        with ExitStack() as stack:
            if isinstance(other, ShardedDatabase):
                if (other.path, other._actors.manifest) == (self.path, self._actors.manifest):
                    raise InvalidValueError(f"{self.path} cannot be merged into itself.")
                incoming = maintenance.outgoing(stack.enter_context(other._pins()))
            else:
                if not isinstance(other, Database):
                    other = stack.enter_context(Database(other, readonly=True))
                incoming = merging.from_database(stack.enter_context(other._view()))
            return self._take_in(incoming, on_conflict, progress)

    def export(self, target: PathLike | BinaryIO, *, progress: Progress | None = None) -> int:
        """Write one export on this machine, the same as one database of these items would."""
        with self._pins() as fixed:
            return exchange.export(maintenance.outgoing(fixed), target, progress or silent)

    def import_(
        self,
        source: PathLike | BinaryIO,
        *,
        on_conflict: OnConflict = "replace",
        progress: Progress | None = None,
    ) -> int:
        """`merge` for an export."""
        with exchange.opened(source) as incoming:
            return self._take_in(incoming, on_conflict, progress)

    def _take_in(self, incoming: Incoming, on_conflict: OnConflict, progress: Progress | None) -> int:
        with self.batch() as batch:
            merging.check_fit(incoming, self.kind, self._actors.path, on_conflict)
            return maintenance.take_in(self._actors, batch, incoming, on_conflict, progress or silent)
