"""Fitting a model with more and with less freedom, and keeping what the rows left out bear out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from leakkit._types import Array
from leakkit.calibration.building import as_measured, built
from leakkit.calibration.errors import Assumptions
from leakkit.calibration.faults import MAX_EPANET_WORK, Fault, fitted_with_faults, with_more_faults, without_fault
from leakkit.calibration.fitting import CalibrationFit
from leakkit.calibration.flags import confirmed_flags
from leakkit.calibration.hydrants import WithHydrants
from leakkit.calibration.judging import CLEAR_GAIN, Judge, Verdict
from leakkit.calibration.result import Calibration

# What is left out, as the end of a sentence for the user.
_LESS = {
    "full": "pipes, junctions and offsets are all fitted",
    "pipes": "the junctions keep their shares of each zone's demand",
    "groups": "pipes change only in groups, and the junctions keep their shares of each zone's demand",
    "demands": "only the zones' demands and the offsets are fitted, and the pipes stay as they are",
    "measured": "only what is read directly is changed: metered customers, and heads and settings at logged outlets",
    "none": "the model is left as it is",
}
_PATTERN_SHARES = {0.5: ", and the patterns get half of their corrections", 0.0: ", and the patterns keep their shape"}
# Our estimates:
_BACKGROUND_LOG_ODDS = 8.0  # that steady outflows must reach to be kept
_MIN_BACKGROUND_SCALE = -2.0  # below which they are not worth a trial
_ENOUGH = 0.6  # the share of the model's first error below which no fit with less freedom is tried


@dataclass(frozen=True, eq=False)
class Candidate:
    result: Calibration
    verdict: Verdict
    fit: CalibrationFit
    faults: Sequence[Fault]
    pattern_share: float

    def beats(self, other: "Candidate") -> bool:
        return self.verdict.beats(other.verdict, (self.fit.noise() + other.fit.noise()) / 2)


class Choice:
    """Makes calibrations with less and less freedom, and keeps the best that does no harm.

    Attributes:
        before: The verdict on the model as it is.
        best: None if no candidate improves on that.
        reason: Why `best` has not all the freedom; empty if it has.
        refuted: A few words on each fault that was found, but that the judge did not confirm.
    """

    def __init__(self, blank: Calibration, judge: Judge, groups: sparse.csr_array | None) -> None:
        """`blank` changes nothing. With `groups`, the pipes have no factors but those."""
        self._blank, self._judge, self._groups = blank, judge, groups
        self.before = judge.verdict(blank)
        self.best: Candidate | None = None
        self.refuted: list[str] = []
        self.reason, self.is_poor, self.is_cut_short = "", False, False

    def make(self, sample: WithHydrants, assumed: Assumptions, advance: Callable[[int], object]) -> None:
        # Faults are sought with every pipe free, so that the scatter within a group is not taken for one.
        fit, faults = fitted_with_faults(sample, assumed)
        self.is_poor, self.is_cut_short = fit.is_poor, fit.epanet_work >= MAX_EPANET_WORK
        full = self._confirmed("full", _with_background_if_needed(fit), faults, faults)
        advance(1)
        pipes = self._with_kept_shares(full, assumed)
        if len(pipes.faults) > len(full.faults):  # demand that moves has hidden a throttled valve from the first search
            fit = full.fit.assuming(throttles=pipes.fit.assumed.throttles, background=False)
            full = self._candidate("full", fit.converge(), pipes.faults)
        advance(1)
        # Pressures alone can seldom tell demand that has moved from pipes that have aged, and billing records can.
        self._consider(pipes, full)
        if not self._is_enough():
            self._consider_less(min(pipes, full, key=lambda one: one.verdict.metered), pipes)
        if self.best is None:
            self._keep_measured(full)
        is_full = self.best is full
        if self.best is not None:
            self.best = self._flagged(self.best, full.fit.estimate("background")[0])
        self.reason = "" if is_full else _reason(full.verdict, self.best, self.before)

    def _flagged(self, best: Candidate, outflow: Array) -> Candidate:
        """With its flags, and without the large offsets of sensors that the judge's rows are better off without."""
        flags, doubtful = confirmed_flags(best.result, best.fit, best.faults, self._judge, best.verdict, outflow)
        self.refuted += [f"an offset of {label}" for label in doubtful]
        best, offsets = replace(best, result=replace(best.result, flags=flags)), best.result.offsets
        if (is_doubtful := offsets.index.isin(doubtful)).any():
            result = replace(best.result, offsets=offsets.assign(offset=offsets["offset"].mask(is_doubtful, 0.0)))
            if (verdict := self._judge.verdict(result, best.verdict.residuals.leaks)).own < best.verdict.own:
                return replace(best, result=result, verdict=verdict)
        return best

    def _with_kept_shares(self, full: Candidate, assumed: Assumptions) -> Candidate:
        found, known = full.fit.assumed, list(full.faults)
        assumed = replace(assumed, wide=found.wide, statuses=found.statuses, throttles=found.throttles)
        fit = CalibrationFit(full.fit.conditions, replace(assumed, moves_demand=False, background=False))
        fit.set_leaks(full.fit.leaks)
        fit.settle()
        fit, faults = with_more_faults(fit.converge(), known)
        return self._confirmed("pipes", fit, faults, faults[len(known) :])

    def _consider_less(self, leader: Candidate, pipes: Candidate) -> None:
        shapes = [self._candidate(leader.result.freedom, leader.fit, leader.faults, one) for one in _PATTERN_SHARES]
        self._consider(*sorted(shapes, key=lambda one: one.verdict.own))
        share = min(leader, *shapes, key=lambda one: one.verdict.own).pattern_share
        if self._groups is None and not self._is_enough():
            self._consider(self._candidate("groups", pipes.fit.regrouped().converge(), pipes.faults, share))
        if not self._is_enough():
            fit = pipes.fit.regrouped(resistance_std=0.0, statuses={}, throttles={})
            fit.set_leaks(())
            offsets = [fault for fault in pipes.faults if fault.kind == "offset"]
            self._consider(self._candidate("demands", fit.converge(), offsets, share))

    def _keep_measured(self, full: Candidate) -> None:
        """The judge takes from each row what is read directly, so it sees no gain in a model that has that right."""
        if result := as_measured(full.fit, self._blank, self._judge):
            verdict = replace(self.before, residuals=self._judge.verdict(result).residuals)
            self.best = Candidate(result, verdict, full.fit, (), 1.0)

    def _consider(self, *candidates: Candidate) -> None:
        for one in candidates:
            is_better = self.best is None or one.verdict.error < CLEAR_GAIN * self.best.verdict.error
            if is_better and one.verdict.improves(self.before):
                self.best = one

    def _is_enough(self) -> bool:
        return self.best is not None and self.best.verdict.own < _ENOUGH * self.before.own

    def _confirmed(self, freedom: str, fit: CalibrationFit, faults: list[Fault], new: list[Fault]) -> Candidate:
        """The candidate less each of the `new` faults without which a fit predicts the judge's rows as well."""
        if self._groups is not None:
            fit = fit.regrouped(groups=self._groups, by_district=False)
        best = self._candidate(freedom, fit.converge(), faults)
        if not self._judge.is_independent:
            return best
        if best.fit.assumed.background:
            rival = self._candidate(freedom, best.fit.assuming(background=False).converge(), best.faults)
            best = best if best.beats(rival) else rival
        # An offset is confirmed with the flags, which needs no other fit.
        for fault in reversed([one for one in new if one.kind != "offset"]):
            rest = [one for one in best.faults if one is not fault]
            # It may have ended with the fitted rows, or have stood in for other errors.
            rival = self._candidate(freedom, best.fit, rest)
            if best.beats(rival):
                rival = self._candidate(freedom, without_fault(best.fit, fault).converge(), rest)
            if not best.beats(rival):
                best = rival
                self.refuted.append(fault.described(fit.conditions.net))
        return best

    def _candidate(self, freedom: str, fit: CalibrationFit, faults: Sequence[Fault], share: float = 1.0) -> Candidate:
        result = replace(built(fit, faults, self._blank, self._judge, share), freedom=freedom)
        leaks = fit.running([fault.index for fault in faults if fault.kind == "leak"])
        return Candidate(result, self._judge.verdict(result, leaks), fit, faults, share)


def _with_background_if_needed(fit: CalibrationFit) -> CalibrationFit:
    plain = fit.assuming(background=False)
    if fit.slow_scales["background"] < _MIN_BACKGROUND_SCALE:
        return plain
    return plain if fit.assuming().tried().log_evidence - plain.tried().log_evidence < _BACKGROUND_LOG_ODDS else fit


def _reason(full: Verdict, best: Candidate | None, before: Verdict) -> str:
    text = f"The error is {before} before calibration, and {full} with everything fitted."
    if not np.isfinite(full.own):
        text = "With everything fitted, the model has no solution for some of the rows that judge it."
    if (freedom := best.result.freedom if best else "none") in ("none", "measured") or best is None:
        return f"{text} No fit, with any freedom, is clearly better than none. So {_LESS[freedom]}."
    less = _LESS[best.result.freedom] + _PATTERN_SHARES.get(best.pattern_share, "")
    return f"{text} With less freedom it is {best.verdict}. So {less}."
