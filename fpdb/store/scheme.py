"""All that the store needs to know of a kind."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from fpdb.errors import DamagedError
from fpdb.store.rows import Rows

MAX_TABLES = 4096

Progress = Callable[[int, int], object]
"""Long work calls it with how much is done, and of how much."""


def silent(done: int, total: int) -> None:
    """The progress that nobody asked for."""


class UnknownKindError(DamagedError):
    """The database may be sound, but this program lacks its kind. `check` does not call that damage."""


class Layout(NamedTuple):
    key_bits: tuple[int, ...]
    """The width of each table's keys, 1 to 64. A posting takes 4 bytes up to 30 bits, and 8 beyond."""

    stride: int = 0
    """0 if a posting is an item. Otherwise it is a position, and this many bytes lie between positions.

    Every fingerprint's length is then a multiple of the stride.
    """

    prefix: int = 0
    """How many leading bytes of each fingerprint are also kept side by side, for scans."""


class Keys(NamedTuple):
    """What a batch of fingerprints adds to one table."""

    keys: NDArray[np.unsignedinteger[Any]]
    postings: NDArray[np.integer[Any]] | None = None
    """For each key its row in the batch, or its position: its byte in `Rows.data` over the stride.

    None stands for 0, 1, 2, ...
    """


class Size(NamedTuple):
    """Live items, and the bytes of their fingerprints."""

    items: int
    bytes: int


class Scheme(Protocol):
    @property
    def _layout(self) -> Layout: ...

    @property
    def _index_identity(self) -> object: ...

    def _keys(self, fingerprints: Rows) -> Iterator[Keys]: ...

    def _check_fingerprint(self, fingerprint: bytes) -> None: ...

    def _header(self) -> dict[str, Any]: ...
