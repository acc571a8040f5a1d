from typing import Any

import numpy as np
from numpy.typing import NDArray

def aligned(
    picture: NDArray[np.floating[Any]], thumbnails: NDArray[np.floating[Any]], windows: NDArray[np.float64]
) -> NDArray[np.float64]: ...
