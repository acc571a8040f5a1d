"""How alike a query and a stored thumbnail are, once one is laid over the other."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.overlay import aligned
from fpdb.media.pictures import BLANK_RANGE, Pixels
from fpdb.media.thumbnails import SIDE, cut

Planes = NDArray[np.floating[Any]]
Windows = NDArray[np.float64]

LUMA = np.array([0.299, 0.587, 0.114], np.float32)
HOPELESS = 0.6  # a correlation that no allowance can raise to a match

# The strips of rows that a caption may cover, as which rows each leaves. The first is no strip.
_STRIPS = [(0, 0)] + [(top, top + rows) for rows in (6, 9, 12) for top in range(SIDE + 1 - rows)]
_ROWS_LEFT = np.array([[not top <= row < stop for row in range(SIDE)] for top, stop in _STRIPS], np.float32)
_EDGE_ROWS_LEFT = _ROWS_LEFT[:, 1:] * _ROWS_LEFT[:, :-1]
_STRIP_SHARES = 1 - _ROWS_LEFT.mean(axis=1)


class Likeness(NamedTuple):
    """Each field has a value for each overlay."""

    candidate: NDArray[np.int64]
    whole: Planes
    """The correlation of the edges."""
    uncovered: Planes
    """The same, without the strip of rows that differs most."""
    strip_height: Planes
    strip_width: Planes
    """The share of the columns that differ within that strip."""
    strip_detail: Planes
    """The share of the stored picture's edges that lie within it."""
    crop: Windows
    """How far the sides of the two pictures lie apart at most, as a share of the query."""
    colours: Planes
    """The mean difference of the colours, from 0 to 1."""
    flat: Planes
    """The share of the stored picture that is of even colour."""
    detail: Planes
    """The share of the stored picture over which its edges are spread."""


def compare(picture: Pixels, thumbnails: Pixels, windows: Windows) -> Likeness:
    """Lay each thumbnail over its window of the picture, and again where it fits best nearby."""
    weights = _brightness_weights(picture)
    stored = thumbnails @ weights
    fitted = aligned(picture @ weights, stored, windows)
    moved = np.flatnonzero(np.abs(fitted - windows).max(axis=1) > 1e-4)
    candidate, windows = np.append(np.arange(len(windows)), moved), np.vstack([windows, fitted[moved]])
    overlays = cut(picture, windows)
    stored, query, shared = stored[candidate], overlays @ weights, _shared_cells(windows)

    by_strip = _correlation(stored, query, shared, _EDGE_ROWS_LEFT)
    hopeful = by_strip.max(axis=1) > HOPELESS
    candidate, windows, overlays = candidate[hopeful], windows[hopeful], overlays[hopeful]
    stored, query, shared, by_strip = stored[hopeful], query[hopeful], shared[hopeful], by_strip[hopeful]
    # A higher strip must halve the mismatch to be preferred to one that is half as high.
    strip = 1 + ((1.02 - by_strip[:, 1:]) * _STRIP_SHARES[1:] ** 0.6).argmin(axis=1)
    uncovered = shared * _ROWS_LEFT[strip][:, :, None]
    adapted = _adapted(stored, query, uncovered)
    energy = (_edges(stored) ** 2).sum(axis=1)
    differences = np.abs(overlays - thumbnails[candidate].astype(np.float32)).sum(axis=3) / (3 * 255)
    residue = (np.abs(query - adapted) * (shared - uncovered)).max(axis=1)
    return Likeness(
        candidate=candidate,
        whole=_correlation(_adapted(stored, query, shared), query, shared, _EDGE_ROWS_LEFT[:1])[:, 0],
        uncovered=_correlation(adapted, query, uncovered, _EDGE_ROWS_LEFT[:1])[:, 0],
        strip_height=_STRIP_SHARES[strip],
        strip_width=(residue > 0.25 * residue.max(axis=1, keepdims=True)).mean(axis=1),
        strip_detail=1 - (energy.sum(axis=2) * _EDGE_ROWS_LEFT[strip]).sum(axis=1) / (_sum(energy) + 1),
        crop=np.abs(windows - (0, 0, 1, 1)).max(axis=1),
        colours=_sum(differences * uncovered) / (_sum(uncovered) + 1),
        flat=(energy < 1).mean(axis=(1, 2)),
        detail=_sum(energy) ** 2 / (_sum(energy**2) + 1) / (SIDE - 1) ** 2,
    )


def _brightness_weights(picture: Pixels) -> Planes:
    """Luma, unless the picture's colours differ in nothing but hue."""
    sample = picture[::2, ::2]
    if np.ptp(sample @ LUMA) > BLANK_RANGE:
        return LUMA
    return np.asarray(np.eye(3, dtype=np.float32)[np.ptp(sample, axis=(0, 1)).argmax()])


def _shared_cells(windows: Windows) -> Planes:
    """1 for each cell of a window that lies within the picture."""
    steps = (windows[:, 2:] - windows[:, :2])[..., None] / SIDE
    centres = windows[:, :2, None] + steps * (np.arange(SIDE) + 0.5)
    inside = np.abs(centres - 0.5) < 0.5 - 0.4 * steps
    return np.asarray(inside[:, 1, :, None] & inside[:, 0, None, :], np.float32)


def _edges(planes: Planes) -> Planes:
    """Differences along both diagonals."""
    return np.stack([planes[:, 1:, 1:] - planes[:, :-1, :-1], planes[:, 1:, :-1] - planes[:, :-1, 1:]], 1)


def _sum(planes: Planes) -> Planes:
    return np.asarray(planes.sum(axis=(1, 2)))


def _correlation(first: Planes, second: Planes, cells: Planes, row_sets: Planes) -> Planes:
    """Of the edges among these cells, in each set of rows. An even slope counts as no edge."""
    mask = (cells[:, 1:, 1:] * cells[:, :-1, :-1])[:, None]
    x, y = _edges(first) * mask, _edges(second) * mask
    count = np.maximum(mask.sum(axis=3) @ row_sets.T, 1)
    sum_x, sum_y = x.sum(axis=3) @ row_sets.T, y.sum(axis=3) @ row_sets.T

    def spread(a: Planes, b: Planes, sums: Planes) -> Planes:
        return np.asarray((np.vecdot(a, b) @ row_sets.T - sums / count).sum(axis=1))

    # Edges no stronger than rounding are no evidence.
    least = 0.1 * count[:, 0]
    spreads = np.maximum(spread(x, x, sum_x**2), least) * np.maximum(spread(y, y, sum_y**2), least)
    return np.asarray(spread(x, y, sum_x * sum_y) / np.sqrt(spreads))


def _adapted(stored: Planes, query: Planes, cells: Planes) -> Planes:
    """The stored picture with the query's brightness, contrast and sharpness, by least squares."""
    terms = np.zeros((len(stored), 4, SIDE, SIDE))
    terms[:, 0], terms[:, 1] = 1, stored
    terms[:, 2, :, 1:-1], terms[:, 3, 1:-1] = np.diff(stored, 2, axis=2), np.diff(stored, 2, axis=1)
    basis = terms.reshape(-1, 4, SIDE * SIDE)
    seen = basis * cells.reshape(-1, 1, SIDE * SIDE)
    fit = np.linalg.solve(seen @ basis.mT + 1e-3 * np.eye(4), seen @ query.reshape(-1, SIDE * SIDE, 1))
    return np.asarray((fit.mT @ basis).reshape(stored.shape), np.float32)


def score(alike: Likeness, turns: NDArray[np.int64], unframed: NDArray[np.bool_]) -> NDArray[np.float64]:
    strictness = 1 + 3 * np.maximum(np.minimum(5 * alike.flat, 1), np.clip(2 - alike.detail / 0.15, 0, 1))
    mismatch = np.minimum(1 - alike.whole, 1 - alike.uncovered + 0.03)
    mismatch += 0.03 * (turns > 1) + 0.03 * np.clip((alike.crop - 0.01) / 0.03, 0, 1) + 0.005 * unframed
    return np.asarray(np.round(np.clip(1 - strictness * mismatch, 0, 1) * (alike.crop < 0.4), 4))
