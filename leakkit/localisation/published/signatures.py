"""What leaks would add to the residuals. Similar rows share a state, so a long window costs little more."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.conditioning.conditions import averager
from leakkit.conditioning.grouping import group
from leakkit.conditioning.prediction import Jacobian, Leaks, Predictor
from leakkit.error_model import signatures
from leakkit.errors import HydraulicError
from leakkit.localisation.published.residuals import Residuals, demands, operating_state

_STATES = 8  # a limit on the cost: each is solved for every candidate
_VALUES_AT_ONCE = 2_000_000  # a memory budget
_LEAST_SHARE = 1e-4  # of the network's demand: the smallest leak that is simulated, still above the solver's tolerance


@dataclass(frozen=True, eq=False)
class Emitters:
    """The effect of emitters at junctions (states × columns), its slopes against each, and their outflows per unit."""

    effect: Array
    jacobian: Array
    rates: Array  # states × emitters


class Signatures:
    """Effects are arrays of scenarios × states × columns of `Residuals`.

    For any effect, the sum over all rows of ((residual − effect) / error)² is `scatter` + |`target` − `whitened`|².
    """

    def __init__(self, found: Residuals) -> None:
        self.found, self.net, self._zones = found, found.conditions.net, found.zones
        conditions = found.conditions
        self.state = group(operating_state(conditions, found.excess), conditions.points.regime, _STATES)
        mean = averager(self.state)
        self._points = conditions.points.mean(self.state)
        self._demand = demands(conditions, found.zones, self._points, mean @ found.excess)
        # Each state has its own EPANET solution, so that few scenarios differ from it in a status.
        self._of_state = [
            signatures.Signatures.at(Predictor(conditions, found.law), self._points[at : at + 1], self._demand[[at]])
            for at in range(len(self._points))
        ]
        self._plain = np.concatenate([one.baseline.readings for one in self._of_state])
        is_lost = np.isnan(self._plain)
        is_lost = np.c_[is_lost[:, found.sensors], is_lost @ (found.zones.signs != 0).T]
        self.weight = np.where(np.isnan(found.values) | is_lost[self.state], 0, found.error**-2.0)
        if not self.weight.any():
            raise HydraulicError(f"{self.net.name}: the model has no solution for the rows in which the leak runs.")
        self.share = np.bincount(self.state) / len(self.state)
        self._root = np.sqrt(mean @ self.weight * np.bincount(self.state)[:, None])
        self._free = np.flatnonzero(conditions.unknown.mean(axis=0) > 0.5)
        self._blind = np.array([self._blind_to_inputs(at) for at in range(self.states)])
        self.values = self._projected_rows()
        self.target = self.whitened(self._means(self.values))
        self.scatter = max(float((self.weight * self.values**2).sum() - self.target @ self.target), 0)
        self.scatter *= self.scatter > 1e-13 * (self.target @ self.target)
        self.least_misfit = 1e-16 * (self.target @ self.target) + 1e-30  # exact readings leave none
        self.most = float(np.maximum(self._demand, 0).sum(axis=1).max()) or 1.0  # no leak is larger
        self.least = _LEAST_SHARE * self.most
        self.count = self._independent_readings()

    @property
    def states(self) -> int:
        return len(self._points)

    def whitened(self, effect: Array) -> Array:
        """With the last two axes as one."""
        return (effect * self._root).reshape(*effect.shape[:-2], self._root.size)

    def misfit(self, whitened: Array) -> Array:
        return np.maximum(self.scatter + ((self.target - whitened) ** 2).sum(axis=-1), self.least_misfit)

    def log_likelihood(self, misfit: Array) -> Array:
        """With the errors' common factor integrated out under a flat prior, but for a constant."""
        return -max(self.count - 1, 1) / 2 * np.log(np.maximum(misfit, self.least_misfit))

    def can_leak(self, links: Array) -> Array:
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
        effect = np.empty((len(links), *self._root.shape))
        zones, label = np.unique(self._zones.pipes[:, links].T, return_inverse=True, axis=0)
        for at in range(self.states):
            leaks = Leaks(links[:, None], np.full((len(links), 1), flow), 0)
            effect[:, at] = self._solve(at, leaks, zones * flow, label.ravel()) / flow
        return np.where(np.isnan(effect), self.tangents(links), effect)

    def effects(self, links: Array, flows: Array) -> Array:
        """Of each set of leaks (sets × leaks). NaN where there is no solution."""
        effect = np.empty((len(links), *self._root.shape))
        step = max(_VALUES_AT_ONCE // len(self.net.node_ids), 16)
        for part in (slice(start, start + step) for start in range(0, len(links), step)):
            lost = np.einsum("zsk,sk->sz", self._zones.pipes[:, links[part]], flows[part])
            lost, label = np.unique(lost, return_inverse=True, axis=0)
            for at in range(self.states):
                effect[part, at] = self._solve(at, Leaks(links[part], flows[part], 0), lost, label.ravel())
        return effect

    def emitters(self, nodes: Array, coefficients: Array, flows: Array) -> Emitters:
        """`flows` (states × emitters) is a guess of their outflows, which the zones' customers then do not take."""
        # A trace of every emitter shows what it would lose.
        sizes = np.maximum(coefficients, 1e-9 * self.least)[None]
        leaks, parts = Leaks(np.full(sizes.shape, -1), sizes, 0.5, nodes[None]), []
        for at, state in enumerate(self._of_state):
            lost = flows[at : at + 1] @ self._zones.junctions[:, nodes].T
            demand = state.demand - lost @ self._shares(at)
            solved = state.predict(state.points, demand=demand, leaks=leaks, jacobian=True)
            assert solved.jacobian is not None
            rate = np.nan_to_num(solved.leak_flow[0] / sizes[0])
            jacobian = self._columns(at, solved.jacobian.outflow[0][:, nodes].T, 0.0, solved.jacobian) * rate[:, None]
            change = np.where(np.isnan(self._plain[at]), 0, solved.readings - self._plain[at])
            parts.append((self._columns(at, change, lost, solved.jacobian)[0], jacobian, rate))
        effect, jacobian, rates = (np.array(one) for one in zip(*parts, strict=True))
        return Emitters(effect, jacobian.transpose(1, 0, 2), rates)

    def table(self, effect: Array, factor: float) -> pd.DataFrame:
        """By column, the mean residual, the mean of one `effect`, and the error if its common factor is `factor`."""
        seen = self.weight > 0
        columns = {"measured": self.values, "modelled": effect[self.state], "noise": factor * self.found.error}
        means = {name: (one * seen).sum(axis=0) / seen.sum(axis=0).clip(1) for name, one in columns.items()}
        return pd.DataFrame(means, self.found.labels)[seen.any(axis=0)]

    def _solve(self, at: int, leaks: Leaks, lost: Array, label: Array) -> Array:
        """`lost` has a row for each distinct loss of the zones, and `label` names each scenario's."""
        change = self._of_state[at].solved(leaks, less=(lost @ self._shares(at), label))[0][0]
        return self._columns(at, change, lost[label])

    def _shares(self, at: int) -> Array:
        """Zones × junctions: how a unit of each zone's consumption is shared."""
        return self._zones.spread(self.found.conditions, self._demand[at : at + 1], np.eye(len(self._zones)))

    def _columns(self, at: int, change: Array, lost: Array | float = 0.0, jacobian: Jacobian | None = None) -> Array:
        return self._with_totals(at, change, lost, jacobian) @ self._blind[at].T

    def _with_totals(self, at: int, change: Array, lost: Array | float, jacobian: Jacobian | None) -> Array:
        """From changes of the gauges to columns. What a zone consumes beyond `lost` is taken off linearly."""
        more = change @ self._zones.signs.T
        change = change - more @ (self._shares(at) @ (jacobian or self._of_state[at].jacobian).outflow[0].T)
        return np.c_[change[:, self.found.sensors], lost + more]

    def _blind_to_inputs(self, at: int) -> Array:
        """The matrix that removes from a row whatever a change of the unmeasured inputs would explain."""
        spread = np.array([one.std for one in self.found.conditions.inputs])
        moved = self._with_totals(at, (self._of_state[at].jacobian.inputs[0] * spread)[:, self._free].T, 0.0, None).T
        root = self._root[at]
        return np.eye(len(root)) - moved @ np.linalg.pinv(root[:, None] * moved, rtol=1e-6) * root

    def _means(self, values: Array) -> Array:
        mean = averager(self.state)
        return mean @ (self.weight * values) / np.maximum(mean @ self.weight, 1e-300)

    def _projected_rows(self) -> Array:
        values = np.nan_to_num(self.found.values)
        values = np.where(self.weight > 0, values, self._means(values)[self.state])
        for at, blind in enumerate(self._blind):
            values[self.state == at] = values[self.state == at] @ blind.T
        return values * (self.weight > 0)

    def _independent_readings(self) -> int:
        """A total repeats its flow meters unless a tank adds to it, and each unmeasured input uses up a reading."""
        seen, storage = self.weight > 0, self.found.conditions.kinds == "storage"
        repeats = seen[:, len(self.found.sensors) :][:, ~self._zones.signs[:, storage].any(axis=1)]
        return int((seen.sum(axis=1) - repeats.sum(axis=1) - len(self._free)).clip(0).sum())
