"""Decisions on the list of changes: adding a new one, weighing one again, and confirming a leak as a loss."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from leakkit.detection.sequential.attribution import Hypothesis
from leakkit.detection.sequential.causes import DISMISSED, END, GROWTH, LEAK, WORK, Causes
from leakkit.detection.sequential.changes import Alarm, Change, Jump, Ramp
from leakkit.detection.sequential.evidence import log_sum
from leakkit.detection.sequential.explaining import Explanation, explain_again, fitted_jump
from leakkit.detection.sequential.leak_effects import LeakEffects
from leakkit.detection.sequential.scan import MIN_CHANGE_HOURS
from leakkit.detection.sequential.window import Window
from leakkit.error_model.series import DAY

# Our estimates:
_FREE_RATE_STD = 3.0  # of a new ramp's rate, as a multiple of its first estimate, so that the readings decide it
_SURE_LOG_ODDS = np.log(4)  # of a leak against all other kinds of change, at which it is confirmed
_WITHDRAWN_LOG_ODDS = np.log(100)  # of the other kinds against a confirmed leak, at which it is withdrawn
_CONFIRM_MARGIN_LOG_ODDS = 2.5  # by which a burst may lie below the level, as one start and its errors are now weighed
_GROWING_LEVEL_FACTOR = 2.0  # on the level for a growing leak, because the joint fit does not allow for heavy tails
_RESIDUAL_SHARE, _RESIDUAL_HOURS = 0.3, 2 * DAY  # this share of another leak's change in this time may pass for a loss
_FADED_SHARE = 0.25  # of its flow when it was confirmed, below which a loss has ended


def add_change(explanation: Explanation, changes: list[Change], now: int) -> Change:
    """Enter `explanation` in `changes`. Returns the change that it adds or alters."""
    best, start = explanation.best, explanation.start
    ramps = [] if explanation.jump else [Ramp(start, best.size, _FREE_RATE_STD * abs(best.size))]
    if best.kind == GROWTH and best.known is not None:
        grown = changes[best.known]
        grown.ramps = grown.ramps + ramps
        return grown
    for one in changes:
        if (
            explanation.jump
            and one.jump
            and abs(one.start - start) < MIN_CHANGE_HOURS
            and one.is_in_doubt(now)
            and not one.is_listed
        ):
            # It is the same change, whose size was misjudged. If the larger jump is here, so was its hour.
            is_here = explanation.jump.gauges > one.jump.gauges and explanation.jump.zones > one.jump.zones
            one.start = start if is_here else one.start
            one.jump = Jump(one.jump.gauges + explanation.jump.gauges, one.jump.zones + explanation.jump.zones)
            return one
    changes.append(Change(best.kind, start, now, best.causes, best.probabilities, best.factors, best.misfit))
    changes[-1].jump, changes[-1].ramps = explanation.jump, ramps
    _adopt(changes[-1], best, changes, now)
    return changes[-1]


def weigh_again(
    window: Window, effects: Callable[[], LeakEffects], causes: Causes, sensors: list[str], end: int, level: float
) -> None:
    """Weigh the sudden changes again from the rows up to `end`, and confirm the leaks that are sure."""
    now, hours = int(window.hours[end]), [one.start for one in window.changes if one.jump and not one.is_listed]
    # Changes that share an hour are left to the joint fit.
    sudden = [one for one in window.changes if one.jump and not one.ramps and hours.count(one.start) < 2]
    hypotheses = {one: explain_again(window, effects(), causes, one, end) for one in sudden if one.is_in_doubt(now)}
    for change, kinds in hypotheses.items():
        if change.is_listed:
            _check_listed_end(change, kinds, window.changes)
        elif _decide(window, causes, change, kinds, now, level) and not change.is_transient:
            _confirm(window, sensors, change, now)
        _end_if_faded(change, now)


def confirm_growing(
    window: Window, sensors: list[str], kind_log_odds_of: dict[Change, float], now: int, level: float
) -> None:
    """Confirm the growing leaks that are sure. `kind_log_odds_of` holds their log odds against a drifting sensor."""
    has_losses = any(one.is_loss and one.end is None for one in window.changes)
    for change, kind_log_odds in kind_log_odds_of.items():
        # Beside other leaks, one that only a single fit has seen is often the errors of theirs.
        is_borne_out = not has_losses or now - change.detected >= DAY
        is_sure = kind_log_odds > _SURE_LOG_ODDS and change.log_odds > _GROWING_LEVEL_FACTOR * level and is_borne_out
        if is_sure and change.end is None and _stands_out(window, change, now):
            _confirm(window, sensors, change, now)


def _decide(window: Window, causes: Causes, change: Change, kinds: list[Hypothesis], now: int, level: float) -> bool:
    """Give `change` the best of the hypotheses `kinds`. Returns whether it is surely a leak.

    That rule is equation 31 in docs/methods/detection.md.
    """
    # Another change may just have ended the same one.
    is_over = [one.end is not None and at != change.undoes for at, one in enumerate(window.changes)]
    kinds = [one for one in kinds if one.known is None or not is_over[one.known]]
    if not kinds:
        return False
    leak = next((one for one in kinds if one.kind == LEAK), None)
    rivals = log_sum(np.array([one.log_odds for one in kinds if one is not leak]))
    kind_log_odds = leak.log_odds - rivals if leak else -np.inf
    best = leak if leak and change.is_loss and kind_log_odds > -_WITHDRAWN_LOG_ODDS else kinds[0]
    is_denied = best.log_odds < 0 and now - change.start >= DAY and not change.alarm
    if is_denied and change.jump and window.channel_model.has_gauges:
        # The gauges did jump, as they do when a pump first runs after a change. But no water came or went.
        _adopt(change, replace(best, kind=DISMISSED, size=0.0, known=None), window.changes, now + 1)
        change.jump = Jump(change.jump.gauges, 0.0)
        return False
    _adopt(change, best, window.changes, now + 1)
    change.jump = change.jump and fitted_jump(change.jump, window, causes, best)
    least = level - _CONFIRM_MARGIN_LOG_ODDS
    return bool(leak and kind_log_odds > _SURE_LOG_ODDS and leak.log_odds > least and _stands_out(window, change, now))


def _end_if_faded(change: Change, now: int) -> None:
    """A loss ends once little of its flow is left."""
    least = _FADED_SHARE * change.alarm.flow if change.alarm else 0.0
    if change.kind == LEAK and change.end is None and not change.is_listed and change.size_at(now) < least:
        change.end = change.ended = now + 1


def _stands_out(window: Window, change: Change, now: int) -> bool:
    """Whether it has lasted, and is larger than what the errors of other new leaks' signatures could leave."""
    others = [one for one in window.changes if one is not change and one.kind in (LEAK, END)]
    moved = max((abs(one.reached(now) - one.reached(now - _RESIDUAL_HOURS)) for one in others), default=0.0)
    least = window.channel_model.min_loss(change.causes[0], change.has_outgrown(now)) + _RESIDUAL_SHARE * moved
    return bool(now + 1 - change.start >= MIN_CHANGE_HOURS and change.reached(now) > least)


def _check_listed_end(change: Change, kinds: list[Hypothesis], changes: list[Change]) -> None:
    """Let a loss go on if the readings contradict its listed repair."""
    if change.undoes is not None and any(
        one.known == change.undoes and one.log_odds < -_WITHDRAWN_LOG_ODDS for one in kinds
    ):
        changes[change.undoes].end = changes[change.undoes].ended = None
        change.kind, change.undoes = WORK, None


def _adopt(change: Change, hypothesis: Hypothesis, changes: list[Change], now: int) -> None:
    """Make `change` what `hypothesis` says, and end or resume the change that it undoes."""
    if change.jump:
        change.step = hypothesis.size
    if change.undoes is not None and change.undoes != hypothesis.known:
        changes[change.undoes].end = changes[change.undoes].ended = None
    if hypothesis.known is not None:
        undone = changes[hypothesis.known]
        undone.end, undone.ended = change.start, undone.ended or now
    if change.alarm and change.end is None and hypothesis.kind != change.kind:
        change.ended = None if hypothesis.kind == LEAK else change.ended or now
    change.kind, change.misfit, change.undoes = hypothesis.kind, hypothesis.misfit, hypothesis.known
    change.log_odds = hypothesis.log_odds
    change.causes, change.probabilities, change.factors = (
        hypothesis.causes,
        hypothesis.probabilities,
        hypothesis.factors,
    )


def _confirm(window: Window, sensors: list[str], change: Change, now: int) -> None:
    if change.kind == LEAK and (change.alarm is None or change.alarm.told > now):
        flow, sensor = float(change.reached(now)), sensors[window.channel_model.clearest_sensor(change.causes[0])]
        change.alarm = Alarm(change.start, now + 1, flow, change.jump is None, sensor)
