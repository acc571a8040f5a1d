#!/usr/bin/env python3
"""Run the image trial: fpdb's accuracy and processor time beside those of imagehash's pHash.

Usage: image_trial.py TRIAL WORK [--large N] [--parts trial large]

TRIAL comes from trials/make_images.py. WORK keeps N JPEGs of 12 megapixels: mosaics of real photographs.
"""

import argparse
import json
import shutil
import time
from collections.abc import Callable
from pathlib import Path

import imagehash
import numpy as np
from PIL import Image

import fpdb
from tools.evaluations.datasets import debian, score

PHASH_DISTANCES = 4, 6, 8


def milliseconds(work: Callable[[], object], count: int) -> tuple[float, object]:
    started = time.process_time()
    result = work()
    return 1000 * (time.process_time() - started) / count, result


def phashes(paths: list[Path]) -> np.ndarray:
    return np.array([imagehash.phash(Image.open(path)).hash.ravel() for path in paths])


def add(paths: list[Path], folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    with fpdb.create(folder, fpdb.Images()) as db:
        db.add_many([path.name for path in paths], paths, threads=1)


def compare_adding(paths: list[Path], folder: Path) -> np.ndarray:
    phashes(paths[:1])
    add(paths[:1], folder)
    ours, _ = milliseconds(lambda: add(paths, folder), len(paths))
    theirs, hashes = milliseconds(lambda: phashes(paths), len(paths))
    print(
        f"Adding {len(paths):,}: fpdb {ours:.2f} ms a picture, pHash {theirs:.2f}; ratio {ours / theirs:.2f}"
    )
    return hashes


def report(trial: Path, clips: list[Path], answers: list[list[str]]) -> None:
    lines = (
        json.dumps({"query": str(clip), "matches": [{"name": name} for name in names]})
        for clip, names in zip(clips, answers, strict=True)
    )
    score.report(score.tally(trial / "truth.csv", lines))


def large_pictures(folder: Path, count: int) -> list[Path]:
    """Tiled at their own scale, since an enlarged photograph would have too little detail to decode."""
    paths = [folder / f"{number}.jpg" for number in range(count)]
    if not all(path.exists() for path in paths):
        folder.mkdir(parents=True, exist_ok=True)
        photos = [path for path in debian.files("mate-backgrounds", ".jpg") if path.parent.name == "nature"]
        for number, path in enumerate(paths):
            pixels = np.asarray(Image.open(photos[number % len(photos)]).convert("RGB"))
            Image.fromarray(np.tile(pixels, (4, 4, 1))[:3000, :4000]).save(path, quality=90)
    return paths


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trial", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--large", type=int, default=24)
    parser.add_argument("--parts", nargs="+", choices=["trial", "large"], default=["trial", "large"])
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    if "large" in args.parts:
        compare_adding(large_pictures(args.work / "large", args.large), args.work / "large.fpdb")
    if "trial" in args.parts:
        library, clips = sorted((args.trial / "library").iterdir()), sorted(args.trial.glob("clips/*/*.jpg"))
        hashes = compare_adding(library, args.work / "trial.fpdb")
        with fpdb.open(args.work / "trial.fpdb") as db:
            each, found = milliseconds(lambda: db.search_many(clips, threads=1), len(clips))
            print(f"\nfpdb, {each:.1f} ms a search, {db.info()['file_bytes'] / len(db):,.0f} bytes a picture")
        report(args.trial, clips, [[match.name for match in matches] for matches in found])
        distances = [np.count_nonzero(hashes != query, axis=1) for query in phashes(clips)]
        for most in PHASH_DISTANCES:
            print(f"\npHash, nearest within {most} bits")
            nearest = [[library[row.argmin()].name] if row.min() <= most else [] for row in distances]
            report(args.trial, clips, nearest)


if __name__ == "__main__":
    main()
