"""Names and metadata as msgpack. Equal names have equal bytes, and empty metadata has none."""

from collections.abc import Mapping, Sequence
from typing import Any

import msgpack
import numpy as np

from fpdb._kernels.packing import pack_rows
from fpdb.errors import DamagedError, InvalidTypeError, InvalidValueError
from fpdb.results import Metadata, Name
from fpdb.store.rows import Numbers, Rows

MAX_NAME_BYTES = 1 << 16
MAX_METADATA_BYTES = 1 << 24
MAX_METADATA_DEPTH = 100

_BIG_INTEGER = 0  # the extension type of a name beyond 64 bits
_SURROGATES = "surrogatepass"  # file names that are not UTF-8 reach Python with lone surrogates


def _big_integer(number: int) -> msgpack.ExtType:
    return msgpack.ExtType(_BIG_INTEGER, number.to_bytes(number.bit_length() // 8 + 1, "little", signed=True))


def _pack_name(name: object) -> bytes:
    if isinstance(name, str):
        name = str.__str__(name)
    elif isinstance(name, int | np.integer) and not isinstance(name, bool):
        name = int(name)
    else:
        raise InvalidTypeError(f"A name must be a str or an int, not {type(name).__name__}.")
    packed: bytes = msgpack.packb(name, default=_big_integer, unicode_errors=_SURROGATES)
    if len(packed) > MAX_NAME_BYTES + 5:
        raise InvalidValueError(f"A name may have at most {MAX_NAME_BYTES:,} bytes.")
    return packed


def pack_names(names: Sequence[Any]) -> Rows:
    return Rows(
        *pack_rows(tuple(names.tolist() if isinstance(names, np.ndarray) else names), True, _pack_name)
    )


def unpack_name(data: bytes) -> Name:
    name = unpack(data)
    if isinstance(name, msgpack.ExtType):
        return int.from_bytes(name.data, "little", signed=True)
    if type(name) is not str and type(name) is not int:
        raise DamagedError("A stored name is damaged.")
    return name


def _plain_value(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError("a number beyond 64 bits" if isinstance(value, int) else f"a {type(value).__name__}")


def _check_shape(metadata: Mapping[Any, Any]) -> None:
    """Level by level, so that a cycle or a list that holds itself a billion times is refused early."""
    level: list[Any] = [metadata]
    size = 0
    for _ in range(MAX_METADATA_DEPTH):
        inner = []
        for container in level:
            size += len(container)
            for value in (*container, *container.values()) if isinstance(container, Mapping) else container:
                if isinstance(value, str | bytes | bytearray):
                    size += len(value)
                elif isinstance(value, list | tuple | Mapping):
                    inner.append(value)
                    size += 64
                if size > MAX_METADATA_BYTES:
                    raise InvalidValueError(f"Metadata may have at most {MAX_METADATA_BYTES:,} bytes.")
        if not (level := inner):
            return
    raise InvalidValueError(f"Metadata may be nested at most {MAX_METADATA_DEPTH} deep.")


def pack_metadata(metadata: object) -> bytes:
    if metadata is None:
        return b""
    if not isinstance(metadata, Mapping):
        raise InvalidTypeError(f"Metadata must be a dict, not {type(metadata).__name__}.")
    if not metadata:
        return b""
    _check_shape(metadata)
    try:
        data: bytes = msgpack.packb(metadata, default=_plain_value, unicode_errors=_SURROGATES)
    except (TypeError, ValueError, OverflowError) as error:
        raise InvalidTypeError(f"Metadata is stored as msgpack, which cannot hold {error}.") from None
    if len(data) > MAX_METADATA_BYTES:
        raise InvalidValueError(f"Metadata may have at most {MAX_METADATA_BYTES:,} bytes.")
    try:
        unpack(data)
    except DamagedError:
        raise InvalidTypeError(
            "A key in metadata must be a string, bytes, a number, a bool or None."
        ) from None
    return data


def pack_metadata_rows(metadata: Sequence[Any]) -> Rows:
    """`pack_metadata` for each of many items."""
    return Rows(*pack_rows(tuple(metadata), False, pack_metadata))


def pack_key(key: object) -> bytes:
    """A key of metadata by itself."""
    return _pack_entry(key, None)[1:-1]


def pack_list(values: Sequence[object]) -> tuple[bytes, Numbers]:
    """Values of metadata as one list, and the offsets of the values in it."""
    header = b"\xdd" + len(values).to_bytes(4, "big")
    data, offsets = pack_rows(tuple(values), True, lambda value: _pack_entry(None, value)[2:])
    return header + data.tobytes(), offsets + len(header)


def _pack_entry(key: object, value: object) -> bytes:
    return pack_rows(({key: value},), False, pack_metadata)[0].tobytes()


def unpack_metadata(data: bytes) -> Metadata:
    metadata = unpack(data) if data else {}
    if not isinstance(metadata, dict):
        raise DamagedError("Stored metadata is damaged.")
    return metadata


def unpack(data: bytes) -> Any:
    try:
        return msgpack.unpackb(data, strict_map_key=False, unicode_errors=_SURROGATES)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise DamagedError(f"A stored name or its metadata is damaged: {error}.") from None
