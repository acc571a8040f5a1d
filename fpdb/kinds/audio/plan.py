"""How wide the keys are, how hard a search tries, and what it accepts. All follow the library's size."""

import math
from statistics import NormalDist
from typing import NamedTuple

from fpdb.kinds.audio import LEAST_KEY_BITS, MOST_KEY_BITS, USUAL_KEY_BITS
from fpdb.store import Size

MOST_WEAK_BITS = 14
TAIL = 1.1
"""The highest evidence of unrelated clips, over what a standard normal would give in as many tries, with a
margin: 300 of them reach 5.7 in 7 hours of music, as the normal law predicts (tools/evaluations/audio.py)."""


class Plan(NamedTuple):
    key_bits: int
    weak_bits: int
    """How many the deepest step of a search flips."""
    threshold: float
    """The least evidence for a match."""


def frames_of(size: Size) -> int:
    return max(size.bytes // 4, 1)


def ideal_key_bits(size: Size) -> float:
    """A bit more for each doubling keeps the postings of a probe level."""
    return min(max(math.log2(frames_of(size)) + 5, USUAL_KEY_BITS), MOST_KEY_BITS)


def key_bits_for(size: Size, current: int, extra: int) -> int:
    """A change rebuilds the table, so it waits until it is well overdue."""
    ideal = min(max(ideal_key_bits(size) + extra, LEAST_KEY_BITS), MOST_KEY_BITS)
    return current if abs(ideal - current) < 1.5 else round(ideal)


def weak_bits_for(size: Size, key_bits: int) -> int:
    """Enough for about a hundred postings a probe, or ten times that in a huge library."""
    doublings = math.log2(frames_of(size)) - 19
    fixed_bits = 13 + 0.55 * max(doublings, 0)
    return min(max(round(key_bits - fixed_bits), 0), MOST_WEAK_BITS - 1)


def threshold_for(size: Size, false_accept: float, clips: int = 1) -> float:
    """The evidence that an unrelated clip reaches with chance `false_accept`, at any frame of the library.

    Below an hour it falls no further: music that is alike, and not chance, then decides the risk.
    """
    tries = max(frames_of(size), 80_000) * clips
    return -TAIL * NormalDist().inv_cdf(false_accept / tries)
