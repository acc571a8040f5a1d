#!/usr/bin/env python3
"""Add some music to a new database, and identify noisy clips of it.

Usage: demo.py [FOLDER]      Without a folder of music, it composes its own.
"""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import fpdb
from fpdb.media.decode import Recording
from fpdb.wording import shell_word

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import synth
from synth import RATE

CLIP_SECONDS = 5
DAMAGES = {
    "noisy.m4a": lambda clip: (synth.with_noise(clip, 5), RATE),
    "very-noisy.mp3": lambda clip: (synth.with_noise(clip, 0), RATE),
    "fast.wav": lambda clip: (synth.with_noise(clip, 15), round(1.04 * RATE)),
}


def command(*arguments: object, quiet: bool = False) -> subprocess.CompletedProcess:
    words = list(map(str, arguments))
    if not quiet:
        print(f"\n$ fpdb {' '.join(map(shell_word, words))}", flush=True)
    return subprocess.run([sys.executable, "-m", "fpdb", *words], capture_output=quiet)


def compose(folder: Path) -> Path:
    for seed in range(1, 7):
        tags = {"title": f"Study no. {seed}", "artist": "The Demo Ensemble"}
        synth.write(folder / f"study-{seed}.flac", synth.music(seed, 30.0), tags=tags)
    return folder


def cut_clips(database: Path, folder: Path) -> dict[str, str | None]:
    """Write damaged clips of some stored tracks, and one of other music. Returns what each should match."""
    with fpdb.open(database, readonly=True) as db:
        tracks = [name for name, metadata in db.items() if metadata.get("duration", 0) >= 2]
    if not tracks:
        sys.exit("No music was found there. Give a folder of audio files.")
    rng, truth = np.random.default_rng(0), {}
    print("\nClips:")
    for (name, damage), track in zip(DAMAGES.items(), itertools.cycle(rng.permutation(tracks).tolist())):
        opening = np.concatenate(list(itertools.islice(Recording(track, RATE), 60)))
        start = round(rng.uniform(0.3, 0.7) * max(len(opening) / RATE - CLIP_SECONDS, 0), 1)
        clip = synth.excerpt(opening, start, CLIP_SECONDS)
        synth.write(folder / name, *damage(0.3 * clip / (np.abs(clip).max() + 1e-9)))
        print(f"  {name:16}from {start} s into {Path(track).name!r}")
        truth[name] = track
    synth.write(folder / "unrelated.wav", synth.music(99, CLIP_SECONDS))
    print(f"  {'unrelated.wav':16}from music that was not added")
    return truth | {"unrelated.wav": None}


def main() -> None:
    sys.stdout.reconfigure(errors="backslashreplace")  # A code page cannot show every track's name.
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    folder = parser.parse_args().folder
    with tempfile.TemporaryDirectory(prefix="fpdb-demo-") as scratch:
        database, clips = Path(scratch, "music.fpdb"), Path(scratch, "clips")
        command("add", database, folder.expanduser() if folder else compose(Path(scratch, "music")))
        if not database.exists():
            sys.exit(1)
        truth = cut_clips(database, clips)
        command("search", database, clips).check_returncode()
        lines = command("search", database, clips, "--json", quiet=True).stdout.splitlines()
    right = sum(
        next((match["name"] for match in answer["matches"]), None) == truth[Path(answer["query"]).name]
        for answer in map(json.loads, lines)
    )
    print(f"\n{right} of {len(truth)} answers are right.")
    if not folder and right < len(truth):
        sys.exit(1)


if __name__ == "__main__":
    main()
