"""What the makers share: their arguments, and the file of right answers that score.py reads."""

import argparse
import csv
from collections.abc import Iterable
from pathlib import Path


def arguments(usage: str, *folders: str, seed: int = 1, clips: int | None = None) -> argparse.Namespace:
    """The seed and the number of clips are the defaults. A maker without the second takes no --clips."""
    parser = argparse.ArgumentParser(description=usage, formatter_class=argparse.RawTextHelpFormatter)
    for folder in folders:
        parser.add_argument(folder, type=Path)
    parser.add_argument("--seed", type=int, default=seed)
    if clips:
        parser.add_argument("--clips", type=int, default=clips, help="the copies to make in each condition")
    return parser.parse_args()


def write_truth(out: Path, rows: Iterable[tuple]) -> None:
    """`rows` begin with the header. An unrelated clip has an empty track."""
    with open(out / "truth.csv", "w", encoding="utf-8", newline="") as truth:
        csv.writer(truth).writerows(rows)
