from itertools import product

import numpy as np
import pytest

from fpdb.kinds.covers.histogram import fold, multi_probe_histogram, transposed
from fpdb.kinds.covers.order_statistics import OrderStatistics

PAIRS = {
    143: 30,
    135: 22,
    140: 18,
    134: 16,
    107: 22,
    99: 14,
    104: 10,
    98: 8,
    47: 18,
    39: 10,
    44: 6,
    38: 4,
    59: 16,
    51: 8,
    56: 4,
    50: 2,
}
FOLDED = {21: 4, 22: 2, 26: 8, 29: 16, 30: 8, 34: 20, 37: 40, 41: 4, 44: 16, 62: 40}


def worked_example():
    chroma = np.zeros((2, 12))
    chroma[0, [11, 8, 3, 4]] = chroma[1, [11, 3, 8, 2]] = [4, 3, 2, 1]
    return multi_probe_histogram(chroma)


def filled(histogram):
    return {int(position): histogram[position] for position in np.flatnonzero(histogram)}


def test_worked_example_of_the_paper():
    assert filled(worked_example()) == PAIRS
    assert filled(fold(worked_example())) == FOLDED
    assert OrderStatistics(66, 5, 15, 25).largest(fold(worked_example()))[:5].tolist() == [37, 62, 34, 29, 44]


@pytest.mark.parametrize(("strongest", "phrase"), [(1, 1), (4, 1), (1, 2), (4, 2), (12, 2), (3, 3), (2, 4)])
def test_any_k_and_j_equal_a_count_of_every_phrase(strongest, phrase):
    chroma = np.random.default_rng(phrase).integers(0, 6, (700, 12))  # few levels, so ties abound
    chroma[[0, 17, 18, 400]] = 0
    ranked = [sorted(range(12), key=lambda pitch: -frame[pitch]) for frame in chroma]
    expected = np.zeros(12**phrase)
    for start in range(len(chroma) - phrase + 1):
        if not chroma[start : start + phrase].any(axis=1).all():
            continue
        for ranks in product(range(strongest), repeat=phrase):
            pitches = [ranked[start + step][rank] for step, rank in enumerate(ranks)]
            position = np.ravel_multi_index(pitches, [12] * phrase)
            expected[position] += sum(2 ** (strongest - rank) - 1 for rank in ranks)
    assert np.array_equal(multi_probe_histogram(chroma, strongest, phrase), expected)


@pytest.mark.parametrize("frames", [0, 1])
def test_too_few_frames_give_an_empty_histogram(frames):
    assert multi_probe_histogram(np.ones((frames, 12))).tolist() == [0] * 144


@pytest.mark.parametrize("phrase", [1, 2, 3])
def test_transposed_histogram_is_that_of_the_transposed_music(phrase):
    chroma = np.random.default_rng(0).random((50, 12))
    higher = multi_probe_histogram(np.roll(chroma, 3, axis=1), 4, phrase)
    assert np.array_equal(transposed(multi_probe_histogram(chroma, 4, phrase), phrase, 3), higher)
