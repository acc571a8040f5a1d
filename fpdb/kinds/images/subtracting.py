"""Subtract one picture from another, and see whether resizing and compression explain what is left.

They leave a residue that is spread over all the detail of a picture. Another digit, a closed eye or a sticker
leaves one in a single place. So each block's residue is held against that of the picture's other busy blocks.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

Plane = NDArray[np.float32]
Steps = NDArray[np.float64]
"""The 8 x 8 steps in which a JPEG's luma is quantised."""

BLOCK = 8
_SAMPLES = 60_000  # pixels that a fit looks at
_COSINES = np.cos(np.pi * np.outer(np.arange(BLOCK), np.arange(BLOCK) + 0.5) / BLOCK)
_DCT = _COSINES / np.linalg.norm(_COSINES, axis=1, keepdims=True)
_BLUR_GAIN = np.cos(np.pi * np.arange(BLOCK) / (2 * BLOCK)) ** 4  # of `blurred`, at each of those frequencies


class Residue(NamedTuple):
    """In levels of 255, after a blur of one pixel that takes out ringing and aliasing."""

    typical: float
    """The median peak among the blocks with the most contrast."""
    outlier: float
    """The highest peak of a block, as a multiple of what `typical` and its own contrast allow."""
    grain: float
    """The median of the blocks' root mean squares."""
    cast: float
    """The root mean square of the means of 16 x 16 pixels."""
    sharpness: float
    """How much sharper the second picture is: the weight of a Laplacian, or half a blur's variance."""


def plane(channel: Image.Image, size: tuple[int, int]) -> Plane:
    return np.asarray(channel.resize(size, Image.Resampling.LANCZOS, reducing_gap=3), np.float32)


def blurred(values: Plane) -> Plane:
    """A binomial blur with a deviation of one pixel."""
    values = np.pad(values, 2, mode="edge")
    for _ in range(4):
        values = values[1:] + values[:-1]
        values = values[:, 1:] + values[:, :-1]
    return values * np.float32(1 / 256)


def _by_block(values: Plane, reduce: np.ufunc, side: int = BLOCK) -> Plane:
    values = np.pad(values, [(0, -length % side) for length in values.shape], mode="edge")
    rows = reduce.reduce(values.reshape(-1, side, values.shape[1]), axis=1)
    return np.asarray(reduce.reduce(rows.T.reshape(-1, side, len(rows)), axis=1).T)


def _without_filter(ours: Plane, difference: Plane) -> tuple[Plane, float]:
    """Resizers differ in their sharpness, and by up to half a pixel in where they take a pixel's centre."""
    padded = np.pad(ours, 1, mode="edge")
    left, right, above, below = padded[1:-1, :-2], padded[1:-1, 2:], padded[:-2, 1:-1], padded[2:, 1:-1]
    terms = [(right - left) / 2, (below - above) / 2, 4 * ours - left - right - above - below]
    every = ours.size // _SAMPLES | 1
    basis = np.array([term.ravel()[::every] for term in terms], np.float64)
    weights = np.linalg.solve(basis @ basis.T + np.eye(3), basis @ difference.ravel()[::every])
    for weight, term in zip(weights.clip(-0.6, 0.6).astype(np.float32), terms, strict=True):
        difference -= weight * term
    return difference, float(weights[2])


def residue(ours: Plane, theirs: Plane, floor: float, resized: bool) -> Residue:
    """`floor` is a peak that is always allowed."""
    ours, theirs = blurred(ours), blurred(theirs)
    fitted, sharpness = _without_filter(ours, theirs - ours)
    difference = fitted if resized else theirs - ours
    peaks = _by_block(np.abs(difference), np.maximum)
    # What only one of the two shows must not excuse itself by its own contrast.
    contrast = np.minimum(
        *(_by_block(each, np.maximum) - _by_block(each, np.minimum) for each in (ours, theirs))
    )
    busy = contrast >= np.quantile(contrast[contrast >= contrast.max() / 8], 0.5)
    typical = float(np.median(peaks[busy]))
    allowed = floor + 3 * typical + (0.1 if resized else 0.02) * contrast
    squares = np.square(difference)
    return Residue(
        typical=typical,
        outlier=float((peaks / allowed).max()),
        grain=float(np.sqrt(np.median(_by_block(squares, np.add))) / BLOCK),
        cast=float(np.sqrt(np.mean(np.square(_by_block(difference, np.add, 16) / 256)))),
        sharpness=sharpness,
    )


def quantisation_noise(steps: Steps) -> float:
    """The `grain` that rounding to these steps leaves at most."""
    return float(np.sqrt(np.mean((steps * np.outer(_BLUR_GAIN, _BLUR_GAIN)) ** 2) / 12))


def _coefficients(values: Plane) -> NDArray[np.float64]:
    rows, columns = (length // BLOCK for length in values.shape)
    blocks = values[: rows * BLOCK, : columns * BLOCK].reshape(rows, BLOCK, columns, BLOCK).swapaxes(1, 2)
    every = 1 + int(np.sqrt(values.size / (4 * _SAMPLES)))
    return np.asarray(_DCT @ blocks[::every, ::every].reshape(-1, BLOCK, BLOCK) @ _DCT.T)


def descends_from(ours: Plane, jpeg: Plane, steps: Steps, own_steps: Steps | None, resized: bool) -> bool:
    """Whether our picture was made from the JPEG, since it repeats that one's rounding errors.

    An original's coefficients lie anywhere within half a step of those of a JPEG that was made from it.
    """
    theirs = _coefficients(jpeg)
    errors = np.abs(_coefficients(ours) - theirs)
    tolerance = np.maximum(steps / 4, 0.5 if own_steps is None else 0.5 + own_steps / 2)
    chance = 1 - 2 * tolerance / steps  # that an original's lies outside the tolerance
    frequency = np.add.outer(np.arange(BLOCK), np.arange(BLOCK))
    telling = (chance > 0.12) & (frequency > 0) & (frequency <= (3 if resized else 2 * BLOCK))
    telling = telling & (np.abs(theirs) > 0.75 * steps) & (np.abs(theirs) < 4.5 * steps)
    # A drawing repeats its blocks, and each repeat would count as further evidence.
    distinct = np.unique(theirs[telling].round(3), return_index=True)[1]
    expected = np.broadcast_to(chance, theirs.shape)[telling][distinct].sum()
    return bool(expected > 20 and (errors > tolerance)[telling][distinct].sum() < 0.35 * expected)


def detail_beyond(channel: Image.Image, size: tuple[int, int]) -> float:
    """The energy that shrinking to this size loses, as a share of that in the octave below."""
    whole = plane(channel, channel.size)
    halves = max(size[0] // 2, 1), max(size[1] // 2, 1)
    lost = [
        float(np.mean(np.square(whole - plane(channel.resize(each, Image.Resampling.LANCZOS), channel.size))))
        for each in (size, halves)
    ]
    return lost[0] / max(lost[1] - lost[0], 1e-6)
