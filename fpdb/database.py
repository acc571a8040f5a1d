"""Creating, opening, configuring and looking after a database."""

import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, cast

from fpdb import kinds
from fpdb._kernels.scopes import contextmanager
from fpdb.arguments import PathLike, absolute
from fpdb.errors import ExistsError, InvalidTypeError, InvalidValueError, StateError
from fpdb.ingest.interface import AddsFiles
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


def _loader_of_one_format(path: str) -> Callable[[dict[str, Any]], Kind]:
    """A handle extracts before it looks at the database, so it follows the path only to the same format."""
    formats: list[object] = []

    def load(header: dict[str, Any]) -> Kind:
        kind = kinds.from_header(header)
        if not formats:
            formats.append(kind._format)
        if kind._format != formats[0]:
            raise StateError(f"{path} was replaced by a database of {kind!r}. Open it again.")
        return kind

    return load


def _tuned(view: View, samples: Iterable[Any] | None, targets: dict[str, Any]) -> Tuning:
    kind = kind_of(view)
    return kind._tune(view, samples, **checked_options(kind, "tune", targets))


def create(path: PathLike, kind: Kind, *, exist_ok: bool = False) -> "Database":
    """Make a database, which is a folder, for one kind of item.

    Args:
        path: A new path or an empty folder. Missing parent folders are made.
        kind: What to store, such as `fpdb.Audio()` or `fpdb.Bits(64)`.
        exist_ok: Open a database that is already there, if it stores such fingerprints. It keeps its own
            settings.

    Returns:
        The database, open for reading and writing.

    Raises:
        ExistsError: Something else is at the path, or a database is and `exist_ok` is false.
        InvalidValueError: The existing database stores other fingerprints.
        InvalidTypeError: `kind` is not a kind of item.
        ReadOnlyError: This user may not write there.
        StorageError: The disk is full or has failed.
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
    """Open a database.

    Args:
        path: The database's folder. The handle follows this path if another database is moved there.
        readonly: Refuse all changes. The folder then need not be writable.

    Returns:
        The open database, which a `with` block closes.

    Raises:
        MissingFileError: There is no database at the path.
        DamagedError: The files are damaged, are not fpdb's, or have a newer format.
        ReadOnlyError: This user may not read the database, or may not write it and `readonly` is false.
        StateError: A process in another container has the same id and the database open.
        StorageError: The process has run out of descriptors or address space.
    """
    return Database(path, readonly=readonly)


def check(path: PathLike, *, repair: bool = False, progress: Progress | None = None) -> Report:
    """Look for damage, even in a database that cannot be opened.

    Args:
        path: The database's folder.
        repair: Write the database anew if it is damaged. Tables are rebuilt from the fingerprints, and the
            items that the report calls lost are dropped.
        progress: Called now and then with `(done, total)`.

    Returns:
        A report of the problems, and of the items that are intact and lost.

    Raises:
        MissingFileError: There is no database at the path.
        DamagedError: A repair cannot read the settings or the list of segments. Restore a backup.
        StateError: A repair is needed while another process has the database open.
    """
    return (checking.repair if repair else checking.check)(
        absolute(path), kinds.from_header, progress or silent
    )


def restore(path: PathLike, source: PathLike | BinaryIO, *, progress: Progress | None = None) -> "Database":
    """Make a new database from an export, with its settings. It appears whole or not at all.

    Args:
        path: A new path or an empty folder.
        source: The path of an export, or a binary stream of one.
        progress: Called now and then with `(done, total)`.

    Returns:
        The new database, open for reading and writing.

    Raises:
        ExistsError: Something is at `path`.
        MissingFileError: There is no file at `source`.
        DamagedError: The export is cut short or altered, or is no export.
        StorageError: The disk is full or has failed.
    """
    with (
        exchange.opened(source) as incoming,
        files.new_folder(absolute(path)) as folder,
        create(folder, incoming.kind) as new,
        new._writer() as writer,
    ):
        merging.take_in(new._store, writer, incoming, "replace", progress or silent)
    return Database(path)


class Database(Writes, AddsFiles, Closable):
    """An open database. Each read sees the latest commit, and each write is a transaction of its own.

    Threads may share it, and a forked child may go on using it. It is pickled as its path, so it reopens in a
    worker process. `fpdb.open` makes one, and names the errors.

    Args:
        path: The database's folder.
        readonly: Whether to refuse writes.
    """

    _retunes = True

    def __init__(self, path: PathLike, *, readonly: bool = False) -> None:
        path = absolute(path)
        self._store = Store(path, _loader_of_one_format(path), bool(readonly))
        self._release = weakref.finalize(self, self._store.close)
        self._release.atexit = False  # a daemon thread may still be searching then
        self._gate = Gate(f"The database {self._store.path} is closed.")
        self._snapshots: weakref.WeakSet[Snapshot] = weakref.WeakSet()
        try:
            self._kind = cast(Kind, self._store.open())
        except BaseException:
            self.close()
            raise

    def __reduce__(self) -> tuple[Callable[[str], "Database"], tuple[str]]:
        with self._gate:
            return partial(type(self), readonly=self._store.readonly), (self._store.path,)

    @property
    def path(self) -> Path:
        """The absolute path of the database's folder."""
        return Path(self._store.path)

    def __repr__(self) -> str:
        return f"<fpdb.Database {self._store.path!r}{', closed' if self._gate.closed else ''}>"

    def close(self) -> None:
        """Wait for the calls and transactions of other threads, and end all snapshots.

        Closing it again does nothing.

        Raises:
            StateError: This is called from inside one of the database's own calls or transactions.
        """
        self._gate.close()
        for snapshot in list(self._snapshots):
            snapshot.close()
        self._store.close()
        self._release.detach()

    def snapshot(self) -> Snapshot:
        """Fix the present state, for several reads that must agree.

        Returns:
            The database as it is now, unchanging whatever is written later. A `with` block closes it.

        Raises:
            StateError: The database is closed, or has 1,022 snapshots open.
        """
        with self._gate:
            return self._snapshot_of(self._store.view)

    def transaction(self) -> AbstractContextManager[Transaction]:
        """Begin a `with` block whose writes are all durable when it ends, or all undone if it raises.

        It waits for any other writer. Readers never wait for it.

        Returns:
            A context manager that gives the `Transaction`, through which the block reads and writes.

        Raises:
            ReadOnlyError: The database was opened with `readonly=True`.
            StateError: This thread already has a transaction on the database, or the database was moved or
                replaced before the block ended.
            StorageError: The disk is full or has failed.
        """
        return self._changes()

    def reindex(self, index: Any, *, progress: Progress | None = None) -> None:
        """Rebuild the tables from the stored fingerprints, in one transaction.

        Args:
            index: An index of `Bits`, or the same kind with other settings.
            progress: Called now and then with `(done, total)`.

        Raises:
            InvalidValueError: The index or the settings do not fit the stored fingerprints.
            ReadOnlyError: The database was opened with `readonly=True`.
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
        """Fit the settings to what is stored and to sample queries, in one transaction.

        Args:
            samples: Queries like those that you expect, each a damaged copy of a stored item.
            dry_run: Only report what would change.
            progress: Called now and then with `(done, total)`.
            **targets: What to aim for. Each kind has its own targets.

        Returns:
            The settings before and after, with what was measured.

        Raises:
            InvalidTypeError: The kind has no such target.
            InvalidValueError: A target is out of range, or the samples cannot be used.
            ReadOnlyError: The database was opened with `readonly=True`, and this is no dry run.
        """
        if dry_run:
            with self._view() as view:
                return _tuned(view, samples, targets)
        with self._writer() as writer:
            with writer.view() as view:
                tuning = _tuned(view, samples, targets)
            writer.configure(tuning.after, progress)
        return tuning

    def info(self, *, tables: bool | None = None, progress: Progress | None = None) -> dict[str, Any]:
        """Describe the database.

        Args:
            tables: Whether to count each table's keys, postings and fullest list. That reads the tables, so
                by default it is done only up to 32 MB.
            progress: Called now and then with `(done, total)`.

        Returns:
            The kind, the settings, the numbers of items and bytes, and the counts of the tables or None.

        Raises:
            DamagedError: A table cannot be read.
        """
        with self._view() as view:
            return describing.describe(view, tables, progress or silent)

    def check(self, *, repair: bool = False, progress: Progress | None = None) -> Report:
        """Look for damage, as `fpdb.check` does.

        Args:
            repair: Write the database anew if it is damaged, without the items that are lost.
            progress: Called now and then with `(done, total)`.

        Returns:
            A report of the problems, and of the items that are intact and lost.

        Raises:
            ReadOnlyError: `repair` is asked of a database that was opened with `readonly=True`.
            StateError: A repair is needed while another process has the database open.
        """
        with self._gate:
            if repair:
                self._store.require_writable()
            return check(self.path, repair=repair, progress=progress)

    def compact(self, *, progress: Progress | None = None) -> int:
        """Merge all segments, drop removed items, and shrink the file.

        Args:
            progress: Called now and then with `(done, total)`.

        Returns:
            How many bytes the file gave back.

        Raises:
            StateError: Another process has the database open, or this one keeps a snapshot open.
            ReadOnlyError: The database was opened with `readonly=True`.
            StorageError: There is no room for the new file beside the old one.
        """
        with self._gate:
            return copying.compact(self._store, progress or silent)

    def backup(self, path: PathLike, *, progress: Progress | None = None) -> None:
        """Copy the latest commit to a new database, which appears whole or not at all. Writers go on.

        Args:
            path: A new path or an empty folder, which may be a mount point.
            progress: Called now and then with `(done, total)`.

        Raises:
            ExistsError: Something is at the path.
            DamagedError: A block of this database fails its checksum.
            StorageError: The disk is full or has failed.
        """
        with self._view() as view:
            copying.back_up(view, absolute(path), progress or silent)

    def merge(
        self,
        other: "Database | PathLike",
        *,
        on_conflict: OnConflict = "replace",
        progress: Progress | None = None,
    ) -> int:
        """Add the items of another database in one transaction.

        Args:
            other: An open database, or the path of one.
            on_conflict: What happens to a name that is in both. The incoming item may `"replace"` ours,
                we may `"keep"` ours, or it is an `"error"`.
            progress: Called now and then with `(done, total)`.

        Returns:
            How many items were taken.

        Raises:
            InvalidValueError: The other database stores other fingerprints, or is this one.
            ExistsError: A name is in both, and `on_conflict` is `"error"`.
            ReadOnlyError: The database was opened with `readonly=True`.
        """
        with ExitStack() as stack:
            if not isinstance(other, Database):
                other = stack.enter_context(Database(other, readonly=True))
            if other._store.identity() == self._store.identity():
                raise InvalidValueError(f"{self.path} cannot be merged into itself.")
            with self._writer() as writer, other._view() as view:
                incoming = merging.from_database(view)
                return merging.take_in(self._store, writer, incoming, on_conflict, progress or silent)

    def export(self, target: PathLike | BinaryIO, *, progress: Progress | None = None) -> int:
        """Write the settings and all items in a form that any machine can read.

        Args:
            target: A new path, where the file appears whole or not at all, or a binary stream.
            progress: Called now and then with `(done, total)`.

        Returns:
            How many items were written.

        Raises:
            ExistsError: Something is at the path.
            DamagedError: An item of this database cannot be read.
            StorageError: The disk is full or has failed.
        """
        with self._view() as view:
            return exchange.export(merging.from_database(view), target, progress or silent)

    def import_(
        self,
        source: PathLike | BinaryIO,
        *,
        on_conflict: OnConflict = "replace",
        progress: Progress | None = None,
    ) -> int:
        """Add the items of an export in one transaction. `fpdb.restore` makes a new database of one.

        Args:
            source: The path of an export, or a binary stream of one.
            on_conflict: What happens to a name that is in both. The incoming item may `"replace"` ours,
                we may `"keep"` ours, or it is an `"error"`.
            progress: Called now and then with `(done, total)`.

        Returns:
            How many items were taken.

        Raises:
            DamagedError: The export is cut short or altered, or is no export.
            InvalidValueError: The export holds other fingerprints.
            ExistsError: A name is in both, and `on_conflict` is `"error"`.
            ReadOnlyError: The database was opened with `readonly=True`.
        """
        with exchange.opened(source) as incoming, self._writer() as writer:
            return merging.take_in(self._store, writer, incoming, on_conflict, progress or silent)

    @contextmanager
    def _changes(self) -> Iterator[Transaction]:
        with self._writer() as writer:
            transaction = Transaction(writer, self._snapshot_of)
            try:
                yield transaction
            finally:
                transaction._end()

    def _snapshot_of(self, open_view: Callable[[], View]) -> Snapshot:
        view = open_view()
        try:
            snapshot = Snapshot(view, self._gate, self)
            self._snapshots.add(snapshot)
        except BaseException:
            view.close()
            raise
        return snapshot

    @contextmanager
    def _view(self) -> Iterator[View]:
        with self._gate, self._store.view() as view, view.reading.verified():
            yield view

    def _steady(self) -> Snapshot:
        return self.snapshot()

    @contextmanager
    def _writer(self) -> Iterator[Writer]:
        with self._gate.lent(), self._store.writer() as writer:
            yield writer
            if self._retunes:
                writer.configure(cast(Kind, writer.scheme)._for_size(writer.settled().size))

    def _cached_kind(self) -> Kind:
        with self._gate:
            return self._kind
