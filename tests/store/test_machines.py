"""A database among the ways of each system: page sizes, address space, room to grow, and LMDB's mutexes."""

import os
import struct
import subprocess
import sys
import threading

import lmdb
import pytest
from samples import SAMPLES, answers, build, codes

import fpdb
from fpdb import system
from fpdb.errors import DamagedError, StateError
from fpdb.store import room, sharing

MEGABYTE = {"notes": bytes(range(256)) * 4096}


def python(source, *arguments):
    command = [sys.executable, "-c", f"import fpdb, sys\n{source}", *arguments]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def copy_with_pages(source, target, page_size):
    """As LMDB writes it on a machine with such pages. It takes their size from the two of an empty file."""
    target.mkdir()
    lmdb.open(str(target), map_size=1 << 20, lock=False).close()
    meta = bytearray((target / "data.mdb").read_bytes()[:152])
    struct.pack_into("<I", meta, 40, page_size)
    (target / "data.mdb").write_bytes(
        meta.ljust(page_size, b"\0") + (b"\1" + meta[1:]).ljust(page_size, b"\0")
    )
    with (
        lmdb.open(str(source), readonly=True, lock=False, max_dbs=999) as old,
        lmdb.open(str(target), map_size=1 << 26, lock=False, max_dbs=999, sync=False) as new,
    ):
        with old.begin() as txn:
            names = list(txn.cursor().iternext(values=False))
        for name in names:
            ours, theirs = old.open_db(name, create=False), new.open_db(name)
            with old.begin(ours) as reading, new.begin(theirs, write=True) as writing:
                writing.cursor().putmulti(reading.cursor())
        assert new.stat()["psize"] == page_size


@pytest.mark.parametrize("page_size", [1 << 12, 1 << 14, 1 << 15])
def test_a_file_with_the_pages_of_any_machine_is_read_written_and_repaired(tmp_path, page_size):
    """LMDB's pages are the machine's, up to 32 KB."""
    with build(tmp_path / "here", sample := SAMPLES["bits"]) as db:
        db.add_many(range(10, 5010), codes(5000))
        expected = list(db.items()), answers(db, sample), db.search(bytes(8), 20, recall=1)
    copy_with_pages(tmp_path / "here", path := tmp_path / "there", page_size)
    with fpdb.open(path) as db:
        assert (list(db.items()), answers(db, sample), db.search(bytes(8), 20, recall=1)) == expected
        db.add("new", bytes(8), {"notes": "findable" * 9000})
        assert db.search(bytes(8))[0].name == "new" and db.check().ok
    (path / "data.mdb").write_bytes((path / "data.mdb").read_bytes().replace(b"findable", b"Findable", 1))
    report = fpdb.check(path, repair=True)
    assert report.repaired and report.lost == ["new"] and fpdb.check(path).ok


def test_maps_leave_half_of_a_small_address_space_to_the_program(tmp_path, monkeypatch):
    monkeypatch.setattr(system, "address_space", lambda: 1 << 39)
    with fpdb.create(tmp_path, fpdb.Bits(64)) as db:
        head = db._store.environment.follow().mapping._head
        sizes = [next(room.map_sizes(head, 0, others, writable=True)) for others in range(500)]
    assert sum(sizes) <= 1 << 38 and min(sizes) > 50 << 20


@pytest.fixture
def little_room(monkeypatch):
    monkeypatch.setattr(room, "_MOST_ROOM", 8 << 20)
    monkeypatch.setattr(room, "_WINDOWS_ROOM", 8 << 20)
    monkeypatch.setattr(sharing, "_DRAIN_SECONDS", 0.01)


@pytest.mark.usefixtures("little_room")
def test_a_snapshot_always_finds_room_beside_it_and_only_its_end_is_an_error(tmp_path):
    with fpdb.create(tmp_path, fpdb.Bits(64)) as db:
        for name in range(14):
            with db.snapshot():
                db.add(name, bytes(8), MEGABYTE if name % 2 else None)
                db.remove(name)
        with db.snapshot(), pytest.raises(StateError, match="snapshot open"):
            db.add_many(range(40), codes(40), [MEGABYTE] * 40)
        db.add_many(range(40), codes(40), [MEGABYTE] * 40)
        assert db.check().items == 40


@pytest.mark.usefixtures("little_room")
def test_a_process_follows_a_file_that_another_grows(tmp_path):
    fpdb.create(tmp_path, fpdb.Bits(64)).close()
    source = "fpdb.open(sys.argv[1]).add_many(range(30), [bytes(8)] * 30, [{1: bytes(1 << 20)}] * 30)"
    with fpdb.open(tmp_path, readonly=True) as db:
        python(source, tmp_path).communicate()
        assert len(db[29].metadata[1]) == 1 << 20


def test_the_file_is_as_long_as_its_data_and_reading_leaves_it_as_it_was(tmp_path):
    data = tmp_path / "data.mdb"
    with fpdb.create(tmp_path, fpdb.Bits(64)) as db:
        db.add("a", bytes(8), MEGABYTE)
        size = db.info()["file_bytes"]
        assert data.stat().st_size < 1 << 30
    before = data.read_bytes(), data.stat().st_mtime_ns
    assert len(before[0]) == size < 3 << 20
    for readonly in (True, False):
        with fpdb.open(tmp_path, readonly=readonly) as db:
            assert len(db) == 1
        assert (data.read_bytes(), data.stat().st_mtime_ns) == before


def test_a_file_that_is_cut_short_is_not_filled_up(tmp_path):
    with fpdb.create(tmp_path, fpdb.Bits(64)) as db:
        db.add("a", bytes(8), MEGABYTE)
    os.truncate(tmp_path / "data.mdb", 1 << 19)
    with pytest.raises(DamagedError, match="cut short"):
        fpdb.open(tmp_path)
    assert os.path.getsize(tmp_path / "data.mdb") == 1 << 19


# What a process holds at the moment of its death. Only where LMDB has semaphores can the second be staged.
HOLDERS = {
    "writer": "locked = (block := db._store.locked()).__enter__(); locked.write(lambda _: wait())",
    "reader": """
lock = db._store.environment.follow().mapping._lock
with lock.taking_slots():
    for semaphore in lock._semaphores[:1]:
        fpdb.system.semaphores._libc.sem_wait(semaphore._address)
    wait()
""",
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_killed_process_blocks_nobody(tmp_path, holder):
    source = f"wait = lambda: (print(flush=True), input()); db = fpdb.open(sys.argv[1])\n{HOLDERS[holder]}"
    db = fpdb.create(tmp_path, fpdb.Bits(64))
    db.add("before", bytes(8))
    snapshot = db.snapshot()
    with python(source, tmp_path) as child:
        assert child.stdout.readline() == "\n"
        child.kill()
    writer = threading.Thread(target=db.add, args=("after", bytes(8)), daemon=True)
    writer.start()
    writer.join(60)
    assert not writer.is_alive()
    with db, snapshot:
        assert (list(db), list(snapshot)) == (["before", "after"], ["before"])
