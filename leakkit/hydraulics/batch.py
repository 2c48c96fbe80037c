"""Many snapshots of one network."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from leakkit._checks import warn
from leakkit._shown import Shown
from leakkit._types import Array
from leakkit.errors import HydraulicError
from leakkit.hydraulics import engine as epanet
from leakkit.hydraulics.dispatch import BatchJob
from leakkit.hydraulics.leaks import Leak
from leakkit.hydraulics.readout import first_position
from leakkit.hydraulics.snapshot import positions, warn_cut_off
from leakkit.hydraulics.variations import Variations
from leakkit.network import Network, load


@dataclass(frozen=True, eq=False, repr=False)
class Batch(Shown):
    """Solved snapshots, as DataFrames with a row per scenario. The row of a scenario that failed is NaN.

    Attributes:
        head: By node (m).
        pressure: By node (m). A tank's pressure is its level.
        demand: What leaves at each node (m³/s), as in a `State`.
        flow: By link (m³/s), from its start node to its end node.
        leaks: The outflow (m³/s) of each scenario's first leak, its second, and so on.
        by_epanet: For each scenario, whether EPANET had to solve it.
        failures: The cause, for each scenario that has no solution.
        net: The network.
    """

    head: pd.DataFrame
    pressure: pd.DataFrame
    demand: pd.DataFrame
    flow: pd.DataFrame
    leaks: pd.DataFrame
    by_epanet: pd.Series
    failures: pd.Series
    net: Network

    def __repr__(self) -> str:
        counts = f"{self.by_epanet.sum():,} by EPANET, {len(self.failures):,} failed"
        return f"<Batch of {len(self.head):,} scenarios: {counts}>"


def solve_batch(
    net: Network,
    demands: pd.DataFrame | Array | None = None,
    n_jobs: int = 1,
    *,
    roughness: pd.DataFrame | Array | None = None,
    diameters: pd.DataFrame | Array | None = None,
    leaks: Leak | Sequence[Leak | Iterable[Leak] | None] | None = None,
    levels: pd.DataFrame | Mapping[str, float] | None = None,
    settings: pd.DataFrame | Mapping[str, float] | None = None,
    statuses: Mapping[str, Any] | None = None,
    time: float = 0,
    nodes: Iterable[str] | None = None,
    links: Iterable[str] | None = None,
    law: str | None = None,
    engine: str = "kernel",
) -> Batch:
    """Solve many variations of the snapshot that `solve` gives at `time`.

    Each table has a row per scenario. A DataFrame names its columns by ID, and the elements that it leaves out keep
    their values. A mapping or a Series applies to every scenario.

    Args:
        net: The network.
        demands: Each junction's whole demand (m³/s). An array has the columns `net.junction_ids`.
        n_jobs: The number of threads, or -1 for one per core. It does not change the result.
        roughness, diameters: In the units of `net.links`. An array has the columns `net.pipe_ids`.
        leaks: For each scenario a `Leak`, several, or None.
        levels, settings, statuses, time: As for `solve`.
        nodes, links: The IDs to give results for. The default is all.
        law: "cheng" or "quadratic" in place of the network's own head-loss formula.
        engine: "kernel" hands EPANET only the scenarios that do not converge.
            "epanet" hands it all of them.

    Returns:
        A row per scenario. One that fails is NaN, with a warning and its cause in `failures`.

    Raises:
        OptionError: If an ID is unknown, or the tables do not fit the network or each other.

    Example:
        >>> batch = leakkit.solve_batch(net, [net.demands_at(0) * factor for factor in (0.8, 1.0, 1.2)])
    """
    net = load(net)
    given = Variations(net, time, demands, roughness, diameters, leaks, levels, settings, statuses)
    at_nodes, at_links = positions(net, "node", nodes), positions(net, "link", links)
    wanted = [first_position(net.model, kind) + at_nodes for kind in ("head", "pressure", "demand")]
    job = BatchJob(net, given.scenario, given.changes, [*wanted, first_position(net.model, "flow") + at_links], law=law)
    try:
        base = epanet.engine(net).solve(given.scenario)
    except HydraulicError:
        base = None
    job.run(base, engine, n_jobs, refused=given.refused)

    index, failed = given.index, sorted(job.failures)
    failures = pd.Series([job.failures[row] for row in failed], index[failed], dtype=str, name="cause")
    if failed:
        warn(f"{len(failed):,} of {len(index):,} scenarios failed; see .failures. The first: {failures.iloc[0]}")
    warn_cut_off(net, job.cut_off & (np.bincount(at_nodes, minlength=len(job.cut_off)) > 0))
    node_ids = net.node_ids if nodes is None else net.node_ids[at_nodes]
    link_ids = net.link_ids if links is None else net.link_ids[at_links]
    columns = (node_ids, node_ids, node_ids, link_ids, pd.RangeIndex(given.changes.n_leaks, name="leak"))
    head, pressure, demand, flow, lost = (
        pd.DataFrame(table, index, ids, copy=False)
        for table, ids in zip((*job.tables, job.leak_flow), columns, strict=True)
    )
    return Batch(head, pressure, demand, flow, lost, pd.Series(job.by_epanet, index, name="by_epanet"), failures, net)
