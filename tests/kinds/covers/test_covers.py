import pickle
from functools import cache

import numpy as np
import pytest
import soxr
from synth import RATE, excerpt, music, with_noise, write

import fpdb

PIECES = range(8)


@cache
def played(piece, seconds=30.0, tempo=1.0, semitones=0.0):
    samples = music(piece, seconds, tempo=tempo, pitch=2 ** (semitones / 12))
    return fpdb.Covers().fingerprint((samples, RATE))


def fill(path):
    db = fpdb.create(path, fpdb.Covers())
    db.add_many(PIECES, map(played, PIECES), [{"even": piece % 2 == 0} for piece in PIECES])
    return db


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    with fill(tmp_path_factory.mktemp("covers") / "db") as db:
        yield db


@pytest.fixture
def db(tmp_path):
    with fill(tmp_path / "db") as db:
        yield db


def names(matches):
    return [match.name for match in matches]


@pytest.mark.parametrize(("semitones", "reported"), [(0, 0), (1, 1), (-5, -5), (6, 6), (8, -4), (-2.4, -2)])
def test_cover_is_found_in_any_key_and_tuning(library, semitones, reported):
    (match,) = library.search(played(3, 25, 1.1, semitones), k=None)
    assert (match.name, match.semitones) == (3, reported)


@pytest.mark.parametrize("tempo", [0.75, 0.9, 1.35])
def test_cover_is_found_at_another_tempo(library, tempo):
    assert names(library.search(played(1, 22, tempo), k=None)) == [1]


def test_cover_is_found_when_its_tempo_drifts(library):
    tempos = [0.85, 1.0, 1.2, 0.95]
    parts = [excerpt(music(2, 32 / t, tempo=t), 7 * i / t, 7 / t) for i, t in enumerate(tempos)]
    (match,) = library.search((np.concatenate(parts), RATE), k=None)
    assert match.name == 2
    assert match.score > library.search((np.concatenate(parts[:3]), RATE))[0].score


def test_noisy_compressed_file_is_found(library, tmp_path):
    path = write(tmp_path / "live.mp3", with_noise(music(3, 25, tempo=1.1, pitch=2 ** (1 / 12)), 5))
    assert names(library.search(path)) == [3]


def test_excerpt_finds_a_long_track_and_the_reverse(db):
    medley = np.concatenate([music(piece, 30.0) for piece in (0, 1, 2, 20, 4)])
    db.add("medley", (medley, RATE))
    assert names(db.search((excerpt(music(20, 25, tempo=1.1), 5, 18), RATE), k=None)) == ["medley"]
    assert set(names(db.search((medley, RATE), k=None))) == {"medley", 0, 1, 2, 4}


def test_other_music_and_noise_match_nothing(library):
    noise = np.random.default_rng(0).normal(0, 0.1, 30 * RATE)
    assert library.search_many([played(20), played(21), played(22), (noise, RATE)]) == [[]] * 4


def test_index_answers_as_a_scan_does(library):
    query = played(3, 25, 1.1, 1)
    assert library.search(query, k=None) == library.search(query, k=None, scan=True)
    assert library.explain(query, scan=True)["candidates"] == len(PIECES)


def test_min_score_replaces_the_calibrated_threshold(library):
    query = played(3, 25, 1.1, 1)
    best, second = library.search(query, k=2, min_score=0, scan=True)
    assert 0 < second.score < library.explain(query)["min_score"] < best.score < 1
    assert library.search(query, min_score=best.score) == [best]
    assert library.search(query, min_score=best.score + 1e-6) == []


def test_threshold_rises_with_the_library(db):
    before = db.explain(played(0))["min_score"]
    db.add_many(range(20, 23), map(played, range(20, 23)))
    assert db.explain(played(0))["min_score"] > before


def test_without_transposing_only_the_same_key_matches(library):
    assert library.search(played(3, 25, 1.1, 1), transpose=False) == []
    assert names(library.search(played(3, 25, 1.1, 0), transpose=False)) == [3]


def test_filter_applies_before_the_shortlist(db):
    db.add_many(range(100, 150), [played(3, 25, 1.1, 1)] * 50)
    assert names(db.search(played(3, 25, 1.1, 1), where={"even": False})) == [3]


@pytest.mark.parametrize("copies", [50, 150])
def test_every_version_is_returned_however_many(db, copies):
    db.add_many(range(100, 100 + copies), [played(3)] * copies)
    assert names(db.search(played(3, 25, 1.1, 1), k=None)) == [3, *range(100, 100 + copies)]


def test_removed_track_is_not_found(db):
    db.remove(3)
    assert db.search(played(3)) == db.search(played(3), scan=True) == []


def test_duplicates_are_the_versions_of_a_composition(db):
    db.add_many(
        ["higher", "lower", "slow"], [played(3, 25, 1.1, 1), played(3, 25, 1.1, -5), played(1, 22, 0.9)]
    )
    slow, keys = db.duplicates()
    assert (slow.names, keys.names) == ([1, "slow"], [3, "higher", "lower"])
    assert (keys.pairs[0].first, keys.pairs[0].second, keys.pairs[0].details) == (
        3,
        "higher",
        {"semitones": -1},
    )


@pytest.mark.parametrize("method", ["sections", "paper"])
@pytest.mark.parametrize("samples", [np.zeros(0), np.zeros(10 * RATE), np.full(RATE, np.nan)])
def test_silence_is_stored_with_a_warning_and_matches_nothing(tmp_path, method, samples):
    with fpdb.create(tmp_path / "db", fpdb.Covers(method)) as db:
        with pytest.warns(fpdb.DecodingWarning, match="will match nothing"):
            silence = db.kind.fingerprint((samples, RATE))
        assert db.search((music(0, 10), RATE)) == []
        db.add("silence", silence)
        for query in (silence, (music(0, 10), RATE)):
            assert db.search(query, min_score=0) == db.search(query, min_score=0, scan=True) == []


def test_any_bytes_of_whole_frames_can_be_stored_and_searched(db):
    rng = np.random.default_rng(0)
    for frames in (2, 32, 33, 34, 321, 322, 700):
        data = rng.choice(np.array([0, 255], np.uint8), (frames, 12)).tobytes()
        db.add("odd", fpdb.Fingerprint(data, played(0).format))
        assert set(names(db.search(db["odd"].fingerprint, k=None))) <= {"odd"}


@pytest.mark.parametrize("method", ["sections", "paper"])
@pytest.mark.parametrize("data", [b"", b"x" * 13, b"\xff" * 1153])
def test_malformed_fingerprint_is_refused(method, data):
    kind = fpdb.Covers(method)
    with pytest.raises(fpdb.Error, match="no fingerprint"):
        kind.fingerprint(fpdb.Fingerprint(data, kind._format))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "mph"}, "no method 'mph'"),
        ({"phrase": 3}, "no setting phrase"),
        ({"tables": 0}, "tables must be from 1"),
        ({"key_size": 2.5}, "whole number"),
        ({"among": 3}, "among must be from 4"),
        ({"method": "paper", "tables": 2}, "no setting tables"),
        ({"method": "paper", "rank_sum": 14}, "rank_sum must be from 15"),
        ({"method": "paper", "phrase": 3, "bins": 66}, "bins must be 1728"),
        ({"method": "paper", "phrase": 4, "key_size": 5}, "64-bit key"),
        ({"method": "paper", "among": 66, "rank_sum": 300}, "over 10,000 probes"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(fpdb.Error, match=message):
        fpdb.Covers(**settings)


@pytest.mark.parametrize("option", [{"min_score": 2}, {"min_score": "1"}, {"scan": "no"}, {"radius": 1}])
def test_bad_options_are_named(library, option):
    with pytest.raises(fpdb.Error, match=next(iter(option))):
        library.search(played(0), **option)


def test_reindexing_keeps_the_fingerprints_and_the_settings_last(db):
    kind = fpdb.Covers(tables=3, key_size=3, rank_sum=8)
    db.reindex(kind)
    db.close()
    with fpdb.open(db.path) as reopened:
        assert reopened.kind == kind == pickle.loads(pickle.dumps(kind))
        assert names(reopened.search(played(3, 25, 1.1, 1))) == [3]
        with pytest.raises(fpdb.Error, match="cannot be indexed"):
            reopened.reindex(fpdb.Covers("paper"))


def test_sample_rate_does_not_matter(library):
    (match,) = library.search((soxr.resample(music(0, 30.0), RATE, 48000), 48000))
    assert match.score == pytest.approx(library.search(played(0))[0].score, abs=0.002)
