"""Recall and cost of Hamming-ball and bit-sampling indexes (Moravec and Cox, ICMR 2011).

Stored bits are taken to be uniform, and each bit of a query to flip on its own. Recall is the chance
that the true item becomes a candidate.
"""

import math
from dataclasses import dataclass

import numpy as np

from fpdb.errors import InvalidValueError
from fpdb.model.arguments import MAX_BITS, MAX_KEY_BITS, check_chance, check_count
from fpdb.model.binomial import at_least_once, ball_size, binomial_cdf, binomial_pmf

METHODS = ("I", "II", "III", "IV")


@dataclass(frozen=True)
class Design:
    """The settings that a design method arrives at, and what they find and cost.

    Attributes:
        method: The design method.
        key_bits: The length of a key.
        tables: The number of hash tables.
        radius: The most bits in which a probed key differs from the query's.
        recall: The chance that the true item becomes a candidate.
        probes: The keys that a query looks up.
        bucket_size: The unrelated items under one key, on average.
        candidates: The unrelated items that a query meets, repeats included (the paper's |Q|).
        postings: The entries of all tables together.
    """

    method: str
    key_bits: int
    tables: int
    radius: int
    recall: float
    probes: int
    bucket_size: float
    candidates: float
    postings: int


def ball_recall(error_rate: float, radius: int, *, key_bits: int = 32, tables: int = 256) -> float:
    """Chance that some table's key has at most `radius` wrong bits (the paper's Pb, r, psi, l).

    Args:
        error_rate: The chance that a bit of the query is wrong.
        radius: The most bits in which a probed key differs from the query's.
        key_bits: The length of a key.
        tables: The number of hash tables.

    Raises:
        InvalidValueError: An argument is out of its range.
    """
    check_count("radius", radius)
    check_count("key_bits", key_bits, 1, MAX_KEY_BITS)
    _check_tables(tables)
    return at_least_once(binomial_cdf(radius, key_bits, error_rate), tables)


def sample_recall(
    error_rate: float, *, key_bits: int = 32, tables: int = 256, bits: int | None = None
) -> float:
    """Chance that some table's sampled bits are all intact (the paper's Pb, k, L).

    The paper treats tables as independent, which flatters them. Given the fingerprint's length in
    `bits`, this allows for their drawing on the same bits.

    Args:
        error_rate: The chance that a bit of the query is wrong.
        key_bits: The length of a key.
        tables: The number of hash tables.
        bits: The length of a fingerprint, or None for the paper's formula.

    Raises:
        InvalidValueError: An argument is out of its range.
    """
    independent = ball_recall(error_rate, 0, key_bits=key_bits, tables=tables)
    if bits is None:
        return independent
    check_count("bits", bits, key_bits, MAX_BITS)
    intact_bits = np.arange(bits, -1, -1)
    key_intact = np.ones(bits + 1)
    for drawn in range(key_bits):
        key_intact *= np.maximum(intact_bits - drawn, 0) / (bits - drawn)
    with np.errstate(divide="ignore"):
        found = -np.expm1(float(tables) * np.log1p(-key_intact))
    return min(1.0, float(binomial_pmf(bits, error_rate) @ found))


def tolerated_error_rate(recall: float, radius: int, *, key_bits: int = 32, tables: int = 256) -> float:
    """The highest error rate at which `ball_recall` still reaches `recall`.

    Args:
        recall: The wanted chance of finding the true item.
        radius: The most bits in which a probed key differs from the query's.
        key_bits: The length of a key.
        tables: The number of hash tables.

    Raises:
        InvalidValueError: An argument is out of its range.
    """
    check_chance("recall", recall)
    low, high = 0.0, 1.0
    while high - low > 1e-14:
        middle = (low + high) / 2
        if ball_recall(middle, radius, key_bits=key_bits, tables=tables) >= recall:
            low = middle
        else:
            high = middle
    return low


def design(
    method: str,
    items: int,
    error_rate: float,
    recall: float,
    *,
    key_bits: int = 32,
    tables: int = 256,
    nearest: bool = False,
) -> Design:
    """Change a baseline of `tables` keys of `key_bits` bits so that it has `recall` at `error_rate`.

    Method "I" probes a wider Hamming ball. The others sample bits: "II" changes the length of the keys,
    "III" their number, and "IV" their number after shortening them by one bit. Settings are rounded so as
    to reach `recall`; with `nearest` they are rounded to the nearest whole number, as in the paper.
    Method II falls short when even keys of one bit are not enough: `Design.recall` tells.

    Args:
        method: "I", "II", "III" or "IV".
        items: The number of stored items.
        error_rate: The chance that a bit of the query is wrong.
        recall: The wanted chance of finding the true item.
        key_bits: The baseline's length of a key.
        tables: The baseline's number of tables.
        nearest: Whether to round as the paper does.

    Returns:
        The settings, with what they find and cost.

    Raises:
        InvalidValueError: An argument is out of its range.
    """
    if method not in METHODS:
        raise InvalidValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}.")
    check_count("items", items)
    check_count("key_bits", key_bits, 2, MAX_KEY_BITS)
    _check_tables(tables)
    check_chance("error_rate", error_rate, most=0.5)
    check_chance("recall", recall)
    if recall in (0, 1):
        raise InvalidValueError(f"A design needs a recall above 0 and below 1, such as 0.999, not {recall}.")

    radius = 0
    if method == "I":
        while ball_recall(error_rate, radius, key_bits=key_bits, tables=tables) < recall:
            radius += 1
    elif method == "II":
        longest = _longest_key(error_rate, recall, tables)
        key_bits = max(1, round(longest) if nearest else math.floor(longest))
    else:
        if method == "IV":
            key_bits -= 1
        fewest = _fewest_tables(error_rate, recall, key_bits)
        tables = max(1, round(fewest) if nearest else math.ceil(fewest))

    probes = tables * ball_size(key_bits, radius)
    bucket_size = items / 2**key_bits
    return Design(
        method=method,
        key_bits=key_bits,
        tables=tables,
        radius=radius,
        recall=ball_recall(error_rate, radius, key_bits=key_bits, tables=tables),
        probes=probes,
        bucket_size=bucket_size,
        candidates=probes * bucket_size,
        postings=items * tables,
    )


def _check_tables(tables: int) -> None:
    # Method III asks for absurd numbers of tables at high error rates, and showing that is its use.
    check_count("tables", tables, 1, 10**30)


def _longest_key(error_rate: float, recall: float, tables: int) -> float:
    needed_of_each_table = at_least_once(recall, 1 / tables)
    if error_rate == 0 or needed_of_each_table == 0:
        return MAX_KEY_BITS
    return min(MAX_KEY_BITS, math.log(needed_of_each_table) / math.log1p(-error_rate))


def _fewest_tables(error_rate: float, recall: float, key_bits: int) -> float:
    key_intact = (1 - error_rate) ** key_bits
    return 1 if key_intact == 1 else math.log1p(-recall) / math.log1p(-key_intact)
