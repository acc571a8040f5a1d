"""How well weak bits work when bits are the signs of features with Gaussian noise."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpdb.model.arguments import MAX_KEY_BITS, check_chance, check_count
from fpdb.model.binomial import Chances, tail


@dataclass(frozen=True)
class GaussianNoise:
    """Bits are the signs of standard normal features, and noise flips a share `error_rate` of them.

    A bit's reliability is the magnitude of the query's feature. The methods are what `configure` asks for.

    Args:
        error_rate: The share of bits that flip, at most 0.5.

    Raises:
        InvalidValueError: An argument is out of its range.
    """

    error_rate: float

    def __post_init__(self) -> None:
        check_chance("error_rate", self.error_rate, most=0.5)

    @property
    def deviation(self) -> float:
        """The standard deviation of the noise."""
        return math.tan(math.pi * self.error_rate)

    def key_survival(self, key_bits: int, weak_bits: int) -> float:
        """Chance that no bit of a key flips, other than its `weak_bits` least reliable (PW).

        Args:
            key_bits: The length of a key.
            weak_bits: The least reliable bits of the key, which are probed both ways (W).

        Raises:
            InvalidValueError: An argument is out of its range.
        """
        return self._outcome(key_bits, weak_bits)[0]

    def weak_error_rate(self, key_bits: int, weak_bits: int) -> float:
        """Chance that a weak bit flips, when the key's other bits have not (q).

        Args:
            key_bits: The length of a key.
            weak_bits: The least reliable bits of the key, which are probed both ways (W).

        Raises:
            InvalidValueError: An argument is out of its range.
        """
        return self._outcome(key_bits, weak_bits)[1]

    def _outcome(self, key_bits: int, weak_bits: int) -> tuple[float, float]:
        check_count("key_bits", key_bits, 1, MAX_KEY_BITS)
        check_count("weak_bits", weak_bits, 0, key_bits)
        if weak_bits == 0 or self.error_rate == 0:
            return (1 - self.error_rate) ** key_bits, self.error_rate

        # Given the magnitude of the strongest weak bit, the bits above and below it are independent.
        grid = _grid(self.deviation)
        reliable = key_bits - weak_bits
        strongest_weak = grid.share * grid.below ** (weak_bits - 1) * grid.above**reliable
        survived = strongest_weak * (1 - grid.flips_above) ** reliable
        weak_flips = (grid.flips + (weak_bits - 1) * grid.flips_below) / weak_bits
        survival = min(1.0, float(survived.sum() / strongest_weak.sum()))
        return survival, float(survived @ weak_flips / survived.sum())


class _Grid(NamedTuple):
    """For narrow ranges of magnitude: the share of bits in, below and above each, and how often they flip."""

    share: Chances
    below: Chances
    above: Chances
    flips: Chances
    flips_below: Chances
    flips_above: Chances


@functools.lru_cache(maxsize=16)
def _grid(deviation: float) -> _Grid:
    # Slight noise flips only the very smallest features, so the ranges are finest near 0.
    edges = 7 * np.linspace(0, 1, 2001) ** 3
    middles = (edges[1:] + edges[:-1]) / 2
    share = np.diff([math.erf(edge / math.sqrt(2)) for edge in edges])
    flips = np.array([math.erfc(middle / deviation / math.sqrt(2)) / 2 for middle in middles])

    def below_and_above(mass: Chances) -> tuple[Chances, Chances]:
        return np.cumsum(mass) - mass / 2, tail(mass)[:-1] - mass / 2

    below, above = below_and_above(share)
    flipped_below, flipped_above = below_and_above(share * flips)
    return _Grid(share, below, above, flips, flipped_below / below, flipped_above / above)
