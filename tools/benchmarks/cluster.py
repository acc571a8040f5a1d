#!/usr/bin/env python3
"""What shards cost, on a local Ray.

    overhead        batches of 1,000 searches at radius 2, beside one embedded database
    costs DB DIR    the inputs of the projection in docs/cluster.md, from an embedded
                    database of pictures or audio and a folder of queries

Every shard makes all of a query's probes. So each is given one thread, as is the embedded database, and
there should be a core for each. A time is the best of three passes.
"""

import argparse
import statistics
import tempfile
import time
from functools import partial
from pathlib import Path

import fpdb
from fpdb.reading import matches, prepared
from fpdb.store.view import Tally
from tools.benchmarks.bits import codes_of, damaged, size_of, timed


def measure(db, codes, queries):
    """Seconds to add, for a batch and for a lone search that costs next to nothing, and the answers."""
    adding, _ = timed(lambda: db.add_many(range(len(codes)), codes, threads=1))
    batch, answers = timed(partial(db.search_many, queries, radius=2, threads=1), 3)
    lone = statistics.median(timed(partial(db.search, query, radius=0))[0] for query in queries[:200])
    return adding, batch, lone, answers


def overhead(items, count, shard_counts):
    kind, codes = fpdb.Bits(8192, fpdb.FingerprintHash(32)), codes_of(items, 8192)
    queries = damaged(codes[:count], 0.2425)
    with tempfile.TemporaryDirectory() as folder, fpdb.create(folder, kind) as db:
        adding, base, lone, expected = measure(db, codes, queries)
    print(f"embedded: batch {base:.3f} s; lone search {1000 * lone:.2f} ms; adding {adding:.1f} s")
    for shards in shard_counts:
        with tempfile.TemporaryDirectory() as folder, fpdb.cluster.create(folder, kind, shards) as db:
            adding, batch, lone, answers = measure(db, codes, queries)
        same = sum(ours == theirs for ours, theirs in zip(answers, expected, strict=True))
        print(
            f"shards={shards}: batch {batch:.3f} s, {batch / base:.2f} times embedded, "
            f"{same} of {len(queries)} answers equal; lone search {1000 * lone:.2f} ms; adding {adding:.1f} s"
        )


def costs(path, folder, count):
    """A shard that lacks the match tries everything, and all but one lack it. So `k=None` is what counts."""
    files = sorted(file for file in folder.rglob("*") if file.is_file())
    files = files[:: max(len(files) // count, 1)]
    with fpdb.open(path, readonly=True) as db, db._view() as view:
        items, size = view.collection
        print(f"{items:,} items: {size / items:,.0f} bytes of fingerprint each, ", end="")
        print(f"{size_of(path) / items:,.0f} on disk")
        kind = db.kind
        prepared(kind, files[:1], {})  # loads the decoders
        start = time.process_time()
        queries = [prepared(kind, [file], {}) for file in files]
        analysed = time.process_time()
        for query in queries:
            matches(view, query, None)
        searched, view.tally = time.process_time(), Tally()
        for query in queries:
            matches(view, query, None)
    print(
        f"a query: {1000 * (analysed - start) / len(files):.1f} ms of CPU to analyse, "
        f"{1000 * (searched - analysed) / len(files):.1f} ms to search in full, "
        f"{view.tally.probes / len(files):,.0f} probes, {view.tally.postings / len(files):,.0f} postings"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parts = parser.add_subparsers(dest="part", required=True)
    part = parts.add_parser("overhead")
    part.add_argument("--items", type=int, default=100_000)
    part.add_argument("--queries", type=int, default=1000)
    part.add_argument("--shards", type=int, nargs="+", default=[1, 2])
    part = parts.add_parser("costs")
    part.add_argument("db", type=Path)
    part.add_argument("folder", type=Path)
    part.add_argument("--queries", type=int, default=100)
    arguments = parser.parse_args()
    if arguments.part == "overhead":
        overhead(arguments.items, arguments.queries, arguments.shards)
    else:
        costs(arguments.db, arguments.folder, arguments.queries)
