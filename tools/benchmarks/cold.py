"""The bytes that searches of 10,000,000 x 64 bits read from a cold disk, on Linux.

It measures the first range search and the first top 10 of a new process, and then range searches with a
fraction of the memory that the file needs. That limit is imitated: whenever so much has been read, the file
is dropped from memory before the next query. The database is built in FOLDER, unless it is there already.
To measure another version of fpdb, run this file by its path with that version, and another FOLDER.
"""

import argparse
import ctypes
import mmap
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np

import fpdb

WITHIN = {"k": None, "max_distance": 8}


def codes_of(count, seed):
    return np.random.default_rng(seed).integers(0, 256, (count, 8), np.uint8)


def megabytes_read():
    lines = Path("/proc/self/io").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("read_bytes")) / 1e6


def drop_from_memory(file):
    """The system keeps the pages that a process has mapped, so unmap those first."""
    for line in Path("/proc/self/maps").read_text().splitlines():
        if line.endswith(str(file.resolve())):
            start, stop = (int(address, 16) for address in line.split()[0].split("-"))
            ctypes.CDLL(None).madvise(
                ctypes.c_void_p(start), ctypes.c_size_t(stop - start), mmap.MADV_DONTNEED
            )
    with file.open("rb") as opened:
        os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def measure(path, queries, options, limit=None):
    """Megabytes and seconds for each query, opening included."""
    if limit:
        with suppress(ImportError):  # Release 1 does not ask how much memory there is.
            from fpdb import system

            system.memory = lambda: int(limit * 1e6)
    drop_from_memory(path / "data.mdb")
    before = dropped = megabytes_read()
    start = time.perf_counter()
    with fpdb.open(path, readonly=True) as db:
        for query in queries:
            if limit and megabytes_read() - dropped > limit:
                drop_from_memory(path / "data.mdb")
                dropped = megabytes_read()
            db.search(query, **options)
    return (megabytes_read() - before) / len(queries), (time.perf_counter() - start) / len(queries)


def in_a_new_process(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--items", type=int, default=10_000_000)
    parser.add_argument("--queries", type=int, default=40, help="under the limit")
    arguments = parser.parse_args()
    if not (path := arguments.folder).exists():
        with fpdb.create(path, fpdb.Bits(64)) as db:
            db.add_many(range(arguments.items), codes_of(arguments.items, 0))
    size = (path / "data.mdb").stat().st_size / 1e6
    print(f"the file has {size:.0f} MB")
    for label, *work in [
        ("the first range search", codes_of(1, 0), WITHIN),
        ("the first top 10", codes_of(1, 1), {"k": 10}),
        ("range searches with a quarter of that in memory", codes_of(arguments.queries, 1), WITHIN, size / 4),
    ]:
        megabytes, seconds = in_a_new_process(path, *work)
        print(f"{label}: {megabytes:.1f} MB and {seconds:.3f} s a query")
