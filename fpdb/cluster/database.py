"""Creating, opening, configuring and looking after a sharded database."""

import functools
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO, NoReturn

from fpdb.arguments import PathLike, absolute
from fpdb.cluster import extraction, folders, maintenance, scratch, session
from fpdb.cluster.actors import Actors
from fpdb.cluster.writing import ShardedWrites
from fpdb.database import Database, require_format, require_kind
from fpdb.errors import InvalidTypeError, InvalidValueError
from fpdb.ingest.interface import AddsFiles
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
    """Make a sharded database, and spread its shards evenly over the nodes that are running.

    Args:
        path: A new or empty folder, which is the same on every node.
        kind: What it holds, such as `fpdb.Audio()`.
        shards: The number of shards, up to 65,536. By default there is one for each node.
        address: The Ray cluster, as for `open`.
        exist_ok: Open a database that is already there, if it stores such fingerprints. It keeps its own
            settings and its own number of shards.

    Returns:
        The open database. If creation fails, the folder is left empty.

    Raises:
        ExistsError: Something is at the path on some node.
        InvalidValueError: `shards` is out of range, or the existing database holds another kind.
        InvalidTypeError: `kind` is not a kind, or is a custom kind whose class cannot be pickled.
        UnreachableError: Ray cannot be started or joined.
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
    """Open a sharded database, and start an actor for each shard.

    Args:
        path: Its folder, which is the same on every node.
        address: The Ray cluster, as "host:port" or "auto", or "local" for a Ray on this machine alone. By
            default it is the Ray that this process already uses, or else a local one.
        readonly: Refuse all writes.
        partial: Let reads leave out the shards that are missing, with a `PartialAnswerWarning`.

    Returns:
        The open database.

    Raises:
        MissingFileError: No running node has a sharded database at the path.
        MissingShardError: A shard is on no running node, and `partial` is false.
        DamagedError: The nodes disagree, or the database holds a custom kind that is not defined.
        UnreachableError: Ray cannot be started or joined.
        StateError: This process uses another Ray, or was forked from one that uses Ray.
        MissingExtraError: The installed Ray is of a version that fpdb cannot control.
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
    """Make a sharded database from an export, with the export's settings.

    Args:
        path: A new or empty folder, which is the same on every node.
        source: An export on this machine, as a path or a binary stream.
        shards: The number of shards. By default there is one for each node.
        address: The Ray cluster, as for `open`.
        progress: Called with the items done and their total.

    Returns:
        The open database. It appears whole or not at all.

    Raises:
        ExistsError: Something is at the path on some node.
        MissingFileError: There is no such export.
        DamagedError: The export is damaged or cut short.
        UnreachableError: Ray cannot be started or joined.
    """
    with exchange.opened(source) as incoming, session.joined(address) as connection:
        maintenance.build(connection, absolute(path), incoming, shards, progress or silent)
        return open(path)


class ShardedDatabase(ShardedWrites, AddsFiles, Closable):
    """An open sharded database, from `create`, `open` or `restore`. It has the operations of a `Database`.

    Each write is atomic on each shard, but not across shards, and is safe to repeat. Threads may share the
    object, and any number of clients may have the database open.

    Besides the errors of `Database`, any call may raise `MissingShardError` if it needs a shard that is
    missing, `UnreachableError` if Ray fails, and `StateError` in a forked child or after `ray.shutdown()`.
    """

    def __init__(self, actors: Actors, partial: bool, resources: ExitStack) -> None:
        super().__init__(actors, partial)
        self._resources = resources

    @property
    def path(self) -> Path:
        """The folder of the database on every node."""
        return Path(self._actors.path)

    @property
    def shards(self) -> int:
        """The number of shards."""
        return len(self._actors.shards)

    def __repr__(self) -> str:
        state = "closed" if self._gate.closed else f"shards={self.shards}"
        return f"<fpdb.cluster.ShardedDatabase {self._actors.path!r}, {state}>"

    def __reduce__(self) -> NoReturn:
        raise InvalidTypeError(
            "A sharded database cannot be sent to another process, since its actors belong to this one. "
            "Send its path, and call fpdb.cluster.open there."
        )

    def close(self) -> None:
        """Wait for the calls of other threads, and end this client's actors."""
        self._gate.close()
        self._resources.close()

    def _remote(self) -> Any:
        return functools.partial(extraction.remote, None)

    # Settings

    def reindex(self, index: Any, *, progress: Progress | None = None) -> None:
        """As `Database.reindex`, but atomic only on each shard. `progress` counts shards."""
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
        """As `Database.tune`. The settings are fitted once, on the client, and given to every shard.

        Beyond 20,000 items or 256 MB, it measures a random sample of the items. `progress` counts shards.
        """
        with self._gate if dry_run else self._writing(), self._pins(partial=False) as fixed:
            tuning = scratch.tune(fixed, self.search, samples, targets)
        if not dry_run:
            self._configure(tuning.after, self._actors.shards, progress)
        return tuning

    # Maintenance

    def info(self, *, tables: bool | None = None, progress: Progress | None = None) -> dict[str, Any]:
        """As `Database.info`, with totals. Under "shards" are each shard's node, sizes and tables."""
        with self._pins(renewable=True) as fixed:
            return maintenance.describe(fixed, tables, progress or silent)

    def check(self, *, repair: bool = False, progress: Progress | None = None) -> Report:
        """As `Database.check`, for every shard, even one that cannot be opened. `progress` counts shards.

        Each problem names its shard. If a repair fails, its error names the items that may have been dropped.
        """
        with self._writing() if repair else self._gate:
            return maintenance.check(self._actors, bool(repair), progress or silent)

    def compact(self, *, progress: Progress | None = None) -> int:
        """As `Database.compact`. Other clients must close the database first. `progress` counts shards."""
        with self._writing():
            return maintenance.compact(self._actors, progress or silent)

    def backup(self, path: PathLike, *, progress: Progress | None = None) -> None:
        """As `Database.backup`, but each shard is copied to `path` on its own node. `progress` counts shards.

        The copies together are a sharded database. A write may fall between the copies of two shards.
        """
        with self._gate:
            maintenance.back_up(self._actors, absolute(path), progress or silent)

    def reshard(self, path: PathLike, shards: int | None = None, *, progress: Progress | None = None) -> None:
        """Copy the items to a new database with another number of shards. Writes made meanwhile are left out.

        Args:
            path: A new or empty folder, which is the same on every node.
            shards: The number of shards. By default there is one for each node.
            progress: Called with the items done and their total.

        Raises:
            ExistsError: Something is at the path on some node.
            InvalidValueError: `shards` is out of range.
        """
        with self._pins(partial=False) as fixed:
            items = maintenance.outgoing(fixed)
            maintenance.build(self._actors.connection, absolute(path), items, shards, progress or silent)

    def merge(
        self,
        other: "ShardedDatabase | Database | PathLike",
        *,
        on_conflict: OnConflict = "replace",
        progress: Progress | None = None,
    ) -> int:
        """As `Database.merge`, but atomic only on each shard, and `other` may be an open sharded database.

        A path is that of an embedded database on this machine.
        """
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
        """As `Database.export`. It writes one export on this machine, with the items of all shards."""
        with self._pins() as fixed:
            return exchange.export(maintenance.outgoing(fixed), target, progress or silent)

    def import_(
        self,
        source: PathLike | BinaryIO,
        *,
        on_conflict: OnConflict = "replace",
        progress: Progress | None = None,
    ) -> int:
        """As `Database.import_`, but atomic only on each shard. `source` is on this machine."""
        with exchange.opened(source) as incoming:
            return self._take_in(incoming, on_conflict, progress)

    def _take_in(self, incoming: Incoming, on_conflict: OnConflict, progress: Progress | None) -> int:
        with self.batch() as batch:
            merging.check_fit(incoming, self.kind, self._actors.path, on_conflict)
            return maintenance.take_in(self._actors, batch, incoming, on_conflict, progress or silent)
