"""Brief versions of the long runs in tools/reliability, and other hard circumstances."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest
from samples import SAMPLES, answers, build, codes
from systems import INTERRUPTIBLE, caps_memory, has_modes, not_on_windows, press_ctrl_c

import fpdb
from fpdb.errors import ReadOnlyError, StateError
from tools.reliability import fuzz, kills, soak

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def in_a_child(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(function, *arguments).result()


def test_kills_lose_nothing_that_was_acknowledged(tmp_path):
    tally = kills.run(tmp_path, len(kills.OPERATIONS))
    assert all(tally[f"kills in {operation}"] for operation in kills.OPERATIONS)


def test_a_commit_that_reached_the_disk_just_before_a_kill_is_not_written_over(tmp_path):
    """LMDB syncs a commit, and only then puts its number in the lock file, from which readers take it."""
    source = """
import os
db = fpdb.open(sys.argv[1])
db.add("killed", bytes(8))
env = db._store.environment.follow().mapping.env
number, holding_the_mutex = env.info()["last_txnid"], env.begin(write=True)
with open(db.path / "lock.mdb", "r+b", buffering=0) as file:
    file.seek(file.read(128).index(number.to_bytes(8, "little"), 8))
    file.write((number - 1).to_bytes(8, "little"))
    os.kill(os.getpid(), 9)
"""
    with fpdb.create(tmp_path, fpdb.Bits(64)) as db:
        for name in range(5):
            db.add(name, bytes(8))
        assert script(source, tmp_path).communicate()[0] == "" and len(db) == 5
        db.remove(0)
        assert db.check().problems == [] and list(db) == [1, 2, 3, 4, "killed"]


def test_every_answer_beside_writers_is_that_of_a_committed_state(tmp_path):
    tally, _ = soak.run(tmp_path, 1, readers=3, pause=0.005)
    assert tally["commits"] and tally["answers"]


@not_on_windows("Windows cannot limit the size of files")
def test_without_room_a_verb_says_so_and_works_later(tmp_path):
    from tools.reliability import no_room

    tally = in_a_child(no_room.run, tmp_path, no_room.limited_files, [0, 70_000])
    assert tally["refused, intact, and done later"] >= 18


@pytest.fixture(scope="module")
def seeds(tmp_path_factory):
    folder = tmp_path_factory.mktemp("seeds")
    return [fuzz.Seed(folder, label) for label in ("sampled_bits", "weak_bits", "sets", "images", "audio")]


@pytest.mark.parametrize("target", fuzz.TARGETS)
def test_altered_input_gives_an_answer_or_an_error(seeds, target):
    cases = 300 if target == "lists" else 12
    tally = fuzz.run(target, seeds, range(cases), float("inf"))
    assert tally.total() == cases and not tally["FAILED"] and not tally["CRASHED"]
    if target == "lists":
        assert tally["accepted"] > 20 and tally["refused"] > 20


def search_as_a_stranger(path):
    if os.geteuid() == 0:  # whom permissions do not bind
        os.setuid(65534)
    for write in (fpdb.open, lambda path: fpdb.create(path / "inner", fpdb.Bits(8))):
        with pytest.raises(ReadOnlyError):
            write(path)
    with fpdb.open(path, readonly=True) as db:
        return answers(db, SAMPLES["bits"]), db.check().ok


@has_modes
@pytest.mark.parametrize("has_lock_file", [True, False])
def test_a_read_only_folder_can_be_searched_and_checked(has_lock_file):
    with tempfile.TemporaryDirectory() as folder:
        with build(path := Path(folder), SAMPLES["bits"]) as db:
            expected = answers(db, SAMPLES["bits"]), db.check().ok
        if not has_lock_file:
            (path / "lock.mdb").unlink()
        for each in (*path.iterdir(), path):
            each.chmod(0o555)
        assert in_a_child(search_as_a_stranger, path) == expected


def script(source, *arguments):
    command = [sys.executable, "-c", f"import fpdb, sys, numpy as np\n{source}", *arguments]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=environment, **INTERRUPTIBLE
    )


@caps_memory
def test_input_past_each_limit_is_refused_in_a_gigabyte(tmp_path):
    from tools.reliability import limits

    source = """
import warnings
from tools.reliability import limits
warnings.simplefilter("ignore")  # Pillow has its own say on so many pixels
for what, (message, _) in limits.refusals(sys.argv[1]).items():
    print(what, message)
"""
    lines = script(source, tmp_path).communicate()[0].splitlines()
    assert len(lines) == len(limits.PAST_A_LIMIT) and all(map(str.startswith, lines, limits.PAST_A_LIMIT))


@caps_memory
def test_a_database_outgrows_its_first_map_in_a_capped_address_space(tmp_path):
    source = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))
from fpdb.store import room
room._MOST_ROOM = room._WINDOWS_ROOM = 8 << 20
with fpdb.create(sys.argv[1], fpdb.Bits(64)) as db, fpdb.open(sys.argv[1], readonly=True) as reader:
    for name in range(12):
        db.add(name, bytes([name]) * 8, {"notes": bytes(1 << 20)})
        assert reader.search(bytes([name]) * 8)[0].name == name
    db.compact()
    print(db.check().items)
"""
    assert script(source, tmp_path).communicate()[0] == "12\n"


def test_closing_waits_for_a_running_search_and_refuses_the_next(tmp_path):
    values, started = codes(5000), threading.Event()

    def queries():
        started.set()
        while not db._gate.closed:
            time.sleep(0.001)
        yield from values[:100]

    with fpdb.create(tmp_path, fpdb.Bits(64)) as db, ThreadPoolExecutor(1) as pool:
        db.add_many(range(5000), values)
        search = pool.submit(db.search_many, queries(), threads=2)
        started.wait()
        db.close()
        assert [matches[0].name for matches in search.result()] == list(range(100))
        with pytest.raises(StateError):
            db.search(values[0])


INTERRUPTED = """
import signal
with fpdb.open(sys.argv[1]) as db:
    queries = np.broadcast_to(np.uint8(85), (10**9, 8))
    try:
        print(flush=True)
        {}
    except KeyboardInterrupt:
        print(len(db), len(db.search(bytes(8))))
"""


@pytest.mark.parametrize(
    "call",
    [
        "db.search_many(queries, max_distance=12, recall=1, threads=1)",
        "db.search_many(queries, radius=6, threads=2)",
        "db.add('late', bytes(8))",
    ],
)
def test_ctrl_c_ends_a_long_search_or_a_wait_for_the_writer(tmp_path, call):
    with fpdb.create(tmp_path, fpdb.Bits(64)) as db:
        db.add_many(range(50_000), codes(50_000))
        with db.transaction(), script(INTERRUPTED.format(call), tmp_path) as child:
            try:
                child.stdout.readline()
                time.sleep(0.2)
                press_ctrl_c(child)
                assert child.communicate(timeout=120)[0].endswith("50000 1\n") and child.returncode == 0
            finally:
                child.kill()
