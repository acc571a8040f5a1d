"""The three ways to key a bit fingerprint."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpdb.arguments import whole_number
from fpdb.errors import InvalidValueError
from fpdb.kinds.bits import MAX_BITS, MAX_KEY_BITS
from fpdb.store import MAX_TABLES

MAX_WEAK_BITS = 24


class KeyPlan(NamedTuple):
    """Which bits make each table's key."""

    positions: NDArray[np.int32]
    """A row for each table. A row of one entry stands for consecutive bits from there."""
    widths: NDArray[np.int32]


def _consecutive(widths: list[int]) -> KeyPlan:
    starts = np.cumsum([0, *widths[:-1]], dtype=np.int32)
    return KeyPlan(starts.reshape(-1, 1), np.array(widths, np.int32))


def _normalise(index: object, **bounds: tuple[int, int]) -> None:
    for field, (least, most) in bounds.items():
        object.__setattr__(index, field, whole_number(field, getattr(index, field), least, most))


@dataclass(frozen=True)
class FingerprintHash:
    """A table for each run of `key_bits` bits (Moravec and Cox: psi).

    If the length is no multiple of it, the runs are shortened evenly, the longer ones first.

    Args:
        key_bits: The length of a key, at most 64.

    Raises:
        InvalidValueError: An argument is out of its range.
    """

    key_bits: int = 32

    def __post_init__(self) -> None:
        _normalise(self, key_bits=(1, MAX_KEY_BITS))

    def _plan(self, bits: int) -> KeyPlan:
        tables = -(-bits // self.key_bits)
        if tables > MAX_TABLES:
            raise InvalidValueError(
                f"{bits:,} bits in keys of {self.key_bits} make {tables:,} tables, and the limit is "
                f"{MAX_TABLES:,}. Use longer keys."
            )
        return _consecutive([bits // tables + (table < bits % tables) for table in range(tables)])


@dataclass(frozen=True)
class SampleHash:
    """Tables that are each keyed on bits drawn at random (bit-sampling LSH).

    Args:
        key_bits: The bits in a key (k), at most 64.
        tables: The number of tables (L).
        seed: Picks the bits.

    Raises:
        InvalidValueError: An argument is out of its range.
    """

    key_bits: int = 32
    tables: int = 256
    seed: int = 0

    def __post_init__(self) -> None:
        _normalise(self, key_bits=(1, MAX_KEY_BITS), tables=(1, MAX_TABLES), seed=(0, (1 << 64) - 1))

    def _plan(self, bits: int) -> KeyPlan:
        if self.key_bits > bits:
            raise InvalidValueError(f"A key of {self.key_bits} bits cannot be drawn from {bits}.")
        random = np.random.default_rng(self.seed)
        positions = [np.sort(random.choice(bits, self.key_bits, replace=False)) for _ in range(self.tables)]
        return KeyPlan(np.array(positions, np.int32), np.full(self.tables, self.key_bits, np.int32))


@dataclass(frozen=True)
class WeakBits:
    """One table, probed around a query's least reliable bits (Bauer, Radhakrishnan and Jiang).

    Args:
        active_bits: How many leading bits a search compares (L).
        key_bits: How many of those form the key (I).
        weak_bits: How many of the key's least reliable bits may be wrong (W).
        threshold: The greatest distance of a match (tau).

    Raises:
        InvalidValueError: An argument is out of its range.
    """

    active_bits: int
    key_bits: int
    weak_bits: int
    threshold: int

    def __post_init__(self) -> None:
        _normalise(self, active_bits=(1, MAX_BITS))
        _normalise(self, key_bits=(1, min(self.active_bits, MAX_KEY_BITS)), threshold=(0, self.active_bits))
        _normalise(self, weak_bits=(0, min(self.key_bits, MAX_WEAK_BITS)))

    def _plan(self, bits: int) -> KeyPlan:
        if self.active_bits > bits:
            raise InvalidValueError(f"{self.active_bits:,} bits cannot be active of the {bits:,} stored.")
        return _consecutive([self.key_bits])


Index = FingerprintHash | SampleHash | WeakBits


def fitting_index(bits: int) -> FingerprintHash:
    """Short codes are searched at wide radii, where keys about as long as log2(items) cost least."""
    return FingerprintHash(22 if bits <= 1024 else 32)


def weakest(reliability: NDArray[np.floating], count: int) -> NDArray[np.uint64]:
    """For each row of scores, one for each bit of a key, a mask of the lowest. Earlier bits win ties."""
    chosen = np.argsort(reliability, axis=1, kind="stable")[:, :count]
    bits = np.uint64(1) << (reliability.shape[1] - 1 - chosen).astype(np.uint64)
    masks: NDArray[np.uint64] = bits.sum(axis=1, dtype=np.uint64)
    return masks
