"""The most heap that each maintenance operation takes, at two sizes of database (Linux).

Mapped pages of the database are the system's cache, and do not count.
"""

import argparse
import multiprocessing
import tempfile
import threading
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import fpdb

BITS = 1024


def merged(db, folder):
    with fpdb.create(folder / "merged", db.kind) as other:
        other.merge(db.path)


OPERATIONS = {
    "info": lambda db, folder: db.info(tables=True),
    "check": lambda db, folder: db.check(),
    "backup": lambda db, folder: db.backup(folder / "backup"),
    "export": lambda db, folder: db.export(folder / "export"),
    "import": lambda db, folder: fpdb.restore(folder / "restored", folder / "export").close(),
    "merge": merged,
    "compact": lambda db, folder: db.compact(),
}


def heap():
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) / 1000 for line in lines if line.startswith("RssAnon"))


def most_heap(operation, folder):
    done, seen = threading.Event(), [heap()]

    def watch():
        while not done.wait(0.005):
            seen.append(heap())

    threading.Thread(target=watch, daemon=True).start()
    with fpdb.open(folder / "db") as db:
        OPERATIONS[operation](db, folder)
    done.set()
    return max(seen)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=2_000_000)
    fewest = parser.parse_args().items
    for items in (fewest, 3 * fewest):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            with fpdb.create(folder / "db", fpdb.Bits(BITS, fpdb.SampleHash(24, 8))) as db:
                codes = np.random.default_rng(0).integers(0, 256, (items, BITS // 8), np.uint8)
                db.add_many(range(items), codes)
                db.remove(0)  # which gives compact something to do
                print(f"{items:,} items in {db.info()['file_bytes'] / 1e6:,.0f} MB")
            for operation in OPERATIONS:
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    print(
                        f"  {operation:8}{pool.submit(most_heap, operation, folder).result():6.0f} MB",
                        flush=True,
                    )


if __name__ == "__main__":
    main()
