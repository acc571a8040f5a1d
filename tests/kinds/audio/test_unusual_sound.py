"""Sound that is not music: short samples, birdsong, beeps and steady tones."""

import numpy as np
import pytest
import soxr
import synth
from sounds import RATE, beeps, birdsong, hit, noise, tone
from synth import music

import fpdb
from fpdb.kinds.audio import fingerprints, subprints


def names(db, samples):
    return [match.name for match in db.search((samples, RATE), k=None)]


@pytest.mark.parametrize(("seconds", "rate"), [(0.05, 44100), (0.1, 44100), (0.7, RATE)])
def test_short_sample_finds_its_late_copy_and_no_other_of_its_shape(empty, tmp_path, seconds, rate):
    empty.add_many(range(5), [(hit(seed, seconds), RATE) for seed in range(5)])
    late = np.pad(0.3 * hit(3, seconds), (2205, 5000))
    copy = synth.write(tmp_path / "a.mp3", soxr.resample(late, RATE, rate), rate)
    (match,) = empty.search(copy, k=None)
    assert (match.name, match.offset, match.speed) == (3, pytest.approx(-0.1, abs=0.01), 1)
    assert names(empty, hit(9, seconds)) == names(empty, hit(3, seconds)[::-1]) == []
    assert empty.search(empty.kind.fingerprint(copy))[0].name == 3
    empty.add("copy", copy)
    assert [group.names for group in empty.duplicates()] == [[3, "copy"]]


def test_profiles_are_found_after_reindexing_and_obey_filters_and_removal(empty):
    empty.add("music", (music(0), synth.RATE))
    empty.add_many(["a", "b"], [(hit(0, 0.2), RATE)] * 2, [{"wanted": False}, {"wanted": True}])
    empty.reindex(fpdb.Audio(key_bits=30, retune=False))
    assert names(empty, hit(0, 0.2)) == ["a", "b"] and empty.check()
    assert empty.search((hit(0, 0.2), RATE), where={"wanted": True})[0].name == "b"
    empty.remove("b")
    assert names(empty, hit(0, 0.2)) == ["a"]


def test_beeps_find_their_copies_and_not_other_rhythms(empty, tmp_path):
    empty.add_many(list("abc"), [(beeps(*each), RATE) for each in [(3000, 1), (3000, 0.4), (900, 1)]])
    assert empty.search(synth.write(tmp_path / "a.mp3", beeps(3000, 1), RATE))[0].name == "a"
    assert names(empty, beeps(5000, 0.7)) == []


def test_clip_of_birdsong_is_found_through_rumble_and_by_the_monitor(empty):
    empty.add_many(range(3), [(birdsong(seed), RATE) for seed in range(3)])
    clip = birdsong(1)[2 * RATE : 6 * RATE]
    rumble = soxr.resample(noise(0, 0.5), RATE / 8, RATE)[: len(clip)]
    for query in clip, clip + 0.7 * rumble:
        (match,) = empty.search((query, RATE), k=None)
        assert (match.name, match.offset) == (1, pytest.approx(2, abs=0.03))
    assert names(empty, birdsong(7, 4)) == []
    (play,) = empty.monitor((np.concatenate([noise(1, 3), birdsong(2), noise(2, 3)]), RATE))
    assert (play.name, play.start) == (2, pytest.approx(3, abs=0.5))


def test_treble_words_do_not_depend_on_how_the_samples_arrive_or_on_their_rate():
    song = (birdsong(0, 4) + 0.01 * noise(0, 6)[: len(birdsong(0, 4))]).astype(np.float32)
    words = subprints.subprints([(song, RATE)])
    assert np.array_equal(subprints.subprints([(each, RATE) for each in np.array_split(song, 37)]), words)
    changing = [(song[: 2 * RATE], RATE), (soxr.resample(song[2 * RATE :], RATE, 48000), 48000)]
    assert np.median(np.bitwise_count(subprints.subprints(changing) ^ words)[50:]) <= 2


@pytest.mark.parametrize(("hertz", "harmonics"), [(1000, 1), (50.02, 11), (3001, 1)])
def test_shared_steady_tone_is_no_match(empty, hertz, harmonics):
    line_up = np.pad(tone(hertz, 6, harmonics), RATE // 2)
    empty.add("programme", (np.concatenate([line_up, noise(1, 5)]), RATE))
    with pytest.warns(fpdb.DecodingWarning, match="no search will find it"):
        empty.add("tone", (line_up, RATE))
    assert "programme" not in names(empty, np.concatenate([line_up, noise(2, 5)]))
    assert names(empty, tone(hertz, 5, harmonics)) == []


@pytest.mark.parametrize("hertz", [60, 5000])
def test_music_is_found_under_a_far_louder_tone(empty, hertz):
    track = music(0, 6.0, RATE)
    empty.add("with", (0.03 * track + tone(hertz, 6), RATE))
    empty.add("without", (track, RATE))
    assert (
        sorted(names(empty, track))
        == sorted(names(empty, 0.03 * track + tone(hertz, 6)))
        == ["with", "without"]
    )


def test_only_fingerprints_that_lack_a_needed_profile_are_outdated():
    kind = fpdb.Audio()
    with pytest.warns(fpdb.DecodingWarning):
        new = [
            kind.fingerprint((each, RATE)).data for each in (hit(0, 0.5), tone(440, 5), music(0, 5.0, RATE))
        ]
    old = [fingerprints.words_of(each).tobytes() for each in new]
    assert [kind._is_outdated(each) for each in new + old] == [False, False, False, True, True, False]
    assert new[2] == old[2]


def test_profile_of_foreign_bytes_harms_nothing(empty):
    for fill in 255, 124:  # as numbers, NaN and the like
        junk = fingerprints.joined(np.zeros(0, np.uint32), bytes([fill]) * fingerprints.PROFILE.itemsize)
        empty.add(fill, fpdb.Fingerprint(junk, empty.kind._format))
    assert empty.duplicates() == names(empty, hit(0, 0.2)) == [] and empty.check()
