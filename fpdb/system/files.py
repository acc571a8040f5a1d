"""What is alike on all systems about an open file and its locks."""

import errno
import mmap
import os
from abc import ABC, abstractmethod
from time import sleep

from fpdb._kernels.scopes import FileNumber
from fpdb.system.forks import disown_in_children, registry_lock

Identity = tuple[int, int]

FORBIDDEN = (errno.EACCES, errno.EPERM, errno.EROFS)


def identity(status: os.stat_result) -> Identity:
    """What a file keeps when it is renamed, and no other file has while it exists."""
    return status.st_dev, status.st_ino


def pause() -> None:
    """Wait a moment while holding locks. Greenlets share their thread's locks, so none may run meanwhile."""
    sleep(0.001)  # bound at import: gevent patches either both this and the locks, or neither


class OpenFile(FileNumber, ABC):
    """A file with locks on the whole or on single bytes, which the system frees when their holder dies.

    The locks belong to the descriptor. On POSIX, LMDB's belong to the process, and are all lost when it
    closes any descriptor of that file. A forked child closes its copy, or the locks would outlive the parent.
    """

    _FLAGS = 0

    def __init__(self, path: str, write: bool = False, create: bool = False) -> None:
        flags = (os.O_RDWR if write else os.O_RDONLY) | (os.O_CREAT | os.O_EXCL if create else 0)
        try:
            with registry_lock:
                disown_in_children(self)
                self._open(path, flags | self._FLAGS)
        except BaseException:
            self.close()
            raise

    disown = FileNumber.close

    def status(self) -> os.stat_result:
        return os.fstat(self.number)

    def map(self, size: int) -> mmap.mmap:
        """The start of the file. The map keeps a lock on the whole, even if the descriptor is closed."""
        return mmap.mmap(self.number, size, access=mmap.ACCESS_READ)

    @abstractmethod
    def reserve(self, size: int) -> None:
        """Allocate the disk space now, since a write to a mapped hole on a full disk is a signal."""

    @abstractmethod
    def lock(self, shared: bool = False, wait: bool = False) -> bool:
        """Lock the whole, or turn an exclusive lock into a shared one. Ctrl-C ends a wait."""

    @abstractmethod
    def unlock(self) -> None:
        """Closing unlocks too, but not while a map, or a child that was just forked, has a copy."""

    @abstractmethod
    def lock_byte(self, byte: int, shared: bool = False, wait: bool = False) -> bool: ...

    @abstractmethod
    def unlock_byte(self, byte: int) -> None: ...

    @abstractmethod
    def others_lock(self, byte: int) -> bool: ...

    @abstractmethod
    def take_over(self, byte: int) -> bool:
        """Turn the process's exclusive lock on a byte into this descriptor's."""
