"""Which rows of a segment a filter admits.

The first condition on a key reads that key out of all the segment's metadata, as a dictionary-encoded column.
A condition is then decided once for each distinct value, in bulk. Segments never change, so both the columns
and the bitmaps that result stay in the segment's cache.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels import metadata as kernel
from fpdb._kernels.store import Reader
from fpdb.caching import cached_property
from fpdb.store import records
from fpdb.store.filters import All, AnyOf, Compare, Exists, Filter, Not, OneOf, number_in
from fpdb.store.parts import FINGERPRINTS
from fpdb.store.rows import Bytes, Numbers
from fpdb.store.segment import Segment

Mask = NDArray[np.bool_]

_RELATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    ">=": operator.ge,
    ">": operator.gt,
}
# The sizes of a segment's caches, in bytes for each row.
_COLUMN_BYTES = 64  # This holds a key whose values all differ, and several whose values repeat.
_SELECTION_BYTES = 16  # This holds about a hundred bitmaps.
_LEAST_ROWS = 1 << 12  # A smaller segment has as much room as one of this size.

_FEW_CODES = 4  # Comparing all rows with one code takes about a fifth of the time of looking each row up.


def _bitmap(rows: Mask) -> Bytes:
    return np.packbits(rows, bitorder="little")


class Column:
    """One key's values in a segment. Each row has a code, and code 0 means that it lacks the key."""

    def __init__(self, codes: NDArray[np.uint32], data: Bytes, offsets: Numbers) -> None:
        self._codes = codes.astype(np.min_scalar_type(len(offsets) - 2), copy=False)
        self._data, self._offsets = data, offsets
        self.nbytes = self._codes.nbytes + data.nbytes + 3 * offsets.nbytes  # with the digests and numbers

    def rows_where(self, condition: Exists | OneOf | Compare) -> Bytes:
        """A bitmap, lowest bit first."""
        match condition:
            case Exists():
                return _bitmap(self._codes > 0)
            case OneOf(_, values):
                verdicts = self._among(_operands(values))
            case Compare(_, relation, str(text)):
                order = kernel.text_order(self._data, self._offsets, text.encode(errors="surrogatepass"))
                verdicts = _RELATIONS[relation](order, 0)
            case Compare(_, relation, number):
                verdicts = self._compared(_RELATIONS[relation], float(number), number)
        if np.count_nonzero(verdicts) > _FEW_CODES:
            return kernel.rows_with(self._codes, verdicts.view(np.uint8))
        rows = np.zeros((len(self._codes) + 7) // 8, np.uint8)
        for code in np.flatnonzero(verdicts).tolist():
            rows |= _bitmap(self._codes == code)
        return rows

    def _among(self, operands: "_Operands") -> Mask:
        """Hashes find the few values that may be equal to an operand, and Python decides whether they are."""
        digests = operands.digests
        verdicts: Mask = self._digests == digests[0] if len(digests) == 1 else np.isin(self._digests, digests)
        verdicts[0] = False
        for code in np.flatnonzero(verdicts).tolist():
            verdicts[code] = self._value(code) in operands.by_digest[int(self._digests[code])]
        return verdicts

    def _compared(self, relation: Callable[[Any, Any], Any], rounded: float, exact: object) -> Mask:
        """Rounding keeps the order of numbers, so only those that round to the bound need an exact look."""
        verdicts: Mask = relation(self._numbers, rounded)
        for code in np.flatnonzero(self._numbers == rounded).tolist():
            value = self._value(code)
            verdicts[code] = relation(number_in(value) if isinstance(value, str) else value, exact)
        return verdicts

    def _value(self, code: int) -> Any:
        return records.unpack(self._data[self._offsets[code] : self._offsets[code + 1]].tobytes())

    @cached_property
    def _digests(self) -> NDArray[np.uint64]:
        return kernel.digests(self._data, self._offsets)

    @cached_property
    def _numbers(self) -> NDArray[np.float64]:
        return kernel.numbers(self._data, self._offsets)


@dataclass(frozen=True, slots=True)
class _Operands:
    digests: NDArray[np.uint64]
    by_digest: dict[int, list[Any]]


@lru_cache(maxsize=4)  # so that a long list is prepared once for all segments
def _operands(packed: bytes) -> _Operands:
    values = records.unpack(packed)
    data, offsets = records.pack_list(values)
    operands = _Operands(kernel.digests(np.frombuffer(data, np.uint8), offsets), {})
    for digest, value in zip(operands.digests.tolist(), values, strict=True):
        operands.by_digest.setdefault(digest, []).append(value)
    return operands


@dataclass(frozen=True, slots=True)
class Selection:
    """The live rows of a segment that a filter admits."""

    excluded: Bytes
    """A bit for each other row, lowest bit first."""
    count: int
    edges: Numbers
    """If postings are positions: where each run of admitted positions in the segment begins, and ends."""
    dead: Bytes | None
    """The tombstones that it allows for."""


def select(where: Filter, reader: Reader, index: int, segment: Segment, first: int, stride: int) -> Selection:
    """`index` and `first` are the numbers of the segment and of its first item in the reader."""
    cache, rows = segment.cache, max(segment.rows, _LEAST_ROWS)
    selection: Selection | None = cache.selections.get(where)
    if selection is not None and selection.dead is segment.dead:
        return selection

    def column(key: bytes) -> Column:
        found: Column | None = cache.columns.get(key)
        if found is None:
            found = Column(*kernel.column(reader.capsule, index, key))
            cache.columns.put(key, found, found.nbytes, _COLUMN_BYTES * rows)
        return found

    excluded = ~_evaluate(where, column, (segment.rows + 7) // 8)
    excluded[-1] &= 0xFF >> -segment.rows % 8
    if segment.dead is not None:
        excluded |= segment.dead
    edges = np.zeros(0, np.int64)
    if stride:
        starts = np.append(0, reader.sizes(FINGERPRINTS, np.arange(first, first + segment.rows)).cumsum())
        edges = starts[np.diff(segment.all_but(excluded), prepend=False, append=False)] // stride
    selection = Selection(excluded, segment.rows - kernel.count_ones(excluded), edges, segment.dead)
    size = excluded.nbytes + edges.nbytes + _weight(where)
    cache.selections.put(where, selection, size, _SELECTION_BYTES * rows)
    return selection


def _evaluate(where: Filter, column: Callable[[bytes], Column], size: int) -> Bytes:
    """A bitmap of `size` bytes. The bits beyond the last row mean nothing."""
    match where:
        case Not(inner):
            return ~_evaluate(inner, column, size)
        case All(conditions) | AnyOf(conditions):
            start, combine = (0xFF, np.bitwise_and) if isinstance(where, All) else (0, np.bitwise_or)
            rows = np.full(size, start, np.uint8)
            for each in conditions:
                combine(rows, _evaluate(each, column, size), out=rows)
            return rows
    return column(where.key).rows_where(where)


def _weight(where: Filter) -> int:
    """About how many bytes a filter takes as a key of the cache."""
    match where:
        case Not(inner):
            return _weight(inner)
        case All(conditions) | AnyOf(conditions):
            return 512 + sum(map(_weight, conditions))
    return 512 + (len(where.values) if isinstance(where, OneOf) else 0)
