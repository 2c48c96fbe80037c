"""The fit behind a calibration, and trials of other assumptions against the same readings."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from leakkit._types import Array
from leakkit.calibration.errors import Assumptions, CalibrationErrors
from leakkit.conditioning.conditions import Conditions, Points
from leakkit.conditioning.prediction import Prediction, Predictor
from leakkit.error_model.fit import Fit
from leakkit.error_model.slow import NOISE, SlowErrors, cholesky
from leakkit.error_model.sources import Emitter

_IMPOSSIBLE = -1e30  # the log evidence of a trial with no solution
# Our estimates, and budgets of time:
_MAX_STEPS, _RESISTANCE_TOLERANCE = 6, 0.02  # steps, until no log resistance changes by more than this
_MAX_TRIAL_STEPS, _EVIDENCE_TOLERANCE = 5, 0.5  # the same for a trial, and its log evidence
_ROUNDS, _TRIAL_ROUNDS = 3, 4  # updates of the scales in each step
_MAX_LOG_RESISTANCE = 3.0  # a factor of 20 either way
_POOR_SCALES = {NOISE: 3.0, "resistance": 4.5, "base demand": 4.5}  # 4.5 and 9.5 times the expected deviations


class CalibrationFit(Fit):
    model: CalibrationErrors

    def __init__(self, conditions: Conditions, assumed: Assumptions) -> None:
        super().__init__(conditions, np.zeros(len(conditions), dtype=bool))
        self.model = CalibrationErrors(conditions, self.model.states, assumed)
        self.predict = _with_statuses(conditions, assumed.statuses)
        self.log_evidence = _IMPOSSIBLE  # of a trial
        self._intercept = np.zeros(0)  # states × gauges: the readings without slow errors, as linearised
        self._fast_parts = (np.zeros(0), np.zeros(0))  # of the states' inputs and demands in that step

    @property
    def assumed(self) -> Assumptions:
        return self.model.assumed

    @property
    def is_poor(self) -> bool:
        """Whether the readings ask for errors far beyond those of any working model."""
        return any(self.slow_scales.get(name, 0.0) > most for name, most in _POOR_SCALES.items())

    def resistance(self) -> Array:
        shared = np.broadcast_to(self.estimate("group resistance")[0], self.assumed.groups.shape[1])
        return (super().resistance() + self.assumed.groups @ shared).clip(-_MAX_LOG_RESISTANCE, _MAX_LOG_RESISTANCE)

    def step(self, rounds: int = 2) -> None:
        before = copy.copy(self)
        super().step(rounds)
        linear, (states, demand, _) = self.linear, before._with_slow_errors()
        self._intercept = linear.prediction.readings - before._applied_effect(linear.sensitivities)
        self._fast_parts = (linear.states.inputs - states.inputs, linear.demand - demand)

    def converge(self) -> None:
        for done in range(_MAX_STEPS):
            before = self.resistance()
            self.step(_ROUNDS)
            if done and np.abs(self.resistance() - before).max() < _RESISTANCE_TOLERANCE:
                break

    def assuming(self, leak: Emitter | None = None, **changes: Any) -> "CalibrationFit":
        """A copy with one more leak or other assumptions, whose next step starts from this one's estimates."""
        other = copy.copy(self)
        other.model = copy.copy(self.model)
        other.model.assumed = replace(self.assumed, **changes)
        if "statuses" in changes:
            other.predict = _with_statuses(self.conditions, changes["statuses"])
        if leak is not None:
            other.set_leaks((*self.leaks, leak))
        return other

    def regrouped(self, groups: sparse.csr_array) -> "CalibrationFit":
        """A copy in which pipes differ from the model only by `groups`, and start from the model's resistance."""
        other = self.assuming(groups=groups, by_pipe=False)
        other._sources = [source for source in self._sources if "resistance" not in source.name]
        other.slow_scales = {name: value for name, value in self.slow_scales.items() if "resistance" not in name}
        return other

    def tried(self) -> "CalibrationFit":
        """Fit the slow errors again at the states alone, and weigh the result.

        The rows keep the weights of the last full step, so that all trials since then can be compared.
        """
        self.log_evidence = _IMPOSSIBLE
        for done in range(_MAX_TRIAL_STEPS):
            states, demand, resistance = self._with_slow_errors()
            states, demand = replace(states, inputs=states.inputs + self._fast_parts[0]), demand + self._fast_parts[1]
            prediction, _, sensitivities = self._solve_states(states, demand, resistance)
            if self._loses_readings(prediction):
                self.log_evidence = _IMPOSSIBLE
                break
            intercept = prediction.readings - self._applied_effect(sensitivities)
            means = self.linear.means + self._in_groups(self._intercept - intercept)
            self._sources = self.model.slow(self.fast_scales, self.leaks)
            slow = SlowErrors(self.linear.groups, sensitivities, self._sources)
            self.slow_scales = slow.learn(self.slow_scales, means, _TRIAL_ROUNDS)
            last, self.slow = self.slow, slow.estimates(self.slow_scales, means)[0]
            if done > 1:  # steps that have not settled by now oscillate, so they are halved
                self.slow |= {name: (last[name] + self.slow[name]) / 2 for name in last if "resistance" in name}
            self._resize_leaks()
            before, self.log_evidence = self.log_evidence, slow.log_evidence(self.slow_scales, means)
            if abs(self.log_evidence - before) < _EVIDENCE_TOLERANCE:
                break
        return self

    def status_effect(self, other: "CalibrationFit") -> Array | None:
        """How the groups' readings differ under the statuses of `other`, if it has a solution and all its gauges."""
        linear = self.linear
        leaks = self.as_leaks(linear.leaks, self.mean @ self.shares(linear.leaks))
        solved = other.predict(linear.states, demand=linear.demand, resistance=linear.resistance, leaks=leaks)
        return None if self._loses_readings(solved) else self._in_groups(solved.readings - linear.prediction.readings)

    def posterior(self, parts: Mapping[str, Any], *, peak: bool = False) -> tuple[Array, Array]:
        """The mean and standard deviation of sums of errors. `parts` has a matrix of sums × causes for some sources.

        An error that varies with the state counts with its mean over the rows, or with its `peak`.
        """
        slow, share = self.linear.slow, np.bincount(self.state) / len(self.state)
        mean: Any = 0.0
        variance, cross = mean, mean
        for source in (one for one in slow.sources if one.name in parts):
            std = np.broadcast_to(source.std, (len(share), source.std.shape[1]))
            sums = sparse.csr_array(parts[source.name]) * (std.max(axis=0) if peak else share @ std)
            scale = np.exp(self.slow_scales.get(source.scale, 0.0))
            mean = mean + sums.tocsr() @ self.slow[source.name]
            variance = variance + scale * (sums * sums).sum(axis=1)
            cross = cross + scale * (sums @ slow.designs[source.name].T)
        white = linalg.solve_triangular(cholesky(slow.covariance(self.slow_scales)), cross.T, lower=True)
        return mean, np.sqrt(np.maximum(variance - (white**2).sum(axis=0), 0))

    def _with_slow_errors(self) -> tuple[Points, Array, Array]:
        states = self.model.states
        return self._adjusted(states, 0 * states.inputs, np.zeros((len(states), self.row_classes.shape[1])))

    def _loses_readings(self, prediction: Prediction) -> bool:
        return bool((np.isnan(prediction.readings) & np.isfinite(self._intercept)).any())

    def _in_groups(self, values: Array) -> Array:
        return self.linear.groups.of(np.nan_to_num(values)[:, :, None])[:, 0]


def _with_statuses(conditions: Conditions, statuses: Mapping[int, float]) -> Predictor:
    regimes = tuple(replace(one, modes={**one.modes, **statuses}) for one in conditions.regimes)
    return Predictor(replace(conditions, regimes=regimes))
