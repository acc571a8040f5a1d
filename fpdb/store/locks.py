"""The two locks that processes share: one that admits a writer, and LMDB's lock file."""

import _thread
import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import TYPE_CHECKING, ClassVar

from fpdb import system
from fpdb._kernels.scopes import Closable, caller, contextmanager
from fpdb.errors import StateError
from fpdb.system import Descriptor

if TYPE_CHECKING:
    from fpdb.system.semaphores import Semaphore

LOCK = "lock.mdb"
MAX_READERS = 1022

_PATIENCE = 2.0  # seconds that a writer waits before it says so
_LOCK_FILE_BYTES = 64 * (MAX_READERS + 2)
_USERS = 0  # LMDB's users share this byte of the lock file, and each has the byte at its process id
_LATCH, _TURNSTILE = 1 << 32, 1 << 33  # beyond any process id
_READERS_NAME, _ANNOUNCED, _WRITERS_NAME = 8, 40, 64  # places in a lock file that names semaphores


class WriterLock(Closable):
    """An exclusive lock on a database's folder, held from the start of a transaction to its end.

    LMDB's own write lock is taken only for the moments of writing, because a wait for it cannot be
    interrupted, and because a process needs it briefly to open the tables.
    """

    _taken: ClassVar[dict[system.Identity | None, "WriterLock"]] = {}

    def __init__(self, path: str) -> None:
        self._path = path
        self._owner, self._native_thread = caller(), threading.get_native_id()
        self._folder: Descriptor | None = None
        self._identity: system.Identity | None = None

    def take(self) -> None:
        while True:
            self._folder = system.folder_to_lock(self._path, LOCK)
            self._identity = identity = system.identity(self._folder.status())
            if not self._folder.lock():
                self._wait(self._folder, identity)
            if self.is_in_place():
                self._taken[identity] = self
                return
            self.close()

    def is_in_place(self) -> bool:
        """Whether the path still names the folder that is locked. On Windows that cannot be moved."""
        return system.WINDOWS or system.identity_at(self._path) == self._identity

    def _wait(self, folder: Descriptor, identity: system.Identity) -> None:
        def notice() -> None:
            if not waiting.acquire(timeout=_PATIENCE):
                logging.getLogger("fpdb").warning("Waiting for another writer of %r to finish.", self._path)

        with (waiting := _thread.allocate_lock()):
            with suppress(RuntimeError):  # no thread can be started
                _thread.start_new_thread(notice, ())  # Thread.start hangs if memory runs out meanwhile
            while (holder := self._taken.get(identity)) and holder._native_thread == self._native_thread:
                if holder._owner == self._owner:
                    raise StateError(
                        f"This thread already has a transaction on {self._path}. Write through that one."
                    )
                time.sleep(0.001)  # the holder is another greenlet, which cannot run while this one blocks
            folder.lock(wait=True)

    def close(self) -> None:
        if self._taken.get(self._identity) is self:
            del self._taken[self._identity]
        if self._folder is not None:
            self._folder.unlock()
            self._folder.close()
            self._folder = None


class LockFile(Closable):
    """lock.mdb, in which LMDB keeps the number of the last commit and a slot for each read transaction."""

    def __init__(self, name: str, data: os.stat_result) -> None:
        """A new one gets the owner and permissions of the data file, whoever creates it."""
        created = False
        try:
            self._file = Descriptor(name, write=True)
        except FileNotFoundError:
            self._file = Descriptor(name, write=True, create=True)
            created = True
        try:
            if created:
                system.copy_ownership(data, self._file.number)
            self.identity = system.identity(self._file.status())
        except BaseException:
            self._file.close()
            raise
        self._process = os.getpid()
        self.latch = Latch(self._file)
        self._semaphores: list[Semaphore] = []  # the readers' and the writers', where LMDB has them
        self._turnstile = threading.Lock()

    def is_in_use(self) -> bool:
        return self._file.others_lock(_USERS)

    def has_namesake(self) -> bool:
        """Whether a user has this process's id, by which LMDB tells the owners of slots apart."""
        return self._file.others_lock(self._process)

    def reserve(self) -> None:
        self._file.reserve(_LOCK_FILE_BYTES)

    def join(self) -> None:
        """Count as a user, so that nobody initialises the file again, not even this process."""
        self._file.lock_byte(_USERS, shared=True, wait=True)
        names = [system.read_at(self._file.number, 32, place) for place in (_READERS_NAME, _WRITERS_NAME)]
        if not self._semaphores and all(name.startswith(b"/MDB") for name in names):
            from fpdb.system.semaphores import Semaphore

            self._semaphores.extend(Semaphore(name.partition(b"\0")[0]) for name in names)

    def leave(self) -> None:
        """Do this before LMDB closes, which removes its semaphores if it finds no other user."""
        self._file.unlock_byte(_USERS)

    def taking_slots(self) -> AbstractContextManager[None]:
        """The block in which LMDB may take the mutex of the slots."""
        return self._past_turnstile() if self._semaphores else nullcontext()

    @contextmanager
    def _past_turnstile(self) -> Iterator[None]:
        """Whoever takes that semaphore holds this lock. So if it is taken now, its holder was killed."""
        with self._turnstile:
            try:
                self._file.lock_byte(_TURNSTILE, wait=True)
                self._semaphores[0].free()
                yield
            finally:
                self._file.unlock_byte(_TURNSTILE)

    def recover(self, last_commit: Callable[[], int]) -> None:
        """Do after a killed writer what LMDB does itself where it has mutexes. The caller holds the latch."""
        if self._semaphores and self._semaphores[1].free():
            os.lseek(self._file.number, _ANNOUNCED, os.SEEK_SET)
            os.write(self._file.number, last_commit().to_bytes(8, "little"))

    def secure_slots(self) -> bool:
        """Show that this process is alive, by a lock that it cannot lose by accident."""
        return self._file.take_over(self._process)

    def close(self) -> None:
        for semaphore in self._semaphores:
            semaphore.close()
        for byte in (self._process, _USERS, _LATCH):
            self._file.unlock_byte(byte)
        self._file.close()


class Latch(Closable):
    """Held for the moments in which a process opens LMDB or has one of its write transactions."""

    def __init__(self, lock_file: Descriptor) -> None:
        self._file = lock_file

    def take(self, seconds: float | None = None) -> bool:
        deadline = time.monotonic() + (seconds or 0)
        while not self._file.lock_byte(_LATCH, wait=seconds is None):
            if time.monotonic() > deadline:
                return False
            system.pause()
        return True

    def close(self) -> None:
        self._file.unlock_byte(_LATCH)
