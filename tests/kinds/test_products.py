import numpy as np
import pytest

from fpdb.kinds.products import product


@pytest.mark.parametrize("rows", [0, 1, 27, 28, 29, 1000])
def test_a_product_in_pieces_equals_that_of_whole_numbers(rows):
    rng = np.random.default_rng(rows)
    left, right = rng.integers(-99, 99, (rows, 96)), rng.integers(-99, 99, (96, 96))
    assert np.array_equal(product(left.astype(np.float32), right.astype(np.float32).T), left @ right.T)
