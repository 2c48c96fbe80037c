"""The error model of a calibration: the shared one with groups of pipes, and only errors that a model can hold."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from leakkit._types import Array
from leakkit.calibration.balances import by_zone, supplied_zones
from leakkit.calibration.hydrants import WithHydrants
from leakkit.conditioning.conditions import Conditions, Points
from leakkit.conditioning.prediction import Jacobian
from leakkit.epanet.model import Model
from leakkit.error_model.districts import district_weights, link_weights
from leakkit.error_model.scales import CLASS_DEMAND, FIXED, WIDE
from leakkit.error_model.slow import Source
from leakkit.error_model.sources import Emitter, ErrorModel
from leakkit.network import graph

# Our estimates:
_STEADY_STD = 0.05  # of a class's mean demand: the part that its pattern misses at all hours
_GROUP_STD = 0.5  # of a pipe's own deviation: that of each factor that it shares, if every pipe is free
_OFF_SHARE = 0.05  # of its usual flow, below which a link is off and its meter has no offset
_DISTRICTS = 12  # whose pipes have aged alike
_HYDRANT_STD = 0.03  # of a hydrant's flow: the error of the meter on its standpipe
_THROTTLE_STD = 3.0  # times a throttled link's present resistance, so that the readings alone decide it


@dataclass(frozen=True, eq=False)
class Assumptions:
    """What may differ from the model. Instruments are numbered as the gauges and then the inputs."""

    groups: sparse.csr_array  # links × groups
    resistance_std: float  # the prior deviation of a log factor
    by_pipe: bool = True  # whether each pipe has a factor of its own
    by_district: bool = True  # whether the pipes of a district share one
    moves_demand: bool = True  # whether junctions and classes may take far other shares of it than in the model
    background: bool = True  # whether there may be steady outflows
    widen: bool = True  # whether a sensor that is far out of line is taken to have an offset, without a trial
    large_offsets: dict[int, float] = field(default_factory=dict)  # by faulty instrument, its offset's deviation
    statuses: dict[int, float] = field(default_factory=dict)  # OPEN or CLOSED, where the model has the other
    throttles: dict[int, float] = field(default_factory=dict)  # by link, the log of one more factor on its resistance


class CalibrationErrors(ErrorModel):
    def __init__(self, conditions: WithHydrants, states: Points, assumed: Assumptions) -> None:
        super().__init__(conditions, states, np.zeros(len(states), dtype=bool))
        self.conditions, self.assumed, model = conditions, assumed, conditions.net.model
        if not assumed.moves_demand:
            self.customers = by_zone(self.customers, conditions)
            self._class_loads = states.factors @ self.customers.loads
            self._first_leak = self._first_class + self._class_loads.shape[1]
        self.zones = supplied_zones(self.customers, conditions)
        self.unmetered = sum(self._demands, np.zeros((len(states), self.zones.shape[1])))  # states × junctions
        self.districts = link_weights(model, district_weights(model, _DISTRICTS)) * model.links.is_pipe[:, None]
        self._hydrants, self._draws = conditions.hydrants, conditions.draws(states)
        # States × instruments: whether it can have an offset there.
        self.has_offset = np.c_[np.ones((len(states), len(conditions.gauges))), _input_offsets(conditions, states)]

    def sensitivities(
        self, jacobian: Jacobian, leaks: Sequence[Emitter], shares: Array, exponent: float
    ) -> dict[str, Array]:
        return super().sensitivities(jacobian, leaks, shares, exponent) | {
            "group": np.array([state @ self.assumed.groups for state in jacobian.resistance]),
            "district": jacobian.resistance @ self.districts,
            "zone": (jacobian.outflow * self.unmetered[:, None]) @ self.zones.T,
            "hydrant": jacobian.outflow[:, :, self._hydrants],
        }

    def slow(self, fast_scales: Array, leaks: Sequence[Emitter]) -> list[Source]:
        assumed, kinds, gauges = self.assumed, self.conditions.kinds, len(self.conditions.gauges)
        usual = self.instruments.offset * self.has_offset
        large_offsets = np.array([assumed.large_offsets.get(at, 0.0) for at in range(usual.shape[1])]) * self.has_offset
        pipes = assumed.resistance_std * assumed.by_pipe * self.conditions.net.model.links.is_pipe[None]
        shared = assumed.resistance_std * (_GROUP_STD if assumed.by_district else 1)
        groups = np.full((1, assumed.groups.shape[1]), shared)
        districts = np.full((1, self.districts.shape[1]), shared * assumed.by_district)
        steady = np.full((1, len(self.customers.shapes)), _STEADY_STD)
        # Only another meter can tell a meter's offset from demand.
        has_second_meter = assumed.moves_demand and self.instruments.family.tolist().count("flow") > 1
        zones = np.full((1, len(self.zones)), CLASS_DEMAND * (assumed.moves_demand and len(self.zones) > 1))
        own = [
            Source("zone demand", "zone", zones, WIDE, is_applied=True),
            Source("resistance", "resistance", pipes, is_applied=True),
            Source("group resistance", "group", groups, WIDE, is_applied=True),
            Source("district resistance", "district", districts, WIDE, is_applied=True),
            Source("throttle", "throttle", np.full((1, len(assumed.throttles)), _THROTTLE_STD), FIXED, "fixed"),
            Source("hydrant", "hydrant", _HYDRANT_STD * self._draws, FIXED, "fixed"),
            Source("class steady", "class", steady, WIDE, is_applied=True),
            Source("offset", "gauge", usual[:1, :gauges] * (kinds == "pressure"), WIDE),
            Source("meter offset", "gauge", usual[:1, :gauges] * (kinds == "flow") * has_second_meter, WIDE),
            Source("input offset", "input", usual[:, gauges:], is_applied=True),
            Source("wide gauge", "gauge", large_offsets[:1, :gauges], FIXED, "fixed"),
            Source("wide input", "input", large_offsets[:, gauges:], FIXED, "fixed", is_applied=True),
        ]
        sources = {source.name: source for source in [*super().slow(fast_scales, leaks), *own]}
        for name in [name for name, source in sources.items() if source.scale == "stage"]:
            sources[name] = replace(sources[name], std=sources[name].std * self.has_offset[:, gauges:])
        # A total that a meter shows to be far off does not mean that the classes' shares in it are.
        is_total = np.arange(steady.shape[1]) == steady.shape[1] - 1
        for name in ("demand", "steady"):
            both = sources[f"class {name}"]
            sources[both.name] = replace(both, std=both.std * ~is_total)
            sources[f"total {name}"] = replace(both, name=f"total {name}", std=both.std * is_total, scale_std=WIDE)
        for name, is_free in (("background", assumed.background), ("base demand", assumed.moves_demand)):
            sources[name] = replace(sources[name], std=is_free * sources[name].std)
        return list(sources.values())

    def widen_offsets(self, residual: Array, seen: Array, suspect: Array) -> None:
        if self.assumed.widen:
            super().widen_offsets(residual, seen, suspect)
        far = np.flatnonzero(self._offset != self.instruments.offset).tolist()
        self.assumed = replace(
            self.assumed, large_offsets={at: float(self._offset[at]) for at in far} | self.assumed.large_offsets
        )


def _input_offsets(conditions: Conditions, states: Points) -> Array:
    """States × inputs that can have an offset: a sensor's, or that of one number in the network's file."""
    model, has_offset = conditions.net.model, np.zeros(states.inputs.shape)
    for at, one in enumerate(conditions.inputs):
        if one.outlet:
            continue  # it is fitted in each row
        if one.kind == "flow":
            has_offset[:, at] = one.is_measured * (np.abs(states.inputs[:, at]) > _OFF_SHARE * one.size)
        elif one.kind == "head":
            # A level that reads its tank's limit has shown that it is right.
            is_right = any(one.index in regime.at_limit for regime in conditions.regimes)
            has_offset[:, at] = (one.is_measured and not is_right) or model.nodes.kind[one.index] == "reservoir"
        else:
            has_offset[:, at] = one.is_measured or can_be_reset(model, one.index)
    return has_offset


def can_be_reset(model: Model, link: int) -> bool:
    """Whether all the link's settings are numbers in the file. A pump that is switched on runs at a speed of 1."""
    is_switched_pump = model.links.kind[link] == "pump" and link in graph.switched(model)
    return bool(model.working_settings(link)) and not is_switched_pump
