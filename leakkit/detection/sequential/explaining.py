"""What one step or ramp is: a change of some kind, or the end or the growth of one that is known."""

from dataclasses import dataclass, replace

import numpy as np

from leakkit.detection.sequential.attribution import Weighed, weigh, weigh_known
from leakkit.detection.sequential.causes import LEAK, REPAIR, SENSOR, SETTING, VALVE, Causes
from leakkit.detection.sequential.changes import Change, Jump
from leakkit.detection.sequential.effects import Effects
from leakkit.detection.sequential.evidence import log_sum
from leakkit.detection.sequential.likelihood import Likelihood
from leakkit.detection.sequential.scan import STARTS, of_known, profile, tested
from leakkit.detection.sequential.survey import Survey
from leakkit.detection.sequential.window import Window

_KINDS = {False: (LEAK, REPAIR, VALVE, SETTING, SENSOR), True: (LEAK, SENSOR)}  # of steps, and of ramps
# Our estimates:
_LEAST_UNDONE = 0.15  # share of a change that a step must seem to undo, for its end to be weighed
_WATER_LOG_ODDS = np.log(100)  # for a change that may move the zones' totals as far as they seem to have moved


@dataclass(frozen=True, eq=False)
class Finding:
    """The best explanation of what a scan has seen. `log_odds` are those of all explanations."""

    log_odds: float
    start: int
    best: Weighed
    jump: Jump | None


@dataclass(frozen=True, eq=False)
class _Seen:
    """A step or ramp, and the survey at its flow. `leaking` also allows for the errors of a leak's signature."""

    start: int
    is_ramp: bool
    plain: Likelihood
    leaking: Likelihood
    survey: Survey


def explain(window: Window, causes: Causes, end: int, caution: float) -> Finding | None:
    """What the rows up to `end` show that the known changes do not."""
    found, now = [], int(window.hours[end])
    for scan in STARTS:
        odds = tested(window, causes, scan, np.array([end])).any(caution)[0]
        if np.isfinite(odds.max()):
            best = int((odds - scan.log_prior).argmax())
            start, log_starts = now + 1 - int(scan.ages[best]), float(log_sum(odds) - odds[best] + scan.log_prior[best])
            information = window.information(profile(window.hours, start, scan.is_ramp), np.array([end]))
            plain = Likelihood(information.score[0], information.matrix(0))
            jump = None if scan.is_ramp else information.jump(len(window.survey.cohort))
            survey = _sized(plain, window.survey, causes, now + 1 - start if scan.is_ramp else 1)[0]
            found += [
                Finding(one.log_odds + log_starts, start, one, jump and fitted_jump(jump, window, causes, one))
                for one in _explanations(_Seen(start, scan.is_ramp, plain, plain, survey), window, causes, now)
            ]
    first = max(found, key=lambda one: one.log_odds, default=None)
    odds = np.array([one.log_odds - caution * (one.best.kind in (LEAK, REPAIR)) for one in found])
    return first and replace(first, log_odds=float(log_sum(odds)))


def explain_again(window: Window, effects: Effects, causes: Causes, change: Change, end: int) -> list[Weighed]:
    """What the readings say of a sudden change once the filter no longer takes it out, beside the leaks that ran."""
    if not 0 < window.row(change.start) < end:
        return []
    information = window.information(profile(window.hours, change.start, False), np.array([end]), is_new=False)
    plain = Likelihood(information.score[0], information.matrix(0)).without_errors(window.jump_std(change))
    survey, link, flow = _sized(plain, window.survey, causes)
    running = [one for one in window.changes if one.kind == LEAK and one.size_at(change.start - 1) > 0]
    if flow < 0 and running:  # it is the end of one of them
        likeness = survey.likeness(link)
        running.remove(max(running, key=lambda one: likeness[one.causes[0]]))
    others = [(int(one.causes[0]), float(one.size_at(change.start - 1))) for one in running]
    survey = effects.around(link, abs(flow), others) if flow else survey
    seen = _Seen(change.start, False, plain, plain.with_errors(effects.pipe_errors(link, abs(flow))), survey)
    return _explanations(seen, window, causes, int(window.hours[end]), change)


def _sized(seen: Likelihood, survey: Survey, causes: Causes, reach: float = 1.0) -> tuple[Survey, int, float]:
    """The survey at the flow of the leak or repair that fits best; and its link and flow."""
    links = np.flatnonzero(causes.rate[causes.pipes] > 0)
    for _ in range(2):
        score, information = seen.of(survey.to_series(survey.signatures[..., links]).reshape(-1, len(links)))
        best = int(np.argmax(score**2 / information))
        flow = float(np.clip(reach * score[best] / information[best], -survey.demand, survey.demand))
        survey = survey.at_flow(flow)
    return survey, int(links[best]), flow


def fitted_jump(jump: Jump, window: Window, causes: Causes, weighed: Weighed) -> Jump:
    """A change seen at night moves the gauges far more by day. A valve or noise must hide no leak in the totals."""
    survey, cause = window.survey, weighed.causes[0]
    effect = np.abs(survey.to_series(survey.signatures[..., cause]) * weighed.size).sum(axis=1)
    gauges, zones = (float(one.max(initial=0)) for one in np.split(effect, [len(survey.cohort)]))
    return Jump(
        max(jump.gauges, gauges),
        max(jump.zones * (causes.kind[cause] not in (VALVE, SETTING) and weighed.log_odds > _WATER_LOG_ODDS), zones),
    )


def _explanations(seen: _Seen, window: Window, causes: Causes, now: int, own: Change | None = None) -> list[Weighed]:
    """The likeliest first. `own` is the change that is explained, if it is known."""
    start, is_ramp = seen.start, seen.is_ramp
    found = weigh(seen.plain, seen.leaking, seen.survey, causes, _KINDS[is_ramp], now + 1.0 - start if is_ramp else 1.0)
    for at, one in enumerate(window.changes):
        is_own = own is not None and own.undoes == at
        if is_own or (one in window.followed and one is not own and _could_be(seen, window, one, now)):
            likelihood = seen.leaking if one.kind == LEAK else seen.plain
            found.append(replace(weigh_known(likelihood, seen.survey, causes, one, start, now, is_ramp), known=at))
    return sorted((one for one in found if np.isfinite(one.log_odds)), key=lambda one: -one.log_odds)


def _could_be(seen: _Seen, window: Window, change: Change, now: int) -> bool:
    """Whether the end or the growth of `change` is worth weighing: the readings have moved that way."""
    score, information = seen.plain.of(window.expected[change].mean.reshape(-1, 1))
    if not np.isfinite(of_known(change, np.array([seen.start]), now, seen.is_ramp, score, information)[0]):
        return False
    return bool(seen.is_ramp or -score[0] / information[0] / change.reached(seen.start - 1) > _LEAST_UNDONE)
