"""What the two ways of finding covers have in common."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from fpdb.kinds.base import Hit
from fpdb.kinds.covers.chroma import PITCH_CLASSES
from fpdb.media.decode import Recording
from fpdb.store import Keys, Layout, Rows, View


class Query(NamedTuple):
    fingerprint: bytes
    min_score: float | None
    transpose: bool
    scan: bool
    caution: float = 1
    """A factor on the evidence that the calibrated threshold asks for."""


class Answer(NamedTuple):
    hits: list[Hit]
    compared: int
    min_score: float


class Method(Protocol):
    @property
    def rate(self) -> float: ...

    @property
    def layout(self) -> Layout: ...

    def extract(self, recording: Recording) -> bytes: ...

    def is_valid(self, fingerprint: bytes) -> bool: ...

    def is_blank(self, fingerprint: bytes) -> bool:
        """Whether it has no key, so that no search will find it."""

    def keys(self, fingerprints: Rows) -> Iterator[Keys]: ...

    def search(self, view: View, query: Query, k: int | None) -> Answer: ...


def hit(item: int, score: float, shift: int) -> Hit:
    """`shift` is how many semitones the query lies above the item. Octaves sound alike, so say -5 to 6."""
    return Hit(int(item), float(score), {"semitones": (int(shift) + 5) % PITCH_CLASSES - 5})
