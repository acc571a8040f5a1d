import numpy as np
from numpy.typing import NDArray

NO_WAVELET: int

def top_wavelets(planes: NDArray[np.float32], count: int) -> NDArray[np.uint16]: ...
