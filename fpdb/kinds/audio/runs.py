"""Where two aligned series of words agree, and where they stop agreeing."""

import numpy as np
from numpy.typing import NDArray

from fpdb.kinds.audio.subprints import FRAME_SECONDS, Words

Reals = NDArray[np.float64]

BRIDGED_FRAMES = round(4 / FRAME_SECONDS)
"""A gap of up to about this length, such as a few spoken words, does not end a matching run."""


def agreement(words: Words, trusted: Words, stored: Words, least_bits: int = 16) -> Reals:
    """By frame, the share of trusted bits that agree less the share that differ. NaN for stored silence."""
    compared = np.bitwise_count(trusted).astype(np.float64)
    shares = (compared - 2 * np.bitwise_count((words ^ stored) & trusted)) / np.maximum(compared, least_bits)
    return np.where(stored != 0, shares, np.nan)


def gains(agreements: Reals, penalty: float) -> Reals:
    """Each frame pays a penalty, so that chance agreement loses. Silence is no evidence either way."""
    return np.where(np.isnan(agreements), 1e-6, agreements - penalty)


def matching_runs(agreements: Reals, penalty: float, least_gain: float) -> list[tuple[int, int]]:
    """The ranges of frames, in order, that gain at least `least_gain` and hold no long gap."""
    totals = _totals(gains(agreements, penalty))
    found, waiting = [], [(0, len(agreements))]
    while waiting:
        low, high = waiting.pop()
        start, stop = _steepest_rise(totals, low, high)
        if totals[stop] - totals[start] < least_gain:
            continue
        gap_start, gap_stop = _steepest_rise(-totals, start, stop)
        if totals[gap_start] - totals[gap_stop] > penalty * BRIDGED_FRAMES:
            waiting += [(low, gap_start), (gap_stop, high)]
        else:
            found.append((start, stop))
            waiting += [(low, start), (stop, high)]
    return sorted(found)


def best_run(values: NDArray[np.floating]) -> tuple[int, int]:
    """The start and the stop of the consecutive values that have the greatest sum."""
    return _steepest_rise(_totals(values), 0, len(values))


def _totals(values: NDArray[np.floating]) -> Reals:
    return np.append(0, values.cumsum())


def _steepest_rise(totals: Reals, low: int, high: int) -> tuple[int, int]:
    part = totals[low : high + 1]
    stop = int(np.argmax(part - np.minimum.accumulate(part)))
    return low + int(np.argmin(part[: stop + 1])), low + stop
