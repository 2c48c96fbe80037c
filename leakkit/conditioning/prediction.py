"""What the gauges read at given points, in a network that may differ from its model and may leak."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.conditioning.boundaries import Input
from leakkit.conditioning.conditions import Conditions, Points, Regime
from leakkit.conditioning.gauges import Gauge
from leakkit.epanet.model import Model
from leakkit.errors import HydraulicError
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.kernel.tables import LANES
from leakkit.hydraulics.response import Changes, Gradient, respond
from leakkit.hydraulics.scenario import Scenario, Solution
from leakkit.hydraulics.snapshot import running_setting
from leakkit.network import Network
from leakkit.network.sensors import Sensor

_VALUES_AT_ONCE = 2_000_000  # a memory budget
_BASE_ATTEMPTS = 3  # rows that EPANET may fail on before a regime is given up; each failure takes all its trials
HAZEN_WILLIAMS_POWER = -1.852  # of the coefficient C in a pipe's resistance
_RESISTANCE_POWERS = {"hazen-williams": ("roughness", HAZEN_WILLIAMS_POWER), "chezy-manning": ("roughness", 2.0)}


@dataclass(frozen=True, eq=False)
class Leaks:
    """Emitters in each scenario, as arrays of scenarios × leaks. With an exponent of 0 they are fixed outflows."""

    link: Array  # -1 for none
    coefficient: Array
    exponent: float = 0.5
    node: Array | None = None  # for leaks at junctions

    def repeated(self, times: int) -> "Leaks":
        """All the scenarios, `times` over."""
        node = None if self.node is None else np.tile(self.node, (times, 1))
        return Leaks(np.tile(self.link, (times, 1)), np.tile(self.coefficient, (times, 1)), self.exponent, node)

    def as_changes(self, rows: Array) -> dict[str, Any]:
        """The leaks of these scenarios, as fields of `Changes`."""
        if not self.link.size:
            return {}
        sites = {"leak_link": self.link[rows], "leak_node": None if self.node is None else self.node[rows]}
        size = {"leak_coefficient" if self.exponent else "leak_flow": self.coefficient[rows]}
        return {**sites, **size, "leak_exponent": self.exponent or Changes.leak_exponent}


@dataclass(frozen=True, eq=False)
class Jacobian:
    """Derivatives of the gauges, as arrays of scenarios × gauges × causes. See `hydraulics.response.Gradient`."""

    outflow: Array  # at junctions
    midpoint: Array
    resistance: Array
    inputs: Array
    midpoint_pressure: Array  # scenarios × links


@dataclass(frozen=True, eq=False)
class Prediction:
    readings: Array  # scenarios × gauges; NaN where a gauge is cut off or there is no solution
    leak_flow: Array
    jacobian: Jacobian | None


@dataclass(eq=False)
class Predictor:
    """Solves points of `conditions` on the batch path, around one EPANET solution for each regime.

    See equation 1 in docs/methods/conditioning.md.
    """

    conditions: Conditions
    law: str | None = None
    _bases: dict[int, Solution | None] = field(default_factory=dict)
    solved: int = 0  # scenarios so far
    by_epanet: int = 0  # those of them that the kernel had to hand back
    most_by_epanet: float = np.inf  # after which it gives up, with a HydraulicError

    def __post_init__(self) -> None:
        gauges = self.conditions.gauges
        self._sensors = list(dict.fromkeys(sensor for gauge in gauges for sensor, _ in gauge.terms))
        place = {sensor: at for at, sensor in enumerate(self._sensors)}
        self._first = np.array([place[gauge.sensor] for gauge in gauges], dtype=int)
        self._lifts = [(at, place[gauge.terms[1][0]]) for at, gauge in enumerate(gauges) if gauge.kind == "lift"]
        self._column = {(one.kind, one.index): at for at, one in enumerate(self.conditions.inputs)}

    @classmethod
    def around(
        cls, net: Network, state: Solution, sensors: Sequence[Sensor], metered: Sequence[int] = ()
    ) -> "Predictor":
        """A predictor whose only point is a state that EPANET has solved. Placement uses it, having no readings."""
        time, head, none = np.array([state.scenario.time]), state.head[None, net.n_junctions :], np.zeros(1)
        meters = np.asarray(state.scenario.demand)[None, list(metered)]
        conditions = Conditions(
            net,
            pd.DatetimeIndex([0]),
            Points(np.zeros(1, dtype=int), time, net.model.factors(time), meters, head),
            (Regime({}, {}),),
            tuple(Input("head", node, None, one, none > 0, 0.0) for node, one in enumerate(head.T, net.n_junctions)),
            np.zeros(head.shape, dtype=bool),
            tuple(Gauge.at(sensor, 1) for sensor in sensors),
            np.zeros((1, len(sensors))),
            np.array(metered, dtype=int),
            {},
        )
        return cls(conditions, _bases={0: state})

    def __call__(
        self,
        points: Points,
        *,
        demand: Array | None = None,
        resistance: Array | None = None,
        leaks: Leaks | None = None,
        rows: Array | None = None,
        jacobian: bool = False,
    ) -> Prediction:
        """Solve each point, or with `rows` the point that each scenario names.

        `demand` (points × junctions) replaces the model's, and `resistance` is the logarithm of a factor for each link.
        """
        model = self.conditions.net.model
        demand = self.conditions.demands(points) if demand is None else demand
        rows = np.arange(len(points)) if rows is None else rows
        leaks = leaks or Leaks(np.zeros((len(rows), 0), dtype=int), np.zeros((len(rows), 0)))
        shape, links = (len(rows), len(self._first)), len(model.links.id)
        result = Prediction(np.full(shape, np.nan), np.zeros(leaks.link.shape), None)
        if jacobian:
            arrays = [np.zeros((*shape, size)) for size in (model.n_junctions, links, links, len(self._column))]
            result = replace(result, jacobian=Jacobian(*arrays, np.zeros((len(rows), links))))  # type: ignore[call-arg]
        for regime, chosen in self._parts(points, demand, resistance, rows, jacobian):
            used, local = np.unique(rows[chosen], return_inverse=True)
            changes = self._changes(regime, points.inputs[used], demand[used], resistance)
            if (base := self._base(regime, points.time[used], changes)) is None:
                continue
            changes = replace(changes, rows=local, **leaks.as_changes(chosen))
            net, left = self.conditions.net, self.most_by_epanet - self.by_epanet
            options: dict[str, Any] = {"gradient": jacobian, "law": self.law, "most_by_epanet": left}
            response = respond(net, base, changes, self._sensors, n_jobs=None, **options)
            self.solved += len(chosen)
            self.by_epanet += int((response.by_epanet | response.failed).sum())
            result.readings[chosen] = self._combine(response.readings)
            result.leak_flow[chosen] = response.leak_flow if leaks.link.size else 0
            if result.jacobian and response.gradient:
                self._store(result.jacobian, chosen, response.gradient, changes)
        self._subtract_curves(result, points.inputs[rows])
        return result

    def free_flow(self, points: Points, demand: Array, link: int) -> Array:
        """The flow at each point if `link`, whose flow is imposed, ran as the model says. NaN if it cannot."""
        net, flows = self.conditions.net, np.full(len(points), np.nan)
        for regime in np.unique(points.regime).tolist():
            chosen = points.regime == regime
            changes = self._changes(regime, points.inputs[chosen], demand[chosen], None)
            if (base := self._base(regime, points.time[chosen], changes)) is None:
                continue
            others = {other: values for other, values in changes.flow.items() if other != link}
            held = {**base.scenario.held, link: running_setting(net, link, 0)}
            scenario = replace(base.scenario, flow={other: base.scenario.flow[other] for other in others}, held=held)
            with suppress(HydraulicError):
                meter, running = [Sensor("flow", net.link_ids[link], link)], engine(net).solve(scenario)
                flows[chosen] = respond(net, running, replace(changes, flow=others), meter).readings[:, 0]
        return flows

    def scenario(self, point: Points, demand: Array, resistance: Array | None) -> Scenario:
        """A single point, as EPANET takes it."""
        regime = int(point.regime[0])
        changes = self._changes(regime, point.inputs, demand[None], resistance)
        return changes.scenario(Scenario(time=point.time[0], held=self._held(regime)), 0)

    def chunks(self, count: int, copies: int = 1) -> Iterator[slice]:
        """Slices of `count` rows whose demands fit in memory together, with `copies` of each."""
        size = max(16, _VALUES_AT_ONCE // (copies * len(self.conditions.net.node_ids)))
        return (slice(start, start + size) for start in range(0, count, size))

    def _parts(
        self, points: Points, demand: Array, resistance: Array | None, rows: Array, jacobian: bool
    ) -> Iterator[tuple[int, Array]]:
        """Each regime and its scenarios. Derivatives take much memory, so those come a few scenarios at a time."""
        each = len(self._sensors) * len(self.conditions.net.link_ids) * jacobian
        size = LANES * max(_VALUES_AT_ONCE // (LANES * each + 1), 1) if jacobian else len(rows)
        for regime in np.unique(points.regime[rows]).tolist():
            chosen = np.flatnonzero(points.regime[rows] == regime)
            if regime not in self._bases and len(chosen) > size:  # the base is chosen among them all
                used = np.unique(rows[chosen])
                self._base(
                    regime, points.time[used], self._changes(regime, points.inputs[used], demand[used], resistance)
                )
            yield from ((regime, chosen[first : first + size]) for first in range(0, len(chosen), size))

    def _changes(self, regime: int, values: Array, demand: Array, resistance: Array | None) -> Changes:
        model, state = self.conditions.net.model, self.conditions.regimes[regime]
        values = values.clip(*self.conditions.limits)
        for tank, side in state.at_limit.items():
            level = (model.nodes.max_level if side > 0 else model.nodes.min_level)[tank]
            values[:, tank - model.n_junctions] = model.nodes.elevation[tank] + level
        flow, setting = (
            {link: values[:, at] for (other, link), at in self._column.items() if other == kind}
            for kind in ("flow", "setting")
        )
        flow = {link: column for link, column in flow.items() if link not in state.released}
        setting = {link: column for link, column in setting.items() if state.modes[link] == 0}
        head = values[:, : len(model.nodes.id) - model.n_junctions]
        changes = Changes(demand=demand, head=np.ascontiguousarray(head), flow=flow, setting=setting)
        if resistance is None:
            return changes
        name, pipes = with_resistance(model, resistance)
        return (
            replace(changes, roughness=pipes[None]) if name == "roughness" else replace(changes, diameter=pipes[None])
        )

    def _base(self, regime: int, times: Array, changes: Changes) -> Solution | None:
        """EPANET's solution at the median demand, from which the kernel starts. None if the regime has no solution."""
        if regime not in self._bases:
            self._bases[regime] = None
            order = np.argsort(changes.demand.sum(axis=1))  # type: ignore[union-attr]
            for row in np.roll(order, -(len(order) // 2))[:_BASE_ATTEMPTS]:
                with suppress(HydraulicError):
                    scenario = changes.scenario(Scenario(time=times[row], held=self._held(regime)), row)
                    self._bases[regime] = engine(self.conditions.net).solve(scenario)
                    break
        return self._bases[regime]

    def _held(self, regime: int) -> dict[int, float]:
        state = self.conditions.regimes[regime]
        held = {link: mode for link, mode in state.modes.items() if mode != 0}
        return held | {link: running_setting(self.conditions.net, link, 0) for link in state.released}

    def _combine(self, values: Array) -> Array:
        """From sensors to gauges, along the second axis."""
        if not self._lifts and np.array_equal(self._first, np.arange(values.shape[1])):
            return values
        combined = values[:, self._first]
        for gauge, suction in self._lifts:
            combined[:, gauge] -= values[:, suction]
        return combined

    def _store(self, jacobian: Jacobian, chosen: Array, gradient: Gradient, changes: Changes) -> None:
        columns = [gradient.head, gradient.flow, gradient.setting[..., list(changes.setting)]]
        order = [*range(gradient.head.shape[-1]), *(self._column["flow", link] for link in changes.flow)]
        order += [self._column["setting", link] for link in changes.setting]
        inputs = np.zeros((*gradient.head.shape[:2], len(self._column)))
        inputs[..., order] = np.concatenate(columns, axis=-1)
        outflow = gradient.outflow[..., : jacobian.outflow.shape[-1]]
        derivatives = (outflow, gradient.midpoint, gradient.resistance, inputs)
        for target, values in zip(vars(jacobian).values(), derivatives, strict=False):
            combined = self._combine(values)
            combined[~np.isfinite(combined.sum(axis=-1))] = 0
            target[chosen] = combined
        jacobian.midpoint_pressure[chosen] = np.nan_to_num(gradient.midpoint_pressure)

    def _subtract_curves(self, result: Prediction, inputs: Array) -> None:
        """Take each pump's curve off its lift; equation 8 in docs/methods/conditioning.md."""
        for at, _ in self._lifts:
            gauge = self.conditions.gauges[at]
            column = self._column["flow", gauge.link]
            flows, heads = gauge.curve.T  # type: ignore[union-attr]
            result.readings[:, at] -= np.interp(inputs[:, column], flows, heads)
            if result.jacobian:
                piece = np.searchsorted(flows, inputs[:, column]).clip(1, len(flows) - 1) - 1
                result.jacobian.inputs[:, at, column] -= (np.diff(heads) / np.diff(flows))[piece]


def with_resistance(model: Model, resistance: Array) -> tuple[str, Array]:
    """The property of the links that changes their resistance by these log factors, and its new values.

    See equation 4 in docs/methods/conditioning.md.
    """
    # Darcy-Weisbach roughness has no fixed power, and none at all in laminar flow.
    name, power = _RESISTANCE_POWERS.get(model.options.head_loss, ("diameter", -5.0))
    return name, getattr(model.links, name) * np.exp(resistance / power)
