"""Narrowing a loss's search area with `locate`, which fits the pipes again together with the leak."""

from dataclasses import dataclass, replace

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.attribution import likeliest
from leakkit.detection.sequential.causes import END, WORK
from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.estimator import WINDOW_HOURS, Estimator
from leakkit.detection.sequential.hours import HOUR
from leakkit.detection.sequential.resistance import EPANET_BUDGET
from leakkit.detection.sequential.signature_errors import moved_pressures
from leakkit.error_model.series import DAY
from leakkit.errors import HydraulicError
from leakkit.localisation.bayes import rank
from leakkit.localisation.problem import Problem
from leakkit.monitoring.reports import search_area

# Budgets of time:
_REFERENCE_HOURS = 2 * DAY  # before a burst, with which it is compared
_SECOND_REFIT_HOURS = 30  # the age at which a burst is refitted again; at most twice as many of its hours are used
_GROWING_HOURS = 5 * DAY  # in each of the two periods, for a leak that grows
# Our estimates:
_MIN_HOURS = (8, 3)  # of readings in the reference period, and in the period with the leak
_REFIT_GROWTH, _EXPIRY_GROWTH = 1.5, 4.0  # factors on the flow at which a refit is repeated, and at which it expires
_MAX_REFIT_GAUGES = 12  # if a leak moves no more pressures, the readings cannot show how wrong its signature is


@dataclass(eq=False)
class Refit:
    """Where `locate` puts a loss. `causes` and `probabilities` are as in `Change`, and empty if it could not."""

    change: int  # the loss's position among the estimator's changes
    hours: int  # its age at the refit
    flow: float  # m³/s by which it differed between the two periods
    causes: Array
    probabilities: Array
    own_area: Array  # the estimator's search area. With few gauges either area alone is too small, so both count

    def holds_for(self, loss: Change, now: int) -> bool:
        return bool(len(self.causes) and loss.is_loss and loss.reached(now) < _EXPIRY_GROWTH * self.flow)


def refit_if_due(estimator: Estimator, at: int, now: int, before: Refit | None) -> Refit | None:
    """A new refit of the loss at position `at`, or None if none is due; equation 1 in docs/methods/monitoring.md.

    A burst is refitted when it is confirmed and again after a day, and a growing leak whenever it has grown by half.
    """
    loss, channel_model = estimator.state.changes[at], estimator.state.channel_model
    if not (channel_model and loss.is_loss and loss.end is None and loss.is_in_doubt(now)):
        return None
    reference, suspect = _periods(estimator.known, loss, now)
    gauges = moved_pressures(channel_model, channel_model.signatures[..., loss.causes[0]]).sum()
    if gauges > _MAX_REFIT_GAUGES or (np.array([len(reference), len(suspect)]) < _MIN_HOURS).any():
        return None
    flow = float(loss.reached(suspect).mean() - loss.reached(reference).mean())
    if before and not (before.hours < _SECOND_REFIT_HOURS <= now - loss.start or flow > _REFIT_GROWTH * before.flow):
        return None
    causes, probabilities = (before.causes, before.probabilities) if before else (np.zeros(0, dtype=int), np.zeros(0))
    unchanged = Refit(at, now - loss.start, flow, causes, probabilities, search_area(loss))
    conditions = estimator.conditions(np.r_[reference, suspect])
    if conditions is None or not (conditions.kinds == "pressure").any():
        return unchanged
    is_suspect = conditions.index.as_unit("s").asi8 // HOUR >= suspect[0]
    if (np.bincount(is_suspect, minlength=2) < _MIN_HOURS).any():
        return unchanged
    links = len(conditions.net.link_ids)
    problem = Problem(conditions, is_suspect, estimator.causes.rate[:links], most_by_epanet=EPANET_BUDGET / links**2)
    try:
        found = rank(problem, exponent=0.5)
    except HydraulicError:
        return unchanged
    assert found.probability is not None
    order = likeliest(found.probability)
    return replace(unchanged, causes=order, probabilities=found.probability[order])


def _periods(known: list[Change], loss: Change, now: int) -> tuple[Array, Array]:
    """The reference hours and the hours with the leak, between which nothing else has changed. Both may be empty."""
    others = [one for one in known if one is not loss]
    edges = [one.start for one in others if one.jump]
    if not loss.has_outgrown(now):
        first = max([loss.start - _REFERENCE_HOURS, *(hour + 1 for hour in edges if hour < loss.start)])
        last = min([now, loss.start + 2 * _SECOND_REFIT_HOURS, *(hour - 1 for hour in edges if hour >= loss.start)])
        return np.arange(first, loss.start - 1), np.arange(loss.start + 1, last)
    suspect = np.arange(max(now - _GROWING_HOURS, loss.start), now)
    # The latest reference from before the leak is best, and else the earliest since.
    before = sorted({loss.start, *(one.start - 1 for one in others if one.start <= loss.start)}, reverse=True)
    for end in [*before, *range(loss.start, now - _GROWING_HOURS, DAY)]:
        reference = np.arange(end - _GROWING_HOURS, end)
        both = np.r_[reference, suspect]
        is_alike = all(one.kind == END or not np.ptp(one.size_at(both)) for one in others)
        if (
            is_alike
            and end - _GROWING_HOURS > now - WINDOW_HOURS
            and not any(end < one.start for one in others if one.kind == WORK)
        ):
            return reference, suspect
    return suspect[:0], suspect[:0]
