"""A network's graph, reduced for solving.

Branches carry known flows, and pipes in series share one unknown flow, so only the nodes where loops meet, and those
that must be kept, enter the matrix. A link with a status is a device and has an edge to itself. Pumps, valves and
pipes that stay closed are fittings; pipes that can open and close are gates. As in EPANET a closed link stays in the
graph with a huge resistance, so scenarios with different statuses share the graph and the pattern of its matrix.
"""

import heapq
import math
import threading
import weakref
from dataclasses import dataclass, field

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import Model
from leakkit.epanet.units import FOOT
from leakkit.hydraulics.kernel import tables
from leakkit.hydraulics.kernel.devices import device_tables, minor_loss_factor
from leakkit.hydraulics.kernel.supply import Supply
from leakkit.hydraulics.kernel.tables import DEVICE_ROWS, FIXED_ROWS, SPARE, Graph, Rows
from leakkit.hydraulics.scenario import midpoint_elevation
from leakkit.network.graph import components

_MAX_PLANS, _MAX_SUPPLIES = 12, 64  # kept for each network and each plan; memory budgets
_plans: "weakref.WeakKeyDictionary[Model, dict[tuple[bytes, ...], Plan]]" = weakref.WeakKeyDictionary()
_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class Plan:
    """The midpoints of the split pipes follow the model's nodes, and their second halves its links."""

    graph: Graph
    rows: Rows  # up to `clock`
    chains: int
    split: Array
    midpoint: Array  # the node at the middle of each of the model's links, or -1
    elevation: Array
    start: Array  # of each link
    end: Array
    devices: Array
    segments: Array
    device_of: Array  # each link, or -1
    supplies: dict[bytes, Supply] = field(default_factory=dict)

    def supply(self, is_open: Array, switches: Array) -> Supply:
        """If the devices in `is_open` stay open, `switches` may be, and the others stay closed."""
        key = is_open.tobytes() + switches.tobytes()
        if (found := self.supplies.get(key)) is None:
            if len(self.supplies) > _MAX_SUPPLIES:
                self.supplies.clear()
            joins = np.append(is_open, True)[self.device_of]
            found = Supply(
                len(self.elevation), self.graph.known, self.start, self.end, joins, self.devices["link"][switches]
            )
        return self.supplies.setdefault(key, found)


def plan_for(model: Model, split: Array, shut: Array, gates: Array, keep: Array) -> Plan:
    """A recent plan, or a new one.

    Args:
        split: The pipes that get a node at their middle, in order.
        shut: Which links and second halves are pipes that stay closed.
        gates: Which are pipes that can open and close.
        keep: Which nodes and midpoints must enter the matrix.
    """
    key = (split.astype(np.int64).tobytes(), shut.tobytes(), gates.tobytes(), keep.tobytes())
    with _lock:
        recent = _plans.setdefault(model, {})
        recent[key] = recent.pop(key) if key in recent else _make(model, split, shut, gates, keep)
        if len(recent) > _MAX_PLANS:
            del recent[next(iter(recent))]
        return recent[key]


def _friction_factor(model: Model) -> float:
    """EPANET's constant of each law, for lengths in m."""
    cfs = model.units.cfs_si
    return {
        "hazen-williams": 4.727 * FOOT**4.871 / cfs**1.852,
        "darcy-weisbach": 8 / (32.2 * math.pi**2) * FOOT**5 / cfs**2,
        "chezy-manning": (4 / (1.49 * math.pi)) ** 2 * 4**1.333 * FOOT**5.333 / cfs**2,
    }[model.options.head_loss]


def _make(model: Model, split: Array, shut: Array, gates: Array, keep: Array) -> Plan:
    links, n_nodes, n_links = model.links, len(model.nodes.id), len(model.links.id)
    midpoint = np.full(n_links, -1)
    midpoint[split] = n_nodes + np.arange(len(split))
    parent = np.concatenate([np.arange(n_links), split])
    start = np.concatenate([links.start, midpoint[split]])
    # A closed first half may carry an imposed flow, which goes straight to the far end.
    end = np.concatenate([np.where((midpoint < 0) | shut[:n_links], links.end, midpoint), links.end[split]])
    is_fitting = shut | ~links.is_pipe[parent]
    fittings, keep = np.flatnonzero(is_fitting), keep.copy()
    with_status = np.concatenate([fittings, np.flatnonzero(gates)])
    labels = components(model, np.ones(n_links, dtype=bool))
    keep[:n_nodes] |= ~np.isin(labels, labels[model.n_junctions :])
    keep[model.n_junctions : n_nodes] = keep[start[with_status]] = keep[end[with_status]] = True

    walked, chains = _reduce(start, end, ~is_fitting, keep)
    pipes = np.zeros(len(walked), tables.PIECE)
    pipes["link"], pipes["source"], pipes["node"] = np.array(walked, dtype=int).reshape(-1, 3).T
    pipes["parent"] = parent[pipes["link"]]
    pipes["sign"] = np.where(pipes["source"] == start[pipes["link"]], 1, -1)
    share = np.where(midpoint < 0, 1.0, 0.5)
    pipes["friction"] = (_friction_factor(model) * share * links.length)[pipes["parent"]]
    pipes["minor"] = (minor_loss_factor(model) * share * links.minor_loss)[pipes["parent"]]

    edges = np.zeros(len(chains) + len(fittings), tables.EDGE)
    first, last = np.array(chains, dtype=int).reshape(-1, 2).T
    edges["first"][: len(chains)], edges["last"][: len(chains)] = first, last
    pipes["edge"][: (last - first).sum()] = np.repeat(np.arange(len(chains)), last - first)
    edges["start"] = np.concatenate([pipes["source"][first], start[fittings]])
    edges["end"] = np.concatenate([pipes["node"][last - 1], end[fittings]])
    keep[edges["start"]] = keep[edges["end"]] = True

    devices, segments = device_tables(model, parent[with_status], start[with_status], end[with_status])
    device_of, piece = np.full((2, len(parent)), -1)
    device_of[with_status], piece[pipes["link"]] = np.arange(len(devices)), np.arange(len(pipes))
    gated = pipes[piece[gates]]
    devices["link"], devices["sign"] = with_status, np.concatenate([np.ones(len(fittings)), gated["sign"]])
    devices["kind"][with_status >= n_links] = tables.PIPE  # a check valve is in the first half
    devices["edge"] = np.concatenate([np.arange(len(chains), len(edges)), gated["edge"]])
    edges["device"] = len(devices)
    edges["device"][devices["edge"]] = np.arange(len(devices))

    is_free = keep.copy()
    is_free[model.n_junctions : n_nodes] = False
    feeds = ~(is_free[edges["start"]] & is_free[edges["end"]])
    kept, known, feeds = (np.flatnonzero(mask).astype("u4") for mask in (keep, keep & ~is_free, feeds))
    sizes = [len(keep)] * 5 + [len(parent)] + [n_links] * 2 + [len(pipes)] * 6 + [len(edges)] * 2
    starts = np.cumsum([FIXED_ROWS, *sizes]).tolist()
    blank = [0] * len(Rows._fields)
    pivots, neighbours, targets = _factor_pattern(edges, is_free, Rows(*starts, *blank[len(starts) :]))
    sizes = [2 * len(neighbours), DEVICE_ROWS * len(devices), len(model.rules), len(edges) + len(kept)]
    starts += (starts[-1] + np.cumsum(sizes + [len(devices)] * 2 + [len(known)] * 2)).tolist()
    rows = Rows(*starts, *blank[len(starts) :])
    elevation = np.concatenate([model.nodes.elevation, midpoint_elevation(model, split)])
    graph = Graph(pipes, edges, kept, known, feeds, *_pins(devices, edges, rows), pivots, neighbours, targets)
    return Plan(graph, rows, len(chains), split, midpoint, elevation, start, end, devices, segments, device_of)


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


def _pins(devices: Array, edges: Array, at: Rows) -> tuple[Array, Array]:
    """The valves that can hold a head, and the rows of their nodes' columns."""
    pins, columns = [], list[int]()
    for index in np.flatnonzero((devices["kind"] == tables.PRV) | (devices["kind"] == tables.PSV)).tolist():
        edge, is_reducing = devices["edge"][index], devices["kind"][index] == tables.PRV
        held, other = ("end", "start") if is_reducing else ("start", "end")
        node, first = int(edges[held][edge]), len(columns)
        slots = (edges[f"{side}_slot"][edges[side] == node].tolist() for side in ("start", "end"))
        columns += sorted({at.ground + node}.union(*slots))
        own = edges[f"{held}_slot"][edge]
        pins.append((1 if is_reducing else -1, index, edge, node, edges[other][edge], own, first, len(columns)))
    return np.array(pins, tables.PIN), np.array(columns, "u4")


def _factor_pattern(edges: Array, is_free: Array, at: Rows) -> tuple[Array, Array, Array]:
    """The pivots, their neighbours and the rows that elimination adds to. It also fills in the edges' slots."""
    # The head at each free end of an edge appears in the balance of the other end.
    columns = np.concatenate([edges["start"], edges["end"]]).astype(int)
    balances = np.roll(columns, len(edges))
    counts = is_free[columns] & (balances != columns)
    is_entry = counts & is_free[balances]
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
