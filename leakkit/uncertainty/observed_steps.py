"""What SCADA knows about a step of time: the state at both its ends, and the water that each metered zone used."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.errors import ScadaError
from leakkit.hydraulics.engine import carried_settings
from leakkit.hydraulics.scenario import Scenario
from leakkit.hydraulics.stepping import steps
from leakkit.network import Network, graph
from leakkit.network.calendar import Moment, model_seconds
from leakkit.network.sensors import Sensor, find_sensors
from leakkit.scada import Scada
from leakkit.uncertainty.observed import observed_heads, observed_scenario, observed_statuses
from leakkit.uncertainty.runs import Starts
from leakkit.uncertainty.storage import Storage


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
    heads, opens = [], []
    for rows in (first, last):
        heads.append(np.array([observed_heads(net, sensors, row) for row in values[rows]]))
        statuses = [observed_statuses(net, sensors, row) for row in values[rows]]
        opens.append(np.array([[one.get(link, np.nan) for link in starts.links] for one in statuses], dtype=float))
    means = np.array([table.iloc[begin:end].mean().to_numpy() for begin, end in zip(first, last, strict=True)])
    storage = Storage(net.model)
    stored = np.where(storage.is_tank, (storage.volume(heads[1]) - storage.volume(heads[0])) / seconds, np.nan)
    # Without rows in between, the mean flow of a link that switched is anyone's guess.
    switched = (np.abs(opens[1] - opens[0]) == 1) & (last - first == 1)[:, None]
    for column, sensor in enumerate(sensors):
        if sensor.kind == "flow":
            means[switched[:, starts.links == sensor.index].any(axis=1), column] = np.nan
    zone, totals = _zone_totals(net, sensors, means, stored)
    customers = [at for at, sensor in enumerate(sensors) if sensor.kind == "demand"]
    meters = np.array([sensors[at].index for at in customers], dtype=int)
    return ObservedSteps(starts, seconds, heads[1], opens[1], zone, totals, meters, means[:, customers])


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


def _zone_totals(net: Network, sensors: list[Sensor], means: Array, stored: Array) -> tuple[Array, Array]:
    """Inflow less storage. It is unknown in a zone with a reservoir, an ungauged tank or a gap in a meter."""
    links = net.model.links
    flows = {sensor.index: means[:, at] for at, sensor in enumerate(sensors) if sensor.kind == "flow"}
    zone = graph.zones(net.model, np.array(list(flows), dtype=int))
    totals = np.zeros((len(means), zone.max() + 1))
    for link, flow in flows.items():
        if zone[links.start[link]] != zone[links.end[link]]:
            totals[:, zone[links.start[link]]] -= flow
            totals[:, zone[links.end[link]]] += flow
    for node, rate in enumerate(stored.T, net.n_junctions):
        totals[:, zone[node]] -= rate
    return zone, totals
