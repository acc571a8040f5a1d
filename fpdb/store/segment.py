"""Segments: runs of items with their tables, which never change once written."""

import dataclasses
import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.store import NAME_KEY_BITS, Parts, name_keys
from fpdb.store import parts
from fpdb.store.rows import Bytes, Numbers, Rows
from fpdb.store.scheme import Keys, Layout, Scheme


@dataclass(frozen=True, slots=True)
class Batch:
    """Items as columns."""

    names: Rows
    metadata: Rows
    fingerprints: Rows

    @classmethod
    def join(cls, batches: Sequence["Batch"]) -> "Batch":
        if len(batches) == 1:
            return batches[0]
        return cls(*map(Rows.join, zip(*(batch.columns for batch in batches), strict=True)))

    @property
    def columns(self) -> tuple[Rows, Rows, Rows]:
        return self.names, self.metadata, self.fingerprints

    @property
    def size(self) -> int:
        return len(self.names.data) + len(self.metadata.data) + len(self.fingerprints.data)

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[tuple[bytes, bytes, bytes]]:
        return zip(self.names, self.metadata, self.fingerprints, strict=True)

    def where(self, wanted: NDArray[np.bool_]) -> "Batch":
        return self if wanted.all() else Batch(*(column.where(wanted) for column in self.columns))

    def without_repeats(self) -> "Batch":
        """Only the last item of each name."""
        if len(self) < 2:
            return self
        entries = name_keys(self.names.data, self.names.offsets).astype(np.uint64) << 32
        entries |= np.arange(len(self), dtype=np.uint32)
        entries.sort()
        collisions = np.flatnonzero((entries[1:] ^ entries[:-1]) >> 32 == 0)
        suspect = np.zeros(len(self), bool)
        suspect[entries[collisions] & 0xFFFFFFFF] = suspect[entries[collisions + 1] & 0xFFFFFFFF] = True
        last = dict(zip(self.names.where(suspect), np.flatnonzero(suspect).tolist(), strict=True))
        wanted = ~suspect
        wanted[list(last.values())] = True
        return self.where(wanted)


class Recent:
    """The values that were used last, up to a total size.

    Threads share it without a lock, which a fork could leave held. A race can only evict a value early.
    """

    def __init__(self) -> None:
        self._entries: dict[Hashable, list[Any]] = {}  # each [last use, size, value]
        self._clock, self._size = itertools.count(), 0

    def get(self, key: Hashable) -> Any:
        if (entry := self._entries.get(key)) is None:
            return None
        entry[0] = next(self._clock)
        return entry[2]

    def put(self, key: Hashable, value: Any, size: int, room: int) -> None:
        """If the room overflows, keep what fits into three quarters of it. The new value always stays."""
        self._size += size
        if self._size > room:
            self._size = size
            for other, (_, taken, _) in sorted(self._entries.copy().items(), key=lambda entry: -entry[1][0]):
                if 4 * (self._size + taken) > 3 * room:
                    self._entries.pop(other, None)
                else:
                    self._size += taken
        self._entries[key] = [next(self._clock), size, value]


class Cache:
    """What this process has read or derived of a segment. All states that have the segment share it."""

    def __init__(self) -> None:
        self.in_memory: dict[int, Bytes] = {}
        """Parts that are not in LMDB, or not yet."""
        self.columns = Recent()
        """Columns of metadata, by their packed key."""
        self.selections = Recent()
        """The rows that filters admit, by the filter."""
        self.of_kind: dict[object, Any] = {}
        """What the kind keeps with the segment."""
        self._pointers: tuple[int, Parts] | None = None

    def pointers(self, epoch: int, tables: int) -> Parts:
        """LMDB never moves a large value, so its address outlasts the transaction that fetched it."""
        pointers = self._pointers  # read once, as a thread in another epoch may replace it
        if pointers is None or pointers[0] != epoch:
            pointers = self._pointers = epoch, Parts(tables)
        return pointers[1]


@dataclass(frozen=True, slots=True)
class Segment:
    id: int
    rows: int
    size: int
    """Bytes of names, metadata and fingerprints."""
    fingerprint_bytes: int
    indexed: bool
    """Otherwise only the columns are stored, and a reader derives the other parts when it needs them."""
    dead_rows: int = 0
    dead_size: int = 0
    dead_fingerprint_bytes: int = 0
    dead: Bytes | None = field(default=None, compare=False)
    """Tombstones: a bit for each row, lowest bit first."""
    cache: Cache = field(default_factory=Cache, compare=False)

    def alive(self) -> NDArray[np.bool_]:
        return self.all_but(self.dead)

    def all_but(self, bitmap: Bytes | None) -> NDArray[np.bool_]:
        if bitmap is None:
            return np.ones(self.rows, bool)
        return ~np.unpackbits(bitmap, count=self.rows, bitorder="little").view(bool)

    def without(self, rows: Numbers, size: int, fingerprint_bytes: int) -> "Segment":
        """The segment with tombstones on these live rows, which have that many bytes."""
        dead = np.zeros((self.rows + 7) // 8, np.uint8) if self.dead is None else self.dead.copy()
        np.bitwise_or.at(dead, rows >> 3, (1 << (rows & 7)).astype(np.uint8))
        return dataclasses.replace(
            self,
            dead=dead,
            dead_rows=self.dead_rows + len(rows),
            dead_size=self.dead_size + size,
            dead_fingerprint_bytes=self.dead_fingerprint_bytes + fingerprint_bytes,
        )


def stored_parts(segment: Segment, layout: Layout) -> list[int]:
    every = range(parts.FIRST_TABLE + len(layout.key_bits)) if segment.indexed else parts.COLUMNS
    return [part for part in every if part != parts.PREFIXES or layout.prefix]


def column_parts(batch: Batch) -> Iterator[tuple[int, Bytes]]:
    return enumerate(map(parts.pack_column, batch.columns))


def name_table(names: Rows) -> Bytes:
    return parts.pack_table(Keys(name_keys(names.data, names.offsets)), NAME_KEY_BITS)


def fingerprint_parts(scheme: Scheme, fingerprints: Rows) -> Iterator[tuple[int, Bytes]]:
    """The parts that follow from the fingerprints, one at a time."""
    layout = scheme._layout
    if layout.prefix:
        yield parts.PREFIXES, parts.pack_column(Rows.of_matrix(fingerprints.prefixes(layout.prefix)))
    for table, (keys, key_bits) in enumerate(zip(scheme._keys(fingerprints), layout.key_bits, strict=True)):
        yield parts.FIRST_TABLE + table, parts.pack_table(keys, key_bits)


def all_parts(scheme: Scheme, batch: Batch) -> Iterator[tuple[int, Bytes]]:
    yield from column_parts(batch)
    yield parts.NAME_TABLE, name_table(batch.names)
    yield from fingerprint_parts(scheme, batch.fingerprints)
