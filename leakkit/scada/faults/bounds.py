"""Where each sensor's readings should lie, from elevations, source heads and sizes, without solving anything."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from leakkit._types import Array
from leakkit.network import Network, graph
from leakkit.network.sensors import Sensor

# These limits are our estimates, and wide, since right data must never be refused.
_MAX_PRESSURE_M = 400.0  # where pumps give no bound
_STATIC_EXCESS_SHARE = 0.2  # by which a pressure may exceed the static one
_DOUBTFUL_MARGIN_M, _IMPOSSIBLE_MARGIN_M = 5.0, 15.0  # beyond that excess
_MIN_STATIC_SHARE = 0.15  # of the static pressure, that is left after friction
_MIN_VELOCITY, _USUAL_VELOCITY, _MAX_VELOCITY, _IMPOSSIBLE_VELOCITY = 1e-3, 0.5, 10, 30  # m/s
_NARROW_FEED_VELOCITY = 3  # m/s at peak demand, in the pipes from the sources
_USUAL_FILL_SHARE, _MAX_FILL_SHARE = 0.6, 1.3  # of a tank's height
_LEVEL_MARGIN_M = 0.5  # above the greatest fill
_MIN_FLOW_SHARE = 1 / 200  # of a junction's peak demand or a pump's rated flow
_MAX_OWN_DEMAND_RATIO = 20  # a metered demand over the junction's peak demand in the model
_MAX_RATED_FLOW_RATIO = 5  # a pump's flow over the largest flow of its curve
_LOW_TOTAL_DEMAND_RATIO, _HIGH_TOTAL_DEMAND_RATIO = 1e-3, 2  # a pipe's usual flow over the whole network's demand
_MAX_TOTAL_DEMAND_RATIO = 10  # the same ratio, above which a flow is impossible
_MAX_LIFT_RATIO = 1.5  # a pump's lift over the highest head of its curve
_UNBOUNDED_HEAD_M = 1e4  # stands for the lift of a pump that has no curve
_EXCESSIVE_RATIO = 10  # a flow over the meter's typical flow
_MAX_PUMP_STAGES = 20  # pumps in series
_PEAK_TIMES = np.arange(0, 24, 2) * 3600  # s, at which the peak demand is looked for


@dataclass(frozen=True)
class ExpectedRange:
    """Where a sensor's usual reading should be, in SI."""

    typical: float  # NaN if the model does not say
    low: float
    high: float
    ceiling: float  # above this it cannot be, whatever the valves are set to


_DISTRICT_RANGES = {"pressure": ExpectedRange(40.0, 8.0, 150.0, _MAX_PRESSURE_M / 2)}
_DISTRICT_RANGES |= dict.fromkeys(["flow", "demand"], ExpectedRange(0.01, 0.0, 5.0, np.inf))


def highest_level(max_level: float) -> float:
    """The highest reading (m) that is believed of a tank, which may be taller than the model says."""
    return 2 * max_level + 2


class DistrictBounds:
    """The ranges of an ordinary district, for readings without a network."""

    def of(self, sensor: Sensor) -> ExpectedRange:
        return _DISTRICT_RANGES.get(sensor.kind, ExpectedRange(np.nan, -np.inf, np.inf, np.inf))

    def typical_flow(self, sensor: Sensor) -> float:
        return self.of(sensor).typical

    def excessive_flow(self, sensor: Sensor) -> float:
        return self.of(sensor).high


class NetworkBounds:
    """The range in which the network's model expects each sensor's readings."""

    def __init__(self, net: Network) -> None:
        self.model = net.model

    def typical_flow(self, sensor: Sensor) -> float:
        """The size of the flow (m³/s) that a meter should see. No meter sees much more than the whole network uses."""
        sizes = np.array([self.of(sensor).typical, self.peak_demands.sum()])
        return float(min(sizes[sizes > 0], default=np.nan))

    def excessive_flow(self, sensor: Sensor) -> float:
        return _EXCESSIVE_RATIO * self.typical_flow(sensor)

    def of(self, sensor: Sensor) -> ExpectedRange:
        nodes, links, at = self.model.nodes, self.model.links, sensor.index
        if sensor.kind == "level":
            top = nodes.max_level[at]
            return ExpectedRange(
                _USUAL_FILL_SHARE * top, 0, _MAX_FILL_SHARE * top + _LEVEL_MARGIN_M, highest_level(top)
            )
        if sensor.kind == "pressure":
            lowest, highest, ceiling = (heads[at] - nodes.elevation[at] for heads in self._heads)
            ceiling = (1 + _STATIC_EXCESS_SHARE) * max(ceiling, 0) + _IMPOSSIBLE_MARGIN_M
            high = (1 + _STATIC_EXCESS_SHARE) * max(highest, 0) + _DOUBTFUL_MARGIN_M
            low = _MIN_STATIC_SHARE * lowest if lowest > _IMPOSSIBLE_MARGIN_M and not self._has_narrow_feeds else 0
            return ExpectedRange(
                lowest, low, min(high, ceiling, max(_MAX_PRESSURE_M, (1 + _STATIC_EXCESS_SHARE) * lowest)), ceiling
            )
        if sensor.kind == "head":
            lowest, _, ceiling = (heads[at] for heads in self._heads)
            ground = nodes.elevation[at]
            floor = min(lowest, ground + _MIN_STATIC_SHARE * (lowest - ground)) if np.isfinite(lowest) else ground
            low = -np.inf if self._has_narrow_feeds else floor - _DOUBTFUL_MARGIN_M
            return ExpectedRange(
                lowest, low, ceiling + _STATIC_EXCESS_SHARE * abs(ceiling) + _IMPOSSIBLE_MARGIN_M, np.inf
            )
        total = self.peak_demands.sum()
        if sensor.kind == "demand":
            own = self.peak_demands[at]
            return ExpectedRange(
                own / 2,
                _MIN_FLOW_SHARE * own,
                _MAX_OWN_DEMAND_RATIO * own or np.inf,
                _MAX_TOTAL_DEMAND_RATIO * total or np.inf,
            )
        if links.kind[at] == "pump":
            rated = links.curves[at][:, 0].max() if at in links.curves else np.nan
            low, high = (_MIN_FLOW_SHARE * rated, _MAX_RATED_FLOW_RATIO * rated) if rated > 0 else (0, np.inf)
            return ExpectedRange(rated / 2, low, high, np.inf)
        area = np.pi / 4 * links.diameter[at] ** 2
        # The network's demand widens the range, because a diameter may be only nominal.
        low, high = (
            min(_MIN_VELOCITY * area, _LOW_TOTAL_DEMAND_RATIO * total),
            max(_MAX_VELOCITY * area, _HIGH_TOTAL_DEMAND_RATIO * total),
        )
        return ExpectedRange(
            _USUAL_VELOCITY * area, low, high, max(_IMPOSSIBLE_VELOCITY * area, _MAX_TOTAL_DEMAND_RATIO * total)
        )

    @cached_property
    def peak_demands(self) -> Array:
        return np.abs(self.model.demands_at(_PEAK_TIMES)).max(axis=0)

    @cached_property
    def _has_narrow_feeds(self) -> bool:
        """Whether the pipes from the sources are so narrow that most of the pressure may be lost on the way."""
        links = self.model.links
        feeding = np.maximum(links.start, links.end) >= self.model.n_junctions
        area = np.pi / 4 * np.sum(links.diameter[feeding] ** 2)
        return bool(links.is_pipe[feeding].all() and self.peak_demands.sum() > _NARROW_FEED_VELOCITY * area)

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
        lifts = [_UNBOUNDED_HEAD_M if curve is None else _MAX_LIFT_RATIO * curve[:, 1].max() for curve in curves]
        for _ in range(min(len(pumps), _MAX_PUMP_STAGES)):
            np.maximum.at(ceiling, zone[links.end[pumps]], ceiling[zone[links.start[pumps]]] + lifts)
        ceiling = np.where(np.abs(ceiling) < _UNBOUNDED_HEAD_M, ceiling, np.inf)[zone]
        zone = graph.components(model, ~np.isin(links.kind, ["pump", "prv"]))
        feeds, outlets = zone[[*sources, *links.end[prvs]]], nodes.elevation[links.end[prvs]] + links.setting[prvs]
        lowest, highest = np.full(len(zone), np.inf), np.full(len(zone), -np.inf)
        np.minimum.at(lowest, feeds, [*low, *np.minimum(np.abs(outlets), high.max())])
        np.maximum.at(highest, feeds, [*high, *np.where(np.isfinite(outlets), outlets, np.inf)])
        highest[zone[[*links.end[pumps], *inflows]]] = np.inf
        highest[highest == -np.inf] = np.inf
        return np.where(np.isfinite(lowest), lowest, -np.inf)[zone], highest[zone], ceiling
