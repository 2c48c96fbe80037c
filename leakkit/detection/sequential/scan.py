"""Testing the innovations for a new step or ramp of every cause at once (after Willsky and Jones, 1976)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.causes import END_RATE, LEAK, REPAIR, SENSOR, Causes
from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.evidence import log_bayes_heavy_tailed, log_bayes_normal, log_sum
from leakkit.detection.sequential.window import Window
from leakkit.error_model.series import DAY

# Our estimates:
MIN_CHANGE_HOURS = 4  # that a change must last, which is longer than a fire or a flushing usually does
_MIN_REFERENCE_HOURS = 12  # of readings that must precede a change
# The std of the step that ends a known change: shares of the part that came as a step, and of the part that grew.
_END_STEP_STD, _END_GROWN_STD = 0.15, 0.35
# Rates are relative to that of new leaks in the whole network.
_EARLY_END_RATE, _EARLY_END_HOURS = 15.0, 3 * DAY  # the extra rate at which a new change ends, and its time of decay
_GROWTH_RATES = 5.0, 0.1  # at which a slow leak's growth changes: if it is growing, and if it is not
_RAMP_RATE = 0.1  # of ramps; lower than the true rate, because several starts fit one ramp equally well
_TRANSIENT_LOG_ODDS, _TRANSIENT_HOURS = 8.0, 16  # that a new step is only a short use, and their time of decay
_SHOWN_LOG_ODDS = 2.0  # that the readings must give to an end or a change of growth before its high rate counts


@dataclass(frozen=True, eq=False)
class Scan:
    """Changes of these `ages` (hours) are tested once in `every` hours."""

    ages: Array
    every: int
    is_ramp: bool

    @cached_property
    def log_prior(self) -> Array:
        """For each age, the log prior of a change that began then; equation 21 in docs/methods/detection.md."""
        days = np.gradient(self.ages) / DAY * (_RAMP_RATE if self.is_ramp else 1)
        return np.log(days) - _TRANSIENT_LOG_ODDS * np.exp(-self.ages / _TRANSIENT_HOURS)


def _geometric_ages(first: float, last: float, count: int) -> Array:
    return np.unique(np.geomspace(first, last, count).round().astype(int))


SCANS = (
    Scan(np.r_[MIN_CHANGE_HOURS:13, 14, 16, 18, 21], 1, False),
    Scan(_geometric_ages(DAY, 8 * DAY, 20), 6, False),
    Scan(_geometric_ages(7 * DAY, 63 * DAY, 6), 2 * DAY, True),
)
# Finer scans, which find the start of a change once one of `SCANS` has seen it.
START_SCANS = (
    Scan(np.r_[1 : 2 * DAY, 2 * DAY : 10 * DAY : 3], 1, False),
    Scan(_geometric_ages(2 * DAY, 70 * DAY, 14), 1, True),
)


@dataclass(frozen=True, eq=False)
class ScanOdds:
    """Ends × ages: the log odds of a change of that age, or minus infinity if it cannot be tested."""

    leak: Array
    repair: Array  # of a leak that is not known
    other: Array

    def any(self, penalty: float) -> Array:
        """The log odds of any change, with `penalty` taken off those of new leaks and repairs."""
        return np.logaddexp(np.logaddexp(self.leak, self.repair) - penalty, self.other)


def profile(hours: Array, start: Array | int, is_ramp: bool) -> Array:
    """Hours × starts: a step of 1, or a ramp that rises by 1 each hour; equation 14 in docs/methods/detection.md."""
    age = hours[:, None] + 1.0 - start
    return age.clip(0) if is_ramp else 1.0 * (age > 0)


def run_scan(window: Window, causes: Causes, scan: Scan, ends: Array) -> ScanOdds:
    """The log odds of a change of each age, from the readings up to each of the window's rows `ends`.

    These are the terms of equation 22 in docs/methods/detection.md.
    """
    channel_model, read_so_far = window.channel_model, np.r_[0, np.cumsum(window.is_read.any(axis=0))]
    starts = (ends[:, None] + 1 - scan.ages).clip(0)
    is_testable = read_so_far[starts] >= (scan.ages / 4).clip(_MIN_REFERENCE_HOURS)
    is_testable &= read_so_far[ends + 1, None] - read_so_far[starts] >= scan.ages.clip(max=MIN_CHANGE_HOURS)
    # Just before a known jump, there is no telling whether a change would have lasted.
    ahead = np.flatnonzero(window.is_jump) - starts[..., None]
    is_testable &= ~((ahead > 0) & (ahead <= MIN_CHANGE_HOURS)).any(axis=-1)
    found = ScanOdds(*np.full((3, *starts.shape), -np.inf))
    if not is_testable.any():
        return found
    rows, ages = np.nonzero(is_testable)
    unique, which = np.unique(starts[is_testable], return_inverse=True)
    likelihood = window.information(profile(np.arange(len(window.hours)), unique, scan.is_ramp), ends[rows], which)
    known = window.followed
    signatures = [
        channel_model.to_series(channel_model.signatures[..., channel_model.sites]),
        *(window.expected[one].mean for one in known),
    ]
    score, information = likelihood.project(np.dstack(signatures))
    # A ramp's size is the one that it has reached.
    reach = (scan.ages[ages, None] if scan.is_ramp else 1.0) * 1.0
    score, information, count = score / reach, information / reach**2, len(channel_model.sites)
    usual, kind = causes.usual_sizes(channel_model.demand), causes.kind[channel_model.sites]
    rise, fall = (
        log_bayes_heavy_tailed(sign * score[:, :count], information[:, :count], usual[channel_model.sites])
        + np.log(channel_model.site_rates)
        for sign in (1, -1)
    )
    is_other = kind == SENSOR if scan.is_ramp else kind != LEAK
    others = [np.logaddexp(rise, fall)[:, is_other] - np.log(2)]
    began, now = window.hours[starts[is_testable]], window.hours[ends[rows]]
    for at, one in enumerate(known, count):
        others.append(known_change_odds(one, began, now, scan.is_ramp, score[:, at], information[:, at])[:, None])
    found.leak[is_testable] = log_sum(rise[:, kind == LEAK], 1) + scan.log_prior[ages]
    found.repair[is_testable] = log_sum(fall[:, (kind == LEAK) & (not scan.is_ramp)], 1) + scan.log_prior[ages]
    found.other[is_testable] = log_sum(np.hstack(others), 1) + scan.log_prior[ages]
    return found


def end_variance(change: Change, start: Array | int) -> Array:
    """The variance of the step that ends `change` at `start`, about minus its size."""
    return (_END_STEP_STD * change.step) ** 2 + (_END_GROWN_STD * change.grown(start - 1)) ** 2


def known_change_odds(
    change: Change, start: Array, now: Array | int, is_ramp: bool, score: Array, information: Array
) -> Array:
    """The log odds that `change` ended in a step at `start`, or that its growth changed then.

    This is equation 23 in docs/methods/detection.md.
    """
    size, age = change.reached(start - 1), start - change.start
    if is_ramp:
        odds = log_bayes_normal(score, information, 0.0, change.reached(now) ** 2)
        rate = np.where(change.is_growing(int(np.max(now))), *_GROWTH_RATES)
        can_be = (age >= 0) & (change.kind == LEAK) & bool(change.ramps)
    else:
        odds = log_bayes_normal(score, information, -size, end_variance(change, start))
        # An old leak that was repaired does not come back, so only a young fall in losses can end.
        rate = END_RATE * (change.kind != REPAIR) + _EARLY_END_RATE * np.exp(-age.clip(0) / _EARLY_END_HOURS) + 1e-300
        # If it is thought to have grown much since `start`, its end would have left more than a step.
        can_be = (age > 0) & (np.abs(size) > (1 - _END_GROWN_STD) * np.abs(change.reached(now)))
    # A high prior rate is not enough: the readings themselves must show the change.
    return np.where(can_be, odds + np.minimum(np.log(rate), odds - _SHOWN_LOG_ODDS), -np.inf)
