"""Each kernel against the same sum in numpy."""

import os
import subprocess
import sys

import numpy as np
import pytest

import fpdb
from fpdb._kernels import audio
from fpdb.kinds.audio import chance


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def random_words(rng, *shape, silence=0.0):
    return rng.integers(2**32, size=shape, dtype=np.uint32) * (rng.random(shape) >= silence)


def bits(words):
    return (np.asarray(words)[..., None].astype(np.int64) >> np.arange(31, -1, -1)) & 1


def signs(words):
    return 2 * bits(words) - 1


def plain_score(stored, words, trusted):
    return (signs(stored) * signs(words) * bits(trusted)).sum() / np.sqrt(max(bits(trusted).sum(), 1))


def pairs_on(line, stored, count):
    rows = np.floor(line[0] + line[1] * np.arange(len(stored)) + 0.5).astype(int)
    faced = (rows >= 0) & (rows < count) & (stored != 0)
    return faced, rows[faced]


def test_band_energies_are_differences_of_the_integral(rng):
    power, edges = rng.random((5, 50), np.float32), np.array([0, 0.25, 0.75, 3, 4, 17.5, 49.9])
    integrals = [np.interp(edges, np.arange(51), np.append(0, row.cumsum())) for row in power]
    assert audio.band_energies(power, edges) == pytest.approx(np.diff(integrals), rel=1e-4)
    with pytest.raises(ValueError, match="within the spectrum"):
        audio.band_energies(power, edges + 1)


def test_sieve_reads_across_blocks_and_stops_at_the_ends(rng, empty):
    stored, (words, trusted) = random_words(rng, 20_000), random_words(rng, 2, 91)
    empty.add("a", fpdb.Fingerprint(stored.tobytes(), empty.kind._format))
    positions = np.concatenate([np.arange(40), np.arange(8100, 8200), np.arange(19_960, 20_000)])
    anchors = rng.integers(91, size=len(positions))
    with empty._view() as view:
        scores = audio.sieve(view.capsule, positions, anchors, words, trusted)
    stored, words, trusted = np.pad(stored, 32), np.pad(words, 64), np.pad(trusted, 64)
    for position, anchor, score in zip(positions, anchors, scores, strict=True):
        around = slice(anchor, anchor + 128, 2)
        assert score == pytest.approx(
            plain_score(stored[position:][:64], words[around], trusted[around]), abs=1e-4
        )


def test_portable_sieve_passes_the_same_test():
    test = f"{__file__}::{test_sieve_reads_across_blocks_and_stops_at_the_ends.__name__}"
    subprocess.run(
        [sys.executable, "-m", "pytest", test], env=os.environ | {"FPDB_PORTABLE": "1"}, check=True
    )


def test_sweep_finds_the_best_line(rng):
    stored, (words, trusted) = random_words(rng, 8, 40, silence=0.1), random_words(rng, 2, 70)
    pivots, anchors, steps = rng.uniform(0, 40, 8), rng.integers(70, size=8) * 1.0, np.array([2, 1.9, 2.1])
    for row, line in enumerate(audio.sweep(stored, pivots, anchors, steps, 2, words, trusted)):

        def score(line, row=row):
            faced, rows = pairs_on(line, stored[row], 70)
            return plain_score(stored[row, faced], words[rows], trusted[rows]) - (line[1] != 2)

        lines = [
            (anchors[row] + shift - step * pivots[row], step) for step in steps for shift in range(-2, 3)
        ]
        assert line == pytest.approx([*max(lines, key=score), max(map(score, lines))])


def test_correlate_weighs_the_bits_along_each_line(rng):
    stored, weights = random_words(rng, 6, 40, silence=0.1), rng.standard_normal((2, 70, 32), np.float32)
    lines = np.stack([rng.uniform(-30, 30, 6), rng.uniform(1.9, 2.1, 6)], axis=1)
    for row, (sums, squares, kept) in enumerate(zip(*audio.correlate(stored, lines, weights), strict=True)):
        faced, rows = pairs_on(lines[row], stored[row], 70)
        assert sums == pytest.approx((weights[:, rows] * signs(stored[row, faced])).sum((1, 2)), abs=1e-3)
        assert squares == pytest.approx((weights[:, rows] ** 2).sum((1, 2)), rel=1e-4)
        assert np.array_equal(kept, stored[row] * faced)


@pytest.mark.parametrize("length", [0, 3, 20, 21])
def test_autocorrelation_counts_only_pairs_of_sound(rng, length):
    stored = random_words(rng, 3, length, silence=0.2)
    for words, found in zip(stored, audio.autocorrelation(stored, 6, 2), strict=True):
        values = signs(words) * (words != 0)[:, None]
        padded = np.pad(values, [(0, 6), (2, 2)])
        sums = [[(values * padded[lag:, band:][:length, :32]).sum() for band in range(5)] for lag in range(6)]
        assert found == pytest.approx(np.array(sums) / max(np.count_nonzero(values), 1), abs=1e-6)


def test_band_changes_are_second_differences_and_zero_beside_silence(rng):
    bands = rng.random((9, 40), np.float32)
    bands[4] = 0
    changes, levels = audio.band_changes(bands, 3, 2, 1e-10)
    slopes, pairs = bands[:, 3:35] - bands[:, 4:36], bands[:, 3:35] + bands[:, 4:36]
    assert np.array_equal(changes, (slopes[2:] - slopes[:-2]) * ~np.isin(np.arange(7), [2, 4])[:, None])
    assert levels == pytest.approx(pairs[2:] + pairs[:-2])
    with pytest.raises(ValueError, match="within the rows"):
        audio.band_changes(bands, 8, 2, 0)


def test_denoise_scales_each_bin_by_its_mean_power_nearby(rng):
    power, half_gain = rng.random((12, 9), np.float32), rng.random(7, np.float32)
    means = np.array([power[max(row - 2, 0) : row + 3, :7].mean(axis=0) for row in range(12)])
    expected = power[:, :7] * means**2 / (means**2 + half_gain**2)
    assert audio.denoise(power, half_gain, 2) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("frames", "spread"), [(12, 3), (110, 3), (70, 24)])
def test_the_dependence_of_weights_is_their_autocorrelation(frames, spread):
    weights = np.random.default_rng(0).standard_normal((frames, 32), np.float32)
    padded = np.pad(weights, ((0, chance.LAGS), (spread, spread)))
    sums = [
        [(weights * padded[lag : lag + frames, shift : shift + 32]).sum() for shift in range(2 * spread + 1)]
        for lag in range(chance.LAGS)
    ]
    expected = np.array(sums) / np.square(weights).sum()
    assert chance.weights_dependence(weights[None], spread)[0] == pytest.approx(expected, abs=1e-5)
