"""The byte layout of a segment's parts. cython_ext/parts.pxd and probing.pxd read it in place.

Each part begins with a preamble of 64 bytes, and each array in it starts at a multiple of 64.

column  u64 rows, i64 width, u64 CRC-32 of the offsets, by which a repair can trust them in a damaged block
        if the rows differ in length, width is -1, and then: u32 offsets[rows + 1]
        the rows

table   u64 postings, u64 entry width (4 or 8), u64 key bits, u64 prefix bits, u64 posting bits
        u32 directory[2^prefix bits + 1]: where the entries of each key prefix begin
        the entries in order, each (rest of the key) << posting bits | posting
"""

import struct
import zlib

import numpy as np

from fpdb._kernels.store import PREAMBLE_SIZE
from fpdb.store.rows import Bytes, Rows
from fpdb.store.scheme import Keys

NAMES, METADATA, FINGERPRINTS, PREFIXES, NAME_TABLE, FIRST_TABLE = range(6)
COLUMNS = NAMES, METADATA, FINGERPRINTS

_PREAMBLE = struct.Struct("<Qq3Q24x")


def describe(part: int) -> str:
    names = ("names", "metadata", "fingerprints", "prefixes", "name table")
    return names[part] if part < FIRST_TABLE else f"table {part - FIRST_TABLE}"


def _padded(count: int) -> int:
    """The bytes that `count` offsets take."""
    return (4 * count + 63) // 64 * 64


def preamble(part: Bytes) -> tuple[int, ...]:
    return _PREAMBLE.unpack_from(part.data)


def body_start(count: int) -> int:
    """In a column of `count` rows that differ in length, or in a table of `count` prefixes."""
    return PREAMBLE_SIZE + _padded(count + 1)


def _assemble(preamble: bytes, offsets: int, body: int) -> tuple[Bytes, np.ndarray, Bytes]:
    """A part, with views of its offsets and its body for the caller to fill."""
    start = PREAMBLE_SIZE + _padded(offsets)
    part = np.zeros(start + body, np.uint8)
    part[:PREAMBLE_SIZE] = np.frombuffer(preamble, np.uint8)
    return part, part[PREAMBLE_SIZE:start].view(np.uint32)[:offsets], part[start:]


def pack_column(rows: Rows) -> Bytes:
    starts = rows.offsets.astype(np.uint32) if rows.width is None else np.zeros(0, np.uint32)
    preamble = _PREAMBLE.pack(
        len(rows), -1 if rows.width is None else rows.width, zlib.crc32(starts.data), 0, 0
    )
    part, offsets, body = _assemble(preamble, len(starts), len(rows.data))
    offsets[:] = starts
    body[:] = rows.data
    return part


def unpack_column(part: Bytes, count: int) -> Rows | None:
    """None unless the part is a column of `count` rows."""
    if len(part) < PREAMBLE_SIZE:
        return None
    rows, width, *_ = _PREAMBLE.unpack_from(part.data)
    start = PREAMBLE_SIZE + (_padded(count + 1) if width == -1 else 0)
    if rows != count or start > len(part):
        return None
    body = part[start:]
    if width != -1:
        return Rows.of_matrix(body.reshape(count, width)) if count * width == len(body) else None
    offsets = part[PREAMBLE_SIZE:start].view(np.uint32)[: count + 1].astype(np.int64)
    sound = offsets[0] == 0 and offsets[-1] == len(body) and (np.diff(offsets) >= 0).all()
    return Rows(body, offsets) if sound else None


def table_shape(count: int, key_bits: int, posting_bits: int) -> tuple[int, int]:
    """The prefix bits and entry width that take least room, at about four postings a prefix or fewer."""
    usual = min(max(count.bit_length() - 2, 1), key_bits)
    shapes = [(max(usual, key_bits + posting_bits - 8 * width), width) for width in (4, 8)]
    return min(shapes, key=lambda shape: (4 << shape[0]) + count * shape[1])


def pack_table(keys: Keys, key_bits: int) -> Bytes:
    count = len(keys.keys)
    postings = np.arange(count, dtype=np.uint32) if keys.postings is None else keys.postings.astype(np.uint32)
    posting_bits = int(postings.max(initial=0)).bit_length()
    prefix_bits, width = table_shape(count, key_bits, posting_bits)
    suffix_bits = key_bits - prefix_bits
    entries = keys.keys.astype(np.uint64)
    assert int(entries.max(initial=0)) >> key_bits == 0 and len(postings) == count
    occupancy = np.bincount((entries >> suffix_bits).view(np.int64), minlength=1 << prefix_bits)
    if key_bits + posting_bits <= 64:
        entries <<= posting_bits
        entries |= postings
        entries.sort()
    else:
        order = np.lexsort((postings, entries))
        entries = entries[order] << np.uint64(posting_bits)
        entries |= postings[order]
    entries &= (1 << suffix_bits + posting_bits) - 1
    preamble = _PREAMBLE.pack(count, width, key_bits, prefix_bits, posting_bits)
    part, directory, body = _assemble(preamble, (1 << prefix_bits) + 1, count * width)
    directory[1:] = np.cumsum(occupancy, out=occupancy)
    body.view(f"<u{width}")[:] = entries
    return part
