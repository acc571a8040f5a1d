"""Who may go ahead: one writer at a time, and no call into something that is being closed."""

import fcntl
import logging
import os
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar, Self

from fpdb.errors import StateError

_PATIENCE = 2.0  # seconds that a writer waits before it says so


def caller() -> tuple[int, int]:
    """This process and thread."""
    return os.getpid(), threading.get_ident()


class Closable(ABC):
    """A `with` block closes it."""

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Gate:
    """Calls run inside `with gate`. Closing it refuses new calls and waits for the running ones.

    It holds no lock, so a fork cannot catch it at a bad moment.
    """

    def __init__(self, closed_message: str) -> None:
        self.closed = False
        self._message = closed_message
        self._running: list[tuple[int, int]] = []

    def __enter__(self) -> None:
        self._running.append(caller())
        if self.closed:
            self.__exit__()
            raise StateError(self._message)

    def __exit__(self, *exception: object) -> None:
        self._leave(caller())

    @contextmanager
    def lent(self) -> Iterator[None]:
        """Like `with gate`, for a block that a user ends, and might end on another thread."""
        borrower = caller()
        self.__enter__()
        try:
            yield
        finally:
            self._leave(borrower)

    def _leave(self, who: tuple[int, int]) -> None:
        if who in self._running:  # not so in a child that was forked inside the call
            self._running.remove(who)

    def close(self) -> None:
        if caller() in self._running:
            raise StateError("A database cannot be closed from inside one of its own calls or transactions.")
        self.closed = True
        while any(process == os.getpid() for process, _ in tuple(self._running)):
            time.sleep(0.001)


class WriterLock:
    """An exclusive lock on a database's folder, held from the start of a transaction to its end.

    LMDB's own write lock is taken only for the moments of writing, because a wait for it cannot be
    interrupted, and because a process needs it briefly to open the tables.
    """

    _open: ClassVar[set["WriterLock"]] = set()

    def __init__(self, folder: int, path: str) -> None:
        self.owner = caller()
        self._path = path
        self._inode = os.fstat(folder)[1:3]
        self._descriptor = os.open(".", os.O_RDONLY, dir_fd=folder)
        self._open.add(self)

    def take_if_free(self) -> bool:
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    def take(self) -> None:
        if self.take_if_free():
            return
        if any(
            lock is not self and (lock.owner, lock._inode) == (self.owner, self._inode)
            for lock in tuple(self._open)
        ):
            raise StateError(
                f"This thread already has a transaction on {self._path}. Write through that one."
            )
        warn = logging.getLogger("fpdb").warning
        notice = threading.Timer(_PATIENCE, warn, ["Waiting for another writer of %r to finish.", self._path])
        notice.daemon = True
        notice.start()
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX)
        finally:
            notice.cancel()

    def close(self) -> None:
        if self in self._open:
            self._open.remove(self)
            if self.owner[0] == os.getpid():
                fcntl.flock(self._descriptor, fcntl.LOCK_UN)
            os.close(self._descriptor)

    @classmethod
    def _drop_inherited(cls) -> None:
        """A child that kept the descriptor would keep the lock after its parent's death."""
        for lock in tuple(cls._open):
            lock.close()


os.register_at_fork(after_in_child=WriterLock._drop_inherited)
