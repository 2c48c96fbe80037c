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
from leakkit.scada.traces import Ledger, Trace

_HIGHEST = 400.0  # m of pressure, where pumps give no bound
_USUAL = {"pressure": "m bar psi kPa ft mbar MPa Pa", "head": "m ft", "level": "m ft cm mm"}
_USUAL |= dict.fromkeys(["flow", "demand"], "L/s m3/h L/h L/min m3/d gpm m3/s")


@dataclass(frozen=True)
class _Range:
    """Where a sensor's usual reading should be, in SI."""

    typical: float  # NaN if the model does not say
    low: float
    high: float
    ceiling: float  # above this it cannot be, whatever the valves are set to


@dataclass(frozen=True)
class _Doubt:
    trace: Trace
    size: float
    range: _Range


def check_units(traces: Sequence[Trace], net: Network, ledger: Ledger) -> None:
    bounds = _Bounds(net)
    groups: dict[tuple[str, str, str, bool], list[_Doubt]] = {}
    for trace in traces:
        channel, values = trace.channel, trace.usable()
        values = values[values != 0]
        if len(values) and channel.sensor.kind in _USUAL:
            size = np.median(np.abs(values) if channel.sensor.kind == "flow" else values) * channel.factor
            key = (trace.source, channel.sensor.kind, channel.unit, channel.stated)
            groups.setdefault(key, []).append(_Doubt(trace, float(size), bounds.of(channel.sensor)))
    for group in groups.values():
        _judge(group, net, ledger)
    _compare_tables([one for group in groups.values() for one in group], ledger)


def _judge(group: list[_Doubt], net: Network, ledger: Ledger) -> None:
    """`group` holds the sensors of one kind and unit in one table."""
    kind = group[0].trace.channel.sensor.kind
    if kind == "head" and group[0].trace.channel.titled:
        _refuse_pressures_named_head(group, net)
    odd = [one for one in group if one.size > 0 and not one.range.low <= one.size <= one.range.high]
    most = len(odd) >= 0.8 * len(group)
    impossible = [one for one in odd if one.size > one.range.ceiling]
    if kind == "demand" and sum(one.size for one in group) > group[0].range.ceiling:
        odd = impossible = group
    low = [one for one in odd if one.size < one.range.low]
    if kind in ("flow", "demand") and not most and not impossible:
        return  # single meters often differ from the model by this much
    if impossible or (most and (group[0].trace.channel.titled or (kind == "pressure" and len(low) > 1))):
        suspects = odd if most else impossible
        # One sensor that is frozen at a wild value is a fault, which cleaning deals with.
        frozen = not most and all(len(v := one.trace.usable()) > 5 and np.ptp(v) == 0 for one in suspects)
        if not group[0].trace.channel.stated and not frozen:
            tags = [one.trace.channel.tag for one in suspects]
            raise ScadaError(_message(suspects, net, whole=most or suspects is group), tags)
    if odd:
        ledger.notes.append(_message(odd, net, whole=most))


def _refuse_pressures_named_head(group: list[_Doubt], net: Network) -> None:
    """Gauges are often said to read "head". The name must not decide if the readings are closer to pressures."""
    nodes = [one.trace.channel.sensor.index for one in group]
    below = np.array([one.range.typical - one.size for one in group])
    if np.mean(np.abs(below - net.model.nodes.elevation[nodes]) < np.abs(below) / 2) > 0.5:
        raise ScadaError(
            f"{group[0].trace.source}: the name says head, but the readings look like pressures. "
            "Write pressure:ID or head:ID in the header, or rename the table."
        )


def _message(odd: list[_Doubt], net: Network, *, whole: bool) -> str:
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
    if channel.titled:
        text += f" Only the table's name says {kind}: if these are pressures, rename it or write pressure:ID."
    if kind in ("pressure", "level") and all(_is_head(one, net) for one in odd):
        text += f" If it is a head, write head:{channel.sensor.element}."
    return (
        f"{text} Give the unit with --unit {key}={fitting[0] if fitting else 'UNIT'} (units=), or confirm it with "
        f"--unit {key}={channel.unit}."
    )


def _fitting_units(odd: list[_Doubt], net: Network) -> list[str]:
    """The usual units in which most readings are within bounds, the closest to the model first."""
    channel = odd[0].trace.channel
    raw = np.array([one.size for one in odd]) / channel.factor
    typical, low, high = np.array([(one.range.typical, one.range.low, one.range.high) for one in odd]).T
    known = (typical > 0) & (raw > 0)
    misfits = {}
    for name, factor in units.factors(net, channel.sensor).items():
        sizes = raw * factor
        if (
            name in _USUAL[channel.sensor.kind].split()
            and name != channel.unit
            and np.mean((sizes >= low) & (sizes <= high)) >= 0.8
        ):
            misfits[name] = abs(np.log(np.median(sizes[known] / typical[known]))) if known.any() else 0.0
    best = sorted(misfits, key=misfits.__getitem__)
    return [name for name in best if misfits[name] <= misfits[best[0]] + 0.3][:3]


def _is_head(one: _Doubt, net: Network) -> bool:
    elevation = net.model.nodes.elevation[one.trace.channel.sensor.index]
    return bool(one.size > one.range.high and max(one.range.low, 0) < one.size - elevation <= one.range.high)


def _compare_tables(sizes: list[_Doubt], ledger: Ledger) -> None:
    """A unit that changes from one export to the next would pass for a leak."""
    first: dict[str, _Doubt] = {}
    for one in sorted(sizes, key=lambda one: one.trace.source):
        trace, sensor = one.trace, one.trace.channel.sensor
        if sensor.kind not in ("pressure", "flow") or np.ptp(trace.stamps.wall[trace.rows]) < 20 * HOUR:
            continue
        other = first.setdefault(sensor.label, one)
        ratio = 3 if sensor.kind == "flow" else 1.35
        if min(one.size, other.size) > 0 and not 1 / ratio < one.size / other.size < ratio:
            ledger.notes.append(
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
            return _Range(0.6 * top, 0, 1.3 * top + 0.5, 2 * top + 2)
        if sensor.kind == "pressure":
            lowest, highest, ceiling = (heads[at] - nodes.elevation[at] for heads in self._heads)
            ceiling = 1.2 * max(ceiling, 0) + 15
            high = min(1.2 * max(highest, 0) + 5, ceiling, max(_HIGHEST, 1.2 * lowest))
            return _Range(lowest, 0.15 * lowest if lowest > 15 and not self._is_strained else 0, high, ceiling)
        if sensor.kind == "head":
            lowest, _, ceiling = (heads[at] for heads in self._heads)
            ground = nodes.elevation[at]
            floor = min(lowest, ground + 0.15 * (lowest - ground)) - 5 if np.isfinite(lowest) else ground - 5
            return _Range(lowest, -np.inf if self._is_strained else floor, ceiling + 0.2 * abs(ceiling) + 15, np.inf)
        total = self._peak_demands.sum()
        if sensor.kind == "demand":
            own = self._peak_demands[at]
            return _Range(own / 2, own / 200, 20 * own or np.inf, 10 * total or np.inf)
        if links.kind[at] == "pump":
            rated = links.curves[at][:, 0].max() if at in links.curves else np.nan
            known = rated > 0
            return _Range(rated / 2, rated / 200 if known else 0, 5 * rated if known else np.inf, np.inf)
        area = np.pi / 4 * links.diameter[at] ** 2
        # Between 1 mm/s and 10 m/s, unless the network's demand says that the diameter is only nominal.
        low, high = min(1e-3 * area, 1e-3 * total), max(10 * area, 2 * total)
        return _Range(0.5 * area, low, high, max(30 * area, 10 * total))

    @cached_property
    def _peak_demands(self) -> Array:
        return np.abs(self.model.demands_at(np.arange(0, 24, 2) * 3600)).max(axis=0)

    @cached_property
    def _is_strained(self) -> bool:
        """Whether the pipes from the sources are so narrow that most of the pressure may be lost on the way."""
        links = self.model.links
        feeding = np.maximum(links.start, links.end) >= self.model.n_junctions
        area = np.pi / 4 * np.sum(links.diameter[feeding] ** 2)
        return bool(links.is_pipe[feeding].all() and self._peak_demands.sum() > 3 * area)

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
        lifts = [1.5 * links.curves[pump][:, 1].max() if pump in links.curves else 1e4 for pump in pumps.tolist()]
        for _ in range(min(len(pumps), 20)):
            np.maximum.at(ceiling, zone[links.end[pumps]], ceiling[zone[links.start[pumps]]] + lifts)
        ceiling = np.where(np.abs(ceiling) < 1e4, ceiling, np.inf)[zone]
        zone = graph.components(model, ~np.isin(links.kind, ["pump", "prv"]))
        feeds, outlets = zone[[*sources, *links.end[prvs]]], nodes.elevation[links.end[prvs]] + links.setting[prvs]
        lowest, highest = np.full(len(zone), np.inf), np.full(len(zone), -np.inf)
        np.minimum.at(lowest, feeds, [*low, *np.minimum(np.abs(outlets), high.max())])
        np.maximum.at(highest, feeds, [*high, *np.where(np.isfinite(outlets), outlets, np.inf)])
        highest[zone[[*links.end[pumps], *inflows]]] = np.inf
        highest[highest == -np.inf] = np.inf
        return np.where(np.isfinite(lowest), lowest, -np.inf)[zone], highest[zone], ceiling
