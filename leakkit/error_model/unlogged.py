"""Inferring what SCADA does not log: whether pumps and valves ran, and how full tanks were."""

from dataclasses import replace

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions, condition_rows
from leakkit.conditioning.readings import Readings
from leakkit.error_model.fit import Fit
from leakkit.error_model.shut_tanks import with_shut_tanks
from leakkit.error_model.states import states_needed
from leakkit.network.calendar import Moment
from leakkit.scada import Scada

# All four are our estimates. The first two are shares of the flow that the link would carry if it ran.
_STATUS_MARGIN = 0.3  # a fitted flow this near to none, or to that flow, tells the status
_MAX_FLOW_STD_SHARE = 0.15  # of the fitted flow: two of these fill the margin
_MIN_CLEAR_SHARE = 0.8  # of rows in which the status must be clear
_LEAST_KEPT_SHARE = 0.6  # of each period's rows; one that loses more is better off with a free flow


def with_inferred_inputs(conditions: Conditions, scada: Scada, suspect: Array, origin: Moment | None) -> Conditions:
    """`conditions` with the statuses that the readings leave no doubt of, and better guesses of other inputs."""
    found = _with_statuses(conditions, scada, suspect, origin)
    return with_shut_tanks(found, suspect[conditions.index.isin(found.index)])


def _with_statuses(conditions: Conditions, scada: Scada, suspect: Array, origin: Moment | None) -> Conditions:
    unknown = np.flatnonzero(conditions.is_poorly_known)
    if not len(unknown):
        return conditions
    fit = Fit(conditions, suspect, most_states=states_needed(conditions))
    fit.initialise(learn=False)
    keys = [(conditions.inputs[at].kind, conditions.inputs[at].index) for at in unknown]
    guesses = pd.DataFrame(fit.fitted_inputs()[:, unknown], conditions.index, keys)
    statuses = {
        key[1]: status
        for at, key in zip(unknown.tolist(), keys, strict=True)
        if key[0] == "flow" and (status := _status(fit, at, guesses[key].to_numpy())) is not None
    }
    if statuses:
        readings = Readings.of(conditions.net, scada, origin)
        found = condition_rows(readings.with_statuses(pd.DataFrame(statuses, conditions.index)))
        names = ", ".join(conditions.net.link_ids[list(statuses)])
        note = f"Whether {names} ran is not logged, so it was inferred from the other readings."
        if pd.Series(conditions.index.isin(found.index)).groupby(suspect).mean().min() >= _LEAST_KEPT_SHARE:
            conditions = replace(found[found.index.isin(conditions.index)], notes=(*found.notes, note))
    values = conditions.points.inputs.copy()
    for at, one in enumerate(conditions.inputs):
        if (one.kind, one.index) in keys:
            values[:, at] = guesses[one.kind, one.index].loc[conditions.index]
    return conditions.with_inputs(values)


def _status(fit: Fit, at: int, flow: Array) -> Array | None:
    """1 or 0 where a fitted flow is near that of the link when it runs, or near none. None if that is too rare."""
    linear = fit.linear
    running = fit.predict.free_flow(linear.states, linear.demand, fit.conditions.inputs[at].index)[fit.state]
    with np.errstate(divide="ignore", invalid="ignore"):
        share, error = flow / running, fit.input_error(at)[fit.state] / np.abs(running)
    status = np.select([np.abs(share) < _STATUS_MARGIN, np.abs(share - 1) < _STATUS_MARGIN], [0.0, 1.0], np.nan)
    status[~(error < _MAX_FLOW_STD_SHARE)] = np.nan
    return status if np.isfinite(status).mean() >= _MIN_CLEAR_SHARE else None
