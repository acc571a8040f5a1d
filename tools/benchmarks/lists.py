"""`fpdb add` of a list of hashes, beside the time that pandas takes only to load it. Both use one core.

Each row has a name, a 64-bit hash and two columns of metadata. Both are timed as whole processes, and pandas
also without starting Python and importing it, which is the stricter measure.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fpdb

TARGET = 4
LABELS = ("portrait", "landscape", "receipt", "screenshot", "drawing")
FORMATS = {
    "list.csv": ("name,hash,year,label\n", "{},{},{},{}\n", "read_csv"),
    "list.jsonl": ("", '{{"name": "{}", "hash": "{}", "year": {}, "label": "{}"}}\n', "read_json"),
}
LOAD = """
import sys, time, pandas
start = time.perf_counter()
getattr(pandas, sys.argv[2])(sys.argv[1], **({"lines": True} if sys.argv[2] == "read_json" else {}))
print(time.perf_counter() - start)
"""


def write(path, header, line, rows):
    numbers = np.random.default_rng(0).integers(0, 2**64, rows, np.uint64).tolist()
    with open(path, "w") as file:
        file.write(header)
        for row, number in enumerate(numbers):
            file.write(
                line.format(f"photos/{row:07}.jpg", f"{number:016x}", 1990 + row % 35, LABELS[row % 5])
            )


def timed(*arguments):
    """The seconds, the peak memory in MB and the output of a Python process."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_maxrss / 1024, output


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3, help="the best time counts")
    parser.add_argument("--work", help="a folder on the disk to measure")
    arguments = parser.parse_args()
    print(
        f"| {arguments.rows:,} rows | `fpdb add` | pandas process | pandas call | Ratios (target {TARGET}) |"
    )
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory(dir=arguments.work) as folder:
        for name, (header, line, function) in FORMATS.items():
            write(path := Path(folder, name), header, line, arguments.rows)
            ours, theirs = [], []
            for repeat in range(arguments.repeats):
                database = Path(folder, f"{name}{repeat}.fpdb")
                ours.append(timed("-m", "fpdb", "add", database, path, "-j", 1))
                theirs.append(timed("-c", LOAD, path, function))
            with fpdb.open(database) as db:
                assert len(db) == arguments.rows
            (seconds, memory, _), (process, peak, _) = min(ours), min(theirs)
            call = min(float(output) for _, _, output in theirs)
            print(
                f"| {path.suffix} | {seconds:.2f} s, {memory:.0f} MB | {process:.2f} s, {peak:.0f} MB "
                f"| {call:.2f} s | {seconds / process:.1f} and {seconds / call:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
