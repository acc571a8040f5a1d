from array import array
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")

def names(capsule: object, items: NDArray[np.int64], unpack: Callable[[bytes], T]) -> list[T]: ...
def integer_names(capsule: object, items: NDArray[np.int64]) -> NDArray[np.int64] | None: ...

class Builder(Generic[T]):
    def __init__(
        self, cls: type[T], unpack_name: Callable[[bytes], object], unpack_metadata: Callable[[bytes], object]
    ) -> None: ...
    def build(
        self,
        capsule: object,
        counts: list[int],
        items: array[int] | NDArray[np.int64],
        columns: Mapping[str, Any],
    ) -> list[list[T]]: ...
