"""Smooth, overlapping districts, for errors that neighbours share: aged pipes, and demand that wanders."""

from functools import partial

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import Model
from leakkit.network import graph
from leakkit.search.subsets import farthest_first

_OUT_OF_REACH = 1e9  # m, between nodes that no link joins


def district_weights(model: Model, count: int) -> Array:
    """Nodes × districts: how much each node belongs to each of at most `count`, whose centres are spread along pipes.

    Each row has a length of 1, so that independent unit errors of the districts give every node a variance of 1.

    See equation 12 in docs/methods/error-model.md.
    """
    metres = partial(graph.node_distances, model, through_valves=True)
    centres = farthest_first(lambda at: metres(np.array([at]))[0], min(count, len(model.nodes.id)))
    distance = np.minimum(metres(np.array(centres)).T, _OUT_OF_REACH)
    nearest = distance.min(axis=1, keepdims=True)
    radius = max(nearest[nearest < _OUT_OF_REACH].max(), 1.0)
    weights = np.exp((nearest**2 - distance**2) / radius**2)
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)


def link_weights(model: Model, node_weights: Array) -> Array:
    """Links × districts, from the `district_weights` of their ends."""
    weights = node_weights[model.links.start] + node_weights[model.links.end]
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)


def pipe_districts(model: Model, node_weights: Array) -> Array:
    """`link_weights`, and the whole network as one more district."""
    return np.c_[link_weights(model, node_weights), np.ones(len(model.links.id))]
