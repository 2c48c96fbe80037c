"""Leak signatures: what leaks would add to the residuals, and how well that fits them.

Similar rows are averaged into one hydraulic state, so a long window costs little more than a short one.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.conditioning.conditions import averaging_matrix
from leakkit.conditioning.grouping import group
from leakkit.conditioning.prediction import Jacobian, Leaks, Predictor
from leakkit.error_model import signatures
from leakkit.errors import HydraulicError
from leakkit.localisation.published.residuals import Residuals, operating_features
from leakkit.localisation.published.totals import matched_demands

_MAX_STATES = 8  # a time budget: each state is solved for every candidate
_VALUES_AT_ONCE = 2_000_000  # a memory budget
_MIN_FLOW_SHARE = 1e-4  # of the network's demand: a flow just above the solver's tolerance; our estimate


@dataclass(frozen=True, eq=False)
class EmitterEffect:
    """What emitters at junctions add to the residuals."""

    effect: Array  # states × columns
    jacobian: Array  # emitters × states × columns: the derivative against each coefficient
    rates: Array  # states × emitters: the outflow per unit of coefficient


class Signatures:
    """The effects of leaks on `residuals`. An effect is an array of scenarios × states × columns.

    Attributes:
        state, state_share: Each row's state, and each state's share of the rows.
        values, weight: Rows × columns: the projected residuals, and 1 / error², which is 0 in a gap.
        target: Each state's mean residual, whitened. This is what a leak's whitened effect must match.
        within_states: The weighted sum of squares of the rows about their state's mean, which no leak explains.
        max_flow: The network's whole demand (m³/s), which no leak may exceed.
        n_readings: The number of independent readings.
    """

    def __init__(self, residuals: Residuals) -> None:
        self.residuals, self.net, self._zones = residuals, residuals.conditions.net, residuals.zones
        conditions = residuals.conditions
        self.state = group(operating_features(conditions, residuals.excess), conditions.points.regime, _MAX_STATES)
        mean = averaging_matrix(self.state)
        self._points = conditions.points.mean(self.state)
        self._demand = matched_demands(conditions, residuals.zones, self._points, mean @ residuals.excess)
        # Each state has its own EPANET solution, so that few scenarios differ from it in a status.
        self._of_state = [
            signatures.Signatures.at(
                Predictor(conditions, residuals.law), self._points[at : at + 1], self._demand[[at]]
            )
            for at in range(len(self._points))
        ]
        self._leak_free = np.concatenate([one.baseline.readings for one in self._of_state])
        is_unsolved = np.isnan(self._leak_free)
        is_unsolved = np.c_[is_unsolved[:, residuals.sensors], is_unsolved @ (residuals.zones.signs != 0).T]
        self.weight = np.where(np.isnan(residuals.values) | is_unsolved[self.state], 0, residuals.error**-2.0)
        if not self.weight.any():
            raise HydraulicError(f"{self.net.name}: the model has no solution for the rows in which the leak runs.")
        self.state_share = np.bincount(self.state) / len(self.state)
        self._sqrt_weight = np.sqrt(mean @ self.weight * np.bincount(self.state)[:, None])
        self._unmeasured = np.flatnonzero(conditions.unknown.mean(axis=0) > 0.5)
        self._projections = np.array([self._projection(at) for at in range(self.n_states)])
        self.values = self._projected_rows()
        self.target = self.whitened(self._means(self.values))
        self.within_states = max(float((self.weight * self.values**2).sum() - self.target @ self.target), 0)
        self.within_states *= self.within_states > 1e-13 * (self.target @ self.target)
        self.min_misfit = 1e-16 * (self.target @ self.target) + 1e-30  # exact readings leave none
        self.max_flow = float(np.maximum(self._demand, 0).sum(axis=1).max()) or 1.0
        self._min_flow = _MIN_FLOW_SHARE * self.max_flow
        self.n_readings = self._independent_readings()

    @property
    def n_states(self) -> int:
        return len(self._points)

    def whitened(self, effect: Array) -> Array:
        """`effect` in units of its errors, with states and columns along one axis."""
        return (effect * self._sqrt_weight).reshape(*effect.shape[:-2], self._sqrt_weight.size)

    def misfit(self, whitened: Array) -> Array:
        """The weighted sum of squares that an effect leaves; equation 6 in docs/methods/published-location.md."""
        return np.maximum(self.within_states + ((self.target - whitened) ** 2).sum(axis=-1), self.min_misfit)

    def log_likelihood(self, misfit: Array) -> Array:
        """The log likelihood, up to a constant, with the errors' common factor integrated out under a flat prior."""
        return -max(self.n_readings - 1, 1) / 2 * np.log(np.maximum(misfit, self.min_misfit))

    def under_pressure(self, links: Array) -> Array:
        """Those of `links` that are connected to a source in some state."""
        links = links[np.any([one.jacobian.midpoint_pressure[0, links] != 0 for one in self._of_state], axis=0)]
        if not len(links):
            raise HydraulicError(f"{self.net.name}: no candidate pipe has any pressure to leak with.")
        return links

    def tangents(self, links: Array) -> Array:
        """The effect of a small leak in the middle of each of `links`, per unit of its flow."""
        columns = [self._columns(at, one.linear(links)[0].T) for at, one in enumerate(self._of_state)]
        return np.stack(columns, axis=1)

    def secants(self, links: Array, flow: float) -> Array:
        """The same for a leak of `flow`. Where the network cannot deliver that much, the tangent stands in."""
        effect = np.empty((len(links), *self._sqrt_weight.shape))
        zones, label = np.unique(self._zones.pipes[:, links].T, return_inverse=True, axis=0)
        for at in range(self.n_states):
            leaks = Leaks(links[:, None], np.full((len(links), 1), flow), 0)
            effect[:, at] = self._solve(at, leaks, zones * flow, label.ravel()) / flow
        return np.where(np.isnan(effect), self.tangents(links), effect)

    def effects(self, links: Array, flows: Array) -> Array:
        """The effect of each set of leaks; both arguments are sets × leaks. NaN where there is no solution."""
        effect = np.empty((len(links), *self._sqrt_weight.shape))
        step = max(_VALUES_AT_ONCE // len(self.net.node_ids), 16)
        for part in (slice(start, start + step) for start in range(0, len(links), step)):
            lost = np.einsum("zsk,sk->sz", self._zones.pipes[:, links[part]], flows[part])
            lost, label = np.unique(lost, return_inverse=True, axis=0)
            for at in range(self.n_states):
                effect[part, at] = self._solve(at, Leaks(links[part], flows[part], 0), lost, label.ravel())
        return effect

    def emitters(self, nodes: Array, coefficients: Array, flows: Array) -> EmitterEffect:
        """The effect of emitters at `nodes`.

        `flows` (states × emitters) is a guess of their outflows. It is taken off the demand of their zones, whose
        totals are fixed by the meters.
        """
        # A tiny coefficient in place of 0 lets the solution give every emitter's outflow per unit.
        sizes = np.maximum(coefficients, 1e-9 * self._min_flow)[None]
        leaks, parts = Leaks(np.full(sizes.shape, -1), sizes, 0.5, nodes[None]), []
        for at, state in enumerate(self._of_state):
            lost = flows[at : at + 1] @ self._zones.junctions[:, nodes].T
            demand = state.demand - lost @ self._demand_shares(at)
            solved = state.predict(state.points, demand=demand, leaks=leaks, jacobian=True)
            assert solved.jacobian is not None
            rate = np.nan_to_num(solved.leak_flow[0] / sizes[0])
            jacobian = self._columns(at, solved.jacobian.outflow[0][:, nodes].T, 0.0, solved.jacobian) * rate[:, None]
            change = np.where(np.isnan(self._leak_free[at]), 0, solved.readings - self._leak_free[at])
            parts.append((self._columns(at, change, lost, solved.jacobian)[0], jacobian, rate))
        effect, jacobian, rates = (np.array(one) for one in zip(*parts, strict=True))
        return EmitterEffect(effect, jacobian.transpose(1, 0, 2), rates)

    def table(self, effect: Array, factor: float) -> pd.DataFrame:
        """By column, the mean residual, the mean of one `effect`, and the error if its common factor is `factor`."""
        seen = self.weight > 0
        columns = {"measured": self.values, "modelled": effect[self.state], "noise": factor * self.residuals.error}
        means = {name: (one * seen).sum(axis=0) / seen.sum(axis=0).clip(1) for name, one in columns.items()}
        return pd.DataFrame(means, self.residuals.labels)[seen.any(axis=0)]

    def _solve(self, at: int, leaks: Leaks, lost: Array, label: Array) -> Array:
        """The effects in state `at`. Scenario s takes row `label[s]` of `lost` (m³/s by zone) off the demands."""
        change = self._of_state[at].solved(leaks, less=(lost @ self._demand_shares(at), label))[0][0]
        return self._columns(at, change, lost[label])

    def _demand_shares(self, at: int) -> Array:
        """Zones × junctions: how a unit of each zone's consumption is shared."""
        return self._zones.spread(self.residuals.conditions, self._demand[at : at + 1], np.eye(len(self._zones)))

    def _columns(self, at: int, change: Array, lost: Array | float = 0.0, jacobian: Jacobian | None = None) -> Array:
        return self._with_totals(at, change, lost, jacobian) @ self._projections[at].T

    def _with_totals(self, at: int, change: Array, lost: Array | float, jacobian: Jacobian | None) -> Array:
        """Turn changes of the gauges into columns.

        `lost` has been taken off the zones' demands already. Any further rise of a total is taken off linearly.
        """
        more = change @ self._zones.signs.T
        change = change - more @ (self._demand_shares(at) @ (jacobian or self._of_state[at].jacobian).outflow[0].T)
        return np.c_[change[:, self.residuals.sensors], lost + more]

    def _projection(self, at: int) -> Array:
        """The matrix that removes from a row whatever a change of the unmeasured inputs would explain.

        This is equation 5 in docs/methods/published-location.md.
        """
        std = np.array([one.std for one in self.residuals.conditions.inputs])
        moved = self._with_totals(at, (self._of_state[at].jacobian.inputs[0] * std)[:, self._unmeasured].T, 0.0, None).T
        root = self._sqrt_weight[at]
        return np.eye(len(root)) - moved @ np.linalg.pinv(root[:, None] * moved, rtol=1e-6) * root

    def _means(self, values: Array) -> Array:
        mean = averaging_matrix(self.state)
        return mean @ (self.weight * values) / np.maximum(mean @ self.weight, 1e-300)

    def _projected_rows(self) -> Array:
        values = np.nan_to_num(self.residuals.values)
        values = np.where(self.weight > 0, values, self._means(values)[self.state])
        for at, projection in enumerate(self._projections):
            values[self.state == at] = values[self.state == at] @ projection.T
        return values * (self.weight > 0)

    def _independent_readings(self) -> int:
        """A total repeats its flow meters unless a tank adds to it, and each unmeasured input uses up a reading."""
        seen, storage = self.weight > 0, self.residuals.conditions.kinds == "storage"
        repeats = seen[:, len(self.residuals.sensors) :][:, ~self._zones.signs[:, storage].any(axis=1)]
        return int((seen.sum(axis=1) - repeats.sum(axis=1) - len(self._unmeasured)).clip(0).sum())
