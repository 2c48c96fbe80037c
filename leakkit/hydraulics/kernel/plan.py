"""A network's graph, reduced for solving.

Branches carry known flows, and pipes in series share one unknown flow, so only the nodes where loops meet, and those
that must be kept, enter the matrix. Pumps, valves and closed pipes are devices. As in EPANET a closed link stays in
the graph with a huge resistance, so the graph is the same whichever pumps run.
"""

import heapq
import math
import threading
import weakref
from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import Model
from leakkit.epanet.units import FOOT
from leakkit.hydraulics.kernel import tables
from leakkit.hydraulics.kernel.tables import FIXED_ROWS, SPARE, Graph, Rows
from leakkit.hydraulics.scenario import midpoint_elevation
from leakkit.network.graph import components

_MAX_PLANS = 12  # kept for each network; a memory budget
_plans: "weakref.WeakKeyDictionary[Model, dict[tuple[bytes, ...], Plan]]" = weakref.WeakKeyDictionary()
_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class Plan:
    """The midpoints of the split pipes follow the model's nodes, and their second halves its links."""

    graph: Graph
    rows: Rows  # up to `given`
    split: Array
    midpoint: Array  # the node at the middle of each of the model's links, or -1
    elevation: Array
    devices: Array  # the link of each


def plan_for(model: Model, split: Array, shut: Array, pinning: Array, keep: Array) -> Plan:
    """A recent plan, or a new one.

    Args:
        split: The pipes that get a node at their middle, in order.
        shut: Which pipes and second halves are closed.
        pinning: The pressure-reducing and -sustaining valves that are active.
        keep: Which nodes and midpoints must enter the matrix.
    """
    key = (split.astype(np.int64).tobytes(), shut.tobytes(), pinning.tobytes(), keep.tobytes())
    with _lock:
        recent = _plans.setdefault(model, {})
        recent[key] = recent.pop(key) if key in recent else _make(model, split, shut, pinning, keep)
        if len(recent) > _MAX_PLANS:
            del recent[next(iter(recent))]
        return recent[key]


def minor_loss_factor(model: Model) -> float:
    """Head loss over K·q²/d⁴, with EPANET's constant."""
    return 0.02517 * FOOT**5 / model.units.cfs_si**2


def _friction_factor(model: Model) -> float:
    """EPANET's constant of each law, for lengths in m."""
    cfs = model.units.cfs_si
    return {
        "hazen-williams": 4.727 * FOOT**4.871 / cfs**1.852,
        "darcy-weisbach": 8 / (32.2 * math.pi**2) * FOOT**5 / cfs**2,
        "chezy-manning": (4 / (1.49 * math.pi)) ** 2 * 4**1.333 * FOOT**5.333 / cfs**2,
    }[model.options.head_loss]


def _make(model: Model, split: Array, shut: Array, pinning: Array, keep: Array) -> Plan:
    links, n_nodes, n_links = model.links, len(model.nodes.id), len(model.links.id)
    midpoint = np.full(n_links, -1)
    midpoint[split] = n_nodes + np.arange(len(split))
    parent = np.concatenate([np.arange(n_links), split])
    start = np.concatenate([links.start, midpoint[split]])
    # A closed first half may carry an imposed flow, which goes straight to the far end.
    end = np.concatenate([np.where((midpoint < 0) | shut[:n_links], links.end, midpoint), links.end[split]])
    is_device = shut | ~links.is_pipe[parent]
    devices, keep = np.flatnonzero(is_device), keep.copy()
    labels = components(model, np.ones(n_links, dtype=bool))
    keep[:n_nodes] |= ~np.isin(labels, labels[model.n_junctions :])
    keep[model.n_junctions : n_nodes] = keep[start[devices]] = keep[end[devices]] = True

    walked, chains = _reduce(start, end, ~is_device, keep)
    pipes = np.zeros(len(walked), tables.PIPE)
    pipes["link"], pipes["source"], pipes["node"] = np.array(walked, dtype=int).reshape(-1, 3).T
    pipes["parent"] = parent[pipes["link"]]
    pipes["sign"] = np.where(pipes["source"] == start[pipes["link"]], 1, -1)
    share = np.where(midpoint < 0, 1.0, 0.5)
    pipes["friction"] = (_friction_factor(model) * share * links.length)[pipes["parent"]]
    pipes["minor"] = (minor_loss_factor(model) * share * links.minor_loss)[pipes["parent"]]

    edges = np.zeros(len(chains) + len(devices), tables.EDGE)
    first, last = np.array(chains, dtype=int).reshape(-1, 2).T
    edges["first"][: len(chains)], edges["last"][: len(chains)] = first, last
    pipes["edge"][: (last - first).sum()] = np.repeat(np.arange(len(chains)), last - first)
    edges["start"] = np.concatenate([pipes["source"][first], start[devices]])
    edges["end"] = np.concatenate([pipes["node"][last - 1], end[devices]])
    keep[edges["start"]] = keep[edges["end"]] = True

    pins = _pins(model, pinning, devices)
    is_free = keep.copy()
    is_free[model.n_junctions : n_nodes] = is_free[pins["node"]] = False
    kept, known = (np.flatnonzero(mask).astype("u4") for mask in (keep, keep & ~is_free))
    sizes = [len(keep)] * 5 + [len(parent)] + [n_links] * 2 + [len(pipes)] * 7 + [len(edges)] * 2
    starts = np.cumsum([FIXED_ROWS, *sizes]).tolist()
    rows = Rows(*starts, *[0] * (len(Rows._fields) - len(starts)))
    pivots, neighbours, targets = _factor_pattern(edges, is_free, pins, rows)
    edge_flow = rows.matrix + 2 * len(neighbours)
    rows = rows._replace(edge_flow=edge_flow, given=edge_flow + len(edges) + len(kept))
    elevation = np.concatenate([model.nodes.elevation, midpoint_elevation(model, split)])
    graph = Graph(pipes, edges, kept, known, pins, pivots, neighbours, targets)
    return Plan(graph, rows, split, midpoint, elevation, devices)


def _reduce(
    start: Array, end: Array, is_open: Array, keep: Array
) -> tuple[list[tuple[int, ...]], list[tuple[int, int]]]:
    """Each open pipe as (link, from, to), chains before branches, and the range of each chain in that list."""
    around: list[dict[int, int]] = [{} for _ in keep]
    for link, one, other in zip(*(x[is_open].tolist() for x in (np.arange(len(start)), start, end)), strict=True):
        around[one][link], around[other][link] = other, one
    is_kept = keep.tolist()
    branches: list[tuple[int, ...]] = []
    for leaf in range(len(keep)):
        while len(around[leaf]) == 1 and not is_kept[leaf]:
            link, inner = around[leaf].popitem()
            del around[inner][link]
            branches.append((link, inner, leaf))
            leaf = inner
    is_stop = [kept or len(links) != 2 for kept, links in zip(is_kept, around, strict=True)]
    walked: list[tuple[int, ...]] = []
    chains = []
    for stop in range(len(keep)):
        while is_stop[stop] and around[stop]:
            first, node = len(walked), stop
            while len(walked) == first or not is_stop[node]:
                link, following = around[node].popitem()
                del around[following][link]
                walked.append((link, node, following))
                node = following
            chains.append((first, len(walked)))
    return walked + branches, chains


def _pins(model: Model, pinning: Array, devices: Array) -> Array:
    """A valve comes before the one that holds its other end."""
    links, pins = model.links, np.zeros(len(pinning), tables.PIN)
    is_reducing = links.kind[pinning] == "prv"
    pins["device"], pins["sign"] = np.searchsorted(devices, pinning), np.where(is_reducing, 1, -1)
    pins["node"] = np.where(is_reducing, links.end[pinning], links.start[pinning])
    pins["other"] = np.where(is_reducing, links.start[pinning], links.end[pinning])
    other = dict(zip(pins["node"].tolist(), pins["other"].tolist(), strict=True))

    def depth(node: int) -> int:
        count = 0
        while node in other and count <= len(other):
            node, count = other[node], count + 1
        return count

    return pins[np.argsort([-depth(node) for node in pins["node"].tolist()], kind="stable")]


def _factor_pattern(edges: Array, is_free: Array, pins: Array, at: Rows) -> tuple[Array, Array, Array]:
    """The pivots, their neighbours and the rows that elimination adds to. It also fills in the edges' slots."""
    equation = np.where(is_free, np.arange(len(is_free)), -1)
    for pin in pins[::-1]:
        equation[pin["node"]] = equation[pin["other"]]
    # The head at each free end of an edge appears in the balance of the other end.
    columns = np.concatenate([edges["start"], edges["end"]]).astype(int)
    balances = equation[np.roll(columns, len(edges))]
    counts = is_free[columns] & (balances != columns)
    is_entry = counts & (balances >= 0)
    entries = list(zip(balances[is_entry].tolist(), columns[is_entry].tolist(), strict=True))
    order = _minimum_degree(np.flatnonzero(is_free).tolist(), entries)

    neighbours: list[int] = []
    row_of, pivots = {}, []
    for node, others in order:
        pivots.append((node, len(neighbours), len(neighbours) + len(others)))
        for other in others:
            row_of[other, node] = at.matrix + 2 * len(neighbours)
            row_of[node, other] = at.matrix + 2 * len(neighbours) + 1
            neighbours.append(other)
    targets = [row_of[row, column] for _, others in order for column in others for row in others if row != column]
    slots = np.where(counts, at.ground + columns, SPARE)
    slots[is_entry] = [row_of[entry] for entry in entries]
    edges["start_slot"], edges["end_slot"] = slots.reshape(2, -1)
    return np.array(pivots, tables.PIVOT), np.array(neighbours, "u4"), np.array(targets, "u4")


def _minimum_degree(nodes: list[int], entries: list[tuple[int, int]]) -> list[tuple[int, list[int]]]:
    """Each node in the order of elimination, with the neighbours that it has by then."""
    around: dict[int, set[int]] = {node: set() for node in nodes}
    for one, other in entries:
        around[one].add(other)
        around[other].add(one)
    queue = sorted((len(others), node) for node, others in around.items())
    order = []
    while queue:
        degree, node = heapq.heappop(queue)
        if node in around and len(around[node]) == degree:
            others = around.pop(node)
            order.append((node, sorted(others)))
            for other in others:
                around[other] |= others
                around[other] -= {node, other}
                heapq.heappush(queue, (len(around[other]), other))
    return order
