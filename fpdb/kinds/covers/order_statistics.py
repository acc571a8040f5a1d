"""Order-statistics LSH (OS-LSH) of Yu, Crucianu, Oria and Damiani, ACM Multimedia 2010.

A histogram's key is the set of its largest bins. A query also probes the sets that it nearly has.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import islice
from math import comb
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels import covers as kernel
from fpdb.arguments import whole_number
from fpdb.errors import InvalidValueError

MAX_KEY_SIZE = 16
MAX_PROBES = 10_000

Positions = NDArray[np.intp]


@dataclass(frozen=True)
class OrderStatistics:
    """A key is the `key_size` (k) largest of `bins` bins.

    A query probes each set of its `among` (n) largest bins whose ranks add up to at most `rank_sum`.
    """

    bins: int
    key_size: int
    among: int
    rank_sum: int

    def __post_init__(self) -> None:
        size = whole_number("key_size", self.key_size, 1, min(self.bins, MAX_KEY_SIZE))
        whole_number("among", self.among, size, self.bins)
        whole_number("rank_sum", self.rank_sum, comb(size + 1, 2))
        if self.key_bits > 64:
            raise InvalidValueError(f"{size} of {self.bins:,} bins do not fit a 64-bit key. Lower key_size.")
        if len(self.ranks) > MAX_PROBES:
            raise InvalidValueError(
                f"A rank_sum of {self.rank_sum} asks for over {MAX_PROBES:,} probes. Lower it, or among."
            )

    @property
    def key_bits(self) -> int:
        return max(1, (comb(self.bins, self.key_size) - 1).bit_length())

    @property
    def ranks(self) -> Positions:
        """For each probe, the ranks that it takes, counted from 0."""
        return _rank_table(self.key_size, self.among, self.rank_sum)

    def largest(self, histograms: NDArray[np.float32] | NDArray[np.float64]) -> Positions:
        """The bins along the last axis that probes draw on, largest first and ties by position."""
        count = int(self.ranks.max()) + 1
        rows: NDArray[Any] = np.ascontiguousarray(histograms).reshape(-1, self.bins)
        return kernel.largest(rows, count).reshape(*histograms.shape[:-1], count)

    def keys(self, largest: Positions) -> NDArray[np.uint64]:
        return self._numbered(largest, self.ranks[:1])[..., 0]

    def probes(self, largest: Positions) -> NDArray[np.uint64]:
        """The keys to probe, along a last axis that begins with the histogram's own."""
        return self._numbered(largest, self.ranks)

    def _numbered(self, largest: Positions, ranks: Positions) -> NDArray[np.uint64]:
        """Sets are numbered without gaps, so that 5 of 66 take 24 bits and not 35."""
        rows = np.ascontiguousarray(largest).reshape(-1, largest.shape[-1])
        numbers = kernel.number_sets(rows, ranks, _binomials(self.bins, self.key_size))
        return numbers.reshape(*largest.shape[:-1], len(ranks))


def rank_sets(size: int, among: int, limit: int) -> Iterator[tuple[int, ...]]:
    """Every set of `size` ranks out of 1..`among` whose sum is at most `limit`, in dictionary order."""

    def extend(chosen: tuple[int, ...], left: int) -> Iterator[tuple[int, ...]]:
        if not left:
            yield chosen
            return
        for rank in range(chosen[-1] + 1 if chosen else 1, among - left + 2):
            if sum(chosen) + left * rank + comb(left, 2) > limit:
                return
            yield from extend((*chosen, rank), left - 1)

    return extend((), size)


@cache
def _rank_table(size: int, among: int, limit: int) -> Positions:
    return np.array(list(islice(rank_sets(size, among, limit), MAX_PROBES + 1)), np.intp) - 1


@cache
def _binomials(bins: int, size: int) -> NDArray[np.uint64]:
    return np.array([[comb(position, i + 1) for i in range(size)] for position in range(bins)], np.uint64)
