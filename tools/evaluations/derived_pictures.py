"""Any number of pictures derived from a few hundred photographs, to fill a large library."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

import fpdb

WIDTH, HEIGHT = 256, 192
MARGIN = 64
DETAILS = 4  # of each photograph


def details(path: Path, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Parts of a photograph, each enlarged, skewed and turned in a way of its own."""
    photo = ImageOps.fit(Image.open(path).convert("RGB"), (400, 400))
    for _ in range(DETAILS):
        corners = np.array([[0, 0], [0, 1], [1, 1], [1, 0]])
        quad = np.roll(np.abs(corners - rng.uniform(0, 0.25, (4, 2))), rng.integers(4), axis=0) * 400
        size = WIDTH + MARGIN, HEIGHT + MARGIN
        yield np.asarray(photo.transform(size, Image.Transform.QUAD, quad.ravel(), Image.Resampling.BILINEAR))


def derived(sources: Sequence[Path], seed: int) -> Iterator[np.ndarray]:
    """Double exposures of two details. Unlike mere crops, they have features that no other picture has."""
    rng = np.random.default_rng(seed)
    pool = [detail for path in sources for detail in details(path, rng)]

    def window() -> np.ndarray:
        top, left = rng.integers(MARGIN, size=2)
        return pool[rng.integers(len(pool))][top : top + HEIGHT, left : left + WIDTH] >> 1

    while True:
        yield window() + window()


def fill(db: fpdb.Database, sources: Sequence[Path], total: int) -> None:
    """Add derived pictures until there are `total` items. An interrupted run can be continued."""
    pictures = derived(sources, seed=len(db))
    for start in range(len(db), total, 10_000):
        names = range(start, min(start + 10_000, total))
        db.add_many(names, islice(pictures, len(names)), threads=1)
