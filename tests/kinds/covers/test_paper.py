from functools import cache

import numpy as np
import pytest
from synth import RATE, music

import fpdb

PAPER = fpdb.Covers("paper")


@cache
def played(piece, tempo=1.0, semitones=0, kind=PAPER):
    return kind.fingerprint((music(piece, 10 / tempo, tempo=tempo, pitch=2 ** (semitones / 12)), RATE))


def fingerprint(counts):
    return fpdb.Fingerprint(counts.astype("<u8").tobytes(), played(0).format)


def folded(counts):
    pairs = counts.reshape(12, 12)
    return np.array([pairs[a, b] + pairs[b, a] for a in range(12) for b in range(a + 1, 12)], float)


@pytest.fixture
def db(tmp_path):
    with fpdb.create(tmp_path / "db", PAPER) as db:
        yield db


def test_defaults_are_the_published_ones():
    assert fpdb.Covers("paper", strongest=4, phrase=2, bins=66, key_size=5, among=15, rank_sum=25) == PAPER


@pytest.mark.parametrize(("rank_sum", "probes"), [(15, 1), (20, 19), (25, 113), (35, 892)])
def test_search_ranks_by_cosine_just_the_items_in_the_probed_buckets(db, rank_sum, probes):
    rng = np.random.default_rng(0)
    query = rng.integers(10**6, 10**7, 144)
    items = (query * rng.uniform(0.8, 1.2, (400, 144))).astype(int)
    db.add_many(range(400), map(fingerprint, items))
    db.reindex(fpdb.Covers("paper", rank_sum=rank_sum))

    asked, stored = folded(query), np.array([folded(item) for item in items])
    ranks = (66 - asked.argsort().argsort())[stored.argsort(axis=1)[:, -5:]]
    probed = (ranks.sum(axis=1) <= rank_sum) & (ranks.max(axis=1) <= 15)
    cosines = stored @ asked / np.linalg.norm(stored, axis=1) / np.linalg.norm(asked)
    order = np.argsort(-cosines)
    matches = db.search(fingerprint(query), k=None)
    assert [match.name for match in matches] == order[probed[order]].tolist() != []
    assert [match.score for match in matches] == pytest.approx(cosines[order[probed[order]]])
    assert [match.name for match in db.search(fingerprint(query), k=7, scan=True)] == order[:7].tolist()
    account = db.explain(fingerprint(query))
    assert (account["probes"], account["candidates"]) == (probes, probed.sum())


def test_another_key_is_found_only_when_asked_for(db):
    db.add_many(range(5), map(played, range(5)))
    cover = played(2, 1.1, 3)
    assert 2 not in [match.name for match in db.search(cover, min_score=0.9)]
    (match,) = db.search(cover, min_score=0.9, transpose=True)
    assert (match.name, match.semitones) == (2, 3)


@pytest.mark.parametrize(
    "settings", [{"bins": 144}, {"phrase": 1}, {"phrase": 3, "strongest": 2}, {"phrase": 4, "strongest": 12}]
)
def test_other_histograms_find_a_cover(tmp_path, settings):
    kind = fpdb.Covers("paper", **settings)
    with fpdb.create(tmp_path / "db", kind) as db:
        db.add_many(range(3), [played(piece, kind=kind) for piece in range(3)])
        assert db.search(played(2, 1.1, kind=kind))[0].name == 2


def test_duplicates_need_a_threshold(db):
    db.add_many(["first", "other", "faster"], [played(2), played(0), played(2, 1.1)])
    with pytest.raises(fpdb.Error, match="Give a min_score"):
        db.duplicates()
    assert [group.names for group in db.duplicates(min_score=0.99)] == [["first", "faster"]]
