import os
import subprocess
import sys

import numpy as np
import pytest
from codes import answer, clustered_codes, flipped, nearest, random_codes

import fpdb
from fpdb import Bits, FingerprintHash, SampleHash, model


def filled(path, kind, codes, batches=(0.8, 0.97, 0.99)):
    """A database with segments of several sizes, some with tables and some without."""
    db = fpdb.create(path / "bits.fpdb", kind)
    for rows in np.split(np.arange(len(codes)), [int(share * len(codes)) for share in batches]):
        db.add_many(rows, codes[rows])
    return db


@pytest.mark.parametrize(
    ("bits", "index", "count"),
    [
        (8, None, 6000),
        (13, FingerprintHash(5), 6000),
        (64, None, 30_000),
        (64, FingerprintHash(64), 6000),
        (100, FingerprintHash(16), 12_000),
        (256, None, 20_000),
        (256, SampleHash(12, 20), 6000),
        (513, FingerprintHash(57), 6000),
        (2100, None, 3000),
        (65_536, FingerprintHash(64), 60),
    ],
)
def test_recall_of_one_is_exact_on_clustered_codes(tmp_path, bits, index, count):
    codes = clustered_codes(count, bits)
    alive = np.ones(count, bool)
    alive[3::17] = False
    with filled(tmp_path, Bits(bits, index), codes) as db:
        with db.transaction() as txn:
            for row in np.flatnonzero(~alive)[:40].tolist():
                txn.remove(row)
        alive[np.flatnonzero(~alive)[40:]] = True
        queries = np.vstack([flipped(codes[:4], 0.03), codes[-2:], random_codes(1, bits, 5)])
        for k, limit in [(1, None), (7, None), (None, bits // 16), (3, bits // 8), (None, 0)]:
            found = db.search_many(queries, k, max_distance=limit, recall=1)
            assert list(map(answer, found)) == [nearest(codes, query, k, limit, alive) for query in queries]


@pytest.mark.parametrize("radius", [0, 1, 2, 3])
@pytest.mark.parametrize("batches", [(), (0.5, 0.9, 0.999)])
def test_radius_probes_exactly_that_ball(tmp_path, radius, batches):
    codes = random_codes(9000, 96)
    with filled(tmp_path, Bits(96, FingerprintHash(16)), codes, batches) as db:
        queries = flipped(codes[-3:], 0.2)
        assert db.search_many(queries, None, radius=radius) == [
            db.search(q, None, radius=radius) for q in queries
        ]
        for query in queries:
            reached = ((codes ^ query).reshape(-1, 6, 16).sum(axis=2) <= radius).any(axis=1)
            assert answer(db.search(query, None, radius=radius)) == nearest(codes, query, among=reached)
            plan = db.explain(query, radius=radius)
            assert (plan["probes"], plan["candidates"]) == (
                6 * [1, 17, 137, 697][radius],
                reached.sum(),
            )


@pytest.mark.parametrize(
    ("index", "radius", "error_rate", "expected"),
    [
        (FingerprintHash(32), 0, 0.1364, 0.905),
        (FingerprintHash(32), 1, 0.193, 0.903),
        (SampleHash(32, 256), 0, 0.1364, 0.905),
    ],
)
def test_recall_follows_the_paper(tmp_path, index, radius, error_rate, expected):
    codes = random_codes(1500, 8192)
    with filled(tmp_path, Bits(8192, index), codes, ()) as db:
        found = db.search_many(flipped(codes, error_rate), radius=radius)
    share = np.mean([[match.name for match in matches] == [row] for row, matches in enumerate(found)])
    assert share == pytest.approx(expected, abs=0.025)


@pytest.mark.parametrize(
    ("bits", "count", "distance"), [(256, 60_000, 30), (2048, 4000, 560), (8192, 2000, 900)]
)
@pytest.mark.parametrize("recall", [0.8, 0.999])
def test_planner_keeps_the_recall(tmp_path, bits, count, distance, recall):
    codes = random_codes(count, bits)
    errors = np.random.default_rng(3).permuted(np.tile(np.arange(bits) < distance, (1000, 1)), axis=1)
    with filled(tmp_path, Bits(bits), codes, ()) as db:
        for k in (1, None):
            found = db.search_many(codes[:1000] ^ errors, k, max_distance=distance, recall=recall)
            assert (
                sum(answer(each) == [(row, distance)] for row, each in enumerate(found)) >= 1000 * recall - 2
            )


@pytest.mark.parametrize("options", [{"radius": 0}, {"k": None, "max_distance": 2, "recall": 1}])
def test_batch_that_meets_a_hot_key_is_still_answered(tmp_path, options):
    codes = random_codes(9000, 64)
    codes[:8000, :22] = False
    with filled(tmp_path, Bits(64), codes) as db:
        found = db.search_many(codes[:200], threads=1, **options)
    assert list(map(answer, found)) == [[(row, 0)] for row in range(200)]


@pytest.mark.parametrize("limit", [1, 4, 6])
def test_long_batch_finds_all_items_right_at_the_limit(tmp_path, limit):
    codes = random_codes(60_000, 64)
    errors = np.random.default_rng(3).permuted(np.tile(np.arange(64) < limit, (4000, 1)), axis=1)
    with filled(tmp_path, Bits(64), codes) as db:
        assert db.explain(codes[0], None, max_distance=limit, recall=1)["plan"] == "probe"
        found = db.search_many(codes[::15] ^ errors, None, max_distance=limit, recall=1, threads=1)
    assert list(map(answer, found)) == [[(row, limit)] for row in range(0, 60_000, 15)]


def test_planner_probes_for_near_copies_and_scans_for_far_ones(tmp_path):
    codes = random_codes(20_000, 2048)
    with filled(tmp_path, Bits(2048), codes, ()) as db:
        near, far = (db.explain(flipped(codes[7], rate)) for rate in (0.02, 0.3))
    assert near["plan"] == "probe" and near["probes"] <= 64 and near["candidates"] < 5
    assert far["plan"].endswith("scan")
    assert min(near["predicted_recall"], far["predicted_recall"]) >= 0.999


def test_explain_predicts_what_the_model_does(tmp_path):
    codes = random_codes(10, 8192)
    with filled(tmp_path, Bits(8192), codes) as db:
        plan = db.explain(codes[0], None, radius=1, max_distance=1581)
    assert plan["predicted_recall"] == pytest.approx(model.ball_recall(1581 / 8192, 1), abs=0.01)


def test_filter_applies_before_k(tmp_path):
    codes = random_codes(6000, 64)
    with fpdb.create(tmp_path / "db", Bits(64)) as db:
        db.add_many(range(6000), codes, [{"lot": row % 100, "tags": ("a",)} for row in range(6000)])
        found = db.search(codes[0], 5, where={"lot": 7, "tags": ("a",)}, recall=1)
        assert answer(found) == nearest(codes, codes[0], 5, among=np.arange(6000) % 100 == 7)
        assert db.search(codes[0], where={"absent": None}) == []


def test_postings_list_the_items_under_a_key(tmp_path):
    codes = clustered_codes(6000, 24)
    with filled(tmp_path, Bits(24, FingerprintHash(12)), codes) as db:
        keys = codes[:, 12:] @ (1 << np.arange(12)[::-1])
        for key in (0, int(keys[0])):
            assert db.postings(1, key) == np.flatnonzero(keys == key).tolist()


def test_reindex_changes_the_tables_and_keeps_the_items(tmp_path):
    codes = random_codes(5000, 128)
    with filled(tmp_path, Bits(128), codes) as db, db.snapshot() as before:
        for index in (SampleHash(16, 40, seed=3), FingerprintHash(64), SampleHash(10, 2048)):
            db.reindex(index)
            assert db.kind == Bits(128, index) and list(db) == list(range(5000))
            assert answer(db.search(codes[4999], radius=0)) == [(4999, 0)]
        assert before.kind == Bits(128) and answer(before.search(codes[1], radius=0)) == [(1, 0)]


def test_sampled_positions_are_stored_and_not_drawn_again(tmp_path, monkeypatch):
    codes = random_codes(5000, 128)
    filled(tmp_path, Bits(128, SampleHash(30, 2)), codes).close()
    monkeypatch.setattr(np.random, "default_rng", np.random.RandomState)
    with fpdb.open(tmp_path / "bits.fpdb") as db:
        assert answer(db.search(codes[5], radius=0)) == [(5, 0)]


@pytest.mark.parametrize(
    "value",
    [
        b"\xab\xc0",
        bytearray(b"\xab\xc0"),
        "abc0",
        "ABC",
        " 0xAbC\n",
        np.array([0xAB, 0xC0], np.uint8),
        np.array([1, 0, 1, 0, 1, 0, 1, 1, 1, 1, 0, 0], bool),
    ],
)
def test_every_form_gives_the_same_fingerprint(value):
    assert Bits(12).fingerprint(value).data == b"\xab\xc0"


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (b"\xab", "2 bytes, not 1"),
        (b"\xab\xcd", "4 zero bits"),
        ("ab", "3 hex digits, not 2"),
        ("a_b", "not hexadecimal"),
        (np.zeros(11, bool), "not 11 of bool"),
        (np.zeros(12), "not float64"),
        (np.zeros((2, 2), np.uint8), "add_many"),
        (None, "None is no fingerprint"),
    ],
)
def test_bad_value_is_refused_with_its_cause(value, cause):
    with pytest.raises(fpdb.Error, match=cause):
        Bits(12).fingerprint(value)


@pytest.mark.parametrize(
    "options",
    [
        {"recall": 0},
        {"recall": 1.5},
        {"radius": -1},
        {"radius": 20},
        {"max_distance": 1.5},
        {"k": 0},
        {"nope": 1},
    ],
)
def test_bad_option_is_refused(tmp_path, options):
    with fpdb.create(tmp_path / "db", Bits(64, FingerprintHash(32))) as db, pytest.raises(fpdb.Error):
        db.search(bytes(8), **options)


@pytest.mark.parametrize(
    "make",
    [lambda: Bits(7), lambda: Bits(65_537), lambda: Bits(65_536, FingerprintHash(8)), lambda: Bits(64, "x")],
)
def test_settings_past_a_limit_are_refused(make):
    with pytest.raises(fpdb.Error):
        make()


def test_duplicates_are_the_connected_components(tmp_path):
    codes = random_codes(5000, 64)
    codes[[10, 4000, 4999]] = codes[3]
    codes[4000, :3] ^= True
    codes[4999, :6] ^= True
    codes[30] = codes[20]
    with filled(tmp_path, Bits(64), codes) as db:
        groups = db.duplicates(max_distance=3)
    assert [group.names for group in groups] == [[3, 10, 4000, 4999], [20, 30]]
    assert [(pair.first, pair.second, pair.details) for pair in groups[1].pairs] == [
        (20, 30, {"distance": 0})
    ]


def test_portable_kernels_give_the_same_answers(tmp_path):
    script = """if True:
        import sys, numpy as np, fpdb
        for bits in (64, 256, 1000):
            codes = np.random.default_rng(0).random((5000, bits)) < 0.5
            with fpdb.create(f"{sys.argv[1]}{bits}", fpdb.Bits(bits)) as db:
                db.add_many(range(5000), codes)
                print(db.search(~codes[0], 5), db.search(codes[1], 5, radius=2))
                print(db.search_many(codes[:50], 5, threads=1), [db.search(code, 5) for code in codes[:20]])
    """
    outputs = [
        subprocess.check_output(
            [sys.executable, "-c", script, tmp_path / flag], env=os.environ | {"FPDB_PORTABLE": flag}
        )
        for flag in "01"
    ]
    assert outputs[0] == outputs[1] and b"distance=0" in outputs[0]
