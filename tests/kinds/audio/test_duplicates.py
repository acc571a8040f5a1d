import numpy as np
import pytest
from synth import RATE, excerpt, music, with_noise, write

from fpdb.kinds.audio.runs import matching_runs


def only_pair(db, first, second, **options):
    db.add_many(["first", "second"], [(first, RATE), (second, RATE)])
    (group,) = db.duplicates(**options)
    (pair,) = group.pairs
    assert (pair.first, pair.second) == ("first", "second") and 0.4 < pair.score <= 1
    return pair.details["relation"], [each["first"] + each["second"] for each in pair.details["ranges"]]


def near(*ranges):
    return [pytest.approx(each, abs=0.5) for each in ranges]


def test_unrelated_tracks_form_no_group(library):
    assert library.duplicates() == []


def test_copies_of_any_coding_and_alignment_are_whole(empty, tmp_path):
    copies = [(music(0), RATE), (music(0), RATE), (with_noise(music(0)[250:], 20), RATE)]
    empty.add_many(range(5), [*copies, write(tmp_path / "a.mp3", music(0)), (music(1), RATE)])
    (group,) = empty.duplicates()
    assert group.names == [0, 1, 2, 3]
    assert {pair.details["relation"] for pair in group.pairs} == {"whole"}


def test_excerpt_is_a_partial_overlap(empty):
    assert only_pair(empty, music(0), excerpt(music(0), 7, 8)) == ("partial", near([7, 15, 0, 8]))


def test_each_shared_passage_has_its_range(empty):
    edit = np.concatenate([excerpt(music(0), 12, 7), excerpt(music(1), 0, 5), excerpt(music(0), 1, 6)])
    assert only_pair(empty, music(0), edit) == ("partial", near([1, 7, 12, 18], [12, 19, 0, 7]))


def test_jingle_is_found_each_time_in_a_programme(empty):
    jingle, talk = excerpt(music(0), 3, 1.6), excerpt(music(1), 0, 6)
    found = only_pair(empty, jingle, np.concatenate([talk, jingle, talk, jingle]))
    assert found == ("partial", near([0, 1.6, 6, 7.6], [0, 1.6, 13.6, 15.2]))


def test_loop_and_silence_do_not_multiply_the_ranges(empty):
    track = np.concatenate([np.tile(excerpt(music(0), 0, 6), 3), np.zeros(6 * RATE), excerpt(music(1), 0, 6)])
    padded = np.concatenate([np.zeros(9 * RATE), track])
    assert only_pair(empty, track, padded) == ("whole", near([0, 30, 9, 39]))


def test_copy_whose_clock_drifts_is_one_range(empty):
    empty.add_many(["a", "b"], [(music(0, 60.0), RATE), (music(0, 60.0), RATE * 1.002)])
    details = empty.duplicates()[0].pairs[0].details
    assert (details["relation"], len(details["ranges"])) == ("whole", 1)


def test_brief_overlap_counts_only_when_asked_for(empty):
    other = np.concatenate([excerpt(music(1), 0, 10), excerpt(music(0), 4, 3)])
    assert only_pair(empty, music(0), other, min_seconds=2) == ("partial", near([4, 7, 10, 13]))
    assert empty.duplicates() == []


def test_stretch_is_the_best_range_that_brute_force_finds():
    rng = np.random.default_rng(0)
    for _ in range(20):
        values = rng.normal(0.1, 0.3, 40)
        ranges = [(start, stop) for stop in range(41) for start in range(stop)]
        best = max(ranges, key=lambda each: (values[slice(*each)] - 0.2).sum())
        assert best in matching_runs(values, 0.2, 0.01)
