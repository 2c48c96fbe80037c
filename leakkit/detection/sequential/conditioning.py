"""Each hour set against the model, with every zone's demand scaled to what the readings imply.

That splits an hour into two kinds of channel. A zone's total, which is its water balance if it is metered, carries the
seasons, the weather and the size of a leak. What is left at the gauges is free of those, and says where water goes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.conditioning.boundaries import boundaries
from leakkit.conditioning.conditions import Conditions, Points, Regime
from leakkit.conditioning.gauges import Gauge
from leakkit.conditioning.prediction import Predictor
from leakkit.detection.sequential.hours import HOUR, Hours, Rows
from leakkit.network import Network, graph
from leakkit.network.calendar import model_seconds
from leakkit.network.sensors import Sensor

_MOST_ZONES = 12
_ZONE_SPREAD = 0.5  # of a zone's demand before the readings are seen, as a share of its mean
_NUDGE = 0.03  # of an unknown's spread, for differences
_AT_LIMIT = 0.02  # m
_NEW_YEAR_1970 = 3 * 24  # hours after a Monday's start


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
        junctions = self.net.n_junctions
        return np.array([one.kind in ("pressure", "head") and one.index < junctions for one in self.sensors])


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
    def freedom(self) -> Array:
        """`spread`, but with balanced zones left wholly to the readings, or a season would show at the gauges."""
        return self.spread * np.where(np.isin(np.arange(len(self.spread)), self.balanced), 30, 1)


@dataclass(eq=False)
class Channels(Rows):
    number: Array
    week_hour: Array  # from Monday 00:00 by the local clock
    values: Array  # what is left at each gauge, and then each balanced zone's unmetered demand
    pattern: Array  # the model's demand in each balanced zone
    blur: Array  # the variance of its total that comes from not knowing when a pump switched
    state: Array  # what the model's errors depend on: demands and boundary values
    load: Array  # all demand, over the model's mean


class Problems:
    """The usable ones of some hours, as hydraulic problems."""

    def __init__(self, setup: Setup, used: Array, stores: Array, hours: Hours) -> None:
        self.rows = np.flatnonzero(usable(setup, used, stores, hours))
        model, hours = setup.net.model, hours[self.rows]
        self.columns: list[int] = []  # the sensor behind each gauge
        self.conditions, clear = self._conditions(setup, used, stores, hours)
        self.rows, self.conditions = self.rows[clear], self.conditions[clear]
        self.predict, self.demand = Predictor(self.conditions), self.conditions.demands(self.conditions.points)
        self.names = [f"{one.kind} {one.index}" for one in self.conditions.inputs]
        self.mean_demand = mean_demands(setup.net).clip(0)
        self.total = self.mean_demand.sum() or 1e-3
        self.mean_demand[self.conditions.metered] = 0
        meters = [one.index for one, use in zip(setup.sensors, used, strict=True) if use and one.kind == "flow"]
        meters += [one.index for one in self.conditions.inputs if one.kind == "flow"]
        self.members = _members(graph.zones(model, np.array(meters, dtype=int))[: model.n_junctions], self.mean_demand)
        own = self.demand.clip(0) * (self.mean_demand > 0)
        self.pattern = np.einsum("tj,zj->tz", own, self.members)
        # More demand goes where demand is at that hour, and in a zone with none at that hour, where it is on average.
        share = own + 0.02 * self.mean_demand
        self.shares = share / (np.einsum("tj,zj->tz", share, self.members) @ self.members + (self.mean_demand == 0))

    @property
    def zone_spread(self) -> Array:
        return _ZONE_SPREAD * (self.members @ self.mean_demand) + 0.05 * self.total

    def moved(self, change: Array, unknown: Sequence[int], rows: Array) -> tuple[Points, Array]:
        """The points and demands of `rows` after a change of each zone's demand and each unknown input."""
        zones, points = len(self.members), self.conditions.points[rows]
        points.inputs[:, unknown] += change[:, zones:]
        return points, self.demand[rows] + self.shares[rows] * (change[:, :zones] @ self.members)

    def _conditions(self, setup: Setup, used: Array, stores: Array, hours: Hours) -> tuple[Conditions, Array]:
        net, model, sensors = setup.net, setup.net.model, setup.sensors
        places = {(sensors[at].kind, sensors[at].index): at for at in np.flatnonzero(used).tolist()}
        index = pd.DatetimeIndex(hours.wall.astype("datetime64[s]"))
        start = model_seconds(net, index, setup.origin)
        run = boundaries(net, {key: hours.mean[:, at] for key, at in places.items()}, start + HOUR / 2)
        step = min(max(model.times.pattern_step, 60), HOUR)
        factors = np.mean([model.factors(start + offset) for offset in np.arange(step / 2, HOUR, step)], axis=0)
        imposed = {one.index for one in run.inputs if one.kind == "flow"}
        gauges, at_limit, optional = [], np.zeros_like(run.at_limit), setup.optional
        clear, size = ~np.isnan(run.modes).any(axis=1), 0.1 * np.abs(model.demands.base).sum() or 1e-3
        for at in places.values():
            sensor, values = sensors[at], hours.mean[:, at]
            if optional[at] or (sensor.kind == "flow" and sensor.index not in imposed):
                kind = "pressure" if optional[at] else "flow"
                gauges.append(Gauge(kind, sensor.label, ((sensor, 1.0),), values, 1.0 if optional[at] else size))
                self.columns.append(at)
            elif is_tank(net, sensor):
                level = values - model.nodes.elevation[sensor.index] * (sensor.kind == "head")
                side = 1 * (level > model.nodes.max_level[sensor.index] - _AT_LIMIT)
                side -= level < model.nodes.min_level[sensor.index] + _AT_LIMIT
                at_limit[:, sensor.index - model.n_junctions] = side
                clear &= (side <= 0) | ~model.nodes.can_overflow[sensor.index]  # the spill is not known
                if stores[at]:
                    inflow = hours.rate[:, at] * _area(net, sensor.index, level)
                    terms = ((replace(sensor, kind="demand"), 1.0),)
                    gauges.append(Gauge("storage", sensor.label, terms, inflow, size / 5))
                    self.columns.append(at)
        keys = np.c_[np.nan_to_num(run.modes, posinf=1, neginf=-1), at_limit]
        keys[~clear] = 9
        firsts, regime = np.unique(keys, return_index=True, return_inverse=True, axis=0)[1:]
        regimes = tuple(
            Regime(
                dict(zip(run.links.tolist(), run.modes[row].tolist(), strict=True)),
                {model.n_junctions + at: int(side) for at, side in enumerate(at_limit[row]) if side},
            )
            for row in firsts
        )
        metered = {index: at for (kind, index), at in places.items() if kind == "demand"}
        given, unknown = (np.array([getattr(one, name) for one in run.inputs]).T for name in ("values", "unknown"))
        points = Points(regime.ravel(), start, factors, hours.mean[:, list(metered.values())], given)
        observed = np.array([gauge.values for gauge in gauges]).reshape(len(gauges), len(hours)).T
        stated = {key: float(setup.accuracy[at]) for key, at in places.items() if setup.accuracy[at] > 0}
        junctions = np.array(list(metered), dtype=int)
        made = Conditions(net, index, points, regimes, run.inputs, unknown, tuple(gauges), observed, junctions, stated)
        return made, np.asarray(clear)


def usable(setup: Setup, used: Array, stores: Array, hours: Hours) -> Array:
    """The hours that have every boundary value and meter."""
    read, optional = np.isfinite(hours.mean), setup.optional
    complete = read[:, used & ~optional].all(axis=1) & np.isfinite(hours.rate[:, stores]).all(axis=1)
    return np.asarray(complete & read[:, used].any(axis=1))


def is_tank(net: Network, sensor: Sensor) -> bool:
    return sensor.kind in ("level", "head") and net.model.nodes.kind[sensor.index] == "tank"


def mean_demands(net: Network) -> Array:
    return net.model.base_demands @ np.array([*(pattern.mean() for pattern in net.model.patterns), 1.0])


def gain(jacobian: Array, errors: Array, spread: Array, seen: Array) -> tuple[Array, Array]:
    """For each row, the matrices that turn residuals, and the present values, into the unknowns' best step."""
    both = seen[:, :, None] & seen[:, None, :]
    weighed = np.linalg.solve(np.where(both, errors, np.eye(len(errors))), jacobian * seen[:, :, None] * spread)
    left = np.linalg.inv((jacobian * spread).transpose(0, 2, 1) @ weighed + np.eye(len(spread)))
    return spread[:, None] * (left @ weighed.transpose(0, 2, 1)), left * spread[:, None] / spread


def settle(problems: Problems, unknown: Sequence[int], layout: Layout) -> tuple[Array, Array]:
    """Gauss-Newton on each row's zone demands and unknown inputs. Gives their changes, and the residuals left."""
    observed, spread, count = problems.conditions.observed, layout.spread, len(layout.spread)
    change, nudges = np.zeros((len(observed), count)), np.r_[np.zeros((1, count)), np.diag(_NUDGE * spread)]
    rows = np.repeat(np.arange(len(observed)), count + 1)
    is_metered = not unknown and (problems.conditions.kinds != "pressure").any()
    for _ in range(2 if is_metered else 3):
        points, demand = problems.moved((change[:, None] + nudges).reshape(len(rows), count), unknown, rows)
        readings = problems.predict(points, demand=demand).readings.reshape(len(observed), count + 1, -1)
        jacobian = np.nan_to_num(readings[:, 1:] - readings[:, :1]).transpose(0, 2, 1) / (_NUDGE * spread)
        residual = observed - readings[:, 0]
        forward, back = gain(jacobian, layout.errors, layout.freedom, np.isfinite(residual))
        step = (forward @ np.nan_to_num(residual)[..., None] - back @ change[..., None])[..., 0]
        change += step
    return change, residual - (jacobian @ step[..., None])[..., 0]


def channels(setup: Setup, layout: Layout, hours: Hours) -> Channels:
    """A row for each of `hours`; NaN for those that cannot be used."""
    count, zones = len(hours), len(layout.balanced)
    made = Channels(
        hours.number,
        (hours.wall // HOUR + _NEW_YEAR_1970) % 168,
        np.full((count, layout.gauges + zones), np.nan),
        np.zeros((count, zones)),
        np.square(np.nan_to_num(hours.blur)) @ np.square(layout.exposure.T) / 12,
        np.zeros((count, len(layout.importance))),
        np.ones(count),
    )
    size = max(24, 4_000_000 // (len(setup.net.node_ids) * (len(layout.spread) + 1)))
    rows = np.flatnonzero(usable(setup, layout.used, layout.stores, hours))
    for first in range(0, len(rows), size):
        _fill(made, rows[first : first + size], setup, layout, hours)
    return made


def _fill(made: Channels, rows: Array, setup: Setup, layout: Layout, hours: Hours) -> None:
    problems = Problems(setup, layout.used, layout.stores, hours[rows])
    rows, zones = rows[problems.rows], len(problems.members)
    if not len(rows):
        return
    unknown = [problems.names.index(name) for name in np.array(layout.inputs)[layout.unknown]]
    change, residual = settle(problems, unknown, layout)
    totals, points = problems.pattern + change[:, :zones], problems.moved(change, unknown, np.arange(len(rows)))[0]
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


def _area(net: Network, tank: int, level: Array) -> Array:
    curve = net.model.nodes.volume_curves.get(tank)
    if curve is None:
        return np.full(len(level), np.pi / 4 * net.model.nodes.diameter[tank] ** 2)
    piece = np.searchsorted(curve[:, 0], level).clip(1, len(curve) - 1) - 1
    return (np.diff(curve[:, 1]) / np.diff(curve[:, 0]))[piece]
