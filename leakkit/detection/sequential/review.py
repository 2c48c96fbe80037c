"""Keeping the list of changes true to a window: taking in a new one, and estimating the known ones again."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from leakkit.detection.sequential.attribution import Weighed, weigh, weigh_known
from leakkit.detection.sequential.causes import END, GROWTH, LEAK, REPAIR, SENSOR, SETTING, VALVE, WORK, Causes
from leakkit.detection.sequential.changes import Alarm, Change, Jump, Ramp
from leakkit.detection.sequential.effects import Effects
from leakkit.detection.sequential.evidence import log_sum
from leakkit.detection.sequential.likelihood import Likelihood
from leakkit.detection.sequential.scan import LEAST_HOURS, STARTS, of_known, profile, tested
from leakkit.detection.sequential.survey import Survey
from leakkit.detection.sequential.window import Window
from leakkit.error_model.series import DAY

_KINDS = {False: (LEAK, REPAIR, VALVE, SETTING, SENSOR), True: (LEAK, SENSOR)}  # of steps, and of ramps
# Our estimates:
_FREE_STD = 3.0  # of a rate that the readings alone decide, as a multiple of its first estimate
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
            kinds = _explanations(
                seen,
                window,
                _sized(seen, window.survey, causes, now + 1 - start if scan.is_ramp else 1)[0],
                causes,
                start,
                now,
                scan.is_ramp,
            )
            found += [
                Finding(one.log_odds + log_starts, start, one, jump and _fitted_jump(jump, window, causes, one))
                for one in kinds
            ]
    first = max(found, key=lambda one: one.log_odds, default=None)
    odds = np.array([one.log_odds - caution * (one.best.kind in (LEAK, REPAIR)) for one in found])
    return first and replace(first, log_odds=float(log_sum(odds)))


def _sized(seen: Likelihood, survey: Survey, causes: Causes, reach: float = 1.0) -> tuple[Survey, int, float]:
    """The survey at the flow of the leak or repair that fits best; and its link and flow."""
    links = np.flatnonzero(causes.rate[causes.pipes] > 0)
    for _ in range(2):
        score, information = seen.of(survey.to_series(survey.signatures[..., links]).reshape(-1, len(links)))
        best = int(np.argmax(score**2 / information))
        flow = float(np.clip(reach * score[best] / information[best], -survey.demand, survey.demand))
        survey = survey.at_flow(flow)
    return survey, int(links[best]), flow


def _beside_others(
    seen: Likelihood, window: Window, effects: Effects, causes: Causes, change: Change
) -> tuple[Survey, Likelihood]:
    """For a sudden `change` that is water: the survey with the other leaks in place, and `seen` with the pipes' errors."""
    survey, link, flow = _sized(seen, window.survey, causes)
    running = [one for one in window.changes if one.kind == LEAK and one.size_at(change.start - 1) > 0]
    if flow < 0 and running:
        likeness = survey.likeness(link)
        running.remove(max(running, key=lambda one: likeness[one.causes[0]]))
    others = [(int(one.causes[0]), float(one.size_at(change.start - 1))) for one in running]
    errors = effects.pipe_errors(link, abs(flow))
    leaking = seen.with_errors(errors.reshape(len(seen.score), -1)) if errors.size else seen
    return effects.around(link, abs(flow), others) if flow else survey, leaking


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
    seen: Likelihood,
    window: Window,
    survey: Survey,
    causes: Causes,
    start: int,
    now: int,
    is_ramp: bool,
    own: Change | None = None,
    leaking: Likelihood | None = None,
) -> list[Weighed]:
    """Of a step or ramp at `start`, the likeliest first: each kind of change, and a known one's end or growth."""
    found = weigh(seen, survey, causes, _KINDS[is_ramp], now + 1.0 - start if is_ramp else 1.0, leaking)
    for at, one in enumerate(window.changes):
        is_own = own is not None and own.undoes == at
        if is_own or (one in window.followed and one is not own and _could_be(seen, window, one, start, now, is_ramp)):
            found.append(
                replace(
                    weigh_known(
                        leaking if leaking and one.kind == LEAK else seen, survey, causes, one, start, now, is_ramp
                    ),
                    known=at,
                )
            )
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
        grown.ramps = grown.ramps + ramps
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


def estimate(
    window: Window, effects: Callable[[], Effects], causes: Causes, sensors: list[str], end: int, level: float
) -> None:
    """Weigh the sudden changes again from the rows up to `end`, and tell the losses that have reached `level`."""
    now, hours = int(window.hours[end]), [one.start for one in window.changes if one.jump and not one.is_listed]
    # Changes that share an hour are left to the joint fit.
    sudden = [one for one in window.changes if one.jump and not one.ramps and hours.count(one.start) < 2]
    weighed = {one: _weighed_again(window, effects, causes, one, end) for one in sudden if one.is_in_doubt(now)}
    for change, kinds in weighed.items():
        if change.is_listed:
            _check_listed_end(change, kinds, window.changes)
        elif _decide(window, causes, change, kinds, now, level):
            _tell(window, sensors, change, now)
        _end_if_faded(change, now)


def tell_growing(window: Window, sensors: list[str], leads: dict[Change, float], now: int, level: float) -> None:
    """Tell those of the growing leaks that are sure. `leads` are their log odds against a drifting sensor."""
    for change, lead in leads.items():
        if (
            lead > _SURE_LOG_ODDS
            and change.log_odds > level
            and change.end is None
            and _stands_out(window, change, now)
        ):
            _tell(window, sensors, change, now)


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
    change.jump = change.jump and _fitted_jump(change.jump, window, causes, best)
    least = level - _TOLD_MARGIN
    return bool(leak and lead > _SURE_LOG_ODDS and leak.log_odds > least and _stands_out(window, change, now))


def _end_if_faded(change: Change, now: int) -> None:
    """A loss ends once little of its flow is left."""
    least = _FADED_SHARE * change.alarm.flow if change.alarm else 0.0
    if change.kind == LEAK and change.end is None and not change.is_listed and change.size_at(now) < least:
        change.end = change.ended = now + 1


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


def _weighed_again(
    window: Window, effects: Callable[[], Effects], causes: Causes, change: Change, end: int
) -> list[Weighed]:
    """What the readings say of a sudden change, once the filter no longer takes it out."""
    if not 0 < window.row(change.start) < end:
        return []
    information = window.information(profile(window.hours, change.start, False), np.array([end]), is_new=False)
    seen = Likelihood(information.score[0], information.matrix(0)).without_errors(window.jump_std(change))
    survey, leaking = _beside_others(seen, window, effects(), causes, change)
    return _explanations(seen, window, survey, causes, change.start, int(window.hours[end]), False, change, leaking)


def _adopt(change: Change, weighed: Weighed, changes: list[Change], now: int) -> None:
    if change.jump:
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


def _tell(window: Window, sensors: list[str], change: Change, now: int) -> None:
    if change.kind == LEAK and (change.alarm is None or change.alarm.told > now):
        flow, sensor = float(change.reached(now)), sensors[window.survey.clearest(change.causes[0])]
        change.alarm = Alarm(change.start, now + 1, flow, change.jump is None, sensor)
