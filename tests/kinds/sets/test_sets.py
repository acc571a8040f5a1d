import os
import subprocess
import sys

import numpy as np
import pytest

import fpdb
from fpdb import Sets


@pytest.fixture
def stored(tmp_path):
    databases = []

    def make(sets, kind=None, metadata=None):
        databases.append(db := fpdb.create(tmp_path / f"{len(databases)}.fpdb", kind or Sets()))
        db.add_many(range(len(sets)), sets, metadata)
        return db

    yield make
    for db in databases:
        db.close()


def jaccard(first, second):
    return len(first & second) / max(len(first | second), 1)


def families(count, seed=0):
    """Sets that overlap to every degree."""
    rng = np.random.default_rng(seed)
    return [
        set((100 * (number % 8) + rng.choice(40, rng.integers(1, 40), replace=False)).tolist())
        for number in range(count)
    ]


def answers(matches):
    return [(match.name, match.score) for match in matches]


def brute_force(sets, query, least):
    scores = [(name, jaccard(query, each)) for name, each in enumerate(sets)]
    return sorted((pair for pair in scores if pair[1] >= least and pair[1]), key=lambda pair: -pair[1])


@pytest.mark.parametrize("percent", [5, 20, 30, 50, 70, 80, 90, 95])
def test_pair_right_at_the_threshold_is_found_99_times_in_100(stored, percent):
    cut = (100 + percent) // 2
    starts = range(0, 200_000, 100)
    db = stored([range(start, start + cut) for start in starts], Sets(percent / 100))
    found = db.search_many([range(start + cut - percent, start + 100) for start in starts])
    right = [answers(matches) == [(name, percent / 100)] for name, matches in enumerate(found)]
    assert np.mean(right) >= 0.99


def test_scores_are_exact_and_never_under_the_threshold(stored):
    sets, queries = families(400), families(60, seed=1)
    found = stored(sets).search_many(queries, k=None)
    truth = [brute_force(sets, query, 0.5) for query in queries]
    for matches, expected in zip(found, truth, strict=True):
        assert answers(matches) == [pair for pair in expected if pair in answers(matches)]
    assert sum(map(len, found)) >= 0.99 * sum(map(len, truth)) > 100


@pytest.mark.parametrize("least", [0, 0.2, 0.8])
@pytest.mark.parametrize("k", [None, 1, 3])
def test_min_score_on_either_side_of_the_threshold_agrees_with_brute_force(stored, least, k):
    sets = families(200)
    found = stored(sets).search_many(sets[:30], k=k, min_score=least)
    assert list(map(answers, found)) == [brute_force(sets, query, least)[:k] for query in sets[:30]]


def test_threshold_of_one_finds_only_equal_sets(stored):
    db = stored([range(1000), range(999)], Sets(1))
    assert answers(db.search([*range(999), 5, 5], k=None)) == [(1, 1.0)]


@pytest.mark.parametrize("keep_tokens", [True, False])
def test_empty_sets_are_stored_and_match_nothing(stored, keep_tokens):
    db = stored([[], set(), ["a"]], Sets(keep_tokens=keep_tokens))
    assert len(db) == 3
    assert db.search([]) == db.search([], min_score=0) == db.duplicates() == []
    assert answers(db.search(["a"], k=None, min_score=0)) == [(2, 1.0)]
    assert stored([], Sets(keep_tokens=keep_tokens)).search(["a"]) == []


def test_signatures_estimate_without_bias_in_fixed_space(stored):
    starts = range(0, 300_000, 1000)
    db = stored([range(start, start + 900) for start in starts], Sets(keep_tokens=False))
    scores = [
        best.score for (best,) in db.search_many([range(start + 100, start + 1000) for start in starts])
    ]
    assert np.mean(scores) == pytest.approx(0.8, abs=0.01)
    assert np.std(scores) == pytest.approx((0.8 * 0.2 / 128) ** 0.5, rel=0.2)
    assert len(db[0].fingerprint.data) == 512


def test_tokens_are_equal_just_when_python_says_so():
    class Text(str):
        pass

    tokens = ["", b"", 0, 1, "1", b"1", -1, 2**63, 2**64 - 1, 2**64, -(2**70), "é", "\ud800", "a\0", "a"]
    assert len(Sets().fingerprint(tokens).data) == 8 * len(tokens)
    same = [[1, "a", 2**63], (True, Text("a"), np.uint64(2**63)), iter([np.int8(1), 1, np.str_("a"), 2**63])]
    assert len({Sets().fingerprint(each).data for each in same}) == 1
    assert Sets().fingerprint(np.arange(50)) == Sets().fingerprint([*range(50)] * 100)


GOLDEN = """
import fpdb, hashlib
tokens = ["word", "wörd", "a rather longer token", b"bytes", -5, 2**80, *range(300)]
kind = fpdb.Sets()
hashes, signature = kind.fingerprint(tokens).data, fpdb.Sets(keep_tokens=False).fingerprint(tokens).data
keys = kind._key_matrix(kind._extract_many([tokens])).tobytes()
print(hashlib.sha256(hashes + signature + keys).hexdigest())
"""


@pytest.mark.parametrize("portable", "01")
def test_fingerprints_and_keys_never_change(portable):
    environment = os.environ | {"FPDB_PORTABLE": portable, "PYTHONPATH": os.pathsep.join(sys.path)}
    printed = subprocess.check_output([sys.executable, "-c", GOLDEN], env=environment, text=True)
    assert printed.startswith("d3580178b01c76152ae4e2112f97660d")


def test_list_that_a_token_empties_does_not_crash():
    class Clearing:
        def __index__(self):
            tokens.clear()
            return 1

    tokens = [Clearing(), *map(str, range(100))]
    assert len(Sets().fingerprint(tokens).data) <= 8


@pytest.mark.parametrize(
    "value", ["some text", b"bytes", 5, None, [1.5], [["a"]], [None], np.zeros((2, 2), int)]
)
def test_what_is_no_set_of_tokens_is_refused(value):
    with pytest.raises(fpdb.Error, match="token"):
        Sets().fingerprint(value)


@pytest.mark.parametrize(
    "settings",
    [{"threshold": bad} for bad in (0, 1.1, float("nan"), "0.5")]
    + [{"keep_tokens": "no"}, {"key_hashes": 30}, {"tables": -1}, {"permutations": b"odd"}],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(fpdb.Error):
        Sets(**settings)


def test_forged_fingerprints_are_refused(stored):
    db = stored([])
    for data in (b"short", bytes(16)):
        with pytest.raises(fpdb.Error, match="Extract it again"):
            db.add("forged", fpdb.Fingerprint(data, Sets().fingerprint([]).format))
    with pytest.raises(fpdb.Error, match="format"):
        db.add("signature", Sets(keep_tokens=False).fingerprint(["a"]))


def test_filter_and_removal_apply_before_k(stored):
    db = stored([range(10)] * 4, metadata=[{"odd": number % 2} for number in range(4)])
    db.remove(1)
    assert answers(db.search(range(10), where={"odd": 1})) == [(3, 1.0)]


def test_duplicates_are_the_connected_pairs(stored):
    db = stored([range(10), range(50, 60), range(1, 11), range(90, 99), range(50, 60), range(4, 14)])
    assert [group.names for group in db.duplicates()] == [[0, 2, 5], [1, 4]]
    assert [group.names for group in db.duplicates(min_score=0.9)] == [[1, 4]]


def test_reindexing_changes_the_threshold(stored):
    db = stored([range(10)], Sets(0.9))
    assert db.search(range(4)) == []
    db.reindex(Sets(0.3))
    assert answers(db.search(range(4))) == [(0, 0.4)]
    with pytest.raises(fpdb.Error, match="cannot be indexed"):
        db.reindex(Sets(keep_tokens=False))


def test_tuning_says_what_it_lacks(stored):
    with pytest.raises(fpdb.Error, match="at least 20 items"):
        stored(families(5)).tune()
    with pytest.raises(fpdb.Error, match="needs the tokens"):
        stored(families(50), Sets(keep_tokens=False)).tune()
    with pytest.raises(fpdb.Error, match="min, sum, max"):
        stored(families(50)).tune(procedure=4)


def reference_hash(data, seed=0x13198A2E03707344):
    """The hash of hashing.h, a word at a time."""
    state = seed + (len(data) + 1) * 0x9E3779B97F4A7C15
    for start in range(0, len(data) or 1, 8):
        state = state % 2**64 ^ int.from_bytes(data[start : start + 8], "little")
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ state >> shift) * factor % 2**64
    return state


@pytest.mark.parametrize("keep_tokens", [True, False])
def test_sets_of_every_size_and_type_are_signed_alike_in_bulk_and_alone(keep_tokens):
    kind, random = Sets(keep_tokens=keep_tokens), np.random.default_rng(0)
    sets = [[list, tuple, set][size % 3](map(random.bytes, range(size))) for size in range(42)]
    permutations = np.frombuffer(kind._signing, np.uint32)
    for tokens, data in zip(sets, kind._extract_many(sets), strict=True):
        hashes = np.array(sorted(map(reference_hash, tokens)), np.uint64)
        ranks = np.outer(hashes.astype(np.uint32) | 1, permutations)
        expected = hashes if keep_tokens else ranks.min(axis=0) if tokens else 0 * permutations
        assert data == expected.tobytes() == kind.fingerprint(tokens).data
