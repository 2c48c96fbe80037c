"""Narrowing a loss's search area with `locate`, which fits the pipes again together with the leak."""

from dataclasses import dataclass, replace

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.causes import END, WORK
from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.estimator import WINDOW_HOURS, Estimator
from leakkit.detection.sequential.hours import HOUR
from leakkit.detection.sequential.pipes import EPANET_BUDGET
from leakkit.detection.sequential.signatures import moved_pressures
from leakkit.error_model.series import DAY
from leakkit.errors import HydraulicError
from leakkit.localisation.bayes import rank
from leakkit.localisation.problem import Problem
from leakkit.monitoring.reports import search_area

_REFERENCE_HOURS, _WHOLE_DAY = 2 * DAY, 30  # before a burst and after it: budgets of time
_GROWING_HOURS = 5 * DAY  # of each period, for a leak that grows
_KEPT_PROBABILITY = 0.999
# Our estimates:
_LEAST_ROWS = (8, 3)  # before it and after it
_GROWN, _OUTGROWN = 1.5, 4.0  # factors on the flow at which a place is refitted, and at which it no longer counts
_FEW_GAUGES = 12  # pressures that a leak moves, with which the readings cannot show how wrong its signature is


@dataclass(eq=False)
class Place:
    """Where `locate` puts a loss. `causes` and `probabilities` are as in `Change`, and empty if it could not."""

    change: int  # the loss's position among the estimator's changes
    hours: int  # of its life that had passed
    flow: float  # by which the two periods differed
    causes: Array
    probabilities: Array
    own_area: Array  # the estimator's. With few gauges each is too sure, but they err differently, so both count

    def holds_for(self, loss: Change, now: int) -> bool:
        return bool(len(self.causes) and loss.is_loss and loss.reached(now) < _OUTGROWN * self.flow)


def refitted(estimator: Estimator, at: int, now: int, before: Place | None) -> Place | None:
    """A new place for the loss at position `at`, if one is due.

    A burst is refitted once it is told and again after a day, and a growing leak whenever it has grown by half.
    """
    loss, survey = estimator.state.changes[at], estimator.state.survey
    if not (survey and loss.is_loss and loss.end is None and loss.is_in_doubt(now)):
        return None
    reference, suspect = _periods(estimator.known, loss, now)
    gauges = moved_pressures(survey, survey.signatures[..., loss.causes[0]]).sum()
    if gauges > _FEW_GAUGES or (np.array([len(reference), len(suspect)]) < _LEAST_ROWS).any():
        return None
    flow = float(loss.reached(suspect).mean() - loss.reached(reference).mean())
    if before and not (before.hours < _WHOLE_DAY <= now - loss.start or flow > _GROWN * before.flow):
        return None
    causes, probabilities = (before.causes, before.probabilities) if before else (np.zeros(0, dtype=int), np.zeros(0))
    unchanged = Place(at, now - loss.start, flow, causes, probabilities, search_area(loss))
    conditions = estimator.conditions(np.r_[reference, suspect])
    if conditions is None or not (conditions.kinds == "pressure").any():
        return unchanged
    is_suspect = conditions.index.as_unit("s").asi8 // HOUR >= suspect[0]
    if (np.bincount(is_suspect, minlength=2) < _LEAST_ROWS).any():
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


def likeliest(probability: Array) -> Array:
    """The links that hold nearly all of the `probability`, best first."""
    order = np.argsort(-probability, kind="stable")
    return order[: np.searchsorted(np.cumsum(probability[order]), _KEPT_PROBABILITY) + 1]


def _periods(known: list[Change], loss: Change, now: int) -> tuple[Array, Array]:
    """The hours to compare, between which nothing else has changed. They are empty if there are none."""
    others = [one for one in known if one is not loss]
    edges = [one.start for one in others if one.jump]
    if not loss.has_outgrown(now):
        first = max([loss.start - _REFERENCE_HOURS, *(hour + 1 for hour in edges if hour < loss.start)])
        last = min([now, loss.start + 2 * _WHOLE_DAY, *(hour - 1 for hour in edges if hour >= loss.start)])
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
