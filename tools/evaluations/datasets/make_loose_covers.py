#!/usr/bin/env python3
"""Make harder covers for the library of make_covers.py, played more loosely.

Usage: make_loose_covers.py OUT [--seed N]      Needs what make_covers.py needs.

Writes OUT/clips/CONDITION/*.flac and OUT/truth.csv. Each cover has a new band, key and tempo, as in
make_covers.py. Besides, its tempo drifts by up to 15% either way, notes come up to 40 ms late, and the band
is tuned up to 50 cents away from 440 Hz. A `thinned` cover also loses a third of its parts, chosen by lot.
"""

import subprocess
import tempfile
from pathlib import Path

import common
import debian
import make_covers
import mido
import numpy as np

CONDITIONS = ["drifting", "thinned"]
RATE = 22050
TICKS_PER_SECOND = 960


def loosen(score: mido.MidiFile, thinned: bool, rng: np.random.Generator) -> mido.MidiFile:
    (track,) = score.tracks
    parts = sorted({note.channel for note in track if note.type == "note_on"} - {make_covers.DRUMS})
    absent = set(rng.permutation(parts)[: len(parts) // 3]) if thinned else set()
    ticks = np.cumsum([message.time for message in track])
    periods, phases = rng.uniform(5, 30, (2, 1)) * TICKS_PER_SECOND, rng.uniform(0, 2 * np.pi, (2, 1))
    pace = 1 + 0.15 * np.sin(2 * np.pi * np.arange(ticks[-1] + 1) / periods + phases).mean(axis=0)
    # All the events of one part at one moment are equally late, so a note still ends before the next begins.
    late = rng.uniform(0, 0.04 * TICKS_PER_SECOND, (16, ticks[-1] // 100 + 1))
    played, clock = [], np.cumsum(1 / pace)
    reached = np.zeros(16, int)
    for tick, message in zip(ticks, track, strict=True):
        part = message.channel
        reached[part] = max(reached[part], round(clock[tick] + late[part, tick // 100]))
        if part not in absent:
            played.append((int(reached[part]), message))
    played.sort(key=lambda event: event[0])
    waits = np.diff([0, *(tick for tick, _ in played)])
    events = [message.copy(time=int(wait)) for wait, (_, message) in zip(waits, played, strict=True)]
    return mido.MidiFile(tracks=[mido.MidiTrack(events)], ticks_per_beat=score.ticks_per_beat)


def render(piece: Path, condition: str, target: Path, rng: np.random.Generator) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    font = debian.files("timgm6mb-soundfont", ".sf2")[0]
    with tempfile.TemporaryDirectory() as scratch:
        score, sound = Path(scratch, "score.mid"), Path(scratch, "sound.wav")
        loosen(make_covers.perform(piece, "new-key", rng), condition == "thinned", rng).save(score)
        options = ["-niq", "-r", str(RATE), "-F", sound]
        subprocess.run(["fluidsynth", *options, font, score], check=True, capture_output=True)
        detune = f"asetrate={round(RATE * 2 ** rng.uniform(-1 / 24, 1 / 24))},aresample={RATE}"
        subprocess.run(["ffmpeg", "-v", "error", "-nostdin", "-i", sound, "-af", detune, target], check=True)


if __name__ == "__main__":
    args = common.arguments(__doc__, "out")
    found = [piece for package in make_covers.PIECES for piece in debian.files(package, ".mid")]
    rows = [("clip", "condition", "track", "offset")]
    for number, piece in enumerate(filter(make_covers.playable, found)):
        for row, condition in enumerate(CONDITIONS, len(make_covers.CONDITIONS)):
            path = f"clips/{condition}/{row}{number:03}.flac"
            render(piece, condition, args.out / path, np.random.default_rng([args.seed, row, number]))
            rows.append((path, condition, f"piece{number:03}.flac", ""))
    common.write_truth(args.out, rows)
