"""Linux and macOS."""

import errno
import fcntl
import mmap
import os
import resource
import stat
import struct
import sys
from contextlib import suppress
from functools import cache

from fpdb.system.files import OpenFile

assert sys.platform != "win32"

# Files

read_at = os.pread
replace = os.replace
status = os.stat


def may_write(path: str) -> bool:
    return os.access(path, os.W_OK, effective_ids=True)


def copy_ownership(model: os.stat_result, file: str | int) -> None:
    """Give a file the permissions, group and owner of another, as far as this user may."""
    with suppress(PermissionError):
        os.chmod(file, stat.S_IMODE(model.st_mode))
        os.chown(file, -1, model.st_gid)
        os.chown(file, model.st_uid, -1)


def sync(path: str) -> None:
    """Make a file's content, or a folder's entries, outlast a power cut."""
    with Descriptor(path) as file:
        if hasattr(fcntl, "F_FULLFSYNC"):  # on macOS fsync stops at the drive's cache
            try:
                fcntl.fcntl(file.number, fcntl.F_FULLFSYNC)
                return
            except OSError as error:
                if error.errno not in (errno.ENOTSUP, errno.EINVAL, errno.ENOTTY):  # of some file systems
                    raise
        os.fsync(file.number)


def discard(path: str) -> None:
    """Take away the name of a file that is open."""
    with suppress(FileNotFoundError):
        os.unlink(path)


def is_hidden(entry: os.DirEntry[str]) -> bool:
    return entry.name.startswith(".")


def is_link(entry: os.DirEntry[str]) -> bool:
    return entry.is_symlink()


def errno_of(code: int) -> int:
    """Of an error code that LMDB has from the system."""
    return code


def is_broken_pipe(error: BaseException) -> bool:
    return isinstance(error, BrokenPipeError)


def let_ctrl_c_end_reading() -> None:
    """Of standard input, when that is a pipe which has stalled. Here it always does."""


# Limits


def address_space() -> int:
    """The bytes that this process may map."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return 1 << _address_bits() if limit == resource.RLIM_INFINITY else min(limit, 1 << _address_bits())


@cache
def _address_bits() -> int:
    """Some ARM kernels give a process only 39 bits. Linux puts new maps near the top of what there is."""
    from fpdb._kernels.paging import address_of

    with mmap.mmap(-1, 1) as page:
        return min(address_of(memoryview(page)).bit_length(), 47) if sys.platform == "linux" else 46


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


# Locks between processes

if sys.platform == "darwin":
    _SET, _WAIT, _GET = 90, 91, 92  # F_OFD_* of sys/fcntl.h, which Python's builds for macOS may lack
    _FLOCK, _TYPE_FIELD = struct.Struct("qqihh"), 3

    def _byte_lock(lock_type: int, byte: int) -> bytes:
        return _FLOCK.pack(byte, 1, 0, lock_type, os.SEEK_SET)

else:
    _SET, _WAIT, _GET = fcntl.F_OFD_SETLK, fcntl.F_OFD_SETLKW, fcntl.F_OFD_GETLK
    _FLOCK, _TYPE_FIELD = struct.Struct("hhqqi0q"), 0

    def _byte_lock(lock_type: int, byte: int) -> bytes:
        return _FLOCK.pack(lock_type, os.SEEK_SET, byte, 1, 0)


class Descriptor(OpenFile):
    _FLAGS = os.O_NONBLOCK  # or a named pipe would block

    def reserve(self, size: int) -> None:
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
        fcntl.lockf(self.number, fcntl.LOCK_UN, 1, byte)
        return self.lock_byte(byte)


def folder_to_lock(path: str, stand_in: str) -> Descriptor:
    """What to lock for a folder. Where a folder cannot be locked, that is the file of this name in it."""
    return Descriptor(path)
