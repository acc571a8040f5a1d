"""The first searches of a process glance at candidates without their checksums. Damage must still show."""

import shutil

import numpy as np
import pytest

import fpdb
from fpdb.kinds.bits import planner
from fpdb.store.source import Source

CODES = np.random.default_rng(0).integers(0, 256, (600_000, 8), np.uint8)
ROW = 345_678
QUERY = CODES[ROW] ^ np.array([0, 0, 0, 3, 3, 0, 3, 3], np.uint8)  # 8 bits away, with its first key intact


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("cold") / "db"
    with fpdb.create(path, fpdb.Bits(64)) as db:
        db.add_many(range(len(CODES)), CODES)
    return path


@pytest.fixture(autouse=True)
def glances(monkeypatch):
    places, glance = [], Source.glance

    def counted(self, index, part, starts, size):
        places.extend(starts)
        return glance(self, index, part, starts, size)

    monkeypatch.setattr(planner, "_SMALL_INDEX", 0)
    monkeypatch.setattr(Source, "glance", counted)
    return places


def search(db, query):
    return {match.name for match in db.search(query, None, max_distance=8, recall=1)}


def test_answers_are_exact_while_glancing_and_after_it(original, glances):
    with fpdb.open(original) as db:
        for query in [QUERY, *CODES[:5]]:
            distances = np.bitwise_count(CODES.view(np.uint64) ^ query.view(np.uint64))
            assert search(db, query) == set(np.flatnonzero(distances <= 8).tolist())
    assert 100 < len(glances) < 500


@pytest.mark.parametrize("damage", ["one byte", "zeros", "noise"])
def test_a_damaged_match_is_an_error_and_not_a_miss(original, tmp_path, damage):
    shutil.copytree(original, tmp_path / "db")
    data = bytearray((tmp_path / "db/data.mdb").read_bytes())
    place = data.index(CODES[ROW].tobytes())
    data[place : place + 8] = {
        "one byte": CODES[ROW] ^ np.array([0, 0, 0, 0, 0, 255, 0, 0], np.uint8),
        "zeros": np.zeros(8, np.uint8),
        "noise": CODES[0],
    }[damage].tobytes()
    (tmp_path / "db/data.mdb").write_bytes(data)
    with fpdb.open(tmp_path / "db") as db, pytest.raises(fpdb.DamagedError, match="fingerprints"):
        search(db, QUERY)
