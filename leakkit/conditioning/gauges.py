"""Gauges, the quantities that the model must predict: sensors that are not boundary values, and two derived kinds.

A tank's change of level gives its inflow, which completes the water balance of its zone. A pump whose measured flow
is imposed still tells how far it lifts the water, by its curve.
"""

from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.boundaries import Boundaries
from leakkit.conditioning.readings import Readings, is_pressure, is_tank_level
from leakkit.epanet.model import CLOSED, Model, power_law
from leakkit.network import graph
from leakkit.network.sensors import Sensor
from leakkit.network.tanks import Tanks

# These three are our estimates.
_MIN_LEVEL_SPAN = 900  # s on each side of a row, over which a level's change outgrows its rounding
_MAX_ROW_STEP = 3 * 3600  # s between rows, beyond which a pump may have stopped and started unseen
_LEAST_FLOW_SHARE = 0.01  # of the network's demand; a meter with less flow is judged as if it had that much


@dataclass(frozen=True, eq=False)
class Gauge:
    """A quantity that the readings give, and that the model must predict."""

    kind: str  # "pressure" (heads too), "flow", "storage" (a tank's inflow) or "lift" (a pump's, less its curve's)
    label: str
    terms: tuple[tuple[Sensor, float], ...]  # the gauge is the sum of these sensors, each times its sign
    values: Array  # for each row, with NaN for gaps
    size: float  # a usual flow or lift; 1 for a pressure
    curve: Array | None = None  # a pump's rows of (flow, head)
    link: int = -1  # the pump of a lift
    one_sided: tuple[Array, ...] = ()  # a tank's inflow from the change of level after, and before, each row

    @property
    def sensor(self) -> Sensor:
        """The sensor that the gauge reads. For a lift it is the head at the pump's outlet."""
        return self.terms[0][0]

    @classmethod
    def at(cls, sensor: Sensor, rows: int = 0) -> "Gauge":
        """What `sensor` would read, for a prediction that is compared with no readings."""
        return cls(sensor.kind, sensor.label, ((sensor, 1.0),), np.zeros(rows), 1.0)


def gauges(readings: Readings, boundary: Boundaries) -> list[Gauge]:
    net, imposed = readings.net, {one.index: one for one in boundary.inputs if one.kind == "flow"}
    found = []
    for sensor, values in readings.series.items():
        if is_pressure(net, sensor) and sensor not in readings.cut_off:
            found.append(Gauge("pressure", sensor.label, ((sensor, 1.0),), values, 1.0))
        elif sensor.kind == "flow" and sensor.index not in imposed:
            found.append(Gauge("flow", sensor.label, ((sensor, 1.0),), values, float(flow_size(net.model, values))))
    levels = sorted((one for one in readings.sensors.values() if is_tank_level(net, one)), key=lambda one: one.index)
    for tank in readings.rates if readings.duration else levels:
        inflow, *one_sided = (_mean_inflow if readings.duration else _inflows)(readings, boundary, tank)
        if readings.duration or np.isfinite(inflow).any():
            terms, size = ((Sensor("demand", tank.element, tank.index), 1.0),), float(flow_size(net.model, inflow))
            found.append(Gauge("storage", f"inflow:{tank.element}", terms, inflow, size, one_sided=tuple(one_sided)))
    for link, flow in imposed.items():
        if net.model.links.kind[link] == "pump" and link in boundary.running and _has_one_speed(readings, link):
            # Next to a stop, the pump may have run for only part of a row.
            on = (
                _without_switch([boundary.running[link]], readings.elapsed, 1, 1)
                & (boundary.running[link] == 1)
                & ~flow.unknown
            )
            found += [_lift(net.model, link, on)] if on.any() else []
    return found


def flow_size(model: Model, flows: Array) -> Array:
    """The flow of which a meter's errors are a share: the RMS of `flows` along their first axis."""
    least = _LEAST_FLOW_SHARE * np.abs(model.demands.base).sum() or 1e-4
    return np.maximum(np.sqrt(np.nansum(flows**2, axis=0) / np.isfinite(flows).sum(axis=0).clip(1)), least)


def _without_switch(statuses: list[Array], clock: Array, before: int, after: int) -> Array:
    """The rows around which no row is missing and none of `statuses` changes, from `before` rows back to `after` on."""
    is_unswitched, span = np.zeros(len(clock), dtype=bool), before + after
    if len(clock) > span:
        gaps = np.diff(clock)
        breaks = gaps > min(1.5 * np.median(gaps), _MAX_ROW_STEP)
        for status in statuses:
            breaks |= status[1:] != status[:-1]
        so_far = np.r_[0, np.cumsum(breaks)]
        is_unswitched[before : len(clock) - after] = so_far[span:] == so_far[:-span]
    return is_unswitched


def _mean_inflow(readings: Readings, boundary: Boundaries, tank: Sensor) -> list[Array]:
    """A tank's inflow from its change of level within each row, where the rows were made from finer readings."""
    model, at = readings.net.model, tank.index - readings.net.n_junctions
    rise = readings.rates[tank][:, None] * readings.duration
    before, after = (Tanks(model).volume(readings.fixed_heads + side * rise)[:, at] for side in (-0.5, 0.5))
    spills = (boundary.at_limit[:, at] > 0) & model.nodes.can_overflow[tank.index]
    return [np.where(spills, np.nan, (after - before) / readings.duration)]


def _inflows(readings: Readings, boundary: Boundaries, tank: Sensor) -> list[Array]:
    """A tank's inflow from its change of level around, after and before each row, if no link feeding it switched.

    See equation 7 in docs/methods/conditioning.md.
    """
    model, clock, at = readings.net.model, readings.elapsed, tank.index - readings.net.n_junctions
    if len(clock) < 3:
        return [np.full(len(clock), np.nan)]
    zone = graph.zones(
        model, np.array([*(one.index for one in boundary.inputs if one.kind == "flow"), *boundary.running], int)
    )
    borders = (zone[model.links.start] == zone[tank.index]) | (zone[model.links.end] == zone[tank.index])
    feeds = [status for link, status in boundary.running.items() if borders[link]]
    volume = Tanks(model).volume(readings.fixed_heads)[:, at]
    # At its limits a tank shuts or spills, and its level says nothing about its inflow.
    inside = np.isfinite(volume) & (boundary.at_limit[:, at] == 0)
    reach, inflows = max(1, round(_MIN_LEVEL_SPAN / np.median(np.diff(clock)))), []
    for before, after in ((reach, reach), (0, reach), (reach, 0)):
        usable = _without_switch([*feeds, inside], clock, before, after) & inside
        change, span = (np.roll(one, -after) - np.roll(one, before) for one in (volume, clock))
        inflows.append(np.where(usable, change / np.where(usable, span, 1), np.nan))
    return inflows


def _has_one_speed(readings: Readings, link: int) -> bool:
    model = readings.net.model
    speeds = {model.links.running[link], *model.control_settings(link)}
    varies = model.links.speed_pattern[link] >= 0 or ("setting", link) in readings.sensors
    return link in model.links.curves and not varies and speeds <= {1.0, np.inf, CLOSED}


def _lift(model: Model, link: int, on: Array) -> Gauge:
    links, curve = model.links, _dense_curve(model.links.curves[link])
    ends = ((links.end[link], 1.0), (links.start[link], -1.0))
    terms = tuple((Sensor("head", model.nodes.id[node], int(node)), sign) for node, sign in ends)
    size = float(links.curves[link][:, 1].max())
    return Gauge("lift", f"lift:{links.id[link]}", terms, np.where(on, 0.0, np.nan), size, curve, link)


def _dense_curve(points: Array) -> Array:
    """A pump's curve as EPANET reads it, as many points that straight lines can join."""
    if (law := power_law(points)) is None:
        return np.vstack([points, points[-1] + 100 * (points[-1] - points[-2])])
    flows = np.linspace(0, 3 * points[-1, 0] * (2 if len(points) == 1 else 1), 6000)
    shutoff, factor, exponent = law
    return np.column_stack([flows, shutoff - factor * flows**exponent])
