from array import array

import numpy as np
from numpy.typing import NDArray

from fpdb.kinds.bits.copies import Copies
from fpdb.kinds.bits.indexes import KeyPlan
from fpdb.store import View

PREFIX_BYTES: int
SHORT_BITS: int
LONG_BITS: int
MAX_STAGES: int
PLANNED_RADII: int

class Search:
    def __init__(
        self,
        view: View,
        copies: Copies,
        plan: KeyPlan,
        fingerprints: NDArray[np.uint8],
        stored_bits: int,
        bits: int,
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
    def planned(self, reach: NDArray[np.int32]) -> None: ...
    def probing(self, masks: NDArray[np.uint64], radius: int) -> None: ...
    def answers(self) -> tuple[list[int], array[int], array[int], array[float]]: ...
