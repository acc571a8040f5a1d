"""Lays a query over a stored picture, and scores how their edges agree in 16 x 16 cells.

A cell is evidence only if it agrees in two directions. Straight lines and smooth slopes agree by chance, and
frames, bars and stripes consist of nothing else. A match needs enough evidence, and a mismatch that is small
beside it. The limits come from what unrelated pictures score in seed 1 of the evaluations.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.warping import Canvas, edge_moments
from fpdb.kinds.images.fingerprints import GREY_SIDE, Stored
from fpdb.kinds.images.placement import Outline, Placement, is_plausible
from fpdb.kinds.images.similarity import SURE_SCORE, Values, ramp

Plane = NDArray[np.float32]

CELLS = 16
PASSING_SCORE = 0.8
NEAR_MISS = 0.08  # what cells that agree can add to a thumbnail that falls short

# Mean squares of edges, in levels of 255.
NOISE = 12  # what compression and the stored picture's rounding leave
MOST_NOISE = 50  # that is put down to noise in the query; grain of 30 levels leaves about this
BUSY = 30  # at which a cell counts half

# Pictures that share only a frame or a ticker have a mismatch of 0.8 or more, and unrelated ones of 0.85.
PHOTO_MISMATCH = 0.7
DRAWING_MISMATCH = 0.08  # Signs and icons come in families that differ in little more than this.
DRAWING_EVIDENCE = 3  # times as much again, since simple shapes recur as parts of other drawings
DRAWING_SHADES = 0.05  # how far from 1 the correlation of its pixels may be
DRAWN = 0.3, 0.5  # in flatness. 2% of photographs are above 0.46, and 2% of clip art is below.
ADDED = 0.3  # the weight of edges that only the query has, such as those of a caption
INLIER = 0.25  # in cells. Unrelated photographs reach 10 inliers, and 1 cell.
LEAST_COVERAGE = 0.12
SOLID_SIDE = 7  # cells each way: a crop to a quarter has them, and no frame, ticker or logo does
SOLID_EVIDENCE = 25
SAME_FRAMING = 0.6  # in coverage, both ways

LEAST_VERSIONS = 4  # stored pictures that must differ in one place for the rest to be a template
MOST_VERSIONS = 6
# The distances from which a cell tells versions apart. Rounding alone gives copies of a photograph 0.17.
TELLING_IN_PHOTO, TELLING_IN_DRAWING = (0.2, 0.35), (0.05, 0.2)
NEARER = 0.4  # Copies of a slide are 0.1 times as far from it as other slides, and similar slides 0.5.

_CENTRES = np.arange(CELLS) + 0.5
_SOLID_ROWS = np.array([[0 <= row - top < SOLID_SIDE for row in range(CELLS)] for top in range(CELLS)], float)


class Candidate(NamedTuple):
    item: int
    stored: Stored
    placement: Placement
    thumbnail_score: float = 0
    inliers: int = 0
    """The features that agree on the placement."""


class Cells(NamedTuple):
    """Each field has a value from 0 to 1 for every cell, which is 0 where the query shows nothing."""

    visible: NDArray[np.bool_]
    distance: Values
    evidence: Values
    mismatch: Values


class Overlay(NamedTuple):
    stored: Stored
    plane: Plane
    """The stored picture, no sharper than the query."""
    shown: Plane
    """The query in its frame."""
    placement: Placement
    cells: Cells


def lay_over(canvas: Canvas, resolution: float, stored: Stored, placement: Placement) -> Overlay | None:
    """Refine a placement in a query that has `resolution` pixels, and compare the two pictures there."""
    if not is_plausible(placement):
        return None
    grey = stored.grey()
    blur = GREY_SIDE / math.sqrt(abs(np.linalg.det(placement[:2, :2])) * resolution + 1)
    plane = Canvas(grey).shown(np.eye(3), blur) if blur > 1.05 else grey.astype(np.float32)
    placement, shown = canvas.aligned(placement, plane)
    if not is_plausible(placement):
        return None
    return Overlay(stored, plane, shown, placement, compare(plane, shown))


def compare(stored: Plane, shown: Plane) -> Cells:
    moments = edge_moments(stored, shown)
    visible = ~np.isnan(moments[..., 0])
    moments[~visible] = 0
    ours, theirs, both = moments[..., :3].transpose(2, 0, 1)

    # The cells that fit best give the change of contrast, and the cleanest fifth gives the noise.
    fits = (np.maximum(both, 0) ** 2 / ((ours + NOISE) * (theirs + NOISE))) ** 4 + 1e-9
    gain = min(max(math.exp((fits * np.log((theirs + 1) / (ours + 1))).sum() / fits.sum()), 1 / 16), 16)
    moments /= (1, gain, gain**0.5) * 2
    ours, theirs, both, ours_across, theirs_across, both_across = moments.transpose(2, 0, 1)
    residues = np.sort((theirs - np.maximum(both, 0) ** 2 / (ours + 1))[visible])
    noise = NOISE + 2 * min(residues[len(residues) // 5], MOST_NOISE) if len(residues) else NOISE

    distance = np.minimum(1 - 2 * (both + noise) / (ours + theirs + 2 * noise), 1)
    differs = ramp(distance, 0.2, 0.5)
    agrees_across = ramp(both_across / np.sqrt((ours_across + 0.5) * (theirs_across + 0.5)), 0.6, 0.85)
    weaker, stronger = np.minimum(ours_across, theirs_across), np.maximum(ours, theirs)
    cornered = weaker / (weaker + 0.3 * theirs_across + 0.02 * ours + 1e-3)
    busy = (1 - ADDED) * ours / (ours + BUSY + noise) + ADDED * stronger / (stronger + BUSY + noise)
    return Cells(visible, distance, (1 - differs) * agrees_across * cornered, differs * busy)


def least_evidence(items: int) -> float:
    """In cells. Among 1,000 photographs chance reaches about one, and its best grows with the logarithm."""
    return 2.5 + math.log10(max(items, 100))


def score(overlay: Overlay, outline: Outline, inliers: int, items: int) -> float:
    """PASSING_SCORE if the overlay has just enough evidence and all the mismatch that is allowed."""
    cells, drawn = overlay.cells, float(ramp(np.array(overlay.stored.flatness()), *DRAWN))
    mismatch = _mismatch(cells)
    evidence = float(cells.evidence.sum()) * (1 - mismatch)
    # Features see detail that is too faint for the cells, but count only if little speaks against them.
    evidence += INLIER * inliers * (1 - mismatch) ** 4 * (1 - drawn)
    doubt = max(
        mismatch / (PHOTO_MISMATCH + drawn * (DRAWING_MISMATCH - PHOTO_MISMATCH)),
        least_evidence(items) * (1 + DRAWING_EVIDENCE * drawn) / (evidence + 1e-3),
    )
    if drawn:  # an outline has the same edges as the shape filled in
        doubt = max(doubt, drawn * (1 - _correlation(overlay.plane, overlay.shown)) / DRAWING_SHADES)
    else:  # a crop amid other things
        solid = (_SOLID_ROWS @ (cells.evidence - 2 * cells.mismatch) @ _SOLID_ROWS.T).max()
        doubt = min(doubt, SOLID_EVIDENCE / max(solid, 1))
    less, more = sorted(outline[1:])
    # A drawing with other margins or fills, or turned by a right angle, is often a picture of its own,
    # such as an arrow that points the other way. Its thumbnail decides, which has colours.
    if drawn > 0.6 and (more < 0.8 or (less > SAME_FRAMING and outline.is_upright())):
        doubt += 1.05
    doubt = max(doubt, LEAST_COVERAGE / (outline.coverage + 1e-3))
    return round(max(SURE_SCORE - (SURE_SCORE - PASSING_SCORE) * doubt, 0), 3)


def reviewed(thumbnail_score: float, overlay: Overlay) -> float:
    """A thumbnail's score in the light of the cells."""
    mismatch = _mismatch(overlay.cells)
    if mismatch > 0.9 and overlay.cells.mismatch.sum() > CELLS**2 / 4:  # as if only a frame is the same
        return 0
    return round(thumbnail_score + NEAR_MISS * (1 - mismatch) * (0 < thumbnail_score < PASSING_SCORE), 3)


def _mismatch(cells: Cells) -> float:
    """The share that differs. The middle counts most, since captions and frames keep to the edges."""
    down, across = _bell(cells.visible.max(axis=1)), _bell(cells.visible.max(axis=0))
    against, in_favour = down @ cells.mismatch @ across, down @ cells.evidence @ across
    return float(against / (against + in_favour + 1e-6))


def _correlation(stored: Plane, shown: Plane) -> float:
    ours, theirs = (each[~np.isnan(shown)].astype(float) for each in (stored, shown))
    ours, theirs = (each - each.sum() / max(len(each), 1) for each in (ours, theirs))
    return float(ours @ theirs / (np.linalg.norm(ours) * np.linalg.norm(theirs) + 1))


def _bell(visible: NDArray[np.bool_]) -> Values:
    count = max(np.count_nonzero(visible), 1)
    return np.asarray(np.exp(-6 * ((_CENTRES - _CENTRES @ visible / count) / count) ** 2))


def version_of(overlay: Overlay, other: Stored, placement: Placement) -> Plane | None:
    """Another stored picture in the frame of an overlay's, if they share some content but not all."""
    if not is_plausible(placement):
        return None
    between = np.linalg.solve(placement, overlay.placement).astype(np.float64)
    shown = Canvas(other.grey()).aligned(between, overlay.plane)[1]
    cells = compare(overlay.plane, shown)
    is_related = cells.visible.mean() > 0.5 and cells.evidence.sum() > 2
    return shown if is_related and cells.mismatch.sum() > 1 else None


def fits_only_a_template(overlay: Overlay, others: list[Plane]) -> bool:
    """Whether the query lacks what tells a stored picture from others that have the same surroundings.

    That is the cells in which nearly all of them differ from each other. There the query must be much
    nearer to the stored picture than the others are.
    """
    versions = [overlay.plane, *others]
    if len(versions) < LEAST_VERSIONS:
        return False
    distances = np.array([compare(first, second).distance for first, second in combinations(versions, 2)])
    limits = TELLING_IN_DRAWING if overlay.stored.flatness() > DRAWN[1] else TELLING_IN_PHOTO
    telling = ramp(np.sort(distances, axis=0)[len(distances) // 6], *limits)
    if telling.sum() < 1:
        return False
    seen = telling * overlay.cells.visible
    usual = (seen * distances[: len(others)]).sum() / len(others)
    return bool(seen.sum() < 0.1 * telling.sum() or (seen * overlay.cells.distance).sum() > NEARER * usual)
