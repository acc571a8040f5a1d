import numpy as np
import pytest

from fpdb.index.grouping import entropies, group, mutual_information

# Worked out apart from fpdb: entropies, and mutual information in 64ths of a bit.
ENTROPIES = [3.75, 3.25, 4.5, 3.5, 3.0, 4.75, 4.25, 4.0]
SHARED = [
    [0, 12, 19, 1, 9, 8, 2, 25],
    [12, 0, 26, 16, 11, 10, 21, 14],
    [19, 26, 0, 6, 27, 17, 18, 24],
    [1, 16, 6, 0, 3, 7, 20, 28],
    [9, 11, 27, 3, 0, 23, 5, 4],
    [8, 10, 17, 7, 23, 0, 13, 22],
    [2, 21, 18, 20, 5, 13, 0, 15],
    [25, 14, 24, 28, 4, 22, 15, 0],
]


@pytest.mark.parametrize(
    ("procedure", "groups"),
    [("min", [[5, 1, 4], [2, 3, 0]]), ("sum", [[5, 0, 6], [2, 3, 4]]), ("max", [[5, 0, 1], [2, 3, 6]])],
)
def test_procedures_give_the_worked_example(procedure, groups):
    assert group(np.array(SHARED) / 64 + np.diag(ENTROPIES), 2, 3, procedure).tolist() == groups


def test_ties_go_to_the_lowest_permutation_and_then_the_lowest_group():
    assert group(np.eye(7), 2, 3, "max").tolist() == [[0, 2, 3], [1, 4, 5]]


def test_entropy_is_in_bits():
    assert entropies(np.array([[7, 1, 7, 2], [7, 7, 7, 7]])).tolist() == [1.5, 0]
    assert mutual_information(np.zeros((2, 0), int)).tolist() == [[0, 0], [0, 0]]


def test_mutual_information_counts_the_bits_that_rows_share():
    numbers = np.arange(16)
    rows = np.stack([numbers & 3, numbers >> 2, (numbers >> 1) & 3]) * 1_000_000_007
    assert mutual_information(rows) == pytest.approx(np.array([[2, 0, 1], [0, 2, 1], [1, 1, 2]]))
