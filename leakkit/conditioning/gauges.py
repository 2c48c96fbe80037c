"""The quantities that a model is judged on: sensors that are not boundary values, and two kinds derived from them.

A tank's change of level gives its inflow, which completes the water balance of its zone. A pump whose measured flow
is imposed still tells how far it lifts the water, by its curve.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.boundaries import Boundaries, Measured
from leakkit.epanet.model import CLOSED, Model
from leakkit.network import graph
from leakkit.network.sensors import Sensor

_SHORTEST = 900  # s on each side over which a level's change outgrows its rounding
_LONGEST = 3 * 3600


@dataclass(frozen=True, eq=False)
class Gauge:
    """`kind` is "pressure" (heads too), "flow", "storage" (a tank's inflow) or "lift" (less the pump's curve)."""

    kind: str
    label: str
    terms: tuple[tuple[Sensor, float], ...]
    values: Array
    size: float  # a usual flow or lift; 1 for a pressure
    curve: Array | None = None  # a pump's rows of (flow, head)
    link: int = -1
    one_sided: tuple[Array, ...] = ()  # a tank's inflow from the change of level after, and before, each row


def gauges(model: Model, sensors: Sequence[Sensor], measured: Measured, run: Boundaries, clock: Array) -> list[Gauge]:
    """`clock` is each row's time in seconds that never jump."""
    imposed = {one.index: one for one in run.inputs if one.kind == "flow"}
    least_flow = 0.01 * np.abs(model.demands.base).sum() or 1e-4
    found = []
    for sensor in sensors:
        values, terms = measured[sensor.kind, sensor.index], ((sensor, 1.0),)
        if sensor.kind in ("pressure", "head") and sensor.index < model.n_junctions:
            found.append(Gauge("pressure", sensor.label, terms, values, 1.0))
        elif sensor.kind == "flow" and sensor.index not in imposed:
            found.append(Gauge("flow", sensor.label, terms, values, max(np.sqrt(np.nanmean(values**2)), least_flow)))
    zone = graph.zones(model, np.array([*imposed, *run.running], dtype=int))
    for tank in run.inputs:
        if tank.kind == "head" and model.nodes.kind[tank.index] == "tank":
            ends = zone[model.links.start], zone[model.links.end]
            feeds = [on for link, on in run.running.items() if zone[tank.index] in (ends[0][link], ends[1][link])]
            inflow, *sided = _inflows(model, tank.index, np.where(tank.unknown, np.nan, tank.values), feeds, clock)
            if np.isfinite(inflow).any():
                sensor = Sensor("demand", model.nodes.id[tank.index], tank.index)
                size = max(np.sqrt(np.nanmean(inflow**2)), least_flow)
                found.append(
                    Gauge("storage", f"inflow:{sensor.element}", ((sensor, 1.0),), inflow, size, one_sided=tuple(sided))
                )
    for link, flow in imposed.items():
        if model.links.kind[link] == "pump" and link in run.running and _has_one_speed(model, link, measured):
            # Next to a stop, the pump may have run for only part of a row.
            on = _steady([run.running[link]], clock, 1, 1) & (run.running[link] == 1) & ~flow.unknown
            found += [_lift(model, link, on)] if on.any() else []
    return found


def _steady(statuses: list[Array], clock: Array, before: int, after: int) -> Array:
    """The rows with `before` and `after` rows close by, over which none of `statuses` changes."""
    steady, span = np.zeros(len(clock), dtype=bool), before + after
    if len(clock) > span:
        gaps = np.diff(clock)
        breaks = gaps > min(1.5 * np.median(gaps), _LONGEST)
        for status in statuses:
            breaks |= status[1:] != status[:-1]
        so_far = np.r_[0, np.cumsum(breaks)]
        steady[before : len(clock) - after] = so_far[span:] == so_far[:-span]
    return steady


def _inflows(model: Model, tank: int, head: Array, statuses: list[Array], clock: Array) -> list[Array]:
    """A tank's inflow from its change of level around, after and before each row."""
    nodes = model.nodes
    if len(clock) < 3:
        return [np.full(len(clock), np.nan)]
    level = head - nodes.elevation[tank]
    curve = nodes.volume_curves.get(tank)
    volume = level * np.pi / 4 * nodes.diameter[tank] ** 2 if curve is None else np.interp(level, *curve.T)
    # At its limits a tank shuts or spills, and its level says nothing about its inflow.
    inside = (level > nodes.min_level[tank] + 0.02) & (level < nodes.max_level[tank] - 0.02)
    reach, inflows = max(1, round(_SHORTEST / np.median(np.diff(clock)))), []
    for before, after in ((reach, reach), (0, reach), (reach, 0)):
        usable = _steady([*statuses, inside], clock, before, after) & inside
        change, span = (np.roll(one, -after) - np.roll(one, before) for one in (volume, clock))
        inflows.append(np.where(usable, change / np.where(usable, span, 1), np.nan))
    return inflows


def _has_one_speed(model: Model, link: int, measured: Measured) -> bool:
    speeds = {model.links.running[link], *(control.setting for control in model.controls if control.link == link)}
    speeds |= {setting for other, setting in model.rule_actions if other == link}
    varies = model.links.speed_pattern[link] >= 0 or ("setting", link) in measured
    return link in model.links.curves and not varies and speeds <= {1.0, np.inf, CLOSED}


def _lift(model: Model, link: int, on: Array) -> Gauge:
    links, curve = model.links, _dense_curve(model.links.curves[link])
    ends = ((links.end[link], 1.0), (links.start[link], -1.0))
    terms = tuple((Sensor("head", model.nodes.id[node], int(node)), sign) for node, sign in ends)
    size = float(links.curves[link][:, 1].max())
    return Gauge("lift", f"lift:{links.id[link]}", terms, np.where(on, 0.0, np.nan), size, curve, link)


def _dense_curve(points: Array) -> Array:
    """A pump's curve as EPANET reads it, as many points that straight lines can join."""
    if len(points) == 1:
        points = np.array([(0, 1.33334), (1, 1), (2, 0)]) * points[0]
    if len(points) != 3 or points[0, 0] != 0:
        return np.vstack([points, points[-1] + 100 * (points[-1] - points[-2])])
    (_, top), (flow1, head1), (flow2, head2) = points
    power = np.log((top - head2) / (top - head1)) / np.log(flow2 / flow1)
    flows = np.linspace(0, 3 * flow2, 6000)
    return np.column_stack([flows, top - (top - head1) * (flows / flow1) ** power])
