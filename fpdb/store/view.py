"""One state of a database, as kinds and transactions read it."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import comb
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fpdb._kernels.scopes import Closable
from fpdb._kernels.store import Reader
from fpdb.errors import StateError
from fpdb.results import Metadata, Name
from fpdb.store import records
from fpdb.store.parts import FINGERPRINTS, METADATA, NAMES
from fpdb.store.rows import Bytes, Numbers, Rows
from fpdb.store.scheme import Size
from fpdb.store.sharing import ReadTransaction
from fpdb.store.source import Source
from fpdb.store.state import State

_BATCH_ROWS = 1 << 16
_BATCH_BYTES = 1 << 23


@dataclass(slots=True)
class Tally:
    """What the probes through a view have asked and found."""

    probes: int = 0
    postings: int = 0


def _numbers(values: ArrayLike) -> Numbers:
    return np.ascontiguousarray(values, np.int64).reshape(-1)


class View(Closable):
    """Items are numbered in the order of adding, with gaps. A number holds only within its view.

    Threads may share a view. Whatever it returns is a copy, which outlives it.
    """

    def __init__(self, reading: ReadTransaction, state: State) -> None:
        self.reading, self.state = reading, state
        self.source = Source(reading, state)
        self.collection: Size = state.size
        """The size that thresholds must allow for. For a shard it is that of all shards together."""
        self.tally: Tally | None = None
        self._cancelled = False
        self._exclude([(segment.dead, segment.rows - segment.dead_rows) for segment in state.segments])
        self._edges: Numbers | None = None  # of the runs of positions that the filter admits

    def _exclude(self, exclusions: list[tuple[Bytes | None, int]]) -> None:
        """Take, for each segment, the bitmap of the rows to leave out and the number of the others."""
        epoch, layout = self.reading.epoch, self.state.layout
        tables = len(layout.key_bits)
        segments = [
            (each.cache.pointers(epoch, tables), each.rows, each.fingerprint_bytes, each.indexed, *exclusion)
            for each, exclusion in zip(self.state.segments, exclusions, strict=True)
        ]
        self._exclusions, self._reader = exclusions, Reader(segments, layout.stride, self.source)

    def close(self) -> None:
        self.reading.close()

    def narrowed(self, where: Mapping[Any, Any] | None) -> Self:
        """A view for one call, in which the items that a filter excludes look removed. It ends with this one.

        Its length and `collection` stay those of the whole, so that a filter moves no threshold.
        """
        view = copy.copy(self)
        if where is None:
            return view
        from fpdb.store import filters, selecting  # most programs never filter

        if (tree := filters.parse(where)) is None:
            return view
        stride, item, position = self.state.layout.stride, 0, 0
        exclusions: list[tuple[Bytes | None, int]] = []
        edges = [np.zeros(0, np.int64)]
        for index, segment in enumerate(self.state.segments):
            selection = selecting.select(tree, self._reader, index, segment, item, stride)
            exclusions.append((selection.excluded, selection.count))
            item += segment.rows
            if stride:
                edges.append(position + selection.edges)
                position += segment.fingerprint_bytes // stride
        view._edges = np.concatenate(edges) if stride else None
        view._exclude(exclusions)
        return view

    def cancel(self) -> None:
        self._cancelled = True

    def checkpoint(self) -> None:
        """Long work calls this now and then, so that Ctrl-C reaches it on any thread."""
        if self._cancelled:
            raise StateError("The search was cancelled.")

    @property
    def capsule(self) -> object:
        """The segments, for kernels that read them in place."""
        return self._reader.capsule

    # Items

    def __len__(self) -> int:
        return self.state.size.items

    @property
    def admitted_count(self) -> int:
        """How many items the filter admits."""
        return sum(count for _, count in self._exclusions)

    def admitted(self, items: ArrayLike) -> NDArray[np.bool_]:
        """Whether each item is neither removed nor excluded. What the view itself finds always is."""
        return self._reader.alive(_numbers(items))

    def items(self) -> Numbers:
        return np.concatenate([np.zeros(0, np.int64), *self.item_batches()])

    def item_batches(self) -> Iterator[Numbers]:
        segments = zip(self.state.firsts(), self.state.segments, self._exclusions, strict=False)
        for first, segment, (excluded, _) in segments:
            items = first + np.flatnonzero(segment.all_but(excluded))
            step = min(max(_BATCH_BYTES * segment.rows // (segment.size + 1), 1), _BATCH_ROWS)
            for start in range(0, len(items), step):
                yield items[start : start + step]

    def batches(self) -> Iterator[tuple[Numbers, Rows]]:
        """All items with their fingerprints, some megabytes at a time."""
        return ((items, self.fingerprints(items)) for items in self.item_batches())

    def sample(self, count: int) -> Rows:
        """The fingerprints of up to `count` items, chosen at random but the same each time."""
        items = self.items()
        if len(items) > count:
            items = np.sort(np.random.default_rng(0).choice(items, count, replace=False))
        return self.fingerprints(items)

    def find(self, name: Name) -> int | None:
        item = int(self.find_many(records.pack_names([name]))[0])
        return None if item < 0 else item

    def find_many(self, names: Rows) -> Numbers:
        """The item of each packed name, or -1."""
        return self._reader.find(names.data, names.offsets)

    def name(self, item: int) -> Name:
        return records.unpack_name(self._reader.row(NAMES, item))

    def metadata(self, item: int) -> Metadata:
        data = self._reader.row(METADATA, item)
        return records.unpack_metadata(data) if data else {}

    def fingerprint(self, item: int) -> bytes:
        return self._reader.row(FINGERPRINTS, item)

    def rows(self, column: int, items: ArrayLike) -> Rows:
        items = _numbers(items)
        offsets = np.zeros(len(items) + 1, np.int64)
        np.cumsum(self._reader.sizes(column, items), out=offsets[1:])
        return Rows(self._reader.windows(column, items, np.zeros_like(items), offsets), offsets)

    def fingerprints(self, items: ArrayLike) -> Rows:
        return self.rows(FINGERPRINTS, items)

    def sizes(self, items: ArrayLike, column: int = FINGERPRINTS) -> Numbers:
        return self._reader.sizes(column, _numbers(items))

    def windows(self, items: ArrayLike, starts: ArrayLike, size: int) -> Bytes:
        """`size` bytes of each item's fingerprint from the byte `starts`, with zeros outside it."""
        items, starts = map(_numbers, np.broadcast_arrays(items, starts))
        offsets = np.arange(len(items) + 1) * size
        return self._reader.windows(FINGERPRINTS, items, starts, offsets).reshape(len(items), size)

    # Tables

    def probe(
        self,
        tables: ArrayLike,
        keys: ArrayLike,
        masks: ArrayLike = 0,
        radius: ArrayLike = 64,
        longest: int = 0,
    ) -> tuple[Numbers, Numbers]:
        """Look up every key that differs from a given one only inside its mask, in at most `radius` bits.

        The arguments broadcast. The result has, for each posting, the flat index of the probe that found it,
        and the live item or the position. A key's list in a segment is skipped if longer than `longest`.
        """
        self.checkpoint()
        arrays: list[Any] = [np.asarray(tables, np.int64), np.asarray(keys, np.uint64)]
        arrays += [np.asarray(masks, np.uint64), np.asarray(radius, np.int64)]
        arrays = [array.reshape(-1) for array in np.broadcast_arrays(*arrays)]
        probes, postings = self._reader.probe(arrays[0], arrays[1], arrays[2], arrays[3], longest)
        if self.tally is not None:
            self.tally.probes += _count_keys(np.bitwise_count(arrays[2]), arrays[3])
            self.tally.postings += len(postings)
        if self._edges is not None:
            inside = np.flatnonzero(self._edges.searchsorted(postings, "right") & 1)
            probes, postings = probes[inside], postings[inside]
        return probes, postings

    def locate(self, positions: ArrayLike) -> tuple[Numbers, Numbers]:
        """For each position its item, or -1 if that was removed, and the position within the item."""
        return self._reader.locate(_numbers(positions))


def _count_keys(loose_bits: NDArray[np.uint8], radii: Numbers) -> int:
    counts = np.bincount(65 * loose_bits.astype(np.int64) + radii.clip(0, 64))
    return sum(
        int(counts[shape]) * comb(shape // 65, flips)
        for shape in np.flatnonzero(counts).tolist()
        for flips in range(shape % 65 + 1)
    )
