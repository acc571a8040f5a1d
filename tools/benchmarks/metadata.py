"""Adding items with names and metadata, and filtering them, beside release 1 on one thread.

Both releases run this same program on the same 64-bit hashes, and must give the same answers. Release 1 is
built from the git history. It has only equality filters, so the rows with operators are blank for it.
"""

import argparse
import gc
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fpdb

TARGET = 3  # times as fast as release 1, for adding


def measure(path, count, operators):
    """The seconds and the answer of each piece of work."""
    rng, results = np.random.default_rng(0), {}
    codes = rng.integers(0, 256, (count, 8), np.uint8)
    names = [f"photos/{number:08}.jpg" for number in range(count)]
    metadata = [
        {"label": f"label {number % 10}", "year": 1950 + number % 70, "lot": lot, "id": number}
        for number, lot in enumerate(rng.integers(0, 1000, count).tolist())
    ]
    gc.freeze()

    def timed(title, work, times=1):
        started = time.perf_counter()
        answers = [work(turn) for turn in range(times)]
        results[title] = (time.perf_counter() - started) / times, answers

    def nearest(turn, where=None, k=10, distance=64):
        found = db.search(codes[turn], k, where=where, max_distance=distance, recall=1)
        return [match.name for match in found]

    with fpdb.create(path, fpdb.Bits(64)) as db:
        timed("adding", lambda _: db.add_many(names, codes, metadata, threads=1))
    with fpdb.open(path) as db:
        for turn in range(20):  # to read the fingerprints and tables
            nearest(turn)
        timed("top 10, no filter", nearest, 20)
        timed("top 10, the first filter, which admits none", lambda turn: nearest(turn, {"lot": -1}))
        timed("top 10, the same filter again", lambda turn: nearest(turn, {"lot": -1}), 2)
        timed("top 10, a new filter each time, 0.1%", lambda turn: nearest(turn, {"lot": turn}), 20)
        timed("top 10, those filters again", lambda turn: nearest(turn, {"lot": turn}), 20)
        timed("within 3 bits, no filter", lambda turn: nearest(turn, None, None, 3), 40)
        timed("within 3 bits, a new filter each time", lambda n: nearest(n, {"lot": 100 + n}, None, 3), 40)
        timed("within 3 bits, those filters again", lambda n: nearest(n, {"lot": 100 + n}, None, 3), 40)
        timed("listing 1 item by a key that is unique", lambda _: list(db.items(where={"id": 7})))
        if operators:
            timed("top 10, a new range each time", lambda n: nearest(n, {"lot": {"$lt": 100 + n}}), 20)
    return results


def run(site, work, count, operators):
    with tempfile.TemporaryDirectory(dir=work) as folder:
        command = [sys.executable, "-P", __file__, folder, f"--items={count}", f"--as-child={operators:d}"]
        return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(site)}))


def compare(work, count, rounds):
    from tools.reliability import release1  # which the child processes cannot import

    release1.install()
    work.mkdir(parents=True, exist_ok=True)
    runs = [
        (run(release1.ROOT, work, count, True), run(release1.CACHE / "site", work, count, False))
        for _ in range(rounds)
    ]
    print(f"{f'{count:,} items, best of {rounds}':46}{'ms':>10}{'release 1':>12}{'ratio':>10}")
    for title, (_, answers) in runs[0][0].items():
        ours = min(new[title][0] for new, _ in runs)
        line = f"{title:46}{1e3 * ours:10.3f}"
        if title in runs[0][1]:
            if answers != runs[0][1][title][1]:
                sys.exit(f"The releases give different answers: {title}.")
            theirs = min(old[title][0] for _, old in runs)
            line += f"{1e3 * theirs:12.3f}{theirs / ours:10.2f}"
        print(line + (f"   target {TARGET}" if title == "adding" else ""))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("--items", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--as-child", type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.as_child is None:
        compare(args.work, args.items, args.rounds)
    else:
        print(json.dumps(measure(args.work / "db", args.items, args.as_child)))


if __name__ == "__main__":
    main()
