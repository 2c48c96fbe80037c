"""Fronts of two objectives that are both to be minimised. A front is n × 2, with the first objective ascending."""

import numpy as np
from scipy.optimize import isotonic_regression

from leakkit._types import Array


def front_rows(points: Array) -> Array:
    """The rows that no other dominates, in the order of a front. Of equal points, the first counts."""
    order = np.lexsort((points[:, 1], points[:, 0]))
    second = points[order, 1]
    return order[second < np.minimum.accumulate(np.r_[np.inf, second])[:-1]]


def hypervolume_contributions(front: Array) -> Array:
    """The area that each point alone dominates; equation 16 in docs/methods/published-detection.md.

    Each end of the front counts as much as its neighbour.
    """
    if len(front) < 3:
        return np.ones(len(front))
    inner = np.diff(front[1:, 0]) * -np.diff(front[:-1, 1])
    return np.concatenate([inner[:1], inner, inner[-1:]])


def hull_contributions(front: Array) -> Array:
    """The area that the convex hull loses without each corner on its side that faces the ideal point.

    This is equation 17 in docs/methods/published-detection.md. A point that is no corner counts for nothing, and
    each end of the front as much as the nearest corner. If there is no corner between the ends, all count alike.
    """
    x, y = front.T
    corners, lost = _corners(x, y), np.zeros(len(front))
    if len(corners) < 3:
        return lost + 1
    hull = np.interp(x, x[corners], y[corners])
    # Corners that are not neighbours can be taken out together, as each uncovers only the points between its own.
    for first in (1, 2):
        out = np.arange(first, len(corners) - 1, 2)
        kept = np.delete(np.arange(len(x)), corners[out])
        kept = kept[_corners(x[kept], y[kept])]
        gap = np.interp(x, x[kept], y[kept]) - hull
        area = np.concatenate([[0], np.cumsum(np.diff(x) * (gap[1:] + gap[:-1]) / 2)])
        lost[corners[out]] = np.maximum(area[corners[out + 1]] - area[corners[out - 1]], 0)
    lost[[0, -1]] = lost[corners[[1, -2]]]
    return lost if lost.any() else lost + 1


def _corners(x: Array, y: Array) -> Array:
    """The rows on the lower convex hull, whose slopes are the isotonic regression of those between neighbours."""
    if len(x) < 3:
        return np.arange(len(x))
    widths = np.diff(x)
    return isotonic_regression(np.diff(y) / widths, weights=widths).blocks
