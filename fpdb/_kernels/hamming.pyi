import numpy as np
from numpy.typing import NDArray

from fpdb.store import View

PREFIX_BYTES: int
SHORT_BITS: int
MAX_STAGES: int
PLANNED_RADII: int

class Search:
    def __init__(
        self,
        view: View,
        positions: NDArray[np.int32],
        widths: NDArray[np.int32],
        bits: int,
        width: int,
        k: int,
        max_distance: int,
        caution: float,
    ) -> None: ...
    @property
    def steps(self) -> int: ...
    @property
    def scanned(self) -> bool: ...
    @property
    def candidates(self) -> int: ...
    def planned(
        self, queries: NDArray[np.uint8], reach: NDArray[np.int32]
    ) -> list[list[tuple[int, int]]]: ...
    def probing(
        self, queries: NDArray[np.uint8], masks: NDArray[np.uint64], radius: int
    ) -> list[list[tuple[int, int]]]: ...
