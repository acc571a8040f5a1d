"""A transaction in the making.

It works on a state of its own, which nobody else sees until `commit` writes it. Large segments go into LMDB
ahead of that, under ids that no committed state has, so a transaction of any size takes bounded memory.
If it never commits, the next one deletes them.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from fpdb._kernels.scopes import contextmanager
from fpdb.errors import Error, InvalidValueError
from fpdb.store import blocks, merging, parts, state
from fpdb.store.environment import LockedEnvironment, Writing
from fpdb.store.files import ITEMS, META
from fpdb.store.rows import Bytes, Numbers
from fpdb.store.scheme import Progress, Scheme
from fpdb.store.segment import Batch, Segment, all_parts, column_parts
from fpdb.store.source import place_of
from fpdb.store.state import State
from fpdb.store.view import View

MAX_FINGERPRINT_BYTES = 1 << 30

_BUFFER_BYTES = 1 << 25
_MAX_WAITING = 1 << 15  # batches, each of which has a kilobyte of overhead
_NO_ID = (1 << 64) - 1


class Writer:
    """The caller holds the writer lock from before `committed` was read until `commit` or `abort`."""

    def __init__(self, environment: LockedEnvironment, committed: State, leftovers: bool) -> None:
        self._environment = environment
        self._committed = self._state = committed
        self._next_id = committed.next_id
        self._waiting: list[Batch] = []  # added, and not yet in a segment
        self._waiting_weight = 0.0
        self._buffer: list[tuple[int, bytes, bytes]] = []  # blocks that are not yet in LMDB
        self._buffer_bytes = 0
        self._staged: set[int] = set()  # segments with blocks in the buffer or in LMDB
        self._protected: list[State] = []  # whose segments must stay there
        self._has_flushed = False
        if leftovers:
            environment.write(self._delete_unclaimed)

    @property
    def scheme(self) -> Scheme:
        return self._state.scheme

    def settled(self) -> State:
        """The state with all changes so far."""
        self._seal()
        return self._state

    def view(self) -> View:
        return self._view_of(self.settled())

    @contextmanager
    def savepoint(self) -> Iterator[None]:
        """Undo the block's changes if it raises."""
        # Adding appends to the list of waiting batches, and sealing starts a new one.
        before, waiting, count, weight = self._state, self._waiting, len(self._waiting), self._waiting_weight
        self._protected.append(before)
        try:
            yield
        except BaseException:
            self._state, self._waiting, self._waiting_weight = before, waiting[:count], weight
            raise
        finally:
            self._protected.pop()

    # Changes

    def add(self, batch: Batch) -> None:
        """An item replaces any earlier one of its name."""
        stride = self._state.layout.stride
        weight = merging.weight(len(batch), batch.size, len(batch.fingerprints.data), stride)
        if weight > 1 and len(batch) > 1:
            first_half = np.arange(len(batch)) < len(batch) // 2
            self.add(batch.where(first_half))
            self.add(batch.where(~first_half))
        elif len(batch.fingerprints.data) > MAX_FINGERPRINT_BYTES:
            raise InvalidValueError(f"A fingerprint may have at most {MAX_FINGERPRINT_BYTES:,} bytes.")
        elif len(batch):
            if self._waiting_weight + weight > 1 or len(self._waiting) >= _MAX_WAITING:
                self._seal()
            self._waiting.append(batch)
            self._waiting_weight += weight

    def remove(self, view: View, items: Numbers) -> None:
        """Remove distinct live items. The view must show the state as it is now."""
        assert view.state is self._state
        segments = list(self._state.segments)
        firsts = self._state.firsts()
        homes = np.searchsorted(firsts, items, side="right") - 1
        for index in set(homes.tolist()):
            doomed = items[homes == index]
            sizes = [int(view.sizes(doomed, column).sum()) for column in parts.COLUMNS]
            segments[index] = segments[index].without(doomed - firsts[index], sum(sizes), sizes[-1])
        self.keep(segment for segment in segments if segment.dead_rows < segment.rows)

    def keep(self, segments: Iterable[Segment]) -> None:
        """Make these the segments of the state."""
        self._state = dataclasses.replace(self._state, segments=tuple(segments))

    def configure(self, scheme: Scheme, progress: Progress | None = None) -> None:
        """Change the settings. The tables are rebuilt only if the keys change."""
        if scheme is not self.scheme and scheme._header() != self.scheme._header():
            before, layout = self.settled(), scheme._layout
            self._environment.create_tables(len(layout.key_bits))
            self._state = dataclasses.replace(
                before, scheme=scheme, layout=layout, revision=before.revision + 1
            )
            if (scheme._index_identity, layout) != (before.scheme._index_identity, before.layout):
                self._rewrite(before, eager=True, progress=progress)

    # Segments

    def _view_of(self, state: State) -> View:
        if self._buffer:
            self._flush()
        reading = self._environment.read()
        try:
            return View(reading, state)
        except BaseException:
            reading.close()
            raise

    def _seal(self) -> None:
        if not self._waiting:
            return
        with self.savepoint():
            batch = Batch.join(self._waiting).without_repeats()
            self._waiting, self._waiting_weight = [], 0.0
            if self._state.segments:
                with self._view_of(self._state) as view:
                    replaced = view.find_many(batch.names)
                    self.remove(view, replaced[replaced >= 0])
            self._rewrite(self._state, batch)

    def _rewrite(
        self, old: State, added: Batch | None = None, eager: bool = False, progress: Progress | None = None
    ) -> None:
        """Merge the segments that are due, and put the added items after them. `eager` rewrites all."""
        stride, count = self._state.layout.stride, len(old.segments)
        weights = [merging.live_weight(segment, stride) for segment in old.segments]
        if added is not None:
            weights.append(merging.weight(len(added), added.size, len(added.fingerprints.data), stride))
        segments: list[Segment] = []
        self._protected.append(old)
        try:
            for run in merging.runs(weights, eager):
                if progress:
                    progress(sum(segment.rows for segment in segments), old.size.items)
                lone = old.segments[run.start] if len(run) == 1 and run.start < count else None
                if lone and not eager and not merging.is_mostly_dead(lone):
                    segments.append(lone)
                    continue
                batches = self._read(old, range(run.start, min(run.stop, count)))
                batches = [Batch.join([*batches, added] if added and run.stop > count else batches)]
                segments.append(self._write_segment(batches[0]))
                self._protected[-1] = dataclasses.replace(old, segments=(*old.segments, *segments))
        finally:
            self._protected.pop()
        self.keep(segments)
        if progress:
            progress(old.size.items, old.size.items)

    def _read(self, old: State, indexes: Sequence[int]) -> list[Batch]:
        if not indexes:
            return []
        with self._view_of(old) as view:
            return [view.source.batch(index) for index in indexes]

    def _write_segment(self, batch: Batch) -> Segment:
        indexed = merging.deserves_tables(len(batch), batch.size)
        segment = Segment(self._next_id, len(batch), batch.size, len(batch.fingerprints.data), indexed)
        self._next_id += 1
        if indexed:
            try:
                for part, data in all_parts(self.scheme, batch):
                    self._buffer_part(segment, part, data)
            finally:
                self._staged.add(
                    segment.id
                )  # only now, or a flush would take it for one that was merged away
        else:
            segment.cache.in_memory.update(column_parts(batch))
        return segment

    # LMDB

    def _buffer_part(self, segment: Segment, part: int, data: Bytes) -> None:
        database, stored_as = place_of(part)
        for key, value in blocks.cut(segment.id, stored_as, data):
            self._buffer.append((database, key, value))
            self._buffer_bytes += len(value)
            if self._buffer_bytes > _BUFFER_BYTES:
                self._flush()

    def _flush(self) -> None:
        needed = {segment.id for each in (self._state, *self._protected) for segment in each.segments}
        obsolete = self._staged - needed

        def changes(writing: Writing) -> None:
            writing.put(META, state.STAGED, b"")
            self._put_buffer(writing, obsolete)

        self._has_flushed = True
        self._environment.write(changes)
        self._staged -= obsolete
        self._buffer, self._buffer_bytes = [], 0

    def _put_buffer(self, writing: Writing, obsolete: Iterable[int], small: Iterable[int] = ()) -> None:
        for database, key, value in self._buffer:
            writing.put(database, key, value)
        for segment in obsolete:
            self._delete(writing, segment, segment + 1, writing.databases)
        for segment in small:
            self._delete(writing, segment, segment + 1, ITEMS + 1)

    def _delete(self, writing: Writing, first: int, stop: int, databases: int) -> None:
        writing.delete_range(META, state.tombstone_key(first), state.tombstone_key(stop))
        for database in range(ITEMS, databases):
            writing.delete_range(database, blocks.block_key(first), blocks.block_key(stop))

    def _delete_unclaimed(self, writing: Writing) -> None:
        self._delete(writing, self._committed.next_id, _NO_ID, writing.databases)
        writing.delete_range(META, state.STAGED, state.STAGED + b"\0")

    def commit(self) -> State:
        if self.settled() is self._committed:
            self.abort()
            return self._committed
        if self._state.revision == self._committed.revision:  # a change of settings writes only the header
            self._rewrite(self._state)
        final = self._state = dataclasses.replace(
            self._state, next_id=self._next_id, format_version=state.FORMAT_VERSION
        )
        for segment in final.segments:
            if segment.id >= self._committed.next_id and not segment.indexed:
                for part in parts.COLUMNS:
                    self._buffer_part(segment, part, segment.cache.in_memory[part])
        kept = {segment.id for segment in final.segments}
        gone = [segment for segment in self._committed.segments if segment.id not in kept]

        def changes(writing: Writing) -> None:
            large = (self._staged - kept) | {segment.id for segment in gone if segment.indexed}
            self._put_buffer(writing, large, [segment.id for segment in gone if not segment.indexed])
            for key, value in state.records(final, self._committed):
                writing.put(META, key, value)
            writing.delete_range(META, state.STAGED, state.STAGED + b"\0")

        self._has_flushed = (
            False  # from here on the staged segments may be claimed, so `abort` must leave them
        )
        self._environment.write(changes)
        return final

    def abort(self) -> None:
        self._waiting, self._buffer = [], []
        if self._has_flushed:
            with suppress(Error):  # on a full disk, say; the next writer will try again
                self._environment.write(self._delete_unclaimed)
