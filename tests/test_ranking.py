import numpy as np
import pytest
from codes import random_codes

import fpdb

# Each width of msgpack integer and string, at both of its ends.
EDGES = [
    sign * (1 << bits) + step
    for bits in (5, 7, 8, 15, 16, 31, 32, 62)
    for sign in (1, -1)
    for step in (-1, 0)
]
INTEGERS = [0, -1, -(1 << 63), (1 << 63) - 1, *EDGES]
OTHERS = [
    1 << 63,
    (1 << 64) - 1,
    1 << 64,
    -(1 << 70),
    "",
    "é",
    "\udcff",
    *("n" * n for n in (31, 32, 255, 256, 40_000)),
]


def rows_of(arrays):
    return list(zip(*(column.tolist() for column in arrays.values()), strict=True))


@pytest.mark.parametrize(("names", "dtype"), [(INTEGERS, np.int64), (INTEGERS + OTHERS, object)])
def test_every_name_comes_back_as_it_was_added(tmp_path, names, dtype):
    metadata = [{"row": row} if row % 2 else {} for row in range(len(names))]
    with fpdb.create(tmp_path / "db", fpdb.Bits(64)) as db:
        db.add_many(names, np.zeros((len(names), 8), np.uint8), metadata)
        assert db.search(bytes(8), None) == [
            fpdb.Match(name, 1.0, each, distance=0) for name, each in zip(names, metadata, strict=True)
        ]
        found = db.search_arrays([bytes(8)], None)["name"]
    assert found.dtype == dtype and found.tolist() == names


@pytest.mark.parametrize("threads", [1, 2])
def test_arrays_hold_what_the_matches_do(tmp_path, threads):
    codes = random_codes(3000, 32)
    with fpdb.create(tmp_path / "db", fpdb.Bits(32)) as db:
        db.add_many(range(3000), codes, [{"odd": row % 2} for row in range(3000)])
        options = {"k": 3, "max_distance": 6, "recall": 1, "where": {"odd": 1}, "threads": threads}
        arrays, answers = db.search_arrays(codes[:200], **options), db.search_many(codes[:200], **options)
    assert list(arrays) == ["query", "name", "score", "distance"] and {0, 3} <= set(map(len, answers))
    assert rows_of(arrays) == [
        (query, match.name, match.score, match.distance)
        for query, each in enumerate(answers)
        for match in each
    ]


@pytest.mark.parametrize("queries", [[], [bytes(8)]])
def test_arrays_without_matches_keep_their_types(tmp_path, queries):
    with fpdb.create(tmp_path / "db", fpdb.Bits(64)) as db:
        arrays = db.search_arrays(queries)
    assert {field: (each.dtype.name, len(each)) for field, each in arrays.items()} == {
        "query": ("int64", 0),
        "name": ("int64", 0),
        "score": ("float64", 0),
        "distance": ("int64", 0),
    }


def test_a_kind_that_gives_hits_gives_arrays_too(tmp_path):
    with fpdb.create(tmp_path / "db", fpdb.Sets()) as db:
        db.add_many(["low", "wide"], [range(100), range(110)])
        arrays = db.search_arrays([range(500, 600), range(110)], None)
    assert rows_of(arrays) == [(1, "wide", 1.0), (1, "low", pytest.approx(100 / 110))]
