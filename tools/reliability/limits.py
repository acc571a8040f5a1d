"""Input past each limit is refused quickly in 1 GB, and below the limits time grows with the work.

Times are processor seconds.
"""

import io
import resource
import struct
import tempfile
import time
import zlib
from functools import reduce
from pathlib import Path

import msgpack
import numpy as np
from samples import codes

import fpdb


def nested(depth):
    return reduce(lambda inner, _: {"in": inner}, range(depth), 0)


def png(width, height):
    """A header that promises so many pixels."""
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0),
        b"IDAT" + zlib.compress(bytes(99)),
    )
    body = (struct.pack(">I", len(each) - 4) + each + struct.pack(">I", zlib.crc32(each)) for each in chunks)
    return io.BytesIO(b"\x89PNG\r\n\x1a\n" + b"".join(body))


def read_line(db, length):
    (path := db.path.with_name("list.txt")).write_bytes(b"00ff00ff00ff00ff " + b"n" * length + b"\n")
    return list(fpdb.read_list(path, db.kind))


def import_item(db, item):
    header = {"format": "fpdb export", "version": 1, "items": 1} | db.kind._header()
    db.import_(io.BytesIO(msgpack.packb(header) + item))


def search_wide(db, radius):
    with fpdb.create(db.path.with_name("wide"), fpdb.Bits(8192), exist_ok=True) as wide:
        wide.search(bytes(1024), radius=radius)


PAST_A_LIMIT = {
    "name": lambda db: db.add("n" * 70_000, bytes(8)),
    "metadata size": lambda db: db.add(0, bytes(8), {"notes": bytes(1 << 24)}),
    "metadata that repeats itself": lambda db: db.add(
        0, bytes(8), {0: reduce(lambda x, _: [x] * 99, range(9), 0)}
    ),
    "metadata nesting": lambda db: db.add(0, bytes(8), nested(101)),
    "bits": lambda db: fpdb.Bits(65_537),
    "tables": lambda db: fpdb.Bits(8192, fpdb.SampleHash(32, 4097)),
    "tables of sets": lambda db: fpdb.Sets(tables=10**9),
    "probes": lambda db: search_wide(db, 9),
    "line length": lambda db: read_line(db, 1 << 24),
    "pixels": lambda db: fpdb.Images().fingerprint(png(11_000, 11_000)),
    "imported name": lambda db: import_item(db, b"\x93\xdb\x7f\xff\xff\xf0" + bytes(1 << 20)),
    "imported metadata": lambda db: import_item(db, b"\x93\0\x81\0\xdd\x7f\xff\xff\xf0" + bytes(1 << 25)),
}


def refusals(folder):
    """Each refusal with its time. This caps the address space of the calling process for good."""
    resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))
    results = {}
    with fpdb.create(Path(folder) / "db", fpdb.Bits(64)) as db:
        for what, attempt in PAST_A_LIMIT.items():
            start = time.process_time()
            try:
                attempt(db)
            except fpdb.Error as error:
                results[what] = str(error), time.process_time() - start
    return results


def add_code(db, kind):
    with fpdb.create(db.path.with_name("other"), kind) as other:
        other.add_many(range(5000), codes(5000, kind.bits // 8), threads=1)


def filled(db, size):
    db.add_many(range(size), codes(size), threads=1)
    return db


def timed(operation, *arguments):
    start = time.process_time()
    operation(*arguments)
    return time.process_time() - start


GROWING = {
    "name bytes": (6000, lambda db, n: timed(db.add_many, [f"{i:{n}}" for i in range(2000)], codes(2000))),
    "metadata entries": (100_000, lambda db, n: timed(db.add, 0, bytes(8), {"list": list(range(n))})),
    "metadata nesting": (10, lambda db, n: timed(db.add_many, range(999), codes(999), [nested(n)] * 999)),
    "bits": (6400, lambda db, n: timed(add_code, db, fpdb.Bits(n))),
    "tables": (400, lambda db, n: timed(add_code, db, fpdb.Bits(256, fpdb.SampleHash(32, n)))),
    "line length": (1_600_000, lambda db, n: timed(read_line, db, n)),
    "pixels": (
        3_000_000,
        lambda db, n: timed(fpdb.Images().fingerprint, np.ones((n // 2000, 2000, 3), np.uint8)),
    ),
    "items added": (100_000, lambda db, n: timed(filled, db, n)),
    "items checked": (100_000, lambda db, n: timed(filled(db, n).check)),
    "items compacted": (100_000, lambda db, n: timed(filled(db, n).compact)),
    "items exported": (100_000, lambda db, n: timed(filled(db, n).export, io.BytesIO())),
}


def main():
    fpdb.Images().fingerprint(np.ones((64, 64, 3), np.uint8))  # imports are not the work
    for what, (size, measure) in GROWING.items():
        seconds = []
        for each in (size, 10 * size):
            with tempfile.TemporaryDirectory() as folder, fpdb.create(f"{folder}/db", fpdb.Bits(64)) as db:
                seconds.append(measure(db, each))
        print(
            f"{what:18} {size:10,}: {seconds[0]:.3f} s; ten times that: {seconds[1] / seconds[0]:.1f} times"
        )
    with tempfile.TemporaryDirectory() as folder:
        results = refusals(folder)
    for what in PAST_A_LIMIT:
        message, seconds = results[what]
        print(f"{what:30} refused in {seconds:.3f} s: {message}")


if __name__ == "__main__":
    main()
