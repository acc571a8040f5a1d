import pytest
from synth import RATE, excerpt, music, with_noise

import fpdb


def samples(signal_db, start=2):
    return [(seed, (with_noise(excerpt(music(seed), start, 3), signal_db, seed), RATE)) for seed in range(6)]


def test_noisier_clips_get_a_deeper_search(library):
    clean, noisy = (library.tune(samples(level), dry_run=True).figures_after for level in (40, -9))
    assert clean["error_rate"] < 0.1 < noisy["error_rate"]
    assert clean["key_survival"] > noisy["key_survival"]
    assert clean["key_bits"] - clean["weak_bits"] > noisy["key_bits"] - noisy["weak_bits"]
    assert library.kind == fpdb.Audio()


def test_tuned_settings_are_kept_and_find_other_clips_of_the_kind(empty):
    empty.add_many(range(6), [(music(seed), RATE) for seed in range(6)])
    tuning = empty.tune(samples(0), recall=1, false_accept=1e-6)
    assert tuning.figures_after["recall"] == 1 and tuning.figures_after["false_accept"] <= 1.1e-6
    empty.add(6, (music(6), RATE))
    assert empty.kind == tuning.after != tuning.before
    assert [empty.search(clip)[0].name for _, clip in samples(0, start=9)] == list(range(6))
    assert empty.tune(false_accept=1e-4).after == fpdb.Audio()
    assert empty.tune(auto=False).after == fpdb.Audio(retune=False)


def test_samples_may_be_bare_clips_or_triples(library):
    pairs = samples(10)[:2]
    forms = [pairs, [clip for _, clip in pairs], [(name, clip, None) for name, clip in pairs]]
    first, *others = (library.tune(form, dry_run=True) for form in forms)
    assert others == [first, first]


def test_recall_that_cannot_be_reached_is_refused_with_the_best(library):
    with pytest.raises(fpdb.Error, match=r"best find 50\.0%"):
        library.tune([samples(10)[0], samples(-40)[1]], recall=0.9, dry_run=True)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (None, "sample clips"),
        ([], "None of the samples"),
        ("a.wav", "list of clips"),
        ([(9, "a.wav")], "not stored"),
    ],
)
def test_bad_samples_are_named(library, given, words):
    with pytest.raises(fpdb.Error, match=words):
        library.tune(given, recall=0.9, dry_run=True)
