"""Errors that last for hours or weeks, and errors that neighbours share. See docs/methods/error-model.md.

More rows do not average them away, so a model without them grows too sure, or declares that nothing fits.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions, Points
from leakkit.conditioning.gauges import Gauge
from leakkit.conditioning.prediction import Jacobian, Leaks, Predictor
from leakkit.error_model.correlation import Correlations
from leakkit.error_model.districts import district_weights, pipe_districts
from leakkit.error_model.scales import FIXED, NARROW, POSITION_STD
from leakkit.error_model.signatures import transfer_jacobian
from leakkit.error_model.slow import Source
from leakkit.error_model.sources import Emitter, ErrorModel
from leakkit.network.sensors import Sensor

# Standard deviations before the data are seen, all our estimates.
# As shares of an instrument's expected offset, which is 0.1 m for a pressure and 0.2 m for a valve's setting:
_DRIFT, _WANDER, _CYCLE = 0.4, 0.1, 0.15  # over weeks, over hours, and with the time of day
_DRIFT_SHIFT = 0.3  # the part of the sensors' shift that is kept beside those, for its heavy tails
_DROOP = 1.0  # of a reducing valve at its usual flow
# As shares of demand:
_CLASS_HOURS, _CLASS_DAYS, _CLASS_SHAPE = 0.05, 0.04, 0.15
_DISTRICT_HOURS, _DISTRICT_DAYS, _DISTRICT_SHAPE, _DISTRICT_DEMAND = 0.07, 0.04, 0.08, 0.15
_STEADY_SHAPE = 0.3  # of the mean demand: a pattern that is near 0 at night can still be wrong there
_LEAKAGE = 0.15  # old leaks, spread along the pipes
DISTRICT_RESISTANCE = 0.4  # of its logarithm, in a district and again in the whole network
DISTRICTS = 16
_PIPES_SCALE_STD = 0.67  # about their family's mean; with that mean's own deviation it makes the usual 1.5
_BRIEF_USE_RATIO = 2.5  # such as a hose or a tank that fills for some hours, as a multiple of the steady use
_STEADY_USE_FLOW = 2e-6  # m³/s; times the network's demand, it gives the variance of all steady use


class LastingErrors(ErrorModel):
    """The error model with the lasting and the shared errors added. `group` gives each row's group."""

    def __init__(self, conditions: Conditions, states: Points, suspect: Array, surveyed: Array, group: Array) -> None:
        super().__init__(conditions, states, suspect, surveyed)
        model = conditions.net.model
        self._correlations = Correlations.of(conditions.index, group)
        nodes = district_weights(model, DISTRICTS)
        self._demand = sum(self._demands, np.zeros(self._along_pipes.shape))  # states × junctions, unmetered
        self._districts = nodes[: model.n_junctions]
        self._pipe_districts = pipe_districts(model, nodes)
        self._valves = [
            at
            for at, one in enumerate(conditions.inputs)
            if one.kind == "setting" and model.links.kind[one.index] == "prv" and not one.outlet
        ]
        self._valve_meters = _flow_meters(conditions, [conditions.inputs[at].index for at in self._valves])
        self._valve_load = np.zeros(states.inputs.shape)  # each reducing valve's flow, as a multiple of its usual one

    def update_states(self, states: Points, demand: Array, resistance: Array, leaks: Leaks) -> None:
        if self._valves:
            flows = np.nan_to_num(
                self._valve_meters(states, demand=demand, resistance=resistance, leaks=leaks).readings
            )
            self._valve_load[:, self._valves] = flows / (np.sqrt((flows**2).mean(axis=0)) + 1e-6)

    def sensitivities(
        self, jacobian: Jacobian, leaks: Sequence[Emitter], shares: Array, exponent: float
    ) -> dict[str, Array]:
        links = np.array([leak.link for leak in leaks], dtype=int)
        outflow = shares * np.maximum(jacobian.midpoint_pressure[:, links], 0) ** exponent
        moved = transfer_jacobian(self.conditions.net.model, jacobian.outflow, links) * outflow[:, None]
        return super().sensitivities(jacobian, leaks, shares, exponent) | {"position": moved}

    def slow(self, fast_scales: Array, leaks: Sequence[Emitter]) -> list[Source]:
        sizes = np.diag([POSITION_STD * leak.coefficient for leak in leaks])
        positions = [Source(f"position {at}", "position", size[None], FIXED) for at, size in enumerate(sizes)]
        # The demand that wanders for days takes the place of a step in it.
        shared = [source for source in super().slow(fast_scales, leaks) if source.name != "class shift"]
        shared = [replace(one, std=_DRIFT_SHIFT * one.std) if one.scale == "drift" else one for one in shared]
        sources = [*shared, *self._of_instruments(), *self._of_demand(), *self._of_districts(), *positions]
        if self.suspect.all():
            # A fitted leak then takes up what the districts would explain, so their scale says little of the pipes'.
            return sources
        # A few sensors cannot tell wrong pipes from wrong districts, and a model with the one has the other too.
        tied = partial(replace, family="pipes", scale_std=_PIPES_SCALE_STD)
        return [tied(one) if one.cause == "resistance" else one for one in sources]

    def _of_instruments(self) -> list[Source]:
        over, offset = self._correlations, self.instruments.offset[None]
        gauges = offset[:, : self._n_gauges] * self.conditions.is_sensor
        inputs = offset[:, self._n_gauges :] * ~self.conditions.unknown.all(axis=0)
        is_valve = np.isin(np.arange(inputs.shape[1]), self._valves)
        # A stopped pump's meter reads 0, however it has drifted.
        loggers = inputs * ~is_valve * np.where([one.kind == "flow" for one in self.conditions.inputs], 0, 1)
        of_gauge, of_input = (partial(Source, cause=cause, family="instruments") for cause in ("gauge", "input"))
        return [
            of_gauge("logger drift", std=_DRIFT * gauges, correlation=over.weeks),
            of_gauge("wander", std=_WANDER * gauges, correlation=over.hours),
            of_gauge("cycle", std=_CYCLE * gauges, correlation=over.daily),
            of_input("level drift", std=_DRIFT * loggers, shared_scale="logger drift", correlation=over.weeks),
            of_input("level cycle", std=_CYCLE * loggers, shared_scale="cycle", correlation=over.daily),
            of_input("input wander", std=_WANDER * inputs, correlation=over.hours),
            of_input("valve drift", std=_WANDER * inputs * is_valve, correlation=over.days),
            Source("droop", "input", _DROOP * inputs * self._valve_load, NARROW, is_applied=True),
        ]

    def _of_demand(self) -> list[Source]:
        over, loads, demand = self._correlations, self._class_loads, self._demand
        shape = _CLASS_SHAPE * np.hypot(loads, _STEADY_SHAPE)
        of_demand = partial(Source, scale_std=NARROW, family="demand")
        by_class = partial(of_demand, cause="class", is_applied=True)
        by_district = partial(of_demand, cause="outflow", basis=self._districts)
        return [
            by_class("class hours", std=_CLASS_HOURS * loads, correlation=over.hours),
            by_class("class days", std=_CLASS_DAYS * loads, correlation=over.days),
            by_class("class shape", std=shape, correlation=over.daily),
            by_class("class weekend", std=_CLASS_SHAPE * loads, correlation=over.weekend),
            by_district("district hours", std=_DISTRICT_HOURS * demand, correlation=over.hours),
            by_district("district days", std=_DISTRICT_DAYS * demand, correlation=over.days),
            by_district("district shape", std=_DISTRICT_SHAPE * demand, correlation=over.daily),
            by_district("district weekend", std=_DISTRICT_SHAPE * demand, correlation=over.weekend),
            of_demand("passing use", "outflow", _BRIEF_USE_RATIO * self._steady_use(), correlation=over.hours),
            of_demand("steady use", "outflow", self._steady_use(), correlation=over.days),
        ]

    def _steady_use(self) -> Array:
        """Running cisterns and weeping joints come and go one by one, so their variance grows as the demand does."""
        return np.sqrt(_STEADY_USE_FLOW * self.customers.total * self.customers.pipe_share)[None]

    def _of_districts(self) -> list[Source]:
        is_pipe, demand = self.conditions.net.model.links.is_pipe[None], self._demand
        applied, along = partial(Source, is_applied=True), self.customers.pipe_share[None] * self.customers.total
        everywhere = np.c_[self._districts, np.ones(len(self._districts))]
        return [
            applied("district resistance", "resistance", DISTRICT_RESISTANCE * is_pipe, basis=self._pipe_districts),
            applied("district demand", "outflow", _DISTRICT_DEMAND * demand, NARROW, basis=self._districts),
            applied("leakage", "outflow", _LEAKAGE * along, NARROW, basis=everywhere),
        ]


def _flow_meters(conditions: Conditions, links: list[int]) -> Predictor:
    """A predictor whose gauges are the flows of `links`."""
    gauges = tuple(Gauge.at(Sensor("flow", conditions.net.link_ids[link], link)) for link in links)
    return Predictor(replace(conditions, gauges=gauges))
