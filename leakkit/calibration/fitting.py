"""The fit behind a calibration, and trials of other assumptions against the same readings."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from leakkit._types import Array
from leakkit.calibration.errors import Assumptions, Errors
from leakkit.conditioning.conditions import Conditions, Points
from leakkit.conditioning.prediction import Prediction, Predictor
from leakkit.error_model import scales
from leakkit.error_model.fit import Emitter, Fit
from leakkit.error_model.slow import NOISE, SlowErrors, cholesky

_MOST_STEPS = 6
_SETTLED = 0.02  # the largest change of a log resistance in a last step
_TRIAL_STEPS = 5
_TRIAL_SETTLED = 0.5  # of the log evidence
_IMPOSSIBLE = -1e30  # the log evidence of a trial with no solution
_MOST_RESISTANCE = 3.0  # log factor
_POOR = {NOISE: 3.0, "resistance": 4.5, "base demand": 4.5}  # log variances, relative to those expected
# Sources of the calibration that `Fit` must add to one of its own when it solves the hydraulics.
_ADDED = {"class demand": "class steady", "input offset": "wide input"}


class CalibrationFit(Fit):
    model: Errors

    def __init__(self, conditions: Conditions, assumed: Assumptions) -> None:
        super().__init__(conditions, np.zeros(len(conditions), dtype=bool))
        self.model = Errors(conditions, self.model.states, assumed)
        self.predict = _with_statuses(conditions, assumed.statuses)
        self.log_evidence = _IMPOSSIBLE  # of a trial
        self._intercept = np.zeros(0)  # states × gauges: the readings at no slow error, by the last step's slopes
        self._fast_parts = (np.zeros(0), np.zeros(0))  # of the states' inputs and demands in that step

    @property
    def assumed(self) -> Assumptions:
        return self.model.assumed

    @property
    def is_poor(self) -> bool:
        """Whether the readings ask for errors far beyond those of any working model."""
        return any(self.slow_scales.get(name, 0.0) > most for name, most in _POOR.items())

    def amounts(self, name: str) -> Array:
        own = super().amounts(name)
        if name == "resistance" and own.size == self.assumed.groups.shape[0]:
            shared = super().amounts("group resistance")[0]
            shared = self.assumed.groups @ np.broadcast_to(shared, self.assumed.groups.shape[1])
            return (own + shared).clip(-_MOST_RESISTANCE, _MOST_RESISTANCE)
        return own + super().amounts(_ADDED[name]) if name in _ADDED else own

    def unit_errors(self, name: str) -> Array:
        """The fitted errors of the classes or the base demands, as shares of the model's demand."""
        return self.slow[name] * {"class demand": scales.CLASS_DEMAND, "base demand": scales.BASE_DEMAND}[name]

    def junction_noise(self, weights: Array) -> Array:
        """Rows × sums of the junctions' own demand noise, for `weights` of junctions × sums."""
        return self._by_state(self._pull, self._reach @ weights, self.state)

    def step(self, rounds: int = 2) -> None:
        before = copy.copy(self)
        super().step(rounds)
        linear, (states, demand, _) = self.linear, before._with_slow_errors()
        self._intercept = before._without_errors(linear.prediction, linear.channels)
        self._fast_parts = (linear.states.inputs - states.inputs, linear.demand - demand)

    def converge(self) -> None:
        for done in range(_MOST_STEPS):
            before = self.amounts("resistance")
            self.step(3)
            if done and np.abs(self.amounts("resistance") - before).max() < _SETTLED:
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

        The rows keep the weights of the last full step, so that the evidence of all trials since then compares.
        """
        groups, self.log_evidence = self.linear.groups, _IMPOSSIBLE
        for done in range(_TRIAL_STEPS):
            states, demand, resistance = self._with_slow_errors()
            states, demand = replace(states, inputs=states.inputs + self._fast_parts[0]), demand + self._fast_parts[1]
            shares = np.ones((len(states), len(self.leaks)))
            leaks = self._leaks(shares)
            prediction = self.predict(states, demand=demand, resistance=resistance, leaks=leaks, jacobian=True)
            if prediction.jacobian is None or self._has_lost(prediction):
                self.log_evidence = _IMPOSSIBLE
                break
            links, sizes = [leak.link for leak in self.leaks], np.array([leak.coefficient for leak in self.leaks])
            channels = self.model.channels(prediction.jacobian, links, shares, self.exponent)
            residual = self.linear.residual + self._in_groups(
                self._intercept - self._without_errors(prediction, channels)
            )
            self._sources = self.model.slow(self.fast_scales, sizes, [False] * len(sizes))
            slow = SlowErrors(groups, channels, self._sources)
            self.slow_scales = slow.learn(self.slow_scales, residual, 4)
            last, self.slow = self.slow, slow.estimates(self.slow_scales, residual)[0]
            if done > 1:  # full steps that have not settled by now swing to and fro
                self.slow |= {name: (last[name] + self.slow[name]) / 2 for name in last if "resistance" in name}
            self._resize_leaks()
            before, self.log_evidence = self.log_evidence, log_evidence(slow, self.slow_scales, residual)
            if abs(self.log_evidence - before) < _TRIAL_SETTLED:
                break
        return self

    def moved(self, other: "CalibrationFit") -> Array | None:
        """How the groups' readings differ under the statuses of `other`, if it has a solution and all its gauges."""
        linear = self.linear
        shares = np.ones((len(linear.states), len(linear.leaks)))
        leaks = replace(self._leaks(shares), coefficient=shares * [leak.coefficient for leak in linear.leaks])
        solved = other.predict(linear.states, demand=linear.demand, resistance=linear.resistance, leaks=leaks)
        return None if self._has_lost(solved) else self._in_groups(solved.readings - linear.prediction.readings)

    def posterior(self, parts: Mapping[str, Any], *, peak: bool = False) -> tuple[Array, Array]:
        """The mean and deviation of sums of errors. `parts` has a matrix of sums × causes for some sources.

        An error that varies with the state counts with its mean over the rows, or with its `peak`.
        """
        slow, share = self.linear.slow, np.bincount(self.state) / len(self.state)
        mean: Any = 0.0
        variance, cross = mean, mean
        for source in (one for one in slow.sources if one.name in parts):
            weights = np.broadcast_to(source.weights, (len(share), source.weights.shape[1]))
            sums = sparse.csr_array(parts[source.name]) * (weights.max(axis=0) if peak else share @ weights)
            scale = np.exp(self.slow_scales.get(source.scale or source.name, 0.0))
            mean = mean + sums.tocsr() @ self.slow[source.name]
            variance = variance + scale * (sums * sums).sum(axis=1)
            cross = cross + scale * (sums @ slow.designs[source.name].T)
        white = linalg.solve_triangular(cholesky(slow.covariance(self.slow_scales)), cross.T, lower=True)
        return mean, np.sqrt(np.maximum(variance - (white**2).sum(axis=0), 0))

    def _with_slow_errors(self) -> tuple[Points, Array, Array]:
        states = self.model.states
        return self._adjusted(states, 0 * states.inputs, np.zeros((len(states), self.row_classes.shape[1])))

    def _without_errors(self, prediction: Prediction, channels: dict[str, Array]) -> Array:
        applied = [source for source in self._sources if source.name in self.model.APPLIED]
        return prediction.readings - self._effect(applied, channels)

    def _has_lost(self, prediction: Prediction) -> bool:
        return bool((np.isnan(prediction.readings) & np.isfinite(self._intercept)).any())

    def _in_groups(self, values: Array) -> Array:
        return self.linear.groups.of(np.nan_to_num(values)[:, :, None])[:, 0]


def _with_statuses(conditions: Conditions, statuses: Mapping[int, float]) -> Predictor:
    regimes = tuple(replace(one, modes={**one.modes, **statuses}) for one in conditions.regimes)
    return Predictor(replace(conditions, regimes=regimes))


def log_evidence(slow: SlowErrors, learnt: Mapping[str, float], residual: Array) -> float:
    factor = cholesky(slow.covariance(learnt))
    white = linalg.solve_triangular(factor, residual, lower=True)
    return float(-0.5 * white @ white - np.log(factor.diagonal()).sum() + slow.log_prior(learnt))
