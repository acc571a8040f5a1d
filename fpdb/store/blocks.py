"""Parts cut into checksummed LMDB values. All integers in values are little-endian.

key     u64 segment, u16 part, u32 block: big-endian, so that LMDB keeps them in order
value   u32 CRC-32 of the key and the rest of the value
        u32 zero, u64 size of the whole part, 32 zero bytes
        up to 32,640 bytes of the part
        32 zero bytes, which let a kernel load whole words at the end

With LMDB's page header a full block fills eight pages, and its payload starts on a cache line.
"""

import struct
from collections.abc import Iterator

from zlib_ng.zlib_ng import crc32  # the same as zlib's, and about four times as fast

from fpdb._kernels.store import BLOCK_PAYLOAD, BLOCK_SLACK
from fpdb.store.rows import Bytes

_KEY = struct.Struct(">QHI")
_HEADER = struct.Struct("<4xQ32x")
_SLACK = bytes(BLOCK_SLACK)

PAYLOAD_START = 4 + _HEADER.size


def block_key(segment: int, part: int = 0, block: int = 0) -> bytes:
    return _KEY.pack(segment, part, block)


def sealed(key: bytes, *pieces: bytes | memoryview) -> bytes:
    """A value with its checksum in front."""
    checksum = crc32(key)
    for piece in pieces:
        checksum = crc32(piece, checksum)
    return b"".join((checksum.to_bytes(4, "little"), *pieces))


def unsealed(key: bytes, value: memoryview | None) -> memoryview | None:
    """The reverse of `sealed`, or None if the value is missing or altered."""
    if value is None or len(value) < 4:
        return None
    content = value[4:]
    return content if crc32(content, crc32(key)) == int.from_bytes(value[:4], "little") else None


def cut(segment: int, part: int, data: Bytes) -> Iterator[tuple[bytes, bytes]]:
    header = _HEADER.pack(len(data))
    for block, start in enumerate(range(0, len(data), BLOCK_PAYLOAD)):
        key = block_key(segment, part, block)
        yield key, sealed(key, header, data.data[start : start + BLOCK_PAYLOAD], _SLACK)


def opened(key: bytes, value: memoryview | None) -> tuple[int, memoryview] | None:
    """The size of the part, and the block's payload with the slack after it. None if it is damaged."""
    content = unsealed(key, value)
    if content is None or len(content) < _HEADER.size + BLOCK_SLACK:
        return None
    return _HEADER.unpack_from(content)[0], content[_HEADER.size :]


def unchecked_payload(value: memoryview | None) -> memoryview | None:
    return None if value is None else value[PAYLOAD_START:-BLOCK_SLACK][:BLOCK_PAYLOAD]
