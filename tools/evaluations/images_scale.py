#!/usr/bin/env python3
"""Search the image trial's copies among ever more pictures.

Usage: image_scale.py TRIAL WORK [--sizes 10000 1000000] [--every N]

TRIAL comes from trials/make_images.py. WORK keeps a database of each size: the trial's library, and pictures
derived from it. A million take 3.5 GB.
"""

import argparse
import time
from pathlib import Path

import fpdb
from tools.evaluations.derived_pictures import fill, truth


def prepared(trial: Path, work: Path, size: int) -> fpdb.Database:
    library = sorted((trial / "library").iterdir())
    work.mkdir(parents=True, exist_ok=True)
    db = fpdb.create(work / f"{size}.fpdb", fpdb.Images(), exist_ok=True)
    if not len(db):
        db.add_many([path.name for path in library], library)
    fill(db, library, size)
    return db


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trial", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10_000, 1_000_000])
    parser.add_argument("--every", type=int, default=2, help="search for every Nth copy")
    args = parser.parse_args()
    rows = truth(args.trial)[:: args.every]
    print(f"{'pictures':>10}{'cold ms':>9}{'warm ms':>9}{'ratio':>7}{'right':>8}  wrong or stranger")
    first = None
    for size in args.sizes:
        with prepared(args.trial, args.work, size) as db:
            times = []
            for _ in ("cold", "warm"):
                started = time.process_time()
                answers = [db.search(args.trial / row["clip"]) for row in rows]
                times.append(1000 * (time.process_time() - started) / len(rows))
            given = [found[0].name == row["track"] for row, found in zip(rows, answers, strict=True) if found]
            right, first = sum(given) / sum(bool(row["track"]) for row in rows), first or times[1]
            print(
                f"{len(db):10,}{times[0]:9.2f}{times[1]:9.2f}{times[1] / first:7.2f}{right:8.1%}"
                f"  {given.count(False)} of {len(rows)}",
                flush=True,
            )


if __name__ == "__main__":
    main()
