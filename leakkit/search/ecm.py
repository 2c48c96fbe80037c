"""Evidential c-means (Masson and Denoeux, 2008): clustering in which a point may belong to a set of clusters."""

import itertools
from dataclasses import dataclass

import numpy as np

from leakkit._types import Array

# The usual settings: α penalises large sets, β makes masses softer, and δ is the distance of an outlier.
_ALPHA, _BETA, _DELTA = 1, 2, 10
# Time budgets:
_ALL_SETS_UP_TO = 6  # clusters; beyond it only singletons, pairs and the whole set, as there are 2^c sets
_STARTS, _MAX_ITERATIONS = 3, 200
_TOLERANCE = 1e-5  # relative change of the cost


@dataclass(frozen=True, eq=False)
class Partition:
    """A credal partition: each point's belief is shared among sets of clusters, the focal sets."""

    centres: Array  # clusters × dimensions
    sets: Array  # non-empty sets × clusters, True for a member
    mass: Array  # points × sets; what is missing from 1 is the mass of being an outlier
    cost: float

    @property
    def plausibility(self) -> Array:
        """Points × clusters; equation 20 in docs/methods/placement.md."""
        return self.mass @ self.sets

    @property
    def validity(self) -> float:
        """From 0, if every point is in one cluster for certain, to 1; equation 21 in docs/methods/placement.md.

        It is NaN for a single cluster.
        """
        log_clusters = np.log(self.sets.shape[1])
        nonspecificity = self.mass @ np.log(self.sets.sum(axis=1)) + (1 - self.mass.sum(axis=1)) * log_clusters
        return float(nonspecificity.mean() / log_clusters) if log_clusters else np.nan


def evidential_c_means(points: Array, clusters: int, *, seed: int = 0) -> Partition:
    """The partition of least cost from several starts."""
    random, sets = np.random.default_rng(seed), _focal_sets(clusters)
    found = [_iterate(points, _initial_centres(points, clusters, random), sets) for _ in range(_STARTS)]
    return min(found, key=lambda partition: partition.cost)


def _focal_sets(clusters: int) -> Array:
    sizes = range(1, clusters + 1) if clusters <= _ALL_SETS_UP_TO else (1, 2, clusters)
    members = (one for size in sizes for one in itertools.combinations(range(clusters), size))
    return np.array([np.isin(range(clusters), one) for one in members])


def _initial_centres(points: Array, clusters: int, random: np.random.Generator) -> Array:
    """Each is a point, drawn by its squared distance from the centres so far, which is capped at an outlier's."""
    nearest, centres = np.full(len(points), float(_DELTA) ** 2), []
    for _ in range(clusters):
        centres.append(points[random.choice(len(points), p=nearest / nearest.sum())])
        nearest = np.minimum(nearest, ((points - centres[-1]) ** 2).sum(axis=1) + 1e-300)
    return np.array(centres)


def _iterate(points: Array, centres: Array, sets: Array) -> Partition:
    """Update masses and centres in turn until the cost settles; equations 17 to 19 in docs/methods/placement.md."""
    size, norms, before = sets.sum(axis=1).astype(float), (points**2).sum(axis=1), np.inf
    mean = sets / size[:, None]
    for _ in range(_MAX_ITERATIONS):
        squared = norms[:, None] - 2 * (points @ centres.T) @ mean.T + ((mean @ centres) ** 2).sum(axis=1)
        distance = size**_ALPHA * np.maximum(squared, 1e-12)
        weight = distance ** (-1 / (_BETA - 1))
        mass = weight / (weight.sum(axis=1, keepdims=True) + _DELTA ** (-2 / (_BETA - 1)))
        powered_mass, outlier = mass**_BETA, np.maximum(1 - mass.sum(axis=1), 0)
        cost = (powered_mass * distance).sum() + _DELTA**2 * (outlier**_BETA).sum()
        found = Partition(centres, sets, mass, float(cost))
        if before - found.cost <= _TOLERANCE * found.cost:
            break
        coupling = sets.T * (size ** (_ALPHA - 2) * powered_mass.sum(axis=0)) @ sets
        weighted_sums = (powered_mass * size ** (_ALPHA - 1) @ sets).T @ points
        centres, before = np.linalg.lstsq(coupling, weighted_sums)[0], found.cost
    return found
