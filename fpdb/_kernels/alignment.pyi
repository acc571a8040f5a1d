import numpy as np
from numpy.typing import NDArray

def align(query: NDArray[np.int8], stored: NDArray[np.int8], toll: int, bend: int) -> int: ...
