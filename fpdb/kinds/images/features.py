"""Local features: the blobs of a picture, each with a place, a scale, an angle and a binary code.

A code is the signs of a fixed projection of the gradients around the blob, with the most reliable bit first.
The projection is in whole numbers, which add up alike on every processor. Each row of projection.txt has
whether a mirror flips the bit, its threshold, and its weights; tools/learn_projection.py made it.
Stored codes depend on it, so it is part of the file format.
"""

import math
from functools import cache
from importlib import resources
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.keypoints import ScaleSpace
from fpdb.kinds.images.pictures import Pixels
from fpdb.kinds.products import product

Codes = NDArray[np.uint64]
Points = NDArray[np.float32]
"""Rows of x and y in pixels, the level of scale (three to an octave), and the angle in whole turns."""

CODE_BITS = 36  # the longest key whose postings take four bytes; 64 bits paired no more features
STORED_FEATURES = 190  # what half a fingerprint's block holds
STORED_AREA = 256 * 192  # in pixels, of the picture in which an item's features are found
LEAST_SIDE = 32
LEAST_RESPONSE = 0.5  # a blob that is three levels of 255 deep
GRID = 4  # each of GRID x GRID parts of a picture gets features, so that a crop to any quarter has some
RIVAL_ANGLE = 0.75  # a query also describes a blob at angles that are this common beside the commonest


class Features(NamedTuple):
    width: int
    height: int
    points: Points
    codes: Codes
    margins: NDArray[np.float32] | None = None
    """How far each bit is from flipping. It is not stored."""

    def mirrored(self) -> Self:
        """The features of the picture with left and right swapped."""
        points = (self.points * (-1, 1, 1, -1) + (self.width, 0, 0, 0.5)).astype(np.float32)
        return self._replace(points=points, codes=self.codes ^ packed(_projection()[None, :, 0] > 0))


def packed(bits: NDArray[np.bool_]) -> Codes:
    """Each row as a number, whose highest bit is the first."""
    padded = np.zeros((len(bits), 64), bool)
    padded[:, 64 - bits.shape[1] :] = bits
    return np.packbits(padded).view(">u8").astype(np.uint64)


def size_for(width: int, height: int, area: int) -> tuple[int, int]:
    """A width and a height in the same proportion that make about this area. Slivers are widened."""
    wide = min(max(math.isqrt(area * width // height), LEAST_SIDE), area // LEAST_SIDE)
    return wide, area // wide


def of_item(grey: Pixels) -> Features:
    return _extracted(grey, STORED_FEATURES, 1)


def of_query(grey: Pixels, blobs: int) -> Features:
    return _extracted(grey, blobs, RIVAL_ANGLE)


def _extracted(grey: Pixels, blobs: int, rival_angle: float) -> Features:
    space, (height, width) = ScaleSpace(grey), grey.shape
    points = space.oriented(strongest(space.blobs(LEAST_RESPONSE), width, height, blobs), rival_angle)
    thresholds, weights = _projection()[:, 1], _projection()[:, 2:]
    values = product(space.descriptors(points).astype(np.float32), weights.T) - thresholds
    return Features(width, height, points, packed(values > 0), np.abs(values))


def strongest(blobs: Points, width: int, height: int, count: int) -> Points:
    """Large blobs are preferred, as they outlast shrinking, and so are those in a part that has few."""
    x, y, level, response = blobs.T
    strengths = np.sqrt(response) * (6 + level)
    parts = (x * GRID / width).astype(int) * GRID + (y * GRID / height).astype(int)
    order = np.lexsort((-strengths, parts))
    ranks = np.arange(len(order)) - parts[order].searchsorted(parts[order])
    return blobs[order[np.argsort(-strengths[order] / (1 + ranks), kind="stable")[:count]]]


@cache
def _projection() -> NDArray[np.float32]:
    text = (resources.files(__package__) / "projection.txt").read_text(encoding="ascii")
    return np.loadtxt(text.splitlines(), np.float32)
