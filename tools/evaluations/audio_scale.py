#!/usr/bin/env python3
"""Run the audio evaluation with ever more hours of distractors in the library.

Usage: python -m tools.evaluations.audio_scale DATA WORK [--hours 10 100 1000] [--every N] [--prepare]

A distractor is a track of the data set's library with its spectrogram transposed and stretched, and either
played backwards or moved so far in both pitch and tempo that no search should follow. So its words have the
statistics of music. The databases are kept in WORK.
"""

import argparse
import itertools
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import fpdb
from fpdb.kinds.audio import subprints
from fpdb.media.decode import Recording
from tools.evaluations.audio import clips_of, fpdb_command, run, tally

PITCHES = np.geomspace(0.55, 1.25, 14)
TEMPOS = np.geomspace(0.6, 1.6, 9)


def variants() -> list[tuple[float, float, int]]:
    """Pitch, tempo and direction, in an order that mixes them."""
    every = itertools.product(PITCHES, TEMPOS, (-1, 1))
    far = [(p, t, way) for p, t, way in every if way < 0 or (p < 0.8 and not 0.8 < t < 1.25)]
    return [far[index] for index in np.random.default_rng(0).permutation(len(far))]


def derive(track: Path) -> dict[str, np.ndarray]:
    """The words of each variant of a track."""
    power = np.concatenate(
        list(subprints.spectra(Recording(track, subprints.RATE).mono(), subprints.HOP // 2))
    )
    bands = {pitch: subprints.low_energies(power, pitch) for pitch in PITCHES}
    words = {}
    for number, (pitch, tempo, way) in enumerate(variants()):
        rows = np.arange(0, len(power) - 1, 2 * tempo).round().astype(int)[::way]
        words[str(number)] = subprints.words_from(bands[pitch][rows])
    return words


def distractors(tracks: list[Path], work: Path) -> Iterator[tuple[str, bytes]]:
    for track in tracks:
        if not (path := work / f"{track.name}.npz").exists():
            np.savez(path, **derive(track))
    files = {track.name: np.load(work / f"{track.name}.npz") for track in tracks}
    for number, name in itertools.product(range(len(variants())), files):
        yield f"distractor {number} of {name}", files[name][str(number)].tobytes()


def prepare(data: Path, work: Path, hours: float) -> Path:
    """The data set's library, filled up with distractors to so many hours."""
    path, library = work / f"{hours:g}.fpdb", work / "0.fpdb"
    if not library.exists():
        run(fpdb_command("add", library, data / "library"))
    if path.exists():
        return path
    with fpdb.open(library, readonly=True) as source:
        items = [source[name] for name in source]
    names, values = [item.name for item in items], [item.fingerprint for item in items]
    missing = hours * 3600 / subprints.FRAME_SECONDS - sum(len(value.data) // 4 for value in values)
    for name, words in distractors(sorted((data / "library").iterdir()), work):
        if missing <= 0:
            break
        names.append(name)
        values.append(fpdb.Fingerprint(words, values[0].format))
        missing -= len(words) // 4
    started = time.process_time()
    with fpdb.create(path, fpdb.Audio()) as db:
        db.add_many(names, values)
    print(f"Indexing {hours:g} hours took {time.process_time() - started:.1f} s")
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--hours", type=float, nargs="+", default=[10, 100, 1000])
    parser.add_argument("--every", type=int, default=1, help="search one clip in this many")
    parser.add_argument("--prepare", action="store_true", help="only build the databases")
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    paths = [prepare(args.data, args.work, hours) for hours in (0, *args.hours)]
    if args.prepare:
        return
    clips, clean = clips_of(args.data, args.every), min((args.data / "clips" / "clean").iterdir())
    print("  hours      MB   right  wrong  false   search s   one clip, new process s")
    for path in paths:
        with fpdb.open(path, readonly=True) as db:
            info = db.info()
        search = run(fpdb_command("search", path, *clips, "--json", "--jobs", 1))
        count = tally(args.data, search.output.splitlines())["all"]
        one = min(run(fpdb_command("search", path, clean)).elapsed for _ in range(5))
        print(
            f"{info['settings']['hours']:7.0f}{info['file_bytes'] / 1e6:8.1f}"
            f"{count['right'] / count['known']:8.1%}{count['wrong']:7}{count['false']:7}"
            f"{search.seconds:11.1f}{one:11.2f}"
        )


if __name__ == "__main__":
    main()
