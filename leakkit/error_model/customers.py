"""The model's demands, sorted into classes that rise and fall together."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions
from leakkit.network import graph

_MAX_CLASSES, _MAX_KINDS = 16, 4  # a budget of time: each adds a scale to learn


@dataclass(frozen=True, eq=False)
class DemandClasses:
    """A class is the unmetered demand with one pattern in one zone. The last class is all of them together."""

    shapes: Array  # classes × junctions: mean demand
    loads: Array  # patterns × classes: turns pattern factors into each class's demand relative to its mean
    kinds: tuple[sparse.csr_array, ...]  # junctions × patterns: base demands that share one level of noise
    pipe_share: Array  # of all pipe length, at each junction
    total: float  # the mean demand of the network (m³/s), or 1 L/s if it has none


def customers(conditions: Conditions) -> DemandClasses:
    model = conditions.net.model
    links, size = model.links, model.n_junctions
    means = np.array([np.abs(pattern).mean() for pattern in model.patterns] + [1.0])
    table = model.base_demands.tocoo()
    total = float(np.abs(table.data) @ means[table.col]) or 1e-3
    keep = ~np.isin(table.row, conditions.metered) & (means[table.col] > 0)
    node, pattern, base = table.row[keep], table.col[keep], table.data[keep]
    mean = base * means[pattern]
    meters = [gauge.sensor.index for gauge in conditions.gauges if gauge.kind == "flow"]
    zone = graph.zones(model, np.array([*meters, *np.flatnonzero(~graph.pipework(model))], dtype=int))
    member = _ranked_labels(zone[node].astype(np.int64) * len(means) + pattern, np.abs(mean), _MAX_CLASSES)
    count = member.max(initial=-1) + 1
    shapes, loads = np.zeros((count + 1, size)), np.zeros((len(means), count + 1))
    for column in (member, np.full(len(member), count)):
        np.add.at(shapes, (column, node), mean)
        np.add.at(loads, (pattern, column), np.abs(base))
    kind = _ranked_labels(pattern, mean**2, _MAX_KINDS)
    kinds = tuple(
        sparse.csr_array((base[kind == one], (node[kind == one], pattern[kind == one])), shape=table.shape)
        for one in np.unique(kind)
    )
    length = np.bincount(np.r_[links.start, links.end], np.tile(links.length, 2), len(model.nodes.id))[:size]
    return DemandClasses(shapes, loads / np.maximum(means @ loads, 1e-300), kinds, length / (length.sum() or 1), total)


def _ranked_labels(keys: Array, weights: Array, most: int) -> Array:
    """Number the keys by their total weight. Those beyond `most` share the last number."""
    _, inverse = np.unique(keys, return_inverse=True)
    rank = np.argsort(np.argsort(-np.bincount(inverse, weights), kind="stable"))
    return np.minimum(rank, most - 1)[inverse]
