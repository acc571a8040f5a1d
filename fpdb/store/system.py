"""What the store needs that differs between operating systems: locks, syncs, renames, owners and forks."""

import errno
import fcntl
import mmap
import os
import resource
import stat
import struct
import sys
import threading
import weakref
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from time import sleep
from typing import TYPE_CHECKING, Protocol, TypeVar

from fpdb._kernels.scopes import Closable

if TYPE_CHECKING:
    from _thread import RLock

T = TypeVar("T")
Identity = tuple[int, int]

FORBIDDEN = (errno.EACCES, errno.EPERM, errno.EROFS)


def identity(status: os.stat_result) -> Identity:
    """What a file keeps when it is renamed, and no other file has while it exists."""
    return status.st_dev, status.st_ino


def identity_at(path: str) -> Identity | None:
    try:
        return identity(os.stat(path))
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return None


def may_write(path: str) -> bool:
    return os.access(path, os.W_OK, effective_ids=True)


def copy_ownership(model: os.stat_result, file: str | int) -> None:
    """Give a file the permissions, group and owner of another, as far as this user may."""
    with suppress(PermissionError):
        os.chmod(file, stat.S_IMODE(model.st_mode))
        os.chown(file, -1, model.st_gid)
        os.chown(file, model.st_uid, -1)


def address_space() -> int | None:
    """The bytes that this process may map, if they are limited."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit


@cache
def memory() -> int:
    """The bytes of memory that this process has: the machine's, or fewer in a container."""
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_group_limits()])


def _group_limits() -> list[int]:
    """The memory limits of this process's Linux control groups, of version 1 or 2, and of their parents."""
    limits = []
    for line in _text_of("/proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name, folders = "memory.limit_in_bytes" if controllers else "memory.max", group.split("/")
            for depth in range(len(folders)):
                limit = _text_of(
                    "/".join(["/sys/fs/cgroup", controllers, *folders[: depth + 1], name])
                ).strip()
                limits += [int(limit)] if limit.isdecimal() else []
    return limits


def _text_of(path: str) -> str:
    try:
        with open(path, errors="replace") as file:
            return file.read()
    except OSError:
        return ""


def sync(path: str) -> None:
    """Make a file's content, or a folder's entries, outlast a power cut."""
    with Descriptor(path) as file:
        if hasattr(fcntl, "F_FULLFSYNC"):  # on macOS fsync stops at the drive's cache
            fcntl.fcntl(file.number, fcntl.F_FULLFSYNC)
        else:
            os.fsync(file.number)


def publish(temporary: str, path: str) -> None:
    """Rename a file or folder so that after a power cut `path` is either as before or whole."""
    sync(temporary)
    os.replace(temporary, path)
    sync(os.path.dirname(path))


def pause() -> None:
    """Wait a moment while holding locks. Greenlets share their thread's locks, so none may run meanwhile."""
    sleep(0.001)  # bound at import: gevent patches either both this and the locks, or neither


# Forks


class Inheritable(Protocol):
    def disown(self) -> None:
        """In a forked child, let go of what belongs to the parent, without disturbing the parent."""


# These are no WeakSets, whose callbacks are written in Python and would swallow a Ctrl-C.
_fork_locks: "dict[weakref.ref[RLock], None]" = {}  # oldest first
_inheritables: set[weakref.ref[Inheritable]] = set()
_held_for_fork: "list[RLock]" = []

registry_lock = threading.RLock()
"""Held briefly around changes to what a fork must know of. Nothing waits while holding it."""


def fork_lock() -> "RLock":
    """A lock between threads, which no other thread holds at the moment of a fork.

    Make locks in the order in which they are taken, or busy threads can keep a fork waiting.
    """
    with registry_lock:
        _fork_locks[weakref.ref(lock := threading.RLock(), _fork_locks.pop)] = None
    return lock


def disown_in_children(thing: Inheritable) -> None:
    with registry_lock:
        _inheritables.add(weakref.ref(thing, _inheritables.discard))


def _alive(references: Iterable[weakref.ref[T]]) -> list[T]:
    return [thing for reference in list(references) if (thing := reference()) is not None]


def _before_fork() -> None:
    """Take all locks. A thread may take them in another order, so give all back if one is slow to come."""
    while True:
        registry_lock.acquire()
        _held_for_fork.append(registry_lock)
        for lock in _alive(_fork_locks):
            if not lock.acquire(timeout=0.01):
                _after_fork()
                with lock:
                    break
            _held_for_fork.append(lock)
        else:
            return


def _after_fork() -> None:
    for _ in range(len(_held_for_fork)):
        _held_for_fork.pop().release()


def _after_fork_in_child() -> None:
    _after_fork()
    for thing in _alive(_inheritables):
        thing.disown()


os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork_in_child)


# Locks between processes

if sys.platform == "darwin":
    _SET, _WAIT, _GET = 90, 91, 92
    _FLOCK, _TYPE_FIELD = struct.Struct("qqihh"), 3

    def _byte_lock(lock_type: int, byte: int) -> bytes:
        return _FLOCK.pack(byte, 1, 0, lock_type, os.SEEK_SET)

else:
    _SET, _WAIT, _GET = fcntl.F_OFD_SETLK, fcntl.F_OFD_SETLKW, fcntl.F_OFD_GETLK
    _FLOCK, _TYPE_FIELD = struct.Struct("hhqqi0q"), 0

    def _byte_lock(lock_type: int, byte: int) -> bytes:
        return _FLOCK.pack(lock_type, os.SEEK_SET, byte, 1, 0)


class Descriptor(Closable):
    """An open file or folder, with locks on the whole or on single bytes.

    The locks belong to the descriptor, unlike LMDB's, which belong to the process and are all lost when it
    closes any descriptor of that file. A forked child closes its copy, or the locks would outlive the parent.
    """

    number = -1

    def __init__(self, path: str, write: bool = False, create: bool = False) -> None:
        flags = (os.O_RDWR if write else os.O_RDONLY) | (os.O_CREAT | os.O_EXCL if create else 0)
        with registry_lock:
            disown_in_children(self)
            self.number = os.open(path, flags | os.O_NONBLOCK, 0o666)  # or a named pipe would block

    def close(self) -> None:
        number, self.number = self.number, -1
        if number >= 0:
            os.close(number)

    disown = close

    def status(self) -> os.stat_result:
        return os.fstat(self.number)

    def map(self, size: int) -> mmap.mmap:
        """The start of the file. The map keeps a lock on the whole, even if the descriptor is closed."""
        return mmap.mmap(self.number, size, access=mmap.ACCESS_READ)

    def reserve(self, size: int) -> None:
        """Allocate the disk space now, since a write to a mapped hole on a full disk is a signal."""
        status = self.status()
        if hasattr(os, "posix_fallocate") and status.st_blocks * 512 < (status.st_size or size):
            os.posix_fallocate(self.number, 0, status.st_size or size)

    def lock(self, shared: bool = False, wait: bool = False) -> bool:
        mode = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
        try:
            fcntl.flock(self.number, mode if wait else mode | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    def unlock(self) -> None:
        """Closing unlocks too, but not while a child that was just forked still has its copy."""
        if self.number >= 0:
            fcntl.flock(self.number, fcntl.LOCK_UN)

    def lock_byte(self, byte: int, shared: bool = False, wait: bool = False) -> bool:
        request = _byte_lock(fcntl.F_RDLCK if shared else fcntl.F_WRLCK, byte)
        try:
            fcntl.fcntl(self.number, _WAIT if wait else _SET, request)
        except BlockingIOError:
            return False
        return True

    def unlock_byte(self, byte: int) -> None:
        if self.number >= 0:
            fcntl.fcntl(self.number, _SET, _byte_lock(fcntl.F_UNLCK, byte))

    def others_lock(self, byte: int) -> bool:
        answer = fcntl.fcntl(self.number, _GET, _byte_lock(fcntl.F_WRLCK, byte))
        return bool(_FLOCK.unpack(answer)[_TYPE_FIELD] != fcntl.F_UNLCK)

    def take_over(self, byte: int) -> bool:
        """Turn the process's exclusive lock on a byte into this descriptor's."""
        fcntl.lockf(self.number, fcntl.LOCK_UN, 1, byte)
        return self.lock_byte(byte)
