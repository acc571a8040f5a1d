import numpy as np
import pytest

from fpdb._kernels import minhash as kernel
from fpdb.index import minhash
from fpdb.index.grouping import entropies
from fpdb.index.minhash import Channel


def permutations(count, seed=0):
    return np.frombuffer(minhash.random_permutations(count, seed), np.uint32)


def channel(sets, dtype):
    offsets = np.cumsum([0, *map(len, sets)])
    return Channel(np.concatenate([np.array(elements, dtype) for elements in sets]), offsets)


@pytest.mark.parametrize("hashes", [1, 63, 64, 65, 200])
def test_signatures_are_the_least_ranks(hashes):
    rng = np.random.default_rng(hashes)
    sets = [rng.integers(0, 2**64, size, np.uint64) for size in (1, 2, 17, 1500)]
    ranks = [np.outer(elements.astype(np.uint32) | 1, permutations(hashes)) for elements in sets]
    signatures = channel([*sets, []], np.uint64).signatures(permutations(hashes))
    assert signatures.tolist() == [*(each.min(axis=0).tolist() for each in ranks), [0] * hashes]


def test_hashes_agree_as_often_as_the_jaccard_similarity():
    first, second = channel([[1, 3, 7], [2, 3, 7]], np.uint16).signatures(permutations(40_000))
    assert (first == second).mean() == pytest.approx(2 / 4, abs=0.01)


def test_keys_agree_as_often_as_independent_hashes_would():
    sets = channel([range(90), range(10, 100)], np.uint16)
    first, second = minhash.keys_of([sets], permutations(50_000).reshape(1, -1, 5))
    assert (first == second).mean() == pytest.approx(0.8**5, abs=0.015)


def test_a_hash_of_random_sparse_bits_has_the_published_entropy():
    rng = np.random.default_rng(0)
    sets = channel([rng.choice(2048, 50, replace=False) for _ in range(8000)], np.uint16)
    assert entropies(sets.signatures(permutations(1)).T)[0] == pytest.approx(6.7448, abs=0.06)


def test_costs_are_those_of_the_posting_lists():
    keys = np.array([[5, 1], [5, 2], [5, 2], [0, 0], [0, 0], [0, 0], [0, 0]], np.uint32)
    assert minhash.max_occupancy(keys) == (3 + 2) / 2
    assert minhash.elements_returned(keys, np.array([[5, 1], [0, 2]], np.uint32)) == (4 + 2) / 2


def test_kernels_refuse_what_lies_outside_their_arrays():
    with pytest.raises(ValueError, match="outside"):
        kernel.signatures(np.zeros(3, np.uint16), np.array([0, 4]), permutations(2))
    with pytest.raises(ValueError, match="too short"):
        kernel.keys(np.ones((1, 5), np.uint32), 2, 3)
