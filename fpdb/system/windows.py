"""Windows. posix.py says what each function is for.

A file that is open can be neither removed nor replaced, and nor can a folder above it be renamed. Locks are
mandatory, so ours lie beyond the end of any file.
"""

import _winapi
import ctypes
import errno
import io
import msvcrt
import os
import stat
import sys
import time
from contextlib import suppress
from ctypes import wintypes
from functools import cache
from typing import Any

from fpdb.system.files import OpenFile, pause

assert sys.platform == "win32"

_FAIL_IMMEDIATELY, _EXCLUSIVE = 1, 2
_REPLACE_EXISTING, _WRITE_THROUGH = 1, 8
_GENERIC_WRITE, _SHARE_ALL, _OPEN_EXISTING, _BACKUP_SEMANTICS = 0x40000000, 7, 3, 0x02000000
_ACCESS_DENIED, _SHARING_VIOLATION, _LOCK_VIOLATION, _DISK_FULL = 5, 32, 33, 39
_WHOLE = 1 << 62  # the byte that stands for the whole file
_SCANNER_SECONDS = 1.0  # for which a virus scanner or the search indexer may hold a file that was just closed

_kernel = ctypes.WinDLL("kernel32", use_last_error=True)


def _function(name: str, *parameters: Any, result: Any = wintypes.BOOL) -> Any:
    function = getattr(_kernel, name)
    function.argtypes, function.restype = parameters, result
    return function


_HANDLE, _DWORD, _POINTER, _TEXT = wintypes.HANDLE, wintypes.DWORD, wintypes.LPVOID, wintypes.LPCWSTR
_lock_file = _function("LockFileEx", _HANDLE, _DWORD, _DWORD, _DWORD, _DWORD, _POINTER)
_unlock_file = _function("UnlockFile", _HANDLE, _DWORD, _DWORD, _DWORD, _DWORD)
_move_file = _function("MoveFileExW", _TEXT, _TEXT, _DWORD)
_create_file = _function(
    "CreateFileW", _TEXT, _DWORD, _DWORD, _POINTER, _DWORD, _DWORD, _HANDLE, result=_HANDLE
)
_flush = _function("FlushFileBuffers", _HANDLE)
_close = _function("CloseHandle", _HANDLE)
_memory_status = _function("GlobalMemoryStatusEx", _POINTER)

# Files


def read_at(number: int, size: int, offset: int) -> bytes:
    """No other thread may use the descriptor meanwhile."""
    position = os.lseek(number, 0, os.SEEK_CUR)
    try:
        os.lseek(number, offset, os.SEEK_SET)
        return os.read(number, size)
    finally:
        os.lseek(number, position, os.SEEK_SET)


def replace(source: str, target: str) -> None:
    """Raises PermissionError if either stays open somewhere."""
    deadline = time.monotonic() + _SCANNER_SECONDS
    while not _move_file(source, target, _REPLACE_EXISTING | _WRITE_THROUGH):
        code = ctypes.get_last_error()
        if code not in (_ACCESS_DENIED, _SHARING_VIOLATION) or time.monotonic() > deadline:
            raise OSError(0, ctypes.FormatError(code), source, code, target)
        pause()


def status(path: str) -> os.stat_result:
    """`os.stat` may answer from the folder's listing, which lacks a file's id, if the file is in use."""
    try:
        with Descriptor(path) as file:
            return file.status()
    except PermissionError:  # as for a folder
        return os.stat(path)


def may_write(path: str) -> bool:
    """`os.access` knows nothing of access control lists, so a file is tried. For a folder it is True."""
    try:
        with Descriptor(path, write=True):
            return True
    except OSError:
        return os.path.isdir(path)


def copy_ownership(model: os.stat_result, file: str | int) -> None:
    """A new file inherits the permissions of its folder."""


def sync(path: str) -> None:
    if not os.path.isdir(path):
        with Descriptor(path, write=True) as file:
            os.fsync(file.number)
        return
    # Not every user and file system can flush a folder. Renames are written through in any case.
    folder = _create_file(path, _GENERIC_WRITE, _SHARE_ALL, None, _OPEN_EXISTING, _BACKUP_SEMANTICS, None)
    if folder != _HANDLE(-1).value:
        _flush(folder)
        _close(folder)


def discard(path: str) -> None:
    """It keeps its name. Whoever next opens it alone starts it afresh."""


def is_hidden(entry: os.DirEntry[str]) -> bool:
    attributes = entry.stat(follow_symlinks=False).st_file_attributes
    return entry.name.startswith(".") or bool(attributes & stat.FILE_ATTRIBUTE_HIDDEN)


def is_link(entry: os.DirEntry[str]) -> bool:
    is_junction = entry.stat(follow_symlinks=False).st_reparse_tag == stat.IO_REPARSE_TAG_MOUNT_POINT
    return is_junction or entry.is_symlink()


def errno_of(code: int) -> int:
    return errno.ENOSPC if code == _DISK_FULL else OSError(0, "", None, code).errno or 0


def is_broken_pipe(error: BaseException) -> bool:
    """The C library reports a write to a closed pipe as an invalid argument."""
    if isinstance(error, OSError) and error.errno == errno.EINVAL:
        return error.filename is None and error.winerror is None
    return isinstance(error, BrokenPipeError)


class _Pipe(io.RawIOBase):
    """It waits until there is something to read, since Ctrl-C cannot end a wait inside ReadFile."""

    name = "<stdin>"

    def readable(self) -> bool:
        return True

    def fileno(self) -> int:
        return 0

    def readinto(self, buffer: Any) -> int:
        handle, start = msvcrt.get_osfhandle(0), time.monotonic()
        with suppress(OSError):  # as at the pipe's end, which the read then reports
            while not _winapi.PeekNamedPipe(handle)[0]:
                time.sleep(min((time.monotonic() - start) / 4, 0.05))
        data = os.read(0, len(buffer))
        buffer[: len(data)] = data
        return len(data)


def let_ctrl_c_end_reading() -> None:
    if (stdin := sys.__stdin__) and sys.stdin is stdin and stat.S_ISFIFO(os.fstat(0).st_mode):
        sys.stdin = io.TextIOWrapper(io.BufferedReader(_Pipe()), stdin.encoding)


# Limits


def address_space() -> int:
    return 1 << 47


@cache
def memory() -> int:
    status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which begins with its size
    _memory_status(status)
    return int(status[1])


# Locks between processes


class Descriptor(OpenFile):
    _FLAGS = os.O_BINARY
    _is_exclusive = False

    def reserve(self, size: int) -> None:
        """Windows allocates a file when its length is set."""

    def lock(self, shared: bool = False, wait: bool = False) -> bool:
        if not self.lock_byte(_WHOLE, shared, wait):
            return False
        if shared and self._is_exclusive:  # it now has both locks, and the exclusive one goes first
            self._unlock_once(_WHOLE)
        self._is_exclusive = not shared
        return True

    def unlock(self) -> None:
        self._is_exclusive = False
        self.unlock_byte(_WHOLE)

    def lock_byte(self, byte: int, shared: bool = False, wait: bool = False) -> bool:
        """It polls, since Ctrl-C cannot end a wait inside LockFileEx."""
        flags = _FAIL_IMMEDIATELY | (0 if shared else _EXCLUSIVE)
        handle = msvcrt.get_osfhandle(self.number)
        while not _lock_file(handle, flags, 0, 1, 0, (ctypes.c_uint64 * 4)(0, 0, byte)):  # an OVERLAPPED
            if (code := ctypes.get_last_error()) != _LOCK_VIOLATION:
                raise ctypes.WinError(code)
            if not wait:
                return False
            pause()
        return True

    def unlock_byte(self, byte: int) -> None:
        while self.number >= 0 and self._unlock_once(byte):  # shared locks add up
            pass

    def _unlock_once(self, byte: int) -> bool:
        return bool(_unlock_file(msvcrt.get_osfhandle(self.number), byte & 0xFFFFFFFF, byte >> 32, 1, 0))

    def others_lock(self, byte: int) -> bool:
        """This descriptor must not lock that byte."""
        if not self.lock_byte(byte):
            return True
        self.unlock_byte(byte)
        return False

    def take_over(self, byte: int) -> bool:
        """Here LMDB takes no such lock, but asks the system whether a process is alive."""
        return True


def folder_to_lock(path: str, stand_in: str) -> Descriptor:
    name = os.path.join(path, stand_in)
    if not os.path.exists(name):
        with suppress(FileExistsError):
            return Descriptor(name, write=True, create=True)
    return Descriptor(name)
