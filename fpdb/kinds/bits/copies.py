"""Bit-sliced copies of segments, which a process keeps in memory once it scans them often.

Slicing a segment costs as much as several scans of its rows. A large batch slices as it goes, but a lone
query needs the planes ready. A copy is made when the scans without it have lost as much time as making it
takes, so a process that searches once pays nothing. A copy lives as long as its segment, and only in memory.
"""

import os
import weakref
from dataclasses import dataclass
from functools import cache

import numpy as np

from fpdb import system
from fpdb.errors import InvalidValueError
from fpdb.store import View
from fpdb.store.rows import Bytes

LIMIT_VARIABLE = "FPDB_SCAN_CACHE_MB"

_LINE = 64


@dataclass(slots=True)
class _Copy:
    data: Bytes | None = None
    lost: float = 0
    """The time that scans would have saved with the copy, as a share of the time that making it takes."""


_allocations: weakref.WeakValueDictionary[int, Bytes] = weakref.WeakValueDictionary()


@cache
def memory_limit() -> int:
    """The bytes that all copies together may take: by default an eighth of the process's memory."""
    if megabytes := os.environ.get(LIMIT_VARIABLE):
        if not megabytes.isdecimal():
            raise InvalidValueError(f"{LIMIT_VARIABLE} must be a whole number, not {megabytes!r}.")
        return int(megabytes) << 20
    return system.memory() // 8


class Copies:
    """The copies of a view's segments, which are known by their index. The scanning kernel calls this."""

    def __init__(self, view: View) -> None:
        self._segments = view.state.segments

    def _entry(self, index: int, bits: int) -> _Copy:
        kept = self._segments[index].cache.of_kind
        entry: _Copy = kept.get(bits) or kept.setdefault(bits, _Copy())
        return entry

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
