"""Edited pictures that are found, and unrelated ones that match, beside pHash, PDQ and OpenCV's SIFT.

Usage: python -m tools.evaluations.images EVALUATION [--methods fpdb phash pdq sift] [--every N]

EVALUATION comes from make_photos.py, make_harder_photos.py, make_lookalikes.py or make_images.py in datasets.
The hashes and SIFT get the threshold that suits this very evaluation best, which flatters them.
"""

import argparse
import csv
import tempfile
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

import fpdb

SIFT_FEATURES = 500
SIFT_SIDE = 400


class Copy(NamedTuple):
    path: Path
    condition: str
    original: str
    """Empty for an unrelated query."""


Answers = list[tuple[str, float]]
"""For each query the best name, or an empty one, and its score."""


def read(evaluation: Path, every: int = 1) -> tuple[list[Path], list[Copy]]:
    with open(evaluation / "truth.csv", newline="") as rows:
        copies = [Copy(evaluation / clip, *rest[:2]) for clip, *rest in list(csv.reader(rows))[1::every]]
    return sorted((evaluation / "library").iterdir()), copies


def searched(db: fpdb.Database, queries: Sequence[Path]) -> Answers:
    found = db.search_many(queries, threads=1)
    return [(str(matches[0].name), matches[0].score) if matches else ("", 0) for matches in found]


def by_fpdb(library: list[Path], queries: list[Path]) -> Answers:
    with tempfile.TemporaryDirectory() as folder, fpdb.create(Path(folder, "db"), fpdb.Images()) as db:
        db.add_many([path.name for path in library], library, threads=1)
        print(f"{len(db):,} pictures of {db.info(tables=False)['file_bytes'] / len(db):,.0f} bytes")
        return searched(db, queries)


def phash(path: Path) -> np.ndarray:
    import imagehash

    return imagehash.phash(Image.open(path)).hash.ravel()


def pdq(path: Path) -> np.ndarray:
    import pdqhash

    return pdqhash.compute(np.asarray(Image.open(path).convert("RGB")))[0] > 0


def by_hash(hashed: Callable[[Path], np.ndarray], library: list[Path], queries: list[Path]) -> Answers:
    """The score is minus the Hamming distance."""
    stored = np.array([hashed(path) for path in library])
    distances = (np.count_nonzero(stored != hashed(query), axis=1) for query in queries)
    return [(library[row.argmin()].name, -row.min()) for row in distances]


def by_sift(library: list[Path], queries: list[Path]) -> Answers:
    """Brute force over all features, Lowe's ratio test, and RANSAC. The score is the number of inliers."""
    import cv2

    cv2.setNumThreads(1)
    sift = cv2.SIFT_create(SIFT_FEATURES)

    def described(path: Path) -> tuple[np.ndarray, np.ndarray]:
        grey = Image.open(path).convert("L")
        grey.thumbnail((SIFT_SIDE * max(grey.size) // min(grey.size),) * 2)
        points, rows = sift.detectAndCompute(np.asarray(grey), None)
        rows = (
            rows / np.linalg.norm(rows, axis=1, keepdims=True) if points else np.zeros((0, 128), np.float32)
        )
        return np.array([point.pt for point in points], np.float32).reshape(-1, 2), rows

    places, descriptors = zip(*map(described, library), strict=True)
    owners = np.repeat(np.arange(len(library)), list(map(len, places)))
    places, descriptors = np.concatenate(places), np.concatenate(descriptors)

    def answer(path: Path) -> tuple[str, float]:
        points, rows = described(path)
        cosines, each = rows @ descriptors.T, np.arange(len(rows))
        nearest = cosines.argmax(axis=1)
        best, cosines[each, nearest] = cosines[each, nearest], -1
        clear = 1 - best < 0.8**2 * (1 - cosines.max(axis=1))
        fits = [("", 0)]
        for owner, count in Counter(owners[nearest[clear]].tolist()).most_common(5):
            if count >= 4:
                pairs = clear & (owners[nearest] == owner)
                inliers = cv2.findHomography(places[nearest[pairs]], points[pairs], cv2.RANSAC, 5)[1]
                fits.append((library[owner].name, 0 if inliers is None else int(inliers.sum())))
        return max(fits, key=lambda fit: fit[1])

    return list(map(answer, queries))


METHODS = {"fpdb": by_fpdb, "phash": partial(by_hash, phash), "pdq": partial(by_hash, pdq), "sift": by_sift}


def at_best_threshold(copies: list[Copy], answers: Answers) -> Answers:
    """Keep the answers above the score that gives the most right answers less errors."""

    def gain(least: float) -> int:
        given = ((name, copy) for (name, score), copy in zip(answers, copies, strict=True) if score >= least)
        return sum(1 if name == copy.original else -1 for name, copy in given if name)

    least = max(sorted({score for _, score in answers}, reverse=True), key=gain)
    print(f"The best threshold is {abs(least)}.")
    return [(name if score >= least else "", score) for name, score in answers]


def report(copies: list[Copy], answers: Answers, by_condition: bool = True) -> None:
    counts: Counter[tuple[str, str]] = Counter()
    for copy, (name, _) in zip(copies, answers, strict=True):
        outcomes = (
            ["known", "right" if name == copy.original else "wrong"]
            if copy.original
            else ["unrelated", "false"]
        )
        counts.update(
            (group, each) for group in (copy.condition, "all") for each in outcomes[: 1 + bool(name)]
        )
    print(f"{'condition':16}{'copies':>7}{'right':>7}{'wrong':>7}  unrelated that match")
    for group in [*dict.fromkeys(copy.condition for copy in copies if by_condition), "all"]:
        known, right, wrong, unrelated, false = (
            counts[group, each] for each in ("known", "right", "wrong", "unrelated", "false")
        )
        print(f"{group:16}{known:7}{right / max(known, 1):7.1%}{wrong:7}  {false} of {unrelated}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("evaluation", type=Path)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["fpdb"])
    parser.add_argument("--every", type=int, default=1, help="search for every Nth query only")
    args = parser.parse_args()
    library, copies = read(args.evaluation, args.every)
    for method in args.methods:
        print(f"\n{method}")
        answers = METHODS[method](library, [copy.path for copy in copies])
        report(copies, answers if method == "fpdb" else at_best_threshold(copies, answers))


if __name__ == "__main__":
    main()
