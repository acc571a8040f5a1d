"""Error rates of one table probed around a query's weak bits (Bauer, Radhakrishnan and Jiang, ICME 2010).

A search compares `active_bits` (L) bits, of which the first `key_bits` (I) are the key. It probes every
value of the key's `weak_bits` (W) least reliable bits, and accepts the nearest candidate if that is within
`threshold` (tau). Bits outside the key flip at `error_rate` (p) and weak bits at `weak_error_rate` (q);
`key_survival` (PW) is the chance that none of the key's other bits does.

Every rate is a sum of positive terms, never a difference of large ones, so tiny rates keep their digits.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpdb.model.arguments import MAX_BITS, MAX_KEY_BITS, check_chance, check_count
from fpdb.model.binomial import Chances, binomial_pmf, tail

# Stands in for 0 under a logarithm, so that 0 ** 0 comes out as 1.
_TINY = 1e-300


@dataclass(frozen=True)
class Rates:
    """The chances of each outcome of a search.

    Attributes:
        recall: The chance that a copy of a stored item gets the right answer (Pc).
        false_accept: The chance that a query with no stored counterpart gets an answer (Pf).
        mismatch: The chance that a copy of a stored item gets a wrong answer (Pm).
    """

    recall: float
    false_accept: float
    mismatch: float

    @property
    def answered(self) -> float:
        """A copy of a stored item gets any answer (Pd)."""
        return min(1.0, self.recall + self.mismatch)


class RateCurves(NamedTuple):
    """The rates at every threshold from 0 up. None of them ever falls."""

    recall: Chances
    false_accept: Chances
    mismatch: Chances

    def at(self, threshold: int) -> Rates:
        return Rates(*(min(1.0, float(curve[min(threshold, len(curve) - 1)])) for curve in self))


def table_rates(
    active_bits: int,
    key_bits: int,
    weak_bits: int,
    threshold: int,
    *,
    items: int,
    error_rate: float,
    key_survival: float,
    weak_error_rate: float = 0.5,
) -> Rates:
    """Model B: the rates of a table of `items` (U) uniform fingerprints. Use this one for a real database.

    Args:
        active_bits: The bits that are compared (L).
        key_bits: The length of a key.
        weak_bits: The least reliable bits of the key, which are probed both ways (W).
        threshold: The greatest distance that is accepted (tau).
        items: The number of stored items.
        error_rate: The chance that a bit of the query is wrong.
        key_survival: The chance that none of the key's reliable bits is wrong (PW).
        weak_error_rate: The chance that a weak bit is wrong (q).

    Raises:
        InvalidValueError: An argument is out of its range.
    """
    _check(active_bits, key_bits, weak_bits, threshold, error_rate, key_survival, weak_error_rate)
    check_count("items", items, 1)
    curves = table_curves(active_bits, key_bits, weak_bits, items, error_rate, key_survival, weak_error_rate)
    return curves.at(threshold)


def table_curves(
    active_bits: int,
    key_bits: int,
    weak_bits: int,
    items: int,
    error_rate: float,
    key_survival: float,
    weak_error_rate: float,
) -> RateCurves:
    """Model B at every threshold at once, without checks."""
    rest = active_bits - key_bits
    rivals = float(items - 1)
    true_at = np.convolve(binomial_pmf(rest, error_rate), binomial_pmf(weak_bits, weak_error_rate))
    rival_at = binomial_pmf(rest + weak_bits, 0.5) * 2.0 ** (weak_bits - key_bits)

    # Each of these is about one unrelated item, and each distance that the true item can have.
    log_beyond = _log_complement(np.cumsum(rival_at))
    log_not_nearer = np.append(0.0, log_beyond[:-1])
    ties = np.minimum(1.0, rival_at * np.exp(-log_not_nearer))

    none_nearer = np.exp(rivals * log_not_nearer)
    wins_draw, loses_draw = _draw(ties, float(items))
    beaten = -np.expm1(rivals * log_not_nearer) + none_nearer * loses_draw
    true_out_of_reach = 1 - key_survival + key_survival * tail(true_at)[1:]
    return RateCurves(
        recall=key_survival * np.cumsum(true_at * none_nearer * wins_draw),
        false_accept=-np.expm1(float(items) * log_beyond),
        mismatch=key_survival * np.cumsum(true_at * beaten)
        - true_out_of_reach * np.expm1(rivals * log_beyond),
    )


def fixed_bucket_rates(
    active_bits: int,
    key_bits: int,
    weak_bits: int,
    threshold: int,
    *,
    bucket_size: int,
    error_rate: float,
    key_survival: float,
    weak_error_rate: float = 0.5,
) -> Rates:
    """Model A, the paper's: the rates when every key holds exactly `bucket_size` (D) items.

    Args:
        active_bits: The bits that are compared (L).
        key_bits: The length of a key.
        weak_bits: The least reliable bits of the key, which are probed both ways (W).
        threshold: The greatest distance that is accepted (tau).
        bucket_size: The items under each key (D).
        error_rate: The chance that a bit of the query is wrong.
        key_survival: The chance that none of the key's reliable bits is wrong (PW).
        weak_error_rate: The chance that a weak bit is wrong (q).

    Raises:
        InvalidValueError: An argument is out of its range.
    """
    _check(active_bits, key_bits, weak_bits, threshold, error_rate, key_survival, weak_error_rate)
    check_count("bucket_size", bucket_size, 1)
    rest = active_bits - key_bits
    distances = np.arange(min(threshold, rest + weak_bits) + 2)

    # Rows are total distances, columns the number of weak bits that differ, cells the distance of the rest.
    rest_distance = np.clip(distances[:, None] - np.arange(weak_bits + 1), -1, rest + 1)
    true_at, true_from, _ = _look_up(binomial_pmf(rest, error_rate), rest_distance)
    rival_at, rival_from, rival_below = _look_up(binomial_pmf(rest, 0.5), rest_distance)
    log_not_nearer = np.where(rival_below < 0.5, _log_complement(rival_below), np.log(rival_from + _TINY))
    ties = (rival_at / (rival_from + _TINY))[:-1]

    candidates = np.round(binomial_pmf(weak_bits, 0.5) * 2.0**weak_bits) * bucket_size
    false_accept = abs(float(np.expm1(log_not_nearer[-1] @ candidates)))
    recall = mismatch = 0.0
    for flipped, chance in enumerate(binomial_pmf(weak_bits, weak_error_rate)):
        rivals = candidates - (np.arange(weak_bits + 1) == flipped)
        log_none_nearer = log_not_nearer @ rivals
        none_nearer = np.exp(log_none_nearer[:-1])
        nearest_rival_here = none_nearer * -np.expm1(np.diff(log_none_nearer))
        level_with_rivals = true_at[:-1, flipped] * none_nearer
        wins_draw, loses_draw = _draw_among_groups(ties, rivals)
        recall += chance * (level_with_rivals @ wins_draw)
        mismatch += chance * (true_from[1:, flipped] @ nearest_rival_here + level_with_rivals @ loses_draw)
    return Rates(
        recall=min(1.0, float(key_survival * recall)),
        false_accept=false_accept,
        mismatch=min(1.0, float(key_survival * mismatch + (1 - key_survival) * false_accept)),
    )


def _check(
    active_bits: int,
    key_bits: int,
    weak_bits: int,
    threshold: int,
    error_rate: float,
    key_survival: float,
    weak_error_rate: float,
) -> None:
    check_count("active_bits", active_bits, 1, MAX_BITS)
    check_count("key_bits", key_bits, 1, min(active_bits, MAX_KEY_BITS))
    check_count("weak_bits", weak_bits, 0, key_bits)
    check_count("threshold", threshold)
    check_chance("error_rate", error_rate)
    check_chance("key_survival", key_survival)
    check_chance("weak_error_rate", weak_error_rate)


def _log_complement(chances: Chances) -> Chances:
    """ln(1 - chance), finite for a chance of 1."""
    logs = np.full_like(chances, np.log(_TINY))
    return np.log1p(-chances, out=logs, where=chances < 1)


def _look_up(chances: Chances, values: NDArray[np.intp]) -> tuple[Chances, Chances, Chances]:
    """Chance of exactly, at least, and less than each of `values`, which may be one step out of range."""
    padded = np.pad(chances, 1)
    below = np.append(0.0, np.cumsum(padded))
    return padded[values + 1], tail(padded)[values + 1], below[values + 1]


def _draw(ties: Chances, entrants: float) -> tuple[Chances, Chances]:
    """Chances that one entrant wins and loses a fair draw, which each other one enters with chance `ties`."""
    # 1 - wins loses its digits when ties are rare, and there three terms of its series are exact enough.
    rare = entrants * ties < 1e-3
    series = (entrants - 1) * ties / 2 * (1 - (entrants - 2) * ties / 3 * (1 - (entrants - 3) * ties / 4))
    wins = 1 - series
    np.divide(-np.expm1(entrants * _log_complement(ties)), entrants * ties, out=wins, where=~rare)
    return wins, np.where(rare, series, 1 - wins)


def _draw_among_groups(ties: Chances, rivals: Chances) -> tuple[Chances, Chances]:
    """As `_draw`, for each row of `ties`, against `rivals[u]` others who enter with chance `ties[:, u]`.

    Let everyone draw a number from 0 to 1 and the lowest win, and integrate over the true item's number.
    """
    nodes, weights = np.polynomial.legendre.leggauss(64)
    # Among many rivals only very low numbers can win, so spend all the nodes on those.
    span = 40 / np.maximum(ties @ rivals, 40)
    wins, loses = np.zeros(len(ties)), 1 - span
    for node, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
        log_lowest = _log_complement(ties * (node * span)[:, None]) @ rivals
        wins += weight * span * np.exp(log_lowest)
        loses -= weight * span * np.expm1(log_lowest)
    return wins, loses
