import math

import numpy as np
import pytest

from fpdb.errors import InvalidValueError
from fpdb.model import GaussianNoise, Targets, configure
from fpdb.model.weak_bits import table_curves


def survival(key_bits, weak_bits):
    return math.prod(1 - 0.4 / 2**rank for rank in range(weak_bits, key_bits))


EXAMPLE = {"key_survival": survival, "key_bits": (16, 20, 24), "weak_bits": range(9)}


def settings(found):
    return found.active_bits, found.key_bits, found.weak_bits, found.threshold


@pytest.mark.parametrize(
    ("items", "error_rate", "expected", "recall"),
    [(10**7, 0.15, (121, 24, 5, 24), 0.9500935779), (10**5, 0.05, (65, 24, 5, 8), 0.9566338590)],
)
def test_the_search_gives_the_reference_settings(items, error_rate, expected, recall):
    found = configure(items, Targets(), error_rate=error_rate, **EXAMPLE)
    assert settings(found) == expected
    assert found.meets_targets
    assert found.bits_needed == found.active_bits
    assert found.rates.recall == pytest.approx(recall)


def try_everything(items, targets, noise, keys):
    for length in range(1, 1000):
        feasible = []
        for key, weak in keys:
            if key < length and items * 2.0 ** (weak - key) <= 1000:
                luck = noise.key_survival(key, weak), noise.weak_error_rate(key, weak)
                curves = table_curves(length, key, weak, items, noise.error_rate, *luck)
                feasible += [
                    (weak - key, key, threshold, weak)
                    for threshold in np.flatnonzero(curves.false_accept <= targets.false_accept)
                    if targets.met_by(curves.at(threshold))
                ]
        if feasible:
            _, key, threshold, weak = min(feasible)
            return length, key, weak, threshold
    return None


@pytest.mark.parametrize("seed", range(6))
def test_the_search_agrees_with_trying_everything(seed):
    random = np.random.default_rng(seed)
    items, noise = int(10 ** random.uniform(0, 5)), GaussianNoise(random.uniform(0.01, 0.12))
    recall = random.uniform(0.5, 0.95)
    targets = Targets(recall, *10 ** random.uniform(-12, -1, 2), answered=recall + 0.01 * (seed % 2))
    found = configure(
        items,
        targets,
        error_rate=noise.error_rate,
        key_survival=noise.key_survival,
        weak_error_rate=noise.weak_error_rate,
        key_bits=(12, 16),
        weak_bits=(4, 6, 9),
    )
    keys = [(key, weak) for key in (12, 16) for weak in (4, 6, 9)]
    assert settings(found) == try_everything(items, targets, noise, keys)


def test_too_few_bits_give_the_best_rates_and_the_length_needed():
    found = configure(10**7, Targets(), error_rate=0.15, bits=96, **EXAMPLE)
    assert (found.meets_targets, found.bits_needed) == (False, 121)
    assert found.active_bits <= 96
    assert max(found.rates.false_accept, found.rates.mismatch) <= 1e-6
    for margin, reachable in ((-1e-6, True), (1e-3, False)):
        eased = Targets(found.rates.recall + margin)
        assert configure(10**7, eased, error_rate=0.15, bits=96, **EXAMPLE).meets_targets == reachable


@pytest.mark.parametrize(
    ("recall", "error_rate", "cap"), [(0.9999, 0.1, 1000), (0.95, 0.5, 1000), (0.95, 0.1, 0.1)]
)
def test_no_length_is_named_when_none_would_help(recall, error_rate, cap):
    found = configure(10**7, Targets(recall), error_rate=error_rate, bits=256, max_candidates=cap, **EXAMPLE)
    assert (found.meets_targets, found.bits_needed) == (False, None)


def test_thousands_of_bits_are_reached():
    found = configure(10**10, Targets(0.95, 1e-12, 1e-12), error_rate=0.43, key_survival=survival)
    assert found.meets_targets
    assert found.active_bits > 2000


def test_impossible_questions_are_refused():
    with pytest.raises(InvalidValueError, match="false_accept"):
        Targets(false_accept=0)
    with pytest.raises(InvalidValueError, match="shorter than"):
        configure(10, Targets(), error_rate=0.1, bits=16, **EXAMPLE)
    with pytest.raises(InvalidValueError, match="key_survival"):
        configure(10, Targets(), error_rate=0.1, key_survival=lambda key, weak: 2)


def test_cost_rises_only_as_far_as_the_noise_demands():
    def solved(error_rate):
        noise = GaussianNoise(error_rate)
        return configure(10**7, Targets(), error_rate=error_rate, key_survival=noise.key_survival)

    quiet, noisy = solved(0.03), solved(0.12)
    assert quiet.meets_targets and quiet.candidates <= 1000 and quiet.weak_bits <= 12
    assert noisy.meets_targets and 1000 < noisy.candidates < 100_000
