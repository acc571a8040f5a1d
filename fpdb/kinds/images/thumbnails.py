"""Thumbnails of a picture and of its parts, and their Waveprint codes."""

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.pixels import resize, strays
from fpdb._kernels.wavelets import NO_WAVELET, top_wavelets
from fpdb.kinds.images.pictures import BLANK_RANGE, Picture, Pixels

Window = tuple[float, float, float, float]
"""Left, top, right and bottom, as shares of a picture's width and height."""

SIDE = 32
DETAIL_SIDE = 128  # of the square from which all thumbnails of a picture are cut
TOP_WAVELETS = 50
WHOLE: Window = (0, 0, 1, 1)

# R, G, B, I and Q. In whole numbers, so that grey has an I and a Q of exactly 0 on every processor.
CHANNELS = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [596, -274, -322], [211, -523, 312]], np.float32)

MARGIN_RANGE = 12  # in levels of 255: how far compression makes a margin stray from its colour
LEAST_BAR = 0.015
LEAST_INSIDE = 0.15
STRAIGHT = 0.8  # the share of a line that must differ from a bar for the bar to end there


def cut(picture: Pixels, windows: list[Window] | NDArray[np.float64]) -> Pixels:
    return resize(picture, np.array(windows, np.float64).reshape(-1, 4), SIDE)


def squares_of(picture: Picture) -> tuple[list[Pixels], Window]:
    """The whole picture as a square, then what lies inside its bars if it has any, and where that lies."""
    square = picture.resized(DETAIL_SIDE)
    if (inside := inside_bars(square)) == WHOLE:
        return [square], WHOLE
    return [square, resize(square, np.array([inside], float), DETAIL_SIDE)[0]], inside


def wavelets(thumbnails: Pixels) -> NDArray[np.uint16]:
    """The signs of the strongest wavelets, as channel x thumbnail x wavelet. A blank thumbnail has none."""
    codes = np.empty((len(CHANNELS), len(thumbnails), TOP_WAVELETS), np.uint16)
    for start in range(0, len(thumbnails), 32):
        colours = thumbnails[start : start + 32].reshape(-1, 3).astype(np.float32)
        planes = (CHANNELS @ colours.T).reshape(len(CHANNELS), -1, SIDE * SIDE)
        some = top_wavelets(planes.reshape(-1, SIDE, SIDE), TOP_WAVELETS).reshape(*planes.shape[:2], -1)
        some[:, np.ptp(planes[:3], axis=2).max(axis=0) <= BLANK_RANGE] = NO_WAVELET
        codes[:, start : start + 32] = some
    return codes


def inside_bars(picture: Pixels) -> Window:
    """What is left without a letterbox or a frame: strips of one colour that end in a straight edge."""
    rows, columns = strays(picture, MARGIN_RANGE)
    left, right = _bars(columns, len(picture) - sum(_margins(rows)))
    top, bottom = _bars(rows, len(picture) - sum(_margins(columns)))
    return left, top, 1 - right, 1 - bottom


def inside_margins(picture: Pixels) -> list[Window]:
    """Bars of a picture's own background colour have no edge. These windows leave out what may be such."""
    rows, columns = (min(_margins(lines)) / len(lines) for lines in strays(picture, MARGIN_RANGE))
    windows = [(rows, (0, rows, 1, 1 - rows)), (columns, (columns, 0, 1 - columns, 1))]
    return [window for margin, window in windows if LEAST_BAR < margin < (1 - LEAST_INSIDE) / 2]


def _margins(lines: NDArray[np.int64]) -> tuple[int, int]:
    """Given the stray pixels in each line, how many lines at each end have none."""
    marked = lines > 0
    return int(marked.argmax()), int(marked[::-1].argmax())


def _bars(lines: NDArray[np.int64], length: int) -> tuple[float, float]:
    """The shares that bars take at the two ends. Between them, the picture's lines have this length."""
    first, last = _margins(lines)
    if min(first, last) < LEAST_BAR * len(lines) or first + last > (1 - LEAST_INSIDE) * len(lines):
        return 0, 0
    straight = lines[first + 1] > STRAIGHT * length, lines[-last - 2] > STRAIGHT * length
    if not all(straight):
        # Where the picture has the colour of the bars, take them to be of one width.
        first = last = min(first, last) if straight[last < first] else 0
    # The line after a bar is part bar.
    return ((first + 1) / len(lines), (last + 1) / len(lines)) if first else (0, 0)
