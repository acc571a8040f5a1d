#!/usr/bin/env python3
"""Run the audio evaluation: fpdb's accuracy, size, and processor time beside ffmpeg's and audfprint2's.

Usage: python -m tools.evaluations.audio DATA WORK [--every N] [--tracks N] [--parts add search peer memory]

DATA comes from datasets/make_audio.py. WORK keeps the databases, audfprint2's among them, and a
long file.
"""

import argparse
import csv
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from tools.evaluations.datasets import score

AUDFPRINT = Path(sys.executable).with_name("audfprint")
MATCHED = re.compile(r"Matched (.+) [\d.]+ sec \d+ raw hashes as (.+) at +(\S+) s with")
# Denser than its defaults, which find far fewer of the noisy clips. It also takes longer so.
DENSE = ["--density", 70, "--fanout", 8]
PARTS = ["add", "search", "peer", "memory"]


class Run(NamedTuple):
    output: str
    seconds: float
    """Of processor time, with that of its children."""
    elapsed: float
    peak_megabytes: float


def run(command: list[object], stderr: int | None = None) -> Run:
    Path("/proc/self/clear_refs").write_text("5")  # or the child would inherit this process's peak memory
    started = time.perf_counter()
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(
        list(map(str, command)), stdout=subprocess.PIPE, stderr=stderr, text=True, env=environment
    ) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{' '.join(map(str, command[:5]))} failed.")
    return Run(output, usage.ru_utime + usage.ru_stime, time.perf_counter() - started, usage.ru_maxrss / 1000)


def fpdb_command(*arguments: object) -> list[object]:
    return [sys.executable, "-m", "fpdb", *arguments]


def clips_of(data: Path, every: int) -> list[Path]:
    return sorted((data / "clips").glob("*/*.wav"))[::every]


def tally(data: Path, lines: list[str]) -> dict[str, Counter[str]]:
    """The data set's own scoring, of the clips that were asked about."""
    asked = {Path(json.loads(line)["query"]).name for line in lines}
    with open(data / "truth.csv", newline="") as file:
        header, *rows = csv.reader(file)
    with tempfile.NamedTemporaryFile("w", newline="") as truth:
        csv.writer(truth).writerows([header, *(row for row in rows if Path(row[0]).name in asked)])
        truth.flush()
        return score.tally(Path(truth.name), lines)


def time_adding(database: Path, tracks: list[Path]) -> None:
    shutil.rmtree(database, ignore_errors=True)
    ours = run(fpdb_command("add", database, *tracks)).seconds
    decoding = (["ffmpeg", "-v", "error", "-nostdin", "-i", track, "-f", "null", "-"] for track in tracks)
    theirs = sum(run(command).seconds for command in decoding)
    hours = json.loads(run(fpdb_command("info", database, "--json")).output)["settings"]["hours"]
    megabytes = sum(path.stat().st_size for path in database.iterdir()) / 1e6
    print(f"add: {ours:.1f} s, ffmpeg -f null: {theirs:.1f} s, ratio {ours / theirs:.2f}")
    print(f"size: {megabytes:.1f} MB for {hours} hours, {megabytes / hours:.2f} MB an hour")


def search(data: Path, database: Path, clips: list[Path]) -> float:
    result = run(fpdb_command("search", database, *clips, "--json"))
    print(f"\nfpdb: {result.seconds:.1f} s for {len(clips)} clips")
    score.report(tally(data, result.output.splitlines()))
    return result.seconds / len(clips)


def search_with_peer(data: Path, database: Path, tracks: list[Path], clips: list[Path]) -> float:
    """It reports its matches only in its verbose log."""
    if not database.exists():
        run([AUDFPRINT, "--dbase", database, *DENSE, "new", *tracks])
    result = run(
        [AUDFPRINT, "--dbase", database, *DENSE, "--shifts", 4, "--verbose", "match", *clips],
        stderr=subprocess.STDOUT,
    )
    print(f"\naudfprint2: {result.seconds:.1f} s for {len(clips)} clips")
    matches: dict[str, list[object]] = {str(clip): [] for clip in clips}
    for clip, track, offset in MATCHED.findall(result.output):
        matches[clip].append({"name": track, "offset": float(offset)})
    score.report(tally(data, [json.dumps({"query": clip, "matches": matches[clip]}) for clip in matches]))
    return result.seconds / len(clips)


def measure_memory(work: Path, track: Path, hours: float) -> None:
    if not (long := work / f"{hours:g}-hours{track.suffix}").exists():
        looping = ["-stream_loop", -1, "-i", track, "-t", hours * 3600, "-c", "copy"]
        run(["ffmpeg", "-v", "error", "-nostdin", *looping, long])
    with tempfile.TemporaryDirectory(dir=work) as folder:
        peak = run(fpdb_command("add", Path(folder, "long.fpdb"), long)).peak_megabytes
    print(f"\npeak memory adding one file of {hours:g} hours: {peak:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--every", type=int, default=1, help="search one clip in this many")
    parser.add_argument("--tracks", type=int, help="use only so many tracks")
    parser.add_argument("--long-hours", type=float, default=3)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    tracks, clips = (
        sorted((args.data / "library").iterdir())[: args.tracks],
        clips_of(args.data, args.every),
    )
    database = args.work / f"{len(tracks)}-tracks.fpdb"
    if "add" in args.parts:
        time_adding(database, tracks)
    if "search" in args.parts or "peer" in args.parts:
        run(fpdb_command("add", database, *tracks))
        ours = search(args.data, database, clips)
        if "peer" in args.parts:
            theirs = search_with_peer(args.data, database.with_suffix(".pklz"), tracks, clips)
            print(f"\nfpdb takes {ours / theirs:.3f} of audfprint2's time")
    if "memory" in args.parts:
        measure_memory(args.work, tracks[0], args.long_hours)


if __name__ == "__main__":
    main()
