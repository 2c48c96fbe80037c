"""Fresh simulated leaks with every junction as a sensor, and two ways to judge a layout on them."""

import warnings
from collections.abc import Sequence
from itertools import islice

import numpy as np
import pandas as pd
from scipy import linalg

import leakkit
from leakkit.epanet.model import CLOSED
from leakkit.error_model import scales
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.response import Changes, linearise, respond
from leakkit.hydraulics.scenario import Scenario
from leakkit.network.calendar import model_seconds
from leakkit.network.sensors import find_sensors
from leakkit.simulation.cases import Case, Cases
from leakkit.simulation.town import Mismatch

LEAK_FLOW, DEMAND_CV, NOISE_M = 0.003, 0.3, 0.02
BOUNDARY = ["level:T1", "status:PUMP_1"]
_DEMAND_LEVELS = 3  # of demand; with the pump on or off they make the kinds of row


class Judge:
    """A day before and a day after each leak, hourly, in a town whose pipes and demands are off by up to 10%."""

    def __init__(self, net: leakkit.Network, count: int, seed: int) -> None:
        self.net, self.labels = net, pd.Index([f"pressure:{name}" for name in net.junction_ids])
        mismatch = Mismatch(demand_cv=DEMAND_CV, noise_m=NOISE_M, decimals=None)
        cases = Cases(net, [LEAK_FLOW], sensors=[*self.labels, *BOUNDARY], mismatch=mismatch, seed=seed)
        self.cases = list(islice(cases, count))
        self.metres = net.distances([case.pipes[0] for case in self.cases], through_valves=True)
        hours = np.arange(0, 7 * 86400, 3600)
        totals = net.demands_at(hours).sum(axis=1)
        self._edges = np.quantile(totals, np.arange(1, _DEMAND_LEVELS) / _DEMAND_LEVELS)
        middles = [part[len(part) // 2] for part in np.array_split(hours[totals.argsort()], _DEMAND_LEVELS)]
        pump = net.link_ids.get_loc("PUMP_1")
        self._states = [engine(net).solve(Scenario(time=at, held={pump: on})) for on in (CLOSED, 1.0) for at in middles]
        self._sensors = find_sensors(net, self.labels)
        self._cells = [self._residuals(case) for case in self.cases]

    def by_locate(self, layout: Sequence[str], count: int, boundary: Sequence[str] = ()) -> np.ndarray:
        """Metres from each leak to the best pipe of `leakkit.locate`, which is given only these sensors."""
        found = []
        with warnings.catch_warnings(action="ignore"):
            for row, case in enumerate(self.cases[:count]):
                scada = leakkit.Scada.from_si(case.scada.readings[[*layout, *boundary]], self.net)
                found.append(self.metres.iloc[row][leakkit.locate(self.net, scada, since=case.since).best])
        return np.array(found)

    def linear(self, layout: Sequence[str]) -> np.ndarray:
        """The same by least squares on the derivatives, with the error model at its expected sizes."""
        columns, size = self.labels.get_indexer(layout), len(layout)
        signal, slow, shift, fast = self._model(layout)
        found = []
        for row, (kind, later, rows, residual) in enumerate(self._cells):
            at, after = (kind[:, None] * size + np.arange(size)).ravel(), np.repeat(later, size)
            covariance = slow[np.ix_(at, at)] + shift[np.ix_(at, at)] * np.outer(after, after)
            covariance += linalg.block_diag(*(fast[kind] / rows[:, None, None]))
            factor = linalg.cho_factor(covariance, check_finite=False)
            weights = linalg.cho_solve(factor, np.eye(len(at))[:, after], check_finite=False)
            effect = signal[at[after]]
            power = np.einsum("ij,ij->j", weights[after] @ effect, effect) + 1
            fit = np.maximum(residual[:, columns].ravel() @ weights @ effect + 1, 0)
            found.append(self.metres.iat[row, np.argmax(fit**2 / power - np.log(power))])
        return np.array(found)

    def _residuals(self, case: Case) -> tuple[np.ndarray, ...]:
        """For each kind of row before and after the leak: the mean of the readings less the model."""
        net, readings = self.net, case.scada.readings
        times, tank = model_seconds(net, readings.index), net.node_ids.get_loc("T1")
        demand, head, pumping = net.demands_at(times), net.model.heads_at(times), readings["status:PUMP_1"].to_numpy()
        head[:, tank - net.n_junctions] = net.model.nodes.elevation[tank] + readings["level:T1"].clip(0.01, 3.99)
        residual = readings[self.labels].to_numpy(copy=True)
        for on in np.unique(pumping):
            changes = Changes(demand=demand[pumping == on], head=head[pumping == on])
            residual[pumping == on] -= respond(
                net, self._states[int(on) * _DEMAND_LEVELS], changes, self._sensors
            ).readings
        kind = np.searchsorted(self._edges, demand.sum(axis=1)) + _DEMAND_LEVELS * pumping.astype(int)
        cells = pd.DataFrame(residual).groupby([kind, readings.index >= case.since])
        means = cells.mean()
        return *(means.index.get_level_values(at).to_numpy() for at in (0, 1)), cells.size().to_numpy(), means.values

    def _model(self, layout: Sequence[str]) -> tuple[np.ndarray, ...]:
        model, sensors = self.net.model, find_sensors(self.net, layout)
        gradients = [linearise(self.net, state, sensors) for state in self._states]
        demand = np.vstack(
            [
                one.outflow[:, : model.n_junctions] * at.scenario.demand
                for one, at in zip(gradients, self._states, strict=True)
            ]
        )
        resistance, together = np.vstack([one.resistance for one in gradients]), demand.sum(axis=1, keepdims=True)
        own = np.tile(np.eye(len(layout)), (len(gradients),) * 2)
        slow = scales.RESISTANCE**2 * resistance @ resistance.T + scales.BASE_DEMAND**2 * demand @ demand.T
        slow += scales.CLASS_DEMAND**2 * together @ together.T + 0.1**2 * own
        noise = DEMAND_CV**2 * demand @ demand.T + scales.CLASS_NOISE**2 * together @ together.T + NOISE_M**2 * own
        shift = scales.PERSISTENCE**2 * noise + scales.CLASS_SHIFT**2 * together @ together.T
        blocks = noise.reshape(len(gradients), len(layout), len(gradients), len(layout))
        signal = LEAK_FLOW * np.vstack([one.midpoint[:, model.links.is_pipe] for one in gradients])
        return signal, slow, shift, np.einsum("aiaj->aij", blocks)
