"""The processor time of adding and searching pictures on one thread, beside release 1 and pHash.

Usage: python -m tools.benchmarks.images EVALUATION [--every N] [--large N]

EVALUATION comes from make_photos.py. Release 1 is built from the git history, and runs this same program.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from PIL import Image, ImageOps

import fpdb


def milliseconds(work: Callable[[list[Path]], object], paths: list[Path]) -> float:
    work(paths[:1])  # for the imports
    started = time.process_time()
    work(paths)
    return 1000 * (time.process_time() - started) / len(paths)


def measure(library: list[Path], queries: list[Path]) -> list[float]:
    """Adding, and searching if there are queries."""
    with tempfile.TemporaryDirectory() as folder, fpdb.create(Path(folder, "db"), fpdb.Images()) as db:
        times = [milliseconds(lambda paths: db.add_many(list(map(str, paths)), paths, threads=1), library)]
        if queries:
            times.append(milliseconds(lambda paths: db.search_many(paths, threads=1), queries))
    return times


def phashes(paths: list[Path]) -> None:
    import imagehash

    for path in paths:
        with Image.open(path) as image:
            image.draft("L", (32, 32))
            imagehash.phash(image)


def large_pictures(folder: Path, photos: list[Path], count: int) -> list[Path]:
    """Mosaics of 12 megapixels, since an enlarged photograph would have too little detail to decode."""
    paths = [folder / f"{number}.jpg" for number in range(count)]
    for number, path in enumerate(paths):
        mosaic = Image.new("RGB", (4000, 3000))
        for tile in range(64):
            photo = Image.open(photos[(64 * number + tile) % len(photos)])
            mosaic.paste(ImageOps.fit(photo, (500, 375)), (tile % 8 * 500, tile // 8 * 375))
        mosaic.save(path, quality=90)
    return paths


def compare(evaluation: Path, library: list[Path], every: int, large: int) -> None:
    from tools.reliability import release1  # which the child processes cannot import

    def run(site: Path) -> list[float]:
        command = [sys.executable, "-P", __file__, evaluation, f"--every={every}", "--as-child"]
        return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(site)}))

    release1.install()
    ours, theirs = run(release1.ROOT), run(release1.CACHE / "site")
    with tempfile.TemporaryDirectory() as folder:
        paths = large_pictures(Path(folder), library, large)
        rows = [
            ("adding, beside release 1", ours[0], theirs[0], 4),
            ("searching, beside release 1", ours[1], theirs[1], 2),
            (
                "adding 12 megapixels, beside pHash with draft()",
                *measure(paths, []),
                milliseconds(phashes, paths),
                1.5,
            ),
        ]
    print(f"{'ms a picture':50}{'fpdb':>8}{'peer':>8}{'ratio':>8}{'target':>8}")
    for title, own, peer, target in rows:
        print(f"{title:50}{own:8.2f}{peer:8.2f}{own / peer:8.2f}{target:8}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("evaluation", type=Path)
    parser.add_argument("--every", type=int, default=1, help="search for every Nth query only")
    parser.add_argument("--large", type=int, default=24, help="the number of large pictures")
    parser.add_argument("--as-child", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    library = sorted((args.evaluation / "library").iterdir())
    if args.as_child:
        print(json.dumps(measure(library, sorted(args.evaluation.glob("clips/*/*"))[:: args.every])))
    else:
        compare(args.evaluation, library, args.every, args.large)


if __name__ == "__main__":
    main()
