from itertools import combinations, permutations
from math import comb

import numpy as np
import pytest

from fpdb.kinds.covers.order_statistics import OrderStatistics, rank_sets

PUBLISHED = OrderStatistics(bins=66, key_size=5, among=15, rank_sum=25)
PROBES_BY_LIMIT = {15: 1, 16: 2, 17: 4, 20: 19, 24: 83, 25: 113, 30: 382, 35: 892, 40: 1572, 65: 3003}


@pytest.mark.parametrize(("limit", "probes"), PROBES_BY_LIMIT.items())
def test_probes_are_the_subsets_within_the_rank_sum_limit(limit, probes):
    found = list(rank_sets(5, 15, limit))
    assert len(found) == probes
    assert found == [ranks for ranks in combinations(range(1, 16), 5) if sum(ranks) <= limit]


def test_sets_are_numbered_without_gaps_or_clashes():
    numbers = OrderStatistics(20, 4, 4, 10).keys(np.array(list(combinations(range(20), 4))))
    assert sorted(numbers) == list(range(comb(20, 4)))
    assert PUBLISHED.keys(np.arange(61, 66)) == 8_936_928 - 1
    assert PUBLISHED.key_bits == 24


def test_order_within_a_set_does_not_matter():
    assert len(set(PUBLISHED.keys(np.array(list(permutations([3, 9, 20, 41, 65])))))) == 1


def test_ties_go_to_the_lower_position():
    histograms = np.random.default_rng(0).integers(0, 20, (200, 66)).astype(float)
    assert np.array_equal(PUBLISHED.largest(histograms), np.argsort(-histograms, kind="stable")[:, :15])


def test_query_finds_just_the_items_whose_largest_bins_it_ranks_within_the_limit():
    rng = np.random.default_rng(0)
    query = rng.random(66)
    items = query + rng.normal(0, 0.08, (500, 66))
    ranks = 66 - query.argsort().argsort()
    item_ranks = ranks[items.argsort(axis=1)[:, -5:]]
    expected = (item_ranks.sum(axis=1) <= 25) & (item_ranks.max(axis=1) <= 15)
    assert 50 < expected.sum() < 450
    keys, probes = PUBLISHED.keys(PUBLISHED.largest(items)), PUBLISHED.probes(PUBLISHED.largest(query))
    assert np.array_equal(np.isin(keys, probes), expected)
