import io
import tracemalloc

import numpy as np
import pytest
import soundfile
import soxr
from synth import RATE, excerpt, music, with_noise

import fpdb


def piece(seed, start, seconds):
    return excerpt(music(seed), start, seconds)


def rows(db, *pieces, **options):
    found = db.monitor((with_noise(np.concatenate(pieces), 25), RATE), **options)
    return [(each.name, each.start, each.end, each.offset) for each in found]


def near(*expected, within=0.5):
    return [(name, *(pytest.approx(time, abs=within) for time in times)) for name, *times in expected]


def wav(samples):
    file = io.BytesIO()
    soundfile.write(file, samples, RATE, format="WAV")
    return io.BytesIO(file.getvalue())


def test_each_occurrence_is_reported_once_with_its_times(library):
    found = rows(library, piece(1, 5, 9), piece(50, 0, 7), music(2), piece(1, 2, 6), piece(3, 11, 4))
    assert found == near((1, 0, 9, 5), (2, 16, 36, 0), (1, 36, 42, 2), (3, 42, 46, 11))


@pytest.mark.parametrize("seconds", [1.5, 4, 9])
def test_jingle_played_three_times_is_three_rows(empty, seconds):
    jingle = piece(0, 3, seconds)
    empty.add("jingle", (jingle, RATE))
    expected = [("jingle", 4.2 + n * seconds, 4.2 + (n + 1) * seconds, 0) for n in range(3)]
    assert rows(empty, piece(50, 0, 4.2), jingle, jingle, jingle, piece(51, 0, 3)) == near(*expected)


@pytest.mark.parametrize("levels", [(0.05, 1), (1, 0.05)])
def test_a_jump_in_level_does_not_move_the_join(library, levels):
    recording = np.concatenate([levels[0] * piece(3, 2, 9), levels[1] * piece(0, 4, 9)])
    first, second = library.monitor((recording, RATE))
    assert (first.end, second.start) == pytest.approx((9, 9), abs=0.3)


def test_both_tracks_of_a_crossfade_are_reported(library):
    fade = np.linspace(0, 1, 4 * RATE)
    both = piece(1, 10, 4) * np.sqrt(1 - fade) + piece(2, 0, 4) * np.sqrt(fade)
    found = rows(library, piece(1, 0, 10), both, piece(2, 4, 10))
    assert found == near((1, 0, 14, 0), (2, 10, 24, 0), within=1)


def test_jingle_over_music_leaves_one_row_for_each(empty):
    empty.add_many(["bed", "jingle"], [(music(0), RATE), (piece(1, 0, 3), RATE)])
    found = rows(empty, piece(0, 0, 8), piece(0, 8, 3) + 2 * piece(1, 0, 3), piece(0, 11, 9))
    assert sorted(found) == near(("bed", 0, 20, 0), ("jingle", 8, 11, 0))


def test_short_dropout_does_not_split_a_row_but_a_skip_does(library):
    assert rows(library, piece(1, 0, 8), piece(50, 0, 2), piece(1, 10, 8)) == near((1, 0, 18, 0))
    assert rows(library, piece(1, 0, 8), piece(1, 12, 8)) == near((1, 0, 8, 0), (1, 8, 16, 12))


def test_track_that_loops_is_one_row(empty):
    track = np.concatenate([np.tile(piece(0, 0, 4), 12), piece(1, 0, 10)])
    empty.add("loop", (track, RATE))
    assert rows(empty, piece(50, 0, 3), track[8 * RATE :]) == near(("loop", 3, 53, 8))


def test_track_played_fast_is_followed_to_its_end(library):
    fast = soxr.resample(music(4), RATE * 1.04, RATE)
    (found,) = library.monitor((np.concatenate([piece(50, 0, 6), fast, piece(51, 0, 3)]), RATE))
    assert [(found.name, found.start, found.end, found.offset)] == near((4, 6, 6 + 20 / 1.04, 0))
    assert found.speed == pytest.approx(1.04, abs=0.005) and 0.8 < found.score <= 1


def test_filter_applies(library):
    assert rows(library, piece(1, 0, 6), piece(2, 0, 6), where={"odd": False}) == near((2, 6, 12, 0))


def test_row_comes_soon_after_its_end_and_the_library_may_change_meanwhile(empty):
    empty.add_many([0, 1], [(music(0), RATE), (music(1), RATE)])
    stream = wav(np.concatenate([piece(0, 0, 8), music(1), piece(2, 0, 10), np.zeros(20 * RATE)]))
    found = empty.monitor(stream)
    assert next(found).name == 0
    assert stream.tell() / 2 / RATE < 8 + 15
    empty.remove(0)
    empty.add(2, (music(2), RATE))
    assert [(each.name, each.start, each.end, each.offset) for each in found] == near(
        (1, 8, 28, 0), (2, 28, 38, 0)
    )


def test_memory_does_not_grow_with_the_recording(library):
    def peak(repeats):
        stream = wav(np.tile(music(1), repeats))
        tracemalloc.start()
        try:
            assert sum(1 for _ in library.monitor(stream)) == repeats
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(8) < 1.2 * peak(3)


def voice(seed, seconds=20):
    """Syllables on a gliding pitch, with pauses between some."""
    rng, syllables = np.random.default_rng(seed), []
    while sum(map(len, syllables)) < seconds * RATE:
        count = round(rng.uniform(0.12, 0.3) * RATE)
        phases = 2 * np.pi * np.cumsum(np.linspace(*rng.uniform(140, 240, 2), count)) / RATE
        harmonics = rng.uniform(0, 1, 10) ** 2 @ np.sin(np.arange(1, 11)[:, None] * phases)
        syllables.append(harmonics * np.hanning(count) * (rng.random() < 0.85))
    samples = np.concatenate(syllables)[: seconds * RATE]
    return (samples * 2.5 * music(0).std() / samples.std()).astype(np.float32)


def names(db, *pieces, **options):
    return sorted(name for name, *_ in rows(db, piece(50, 0, 4), *pieces, piece(51, 0, 6), **options))


def test_coverage_is_the_share_of_the_track_that_was_heard(library):
    pieces = [music(1), piece(2, 5, 5), piece(3, 0, 9), piece(50, 0, 3), piece(3, 12, 8)]
    found = list(library.monitor((np.concatenate(pieces), RATE)))
    assert [each.coverage for each in found] == pytest.approx([1, 0.25, 0.85], abs=0.07)
    assert names(library, *pieces, min_coverage=0.5) == [1, 3]
    assert names(library, music(1), with_noise(music(2), 0), min_score=0.7) == [1]


@pytest.mark.parametrize("method", ["subprints", "waveprint"])
def test_only_the_version_that_aired_is_reported_and_so_are_its_copies(tmp_path, method):
    body = piece(1, 0, 14)
    versions = {
        "monday": np.append(body, piece(2, 0, 3)),
        "friday": np.append(body, piece(3, 0, 3)),
        "start": body[: 7 * RATE],
        "ends": np.append(body[: 4 * RATE], body[-4 * RATE :]),
    }
    if method == "waveprint":  # It cannot be sure of parts that are shorter than its window.
        del versions["ends"]
    with fpdb.create(tmp_path / "db", fpdb.Audio(method)) as db:
        db.add_many(list(versions), [(each, RATE) for each in versions.values()])
        db.add("friday too", (versions["friday"][300:], RATE))
        assert names(db, versions["friday"], max_speed_change=0) == ["friday", "friday too"]
        for name in versions.keys() - {"friday"}:
            assert names(db, versions[name], max_speed_change=0) == [name]


def test_versions_whose_words_differ_over_the_same_music_are_told_apart(empty):
    words = np.append(voice(1)[: -2 * RATE], voice(2, 2))
    empty.add_many(["monday", "friday"], [(music(0) + voice(1), RATE), (music(0) + words, RATE)])
    assert names(empty, music(0) + words) == ["friday"]


def test_another_advert_over_the_same_music_is_not_the_stored_one(empty):
    spoken = np.arange(20 * RATE) > 3 * RATE
    advert = music(0) + voice(1) * spoken
    empty.add_many(["advert", "song"], [(advert, RATE), (music(1), RATE)])
    assert names(empty, music(0) + voice(2) * spoken) == []
    assert names(empty, with_noise(advert, -3)) == names(empty, advert[: 11 * RATE]) == ["advert"]
    assert names(empty, music(1) + 0.4 * voice(2)) == ["song"]


@pytest.mark.parametrize("method", ["subprints", "waveprint"])
@pytest.mark.parametrize(("failure", "raised"), [(KeyboardInterrupt,) * 2, (OSError, fpdb.StorageError)])
def test_the_play_in_progress_is_reported_before_a_failure_or_ctrl_c(tmp_path, method, failure, raised):
    class Failing(io.BytesIO):
        def read(self, size=-1):
            if 12 * RATE * 2 < self.tell() < 18 * RATE * 2:
                raise failure
            return super().read(min(size, 4096))

    with fpdb.create(tmp_path / "db", fpdb.Audio(method)) as db:
        db.add("song", (music(1), RATE))
        found = db.monitor(Failing(wav(music(1)).getvalue()), max_speed_change=0)
        assert next(found).end == pytest.approx(12, abs=0.7)
        with pytest.raises(raised):
            next(found)
