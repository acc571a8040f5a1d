"""A data file read without LMDB, which trusts its pages and ends the process when they deceive it.

page        u64 number, u16 unused, u16 flags, u16 end of the node offsets, u16 unused, u16 offsets[]
node        u32 size of the value, u16 flags, u16 size of the key, the key, the value or its u64 first page
            In a branch the first six bytes are the number of the child page.
meta page   after the header: u32 magic, and at fixed places the page size, the root, the last page in use and
            the commit's number
"""

import os
import struct
from bisect import bisect_right
from functools import lru_cache
from typing import NamedTuple

from fpdb import system
from fpdb._kernels.scopes import Closable
from fpdb.errors import DamagedError
from fpdb.store import files

_HEADER = struct.Struct("<Q2xHH2x")
_NODE = struct.Struct("<IHH")
_META = struct.Struct("<16x4s20xI84xQQQ")
_DATABASE = struct.Struct("<40xQ")
_BRANCH, _LEAF, _OVERFLOW_VALUE = 1, 2, 1
_PAGE_SIZES = (1 << 12, 1 << 13, 1 << 14, 1 << 15)
_MAX_DEPTH = 32
_MAX_VALUE = 1 << 24


class _Node(NamedTuple):
    key: bytes
    size: int
    flags: int
    rest: memoryview


class Head(Closable):
    """The two meta pages of a file that is in use, as they are at each moment."""

    def __init__(self, data: system.Descriptor, path: str) -> None:
        length, start = data.status().st_size, system.read_at(data.number, _META.size, 0)
        magic, page_size, *_ = _META.unpack(start.ljust(_META.size, b"\0"))
        self.page_size: int = page_size
        if magic != files.MAGIC or self.page_size not in _PAGE_SIZES:
            state = "is not an LMDB file" if length else "is empty"
            raise DamagedError(f"{path} is damaged or is not an fpdb database: its {files.DATA} {state}.")
        if length < 2 * self.page_size:
            raise _cut_short(path)
        self._pages = data.map(2 * self.page_size)
        self.file_size = self._pages.size
        self._commits, self._last_pages = (
            memoryview(self._pages).cast("Q")[_META.size // 8 - back :: self.page_size // 8]
            for back in (1, 2)
        )

    def last_commit(self) -> int:
        first, second = self._commits[0], self._commits[1]
        return first if first > second else second

    def used_bytes(self) -> int:
        """How far into the file LMDB may read."""
        return (self._last_pages[self._commits[1] > self._commits[0]] + 1) * self.page_size

    def refuse_truncated(self, path: str) -> None:
        """Reading past the end of a mapped file is a signal. But the missing pages may all be free ones."""
        while True:
            commit = self.last_commit()
            if self.used_bytes() <= self.file_size() or not files.page_faults(path):
                return
            if commit == self.last_commit():
                raise _cut_short(path)

    def close(self) -> None:
        self._commits.release()
        self._last_pages.release()
        self._pages.close()


def _cut_short(path: str) -> DamagedError:
    return DamagedError(
        f"{path} is damaged: its {files.DATA} has been cut short. Restore it from a backup, "
        "or run fpdb check to see what a repair would save."
    )


class Pages:
    """The latest commit that the file still describes. What cannot be reached is missing.

    No writer may run meanwhile.
    """

    def __init__(self, descriptor: int, path: str) -> None:
        self.path = path
        self._descriptor = descriptor
        self._length = os.fstat(descriptor).st_size
        self._page = lru_cache(256)(self._read_page)
        commits = [
            (commit, root, size)
            for offset in (0, *_PAGE_SIZES)
            for magic, size, root, _, commit in [_META.unpack(self._read(offset, _META.size))]
            if magic == files.MAGIC and size in _PAGE_SIZES and offset in (0, size)
        ]
        if not commits:
            raise DamagedError(f"{path} is damaged or is not an fpdb database: {files.DATA} has no header.")
        _, self._root, self.page_size = max(commits)
        self.may_be_behind = len(commits) < 2
        """LMDB keeps the last two commits, and the one that is gone may be the later."""

    def get(self, database: int, key: bytes) -> memoryview | None:
        record = self._find(self._root, files.database_name(database))
        if record is None or len(record) != _DATABASE.size:
            return None
        return self._find(_DATABASE.unpack(record)[0], key)

    def _read(self, offset: int, size: int) -> bytes:
        """With zeros past the end of the file, and for what the disk cannot read."""
        try:
            return system.read_at(self._descriptor, size, min(offset, self._length)).ljust(size, b"\0")
        except OSError:
            return bytes(size)

    def _read_page(self, number: int) -> tuple[int, list[_Node]]:
        page = memoryview(self._read(number * self.page_size, self.page_size))
        _, flags, end = _HEADER.unpack_from(page)
        nodes = []
        for offset in page[_HEADER.size : min(end & ~1, self.page_size)].cast("H"):
            if offset + _NODE.size <= self.page_size:
                size, node_flags, key_size = _NODE.unpack_from(page, offset)
                body = page[offset + _NODE.size :]
                nodes.append(_Node(bytes(body[:key_size]), size, node_flags, body[key_size:]))
        return flags, nodes

    def _find(self, number: int, key: bytes) -> memoryview | None:
        for _ in range(_MAX_DEPTH):
            flags, nodes = self._page(number)
            if flags & _LEAF:
                return next((self._value(node) for node in nodes if node.key == key), None)
            if not (flags & _BRANCH and nodes):
                break
            child = nodes[bisect_right(nodes, key, lo=1, key=lambda node: node.key) - 1]
            number = child.size | child.flags << 32
        return None

    def _value(self, node: _Node) -> memoryview:
        if not node.flags & _OVERFLOW_VALUE:
            return node.rest[: node.size]
        start = int.from_bytes(node.rest[:8], "little") * self.page_size + _HEADER.size
        return memoryview(self._read(start, min(node.size, _MAX_VALUE)))
