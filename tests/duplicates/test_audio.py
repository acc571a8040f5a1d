"""Which recordings are copies, and which copy stays."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soxr
from synth import RATE, excerpt, music, write

import fpdb

TRACK = music(0, 12.0)


def voice(seed, seconds, level):
    """Syllables of a gliding buzz, with pauses between them."""
    rng, time = np.random.default_rng(seed), np.arange(round(seconds * RATE)) / RATE
    pitch = np.interp(time, np.arange(0, seconds + 1, 0.25), rng.uniform(110, 220, int(4 * seconds + 4)))
    buzz = sum(np.sin(2 * np.pi * harmonic * pitch.cumsum() / RATE) / harmonic for harmonic in range(1, 12))
    buzz *= np.sin(2 * np.pi * (rng.uniform(2, 3) * time + rng.random())).clip(0)
    return (buzz * level / buzz.std()).astype(np.float32)


def pairs_of(*tracks):
    with fpdb.create("db", fpdb.Audio()) as db:
        db.add_many(range(len(tracks)), [(each, RATE) for each in tracks])
        return [pair for group in db.duplicates() for pair in group.pairs]


def test_the_same_sound_scores_alike_at_any_delay():
    pairs = pairs_of(*(np.pad(TRACK, (round(delay * RATE), 0)) for delay in (0, 0.011, 0.023, 0.034, 1)))
    assert len(pairs) == 10 and min(pair.score for pair in pairs) > 0.96


def test_a_shared_intro_is_found_under_speech():
    intro = excerpt(TRACK, 0, 10)
    episodes = [
        np.concatenate([np.zeros(250 * n), intro + voice(n, 10, intro.std() / 2), music(n + 1, 8.0)])
        for n in range(3)
    ]
    pairs = pairs_of(*episodes)
    assert [(pair.first, pair.second, pair.grade) for pair in pairs] == [
        (*ends, "related") for ends in [(0, 1), (0, 2), (1, 2)]
    ]
    assert all(pair.details["ranges"][0]["first"] == pytest.approx([0, 10], abs=1) for pair in pairs)


def test_encodings_are_dropped_for_the_lossless_file_with_tags(decide):
    write("files/a.mp3", np.pad(soxr.resample(TRACK, RATE, 44_100), (300, 0)), 44_100)
    write("files/b.wav", TRACK / 2)
    write("files/c.flac", TRACK / 2, tags={"title": "One"})
    assert decide(fpdb.Audio()) == (["c.flac"], ["a.mp3", "b.wav"], [])


def test_a_copy_with_broken_tags_is_dropped(decide):
    write("files/a.flac", TRACK / 2, tags={"title": "One", "artist": "Two"})
    broken = write("files/b.flac", TRACK / 2, tags={"title": "Three"})
    broken.write_bytes(broken.read_bytes().replace(b"Three", b"\xff\xferee"))
    assert decide(fpdb.Audio()) == (["a.flac"], ["b.flac"], [])


@pytest.mark.parametrize("edit", ["a word added", "a word muted", "an ending added", "a film"])
def test_a_version_that_differs_for_a_moment_is_not_dropped(decide, edit):
    version, moment = TRACK.copy(), slice(5 * RATE, 6 * RATE)
    if edit == "a word added":
        version[moment] += voice(0, 1, TRACK.std() / 4)
    elif edit == "a word muted":
        version[moment][: RATE // 4] = 0
    elif edit == "an ending added":
        version = np.append(TRACK, voice(0, 1, TRACK.std()))
    write("files/original.wav", TRACK / 2, tags={"title": "One"})
    write("files/version.mkv", version / 2, video=edit == "a film")
    keep, drop, review = decide(fpdb.Audio())
    assert len(keep + drop + review) == 2 and "version.mkv" not in drop
    assert edit == "a film" or not drop


def test_a_louder_or_duller_lossless_file_is_a_version_and_a_resampled_one_is_a_copy(decide):
    write("files/a.wav", soxr.resample(TRACK, RATE, 48_000) / 2, 48_000)
    write("files/resampled.wav", soxr.resample(TRACK, RATE, 44_100) / 2, 44_100)
    write("files/louder.wav", TRACK / 1.9)
    write("files/duller.wav", np.convolve(TRACK, [0.02, 0.96, 0.02], "same") / 2)
    assert decide(fpdb.Audio()) == (["a.wav"], ["resampled.wav"], ["duller.wav", "louder.wav"])


def test_stereo_is_not_dropped_for_mono(decide):
    write("files/mono.wav", TRACK / 2)
    side = music(1, 12.0) / 10  # quiet, so that the encoder keeps its few bits for the middle
    write("files/stereo.mp3", np.stack([TRACK + side, TRACK - side]) / 2)
    assert decide(fpdb.Audio()) == (["mono.wav", "stereo.mp3"], [], [])


@pytest.mark.filterwarnings("ignore::fpdb.DecodingWarning")
def test_a_download_that_broke_off_is_dropped_for_the_complete_file(decide):
    whole = write("files/whole.wav", TRACK / 2).read_bytes()
    Path("files/a.wav").write_bytes(whole[: len(whole) * 15 // 16])
    assert decide(fpdb.Audio()) == (["whole.wav"], ["a.wav"], [])


@pytest.mark.filterwarnings("ignore::fpdb.DecodingWarning")
@pytest.mark.parametrize("kind", [fpdb.Audio(), fpdb.Audio("waveprint"), fpdb.Covers()], ids=repr)
def test_identical_files_are_found_however_silent_or_short(decide, kind):
    for name, samples in {
        "silent": np.zeros(RATE),
        "click": TRACK[:200],
        "other click": TRACK[900:1100],
    }.items():
        write(f"files/{name}.wav", samples)
    for name in ("silent", "click"):
        shutil.copy(f"files/{name}.wav", f"files/{name} 2.wav")
    assert decide(kind)[:2] == (["click.wav", "silent.wav"], ["click 2.wav", "silent 2.wav"])


def test_covers_are_only_related(decide):
    write("files/a.wav", music(0, 40.0) / 2)
    write("files/b.wav", music(0, 40.0)[1000:] / 2)
    keep, drop, review = decide(fpdb.Covers())
    assert (len(keep), drop, len(review)) == (1, [], 1)
