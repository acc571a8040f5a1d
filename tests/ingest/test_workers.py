import os
import subprocess
import sys
import textwrap

import pytest
from mishaps import work
from systems import WINDOWS, has_ended

from fpdb.ingest import workers
from fpdb.ingest.sources import Source
from fpdb.system import children


def outcomes(paths, jobs):
    return list(workers.outcomes(work, list(map(Source, paths)), jobs))


@pytest.fixture(autouse=True)
def forked_on_linux(monkeypatch):
    """Though other tests have left threads."""
    monkeypatch.setattr(children, "can_fork", lambda: sys.platform == "linux")


@pytest.mark.parametrize("jobs", [1, 3])
def test_a_worker_that_dies_fails_only_its_own_file(jobs):
    paths = ["crash 1", "crash 2", *map(str, range(200)), "exit", "bug", *map(str, range(200)), "crash 3"]
    results = outcomes(paths, jobs)
    assert [result.source.path for result in results] == paths
    failed = {result.source.path: result.error for result in results if result.error}
    assert list(failed) == ["crash 1", "crash 2", "exit", "bug", "crash 3"]
    assert ("0xc0000005" if WINDOWS else "Killed") in failed["crash 2"]
    assert "status 3" in failed["exit"] and "ZeroDivision" in failed["bug"]
    assert all(result.value[0] == result.source.path for result in results if not result.error)


def test_all_jobs_work_and_none_outlives_the_run():
    pids = {result.value[1] for result in outcomes("abcdefgh", 3)}
    assert len(pids) == 3
    assert all(map(has_ended, pids))


def test_warnings_come_back_each_time():
    with pytest.warns(UserWarning) as caught:
        outcomes(["warn", "warn"], 1)
    assert [str(each.message) for each in caught if each.category is UserWarning] == ["cut off"] * 2


def test_a_script_with_threads_and_no_main_guard_is_neither_forked_nor_run_again(tmp_path):
    """One kind can be imported by a new interpreter. The other cannot, so it runs on threads."""
    (tmp_path / "texts").mkdir()
    for number in range(4):
        (tmp_path / "texts" / f"{number}.txt").write_text(f"text number {number}")
    kind = """
        import os, fpdb
        class Own(fpdb.CustomKind):
            label, suffixes = "{}", [".txt"]
            def extract(self, path): return b"%d" % os.getpid()
            def keys(self, fingerprint): return [fingerprint]
            def score(self, query, stored): return 1
    """
    script = """
        import library, threading
        print("started")
        vars(os).pop("fork", None)
        def add():
            for kind in (library.Own(), Own()):
                with fpdb.create(kind.label, kind) as db:
                    summary = db.add_files("texts", jobs=2)
                    print(summary.added, {int(db[name].fingerprint.data) == os.getpid() for name in db})
        (thread := threading.Thread(target=add)).start()
        thread.join()
    """
    (tmp_path / "library.py").write_text(textwrap.dedent(kind.format("imported")))
    (tmp_path / "script.py").write_text(textwrap.dedent(kind.format("local") + script))
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("started\n4 {False}\n4 {True}\n", "")
