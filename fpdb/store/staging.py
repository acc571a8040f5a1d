"""A data file written from start to end, which nobody opens until it is whole.

Creating, backing up, compacting and repairing all write one, so none of them touches the file in use.
"""

import dataclasses
import os
from collections.abc import Iterable, Iterator

import lmdb

from fpdb import system
from fpdb._kernels.scopes import Closable, contextmanager
from fpdb.store import blocks, files, merging, state
from fpdb.store.files import FIRST_TABLE, META
from fpdb.store.rows import Bytes
from fpdb.store.scheme import Scheme
from fpdb.store.segment import Batch, Segment, all_parts, column_parts, stored_parts
from fpdb.store.source import Source, place_of
from fpdb.store.state import State

_COMMIT_BYTES = 1 << 24
_SPARE_PAGES = 16  # for each database that a commit touches


class StagingFile(Closable):
    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        self._segments: list[Segment] = []
        self._buffer: list[tuple[int, bytes, bytes]] = []
        self._buffer_bytes = 0
        self._in_lmdb = system.fork_lock()
        system.disown_in_children(self)

    def _open(self, name: str) -> None:
        databases = FIRST_TABLE + len(self._scheme._layout.key_bits)
        with self._in_lmdb:
            self._env = env = lmdb.open(
                os.fsencode(name),
                map_size=32 << 20,
                subdir=False,
                sync=False,
                lock=False,
                mode=0o666,
                max_dbs=databases,
                lib_version=files.ENGINE,
            )
            with env.begin(write=True) as txn:
                self._handles = [env.open_db(files.database_name(each), txn=txn) for each in range(databases)]

    def close(self) -> None:
        with self._in_lmdb:
            if hasattr(self, "_env"):
                self._env.close()

    disown = close  # or the child could never open the finished file, which py-lmdb would take to be open

    def add(self, batch: Batch) -> None:
        """Make a segment of items whose names are new."""
        if len(batch):
            indexed = merging.deserves_tables(len(batch), batch.size)
            segment = Segment(0, len(batch), batch.size, len(batch.fingerprints.data), indexed)
            self._append(segment, all_parts(self._scheme, batch) if indexed else column_parts(batch))

    def copy(self, source: Source, index: int, segment: Segment) -> None:
        """Take a segment as it is, tombstones included."""
        numbers = stored_parts(segment, self._scheme._layout)
        self._append(segment, ((part, source.part(index, part)) for part in numbers))

    def _append(self, segment: Segment, parts: Iterable[tuple[int, Bytes]]) -> None:
        segment = dataclasses.replace(segment, id=len(self._segments))
        self._segments.append(segment)
        for part, data in parts:
            database, stored_as = place_of(part)
            self._put(database, blocks.cut(segment.id, stored_as, data))

    def _put(self, database: int, entries: Iterable[tuple[bytes, bytes]]) -> None:
        for key, value in entries:
            self._buffer.append((database, key, value))
            self._buffer_bytes += len(value)
            if self._buffer_bytes > _COMMIT_BYTES:
                self._flush()

    def _flush(self) -> None:
        pages = len(self._buffer) + _SPARE_PAGES * len(self._handles)
        with self._in_lmdb:
            room = 2 * self._buffer_bytes + pages * self._env.stat()["psize"]
            self._env.set_mapsize((self._used_bytes() + room + (2 << 20)) >> 20 << 20)
            with self._env.begin(write=True) as txn:
                for database, key, value in self._buffer:
                    txn.put(key, value, db=self._handles[database])
        self._buffer, self._buffer_bytes = [], 0

    def _finish(self) -> int:
        final = State(self._scheme, self._scheme._layout, 0, len(self._segments), tuple(self._segments))
        self._put(META, [*state.records(final, None), files.new_origin()])
        self._flush()
        return self._used_bytes()

    def _used_bytes(self) -> int:
        with self._in_lmdb:
            return (self._env.info()["last_pgno"] + 1) * self._env.stat()["psize"]


@contextmanager
def staging_file(name: str, scheme: Scheme) -> Iterator[StagingFile]:
    """Write a new file, which is complete, though not yet synced, when the block ends."""
    with StagingFile(scheme) as staging:
        staging._open(name)
        yield staging
        length = staging._finish()
    if system.WINDOWS:  # where LMDB makes a file as long as its map
        os.truncate(name, length)
