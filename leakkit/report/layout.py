"""Positions for nodes that have no coordinates. Points are complex numbers, x + iy."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from leakkit._types import Array
from leakkit.epanet.model import Model
from leakkit.network import graph
from leakkit.search.subsets import farthest_first

_MAX_PAIRS = 400_000  # of node and pivot; a time budget for one iteration
_MIN_PIVOTS, _MAX_PIVOTS = 8, 300  # our estimates
_ITERATIONS = 60  # after 20, 2.5% of C-Town's nodes lie hidden behind another; after 60 or 180, 0.5%
_LENGTH_RATIO = 3  # how far a link is drawn from the median length; with no limit, 30% of Net3's nodes lie hidden


def compute(model: Model) -> Array:
    """Points that lie about as far apart as the nodes do along the pipes.

    Pivot scaling (Brandes and Pich 2006) gives a start, which stress majorisation on links and pivots spreads out.
    """
    links, size = model.links, len(model.nodes.id)
    median = np.median(links.length[links.is_pipe]) if links.is_pipe.any() else 1.0
    length = np.clip(links.length, median / _LENGTH_RATIO, median * _LENGTH_RATIO)
    pivots, distance = _pivots(replace(model, links=replace(links, length=length)))
    centred = distance**2 - (distance**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    axes = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -2:]
    points = axes[:, -1] + 1j * axes[:, 0]
    # Nodes that start on one spot, as two dead ends of a junction do, would never part without the scatter.
    points = points * distance.max() / (2 * np.abs(points).max() or 1) + 0.1 * median * _jitter(size)
    one = np.r_[links.start, links.end, np.repeat(np.arange(size), len(pivots))]
    other, wanted = np.r_[links.end, links.start, np.tile(pivots, size)], np.r_[length, length, distance.ravel()]
    weight = np.divide(1, wanted**2, out=np.zeros(len(wanted)), where=wanted > 0)
    mean = sparse.csr_array((weight / np.bincount(one, weight)[one], (one, np.arange(len(one)))))
    for _ in range(_ITERATIONS):
        points = mean @ (points[other] + wanted * np.sign(points[one] - points[other]))
    return points


def fill_missing(model: Model, points: Array) -> Array:
    """`points` with each missing one at the mean of its neighbours, and a little aside so that a dead end shows."""
    links, missing = model.links, np.isnan(points)
    adjacency = sparse.csr_array((np.ones(len(links.id)), (links.start, links.end)), shape=(len(points),) * 2)
    laplacian = sparse.csr_array(csgraph.laplacian(adjacency + adjacency.T))[missing]
    centre, lengths = points[~missing].mean(), np.abs(points[links.start] - points[links.end])
    # The small diagonal puts a part of the network that has no coordinates at all in the centre.
    system = (laplacian[:, missing] + 1e-9 * sparse.eye_array(missing.sum())).astype(complex).tocsc()
    median = np.median(lengths[lengths > 0]) if (lengths > 0).any() else points[~missing].std()
    points = points.copy()
    points[missing] = centre + linalg.spsolve(system, -laplacian[:, ~missing] @ (points[~missing] - centre))
    points[missing] += median / _LENGTH_RATIO * _jitter(missing.sum())
    return points


def _pivots(model: Model) -> tuple[Array, Array]:
    """Nodes far from one another, and the distance of every node (rows) from each."""
    size = len(model.nodes.id)
    metres = cache(lambda node: graph.node_distances(model, np.array([node]), through_valves=True)[0])
    pivots = farthest_first(metres, min(size, int(np.clip(_MAX_PAIRS // size, _MIN_PIVOTS, _MAX_PIVOTS))))
    distance = np.array([metres(node) for node in pivots]).T
    # Parts that no link joins are drawn a little farther apart than any joined nodes.
    return np.array(pivots), np.nan_to_num(distance, posinf=1.2 * distance[np.isfinite(distance)].max())


def _jitter(count: int) -> Array:
    """Unit steps, each a golden angle from the last."""
    return np.exp(1j * np.pi * (3 - 5**0.5) * np.arange(count))
