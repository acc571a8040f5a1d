import types

import numpy as np
import pyarrow
import pytest

import fpdb

NUMBERS = [0x6B1D_40E2_9A77_C315, 0xE49F_0C58_B3D2_716A, 0x0027_D8A1_5F63_0BE9]
BYTES = [number.to_bytes(8) for number in NUMBERS]
WORDS = np.array(NUMBERS, np.uint64)
PACKED = np.array(list(map(list, BYTES)), np.uint8)


def column(library, values):
    return pytest.importorskip(library).Series(values)


FORMS = {
    "int": lambda: NUMBERS,
    "negative int": lambda: WORDS.view(np.int64).tolist(),
    "uint64": lambda: WORDS,
    "int64 scalars": lambda: list(WORDS.view(np.int64)),
    "big-endian words": lambda: WORDS.astype(">u8")[:, None],
    "imagehash": lambda: [types.SimpleNamespace(hash=np.unpackbits(row).reshape(8, 8) > 0) for row in PACKED],
    "int8": lambda: fpdb.Bits.from_int8((PACKED.astype(int) - 128).astype(np.int8)),
    "Arrow": lambda: pyarrow.chunked_array([WORDS[:1], WORDS[1:]]),
    "Arrow lists": lambda: pyarrow.array(PACKED.tolist()),
    "pandas": lambda: column("pandas", WORDS).set_axis([2, 0, 1]),
    "polars": lambda: column("polars", BYTES),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_most_significant_bit_first(tmp_path, form):
    with fpdb.create(tmp_path, fpdb.Bits(64)) as db:
        db.add_many(pyarrow.array(["a", "b", "c"]), FORMS[form]())
        assert [db[name].fingerprint.data for name in "abc"] == BYTES
        assert [found[0].name for found in db.search_many(FORMS[form]())] == ["a", "b", "c"]


def test_an_integer_of_a_length_that_is_no_whole_bytes_equals_its_hex():
    assert fpdb.Bits(12).fingerprint(0xABC) == fpdb.Bits(12).fingerprint("abc")


@pytest.mark.parametrize(
    "values",
    [
        [2**64],
        [-(2**63) - 1],
        [True],
        [None],
        WORDS[:1].astype(float),
        PACKED[0, :1],
        pyarrow.table({"a": [1]}),
    ],
    ids=str,
)
def test_what_may_have_lost_bits_is_refused(tmp_path, values):
    with fpdb.create(tmp_path, fpdb.Bits(64)) as db, pytest.raises(fpdb.Error):
        db.add_many(["a"], values)
