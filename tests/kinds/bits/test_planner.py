import numpy as np
import pytest

from fpdb.kinds.bits import planner


@pytest.mark.parametrize(("steps", "distance"), [(1, 4), (3, 9), (5, 14), (9, 18)])
def test_found_chance_is_a_close_lower_bound_of_a_simulation(steps, distance):
    widths = (22, 21, 21)
    wrong = np.random.default_rng(0).permuted(np.tile(np.arange(64) < distance, (40_000, 1)), axis=1)
    errors = np.add.reduceat(wrong, [0, 22, 43], axis=1)
    radii = (steps - 1 - np.arange(3)) // 3
    simulated = (errors <= radii).any(axis=1).mean()
    assert simulated - 0.06 < planner.found_chance(64, widths, True, steps, distance) < simulated + 0.005


def test_exact_reach_is_the_pigeonhole_bound():
    assert planner.reach(64, (22, 21, 21), True, 1).tolist() == list(range(27))
    assert not planner.reach(64, (16,) * 10, False, 1).any()


def test_reach_is_the_greatest_distance_that_keeps_the_recall():
    widths = (32,) * 256
    for steps in (10, 256, 700):
        distance = int(planner.reach(8192, widths, True, 0.99)[steps - 1])
        chances = [planner.found_chance(8192, widths, True, steps, each) for each in (distance, distance + 1)]
        assert chances[0] >= 0.995 > chances[1]
