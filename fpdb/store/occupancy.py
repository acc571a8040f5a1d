"""How full the tables are, counting live items in all segments together."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.store import BLOCK_PAYLOAD, PREAMBLE_SIZE
from fpdb.store import parts
from fpdb.store.rows import Bytes
from fpdb.store.view import View

_POSTINGS_AT_ONCE = 1 << 22


def occupancy(view: View, table: int) -> dict[str, int]:
    """A table's distinct keys, its postings, and the length of its fullest list."""
    slices = [_Table(view, index, table) for index in range(len(view.state.segments))]
    figures = {"keys": 0, "postings": 0, "fullest": 0}
    for counts in _list_lengths(slices, 0, view.state.layout.key_bits[table]):
        figures["keys"] += len(counts)
        figures["postings"] += int(counts.sum())
        figures["fullest"] = max(figures["fullest"], int(counts.max(initial=0)))
    return figures


def _list_lengths(tables: list["_Table"], low: int, bits: int) -> Iterator[NDArray[np.int64]]:
    """For the 2^bits keys from `low`, some millions of postings at a time."""
    high = low + (1 << bits) - 1
    divisible = any(bits > table.suffix_bits for table in tables)
    if divisible and sum(table.count(low, high) for table in tables) > _POSTINGS_AT_ONCE:
        yield from _list_lengths(tables, low, bits - 1)
        yield from _list_lengths(tables, low + (1 << bits - 1), bits - 1)
    elif tables:
        keys, counts = (
            np.concatenate(each) for each in zip(*(t.lists(low, high) for t in tables), strict=True)
        )
        yield np.bincount(np.unique(keys, return_inverse=True)[1], counts).astype(np.int64)


class _Table:
    """One segment's share of a table."""

    def __init__(self, view: View, index: int, table: int) -> None:
        self._view, self._index, self._part = view, index, parts.FIRST_TABLE + table
        _, self._width, key_bits, prefix_bits, self._posting_bits = parts.preamble(
            self._read(0, PREAMBLE_SIZE)
        )
        if not (
            self._width in (4, 8)
            and prefix_bits <= min(key_bits, 31)
            and key_bits == view.state.layout.key_bits[table]
            and self._posting_bits <= 32
        ):
            raise view.source.damage(index, self._part)
        self.suffix_bits = key_bits - prefix_bits
        self._body = parts.body_start(1 << prefix_bits)

    def count(self, low: int, high: int) -> int:
        """The postings, dead ones too, in the buckets that hold the keys from `low` to `high`."""
        first, last = low >> self.suffix_bits, (high >> self.suffix_bits) + 1
        return int(self._directory(last, last)[0] - self._directory(first, first)[0])

    def lists(self, low: int, high: int) -> tuple[NDArray[np.uint64], NDArray[np.int64]]:
        """The keys from `low` to `high` that have live postings, and how many."""
        first, last = low >> self.suffix_bits, (high >> self.suffix_bits) + 1
        directory = self._directory(first, last)
        start, stop = (self._body + int(each) * self._width for each in directory[[0, -1]])
        entries = self._read(start, stop).view(f"<u{self._width}").astype(np.uint64)
        keys = np.repeat(np.arange(first, last, dtype=np.uint64) << self.suffix_bits, np.diff(directory))
        keys |= entries >> self._posting_bits
        postings = (entries & (1 << self._posting_bits) - 1).view(np.int64)
        return np.unique(keys[(keys >= low) & (keys <= high) & self._alive(postings)], return_counts=True)

    def _alive(self, postings: NDArray[np.int64]) -> NDArray[np.bool_] | bool:
        state = self._view.state
        segment, stride = state.segments[self._index], state.layout.stride
        if not segment.dead_rows:
            return True
        if stride:
            first = sum(earlier.fingerprint_bytes // stride for earlier in state.segments[: self._index])
            return self._view.locate(first + postings)[0] >= 0
        return segment.alive().take(postings, mode="clip")

    def _directory(self, first: int, last: int) -> NDArray[np.int64]:
        data = self._read(PREAMBLE_SIZE + 4 * first, PREAMBLE_SIZE + 4 * (last + 1))
        directory = data.view("<u4").astype(np.int64)
        if (np.diff(directory) < 0).any():
            raise self._view.source.damage(self._index, self._part)
        return directory

    def _read(self, start: int, stop: int) -> Bytes:
        numbers = range(start // BLOCK_PAYLOAD, -(-stop // BLOCK_PAYLOAD))
        pieces = (self._view.source.block(self._index, self._part, number)[1] for number in numbers)
        data = b"".join(piece[:BLOCK_PAYLOAD] for piece in pieces)[start % BLOCK_PAYLOAD :][: stop - start]
        if len(data) != stop - start:
            raise self._view.source.damage(self._index, self._part)
        return np.frombuffer(data, np.uint8)
