"""Measurements other than a step test: a logger for a night, and a hydrant that is opened for some minutes."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.error_model import scales
from leakkit.error_model.districts import district_weights, pipe_districts
from leakkit.error_model.lasting import DISTRICT_RESISTANCE, DISTRICTS
from leakkit.errors import HydraulicError
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.response import Changes, Gradient, linearise, respond
from leakkit.hydraulics.scenario import Outflow, Solution
from leakkit.network import Network
from leakkit.network.sensors import Sensor
from leakkit.planning.belief import Belief
from leakkit.planning.pressure_check import check_pressures

LOGGER, HYDRANT = "logger", "hydrant"
# Time budgets:
_SAMPLED_PIPES = 64  # that stand for all the places that the leak may have
_SAMPLED_RESULTS = 512  # of each measurement
_HYDRANTS_TRIED = 8
_MAX_EPANET_SOLVES = 16  # of leaks for which the fast solver does not converge
# Our estimates:
_HYDRANT_FLOW, _HYDRANT_LEAK_RATIO = 0.008, 2.0  # a hydrant draws so many m³/s, or so many times the leak if more
_MAX_HALVINGS = 2  # of that flow, if the pressure would fall too far
_FLOW_ERROR = 0.15  # the relative error of the leak's flow
_NOISE_M = 0.03  # of a pressure reading
_HEIGHT_ERROR_M = scales.GAUGES["pressure"][1]  # of a logger whose height was surveyed


@dataclass(frozen=True)
class Measurement:
    kind: str
    node: int
    search: float  # m: the search length that it is expected to leave
    flow: float = np.nan  # m³/s, of a hydrant


class MeasurementRater:
    """Rates measurements in the night's `state`, at the ends of the likely pipes.

    `loggers` are the junctions that have one already, and `limit` is the least pressure (m) that a hydrant must leave.
    """

    def __init__(
        self, net: Network, state: Solution, belief: Belief, loggers: Sequence[int], limit: float, seed: int
    ) -> None:
        self._net, self._state, self._belief, self._limit = net, state, belief, limit
        self._loggers = [node for node in loggers if not state.cut_off[node]]
        # Evenly spaced quantiles of the probability stand for all of it.
        total = np.cumsum(belief.probability[belief.order])
        drawn = belief.order[np.searchsorted(total, (np.arange(_SAMPLED_PIPES) + 0.5) / _SAMPLED_PIPES * total[-1])]
        self._pipes, self._pipe_of_sample, counts = np.unique(drawn, return_inverse=True, return_counts=True)
        self._weights, self._flows, self._seed = counts / _SAMPLED_PIPES, belief.flow[self._pipes], seed
        ends = np.c_[net.model.links.start, net.model.links.end][drawn].ravel().tolist()
        self._sites = [node for node in dict.fromkeys(ends) if node < net.n_junctions and not state.cut_off[node]]
        self._nodes = list(dict.fromkeys([*self._loggers, *self._sites]))
        self._districts = pipe_districts(net.model, district_weights(net.model, DISTRICTS))
        if self._nodes:
            self._gradient = linearise(net, state, self._sensors(self._nodes))
            self._signatures = self._solved_signatures()

    def loggers(self) -> list[Measurement]:
        """A new logger has no earlier readings, so an error in its height counts in full."""
        found = []
        for row, node in list(enumerate(self._nodes))[len(self._loggers) :]:
            gradient, signature = self._gradient, self._signatures[[row]]
            errors = self._error_factors(gradient.resistance[[row]], gradient.outflow[[row]], signature)
            search = self._search_after(signature, errors, np.hypot(_NOISE_M, _HEIGHT_ERROR_M))
            found.append(Measurement(LOGGER, node, search))
        return found

    def hydrants(self) -> list[Measurement]:
        """The loggers, and a gauge at the hydrant, show how far the pressure falls when it is opened.

        Head loss grows with the square of the flow, so it falls further along pipes that also feed the leak.
        """
        spread = np.unique(np.linspace(0, len(self._sites) - 1, min(_HYDRANTS_TRIED, len(self._sites))).astype(int))
        return [one for at in spread if (one := self._hydrant(self._sites[at]))]

    def least_useful_logger(self) -> int | None:
        """The present one whose reading depends least on where the leak is."""
        if len(self._loggers) < 2:
            return None
        own = self._signatures[: len(self._loggers)]
        return self._loggers[int(((own - (own @ self._weights)[:, None]) ** 2 @ self._weights).argmin())]

    def _hydrant(self, node: int) -> Measurement | None:
        net, state, nodes = self._net, self._state, list(dict.fromkeys([*self._loggers, node]))
        rows, usual = [self._nodes.index(one) for one in nodes], self._gradient
        most = max(_HYDRANT_FLOW, _HYDRANT_LEAK_RATIO * self._belief.mean_flow)
        for flow in most / 2 ** np.arange(_MAX_HALVINGS + 1):
            with suppress(HydraulicError):
                opened = engine(net).solve(replace(state.scenario, leaks=(Outflow(node, flow=flow),)))
                if not check_pressures(net.model, state, opened, state.cut_off, self._limit).passes:
                    continue
                gradient = linearise(net, opened, self._sensors(nodes))
                signatures = self._linear_signatures(gradient) - self._linear_signatures(usual)[rows]
                by_pipes = gradient.resistance - usual.resistance[rows]
                errors = self._error_factors(by_pipes, gradient.outflow - usual.outflow[rows], signatures)
                search = self._search_after(signatures, errors, 2**0.5 * _NOISE_M)  # two readings are compared
                return Measurement(HYDRANT, node, search, float(flow))
        return None

    def _sensors(self, nodes: list[int]) -> list[Sensor]:
        return [Sensor("pressure", self._net.node_ids[node], node) for node in nodes]

    def _linear_signatures(self, gradient: Gradient) -> Array:
        return np.nan_to_num(gradient.midpoint[:, self._pipes]) * self._flows

    def _solved_signatures(self) -> Array:
        """Nodes × pipes. At night a leak is no small change, so derivatives serve only if it cannot be solved."""
        linear = self._linear_signatures(self._gradient)
        leaks = Changes(leak_link=self._pipes[:, None], leak_flow=self._flows[:, None])
        with suppress(HydraulicError):
            solved = respond(
                self._net, self._state, leaks, self._sensors(self._nodes), most_by_epanet=_MAX_EPANET_SOLVES
            )
            change = (solved.readings - (self._state.head - self._net.model.nodes.elevation)[self._nodes]).T
            return np.where(np.isnan(change), linear, change)
        return linear

    def _error_factors(self, by_pipes: Array, by_outflow: Array, signatures: Array) -> Array:
        """Readings × independent errors of unit variance: of the pipes, the demands and the leak's own effect.

        They make up the covariance of equation 26 in docs/methods/field-tests.md.
        """
        demand, mean = np.asarray(self._state.scenario.demand), signatures @ self._weights
        by_demand = np.hypot(scales.BASE_DEMAND, scales.DEMAND_NOISE) * by_outflow[:, : len(demand)] * demand
        own = np.diag(scales.RESISTANCE * np.sqrt((signatures - mean[:, None]) ** 2 @ self._weights))
        by_districts = DISTRICT_RESISTANCE * np.nan_to_num(by_pipes) @ self._districts
        return np.nan_to_num(np.c_[scales.RESISTANCE * by_pipes, by_districts, by_demand, _FLOW_ERROR * mean, own])

    def _search_after(self, signatures: Array, errors: Array, noise: float) -> float:
        covariance = errors @ errors.T + noise**2 * np.eye(len(errors))
        whitened = np.linalg.solve(np.linalg.cholesky(covariance), signatures)
        drawn = np.resize(self._pipe_of_sample, _SAMPLED_RESULTS // 2)
        information = mixture_information(whitened.T, self._weights, drawn, self._seed)
        return float(self._belief.search_after(np.array(information)))


def mixture_information(means: Array, weights: Array, drawn: Array, seed: int) -> float:
    """The mutual information of a normal reading of unit variance and which of `means` it has, by Monte Carlo.

    `drawn` lists means in proportion to their `weights`. Each gets one error and its opposite. This is
    equation 27 in docs/methods/field-tests.md.
    """
    errors = np.random.default_rng(seed).standard_normal((means.shape[1], len(drawn))).T
    errors = np.r_[errors, -errors]
    readings = means[np.tile(drawn, 2)] + errors
    squares = (readings**2).sum(axis=1)[:, None] - 2 * readings @ means.T + (means**2).sum(axis=1)
    return max(float(np.mean(-0.5 * (errors**2).sum(axis=1) - special.logsumexp(-0.5 * squares, 1, weights))), 0.0)
