"""Learn the projection that turns a local feature's descriptor into bits.

Usage: python -m tools.learn_projection > fpdb/kinds/images/projection.txt

The projection is part of the file format, so it must not be replaced; this tool records how it was made.
It learns from synthetic pictures of overlapping shapes (the dead leaves model of Lee, Mumford and Huang,
2001), which need no licence and have no part in any evaluation.
"""

import numpy as np
from PIL import Image, ImageDraw, ImageFilter

from fpdb._kernels.keypoints import ScaleSpace
from fpdb.kinds.images import features

PICTURES = 400
WIDTH, HEIGHT = 256, 192
JITTER = 0.2, 0.2, 0.25, 0.015  # of a point found again: in scales across and down, in levels, and in turns


def dead_leaves(rng: np.random.Generator) -> np.ndarray:
    """Shapes of all sizes, under uneven light and a little out of focus."""
    picture = Image.new("L", (2 * WIDTH, 2 * HEIGHT), 128)
    for radius in np.minimum(5 / np.sqrt(rng.uniform(0, 1, 1500)), 200):
        corners = rng.integers(3, 12)
        turns = 2 * np.pi * (np.arange(corners) + rng.uniform(0, 1, corners)) / corners
        outline = (np.cos(turns) + 1j * np.sin(turns) * rng.uniform(0.15, 1)) * np.exp(7j * rng.random())
        outline = 1.5 * radius * outline + complex(*rng.uniform(0, picture.size))
        shade = int(np.clip(rng.normal(128, 45), 0, 255))
        ImageDraw.Draw(picture).polygon([(point.real, point.imag) for point in outline], shade)
    pixels = np.asarray(picture.filter(ImageFilter.GaussianBlur(rng.uniform(0, 3))).reduce(2), float)
    for cells in (4, 10, 25, 60):
        light = Image.fromarray(rng.normal(0, 50 / cells**0.5, (cells, cells)).astype(np.float32))
        pixels += light.resize((WIDTH, HEIGHT), Image.Resampling.BICUBIC)
    return pixels.clip(0, 255).astype(np.uint8)


def described_twice(grey: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The descriptors of a picture's points, and those of nearly the same points in a noisy copy."""
    space = ScaleSpace(grey)
    points = space.oriented(features.strongest(space.blobs(features.LEAST_RESPONSE), WIDTH, HEIGHT, 150), 1)
    errors = rng.normal(0, JITTER, points.shape)
    errors[:, :2] *= 1.6 * 2 ** (points[:, 2:3] / 3)
    noisy = ScaleSpace((grey + rng.normal(0, 8, grey.shape)).clip(0, 255).astype(np.uint8))
    return np.stack([space.descriptors(points), noisy.descriptors((points + errors).astype(np.float32))])


def discriminants(signal: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fisher's axes as rows, each with noise of variance 1, and the variance of the signal along them."""
    covariance = np.cov(noise.T)
    whitening = np.linalg.inv(
        np.linalg.cholesky(covariance + 0.1 * covariance.diagonal().mean() * np.eye(64))
    )
    variances, axes = np.linalg.eigh(whitening @ np.cov(signal.T) @ whitening.T)
    return axes.T @ whitening, variances


def main() -> None:
    rng = np.random.default_rng(0)
    plain, noisy = np.hstack([described_twice(dead_leaves(rng), rng) for _ in range(PICTURES)]).astype(float)
    # A mirror swaps the descriptor's entries in pairs. An axis weighs their sums or else their differences,
    # so that a mirror either keeps a bit or flips it.
    entries = np.eye(128).reshape(128, 4, 4, 8)
    upper, lower = entries[:, :2].reshape(128, 64), entries[:, :1:-1, :, -np.arange(8)].reshape(128, 64)
    rows = []
    for flips, basis in enumerate((upper + lower, upper - lower)):
        axes, variances = discriminants(plain @ basis, (noisy - plain) @ basis)
        rows += zip(variances, [flips] * 64, axes @ basis.T, strict=True)
    rows = sorted(rows, key=lambda row: -row[0])[: features.CODE_BITS]
    scale = 127 / max(np.abs(axis).max() for _, _, axis in rows)
    print("# A row for each bit: whether a mirror flips it, its threshold, and 128 weights. See features.py.")
    for _, flips, axis in rows:
        weights = np.rint(scale * axis).astype(int)
        print(flips, 0 if flips else round(np.median(plain @ weights)), *weights)


if __name__ == "__main__":
    main()
