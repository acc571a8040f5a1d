"""Reading no more of a cold file than is needed.

For each page that is missing from a memory map, the system reads hundreds of kilobytes around it. That suits
a scan, but a search that reads a little here and there then reads most of the file. Such a search turns this
off, and asks for the pages that it needs. py-lmdb touches every page of a value before returning it, so the
value's place is taken from the leaf that holds its key.
"""

import mmap
from typing import TYPE_CHECKING, NamedTuple

from fpdb._kernels import paging

if TYPE_CHECKING:
    from lmdb import Cursor

_PAGE_HEADER = 16


class Extent(NamedTuple):
    """Bytes of the map, which are valid as long as the transaction in which they were found."""

    address: int
    size: int

    def piece(self, start: int, size: int) -> "Extent | None":
        return Extent(self.address + start, size) if start + size <= self.size else None

    def request(self) -> None:
        """Start reading from the disk, without waiting for it."""
        before = self.address % mmap.PAGESIZE
        paging.advise(self.address - before, before + self.size, paging.WILL_NEED)

    def read(self) -> bytes:
        return paging.read(*self)


class Pager:
    """Of one memory map."""

    def __init__(self, map_size: int, page_size: int) -> None:
        self._map_size, self._page_size = map_size, page_size
        self._start: int | None = (
            None  # LMDB does not tell it, so it is worked out from the first large value
        )
        self._scattered = False

    def expect(self, scattered: bool) -> None:
        """Turn the system's read-ahead off or on. The last caller decides for all threads."""
        if scattered != self._scattered:
            self._scattered = scattered
            self._advise()

    def _advise(self) -> None:
        if self._start is not None:
            paging.advise(self._start, self._map_size, paging.RANDOM if self._scattered else paging.NORMAL)

    def locate(
        self, cursor: "Cursor[memoryview]", key: bytes, file_size: int
    ) -> dict[bytes, tuple[int, int]]:
        """The address and size of each large value whose key shares a leaf with this one."""
        # A leaf is found by rounding down, which fails for the larger pages of another machine's file.
        if self._page_size > mmap.PAGESIZE or not cursor.set_key(key):
            return {}
        place, end = paging.address_of(cursor.key()), min(file_size, self._map_size)
        values = paging.large_values(paging.read(place - place % self._page_size, self._page_size))
        page_size, room = self._page_size, end - _PAGE_HEADER
        values = {each: at for each, at in values.items() if 0 < at[1] <= room - at[0] * page_size}
        if self._start is None:
            if key not in values:
                return {}
            self._start = paging.address_of(cursor.value()) - _PAGE_HEADER - values[key][0] * page_size
            self._advise()
        start = self._start + _PAGE_HEADER
        return {each: (start + page * page_size, size) for each, (page, size) in values.items()}
