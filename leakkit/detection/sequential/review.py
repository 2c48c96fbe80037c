"""Keeping the list of changes true to a window: taking in a new one, weighing it again, and telling it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from leakkit.detection.sequential.attribution import Weighed
from leakkit.detection.sequential.causes import END, GROWTH, LEAK, VOID, WORK, Causes
from leakkit.detection.sequential.changes import Alarm, Change, Jump, Ramp
from leakkit.detection.sequential.effects import Effects
from leakkit.detection.sequential.evidence import log_sum
from leakkit.detection.sequential.explaining import Finding, explain_again, fitted_jump
from leakkit.detection.sequential.scan import LEAST_HOURS
from leakkit.detection.sequential.window import Window
from leakkit.error_model.series import DAY

# Our estimates:
_FREE_STD = 3.0  # of a rate that the readings alone decide, as a multiple of its first estimate
_SURE_LOG_ODDS, _WITHDRAWN_LOG_ODDS = np.log(4), np.log(100)  # of a leak against all other kinds, and the reverse
_TOLD_MARGIN = 2.5  # log odds that signatures' errors, and the other possible starts, may cost a sudden change
_GROWN_LEVELS = 2.0  # for a growing leak, as the joint fit does not allow for the heavy tails that set the level
_RESIDUAL_SHARE, _RESIDUAL_HOURS = 0.3, 2 * DAY  # of another change in that time, which may pass for a loss
_FADED_SHARE = 0.25  # of its first flow, at which a loss has ended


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
    weighed = {one: explain_again(window, effects(), causes, one, end) for one in sudden if one.is_in_doubt(now)}
    for change, kinds in weighed.items():
        if change.is_listed:
            _check_listed_end(change, kinds, window.changes)
        elif _decide(window, causes, change, kinds, now, level) and not change.has_passed:
            _tell(window, sensors, change, now)
        _end_if_faded(change, now)


def tell_growing(window: Window, sensors: list[str], leads: dict[Change, float], now: int, level: float) -> None:
    """Tell those of the growing leaks that are sure. `leads` are their log odds against a drifting sensor."""
    has_losses = any(one.is_loss and one.end is None for one in window.changes)
    for change, lead in leads.items():
        # Beside other leaks, one that only a single fit has seen is often the errors of theirs.
        is_borne_out = not has_losses or now - change.detected >= DAY
        is_sure = lead > _SURE_LOG_ODDS and change.log_odds > _GROWN_LEVELS * level and is_borne_out
        if is_sure and change.end is None and _stands_out(window, change, now):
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
    is_denied = best.log_odds < 0 and now - change.start >= DAY and not change.alarm
    if is_denied and change.jump and window.survey.has_gauges:
        # The gauges did jump, as they do when a pump first runs after a change. But no water came or went.
        _adopt(change, replace(best, kind=VOID, size=0.0, known=None), window.changes, now + 1)
        change.jump = Jump(change.jump.gauges, 0.0)
        return False
    _adopt(change, best, window.changes, now + 1)
    change.jump = change.jump and fitted_jump(change.jump, window, causes, best)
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
    least = window.survey.least_loss(change.causes[0], change.has_outgrown(now)) + _RESIDUAL_SHARE * moved
    return bool(now + 1 - change.start >= LEAST_HOURS and change.reached(now) > least)


def _check_listed_end(change: Change, kinds: list[Weighed], changes: list[Change]) -> None:
    """A loss goes on if the readings do not bear its repair out."""
    if change.undoes is not None and any(
        one.known == change.undoes and one.log_odds < -_WITHDRAWN_LOG_ODDS for one in kinds
    ):
        changes[change.undoes].end = changes[change.undoes].ended = None
        change.kind, change.undoes = WORK, None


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
