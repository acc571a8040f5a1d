"""Compare the cost of adding and searching music with that of release 1, built from the git history.

DATA comes from tools/evaluations/datasets/make_audio.py. WORK keeps the databases. Times are those of the
processor for the whole command, and the least of several runs.
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

from tools.reliability import release1

SITES = {"release 1": release1.CACHE / "site", "fpdb": release1.ROOT}
LIMITS = {"adding, s": 1.1, "searching, s": 1.25, "disk, MB": 1.25}


def seconds_of(site, *arguments):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-P", "-m", "fpdb", *arguments, "-j", "1"]
    environment = os.environ | {"PYTHONPATH": str(site), "OPENBLAS_NUM_THREADS": "1"}
    subprocess.run(command, env=environment, capture_output=True, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def costs(site, work, tracks, library, clips):
    shutil.rmtree(added := work / "added.fpdb", ignore_errors=True)
    adding = seconds_of(site, "add", added, *tracks)
    megabytes = (added / "data.mdb").stat().st_blocks * 512 / 1e6
    return adding, seconds_of(site, "search", library, *clips, "--json"), megabytes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--every", type=int, default=5, help="take one track, and one clip, in this many")
    parser.add_argument("--runs", type=int, default=2)
    args = parser.parse_args()
    release1.install()
    args.work.mkdir(parents=True, exist_ok=True)
    tracks = sorted((args.data / "library").iterdir())
    clips = sorted((args.data / "clips").glob("*/*.wav"))[:: args.every]
    # Both releases search the whole library as release 1 stored it, since music has the same words in both.
    if not (library := args.work / "r1.fpdb").exists():
        seconds_of(SITES["release 1"], "add", library, *tracks)
    runs = {name: [] for name in SITES}
    for _ in range(args.runs):
        for name, site in SITES.items():
            runs[name].append(costs(site, args.work, tracks[:: args.every], library, clips))
    old, new = ([min(column) for column in zip(*runs[name], strict=True)] for name in SITES)
    print(f"{'':14}{'release 1':>10}{'fpdb':>8}{'ratio':>8}{'limit':>8}")
    for (label, limit), before, after in zip(LIMITS.items(), old, new, strict=True):
        print(f"{label:14}{before:10.2f}{after:8.2f}{after / before:8.2f}{limit:8.2f}")


if __name__ == "__main__":
    main()
