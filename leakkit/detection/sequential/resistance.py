"""The pipes' resistance as the readings show it. A leak's signature depends on it, and so does where it is placed."""

from collections.abc import Sequence

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions
from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.hours import HOUR
from leakkit.error_model.fit import Emitter, Fit
from leakkit.errors import HydraulicError

# Budgets of time:
_MAX_STATES = 16  # hydraulic states at which the fit is linearised
EPANET_BUDGET = 3e9  # scenarios × links² that a fit may hand back to EPANET: about half a minute


def fitted_resistance(conditions: Conditions, leaks: Sequence[Change]) -> Array | None:
    """The log factor on each link's resistance, by `locate`'s fit with the known `leaks` in the model."""
    if not (conditions.kinds == "pressure").any():
        return None
    numbers = conditions.index.as_unit("s").asi8 // HOUR
    flows = [(int(one.causes[0]), one.size_at(numbers).clip(0)) for one in leaks]
    fit = Fit(conditions, np.zeros(len(conditions), dtype=bool), exponent=0.0, most_states=_MAX_STATES, lasting=True)
    fit.predict.most_by_epanet = EPANET_BUDGET / len(conditions.net.link_ids) ** 2
    fit.set_leaks(tuple(Emitter(link, flow.max(), flow / flow.max(), True) for link, flow in flows if flow.any()))
    try:
        fit.initialise()
        fit.refine_pipes()
    except HydraulicError:
        return None
    resistance, is_pipe = np.array(fit.resistance()), conditions.net.model.links.is_pipe
    # With pressures alone, rougher pipes look like more demand, which is what the channels take them for.
    return resistance - (conditions.kinds == "pressure").all() * is_pipe * resistance[is_pipe].mean()
