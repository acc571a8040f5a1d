"""The multi-probe histogram (MPH) of Yu, Crucianu, Oria and Damiani, ACM Multimedia 2010.

It counts which pitch classes follow one another, so it keeps some melody without any alignment.
"""

import numpy as np
from numpy.typing import NDArray

from fpdb.kinds.covers.chroma import PITCH_CLASSES

FOLDED_BINS = PITCH_CLASSES * (PITCH_CLASSES - 1) // 2

Counts = NDArray[np.float64]  # whole numbers, so that sums are exact on every processor


def rank_weights(chroma: NDArray[np.generic], strongest: int) -> Counts:
    """Each frame's `strongest` classes (K) weigh 2^K - 1, ..., 3, 1 by rank; silent frames weigh nothing."""
    order = np.argsort(-chroma.astype(np.float64), axis=1, kind="stable")[:, :strongest]
    weights = np.zeros(chroma.shape)
    np.put_along_axis(weights, order, 2.0 ** np.arange(strongest, 0, -1) - 1, axis=1)
    weights[~chroma.any(axis=1)] = 0
    return weights


def multi_probe_histogram(chroma: NDArray[np.generic], strongest: int = 4, phrase: int = 2) -> Counts:
    """Unscaled weights of the 12^J phrases of `phrase` (J) frames, each with its `strongest` (K) classes."""
    weights = rank_weights(chroma, strongest)
    kept = np.sign(weights)
    histogram = np.zeros(PITCH_CLASSES**phrase)
    windows = len(chroma) - phrase + 1
    batch = max(1, 2**20 // PITCH_CLASSES ** (phrase - 1))
    for start in range(0, windows, batch):
        size = min(batch, windows - start)
        # For each beginning of a phrase: whether the window holds it, and its weight so far.
        held, weight = np.ones((size, 1)), np.zeros((size, 1))
        for step in range(start, start + phrase - 1):
            frames = slice(step, step + size)
            weight = _outer(weight, kept[frames]) + _outer(held, weights[frames])
            held = _outer(held, kept[frames])
        last = slice(start + phrase - 1, start + phrase - 1 + size)
        histogram += (weight.T @ kept[last] + held.T @ weights[last]).ravel()
    return histogram


def fold(histogram: Counts) -> Counts:
    """The 144 bins of pairs as 66: sustained notes dropped, and a -> b added to b -> a."""
    pairs = histogram.reshape(*histogram.shape[:-1], PITCH_CLASSES, PITCH_CLASSES)
    lower, higher = np.triu_indices(PITCH_CLASSES, 1)
    return pairs[..., lower, higher] + pairs[..., higher, lower]


def transposed(histogram: Counts, phrase: int, semitones: int) -> Counts:
    """The histogram that the same music would have, played `semitones` higher."""
    return np.roll(histogram.reshape([PITCH_CLASSES] * phrase), semitones, tuple(range(phrase))).ravel()


def _outer(left: Counts, right: Counts) -> Counts:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
