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

# These were set while the detector was developed on BattLeDIM's 2018 (benchmarks/detect_official.py):
_MAX_ZONES = 12  # whose demands are fitted separately
_ZONE_STD_SHARES = 0.5, 0.05  # the prior std of a zone's demand is these shares of its own mean and of the network's
_BALANCED_WIDENING = 30  # the factor on that std for a zone whose total the readings determine
_GAUGE_SIZE_SHARES = {"flow": 0.1, "storage": 0.02}  # of the network's demand; fixed, so that hours can be compared

NO_WEIGHT_VARIANCE = 1e8  # m²: so large that a gauge with it has no say in the fit of an hour
_EPOCH_WEEK_HOUR = 3 * 24  # 1 January 1970 began so many hours after a Monday
_VALUES_AT_ONCE = 4_000_000  # a memory budget


@dataclass(frozen=True, eq=False)
class Setup:
    """The network and its sensors, which stay the same from hour to hour."""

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
        """The sensors that read the pressure which a pump or valve delivers."""
        series = dict.fromkeys(self.sensors, np.zeros(0))
        outlets = outlet_sensors(Readings(self.net, pd.DatetimeIndex([]), np.zeros(0), series, {})).values()
        return np.array([one in outlets for one in self.sensors])


@dataclass(eq=False)
class Layout:
    """How hours become channels. It stays fixed while the same sensors are in use, so that hours can be compared."""

    used: Array  # by sensor: whether it is in use
    stores: Array  # by sensor: whether it is a level that is read often enough to give its tank's inflow
    inputs: list[str]  # the boundary values, such as tank levels and pump flows
    unknown: Array  # by input: whether no sensor gives it, so that it is fitted
    spread: Array  # the prior standard deviation of each zone's demand and each unknown input
    errors: Array  # gauges × gauges: the covariance of all that the model may have wrong
    balanced: Array  # the zones whose total the readings determine
    exposure: Array  # balanced zones × sensors: the effect of a pump's meter on the total
    importance: Array  # for each column of `Channels.state`: how far a unit of it moves the gauges

    @property
    def gauges(self) -> int:
        return len(self.errors)

    @property
    def is_permanent(self) -> Array:
        """The gauges to which demands and unknown inputs are fitted; see `health.permanent_sensors`."""
        return self.errors.diagonal() < NO_WEIGHT_VARIANCE

    @property
    def freedom(self) -> Array:
        """`spread`, but so wide for balanced zones that the readings alone set their totals.

        Otherwise a seasonal change in demand would show at the gauges.
        """
        return self.spread * np.where(np.isin(np.arange(len(self.spread)), self.balanced), _BALANCED_WIDENING, 1)


@dataclass(eq=False)
class Channels(Rows):
    """The channels of some hours, and the hydraulic state of each hour."""

    number: Array
    week_hour: Array  # from Monday 00:00 by the local clock
    day: Array  # by that clock, since 1970
    values: Array  # what is left at each gauge, and then each balanced zone's unmetered demand
    pattern: Array  # the model's demand in each balanced zone
    blur: Array  # the variance of its total that comes from not knowing when a pump switched
    state: Array  # what the model's errors depend on: the zones' totals first, then boundary values
    load: Array  # all demand, over the model's mean


class HourlyProblems:
    """The usable ones of some hours, each as a steady hydraulic problem with its measured boundary values."""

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
        """A fit of the zones' demands and of the inputs at the positions `unknown`.

        A zone's excess demand is shared among its junctions in the same way in all hours. Otherwise a steady leak would
        take on the customers' daily patterns.
        """
        fit = RowFit(self.predict, self.demand, unknown, self.members)
        fit.shares = demand_shares(self.conditions, self.members, np.tile(self._usual, (len(self.demand), 1)))
        return fit

    def solved(self, layout: Layout) -> tuple[RowFit, Array, Array]:
        """Fit each hour; equation 2 in docs/methods/detection.md.

        Returns the fit, the changes to the zones' demands and unknown inputs, and the residuals left at the gauges.
        """
        fit = self.fit([self.names.index(name) for name in np.array(layout.inputs)[layout.unknown]])
        is_linear = not fit.inputs and (self.conditions.kinds != "pressure").any()  # flows are nearly linear
        return fit, *fit.solve(layout.errors, layout.spread, 2 if is_linear else 3, layout.freedom)


def _readings(setup: Setup, used: Array, stores: Array, hours: Hours) -> Readings:
    series = {setup.sensors[at]: hours.mean[:, at] for at in np.flatnonzero(used).tolist()}
    rates = {setup.sensors[at]: hours.rate[:, at] for at in np.flatnonzero(stores).tolist()}
    accuracy = dict(zip(setup.sensors, setup.accuracy.tolist(), strict=True))
    time = model_seconds(setup.net, pd.DatetimeIndex(hours.wall.astype("datetime64[s]")), setup.origin)
    index = pd.DatetimeIndex(hours.number.astype("datetime64[h]"))
    return Readings(setup.net, index, time, series, accuracy, HOUR, rates)


def _with_sensor_gauges(conditions: Conditions, setup: Setup, readings: Readings) -> tuple[Conditions, list[int]]:
    """`conditions` with at most one gauge for each sensor, in the sensors' order, and those sensors' positions."""
    demand, found, levels = np.abs(setup.net.model.demands.base).sum() or 1e-2, {}, iter(readings.rates)
    for gauge in (one for one in conditions.gauges if one.kind != "lift"):
        sensor = next(levels) if gauge.kind == "storage" else gauge.sensor
        size = gauge.size if gauge.kind == "pressure" else demand * _GAUGE_SIZE_SHARES[gauge.kind]
        found[setup.sensors.index(sensor)] = replace(gauge, label=sensor.label, size=size)
    gauges = tuple(found[at] for at in sorted(found))
    observed = columns([gauge.values for gauge in gauges], len(conditions))
    return replace(conditions, gauges=gauges, observed=observed), sorted(found)


def _open_where_metered(conditions: Conditions) -> Conditions:
    """Reopen a tank at its limit if the meter beside it shows a flow. It spills, so its level tells nothing."""
    model, at_limit, observed = conditions.net.model, conditions.at_limit.copy(), conditions.observed.copy()
    element = np.array([gauge.sensor.index for gauge in conditions.gauges])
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
    """Which hours have a reading of every boundary value and meter that is in use."""
    read, optional = np.isfinite(hours.mean), setup.optional
    complete = read[:, used & ~optional].all(axis=1) & np.isfinite(hours.rate[:, stores]).all(axis=1)
    return np.asarray(complete & read[:, used].any(axis=1))


def to_channels(setup: Setup, layout: Layout, hours: Hours) -> Channels:
    """The channels of each of `hours`, with NaN for an hour that cannot be used."""
    count, zones = len(hours), len(layout.balanced)
    made = Channels(
        hours.number,
        (hours.wall // HOUR + _EPOCH_WEEK_HOUR) % 168,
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
    problems = HourlyProblems(setup, layout.used, layout.stores, hours[rows])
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
    """Zones × junctions: 1 for the junctions with demand, largest zone first. The smallest zones share the last row."""
    totals = np.bincount(zone, demand)
    rank = np.argsort(np.argsort(-totals, kind="stable")).clip(max=_MAX_ZONES - 1)
    count = min(int((totals > 0).sum()), _MAX_ZONES)
    return (rank[zone] == np.arange(count)[:, None]) * (demand > 0) * 1.0
