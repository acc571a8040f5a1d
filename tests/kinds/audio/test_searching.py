import pickle

import numpy as np
import pytest
import soxr
from synth import RATE, excerpt, music, with_noise, write

import fpdb
from fpdb.kinds.audio import searching
from fpdb.kinds.audio.subprints import FRAME_SECONDS


def clip(seed, start=6.3, seconds=5):
    return excerpt(music(seed), start, seconds)


def random_words(db, hours):
    words = np.random.default_rng(0).bytes(4 * round(hours * 3600 / FRAME_SECONDS))
    return fpdb.Fingerprint(words, db.kind._format)


@pytest.mark.parametrize("signal_db", [60, 0, -8])
def test_clip_gives_its_track_and_offset(library, signal_db):
    for seed in range(3):
        (match,) = library.search((with_noise(clip(seed, 3.21 * seed + 1), signal_db), RATE), k=None)
        assert (match.name, match.speed) == (seed, pytest.approx(1, abs=0.005))
        assert match.offset == pytest.approx(3.21 * seed + 1, abs=0.03)


def test_score_falls_with_noise_and_stays_in_range(library):
    scores = [library.search((with_noise(clip(1), level), RATE))[0].score for level in (60, 5, -5)]
    assert 1 >= scores[0] > 0.9 > scores[1] > scores[2] > 0


def test_clip_is_heard_in_the_pauses_of_something_far_louder(library):
    bursts = np.arange(5 * RATE) % RATE < 0.5 * RATE
    assert library.search((clip(2) + 20 * bursts * clip(50), RATE))[0].name == 2


def test_clean_clip_stops_at_the_first_step_and_an_unrelated_one_takes_all(library):
    assert library.explain((clip(1), RATE))["steps"] == ["clean"]
    assert library.explain((clip(50), RATE))["steps"] == [step.name for step in searching.STEPS]


def test_unrelated_clips_match_nothing(library):
    assert not any(library.search_many([(music(seed, 4.0), RATE) for seed in range(100, 112)]))


@pytest.mark.parametrize("speed", [0.941, 0.973, 1.009, 1.027, 1.059])
@pytest.mark.parametrize("pitch_follows", [True, False])
def test_speed_is_found_and_reported(library, speed, pitch_follows):
    played = music(3, 10.0, tempo=speed, pitch=speed if pitch_follows else 1.0)
    (match,) = library.search((with_noise(excerpt(played, 4 / speed, 5), 10), RATE))
    assert (match.name, match.speed) == (3, pytest.approx(speed, abs=0.006))
    assert match.offset == pytest.approx(4, abs=0.06)


@pytest.mark.parametrize(("tempo", "pitch"), [(0.8, 0.8), (1.2, 1.2), (0.81, 1.0), (1.19, 1.0)])
def test_wide_changes_of_speed_need_the_option(library, tempo, pitch):
    query = excerpt(music(4, 10.0, tempo=tempo, pitch=pitch), 4 / tempo, 5), RATE
    (match,) = library.search(query, max_speed_change=0.2)
    assert (match.name, match.speed) == (4, pytest.approx(tempo, abs=0.01))
    assert pitch == 1 or not library.search(query)


def test_no_speed_change_means_none(library):
    assert not library.search((clip(1), RATE * 1.05), max_speed_change=0)
    assert library.search((clip(1), RATE), max_speed_change=0)[0].speed == 1


@pytest.mark.parametrize("rate", [8000, 44100, 192000])
@pytest.mark.parametrize("level", [1e-4, 3e4])
def test_rate_and_level_change_nothing(library, rate, level):
    (match,) = library.search((soxr.resample(clip(2), RATE, rate) * level, rate))
    assert (match.name, match.offset) == (2, pytest.approx(6.3, abs=0.03))
    assert match.score > 0.9


def test_files_are_added_and_searched(empty, tmp_path):
    track = empty.kind.fingerprint(write(tmp_path / "a.flac", music(0), tags={"title": "A"}))
    empty.add("a", track, track.facts)
    with open(write(tmp_path / "clip.m4a", clip(0)), "rb") as file:
        (match,) = empty.search(file)
    assert (match.metadata, match.offset) == ({"title": "A", "duration": 20}, pytest.approx(6.3, abs=0.05))


def test_clip_that_begins_before_its_track_has_a_negative_offset(library):
    (match,) = library.search((np.concatenate([clip(50, 0, 2), clip(1, 0, 3)]), RATE))
    assert (match.name, match.offset) == (1, pytest.approx(-2, abs=0.03))


def test_offset_in_the_third_hour_is_exact(empty):
    before = random_words(empty, 2.5)
    empty.add(
        "long", fpdb.Fingerprint(before.data + empty.kind.fingerprint((music(0), RATE)).data, before.format)
    )
    assert empty.search((clip(0), RATE))[0].offset == pytest.approx(9000 + 6.3, abs=0.03)


@pytest.mark.parametrize(
    "samples", [np.zeros(0), np.zeros(5 * RATE), np.ones(5 * RATE), np.sin(np.arange(5 * RATE))]
)
def test_empty_silent_and_steady_input_matches_nothing(empty, samples):
    assert empty.search((samples, RATE)) == []
    with pytest.warns(fpdb.DecodingWarning, match="no search will find it"):
        empty.add("itself", (samples, RATE))
    empty.add("gap", (np.concatenate([clip(0), np.zeros(10 * RATE), clip(1)]), RATE))
    assert empty.search((samples, RATE), k=None) == []
    assert list(empty.monitor((samples, RATE))) == empty.duplicates() == []


@pytest.mark.parametrize("rate", [8000, 22050, 44100, 48000])
def test_the_rounding_errors_of_a_constant_offset_are_no_sound(rate):
    with pytest.warns(fpdb.DecodingWarning, match="no search will find it"):
        fpdb.Audio().fingerprint((np.ones(5 * rate), rate))


def test_shared_silence_is_no_evidence(empty):
    silence = np.zeros(4 * RATE)
    empty.add("a", (np.concatenate([silence, clip(0)]), RATE))
    assert empty.search((np.concatenate([silence, clip(50, 0, 1.5)]), RATE)) == []


def test_item_of_a_second_and_a_half_is_found_alone_and_in_a_longer_clip(empty):
    empty.add_many(range(4), [(clip(seed, 2, 1.5), RATE) for seed in range(4)])
    assert empty.search((with_noise(clip(2, 2, 1.5), 10), RATE))[0].name == 2
    (match,) = empty.search((music(1), RATE), k=None)
    assert (match.name, match.offset) == (1, pytest.approx(-2, abs=0.03))


def test_whole_track_finds_itself_before_others_that_share_most_of_it(empty):
    loop = np.tile(clip(0, 0, 7), 4)
    tracks = [np.concatenate([loop, clip(seed, 0, 8)]) for seed in (1, 2)]
    empty.add_many(range(2), [(track, RATE) for track in tracks])
    for name, track in enumerate(tracks):
        (match,) = empty.search((track, RATE))
        assert (match.name, match.offset) == (name, pytest.approx(0, abs=0.03))
        assert match.score > 0.95


def test_very_long_query_keeps_a_bounded_number_of_parts(library, monkeypatch):
    monkeypatch.setattr(searching, "MOST_PARTS", 4)
    query = np.concatenate([np.zeros(90 * RATE), music(1), np.zeros(30 * RATE)]), RATE
    assert len(searching.parts_of([(query[0].astype(np.float32), RATE)])) <= 4
    assert library.search(query)[0].offset == pytest.approx(-90, abs=0.03)


def test_all_copies_are_found_and_ties_go_to_the_earlier(empty):
    copy = empty.kind.fingerprint((clip(0, 4, 10), RATE))
    empty.add("noisy", (with_noise(music(0), 0), RATE))
    empty.add_many(range(250), [copy] * 250)
    assert [match.name for match in empty.search((clip(0), RATE), k=None)] == [*range(250), "noisy"]
    assert empty.search((clip(0), RATE))[0].name == 0


def test_filter_and_removal_apply_before_the_search_stops(library, empty):
    assert library.search((clip(1), RATE), where={"odd": False}) == []
    empty.add("clean", (music(0), RATE))
    empty.add("noisy", (with_noise(music(0), -3), RATE), {"wanted": True})
    assert empty.search((clip(0), RATE), where={"wanted": True})[0].name == "noisy"
    empty.remove("clean")
    assert [match.name for match in empty.search((clip(0), RATE), k=None)] == ["noisy"]


def test_keys_and_threshold_follow_the_size_of_the_library(empty):
    empty.add(0, (music(0), RATE))
    small = empty.info()["settings"]
    empty.add("filler", random_words(empty, 25))
    large = empty.info()["settings"]
    assert large["key_bits"] > small["key_bits"] and large["threshold"] > small["threshold"]
    assert empty.search((with_noise(clip(0), 0), RATE))[0].name == 0
    assert empty.explain((clip(0), RATE))["postings"] < 500
    empty.remove("filler")
    assert empty.info()["settings"] == small


def test_retuning_can_be_switched_off(tmp_path):
    with fpdb.create(tmp_path / "a.fpdb", fpdb.Audio(key_bits=18, retune=False)) as db:
        db.add(0, (music(0), RATE))
        assert (db.kind.key_bits, db.search((clip(0), RATE))[0].name) == (18, 0)
        assert pickle.loads(pickle.dumps(db.kind)) == db.kind


@pytest.mark.parametrize(
    "settings", [{"method": "peaks"}, {"key_bits": 31}, {"false_accept": 0}, {"retune": 1}]
)
def test_bad_setting_is_named(settings):
    with pytest.raises(fpdb.Error, match=next(iter(settings))):
        fpdb.Audio(**settings)


def test_bad_option_or_fingerprint_is_named(empty):
    with pytest.raises(fpdb.Error, match="max_speed_change must be from 0 to"):
        empty.search((clip(0), RATE), max_speed_change=6)
    with pytest.raises(fpdb.Error, match="words of 4 bytes"):
        empty.add("a", fpdb.Fingerprint(b"abc", empty.kind._format))


@pytest.mark.parametrize(("pitch", "allowed"), [(1.012, 0.06), (0.955, 0.06), (1.122, 0.2), (0.891, 0.2)])
def test_shift_of_pitch_is_found_and_reported(library, pitch, allowed):
    query = with_noise(excerpt(music(3, 10.0, pitch=pitch), 4, 5), 10), RATE
    (match,) = library.search(query, max_speed_change=allowed)
    assert (match.name, match.speed, match.pitch) == (3, 1, pytest.approx(pitch, abs=0.006))
    assert match.offset == pytest.approx(4, abs=0.03)


def test_cue_of_a_second_has_the_normal_speed_and_its_offset_in_a_long_query(empty):
    starts = [15.013, 3.402, 9.87, 18.5]
    empty.add_many(range(4), [(clip(seed, start, 1), RATE) for seed, start in enumerate(starts)])
    for seed, start in enumerate(starts):
        (match,) = empty.search((with_noise(music(seed), 15), RATE))
        assert (match.name, match.speed, match.pitch) == (seed, 1, 1)
        assert match.offset == pytest.approx(-start, abs=0.02)
