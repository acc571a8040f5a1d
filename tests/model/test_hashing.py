import math

import numpy as np
import pytest

from fpdb.errors import Error
from fpdb.model import ball_recall, ball_size, design, sample_recall, tolerated_error_rate

# psi, l, r, Pb and recall, computed by a separate program.
RECALLS = [
    (32, 256, 0, 0.1, 0.999869572239),
    (32, 256, 0, 0.2, 0.183643788363),
    (32, 256, 0, 0.3, 0.00282335726807),
    (32, 256, 1, 0.2, 0.839899905271),
    (32, 256, 1, 0.3, 0.0407519603268),
    (32, 256, 2, 0.2, 0.999737248324),
    (32, 256, 2, 0.3, 0.258702420929),
    (32, 256, 3, 0.3, 0.75510709563),
    (16, 256, 0, 0.2, 0.99933059115),
    (16, 256, 0, 0.3, 0.573515745152),
    (64, 256, 0, 0.1, 0.260666959627),
    (64, 256, 0, 0.2, 0.000160680944295),
    (64, 256, 0, 0.3, 3.12258679979e-08),
    (32, 1024, 0, 0.2, 0.555861106206),
    (32, 1024, 0, 0.3, 0.011245690955),
]


@pytest.mark.parametrize(("key_bits", "tables", "radius", "error_rate", "expected"), RECALLS)
def test_recall_gives_the_reference_values(key_bits, tables, radius, error_rate, expected):
    recall = ball_recall(error_rate, radius, key_bits=key_bits, tables=tables)
    assert recall == pytest.approx(expected, rel=1e-6)


def test_a_ball_holds_every_key_within_its_radius():
    assert [ball_size(32, radius) for radius in range(4)] == [1, 33, 529, 5489]
    assert ball_size(np.int64(64), 100) == 2**64


def test_tolerated_error_rates_give_the_reference_values():
    expected = [0.13701995805, 0.19334536296, 0.24115932416, 0.28463419058]
    assert [tolerated_error_rate(0.9, radius) for radius in range(4)] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("error_rate", "key_bits", "bucket_size", "tables", "tables_of_shorter_keys"),
    [
        (0.1364, 32, 2.3283, 256, 221),
        (0.193, 22, 2384.2, 2249, 1815),
        (0.2425, 17, 76294, 17060, 12922),
        (0.284, 14, 610352, 103519, 74119),
    ],
)
def test_rounding_to_nearest_gives_the_papers_corrected_tables(
    error_rate, key_bits, bucket_size, tables, tables_of_shorter_keys
):
    second, third, fourth = (
        design(method, 10**10, error_rate, sample_recall(0.1364), nearest=True)
        for method in ("II", "III", "IV")
    )
    assert (second.key_bits, third.tables, fourth.tables) == (key_bits, tables, tables_of_shorter_keys)
    assert second.bucket_size == pytest.approx(bucket_size, rel=1e-4)
    assert fourth.candidates == pytest.approx(4.6566 * fourth.tables, rel=1e-4)
    assert third.postings == 10**10 * tables


@pytest.mark.parametrize(
    ("error_rate", "probes", "key_bits", "tables", "tables_of_shorter_keys"),
    [(0.1364, 256, 32, 251, 216), (0.193, 8448, 21, 2199, 1774), (0.284, 1_405_184, 14, 101_157, 72_428)],
)
def test_designs_are_the_least_that_reach_the_recall(
    error_rate, probes, key_bits, tables, tables_of_shorter_keys
):
    designs = [design(method, 10**10, error_rate, 0.9) for method in ("I", "II", "III", "IV")]
    assert all(each.recall >= 0.9 for each in designs)
    settings = designs[0].probes, designs[1].key_bits, designs[2].tables, designs[3].tables
    assert settings == (probes, key_bits, tables, tables_of_shorter_keys)


@pytest.mark.parametrize("method", ["I", "II", "III", "IV"])
@pytest.mark.parametrize("error_rate", [0, 1e-18, 0.5])
def test_designs_exist_for_the_extremes_of_noise(method, error_rate):
    assert design(method, 10**6, error_rate, 0.999, key_bits=64).recall >= 0.999 - 1e-12


def test_tables_that_share_bits_find_a_little_less():
    assert sample_recall(0.193, key_bits=31, tables=1815) == pytest.approx(0.9052336340)
    assert sample_recall(0.193, key_bits=31, tables=1815, bits=8192) == pytest.approx(0.8979162655)


def test_recall_agrees_with_a_simulation():
    random, trials = np.random.default_rng(3), 20_000
    flips = random.random((trials, 16, 16)) < 0.25
    in_ball = (flips.sum(axis=2) <= 1).any(axis=1).mean()
    samples = random.random((trials, 8, 24)).argsort(axis=2)[:, :, :6]
    sampled = np.take_along_axis(flips.reshape(trials, 1, -1), samples, axis=2)
    tolerance = 3 * math.sqrt(0.25 / trials)
    assert ball_recall(0.25, 1, key_bits=16, tables=16) == pytest.approx(in_ball, abs=tolerance)
    intact = (~sampled.any(axis=2)).any(axis=1).mean()
    assert sample_recall(0.25, key_bits=6, tables=8, bits=24) == pytest.approx(intact, abs=tolerance)


@pytest.mark.parametrize(
    "arguments",
    [("V", 1, 0.1, 0.9), ("I", -1, 0.1, 0.9), ("I", 1, math.nan, 0.9), ("I", 1, 0.1, 1), ("I", 1, "x", 0.9)],
)
def test_impossible_designs_are_refused(arguments):
    with pytest.raises(Error):
        design(*arguments)
