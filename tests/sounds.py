"""Seeded sound that is not music."""

import numpy as np

RATE = 22050


def noise(seed, seconds):
    return 0.1 * np.random.default_rng(seed).standard_normal(round(seconds * RATE))


def hit(seed, seconds):
    return noise(seed, seconds) * np.geomspace(1, 0.05, round(seconds * RATE))


def tone(hertz, seconds, harmonics=1):
    phases = 2 * np.pi * hertz * np.arange(round(seconds * RATE)) / RATE
    return np.round(sum(4000 / n * np.sin(n * phases) for n in range(1, harmonics + 1))) / 32768


def beeps(hertz, period, seconds=6):
    return tone(hertz, seconds) * (np.arange(seconds * RATE) / RATE % period < 0.3 * period)


def birdsong(seed, seconds=8):
    rng, calls = np.random.default_rng(seed), []
    while sum(map(len, calls)) < seconds * RATE:
        hertz = np.linspace(*rng.uniform(2500, 7000, 2), rng.integers(1500, 5000))
        calls += [0.3 * np.sin(2 * np.pi * np.cumsum(hertz) / RATE) * np.hanning(len(hertz))]
        calls += [np.zeros(rng.integers(3000))]
    return np.concatenate(calls)
