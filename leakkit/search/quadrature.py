"""Sparse grids for means over independent standard normal variables (Smolyak, 1963)."""

import itertools
import math
from collections import Counter, defaultdict

import numpy as np

from leakkit._types import Array


def sparse_grid(dimensions: int, level: int) -> tuple[Array, Array]:
    """Points × dimensions, and weights, some negative. Exact for polynomials of total degree up to 2·level - 1."""
    rules = [np.polynomial.hermite_e.hermegauss(size) for size in range(1, level + 1)]
    weights: dict[tuple[tuple[int, float], ...], float] = defaultdict(float)
    for extra in range(max(level - dimensions, 0), level):
        factor = (-1) ** (level - 1 - extra) * math.comb(dimensions - 1, level - 1 - extra)
        for raised in map(Counter, itertools.combinations_with_replacement(range(dimensions), extra)):
            for picks in itertools.product(*(zip(*rules[order], strict=True) for order in raised.values())):
                point = tuple((axis, node) for axis, (node, _) in zip(raised, picks, strict=True) if abs(node) > 1e-12)
                weights[point] += factor * math.prod(weight / math.sqrt(2 * math.pi) for _, weight in picks)
    points = np.zeros((len(weights), dimensions))
    for row, nodes in zip(points, weights, strict=True):
        for axis, node in nodes:
            row[axis] = node
    return points, np.array(list(weights.values()))
