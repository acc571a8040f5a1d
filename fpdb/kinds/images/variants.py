"""Variants of a query: edits that it may have had, each with the thumbnail of its original."""

from itertools import product
from typing import NamedTuple

import numpy as np

from fpdb.kinds.images.pictures import Pixels, unturned
from fpdb.kinds.images.thumbnails import SIDE, WHOLE, Window, cut, inside_margins

MIRRORED = 2

# What a light crop leaves: nine tenths anywhere, the middle, another shape, or all but a caption bar.
_CROPS: list[Window] = [(x, y, x + 0.9, y + 0.9) for x, y in product((0.012, 0.05, 0.088), repeat=2)]
_CROPS += [(0.09, 0.09, 0.91, 0.91), (0.06, 0, 0.94, 1), (0, 0.06, 1, 0.94), (0, 0, 1, 0.87), (0, 0.13, 1, 1)]

_CAPTIONS = [(top, top + SIDE // 4) for top in range(0, SIDE - SIDE // 4 + 1, 4)]


class Variant(NamedTuple):
    """The original, under the EXIF orientation `turn`, is this window of one of the query's parts."""

    part: int
    window: Window
    turn: int
    thumbnail: Pixels


def unchanged(parts: list[Pixels]) -> list[Variant]:
    return [Variant(part, WHOLE, 1, cut(picture, [WHOLE])[0]) for part, picture in enumerate(parts)]


def changed(parts: list[Pixels]) -> list[list[Variant]]:
    """Families of variants, in which the votes for a picture add up."""
    plain = unchanged(parts)
    captions = [plain[0]._replace(thumbnail=_wiped(plain[0].thumbnail, *rows)) for rows in _CAPTIONS]
    windows = [*map(_around, _CROPS), *_CROPS, *inside_margins(parts[0])]
    crops = [
        Variant(0, window, 1, each) for window, each in zip(windows, cut(parts[0], windows), strict=True)
    ]
    turns = [_turned(variant, turn) for variant in plain for turn in range(2, 9)]
    turns += [_turned(variant, MIRRORED) for variant in crops[: len(_CROPS) : 2]]
    return [captions, turns, crops]


def _turned(variant: Variant, turn: int) -> Variant:
    return variant._replace(turn=turn, thumbnail=unturned(variant.thumbnail, turn))


def _around(crop: Window) -> Window:
    """Where the whole picture lies, seen from this crop of it."""
    left, top, right, bottom = crop
    width, height = right - left, bottom - top
    return -left / width, -top / height, (1 - left) / width, (1 - top) / height


def _wiped(thumbnail: Pixels, top: int, stop: int) -> Pixels:
    """With a strip of rows replaced by a blend of its neighbours."""
    above, below = thumbnail[top - 1 if top else stop], thumbnail[stop if stop < SIDE else top - 1]
    shares = np.arange(1, stop - top + 1)[:, None, None] / (stop - top + 1)
    wiped = thumbnail.copy()
    wiped[top:stop] = above * (1 - shares) + below * shares + 0.5
    return wiped
