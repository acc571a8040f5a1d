"""The distribution of the number of wrong bits, precise far into both tails."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from fpdb.model.arguments import MAX_BITS, check_chance, check_count

Chances = NDArray[np.float64]

# Smaller chances count as 0, because arithmetic on subnormal numbers is very slow.
_LEAST_LOG = -600.0


def ball_size(bits: int, radius: int) -> int:
    """How many keys differ from a given one in at most `radius` of its bits (Moravec and Cox: V(r)).

    Args:
        bits: The length of a key.
        radius: The most bits that may differ.

    Raises:
        InvalidValueError: An argument is out of its range.
    """
    check_count("bits", bits, most=MAX_BITS)
    check_count("radius", radius)
    total = shell = 1
    for wrong in range(int(min(radius, bits))):
        shell = shell * (int(bits) - wrong) // (wrong + 1)
        total += shell
    return total


def binomial_cdf(wrong: int, bits: int, error_rate: float) -> float:
    """Chance that at most `wrong` of `bits` bits flip, each on its own (Moravec and Cox: E(r)).

    Args:
        wrong: The most bits that may flip.
        bits: The number of bits.
        error_rate: The chance that a bit of the query is wrong.

    Raises:
        InvalidValueError: An argument is out of its range.
    """
    check_count("wrong", wrong)
    check_count("bits", bits, most=MAX_BITS)
    check_chance("error_rate", error_rate)
    if wrong >= bits:
        return 1.0
    return min(1.0, float(binomial_pmf(bits, error_rate)[: wrong + 1].sum()))


@functools.lru_cache(maxsize=128)
def binomial_pmf(bits: int, error_rate: float) -> Chances:
    """Chance of exactly 0, 1, ..., `bits` flips. The array is shared, and so read-only."""
    chances = np.zeros(bits + 1)
    if error_rate in (0, 1):
        chances[bits if error_rate else 0] = 1
    else:
        wrong = np.arange(bits + 1)
        factorials = _log_factorials(1 << int(bits).bit_length())[: bits + 1]
        logs = factorials[-1] - factorials - factorials[::-1]
        logs += wrong * math.log(error_rate) + wrong[::-1] * math.log1p(-error_rate)
        np.exp(logs, out=chances, where=logs > _LEAST_LOG)
        chances /= chances.sum()
    chances.flags.writeable = False
    return chances


def tail(chances: Chances) -> Chances:
    """Chance of each value or a greater one, then a 0. Summing from the far end keeps small tails precise."""
    return np.append(np.cumsum(chances[::-1])[::-1], 0.0)


def at_least_once(chance: float, tries: float) -> float:
    """1 - (1 - chance) ** tries, precise when the chance is tiny."""
    return 1.0 if chance >= 1 else -math.expm1(tries * math.log1p(-chance))


@functools.cache
def _log_factorials(count: int) -> Chances:
    return np.array([math.lgamma(number + 1) for number in range(count)])
