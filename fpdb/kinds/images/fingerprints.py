"""The bytes of a picture's fingerprint: two or three blocks of 3,072 bytes.

thumbnail   32 x 32 RGB pixels
thumbnail   of what lies inside the bars, only if the picture has any
detail      6 bytes that mark the block and end in its version, u8 features, u8 flatness in 255ths,
            u16 width and u16 height of the picture that the features were found in, and u8 left, top,
            right and bottom of what lies inside the bars, in 128ths
            190 features, each a u64: from the top 36 bits of code, 8 of x, 8 of y, 6 of level and 6 of angle
            3 x 32 x 32 Haar wavelets of four bits, which enlarge the thumbnail's luma to 64 x 64

Numbers are little-endian. A fingerprint of release 1 has no detail block. A posting is a block's position.
"""

import struct
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.pixels import resize_grey
from fpdb.kinds.images import features
from fpdb.kinds.images.features import CODE_BITS, STORED_AREA, STORED_FEATURES, Features
from fpdb.kinds.images.pictures import Picture, Pixels
from fpdb.kinds.images.thumbnails import DETAIL_SIDE, SIDE, WHOLE, Window, cut, inside_bars, squares_of
from fpdb.store import Keys, Rows, View
from fpdb.store.rows import Numbers

BLOCK = SIDE * SIDE * 3
GREY_SIDE = 2 * SIDE
MARK = b"\x8fF\x00e\xff\x02"
OUTDATED_KEY = 0  # The feature table lists the fingerprints without a detail block under this key.

_HEADER = struct.Struct("<6s2B2H4B")
_WAVELETS_START = _HEADER.size + 8 * STORED_FEATURES
_CODE_SHIFT = np.uint64(64 - CODE_BITS)
_POINT_SHIFTS = np.array([20, 12, 6, 0], np.uint64)
_POINT_STEPS = np.array([256, 256, 64, 64])
_POINT_ORIGIN = np.array([0, 0, -0.5, 0])
_LEVELS = 16  # of scale, that a stored feature can have

_HAAR = np.array([[1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])  # over a square of four pixels
# Each step is about 1.6 times the last, which keeps the error near a tenth of a wavelet of any size.
_WAVELET_VALUES = np.array([-230, -140, -84, -50, -28, -14, -6, 0, 6, 14, 28, 50, 84, 140, 230, 360])
_WAVELET_BOUNDS = (_WAVELET_VALUES[1:] + _WAVELET_VALUES[:-1]) / 2


class Stored:
    """What a fingerprint holds. Its parts are decoded when they are asked for."""

    def __init__(self, data: bytes) -> None:
        self.has_detail = has_detail(data)
        self.thumbnails = thumbnails_in(data[:-BLOCK] if self.has_detail else data)
        self._detail = data[-BLOCK:]

    def inside(self) -> Window:
        """Where the second thumbnail lies in the first. Without a detail block it is an estimate."""
        if not self.has_detail:
            return inside_bars(self.thumbnails[0])
        left, top, right, bottom = (edge / DETAIL_SIDE for edge in _HEADER.unpack_from(self._detail)[5:])
        return (left, top, right, bottom) if left < right and top < bottom else WHOLE

    def flatness(self) -> float:
        """Near 0 for a photograph, and near 1 for a drawing."""
        return int(_HEADER.unpack_from(self._detail)[2]) / 255

    def features(self) -> Features:
        count, _, width, height = _HEADER.unpack_from(self._detail)[1:5]
        width, height = max(width, 1), max(height, 1)
        words = np.frombuffer(self._detail, "<u8", min(count, STORED_FEATURES), _HEADER.size)
        steps = (words[:, None] >> _POINT_SHIFTS).astype(np.int64) & _POINT_STEPS - 1
        points = _POINT_ORIGIN + (steps + 0.5) / _POINT_STEPS * (width, height, _LEVELS, 1)
        return Features(width, height, points.astype(np.float32), words >> _CODE_SHIFT)

    def grey(self) -> Pixels:
        pairs = np.frombuffer(self._detail, np.uint8, offset=_WAVELETS_START)
        wavelets = _WAVELET_VALUES[np.concatenate([pairs >> 4, pairs & 15])].reshape(SIDE, SIDE, 3)
        means = resize_grey(self.thumbnails[0], (1, 1), SIDE, SIDE)
        pixels: Pixels = (means[..., None] + (wavelets @ _HAAR + 2 >> 2)).clip(0, 255).astype(np.uint8)
        return pixels.reshape(SIDE, SIDE, 2, 2).swapaxes(1, 2).reshape(GREY_SIDE, GREY_SIDE)


def encode(picture: Picture) -> bytes:
    squares, inside = squares_of(picture)
    grey = picture.grey(*features.size_for(picture.width, picture.height, STORED_AREA))
    found, flatness = features.of_item(grey), round(255 * _flatness(grey))
    edges = (round(edge * DETAIL_SIDE) for edge in inside)
    header = _HEADER.pack(MARK, len(found.codes), flatness, found.width, found.height, *edges)
    thumbnails = [cut(square, [WHOLE]).tobytes() for square in squares]
    return b"".join([*thumbnails, header, _feature_words(found), _wavelets(squares[0])])


def _flatness(grey: Pixels) -> float:
    """Of the blocks of 4 x 4 pixels that are either even or softly shaded, the share that are even."""
    blocks = grey[: len(grey) // 4 * 4, : grey.shape[1] // 4 * 4].reshape(len(grey) // 4, 4, -1, 4)
    ranges = np.ptp(blocks.transpose(1, 3, 0, 2).reshape(16, -1), axis=0)
    even, shaded = np.count_nonzero(ranges == 0), np.count_nonzero((ranges > 5) & (ranges <= 64))
    return float(even / (even + shaded or 1))


def _feature_words(found: Features) -> bytes:
    shares = (found.points - _POINT_ORIGIN) / (found.width, found.height, _LEVELS, 1)
    shares[:, 3] %= 1
    steps = (shares * _POINT_STEPS).clip(0, _POINT_STEPS - 1).astype(np.uint64)
    words = found.codes << _CODE_SHIFT | (steps << _POINT_SHIFTS).sum(axis=1)
    return bytes(words.astype("<u8")).ljust(8 * STORED_FEATURES, b"\0")


def _wavelets(square: Pixels) -> bytes:
    grey = resize_grey(square, (1, 1), GREY_SIDE, GREY_SIDE)
    fours = grey.reshape(SIDE, 2, SIDE, 2).swapaxes(1, 2).reshape(-1, 4)
    high, low = _WAVELET_BOUNDS.searchsorted(fours @ _HAAR.T).astype(np.uint8).reshape(2, -1)
    return bytes(high << 4 | low)


def has_detail(data: bytes) -> bool:
    return len(data) > BLOCK and data.startswith(MARK, len(data) - BLOCK)


def is_sound(data: bytes) -> bool:
    return len(data) - BLOCK * has_detail(data) in (BLOCK, 2 * BLOCK)


def thumbnails_in(data: bytes | NDArray[np.uint8]) -> Pixels:
    return np.frombuffer(data, np.uint8).reshape(-1, SIDE, SIDE, 3)


class Blocks(NamedTuple):
    """The blocks of many fingerprints, and the positions of each sort."""

    data: Pixels
    thumbnails: Numbers
    details: Numbers
    outdated: Numbers
    """The last block of each fingerprint that has no detail block."""

    @classmethod
    def of(cls, fingerprints: Rows) -> "Blocks":
        data, ends = fingerprints.data.reshape(-1, BLOCK), fingerprints.offsets // BLOCK
        lasts = ends[1:] - 1
        marked = (np.diff(ends) > 1) & (data[lasts, : len(MARK)] == np.frombuffer(MARK, np.uint8)).all(axis=1)
        return cls(data, np.delete(np.arange(len(data)), lasts[marked]), lasts[marked], lasts[~marked])

    def feature_keys(self) -> Keys:
        words = self.data[self.details, _HEADER.size : _WAVELETS_START].view("<u8")
        used = np.arange(STORED_FEATURES) < self.data[self.details, len(MARK), None]
        keys = np.append(words[used] >> _CODE_SHIFT, np.full(len(self.outdated), OUTDATED_KEY, np.uint64))
        return Keys(keys, np.append(self.details.repeat(used.sum(axis=1)), self.outdated))


def count_outdated(view: View, feature_table: int) -> int:
    items = np.unique(view.locate(view.probe(feature_table, OUTDATED_KEY)[1])[0])
    items = items[items >= 0]
    longer = items[view.sizes(items) > BLOCK]  # a feature may have that key too
    return len(items) - sum(has_detail(view.fingerprint(item)) for item in longer.tolist())
