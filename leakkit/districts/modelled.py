"""What a network says of zones: where its meters part it, and each part's tanks, mains, loggers and neighbours."""

import math

import numpy as np

from leakkit._checks import first_few
from leakkit._types import Array
from leakkit.conditioning.zones import mean_demands
from leakkit.districts.zone import Logger, Zone
from leakkit.network import Network, graph
from leakkit.network.sensors import Sensor, find_sensors
from leakkit.scada import Scada


class MeteredNetwork:
    def __init__(self, net: Network, scada: Scada) -> None:
        self._net, self._model, self._usual = net, net.model, scada.readings.mean()
        self._sensors = find_sensors(net, scada.readings.columns)
        self._demand = np.zeros(len(net.node_ids))
        self._demand[: net.n_junctions] = mean_demands(net.model)
        self._pressure_zone = graph.components(net.model, graph.pipework(net.model) & ~graph.always_closed(net.model))

    def zones(self) -> list[Zone]:
        """The parts between the flow meters that have customers or mains, each named after its inlets."""
        meters = [one for one in self._sensors if one.kind == "flow"]
        label, found = graph.zones(self._model, np.array([one.index for one in meters], int)), dict[int, Zone]()
        names: set[str] = set()
        for part in range(label.max() + 1):
            inside = label == part
            has_reservoir = (self._model.nodes.kind[inside] == "reservoir").any()
            if not ((self._demand[inside] > 0).any() or (self._mains_km(inside) and not has_reservoir)):
                continue
            zone = found[part] = Zone("", self._signs(meters, inside), knows_neighbours=True)
            self._describe(zone, inside)
            inlets = [one for one, sign in zone.meters.items() if sign * self._usual[one] > 0] or zone.tanks
            zone.name = " + ".join(one.partition(":")[2] for one in inlets)
            if not zone.name or zone.name in names:
                zone.name = f"{zone.name} around {self._net.node_ids[np.argmax(inside)]}".strip()
            names.add(zone.name)
        for first, second in set(zip(label[self._model.links.start], label[self._model.links.end], strict=True)):
            if first in found and second in found:
                found[first].neighbours.add(found[second].name)
        return list(found.values())

    def complete(self, zone: Zone) -> None:
        """Add what the table leaves out, if the zone's meters close off a part of the network."""
        meters = [one for one in self._sensors if one.kind == "flow" and one.label in zone.meters]
        label, links = graph.zones(self._model, np.array([one.index for one in meters], int)), self._model.links
        inner = [(links.end if zone.meters[one.label] > 0 else links.start)[one.index] for one in meters]
        inside = np.isin(label, label[inner])
        is_closed = bool(meters) and self._signs(meters, inside) == {
            one.label: zone.meters[one.label] for one in meters
        }
        if is_closed and not (self._model.nodes.kind[inside] == "reservoir").any():
            self._describe(zone, inside)
        elif not zone.unread:
            zone.warnings.append(
                f"Its meters close off no part of {self._net.name}, so no tank's storage is allowed for. Check that "
                "each inflow's link points into the zone, and that no meter is missing."
            )

    def _signs(self, meters: list[Sensor], inside: Array) -> dict[str, int]:
        links = self._model.links
        signs = {one.label: int(inside[links.end[one.index]]) - int(inside[links.start[one.index]]) for one in meters}
        return {label: sign for label, sign in signs.items() if sign}

    def _mains_km(self, inside: Array) -> float:
        """A pipe on the boundary counts half."""
        links = self._model.links
        return float(links.length * links.is_pipe @ (0.5 * inside[links.start] + 0.5 * inside[links.end]) / 1e3)

    def _describe(self, zone: Zone, inside: Array) -> None:
        nodes, own = self._model.nodes, [one for one in self._sensors if not one.on_link and inside[one.index]]
        is_read = np.zeros(len(inside), bool)
        for one in own:
            if one.kind == "demand" and one.label not in zone.sensors and self._usual[one.label] < 0:
                zone.meters[one.label] = -1  # a supply that the model has as a negative demand
            elif one.kind == "demand" and one.label not in zone.sensors:
                zone.large_users.append(one.label)
            elif nodes.kind[one.index] == "tank" and not is_read[one.index]:
                zone.tanks.append(one.label)
            is_read[one.index] |= one.kind == "demand" or nodes.kind[one.index] == "tank"
        is_source = (nodes.kind == "reservoir") | (self._demand < 0)
        for what, is_open in (("the level of", nodes.kind == "tank"), ("a meter on the supply from", is_source)):
            if (unread := inside & is_open & ~is_read).any():
                zone.unread.append(f"{what} {first_few(self._net.node_ids[unread])}")
        is_known = not np.isnan([zone.night_use, zone.connections, zone.households]).all()
        if not is_known and zone.large_users and not (inside & (self._demand > 0) & ~is_read).any():
            zone.night_use = 0.0  # every customer is logged
        zone.mains_km = self._mains_km(inside) if math.isnan(zone.mains_km) else zone.mains_km
        zone.loggers = zone.loggers or self._loggers(own, inside)

    def _loggers(self, sensors: list[Sensor], inside: Array) -> list[Logger]:
        """Each stands for the customers of its pressure zone, at their mean height."""
        elevation, found = self._model.nodes.elevation, []
        gauges = [one for one in sensors if one.kind in ("pressure", "head") and one.index < self._net.n_junctions]
        parts = self._pressure_zone[[one.index for one in gauges]]
        for one, part in zip(gauges, parts, strict=True):
            served = self._demand.clip(0) * inside * (self._pressure_zone == part)
            if served.any():
                offset = elevation[one.index] * (one.kind == "pressure") - np.average(elevation, weights=served)
                found.append(Logger(one.label, float(offset), float(served.sum() / np.sum(parts == part))))
        return found
