"""Where a stored picture lies in a query.

A placement is a homography: a 3 x 3 matrix from shares of the stored picture's width and height to shares of
the query's.
"""

from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fpdb.kinds.images.thumbnails import Window

Placement = NDArray[np.float64]

MIRROR = np.array([[-1.0, 0, 1], [0, 1, 0], [0, 0, 1]])
_FLIP = np.array([[1.0, 0, 0], [0, -1, 1], [0, 0, 1]])
_CORNERS = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])


def in_window(window: Window | NDArray[np.float64]) -> Placement:
    left, top, right, bottom = window
    return np.array([[right - left, 0, left], [0, bottom - top, top], [0, 0, 1]], np.float64)


def under_orientation(orientation: int) -> Placement:
    """What `pictures.turned` does."""
    placement = np.eye(3)[[1, 0, 2]] if orientation >= 5 else np.eye(3)
    placement = MIRROR @ placement if orientation in (2, 3, 6, 7) else placement
    return _FLIP @ placement if orientation in (3, 4, 7, 8) else placement


def is_plausible(placement: Placement) -> bool:
    """Whether the stored picture has an area, and no corner is more than twice as far away as another."""
    depths = _CORNERS @ placement[2, :2] + placement[2, 2]
    return bool(0 < depths.max() < 2 * depths.min() and abs(np.linalg.det(placement)) > 1e-4)


class Outline(NamedTuple):
    """A placement as the fields of a `Match`."""

    corners: tuple[tuple[float, float], ...]
    coverage: float
    query_coverage: float

    @classmethod
    def of(cls, placement: Placement) -> Self:
        corners = _mapped(placement, _CORNERS)
        shared = _within_unit_square(corners)
        return cls(
            tuple((round(x, 3) + 0.0, round(y, 3) + 0.0) for x, y in corners.tolist()),  # never -0.0
            round(_area(_mapped(np.linalg.inv(placement), shared)), 3),
            round(_area(shared), 3),
        )

    def is_upright(self) -> bool:
        """Whether the stored picture's sides run along the query's, within a degree on average."""
        across, down = np.diff(self.corners, axis=0, append=self.corners[:1]).T
        return bool(abs(np.angle(np.exp(4j * np.arctan2(down, across)).sum(), deg=True)) < 4)


def _mapped(placement: Any, points: NDArray[np.float64]) -> NDArray[np.float64]:
    projected = points @ placement[:, :2].T + placement[:, 2]
    return np.asarray(projected[:, :2] / projected[:, 2:])


def _within_unit_square(corners: NDArray[np.float64]) -> NDArray[np.float64]:
    """Sutherland and Hodgman's clipping of a polygon."""
    polygon = corners.tolist()
    for axis, edge, inwards in ((0, 0, 1), (0, 1, -1), (1, 0, 1), (1, 1, -1)):
        sides, polygon = pairwise(polygon + polygon[:1]), []
        for start, end in sides:
            before, after = inwards * (start[axis] - edge), inwards * (end[axis] - edge)
            if before >= 0:
                polygon.append(start)
            if before * after < 0:
                polygon.append(
                    [a + (b - a) * before / (before - after) for a, b in zip(start, end, strict=True)]
                )
    return np.array(polygon).reshape(-1, 2)


def _area(polygon: NDArray[np.float64]) -> float:
    points = polygon.tolist()
    return float(abs(sum(x * v - y * u for (x, y), (u, v) in pairwise(points + points[:1]))) / 2)
