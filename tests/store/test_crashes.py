"""Brief, seeded versions of the runs that inject faults and cut the power."""

import sys

import pytest
from systems import EMULATED

if sys.platform != "linux":
    pytest.skip("the runs need Linux's forks, limits and tracing", allow_module_level=True)

from tools.reliability import power_cuts, stress, system_calls, tracing

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


@pytest.fixture(scope="module")
def tracer():
    if not tracing.is_supported():
        pytest.skip("needs ptrace on x86-64")


@pytest.mark.skipif(EMULATED, reason="QEMU 7 crashes when a process with threads forks")
def test_random_faults_cost_no_commit_and_cause_no_wrong_answer():
    tally, findings = stress.run(faults=120, workers=3)
    assert not findings and tally["commits"] and tally["answers"] and tally["interrupts"]


@pytest.mark.usefixtures("tracer")
@pytest.mark.parametrize("operation", system_calls.OPERATIONS)
def test_a_failure_or_a_kill_at_a_system_call_costs_no_commit(operation):
    tally, findings = system_calls.run([operation], step=23)
    assert not findings and tally[f"failures in {operation}"] and tally[f"kills in {operation}"]


@pytest.mark.usefixtures("tracer")
def test_a_power_cut_costs_no_commit_unless_the_disk_ignores_syncs(tmp_path):
    recording = power_cuts.record(tmp_path)
    assert not power_cuts.run(tmp_path, recording, states=60)[1]
    for change in recording.changes:
        change.durable_from = float("inf")
    assert power_cuts.run(tmp_path, recording, states=15)[1]
