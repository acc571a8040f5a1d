import hashlib
import pickle

import numpy as np
import pytest
from synth import RATE, excerpt, music, with_noise

import fpdb
from fpdb.store import Rows


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    with fpdb.create(tmp_path_factory.mktemp("waveprint") / "db", fpdb.Audio(method="waveprint")) as db:
        db.add_many(range(4), [(music(seed), RATE) for seed in range(4)], [{"n": n} for n in range(4)])
        yield db


@pytest.fixture
def db(tmp_path):
    with fpdb.create(tmp_path / "db", fpdb.Audio("waveprint")) as db:
        yield db


def test_method_is_a_setting_of_audio_that_is_stored(library):
    with fpdb.open(library.path, readonly=True) as reopened:
        assert isinstance(reopened.kind, fpdb.Audio)
        assert reopened.kind == pickle.loads(pickle.dumps(fpdb.Audio("waveprint"))) != fpdb.Audio()
    with pytest.raises(fpdb.Error, match="another database"):
        fpdb.create(library.path, fpdb.Audio(), exist_ok=True)
    with pytest.raises(fpdb.Error, match="no setting key_bits"):
        fpdb.Audio("waveprint", key_bits=20)


@pytest.mark.parametrize(("start", "seconds"), [(0, 20), (3.21, 2), (7.77, 5), (4.4, 15)])
def test_noisy_clip_is_found_with_its_offset(library, start, seconds):
    (match,) = library.search(
        (with_noise(excerpt(music(2), start, seconds), 10), RATE), k=None, max_speed_change=0
    )
    assert (match.name, match.speed, match.offset) == (2, 1, pytest.approx(start, abs=0.06))


@pytest.mark.parametrize(("tempo", "pitch"), [(1.04, 1.04), (0.97, 0.97), (1.05, 1)])
def test_change_of_speed_is_found(library, tempo, pitch):
    (match,) = library.search((excerpt(music(1, tempo=tempo, pitch=pitch), 6, 5), RATE))
    assert (match.name, match.speed) == (1, pytest.approx(tempo, abs=0.011))
    assert match.offset == pytest.approx(6 * tempo, abs=0.15)


def test_unrelated_clips_silence_and_filtered_items_match_nothing(library):
    clips = [excerpt(music(9), 3, 5), np.zeros(5 * RATE), np.zeros(0), excerpt(music(0), 3, 0.2)]
    assert library.search_many([(clip, RATE) for clip in clips]) == [[]] * 4
    assert library.search((excerpt(music(0), 3, 4), RATE), where={"n": 1}, max_speed_change=0) == []


def test_silence_is_stored_with_a_warning(db):
    with pytest.warns(fpdb.DecodingWarning, match="silent"):
        db.add_many(range(3), [(np.zeros(samples), RATE) for samples in (0, 5 * RATE, 6 * RATE)], threads=1)
    assert (len(db), db.duplicates()) == (3, [])


def test_duplicates_say_what_is_shared(db):
    medley = np.concatenate([excerpt(music(5), 0, 6.3), excerpt(music(1), 4, 12)])
    pieces = [music(0), with_noise(music(0)[1234:], 20), music(1), medley, music(2)]
    db.add_many(range(5), [(samples, RATE) for samples in pieces])
    (whole,), (partial,) = (group.pairs for group in db.duplicates())
    assert (whole.first, whole.second, whole.details["relation"]) == (0, 1, "whole")
    assert (partial.first, partial.second, partial.details["relation"]) == (2, 3, "partial")
    (shared,) = partial.details["ranges"]
    assert shared["first"] + shared["second"] == pytest.approx([4, 16, 6.3, 18.3], abs=1.1)


def test_monitor_reports_each_occurrence_once(library):
    pieces = [excerpt(music(9), 0, 6), excerpt(music(3), 2, 14), excerpt(music(0), 8, 9)]
    found = list(library.monitor((np.concatenate(pieces), RATE), max_speed_change=0))
    assert [each.name for each in found] == [3, 0]
    times = [time for each in found for time in (each.start, each.end, each.offset)]
    assert times == pytest.approx([6, 20, 2, 20, 29, 8], abs=0.8)


def test_tuning_keeps_the_answers(db):
    db.add_many(range(20), [(excerpt(music(seed // 4), 5 * (seed % 4), 5), RATE) for seed in range(20)])
    assert db.tune(key_hashes=3, pool=80).after == db.kind
    assert db.search((excerpt(music(1), 10.5, 4), RATE))[0].name == 6


def test_keys_never_change():
    frame, band = np.mgrid[:100, :32]
    levels = (255 - (frame * frame // 7 + band * frame // 3 + band * band) % 90).astype(np.uint8)
    keys = fpdb.Audio("waveprint")._method._key_matrix(Rows.of([levels.tobytes()]))
    assert hashlib.sha256(keys.tobytes()).hexdigest()[:32] == "f4f2502503ba78fd8a47688d56306ff9"


def test_levels_follow_the_bands_in_half_decibels():
    time = np.arange(3 * RATE) / RATE
    centres = 318 * (2000 / 318) ** (np.array([4.5, 20.5]) / 32)
    chord = np.sin(2 * np.pi * centres[0] * time) + 0.1 * np.sin(2 * np.pi * centres[1] * time)
    levels = np.frombuffer(fpdb.Audio("waveprint").fingerprint((chord, RATE)).data, np.uint8).reshape(-1, 32)
    assert (len(levels), levels[30, 4], levels[30, 20]) == (57, 255, 215)
