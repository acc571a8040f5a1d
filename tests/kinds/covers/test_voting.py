import numpy as np
import pytest

from fpdb._kernels.covers import best_passages


@pytest.mark.parametrize("count", [0, 1, 7, 400])
@pytest.mark.parametrize("passage", [1, 10, 1000])
def test_the_best_passages_are_those_of_brute_force(count, passage):
    random = np.random.default_rng(count)
    owners, places = np.divmod(np.sort(random.integers(0, 6 * 50, count)), 50)
    items = np.array([-1, 8, 3, -1, 0, 5])[owners]  # -1 was removed
    keys, weights = random.integers(0, 12, count), random.integers(1, 4096, count)

    def best(item, key):
        own = (items == item) & (keys == key)
        return max(weights[own & (start <= places) & (places < start + passage)].sum() for start in range(50))

    voted, votes = best_passages(items, places, (keys << 12 | weights).astype(np.uint16), passage)
    assert voted.tolist() == [item for item in (8, 3, 0, 5) if item in items]
    assert votes.tolist() == [[best(item, key) for key in range(12)] for item in voted]


@pytest.mark.parametrize(("votes", "passage"), [([12 << 12], 1), ([1, 1], 1), ([1], 0)])
def test_votes_that_would_reach_past_the_arrays_are_refused(votes, passage):
    with pytest.raises(ValueError):
        best_passages(np.zeros(1, np.int64), np.zeros(1, np.int64), np.array(votes, np.uint16), passage)
