"""What SCADA knows about a step of time: the state at both its ends, and the water that each metered zone used."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.conditioning.observed import observed_heads, observed_scenario, observed_statuses
from leakkit.errors import ScadaError
from leakkit.hydraulics.changes import Changes
from leakkit.hydraulics.engine import carried_settings
from leakkit.hydraulics.runs import Starts, run_many
from leakkit.hydraulics.scenario import Scenario
from leakkit.hydraulics.stepping import steps
from leakkit.network import Network, graph
from leakkit.network.calendar import Moment, model_seconds
from leakkit.network.sensors import Sensor, find_sensors
from leakkit.network.tanks import Tanks
from leakkit.scada import Scada

_ROUNDS, _MOST_ROWS = 15, 60
_SETTLED, _MOST_ERROR = 1e-3, 0.1  # shares of a zone's total


@dataclass(frozen=True, eq=False)
class ObservedSteps:
    """A row per step of `seconds`. NaN stands for what is not known.

    Attributes:
        end_head: Of each reservoir and tank; only tanks are compared.
        end_open: For each of `starts.links`, 1 if it is open at the end and 0 if it is closed.
        zone: Each node's column in `totals`.
        totals: All that leaves each zone through its junctions and leaks (m³/s).
        metered: The demand of each of the junctions `meters`.
    """

    starts: Starts
    seconds: int
    end_head: Array
    end_open: Array
    zone: Array
    totals: Array
    meters: Array
    metered: Array


def observe_steps(
    net: Network, scada: Scada, moments: Sequence[pd.Timestamp], seconds: int, origin: Moment | None = None
) -> ObservedSteps:
    """The steps that start at `moments`. Both ends of each must be rows of the readings."""
    table, begins = scada.aligned(), pd.DatetimeIndex(moments)
    first, last = (_rows(table.index, times) for times in (begins, begins + pd.Timedelta(seconds=seconds)))
    sensors, values = find_sensors(net, table.columns), table.to_numpy()
    time = np.floor(model_seconds(net, scada.clock(table.index), origin)[first])
    unmeasured = _model_states(net, sensors, values[first], time)
    starts = Starts.of(
        net, [observed_scenario(net, sensors, values[row], one) for row, one in zip(first, unmeasured, strict=True)]
    )
    heads = [np.array([observed_heads(net, sensors, row) for row in values[rows]]) for rows in (first, last)]
    statuses = [observed_statuses(net, sensors, row) for row in values[last]]
    is_open = np.array([[one.get(link, np.nan) for link in starts.links] for one in statuses], dtype=float)
    means = np.array([table.iloc[begin:end].mean().to_numpy() for begin, end in zip(first, last, strict=True)])
    flows = [at for at, sensor in enumerate(sensors) if sensor.kind == "flow"]
    # With no row in between, the mean flow of a link that switched is anyone's guess.
    for step in np.flatnonzero(last - first == 1):
        before = observed_statuses(net, sensors, values[first[step]])
        changed = {link for link, state in statuses[step].items() if before.get(link, state) != state}
        means[step, [at for at in flows if sensors[at].index in changed]] = np.nan
    balance = _Balance(net, [sensors[at] for at in flows], seconds)
    totals = balance.corrected(balance.totals(means[:, flows], *heads), starts, int(np.median(last - first)))
    customers = [at for at, sensor in enumerate(sensors) if sensor.kind == "demand"]
    meters = np.array([sensors[at].index for at in customers], dtype=int)
    return ObservedSteps(starts, seconds, heads[1], is_open, balance.zone, totals, meters, means[:, customers])


def _rows(index: pd.DatetimeIndex, times: pd.DatetimeIndex) -> Array:
    rows = index.get_indexer(times)
    if (rows < 0).any():
        missing = times[rows < 0][:1]
        nearest = index[index.get_indexer(missing, method="nearest")[0]]
        raise ScadaError(f"The readings have no row at {missing[0]}, an end of the step. The nearest is at {nearest}.")
    return rows


def _model_states(net: Network, sensors: list[Sensor], rows: Array, time: Array) -> list[Scenario]:
    """Where a tank or a switched link is not measured, a run of the model must stand in."""
    model, switched = net.model, graph.switched(net.model)
    remembered = {one.link for one in model.controls if one.node >= 0} | {link for link, _ in model.rule_actions}
    is_tank = model.nodes.kind[net.n_junctions :] == "tank"
    wanting = [
        np.isnan(observed_heads(net, sensors, row)[is_tank]).any()
        or bool(remembered - set(observed_scenario(net, sensors, row, Scenario()).held))
        for row in rows
    ]
    states, times = {}, np.unique(time[wanting])
    for at, reached in zip(times, steps(net, times, Scenario()) if len(times) else (), strict=True):
        states[at] = Scenario(at, head=reached.scenario.head, initial=carried_settings(reached, switched))
    return [states.get(at) or Scenario(at) for at in time]


class _Balance:
    """The water balance of the zones between flow meters, over steps of `seconds`."""

    def __init__(self, net: Network, meters: list[Sensor], seconds: int) -> None:
        self._net, self._meters, self._seconds, self._storage = net, meters, seconds, Tanks(net.model)
        self.zone = graph.zones(net.model, np.array([meter.index for meter in meters], dtype=int))

    def totals(self, flows: Array, first_head: Array, last_head: Array) -> Array:
        """Inflow less storage. It is unknown in a zone with a reservoir, an ungauged tank or a gap in a meter."""
        links, storage, totals = self._net.model.links, self._storage, np.zeros((len(flows), self.zone.max() + 1))
        for meter, flow in zip(self._meters, flows.T, strict=True):
            source, target = self.zone[[links.start[meter.index], links.end[meter.index]]]
            if source != target:
                totals[:, source] -= flow
                totals[:, target] += flow
        stored = np.where(storage.is_tank, storage.volume(last_head) - storage.volume(first_head), np.nan)
        for node, volume in enumerate(stored.T, self._net.n_junctions):
            totals[:, self.zone[node]] -= volume / self._seconds
        return totals

    def corrected(self, measured: Array, starts: Starts, n_rows: int) -> Array:
        """Rows miss what flows do between them, as when a pump switches, while tanks add it all up.

        So the same balance is struck on a run of the model, whose totals are known, and its error is taken off. A
        total counts as unknown if that does not settle, or if the error is large, as it then rests on the model.
        """
        zone = self.zone[: self._net.n_junctions]
        has_tank = np.isin(np.arange(measured.shape[1]), self.zone[len(zone) :][self._storage.is_tank])
        members = 1.0 * (zone[:, None] == np.arange(measured.shape[1]))
        demand, totals = self._net.demands_at(starts.time), measured.copy()
        known = np.isfinite(measured) & (np.maximum(demand, 0) @ members > 0)
        unsettled = known & has_tank
        for _ in range(_ROUNDS):
            if not len(rows := np.flatnonzero(unsettled.any(axis=1))):
                break
            outflow, found = self._run(starts.take(rows), demand[rows], n_rows)
            true, use = outflow @ members, np.maximum(demand[rows], 0)
            totals[rows] = measured[rows] + np.nan_to_num(true - found) * has_tank
            gap = np.nan_to_num(totals[rows] - true) * known[rows]
            unsettled[rows] = (np.abs(gap) > _SETTLED * np.abs(true)) & (totals[rows] > 0) & has_tank
            stretch = np.divide(gap, use @ members, out=np.zeros_like(gap), where=known[rows])
            demand[rows] += use * np.maximum(stretch, -0.9)[:, zone]
        return np.where(unsettled | (np.abs(totals - measured) > _MOST_ERROR * np.abs(totals)), np.nan, totals)

    def _run(self, starts: Starts, demand: Array, n_rows: int) -> tuple[Array, Array]:
        """What leaves each junction, and the totals that `n_rows` rows of readings would give."""
        reports = np.unique(np.linspace(0, self._seconds, min(n_rows, _MOST_ROWS) + 1).round())
        asked = [*self._meters, *outlets(self._net)]
        traces = run_many(self._net, starts, reports, lambda runs, *_: Changes(demand=demand[runs]), asked)
        flows, outflow = np.split(traces.readings[:, :-1].mean(axis=1), [len(self._meters)], axis=1)
        return outflow, self.totals(flows, traces.head[:, 0], traces.head[:, -1])


def outlets(net: Network) -> list[Sensor]:
    """Sensors for all that leaves at each junction."""
    return [Sensor("demand", name, at) for at, name in enumerate(net.junction_ids)]
