"""Choosing weak-bit settings for targets, and choosing again as the database changes."""

import bisect
import dataclasses
import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fpdb import model
from fpdb.arguments import real_number, whole_number
from fpdb.errors import InvalidTypeError, InvalidValueError, MissingItemError
from fpdb.kinds.base import Kind
from fpdb.kinds.bits import forms
from fpdb.kinds.bits.indexes import WeakBits
from fpdb.model.sizing import MOST_WEAK_BITS
from fpdb.store import View

_KEY_BITS = range(4, 33, 2)
_WEAK_BITS = range(MOST_WEAK_BITS + 1)
_HEADROOM = 2  # a database retunes itself for this many times its size
_SHRUNK = 8  # and again when it is this many times smaller than what it was tuned for
_MOST_ITEMS = 10**10
_MISS_SHARE = 0.8
"""Of the allowed misses, what the model may predict. It takes weak bits to flip independently, but some
queries have many doubtful bits at once, and simulations miss up to an eighth more than it says."""

Table = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Noise:
    """How queries differ from their items. Measured tables go by key bits and weak bits."""

    error_rate: float
    survival: Table | None = None
    weak_errors: Table | None = None

    def key_survival(self, key_bits: int, weak_bits: int) -> float:
        if self.survival is None:
            return model.GaussianNoise(self.error_rate).key_survival(key_bits, weak_bits)
        return self.survival[key_bits][weak_bits]

    def weak_error_rate(self, key_bits: int, weak_bits: int) -> float:
        if self.weak_errors is None:
            return model.GaussianNoise(self.error_rate).weak_error_rate(key_bits, weak_bits)
        return self.weak_errors[key_bits][weak_bits]

    def covers(self, index: WeakBits) -> bool:
        table = self.survival
        return table is None or (index.key_bits < len(table) and index.weak_bits < len(table[index.key_bits]))


@dataclass(frozen=True)
class Goal:
    """What a database was tuned for. Its settings stay while it has from `least` to `most` items."""

    targets: model.Targets
    noise: Noise
    auto: bool = True
    least: int = 0
    most: int = 0

    def settings(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Self:
        least, most = (whole_number(bound, settings[bound], 0) for bound in ("least", "most"))
        return cls(
            model.Targets(**settings["targets"]), Noise(**settings["noise"]), settings["auto"], least, most
        )

    def is_due(self, items: int) -> bool:
        return self.auto and not self.least <= items <= self.most

    def rates(self, index: WeakBits, items: int) -> model.Rates:
        return model.table_rates(
            *dataclasses.astuple(index),
            items=max(items, 1),
            error_rate=self.noise.error_rate,
            key_survival=self.noise.key_survival(index.key_bits, index.weak_bits),
            weak_error_rate=self.noise.weak_error_rate(index.key_bits, index.weak_bits),
        )

    def figures(self, index: WeakBits, items: int) -> dict[str, Any]:
        """What the model predicts for these settings."""
        if not self.noise.covers(index) or index.key_bits == index.active_bits:
            return {}
        rates = self.rates(index, items)
        return dataclasses.asdict(rates) | {
            "meets_targets": self.targets.met_by(rates),
            "error_rate": self.noise.error_rate,
            "key_survival": self.noise.key_survival(index.key_bits, index.weak_bits),
            "probes": 1 << index.weak_bits,
            "candidates": _candidates(index, items),
        }

    def describe(self, index: WeakBits, items: int) -> dict[str, Any]:
        targets = {name: getattr(self.targets, name) for name in ("recall", "false_accept", "mismatch")}
        return {"auto": self.auto, "targets": targets, "predicted": self.figures(index, items)}


def _candidates(index: WeakBits, items: int) -> float:
    return items * 2.0 ** (index.weak_bits - index.key_bits)


def noise_of(
    view: View, kind: Kind, bits: int, samples: Iterable[Any] | None, error_rate: Any
) -> Noise | None:
    if samples is not None and error_rate is not None:
        raise InvalidValueError("Give samples or an error_rate, not both.")
    if samples is not None:
        return _measure(view, kind, bits, samples)
    return None if error_rate is None else Noise(real_number("error_rate", error_rate, 0, 0.5))


def _measure(view: View, kind: Kind, bits: int, samples: Iterable[Any]) -> Noise:
    """Compare each sample query with the item that it names."""
    if not isinstance(samples, Iterable):
        raise InvalidTypeError("samples must be a list of (name, query, reliability).")
    longest = min(max(_KEY_BITS), bits)
    wrong_bits, flips, scores = 0, [], []
    for sample in samples:
        if not isinstance(sample, tuple | list) or len(sample) not in (2, 3):
            raise InvalidTypeError("A sample is (name, query, reliability), or (name, query).")
        name, query, reliability = sample[0], sample[1], sample[2] if len(sample) == 3 else None
        if (item := view.find(name)) is None:
            raise MissingItemError(f"A sample is a copy of {name!r}, but no item has that name.")
        stored, copy = (
            np.frombuffer(data, np.uint8) for data in (view.fingerprint(item), kind.fingerprint(query).data)
        )
        wrong = np.unpackbits(stored ^ copy)
        wrong_bits += int(wrong.sum())
        flips.append(wrong[:longest].copy())
        scores.append(
            np.zeros(longest) if reliability is None else forms.scores([reliability], longest, bits)[0].copy()
        )
    if not flips:
        raise InvalidValueError("There are no samples to tune on.")
    # No flip among the samples does not show that none can happen.
    error_rate = min(max(wrong_bits, 1) / (len(flips) * bits), 0.5)
    tables = [
        _key_outcomes(np.array(flips)[:, :length], np.array(scores)[:, :length])
        for length in range(longest + 1)
    ]
    return Noise(error_rate, *zip(*tables, strict=True))


def _key_outcomes(flips: np.ndarray, scores: np.ndarray) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """For 0, 1, ... weak bits: how often all others survive (PW), and how often a weak one is then wrong (q).

    PW is lowered by its standard error, since the search for settings would otherwise pick lucky ones.
    """
    flips = np.take_along_axis(flips, np.argsort(scores, axis=1, kind="stable"), axis=1)
    survival, weak_errors = [], []
    for weak_bits in _WEAK_BITS[: flips.shape[1] + 1]:
        survivors = flips[~flips[:, weak_bits:].any(axis=1), :weak_bits]
        share = len(survivors) / len(flips)
        survival.append(max(share - (share * (1 - share) / len(flips)) ** 0.5, 0.0))
        weak_errors.append(min(float(survivors.mean()), 0.5) if survivors.size else 0.5)
    return tuple(survival), tuple(weak_errors)


def revised(goal: Goal | None, noise: Noise | None, targets: Mapping[str, Any], auto: bool | None) -> Goal:
    if goal is None:
        if noise is None:
            raise InvalidValueError(
                "Tuning needs to know how noisy queries are. Give samples or an error_rate."
            )
        goal = Goal(model.Targets(), noise)
    given = {name: real_number(name, value, 0, 1) for name, value in targets.items() if value is not None}
    return dataclasses.replace(
        goal,
        targets=dataclasses.replace(goal.targets, **given),
        noise=noise or goal.noise,
        auto=goal.auto if auto is None else bool(auto),
    )


def _configure(goal: Goal, bits: int, items: int) -> model.Configuration:
    """With a margin on the recall, if the bits allow one."""
    strict = dataclasses.replace(goal.targets, recall=1 - _MISS_SHARE * (1 - goal.targets.recall))
    chosen = _configure_for(strict, goal.noise, bits, items)
    return chosen if chosen.meets_targets else _configure_for(goal.targets, goal.noise, bits, items)


def _configure_for(targets: model.Targets, noise: Noise, bits: int, items: int) -> model.Configuration:
    return model.configure(
        max(items, 1),
        targets,
        error_rate=noise.error_rate,
        key_survival=noise.key_survival,
        weak_error_rate=noise.weak_error_rate,
        bits=bits,
        key_bits=[length for length in _KEY_BITS if length < bits],
    )


def _shortfall(best: model.Configuration, bits: int, items: int) -> str:
    rates = best.rates
    remedy = (
        f"They need fingerprints of {best.bits_needed:,} bits (Lmax)."
        if best.bits_needed
        else "No length (Lmax) would meet them: too many keys have errors outside their weak bits."
    )
    return (
        f"{bits:,} bits cannot meet the targets among {items:,} items. The best reachable is recall "
        f"{rates.recall:.4g}, false_accept {rates.false_accept:.2g}, mismatch {rates.mismatch:.2g}. {remedy}"
    )


def _settle(goal: Goal, chosen: model.Configuration, items: int) -> tuple[WeakBits, Goal]:
    """The index, and the goal with the sizes for which that index will do."""
    index = WeakBits(chosen.active_bits, chosen.key_bits, chosen.weak_bits, chosen.threshold)

    def fails(size: int) -> bool:
        too_slow = _candidates(index, size) > 2 * max(chosen.candidates, 1000)
        return too_slow or not goal.targets.met_by(goal.rates(index, size))

    sizes = range(items + 1, _MOST_ITEMS)
    most = items + bisect.bisect_left(sizes, True, key=fails) if chosen.meets_targets else items * _HEADROOM
    return index, dataclasses.replace(goal, least=items // _SHRUNK, most=most)


def solve(goal: Goal, bits: int, items: int) -> tuple[WeakBits, Goal]:
    chosen = _configure(goal, bits, items)
    if not chosen.meets_targets:
        raise InvalidValueError(_shortfall(chosen, bits, items))
    return _settle(goal, chosen, items)


def solve_ahead(goal: Goal, bits: int, items: int) -> tuple[WeakBits, Goal]:
    """With room to grow if there is any. It is part of a write, which unreachable targets must not fail."""
    if (chosen := _configure(goal, bits, items * _HEADROOM)).meets_targets:
        return _settle(goal, chosen, items * _HEADROOM)
    if not (chosen := _configure(goal, bits, items)).meets_targets:
        logging.getLogger("fpdb").warning(_shortfall(chosen, bits, items))
    return _settle(goal, chosen, items)
