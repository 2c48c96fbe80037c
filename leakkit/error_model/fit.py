"""Fitting the error model to SCADA rows, by Gauss-Newton steps on the non-linear hydraulics.

Every row is solved as it is. Similar rows share a state, at which the hydraulics are linearised, and similar states
share a group, in which slow errors are estimated. So the cost is linear in the number of rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions, Points, averaging_matrix
from leakkit.conditioning.prediction import Jacobian, Leaks, Prediction, Predictor
from leakkit.error_model.fast import FastErrors, RowErrors, outliers, robust_weights
from leakkit.error_model.lasting import LastingErrors
from leakkit.error_model.scales import surveyed
from leakkit.error_model.slow import Groups, SlowErrors, Source
from leakkit.error_model.sources import Emitter, ErrorModel
from leakkit.error_model.states import MAX_STATES, states_and_groups
from leakkit.errors import HydraulicError

# Budgets of time and memory:
_MAX_FIRST_STEPS, _MAX_BACKTRACKS, _MAX_ROW_BACKTRACKS = 6, 8, 4
_FIRST_ROUNDS, _ROUNDS = 3, 2  # updates of the slow scales in the first step that learns them, and in later ones
# Our estimates:
_FREE_SHIFT_SCALE = 6.0  # lets the background shift reach 3% of demand, to stand in for a leak that is not yet placed
_LARGE_INPUT_STEP, _INPUT_TOLERANCE = 0.1, 0.02  # of an unmeasured input, in standard deviations of its guess
_CEILING_MARGIN = 1.0  # by which the scales of pipes and base demands may still rise once the fit has settled
_MIN_SOLVED_SHARE = 0.9  # of the readings that an earlier step solved; with fewer, the last step went too far
_LINEAR_PRESSURE_STEP = 0.3  # m by which a step of the pipes moves the pressures, within which they follow it linearly
_MAX_ROW_MISFIT = 1.0  # a row's mean of ln(1 + (error / expected offset)²), beyond which a shorter step is tried
_MAX_RESISTANCE_STEP = 3.0  # expected deviations
_MAX_LEAK_STEP = 5.0  # the factor by which a leak's coefficient may change in one step
_MIN_ROWS_TO_CHOOSE = 8  # between the ways of taking a tank's inflow from its level
_ONE_SIDED_SCATTER_RATIO = 0.9  # a one-sided difference must leave under this share of a centred one's scatter


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The hydraulics and the slow errors as the last step of a `Fit` linearised them, at the states."""

    prediction: Prediction
    jacobian: Jacobian
    sensitivities: dict[str, Array]  # see `ErrorModel.sensitivities`
    groups: Groups
    slow: SlowErrors
    means: Array  # of the residuals, by group; normal with mean 0 if the fitted leaks are right
    states: Points
    demand: Array
    resistance: Array
    leaks: tuple[Emitter, ...]


class Fit:
    """The most probable errors and leak sizes. Rows marked in `suspect` may differ from the others by a shift.

    Call `initialise` first, and `refine_pipes` if the model may be far out. Each `step` then improves the estimates,
    also after `set_leaks`.
    """

    def __init__(
        self,
        conditions: Conditions,
        suspect: Array,
        *,
        exponent: float = 0.5,
        most_states: int = MAX_STATES,
        lasting: bool = False,
    ) -> None:
        """With `lasting`, the model has the errors that last for hours or days too."""
        self.conditions, self.suspect, self.exponent, self.lasting = conditions, suspect, exponent, lasting
        self.predict = Predictor(conditions)
        self.state, self.group = states_and_groups(conditions, suspect, most_states, by_time=lasting)
        self.state_means = averaging_matrix(self.state)  # states × rows
        of_states = (
            conditions,
            conditions.points.mean(self.state),
            self.state_means @ suspect > 0.5,
            surveyed(conditions, suspect),
        )
        self.model = LastingErrors(*of_states, self.group[self.state]) if lasting else ErrorModel(*of_states)
        self.leaks: tuple[Emitter, ...] = ()
        self.slow: dict[str, Array] = {}  # each source's errors, in units of its `std`
        self.slow_scales: dict[str, float] = {}
        self.fast_scales = np.zeros(self.model.families(0).size)
        self.row_inputs = np.zeros(conditions.unknown.shape)  # each row's own errors of the inputs
        self.row_classes = np.zeros((len(conditions), len(self.model.customers.shapes)))  # and of the classes' demand
        self.weight = np.ones(len(conditions))
        self.unexplained = np.zeros(conditions.observed.shape)  # what slow errors and leaks leave of each reading
        self.linear: Linearisation
        self.trials_by_epanet = 0  # scenarios with other leaks than the fit's that were handed back
        self._observed = conditions.observed.copy()
        self._sources: list[Source] = []
        self._max_scales: dict[str, float] = {}
        self._fast: FastErrors
        self._most_solved = 0.0  # the largest share of the readings that a step has had a solution for
        self._unapplied_effect = np.zeros(
            (len(self.group), len(conditions.gauges))
        )  # the slow errors that are not applied
        self._outliers = np.zeros(self._observed.shape, dtype=bool)
        # A row's junction noise is its score times its state's gauges × junctions matrix. These take less memory.
        self._score, self._demand_covariance = np.zeros(self._observed.shape), np.zeros(0)

    def set_leaks(self, leaks: tuple[Emitter, ...]) -> None:
        self.fast_scales = self.model.with_leaks(self.fast_scales, len(self.leaks), len(leaks))
        self.leaks = leaks

    def initialise(self, *, learn: bool = True) -> None:
        """Take the first steps, until the unmeasured inputs stop moving. With `learn`, one more learns the scales."""
        std = np.array([one.std for one in self.conditions.inputs]) * self.conditions.is_poorly_known
        self.slow_scales["background shift"] = _FREE_SHIFT_SCALE
        for _ in range(_MAX_FIRST_STEPS):
            before = self.fitted_inputs()
            self.step(0)
            moved = (np.abs(self.fitted_inputs() - before).mean(axis=0)[std > 0] / std[std > 0]).max(initial=0)
            if moved > _LARGE_INPUT_STEP:
                # So far from the solution, the estimates of pipes and demands are mostly errors of linearisation.
                self._demand_covariance = np.zeros(0)
                for source in self._sources:
                    if source.is_applied and source.cause in ("resistance", "outflow"):
                        self.slow[source.name] *= 0
            elif moved < _INPUT_TOLERANCE:
                break
        if learn:
            self._choose_tank_differences()
            self.step(_FIRST_ROUNDS)
            if self.suspect.any() and not self.suspect.all():
                # From here on the shifts are small, and a wrong leak must not be made to fit by absurd pipes.
                capped = [one.scale for one in self._sources if one.cause == "resistance" or one.name == "base demand"]
                self._max_scales = {name: max(self.slow_scales[name], 0) + _CEILING_MARGIN for name in capped}

    def refine_pipes(self) -> None:
        """Take more steps while the change in the pipes' resistance still moves the pressures far from linearly."""
        for _ in range(_MAX_FIRST_STEPS):
            pressure, linear = self.conditions.kinds == "pressure", self.linear
            change = linear.jacobian.resistance[:, pressure] @ (self.resistance() - linear.resistance)
            if not change.size or np.sqrt(np.mean(change**2)) < _LINEAR_PRESSURE_STEP:
                break
            self.step()

    def step(self, rounds: int = _ROUNDS) -> None:
        """One Gauss-Newton step, with `rounds` updates of the slow errors' scales. With 0, no scale is learnt.

        See equation 1 in docs/methods/error-model.md.
        """
        residual, seen, rows = self._linearise()
        slow, means = self.linear.slow, self.linear.means
        self.slow_scales = self._learnt_scales(rounds)
        last = self.slow
        self.slow, degrees_used = slow.estimates(self.slow_scales, means)
        unexplained = (residual - self._effect(self._sources, self.linear.sensitivities)[self.state]) * seen
        self._unapplied_effect = self._effect(
            [one for one in self._sources if not one.is_applied], self.linear.sensitivities
        )
        for name in (one.name for one in self._sources if one.cause == "resistance"):
            before = last.get(name, 0.0)
            self.slow[name] = self.slow[name].clip(before - _MAX_RESISTANCE_STEP, before + _MAX_RESISTANCE_STEP)
        self._resize_leaks()
        self._fit_rows(unexplained, seen, rows, degrees_used if rounds else None)

    def estimate(self, *names: str) -> Array:
        """States × causes: the sum of the fitted errors of these sources. One row stands for all states alike."""
        return sum((one.std * self.slow[one.name] for one in self._sources if one.name in names), np.zeros((1, 1)))

    def resistance(self) -> Array:
        """The log of the fitted factor on each link's resistance."""
        return np.broadcast_to(self._applied("resistance", slice(None))[0], len(self.conditions.net.link_ids))

    def junction_noise(self, weights: Array | None = None, rows: Array | slice = slice(None)) -> Array:
        """Rows × junctions: their most probable demand noise. Or its sums by `weights` (junctions × sums)."""
        matrices = self._demand_covariance if weights is None else self._demand_covariance @ weights
        score, state = self._score[rows], self.state[rows]
        noise = np.empty((len(score), matrices.shape[-1]))
        for one in np.unique(state):
            noise[state == one] = score[state == one] @ matrices[one]
        return noise

    def without_shifts(self) -> dict[str, float]:
        """The slow scales, with those of the shifts put back to what was expected."""
        return {name: value for name, value in self.slow_scales.items() if name not in self.linear.slow.shifts}

    def fitted_inputs(self) -> Array:
        """Rows × inputs, as they most probably were."""
        values = self.conditions.points.inputs + self.row_inputs + self._applied("input", self.state)
        return values.clip(*self.conditions.limits)

    def input_error(self, at: int) -> Array:
        """For each state, the standard error of the unmeasured input `at` from one row, allowing for sensor offsets."""
        first, count = np.unique(self.state, return_index=True)[1], len(self.conditions.gauges)
        unknown = self.model.unknown(len(self.leaks))[first]
        unknown[:, count + at] = False
        covariance = self._fast.covariance(np.arange(len(first)), unknown, self.fast_scales)[0]
        covariance += np.diag(self.model.instruments.offset[:count] ** 2)
        effect = self.linear.sensitivities["input"][:, :, at] * np.isfinite(self.unexplained[first])
        return np.maximum((effect * np.linalg.solve(covariance, effect[..., None])[..., 0]).sum(axis=1), 1e-300) ** -0.5

    def log_likelihood_ratio(self, other: Conditions, rows: Array) -> Array:
        """For each of `rows`, the log likelihood ratio of its regime in `other` to its own. NaN without a solution."""
        # A row's own errors were fitted to its own regime, and would favour that.
        guesses, classes = (self.row_inputs * self.conditions.unknown)[rows], 0 * self.row_classes[rows]
        seen, chi2 = np.isfinite(self.unexplained[rows]) & self.conditions.is_sensor, []
        errors = RowErrors(self._fast, self.state[rows], seen, self.model.unknown(len(self.leaks))[rows])
        for predict in (self.predict, Predictor(other)):
            points, demand, pipes = self._adjusted(predict.conditions.points[rows], guesses, classes, self.state[rows])
            solved = (
                predict(points, demand=demand, resistance=pipes).readings + self._unapplied_effect[self.state[rows]]
            )
            residual = np.where(seen, self._observed[rows] - solved, 0)
            chi2.append((errors.estimates(self.fast_scales, residual)[1] * residual).sum(axis=1))
        return (chi2[0] - chi2[1]) / 2

    def shifts_and_noise(self) -> Array:
        """Rows × gauges: what the fit puts down to shifts, to drift, to sensor noise and to junction noise."""
        changing = [
            one for one in self._sources if one.is_shift or (one.correlation is not None and not one.is_applied)
        ]
        shifts = self._effect(changing, self.linear.sensitivities)
        return self.unexplained + shifts[self.state] - self._row_effect(self.linear.sensitivities)

    def shares(self, leaks: Sequence[Emitter]) -> Array:
        """Rows × leaks: the part of each leak that runs."""
        return np.array([leak.share for leak in leaks]).reshape(len(leaks), len(self.state)).T

    def as_leaks(self, leaks: Sequence[Emitter], shares: Array) -> Leaks:
        """`leaks` as `predict` takes them, with `shares` (points × leaks) of each running."""
        links = np.where(shares > 0, np.array([leak.link for leak in leaks], dtype=int), -1)
        return Leaks(links, shares * [leak.coefficient for leak in leaks], self.exponent)

    def _learnt_scales(self, rounds: int) -> dict[str, float]:
        slow, means, scales = self.linear.slow, self.linear.means, self.slow_scales
        if not self.lasting or self.suspect.all():
            return slow.learn(scales, means, rounds, ceiling=self._max_scales)
        # Lasting errors must not grow to make a wrong leak fit. So they are learnt as if any shift were possible.
        shifts = {name: scales.get(name, 0.0) for name in slow.shifts}
        free = {name: max(value, _FREE_SHIFT_SCALE) for name, value in shifts.items()}
        scales = slow.learn(scales | free, means, rounds, ceiling=self._max_scales, held=shifts)
        return slow.learn(scales | shifts, means, rounds, held=scales.keys() - shifts)

    def _linearise(self) -> tuple[Array, Array, RowErrors]:
        """Set `linear`. Return each row's residual, which readings it has, and its fast errors.

        See equation 3 in docs/methods/error-model.md.
        """
        model, residual = self.model, self._observed - self._without_overshoots(self._solve_rows_backtracking())
        seen = np.isfinite(residual)
        if not seen.any():
            raise HydraulicError(f"{self.conditions.net.name}: the model has no solution for any row of the readings.")
        # The states get no junction noise. With it, a higher resistance would explain that noise, and run away.
        adjusted = self._adjusted(model.states, self.state_means @ self.row_inputs, self.state_means @ self.row_classes)
        at_states, jacobian, sensitivities = self._solve_states(*adjusted)
        seen &= np.isfinite(at_states.readings)[self.state]
        residual = np.where(seen, residual, 0)
        if not self.slow_scales.get("offset"):
            model.widen_offsets(residual, seen, self.suspect)
        # Put back what the present estimates have taken out, so that the step can estimate them afresh.
        residual += self._applied_effect(sensitivities)[self.state] + self._row_effect(sensitivities)
        if self._demand_covariance.size:
            residual += self.junction_noise(sensitivities["outflow"].mT)
        self._fast = model.fast(sensitivities, self.leaks)
        rows = RowErrors(self._fast, self.state, seen & ~self._outliers, model.unknown(len(self.leaks)))
        precision, score = rows.information(self.fast_scales, residual * seen, self.weight)
        groups = Groups(precision, self.group)
        self._sources = model.slow(self.fast_scales, self.leaks)
        slow, means = SlowErrors(groups, sensitivities, self._sources), groups.of_score(score)
        self.linear = Linearisation(at_states, jacobian, sensitivities, groups, slow, means, *adjusted, self.leaks)
        return residual, seen, rows

    def _fit_rows(self, unexplained: Array, seen: Array, rows: RowErrors, degrees_used: float | None) -> None:
        """Find outliers and each row's own errors. With the slow errors' `degrees_used`, learn the fast scales too."""
        derived = ~self.conditions.is_sensor
        if derived.any():
            # A tank's inflow or a pump's lift is wrong in a row in which something switched unseen.
            score = RowErrors(self._fast, self.state, seen, rows.unknown).estimates(self.fast_scales, unexplained)[1]
            self._outliers = outliers(score, seen) & derived
            rows = RowErrors(self._fast, self.state, seen & ~self._outliers, rows.unknown)
        counts = rows.seen.sum(axis=1)
        chi2 = (rows.estimates(self.fast_scales, unexplained)[1] * unexplained).sum(axis=1)
        self.weight = robust_weights(chi2, counts, self.suspect)
        if degrees_used is not None:
            free = max(1 - degrees_used / max(self.weight @ counts, 1), 0)
            family = self.model.families(len(self.leaks))
            self.fast_scales = rows.learn(self.fast_scales, unexplained, self.weight, family, free)
        single, score = rows.estimates(self.fast_scales, unexplained)
        self.row_inputs, self.row_classes = self.model.split_inputs_and_classes(single)
        self._score = score * self.weight[:, None]
        self._demand_covariance = self.linear.jacobian.outflow * self.model.junction_variance(self.fast_scales)[:, None]
        self.unexplained = np.where(rows.seen, unexplained, np.nan)

    def _choose_tank_differences(self) -> None:
        """Take each tank's inflow from the change of level around a row, after it or before it, whichever fits best."""
        modelled = self._solve_rows()
        for at, gauge in enumerate(self.conditions.gauges):
            inflows = np.array([gauge.values, *gauge.one_sided])
            errors = (inflows - modelled[:, at])[:, np.isfinite(inflows - modelled[:, at]).all(axis=0)]
            if gauge.one_sided and errors.shape[1] >= _MIN_ROWS_TO_CHOOSE:
                self._observed[:, at] = inflows[np.argmin(errors.std(axis=1) * [_ONE_SIDED_SCATTER_RATIO, 1, 1])]

    def _solve_rows_backtracking(self) -> Array:
        """As `_solve_rows`, but if the estimates leave many rows without a solution, they are halved until few do."""
        for _ in range(_MAX_BACKTRACKS):
            readings = self._solve_rows()
            solved = np.isfinite(readings).mean()
            if solved >= _MIN_SOLVED_SHARE * self._most_solved:
                break
            self.slow = {name: errors / 2 for name, errors in self.slow.items()}
            self.row_inputs, self.row_classes, self._score = self.row_inputs / 2, self.row_classes / 2, self._score / 2
        else:
            return self._solve_rows()
        self._most_solved = max(self._most_solved, solved)
        return readings

    def _without_overshoots(self, readings: Array) -> Array:
        """`readings`, after shortening the step of each row whose own errors have taken it further from its gauges.

        Those errors come from its state's derivatives, which a row with other pumps running does not share.
        """
        if not self._demand_covariance.size and not self.row_inputs.any():
            return readings
        size, wanted = (
            self.model.instruments.offset[: readings.shape[1]],
            self._observed - self._unapplied_effect[self.state],
        )

        def misfit(solved: Array, rows: Array) -> Array:
            errors = np.nan_to_num((wanted[rows] - solved) / size, nan=np.inf)
            return np.log1p(np.where(np.isfinite(self.unexplained[rows]), errors, 0) ** 2).mean(axis=1)

        rows = np.arange(len(readings))
        for _ in range(_MAX_ROW_BACKTRACKS):
            before = misfit(readings[rows], rows)
            rows, before = rows[before > _MAX_ROW_MISFIT], before[before > _MAX_ROW_MISFIT]
            if not len(rows):
                break
            kept = self.row_inputs, self.row_classes, self._score
            self._halve_row_errors(kept, rows)
            tried = self._solve_rows(rows)
            is_better = misfit(tried, rows) < before
            rows = rows[is_better]
            readings[rows] = tried[is_better]
            self._halve_row_errors(kept, rows)
        return readings

    def _halve_row_errors(self, errors: tuple[Array, Array, Array], rows: Array) -> None:
        share = np.where(np.isin(np.arange(len(self.state)), rows), 0.5, 1)[:, None]
        self.row_inputs, self.row_classes, self._score = (share * one for one in errors)

    def _solve_rows(self, which: Array | None = None) -> Array:
        which = np.arange(len(self.state)) if which is None else which
        readings, shares = np.empty((len(which), self._observed.shape[1])), self.shares(self.leaks)
        for part in self.predict.chunks(len(which)):
            rows = which[part]
            points, demand, resistance = self._adjusted(
                self.conditions.points[rows], self.row_inputs[rows], self.row_classes[rows], self.state[rows]
            )
            if self._demand_covariance.size:
                demand += self.junction_noise(rows=rows)
            leaks = self.as_leaks(self.leaks, shares[rows])
            readings[part] = self.predict(points, demand=demand, resistance=resistance, leaks=leaks).readings
        return readings

    def _solve_states(
        self, states: Points, demand: Array, resistance: Array
    ) -> tuple[Prediction, Jacobian, dict[str, Array]]:
        shares = self.state_means @ self.shares(self.leaks)
        leaks = self.as_leaks(self.leaks, shares)
        solved = self.predict(states, demand=demand, resistance=resistance, leaks=leaks, jacobian=True)
        assert solved.jacobian is not None
        self.model.update_states(states, demand, resistance, leaks)
        return solved, solved.jacobian, self._sensitivities(solved.jacobian, shares)

    def _sensitivities(self, jacobian: Jacobian, shares: Array) -> dict[str, Array]:
        return self.model.sensitivities(jacobian, self.leaks, shares, self.exponent)

    def _adjusted(
        self, points: Points, inputs: Array, classes: Array, state: Array | slice = slice(None)
    ) -> tuple[Points, Array, Array]:
        """The points, their demands and the pipes' resistance, with the slow errors and the given fast ones put in."""
        demand = self.conditions.demands(points) + self._applied("outflow", state)
        demand += (classes + self._applied("class", state)) @ self.model.customers.shapes
        inputs = points.inputs + inputs + self._applied("input", state)
        return replace(points, inputs=inputs), demand, self.resistance()

    def _applied(self, cause: str, state: Array | slice) -> Array:
        errors = self.estimate(*(one.name for one in self._sources if one.cause == cause and one.is_applied))
        return errors if len(errors) == 1 else errors[state]

    def _effect(self, sources: list[Source], sensitivities: dict[str, Array]) -> Array:
        """States × gauges: the linear effect of the estimated errors of `sources`."""
        effect = np.zeros(sensitivities["gauge"].shape[:2])
        for cause in dict.fromkeys(one.cause for one in sources):
            errors = self.estimate(*(one.name for one in sources if one.cause == cause))
            effect += (sensitivities[cause] @ errors[:, :, None])[:, :, 0]
        return effect

    def _applied_effect(self, sensitivities: dict[str, Array]) -> Array:
        return self._effect([one for one in self._sources if one.is_applied], sensitivities)

    def _row_effect(self, sensitivities: dict[str, Array]) -> Array:
        """Rows × gauges: the linear effect of each row's own errors of inputs and classes."""
        effect = np.zeros(self._observed.shape)
        for cause, errors in (("input", self.row_inputs), ("class", self.row_classes)):
            for at, error in enumerate(errors.T):
                effect += sensitivities[cause][self.state, :, at] * error[:, None]
        return effect

    def _resize_leaks(self) -> None:
        old = np.array([leak.coefficient for leak in self.leaks])
        new = old + self.estimate(*(f"leak {at}" for at in range(len(old))))[0]
        new = new.clip(old / _MAX_LEAK_STEP, old * _MAX_LEAK_STEP).tolist()
        self.leaks = tuple(replace(leak, coefficient=size) for leak, size in zip(self.leaks, new, strict=True))
