"""The order of items across shards, which breaks ties as one database would.

Each item carries a stamp in its metadata: the nanosecond at which it was written, by its writer's clock.
"""

import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fpdb.errors import InvalidValueError
from fpdb.results import Metadata
from fpdb.store import Rows, records

KEY = "fpdb:n"

_HEAD = np.frombuffer(records.pack_metadata({KEY: 1 << 60})[:-8], np.uint8)
_lock = threading.Lock()
_next = 0


def stamps(count: int) -> range:
    """Later than all that this process has given out, even if its clock is set back."""
    global _next
    with _lock:
        first = max(time.time_ns(), _next)
        _next = first + count
    return range(first, first + count)


def stamped(metadata: Sequence[Any]) -> Rows:
    """Packed metadata for items that are written now."""
    numbers = stamps(len(metadata))
    if all(each is None for each in metadata):
        tails = np.arange(numbers.start, numbers.stop, dtype=np.uint64).astype(">u8").view(np.uint8)
        return Rows.of_matrix(np.hstack([np.tile(_HEAD, (len(numbers), 1)), tails.reshape(-1, 8)]))
    return records.pack_metadata_rows([_with_stamp(*each) for each in zip(metadata, numbers, strict=True)])


def _with_stamp(metadata: Any, stamp: int) -> Any:
    if metadata is None:
        return {KEY: stamp}
    if not isinstance(metadata, Mapping):
        return metadata  # for packing to refuse
    if KEY in metadata:
        raise InvalidValueError(f"A sharded database keeps the metadata key {KEY!r} for itself. Use another.")
    return {**metadata, KEY: stamp}


def take_stamp(metadata: Metadata) -> int:
    """Remove the stamp. An item that was written straight into a shard has none, and comes first."""
    stamp = metadata.pop(KEY, 0)
    return stamp if type(stamp) is int else 0
