from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Planes = NDArray[np.floating[Any]]
_Doubles = NDArray[np.float64]

def overlays(picture: _Planes, thumbnails: _Planes, windows: _Doubles) -> tuple[_Doubles, _Planes]: ...
def edge_correlations(
    first: _Planes, second: _Planes, cells: _Planes, strips: Sequence[tuple[int, int]]
) -> _Doubles: ...
