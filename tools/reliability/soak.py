"""Writers and readers in many processes, threads and forks: each answer must be that of a committed state.

Commit number v replaces one group of items by codes that follow from v, so any state can be computed.
"""

import argparse
import logging
import mmap
import os
import tempfile
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import lru_cache
from pathlib import Path

import numpy as np

import fpdb
from tools.reliability.ledger import PROCESSES

GROUPS, ROWS, MAX_DISTANCE = 24, 500, 9
INDEXES = [fpdb.FingerprintHash(16), fpdb.FingerprintHash(22), fpdb.SampleHash(14, 7)]
BASE = np.random.default_rng(0).integers(0, 1 << 64, ROWS, np.uint64)


@lru_cache(4 * GROUPS)
def group_at(version):
    """The names and codes that a commit writes. It removes the last few of the group's names."""
    random = np.random.default_rng([1, version])
    noise = np.bitwise_and.reduce(random.integers(0, 1 << 64, (3, ROWS), np.uint64))
    count, first = ROWS - int(random.integers(0, 8)), version % GROUPS * ROWS
    return range(first, first + count), (BASE ^ noise)[:count]


def brute_force(version, query):
    found = []
    for written in range(version - GROUPS + 1, version + 1):
        names, codes = group_at(written)
        distances = np.bitwise_count(codes ^ query)
        found += [
            (int(distances[row]), written, names[row]) for row in np.flatnonzero(distances <= MAX_DISTANCE)
        ]
    return sorted(found)


def version_of(db):
    return db["version"].metadata["number"]


def commit(db):
    with db.transaction() as txn:
        version = version_of(txn) + 1
        names, codes = group_at(version)
        txn.add_many(names, codes.view(np.uint8).reshape(-1, 8), [{"v": version}] * len(names), threads=1)
        for name in range(names.stop, names.start + ROWS):
            if name in txn:
                txn.remove(name)
        txn.set_metadata("version", {"number": version})


def ask(db, random):
    query = random.choice(BASE)
    before = version_of(db)
    matches = db.search(query.tobytes(), k=None, max_distance=MAX_DISTANCE, recall=1)
    answer = [
        (match.distance, match.metadata["v"], match.name) for match in matches if match.name != "version"
    ]
    after = version_of(db)
    assert any(answer == brute_force(version, query) for version in range(before, after + 1)), (before, after)


def private_megabytes():
    """Resident memory without the pages of mapped files. Linux only."""
    statm = Path("/proc/self/statm")
    _, resident, shared, *_ = map(int, statm.read_text().split()) if statm.exists() else (0, 0, 0)
    return (resident - shared) * mmap.PAGESIZE / 1e6


def write_once(db, random):
    if random.random() < 0.01:
        db.reindex(random.choice(INDEXES))
        return "reindexings"
    commit(db)
    return "commits"


def read_once(db, random):
    draw = random.random()
    if draw < 0.005 and hasattr(os, "fork"):
        if (child := os.fork()) == 0:
            status = 1
            try:
                ask(db, random)
                status = 0
            finally:
                os._exit(status)
        assert os.waitpid(child, 0)[1] == 0
        return "answers in a forked child"
    if draw < 0.1:
        with db.snapshot() if draw > 0.02 else fpdb.open(db.path, readonly=True) as other:
            ask(other, random)
        return "answers of a snapshot" if draw > 0.02 else "answers of a second handle"
    ask(db, random)
    return "answers"


def work(path, once, seed, seconds, pause):
    """One process of two threads. Returns what it did, and its memory and the file after each fifth."""
    logging.getLogger("fpdb").setLevel(logging.ERROR)  # the writers are meant to wait
    warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)

    def loop(thread, fifth):
        random, tally = np.random.default_rng([*seed, thread, fifth]), Counter()
        while not tally or time.monotonic() < start + (fifth + 1) * seconds / 5:
            tally[once(db, random)] += 1
            time.sleep(pause)
        return tally

    total, sizes, start = Counter(), [], time.monotonic()
    with fpdb.open(path, readonly=once is read_once) as db, ThreadPoolExecutor(2) as pool:
        for fifth in range(5):
            total += sum(pool.map(loop, range(2), [fifth] * 2), Counter())
            sizes.append((private_megabytes(), db.info(tables=False)["file_bytes"] / 1e6))
    return total, sizes


def run(folder, seconds, writers=2, readers=8, pause=0.0, seed=0):
    path = Path(folder) / "db"
    with fpdb.create(path, fpdb.Bits(64)) as db:
        db.add("version", bytes(8), {"number": -1})
        for _ in range(GROUPS):
            commit(db)
    roles = [write_once] * writers + [read_once] * readers
    with ProcessPoolExecutor(len(roles), PROCESSES) as pool:
        jobs = [pool.submit(work, path, once, [seed, n], seconds, pause) for n, once in enumerate(roles)]
        tallies, sizes = zip(*(job.result() for job in jobs), strict=True)
    tally = sum(tallies, Counter())
    with fpdb.open(path) as db:
        assert version_of(db) == GROUPS - 1 + tally["commits"] and db.check()
    return tally, np.max(sizes, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument(
        "--pause", type=float, default=0.0, help="seconds that a thread rests after each step"
    )
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        tally, sizes = run(folder, arguments.seconds, pause=arguments.pause, seed=arguments.seed)
    for what, count in sorted(tally.items()):
        print(f"{count:10,} {what}")
    for what, column in zip(("largest private memory", "file"), sizes.T, strict=True):
        print(f"{what} after each fifth, MB:", ", ".join(f"{size:.1f}" for size in column))
    print("Every answer was that of a committed state.")


if __name__ == "__main__":
    main()
