"""Any number of pictures derived from a few thousand real ones, for the image benchmarks."""

import csv
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np

import fpdb
from fpdb.kinds.images.pictures import read_picture, turned
from fpdb.kinds.images.thumbnails import cut

FORMAT = fpdb.Images().fingerprint(np.zeros((1, 1))).format


def derived(sources: Sequence[Path], count: int, seed: int) -> Iterator[list[fpdb.Fingerprint]]:
    """Batches of fingerprints: each a turned detail of one picture, with a fainter one laid over it."""
    rng = np.random.default_rng(seed)
    pictures = [read_picture(path).resized(96) for path in sources]

    def details() -> np.ndarray:
        sizes = rng.uniform(0.35, 0.7, (10, 2))
        corners = rng.uniform(0, 1 - sizes)
        thumbnails = cut(pictures[rng.integers(len(pictures))], np.hstack([corners, corners + sizes]))
        return np.array([turned(each, rng.integers(1, 9)) for each in thumbnails], np.uint16)

    for start in range(0, count, 1000):
        strong = np.concatenate([details() for _ in range(100)])
        faint = strong[rng.permutation(len(strong))]
        blends = ((3 * strong + faint) // 4).astype(np.uint8)[: count - start]
        yield [fpdb.Fingerprint(each.tobytes(), FORMAT) for each in blends]


def fill(db: fpdb.Database, sources: Sequence[Path], total: int) -> None:
    """Add derived pictures until there are `total` items. An interrupted run can be continued."""
    if len(db) >= total:
        return
    fingerprints = chain.from_iterable(derived(sources, total - len(db), seed=len(db)))
    for start in range(len(db), total, 50_000):
        names = range(start, min(start + 50_000, total))
        db.add_many(names, islice(fingerprints, len(names)), threads=1)


def truth(trial: Path) -> list[dict[str, str]]:
    with open(trial / "truth.csv", newline="") as rows:
        return list(csv.DictReader(rows))
