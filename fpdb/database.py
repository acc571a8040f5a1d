"""Creating, opening, configuring and looking after a database."""

import weakref
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO, cast

from fpdb import kinds
from fpdb.arguments import PathLike, absolute
from fpdb.errors import ExistsError, InvalidTypeError, InvalidValueError
from fpdb.kinds.base import Kind, Tuning, checked_options
from fpdb.maintenance import describing, exchange, merging
from fpdb.maintenance.merging import OnConflict
from fpdb.reading import kind_of
from fpdb.results import Report
from fpdb.store import Closable, Gate, Progress, Store, View, Writer, checking, copying, files, silent
from fpdb.transactions import Snapshot, Transaction
from fpdb.writing import Writes


def require_kind(kind: object) -> None:
    if not isinstance(kind, Kind):
        raise InvalidTypeError(
            f"kind must be a kind of item, such as fpdb.Audio() or fpdb.Bits(64), not {kind!r}."
        )


def require_format(path: str, stored: Kind, wanted: Kind) -> None:
    if stored._format != wanted._format:
        raise InvalidValueError(f"{path} holds {stored!r}, not {wanted!r}. Use another database.")


def _tuned(view: View, samples: Iterable[Any] | None, targets: dict[str, Any]) -> Tuning:
    kind = kind_of(view)
    return kind._tune(view, samples, **checked_options(kind, "tune", targets))


def create(path: PathLike, kind: Kind, *, exist_ok: bool = False) -> "Database":
    """Make a database, which is a folder, for one kind of item.

    With `exist_ok`, one that is there is opened if it stores such fingerprints. It keeps its own settings.
    """
    require_kind(kind)
    path = absolute(path)
    if not Store.create(path, kind) and not exist_ok:
        raise ExistsError(f"There is a database at {path} already. Open it, or pass exist_ok=True.")
    with ExitStack() as unless_fit:
        database = unless_fit.enter_context(Database(path))
        require_format(path, database.kind, kind)
        unless_fit.pop_all()
    return database


def open(path: PathLike, *, readonly: bool = False) -> "Database":
    """Open a database. With `readonly` it cannot be changed, and its folder need not be writable."""
    return Database(path, readonly=readonly)


def check(path: PathLike, *, repair: bool = False, progress: Progress | None = None) -> Report:
    """Look for damage, even in a database that cannot be opened, and with `repair` write it anew without.

    A repair rebuilds tables from the fingerprints, and drops the items that the report calls lost.
    """
    return (checking.repair if repair else checking.check)(
        absolute(path), kinds.from_header, progress or silent
    )


def restore(path: PathLike, source: PathLike | BinaryIO, *, progress: Progress | None = None) -> "Database":
    """Make a new database from an export, with its settings. It appears whole or not at all."""
    with (
        exchange.opened(source) as incoming,
        files.new_folder(absolute(path)) as folder,
        create(folder, incoming.kind) as new,
        new._writer() as writer,
    ):
        merging.take_in(new._store, writer, incoming, "replace", progress or silent)
    return Database(path)


class Database(Writes, Closable):
    """An open database. Each read sees the latest commit, and each write is a transaction of its own.

    Threads may share it, and a forked child may go on using it.
    """

    _retunes = True

    def __init__(self, path: PathLike, *, readonly: bool = False) -> None:
        self._store = Store(absolute(path), kinds.from_header, bool(readonly))
        self._release = weakref.finalize(self, self._store.close)
        self._release.atexit = False  # a daemon thread may still be searching then
        self._gate = Gate(f"The database {self._store.path} is closed.")
        self._snapshots: weakref.WeakSet[Snapshot] = weakref.WeakSet()
        self._kind = self.kind

    @property
    def path(self) -> Path:
        return Path(self._store.path)

    def __repr__(self) -> str:
        return f"<fpdb.Database {self._store.path!r}{', closed' if self._gate.closed else ''}>"

    def close(self) -> None:
        """Wait for the calls and transactions of other threads, and end all snapshots."""
        self._gate.close()
        for snapshot in list(self._snapshots):
            snapshot.close()
        self._release()

    def snapshot(self) -> Snapshot:
        """The database as it is now, unchanging whatever is written later."""
        with self._gate:
            return self._snapshot_of(self._store.view())

    @contextmanager
    def transaction(self) -> Iterator[Transaction]:
        """A `with` block whose writes are all durable when it ends, or all undone if it raises.

        It waits for any other writer. Readers never wait for it.
        """
        with self._writer() as writer:
            transaction = Transaction(writer, self._snapshot_of)
            try:
                yield transaction
            finally:
                transaction._end()

    def reindex(self, index: Any, *, progress: Progress | None = None) -> None:
        """Rebuild the tables from the stored fingerprints, in one transaction.

        `index` is an index of `Bits`, or the same kind with other settings.
        """
        with self._writer() as writer:
            writer.configure(cast(Kind, writer.scheme)._with_index(index), progress)

    def tune(
        self,
        samples: Iterable[Any] | None = None,
        *,
        dry_run: bool = False,
        progress: Progress | None = None,
        **targets: Any,
    ) -> Tuning:
        """Fit the settings to what is stored and to sample queries, in one transaction."""
        if dry_run:
            with self._view() as view:
                return _tuned(view, samples, targets)
        with self._writer() as writer:
            with writer.view() as view:
                tuning = _tuned(view, samples, targets)
            writer.configure(tuning.after, progress)
        return tuning

    def info(self, *, tables: bool | None = None, progress: Progress | None = None) -> dict[str, Any]:
        """The kind, the settings, the sizes, and each table's keys, postings and fullest list.

        Counting those reads the tables, so above 32 MB it is done only with `tables=True`.
        """
        with self._view() as view:
            return describing.describe(view, tables, progress or silent)

    def check(self, *, repair: bool = False, progress: Progress | None = None) -> Report:
        """`fpdb.check` for this database."""
        with self._gate:
            if repair:
                self._store.require_writable()
            return check(self.path, repair=repair, progress=progress)

    def compact(self, *, progress: Progress | None = None) -> int:
        """Merge all segments, drop removed items, and return how many bytes the file gave back.

        It refuses while another process has the database open.
        """
        with self._gate:
            return copying.compact(self._store, progress or silent)

    def backup(self, path: PathLike, *, progress: Progress | None = None) -> None:
        """Copy the latest commit to a new database, which appears whole or not at all. Writers go on."""
        with self._view() as view:
            copying.back_up(view, absolute(path), progress or silent)

    def merge(
        self,
        other: "Database | PathLike",
        *,
        on_conflict: OnConflict = "replace",
        progress: Progress | None = None,
    ) -> int:
        """Add the items of another database in one transaction, and return how many were taken.

        Where a name is in both, the other's item may "replace" ours, we may "keep" ours, or it is an "error".
        """
        with ExitStack() as stack:
            if not isinstance(other, Database):
                other = stack.enter_context(Database(other, readonly=True))
            if other._store.environment is self._store.environment:
                raise InvalidValueError(f"{self.path} cannot be merged into itself.")
            with self._writer() as writer, other._view() as view:
                incoming = merging.from_database(view)
                return merging.take_in(self._store, writer, incoming, on_conflict, progress or silent)

    def export(self, target: PathLike | BinaryIO, *, progress: Progress | None = None) -> int:
        """Write the settings and all items to a new file or a binary stream, and return how many they are."""
        with self._view() as view:
            return exchange.export(merging.from_database(view), target, progress or silent)

    def import_(
        self,
        source: PathLike | BinaryIO,
        *,
        on_conflict: OnConflict = "replace",
        progress: Progress | None = None,
    ) -> int:
        """`merge` for an export. `fpdb.restore` makes a new database of one."""
        with exchange.opened(source) as incoming, self._writer() as writer:
            return merging.take_in(self._store, writer, incoming, on_conflict, progress or silent)

    def _changes(self) -> AbstractContextManager[Transaction]:
        return self.transaction()

    def _snapshot_of(self, view: View) -> Snapshot:
        snapshot = Snapshot(view, self._gate, self)
        self._snapshots.add(snapshot)
        return snapshot

    @contextmanager
    def _view(self) -> Iterator[View]:
        with self._gate, self._store.view() as view:
            yield view

    def _steady(self) -> Snapshot:
        return self.snapshot()

    @contextmanager
    def _writer(self) -> Iterator[Writer]:
        with self._gate.lent(), self._store.locked(), self._store.writer() as writer:
            yield writer
            if self._retunes:
                writer.configure(cast(Kind, writer.scheme)._for_size(writer.settled().size))

    def _cached_kind(self) -> Kind:
        with self._gate:
            return self._kind
