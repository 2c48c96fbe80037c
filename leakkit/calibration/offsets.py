"""The offsets that a fit has found: those of sensors, and those of the model's heads and settings."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.calibration.errors import can_be_reset
from leakkit.calibration.fitting import CalibrationFit
from leakkit.conditioning.boundaries import Input
from leakkit.conditioning.conditions import Conditions
from leakkit.epanet.model import Model
from leakkit.network.orders import orders_by_link

# Our estimates:
_FLAG_RATIO = 3.0  # an offset is flagged beyond this multiple of the expected one: 0.3 m for a pressure, 6% for a flow
_FLAG_PROBABILITY = 0.99  # if it is beyond that with this probability


@dataclass(frozen=True)
class Offset:
    """How much too high a sensor reads, or what must be added to a boundary value of the model."""

    label: str
    value: float
    std: float
    expected: float
    is_sensor: bool
    stage: float | None = None  # the setting of the link's schedule that it concerns, if not all

    @property
    def probability(self) -> float:
        """The probability that it is far beyond what was expected; equation 14 in docs/methods/calibration.md."""
        return float(special.ndtr((abs(self.value) - _FLAG_RATIO * self.expected) / max(self.std, 1e-300)))

    @property
    def is_far(self) -> bool:
        return self.probability >= _FLAG_PROBABILITY


def offsets(fit: CalibrationFit) -> list[Offset]:
    conditions, net, expected = fit.conditions, fit.conditions.net, fit.model.instruments.offset
    gauges, each = len(conditions.gauges), np.eye(len(expected))
    parts = dict.fromkeys(("offset", "meter offset", "wide gauge"), each[:, :gauges])
    value, std = fit.posterior(parts | dict.fromkeys(("input offset", "wide input"), each[:, gauges:]), peak=True)
    found = [
        Offset(gauge.label, value[at], std[at], expected[at], True)
        for at, gauge in enumerate(conditions.gauges)
        if gauge.kind in ("pressure", "flow")
    ]
    for at, one in enumerate(conditions.inputs, gauges):
        label = conditions.input_labels[at - gauges]
        if one.outlet:
            found += _from_outlet(fit, at - gauges)
        elif one.stages and fit.model.has_offset[:, at].any():
            found += _by_stage(fit, at - gauges)
        elif fit.model.has_offset[:, at].any():
            unit = -1 if one.sensor else _mean_multiplier(net.model, one)
            found.append(Offset(label, value[at] / unit, std[at] / abs(unit), expected[at], one.is_measured))
    return found


def is_at_outlet(one: Offset, fit: CalibrationFit) -> bool:
    """Whether it is of a head or setting that is fitted in each row to a logger at its outlet."""
    labels = zip(fit.conditions.input_labels, fit.conditions.inputs, strict=True)
    return any(label == one.label and boundary.outlet for label, boundary in labels)


def _mean_multiplier(model: Model, boundary: Input) -> float:
    """A reservoir's pattern multiplies the head in the file."""
    pattern = model.nodes.head_pattern[boundary.index] if boundary.kind == "head" else -1
    return float(model.patterns[pattern].mean() or 1) if pattern >= 0 else 1.0


def _by_stage(fit: CalibrationFit, at: int) -> Iterator[Offset]:
    """For each setting of a schedule, the error that all of them share and its own."""
    conditions, one = fit.conditions, fit.conditions.inputs[at]
    this = np.eye(len(conditions.inputs))[[at]]
    for rank, stage in enumerate(one.stages):
        if conditions.at_stage(conditions.points, rank)[:, at].any():
            value, std = fit.posterior(dict.fromkeys(("input offset", "wide input", f"stage {rank}"), this), peak=True)
            expected = fit.model.instruments.offset[len(conditions.gauges) + at]
            yield Offset(conditions.input_labels[at], value[0], std[0], expected, False, stage)


def _from_outlet(fit: CalibrationFit, at: int) -> Iterator[Offset]:
    """The mean by which a boundary that was fitted in each row differs from the model's."""
    label, expected = fit.conditions.input_labels[at], fit.model.instruments.offset[len(fit.conditions.gauges) + at]
    for stage, change in outlet_changes(fit.conditions, fit.fitted_inputs(), at).items():
        std = np.hypot(change.std() / np.sqrt(len(change)), expected / 2)  # the loggers' heights limit it
        yield Offset(label, float(change.mean()), float(std), expected, False, stage)


def outlet_changes(conditions: Conditions, inputs: Array, at: int) -> dict[float | None, Array]:
    """By the setting of its schedule, how much higher than in the model an input is in each row."""
    one, model, time = conditions.inputs[at], conditions.net.model, conditions.points.time
    stages: list[float] = []
    if one.kind == "head":
        modelled = model.heads_at(time)[:, one.index - model.n_junctions]
    elif can_be_reset(model, one.index) and all(order.is_timed for order in orders_by_link(model).get(one.index, [])):
        modelled, stages = model.timetabled(one.index, time), model.working_settings(one.index)
    else:
        return {}
    change = (inputs[:, at] - modelled) / _mean_multiplier(model, one)
    groups: dict[float | None, Array] = {stage: modelled == stage for stage in stages if len(stages) > 1}
    return {stage: change[rows] for stage, rows in (groups or {None: np.isfinite(modelled)}).items() if rows.any()}
