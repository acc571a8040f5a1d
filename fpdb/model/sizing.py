"""The search for the smallest weak-bit settings that keep given error rates."""

import bisect
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from fpdb.errors import InvalidValueError
from fpdb.model.arguments import MAX_BITS, MAX_KEY_BITS, check_chance, check_count
from fpdb.model.weak_bits import RateCurves, Rates, table_curves

KeyFunction = Callable[[int, int], float]

MOST_WEAK_BITS = 20


@dataclass(frozen=True)
class Targets:
    """The error rates that settings must keep.

    Args:
        recall: The least chance that a copy of a stored item gets the right answer (Pc).
        false_accept: The greatest chance that a query with no stored counterpart gets an answer (Pf).
        mismatch: The greatest chance that a copy of a stored item gets a wrong answer (Pm).
        answered: The least chance that a copy gets any answer (Pd).

    Raises:
        InvalidValueError: An argument is out of its range.
    """

    recall: float = 0.95
    false_accept: float = 1e-6
    mismatch: float = 1e-6
    answered: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            check_chance(name, value)
        for name in ("false_accept", "mismatch"):
            if getattr(self, name) == 0:
                raise InvalidValueError(
                    f"No setting rules out every error. Give {name} above 0, such as 1e-9."
                )

    def met_by(self, rates: Rates) -> bool:
        """Whether `rates` keep all four targets.

        Args:
            rates: Predicted or measured rates.
        """
        return (
            rates.recall >= self.recall
            and rates.answered >= self.answered
            and rates.false_accept <= self.false_accept
            and rates.mismatch <= self.mismatch
        )


@dataclass(frozen=True)
class Configuration:
    """Settings (L, I, W, tau) with their predicted rates.

    Attributes:
        active_bits: The bits that are compared (L).
        key_bits: The length of a key.
        weak_bits: The least reliable bits of the key, which are probed both ways (W).
        threshold: The greatest distance that is accepted (tau).
        rates: What the model predicts for them.
        candidates: The unrelated items that a query meets, on average.
        meets_targets: Whether the rates keep the targets.
        bits_needed: The shortest fingerprint that can meet the targets (Lmax), or None if no length can.
    """

    active_bits: int
    key_bits: int
    weak_bits: int
    threshold: int
    rates: Rates
    candidates: float
    meets_targets: bool
    bits_needed: int | None


def configure(
    items: int,
    targets: Targets,
    *,
    error_rate: float,
    key_survival: KeyFunction,
    weak_error_rate: KeyFunction | None = None,
    bits: int = MAX_BITS,
    key_bits: Iterable[int] = range(8, 33, 4),
    weak_bits: Iterable[int] = range(MOST_WEAK_BITS + 1),
    max_candidates: float | None = None,
) -> Configuration:
    """The settings that meet `targets` by Model B, using at most `bits` bits of each of `items` fingerprints.

    It prefers the fewest active bits, then the fewest candidates, the shortest key, the lowest threshold.
    When nothing meets the targets, `meets_targets` is false and the settings are those with the highest
    recall under the two ceilings or, failing that, those nearest to the ceilings.

    Without `max_candidates`, a query may make 4,096 probes and meet 1,000 candidates. If no key survives
    often enough at that cost, both double until one does.

    Args:
        items: The number of stored items.
        targets: The rates to keep.
        error_rate: The chance that a bit of the query is wrong.
        key_survival: Gives PW for `(key_bits, weak_bits)`.
        weak_error_rate: Gives q for `(key_bits, weak_bits)`. None stands for 0.5.
        bits: The length of the stored fingerprints.
        key_bits: The lengths of key to try.
        weak_bits: The numbers of weak bits to try.
        max_candidates: The most unrelated items that a query may meet on average.

    Returns:
        The settings, with their predicted rates.

    Raises:
        InvalidValueError: An argument is out of its range.
    """
    check_count("items", items)
    check_count("bits", bits, 2, MAX_BITS)
    check_chance("error_rate", error_rate, most=0.5)
    keys = []
    for length, weak in _choices(key_bits, weak_bits):
        survival = key_survival(length, weak)
        flips = weak_error_rate(length, weak) if weak_error_rate else 0.5
        check_chance(f"key_survival({length}, {weak})", survival)
        check_chance(f"weak_error_rate({length}, {weak})", flips)
        keys.append(_Key(length, weak, max(items, 1), error_rate, survival, flips))
    # The likeliest winners come first, so that most others are dismissed with one evaluation.
    keys.sort(key=lambda key: -key.survival)

    fitting = [key for key in keys if key.bits < bits]
    if not fitting:
        raise InvalidValueError(f"No choice of key_bits is shorter than the fingerprint's {bits} bits.")
    if max_candidates is None:
        affordable = _affordable(keys, targets, bits)
    else:
        affordable = [key for key in keys if key.candidates <= max_candidates]

    shortest = _shortest(affordable, targets)
    if shortest and shortest[1] <= bits:
        key, active_bits = shortest
        threshold = _lowest_threshold(key.curves(active_bits), targets)
    else:
        fallback = [key for key in affordable if key.bits < bits]
        key, active_bits = _nearest(fallback or [min(fitting, key=lambda key: key.candidates)], targets, bits)
        threshold = max(0, _highest_threshold(key.curves(active_bits), targets))
    return Configuration(
        active_bits=active_bits,
        key_bits=key.bits,
        weak_bits=key.weak_bits,
        threshold=threshold,
        rates=key.curves(active_bits).at(threshold),
        candidates=key.candidates,
        meets_targets=shortest is not None and shortest[1] <= bits,
        bits_needed=shortest[1] if shortest else None,
    )


@dataclass(frozen=True)
class _Key:
    """One choice of I and W, in a given database under given noise."""

    bits: int
    weak_bits: int
    items: int
    error_rate: float
    survival: float
    weak_error_rate: float

    @property
    def candidates(self) -> float:
        return self.items * 2.0 ** (self.weak_bits - self.bits)

    def curves(self, active_bits: int) -> RateCurves:
        return table_curves(
            active_bits,
            self.bits,
            self.weak_bits,
            self.items,
            self.error_rate,
            self.survival,
            self.weak_error_rate,
        )


def _affordable(keys: list[_Key], targets: Targets, bits: int) -> list[_Key]:
    def doublings(key: _Key) -> int:
        return max(key.weak_bits - 12, math.ceil(math.log2(key.candidates / 1000)), 0)

    enough = 1 - 0.9 * (1 - max(targets.recall, targets.answered))  # which leaves the threshold some misses
    needed = min((doublings(key) for key in keys if key.survival >= enough and key.bits < bits), default=0)
    return [key for key in keys if doublings(key) <= needed]


def _choices(key_bits: Iterable[int], weak_bits: Iterable[int]) -> list[tuple[int, int]]:
    lengths, weak_counts = list(key_bits), list(weak_bits)
    for length in lengths:
        check_count("key_bits", length, 1, MAX_KEY_BITS)
    for weak in weak_counts:
        check_count("weak_bits", weak, 0, MAX_KEY_BITS)
    return [(int(length), int(weak)) for length in lengths for weak in weak_counts if weak <= length]


def _shortest(keys: list[_Key], targets: Targets) -> tuple[_Key, int] | None:
    """The key that meets the targets with the fewest active bits, and their number."""
    found: list[tuple[_Key, int]] = []
    limit = MAX_BITS
    for key in keys:
        if key.survival < targets.recall:
            break
        if length := _least_length(key, targets, limit):
            found.append((key, length))
            limit = length
        elif not found and key.survival * (1 - targets.mismatch) > max(targets.recall, targets.answered):
            break  # The fault is the error rate, and a key that survives less often cannot make up for that.
    return min(found, key=lambda pair: (pair[1], pair[0].candidates, pair[0].bits), default=None)


def _least_length(key: _Key, targets: Targets, limit: int) -> int | None:
    """The fewest active bits, up to `limit`, with which `key` meets the targets.

    Thresholds are whole numbers, so one more bit can do harm, and bisecting on the targets would go wrong.
    With fractional thresholds it cannot. Bisect on those, then walk up to where a whole one works.
    """

    def within_reach(length: int) -> bool:
        return targets.met_by(_between_thresholds(key.curves(length), targets))

    if limit <= key.bits or not within_reach(limit):
        return None
    step = 1
    while limit - step > key.bits and within_reach(limit - step):
        step *= 4
    lengths = range(max(key.bits + 1, limit - step), limit + 1)
    for length in lengths[bisect.bisect_left(lengths, True, key=within_reach) :]:
        curves = key.curves(length)
        if targets.met_by(curves.at(_lowest_threshold(curves, targets))):
            return length
    return None


def _between_thresholds(curves: RateCurves, targets: Targets) -> Rates:
    """The rates of the highest fractional threshold under both ceilings: a random mix of two whole ones."""
    above = _highest_threshold(curves, targets) + 1
    low, high = curves.at(above - 1) if above else Rates(0, 0, 0), curves.at(above)
    fraction = 1.0
    if high.false_accept > targets.false_accept:
        fraction = (targets.false_accept - low.false_accept) / (high.false_accept - low.false_accept)
    if high.mismatch > targets.mismatch:
        fraction = min(fraction, (targets.mismatch - low.mismatch) / (high.mismatch - low.mismatch))
    return Rates(
        recall=low.recall + fraction * (high.recall - low.recall),
        false_accept=min(targets.false_accept, high.false_accept),
        mismatch=min(targets.mismatch, low.mismatch + fraction * (high.mismatch - low.mismatch)),
    )


def _lowest_threshold(curves: RateCurves, targets: Targets) -> int:
    """The lowest threshold that reaches both floors, if any does."""
    reached = (curves.recall >= targets.recall) & (curves.recall + curves.mismatch >= targets.answered)
    return int(np.argmax(reached))


def _highest_threshold(curves: RateCurves, targets: Targets) -> int:
    """The highest threshold under both ceilings, or -1."""
    broken = (curves.false_accept > targets.false_accept) | (curves.mismatch > targets.mismatch)
    return (int(np.argmax(broken)) if broken.any() else len(broken)) - 1


def _nearest(keys: list[_Key], targets: Targets, bits: int) -> tuple[_Key, int]:
    """The key and number of active bits that come nearest to targets that cannot be met."""
    best, best_merit = (keys[0], bits), -math.inf
    for key in keys:
        # A few bits fewer can suit a whole threshold better.
        for length in range(bits, max(key.bits, bits - 16), -1):
            if key.survival <= best_merit:
                return best
            curves = key.curves(length)
            if (merit := _merit(curves, targets)) > best_merit:
                best, best_merit = (key, length), merit
            if _between_thresholds(curves, targets).recall <= best_merit + 1e-4:
                break
    return best


def _merit(curves: RateCurves, targets: Targets) -> float:
    """The recall under the ceilings, or minus the factor by which even a threshold of 0 breaks them."""
    threshold = _highest_threshold(curves, targets)
    rates = curves.at(max(0, threshold))
    if threshold >= 0:
        return rates.recall
    return -max(rates.false_accept / targets.false_accept, rates.mismatch / targets.mismatch)
