"""What SCADA knows about a step of time: the state at both its ends, and the water that each metered zone used.

Jahanpour's thesis (chapter 4) runs the model through each step, so no flow is imposed as it is in `Conditions`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.conditioning.operation import Operation
from leakkit.conditioning.readings import Readings, columns
from leakkit.conditioning.zones import Zones
from leakkit.errors import ScadaError
from leakkit.hydraulics.changes import Changes
from leakkit.hydraulics.engine import carried_settings
from leakkit.hydraulics.runs import Starts, run_many
from leakkit.hydraulics.scenario import Scenario
from leakkit.hydraulics.stepping import steps
from leakkit.network import Network, graph
from leakkit.network.calendar import Moment
from leakkit.network.schedule import dated
from leakkit.network.sensors import Sensor, at_junctions
from leakkit.network.tanks import Tanks
from leakkit.scada import Scada

_MAX_RUNS, _MAX_ROWS = 15, 60  # limits on the cost: runs of the model, and rows in each
_TOLERANCE = 1e-3  # of a zone's total, within which the correction has settled; below a meter's noise
_LARGEST_CORRECTION = 0.1  # of that total; our estimate


@dataclass(frozen=True, eq=False)
class ObservedSteps:
    """A row per step of `seconds`. NaN stands for what is not known."""

    starts: Starts
    seconds: int
    end_head: Array  # of each reservoir and tank; only tanks are compared
    end_open: Array  # for each of `starts.links`, 1 if it is open at the end and 0 if it is closed
    zone: Array  # each node's column in `totals`
    totals: Array  # all that leaves each zone through its junctions and leaks (m³/s)
    meters: Array  # junctions with a customer meter
    metered: Array  # their demands


def observe_steps(
    net: Network, scada: Scada, moments: Sequence[pd.Timestamp], seconds: int, origin: Moment | None = None
) -> ObservedSteps:
    """The steps that start at `moments`. Both ends of each must be rows of the readings."""
    net = dated(net)
    readings, begins = Readings.of(net, scada, origin), pd.DatetimeIndex(moments)
    first, last = (_rows(readings.index, times) for times in (begins, begins + pd.Timedelta(seconds=seconds)))
    operation, heads, meters = Operation(readings), readings.fixed_heads, readings.indices("flow")
    starts = Starts.of(net, _start_states(readings, operation, first))
    unknown = np.full(len(readings), np.nan)
    is_open = columns([operation.running.get(link, unknown) for link in starts.links.tolist()], len(readings))
    flows, metered = (_step_means(readings.table(kind), first, last) for kind in ("flow", "demand"))
    # With no row in between, the mean flow of a link that switched is anyone's guess.
    running = columns([operation.running.get(link, unknown) for link in meters.tolist()], len(readings))
    flows[(np.abs(running[last] - running[first]) > 0) & (last - first == 1)[:, None]] = np.nan
    balance = _Balance(net, meters, seconds)
    totals = balance.corrected(balance.totals(flows, heads[first], heads[last]), starts, int(np.median(last - first)))
    zone, customers = balance.zones.label, readings.indices("demand")
    return ObservedSteps(starts, seconds, heads[last], is_open[last], zone, totals, customers, metered)


def _step_means(values: Array, first: Array, last: Array) -> Array:
    """The mean of each column over the rows from each `first` up to, but without, its `last`."""
    table = pd.DataFrame(values)
    return np.array([table.iloc[begin:end].mean().to_numpy() for begin, end in zip(first, last, strict=True)])


def _rows(index: pd.DatetimeIndex, times: pd.DatetimeIndex) -> Array:
    rows = index.get_indexer(times)
    if (rows < 0).any():
        missing = times[rows < 0][:1]
        nearest = index[index.get_indexer(missing, method="nearest")[0]]
        raise ScadaError(f"The readings have no row at {missing[0]}, an end of the step. The nearest is at {nearest}.")
    return rows


def _start_states(readings: Readings, operation: Operation, rows: Array) -> list[Scenario]:
    """The state at each of `rows`. Where a tank or a switched link is not measured, a run of the model stands in."""
    net, model, time = readings.net, readings.net.model, np.floor(readings.time[rows])
    stateful = {one.link for one in model.controls if one.node >= 0} | {link for link, _ in model.rule_actions}
    is_unmeasured = np.isnan(readings.fixed_heads[rows][:, Tanks(model).is_tank]).any(axis=1)
    for link in stateful:
        is_unmeasured |= np.isnan(operation.settings[link][rows]) if link in operation.settings else True
    states, times = {}, np.unique(time[is_unmeasured])
    for at, reached in zip(times, steps(net, times, Scenario()) if len(times) else (), strict=True):
        states[at] = Scenario(at, head=reached.scenario.head, initial=carried_settings(reached, graph.switched(model)))
    return [operation.scenario(row, states.get(at) or Scenario(at)) for row, at in zip(rows, time, strict=True)]


class _Balance:
    """The water balance of the zones between flow meters, over steps of `seconds`."""

    def __init__(self, net: Network, meters: Array, seconds: int) -> None:
        self._net, self._seconds, self._tanks = net, seconds, Tanks(net.model)
        self._meters = [Sensor("flow", net.link_ids[link], link) for link in meters.tolist()]
        self._tank_nodes = net.n_junctions + np.flatnonzero(self._tanks.is_tank)
        self.zones = Zones(net.model, meters, self._tank_nodes)

    def totals(self, flows: Array, first_head: Array, last_head: Array) -> Array:
        """What each zone used: its net inflow less what its tanks stored; equation 5 in docs/methods/demands.md."""
        stored = (self._tanks.volume(last_head) - self._tanks.volume(first_head))[:, self._tanks.is_tank]
        return self.zones.balance(np.c_[flows, stored / self._seconds])

    def corrected(self, measured: Array, starts: Starts, n_rows: int) -> Array:
        """The totals, less the error that comes from reading flows only at rows; equation 6 in docs/methods/demands.md.

        Rows miss what flows do between them, as when a pump switches, while tanks add it all up. So the same balance
        is worked out on a run of the model, whose true totals are known, and its error is taken off. A total counts
        as unknown if that does not settle, or if the error is large, as the total would then rest on the model.
        """
        zone, member = self.zones.label[: self._net.n_junctions], self.zones.member
        has_tank, members = member[:, self._tank_nodes].any(axis=1), 1.0 * member[:, : len(zone)].T
        demand, totals = self._net.demands_at(starts.time), measured.copy()
        known = np.isfinite(measured) & (np.maximum(demand, 0) @ members > 0)
        unsettled = known & has_tank
        for _ in range(_MAX_RUNS):
            if not len(rows := np.flatnonzero(unsettled.any(axis=1))):
                break
            outflow, found = self._run(starts.take(rows), demand[rows], n_rows)
            true, use = outflow @ members, np.maximum(demand[rows], 0)
            totals[rows] = measured[rows] + np.nan_to_num(true - found) * has_tank
            gap = np.nan_to_num(totals[rows] - true) * known[rows]
            unsettled[rows] = (np.abs(gap) > _TOLERANCE * np.abs(true)) & (totals[rows] > 0) & has_tank
            scaling = np.divide(gap, use @ members, out=np.zeros_like(gap), where=known[rows])
            demand[rows] += use * np.maximum(scaling, -0.9)[:, zone]
        return np.where(unsettled | (np.abs(totals - measured) > _LARGEST_CORRECTION * np.abs(totals)), np.nan, totals)

    def _run(self, starts: Starts, demand: Array, n_rows: int) -> tuple[Array, Array]:
        """What leaves each junction, and the totals that `n_rows` rows of readings would give."""
        reports = np.unique(np.linspace(0, self._seconds, min(n_rows, _MAX_ROWS) + 1).round())
        asked = [*self._meters, *at_junctions(self._net, "demand")]
        traces = run_many(self._net, starts, reports, lambda runs, *_: Changes(demand=demand[runs]), asked)
        flows, outflow = np.split(traces.readings[:, :-1].mean(axis=1), [len(self._meters)], axis=1)
        return outflow, self.totals(flows, traces.head[:, 0], traces.head[:, -1])
