"""How far the kernel's solutions are from EPANET's."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from leakkit._checks import number, whole
from leakkit._progress import progress
from leakkit._shown import Shown
from leakkit._types import Array
from leakkit.errors import HydraulicError, LeakkitWarning
from leakkit.hydraulics.batch import solve_batch
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.scenario import Scenario, Solution
from leakkit.hydraulics.variations import Variations
from leakkit.network import Network, load

_ACCURACIES = (1e-8, 1e-6)  # the tightest that EPANET accepts, then the package's usual one
_CHUNK = 256  # scenarios whose results are held at once; a memory budget


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Shown):
    """The largest differences from EPANET, over the scenarios that both solved.

    Attributes:
        head: By node (m). It is NaN for a node that was always cut off.
        flow: By link (m³/s).
        scenarios: How many were compared.
        by_epanet: How many of those the kernel handed to EPANET.
        failed: How many more had no solution.
    """

    head: pd.Series
    flow: pd.Series
    scenarios: int
    by_epanet: int
    failed: int

    def __repr__(self) -> str:
        largest = f"heads within {1e3 * self.head.max():.2g} mm, flows within {1e3 * self.flow.max():.2g} L/s"
        return f"<Comparison of {self.scenarios:,} scenarios ({self.by_epanet:,} by EPANET): {largest}>"


def compare_with_epanet(
    net: Network,
    demands: pd.DataFrame | Array | None = None,
    *,
    scenarios: int = 100,
    demand_cv: float = 0.3,
    seed: int = 0,
    time: float = 0,
    law: str | None = None,
) -> Comparison:
    """Solve a batch, and each of its scenarios again with EPANET at its tightest accuracy.

    Args:
        net, demands, time: As for `solve_batch`.
        scenarios, demand_cv, seed: Without `demands`, how many rows to draw around the demands at `time`, the
            coefficient of variation of each independent demand, and the random seed.
        law: The batch's head-loss law. EPANET keeps the network's own, so this shows what the other law changes.

    Returns:
        The largest difference at each node (m) and in each link (m³/s).

    Raises:
        OptionError: If an option is out of range, or `demands` does not fit the network.

    Example:
        >>> print(leakkit.compare_with_epanet(net, scenarios=5).head.max() < 0.001)
        True
    """
    net = load(net)
    given = Variations(net, time, demands=demands)
    table = given.changes.demand
    if table is None:
        random = np.random.default_rng(whole("seed", seed, 0))
        noise = random.standard_normal((whole("scenarios", scenarios, 1), net.n_junctions))
        table = np.maximum(1 + number("demand_cv", demand_cv, 0) * noise, 0) * np.asarray(given.scenario.demand)
    head, flow = np.full(len(net.node_ids), np.nan), np.full(len(net.link_ids), np.nan)
    compared = by_epanet = 0
    with progress("Comparing", len(table)) as advance, warnings.catch_warnings():
        warnings.simplefilter("ignore", LeakkitWarning)
        for first in range(0, len(table), _CHUNK):
            batch = solve_batch(net, table[first : first + _CHUNK], time=time, law=law)
            heads, flows = batch.head.to_numpy(), batch.flow.to_numpy()
            for row in batch.head.index.difference(batch.failures.index):
                advance(1)
                exact = _tightest(net, replace(given.scenario, demand=table[first + row]))
                if exact is None:
                    continue
                gap = np.where(np.isnan(heads[row]) != exact.cut_off, np.inf, abs(heads[row] - exact.head))
                head, flow = np.fmax(head, gap), np.fmax(flow, abs(flows[row] - exact.flow))
                compared, by_epanet = compared + 1, by_epanet + int(batch.by_epanet[row])
    series = pd.Series(head, net.node_ids, name="head"), pd.Series(flow, net.link_ids, name="flow")
    return Comparison(*series, compared, by_epanet, len(table) - compared)


def _tightest(net: Network, scenario: Scenario) -> Solution | None:
    for accuracy in _ACCURACIES:
        with suppress(HydraulicError):
            return engine(net).solve_refined(scenario, accuracy=accuracy)
    return None
