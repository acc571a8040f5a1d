"""Transactions beside other threads and processes, and the traps of LMDB that they must avoid."""

import gc
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from codes import answer, nearest, random_codes
from systems import CAN_LINK, forks

import fpdb

CODES = random_codes(12_000, 64)

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


@pytest.fixture
def db(tmp_path):
    with fpdb.create(tmp_path / "db", fpdb.Bits(64)) as db:
        db.add_many(range(6000), CODES[:6000])
        yield db


def elsewhere(db, code, readonly=False):
    """Run code in a new process that has the database open."""
    script = f"import sys, fpdb\ndb = fpdb.open(sys.argv[1], readonly={readonly})\n{code}"
    return subprocess.check_output([sys.executable, "-c", script, db.path], text=True, timeout=120).strip()


def in_a_fork(work):
    if (child := os.fork()) == 0:
        try:
            work()
            os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0


def churn(db, rounds=4):
    """Replace everything, so that LMDB reuses any page that it takes for free."""
    for seed in range(rounds):
        db.add_many(range(6000), random_codes(6000, 64, seed + 10))


def assert_original(reader):
    assert answer(reader.search(CODES[77], 3, recall=1)) == nearest(CODES[:6000], CODES[77], 3)


def test_transaction_is_seen_by_itself_alone_until_it_ends(db):
    with db.transaction() as txn:
        txn.add_many(range(6000, 12_000), CODES[6000:])
        txn.remove(0)
        assert answer(txn.search(CODES[9000])) == [(9000, 0)] and 0 not in txn
        assert len(db) == 6000 and 0 in db
        assert elsewhere(db, "print(len(db))", readonly=True) == elsewhere(db, "print(len(db))") == "6000"
    assert elsewhere(db, "print(len(db))") == "11999"


def test_transaction_that_raises_leaves_nothing(db):
    with pytest.raises(KeyboardInterrupt), db.transaction() as txn:
        txn.add_many(range(3000, 9000), CODES[6000:])
        assert len(txn) == 9000
        raise KeyboardInterrupt
    assert len(db) == 6000
    assert_original(db)
    with pytest.raises(fpdb.Error, match="has ended"):
        txn.add("late", CODES[0])


def test_snapshot_does_not_change(db):
    with db.snapshot() as snapshot:
        churn(db)
        db.reindex(fpdb.FingerprintHash(8))
        assert_original(snapshot)


def test_results_outlive_the_database(db):
    db.add("a", CODES[0], {"blob": b"x" * 9000})
    item = db["a"]
    db.close()
    assert item.metadata == {"blob": b"x" * 9000} and item.fingerprint.data == np.packbits(CODES[0]).tobytes()


def test_reader_follows_another_process_to_tables_that_did_not_exist(db):
    assert_original(db)
    elsewhere(db, "db.reindex(fpdb.FingerprintHash(4))")
    assert db.kind.index == fpdb.FingerprintHash(4)
    assert 5 in db.postings(15, int(np.packbits(CODES[5])[7] & 15))


def test_no_read_transaction_stays_open_between_calls(db):
    db.search(CODES[0])
    next(iter(db))
    db.snapshot()
    gc.collect()
    size = db.info()["file_bytes"]
    for _ in range(100):
        db.add("one", CODES[0])
    assert db.info()["file_bytes"] - size < 200_000


def test_folder_may_be_opened_twice_in_either_order(db, tmp_path):
    db.close()
    other_way = tmp_path / ("link" if CAN_LINK else "DB")
    if CAN_LINK:
        other_way.symlink_to(db.path)
    with fpdb.open(db.path, readonly=True) as reader, reader.snapshot() as snapshot:
        with fpdb.open(other_way) as writer:
            writer.remove(1)
        assert (len(reader), len(snapshot)) == (5999, 6000)
        with pytest.raises(PermissionError, match="readonly"):
            reader.remove(2)


def test_reader_that_opened_beside_a_writer_can_be_joined_by_one(db):
    script = "db.search(bytes(8)); print(flush=True); input(); fpdb.open(db.path).remove(1); print(len(db))"
    with db.transaction():
        command = [
            sys.executable,
            "-c",
            f"import sys, fpdb; db = fpdb.open(sys.argv[1], readonly=True); {script}",
        ]
        reader = subprocess.Popen(
            [*command, db.path], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        reader.stdout.readline()
    assert reader.communicate("\n", timeout=120)[0] == "5999\n"


@forks
def test_forked_child_reads_and_writes_without_harming_the_parents_snapshot(db):
    def child():
        with pytest.raises(fpdb.Error, match="forked"):
            len(snapshot)
        assert_original(db)
        churn(db)
        db.close()

    with db.snapshot() as snapshot:
        in_a_fork(child)
        churn(db)
        assert_original(snapshot)


@forks
def test_child_forked_inside_a_transaction_cannot_use_it(db):
    def child():
        assert len(db) == 6000
        with pytest.raises(fpdb.Error, match="Only the thread"):
            txn.remove(1)

    with db.transaction() as txn:
        txn.remove(0)
        in_a_fork(child)
    assert len(db) == 5999


def test_misuse_that_would_hang_or_lose_writes_is_refused(db):
    with db.transaction() as txn, ThreadPoolExecutor() as pool, fpdb.open(db.path) as twin:
        txn.remove(0)
        for misuse in (
            db.close,
            lambda: db.remove(1),
            lambda: twin.remove(1),
            pool.submit(txn.remove, 1).result,
        ):
            with pytest.raises(RuntimeError) as raised:
                misuse()
            assert isinstance(raised.value, fpdb.Error)
    assert len(db) == 5999


def test_commit_from_another_thread_is_refused(db):
    block = db.transaction()
    block.__enter__().remove(0)
    with ThreadPoolExecutor() as pool, pytest.raises(fpdb.Error, match="thread"):
        pool.submit(block.__exit__, None, None, None).result()
    db.remove(1)
    assert 0 in db and 1 not in db


def test_writers_take_turns_while_readers_see_whole_commits(db):
    db.add_many(["a", "b"], CODES[:2], [{"count": 0}] * 2)
    done = threading.Event()

    def write():
        for _ in range(20):
            with db.transaction() as txn:
                for name in "ab":
                    txn.set_metadata(name, {"count": txn[name].metadata["count"] + 1})

    def read():
        while not done.wait(0.001):
            with db.snapshot() as snapshot:
                assert snapshot["a"].metadata == snapshot["b"].metadata

    with ThreadPoolExecutor(5) as pool:
        readers = [pool.submit(read) for _ in range(2)]
        try:
            for writer in [pool.submit(write) for _ in range(3)]:
                writer.result()
        finally:
            done.set()
        for reader in readers:
            reader.result()
    assert db["b"].metadata == {"count": 60}
