import numpy as np
from numpy.typing import NDArray

def fit_affine(
    codes: NDArray[np.uint64],
    strong: NDArray[np.uint64],
    points: NDArray[np.float32],
    stored_codes: NDArray[np.uint64],
    stored_points: NDArray[np.float32],
    limit: int,
) -> tuple[int, NDArray[np.float64]]: ...
