"""How much room to grow a memory map has beyond its data.

A map cannot grow while its process reads, so it should rarely have to. On POSIX, room takes only address
space. On Windows LMDB makes the file as long as its map, without filling the disk where files can be sparse.
So there the room is modest, and the last process to close the file cuts it off.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from fpdb import system
from fpdb.errors import DamagedError
from fpdb.store.pages import Head

_MOST_ROOM = 256 << 30
_WINDOWS_ROOM = 512 << 20  # beyond as much again as the data
_LONGEST_VALUE = 1 << 16  # and more. No page that is in use lies behind so many zeros.


def map_sizes(head: Head, outgrown: int, others: int, writable: bool) -> Iterator[int]:
    """Sizes to try, largest first, after a map of `outgrown` bytes was too small and beside `others` maps."""
    length, used = head.file_size(), head.used_bytes()
    if not system.WINDOWS:
        # The shares of a thousand maps add up to less than half of the address space.
        share = system.address_space() // (16 + 16 * others)
        yield from _halving(max(length, outgrown), min(share, max(_MOST_ROOM, length)))
        return
    room = used + _WINDOWS_ROOM
    if writable and (length <= outgrown or length < used + room // 2):
        # Windows does not shorten a file that others have mapped.
        yield from (size for size in _halving(max(used, outgrown), room) if size > length)
    if length > outgrown or not writable:
        yield length


def _halving(needed: int, room: int) -> Iterator[int]:
    while room > 2 << 20:
        yield (needed + room) >> 20 << 20
        room //= 2
    yield (needed + (2 << 20)) >> 20 << 20


def size_without_room(head: Head) -> int:
    return min(head.file_size(), head.used_bytes()) if system.WINDOWS else head.file_size()


class Found(NamedTuple):
    """A data file as it was before it was mapped."""

    name: str
    status: os.stat_result
    commit: int


def give_back(found: Found, is_ours: bool) -> None:
    """On Windows, cut off the room unless the file is still in use. One that was only read is as it was.

    Room that other processes have left goes too, unless the file has turned out to be another program's.
    """
    if not system.WINDOWS:
        return
    with suppress(OSError, DamagedError), system.Descriptor(found.name, write=True) as data:
        if not data.lock() or system.identity(data.status()) != system.identity(found.status):
            return
        with Head(data, found.name) as head:
            end, commit, page_size = head.used_bytes(), head.last_commit(), head.page_size
        # Only zeros are cut, since a damaged header may be wrong about the end.
        while filled := len(system.read_at(data.number, _LONGEST_VALUE, end).rstrip(b"\0")):
            end += -(-filled // page_size) * page_size
        is_as_found = commit == found.commit and (found.status.st_size <= end or not is_ours)
        if (end := found.status.st_size if is_as_found else end) < data.status().st_size:
            os.ftruncate(data.number, end)
            data.close()
            if is_as_found:
                os.utime(found.name, ns=(found.status.st_atime_ns, found.status.st_mtime_ns))
