import math
from decimal import Decimal, localcontext

import numpy as np
import pytest

from fpdb.errors import Error
from fpdb.model import GaussianNoise, fixed_bucket_rates, table_rates

# (L, I, W, tau), D or U, p, PW, (Pc, Pf, Pm), computed by a separate program and confirmed by simulation.
MODEL_A = [
    ((16, 8, 0, 2), 1, 0.1, 1.0, (0.96190821, 0.14453125, 0)),
    ((16, 8, 2, 3), 2, 0.1, 0.9, (0.6676450823, 0.7978722916, 0.2989237072)),
    ((12, 6, 3, 4), 4, 0.2, 0.8, (0.1577953148, 1, 0.8422046852)),
    ((24, 8, 3, 5), 2, 0.15, 0.95, (0.7227174743, 0.4086275867, 0.1529391932)),
    ((32, 12, 4, 6), 3, 0.1, 0.9, (0.7858211257, 0.4241215594, 0.11886206)),
    ((32, 16, 6, 5), 1, 0.05, 0.85, (0.6762969063, 0.424315761, 0.1748779762)),
    ((48, 16, 4, 11), 4, 0.2, 0.99, (0.8005976838, 0.6073591094, 0.1533568582)),
    ((64, 16, 5, 17), 2, 0.25, 0.7, (0.5486678701, 0.3347827243, 0.1706797843)),
    ((128, 20, 6, 24), 16, 0.1, 0.98, (0.9784768058, 1.836142429e-07, 4.360976702e-09)),
    ((5, 2, 1, 2), 2, 0.2, 1, (0.4991015625, 0.99609375, 0.5003671875)),
]
MODEL_B = [
    ((16, 6, 2, 3), 128, 0.1, 0.9, (0.7211852132, 0.4430727286, 0.1703637998)),
    ((24, 10, 4, 5), 200, 0.15, 0.8, (0.6222640907, 0.1396801276, 0.07083468315)),
    ((32, 6, 3, 8), 256, 0.2, 0.95, (0.7079282673, 0.3203680554, 0.1260034282)),
    ((128, 20, 6, 24), 16777216, 0.1, 0.98, (0.9784768058, 1.836142429e-07, 4.361121516e-09)),
]


def outcomes(rates):
    return rates.recall, rates.false_accept, rates.mismatch


def assert_within_chance(measured, predicted, trials):
    for seen, expected in zip(measured, predicted, strict=True):
        assert abs(seen - expected) <= 3.5 * math.sqrt(expected * (1 - expected) / trials) + 1e-9


@pytest.mark.parametrize(("settings", "size", "error_rate", "survival", "expected"), MODEL_A)
def test_model_a_gives_the_reference_values(settings, size, error_rate, survival, expected):
    rates = fixed_bucket_rates(*settings, bucket_size=size, error_rate=error_rate, key_survival=survival)
    assert outcomes(rates) == pytest.approx(expected, rel=1e-7, abs=1e-20)


@pytest.mark.parametrize(("settings", "items", "error_rate", "survival", "expected"), MODEL_B)
def test_model_b_gives_the_reference_values(settings, items, error_rate, survival, expected):
    rates = table_rates(*settings, items=items, error_rate=error_rate, key_survival=survival)
    assert outcomes(rates) == pytest.approx(expected, rel=1e-6, abs=1e-20)


def model_b_in_decimals(active, key, weak, threshold, items, error_rate, survival):
    """The textbook formulas, subtractions and all, with 120 digits."""
    with localcontext(prec=120):
        rest, p, survival = active - key, Decimal(error_rate), Decimal(survival)
        clear = [
            1 - Decimal(sum(math.comb(rest + weak, i) for i in range(j))) / 2**active
            for j in range(threshold + 2)
        ]
        true_at = [
            sum(
                math.comb(weak, v) * math.comb(rest, j - v) * p ** (j - v) * (1 - p) ** (rest - j + v)
                for v in range(min(j, weak) + 1)
            )
            / 2**weak
            for j in range(threshold + 1)
        ]
        right = survival * sum(
            chance * (clear[j] ** items - clear[j + 1] ** items) / (items * (clear[j] - clear[j + 1]))
            for j, chance in enumerate(true_at)
        )
        answered = 1 - (1 - survival * sum(true_at)) * clear[-1] ** (items - 1)
        return float(right), float(1 - clear[-1] ** items), float(answered - right)


@pytest.mark.parametrize(
    ("settings", "items"),
    [((160, 32, 6, 22), 10**10), ((128, 32, 6, 14), 10**10), ((64, 24, 4, 11), 10**10), ((96, 16, 2, 9), 2)],
)
def test_tiny_rates_keep_their_digits_in_huge_databases(settings, items):
    rates = table_rates(*settings, items=items, error_rate=0.05, key_survival=0.999)
    expected = model_b_in_decimals(*settings, items, 0.05, 0.999)
    assert outcomes(rates) == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize("settings", [(160, 20, 6, 24), (28, 20, 2, 5)])
def test_the_two_models_agree_when_buckets_are_full(settings):
    noise = {"error_rate": 0.05, "key_survival": 0.98}
    fixed = fixed_bucket_rates(*settings, bucket_size=10**4, **noise)
    uniform = table_rates(*settings, items=10**4 * 2**20, **noise)
    assert outcomes(fixed) == pytest.approx(outcomes(uniform), rel=1e-3, abs=0)


def judge(true_distance, rival_distances, stranger_distances, threshold, random):
    """Pc, Pf and Pm of simulated searches; what is no candidate lies infinitely far."""
    nearest_rival = (rival_distances + random.random(rival_distances.shape)).min(axis=1)
    true_distance = true_distance + random.random(len(true_distance))
    answered = np.minimum(true_distance, nearest_rival) < threshold + 1
    right = answered & (true_distance < nearest_rival)
    return right.mean(), (stranger_distances.min(axis=1) <= threshold).mean(), (answered & ~right).mean()


def test_model_a_agrees_with_a_simulation_of_full_buckets():
    random, trials = np.random.default_rng(1), 40_000
    weak_distances = np.repeat(np.bitwise_count(np.arange(16)), 3)
    strangers = weak_distances + random.binomial(20, 0.5, (trials, 48))
    rivals = weak_distances + random.binomial(20, 0.5, (trials, 48)).astype(float)
    survived, slots = random.random(trials) < 0.9, random.integers(48, size=trials)
    rivals[survived, slots[survived]] = np.inf
    true = np.where(survived, weak_distances[slots] + random.binomial(20, 0.1, trials), np.inf)
    rates = fixed_bucket_rates(32, 12, 4, 6, bucket_size=3, error_rate=0.1, key_survival=0.9)
    assert_within_chance(judge(true, rivals, strangers, 6, random), outcomes(rates), trials)


@pytest.mark.parametrize(
    ("active", "key", "weak", "threshold", "error_rate"),
    [(16, 6, 2, 3, 0.1), (24, 10, 4, 5, 0.15), (20, 8, 0, 4, 0.05), (18, 12, 8, 2, 0.03)],
)
def test_model_b_predicts_searches_of_noisy_gaussian_features(active, key, weak, threshold, error_rate):
    random, trials, items = np.random.default_rng(2), 20_000, 100
    noise = GaussianNoise(error_rate)
    features = random.standard_normal((trials, active))
    noisy = features + noise.deviation * random.standard_normal(features.shape)
    reliable = (1 << np.argsort(abs(noisy[:, :key]), axis=1)[:, weak:]).sum(axis=1, keepdims=True)
    places = 1 << np.arange(active)

    def distances(stored):
        differing = stored ^ ((noisy > 0) @ places)[:, None]
        return np.where(differing & reliable, np.inf, np.bitwise_count(differing).astype(float))

    true = distances(((features > 0) @ places)[:, None])[:, 0]
    unrelated = distances(random.integers(2**active, size=(trials, items)))
    rates = table_rates(
        active,
        key,
        weak,
        threshold,
        items=items,
        error_rate=error_rate,
        key_survival=noise.key_survival(key, weak),
        weak_error_rate=noise.weak_error_rate(key, weak),
    )
    assert_within_chance(judge(true, unrelated[:, 1:], unrelated, threshold, random), outcomes(rates), trials)


@pytest.mark.parametrize("error_rate", [1e-6, 0.01, 0.2, 0.5])
def test_gaussian_noise_has_the_error_rate_asked_for(error_rate):
    noise = GaussianNoise(error_rate)
    assert noise.key_survival(24, 24) == pytest.approx(1)
    assert noise.weak_error_rate(24, 24) == pytest.approx(error_rate, rel=1e-2)


def test_seven_weak_bits_keep_a_24_bit_key_at_five_percent_noise():
    noise = GaussianNoise(0.05)
    assert noise.key_survival(24, 6) < 0.95 <= noise.key_survival(24, 7)


@pytest.mark.parametrize(
    "settings", [(8, 9, 0, 1), (8, 4, 5, 1), (8, 4, 1, -1), (10**9, 4, 1, 1), (8.0, 4, 1, 1)]
)
def test_impossible_settings_are_refused(settings):
    with pytest.raises(Error):
        table_rates(*settings, items=10, error_rate=0.1, key_survival=0.9)
