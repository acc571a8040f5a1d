import numpy as np
import pytest

from fpdb._kernels.covers import align


def frames(seed, count):
    return np.random.default_rng(seed).integers(-50, 51, (count, 12), np.int8)


def best_path(query, stored, penalty, bend):
    gains = {}
    for (i, j), product in np.ndenumerate(query.astype(int) @ stored.astype(int).T):
        skipping = max(gains.get((i - 1, j - 2), 0), gains.get((i - 2, j - 1), 0)) - bend
        gains[i, j] = max(0, max(gains.get((i - 1, j - 1), 0), skipping) + product - penalty)
    return max(gains.values(), default=0)


@pytest.mark.parametrize("shape", [(0, 0), (0, 5), (5, 0), (1, 1), (2, 40), (40, 2), (33, 47), (64, 64)])
@pytest.mark.parametrize(("penalty", "bend"), [(0, 0), (500, 300), (3000, 3000)])
def test_kernel_equals_the_recurrence(shape, penalty, bend):
    query, stored = frames(0, shape[0]), frames(1, shape[1])
    assert align(query, stored, penalty, bend) == best_path(query, stored, penalty, bend)


def test_path_follows_a_drifting_tempo_through_an_excerpt():
    stored = np.random.default_rng(0).choice([-30, 30], (300, 12)).astype(np.int8)
    steps = [1, 2, 1, 1, 2, 2, 1] * 10
    query = stored[100 + np.cumsum(steps)]
    assert align(query, stored, 5000, 1000) == len(steps) * (12 * 30**2 - 5000) - steps.count(2) * 1000


def test_frames_of_another_width_are_refused():
    with pytest.raises(ValueError, match="12 numbers"):
        align(np.zeros((3, 11), np.int8), frames(0, 3), 0, 0)
