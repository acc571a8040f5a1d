"""How far probing reaches: the planner's chances. cython_ext/hamming.pyx weighs them against costs.

A step probes one table at one radius, going through all tables before widening the radius. An item at a
known distance has its wrong bits in random places, so the number in one key is hypergeometric. Sampled keys
are independent. Disjoint keys are negatively associated, so there the product of the chances is a bound.
"""

import math
from collections import Counter
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from fpdb import system
from fpdb._kernels.hamming import LONG_BITS, MAX_STAGES, PLANNED_RADII
from fpdb.store import View

Chances = NDArray[np.float64]
Counts = NDArray[np.int64]


_SMALL_INDEX = 1 << 25  # bytes, which a disk delivers in about the time of a few hundred scattered reads
_FIRST_QUERIES = 16  # A process that asks more is likely to need most of the index.
_POSTING_BYTES = 6  # with its share of the directory


def reads_little(view: View, queries: int, tables: int) -> bool:
    """Whether to probe without read-ahead: for a process's first queries, or if the index outgrows memory."""
    size = view.state.size.bytes + len(view) * tables * _POSTING_BYTES
    if size < _SMALL_INDEX:
        return False
    kept = view.state.segments[0].cache.of_kind
    kept["queries"] = asked = kept.get("queries", 0) + queries
    return asked <= _FIRST_QUERIES or 2 * size > system.memory()


def allowed_miss(recall: float) -> float:
    """Probes may miss an item, and verification may abandon it. Each gets half of what `recall` leaves."""
    return (1 - recall) / 2


def caution(bits: int, recall: float) -> float:
    """-ln of the chance with which each stage of verification may abandon a match; 0 stands for never."""
    return 0 if recall == 1 or bits <= LONG_BITS else math.log(MAX_STAGES / allowed_miss(recall))


@lru_cache(maxsize=4)
def _log_factorials(bits: int) -> Chances:
    return np.array([math.lgamma(count + 1) for count in range(bits + 1)])


def _log_miss(bits: int, width: int, radius: Counts, distance: Counts) -> Chances:
    """ln of the chance that a key of `width` bits has more than `radius` of the item's wrong bits."""
    logs = _log_factorials(bits)

    def log_choose(pool: Counts, chosen: Counts) -> Chances:
        possible = (chosen >= 0) & (chosen <= pool)
        chosen = chosen * possible
        return np.where(possible, logs[pool] - logs[chosen] - logs[pool - chosen], -np.inf)

    wrong = np.arange(min(width, int(radius.max())) + 1)[:, None]
    log_ways = log_choose(distance, wrong) + log_choose(bits - distance, width - wrong)
    log_all_ways = logs[bits] - logs[width] - logs[bits - width]
    hit: Chances = (np.exp(log_ways - log_all_ways) * (wrong <= radius)).sum(axis=0)
    return np.log(np.clip(1 - hit, 1e-11, 1))  # the floor is the rounding error of the sum


def _log_miss_after(bits: int, widths: tuple[int, ...], steps: Counts, distance: Counts) -> Chances:
    # The first `wider` tables have had `radius`, and the rest one less.
    radius, wider = np.divmod(steps, len(widths))
    total = np.zeros(len(steps))
    for width in set(widths):
        before = np.cumsum([0, *(each == width for each in widths)])
        total += before[wider] * _log_miss(bits, width, radius, distance)
        total += (before[-1] - before[wider]) * _log_miss(bits, width, radius - 1, distance)
    return total


@lru_cache(maxsize=64)
def probes(widths: tuple[int, ...], steps: int) -> int:
    """The distinct keys that so many steps look up."""
    radius, wider = divmod(steps, len(widths))
    radii = (radius if table < wider else radius - 1 for table in range(len(widths)))
    shapes = Counter(zip(widths, radii, strict=True))
    return sum(
        count * math.comb(width, flips)
        for (width, most), count in shapes.items()
        for flips in range(most + 1)
    )


def found_chance(bits: int, widths: tuple[int, ...], disjoint: bool, steps: int, distance: int) -> float:
    """At least this likely, `steps` steps find an item at that distance."""
    if distance < (steps if disjoint else min(steps, 1)):
        return 1.0
    return -math.expm1(_log_miss_after(bits, widths, np.array([steps]), np.array([distance]))[0])


@lru_cache(maxsize=64)
def reach(bits: int, widths: tuple[int, ...], disjoint: bool, recall: float) -> NDArray[np.int32]:
    """For 1, 2, ... steps, the greatest distance at which an item is found surely enough.

    Disjoint keys cannot all have more wrong bits than their radii, if the item has fewer than there were
    steps. That pigeonhole bound holds on any data.
    """
    steps = np.arange(1, PLANNED_RADII * len(widths) + 1)
    low = np.minimum(steps - 1, bits) if disjoint else np.zeros_like(steps)
    high = low if recall == 1 else np.full_like(steps, bits)
    while (low < high).any():
        middle = (low + high + 1) // 2
        sure = _log_miss_after(bits, widths, steps, middle) <= math.log(allowed_miss(recall))
        low, high = np.where(sure, middle, low), np.where(sure, high, np.maximum(middle - 1, low))
    return np.maximum.accumulate(low).astype(np.int32)
