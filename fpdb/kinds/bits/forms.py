"""The forms in which users give bit fingerprints, and their reliability."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpdb.errors import InvalidTypeError, InvalidValueError
from fpdb.store.rows import Bytes

_HEX_DIGITS = frozenset("0123456789abcdefABCDEF")


def width_of(bits: int) -> int:
    return (bits + 7) // 8


def packed(value: Any, bits: int) -> bytes:
    """One fingerprint, first bit highest."""
    if isinstance(value, str):
        data = _from_hex(value, bits)
    elif isinstance(value, bytes | bytearray | memoryview):
        data = bytes(value)
    elif isinstance(value, int | np.integer) and not isinstance(value, bool):
        data = _from_integer(value, bits)
    else:
        data = _from_array(_as_array(value), bits)
    validate(data, bits)
    return data


def _from_integer(value: "int | np.integer[Any]", bits: int) -> bytes:
    """Most significant bit first. A negative one is in two's complement, as SQL databases keep a hash."""
    if isinstance(value, np.integer) and 8 * value.itemsize < bits:
        raise InvalidTypeError(
            f"One {value.dtype} cannot hold a fingerprint of {bits:,} bits. For several, give a 2-D array."
        )
    if not -(1 << bits - 1) <= (number := int(value)) < 1 << bits:
        raise InvalidValueError(f"An integer of {number.bit_length():,} bits is no fingerprint of {bits:,}.")
    return (number % (1 << bits) << -bits % 8).to_bytes(width_of(bits))


def _as_array(value: Any) -> NDArray[Any]:
    if isinstance(value, np.ndarray):
        return value
    if isinstance(bits := getattr(value, "hash", None), np.ndarray):  # one of imagehash's objects
        return bits.ravel()
    if isinstance(value, list) and set(map(type, value)) == {bool}:  # a cell of a column of lists
        return np.array(value)
    if isinstance(value, list) and all(type(each) is int and 0 <= each < 256 for each in value):
        return np.array(value, np.uint8)
    if value is None or isinstance(value, float) or type(value).__name__ == "NAType":
        raise InvalidTypeError(
            f"{value!r} is no fingerprint. Drop the missing ones, and keep the column as integers or text: "
            "floats have lost a hash's last digits."
        )
    raise InvalidTypeError(
        f"A fingerprint is bytes, a hex string, an int or a uint8 or bool array, not {type(value).__name__}."
    )


def _from_array(array: NDArray[Any], bits: int) -> bytes:
    if array.ndim != 1:
        raise InvalidValueError(
            f"A fingerprint is a 1-D array, not one of shape {array.shape}. "
            "For several, use add_many or search_many."
        )
    is_packed = array.dtype == np.uint8 and len(array) == width_of(bits)
    return (array if is_packed else packed_rows(array[np.newaxis], bits)).tobytes()


def in_bulk(values: Sequence[Any], bits: int) -> Bytes | None:
    """Many fingerprints as a matrix, if they have a form that needs no Python call for each."""
    if not isinstance(values, np.ndarray):
        return None
    if values.ndim == 2:
        return packed_rows(values, bits)
    is_words = values.ndim == 1 and values.dtype.kind in "iu" and 8 * values.itemsize == bits > 8
    return _from_words(values[:, np.newaxis]) if is_words else None


def _from_words(array: NDArray[Any]) -> Bytes:
    return np.array(array, array.dtype.newbyteorder(">"), order="C").view(np.uint8)


def from_int8(array: Any) -> Bytes:
    if not (isinstance(array, np.ndarray) and array.dtype == np.int8):
        raise InvalidTypeError(
            f"Expected an array of int8, not {getattr(array, 'dtype', type(array).__name__)}."
        )
    return array.view(np.uint8) ^ np.uint8(128)


def validate(data: bytes, bits: int) -> None:
    if len(data) != width_of(bits):
        raise InvalidValueError(
            f"A fingerprint of {bits:,} bits has {width_of(bits):,} bytes, not {len(data):,}."
        )
    _refuse_padding(data[-1], bits)


def _refuse_padding(last_byte: int, bits: int) -> None:
    if last_byte & (1 << -bits % 8) - 1:
        raise InvalidValueError(
            f"A fingerprint of {bits:,} bits must end in {-bits % 8} zero bits, as packbits makes."
        )


def _from_hex(text: str, bits: int) -> bytes:
    """The hex of the packed bytes; or, where that has another number of digits, of the bits as a number."""
    digits = text.strip()
    digits = digits[2:] if digits[:2] in ("0x", "0X") else digits
    if len(digits) not in (2 * width_of(bits), (bits + 3) // 4):
        raise InvalidValueError(
            f"A fingerprint of {bits:,} bits has {(bits + 3) // 4:,} hex digits, not {len(digits):,}."
        )
    if not _HEX_DIGITS.issuperset(digits):
        raise InvalidValueError(f"{text[:40]!r} is not hexadecimal.")
    if len(digits) % 2 == 0:
        return bytes.fromhex(digits)
    if (number := int(digits, 16)) >> bits:
        raise InvalidValueError(f"{text[:40]!r} has more than {bits:,} bits.")
    return (number << -bits % 8).to_bytes(width_of(bits))


def packed_rows(array: NDArray[Any], bits: int) -> Bytes:
    """A 2-D array of packed or unpacked fingerprints, as a packed copy."""
    if array.dtype.kind in "iu" and array.itemsize == 8 and 64 * array.shape[1] == bits:
        return _from_words(array)
    if array.dtype not in (np.uint8, np.bool_):
        advice = ' For the precision "binary" of sentence-transformers, use Bits.from_int8.'
        raise InvalidTypeError(
            f"An array of bits is packed uint8 or unpacked bool, not {array.dtype}."
            + advice * (array.dtype == np.int8)
        )
    if array.shape[1] == bits and (array.dtype == np.bool_ or array.max(initial=0) <= 1):
        return np.ascontiguousarray(np.packbits(array, axis=1))
    if array.dtype == np.bool_ or array.shape[1] != width_of(bits):
        raise InvalidValueError(
            f"A fingerprint of {bits:,} bits is {bits:,} of bool or {width_of(bits):,} of uint8, "
            f"not {array.shape[1]:,} of {array.dtype}."
        )
    if bits % 8:
        _refuse_padding(int(np.bitwise_or.reduce(array[:, -1])), bits)
    return np.array(array, np.uint8, order="C")


def scores(reliability: Sequence[Any], needed: int, bits: int) -> NDArray[np.float64]:
    """A row of scores for each query, cut to the first `needed` bits."""
    try:
        rows = np.asarray(reliability, np.float64)
    except (TypeError, ValueError):
        raise InvalidTypeError("reliability must be numbers, one for each bit of each query.") from None
    if rows.ndim != 2 or not needed <= rows.shape[1] <= bits:
        raise InvalidValueError(
            f"reliability needs a score for each of a query's {bits:,} bits, or at least for the first "
            f"{needed}, and has the shape {rows.shape[1:]}."
        )
    if np.isnan(rows[:, :needed]).any():
        raise InvalidValueError("reliability must not be NaN.")
    return rows[:, :needed]
