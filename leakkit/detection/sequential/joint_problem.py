"""Choosing the changes that must be fitted together, and setting up their joint fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.association import NEW_JUMP_HOURS, Association
from leakkit.detection.sequential.attribution import Hypothesis
from leakkit.detection.sequential.candidates import Candidates
from leakkit.detection.sequential.causes import END, LEAK, REPAIR, SENSOR, Causes
from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.channel_model import ChannelModel
from leakkit.detection.sequential.components import Component, PastEstimate
from leakkit.detection.sequential.joint_fit import JointFit
from leakkit.detection.sequential.leak_effects import LeakEffects
from leakkit.detection.sequential.trajectories import Timeline, Trajectories
from leakkit.detection.sequential.window import Window
from leakkit.error_model.series import DAY

# Budgets of time:
_BURST_LOG_ODDS = 40.0  # above which a burst is clear enough to stay out of the joint fit
_OPEN_HOURS = 21 * DAY  # after its last movement, for which a change takes part
# Our estimates:
_REFERENCE_HOURS = 2 * DAY  # at the start of the window, which precede the fit
_MAX_UNDONE_FACTOR = 2.0  # a burst may have ended at a fall if its flow is at most so many times that fall
# For a leak that began before the window:
_PAST_STD_SHARES = 0.15, 0.1  # the std of its flow at the first hour: shares of that flow, and of its growth since
_PAST_PLACE_PROBABILITY = 0.9  # that it is where it was thought to be, if it has not grown since
_PAST_MIN_COSINE = 0.7  # between its signature and that of any other place where it may be


@dataclass(frozen=True, eq=False)
class JointSet:
    """The changes that are fitted together."""

    sized: list[Change]  # leaks, drifts, and repairs of unknown leaks
    jumps: list[Change]  # whose hour may be the start or the end of any leak

    @classmethod
    def of(cls, window: Window, now: int) -> "JointSet | None":
        """The changes to fit at the hour `now`, or None if there is nothing to gain from a joint fit."""
        changes, first = window.changes, _first_hour(window)
        ends = {changes[one.undoes]: one for one in changes if one.undoes is not None}
        own = [one for one in changes if one.kind in (LEAK, REPAIR, SENSOR) and not one.is_listed]
        own = [one for one in own if (one.end or np.inf) > first and not (one in ends and ends[one].is_listed)]
        since = max(first, now - _OPEN_HOURS)
        growing = [one for one in own if one.ramps and (one.moves_after(since) or (one.end or 0) > since)]
        recent = [one for one in own if one.jump and since < one.start < now]
        repairs = [one for one in recent if one.kind == REPAIR and one.end is None]
        weak = [one for one in recent if one.kind == LEAK and one.log_odds < _BURST_LOG_ODDS]
        weak = [one for one in weak if now - one.detected >= NEW_JUMP_HOURS]
        # Only gauges can show that several jumps have one cause.
        if not (growing or (window.channel_model.has_gauges and (repairs or len(weak) > 1))) or now - first < DAY:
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
    """Whether the fall `repair` is large enough to be the end of `leak`."""
    return bool(0 < leak.reached(repair.start - 1) < -_MAX_UNDONE_FACTOR * repair.step)


def _first_hour(window: Window) -> int:
    """The hour from which changes are fitted. One that began earlier has too little before it."""
    return int(window.hours[0]) + _REFERENCE_HOURS


def fit_jointly(
    window: Window,
    effects: LeakEffects,
    causes: Causes,
    members: JointSet,
    end: int,
    level: float,
    changes: list[Change],
) -> dict[Change, float]:
    """Fit `members` again from the rows up to `end`, and enter the result in `changes`.

    Returns each growing leak's log odds against a drifting sensor.
    """
    first, now, channel_model = _first_hour(window), int(window.hours[end]) + 1, window.channel_model
    rises = sorted({one.start for one in members.jumps if one.kind in (LEAK, SENSOR)})
    falls = sorted({one.start for one in members.jumps if one.kind in (REPAIR, END)})
    timeline = Timeline.of(first, now, rises, falls, [_growth_span(one, now) for one in members.sized if one.ramps])
    likelihood = window.joint(members.sized, members.jumps, timeline, end)
    others = [one for one in changes if one.kind == LEAK and one not in members.sized]
    candidates = Candidates(channel_model, effects, causes, timeline.trajectories(), level)
    fit = JointFit(likelihood, candidates, lambda found: _interaction(channel_model, effects, timeline, others, found))
    known = {
        one: _component(channel_model, causes, timeline, one, one in members.jumps, changes.index(one))
        for one in members.sized
    }
    found = fit.improved(list(known.values()), now // DAY)
    return Association(changes, members.sized, members.jumps, timeline, len(causes.pipes)).enter(
        known, found, fit.sizes(found)
    )


def _growth_span(change: Change, now: int) -> Array:
    """The hour at which it began, and that at which it had nearly its largest size."""
    hours = np.arange(change.start, now + 1)
    sizes = np.abs(change.reached(hours - 1))
    return np.array([change.start, hours[np.argmax(sizes >= 0.95 * sizes[-1])]])


def _component(
    channel_model: ChannelModel, causes: Causes, timeline: Timeline, change: Change, has_jump: bool, at: int
) -> Component:
    """`change`, as it is known so far, in the form that the joint fit takes."""
    rise, fall = change.start * (has_jump and change.kind != REPAIR), (change.end or 0) * (change.end in timeline.falls)
    sizes = change.step * (timeline.is_after(rise) if rise else 1.0) + change.grown(timeline.times - 1)
    if change.kind == REPAIR:
        sizes, fall = np.full(len(timeline.times), -change.step), change.start
    size = float(sizes[np.abs(sizes).argmax()]) or 1e-12
    reached, kind = sizes[None] / size, LEAK if change.kind == REPAIR else change.kind
    trajectory = Trajectories(
        reached, reached * ~timeline.is_after(fall or np.inf), np.zeros(1), np.array([rise]), np.array([fall])
    )
    best = Hypothesis(kind, change.log_odds, size, change.causes, change.probabilities, change.factors, change.misfit)
    if change.kind == REPAIR or not sizes[0]:
        return Component(channel_model, best, trajectory, is_confirmed=change.is_loss)
    rate = np.zeros(len(causes.kind))
    trust = _PAST_PLACE_PROBABILITY * float(reached[0, 0].clip(0, 1)) if kind == LEAK and change.ramps else 1.0
    if trust < 1:
        alike = causes.rate[causes.pipes] * (channel_model.similarity(change.causes[0]) > _PAST_MIN_COSINE)
        rate[causes.pipes] = (1 - trust) * alike / (alike.sum() or 1)
    rate[change.causes] += trust * change.probabilities
    std = float(np.dot(_PAST_STD_SHARES, np.abs([sizes[0], size - sizes[0]])))
    return Component(
        channel_model,
        best,
        trajectory,
        past=PastEstimate(at, kind, change.start, sizes[0], std, rate, bool(change.ramps)),
    )


def _interaction(
    channel_model: ChannelModel,
    effects: LeakEffects,
    timeline: Timeline,
    others: list[Change],
    found: Sequence[Component],
) -> Array:
    """What the leaks of `found` do beside each other and the `others`, less what each would do alone."""
    leaks, middles = [one for one in found if one.is_leak], (timeline.times[1:] + timeline.times[:-1]) / 2 - 1
    extra = np.zeros((len(channel_model.sensor), len(middles), channel_model.signatures.shape[1]))
    if not any(np.ptp(one.flow) for one in leaks):
        return extra
    others = [one for one in others if one.size_at(middles).any()]
    flows, beside = np.array([one.flow for one in leaks]).T, np.array([one.size_at(middles) for one in others])
    pieces = np.flatnonzero(np.diff(flows, axis=0).any(axis=1))
    sets = np.c_[flows[np.r_[pieces, pieces + 1]], np.tile(beside.reshape(-1, len(middles)).T[pieces], (2, 1))].clip(0)
    links = np.tile([one.cause for one in leaks] + [one.causes[0] for one in others], (len(sets), 1))
    before, after = np.split(effects.solve(links, sets), 2)
    alone = np.sum([one.effect[:, pieces] for one in leaks], axis=0)
    extra[:, pieces] = channel_model.to_series((after - before).swapaxes(0, 1)) - alone
    return np.nan_to_num(extra)
