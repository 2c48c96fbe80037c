"""Each hour set against the model, with every zone's demand scaled to what the readings imply.

That splits an hour into two kinds of channel. A zone's total, which is its water balance if it is metered, carries the
seasons, the weather and the size of a leak. What is left at the gauges is free of those, and says where water goes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.conditioning.boundaries import released_flows
from leakkit.conditioning.conditions import Conditions, condition_rows
from leakkit.conditioning.outlets import outlet_sensors
from leakkit.conditioning.prediction import Predictor
from leakkit.conditioning.readings import Readings, columns, is_pressure
from leakkit.conditioning.zones import Zones, demand_shares, mean_demands, unmetered_demands
from leakkit.detection.sequential.hours import HOUR, Hours, Rows
from leakkit.error_model.row_fit import RowFit
from leakkit.network import Network
from leakkit.network.calendar import model_seconds
from leakkit.network.sensors import Sensor

# These were set while the detector was developed on BattLeDIM's 2018 (benchmarks/detect_official.py).
_MOST_ZONES = 12
_ZONE_STD_SHARES = 0.5, 0.05  # of a zone's demand before the readings: shares of its own mean and of the network's
_BALANCED_WIDENING = 30  # factor on that for a zone whose total the readings determine
_GAUGE_SIZE_SHARES = {"flow": 0.1, "storage": 0.02}  # of the network's demand; fixed, so that hours can be compared
NO_WEIGHT = 1e8  # m², as the variance of a gauge that has no say in the fit of an hour
_NEW_YEAR_1970 = 3 * 24  # hours after a Monday's start
_VALUES_AT_ONCE = 4_000_000  # a memory budget


@dataclass(frozen=True, eq=False)
class Setup:
    """What never changes."""

    net: Network
    sensors: Sequence[Sensor]
    accuracy: Array
    origin: str | None

    @property
    def optional(self) -> Array:
        """The sensors without which an hour can still be used."""
        return np.array([is_pressure(self.net, one) for one in self.sensors], dtype=bool)

    @cached_property
    def at_outlet(self) -> Array:
        """The sensors that tell what a boundary delivers."""
        series = dict.fromkeys(self.sensors, np.zeros(0))
        outlets = outlet_sensors(Readings(self.net, pd.DatetimeIndex([]), np.zeros(0), series, {})).values()
        return np.array([one in outlets for one in self.sensors])


@dataclass(eq=False)
class Layout:
    """How hours become channels. It stays fixed while the same sensors are in use, so that hours can be compared."""

    used: Array  # by sensor
    stores: Array  # by sensor: a level that is read often enough to give its tank's inflow
    inputs: list[str]
    unknown: Array  # by input
    spread: Array  # of each zone's demand and each unknown input, before the readings
    errors: Array  # gauges × gauges: the covariance of all that the model may have wrong
    balanced: Array  # the zones whose total the readings determine
    exposure: Array  # balanced zones × sensors: the effect of a pump's meter on the total
    importance: Array  # of each column of `Channels.state` to the gauges

    @property
    def gauges(self) -> int:
        return len(self.errors)

    @property
    def is_anchor(self) -> Array:
        """The gauges to which demands and unknown inputs are fitted; see `health.anchors`."""
        return self.errors.diagonal() < NO_WEIGHT

    @property
    def freedom(self) -> Array:
        """`spread`, but with balanced zones left wholly to the readings, or a season would show at the gauges."""
        return self.spread * np.where(np.isin(np.arange(len(self.spread)), self.balanced), _BALANCED_WIDENING, 1)


@dataclass(eq=False)
class Channels(Rows):
    number: Array
    week_hour: Array  # from Monday 00:00 by the local clock
    day: Array  # by that clock, since 1970
    values: Array  # what is left at each gauge, and then each balanced zone's unmetered demand
    pattern: Array  # the model's demand in each balanced zone
    blur: Array  # the variance of its total that comes from not knowing when a pump switched
    state: Array  # what the model's errors depend on: demands and boundary values
    load: Array  # all demand, over the model's mean


class Problems:
    """The usable ones of some hours, as hydraulic problems."""

    def __init__(self, setup: Setup, used: Array, stores: Array, hours: Hours) -> None:
        rows = np.flatnonzero(usable(setup, used, stores, hours))
        readings = _readings(setup, used, stores, hours[rows])
        self.conditions, self.columns = _with_sensor_gauges(condition_rows(readings), setup, readings)
        self.conditions = _balanced_at_limits(_open_where_metered(self.conditions))
        conditions, model = self.conditions, setup.net.model
        self.rows = rows[readings.index.isin(conditions.index)]
        self.predict, self.demand = Predictor(conditions), conditions.demands(conditions.points)
        self.names = [f"{one.kind} {one.index}" for one in conditions.inputs]
        self.total, self._usual = mean_demands(model).clip(0).sum() or 1e-3, unmetered_demands(conditions)
        meters = [*readings.indices("flow"), *(one.index for one in conditions.inputs if one.kind == "flow")]
        self.members = _members(Zones(model, meters).label[: model.n_junctions], self._usual)
        self.pattern = np.einsum("tj,zj->tz", self.demand.clip(0), self.members)
        self.zone_spread = _ZONE_STD_SHARES[0] * (self.members @ self._usual) + _ZONE_STD_SHARES[1] * self.total

    def rows_of(self, numbers: Array) -> Array:
        """Where these problems' hours stand among `numbers`."""
        return np.searchsorted(numbers, self.conditions.index.as_unit("s").asi8 // HOUR)

    def fit(self, unknown: Sequence[int]) -> RowFit:
        """A zone's excess is shared out alike in all hours, or a steady leak would take on the customers' patterns."""
        fit = RowFit(self.predict, self.demand, unknown, self.members)
        fit.shares = demand_shares(self.conditions, self.members, np.tile(self._usual, (len(self.demand), 1)))
        return fit

    def solved(self, layout: Layout) -> tuple[RowFit, Array, Array]:
        """The fit of each hour's zone demands and unknown inputs, their changes, and the residuals left."""
        fit = self.fit([self.names.index(name) for name in np.array(layout.inputs)[layout.unknown]])
        is_linear = not fit.inputs and (self.conditions.kinds != "pressure").any()  # flows nearly are, in demand
        return fit, *fit.solve(layout.errors, layout.spread, 2 if is_linear else 3, layout.freedom)


def _readings(setup: Setup, used: Array, stores: Array, hours: Hours) -> Readings:
    series = {setup.sensors[at]: hours.mean[:, at] for at in np.flatnonzero(used).tolist()}
    rates = {setup.sensors[at]: hours.rate[:, at] for at in np.flatnonzero(stores).tolist()}
    accuracy = dict(zip(setup.sensors, setup.accuracy.tolist(), strict=True))
    time = model_seconds(setup.net, pd.DatetimeIndex(hours.wall.astype("datetime64[s]")), setup.origin)
    index = pd.DatetimeIndex(hours.number.astype("datetime64[h]"))
    return Readings(setup.net, index, time, series, accuracy, HOUR, rates)


def _with_sensor_gauges(conditions: Conditions, setup: Setup, readings: Readings) -> tuple[Conditions, list[int]]:
    """With one gauge for each sensor that has one, in the sensors' order, and those sensors' positions."""
    demand, found, levels = np.abs(setup.net.model.demands.base).sum() or 1e-2, {}, iter(readings.rates)
    for gauge in (one for one in conditions.gauges if one.kind != "lift"):
        sensor = next(levels) if gauge.kind == "storage" else gauge.terms[0][0]
        size = gauge.size if gauge.kind == "pressure" else demand * _GAUGE_SIZE_SHARES[gauge.kind]
        found[setup.sensors.index(sensor)] = replace(gauge, label=sensor.label, size=size)
    gauges = tuple(found[at] for at in sorted(found))
    observed = columns([gauge.values for gauge in gauges], len(conditions))
    return replace(conditions, gauges=gauges, observed=observed), sorted(found)


def _open_where_metered(conditions: Conditions) -> Conditions:
    """A tank at its limit has not shut if the meter beside it shows a flow. It spills, and its level tells nothing."""
    model, at_limit, observed = conditions.net.model, conditions.at_limit.copy(), conditions.observed.copy()
    element = np.array([gauge.terms[0][0].index for gauge in conditions.gauges])
    for at in np.flatnonzero(conditions.kinds == "flow"):
        for tank, sign in ((model.links.start[element[at]], -1), (model.links.end[element[at]], 1)):
            if tank >= model.n_junctions:
                flow, limit = sign * observed[:, at], at_limit[:, tank - model.n_junctions]
                rows = flow * limit > conditions.gauges[at].size
                observed[np.ix_(rows, (conditions.kinds == "storage") & (element == tank))] = flow[rows, None]
                limit[rows] = 0
    if (at_limit == conditions.at_limit).all():
        return conditions
    return replace(conditions.with_limits(at_limit), observed=observed)


def _balanced_at_limits(conditions: Conditions) -> Conditions:
    """While a metered pump runs against a tank that may have shut, the water balance holds but the heads are unknown.

    So in such hours the tank is left open, and the pressures are not used.
    """
    points, at_limit = conditions.points, conditions.at_limit
    released = released_flows(conditions.net.model, conditions.inputs, points.inputs, conditions.unknown, at_limit)
    if not released.any():
        return conditions
    rows = released.any(axis=1, keepdims=True)
    observed = np.where(rows & (conditions.kinds == "pressure"), np.nan, conditions.observed)
    return replace(conditions.with_limits(at_limit * ~rows), observed=observed)


def usable(setup: Setup, used: Array, stores: Array, hours: Hours) -> Array:
    """The hours that have every boundary value and meter."""
    read, optional = np.isfinite(hours.mean), setup.optional
    complete = read[:, used & ~optional].all(axis=1) & np.isfinite(hours.rate[:, stores]).all(axis=1)
    return np.asarray(complete & read[:, used].any(axis=1))


def channels(setup: Setup, layout: Layout, hours: Hours) -> Channels:
    """A row for each of `hours`; NaN for those that cannot be used."""
    count, zones = len(hours), len(layout.balanced)
    made = Channels(
        hours.number,
        (hours.wall // HOUR + _NEW_YEAR_1970) % 168,
        hours.wall // (24 * HOUR),
        np.full((count, layout.gauges + zones), np.nan),
        np.zeros((count, zones)),
        np.square(np.nan_to_num(hours.blur)) @ np.square(layout.exposure.T) / 12,
        np.zeros((count, len(layout.importance))),
        np.ones(count),
    )
    size = max(24, _VALUES_AT_ONCE // (len(setup.net.node_ids) * (len(layout.spread) + 1)))
    rows = np.flatnonzero(usable(setup, layout.used, layout.stores, hours))
    for first in range(0, len(rows), size):
        _fill(made, rows[first : first + size], setup, layout, hours)
    return made


def _fill(made: Channels, rows: Array, setup: Setup, layout: Layout, hours: Hours) -> None:
    problems = Problems(setup, layout.used, layout.stores, hours[rows])
    rows, zones = rows[problems.rows], len(problems.members)
    if not len(rows):
        return
    fit, change, residual = problems.solved(layout)
    totals, points = problems.pattern + change[:, :zones], fit.moved(change, np.arange(len(rows)))[0]
    solved = np.isfinite(residual[:, problems.conditions.kinds != "pressure"]).all(axis=1)
    solved &= np.isfinite(residual).any(axis=1)
    made.values[rows[solved]] = np.c_[residual, totals[:, layout.balanced]][solved]
    made.pattern[rows] = problems.pattern[:, layout.balanced]
    given = dict(zip(problems.names, points.inputs.T, strict=True))
    inputs = [given[name] for name in layout.inputs]
    statuses = hours.mean[rows][:, layout.used & np.array([one.kind in ("status", "setting") for one in setup.sensors])]
    made.state[rows] = np.column_stack([totals, points.meters.sum(axis=1), *inputs, statuses])
    made.load[rows] = (totals.sum(axis=1) + points.meters.sum(axis=1)) / problems.total


def _members(zone: Array, demand: Array) -> Array:
    """Zones × junctions, for the zones with demand, largest first. The smallest share the last."""
    totals = np.bincount(zone, demand)
    rank = np.argsort(np.argsort(-totals, kind="stable")).clip(max=_MOST_ZONES - 1)
    count = min(int((totals > 0).sum()), _MOST_ZONES)
    return (rank[zone] == np.arange(count)[:, None]) * (demand > 0) * 1.0
