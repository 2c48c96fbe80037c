"""The water balance of the zones between flow meters, from the readings alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from leakkit._types import Array
from leakkit.network import Network, graph
from leakkit.scada.cells.times import HOUR, SECOND
from leakkit.scada.faults.interpolation import Interpolator, pattern_factors, spaced_times
from leakkit.scada.records import Record
from leakkit.scada.timezones import TimeAxis

# These limits are our estimates.
_WINDOW_DURATION = 2 * HOUR  # over which a balance is drawn
_MIN_WINDOWS, _MAX_WINDOWS = 8, 1000  # the latter is a time budget
_DEFICIT_SHARE = 0.3  # a zone has a deficit if its outflow exceeds its inflow by this share of the meter's flow
_MIN_DEFICIT_WINDOW_SHARE = 0.15  # of the windows, that must have a deficit for a meter to be suspect
MAX_REMAINING_MISFIT = 0.4  # share of a balance's misfit that the right correction may leave
_MAX_WORSENING_RATIO = 1.1  # by which the misfit of the zone on the meter's other side may grow


@dataclass
class Zone:
    """A part of the network whose every inlet, outlet and tank is logged."""

    net: Network
    axis: TimeAxis
    base_demands: Array  # the model's, by pattern, at the junctions without a meter (m³/s)
    meters: list[tuple[Interpolator, int]] = field(default_factory=list)  # with 1 for an inflow and -1 for an outflow
    tanks: list[Interpolator] = field(default_factory=list)

    @property
    def sensors(self) -> list[Interpolator]:
        return [*(meter for meter, _ in self.meters), *self.tanks]

    def sign_of(self, record: Record) -> int:
        return sum(sign for meter, sign in self.meters if meter.record is record)

    def demand(self, middles: Array, duration: int) -> Array:
        """The model's demand (m³/s) in the intervals around `middles`, which is what it expects `use` to be."""
        early, late = (pattern_factors(middles + side * duration // 4, self.net, self.axis) for side in (-1, 1))
        return (early + late) @ self.base_demands / 2

    def use(self, middles: Array, duration: int) -> Array:
        """Inflow less outflow and storage (m³/s), in the intervals around `middles`. It cannot be negative."""
        use = sum((sign * meter.mean(middles, duration) for meter, sign in self.meters), np.zeros(len(middles)))
        for tank in self.tanks:
            stored = self._volume(tank, middles + duration // 2) - self._volume(tank, middles - duration // 2)
            use -= stored / (duration / SECOND)
        return use

    def _volume(self, tank: Interpolator, times: Array) -> Array:
        sensor, nodes = tank.record.channel.sensor, self.net.model.nodes
        level = tank.at(times) - (nodes.elevation[sensor.index] if sensor.kind == "head" else 0)
        if (curve := nodes.volume_curves.get(sensor.index)) is not None:
            return np.interp(level, curve[:, 0], curve[:, 1])
        return np.pi / 4 * nodes.diameter[sensor.index] ** 2 * level


def closed_zones(records: Sequence[Record], net: Network, axis: TimeAxis) -> list[Zone]:
    """The zones that have a balance. Each record needs at least two readings."""
    model, nodes, links = net.model, net.model.nodes, net.model.links
    sensors = [record.channel.sensor for record in records]
    label = graph.zones(model, np.array([one.index for one in sensors if one.kind == "flow"], dtype=int))
    demands, totals = model.demands, np.zeros((label.max() + 1, len(model.patterns) + 1))
    unmetered = ~np.isin(demands.node, [one.index for one in sensors if one.kind == "demand"])
    np.add.at(totals, (label[demands.node[unmetered]], demands.pattern[unmetered]), demands.base[unmetered])
    zones = [Zone(net, axis, row) for row in totals]
    unlogged = nodes.kind != "junction"
    unlogged[demands.node[unmetered & (demands.base < 0)]] = True
    for record, sensor in zip(records, sensors, strict=True):
        at = sensor.index
        if sensor.kind == "flow" and label[links.start[at]] != label[links.end[at]]:
            zones[label[links.start[at]]].meters.append((Interpolator(record), -1))
            zones[label[links.end[at]]].meters.append((Interpolator(record), 1))
        elif sensor.kind == "demand":
            zones[label[at]].meters.append((Interpolator(record), -1))
        elif not sensor.on_link and nodes.kind[at] == "tank" and unlogged[at]:
            zones[label[at]].tanks.append(Interpolator(record))
            unlogged[at] = False
    is_open = np.bincount(label, unlogged, len(zones)) > 0
    return [zone for zone, opened in zip(zones, is_open, strict=True) if zone.meters and not opened]


class MeterBalance(NamedTuple):
    """The balances of the zones beside one meter, against which other flows for that meter can be tried.

    `flow` is the meter's mean flow in each window. The lists have an item for each zone: the meter's sign in it, its
    use by the readings, and its demand by the model.
    """

    flow: Array
    zones: list[Zone]
    signs: list[int]
    uses: list[Array]
    demands: list[Array]  # the model's

    def uses_with(self, flow: Array) -> list[Array]:
        """Each zone's use if the meter had read `flow`."""
        return [use + sign * (flow - self.flow) for use, sign in zip(self.uses, self.signs, strict=True)]

    def misfits(self, flow: Array) -> Array:
        """How far each zone's use would be from the model's demand (RMS)."""
        return np.array([rms(use - demand) for use, demand in zip(self.uses_with(flow), self.demands, strict=True)])

    def has_deficit(self, flow: Array) -> bool:
        """Whether a zone would often give out more water than it gets. No leak can cause that."""
        return any(
            np.mean(use < -_DEFICIT_SHARE * rms(flow)) >= _MIN_DEFICIT_WINDOW_SHARE for use in self.uses_with(flow)
        )

    def improves_with(self, flow: Array) -> bool:
        """Whether `flow` brings one zone much nearer to the model's demand, and takes none much further from it."""
        before, after = self.misfits(self.flow), self.misfits(flow)
        return bool((after < MAX_REMAINING_MISFIT * before).any() and (after <= _MAX_WORSENING_RATIO * before).all())


def balance_of(record: Record, zones: list[Zone]) -> MeterBalance | None:
    """The balances of `zones` over the meter's record, or None if too few windows have all their readings."""
    window = max(_WINDOW_DURATION, *(2 * one.step for zone in zones for one in zone.sensors))
    middles = spaced_times(record.times[0] + window // 2, record.times[-1] - window // 2, window, _MAX_WINDOWS)
    uses = [(zone, zone.use(middles, window)) for zone in zones]
    uses = [(zone, use) for zone, use in uses if np.isfinite(use).sum() >= _MIN_WINDOWS]
    known = np.isfinite(sum((use for _, use in uses), np.zeros(len(middles))))
    if not uses or known.sum() < _MIN_WINDOWS:
        return None
    flow, zones = Interpolator(record).mean(middles[known], window), [zone for zone, _ in uses]
    signs, demands = [zone.sign_of(record) for zone in zones], [zone.demand(middles[known], window) for zone in zones]
    return MeterBalance(flow, zones, signs, [use[known] for _, use in uses], demands)


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
