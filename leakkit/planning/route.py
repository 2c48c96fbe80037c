"""A connected walk along the pipes that comes to the leak after the least expected length."""

from itertools import pairwise

import numpy as np
from scipy.sparse import csgraph

from leakkit._types import Array
from leakkit.epanet.model import Model
from leakkit.network import graph
from leakkit.search.latency import Edges, Walk

_MAX_PIPES = 300  # of a search area that one route is planned for: a time budget, and more than a night's walk
# Time budgets:
_STARTS = 3  # greedy routes, each from another first pipe
_PASSES = 2  # of the local search over a route
_FEW_PIPES = 50  # in an area of more pipes, only the best greedy route is improved


def listening_route(model: Model, probability: Array, area: Array, start: int | None, seed: int) -> tuple[Array, Array]:
    """The links of a walk that covers the pipes of `area`, and the node from which each is walked.

    It crosses pumps and valves. Pipes that no walk can reach from `start`, or from most of the area, are left out.
    """
    links, component = model.links, graph.components(model, np.ones(len(model.links.id), dtype=bool))
    own = np.bincount(component[links.start[area]], probability[area]).argmax() if start is None else component[start]
    if not len(area := area[component[links.start[area]] == own][:_MAX_PIPES]):
        return area, area
    builder, random = _RouteBuilder(model, probability, area, start), np.random.default_rng(seed)
    firsts = [None, *np.linspace(0, len(area) // 2, _STARTS)[1:].astype(int).tolist()]
    routes = [builder.route(Walk.greedy(builder.edges, first)) for first in firsts]
    routes.sort(key=lambda one: expected_length(model, probability, one[0]))
    for begun in routes[: _STARTS if len(area) <= _FEW_PIPES else 1]:
        route = begun
        for _ in range(_PASSES):  # the way between two pipes covers others, which changes the best order
            routes.append(route := builder.route(builder.walk(*route).improved(random)))
    return min(routes, key=lambda one: expected_length(model, probability, one[0]))


def first_visits(route: Array) -> Array:
    """Whether each link of the `route` is walked for the first time."""
    return np.isin(np.arange(len(route)), np.unique(route, return_index=True)[1])


def expected_length(model: Model, probability: Array, route: Array) -> float:
    """The mean metres walked until the leak is passed or the route ends; equation 28 in docs/methods/field-tests.md."""
    length, passed = model.links.length[route], probability[route] * first_visits(route)
    return float(passed @ (np.cumsum(length) - length / 2) + (1 - passed.sum()) * length.sum())


class _RouteBuilder:
    """Turns an order of the area's pipes into a route by the shortest ways between them, and back."""

    def __init__(self, model: Model, probability: Array, area: Array, start: int | None) -> None:
        self._links, self._area, self._start = model.links, area, start
        ends = np.c_[model.links.start[area], model.links.end[area]]
        self._nodes = np.r_[np.unique(ends), ends[0, 0] if start is None else start]
        lengths, ordered = graph.length_graph(model, np.ones(len(probability), dtype=bool))
        metres, self._before = csgraph.dijkstra(lengths, directed=False, indices=self._nodes, return_predecessors=True)
        pairs = np.sort(np.c_[model.links.start, model.links.end][ordered[::-1]]).tolist()
        self._between = dict(zip(map(tuple, pairs), ordered[::-1].tolist(), strict=True))
        distance = metres[:, self._nodes]
        distance[-1] *= start is not None
        rows, weight = np.asarray(np.searchsorted(self._nodes[:-1], ends)), probability[area]
        self.edges = Edges(rows, model.links.length[area], weight, distance, 1 - weight.sum())

    def route(self, walk: Walk) -> tuple[Array, Array]:
        """The links, and the node from which each is walked. A pipe passed on the way is not visited again."""
        steps: list[tuple[int, int]] = []
        at = walk.entries[0] if self._start is None else -1
        for pipe, entry, leaving in zip(self._area[walk.order].tolist(), walk.entries, walk.exits, strict=True):
            if all(pipe != link for link, _ in steps):
                nodes = [int(self._nodes[entry])]
                while nodes[-1] != self._nodes[at]:
                    nodes.append(int(self._before[at, nodes[-1]]))
                steps += [(self._between[tuple(sorted(pair))], pair[0]) for pair in pairwise(nodes[::-1])]
                is_walked = bool(steps) and len(nodes) > 1 and steps[-1][0] == pipe
                steps += [(pipe, nodes[0])] * (not is_walked)
                at = entry if is_walked else leaving
        links, nodes_before = np.array(steps).T
        return links, nodes_before

    def walk(self, route: Array, nodes: Array) -> Walk:
        """The order and the directions in which a `route` first passes the area's pipes."""
        wanted = first_visits(route) & np.isin(route, self._area)
        position = np.zeros(len(self._links.id), dtype=int)
        position[self._area] = np.arange(len(self._area))
        return Walk(self.edges, position[route[wanted]], (nodes != self._links.start[route])[wanted].astype(int))
