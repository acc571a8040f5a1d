from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

_Hashes = NDArray[np.uint64]
_Numbers = NDArray[np.int64]

class TokenError(TypeError): ...

def token_hashes(tokens: Iterable[object]) -> bytes: ...
def fingerprints(sets: tuple[Iterable[object], ...], permutations: bytes) -> list[bytes]: ...
def shingle_fingerprints(
    texts: tuple[bytes, ...], size: int, by_characters: bool, permutations: bytes
) -> list[bytes]: ...
def jaccard(
    first: _Hashes,
    first_offsets: _Numbers,
    first_rows: _Numbers,
    second: _Hashes,
    second_offsets: _Numbers,
    second_rows: _Numbers,
) -> NDArray[np.float64]: ...
