"""Creating, opening and closing a database, and beginning its snapshots and transactions."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, cast

from fpdb import kinds
from fpdb._kernels.scopes import contextmanager
from fpdb.arguments import PathLike, absolute
from fpdb.errors import ExistsError, InvalidTypeError, InvalidValueError, StateError
from fpdb.ingest.interface import AddsFiles
from fpdb.kinds.base import Kind
from fpdb.maintenance import exchange, merging
from fpdb.maintenance.operations import Maintains
from fpdb.store import Closable, Gate, Progress, Store, View, Writer, files, silent
from fpdb.transactions import Snapshot, Transaction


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


class Database(Maintains, AddsFiles, Closable):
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
