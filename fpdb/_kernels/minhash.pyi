import numpy as np
from numpy.typing import NDArray

_Words = NDArray[np.uint32]

KEY_BITS: int

def signatures(
    elements: NDArray[np.uint16] | NDArray[np.uint64], offsets: NDArray[np.int64], permutations: _Words
) -> _Words: ...
def keys(signatures: _Words, tables: int, key_hashes: int) -> _Words: ...
