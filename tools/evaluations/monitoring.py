#!/usr/bin/env python3
"""Monitor a broadcast made of library excerpts, unrelated music and speech, coded as 64 kbit/s MP3.

Usage: python -m tools.evaluations.monitoring DATASET WORK [--minutes 60] [--seed 1]
DATASET comes from datasets/make_audio.py. Needs ffmpeg and `apt-get update`.

Excerpts last 8 to 45 s. A quarter of the joins are crossfades of 1 s, and a fifth of the excerpts have some
seconds of speech over them. A row is right if its track, start, end and offset all are, to within a second.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np

from tools.evaluations.audio import fpdb_command, run

sys.path.insert(0, str(Path(__file__).parents[1] / "evaluations" / "datasets"))
import make_audio
from make_audio import RATE


def speech(seconds: float, rng: np.random.Generator) -> np.ndarray:
    prompts = make_audio.prompts()
    return make_audio.read(prompts[rng.integers(len(prompts))], 0, seconds)


def make(path: Path, library: Path, minutes: float, seed: int) -> list[dict]:
    """Write the broadcast, and return what was played from the library."""
    rng = np.random.default_rng(seed)
    tracks = {track.name: track for track in sorted(library.iterdir())}
    unrelated = make_audio.tracks(make_audio.UNRELATED)
    sound, truth, at = np.zeros(round((minutes * 60 + 60) * RATE), np.float32), [], 0
    while at < minutes * 60 * RATE:
        what, seconds = (
            rng.choice(["library", "unrelated", "speech"], p=[0.55, 0.25, 0.2]),
            rng.uniform(8, 45),
        )
        if what == "speech":
            piece = speech(seconds, rng)
        else:
            pool = tracks if what == "library" else unrelated
            pool = {name: track for name, track in pool.items() if make_audio.duration(track) > seconds + 2}
            name, offset, piece = make_audio.audible_excerpt(pool, seconds, rng)
        piece = piece * np.float32(0.1 / make_audio.rms(piece))
        if what != "speech" and rng.random() < 0.2:
            voice = speech(min(6, seconds / 2), rng)
            piece[2 * RATE :][: len(voice)] += voice * (0.1 / make_audio.rms(voice))
        if at and rng.random() < 0.25:
            at -= RATE
            sound[at : at + RATE] *= np.sqrt(np.linspace(1, 0, RATE))
            piece[:RATE] *= np.sqrt(np.linspace(0, 1, RATE))
        sound[at : at + len(piece)] += piece
        if what == "library":
            truth.append(
                {"name": name, "start": at / RATE, "end": (at + len(piece)) / RATE, "offset": offset}
            )
        at += len(piece)
    coding = [*make_audio.RAW, "-i", "-", "-b:a", "64k", "-f", "mp3"]
    path.write_bytes(make_audio.ffmpeg(*coding, data=sound[:at].clip(-1, 1).tobytes()))
    return truth


def is_right(row: dict, played: dict) -> bool:
    near = all(abs(row[key] - played[key]) <= 1 for key in ("start", "end", "offset"))
    return near and Path(row["name"]).name == played["name"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    broadcast = args.work / f"broadcast-{args.minutes:g}-{args.seed}.mp3"
    if not (answers := broadcast.with_suffix(".json")).exists():
        answers.write_text(json.dumps(make(broadcast, args.dataset / "library", args.minutes, args.seed)))
    truth, database = json.loads(answers.read_text()), args.work / "0.fpdb"
    if not database.exists():
        run(fpdb_command("add", database, args.dataset / "library"))
    result = run(fpdb_command("monitor", database, broadcast, "--json"))
    rows = [json.loads(line) for line in result.output.splitlines()]
    missed = [played for played in truth if not any(is_right(row, played) for row in rows)]
    for played in missed:
        print("missed", played)
    for row in rows:
        if not any(is_right(row, played) for played in truth):
            print("wrong ", {key: row[key] for key in ("name", "start", "end", "offset", "score")})
    right = len(truth) - len(missed)
    f1, pace = 2 * right / (len(truth) + len(rows)), args.minutes * 60 / result.seconds
    print(f"{len(truth)} occurrences, {len(rows)} rows, {right} right: F1 {f1:.3f}")
    print(f"{pace:.0f} times real time, peak memory {result.peak_megabytes:.0f} MB")


if __name__ == "__main__":
    main()
