import numpy as np
from numpy.typing import NDArray

def progression(chroma: NDArray[np.uint8], pool: int, context: int) -> NDArray[np.int8]: ...
