"""One opening of a data file by LMDB, and the rules by which processes share that file.

1. Whoever uses the lock file holds a shared lock on the data file. So a process that gets an exclusive lock
   is alone, and it initialises the lock file, or starts a new one, while all others wait.
2. The lock file must have the number of the data file's last commit. One that has not is replaced.
3. A snapshot is intact if at most one commit has followed it, since LMDB keeps the last two, or else if it
   has a slot in the lock file that writers use. A process that can have no slot reads on the first ground.
"""

import errno
import itertools
import os
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import TYPE_CHECKING, ClassVar

import lmdb

from fpdb import system
from fpdb._kernels.scopes import contextmanager
from fpdb.errors import DamagedError, Error, ReadOnlyError, StateError, StorageError
from fpdb.store import files, pages, room
from fpdb.store.files import FIRST_TABLE
from fpdb.store.locks import LOCK, MAX_READERS, LockFile
from fpdb.store.paging import Pager
from fpdb.store.scheme import MAX_TABLES
from fpdb.system import Descriptor

if TYPE_CHECKING:
    from lmdb import Transaction, _Database

Stamp = tuple[int, int, int, int]

_READER_PATIENCE = 1.0  # seconds for which a reader waits for the latch, before it maps the file read-only
_OPENING_SECONDS = 0.1  # in which an opener of release 1, which takes no latch, should have set up its locks
_epochs = itertools.count()
_opening_by_path = system.fork_lock()
"""Held while LMDB may have locks on the wrong files, because the path has just come to name others."""


class OutdatedError(Exception):
    """The files are not, or no longer, those of this mapping. Map again."""


def stamp_of(name: str) -> Stamp | None:
    """What changes when a data file is written to or replaced."""
    try:
        status = os.stat(name)
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return None
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def require_permission(path: str) -> None:
    if not (system.may_write(path) and system.may_write(os.path.join(path, files.DATA))):
        files.require_database(path)
        raise _forbidden(path)


def _forbidden(path: str) -> ReadOnlyError:
    return ReadOnlyError(
        f"{path} cannot be written by this process's user. Open it with readonly=True, "
        f"or let that user write to the folder, {files.DATA} and {LOCK}."
    )


class Mapping:
    """The caller keeps threads apart, and forks away."""

    _open: ClassVar[set["Mapping"]] = set()
    env: lmdb.Environment

    def __init__(self, identity: system.Identity) -> None:
        self.identity = identity
        self.epoch = next(_epochs)
        """Within one epoch, pointers into the map and what was read of a segment stay valid."""
        self.handles: list[_Database] = []
        self.refusal: Error | None = None
        """Why this mapping cannot write."""
        self.origin: bytes | None = None
        self.entries_synced = False
        self._lock: LockFile | None = None
        self._head: pages.Head | None = None
        self._found: room.Found | None = None
        self._stamp: Stamp = (*identity, 0, 0)
        self._commit = -1  # the last that was announced when the file had that stamp

    # Opening

    def open(self, path: str, at_least: int, patient: bool) -> None:
        """Map the file with all the rights that this process has. Close the mapping if this raises."""
        self._open.add(self)
        with files.data_file(path) as data:
            try:
                self._head = pages.Head(data, path)
                alone = self._claim(data, path)
                if self._lock is None:
                    data.unlock()
                    self._map(data, path, at_least)
                else:
                    with self._lock.latch as latch:
                        if not latch.take(None if patient else _READER_PATIENCE):
                            self.refusal = StateError(f"{path} is held by a writer that has stalled.")
                        self._map_with_slots(self._lock, data, path, at_least, alone)
                    data.lock(shared=True, wait=True)
            except BaseException:
                self._unmap()
                data.unlock()  # or a map in the traceback would keep the lock
                raise
        if not self.review(path):
            raise OutdatedError

    def _claim(self, data: Descriptor, path: str) -> bool:
        """Lock the data file, and open the lock file if this process can use it. True if it is alone."""
        deadline = time.monotonic() + _OPENING_SECONDS
        while True:
            if not (alone := data.lock()):
                data.lock(shared=True, wait=True)
            if system.identity(data.status()) != self.identity or not self.is_in_place(path):
                raise OutdatedError
            self._open_lock_file(path, data.status(), alone)
            if alone or self._lock is None or self._lock.is_in_use() or time.monotonic() > deadline:
                break
            self._close_lock_file()
            data.unlock()
            system.pause()
        with _opening_by_path:
            has_namesake = self._lock is not None and self._lock.has_namesake()
        if has_namesake:
            self._close_lock_file()
            self.refusal = StateError(
                f"{path} is open in another process with the id {os.getpid()}, probably in another "
                "container. Give the containers one PID namespace, or open it with readonly=True."
            )
        elif self._lock is None or not system.may_write(os.path.join(path, files.DATA)):
            self.refusal = _forbidden(path)
        return alone

    def _open_lock_file(self, path: str, data: os.stat_result, alone: bool) -> None:
        name, is_writer = os.path.join(path, LOCK), system.may_write(os.path.join(path, files.DATA))
        try:
            if alone and is_writer and os.path.exists(name) and not system.may_write(name):
                os.unlink(name)
            if is_writer or os.path.exists(name):  # a mere reader's file might shut the writers out
                self._lock = LockFile(name, data)
            if self._lock and self._serves_other_data(self._lock, alone):
                self._discard_lock_file(path)
                raise OutdatedError
        except FileExistsError:
            raise OutdatedError from None
        except OSError as error:
            self._close_lock_file()
            if error.errno not in system.FORBIDDEN:
                raise

    def _serves_other_data(self, lock: LockFile, alone: bool) -> bool:
        """As a lock file does after only the data file was replaced."""
        own = (mapping._lock for mapping in self._open.copy() if mapping is not self)
        return (alone and lock.is_in_use()) or any(each and each.identity == lock.identity for each in own)

    def _map_with_slots(
        self, lock: LockFile, data: Descriptor, path: str, at_least: int, alone: bool
    ) -> None:
        if not self.is_in_place(path) or lock.has_namesake():
            raise OutdatedError
        lock.reserve()
        try:
            if lock.is_in_use():
                lock.join()
            self._map(data, path, at_least)
        except (OSError, lmdb.Error) as error:
            if files.errno_of(error) == errno.ENOENT:  # LMDB's named mutexes have gone with their last user
                raise OutdatedError from None
            raise
        lock.join()
        # A process that died with this id has left slots, which LMDB frees only when this one closes.
        if not lock.secure_slots() or (not alone and f"\n{os.getpid():10} " in self.env.readers()):
            raise OutdatedError
        self.free_dead_slots()

    def _map(self, data: Descriptor, path: str, at_least: int) -> None:
        head = self._head
        assert head is not None
        head.refuse_truncated(path)
        self.page_size, self.last_commit = head.page_size, head.last_commit
        if not self.refusal:
            self._found = room.Found(os.path.join(path, files.DATA), data.status(), head.last_commit())
        with _opening_by_path:
            try:
                self._open_lmdb(path, head, at_least)
            finally:
                if not self.is_in_place(path):  # so LMDB has met other files than those that are locked
                    self._unmap()
                    raise OutdatedError
        self.pager = Pager(self.size, self.page_size)
        self._halfway = max((head.used_bytes() + self.size) // 2, head.used_bytes())
        if self.refusal:
            self.open_handles(path, None)
        else:
            with self._begin_writing(path) as txn:
                self.open_handles(path, txn)

    def _open_lmdb(self, path: str, head: pages.Head, outgrown: int) -> None:
        refusal: Exception = OutdatedError()
        for size in room.map_sizes(head, outgrown, len(self._open) - 1, writable=not self.refusal):
            try:
                with self._taking_slots():
                    self.env = lmdb.open(
                        os.fsencode(path),
                        map_size=size,
                        readonly=self.refusal is not None,
                        lock=self._lock is not None,
                        create=False,
                        mode=0o666,
                        max_readers=MAX_READERS,
                        max_dbs=FIRST_TABLE + MAX_TABLES,
                        lib_version=files.ENGINE,
                    )
            except lmdb.Error as error:
                if files.errno_of(error) not in (errno.ENOMEM, errno.ENOSPC):
                    raise
                refusal = error
            else:
                self.size = size
                return
        if files.errno_of(refusal) == errno.ENOMEM:
            needed = max(head.file_size(), outgrown)
            raise StorageError(
                f"{path} needs {needed:,} bytes of address space. Raise the limit (ulimit -v)."
            )
        raise refusal

    def open_handles(self, path: str, txn: "Transaction[bytes] | None", wanted: int = 0) -> None:
        """Open all named databases, create tables until there are `wanted` databases, and commit.

        None is ever deleted, since its handle would then address whichever database took its slot.
        """
        handles = list(self.handles)
        with suppress(lmdb.NotFoundError, lmdb.IncompatibleError), self._taking_slots():
            while len(handles) < FIRST_TABLE + MAX_TABLES:
                name = files.database_name(len(handles))
                handles.append(self.env.open_db(name, txn=txn, create=len(handles) < wanted))
        if len(handles) < FIRST_TABLE:
            raise DamagedError(f"{path} is an LMDB database, but not one of fpdb.")
        if txn is not None:
            txn.commit()
        self.handles = handles

    # Reading

    def begin_reading(self) -> "Transaction[memoryview]":
        with self._taking_slots():
            return self.env.begin(buffers=True)

    def free_dead_slots(self) -> bool:
        with self._taking_slots():
            return self.env.reader_check() > 0

    def _taking_slots(self) -> AbstractContextManager[None]:
        return self._lock.taking_slots() if self._lock else nullcontext()

    # Whether the files are still what was mapped

    def is_in_place(self, path: str) -> bool:
        """Whether a process that opened the path now would use the same files."""
        return system.identity_at(os.path.join(path, files.DATA)) == self.identity and (
            self._lock is None or system.identity_at(os.path.join(path, LOCK)) == self._lock.identity
        )

    def is_unchanged(self, stamp: Stamp | None) -> bool:
        """If not, `review` it."""
        return stamp == self._stamp and self.last_commit() == self._commit

    def review(self, path: str) -> bool:
        """Whether the mapping can go on. It does while the path names no database at all."""
        assert self._head is not None
        if self._head.file_size() < self._stamp[2]:
            return False
        before, stamp = self.last_commit(), stamp_of(os.path.join(path, files.DATA))
        if stamp is not None and not self.is_in_place(path):
            return False
        with self.begin_reading() as txn:
            announced = txn.id()
            if not before - 1 <= announced <= self.last_commit():  # a commit is announced after it is written
                self._discard_lock_file(path)
                return False
            origin = bytes(txn.get(files.ORIGIN, db=self.handles[files.META]) or b"") or None
        # A file that was copied over this one has another origin. Without one, any unexplained write counts.
        unexplained = stamp not in (None, self._stamp) and announced <= self._commit
        if origin != self.origin or (unexplained and not origin):
            self.epoch, self.origin = next(_epochs), origin
        self._stamp, self._commit = stamp or self._stamp, announced
        return True

    def protects(self, version: int, origin: bytes | None, path: str) -> bool:
        """Whether no page of that commit, on which a read transaction is open, can have been reused."""
        later = self.last_commit() - version
        if later < 0 or (origin and origin != self.origin):
            return False
        return later <= 1 or (self._lock is not None and self.is_in_place(path))

    def file_size(self) -> int:
        assert self._head is not None
        return room.size_without_room(self._head)

    def is_half_spent(self) -> bool:
        """Whether the data has filled half of the room that the map had."""
        assert self._head is not None
        return self._head.used_bytes() > self._halfway

    # Writing

    @contextmanager
    def writing(self, path: str) -> Iterator["Transaction[bytes]"]:
        """A write transaction, which is aborted unless the block commits it."""
        assert self._lock is not None
        with self._lock.latch as latch:
            latch.take()
            with self._begin_writing(path) as txn:
                yield txn

    @contextmanager
    def _begin_writing(self, path: str) -> Iterator["Transaction[bytes]"]:
        """This also announces a commit whose writer was killed just after writing it."""
        assert self._lock is not None
        self._lock.recover(self.last_commit)
        txn = self.env.begin(write=True)
        try:
            if txn.id() != self.last_commit() + 1:
                self._discard_lock_file(path)
                raise OutdatedError
            yield txn
        finally:
            txn.abort()

    # Closing

    def _discard_lock_file(self, path: str) -> None:
        if self._lock is not None and self.is_in_place(path):
            system.discard(os.path.join(path, LOCK))

    def _close_lock_file(self) -> None:
        if self._lock is not None:
            self._lock.close()
            self._lock = None

    def disown(self) -> None:
        """In a forked child, give up the lock on the data file. The rest waits for `close`."""
        if self._head is not None:
            self._head.close()

    def _unmap(self) -> None:
        if self._lock is not None:
            self._lock.leave()
        if hasattr(self, "env"):
            self.env.close()
        self._close_lock_file()
        self.disown()

    def close(self) -> None:
        self._unmap()
        if self._found is not None:
            room.give_back(self._found, is_ours=bool(self.handles))
            self._found = None
        self._open.discard(self)
