"""Run each operation with too little room, and again with enough.

By default the size of files is limited. `--disk FOLDER` fills that file system instead, so give it a small
one of its own: unshare -rm sh -c 'mount -t tmpfs -o size=32m none /mnt && python -m ... --disk /mnt'
"""

import argparse
import io
import os
import resource
import shutil
import tempfile
from collections import Counter
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from samples import codes

import fpdb
from fpdb.errors import StorageError

ITEMS = 5000


@contextmanager
def limited_files(folder, room):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@contextmanager
def full_disk(folder, room):
    if (free := shutil.disk_usage(folder).free) > 1 << 30:
        raise SystemExit(f"{folder} has over 1 GB free. Use a small file system that nothing else needs.")
    with tempfile.TemporaryFile(dir=folder, buffering=0) as ballast:
        with suppress(OSError):
            ballast.write(bytes(max(free - room, 0)))
        yield


def exported(db):
    db.export(file := io.BytesIO())
    return file.getvalue()


OPERATIONS = {
    "add": lambda db, folder: db.add("one", bytes(8), {"notes": bytes(50_000)}),
    "add_many": lambda db, folder: db.add_many(range(ITEMS, 3 * ITEMS), codes(2 * ITEMS, seed=1)),
    "remove": lambda db, folder: db.remove(7),
    "reindex": lambda db, folder: db.reindex(fpdb.FingerprintHash(8)),
    "compact": lambda db, folder: db.compact(),
    "merge": lambda db, folder: db.merge(folder / "other"),
    "backup": lambda db, folder: db.backup(folder / "new"),
    "export": lambda db, folder: db.export(folder / "new"),
    "restore": lambda db, folder: fpdb.restore(folder / "new", io.BytesIO(exported(db))).close(),
    "create": lambda db, folder: fpdb.create(folder / "created", db.kind, exist_ok=True).close(),
    "open": lambda db, folder: fpdb.open(folder / "other", readonly=True).close(),
}


def attempt(folder, operation, squeeze, room):
    with fpdb.create(folder / "db", fpdb.Bits(64)) as db:
        db.add_many(range(ITEMS), codes(ITEMS))
        db.backup(folder / "other")
        before, act = exported(db), partial(OPERATIONS[operation], db, folder)
        try:
            with squeeze(folder, room):
                act()
            outcome = "had room"
        except StorageError as error:
            assert "room" in str(error), error
            assert exported(db) == before and db.check()
            assert set(os.listdir(folder)) <= {"db", "other", "created"}
            assert sorted(os.listdir(db.path)) == ["data.mdb", "lock.mdb"]
            act()
            outcome = "refused, intact, and done later"
        assert db.check()
    return outcome


def run(parent, squeeze, rooms):
    tally = Counter()
    for operation in OPERATIONS:
        for room in rooms:
            with tempfile.TemporaryDirectory(dir=parent) as folder:
                tally[attempt(Path(folder), operation, squeeze, room)] += 1
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--disk")
    disk = parser.parse_args().disk
    rooms = [0, *(int(3000 * 1.5**step) for step in range(16))]
    for what, count in run(disk, full_disk if disk else limited_files, rooms).items():
        print(f"{count:6,} {what}")


if __name__ == "__main__":
    main()
