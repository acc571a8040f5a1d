from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

def pack_rows(
    values: tuple[Any, ...], names: bool, fallback: Callable[[Any], bytes]
) -> tuple[NDArray[np.uint8], NDArray[np.int64]]: ...
