"""Keeping the list of changes true to a window: taking in a new one, and estimating the known ones again."""

from dataclasses import dataclass, replace

import numpy as np

from leakkit.detection.sequential.attribution import Likelihood, Weighed, weigh, weigh_known
from leakkit.detection.sequential.causes import END, GROWTH, LEAK, REPAIR, SENSOR, SETTING, VALVE, WORK, Causes
from leakkit.detection.sequential.changes import Alarm, Change, Jump, Ramp
from leakkit.detection.sequential.evidence import log_sum
from leakkit.detection.sequential.scan import LEAST_HOURS, STARTS, of_known, profile, tested
from leakkit.detection.sequential.splitting import split, two_leaks
from leakkit.detection.sequential.window import Window
from leakkit.error_model.series import DAY

_KINDS = {False: (LEAK, REPAIR, VALVE, SETTING, SENSOR), True: (LEAK, SENSOR)}  # of steps, and of ramps
# Our estimates:
_FREE_STD = 3.0  # of a rate that the readings alone decide, as a multiple of its first estimate
_KNOT_HOURS, _GROWTH_STD = 3 * DAY, 0.3  # a growing leak's rate may change so often, by this share
_SURE_LOG_ODDS, _WITHDRAWN_LOG_ODDS = np.log(4), np.log(100)  # of a leak against all other kinds, and the reverse
_LEAST_UNDONE = 0.15  # share of a change that a step must seem to undo, for its end to be weighed
_LEAST_SHARE, _LEAST_GROWN_SHARE = 0.008, 0.02  # of all demand, for a loss; a slow one must outgrow loggers' drift
_TOLD_MARGIN = 2.5  # log odds that signatures' errors, and the other possible starts, may cost a sudden change
_RESIDUAL_SHARE, _RESIDUAL_HOURS = 0.3, 2 * DAY  # of another change in that time, which may pass for a loss
_FADED_SHARE = 0.25  # of its first flow, at which a loss has ended


@dataclass(frozen=True, eq=False)
class Finding:
    """The best explanation of what a scan has seen. `log_odds` are those of all explanations."""

    log_odds: float
    start: int
    best: Weighed
    jump: Jump | None


def explain(window: Window, causes: Causes, end: int, caution: float) -> Finding | None:
    """What the rows up to `end` show that the known changes do not."""
    found, now = [], int(window.hours[end])
    for scan in STARTS:
        odds = tested(window, causes, scan, np.array([end])).any(caution)[0]
        if np.isfinite(odds.max()):
            best = int((odds - scan.log_prior).argmax())
            start, log_starts = now + 1 - int(scan.ages[best]), float(log_sum(odds) - odds[best] + scan.log_prior[best])
            information = window.information(profile(window.hours, start, scan.is_ramp), np.array([end]))
            seen = Likelihood(information.score[0], information.matrix(0))
            jump = None if scan.is_ramp else information.jump(len(window.survey.cohort))
            kinds = _explanations(seen, window, causes, start, now, scan.is_ramp)
            found += [
                Finding(one.log_odds + log_starts, start, one, jump and _fitted_jump(jump, window, causes, one))
                for one in kinds
            ]
    first = max(found, key=lambda one: one.log_odds, default=None)
    odds = np.array([one.log_odds - caution * (one.best.kind in (LEAK, REPAIR)) for one in found])
    return first and replace(first, log_odds=float(log_sum(odds)))


def _fitted_jump(jump: Jump, window: Window, causes: Causes, weighed: Weighed) -> Jump:
    """A change seen at night moves the gauges far more by day. A valve or noise must hide no leak in the totals."""
    survey, cause = window.survey, weighed.causes[0]
    effect = np.abs(survey.to_series(survey.signatures[..., cause]) * weighed.size).sum(axis=1)
    gauges, zones = (float(one.max(initial=0)) for one in np.split(effect, [len(survey.cohort)]))
    return Jump(
        max(jump.gauges, gauges),
        max(
            jump.zones * (causes.kind[cause] not in (VALVE, SETTING) and weighed.log_odds > _WITHDRAWN_LOG_ODDS), zones
        ),
    )


def _explanations(
    seen: Likelihood, window: Window, causes: Causes, start: int, now: int, is_ramp: bool, own: Change | None = None
) -> list[Weighed]:
    """Of a step or ramp at `start`, the likeliest first: each kind of change, and a known one's end or growth."""
    found = weigh(seen, window.survey, causes, _KINDS[is_ramp], now + 1.0 - start if is_ramp else 1.0)
    for at, one in enumerate(window.changes):
        is_own = own is not None and own.undoes == at
        if is_own or (one in window.followed and one is not own and _could_be(seen, window, one, start, now, is_ramp)):
            found.append(replace(weigh_known(seen, window.survey, causes, one, start, now, is_ramp), known=at))
    return sorted((one for one in found if np.isfinite(one.log_odds)), key=lambda one: -one.log_odds)


def _could_be(seen: Likelihood, window: Window, change: Change, start: int, now: int, is_ramp: bool) -> bool:
    """Whether the end or the growth of `change` is worth weighing: the readings have moved that way."""
    score, information = seen.of(window.expected[change].mean.reshape(-1, 1))
    is_possible = np.isfinite(of_known(change, np.array([start]), now, is_ramp, score, information)[0])
    return bool(is_possible and (is_ramp or -score[0] / information[0] / change.reached(start - 1) > _LEAST_UNDONE))


def take_in(finding: Finding, changes: list[Change], now: int) -> Change:
    """The change that `finding` adds or alters."""
    best, start = finding.best, finding.start
    ramps = [] if finding.jump else [Ramp(start, best.size, _FREE_STD * abs(best.size))]
    if best.kind == GROWTH and best.known is not None:
        grown = changes[best.known]
        grown.ramps, grown.start = grown.ramps + ramps, grown.start if grown.jump else min(grown.start, start)
        return grown
    for one in changes:
        if (
            finding.jump
            and one.jump
            and abs(one.start - start) < LEAST_HOURS
            and one.is_in_doubt(now)
            and not one.is_listed
        ):
            # It is the same change, whose size was misjudged. Or its hour, if the larger jump is here.
            is_here = finding.jump.gauges > one.jump.gauges and finding.jump.zones > one.jump.zones
            one.start = start if is_here else one.start
            one.jump = Jump(one.jump.gauges + finding.jump.gauges, one.jump.zones + finding.jump.zones)
            return one
    changes.append(Change(best.kind, start, now, best.causes, best.probabilities, best.factors, best.misfit))
    changes[-1].jump, changes[-1].ramps = finding.jump, ramps
    _adopt(changes[-1], best, changes, now)
    return changes[-1]


def estimate(window: Window, causes: Causes, sensors: list[str], end: int, level: float) -> list[Change]:
    """Estimate the known changes again from the rows up to `end`, and tell the losses that have reached `level`.

    Gives the leaks that have proved to be a part of another.
    """
    now = int(window.hours[end])
    weighed = {one: _weighed_again(window, causes, one, end) for one in window.changes if one.is_in_doubt(now)}
    # A leak that is split gets new ramps, to which these rates do not apply.
    rates = window.rates(end)
    found = [split(one, parts, window.survey, now + 1) for one, (_, parts) in weighed.items() if parts]
    for ramp, rate in rates:
        ramp.rate = rate
    for change, (kinds, parts) in weighed.items():
        if change.is_listed:
            _check_listed_end(change, kinds, window.changes)
        elif not parts:
            is_sure = _decide(window, causes, change, kinds, now, level)
            if is_sure and change.kind == LEAK and (change.alarm is None or change.alarm.told > now):
                change.alarm = _alarm(window, sensors, change, now)
    for change in window.changes:
        _end_if_faded(change, now)
    return found


def _decide(window: Window, causes: Causes, change: Change, kinds: list[Weighed], now: int, level: float) -> bool:
    """Give `change` the best of its explanations, `kinds`. Returns whether it is surely a leak."""
    # Another change may just have ended the same one.
    is_over = [one.end is not None and at != change.undoes for at, one in enumerate(window.changes)]
    kinds = [one for one in kinds if one.known is None or not is_over[one.known]]
    if not kinds:
        return False
    leak = next((one for one in kinds if one.kind == LEAK), None)
    rivals = log_sum(np.array([one.log_odds for one in kinds if one is not leak]))
    lead = leak.log_odds - rivals if leak else -np.inf
    best = leak if leak and change.is_loss and lead > -_WITHDRAWN_LOG_ODDS else kinds[0]
    _adopt(change, best, window.changes, now + 1)
    if change.jump and not best.is_factor:
        change.jump = _fitted_jump(change.jump, window, causes, best)
    least = level if change.has_outgrown(now) else level - _TOLD_MARGIN
    return bool(leak and lead > _SURE_LOG_ODDS and leak.log_odds > least and _stands_out(window, change, now))


def _end_if_faded(change: Change, now: int) -> None:
    """A loss ends once little of its flow is left. A ramp that was never told ends once its evidence has gone."""
    least = _FADED_SHARE * change.alarm.flow if change.alarm else 0.0
    has_faded = change.kind == LEAK and change.size_at(now) < least
    is_unfounded = change.ramps and not change.alarm and change.log_odds < 0
    if change.end is None and not change.is_listed and (has_faded or is_unfounded):
        change.end = change.ended = now + 1
        for ramp in change.ramps:  # or it would go on taking the water of other leaks, unseen
            ramp.rate, ramp.std = ramp.rate * bool(change.alarm), 0.0


def _stands_out(window: Window, change: Change, now: int) -> bool:
    """Whether it has lasted, and is more than the errors of the other new changes' signatures could leave."""
    others = [one for one in window.changes if one is not change and one.kind in (LEAK, END)]
    moved = max((abs(one.reached(now) - one.reached(now - _RESIDUAL_HOURS)) for one in others), default=0.0)
    share = _LEAST_GROWN_SHARE if change.has_outgrown(now) else _LEAST_SHARE
    least = share * window.survey.demand + _RESIDUAL_SHARE * moved
    return bool(now + 1 - change.start >= LEAST_HOURS and change.reached(now) > least)


def _check_listed_end(change: Change, kinds: list[Weighed], changes: list[Change]) -> None:
    """A loss goes on if the readings do not bear its repair out."""
    if change.undoes is not None and any(
        one.known == change.undoes and one.log_odds < -_WITHDRAWN_LOG_ODDS for one in kinds
    ):
        changes[change.undoes].end = changes[change.undoes].ended = None
        change.kind, change.undoes = WORK, None


def _weighed_again(window: Window, causes: Causes, change: Change, end: int) -> tuple[list[Weighed], list[Weighed]]:
    """What the readings say of a change, once the filter no longer takes it out. And its two parts, if it has them."""
    now, ends = int(window.hours[end]), np.array([end])
    if not change.has_outgrown(now):
        if not 0 < window.row(change.start) < end:
            return [], []
        information = window.information(profile(window.hours, change.start, False), ends, is_new=False)
        seen = Likelihood(information.score[0], information.matrix(0)).without_errors(window.jump_std(change))
        return _explanations(seen, window, causes, change.start, now, False, change), []
    size = change.grown(window.hours)
    if not size[end]:
        return [], []
    information = window.without(change).information(size[:, None], ends, is_new=False)
    matrix = information.matrix(0)
    seen = Likelihood(information.score[0] + matrix @ window.expected[change].mean.ravel(), matrix)
    kinds = weigh(seen, window.survey, causes, _KINDS[True], float(size[end]))
    is_leak = change.is_loss and change.end is None and kinds and kinds[0].kind == LEAK
    parts = two_leaks(seen, window.survey, causes, float(size[end]), kinds[0]) if is_leak else []
    # The ramps' rates are fitted together with all the others, so only a new kind of change gets a new size.
    return [replace(one, size=1.0 if one.kind == change.kind else one.size, is_factor=True) for one in kinds], parts


def _adopt(change: Change, weighed: Weighed, changes: list[Change], now: int) -> None:
    if weighed.is_factor:
        change.step *= weighed.size
        for ramp in change.ramps:
            ramp.rate, ramp.std = ramp.rate * weighed.size, ramp.std * abs(weighed.size)
    elif change.jump:
        change.step = weighed.size
    if change.undoes is not None and change.undoes != weighed.known:
        changes[change.undoes].end = changes[change.undoes].ended = None
    if weighed.known is not None:
        undone = changes[weighed.known]
        undone.end, undone.ended = change.start, undone.ended or now
    if change.alarm and change.end is None and weighed.kind != change.kind:
        change.ended = None if weighed.kind == LEAK else change.ended or now
    change.kind, change.misfit, change.undoes = weighed.kind, weighed.misfit, weighed.known
    change.log_odds = weighed.log_odds
    change.causes, change.probabilities, change.factors = weighed.causes, weighed.probabilities, weighed.factors


def _alarm(window: Window, sensors: list[str], change: Change, now: int) -> Alarm:
    flow = float(change.reached(now))
    return Alarm(change.start, now + 1, flow, change.jump is None, sensors[window.survey.clearest(change.causes[0])])


def look_ahead(change: Change, now: int, settled: int) -> None:
    """Let the rate of a growing change alter from `now` on, and fix the ramps that began before `settled`."""
    for ramp in change.ramps:
        ramp.std *= ramp.start >= settled
    if change.is_growing(now) and now - max(one.start for one in change.ramps) >= _KNOT_HOURS:
        # A hole that widens steadily loses water ever faster.
        share = max(_GROWTH_STD, _KNOT_HOURS / (now - change.start))
        change.ramps.append(Ramp(now, 0.0, share * abs(change.growth)))
