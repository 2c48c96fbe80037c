"""The offsets that a fit has found, and its flags."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from leakkit._checks import some
from leakkit._types import Array
from leakkit.calibration.errors import can_be_reset
from leakkit.calibration.faults import Fault
from leakkit.calibration.fitting import CalibrationFit
from leakkit.calibration.judging import Judge, Verdict, chi_squares
from leakkit.calibration.result import Calibration, boundary_label, table
from leakkit.conditioning.boundaries import Input
from leakkit.conditioning.conditions import Conditions
from leakkit.epanet.model import Model
from leakkit.network.orders import orders_by_link

# Our estimates:
_FLAG_RATIO = 3.0  # an offset is flagged beyond this multiple of the expected one: 0.3 m for a pressure, 6% for a flow
_FLAG_PROBABILITY = 0.99  # if it is beyond that with this probability
_MIN_ALTERNATIVE = 0.01  # the probability from which another pipe is named

_Row = tuple[str, str, float, float, tuple[str, ...], str]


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
        """That it is far beyond what was expected."""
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
    for stage, change in _outlet_changes(fit.conditions, fit.fitted_inputs(), at).items():
        std = np.hypot(change.std() / np.sqrt(len(change)), expected / 2)  # the loggers' heights limit it
        yield Offset(label, float(change.mean()), float(std), expected, False, stage)


def _outlet_changes(conditions: Conditions, inputs: Array, at: int) -> dict[float | None, Array]:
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


def confirmed_flags(
    result: Calibration, fit: CalibrationFit, faults: Sequence[Fault], judge: Judge, verdict: Verdict, outflow: Array
) -> tuple[pd.DataFrame, list[str]]:
    """The flags of a calibration whose `faults` are confirmed, and the label of each large offset that is not."""
    rows, doubtful = [_of_link(result, fit, fault) for fault in faults if fault.kind != "offset"], []
    for one in offsets(fit):
        if one.is_far and (result.freedom != "measured" or is_at_outlet(one, fit)):
            if not judge.is_independent or _lasts(one, result, fit, judge, verdict):
                rows.append(_of_offset(one))
            else:
                doubtful.append(one.label)
    if outflow.any() and result.freedom != "measured":
        rows.append(_of_outflow(outflow, is_placed=fit.assumed.background))
    return table("flags", rows), doubtful


def _lasts(one: Offset, result: Calibration, fit: CalibrationFit, judge: Judge, verdict: Verdict) -> bool:
    """Whether the judge's rows are nearer to the model with the offset than without it."""
    residuals = verdict.residuals
    conditions = residuals.conditions
    if one.label in residuals.own:
        without, noise = residuals.own + one.value * (residuals.own.columns == one.label), fit.noise()
        return bool(chi_squares(residuals.own, noise).sum() < chi_squares(without, noise).sum())
    if is_at_outlet(one, fit):  # each row gives its own value, whatever the model says
        stage = None if one.stage is None else one.stage + one.value
        left = _outlet_changes(conditions, conditions.points.inputs, conditions.input_labels.index(one.label))
        near = [change for other, change in left.items() if stage is None or np.isclose(other or 0, stage, 1e-4)]
        return bool(near and abs(near[0].mean()) < abs(one.value) / 2)
    if one.is_sensor:
        undone = replace(result, offsets=result.offsets.drop(one.label))
    else:
        label = boundary_label(one.label, one.stage)
        others = {name: change for name, change in result._edits.boundaries.items() if name != label}
        undone = replace(result, net=replace(result._edits, boundaries=others).applied(fit.conditions.net))
    return judge.verdict(undone, residuals.leaks).metered > verdict.metered


def _of_link(result: Calibration, fit: CalibrationFit, fault: Fault) -> _Row:
    ids = fit.conditions.net.link_ids
    ranked = sorted(fault.alternatives, key=lambda link: -fault.alternatives[link])
    pipe, others = ids[fault.index], tuple(ids[link] for link in ranked if fault.alternatives[link] >= _MIN_ALTERNATIVE)
    instead = f" It may be {some(others)} instead." if others else ""
    kind = "Pipe" if fit.conditions.net.model.links.is_pipe[fault.index] else "Valve"
    if fault.kind == "throttled":
        loss = float(result.boundaries["change"][f"loss:{pipe}"])
        what = f"Pipe {pipe} seems to have a throttled valve" if kind == "Pipe" else f"Valve {pipe} looks throttled"
        message = f"{what}, and its loss coefficient is {loss:,.0f} higher in the calibrated model.{instead}"
        return fault.kind, pipe, fault.probability, loss, others, message
    if fault.kind != "leak":
        state = "closed or nearly so" if fault.kind == "closed" else "open"
        message = f"{kind} {pipe} looks {state}, and is {fault.kind} in the calibrated model.{instead}"
        return fault.kind, pipe, fault.probability, np.nan, others, message
    at = [leak.link for leak in fit.leaks].index(fault.index)
    flow = float(np.nanmean(fit.linear.prediction.leak_flow[fit.state, at]))
    message = (
        f"About {1e3 * flow:.2g} L/s leave the network near pipe {pipe}, by a leak or to a customer whom the model "
        "lacks. The fit allows for it, but the calibrated model does not hold it. `leakkit locate` can narrow it down."
    )
    return "leak", pipe, np.nan, flow, others, message


def _of_offset(one: Offset) -> _Row:
    kind, _, element = one.label.partition(":")
    side, size = "high" if one.value > 0 else "low", abs(one.value)
    if not one.is_sensor:
        what = kind if one.stage is None else f"{kind} {one.stage:.4g}"
        flag, text = "boundary", f"The {what} of {element} looks {size:.3g} {side}er than in the model (SI units)."
    elif kind == "flow":
        flag, text = "meter", f"The meter on {element} reads {1e3 * size:.2g} L/s too {side}."
    elif kind == "setting":
        flag, text = "meter", f"The setting of {element} reads {size:.3g} too {side} (SI units)."
    else:
        flag, way = "elevation", "below" if one.value > 0 else "above"
        text = f"{one.label} reads {size:.2f} m too {side}, as a sensor that far {way} the model's elevation does."
    return flag, element, one.probability, one.value, (), text


def _of_outflow(steady: Array, *, is_placed: bool) -> _Row:
    held = 'as the demand category "unexplained"' if is_placed else "as a part of each zone's demand"
    message = (
        f"Steady flows of {1e3 * steady.clip(0).sum():.2g} L/s out and {-1e3 * steady.clip(max=0).sum():.2g} L/s "
        "in, spread over the network, fit better than pipes and demands alone. They may be old leaks. They are in "
        f"the calibrated model {held}."
    )
    return "outflow", "", np.nan, float(steady.sum()), (), message
