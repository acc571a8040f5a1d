"""A tiny database whose every state can be computed, and a record of what its writers were told.

Commit number v replaces one group of items by codes and notes that follow from v. Only fpdb's public
interface is used, so the runs that build on this also work with release 1.
"""

import logging
import mmap
import multiprocessing
import os
import sys
import traceback
import warnings
from collections import Counter
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from random import Random
from unittest import mock

import fpdb
from fpdb.store import merging

GROUPS, ROWS = 3, 12
NOTES = 400  # bytes, with which a group's metadata has pages of its own, and is read in place
MEMORY = "/dev/shm" if os.path.isdir("/dev/shm") else None
"""Where the runs work, since syncs are free there."""
PROCESSES = multiprocessing.get_context("fork" if hasattr(os, "fork") else "spawn")


class BrokenPromiseError(Exception):
    pass


@contextmanager
def small_scale():
    """Let a few dozen items have tables, and keep quiet about the waits and forks that are intended."""
    with mock.patch.object(merging, "INDEXED_ROWS", 2 * ROWS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
        logging.disable(logging.WARNING)
        try:
            yield
        finally:
            logging.disable(logging.NOTSET)


@lru_cache(64)
def group_at(number):
    random, first = Random(number), number % GROUPS * ROWS
    return [
        (name, random.randbytes(8), {"commit": number, "notes": random.randbytes(NOTES)})
        for name in range(first, first + ROWS)
    ]


def put(db, number):
    db.add_many(*zip(*group_at(number), strict=True), threads=1)


def create(path):
    """A database at commit number `GROUPS`."""
    with fpdb.create(path, fpdb.Bits(64)) as db:
        for number in range(1, GROUPS + 1):
            put(db, number)


def state_of(db):
    """The number of the commit that one search sees, or 0 for none. All items must be that commit's."""
    matches = db.search(bytes(8), k=None, max_distance=64, recall=1)
    number = max((match.metadata["commit"] for match in matches), default=0)
    expected = {
        name: (int.from_bytes(code).bit_count(), metadata)
        for written in range(max(number - GROUPS, 0) + 1, number + 1)
        for name, code, metadata in group_at(written)
    }
    if len(matches) != len(expected) or {m.name: (m.distance, m.metadata) for m in matches} != expected:
        raise BrokenPromiseError("an answer was that of no committed state")
    return number


class Ledger:
    """Forked processes share it. It survives their deaths, since it needs no lock."""

    def __init__(self, findings: Path, capacity=1 << 22):
        self._acknowledged = mmap.mmap(-1, capacity)  # a byte for each commit
        self._known = 0
        self._findings = findings
        self._report = open(findings, "wb", buffering=0)  # noqa: SIM115  (there may be no descriptor later)

    def acknowledged(self):
        """The highest number of a commit that has returned. Those between that have not are few."""
        while (later := self._acknowledged.rfind(b"\1", self._known + 1, self._known + 4096)) > 0:
            self._known = later
        return self._known

    def acknowledge(self, number):
        if self._acknowledged[number]:
            raise BrokenPromiseError("an acknowledged commit was lost")
        self._acknowledged[number] = 1

    def ask(self, db, at_least=None):
        at_least = self.acknowledged() if at_least is None else at_least
        if (number := state_of(db)) < at_least:
            raise BrokenPromiseError("an acknowledged commit was lost")
        return number

    def commit(self, db):
        at_least = self.acknowledged()
        with db.transaction() as txn:
            put(txn, number := self.ask(txn, at_least) + 1)
        self.acknowledge(number)

    def audit(self, path, at_least=None):
        with fpdb.open(path) as db:
            self.ask(db, at_least)
        if not fpdb.check(path).ok:
            raise BrokenPromiseError("check found damage")

    def report(self, finding):
        self._report.write(f"{finding}\n".encode())

    @contextmanager
    def watching(self, context, allowed=()):
        """Record what the block raises, unless it is allowed."""
        try:
            yield
        except BrokenPromiseError as error:
            self.report(f"{context}: {error}")
        except Exception as error:
            if isinstance(error, fpdb.errors.DamagedError) or not isinstance(error, allowed):
                self.report(f"{context}: {type(error).__name__}")
                if os.environ.get("FPDB_TRACEBACKS"):
                    traceback.print_exc()

    def reap(self, child, context, allowed=(0,)):
        if (code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) not in allowed:
            self.report(f"{context}: a process ended with status {code}")

    def close(self):
        """The findings."""
        self._report.close()
        return Counter(self._findings.read_text().splitlines())


def fork(work, *arguments):
    """Do the work in a child, and return its id."""
    if child := os.fork():
        return child
    try:
        work(*arguments)
        os._exit(0)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def conclude(tally, findings):
    for what, count in sorted(tally.items()):
        print(f"{count:10,} {what}")
    for what, count in findings.most_common():
        print(f"{count:10,} FAILED {what}")
    if findings:
        sys.exit(1)
    print("No acknowledged commit was lost, every answer was that of a commit, and every check passed.")
