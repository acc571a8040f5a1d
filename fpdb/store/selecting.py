"""Which rows of a segment a filter admits.

The first condition on a key reads that key out of all the segment's metadata, as a dictionary-encoded column.
A condition is then decided once for each distinct value, in bulk. Segments never change, so both the columns
and the bitmaps that result stay in the segment's cache.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels import metadata as kernel
from fpdb._kernels.store import Reader
from fpdb.store import records
from fpdb.store.filters import All, AnyOf, Compare, Exists, Filter, Not, OneOf, number_in
from fpdb.store.parts import FINGERPRINTS
from fpdb.store.rows import Bytes, Numbers, Rows
from fpdb.store.segment import Segment

Mask = NDArray[np.bool_]

_RELATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    ">=": operator.ge,
    ">": operator.gt,
}
_MOST_SELECTIONS = 512  # in a cache, whose every change looks at them all
_FEW_CODES = 8  # Comparing all rows with one code takes about a tenth of the time of looking each row up.


class Column:
    """One key's values in a segment. Each row has a code, and code 0 means that it lacks the key."""

    def __init__(self, codes: NDArray[np.uint32], data: Bytes, offsets: Numbers) -> None:
        self._codes = codes.astype(np.min_scalar_type(len(offsets) - 2), copy=False)
        self._data, self._offsets = data, offsets
        self.nbytes = self._codes.nbytes + data.nbytes + 3 * offsets.nbytes  # with the digests and numbers

    def rows_where(self, condition: Exists | OneOf | Compare) -> Mask:
        match condition:
            case Exists():
                return self._codes > 0
            case OneOf(_, values):
                verdicts = self._among(_operands(values))
            case Compare(_, relation, str(text)):
                order = kernel.text_order(self._data, self._offsets, text.encode(errors="surrogatepass"))
                verdicts = _RELATIONS[relation](order, 0)
            case Compare(_, relation, number):
                verdicts = self._compared(_RELATIONS[relation], float(number), number)
        if np.count_nonzero(verdicts) > _FEW_CODES:
            return verdicts.take(self._codes)
        rows = np.zeros(len(self._codes), bool)
        for code in np.flatnonzero(verdicts).tolist():
            rows |= self._codes == code
        return rows

    def _among(self, operands: "_Operands") -> Mask:
        """Hashes find the few values that may be equal to an operand, and Python decides whether they are."""
        verdicts = np.isin(self._digests, operands.digests)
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
    rows = Rows.of(list(map(records.pack_value, values)))
    operands = _Operands(kernel.digests(rows.data, rows.offsets), {})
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
    cache = segment.cache.filtering
    room = max(64 * segment.rows, 1 << 16)  # enough for a key whose values all differ, and many bitmaps

    def evaluate(condition: Filter) -> Mask:
        match condition:
            case Not(inner):
                return ~evaluate(inner)
            case All(conditions) | AnyOf(conditions):
                every = isinstance(condition, All)
                rows = np.full(segment.rows, every)
                for each in conditions:
                    (np.logical_and if every else np.logical_or)(rows, evaluate(each), out=rows)
                return rows
        if (column := cache.get(condition.key)) is None:
            column = Column(*kernel.column(reader.capsule, index, condition.key))
            cache.put(condition.key, column, column.nbytes, room)
        return column.rows_where(condition)  # type: ignore[no-any-return]

    selection: Selection | None = cache.get(where)
    if selection is None or selection.dead is not segment.dead:
        admitted = evaluate(where)
        if segment.dead is not None:
            admitted &= segment.alive()
        edges = np.zeros(0, np.int64)
        if stride:
            sizes = reader.sizes(FINGERPRINTS, np.arange(first, first + segment.rows))
            edges = np.append(0, sizes.cumsum() // stride)[np.diff(admitted, prepend=False, append=False)]
        excluded = ~np.packbits(admitted, bitorder="little")
        selection = Selection(excluded, int(np.count_nonzero(admitted)), edges, segment.dead)
        cache.put(
            where, selection, excluded.nbytes + edges.nbytes + _weight(where) + room // _MOST_SELECTIONS, room
        )
    return selection


def _weight(where: Filter) -> int:
    """About how many bytes a filter takes as a key of the cache."""
    match where:
        case Not(inner):
            return _weight(inner)
        case All(conditions) | AnyOf(conditions):
            return 256 + sum(map(_weight, conditions))
    return 256 + (len(where.values) if isinstance(where, OneOf) else 0)
