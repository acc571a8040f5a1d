"""How alike a query and a stored thumbnail are, once one is laid over the other.

The measure is the correlation of their edges. Unrelated photographs stay far below that of any copy.
Drawings do not: they come in families that share most of their outline, such as signs, and arrows that point
each way. So the score is strict with a drawing, and stricter still if it fits only when turned or cropped.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.overlay import edge_correlations, overlays
from fpdb.kinds.images.pictures import BLANK_RANGE, Pixels
from fpdb.kinds.images.thumbnails import SIDE, WHOLE, cut

Values = NDArray[np.floating[Any]]
Windows = NDArray[np.float64]

LUMA = np.array([0.299, 0.587, 0.114], np.float32)
HOPELESS = 0.65  # a correlation that unrelated photographs reach
MOST_CROPPED = 0.4
CHANGE_COST = 0.02  # of a turn, a crop or a caption, so that a copy that needs none of them comes first
SURE_SCORE = 1 - CHANGE_COST

# The strips of rows that a caption may cover. The first is none.
_STRIPS = [(0, 0)] + [(top, top + rows) for rows in (6, 9, 12) for top in range(SIDE + 1 - rows)]
_ROWS_LEFT = np.array([[not top <= row < stop for row in range(SIDE)] for top, stop in _STRIPS], np.float32)
_STRIP_COSTS = (1 - _ROWS_LEFT[1:].mean(axis=1)) ** 0.6


class Similarity(NamedTuple):
    """Each field has a value for each overlay that was not hopeless."""

    candidate: NDArray[np.intp]
    window: Windows
    whole: Values
    """The correlation of the edges."""
    uncovered: Values
    """The same, without the strip of rows that is likeliest to be a caption."""
    strip_width: Values
    """The share of the columns that differ within that strip."""
    strip_detail: Values
    """The share of the stored picture's edges that lie within it."""
    crop: Values
    """How far the sides of the two pictures lie apart at most, as a share of the query."""
    colours: Values
    """The mean difference of the colours, from 0 to 1."""
    flat: Values
    """The share of the stored picture that is of even colour."""
    detail: Values
    """The share of the stored picture over which its edges are spread."""


def compare(picture: Pixels, thumbnails: Pixels, windows: Windows) -> Similarity:
    """Lay each thumbnail over its window of the picture, and again where it fits best nearby."""
    brightness, stored = _brightness(picture, thumbnails)
    windows, query = overlays(brightness, stored, windows)
    stored, shared = stored.repeat(2, axis=0), _shared_cells(windows)
    by_strip = edge_correlations(stored, query, shared, _STRIPS)
    crop = np.abs(windows - WHOLE).max(axis=1)
    # Edges cannot vouch for an exact copy of a faint picture or of a plain gradient.
    exact = (thumbnails == cut(picture, [WHOLE])).all(axis=(1, 2, 3)).repeat(2) & (crop == 0)
    kept = np.flatnonzero(exact | ((by_strip.max(axis=1) > HOPELESS) & (crop < MOST_CROPPED)))
    stored, query, shared = stored[kept], query[kept], shared[kept]

    strip = 1 + ((1.02 - by_strip[kept, 1:]) * _STRIP_COSTS).argmin(axis=1)
    left = _ROWS_LEFT[strip][:, :, None]
    uncovered = shared * left
    adapted = _adapted(stored, query, uncovered)
    residue = (np.abs(query - adapted) * (shared - uncovered)).max(axis=1)
    differences = np.abs(cut(picture, windows[kept]) - thumbnails[kept // 2].astype(np.float32)) / 255
    energy = (stored[:, 1:, 1:] - stored[:, :-1, :-1]) ** 2 + (stored[:, 1:, :-1] - stored[:, :-1, 1:]) ** 2
    whole = edge_correlations(_adapted(stored, query, shared), query, shared, _STRIPS[:1])[:, 0]
    return Similarity(
        candidate=kept // 2,
        window=windows[kept],
        whole=np.where(exact[kept], 1, whole),
        uncovered=edge_correlations(adapted, query, uncovered, _STRIPS[:1])[:, 0],
        strip_width=(residue > 0.25 * residue.max(axis=1, keepdims=True)).mean(axis=1),
        strip_detail=1 - _sum(energy * (left[:, 1:] * left[:, :-1])) / (_sum(energy) + 1),
        crop=crop[kept],
        colours=_sum(differences * uncovered[..., None]) / (3 * _sum(uncovered) + 1),
        flat=(energy < 1).mean(axis=(1, 2)),
        detail=_sum(energy) ** 2 / (_sum(energy**2) + 1) / (SIDE - 1) ** 2,
    )


def score(alike: Similarity, turned: NDArray[np.bool_], unframed: NDArray[np.bool_]) -> Values:
    """From 0 to 1. `unframed` says that bars were taken off one of the two pictures."""
    drawn = ramp(alike.flat, 0.05, 0.2)
    simple = np.maximum(drawn, ramp(alike.detail, 0.2, 0.1))
    changes = (turned + ramp(alike.crop, 0.01, 0.03)) * (1 + 0.5 * unframed)
    strictness = (1.6 + 3.4 * simple) * (1 + 8 * drawn * changes)

    # A caption is wide, and leaves most of the picture to be seen.
    unlike_a_caption = 2 * drawn * (0.6 - alike.strip_width).clip(0) + (alike.strip_detail - 0.35).clip(0)
    captioned = 1.1 * strictness * (1 - alike.uncovered) + 1.5 * CHANGE_COST + unlike_a_caption
    edges = np.minimum(strictness * (1 - alike.whole), captioned)
    colours = alike.colours * (0.5 + 8 * drawn * changes)
    return np.asarray(np.round((1 - edges - colours - CHANGE_COST * changes).clip(0, 1), 3))


def ramp(values: Values, none: float, full: float) -> Values:
    return ((values - none) / (full - none)).clip(0, 1)


def _sum(planes: Values) -> Values:
    return np.asarray(planes.sum(axis=tuple(range(1, planes.ndim))))


def _brightness(picture: Pixels, thumbnails: Pixels) -> tuple[Values, Values]:
    """Luma, or else the colour that varies most if the picture varies in nothing but hue."""
    colours, weights = picture.reshape(-1, 3).astype(np.float32), LUMA
    if np.ptp(plane := colours @ weights) <= BLANK_RANGE:
        weights = np.eye(3, dtype=np.float32)[np.ptp(colours, axis=0).argmax()]
        plane = colours @ weights
    stored = thumbnails.reshape(-1, 3).astype(np.float32) @ weights
    return plane.reshape(picture.shape[:2]), stored.reshape(-1, SIDE, SIDE)


def _shared_cells(windows: Windows) -> Values:
    """1 for each cell of a window that lies within the picture."""
    steps = (windows[:, 2:] - windows[:, :2])[..., None] / SIDE
    centres = windows[:, :2, None] + steps * (np.arange(SIDE) + 0.5)
    inside = np.abs(centres - 0.5) < 0.5 - 0.4 * steps
    return np.asarray(inside[:, 1, :, None] & inside[:, 0, None, :], np.float32)


def _adapted(stored: Values, query: Values, cells: Values) -> Values:
    """The stored picture with the query's brightness, contrast and sharpness, by least squares."""
    terms = np.zeros((len(stored), 4, SIDE, SIDE))
    terms[:, 0], terms[:, 1] = 1, stored
    terms[:, 2, :, 1:-1], terms[:, 3, 1:-1] = np.diff(stored, 2, axis=2), np.diff(stored, 2, axis=1)
    basis = terms.reshape(-1, 4, SIDE * SIDE)
    seen = basis * cells.reshape(-1, 1, SIDE * SIDE)
    fit = np.linalg.solve(seen @ basis.mT + 1e-3 * np.eye(4), seen @ query.reshape(-1, SIDE * SIDE, 1))
    return np.asarray((fit.mT @ basis).reshape(stored.shape), np.float32)
