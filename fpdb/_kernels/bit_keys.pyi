import numpy as np
from numpy.typing import NDArray

def keys(
    fingerprints: NDArray[np.uint8], positions: NDArray[np.int32], widths: NDArray[np.int32]
) -> NDArray[np.uint64]: ...
