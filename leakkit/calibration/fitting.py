"""The fit behind a calibration, and trials of other assumptions against the same readings."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from leakkit._types import Array
from leakkit.calibration.errors import Assumptions, CalibrationErrors
from leakkit.calibration.hydrants import WithHydrants
from leakkit.calibration.limits import max_scales, resistance_limits, soft_clip
from leakkit.calibration.throttles import ValvePredictor, throttle_limits
from leakkit.conditioning.conditions import Conditions, Points, averaging_matrix
from leakkit.conditioning.grouping import group, standardised
from leakkit.conditioning.prediction import Jacobian, Leaks, Prediction, Predictor
from leakkit.error_model.covariance import cholesky
from leakkit.error_model.fast import RowErrors
from leakkit.error_model.fit import Fit
from leakkit.error_model.slow import NOISE, SlowErrors
from leakkit.error_model.sources import Emitter

_IMPOSSIBLE = -1e30  # the log evidence of a trial with no solution
# Our estimates, and budgets of time:
_MAX_STEPS, _RESISTANCE_TOLERANCE = 15, 0.02  # steps, until no log resistance changes by more than this
_NOISE_SHARE = 0.3  # or the pressures by no more than this share of their sensors' noise
_MAX_TRIAL_STEPS, _EVIDENCE_TOLERANCE = 5, 0.5  # the same for a trial, and its log evidence
_ROUNDS, _TRIAL_ROUNDS = 3, 4  # updates of the scales in each step
_MAX_FRICTION_STEP = 0.5  # of a log resistance in one step, over which the hydraulics are nearly linear
_MIN_STEP_SHARE = 0.15  # of a Gauss-Newton step that is taken, however it swings
_MAX_THROTTLE_STEP = 5.0  # the factor by which a throttled link's resistance may change in one step
_TEST_STATES = 12  # for the rows of hydrant tests, unless there are more tests
_POOR_NOISE_SCALE = 3.0  # 4.5 times the expected deviation


class CalibrationFit(Fit):
    """A fit under given `Assumptions`, whose resistances stay within physical limits."""

    model: CalibrationErrors
    conditions: WithHydrants

    def __init__(self, conditions: WithHydrants, assumed: Assumptions) -> None:
        super().__init__(conditions, np.zeros(len(conditions), dtype=bool))
        if conditions.is_test.any():
            self._separate_hydrant_tests()
        self.model = CalibrationErrors(conditions, conditions.points.mean(self.state), assumed)
        self.fast_scales = np.zeros(self.model.families(0).size)
        self.row_classes = np.zeros((len(conditions), len(self.model.customers.shapes)))
        self._max_scales, self._limits = max_scales(assumed.moves_demand), resistance_limits(conditions.net.model)
        self.predict = _with_statuses(conditions, assumed.statuses)
        self._predictors = [self.predict]  # one list for this fit and all its copies
        self.log_evidence = _IMPOSSIBLE  # of a trial
        self._step_start: tuple[dict[str, Array], Array]  # the slow errors and the friction from which a step starts
        self._last_step, self._step_share = np.zeros(len(conditions.net.link_ids)), 1.0
        self._intercept = np.zeros(0)  # states × gauges: the readings without slow errors, as linearised
        self._fast_parts = (np.zeros(0), np.zeros(0))  # of the states' inputs and demands in that step

    @property
    def assumed(self) -> Assumptions:
        return self.model.assumed

    @property
    def epanet_work(self) -> int:
        """Links × the scenarios that this fit and its copies have handed back to EPANET, which is far slower."""
        return len(self.conditions.net.link_ids) * sum(one.by_epanet for one in self._predictors)

    @property
    def is_poor(self) -> bool:
        """Whether the readings ask for errors far beyond those of any working model."""
        at_ceiling = all(self.slow_scales.get(name, 0.0) >= self._max_scales[name] for name in ("resistance", "offset"))
        return at_ceiling or self.slow_scales.get(NOISE, 0.0) > _POOR_NOISE_SCALE

    def friction(self) -> tuple[Array, Array]:
        """The log factor on each pipe's resistance within its limits, and its derivative against the fitted errors.

        See equation 1 in docs/methods/calibration.md.
        """
        total = super().resistance()
        for name, links in (("group resistance", self.assumed.groups), ("district resistance", self.model.districts)):
            total = total + links @ np.broadcast_to(self.estimate(name)[0], links.shape[1])
        return soft_clip(total, *self._limits)

    def resistance(self) -> Array:
        total = self.friction()[0]
        total[list(self.assumed.throttles)] += list(self.assumed.throttles.values())
        return total

    def step(self, rounds: int = 2) -> None:
        before = copy.copy(self)
        super().step(rounds)
        linear, (states, demand, _) = self.linear, before._with_slow_errors()
        self._intercept = linear.prediction.readings - before._applied_effect(linear.sensitivities)
        self._fast_parts = (linear.states.inputs - states.inputs, linear.demand - demand)

    def converge(self) -> "CalibrationFit":
        for done in range(_MAX_STEPS):
            before = self.resistance()
            self.step(_ROUNDS)
            change = self.resistance() - before
            if done and (np.abs(change).max() < _RESISTANCE_TOLERANCE or self._is_lost_in_noise(change)):
                break
        return self

    def with_assumptions(self, leak: Emitter | None = None, **changes: Any) -> "CalibrationFit":
        """A copy with one more leak or other assumptions, whose next step starts from this one's estimates."""
        other = copy.copy(self)
        other.model, other._last_step, other._step_share = copy.copy(self.model), 0 * self._last_step, 1.0
        other.model.assumed = replace(self.assumed, **changes)
        other._max_scales = max_scales(other.assumed.moves_demand)
        if "statuses" in changes:
            other.predict = _with_statuses(self.conditions, changes["statuses"])
            self._predictors.append(other.predict)
        if leak is not None:
            other.set_leaks((*self.leaks, leak))
        return other

    def with_grouped_pipes(self, **changes: Any) -> "CalibrationFit":
        """A copy in which no pipe has a factor of its own, and all start from the model's resistance."""
        other = self.with_assumptions(by_pipe=False, **changes)
        other._sources = [source for source in self._sources if "resistance" not in source.name]
        other.slow_scales = {name: value for name, value in self.slow_scales.items() if "resistance" not in name}
        return other

    def refit_states(self) -> "CalibrationFit":
        """Fit the slow errors again at the states alone, which is quick, and set `log_evidence`.

        The rows keep the weights of the last full step, so that all trials since then can be compared.
        """
        self.log_evidence = _IMPOSSIBLE
        for _ in range(_MAX_TRIAL_STEPS):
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
            self.slow_scales = slow.learn(self.slow_scales, means, _TRIAL_ROUNDS, ceiling=self._max_scales)
            self.slow = slow.estimates(self.slow_scales, means)[0]
            self._resize_leaks()
            before, self.log_evidence = self.log_evidence, slow.log_evidence(self.slow_scales, means)
            if abs(self.log_evidence - before) < _EVIDENCE_TOLERANCE:
                break
        return self

    def status_effect(self, other: "CalibrationFit") -> Array | None:
        """How the groups' readings differ under the statuses of `other`, if it has a solution and all its gauges."""
        linear = self.linear
        leaks = self.as_leaks(linear.leaks, self.state_means @ self.shares(linear.leaks))
        solved = other.predict(linear.states, demand=linear.demand, resistance=linear.resistance, leaks=leaks)
        return None if self._loses_readings(solved) else self._in_groups(solved.readings - linear.prediction.readings)

    def posterior(self, parts: Mapping[str, Any], *, peak: bool = False) -> tuple[Array, Array]:
        """The mean and standard deviation of sums of errors. `parts` has a matrix of sums × causes for some sources.

        An error that varies with the state counts with its mean over the rows, or with its `peak`.

        See equation 4 in docs/methods/calibration.md.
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
            cross = cross + scale * (sums @ slow.design(source).T)
        white = linalg.solve_triangular(cholesky(slow.covariance(self.slow_scales)), cross.T, lower=True)
        return mean, np.sqrt(np.maximum(variance - (white**2).sum(axis=0), 0))

    def zone_levels(self) -> Array:
        """For each junction, the share by which the demand of its whole zone is higher than in the model."""
        return np.broadcast_to(self.estimate("zone demand")[0], len(self.model.zones)) @ self.model.zones

    def steady_leaks(self, links: Collection[int] | None = None) -> Leaks:
        """The fit's leaks, or those of them that are in `links`, as they run in any one row."""
        leaks = [leak for leak in self.leaks if links is None or leak.link in links]
        return self.as_leaks(leaks, np.ones((1, len(leaks))))

    def noise(self) -> pd.DataFrame:
        """The covariance of the sensors' fast errors in a mean row."""
        first, labels = np.unique(self.state, return_index=True)[1], self.conditions.labels
        unknown = self.model.unknown(len(self.linear.leaks))[first]
        covariance = self._fast.covariance(np.arange(len(first)), unknown, self.fast_scales)[0]
        table = pd.DataFrame(np.average(covariance, axis=0, weights=np.bincount(self.state)), labels, labels)
        return table.loc[self.conditions.is_sensor, self.conditions.is_sensor]

    def _is_lost_in_noise(self, change: Array) -> bool:
        """Whether the whole of the step that made this `change` of resistance hardly moves the pressures."""
        is_pressure = self.conditions.kinds == "pressure"
        effect = self.linear.jacobian.resistance[:, is_pressure] @ change / self._step_share
        noise = self.model.noise(self.fast_scales)[is_pressure]
        return bool(effect.size and (effect**2).mean() < _NOISE_SHARE**2 * (noise**2).mean())

    def _separate_hydrant_tests(self) -> None:
        """Give the rows of hydrant tests states and groups of their own, so that no mean blurs them."""
        points, is_test = self.conditions.points, self.conditions.is_test
        draws = self.conditions.draws(points)[is_test]
        keys = np.unique(np.c_[points.regime[is_test], draws > 0], axis=0, return_inverse=True)[1].ravel()
        own, state = group(standardised(draws), keys, _TEST_STATES), self.state.copy()
        state[is_test] = len(self.group) + own
        kept, self.state = np.unique(state, return_inverse=True)
        groups = np.r_[self.group, self.group.max() + 1 + np.arange(own.max() + 1)]
        self.group, self.state_means = np.unique(groups[kept], return_inverse=True)[1], averaging_matrix(self.state)

    def _applied(self, cause: str, state: Array | slice) -> Array:
        errors = super()._applied(cause, state)
        return errors + self.model.unmetered[state] * self.zone_levels() if cause == "outflow" else errors

    def _fit_rows(self, unexplained: Array, seen: Array, rows: RowErrors, degrees_used: float | None) -> None:
        super()._fit_rows(unexplained, seen, rows, degrees_used)
        self.weight[self.conditions.is_test] = 1  # they fit worst at first because they tell most

    def _sensitivities(self, jacobian: Jacobian, shares: Array) -> dict[str, Array]:
        friction, derivative = self.friction()
        self._step_start = {one.name: self.slow[one.name] for one in self._sources if one.is_applied}, friction
        limited = replace(jacobian, resistance=jacobian.resistance * derivative)
        throttles = jacobian.resistance[:, :, list(self.assumed.throttles)]
        return super()._sensitivities(limited, shares) | {"throttle": throttles}

    def _resize_leaks(self) -> None:
        """End a step. Throttles are resized as leaks are: readings follow a resistance better than its logarithm."""
        self._shorten_step()
        super()._resize_leaks()
        steps = np.log((1 + self.estimate("throttle")[0]).clip(1 / _MAX_THROTTLE_STEP, _MAX_THROTTLE_STEP))
        old, most = self.assumed.throttles, throttle_limits(self.conditions.net.model)
        new = (np.array([*old.values()]) + steps).clip(0, most[list(old)])
        self.model.assumed = replace(self.assumed, throttles=dict(zip(old, new.tolist(), strict=True)))

    def _shorten_step(self) -> None:
        """Take only a part of a step that is long, or that turns back on the last (Aitken's relaxation).

        See equation 3 in docs/methods/calibration.md.
        """
        before, friction = self._step_start
        step = self.friction()[0] - friction
        turn = step - self._last_step
        if self._last_step.any() and turn.any():
            share = -self._step_share * (self._last_step @ turn) / (turn @ turn)
            self._step_share = float(np.clip(share, _MIN_STEP_SHARE, 1)) if share > 0 else 1.0
        self._step_share = min(self._step_share, _MAX_FRICTION_STEP / max(np.abs(step).max(), 1e-300))
        self._last_step, share = step, self._step_share
        for one in self._sources:
            if one.is_applied or one.cause in ("leak", "throttle"):
                self.slow[one.name] = share * self.slow[one.name] + (1 - share) * before.get(one.name, 0.0)

    def _with_slow_errors(self) -> tuple[Points, Array, Array]:
        states = self.model.states
        return self._adjusted(states, 0 * states.inputs, np.zeros((len(states), self.row_classes.shape[1])))

    def _loses_readings(self, prediction: Prediction) -> bool:
        return bool((np.isnan(prediction.readings) & np.isfinite(self._intercept)).any())

    def _in_groups(self, values: Array) -> Array:
        return self.linear.groups.of(np.nan_to_num(values)[:, :, None])[:, 0]


def _with_statuses(conditions: Conditions, statuses: Mapping[int, float]) -> Predictor:
    regimes = tuple(replace(one, modes={**one.modes, **statuses}) for one in conditions.regimes)
    return ValvePredictor(replace(conditions, regimes=regimes))
