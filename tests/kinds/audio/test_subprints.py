import numpy as np
import pytest
import synth

from fpdb.kinds.audio import subprints
from fpdb.kinds.audio.softbits import DENOISED, SoftBits
from fpdb.kinds.audio.subprints import HOP, RATE, WINDOW
from fpdb.media.decode import Recording

MUSIC = synth.music(1, 5.0, RATE)

GOLDEN = (
    "8dab52a58ddb52a566d162263255a34e3215ad4a9a31a58ccc3b35acec0a552c750b5b98310b6a92"
    "aa156c529635b451d664b0e0d75ed8a0db5a54a91bb8644d23a8b6cd67c79acd65679b4d8522abaa"
    "84226bb289a55332c9a59328cc8d91ae9a49c5d6b158e556f1dae656cbea66db8aea6459124b7459"
    "341635bd65b6abacc9b4ab669945db661d5bdb660dc9ed662ca9a7aa"
)


def chirps(rate):
    """Two seconds that owe nothing to a random generator, and so are the same with every numpy."""
    time, voices = np.arange(2 * rate) / rate, np.arange(40)[:, None]
    phases = 100 * 1.078**voices * (time + 0.02 * np.sin((3 + voices % 7) * time + voices))
    return 0.02 * (np.sin(2 * np.pi * phases) * (1 + np.sin((5 + voices % 11) * time))).sum(axis=0)


def wrong_bits(first, second):
    return np.bitwise_count(first ^ second).sum()


@pytest.mark.parametrize("rate", [8000, 44100])
def test_fingerprints_are_those_that_databases_already_hold(rate, tmp_path):
    """If this fails, stored items may no longer be found. Undo the change."""
    path = synth.write(tmp_path / "a.wav", chirps(rate), rate)
    golden = np.frombuffer(bytes.fromhex(GOLDEN), "<u4")
    assert (
        wrong_bits(subprints.subprints(Recording(path, RATE).mono()), golden) <= 3
    )  # rounding may turn a near tie


def test_words_follow_the_formula_of_haitsma_and_kalker():
    frames = np.array(
        [MUSIC[start : start + WINDOW] for start in range(0, len(MUSIC) - WINDOW + 1, HOP)], float
    )
    power = np.abs(np.fft.rfft(frames * np.sin(np.pi * np.arange(WINDOW) / WINDOW) ** 2)) ** 2
    borders = (np.arange(power.shape[1]) + 0.5) * RATE / WINDOW
    e = np.diff([np.interp(subprints.EDGES, borders, row.cumsum()) for row in power])
    bits = e[1:, :-1] - e[1:, 1:] - e[:-1, :-1] + e[:-1, 1:] > 0
    assert wrong_bits(subprints.subprints([(MUSIC, RATE)]), bits @ 2 ** np.arange(31, -1, -1)) <= 3


def test_words_do_not_depend_on_how_the_samples_arrive():
    cuts = np.sort(np.random.default_rng(0).integers(len(MUSIC), size=60))
    assert np.array_equal(
        subprints.subprints([(each, RATE) for each in np.split(MUSIC, cuts)]),
        subprints.subprints([(MUSIC, RATE)]),
    )


def test_variant_holds_the_stored_words_and_those_between():
    words = SoftBits(np.concatenate(list(subprints.spectra([(MUSIC, RATE)], HOP // 2)))).words
    assert np.array_equal(words[::2], subprints.subprints([(MUSIC, RATE)]))
    assert np.array_equal(words[1::2], subprints.subprints([(MUSIC[HOP // 2 :], RATE)]))


def test_weak_bits_are_the_least_reliable_and_hold_most_errors():
    variant = SoftBits(
        np.concatenate(list(subprints.spectra([(synth.with_noise(MUSIC, 15), RATE)], HOP // 2)))
    )
    rows = np.arange(0, len(variant.words), 2)
    masks = variant.weak_bits(rows, 24, 8)
    assert np.array_equal(masks, (2 ** (31 - variant.reliability()[rows, :24].argsort()[:, :8])).sum(axis=1))
    errors = (variant.words[rows] ^ subprints.subprints([(MUSIC, RATE)])) & 0xFFFFFF00
    assert np.bitwise_count(errors & masks).sum() > 0.6 * np.bitwise_count(errors).sum()


def test_denoising_corrects_bits_and_shared_weak_bits_keep_to_their_budget():
    noisy = synth.with_noise(MUSIC, -8)
    variant = SoftBits(np.concatenate(list(subprints.spectra([(noisy, RATE)], HOP // 2))))
    stored = subprints.subprints([(MUSIC, RATE)])
    assert wrong_bits(variant.words_under(DENOISED)[::2], stored) < wrong_bits(variant.words[::2], stored)
    masks = variant.shared_weak_bits(24, 8)
    assert 0.95 < np.mean(2.0 ** np.bitwise_count(masks)) / 2**8 <= 1 and not (masks & 255).any()
