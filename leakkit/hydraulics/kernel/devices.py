"""Pumps and valves as the kernel takes them: a kind, and numbers that follow from the setting and the diameter."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from leakkit._types import Array
from leakkit.epanet.codes import Status
from leakkit.epanet.model import Model, power_law
from leakkit.epanet.units import FOOT
from leakkit.hydraulics.kernel.plan import minor_loss_factor
from leakkit.hydraulics.kernel.tables import LINEAR, LOSS_CURVE, PINNING, POWER, PUMP, PUMP_CURVE, SHUT, VALVE
from leakkit.hydraulics.scenario import Solution

_BIG, _SMALL = 1e8, 1e-6  # ft per ft³/s of a closed link and a valve with no loss: CBIG and CSMALL in EPANET


@dataclass(frozen=True, eq=False)
class Device:
    """A pump, a valve or a closed pipe in one status. `link` is the model's, and `element` its kind there."""

    link: int
    element: str
    kind: int
    status: int
    setting: float  # infinite if it has none
    shutoff: float = 0.0  # a pump's greatest lift at speed 1
    factor: float = 0.0  # of a pump at speed 1
    exponent: float = 1.0
    segments: tuple[tuple[float, float, float], ...] = ()

    def values(self, model: Model, setting: Any, diameter: Any, imposed: Any) -> tuple[Any, ...]:
        """The offset, factor, minor loss, target and imposed flow, for numbers or for arrays of them."""
        unit, kind = FOOT / model.units.cfs_si, self.kind
        minor, target = self.minor_loss(model, setting, diameter), self._target(model, setting)
        if self.element == "pump":
            minor = -target  # for the condition that it can lift
        if kind == SHUT:
            terms = -_BIG * unit * imposed, _BIG * unit
        elif kind == LINEAR:
            terms = -_BIG * unit * setting, _BIG * unit
        elif kind == VALVE:
            is_breaker = self.element == "pbv" and math.isfinite(self.setting)
            terms = setting if is_breaker else 0.0, (minor == 0) * _SMALL * unit
        elif kind in (PUMP, POWER):
            terms = -target if kind == PUMP else 0.0, self.factor * setting ** (2 - self.exponent)
        else:
            terms = 0.0, setting if kind == PUMP_CURVE else 1.0
        return *terms, minor, target, imposed

    def minor_loss(self, model: Model, setting: Any, diameter: Any) -> Any:
        """Head loss over q² when the water, not a set head or flow, decides."""
        if self.element in ("pump", "pipe", "cv"):
            return 0.0
        is_set = math.isfinite(self.setting)
        coefficient = setting if is_set and self.element == "tcv" else model.links.minor_loss[self.link]
        minor = minor_loss_factor(model) * coefficient / diameter**4
        if is_set and self.element == "pcv":
            most = _BIG * FOOT / model.units.cfs_si**2
            throttled = np.minimum(minor / _capacity(model.links.curves.get(self.link), setting) ** 2, most)
            return np.where(setting >= 100, minor, np.where(setting <= 0, most, throttled))
        return minor

    def _target(self, model: Model, setting: Any) -> Any:
        if not math.isfinite(self.setting):
            return 0.0
        if self.element in ("prv", "psv"):
            node = (model.links.end if self.element == "prv" else model.links.start)[self.link]
            return model.nodes.elevation[node] + setting
        return self.shutoff * setting**2 if self.element == "pump" else setting


def device_in(model: Model, solution: Solution, link: int, status: int, setting: float) -> Device:
    element, curve = str(model.links.kind[link]), model.links.curves.get(link)
    shape: dict[str, Any] = {}
    if element == "pump" and curve is not None and (law := power_law(curve)):
        kind, shape = PUMP, dict(zip(("shutoff", "factor", "exponent"), law, strict=True))
    elif element == "pump" and curve is not None:
        kind, shape = PUMP_CURVE, {"shutoff": float(curve[0, 1]), "segments": _segments(curve)}
    elif element == "pump":
        # EPANET's units of power depend on how the file was read, but its solution says what it took them for.
        lift = solution.head[model.links.end[link]] - solution.head[model.links.start[link]]
        power = lift * solution.flow[link] / setting**3 if setting > 0 else 0.0
        if status > Status.CLOSED and not 0 < lift < _BIG * FOOT / model.units.cfs_si * solution.flow[link]:
            status = Status.TANK_CLOSED  # with next to no flow it counts as a closed link
        kind, shape = POWER, {"factor": power, "exponent": -1.0}
    elif element == "gpv" and curve is not None:
        least = _SMALL * FOOT / model.units.cfs_si
        kind, shape = LOSS_CURVE, {"segments": tuple((*line, max(slope, least)) for *line, slope in _segments(curve))}
    else:
        kind = {"prv": PINNING, "psv": PINNING, "fcv": LINEAR}.get(element, VALVE) if status == Status.ACTIVE else VALVE
    return Device(link, element, kind if status > Status.CLOSED else SHUT, status, setting, **shape)


def _segments(curve: Array) -> tuple[tuple[float, float, float], ...]:
    flow, head = curve.T if len(curve) > 1 else np.array([(0, 0), curve[0]]).T
    slope = np.diff(head) / np.diff(flow)
    return tuple(zip(flow[:-1].tolist(), (head[:-1] - slope * flow[:-1]).tolist(), slope.tolist(), strict=True))


def _capacity(curve: Array | None, opening: Any) -> Any:
    """A positional valve's flow coefficient as a share of the open valve's."""
    percent = opening
    if curve is not None:
        x, y = (curve if curve[0, 0] <= 0 else np.vstack([(0, 0), curve])).T
        # Past its last point EPANET aims the curve at (1, 1), although its axes are percentages.
        beyond = y[-1] + (opening - x[-1]) * (1 - y[-1]) / (1 - x[-1] or 1e-30)
        percent = np.where(opening > x[-1], beyond, np.interp(opening, x, y))
    return np.clip(percent / 100, _SMALL, 1.0)
