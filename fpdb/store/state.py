"""The records in the named database "meta", which say what a database holds at one moment.

format      the bytes "fpdb" and a u32 version
header      msgpack: the kind, its extractor's version and its settings
state       msgpack: [header's revision, next segment id, [[id, rows, size, fingerprint bytes, indexed,
            dead rows, dead size, dead fingerprint bytes], ...]], oldest segment first
dead...     key "dead", u64 segment, u32 chunk (big-endian): 4,000 bytes of tombstones, absent if all zero
staged      present while segments from the next id on may exist, which no commit has claimed

Each but the first and the last begins with a CRC-32 of its key and content.
"""

import dataclasses
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import msgpack
import numpy as np

from fpdb.caching import cached_property
from fpdb.errors import DamagedError
from fpdb.store import blocks, merging
from fpdb.store.files import META
from fpdb.store.rows import Bytes
from fpdb.store.scheme import Layout, Scheme, Size
from fpdb.store.segment import Segment
from fpdb.store.sharing import Records

FORMAT_VERSION = 2
"""What every commit writes. All earlier versions can be read."""
FORMAT, HEADER, STATE, STAGED = b"format", b"header", b"state", b"staged"

_CHUNK = 4000
_FIELDS = [field.name for field in dataclasses.fields(Segment) if field.compare]

SchemeLoader = Callable[[dict[str, Any]], Scheme]


@dataclass(frozen=True)
class State:
    scheme: Scheme
    layout: Layout
    revision: int = 0
    next_id: int = 0
    segments: tuple[Segment, ...] = ()
    format_version: int = FORMAT_VERSION

    @cached_property
    def size(self) -> Size:
        return Size(
            sum(segment.rows - segment.dead_rows for segment in self.segments),
            sum(segment.fingerprint_bytes - segment.dead_fingerprint_bytes for segment in self.segments),
        )

    def firsts(self) -> list[int]:
        """The number of each segment's first item, and the number after the last."""
        return np.cumsum([0, *(segment.rows for segment in self.segments)]).tolist()  # type: ignore[no-any-return]


def tombstone_key(segment: int, chunk: int = 0) -> bytes:
    return b"dead" + struct.pack(">QI", segment, chunk)


def records(state: State, before: State | None) -> Iterator[tuple[bytes, bytes]]:
    """What must be written to get from one state to the next."""
    if before is None or before.format_version != state.format_version:
        yield FORMAT, b"fpdb" + state.format_version.to_bytes(4, "little")
    if before is None or before.revision != state.revision:
        yield HEADER, blocks.sealed(HEADER, msgpack.packb(state.scheme._header()))
    segments = [[int(getattr(segment, name)) for name in _FIELDS] for segment in state.segments]
    yield STATE, blocks.sealed(STATE, msgpack.packb([state.revision, state.next_id, segments]))
    earlier = {segment.id: segment.dead for segment in before.segments} if before else {}
    for segment in state.segments:
        old = earlier.get(segment.id)
        if segment.dead is not None and segment.dead is not old:
            changed = np.flatnonzero(segment.dead if old is None else segment.dead ^ old)
            for chunk in np.unique(changed // _CHUNK).tolist():
                key = tombstone_key(segment.id, chunk)
                yield key, blocks.sealed(key, segment.dead[chunk * _CHUNK :][:_CHUNK].data)


def load(reading: Records, load_scheme: SchemeLoader, known: State | None) -> State:
    """The state that `reading` sees. What it has in common with a known state is not read again."""
    path = reading.path
    version = _format_version(reading.get(META, FORMAT), path)  # a newer fpdb may raise it at any time
    try:
        revision, next_id, entries = _record(reading, STATE)
        if known is not None and known.revision == revision:
            scheme, layout = known.scheme, known.layout
        else:
            scheme = load_scheme(_record(reading, HEADER))
            layout = scheme._layout
        cached = {segment.id: segment for segment in known.segments} if known else {}
        segments = tuple(_segment(reading, entry, cached) for entry in entries)
        ids = [segment.id for segment in segments]
        if not (
            _are_counts(revision, next_id) and len(set(ids)) == len(ids) and max(ids, default=-1) < next_id
        ):
            raise ValueError("its list of segments is unsound")
    except DamagedError as error:
        raise type(error)(f"{path} cannot be read. {error}") from None
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise DamagedError(
            f"{path} is damaged: {str(error).rstrip('.')}. Restore it from a backup."
        ) from None
    return State(scheme, layout, revision, next_id, segments, version)


def _format_version(value: memoryview | None, path: str) -> int:
    if value is None or len(value) != 8 or bytes(value[:4]) != b"fpdb":
        raise DamagedError(f"{path} is damaged, or is an LMDB database but not one of fpdb.")
    if not 1 <= (version := int.from_bytes(value[4:], "little")) <= FORMAT_VERSION:
        raise DamagedError(
            f"{path} has format version {version}, but this fpdb reads 1 to {FORMAT_VERSION}. Upgrade fpdb."
        )
    return version


def _record(reading: Records, key: bytes) -> Any:
    content = blocks.unsealed(key, reading.get(META, key))
    if content is None:
        raise ValueError(f"its {key.decode()} record fails its checksum")
    return msgpack.unpackb(bytes(content), use_list=False)


def _are_counts(*numbers: object) -> bool:
    return all(type(number) is int and 0 <= number < 1 << 62 for number in numbers)


def _segment(reading: Records, entry: tuple[Any, ...], cached: dict[int, Segment]) -> Segment:
    segment = Segment(**dict(zip(_FIELDS, entry, strict=True)))
    known = cached.get(segment.id)
    if known == segment:  # tombstones are only ever added, so their count identifies them
        return known
    if not (
        _are_counts(*entry)
        and segment.dead_rows < segment.rows <= merging.MAX_ROWS
        and segment.dead_fingerprint_bytes <= segment.fingerprint_bytes <= segment.size < 1 << 32
        and segment.dead_size <= segment.size
    ):
        raise ValueError("its list of segments is unsound")
    dead = _tombstones(reading, segment) if segment.dead_rows else None
    return dataclasses.replace(segment, dead=dead, cache=(known or segment).cache)


def _tombstones(reading: Records, segment: Segment) -> Bytes:
    dead = np.zeros((segment.rows + 7) // 8, np.uint8)
    for chunk, start in enumerate(range(0, len(dead), _CHUNK)):
        key = tombstone_key(segment.id, chunk)
        if (content := blocks.unsealed(key, reading.get(META, key))) is not None:
            dead[start : start + _CHUNK] = np.frombuffer(content, np.uint8)
    if np.bitwise_count(dead).sum() != segment.dead_rows or int(dead[-1]) >> ((segment.rows - 1) % 8 + 1):
        raise ValueError(f"the tombstones of segment {segment.id} are altered")
    return dead
