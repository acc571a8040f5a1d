"""What is left of a segment's items when some of its blocks are damaged."""

import zlib

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.store import BLOCK_PAYLOAD, PREAMBLE_SIZE
from fpdb.store import blocks, parts
from fpdb.store.files import ITEMS
from fpdb.store.rows import Bytes, Numbers, Rows
from fpdb.store.segment import Batch, Segment
from fpdb.store.sharing import Records

Mask = NDArray[np.bool_]


def salvage(records: Records, segment: Segment) -> tuple[Batch, Mask]:
    """All rows as they read now, and which of them checksums still vouch for."""
    columns, sound = zip(*(_column(records, segment, part) for part in parts.COLUMNS), strict=True)
    return Batch(*columns), np.logical_and.reduce(sound)


def _column(records: Records, segment: Segment, part: int) -> tuple[Rows, Mask]:
    data, intact = _read(records, segment, part)
    found = _offsets(data, intact, segment, part) if len(data) >= PREAMBLE_SIZE else None
    if found is None:
        return Rows.of_matrix(np.zeros((segment.rows, 0), np.uint8)), np.zeros(segment.rows, bool)
    offsets, trusted = found
    body = len(data) - offsets[-1]
    damaged_before = np.concatenate([[0], np.cumsum(~intact)])
    first, stop = (body + offsets[:-1]) // BLOCK_PAYLOAD, -(-(body + offsets[1:]) // BLOCK_PAYLOAD)
    untouched = (damaged_before[first] == damaged_before[stop]) | (offsets[:-1] == offsets[1:])
    return Rows(data[body:], offsets), trusted[:-1] & trusted[1:] & untouched


def _read(records: Records, segment: Segment, part: int) -> tuple[Bytes, Mask]:
    """A column's bytes, right or wrong, and which of its blocks pass their checksum."""
    most = parts.body_start(segment.rows) + segment.size
    data = np.zeros(most + BLOCK_PAYLOAD, np.uint8)
    intact: list[bool] = []
    stated, seen = None, 0
    while (start := len(intact) * BLOCK_PAYLOAD) < (stated or most):
        key = blocks.block_key(segment.id, part, len(intact))
        value = records.get(ITEMS, key)
        if payload := blocks.unchecked_payload(value):
            seen = start + len(payload)
            data[start:seen] = payload
        block = blocks.opened(key, value)
        if block and start < block[0] <= most:
            stated = stated or block[0]
        intact.append(bool(block and block[0] == stated and seen == min(stated, start + BLOCK_PAYLOAD)))
    return data[: stated or seen], np.array(intact)


def _offsets(data: Bytes, intact: Mask, segment: Segment, part: int) -> tuple[Numbers, Mask] | None:
    """Where the rows begin, rising from 0 to the size of them all, and which of these are certain."""
    rows, start = segment.rows, parts.body_start(segment.rows)
    _, width, checksum = parts.preamble(data)[:3]
    stored = data[PREAMBLE_SIZE:][: 4 * (rows + 1)]
    if intact[0]:
        varied = width == -1
    elif part == parts.FINGERPRINTS:
        varied = len(data) != PREAMBLE_SIZE + segment.fingerprint_bytes
    else:  # a wrong guess shows, since the rows are msgpack
        varied = width == -1 or (len(data) - PREAMBLE_SIZE) % rows != 0
    if not varied:
        width, rest = divmod(len(data) - PREAMBLE_SIZE, rows)
        return None if rest else (np.arange(rows + 1) * width, np.ones(rows + 1, bool))
    if len(data) < start:
        return None
    offsets, size = stored.view("<u4").astype(np.int64), len(data) - start
    trusted = intact[(PREAMBLE_SIZE + 4 * np.arange(rows + 1)) // BLOCK_PAYLOAD]
    trusted |= zlib.crc32(stored.data) == checksum
    offsets[0], offsets[-1], trusted[[0, -1]] = 0, size, True
    if (np.diff(offsets) < 0).any():
        offsets[~trusted] = 0
        if (np.diff(offsets[trusted]) < 0).any():
            return None
    return np.maximum.accumulate(offsets), trusted
