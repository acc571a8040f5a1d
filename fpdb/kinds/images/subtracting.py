"""Subtract one picture from another, and see whether resizing and compression explain what is left.

They leave a residue that is spread over all the detail of a picture. Another digit, a closed eye or a sticker
leaves one in a single place. So each block's residue is held against that of the picture's other busy blocks.
"""

import io
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

Plane = NDArray[np.float32]
Steps = NDArray[np.float64]
"""The 8 x 8 steps in which a JPEG's luma is quantised."""

BLOCK = 8
_SAMPLES = 60_000  # pixels that a fit looks at
_PIXEL_ROUNDING = 0.5  # how far rounding the pixels moves most coefficients
_PATCH = 1024  # pixels each way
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


def _coefficients(ours: Plane, jpeg: Plane) -> NDArray[np.float64]:
    """Of some blocks of both pictures. Clipping at black or white moves them, and a drawing repeats them."""
    rows, columns = (length // BLOCK for length in jpeg.shape)
    every = 1 + int(np.sqrt(jpeg.size / (4 * _SAMPLES)))
    both = np.stack([ours, jpeg])[:, : rows * BLOCK, : columns * BLOCK]
    both = both.reshape(2, rows, BLOCK, columns, BLOCK)
    blocks = both[:, ::every, :, ::every].swapaxes(2, 3).reshape(2, -1, BLOCK * BLOCK)
    distinct = np.unique(blocks[1] @ np.sqrt(np.arange(2, BLOCK * BLOCK + 2)), return_index=True)[1]
    blocks = blocks[:, distinct]
    blocks = blocks[:, ((blocks > 0) & (blocks < 255)).all(axis=(0, 2))]
    return np.asarray(_DCT @ blocks.reshape(2, -1, BLOCK, BLOCK) @ _DCT.T)


def independence(ours: Plane, own_steps: Steps | None, jpeg: Plane, steps: Steps) -> float:
    """About 1 if our picture is free of the rounding errors of a JPEG of its size, and 0 if it repeats them.

    An original's coefficients lie anywhere within half a step of those of a JPEG that was made from it, and
    a descendant's as near to them as its own steps allow. No steps stand for a lossless coding.
    """
    own = np.full_like(steps, 0.25) if own_steps is None else own_steps
    mine, theirs = _coefficients(ours, jpeg)
    levels = np.round(theirs / steps) * steps

    def choices(reach: Steps) -> NDArray[np.float64]:
        return np.asarray(np.floor((levels + reach) / own) - np.ceil((levels - reach) / own) + 1)

    near = own / 2 + _PIXEL_ROUNDING
    chances = 1 - choices(near) / choices(steps / 2 - 0.01).clip(1)  # that an original's is not near
    telling = (chances > 0) & (levels != 0)
    far = np.abs(np.round(mine / own) * own - theirs) > near
    expected = chances[telling].sum()
    if expected > 20:
        return float(far[telling].sum() / expected)
    # Steps that are nearly equal leave little evidence, and equal ones make the question idle.
    return 0.4 if 0.8 < own.mean() / steps.mean() < 1 and not far[telling].any() else 1.0


def was_rounded_from(parent: Plane, jpeg: Plane, steps: Steps) -> bool:
    """Whether a JPEG's coefficients lie evenly spread within half a step of the parent's, and none beyond."""
    theirs, ours = _coefficients(parent, jpeg)
    errors, telling = np.abs(ours - theirs), np.abs(ours) > steps / 2
    beyond, outer = errors > steps / 2 + 2 * _PIXEL_ROUNDING, errors > steps / 4
    return bool(telling.sum() > 50 and beyond[telling].mean() < 0.02 and outer[telling].mean() > 0.4)


def novelty(larger: Image.Image, steps: Steps | None, smaller: Image.Image) -> float:
    """How far a picture is from an enlargement of a smaller one, as a multiple of its own coding's noise."""
    filters = Image.Resampling.BILINEAR, Image.Resampling.BICUBIC, Image.Resampling.LANCZOS
    # The middle is enough. It starts on the grid of the larger one's blocks.
    width, height = (min(length, _PATCH) for length in larger.size)
    left, top = (larger.width - width) // 32 * 16, (larger.height - height) // 32 * 16
    box = np.array([left, top, left + width, top + height])
    part = tuple(box * np.tile(smaller.size, 2) / np.tile(larger.size, 2))
    ours = larger.crop((left, top, left + width, top + height))
    enlarged = min(
        (smaller.resize(ours.size, each, part) for each in filters), key=lambda each: _distance(ours, each)
    )
    noise = 0.0
    if steps is not None:
        coded, table = io.BytesIO(), steps.clip(1, 255).astype(int).ravel().tolist()
        enlarged.save(coded, "JPEG", qtables=[table])
        noise = _distance(Image.open(coded), enlarged)
    return _distance(ours, enlarged) / (noise + 0.4)  # Rounding the pixels adds up to that.


def _distance(one: Image.Image, other: Image.Image) -> float:
    return float(np.sqrt(np.mean(np.square(np.asarray(one, np.float32) - np.asarray(other)))))
