"""The packing kernel writes the bytes that msgpack writes: names are compared, and sharded, by them."""

from collections import OrderedDict
from enum import IntEnum

import msgpack
import numpy as np
import pytest

from fpdb.errors import InvalidTypeError, InvalidValueError
from fpdb.store import records

INTEGERS = [sign * 2**bits + step for bits in range(63) for sign in (1, -1) for step in (-1, 0, 1)]
INTEGERS += [2**63 - 1, 2**63, 2**64 - 1, -(2**63)]
SIZES = [0, 1, 15, 16, 31, 32, 255, 256, 65_530, 65_535, 65_536]
TEXTS = ["a" * size for size in SIZES] + ["é" * 16, "😀", "caf\udce9"]


def packb(value):
    return msgpack.packb(value, default=np.generic.item, unicode_errors="surrogatepass")


def test_names():
    names = INTEGERS + TEXTS
    assert list(records.pack_names(names)) == list(map(packb, names))
    unusual = [2**70, np.int16(-5), np.str_("a"), IntEnum("Number", "one")(1)]
    assert list(map(records.unpack_name, records.pack_names(unusual))) == [2**70, -5, "a", 1]


def test_metadata():
    values = [*INTEGERS, *TEXTS, None, True, False, 1.5, -0.0, bytearray(b"a"), (1, [2]), OrderedDict(a=1)]
    values += [np.int64(3), np.float32(0.1), np.float64(2), np.bool_(True), np.str_("a"), np.bytes_(b"a")]
    values += [each for size in SIZES for each in (bytes(size), [1] * size, dict.fromkeys(range(size)))]
    for _ in range(20):
        values.append([values[-1]] if isinstance(values[-1], list) else [])
    metadata = [{"key": value, 1: None} for value in values] + [dict.fromkeys([None, 1.5, b"", np.int8(1)])]
    assert list(records.pack_metadata_rows(metadata)) == list(map(packb, metadata))
    assert list(records.pack_metadata_rows([None, {}, OrderedDict()])) == [b""] * 3


def test_what_cannot_be_stored_is_refused():
    cycle = {}
    cycle["a"] = [cycle] * 1000
    for metadata in (cycle, {"a": bytes(1 << 24)}):
        with pytest.raises(InvalidValueError, match="at most"):
            records.pack_metadata_rows([{}, metadata])
    for metadata in ([], 0, {(1,): 1}, {"a": 2**64}, {"a": {1}}, {"a": np.zeros(2)}):
        with pytest.raises(InvalidTypeError):
            records.pack_metadata_rows([{}, metadata])
    for name in (True, None, 1.0, b"a"):
        with pytest.raises(InvalidTypeError):
            records.pack_names(["a", name])
    with pytest.raises(InvalidValueError, match="at most"):
        records.pack_names(["a" * 70_000])
