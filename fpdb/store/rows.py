"""Byte strings side by side: the form in which names, metadata and fingerprints travel in bulk."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Numbers = NDArray[np.int64]

_ROWS_AT_ONCE = 1 << 12


class Rows:
    """Row `i` is `data[offsets[i]:offsets[i + 1]]`. `width` is the rows' length if they share one."""

    def __init__(self, data: Bytes, offsets: Numbers) -> None:
        sizes = np.diff(offsets)
        same = len(sizes) == 0 or bool((sizes == sizes[0]).all())
        self.data = data
        self.width = len(data) // max(len(sizes), 1) if same else None
        self._count = len(sizes)
        self._offsets = None if same else offsets

    @classmethod
    def of(cls, strings: Sequence[bytes]) -> Self:
        sizes = np.fromiter(map(len, strings), np.int64, len(strings))
        return cls(np.frombuffer(b"".join(strings), np.uint8), _offsets_of(sizes))

    @classmethod
    def of_matrix(cls, matrix: NDArray[Any]) -> Self:
        """The rows of a 2-D array, which is not copied if it is contiguous."""
        rows = cls(np.ascontiguousarray(matrix).reshape(-1).view(np.uint8), np.zeros(1, np.int64))
        rows._count, rows.width = len(matrix), matrix.shape[1] * matrix.itemsize
        return rows

    @classmethod
    def join(cls, batches: Sequence["Rows"]) -> Self:
        """A copy of the batches, one after another."""
        data = np.concatenate([batch.data for batch in batches])
        widths = {batch.width for batch in batches}
        if len(widths) == 1 and (width := widths.pop()) is not None:
            return cls.of_matrix(data.reshape(sum(map(len, batches)), width))
        return cls(data, _offsets_of(np.concatenate([batch.sizes for batch in batches])))

    @property
    def offsets(self) -> Numbers:
        if self._offsets is not None:
            return self._offsets
        return np.arange(self._count + 1, dtype=np.int64) * (self.width or 0)

    @property
    def sizes(self) -> Numbers:
        return np.diff(self.offsets)

    def matrix(self) -> Bytes:
        """Rows of one width as a 2-D array."""
        assert self.width is not None
        return self.data.reshape(self._count, self.width)

    def prefixes(self, size: int) -> Bytes:
        """The first `size` bytes of each row, as a 2-D array. No row may be shorter."""
        if self.width is not None:
            return self.matrix()[:, :size]
        return np.lib.stride_tricks.sliding_window_view(self.data, size)[self.offsets[:-1]]

    def where(self, wanted: NDArray[np.bool_]) -> "Rows":
        if self.width is not None:
            return Rows.of_matrix(self.matrix()[wanted])
        return Rows(self.data[np.repeat(wanted, self.sizes)], _offsets_of(self.sizes[wanted]))

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, row: int) -> Bytes:
        if self._offsets is None:
            return self.matrix()[row, :]
        return self.data[self._offsets[row] : self._offsets[row + 1]]

    def __iter__(self) -> Iterator[bytes]:
        offsets = self.offsets
        for first in range(0, self._count, _ROWS_AT_ONCE):
            some = offsets[first : first + _ROWS_AT_ONCE + 1]
            data = self.data[some[0] : some[-1]].tobytes()
            yield from [data[start:stop] for start, stop in pairwise((some - some[0]).tolist())]


def _offsets_of(sizes: Numbers) -> Numbers:
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets
