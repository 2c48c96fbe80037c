"""A network's graph, reduced for solving.

Branches carry known flows, and pipes in series share one unknown flow. So only the nodes where loops meet enter the
matrix, with those that must be kept for another reason. A link with a status has an edge to itself. As in EPANET, a
closed link stays in the graph with a huge resistance, so scenarios with different statuses share the graph and the
pattern of its matrix.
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
from leakkit.hydraulics.kernel.connectivity import Connectivity
from leakkit.hydraulics.kernel.devices import device_tables, minor_loss_factor
from leakkit.hydraulics.kernel.tables import DEVICE_ROWS, FIXED_ROWS, SCRATCH, Graph, Rows
from leakkit.hydraulics.scenario import midpoint_elevation
from leakkit.network.graph import components

_MAX_REDUCTIONS, _MAX_CONNECTIVITIES = 12, 64  # kept for each network and each reduction; memory budgets
_recent: "weakref.WeakKeyDictionary[Model, dict[tuple[bytes, ...], ReducedNetwork]]" = weakref.WeakKeyDictionary()
_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class ReducedNetwork:
    """The reduced graph of a network in which some pipes are split at their middle, so that they can leak there.

    The midpoints are numbered after the model's nodes, and the second halves of the split pipes after its links.
    """

    graph: Graph
    rows: Rows  # filled in up to `clock`; `System` adds the rest
    chains: int  # how many there are
    split: Array  # the pipes that are split
    midpoint: Array  # the node at the middle of each of the model's links, or -1
    elevation: Array  # of each node
    start: Array  # of each link
    end: Array
    devices: Array
    segments: Array  # of the devices' curves
    device_of: Array  # the device of each link, or -1
    connectivities: dict[bytes, Connectivity] = field(default_factory=dict)

    def connectivity(self, is_open: Array, switchable: Array) -> Connectivity:
        """For scenarios in which the devices in `is_open` stay open, `switchable` may open, and the rest never do."""
        key = is_open.tobytes() + switchable.tobytes()
        if (found := self.connectivities.get(key)) is None:
            if len(self.connectivities) > _MAX_CONNECTIVITIES:
                self.connectivities.clear()
            joins = np.append(is_open, True)[self.device_of]
            found = Connectivity(
                len(self.elevation),
                self.graph.fixed_nodes,
                self.start,
                self.end,
                joins,
                self.devices["link"][switchable],
            )
        return self.connectivities.setdefault(key, found)


def reduced_network(model: Model, split: Array, shut: Array, can_close: Array, keep: Array) -> ReducedNetwork:
    """The reduction for these choices. The most recent ones are kept, as making one takes longer than many solutions.

    Args:
        split: The pipes that get a node at their middle, in rising order.
        shut: For each link and second half, whether it is a pipe that stays closed.
        can_close: For each of them, whether it is a pipe that can open and close.
        keep: For each node and midpoint, whether it must enter the matrix.
    """
    key = (split.astype(np.int64).tobytes(), shut.tobytes(), can_close.tobytes(), keep.tobytes())
    with _lock:
        recent = _recent.setdefault(model, {})
        recent[key] = recent.pop(key) if key in recent else _build(model, split, shut, can_close, keep)
        if len(recent) > _MAX_REDUCTIONS:
            del recent[next(iter(recent))]
        return recent[key]


def _friction_constant(model: Model) -> float:
    """EPANET's constant of the network's head-loss formula, in SI; equations 3 to 5 in docs/methods/solver.md."""
    cfs = model.units.cfs_si
    return {
        "hazen-williams": 4.727 * FOOT**4.871 / cfs**1.852,
        "darcy-weisbach": 8 / (32.2 * math.pi**2) * FOOT**5 / cfs**2,
        "chezy-manning": (4 / (1.49 * math.pi)) ** 2 * 4**1.333 * FOOT**5.333 / cfs**2,
    }[model.options.head_loss]


def _build(model: Model, split: Array, shut: Array, can_close: Array, keep: Array) -> ReducedNetwork:
    links, n_nodes, n_links = model.links, len(model.nodes.id), len(model.links.id)
    midpoint = np.full(n_links, -1)
    midpoint[split] = n_nodes + np.arange(len(split))
    parent = np.concatenate([np.arange(n_links), split])
    start = np.concatenate([links.start, midpoint[split]])
    # A closed first half may carry an imposed flow, which goes straight to the far end.
    end = np.concatenate([np.where((midpoint < 0) | shut[:n_links], links.end, midpoint), links.end[split]])
    is_lumped = shut | ~links.is_pipe[parent]
    lumped, keep = np.flatnonzero(is_lumped), keep.copy()
    with_status = np.concatenate([lumped, np.flatnonzero(can_close)])
    labels = components(model, np.ones(n_links, dtype=bool))
    keep[:n_nodes] |= ~np.isin(labels, labels[model.n_junctions :])  # with no source, nothing can be reduced
    keep[model.n_junctions : n_nodes] = keep[start[with_status]] = keep[end[with_status]] = True

    walked, chains = _chains_and_branches(start, end, ~is_lumped, keep)
    pipes = np.zeros(len(walked), tables.PIPE_PART)
    pipes["link"], pipes["source"], pipes["node"] = np.array(walked, dtype=int).reshape(-1, 3).T
    pipes["parent"] = parent[pipes["link"]]
    pipes["sign"] = np.where(pipes["source"] == start[pipes["link"]], 1, -1)
    share = np.where(midpoint < 0, 1.0, 0.5)
    pipes["friction"] = (_friction_constant(model) * share * links.length)[pipes["parent"]]
    pipes["minor"] = (minor_loss_factor(model) * share * links.minor_loss)[pipes["parent"]]

    edges = np.zeros(len(chains) + len(lumped), tables.EDGE)
    first, last = np.array(chains, dtype=int).reshape(-1, 2).T
    edges["first"][: len(chains)], edges["last"][: len(chains)] = first, last
    pipes["edge"][: (last - first).sum()] = np.repeat(np.arange(len(chains)), last - first)
    edges["start"] = np.concatenate([pipes["source"][first], start[lumped]])
    edges["end"] = np.concatenate([pipes["node"][last - 1], end[lumped]])
    keep[edges["start"]] = keep[edges["end"]] = True

    devices, segments = device_tables(model, parent[with_status], start[with_status], end[with_status])
    device_of, pipe_of = np.full((2, len(parent)), -1)
    device_of[with_status], pipe_of[pipes["link"]] = np.arange(len(devices)), np.arange(len(pipes))
    closable = pipes[pipe_of[can_close]]
    devices["link"], devices["sign"] = with_status, np.concatenate([np.ones(len(lumped)), closable["sign"]])
    devices["kind"][with_status >= n_links] = tables.PIPE  # a check valve is in the first half
    devices["edge"] = np.concatenate([np.arange(len(chains), len(edges)), closable["edge"]])
    edges["device"] = len(devices)
    edges["device"][devices["edge"]] = np.arange(len(devices))

    is_free = keep.copy()
    is_free[model.n_junctions : n_nodes] = False
    source_edges = ~(is_free[edges["start"]] & is_free[edges["end"]])
    kept, fixed_nodes, source_edges = (
        np.flatnonzero(mask).astype("u4") for mask in (keep, keep & ~is_free, source_edges)
    )
    # The sizes are those of the fields of `Rows`, in their order.
    sizes = [len(keep)] * 5 + [len(parent)] + [n_links] * 2 + [len(pipes)] * 6 + [len(edges)] * 2
    starts = np.cumsum([FIXED_ROWS, *sizes]).tolist()
    blank = [0] * len(Rows._fields)
    pivots, neighbours, update_rows = _factor_pattern(edges, is_free, Rows(*starts, *blank[len(starts) :]))
    sizes = [2 * len(neighbours), DEVICE_ROWS * len(devices), len(model.rules), len(edges) + len(kept)]
    starts += (starts[-1] + np.cumsum(sizes + [len(devices)] * 2 + [len(fixed_nodes)] * 2)).tolist()
    rows = Rows(*starts, *blank[len(starts) :])
    elevation = np.concatenate([model.nodes.elevation, midpoint_elevation(model, split)])
    graph = Graph(
        pipes,
        edges,
        kept,
        fixed_nodes,
        source_edges,
        *_pressure_valves(devices, edges, rows),
        pivots,
        neighbours,
        update_rows,
    )
    return ReducedNetwork(
        graph, rows, len(chains), split, midpoint, elevation, start, end, devices, segments, device_of
    )


def _chains_and_branches(
    start: Array, end: Array, is_open: Array, keep: Array
) -> tuple[list[tuple[int, ...]], list[tuple[int, int]]]:
    """Each open pipe as (link, from, to), chains before branches, and the range of each chain in that list.

    Leaves are taken off until only loops and kept nodes are left. A chain then ends wherever a node is kept or does not
    have exactly two pipes.
    """
    adjacent: list[dict[int, int]] = [{} for _ in keep]
    for link, one, other in zip(*(x[is_open].tolist() for x in (np.arange(len(start)), start, end)), strict=True):
        adjacent[one][link], adjacent[other][link] = other, one
    is_kept = keep.tolist()
    branches: list[tuple[int, ...]] = []
    for leaf in range(len(keep)):
        while len(adjacent[leaf]) == 1 and not is_kept[leaf]:
            link, inner = adjacent[leaf].popitem()
            del adjacent[inner][link]
            branches.append((link, inner, leaf))
            leaf = inner
    ends_chain = [kept or len(links) != 2 for kept, links in zip(is_kept, adjacent, strict=True)]
    walked: list[tuple[int, ...]] = []
    chains = []
    for stop in range(len(keep)):
        while ends_chain[stop] and adjacent[stop]:
            first, node = len(walked), stop
            while len(walked) == first or not ends_chain[node]:
                link, following = adjacent[node].popitem()
                del adjacent[following][link]
                walked.append((link, node, following))
                node = following
            chains.append((first, len(walked)))
    return walked + branches, chains


def _pressure_valves(devices: Array, edges: Array, at: Rows) -> tuple[Array, Array]:
    """The valves that can hold a head, and the rows of their nodes' columns."""
    pressure_valves, columns = [], list[int]()
    for index in np.flatnonzero((devices["kind"] == tables.PRV) | (devices["kind"] == tables.PSV)).tolist():
        edge, is_reducing = devices["edge"][index], devices["kind"][index] == tables.PRV
        held, other = ("end", "start") if is_reducing else ("start", "end")
        node, first = int(edges[held][edge]), len(columns)
        entry_rows = (edges[f"{side}_row"][edges[side] == node].tolist() for side in ("start", "end"))
        columns += sorted({at.ground + node}.union(*entry_rows))
        own = edges[f"{held}_row"][edge]
        pressure_valves.append(
            (1 if is_reducing else -1, index, edge, node, edges[other][edge], own, first, len(columns))
        )
    return np.array(pressure_valves, tables.PRESSURE_VALVE), np.array(columns, "u4")


def _factor_pattern(edges: Array, is_free: Array, at: Rows) -> tuple[Array, Array, Array]:
    """The symbolic factorisation: the pivots, their neighbours and the rows that elimination adds to.

    It also fills in `start_row` and `end_row` of the edges.
    """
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
    update_rows = [row_of[row, column] for _, others in order for column in others for row in others if row != column]
    entry_rows = np.where(counts, at.ground + columns, SCRATCH)
    entry_rows[is_entry] = [row_of[entry] for entry in entries]
    edges["start_row"], edges["end_row"] = entry_rows.reshape(2, -1)
    return np.array(pivots, tables.PIVOT), np.array(neighbours, "u4"), np.array(update_rows, "u4")


def _minimum_degree(nodes: list[int], entries: list[tuple[int, int]]) -> list[tuple[int, list[int]]]:
    """Each node in the order of elimination, with the neighbours that it has by then."""
    adjacent: dict[int, set[int]] = {node: set() for node in nodes}
    for one, other in entries:
        adjacent[one].add(other)
        adjacent[other].add(one)
    queue = sorted((len(others), node) for node, others in adjacent.items())
    order = []
    while queue:
        degree, node = heapq.heappop(queue)
        if node in adjacent and len(adjacent[node]) == degree:
            others = adjacent.pop(node)
            order.append((node, sorted(others)))
            for other in others:
                adjacent[other] |= others
                adjacent[other] -= {node, other}
                heapq.heappush(queue, (len(adjacent[other]), other))
    return order
