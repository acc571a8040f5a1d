import math
from pathlib import Path

import pytest


def test_the_four_methods_reach_the_recall_at_the_cost_that_the_paper_gives(run):
    plans = run("plan", "--items", "1e10", "--error-rate", 0.193, "--recall", "90%", "--json").records
    assert [plan["method"] for plan in plans] == ["I", "II", "III", "IV"]
    assert all(plan["recall"] >= 0.9 and plan["index_bytes"] > 4e10 * plan["tables"] for plan in plans)
    assert plans[0]["probes"] == 256 * 33
    assert plans[0]["candidates"] == pytest.approx(256 * 33 * 1e10 / 2**32)
    assert plans[2]["tables"] == math.ceil(math.log(0.1) / math.log(1 - 0.807**32))


def test_weak_bits_meet_the_targets_or_say_how_many_bits_would(run):
    arguments = ["plan", "--items", "1e6", "--error-rate", 0.05, "--false-accept", 1e-9]
    (plan,) = run(*arguments, "--json").records
    assert plan["recall"] >= 0.95 and plan["false_accept"] <= 1e-9
    assert f"{plan['bits_needed']} bits would" in run(*arguments, "--bits", 48, status=1).err


@pytest.mark.parametrize(("options", "legend"), [([], "IV: "), (["--weak-bits"], " weak, within ")])
def test_the_plot_shows_the_plans(run, options, legend):
    run("plan", "--items", 1000, "--error-rate", 0.1, "--plot", "plan.svg", *options)
    assert legend in Path("plan.svg").read_text()
