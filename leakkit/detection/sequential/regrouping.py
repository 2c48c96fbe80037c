"""Handing the changes that are in doubt together to the joint fit, and putting what it finds in their place."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.attribution import Weighed
from leakkit.detection.sequential.candidates import Candidates
from leakkit.detection.sequential.causes import END, LEAK, REPAIR, SENSOR, Causes
from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.components import Component, Past
from leakkit.detection.sequential.courses import Courses, Timeline
from leakkit.detection.sequential.effects import Effects
from leakkit.detection.sequential.joint_fit import JointFit
from leakkit.detection.sequential.ledger import YOUNG_HOURS, Ledger
from leakkit.detection.sequential.survey import Survey
from leakkit.detection.sequential.window import Window
from leakkit.error_model.series import DAY

# Budgets of time. Beyond these log odds a burst stands by itself, and after these hours a change has shown all.
_BURST_LOG_ODDS, _OPEN_HOURS = 40.0, 21 * DAY
# Our estimates:
_REFERENCE_HOURS = 2 * DAY  # of the window that precede the fit
_MOST_UNDONE = 2.0  # times a fall, for the flow of a burst that may have ended there
_PAST_STD = 0.15, 0.1  # of an older leak's flow when the window begins: shares of that flow, and of its growth since
_PAST_TRUST = 0.9  # the chance that a leak which has not grown since is where it was thought to be
_PAST_LIKENESS = 0.7  # and the least cosine between the signatures there and wherever else it may be


@dataclass(frozen=True, eq=False)
class Members:
    """The changes that are fitted together."""

    sized: list[Change]  # leaks, drifts, and repairs of unknown leaks
    jumps: list[Change]  # whose hour may be the start or the end of any leak

    @classmethod
    def of(cls, window: Window, now: int) -> "Members | None":
        """None if there is nothing to gain from a joint fit."""
        changes, first = window.changes, _first(window)
        ends = {changes[one.undoes]: one for one in changes if one.undoes is not None}
        own = [one for one in changes if one.kind in (LEAK, REPAIR, SENSOR) and not one.is_listed]
        own = [one for one in own if (one.end or np.inf) > first and not (one in ends and ends[one].is_listed)]
        since = max(first, now - _OPEN_HOURS)
        growing = [one for one in own if one.ramps and (one.moves_after(since) or (one.end or 0) > since)]
        recent = [one for one in own if one.jump and since < one.start < now]
        repairs = [one for one in recent if one.kind == REPAIR and one.end is None]
        weak = [one for one in recent if one.kind == LEAK and one.log_odds < _BURST_LOG_ODDS]
        weak = [one for one in weak if now - one.detected >= YOUNG_HOURS]
        # Only gauges can show that several jumps have one cause.
        if not (growing or (window.survey.has_gauges and (repairs or len(weak) > 1))) or now - first < DAY:
            return None
        # Any leak may have stopped at a fall that is not accounted for, or with another that is fitted.
        falls = {one.end for one in growing + weak} - {None} | {one.start for one in repairs}
        leaks = [one for one in own if one.kind == LEAK]
        steady = [
            one for one in leaks if one.end in falls or (not one.end and any(_may_end(one, by) for by in repairs))
        ]
        sized = list(dict.fromkeys(growing + weak + steady + repairs))
        rises = [one for one in sized if one.jump and one.start > first and (one.ramps or one in weak)]
        return cls(sized, rises + repairs + [ends[one] for one in sized if one in ends])


def _may_end(leak: Change, repair: Change) -> bool:
    return bool(0 < leak.reached(repair.start - 1) < -_MOST_UNDONE * repair.step)


def _first(window: Window) -> int:
    """The hour from which changes are fitted. One that began earlier has too little before it."""
    return int(window.hours[0]) + _REFERENCE_HOURS


def regroup(
    window: Window, effects: Effects, causes: Causes, members: Members, end: int, level: float, changes: list[Change]
) -> dict[Change, float]:
    """Fit `members` again from the rows up to `end`, in `changes`. Gives each growing leak's lead over a drift."""
    first, now, survey = _first(window), int(window.hours[end]) + 1, window.survey
    rises = sorted({one.start for one in members.jumps if one.kind in (LEAK, SENSOR)})
    falls = sorted({one.start for one in members.jumps if one.kind in (REPAIR, END)})
    line = Timeline.of(first, now, rises, falls, [_span(one, now) for one in members.sized if one.ramps])
    seen = window.joint(members.sized, members.jumps, line, end)
    others = [one for one in changes if one.kind == LEAK and one not in members.sized]
    candidates = Candidates(survey, effects, causes, line.courses(), level)
    fit = JointFit(seen, candidates, lambda found: _interplay(survey, effects, line, others, found))
    known = {
        one: _component(survey, causes, line, one, one in members.jumps, changes.index(one)) for one in members.sized
    }
    found = fit.improved(list(known.values()), now // DAY)
    return Ledger(changes, members.sized, members.jumps, line, len(causes.pipes)).entered(
        known, found, fit.sizes(found)
    )


def _span(change: Change, now: int) -> Array:
    """From its start until it had nearly its largest size."""
    hours = np.arange(change.start, now + 1)
    sizes = np.abs(change.reached(hours - 1))
    return np.array([change.start, hours[np.argmax(sizes >= 0.95 * sizes[-1])]])


def _component(survey: Survey, causes: Causes, line: Timeline, change: Change, has_jump: bool, at: int) -> Component:
    """`change` as it is known."""
    rise, fall = change.start * (has_jump and change.kind != REPAIR), (change.end or 0) * (change.end in line.falls)
    sizes = change.step * (line.is_after(rise) if rise else 1.0) + change.grown(line.times - 1)
    if change.kind == REPAIR:
        sizes, fall = np.full(len(line.times), -change.step), change.start
    size = float(sizes[np.abs(sizes).argmax()]) or 1e-12
    reached, kind = sizes[None] / size, LEAK if change.kind == REPAIR else change.kind
    course = Courses(reached, reached * ~line.is_after(fall or np.inf), np.zeros(1), np.array([rise]), np.array([fall]))
    best = Weighed(kind, change.log_odds, size, change.causes, change.probabilities, change.factors, change.misfit)
    if change.kind == REPAIR or not sizes[0]:
        return Component(survey, best, course, is_told=change.is_loss)
    rate = np.zeros(len(causes.kind))
    trust = _PAST_TRUST * float(reached[0, 0].clip(0, 1)) if kind == LEAK and change.ramps else 1.0
    if trust < 1:
        alike = causes.rate[causes.pipes] * (survey.likeness(change.causes[0]) > _PAST_LIKENESS)
        rate[causes.pipes] = (1 - trust) * alike / (alike.sum() or 1)
    rate[change.causes] += trust * change.probabilities
    std = float(np.dot(_PAST_STD, np.abs([sizes[0], size - sizes[0]])))
    return Component(survey, best, course, past=Past(at, kind, change.start, sizes[0], std, rate, bool(change.ramps)))


def _interplay(
    survey: Survey, effects: Effects, line: Timeline, others: list[Change], found: Sequence[Component]
) -> Array:
    """What the leaks of `found` do beside each other and the `others`, less what each would do alone."""
    leaks, middles = [one for one in found if one.is_leak], (line.times[1:] + line.times[:-1]) / 2 - 1
    extra = np.zeros((len(survey.sensor), len(middles), survey.signatures.shape[1]))
    if not any(np.ptp(one.flow) for one in leaks):
        return extra
    others = [one for one in others if one.size_at(middles).any()]
    flows, beside = np.array([one.flow for one in leaks]).T, np.array([one.size_at(middles) for one in others])
    pieces = np.flatnonzero(np.diff(flows, axis=0).any(axis=1))
    sets = np.c_[flows[np.r_[pieces, pieces + 1]], np.tile(beside.reshape(-1, len(middles)).T[pieces], (2, 1))].clip(0)
    links = np.tile([one.cause for one in leaks] + [one.causes[0] for one in others], (len(sets), 1))
    before, after = np.split(effects.of(links, sets), 2)
    alone = np.sum([one.effect[:, pieces] for one in leaks], axis=0)
    extra[:, pieces] = survey.to_series((after - before).swapaxes(0, 1)) - alone
    return np.nan_to_num(extra)
