"""Positions for nodes that have no coordinates. Points are complex numbers, x + iy."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from leakkit._types import Array
from leakkit.epanet.model import Model

_PAIRS = 400_000  # of node and pivot, which sets the cost of one sweep
_SWEEPS = 60


def computed(model: Model) -> Array:
    """Points that lie about as far apart as the nodes do along the pipes.

    Pivot scaling (Brandes and Pich 2006) gives a start, which stress majorisation on links and pivots spreads out.
    """
    links, size = model.links, len(model.nodes.id)
    usual = np.median(links.length[links.is_pipe]) if links.is_pipe.any() else 1.0
    length = np.clip(links.length, usual / 3, usual * 3)  # or short pipes would vanish
    pivots, apart = _pivots(model, length, min(size, int(np.clip(_PAIRS // size, 8, 300))))
    centred = apart**2 - (apart**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    axes = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -2:]
    points = axes[:, -1] + 1j * axes[:, 0]
    points = points * apart.max() / (2 * np.abs(points).max() or 1) + 0.1 * usual * _scatter(size)
    one = np.r_[links.start, links.end, np.repeat(np.arange(size), len(pivots))]
    other, wanted = np.r_[links.end, links.start, np.tile(pivots, size)], np.r_[length, length, apart.ravel()]
    weight = np.divide(1, wanted**2, out=np.zeros(len(wanted)), where=wanted > 0)
    weight[2 * len(length) :] *= (size / len(pivots)) ** 0.5  # a pivot stands for the nodes around it
    mean = sparse.csr_array((weight / np.bincount(one, weight)[one], (one, np.arange(len(one)))))
    for _ in range(_SWEEPS):
        gap = points[one] - points[other]
        points = 0.2 * points + 0.8 * (mean @ (points[other] + gap * (wanted / np.maximum(np.abs(gap), 1e-12))))
    return points


def filled(model: Model, points: Array) -> Array:
    """`points` with each missing one among its neighbours, and a little aside so that a dead end shows."""
    links, missing = model.links, np.isnan(points)
    joined = sparse.csr_array((np.ones(len(links.id)), (links.start, links.end)), shape=(len(points),) * 2)
    pull = sparse.csr_array(csgraph.laplacian(joined + joined.T))[missing]
    centre, drawn = points[~missing].mean(), np.abs(points[links.start] - points[links.end])
    # The slight pull to the centre settles a part of the network that has no coordinates at all.
    system = (pull[:, missing] + 1e-9 * sparse.eye_array(missing.sum())).astype(complex).tocsc()
    aside = np.median(drawn[drawn > 0]) if (drawn > 0).any() else points[~missing].std()
    points = points.copy()
    points[missing] = centre + linalg.spsolve(system, -pull[:, ~missing] @ (points[~missing] - centre))
    points[missing] += 0.3 * aside * _scatter(missing.sum())
    return points


def _pivots(model: Model, length: Array, count: int) -> tuple[Array, Array]:
    """Nodes far from one another, and the distance of every node (rows) from each."""
    size, links = len(model.nodes.id), model.links
    graph = sparse.csr_array((length, (links.start.astype(np.int32), links.end.astype(np.int32))), shape=(size, size))
    pivots, rows, nearest = [], [], np.full(size, np.inf)
    for _ in range(count):
        pivots.append(int(nearest.argmax()))
        rows.append(csgraph.dijkstra(graph, directed=False, indices=pivots[-1]))
        nearest = np.minimum(nearest, rows[-1])
    apart = np.array(rows).T
    return np.array(pivots), np.where(np.isfinite(apart), apart, 1.2 * apart[np.isfinite(apart)].max())


def _scatter(count: int) -> Array:
    """Unit steps, each a golden angle from the last."""
    return np.exp(1j * np.pi * (3 - 5**0.5) * np.arange(count))
