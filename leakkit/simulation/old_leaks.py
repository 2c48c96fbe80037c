"""Leaks that have always run. They are EPANET's own pipe leakage, so new leaks may have any exponent beside them."""

from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import Model
from leakkit.hydraulics.kernel.outlets import leakage_coefficient
from leakkit.network import Network, graph
from leakkit.simulation.model_day import MIN_LEAK_PRESSURE, model_day

_LEAKY_SHARE = 0.125  # of the pipes: our estimate
_LOG_SIZE_STD = 1.5  # the largest tenth of the leaks then lose over half of the water: our estimate
# A leak loses c·√p through its fixed area and c·p^1.5 through the area that pressure opens (May, 1994). Half of each
# makes its outflow about proportional to pressure, which is the usual assumption for a whole zone.
_EXPONENTS = np.array([[0.5], [1.5]])


@dataclass(frozen=True, eq=False)
class OldLeaks:
    """A town's old leaks. `coefficients` (m³/s at 1 m) has a row for each exponent and a column for each of `pipes`."""

    model: Model
    pipes: Array
    coefficients: Array
    share: Array  # of each junction's demand in the model, which is really lost through the leaks of its zone

    @classmethod
    def draw(cls, net: Network, share: float, random: np.random.Generator) -> "OldLeaks":
        """Each pressure zone loses `share` of its own demand, so that no small zone's pump is overwhelmed."""
        model, links = net.model, net.model.links
        if not share:
            return cls(model, np.empty(0, dtype=int), np.empty((2, 0)), np.zeros(model.n_junctions))
        day, ends = model_day(net), np.array([links.start, links.end])
        pressure = (day.head - model.nodes.elevation)[ends]
        can_leak = links.is_pipe & ((ends < model.n_junctions) & (pressure >= MIN_LEAK_PRESSURE)).all(axis=0)
        can_leak &= ~graph.always_closed(model)
        zone = graph.components(model, graph.pipework(model) & ~graph.always_closed(model))
        demand, flow = np.bincount(zone[: model.n_junctions], day.demand), np.zeros(len(links.id))
        for number in np.unique(zone[links.start[can_leak]]):
            own = np.flatnonzero(can_leak & (zone[links.start] == number))
            count, lengths = max(round(_LEAKY_SHARE * len(own)), 1), links.length[own]
            sizes = random.lognormal(0, _LOG_SIZE_STD, count)
            chosen = random.choice(own, count, replace=False, p=lengths / lengths.sum())
            flow[chosen] = share * demand[number] * sizes / sizes.sum()
        pipes = np.flatnonzero(flow)
        is_leaky = np.isin(zone[: model.n_junctions], zone[links.start[pipes]])
        return cls(model, pipes, flow[pipes] / 2 / _pressure_powers(pressure[:, pipes]), share * is_leaky)

    def areas(self) -> Array:
        """Each link's `leak_area` and `leak_expansion`."""
        areas = np.zeros((2, len(self.model.links.id)))
        areas[:, self.pipes] = self.coefficients / leakage_coefficient(self.model, self.pipes)
        return areas

    def flows(self, head: Array) -> Array:
        """What each loses at these heads of the nodes (m³/s)."""
        ends = np.array([self.model.links.start[self.pipes], self.model.links.end[self.pipes]])
        pressure = np.maximum(head[ends] - self.model.nodes.elevation[ends], 0)
        return (self.coefficients * _pressure_powers(pressure)).sum(axis=0)


def _pressure_powers(pressure: Array) -> Array:
    """EPANET takes half of a pipe's leakage at the pressure of each end."""
    return (pressure[:, None] ** _EXPONENTS).mean(axis=0)
