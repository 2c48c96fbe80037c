"""Distances along pipes and connected parts, by node and link index."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from leakkit._types import Array
from leakkit.epanet.model import CLOSED, OPEN, Model

_PASSIVE_VALVES = ("tcv", "pcv", "gpv")  # they lose head, but hold no pressure or flow


def labels(size: int, start: Array, end: Array) -> Array:
    """A label for each of `size` vertices, shared by those that the edges from `start` to `end` connect."""
    edges = sparse.coo_array((np.ones(len(start)), (start, end)), shape=(size, size))
    return csgraph.connected_components(edges, directed=False)[1]


def components(model: Model, joined: Array) -> Array:
    """A label for each node, shared by those that the links marked in `joined` connect."""
    return labels(len(model.nodes.id), model.links.start[joined], model.links.end[joined])


def cut_off(model: Model, is_open: Array) -> Array:
    """Which nodes have no open path to a tank or reservoir."""
    labels = components(model, is_open)
    return ~np.isin(labels, labels[model.n_junctions :])


def has_alternative_supply(model: Model, is_open: Array, link: int) -> bool:
    """Whether every node keeps its supply when `link` is closed too."""
    without = is_open & (np.arange(len(is_open)) != link)
    return bool(cut_off(model, without).sum() == cut_off(model, is_open).sum())


def switched(model: Model) -> Array:
    """The links that some control, rule or speed pattern operates."""
    links = {control.link for control in model.controls} | {link for link, _ in model.rule_actions}
    return np.array(sorted(links | set(np.flatnonzero(model.links.speed_pattern >= 0).tolist())), dtype=int)


def isolation_valves(model: Model) -> Array:
    """Which links are valves that regulate nothing: throttle valves, and control valves that are fixed open."""
    links = model.links
    fixed_open = (links.setting == OPEN) & ~links.is_pipe & (links.kind != "pump")
    fixed_open[switched(model)] = False
    return np.isin(links.kind, _PASSIVE_VALVES) | fixed_open


def pipework(model: Model) -> Array:
    """Which links are pipes or isolation valves. The others, pumps and control valves, bound the pressure zones."""
    return model.links.is_pipe | isolation_valves(model)


def always_closed(model: Model) -> Array:
    """Which pipes and isolation valves are closed, and stay so. A closed pump or control valve may be on standby."""
    closed = (model.links.setting == CLOSED) & pipework(model)
    closed[switched(model)] = False
    return closed


def places(model: Model) -> Array:
    """A label for each node. Nodes with only open isolation valves between them are one place, and share it."""
    return components(model, isolation_valves(model) & ~always_closed(model))


def zones(model: Model, meters: Array) -> Array:
    """Zone labels once the links in `meters`, and those that are always closed, are taken out."""
    joined = ~always_closed(model)
    joined[meters] = False
    return components(model, joined)


def node_distances(model: Model, sources: Array, *, through_valves: bool = False, pipes_only: bool = False) -> Array:
    """Metres along pipes from each of `sources` (rows) to every node.

    Isolation valves are crossed at no length, and with `through_valves` pumps and control valves too. `pipes_only` is
    BattLeDIM's rule, which crosses none of them.
    """
    edges = length_graph(model, model.links.is_pipe if pipes_only else pipework(model) | through_valves)[0]
    return csgraph.dijkstra(edges, directed=False, indices=sources).reshape(len(sources), len(model.nodes.id))


def length_graph(model: Model, is_used: Array) -> tuple[sparse.csr_array, Array]:
    """The lengths between nodes along the links marked in `is_used`, and those links from the shortest up."""
    links, size, used = model.links, len(model.nodes.id), np.flatnonzero(is_used)
    ordered = used[np.argsort(links.length[used], kind="stable")]
    # Of parallel pipes only the shortest counts; a sparse matrix would add them up.
    _, first = np.unique(links.start[ordered].astype(np.int64) * size + links.end[ordered], return_index=True)
    used = ordered[first]
    ends = (links.start[used].astype(np.int32), links.end[used].astype(np.int32))
    edges = sparse.csr_array((np.maximum(links.length[used], 1e-9), ends), shape=(size, size))  # 0 would be no edge
    return edges, ordered


def link_distances(model: Model, sources: Array, *, through_valves: bool = False, pipes_only: bool = False) -> Array:
    """Metres along pipes from the middle of each link in `sources` (rows) to the middle of every link."""
    links, sources = model.links, np.asarray(sources, dtype=int)
    ends, where = np.unique([links.start[sources], links.end[sources]], return_inverse=True)
    from_ends = node_distances(model, ends, through_valves=through_valves, pipes_only=pipes_only)
    to_nodes = from_ends[where.reshape(2, -1)].min(axis=0)
    metres = np.minimum(to_nodes[:, links.start], to_nodes[:, links.end])
    metres += (links.length[sources, None] + links.length) / 2
    metres[np.arange(len(sources)), sources] = 0.0
    return metres
