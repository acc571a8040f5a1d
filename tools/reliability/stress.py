"""Processes and threads open, read, write, fork, compact and close, while faults strike at random.

No handle stays open throughout. A call may fail only if a fault struck it, and whatever it returns must be
that of a committed state with every commit that had been acknowledged.
"""

import argparse
import ctypes
import mmap
import os
import resource
import select
import shutil
import signal
import tempfile
import threading
import time
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path
from random import Random

import numpy as np

import fpdb
from fpdb.errors import StateError
from tools.reliability import ledger as ledgers
from tools.reliability.ledger import BrokenPromiseError, Ledger, fork

FAULTS = ("kills", "interrupts", "no descriptors", "no memory", "lost locks", "replacements")
EVENTS = (*FAULTS, "answers", "commits", "compactions", "opens", "forks", "calls refused after a replacement")
HANG_SECONDS = 120
NOBODY = 65534


class Run:
    """What all processes share."""

    def __init__(self, folder, faults, workers):
        self.path, self.faults = folder / "db", faults
        self.ledger = Ledger(folder / "findings")
        cells = np.frombuffer(mmap.mmap(-1, 8 * (2 + (workers + 1) * len(EVENTS))), np.int64)
        self.stopped, self.swaps = cells[0:1], cells[1:2]  # swaps is odd during one
        self._counts = cells[2:].reshape(workers + 1, -1)
        self.row = workers

    def count(self, event):
        self._counts[self.row, EVENTS.index(event)] += 1

    def progress(self, row):
        return self._counts[row].sum()

    def tally(self):
        return Counter(dict(zip(EVENTS, self._counts.sum(axis=0).tolist(), strict=True)))

    @contextmanager
    def watching(self, context):
        """A call that no fault strikes may only be refused because the database was replaced during it."""
        swaps = int(self.swaps[0])
        with self.ledger.watching(context):
            try:
                yield
            except StateError:
                if swaps % 2 == 0 and swaps == self.swaps[0]:
                    raise
                self.count("calls refused after a replacement")


# What applications do


def ask(run, db, random):
    run.ledger.ask(db)
    run.count("answers")


def commit(run, db, random):
    run.ledger.commit(db)
    run.count("commits")


def request(run, db, random):
    """Open, use and close a handle of one's own."""
    readonly = random.random() < 0.6
    with fpdb.open(run.path, readonly=readonly) as own:
        run.count("opens")
        (ask if readonly else commit)(run, own, random)


def hold_snapshot(run, db, random):
    at_least = run.ledger.acknowledged()
    with db.snapshot() as snapshot:
        number = run.ledger.ask(snapshot, at_least)
        if "lost locks" in run.faults:
            with suppress(FileNotFoundError):  # just after a replacement
                (run.path / "lock.mdb").open("rb").close()
                run.count("lost locks")
        time.sleep(random.uniform(0, 0.03))
        if ledgers.state_of(snapshot) != number:
            raise BrokenPromiseError("a snapshot changed")


def compact(run, db, random):
    with suppress(StateError), fpdb.open(run.path) as own:  # refused while another process has it open
        own.compact()
        run.count("compactions")


def in_threads(run, db, random):
    def work(action, seed):
        with run.watching("in threads"):
            action(run, db, Random(seed))

    actions = random.choices([ask, commit, request] if db else [request], k=3)
    threads = [threading.Thread(target=work, args=(action, random.random())) for action in actions]
    for thread in threads:
        thread.start()
    if db and random.random() < 0.1:
        in_a_fork(run, db, random)
    for thread in threads:
        thread.join()


def in_a_fork(run, db, random):
    run.count("forks")
    run.ledger.reap(fork(in_threads, run, db, Random(random.random())), "in a fork")


# Faults


def interrupted(run, db, random):
    """The error is kept, as a notebook keeps it, and with it all that its frames refer to."""
    kept = []
    try:
        try:
            signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-5, 3e-3))
            random.choice([ask, commit, request] if db else [request])(run, db, random)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    except KeyboardInterrupt as error:
        kept.append(error)
        run.count("interrupts")
    with run.watching("after an interrupt"):
        (commit if db else request)(run, db, random)


def starved(run, db, random, fault):
    """Allow a little more than is in use, so that the shortage strikes anywhere in the call."""
    if fault == "no descriptors":
        os.close(lowest_free := os.dup(0))
        which, limit = resource.RLIMIT_NOFILE, lowest_free + random.randrange(6)
    else:
        in_use = int(Path("/proc/self/statm").read_text().split()[0]) * mmap.PAGESIZE
        which, limit = resource.RLIMIT_AS, in_use + random.randrange(5 << 20)
    before = resource.getrlimit(which)
    with run.ledger.watching(fault, (fpdb.Error, MemoryError)):
        try:
            try:
                resource.setrlimit(which, (limit, before[1]))
                random.choice([commit, request] if db else [request])(run, db, random)
            finally:
                resource.setrlimit(which, before)
        except Exception:
            run.count(fault)
            raise


def as_another_user(run, db, random):
    """Who may not write to the lock file, and so may be told that writers have overtaken a read."""

    def read():
        os.setuid(NOBODY)
        for action in random.choices([ask, hold_snapshot], k=10):
            with run.ledger.watching("as another user", StateError):
                action(run, db, random)

    run.count("lost locks")
    run.ledger.reap(fork(read), "as another user")


def replace(run, random):
    """Put a copy in the place of the data file or the folder, or delete the lock file.

    The transaction keeps the copy and the original equal.
    """
    copy = run.path.with_name("copy")
    run.swaps += 1
    with run.ledger.watching("replacing"), fpdb.open(run.path) as db, db.transaction():
        db.backup(copy)
        if (draw := random.random()) < 0.4:
            os.replace(copy / "data.mdb", run.path / "data.mdb")
        elif draw < 0.6:
            (run.path / "lock.mdb").unlink()
        else:
            at_cwd, exchange = -100, 2
            assert not ctypes.CDLL(None).renameat2(at_cwd, bytes(copy), at_cwd, bytes(run.path), exchange)
        run.count("replacements")
    run.swaps += 1
    shutil.rmtree(copy, ignore_errors=True)


def worker(run, row, seed):
    random, run.row = Random(seed), row
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    alone = {request: 3, in_threads: 1}
    if "interrupts" in run.faults:
        alone[interrupted] = 6
    for fault in {"no descriptors", "no memory"}.intersection(run.faults):
        alone[lambda *arguments, fault=fault: starved(*arguments, fault)] = 6
    with_handle = alone | {ask: 3, commit: 3, hold_snapshot: 2, in_a_fork: 0.5, compact: 0.5}
    if "lost locks" in run.faults and os.geteuid() == 0:
        with_handle[as_another_user] = 0.5

    def step(db, actions):
        with run.watching("in a call"):
            random.choices(list(actions), actions.values())[0](run, db, random)

    while not run.stopped:
        for _ in range(random.randrange(6)):
            step(None, alone)
        with run.watching("opening"), fpdb.open(run.path) as db:
            for _ in range(random.randrange(6)):
                step(db, with_handle)
        # All rest at the same times, so that there are first openers, and compactions that are not refused.
        if (rest := 0.4 - time.monotonic() % 2) > 0:
            time.sleep(0 if row == 0 else rest)
            step(None, {compact: row == 0, request: row != 0})


def supervise(run, workers, faults, seconds, seed):
    random, deadline = Random(seed), time.monotonic() + seconds
    all_ended, alive = os.pipe()  # which the children of killed workers inherit too
    children = [fork(worker, run, row, random.random()) for row in range(workers)]
    try:
        while sum(run.tally()[fault] for fault in FAULTS) < faults and time.monotonic() < deadline:
            before = run.progress(row := random.randrange(workers))
            goal, latest = run.tally().total() + random.randrange(60), time.monotonic() + 5
            while run.tally().total() < goal and time.monotonic() < latest:  # keep pace with the workers
                time.sleep(random.uniform(0, 0.03))
            if "kills" in run.faults and run.progress(row) > before:  # or a kill would hide a hang
                os.kill(children[row], signal.SIGKILL)
                run.ledger.reap(children[row], "before its kill", (-signal.SIGKILL,))
                children[row] = fork(worker, run, row, random.random())
                run.count("kills")
            if "replacements" in run.faults and random.random() < 0.3:
                replace(run, random)
    finally:
        run.stopped[0] = 1
        os.close(alive)
        if not select.select([all_ended], [], [], HANG_SECONDS)[0]:
            run.ledger.report("a process hangs")
        os.close(all_ended)
        for child in children:
            os.kill(child, signal.SIGKILL)
            run.ledger.reap(child, "at the end", (0, -signal.SIGKILL))


def run(faults, kinds=FAULTS, workers=4, seconds=3600, seed=0):
    with tempfile.TemporaryDirectory(dir=ledgers.MEMORY) as folder, ledgers.small_scale():
        os.chmod(folder, 0o755)
        shared = Run(Path(folder), kinds, workers)
        ledgers.create(shared.path)
        shared.ledger.audit(shared.path)  # so that no child spends its life importing
        supervise(shared, workers, faults, seconds, seed)
        with shared.ledger.watching("at the end"):
            shared.ledger.audit(shared.path)
        return shared.tally(), shared.ledger.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=10_000, help="stop after so many have struck")
    parser.add_argument("--seconds", type=float, default=3600, help="stop early after so long")
    parser.add_argument("--only", nargs="*", choices=FAULTS, default=FAULTS, help="the faults to use, if any")
    parser.add_argument("--workers", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    tally, findings = run(given.faults, given.only, given.workers, given.seconds, given.seed)
    ledgers.conclude(tally + Counter({"faults in all": sum(tally[each] for each in FAULTS)}), findings)


if __name__ == "__main__":
    main()
