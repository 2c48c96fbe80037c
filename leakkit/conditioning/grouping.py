"""Grouping similar rows, so that the cost of a fit does not grow faster than their number."""

import heapq

import numpy as np

from leakkit._types import Array


def standardised(columns: Array) -> Array:
    """The columns that vary, with mean 0 and deviation 1, and 0 for gaps."""
    columns = columns[:, np.isfinite(columns).any(axis=0)]
    centred = np.nan_to_num(columns - np.nanmean(columns, axis=0))
    spread = centred.std(axis=0)
    varies = spread > 1e-9 * np.nanmax(np.abs(columns), axis=0, initial=0)
    return centred[:, varies] / spread[varies]


def spread_rows(count: int, most: int) -> Array:
    """At most `most` of `count` positions. The golden ratio spaces them, so that no time of day is favoured."""
    return np.sort(np.argsort(np.arange(count) * (5**0.5 - 1) / 2 % 1)[:most])


def group(features: Array, keys: Array, count: int, weights: Array | None = None) -> Array:
    """Label rows with about `count` labels, in the order of their keys. Rows with different keys never share one.

    The group with the most weighted scatter is halved along its main axis, again and again, which needs no seed.
    """
    weights = np.ones(len(keys)) if weights is None else weights
    order = np.argsort(keys, kind="stable")

    def entry(rows: Array) -> tuple[float, int, Array]:
        scatter = (features[rows].var(axis=0).sum() + 1e-9) * weights[rows].sum() * (len(rows) > 1)
        return -float(scatter), int(rows[0]), rows

    heap = [entry(rows) for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)]
    heapq.heapify(heap)
    while len(heap) < count and heap[0][0] < 0:
        rows = heapq.heappop(heap)[2]
        for half in _halves(features[rows] - features[rows].mean(axis=0)):
            heapq.heappush(heap, entry(rows[half]))
    labels = np.empty(len(keys), dtype=int)
    for label, (_, _, rows) in enumerate(sorted(heap, key=lambda one: (keys[one[1]], one[1]))):
        labels[rows] = label
    return labels


def _halves(centred: Array) -> tuple[Array, Array]:
    axis = np.linalg.eigh(centred.T @ centred)[1][:, -1] if centred.shape[1] else np.zeros(0)
    side = centred @ axis > 0
    if side.all() or not side.any():
        side = np.arange(len(centred)) < len(centred) / 2
    return side, ~side
