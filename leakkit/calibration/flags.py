"""The flags of a calibration: the faults and large offsets that the validation rows confirm, in words."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from leakkit._checks import first_few
from leakkit._types import Array
from leakkit.calibration.edits import boundary_label
from leakkit.calibration.faults import Fault
from leakkit.calibration.fitting import CalibrationFit
from leakkit.calibration.offsets import Offset, is_at_outlet, offsets, outlet_changes
from leakkit.calibration.result import Calibration, table
from leakkit.calibration.validation import Validation, Validator, chi_squares

_MIN_ALTERNATIVE = 0.01  # the probability from which another pipe is named; our estimate

_Row = tuple[str, str, float, float, tuple[str, ...], str]


def confirmed_flags(
    result: Calibration,
    fit: CalibrationFit,
    faults: Sequence[Fault],
    validator: Validator,
    validation: Validation,
    outflow: Array,
) -> tuple[pd.DataFrame, list[str]]:
    """The flags of a calibration whose `faults` are confirmed, and the label of each large offset that is not."""
    rows, unconfirmed = [_of_link(result, fit, fault) for fault in faults if fault.kind != "offset"], []
    for one in offsets(fit):
        if one.is_far and (result.freedom != "measured" or is_at_outlet(one, fit)):
            if not validator.is_independent or _is_confirmed(one, result, fit, validator, validation):
                rows.append(_of_offset(one))
            else:
                unconfirmed.append(one.label)
    if outflow.any() and result.freedom != "measured":
        rows.append(_of_outflow(outflow, is_placed=fit.assumed.background))
    return table("flags", rows), unconfirmed


def _is_confirmed(
    one: Offset, result: Calibration, fit: CalibrationFit, validator: Validator, validation: Validation
) -> bool:
    """Whether the rows left out are nearer to the model with the offset than without it."""
    residuals = validation.residuals
    conditions = residuals.conditions
    if one.label in residuals.unscaled:
        without, noise = residuals.unscaled + one.value * (residuals.unscaled.columns == one.label), fit.noise()
        return bool(chi_squares(residuals.unscaled, noise).sum() < chi_squares(without, noise).sum())
    if is_at_outlet(one, fit):  # each row gives its own value, whatever the model says
        stage = None if one.stage is None else one.stage + one.value
        left = outlet_changes(conditions, conditions.points.inputs, conditions.input_labels.index(one.label))
        near = [change for other, change in left.items() if stage is None or np.isclose(other or 0, stage, 1e-4)]
        return bool(near and abs(near[0].mean()) < abs(one.value) / 2)
    if one.is_sensor:
        undone = replace(result, offsets=result.offsets.drop(one.label))
    else:
        label = boundary_label(one.label, one.stage)
        others = {name: change for name, change in result._edits.boundaries.items() if name != label}
        undone = replace(result, net=replace(result._edits, boundaries=others).applied(fit.conditions.net))
    return validator.validate(undone, residuals.leaks).metered > validation.metered


def _of_link(result: Calibration, fit: CalibrationFit, fault: Fault) -> _Row:
    ids = fit.conditions.net.link_ids
    ranked = sorted(fault.alternatives, key=lambda link: -fault.alternatives[link])
    pipe, others = ids[fault.index], tuple(ids[link] for link in ranked if fault.alternatives[link] >= _MIN_ALTERNATIVE)
    instead = f" It may be {first_few(others)} instead." if others else ""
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
        text = f"{one.label} reads {size:.2f} m too {side}. It may sit that far {way} its elevation in the model."
    return flag, element, one.probability, one.value, (), text


def _of_outflow(steady: Array, *, is_placed: bool) -> _Row:
    held = 'as the demand category "unexplained"' if is_placed else "as a part of each zone's demand"
    message = (
        f"Steady flows of {1e3 * steady.clip(0).sum():.2g} L/s out and {-1e3 * steady.clip(max=0).sum():.2g} L/s "
        "in, spread over the network, fit better than pipes and demands alone. They may be old leaks. They are in "
        f"the calibrated model {held}."
    )
    return "outflow", "", np.nan, float(steady.sum()), (), message
