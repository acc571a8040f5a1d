import logging

import numpy as np
import pytest
from codes import answer, nearest, noisy_features, random_codes

import fpdb
from fpdb import Bits, WeakBits, model

FEATURES = np.random.default_rng(0).standard_normal((6000, 192))
CODES = FEATURES > 0


@pytest.fixture
def db(tmp_path):
    with fpdb.create(tmp_path / "db", Bits(192, WeakBits(96, 12, 4, 30))) as db:
        db.add_many(range(5000), CODES[:5000])
        db.add_many(range(5000, 6000), CODES[5000:])
        yield db


def share_right(db, error_rate):
    queries, reliability = noisy_features(FEATURES, error_rate, seed=9)
    found = db.search_many(queries, reliability=reliability)
    return np.mean([[match.name for match in matches] == [row] for row, matches in enumerate(found)])


def segments(db):
    with db._view() as view:
        return [segment.id for segment in view.state.segments]


def test_weak_bits_find_the_items_that_agree_on_the_reliable_bits(db):
    for query, scores in zip(*noisy_features(FEATURES[-5:], 0.1), strict=True):
        reliable = np.argsort(scores[:12])[4:]
        reached = (CODES[:, reliable] == query[reliable]).all(axis=1)
        found = db.search(query, None, reliability=scores, max_distance=96)
        assert answer(found) == nearest(CODES[:, :96], query[:96], among=reached)
        assert db.explain(query, reliability=scores)["probes"] == 16


def test_reserve_bits_are_stored_but_not_compared(db):
    query = CODES[5] ^ (np.arange(192) >= 96)
    assert answer(db.search(query)) == [(5, 0)]
    assert db[5].fingerprint.data == np.packbits(CODES[5]).tobytes()


def test_without_scores_the_ball_keeps_the_recall(db):
    queries, _ = noisy_features(FEATURES[:500], 0.12)
    found = db.search_many(queries)
    assert (
        sum(
            answer(each) == nearest(CODES[:, :96], query[:96], 1, 30)
            for each, query in zip(found, queries, strict=True)
        )
        >= 498
    )


@pytest.mark.parametrize(("settings", "error_rate"), [((32, 12, 4, 6), 0.1), ((28, 14, 6, 4), 0.05)])
def test_measured_rates_follow_the_model(db, settings, error_rate):
    db.reindex(WeakBits(*settings))
    noise = model.GaussianNoise(error_rate)
    predicted = model.table_rates(
        *settings,
        items=6000,
        error_rate=error_rate,
        key_survival=noise.key_survival(*settings[1:3]),
        weak_error_rate=noise.weak_error_rate(*settings[1:3]),
    )
    unrelated = db.search_many(random_codes(6000, 192, 4), reliability=np.abs(FEATURES))
    for measured, expected in [
        (share_right(db, error_rate), predicted.recall),
        (np.mean([bool(matches) for matches in unrelated]), predicted.false_accept),
    ]:
        assert abs(measured - expected) < 3 * (expected * (1 - expected) / 6000) ** 0.5


def test_tuning_on_samples_meets_the_targets(db):
    queries, reliability = noisy_features(FEATURES[:2000], 0.08)
    tuning = db.tune(zip(range(2000), queries, reliability, strict=True), recall=0.95)
    assert tuning.before.index == WeakBits(96, 12, 4, 30) and tuning.after == db.kind
    assert tuning.figures_after["error_rate"] == pytest.approx(0.08, abs=0.002)
    assert tuning.figures_after["false_accept"] <= 1e-6 < tuning.figures_before["false_accept"]
    assert share_right(db, 0.08) > 0.94
    assert db.info()["settings"]["targets"] == {"recall": 0.95, "false_accept": 1e-6, "mismatch": 1e-6}


def test_dry_run_changes_nothing(db):
    assert db.tune(error_rate=0.03, dry_run=True).after != db.kind == Bits(192, WeakBits(96, 12, 4, 30))


def test_only_a_change_of_the_key_rebuilds_the_table(db):
    before = segments(db)
    db.reindex(WeakBits(64, 12, 7, 9))
    assert segments(db) == before
    db.reindex(WeakBits(64, 13, 7, 9))
    assert not set(segments(db)) & set(before)


def test_unreachable_targets_name_the_best_rates_and_the_bits_needed(db):
    with pytest.raises(ValueError, match=r"best reachable is recall \d.*need fingerprints of \d+ bits"):
        db.tune(error_rate=0.2, false_accept=1e-30, recall=0.9)
    assert db.kind.index == WeakBits(96, 12, 4, 30)


@pytest.mark.parametrize("auto", [True, False])
def test_database_retunes_itself_as_it_grows(tmp_path, auto):
    with fpdb.create(tmp_path / "db", Bits(192)) as db:
        db.add_many(range(20), CODES[:20])
        small = db.tune(error_rate=0.05, auto=auto).after
    with fpdb.open(tmp_path / "db") as db:
        db.add_many(range(6000), CODES)
        assert db.info()["settings"]["predicted"]["meets_targets"] == auto
        assert (db.kind.index.active_bits > small.index.active_bits) == auto
        assert share_right(db, 0.05) > 0.94


def test_shrunken_database_gives_bits_back(db):
    large = db.tune(error_rate=0.05).after
    with db.transaction() as txn:
        for name in range(100, 6000):
            txn.remove(name)
    assert db.kind.index.active_bits < large.index.active_bits


def test_outgrown_fingerprints_warn_but_do_not_fail_the_write(tmp_path, caplog):
    with fpdb.create(tmp_path / "db", Bits(40)) as db, caplog.at_level(logging.WARNING):
        db.tune(error_rate=0.03)
        db.add_many(range(6000), CODES[:, :40])
        assert len(db) == 6000 and "cannot meet the targets" in caplog.text


@pytest.mark.parametrize("samples", [[], [("absent", CODES[0], None)], [(1, b"short", None)], [CODES[0]], 7])
def test_bad_samples_are_refused(db, samples):
    with pytest.raises(fpdb.Error):
        db.tune(samples)
