"""Handing the changes that are in doubt together to the joint fit, and putting what it finds in their place."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from leakkit._types import Array
from leakkit.detection.sequential.attribution import Weighed
from leakkit.detection.sequential.causes import END, LEAK, REPAIR, SENSOR, VOID, Causes
from leakkit.detection.sequential.changes import Change, Jump, Ramp
from leakkit.detection.sequential.components import Candidates, Component, Past
from leakkit.detection.sequential.courses import Courses, Timeline
from leakkit.detection.sequential.effects import Effects
from leakkit.detection.sequential.joint_fit import JointFit
from leakkit.detection.sequential.survey import Survey
from leakkit.detection.sequential.window import Window
from leakkit.error_model.series import DAY

# Budgets of time. Beyond these log odds a burst stands by itself, and after these hours a change has shown all.
_BURST_LOG_ODDS, _OPEN_HOURS = 40.0, 21 * DAY
# Our estimates:
_YOUNG_HOURS = 2 * DAY  # for which a jump keeps its place, as the scans would only find it again
_REFERENCE_HOURS = 2 * DAY  # of the window that precede the fit
_MOST_UNDONE = 2.0  # times a fall, for the flow of a burst that may have ended there
_PAST_STD = 0.15, 0.1  # of an older leak's flow when the window begins: shares of that flow, and of its growth since
_PAST_TRUST = 0.9  # the chance that a leak which has not grown since is where it was thought to be
_PAST_LIKENESS = 0.7  # and the least cosine between the signatures there and wherever else it may be
_LEAST_SHARED = 0.1  # of the water that either loses, for a leak to go on as one that was known
_RATE_STD, _RATE_HOURS = 0.5, 8 * DAY  # the share by which a rate of growth may change, and how far back that counts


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
        own = [one for one in own if one.end is None or (one in ends and not ends[one].is_listed and one.end > first)]
        since = max(first, now - _OPEN_HOURS)
        growing = [one for one in own if one.ramps and (one.moves_after(since) or (one.end or 0) > since)]
        recent = [one for one in own if one.jump and since < one.start < now]
        repairs = [one for one in recent if one.kind == REPAIR and one.end is None]
        weak = [one for one in recent if one.kind == LEAK and one.log_odds < _BURST_LOG_ODDS]
        weak = [one for one in weak if now - one.detected >= _YOUNG_HOURS]
        if not (growing or repairs or len(weak) > 1) or now - first < DAY:
            return None
        # Any leak may have stopped at a fall that is not accounted for, or with another that is fitted.
        falls = {one.end for one in growing + weak} - {None} | {one.start for one in repairs}
        leaks = [one for one in own if one.kind == LEAK]
        steady = [
            one for one in leaks if one.end in falls or (not one.end and any(_may_end(one, by) for by in repairs))
        ]
        sized = list(dict.fromkeys(growing + weak + steady + repairs))
        rises = [one for one in sized if one.jump and one.start > first and (one.ramps or one in weak)]
        return cls(sized, rises + repairs + [ends[one] for one in sized if one.end])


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
    return _Ledger(changes, members, line, len(causes.pipes)).entered(known, found, fit.sizes(found))


def _span(change: Change, now: int) -> Array:
    """From its start until it had nearly its largest size."""
    hours = np.arange(change.start, now + 1)
    sizes = np.abs(change.reached(hours - 1))
    return np.array([change.start, hours[np.argmax(sizes >= 0.95 * sizes[-1])]])


def _component(survey: Survey, causes: Causes, line: Timeline, change: Change, has_jump: bool, at: int) -> Component:
    """`change` as it is known."""
    rise, fall = change.start * (has_jump and change.kind != REPAIR), change.end or 0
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
        rate[causes.pipes] = (1 - trust) * alike / alike.sum()
    rate[change.causes] += trust * change.probabilities
    std = float(np.dot(_PAST_STD, np.abs([sizes[0], size - sizes[0]])))
    return Component(survey, best, course, past=Past(at, kind, change.start, sizes[0], std, rate, bool(change.ramps)))


def _interplay(
    survey: Survey, effects: Effects, line: Timeline, others: list[Change], found: Sequence[Component]
) -> Array:
    """What the leaks of `found` do in each piece of time beside each other and the `others`, less what each does alone."""
    leaks, middles = [one for one in found if one.best.kind == LEAK], (line.times[1:] + line.times[:-1]) / 2 - 1
    extra = np.zeros((len(survey.sensor), len(middles), survey.signatures.shape[1]))
    if not leaks:
        return extra
    others = [one for one in others if one.size_at(middles).any()]
    flows, beside = np.array([one.flow for one in leaks]).T, np.array([one.size_at(middles) for one in others])
    pieces = np.flatnonzero(np.diff(flows, axis=0).any(axis=1))
    sets = np.c_[flows[np.r_[pieces, pieces + 1]], np.tile(beside.reshape(-1, len(middles)).T[pieces], (2, 1))].clip(0)
    links = np.tile([one.cause for one in leaks] + [one.causes[0] for one in others], (len(sets), 1))
    before, after = np.split(effects.of(links, sets), 2)
    extra[:, pieces] = survey.to_series((after - before).swapaxes(0, 1)) - sum(one.effect for one in leaks)[:, pieces]
    return np.nan_to_num(extra)


class _Ledger:
    """Keeps each loss its identity, as far as one of the new leaks resembles it."""

    def __init__(self, changes: list[Change], members: Members, line: Timeline, links: int) -> None:
        self._changes, self._line, self._now = changes, line, int(line.times[-1])
        self._spare = list(dict.fromkeys(members.sized + members.jumps))
        self._jumps, self._links = members.jumps, links

    def entered(
        self, known: dict[Change, Component], found: list[Component], sizes: list[Array]
    ) -> dict[Change, float]:
        owners: dict[Component, Change] = {}
        for one in found:
            if one.past:
                owners[one] = self._changes[one.past.change]
                self._spare.remove(owners[one])
        for one in found:
            if one.course.rise[0]:
                owners[one] = self._at_jump(int(one.course.rise[0]))
        falls = {one: self._at_jump(int(one.course.fall[0])) for one in found if one.course.fall[0]}
        growing = [one for one in found if one not in owners and not one.course.flow[0, 0]]
        owners |= self._matched(growing, {one: known[one] for one in self._spare if one.kind in (LEAK, SENSOR)})
        for one, size in zip(found, sizes, strict=True):
            if one in owners:
                self._write(owners[one], one, size)
            if one in falls:
                _place(falls[one], one.best, END if one in owners else REPAIR)
                falls[one].step, falls[one].end = -float(size[-1]), None
                falls[one].undoes = self._changes.index(owners[one]) if one in owners else None
        for change in self._spare:
            self._drop(change)
        return {change: one.lead for one, change in owners.items() if change.kind == LEAK and change.jump is None}

    def _new(self, start: int, jump: Jump | None) -> Change:
        self._changes.append(
            Change(VOID, start, self._now, np.zeros(0, dtype=int), np.zeros(0), np.zeros(0), 0.0, jump=jump)
        )
        return self._changes[-1]

    def _at_jump(self, hour: int) -> Change:
        for one in self._spare:
            if one.start == hour and one in self._jumps:
                self._spare.remove(one)
                return one
        return self._new(hour, Jump(0.0, 0.0))

    def _matched(self, found: list[Component], known: dict[Change, Component]) -> dict[Component, Change]:
        scores = np.array(
            [[_resemblance(one, known[change]) * (4 if change.alarm else 1) for change in known] for one in found]
        )
        pairs = zip(*optimize.linear_sum_assignment(scores.reshape(len(found), len(known)), maximize=True), strict=True)
        owners = {found[at]: list(known)[to] for at, to in pairs if scores[at, to] > 0}
        self._spare = [one for one in self._spare if one not in owners.values()]
        return {one: owners.get(one) or self._new(self._now, None) for one in found}

    def _write(self, change: Change, one: Component, sizes: Array) -> None:
        times, (rise,), (fall,) = self._line.times, one.course.rise.tolist(), one.course.fall.tolist()
        if one.past:
            factor = sizes[0] / one.past.size
            earlier = [Ramp(ramp.start, ramp.rate * factor, 0.0) for ramp in change.ramps if ramp.start < times[0]]
            if change.ramps:
                change.step, change.ramps = change.step * factor, _ramps(times, sizes, earlier)
        elif rise:
            change.step, change.ramps = float(sizes[-1]), []
        else:
            change.step, change.jump, change.ramps = 0.0, None, _ramps(times, sizes, [])
            change.start = int(times[np.argmax(one.course.reached[0] > 0) - 1])
        if change.alarm and one.best.kind != LEAK:
            change.end, change.ended = fall or None, change.ended or self._now
        else:
            change.end, change.ended = fall or None, (change.ended or self._now) if fall else None
        if not one.past or one.course.reached[0, 0] < 0.5:  # or most of what showed its place has left the window
            _place(change, one.best, one.best.kind)
        rate = np.abs(np.diff(change.grown(np.arange(self._now - _RATE_HOURS, self._now)))).max()
        if rate > 1e-15 and not fall:
            change.ramps += [Ramp(self._now - age, 0.0, _RATE_STD * rate) for age in (_RATE_HOURS / 2, 0)]

    def _drop(self, change: Change) -> None:
        if change.kind in (REPAIR, END) and self._now - change.detected < _YOUNG_HOURS:
            change.kind, change.undoes = REPAIR if change.causes[0] < self._links else VOID, None
            return
        change.kind, change.undoes, change.step, change.jump, change.ramps = VOID, None, 0.0, None, []
        change.end, change.ended = None, change.ended or self._now


def _place(change: Change, best: Weighed, kind: str) -> None:
    change.kind, change.misfit, change.log_odds = kind, best.misfit, best.log_odds
    change.causes, change.probabilities, change.factors = (
        best.causes,
        best.probabilities,
        best.factors / best.factors[0],
    )


def _ramps(times: Array, sizes: Array, earlier: list[Ramp]) -> list[Ramp]:
    """`earlier`, and then those that join the `sizes` at `times`."""
    times, first = np.unique(times, return_index=True)
    rates = np.diff(np.diff(sizes[first]) / np.diff(times), prepend=sum(one.rate for one in earlier))
    return earlier + [
        Ramp(float(start), float(rate), 0.0) for start, rate in zip(times, rates, strict=False) if abs(rate) > 1e-18
    ]


def _resemblance(new: Component, old: Component) -> float:
    """Mostly in their place, and else in the water that both lose at the same time."""
    shared = np.minimum(np.abs(new.flow), np.abs(old.flow)).sum() / np.maximum(np.abs(new.flow), np.abs(old.flow)).sum()
    if SENSOR in (new.best.kind, old.best.kind):
        return float(new.cause == old.cause)
    likeness = new.survey.likeness(old.cause)[new.cause]
    return float((shared > _LEAST_SHARED) * np.sqrt(shared) * max(likeness, 0) ** 10)
