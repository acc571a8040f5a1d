import math

import numpy as np
import pytest

from fpdb.store import merging


def grow(commits):
    """The weights of the segments after these commits, the most there were, and the total weight written."""
    segments, most, written = [], 0, 0
    for weight in commits:
        segments.append(weight)
        runs = merging.runs(segments)
        written += sum(
            sum(segments[run.start : run.stop]) for run in runs if len(run) > 1 or run.stop == len(segments)
        )
        segments = [sum(segments[run.start : run.stop]) for run in runs]
        most = max(most, len(segments))
    return segments, most, written


@pytest.mark.parametrize(
    "commits",
    [np.full(4000, 1e-4), np.linspace(2e-4, 1e-4, 4000), np.random.default_rng(0).uniform(1e-5, 2e-4, 4000)],
    ids=["equal", "shrinking", "random"],
)
def test_segments_and_rewrites_grow_with_the_logarithm(commits):
    _, most, written = grow(commits.tolist())
    assert most <= math.log2(commits.sum() / commits.min()) + 1
    assert written / commits.sum() <= math.log2(len(commits))


def test_small_segments_are_not_stranded_between_full_ones():
    segments, _, _ = grow([0.08, 0.04, 0.02, 0.995] * 10)
    assert max(segments) <= 1 and len(segments) == 20


def test_eager_merging_joins_all_that_fits():
    assert merging.runs([0.5, 0.2, 0.1, 0.6, 0.1], eager=True) == [range(3), range(3, 5)]
