"""Search for an evaluation's copies in its own library, and among many further pictures.

Usage: python -m tools.evaluations.images_scale EVALUATION OTHERS WORK [--size N] [--every N]

The further pictures are derived from the photographs in OTHERS, none of which may be in EVALUATION.
WORK keeps the databases. 100,000 pictures take 800 MB.
"""

import argparse
import time
from pathlib import Path

import fpdb
from tools.evaluations.derived_pictures import fill
from tools.evaluations.images import read, report, searched

TARGET = 3  # times as long


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("evaluation", type=Path)
    parser.add_argument("others", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--size", type=int, default=100_000)
    parser.add_argument("--every", type=int, default=1, help="search for every Nth query only")
    args = parser.parse_args()
    library, copies = read(args.evaluation, args.every)
    queries, times = [copy.path for copy in copies], []
    args.work.mkdir(parents=True, exist_ok=True)
    for size in (0, args.size):
        with fpdb.create(args.work / f"{size}.fpdb", fpdb.Images(), exist_ok=True) as db:
            fill(db, sorted(args.others.iterdir()), size)
            if library[0].name not in db:
                db.add_many([path.name for path in library], library)
            searched(db, queries[::10])  # to read the tables once
            started = time.process_time()
            answers = searched(db, queries)
            times.append(1000 * (time.process_time() - started) / len(queries))
            print(f"\nAmong {len(db):,} pictures: {times[-1]:.1f} ms a search")
            report(copies, answers, by_condition=False)
    print(f"\n{times[1] / times[0]:.2f} times as long; the target is {TARGET} or less")


if __name__ == "__main__":
    main()
