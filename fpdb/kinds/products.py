"""Matrix products that stay on the calling thread."""

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float32]

_MOST_TERMS = 1 << 18
"""OpenBLAS gives a larger product to its pool of threads, which then spin on every core for a while."""


def product(left: Matrix, right: Matrix, out: Matrix | None = None) -> Matrix:
    """`left @ right`, a few rows at a time. `out` must be contiguous."""
    inner, width = right.shape
    result = np.empty((len(left), width), np.float32) if out is None else out
    rows = max(_MOST_TERMS // right.size, 1)
    whole = len(left) // rows * rows
    np.matmul(left[:whole].reshape(-1, rows, inner), right, out=result[:whole].reshape(-1, rows, width))
    np.matmul(left[whole:], right, out=result[whole:])
    return result
