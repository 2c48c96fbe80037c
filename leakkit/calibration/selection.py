"""Fitting a model with more and with less freedom, and keeping the fit that predicts the rows left out best."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from leakkit._types import Array
from leakkit.calibration.building import as_measured, from_fit
from leakkit.calibration.errors import Assumptions
from leakkit.calibration.faults import MAX_EPANET_WORK, Fault, fitted_with_faults, with_more_faults, without_fault
from leakkit.calibration.fitting import CalibrationFit
from leakkit.calibration.flags import confirmed_flags
from leakkit.calibration.hydrants import WithHydrants
from leakkit.calibration.result import Calibration
from leakkit.calibration.validation import CLEAR_GAIN_RATIO, Validation, Validator

# Each freedom, as the end of a sentence for the user.
_FREEDOM_WORDS = {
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
_SUFFICIENT_ERROR_RATIO = 0.6  # the share of the model's first error below which no fit with less freedom is tried


@dataclass(frozen=True, eq=False)
class Candidate:
    """A calibration, with its errors on the rows left out and the fit that it was made from."""

    result: Calibration
    validation: Validation
    fit: CalibrationFit
    faults: Sequence[Fault]
    pattern_share: float

    def beats(self, other: "Candidate") -> bool:
        return self.validation.beats(other.validation, (self.fit.noise() + other.fit.noise()) / 2)


class ModelSelection:
    """Makes calibrations with less and less freedom, and keeps the best that does no harm.

    Attributes:
        before: The errors of the model as it was given.
        best: None if no candidate improves on that.
        reason: Why `best` has less than the full freedom. It is empty if `best` has the full freedom.
        unconfirmed: A few words on each fault that was found, but that the rows left out do not confirm.
    """

    def __init__(self, baseline: Calibration, validator: Validator, groups: sparse.csr_array | None) -> None:
        """`baseline` changes nothing. With `groups`, the pipes have no factors but those."""
        self._baseline, self._validator, self._groups = baseline, validator, groups
        self.before = validator.validate(baseline)
        self.best: Candidate | None = None
        self.unconfirmed: list[str] = []
        self.reason, self.is_poor, self.is_cut_short = "", False, False

    def select(self, sample: WithHydrants, assumed: Assumptions, advance: Callable[[int], object]) -> None:
        # Faults are sought with every pipe free, so that the scatter within a group is not taken for one.
        fit, faults = fitted_with_faults(sample, assumed)
        self.is_poor, self.is_cut_short = fit.is_poor, fit.epanet_work >= MAX_EPANET_WORK
        full = self._confirmed("full", _with_background_if_needed(fit), faults, faults)
        advance(1)
        pipes = self._with_kept_shares(full, assumed)
        if len(pipes.faults) > len(full.faults):  # demand that moves has hidden a throttled valve from the first search
            fit = full.fit.with_assumptions(throttles=pipes.fit.assumed.throttles, background=False)
            full = self._candidate("full", fit.converge(), pipes.faults)
        advance(1)
        # Pressures alone can seldom tell demand that has moved from pipes that have aged, and billing records can.
        self._consider(pipes, full)
        if not self._is_sufficient():
            self._consider_simpler(min(pipes, full, key=lambda one: one.validation.metered), pipes)
        if self.best is None:
            self._fall_back_to_measured(full)
        is_full = self.best is full
        if self.best is not None:
            self.best = self._flagged(self.best, full.fit.estimate("background")[0])
        self.reason = "" if is_full else _reason(full.validation, self.best, self.before)

    def _flagged(self, best: Candidate, outflow: Array) -> Candidate:
        """`best` with its flags, and without the unconfirmed offsets of sensors if that lowers its error."""
        flags, unconfirmed = confirmed_flags(
            best.result, best.fit, best.faults, self._validator, best.validation, outflow
        )
        self.unconfirmed += [f"an offset of {label}" for label in unconfirmed]
        best, offsets = replace(best, result=replace(best.result, flags=flags)), best.result.offsets
        if (is_unconfirmed := offsets.index.isin(unconfirmed)).any():
            result = replace(best.result, offsets=offsets.assign(offset=offsets["offset"].mask(is_unconfirmed, 0.0)))
            if (
                validation := self._validator.validate(result, best.validation.residuals.leaks)
            ).unscaled < best.validation.unscaled:
                return replace(best, result=result, validation=validation)
        return best

    def _with_kept_shares(self, full: Candidate, assumed: Assumptions) -> Candidate:
        found, known = full.fit.assumed, list(full.faults)
        assumed = replace(
            assumed, large_offsets=found.large_offsets, statuses=found.statuses, throttles=found.throttles
        )
        fit = CalibrationFit(full.fit.conditions, replace(assumed, moves_demand=False, background=False))
        fit.set_leaks(full.fit.leaks)
        fit.initialise()
        fit, faults = with_more_faults(fit.converge(), known)
        return self._confirmed("pipes", fit, faults, faults[len(known) :])

    def _consider_simpler(self, leader: Candidate, pipes: Candidate) -> None:
        shapes = [self._candidate(leader.result.freedom, leader.fit, leader.faults, one) for one in _PATTERN_SHARES]
        self._consider(*sorted(shapes, key=lambda one: one.validation.unscaled))
        share = min(leader, *shapes, key=lambda one: one.validation.unscaled).pattern_share
        if self._groups is None and not self._is_sufficient():
            self._consider(self._candidate("groups", pipes.fit.with_grouped_pipes().converge(), pipes.faults, share))
        if not self._is_sufficient():
            fit = pipes.fit.with_grouped_pipes(resistance_std=0.0, statuses={}, throttles={})
            fit.set_leaks(())
            offsets = [fault for fault in pipes.faults if fault.kind == "offset"]
            self._consider(self._candidate("demands", fit.converge(), offsets, share))

    def _fall_back_to_measured(self, full: Candidate) -> None:
        """Keep what is read directly. Validation takes those values from each row, so it can show no gain from them."""
        if result := as_measured(full.fit, self._baseline, self._validator):
            validation = replace(self.before, residuals=self._validator.validate(result).residuals)
            self.best = Candidate(result, validation, full.fit, (), 1.0)

    def _consider(self, *candidates: Candidate) -> None:
        for one in candidates:
            is_better = self.best is None or one.validation.error < CLEAR_GAIN_RATIO * self.best.validation.error
            if is_better and one.validation.improves(self.before):
                self.best = one

    def _is_sufficient(self) -> bool:
        return self.best is not None and self.best.validation.unscaled < _SUFFICIENT_ERROR_RATIO * self.before.unscaled

    def _confirmed(self, freedom: str, fit: CalibrationFit, faults: list[Fault], new: list[Fault]) -> Candidate:
        """The candidate of `fit`, less each of the `new` faults that does not help to predict the rows left out."""
        if self._groups is not None:
            fit = fit.with_grouped_pipes(groups=self._groups, by_district=False)
        best = self._candidate(freedom, fit.converge(), faults)
        if not self._validator.is_independent:
            return best
        if best.fit.assumed.background:
            alternative = self._candidate(freedom, best.fit.with_assumptions(background=False).converge(), best.faults)
            best = best if best.beats(alternative) else alternative
        # An offset is confirmed with the flags, which needs no other fit.
        for fault in reversed([one for one in new if one.kind != "offset"]):
            rest = [one for one in best.faults if one is not fault]
            # It may have ended with the fitted rows, or have stood in for other errors.
            alternative = self._candidate(freedom, best.fit, rest)
            if best.beats(alternative):
                alternative = self._candidate(freedom, without_fault(best.fit, fault).converge(), rest)
            if not best.beats(alternative):
                best = alternative
                self.unconfirmed.append(fault.described(fit.conditions.net))
        return best

    def _candidate(self, freedom: str, fit: CalibrationFit, faults: Sequence[Fault], share: float = 1.0) -> Candidate:
        result = replace(from_fit(fit, faults, self._baseline, self._validator, share), freedom=freedom)
        leaks = fit.steady_leaks([fault.index for fault in faults if fault.kind == "leak"])
        return Candidate(result, self._validator.validate(result, leaks), fit, faults, share)


def _with_background_if_needed(fit: CalibrationFit) -> CalibrationFit:
    plain = fit.with_assumptions(background=False)
    if fit.slow_scales["background"] < _MIN_BACKGROUND_SCALE:
        return plain
    return (
        plain
        if fit.with_assumptions().refit_states().log_evidence - plain.refit_states().log_evidence < _BACKGROUND_LOG_ODDS
        else fit
    )


def _reason(full: Validation, best: Candidate | None, before: Validation) -> str:
    text = f"The error is {before} before calibration, and {full} with everything fitted."
    if not np.isfinite(full.unscaled):
        text = "With everything fitted, the model has no solution for some of the rows that judge it."
    if (freedom := best.result.freedom if best else "none") in ("none", "measured") or best is None:
        return f"{text} No fit, with any freedom, is clearly better than none. So {_FREEDOM_WORDS[freedom]}."
    less = _FREEDOM_WORDS[best.result.freedom] + _PATTERN_SHARES.get(best.pattern_share, "")
    return f"{text} With fewer things fitted it is {best.validation}. So in the calibrated model, {less}."
