"""Extended-period runs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from leakkit._checks import first_few, number, warn
from leakkit._progress import tracked
from leakkit._shown import Shown
from leakkit._types import Array
from leakkit.epanet.model import AT_LIMIT, Model
from leakkit.errors import OptionError
from leakkit.hydraulics.leaks import Leak, LeakSet
from leakkit.hydraulics.scenario import Scenario, Solution, quantities
from leakkit.hydraulics.snapshot import positions, warn_cut_off, with_levels
from leakkit.hydraulics.stepping import MAX_TIME, steps
from leakkit.network import Network, load

_MAX_VALUES = 10**9  # in one run; a memory budget of 8 GB
_SPILL_FLOW = 1e-6  # m³/s into a full tank; our estimate, above what seeps through EPANET's closed links


@dataclass(frozen=True, eq=False, repr=False)
class Run(Shown):
    """An extended-period run. Its DataFrames have a row for each time (s), and a column for each ID.

    Attributes:
        head: By node (m). It is NaN where closed links cut a node off from every source.
        pressure: By node (m). A tank's pressure is its level.
        demand: What leaves at each node (m³/s), as in a `State`.
        flow: By link (m³/s), from its start node to its end node.
        status: Whether each link is open.
        leaks: The outflow of each leak (m³/s).
        net: The network.
    """

    head: pd.DataFrame
    pressure: pd.DataFrame
    demand: pd.DataFrame
    flow: pd.DataFrame
    status: pd.DataFrame
    leaks: pd.DataFrame
    net: Network = field(kw_only=True)

    def __repr__(self) -> str:
        return f"<Run: {len(self.head):,} times to {self.head.index[-1]:,} s, {self.head.shape[1]:,} nodes>"


def run(
    net: Network,
    duration: float | None = None,
    *,
    step: float | None = None,
    leaks: Leak | Iterable[Leak] = (),
    levels: Mapping[str, float] | None = None,
    nodes: Iterable[str] | None = None,
    links: Iterable[str] | None = None,
) -> Run:
    """Run the network with EPANET from time 0, with its patterns, controls and rules.

    Args:
        net: The network.
        duration, step: The length of the run and the time between its rows (s). The file's by default.
        leaks: Leaks to add.
        levels: The level at which tanks start (m).
        nodes, links: The IDs to keep. All by default.

    Returns:
        Heads, pressures, demands, flows and statuses at each time.

    Raises:
        OptionError: If an ID is unknown, a value is out of range, or the result would be too large.
        HydraulicError: If EPANET finds no balanced solution at some time.

    Example:
        >>> levels = leakkit.run(net, 86400, step=3600, nodes=["1", "2", "3"]).pressure
    """
    net = load(net)
    model, placed = net.model, LeakSet(net, leaks, anywhere=True)
    duration = number("duration", model.times.duration if duration is None else duration, 0, MAX_TIME)
    step = number("step", model.times.report_step if step is None else step, 1)
    if step % 1:
        raise OptionError(f"step must be a whole number of seconds; got {step!r}.")
    at_nodes, at_links = positions(net, "node", nodes), positions(net, "link", links)
    if (duration // step + 1) * (1 + 3 * len(at_nodes) + len(at_links)) > _MAX_VALUES:
        raise OptionError(f"The run would hold over {_MAX_VALUES:,} values. Give a longer step, or nodes and links.")
    times = pd.RangeIndex(0, int(duration) + 1, int(step), name="time")
    kept = dict.fromkeys(("head", "pressure", "demand"), at_nodes) | dict.fromkeys(("flow", "status"), at_links)
    columns = [net.node_ids[at_nodes]] * 3 + [net.link_ids[at_links]] * 2 + [pd.Index(placed.names)]
    tables = [np.empty((len(times), len(ids)), bool if at == 4 else float) for at, ids in enumerate(columns)]
    first = Scenario(head=with_levels(net, model.heads_at(0), levels))
    cut_off = np.zeros(len(net.node_ids), dtype=bool)
    tanks, spilling = np.flatnonzero((model.nodes.kind == "tank") & ~model.nodes.can_overflow), set()
    for row, solution in enumerate(tracked("Running", steps(net, times.to_numpy(), first, leaks=placed), len(times))):
        values, tables[-1][row] = quantities(model, solution), solution.leak_flow
        for table, (kind, at) in zip(tables, kept.items(), strict=False):
            table[row] = values[kind][at]
        cut_off[at_nodes] |= solution.cut_off[at_nodes]
        spilling.update(_spilling(model, solution, tanks))
    warn_cut_off(net, cut_off)
    if spilling:
        message = (
            f"{net.name}: EPANET lets water into tank {first_few(net.node_ids[sorted(spilling)])} when it is full."
        )
        warn(f"{message} That water is lost; a control on the inlet prevents it.")
    frames = [pd.DataFrame(table, times, ids, copy=False) for table, ids in zip(tables, columns, strict=True)]
    return Run(*frames, net=net)


def _spilling(model: Model, solution: Solution, tanks: Array) -> list[int]:
    """The `tanks` that are full and still take in water.

    EPANET does not shut a tank that has filled when rounding leaves its head one bit short of the top.
    """
    top = model.nodes.elevation[tanks] + model.nodes.max_level[tanks]
    return tanks[(solution.head[tanks] > top - AT_LIMIT) & (solution.outflow[tanks] > _SPILL_FLOW)].tolist()
