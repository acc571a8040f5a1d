"""A database inside real applications: replaced files, other users, containers, greenlets and workers."""

import copy
import itertools
import multiprocessing
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from systems import WINDOWS, forks, links, moves_open_files, not_on_windows

import fpdb
from fpdb.errors import ReadOnlyError, StateError, StorageError
from fpdb.store import mapping, sharing
from tools.reliability import ledger
from tools.reliability.ledger import GROUPS, put, state_of

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
as_root = pytest.mark.skipif(WINDOWS or os.geteuid() != 0, reason="only POSIX's root can become another user")
NOBODY = 65534
ADVANCE = """
from tools.reliability.ledger import fpdb, put, small_scale, state_of
with small_scale(), fpdb.open(sys.argv[1]) as db:
    for _ in range(9):
        put(db, state_of(db) + 1)
"""


@pytest.fixture
def path():
    with tempfile.TemporaryDirectory(dir=ledger.MEMORY) as folder, ledger.small_scale():
        os.chmod(folder, 0o755)
        ledger.create(Path(folder, "db"))
        yield Path(folder, "db")


def in_a_child(work, *arguments):
    assert os.waitpid(ledger.fork(work, *arguments), 0)[1] == 0


@contextmanager
def paused_child(work):
    """The child runs until it calls its argument, and goes on when the block ends."""
    ours, theirs = multiprocessing.Pipe()
    child = ledger.fork(work, lambda: (theirs.send(None), theirs.recv()))
    theirs.close()
    try:
        ours.recv()
        yield child
    finally:
        with suppress(OSError):
            ours.send(None)
        status = os.waitpid(child, 0)[1]
    assert status in (0, signal.SIGKILL)


@contextmanager
def paused_python(statement, path):
    """As `paused_child`, in a new interpreter that has the database open."""
    start = "import fpdb; db = fpdb.open(sys.argv[1]); pause = lambda: (print(flush=True), sys.stdin.read())"
    with python(f"{start}\n{statement}", path) as child:
        child.stdout.readline()
        yield
        child.communicate()
    assert child.returncode == 0


def advance(path, commits=1):
    with fpdb.open(path) as db:
        for _ in range(commits):
            put(db, state_of(db) + 1)


def assert_at(path, number):
    with fpdb.open(path) as db:
        assert state_of(db) == number and db.check().ok


def become_nobody():
    os.setgid(NOBODY)
    os.setuid(NOBODY)


# Files that change under a handle


def swap_folder(path, other):
    shutil.rmtree(path)
    other.rename(path)


def swap_data(path, other):
    os.replace(other / "data.mdb", path / "data.mdb")


def copy_over_data(path, other):
    shutil.copyfile(other / "data.mdb", path / "data.mdb")


@moves_open_files
@pytest.mark.parametrize("swap", [swap_folder, swap_data, copy_over_data])
@pytest.mark.parametrize("commits", [1, 2, 3, 4, 7])
def test_handles_follow_the_path_while_another_process_idles_on_the_old_files(path, swap, commits):
    """The new file has fewer commits than the old one, as many, or more."""
    with fpdb.create(other := path.with_name("other"), fpdb.Bits(64)) as new:
        for number in range(101 - commits, 100):
            put(new, number)
        with new.transaction() as txn:
            for number in (100, 101, 102):
                put(txn, number)

    def idle(pause):
        assert state_of(db) == GROUPS
        pause()
        assert state_of(db) == 104
        put(db, 105)

    with fpdb.open(path) as db, fpdb.open(path, readonly=True) as reader:
        with paused_child(idle):
            assert state_of(reader) == GROUPS
            swap(path, other)
            put(db, 103)
            assert state_of(reader) == 103
            in_a_child(advance, path)
        assert state_of(reader) == 105
    assert_at(path, 105)


@links
def test_a_link_that_is_switched_moves_only_the_handles_that_use_it(path):
    (link := path.with_name("current")).symlink_to(path)
    with fpdb.open(link) as following, fpdb.open(path) as staying, following.snapshot() as snapshot:
        staying.backup(rebuilt := path.with_name("rebuilt"))
        advance(rebuilt, 5)
        path.with_name("next").symlink_to(rebuilt)
        os.replace(path.with_name("next"), link)
        assert [state_of(each) for each in (following, staying, snapshot)] == [GROUPS + 5, GROUPS, GROUPS]


@moves_open_files
def test_with_nothing_at_the_path_reads_go_on_and_writes_are_refused(path):
    with fpdb.open(path) as db:
        path.rename(away := path.with_name("away"))
        assert state_of(db) == GROUPS
        with pytest.raises(FileNotFoundError):
            put(db, GROUPS + 1)
        away.rename(path)
        put(db, GROUPS + 1)
    assert_at(path, GROUPS + 1)


@moves_open_files
@pytest.mark.parametrize("swap", [swap_folder, swap_data, copy_over_data])
def test_a_transaction_whose_database_is_replaced_is_not_acknowledged(path, swap):
    with fpdb.open(path) as db:
        db.backup(other := path.with_name("other"))
        with pytest.raises(StateError, match="replaced"), db.transaction() as txn:
            put(txn, GROUPS + 1)
            swap(path, other)
    assert_at(path, GROUPS)


@moves_open_files
def test_a_handle_does_not_follow_to_another_kind(path):
    with fpdb.open(path) as db:
        fpdb.create(other := path.with_name("other"), fpdb.Bits(128)).close()
        swap_folder(path, other)
        for call in (lambda: len(db), lambda: db.add("a", bytes(8))):
            with pytest.raises(StateError, match="Open it again"):
                call()


@moves_open_files
def test_a_deleted_lock_file_ends_old_snapshots_and_costs_no_commit(path):
    with fpdb.open(path) as db:
        with db.snapshot() as snapshot:
            (path / "lock.mdb").unlink()
            in_a_child(advance, path, 6)
            with pytest.raises(StateError, match="overwritten"):
                state_of(snapshot)
        put(db, state_of(db) + 1)
    assert_at(path, GROUPS + 7)


@moves_open_files
def test_a_lock_file_that_a_dying_opener_of_release_1_left_at_zero_is_replaced(path):
    def zero_the_commit_number():
        with open(path / "lock.mdb", "r+b", buffering=0) as file:
            file.seek(file.read(128).index((2 + GROUPS).to_bytes(8, "little"), 8))
            file.write(bytes(8))

    with fpdb.open(path) as db:
        in_a_child(zero_the_commit_number)
        in_a_child(advance, path)
        assert state_of(db) == GROUPS + 1


# Readers


def test_copying_the_folder_leaves_a_snapshot_protected(path):
    with fpdb.open(path) as db, db.snapshot() as snapshot:
        shutil.copytree(path, path.with_name("copy"))
        python(ADVANCE, path).communicate()
        assert (state_of(snapshot), state_of(db)) == (GROUPS, GROUPS + 9)


@as_root
def test_a_server_that_forks_and_drops_its_privileges_reads_rightly_or_not_at_all(path):
    def serve(pause):
        become_nobody()
        with pytest.raises(ReadOnlyError, match="let that user write"):
            put(db, 99)
        with db.snapshot() as snapshot:
            assert state_of(snapshot) == GROUPS
            pause()
            with pytest.raises(StateError, match=r"lock\.mdb"):
                state_of(snapshot)
        assert state_of(db) == GROUPS + 9

    with fpdb.open(path) as db, paused_child(serve):
        advance(path, 9)


@as_root
@pytest.mark.parametrize("operation", ["search_many", "backup", "export"])
def test_a_long_call_without_a_slot_gives_nothing_once_writers_overtake_it(path, operation):
    (out := path.with_name("out")).mkdir()
    os.chown(out, NOBODY, NOBODY)

    def read(pause):
        become_nobody()
        with fpdb.open(path, readonly=True) as db, pytest.raises(StateError, match="overwritten"):
            state_of(db)
            if operation == "search_many":
                db.search_many((pause() and bytes(8) for _ in range(1)), k=None, max_distance=64, threads=1)
            else:
                getattr(db, operation)(out / "copy", progress=lambda done, _: done or pause())
        assert os.listdir(out) == []

    with paused_child(read):
        advance(path, 9)


@as_root
@pytest.mark.parametrize("stale_lock_file", [False, True])
def test_a_backup_that_root_has_read_can_be_written_by_its_owner(path, stale_lock_file):
    for each in (path, path / "data.mdb"):
        os.chown(each, NOBODY, NOBODY)
    if not stale_lock_file:
        (path / "lock.mdb").unlink()
    assert_at(path, GROUPS)
    assert stale_lock_file or (path / "lock.mdb").stat().st_uid == NOBODY
    in_a_child(lambda: (become_nobody(), advance(path)))
    assert_at(path, GROUPS + 1)


def test_a_writer_joins_a_reader_that_opened_beside_a_transaction_and_has_a_snapshot(path):
    with paused_python("with db.transaction(): pause()", path):
        reader = fpdb.open(path, readonly=True)
    with reader, reader.snapshot() as snapshot:
        advance(path, 5)
        assert (state_of(snapshot), state_of(reader)) == (GROUPS, GROUPS + 5)


def test_a_reader_opens_beside_a_writer_that_is_stopped_inside_a_commit(path, monkeypatch):
    monkeypatch.setattr(mapping, "_READER_PATIENCE", 0)
    with paused_python("with db._store.locked() as locked: locked.write(lambda _: pause())", path):
        reader = fpdb.open(path, readonly=True)
        assert state_of(reader) == GROUPS
    with reader:
        advance(path)
        assert state_of(reader) == GROUPS + 1


def test_reads_go_on_while_a_compaction_waits_for_a_snapshot(path, monkeypatch):
    monkeypatch.setattr(sharing, "_HOLD_SECONDS", 0.01)
    with fpdb.open(path) as db, ThreadPoolExecutor(1) as pool:
        with db.snapshot():
            compaction = pool.submit(db.compact)
            for _ in range(10):
                time.sleep(0.01)
                assert state_of(db) == GROUPS and not compaction.done()
        compaction.result()


@forks
def test_a_child_forked_during_a_backup_can_open_it(path):
    started, forked, copied = threading.Event(), threading.Event(), path.with_name("copy")
    with fpdb.open(path) as db, ThreadPoolExecutor(1) as pool:
        backup = pool.submit(db.backup, copied, progress=lambda *_: (started.set(), forked.wait()))
        started.wait()
        with paused_child(lambda pause: (pause(), assert_at(copied, GROUPS))):
            forked.set()
            backup.result()


# Ctrl-C


def interrupt_at(point, call):
    """Raise KeyboardInterrupt where the interpreter may: on entering a function, and after a built-in."""
    points = itertools.count()

    def profile(frame, event, _):
        in_fpdb = frame.f_globals.get("__name__", "").startswith(("fpdb.", "contextlib"))
        if event in ("call", "c_return") and in_fpdb and next(points) == point:
            raise KeyboardInterrupt

    sys.setprofile(profile)
    try:
        call()
    except KeyboardInterrupt as error:
        return error
    finally:
        sys.setprofile(None)
    return None


def in_a_snapshot(db):
    with db.snapshot() as snapshot:
        len(snapshot)


def open_and_close(db):
    with fpdb.open(db.path.with_name("copy")):
        pass


CALLS = {
    "search": (1, lambda db: db.search(bytes(8))),
    "snapshot": (1, in_a_snapshot),
    "open": (1, open_and_close),
    "write": (3, lambda db: put(db, GROUPS)),
    "compact": (11, lambda db: db.compact()),
}


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("call", CALLS)
def test_ctrl_c_at_any_point_leaves_nothing_held_though_its_traceback_is_kept(path, call):
    step, act = CALLS[call]
    with fpdb.open(path) as db:
        db.backup(path.with_name("copy"))
        for point in itertools.count(0, step):
            len(db)
            if (kept := interrupt_at(point, lambda: act(db))) is None:
                break
            assert not any(shared.readings for shared in sharing.SharedFile._all.values()), kept
            with db.transaction():
                pass
        assert point > 20 and state_of(db) == GROUPS
    compact = "import fpdb\nfor each in sys.argv[1:]: fpdb.open(each).compact()"
    with python(compact, path, path.with_name("copy")) as child:
        assert child.wait() == 0


# Deployments


def python(source, *arguments, prefix=()):
    command = [*prefix, sys.executable, "-c", f"import sys\n{source}", *arguments]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def require_namespaces(*flags):
    if not shutil.which("unshare") or subprocess.run(["unshare", *flags, "true"]).returncode:
        pytest.skip("needs Linux's namespaces")
    return ["unshare", *flags]


def test_of_two_containers_with_one_process_id_the_second_can_read_and_is_told_why_it_cannot_write(path):
    container = require_namespaces("--map-root-user", "--pid", "--fork")
    first = "import fpdb; db = fpdb.open(sys.argv[1]); print(flush=True); input(); db.remove(0)"
    second = """
import fpdb
print(len(fpdb.open(sys.argv[1], readonly=True)))
try:
    fpdb.open(sys.argv[1])
except fpdb.Error as error:
    print(error)
"""
    with python(first, path, prefix=container) as holder:
        holder.stdout.readline()
        count, refusal = python(second, path, prefix=container).communicate()[0].splitlines()
        holder.communicate("\n")
    assert int(count) == GROUPS * ledger.ROWS and "PID namespace" in refusal and holder.returncode == 0


def test_the_slots_of_a_killed_process_are_freed_by_the_next_one_with_its_id(path):
    container = require_namespaces("--map-root-user", "--pid", "--fork")
    source = "import fpdb, os; snapshot = fpdb.open(sys.argv[1]).snapshot(); os._exit(0)"
    with fpdb.open(path) as db:
        for _ in range(2):
            python(source, path, prefix=container).communicate()
        assert len(db._store.environment.follow().mapping.env.readers().splitlines()[1:]) == 1


def test_a_backup_and_a_restore_go_into_an_empty_mount_point(path):
    source = """
import fpdb, os, subprocess
os.chdir(sys.argv[1])
db = fpdb.open("db")
db.export("export")
for folder, fill in (("a", db.backup), ("b", lambda folder: fpdb.restore(folder, "export"))):
    subprocess.run(f"mkdir {folder} && mount -t tmpfs none {folder} && mkdir {folder}/lost+found", shell=True)
    fill(folder)
    print(os.path.ismount(folder), len(fpdb.open(folder)) == len(db), *sorted(os.listdir(folder)))
"""
    child = python(source, path.parent, prefix=require_namespaces("--map-root-user", "--mount"))
    assert child.communicate()[0] == "True True data.mdb lock.mdb lost+found\n" * 2


@not_on_windows("Windows has no such limit to set")
def test_700_databases_are_open_at_once_or_the_limit_is_named(path):
    import resource

    def open_all():
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        folders = [shutil.copytree(empty, path.with_name(str(number))) for number in range(700)]
        resource.setrlimit(resource.RLIMIT_NOFILE, (100, most))
        handles = []
        with pytest.raises(StorageError, match="ulimit -n"):
            handles.extend(map(fpdb.open, folders))
        resource.setrlimit(resource.RLIMIT_NOFILE, (4096, most))
        handles.extend(map(fpdb.open, folders))
        handles[-1].add("a", bytes(8))

    fpdb.create(empty := path.with_name("empty"), fpdb.Bits(64)).close()
    (empty / "lock.mdb").unlink()
    in_a_child(open_all)


@pytest.mark.parametrize("order", ["patch_all(); import fpdb", "import fpdb; patch_all()"])
def test_greenlets_take_turns_to_write(path, order):
    pytest.importorskip("gevent")
    source = f"""
import faulthandler, gevent
from gevent.monkey import patch_all
{order}
faulthandler.dump_traceback_later(60, exit=True)
db = fpdb.open(sys.argv[1])
def write(name):
    with db.transaction() as txn:
        gevent.sleep(0.01)
        txn.add(name, bytes(8), {{"before": len(txn)}})
gevent.joinall([gevent.spawn(write, name) for name in "abc"], raise_error=True)
print(sorted(db[name].metadata["before"] for name in "abc"))
"""
    assert python(source, path).communicate()[0] == "[36, 37, 38]\n"


def test_a_database_reopens_in_a_worker_process(path):
    with fpdb.open(path) as db, ProcessPoolExecutor(1, ledger.PROCESSES) as pool:
        pool.submit(put, db, GROUPS + 1).result()
        assert state_of(db) == GROUPS + 1
        with db.snapshot() as snapshot, db.transaction() as txn:
            for each in (snapshot, txn):
                with pytest.raises(TypeError, match="Send the Database"):
                    pickle.dumps(each)
    with fpdb.open(path, readonly=True) as reader, copy.copy(reader) as twin, pytest.raises(ReadOnlyError):
        put(twin, 99)
