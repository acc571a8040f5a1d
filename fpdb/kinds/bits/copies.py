"""Bit-sliced copies of segments, which a process keeps in memory once it scans them often.

Slicing a segment costs as much as several scans of its rows. A large batch slices as it goes, but a lone
query needs the planes ready. A copy is made when the scans without it have lost as much time as making it
takes, so a process that searches once pays nothing. A copy lives as long as its segment, and only in memory.
"""

import os
import weakref
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from fpdb.errors import InvalidValueError
from fpdb.store import View
from fpdb.store.rows import Bytes
from fpdb.store.segment import Cache

LIMIT_VARIABLE = "FPDB_SCAN_CACHE_MB"

_LINE = 64


@dataclass(slots=True)
class _Copy:
    data: Bytes | None = None
    lost: float = 0
    """The time that scans would have saved with the copy, as a share of the time that making it takes."""


_copies: weakref.WeakKeyDictionary[Cache, dict[int, _Copy]] = weakref.WeakKeyDictionary()
"""For each segment, by the number of leading bits."""
_allocations: weakref.WeakValueDictionary[int, Bytes] = weakref.WeakValueDictionary()


def _group_limits() -> list[int]:
    """The memory limits of this process's Linux control groups, of version 1 or 2, and of their parents."""
    limits = []
    for line in _text_of(Path("/proc/self/cgroup")).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group), *Path(group).parents):
                limit = _text_of(Path(f"/sys/fs/cgroup/{controllers}/{folder}/{name}")).strip()
                limits += [int(limit)] if limit.isdecimal() else []
    return limits


def _text_of(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


@cache
def memory_limit() -> int:
    """The bytes that all copies together may take: by default an eighth of the process's memory."""
    if megabytes := os.environ.get(LIMIT_VARIABLE):
        if not megabytes.isdecimal():
            raise InvalidValueError(f"{LIMIT_VARIABLE} must be a whole number, not {megabytes!r}.")
        return int(megabytes) << 20
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 1 << 31
    return min([physical, *_group_limits()]) // 8


class Copies:
    """The copies of a view's segments, which are known by their index. The scanning kernel calls this."""

    def __init__(self, view: View) -> None:
        self._segments = view.state.segments

    def _entry(self, index: int, bits: int) -> _Copy:
        by_bits = _copies.setdefault(self._segments[index].cache, {})
        return by_bits.get(bits) or by_bits.setdefault(bits, _Copy())

    def find(self, index: int, bits: int) -> Bytes | None:
        return self._entry(index, bits).data

    def reserve(self, index: int, bits: int, size: int, lost: float) -> Bytes | None:
        """Note that a scan goes without a copy. If it is time for one, return aligned memory to fill."""
        entry = self._entry(index, bits)
        entry.lost += lost
        if entry.lost < 1:
            return None
        entry.lost = 0  # Other threads go on without it meanwhile.
        taken = sum(len(each) for each in (ref() for ref in _allocations.valuerefs()) if each is not None)
        if taken + size > memory_limit():
            return None
        try:
            memory = np.zeros(size + _LINE, np.uint8)
        except MemoryError:
            return None
        _allocations[id(memory)] = memory
        return memory[-memory.ctypes.data % _LINE :][:size]

    def publish(self, index: int, bits: int, data: Bytes) -> Bytes:
        """Returns the copy to use, which is another thread's if that was done sooner."""
        entry = self._entry(index, bits)
        if entry.data is None:
            entry.data = data
        return entry.data
