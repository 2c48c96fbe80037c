"""Throttled valves: a large loss of head in one link, which is a throttle valve or a pipe with a valve on it.

The fit holds it as the logarithm of one more factor on the link's resistance, and the model as a loss coefficient.
"""

from dataclasses import replace

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions, Points
from leakkit.conditioning.gauges import Gauge
from leakkit.conditioning.prediction import Jacobian, Predictor
from leakkit.epanet.model import Model
from leakkit.hydraulics.changes import Changes
from leakkit.hydraulics.derivatives import Gradient
from leakkit.hydraulics.kernel.devices import minor_loss_factor
from leakkit.network.sensors import Sensor

_BASE_LOSS = 1.0  # velocity heads that a valve's factor multiplies beside its setting, as a setting may be 0
_MOST_LOSS = 1e5  # velocity heads, of an opening of about 0.5% of the bore; beyond it a valve is shut. Our estimate
_FRICTION_FACTOR = 0.025  # Darcy's, of a usual main; only to turn that limit into a factor on a pipe's resistance


def open_valves(conditions: Conditions) -> Array:
    """The throttle valves that the model has open, and that nothing operates or logs."""
    links = conditions.net.model.links
    found = (links.kind == "tcv") & np.isfinite(links.setting)
    found[[link for regime in conditions.regimes for link in regime.modes]] = False
    found[[one.index for one in conditions.inputs if one.kind != "head"]] = False
    return np.flatnonzero(found)


def throttle_limits(model: Model) -> Array:
    """The highest log factor on each link's resistance that a throttled valve can account for."""
    links = model.links
    own = np.where(links.is_pipe, _FRICTION_FACTOR * links.length / np.maximum(links.diameter, 1e-9), _BASE_LOSS)
    return np.log1p(_MOST_LOSS / np.maximum(own, 1e-9))


class ValvePredictor(Predictor):
    """A predictor for which the `open_valves` have a resistance, as pipes do."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._valves = open_valves(self.conditions)

    def _changes(self, regime: int, values: Array, demand: Array, resistance: Array | None) -> Changes:
        if resistance is None:
            return super()._changes(regime, values, demand, None)
        links = self.conditions.net.model.links
        changes = super()._changes(regime, values, demand, resistance * links.is_pipe)
        throttled = {
            link: np.full(len(demand), links.setting[link] + _added_loss(links.setting[link], resistance[link]))
            for link in self._valves[resistance[self._valves] != 0].tolist()
        }
        return replace(changes, setting={**changes.setting, **throttled})

    def _store(self, jacobian: Jacobian, chosen: Array, gradient: Gradient, changes: Changes) -> None:
        setting, inputs = self.conditions.net.model.links.setting.copy(), dict(changes.setting)
        for link in np.intersect1d(self._valves, list(inputs)).astype(int).tolist():
            setting[link] = inputs.pop(link)[0]
        by_valve = gradient.setting[..., self._valves] * (setting[self._valves] + _BASE_LOSS)
        gradient.resistance[..., self._valves] = by_valve
        super()._store(jacobian, chosen, gradient, replace(changes, setting=inputs))


def loss_coefficient(
    conditions: Conditions, link: int, log_factor: float, states: Points, demand: Array, resistance: Array
) -> float:
    """The loss coefficient to add to `link` in place of its `log_factor`.

    See equation 13 in docs/methods/calibration.md.
    """
    links = conditions.net.model.links
    if not links.is_pipe[link]:
        return _added_loss(links.setting[link], log_factor)
    net = conditions.net
    ends = [Sensor("head", net.node_ids[node], int(node)) for node in (links.start[link], links.end[link])]
    sensors = [Sensor("flow", net.link_ids[link], link), *ends]
    gauges = tuple(Gauge.at(one) for one in sensors)
    solved = ValvePredictor(replace(conditions, gauges=gauges))(states, demand=demand, resistance=resistance)
    flow, start, end = np.nan_to_num(solved.readings).T
    velocity_head = minor_loss_factor(net.model) * flow**2 / links.diameter[link] ** 4
    added = (np.abs(start - end) - links.minor_loss[link] * velocity_head) * -np.expm1(-log_factor)
    return max(float(added @ velocity_head / max(velocity_head @ velocity_head, 1e-300)), 0.0)


def _added_loss(setting: float, log_factor: float) -> float:
    return float((setting + _BASE_LOSS) * np.expm1(log_factor))
