"""Extended-period runs."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from leakkit._checks import number, some
from leakkit._progress import progress
from leakkit._shown import Shown
from leakkit._types import Array
from leakkit.epanet.model import Model
from leakkit.errors import LeakkitWarning, OptionError
from leakkit.hydraulics.leaks import Leak, LeakSet
from leakkit.hydraulics.scenario import Scenario, Solution
from leakkit.hydraulics.snapshot import heads_and_pressures, warn_cut_off, with_levels
from leakkit.hydraulics.stepping import MAX_TIME, steps
from leakkit.network import Network, load

_MOST_VALUES = 10**9


@dataclass(frozen=True, eq=False, repr=False)
class Run(Shown):
    """The fields of `State` as DataFrames, with a row for each time (s)."""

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
        duration, step: The length of the run and the time between its rows (s). The file's by default.
        levels: The level at which tanks start (m).
        nodes, links: The IDs to keep. All by default.
    """
    net = load(net)
    model, placed = net.model, LeakSet(net, leaks)
    duration = number("duration", model.times.duration if duration is None else duration, 0, MAX_TIME)
    step = number("step", model.times.report_step if step is None else step, 1)
    if step % 1:
        raise OptionError(f"step must be a whole number of seconds; got {step!r}.")
    at_nodes = np.arange(len(net.node_ids)) if nodes is None else net.find("node", nodes)
    at_links = np.arange(len(net.link_ids)) if links is None else net.find("link", links)
    if (duration // step + 1) * (1 + 3 * len(at_nodes) + len(at_links)) > _MOST_VALUES:
        raise OptionError(f"The run would hold over {_MOST_VALUES:,} values. Give a longer step, or nodes and links.")
    times = pd.RangeIndex(0, int(duration) + 1, int(step), name="time")
    columns = [net.node_ids[at_nodes]] * 3 + [net.link_ids[at_links]] * 2 + [pd.Index(placed.names)]
    tables = [np.empty((len(times), len(ids)), bool if at == 4 else float) for at, ids in enumerate(columns)]
    first = Scenario(head=with_levels(net, model.heads_at(0), levels))
    cut_off = np.zeros(len(net.node_ids), dtype=bool)
    tanks, spilt = np.flatnonzero((model.nodes.kind == "tank") & ~model.nodes.can_overflow), set()
    with progress("Running", len(times)) as advance:
        for row, solution in enumerate(steps(net, times.to_numpy(), first, leaks=placed)):
            values = [one[at_nodes] for one in (*heads_and_pressures(net, solution), solution.outflow)]
            values += [solution.flow[at_links], solution.is_open[at_links], solution.leak_flow]
            for table, value in zip(tables, values, strict=True):
                table[row] = value
            cut_off[at_nodes] |= solution.cut_off[at_nodes]
            spilt.update(_spilling(model, solution, tanks))
            advance(1)
    warn_cut_off(net, cut_off)
    if spilt:
        message = f"{net.name}: EPANET lets water into tank {some(net.node_ids[sorted(spilt)])} when it is full."
        warnings.warn(
            f"{message} That water is lost; a control on the inlet prevents it.", LeakkitWarning, stacklevel=2
        )
    frames = [pd.DataFrame(table, times, ids, copy=False) for table, ids in zip(tables, columns, strict=True)]
    return Run(*frames, net=net)


def _spilling(model: Model, solution: Solution, tanks: Array) -> list[int]:
    """EPANET does not shut a tank that has filled when rounding leaves its head one bit short of the top."""
    top = model.nodes.elevation[tanks] + model.nodes.max_level[tanks]
    return tanks[(solution.head[tanks] > top - 1e-9) & (solution.outflow[tanks] > 1e-6)].tolist()
