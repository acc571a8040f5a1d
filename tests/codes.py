"""Bit fingerprints for tests, and brute-force answers about them."""

import numpy as np


def random_codes(count, bits, seed=0):
    return np.random.default_rng(seed).random((count, bits)) < 0.5


def flipped(codes, error_rate, seed=1):
    return codes ^ (np.random.default_rng(seed).random(codes.shape) < error_rate)


def clustered_codes(count, bits, seed=0):
    """Tight clusters, exact repeats and blanks among random codes."""
    random = np.random.default_rng(seed)
    codes = random_codes(count, bits, seed)
    centres = codes[random.integers(0, 20, count // 2)]
    codes[: count // 2] = centres ^ (
        random.random(centres.shape) < random.choice([0, 0.01, 0.1], (count // 2, 1))
    )
    codes[-count // 20 :] = False
    return random.permutation(codes)


def nearest(codes, query, k=None, max_distance=None, among=None):
    """(row, distance) of the nearest codes, the earlier first among equals."""
    distances = np.bitwise_count(np.packbits(codes, axis=1) ^ np.packbits(query)).sum(axis=1)
    wanted = np.ones(len(codes), bool) if among is None else among.copy()
    if max_distance is not None:
        wanted &= distances <= max_distance
    rows = [row for row in np.argsort(distances, kind="stable").tolist() if wanted[row]][:k]
    return [(row, int(distances[row])) for row in rows]


def answer(matches):
    return [(match.name, match.distance) for match in matches]


def noisy_features(features, error_rate, seed=1):
    """Bits and reliability of standard normal features, under noise that flips that share of signs."""
    noisy = features + np.tan(np.pi * error_rate) * np.random.default_rng(seed).standard_normal(
        features.shape
    )
    return noisy > 0, np.abs(noisy)
