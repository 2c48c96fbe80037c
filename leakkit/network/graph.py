"""Distances along pipes and connected parts, by node and link index."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from leakkit._types import Array
from leakkit.epanet.model import CLOSED, Model


def components(model: Model, joined: Array) -> Array:
    """A label for each node, shared by those that the links marked in `joined` connect."""
    links, size = model.links, len(model.nodes.id)
    edges = sparse.coo_array((np.ones(joined.sum()), (links.start[joined], links.end[joined])), shape=(size, size))
    return csgraph.connected_components(edges, directed=False)[1]


def cut_off(model: Model, is_open: Array) -> Array:
    """Which nodes have no open path to a tank or reservoir."""
    labels = components(model, is_open)
    return ~np.isin(labels, labels[model.n_junctions :])


def switched(model: Model) -> Array:
    """The links that some control, rule or speed pattern operates."""
    links = {control.link for control in model.controls} | {link for link, _ in model.rule_actions}
    return np.array(sorted(links | set(np.flatnonzero(model.links.speed_pattern >= 0).tolist())), dtype=int)


def zones(model: Model, meters: Array) -> Array:
    """Zone labels once the links in `meters`, and pipes that are always closed, are taken out."""
    joined = (model.links.setting != CLOSED) | ~model.links.is_pipe
    joined[switched(model)] = True
    joined[meters] = False
    return components(model, joined)


def node_distances(model: Model, sources: Array, *, through_valves: bool = False) -> Array:
    """Metres along pipes from each of `sources` (rows) to every node."""
    links, size = model.links, len(model.nodes.id)
    used = np.flatnonzero(links.is_pipe | through_valves)
    used = used[np.argsort(links.length[used], kind="stable")]
    # Of parallel pipes only the shortest counts; a sparse matrix would add them up.
    _, first = np.unique(links.start[used].astype(np.int64) * size + links.end[used], return_index=True)
    used = used[first]
    ends = (links.start[used].astype(np.int32), links.end[used].astype(np.int32))
    edges = sparse.csr_array((np.maximum(links.length[used], 1e-9), ends), shape=(size, size))  # 0 would be no edge
    return csgraph.dijkstra(edges, directed=False, indices=sources).reshape(len(sources), size)


def link_distances(model: Model, sources: Array, *, through_valves: bool = False) -> Array:
    """Metres along pipes from the middle of each link in `sources` (rows) to the middle of every link."""
    links, sources = model.links, np.asarray(sources, dtype=int)
    ends, where = np.unique([links.start[sources], links.end[sources]], return_inverse=True)
    to_nodes = node_distances(model, ends, through_valves=through_valves)[where.reshape(2, -1)].min(axis=0)
    metres = np.minimum(to_nodes[:, links.start], to_nodes[:, links.end])
    metres += (links.length[sources, None] + links.length) / 2
    metres[np.arange(len(sources)), sources] = 0.0
    return metres
