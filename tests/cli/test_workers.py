import os
import signal
import sys
import warnings

import pytest

from fpdb.cli.workers import outcomes

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="a spawned worker cannot import this module")


def work(path):
    if path.startswith("crash"):
        os.kill(os.getpid(), signal.SIGKILL)
    if path == "exit":
        os._exit(3)
    if path == "warn":
        warnings.warn("cut off", stacklevel=1)
    return 1 / 0 if path == "bug" else (path, os.getpid())


@pytest.mark.parametrize("jobs", [1, 3])
def test_a_worker_that_dies_fails_only_its_own_file(jobs):
    paths = ["crash 1", "crash 2", *map(str, range(200)), "exit", "bug", *map(str, range(200)), "crash 3"]
    results = list(outcomes(work, paths, jobs))
    assert [result.path for result in results] == paths
    failed = {result.path: result.error for result in results if result.error}
    assert list(failed) == ["crash 1", "crash 2", "exit", "bug", "crash 3"]
    assert "Killed" in failed["crash 2"] and "status 3" in failed["exit"] and "ZeroDivision" in failed["bug"]
    assert all(result.value[0] == result.path for result in results if not result.error)


def test_all_jobs_work_and_none_outlives_the_run():
    workers = {result.value[1] for result in outcomes(work, list("abcdefgh"), 3)}
    assert len(workers) == 3
    for worker in workers:
        with pytest.raises(ProcessLookupError):
            os.kill(worker, 0)


def test_warnings_come_back_each_time(capsys):
    list(outcomes(work, ["warn", "warn"], 1))
    assert capsys.readouterr().err == "Warning: cut off\n" * 2
