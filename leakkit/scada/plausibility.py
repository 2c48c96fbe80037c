"""Readings that look like another unit, judged from elevations, source heads and sizes without solving anything.

The bounds are wide, since right data must never be refused. A unit that was stated is only remarked on.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from leakkit._checks import some
from leakkit._types import Array
from leakkit.errors import ScadaError
from leakkit.network import Network, graph
from leakkit.network.sensors import Sensor
from leakkit.scada import units
from leakkit.scada.times import HOUR
from leakkit.scada.traces import ReadLog, Trace

# These limits are our estimates.
_MAX_PRESSURE = 400.0  # m, where pumps give no bound
_HEADROOM = 0.2  # share by which a pressure may exceed the static one
_DOUBTFUL_MARGIN, _IMPOSSIBLE_MARGIN = 5.0, 15.0  # m beyond that
_MIN_STATIC_SHARE = 0.15  # of the static pressure, that friction leaves
_MIN_VELOCITY, _USUAL_VELOCITY, _MAX_VELOCITY, _IMPOSSIBLE_VELOCITY = 1e-3, 0.5, 10, 30  # m/s
_NARROW_FEED_VELOCITY = 3  # m/s at peak demand, in the pipes from the sources
_USUAL_FILL, _MAX_FILL, _LEVEL_MARGIN = 0.6, 1.3, 0.5  # shares of a tank's height, and m beyond the latter
_MIN_FLOW_SHARE = 1 / 200  # of a junction's peak demand or a pump's rated flow
_MAX_OF_DEMAND, _MAX_OF_RATED, _MAX_OF_TOTAL = 20, 5, 10  # multiples of those two, and of the whole network's demand
_MAX_LIFT_RATIO, _UNBOUNDED_HEAD = 1.5, 1e4  # times the highest head on a pump's curve; m for a pump without one
_MOST_SENSORS = 0.8  # share of a table's sensors that must agree before a unit is blamed for all
_UNIT_TIE = 0.3  # difference in log(reading / model) within which two units fit equally well
_UNIT_CHANGE = {"flow": 3, "pressure": 1.35}  # just under 3.6 (L/s to m³/h) and 1.42 (m to psi)
_MIN_COMPARED_SPAN = 20 * HOUR  # for a table's median to stand for the whole day
_USUAL_UNITS = {"pressure": "m bar psi kPa ft mbar MPa Pa", "head": "m ft", "level": "m ft cm mm"}
_USUAL_UNITS |= dict.fromkeys(["flow", "demand"], "L/s m3/h L/h L/min m3/d gpm m3/s")


@dataclass(frozen=True)
class _Range:
    """Where a sensor's usual reading should be, in SI."""

    typical: float  # NaN if the model does not say
    low: float
    high: float
    ceiling: float  # above this it cannot be, whatever the valves are set to


@dataclass(frozen=True)
class _Median:
    trace: Trace
    size: float  # the median of its readings, in SI
    range: _Range


def highest_level(max_level: float) -> float:
    """The highest reading (m) that is believed of a tank, which may be taller than the model says."""
    return 2 * max_level + 2


def check_units(traces: Sequence[Trace], net: Network, log: ReadLog) -> None:
    bounds = _Bounds(net)
    groups: dict[tuple[str, str, str, bool], list[_Median]] = {}
    for trace in traces:
        channel, values = trace.channel, trace.usable()
        values = values[values != 0]
        if len(values) and channel.sensor.kind in _USUAL_UNITS:
            size = np.median(np.abs(values) if channel.sensor.kind == "flow" else values) * channel.factor
            key = (trace.source, channel.sensor.kind, channel.unit, channel.stated)
            groups.setdefault(key, []).append(_Median(trace, float(size), bounds.of(channel.sensor)))
    for group in groups.values():
        _judge(group, net, log)
    _compare_tables([one for group in groups.values() for one in group], log)


def _judge(group: list[_Median], net: Network, log: ReadLog) -> None:
    """`group` holds the sensors of one kind and unit in one table."""
    kind = group[0].trace.channel.sensor.kind
    if kind == "head" and group[0].trace.channel.kind_from_title:
        _refuse_pressures_named_head(group, net)
    odd = [one for one in group if one.size > 0 and not one.range.low <= one.size <= one.range.high]
    most = len(odd) >= _MOST_SENSORS * len(group)
    impossible = [one for one in odd if one.size > one.range.ceiling]
    if kind == "demand" and sum(one.size for one in group) > group[0].range.ceiling:
        odd = impossible = group
    low = [one for one in odd if one.size < one.range.low]
    if kind in ("flow", "demand") and not most and not impossible:
        return  # single meters often differ from the model by this much
    if impossible or (most and (group[0].trace.channel.kind_from_title or (kind == "pressure" and len(low) > 1))):
        suspects = odd if most else impossible
        # One sensor that is frozen at a wild value is a fault, which cleaning deals with.
        frozen = not most and all(len(v := one.trace.usable()) > 5 and np.ptp(v) == 0 for one in suspects)
        if not group[0].trace.channel.stated and not frozen:
            tags = [one.trace.channel.tag for one in suspects]
            raise ScadaError(_message(suspects, net, whole=most or suspects is group), tags)
    if odd:
        log.notes.append(_message(odd, net, whole=most))


def _refuse_pressures_named_head(group: list[_Median], net: Network) -> None:
    """Gauges are often said to read "head". The name must not decide if the readings are closer to pressures."""
    nodes = [one.trace.channel.sensor.index for one in group]
    below = np.array([one.range.typical - one.size for one in group])
    if np.mean(np.abs(below - net.model.nodes.elevation[nodes]) < np.abs(below) / 2) > 0.5:
        raise ScadaError(
            f"{group[0].trace.source}: the name says head, but the readings look like pressures. "
            "Write pressure:ID or head:ID in the header, or rename the table."
        )


def _message(odd: list[_Median], net: Network, *, whole: bool) -> str:
    first = odd[0]
    channel, kind = first.trace.channel, first.trace.channel.sensor.kind
    key = kind if whole and not channel.stated else channel.sensor.label
    side = "low" if first.size < first.range.low else "high"
    text = (
        f"{first.trace.source}: the {kind} of {some(one.trace.channel.tag for one in odd)} is too {side} for "
        f"{net.name} in {channel.unit} ({channel.tag} reads about {first.size / channel.factor:.4g})."
    )
    fitting = _fitting_units(odd, net)
    if fitting:
        text += f" It looks like {' or '.join(fitting)}."
    if channel.kind_from_title:
        text += f" Only the table's name says {kind}: if these are pressures, rename it or write pressure:ID."
    if kind in ("pressure", "level") and all(_is_head(one, net) for one in odd):
        text += f" If it is a head, write head:{channel.sensor.element}."
    return (
        f"{text} Give the unit with --unit {key}={fitting[0] if fitting else 'UNIT'} (units=), or confirm it with "
        f"--unit {key}={channel.unit}."
    )


def _fitting_units(odd: list[_Median], net: Network) -> list[str]:
    """The usual units in which most readings are within bounds, the closest to the model first."""
    channel = odd[0].trace.channel
    raw = np.array([one.size for one in odd]) / channel.factor
    typical, low, high = np.array([(one.range.typical, one.range.low, one.range.high) for one in odd]).T
    known = (typical > 0) & (raw > 0)
    misfits = {}
    for name, factor in units.factors(net, channel.sensor).items():
        sizes, is_usual = raw * factor, name in _USUAL_UNITS[channel.sensor.kind].split()
        if is_usual and name != channel.unit and np.mean((sizes >= low) & (sizes <= high)) >= _MOST_SENSORS:
            misfits[name] = abs(np.log(np.median(sizes[known] / typical[known]))) if known.any() else 0.0
    best = sorted(misfits, key=misfits.__getitem__)
    return [name for name in best if misfits[name] <= misfits[best[0]] + _UNIT_TIE][:3]


def _is_head(one: _Median, net: Network) -> bool:
    elevation = net.model.nodes.elevation[one.trace.channel.sensor.index]
    return bool(one.size > one.range.high and max(one.range.low, 0) < one.size - elevation <= one.range.high)


def _compare_tables(sizes: list[_Median], log: ReadLog) -> None:
    """A unit that changes from one export to the next would pass for a leak."""
    first: dict[str, _Median] = {}
    for one in sorted(sizes, key=lambda one: one.trace.source):
        trace, sensor = one.trace, one.trace.channel.sensor
        if sensor.kind not in _UNIT_CHANGE or np.ptp(trace.stamps.wall[trace.rows]) < _MIN_COMPARED_SPAN:
            continue
        other, ratio = first.setdefault(sensor.label, one), _UNIT_CHANGE[sensor.kind]
        if min(one.size, other.size) > 0 and not 1 / ratio < one.size / other.size < ratio:
            log.notes.append(
                f"{trace.source} and {other.trace.source} differ in {sensor.kind} by as much as two units do. "
                "If their units differ, put them in the headers, as 'ID (unit)'."
            )


class _Bounds:
    def __init__(self, net: Network) -> None:
        self.model = net.model

    def of(self, sensor: Sensor) -> _Range:
        nodes, links, at = self.model.nodes, self.model.links, sensor.index
        if sensor.kind == "level":
            top = nodes.max_level[at]
            return _Range(_USUAL_FILL * top, 0, _MAX_FILL * top + _LEVEL_MARGIN, highest_level(top))
        if sensor.kind == "pressure":
            lowest, highest, ceiling = (heads[at] - nodes.elevation[at] for heads in self._heads)
            ceiling = (1 + _HEADROOM) * max(ceiling, 0) + _IMPOSSIBLE_MARGIN
            high = (1 + _HEADROOM) * max(highest, 0) + _DOUBTFUL_MARGIN
            low = _MIN_STATIC_SHARE * lowest if lowest > _IMPOSSIBLE_MARGIN and not self._has_narrow_feeds else 0
            return _Range(lowest, low, min(high, ceiling, max(_MAX_PRESSURE, (1 + _HEADROOM) * lowest)), ceiling)
        if sensor.kind == "head":
            lowest, _, ceiling = (heads[at] for heads in self._heads)
            ground = nodes.elevation[at]
            floor = min(lowest, ground + _MIN_STATIC_SHARE * (lowest - ground)) if np.isfinite(lowest) else ground
            low = -np.inf if self._has_narrow_feeds else floor - _DOUBTFUL_MARGIN
            return _Range(lowest, low, ceiling + _HEADROOM * abs(ceiling) + _IMPOSSIBLE_MARGIN, np.inf)
        total = self._peak_demands.sum()
        if sensor.kind == "demand":
            own = self._peak_demands[at]
            return _Range(
                own / 2, _MIN_FLOW_SHARE * own, _MAX_OF_DEMAND * own or np.inf, _MAX_OF_TOTAL * total or np.inf
            )
        if links.kind[at] == "pump":
            rated = links.curves[at][:, 0].max() if at in links.curves else np.nan
            low, high = (_MIN_FLOW_SHARE * rated, _MAX_OF_RATED * rated) if rated > 0 else (0, np.inf)
            return _Range(rated / 2, low, high, np.inf)
        area = np.pi / 4 * links.diameter[at] ** 2
        # The network's demand widens the range, because a diameter may be only nominal.
        low, high = min(_MIN_VELOCITY * area, 1e-3 * total), max(_MAX_VELOCITY * area, 2 * total)
        return _Range(_USUAL_VELOCITY * area, low, high, max(_IMPOSSIBLE_VELOCITY * area, _MAX_OF_TOTAL * total))

    @cached_property
    def _peak_demands(self) -> Array:
        return np.abs(self.model.demands_at(np.arange(0, 24, 2) * 3600)).max(axis=0)

    @cached_property
    def _has_narrow_feeds(self) -> bool:
        """Whether the pipes from the sources are so narrow that most of the pressure may be lost on the way."""
        links = self.model.links
        feeding = np.maximum(links.start, links.end) >= self.model.n_junctions
        area = np.pi / 4 * np.sum(links.diameter[feeding] ** 2)
        return bool(links.is_pipe[feeding].all() and self._peak_demands.sum() > _NARROW_FEED_VELOCITY * area)

    @cached_property
    def _heads(self) -> tuple[Array, Array, Array]:
        """For each node: the lowest and the highest head that feeds its pressure zone, and the highest possible."""
        model, nodes, links = self.model, self.model.nodes, self.model.links
        sources = np.arange(model.n_junctions, len(nodes.id))
        patterns = [*model.patterns, np.ones(1)]
        swing = np.array([(patterns[at].min(), patterns[at].max()) for at in nodes.head_pattern[sources]]).T
        low, high = nodes.elevation[sources] * swing + [nodes.min_level[sources], nodes.max_level[sources]]
        pumps, prvs = np.flatnonzero(links.kind == "pump"), np.flatnonzero(links.kind == "prv")
        inflows = model.demands.node[model.demands.base < 0]
        zone = graph.components(model, links.kind != "pump")
        ceiling = np.full(len(zone), -np.inf)
        np.maximum.at(ceiling, zone[sources], high)
        ceiling[zone[inflows]] = np.inf
        curves = [links.curves.get(pump) for pump in pumps.tolist()]
        lifts = [_UNBOUNDED_HEAD if curve is None else _MAX_LIFT_RATIO * curve[:, 1].max() for curve in curves]
        for _ in range(min(len(pumps), 20)):
            np.maximum.at(ceiling, zone[links.end[pumps]], ceiling[zone[links.start[pumps]]] + lifts)
        ceiling = np.where(np.abs(ceiling) < _UNBOUNDED_HEAD, ceiling, np.inf)[zone]
        zone = graph.components(model, ~np.isin(links.kind, ["pump", "prv"]))
        feeds, outlets = zone[[*sources, *links.end[prvs]]], nodes.elevation[links.end[prvs]] + links.setting[prvs]
        lowest, highest = np.full(len(zone), np.inf), np.full(len(zone), -np.inf)
        np.minimum.at(lowest, feeds, [*low, *np.minimum(np.abs(outlets), high.max())])
        np.maximum.at(highest, feeds, [*high, *np.where(np.isfinite(outlets), outlets, np.inf)])
        highest[zone[[*links.end[pumps], *inflows]]] = np.inf
        highest[highest == -np.inf] = np.inf
        return np.where(np.isfinite(lowest), lowest, -np.inf)[zone], highest[zone], ceiling
