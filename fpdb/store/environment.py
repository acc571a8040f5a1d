"""The LMDB environment of a folder. A process has one for each folder, however often it is opened."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import TYPE_CHECKING, ClassVar, Protocol

import lmdb

from fpdb.errors import DamagedError, ReadOnlyError, StateError, StorageError
from fpdb.store import files
from fpdb.store.locks import WriterLock
from fpdb.store.scheme import MAX_TABLES

if TYPE_CHECKING:
    from lmdb import Transaction, _Database

META, ITEMS, FIRST_TABLE = range(3)
"""The named databases are known by these numbers."""

_DRAIN_SECONDS = 10


class Records(Protocol):
    """The entries of the named databases at one moment."""

    path: str
    page_size: int

    def get(self, database: int, key: bytes) -> memoryview | None: ...


class ReadTransaction:
    """A read transaction, which threads may share. Its buffers are valid until it is closed."""

    def __init__(self, environment: "Environment", txn: "Transaction[memoryview]") -> None:
        self.environment = environment
        self.path, self.page_size = environment.path, environment.page_size
        self.version = txn.id()
        self.databases = len(environment._handles)  # LMDB hides handles that are opened later
        self._txn: Transaction[memoryview] | None = txn

    def get(self, database: int, key: bytes) -> memoryview | None:
        with self.environment._mutex:
            try:
                return self._live().get(key, db=self.environment._handles[database])
            except lmdb.Error as error:
                raise files.explained(error, self.environment.path) from None

    def used_bytes(self) -> int:
        """The size of the pages that hold this snapshot."""
        with files.explaining(self.path), self.environment._mutex:
            stats = [self._live().stat(handle) for handle in self.environment._handles[: self.databases]]
        return self.page_size * sum(s["branch_pages"] + s["leaf_pages"] + s["overflow_pages"] for s in stats)

    def check(self) -> None:
        self._live()

    def _live(self) -> "Transaction[memoryview]":
        if self._txn is None:
            raise StateError("This snapshot has ended, or belongs to the process from which this one forked.")
        return self._txn

    def close(self) -> None:
        environment = self.environment
        with environment._mutex:
            if self._txn is not None:
                self._txn.abort()
                self._txn = None
                environment._readings.remove(self)
                if environment._draining:
                    environment._changed.notify_all()


class Writing:
    """A write transaction."""

    def __init__(self, txn: "Transaction[bytes]", handles: "list[_Database]") -> None:
        self._txn, self._handles = txn, handles

    def put(self, database: int, key: bytes, value: bytes) -> None:
        self._txn.put(key, value, db=self._handles[database])

    def delete_range(self, database: int, start: bytes, stop: bytes) -> None:
        cursor = self._txn.cursor(self._handles[database])
        while cursor.set_range(start) and cursor.key() < stop:
            cursor.delete()


class Environment:
    _shared: ClassVar[dict[tuple[int, int], "Environment"]] = {}
    _registry: ClassVar[threading.RLock] = threading.RLock()

    def __init__(self, path: str, folder: int) -> None:
        self.path = path
        self.epoch = 0
        """Counts the times that the file was mapped. A pointer into the map holds within one epoch."""
        self.page_size = 0
        self._folder, self._data = folder, -1
        self._env: lmdb.Environment | None = None
        self._handles: list[_Database] = []
        self._users = 0
        self._writable = False
        self._reset_threading()

    def _reset_threading(self) -> None:
        self._mutex = threading.RLock()  # around each call on a read transaction, and around remapping
        self._write_mutex = threading.RLock()  # around each write transaction; taken before `_mutex`
        self._changed = threading.Condition(self._mutex)
        self._readings: set[ReadTransaction] = set()
        self._draining = False

    # Sharing

    @classmethod
    def share(cls, path: str) -> "Environment":
        """The folder's environment, which this call does not map. Close it once for each call."""
        with files.explaining(path), cls._registry:
            folder = files.open_folder(path)
            inode = os.fstat(folder)
            self = cls._shared.setdefault((inode.st_dev, inode.st_ino), cls(path, folder))
            if self._folder != folder:
                os.close(folder)
            self.path = path
            self._users += 1
        return self

    @classmethod
    def attach(cls, path: str, readonly: bool) -> "Environment":
        self = cls.share(path)
        try:
            with files.explaining(path):
                self._prepare(readonly)
        except BaseException:
            self.close()
            raise
        return self

    def _prepare(self, readonly: bool) -> None:
        if not readonly and not self._permits(".", files.DATA, files.LOCK):
            raise ReadOnlyError(f"{self.path} cannot be written. Open it with readonly=True.")
        if self._writable or (readonly and self._data >= 0):
            return
        with self._write_mutex, self._mutex, closing(self.writer_lock()) as lock:
            # A reader maps the file writable too if that takes no waiting, since a writer in this process
            # would otherwise have to wait for the reader's snapshots to end before it could.
            writable = not readonly or (self._permits(".", files.DATA, files.LOCK) and lock.take_if_free())
            if self._data < 0 or writable > self._writable:
                with self._unmapped("opened for writing"):
                    self._writable = writable
                    self._map()

    def _permits(self, *names: str) -> bool:
        paths = (os.path.join(self.path, name) for name in names)
        return all(os.access(path, os.W_OK) for path in paths if os.path.exists(path))

    def close(self) -> None:
        with self._registry:
            self._users -= 1
            if self._users == 0:
                inode = os.fstat(self._folder)
                del self._shared[inode.st_dev, inode.st_ino]
                for reading in tuple(self._readings):
                    reading.close()
                self._unmap()
                os.close(self._folder)

    def writer_lock(self) -> WriterLock:
        return WriterLock(self._folder, self.path)

    # Mapping

    def _map(self, at_least: int = 0) -> None:
        self._unmap()
        self._data = files.claim_data(self.path)
        try:
            self._env = self._open_lmdb(max(os.fstat(self._data).st_size, at_least))
            files.refuse_truncated(self._env, self._data, self.path)
            self.page_size = self._env.stat()["psize"]
            self._open_handles()
        except BaseException:
            self._unmap()
            raise

    def _open_lmdb(self, needed: int) -> lmdb.Environment:
        lockable = self._permits(files.LOCK if os.path.exists(os.path.join(self.path, files.LOCK)) else ".")
        if lockable:
            files.reserve_lock_file(self.path)
        for size in files.map_sizes(needed):
            try:
                return lmdb.open(
                    os.fsencode(self.path),
                    map_size=size,
                    readonly=not self._writable,
                    lock=lockable,
                    create=False,
                    mode=0o666,
                    max_readers=files.MAX_READERS,
                    max_dbs=FIRST_TABLE + MAX_TABLES,
                    lib_version=files.ENGINE,
                )
            except lmdb.MemoryError:
                continue
        raise StorageError(
            f"{self.path} needs {needed:,} bytes of address space. Raise the limit (ulimit -v)."
        )

    def _unmap(self) -> None:
        self.epoch += 1
        self._handles = []
        if self._env is not None:
            self._env.close()
        if self._data >= 0:
            os.close(self._data)
        self._env, self._data = None, -1

    @contextmanager
    def _unmapped(self, purpose: str) -> Iterator[None]:
        """Wait until this process reads nothing, and let go of the file. Its next use maps it anew."""
        with self._write_mutex, self._mutex:
            self._draining = True
            try:
                if not self._changed.wait_for(lambda: not self._readings, _DRAIN_SECONDS):
                    raise StateError(
                        f"{self.path} cannot be {purpose} while this process has a snapshot open."
                    )
                self._unmap()
                yield
            finally:
                self._draining = False
                self._changed.notify_all()

    def _mapped(self) -> lmdb.Environment:
        if self._data < 0:  # after a fork, say
            with self._write_mutex, self._mutex:
                if self._data < 0:
                    self._map()
        assert self._env is not None
        return self._env

    def _grow(self) -> None:
        size = self._mapped().info()["map_size"]
        with self._unmapped("given more address space"):
            self._map(size)

    # Named databases

    def _open_handles(self, wanted: int = 0) -> None:
        """Open all named databases, and create tables until there are `wanted` databases.

        None is ever deleted, since its handle would then address whichever database took its slot.
        """
        env = self._mapped()
        handles = list(self._handles)
        txn = env.begin(write=True) if self._writable else None
        try:
            while len(handles) < FIRST_TABLE + MAX_TABLES:
                try:
                    name = files.database_name(len(handles))
                    handles.append(env.open_db(name, txn=txn, create=len(handles) < wanted))
                except (lmdb.NotFoundError, lmdb.IncompatibleError):
                    break
            if len(handles) < FIRST_TABLE:
                raise DamagedError(f"{self.path} is an LMDB database, but not one of fpdb.")
            if txn is not None:
                txn.commit()
        finally:
            if txn is not None:
                txn.abort()
        self._handles = handles

    def open_tables(self, count: int | None, create: bool = False) -> None:
        """Have handles of at least `count` tables, or with None of all that exist."""
        with files.explaining(self.path), self._write_mutex, self._mutex:
            wanted = FIRST_TABLE + (count or 0)
            if count is None or len(self._handles) < wanted:
                self._open_handles(wanted if create else 0)
            if len(self._handles) < wanted:
                raise DamagedError(
                    f"{self.path} is damaged: table {len(self._handles) - FIRST_TABLE} is gone."
                )

    # Transactions

    def read(self) -> ReadTransaction:
        try:
            while True:
                try:
                    self._mapped()
                    with self._mutex:
                        while self._draining:
                            self._changed.wait()
                        if self._env is not None:
                            reading = ReadTransaction(self, self._env.begin(buffers=True))
                            self._readings.add(reading)
                            return reading
                except lmdb.MapResizedError:
                    self._grow()
                except lmdb.ReadersFullError:
                    if not self._mapped().reader_check():
                        raise StateError(
                            f"{self.path} already has {files.MAX_READERS:,} snapshots open."
                        ) from None
        except (lmdb.Error, OSError) as error:
            raise files.explained(error, self.path) from None

    def write(self, changes: Callable[[Writing], None]) -> None:
        """Make the changes durable, all or none. The caller holds the writer lock."""
        with files.explaining(self.path), self._write_mutex:
            while True:
                env = self._mapped()
                env.reader_check()  # a killed reader's slot would keep its pages from being reused
                try:
                    with env.begin(write=True) as txn:
                        changes(Writing(txn, self._handles))
                    return
                except (lmdb.MapFullError, lmdb.MapResizedError):
                    self._grow()

    def catch_up(self) -> None:
        """Make the last commit visible, should its writer have been killed between syncing and announcing it.

        LMDB does so for the next write transaction, by when we would have built on the commit before.
        """
        with files.explaining(self.path), self._write_mutex, suppress(lmdb.MapResizedError):
            self._mapped().begin(write=True).abort()

    def databases(self) -> int:
        return len(self._handles)

    # The file

    def file_size(self) -> int:
        self._mapped()
        return os.fstat(self._data).st_size

    @contextmanager
    def replacing(self, purpose: str) -> Iterator[str]:
        """The file that the block writes under this name becomes the data file. Hold the writer lock."""
        with files.explaining(self.path):
            with self._unmapped(purpose), files.unshared(self.path, purpose):
                pass  # rather refuse now than after the work
            with files.draft(self.path) as name:
                yield name
                files.sync(name)
                # The lock file describes the old data file until its last user lets go of it.
                with self._unmapped(purpose), files.unshared(self.path, purpose):
                    files.adopt_draft(self.path)

    # Forks

    @classmethod
    def _before_fork(cls) -> None:
        """Let no thread be inside LMDB, where the child could not take its transaction away."""
        cls._registry.acquire()
        for environment in cls._shared.values():
            environment._write_mutex.acquire()
            environment._mutex.acquire()

    @classmethod
    def _after_fork_in_parent(cls) -> None:
        for environment in cls._shared.values():
            environment._mutex.release()
            environment._write_mutex.release()
        cls._registry.release()

    @classmethod
    def _after_fork_in_child(cls) -> None:
        cls._registry = threading.RLock()
        for environment in cls._shared.values():
            # Aborting these, as closing the environment would, frees the parent's reader slots.
            # py-lmdb does not abort an inherited transaction that is merely dropped.
            for reading in environment._readings:
                reading._txn = None
            environment._reset_threading()
            if environment._data >= 0:
                os.close(environment._data)
                environment._data = -1


os.register_at_fork(
    before=Environment._before_fork,
    after_in_parent=Environment._after_fork_in_parent,
    after_in_child=Environment._after_fork_in_child,
)
