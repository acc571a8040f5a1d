"""Each way of scanning, and the planner's choice between them, against brute force."""

import gc

import numpy as np
import pytest
from codes import answer, clustered_codes, flipped, nearest, random_codes

import fpdb
from fpdb import Bits, SampleHash
from fpdb.kinds.bits import copies


def scanned(path, codes, metadata=None):
    """A database with one useless table, in which the planner has to scan."""
    db = fpdb.create(path / "db", Bits(codes.shape[1], SampleHash(1, 1)))
    db.add_many(range(len(codes)), codes, metadata)
    return db


def copied_bytes(db):
    with db._view() as view:
        kept = [each for segment in view.state.segments for each in segment.cache.of_kind.values()]
    return sum(len(each.data) for each in kept if getattr(each, "data", None) is not None)


def awkward_queries(codes, count):
    """Near and far ones, and those that have no ones or no zeros."""
    blank = np.zeros((1, codes.shape[1]), bool)
    return np.vstack([blank, ~blank, ~codes[:2], codes[-2:], flipped(codes[: count - 6], 0.1)])


# The lengths on both sides of each change in the number of digits, and of whole words.
@pytest.mark.parametrize("bits", [8, 63, 64, 65, 84, 85, 170, 171, 340, 341, 512, 513, 682, 683, 2730, 2731])
def test_batches_and_lone_queries_are_exact(tmp_path, bits):
    codes = clustered_codes(4100 if bits < 1000 else 1100, bits)
    queries = awkward_queries(codes, 40)
    expected = [nearest(codes, query) for query in queries]
    with scanned(tmp_path, codes) as db:
        for k, limit in [(1, bits), (20, bits), (None, bits // 4)]:
            wanted = [[pair for pair in each[:k] if pair[1] <= limit] for each in expected]
            assert (
                list(map(answer, db.search_many(queries, k, max_distance=limit, recall=1, threads=1)))
                == wanted
            )
            assert [
                answer(db.search(each, k, max_distance=limit, recall=1)) for each in queries[:12]
            ] == wanted[:12]
        assert copied_bytes(db) >= codes.size // 8 or bits > 512  # beyond which it depends on the processor


def test_the_complement_of_the_commonest_code_is_found(tmp_path):
    codes = np.zeros((5000, 64), bool)
    codes[7] = True
    with scanned(tmp_path, codes) as db:
        assert {each[-1].name for each in db.search_many(codes[10:50], None, threads=1)} == {7}


@pytest.mark.parametrize("bits", [10_923, 65_536])
def test_the_longest_distances_do_not_overflow(tmp_path, bits):
    codes = random_codes(300, bits)
    codes[0], codes[1] = False, True
    queries = awkward_queries(codes, 40)
    with scanned(tmp_path, codes) as db:
        found = db.search_many(queries, None, recall=1, threads=1)
        assert db.search(queries[0], None, recall=1) == found[0]
    assert list(map(answer, found[:8])) == [nearest(codes, query) for query in queries[:8]]


@pytest.mark.parametrize("share", [0, 0.001, 0.1, 0.5, 0.99])
def test_filters_and_tombstones_hold_in_every_way_of_scanning(tmp_path, share):
    codes, draws = clustered_codes(70_001, 40), np.random.default_rng(5).random(70_001)
    queries, among = awkward_queries(codes, 30), draws < share
    among[::1000] = False
    with scanned(tmp_path, codes, [{"draw": draw} for draw in draws.tolist()]) as db:
        db.remove_many(range(0, len(codes), 1000))
        options = {"k": 7, "where": {"draw": {"$lt": share}}, "recall": 1}
        expected = [nearest(codes, query, 7, among=among) for query in queries[:15]]
        assert list(map(answer, db.search_many(queries, threads=1, **options)))[:15] == expected
        assert [answer(db.search(query, **options)) for query in queries[:15]] == expected


@pytest.mark.parametrize("recall", [0.999, 1])
def test_long_codes_find_near_copies_by_their_prefixes(tmp_path, recall):
    codes = random_codes(5000, 4096)
    codes[100:160] = flipped(codes[[0] * 60], 0.01)  # more than a shortlist holds
    queries = np.vstack([flipped(codes[:20], 0.02, 2), random_codes(2, 4096, 9)])
    with scanned(tmp_path, codes[:-30]) as db:
        db.add_many(range(4970, 5000), codes[-30:])
        for k, limit in [(1, None), (3, 200), (None, 200)]:
            found = db.search_many(queries, k, max_distance=limit, recall=recall, threads=1)
            assert list(map(answer, found)) == [nearest(codes, query, k, limit) for query in queries]


def test_a_burst_of_errors_in_the_first_bits_loses_no_match_up_to_1024_bits(tmp_path):
    codes = random_codes(5000, 1024)
    queries = codes[:20].copy()
    queries[:, :200] ^= True
    with scanned(tmp_path, codes) as db:
        found = db.search_many(queries, None, max_distance=200, recall=0.999)
    assert list(map(answer, found)) == [[(row, 200)] for row in range(20)]


def test_the_planner_scans_where_keys_are_crowded_and_probes_elsewhere(tmp_path):
    codes = random_codes(200_000, 64)
    codes[:100_000] = flipped(np.zeros((100_000, 64), bool), 0.08)
    with fpdb.create(tmp_path / "db", Bits(64)) as db:
        db.add_many(range(len(codes)), codes)
        plans = [db.explain(query, None, max_distance=5, recall=1)["plan"] for query in (bytes(8), codes[-1])]
    assert plans == ["scan", "probe"]


def test_copies_keep_within_their_limit_and_end_with_their_database(tmp_path, monkeypatch):
    gc.collect()
    codes = random_codes(20_000, 64)
    taken = sum(map(len, copies._allocations.values()))
    monkeypatch.setattr(copies, "memory_limit", lambda: taken + 300_000)

    def searched(name):
        (tmp_path / name).mkdir()
        db = scanned(tmp_path / name, codes)
        assert [db.search(code)[0].name for code in codes[:20]] == list(range(20))
        return db

    with searched("first") as first, searched("second") as second:
        assert copied_bytes(first) > 160_000 and copied_bytes(second) == 0
    with searched("third") as third:
        assert copied_bytes(third) > 160_000


def test_a_limit_that_is_no_number_is_refused(monkeypatch):
    monkeypatch.setenv(copies.LIMIT_VARIABLE, "1GB")
    with pytest.raises(fpdb.Error, match="FPDB_SCAN_CACHE_MB must be a whole number"):
        copies.memory_limit.__wrapped__()
