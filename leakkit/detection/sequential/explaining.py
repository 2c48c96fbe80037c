"""Explaining one step or ramp: as a new change of some kind, or as the end or the growth of a known one."""

from dataclasses import dataclass, replace

import numpy as np

from leakkit.detection.sequential.attribution import Hypothesis, weigh, weigh_known
from leakkit.detection.sequential.causes import LEAK, REPAIR, SENSOR, SETTING, VALVE, Causes
from leakkit.detection.sequential.changes import Change, Jump
from leakkit.detection.sequential.channel_model import ChannelModel
from leakkit.detection.sequential.evidence import log_sum
from leakkit.detection.sequential.leak_effects import LeakEffects
from leakkit.detection.sequential.likelihood import Likelihood
from leakkit.detection.sequential.scan import START_SCANS, known_change_odds, profile, run_scan
from leakkit.detection.sequential.window import Window

_KINDS = {False: (LEAK, REPAIR, VALVE, SETTING, SENSOR), True: (LEAK, SENSOR)}  # that a step, and a ramp, can be
# Our estimates:
_MIN_UNDONE_SHARE = 0.15  # of a known change, that a step must seem to undo for its end to be weighed
_ZONE_JUMP_LOG_ODDS = np.log(100)  # that a change needs before the zones' totals may jump as far as they seem to


@dataclass(frozen=True, eq=False)
class Explanation:
    """The best explanation of what a scan has seen. `log_odds` are those of all explanations together."""

    log_odds: float
    start: int
    best: Hypothesis
    jump: Jump | None


@dataclass(frozen=True, eq=False)
class _TestedChange:
    """A step or a ramp, with the channel model at its flow.

    `plain` is its likelihood, and `leak_likelihood` also allows for the errors that the pipes give a leak's signature.
    """

    start: int
    is_ramp: bool
    plain: Likelihood
    leak_likelihood: Likelihood
    channel_model: ChannelModel


def explain(window: Window, causes: Causes, end: int, penalty: float) -> Explanation | None:
    """The change that the rows up to `end` show beyond the known ones, or None if none can be tested."""
    found, now = [], int(window.hours[end])
    for scan in START_SCANS:
        odds = run_scan(window, causes, scan, np.array([end])).any(penalty)[0]
        if np.isfinite(odds.max()):
            best = int((odds - scan.log_prior).argmax())
            start, log_starts = now + 1 - int(scan.ages[best]), float(log_sum(odds) - odds[best] + scan.log_prior[best])
            information = window.information(profile(window.hours, start, scan.is_ramp), np.array([end]))
            plain = Likelihood(information.score[0], information.matrix(0))
            jump = None if scan.is_ramp else information.jump(len(window.channel_model.cohort))
            channel_model = _at_best_flow(plain, window.channel_model, causes, now + 1 - start if scan.is_ramp else 1)[
                0
            ]
            found += [
                Explanation(one.log_odds + log_starts, start, one, jump and fitted_jump(jump, window, causes, one))
                for one in _explanations(
                    _TestedChange(start, scan.is_ramp, plain, plain, channel_model), window, causes, now
                )
            ]
    first = max(found, key=lambda one: one.log_odds, default=None)
    odds = np.array([one.log_odds - penalty * (one.best.kind in (LEAK, REPAIR)) for one in found])
    return first and replace(first, log_odds=float(log_sum(odds)))


def explain_again(window: Window, effects: LeakEffects, causes: Causes, change: Change, end: int) -> list[Hypothesis]:
    """The hypotheses on a known sudden change, the likeliest first, from the rows up to `end`.

    The jump that the filter allows at that hour is undone, and leaks are solved beside those that were already running.
    """
    if not 0 < window.row(change.start) < end:
        return []
    information = window.information(profile(window.hours, change.start, False), np.array([end]), is_new=False)
    plain = Likelihood(information.score[0], information.matrix(0)).without_errors(window.jump_std(change))
    channel_model, link, flow = _at_best_flow(plain, window.channel_model, causes)
    running = [one for one in window.changes if one.kind == LEAK and one.size_at(change.start - 1) > 0]
    if flow < 0 and running:  # it is the end of one of them
        similarity = channel_model.similarity(link)
        running.remove(max(running, key=lambda one: similarity[one.causes[0]]))
    others = [(int(one.causes[0]), float(one.size_at(change.start - 1))) for one in running]
    channel_model = effects.around(link, abs(flow), others) if flow else channel_model
    tested = _TestedChange(
        change.start, False, plain, plain.with_errors(effects.pipe_errors(link, abs(flow))), channel_model
    )
    return _explanations(tested, window, causes, int(window.hours[end]), change)


def _at_best_flow(
    likelihood: Likelihood, channel_model: ChannelModel, causes: Causes, reach: float = 1.0
) -> tuple[ChannelModel, int, float]:
    """The channel model at the flow of the leak or repair that fits best, with that link and flow."""
    links = np.flatnonzero(causes.rate[causes.pipes] > 0)
    for _ in range(2):
        score, information = likelihood.project(
            channel_model.to_series(channel_model.signatures[..., links]).reshape(-1, len(links))
        )
        best = int(np.argmax(score**2 / information))
        flow = float(np.clip(reach * score[best] / information[best], -channel_model.demand, channel_model.demand))
        channel_model = channel_model.at_flow(flow)
    return channel_model, int(links[best]), flow


def fitted_jump(jump: Jump, window: Window, causes: Causes, hypothesis: Hypothesis) -> Jump:
    """How far the filter should let the series jump, given what the change is taken to be.

    A change that is seen at night moves the gauges far more by day, so the jump covers its largest effect. A valve, a
    setting or a doubtful change frees the zones' totals only by its own effect, or it could hide a leak.
    """
    channel_model, cause = window.channel_model, hypothesis.causes[0]
    effect = np.abs(channel_model.to_series(channel_model.signatures[..., cause]) * hypothesis.size).sum(axis=1)
    gauges, zones = (float(one.max(initial=0)) for one in np.split(effect, [len(channel_model.cohort)]))
    return Jump(
        max(jump.gauges, gauges),
        max(
            jump.zones * (causes.kind[cause] not in (VALVE, SETTING) and hypothesis.log_odds > _ZONE_JUMP_LOG_ODDS),
            zones,
        ),
    )


def _explanations(
    tested: _TestedChange, window: Window, causes: Causes, now: int, own: Change | None = None
) -> list[Hypothesis]:
    """Every hypothesis on `tested`, the likeliest first. `own` is the change that is explained, if it is known."""
    start, is_ramp = tested.start, tested.is_ramp
    found = weigh(
        tested.plain,
        tested.leak_likelihood,
        tested.channel_model,
        causes,
        _KINDS[is_ramp],
        now + 1.0 - start if is_ramp else 1.0,
    )
    for at, one in enumerate(window.changes):
        is_own = own is not None and own.undoes == at
        if is_own or (one in window.followed and one is not own and _could_be(tested, window, one, now)):
            likelihood = tested.leak_likelihood if one.kind == LEAK else tested.plain
            found.append(
                replace(weigh_known(likelihood, tested.channel_model, causes, one, start, now, is_ramp), known=at)
            )
    return sorted((one for one in found if np.isfinite(one.log_odds)), key=lambda one: -one.log_odds)


def _could_be(tested: _TestedChange, window: Window, change: Change, now: int) -> bool:
    """Whether the end or the growth of `change` is worth weighing: the readings have moved that way."""
    score, information = tested.plain.project(window.expected[change].mean.reshape(-1, 1))
    if not np.isfinite(known_change_odds(change, np.array([tested.start]), now, tested.is_ramp, score, information)[0]):
        return False
    return bool(tested.is_ramp or -score[0] / information[0] / change.reached(tested.start - 1) > _MIN_UNDONE_SHARE)
