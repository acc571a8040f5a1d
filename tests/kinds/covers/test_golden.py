"""What is stored must not change unnoticed: raise `Covers._fingerprint_version` along with these values."""

import hashlib

import numpy as np
import pytest
from synth import RATE, music

import fpdb
from fpdb.kinds.covers.chroma import Chroma
from fpdb.store import Rows


def test_chroma_is_as_it_was():
    fingerprint = fpdb.Covers().fingerprint((music(0, 10.0), RATE))
    chroma = Chroma.from_bytes(fingerprint.data)
    assert (fingerprint.format, len(chroma.frames)) == ("covers/1", 54)
    # The FFT rounds differently from one processor to the next.
    assert chroma.cents == pytest.approx(21, abs=1)
    frames = [[40, 0, 0, 82, 0, 60, 0, 120, 145, 0, 134, 8], [0, 8, 56, 90, 0, 3, 0, 146, 120, 8, 125, 46]]
    assert chroma.frames[[10, 40]] == pytest.approx(np.array(frames), abs=2)


def test_histogram_is_as_it_was():
    fingerprint = fpdb.Covers("paper").fingerprint((music(0, 10.0), RATE))
    assert fingerprint.format == "covers-mph-4-2/1"
    counts = [2740, 222, 272, 1288, 1990, 154, 250, 262, 176, 1916, 1228, 256, 252, 90]
    assert np.frombuffer(fingerprint.data, "<u8")[::11] == pytest.approx(counts, abs=60)


@pytest.mark.parametrize(
    ("method", "digest"), [("sections", "aaf3b2d544b6c1ff"), ("paper", "099f637d704d45d5")]
)
def test_keys_of_a_fingerprint_are_exactly_as_they_were(method, digest):
    noise = np.frombuffer(hashlib.shake_128(b"golden").digest(1440), np.uint8)
    data = noise.reshape(-1, 12).repeat(2, axis=0) if method == "sections" else noise[:144].astype("<u8")
    tables = fpdb.Covers(method)._keys(Rows.of([data.tobytes()]))
    filed = [sorted(zip(keys.tolist(), postings.tolist(), strict=True)) for keys, postings in tables]
    assert hashlib.sha256(repr(filed).encode()).hexdigest()[:16] == digest
