"""Fitting the error model to SCADA rows by Gauss-Newton steps on the non-linear hydraulics.

Every row is solved as it is. Similar rows share a state, at which the hydraulics are linearised, and similar states
share a group, in which slow errors are estimated. So the cost is linear in the number of rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions, Points, averager
from leakkit.conditioning.grouping import group, standardised
from leakkit.conditioning.prediction import Jacobian, Leaks, Prediction, Predictor
from leakkit.error_model.fast import FastErrors, Rows, robust_weights, wild_readings
from leakkit.error_model.slow import Groups, SlowErrors, Source
from leakkit.error_model.sources import ErrorModel
from leakkit.errors import HydraulicError

_MOST_FIRST_STEPS = 6
_ANY_LEAK = 6.0  # the log variance at which a shift of background leakage stands in for a leak not yet placed
_RESISTANCE_STEP = 3.0  # expected deviations
_MOST_STATES = 56
_STATE_VALUES = 4e7  # derivatives held at once
_GROUP_VALUES = 460  # the size of the matrices from which slow errors are learnt


@dataclass(frozen=True, eq=False)
class Emitter:
    """A leak in the fit. `share` is the part of its coefficient that runs in each row."""

    link: int
    coefficient: float
    share: Array
    is_known: bool = False  # then its size is not fitted


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The last step's view of the problem. `residual` is normal with mean 0, if the fitted leaks are right."""

    prediction: Prediction  # at the states
    jacobian: Jacobian
    channels: dict[str, Array]
    groups: Groups
    slow: SlowErrors
    residual: Array
    states: Points
    demand: Array
    resistance: Array
    leaks: tuple[Emitter, ...]


class Fit:
    """The most probable errors and leak sizes. Rows marked in `suspect` may differ from the others by a shift."""

    def __init__(
        self,
        conditions: Conditions,
        suspect: Array,
        *,
        exponent: float = 0.5,
        changes: Array | None = None,
        most_states: int = _MOST_STATES,
    ) -> None:
        """Each column of `changes` (links × k) is an uncertain change of mid-pipe outflows in the suspect rows."""
        self.conditions, self.suspect, self.exponent = conditions, suspect, exponent
        self.predict = Predictor(conditions)
        self.state, self.group = _states_and_groups(conditions, suspect, most_states)
        self.mean = averager(self.state)
        self.model = ErrorModel(conditions, conditions.points.mean(self.state), self.mean @ suspect > 0.5, changes)
        self.leaks: tuple[Emitter, ...] = ()
        self.slow: dict[str, Array] = {}  # each source's errors, in units of its weights
        self.slow_scales: dict[str, float] = {}  # log variances, relative to those expected
        self.fast_scales = np.zeros(0)
        self.row_inputs = np.zeros(conditions.unknown.shape)
        self.row_classes = np.zeros((len(conditions), len(self.model.customers.shapes)))
        self.weight = np.ones(len(conditions))
        self.left = np.zeros(conditions.observed.shape)  # what slow errors and leaks leave of each reading
        self.observed, self.modelled = conditions.observed.copy(), self.left.copy()
        self.linear: Linearisation
        self._sources: list[Source] = []
        self._ceiling: dict[str, float] = {}
        self._fast: FastErrors
        self._wild = np.zeros(self.left.shape, dtype=bool)
        # Each row's most probable demand noise is its pull times its state's reach, which is far less to keep.
        self._pull, self._reach = self.left.copy(), np.zeros(0)

    def set_leaks(self, leaks: tuple[Emitter, ...]) -> None:
        self.fast_scales = self.model.with_leaks(self.fast_scales, len(self.leaks), len(leaks))
        self.leaks = leaks

    def settle(self, *, learn: bool = True) -> None:
        """The first steps: until the unmeasured inputs stop moving, and then one that learns the scales."""
        spread = np.array([one.spread for one in self.conditions.inputs]) * self.conditions.unknown.all(axis=0)
        self.slow_scales["background shift"] = _ANY_LEAK
        for _ in range(_MOST_FIRST_STEPS):
            before = self.fitted_inputs()
            self.step(0)
            moved = (np.abs(self.fitted_inputs() - before).mean(axis=0)[spread > 0] / spread[spread > 0]).max(initial=0)
            if moved > 0.1:
                # So far from the solution, what a step says of pipes and customers is mostly its own error.
                self._reach = np.zeros(0)
                for name in ("resistance", "base demand", "background"):
                    self.slow[name] *= 0
            elif moved < 0.02:
                break
        if learn:
            self._time_tanks()
            self.step(3)
            if self.suspect.any() and not self.suspect.all():
                # From here on the shifts are small, and a wrong leak must not be made to fit by absurd pipes.
                self._ceiling = {name: max(self.slow_scales[name], 0) + 1 for name in ("resistance", "base demand")}

    def step(self, rounds: int = 2) -> None:
        """One Gauss-Newton step, with `rounds` updates of the slow errors' scales. With 0, no scale is learnt."""
        residual, seen, rows = self._linearise()
        slow, means = self.linear.slow, self.linear.residual
        self.slow_scales = slow.learn(self.slow_scales, means, rounds, ceiling=self._ceiling)
        before = self.slow.get("resistance", 0.0)
        self.slow, used = slow.estimates(self.slow_scales, means)
        left = (residual - self._effect(self._sources, self.linear.channels)[self.state]) * seen
        self.slow["resistance"] = self.slow["resistance"].clip(before - _RESISTANCE_STEP, before + _RESISTANCE_STEP)
        self._resize_leaks()
        self._fit_rows(left, seen, rows, used if rounds else None)

    def _linearise(self) -> tuple[Array, Array, Rows]:
        """Set `linear`. Return each row's residual against the model without errors, and which readings it has."""
        model = self.model
        self.modelled = self._solve_rows()
        seen = np.isfinite(self.observed - self.modelled)
        if not seen.any():
            raise HydraulicError(f"{self.conditions.net.name}: the model has no solution for any row of the readings.")
        states, demand, resistance = self._adjusted(
            model.states, self.mean @ self.row_inputs, self.mean @ self.row_classes
        )
        # The states get no junction noise: slopes that held it would let pipes explain noise, and run away.
        shares = np.array([self.mean @ leak.share for leak in self.leaks]).reshape(len(self.leaks), len(states)).T
        at_states = self.predict(states, demand=demand, resistance=resistance, leaks=self._leaks(shares), jacobian=True)
        assert at_states.jacobian is not None
        seen &= np.isfinite(at_states.readings)[self.state]
        links, sizes = [leak.link for leak in self.leaks], np.array([leak.coefficient for leak in self.leaks])
        channels = model.channels(at_states.jacobian, links, shares, self.exponent)
        # Put back what the present estimates have taken out, so that the step can estimate them afresh.
        residual = np.where(seen, self.observed - self.modelled, 0)
        applied = [source for source in self._sources if source.name in model.APPLIED]
        if not self.slow_scales.get("offset"):
            model.widen_offsets(residual, seen, self.suspect)
        residual += self._effect(applied, channels)[self.state] + self.row_effect(channels)
        if self._reach.size:
            residual += self._by_state(self._pull, self._reach @ channels["outflow"].transpose(0, 2, 1), self.state)
        self._fast = model.fast(channels, sizes)
        if not len(self.fast_scales):
            self.fast_scales = np.zeros(self._fast.single.shape[-1] + self._fast.pooled.shape[1])
        rows = Rows(self.state, seen & ~self._wild, model.unknown(len(links)))
        precision, pull = rows.information(self._fast, self.fast_scales, residual * seen, self.weight)
        groups = Groups(precision, self.group)
        self._sources = model.slow(self.fast_scales, sizes, [leak.is_known for leak in self.leaks])
        slow, means = SlowErrors(groups, channels, self._sources), groups.of_pull(pull)
        self.linear = Linearisation(
            at_states, at_states.jacobian, channels, groups, slow, means, states, demand, resistance, self.leaks
        )
        return residual, seen, rows

    def _fit_rows(self, left: Array, seen: Array, rows: Rows, used: float | None) -> None:
        """Find outliers and each row's own errors. `used`, the numbers spent on slow errors, asks for new scales."""
        model, fast = self.model, self._fast
        derived = ~np.isin(self.conditions.kinds, ("pressure", "flow"))
        if derived.any():
            # A derived gauge is wrong in a row in which something switched unseen.
            pull = Rows(self.state, seen, rows.unknown).estimates(fast, self.fast_scales, left)[1]
            self._wild = wild_readings(pull, seen) & derived
            rows = Rows(self.state, seen & ~self._wild, rows.unknown)
        counts = rows.seen.sum(axis=1)
        chi2 = (rows.estimates(fast, self.fast_scales, left)[1] * left).sum(axis=1)
        self.weight = robust_weights(chi2, counts, self.suspect)
        if used is not None:
            free, family = max(1 - used / max(self.weight @ counts, 1), 0.02), model.families(len(self.leaks))
            self.fast_scales = rows.learn(fast, self.fast_scales, left, self.weight, family, free)
        single, pull = rows.estimates(fast, self.fast_scales, left)
        self.row_inputs, self.row_classes = model.split(single)
        self._pull = pull * self.weight[:, None]
        self._reach = self.linear.channels["outflow"] * model.junction_variance(self.fast_scales)[:, None]
        self.left = np.where(rows.seen, left, np.nan)

    def amounts(self, name: str) -> Array:
        """The fitted change in each cause of a source, for each state."""
        source = next((source for source in self._sources if source.name == name), None)
        return np.zeros((1, 1)) if source is None else source.weights * self.slow[name]

    def without_shifts(self) -> dict[str, float]:
        """The slow scales, with those of the shifts put back to what was expected."""
        return {name: value for name, value in self.slow_scales.items() if name not in self.linear.slow.shifts}

    def effect_of_shifts(self) -> Array:
        """States × gauges: the fitted change in the suspect rows that is no leak."""
        return self._effect([source for source in self._sources if source.is_shift], self.linear.channels)

    def fitted_inputs(self) -> Array:
        """Rows × inputs, as they most probably were."""
        slow = self.amounts("input offset") + self.amounts("input guess") + self.amounts("input shift")
        values = self.conditions.points.inputs + self.row_inputs + (slow if len(slow) == 1 else slow[self.state])
        return values.clip([one.low for one in self.conditions.inputs], [one.high for one in self.conditions.inputs])

    def input_error(self, at: int) -> Array:
        """The standard error with which one row of each state gives an unmeasured input, despite sensor offsets."""
        first, count = np.unique(self.state, return_index=True)[1], len(self.conditions.gauges)
        unknown = self.model.unknown(len(self.leaks))[first]
        unknown[:, count + at] = False
        covariance = self._fast.covariance(np.arange(len(first)), unknown, self.fast_scales)[0]
        covariance += np.diag(self.model.instruments.offset[:count] ** 2)
        slope = self.linear.channels["input"][:, :, at] * np.isfinite(self.left[first])
        return np.maximum((slope * np.linalg.solve(covariance, slope[..., None])[..., 0]).sum(axis=1), 1e-300) ** -0.5

    def _time_tanks(self) -> None:
        """Hourly means give a tank's inflow best by the change around them, and instants by the change after them."""
        modelled = self._solve_rows()
        for at, gauge in enumerate(self.conditions.gauges):
            gaps = np.array([gauge.values, *gauge.one_sided]) - modelled[:, at]
            gaps = gaps[:, np.isfinite(gaps).all(axis=0)]
            if gauge.one_sided and gaps.shape[1] >= 8:
                best = np.argmin(gaps.std(axis=1) * [0.9, 1, 1])
                self.observed[:, at] = (gauge.values, *gauge.one_sided)[best]

    def _solve_rows(self) -> Array:
        readings = np.empty(self.conditions.observed.shape)
        for rows in self.predict.chunks(len(readings)):
            points, demand, resistance = self._adjusted(
                self.conditions.points[rows], self.row_inputs[rows], self.row_classes[rows], self.state[rows]
            )
            demand += self._junction_noise(self._pull[rows], self.state[rows])
            shares = np.array([leak.share[rows] for leak in self.leaks]).reshape(len(self.leaks), len(points)).T
            readings[rows] = self.predict(
                points, demand=demand, resistance=resistance, leaks=self._leaks(shares)
            ).readings
        return readings

    def _adjusted(
        self, points: Points, inputs: Array, classes: Array, state: Array | slice = slice(None)
    ) -> tuple[Points, Array, Array]:
        """The points, their demands and the pipes' resistance, with the estimated errors put in."""

        def of(name: str) -> Array:
            amounts = self.amounts(name)
            return amounts if len(amounts) == 1 else amounts[state]

        demand = self.conditions.demands(points) + of("base demand") + of("background")
        demand += (classes + of("class demand") + of("class shift")) @ self.model.customers.shapes
        inputs = points.inputs + inputs + of("input offset") + of("input guess") + of("input shift")
        resistance = np.broadcast_to(self.amounts("resistance")[0], len(self.conditions.net.link_ids))
        return replace(points, inputs=inputs), demand, resistance

    def _junction_noise(self, pull: Array, state: Array) -> Array | float:
        return self._by_state(pull, self._reach, state) if self._reach.size else 0.0

    @staticmethod
    def _by_state(rows: Array, matrices: Array, state: Array) -> Array:
        """Each of `rows` times the matrix of its state."""
        product = np.empty((len(rows), matrices.shape[-1]))
        for one in np.unique(state):
            product[state == one] = rows[state == one] @ matrices[one]
        return product

    def _leaks(self, shares: Array) -> Leaks:
        links = np.broadcast_to(np.array([leak.link for leak in self.leaks], dtype=int), shares.shape)
        return Leaks(np.where(shares > 0, links, -1), shares * [leak.coefficient for leak in self.leaks], self.exponent)

    def _effect(self, sources: list[Source], channels: dict[str, Array]) -> Array:
        """States × gauges: the linear effect of the estimated errors of `sources`."""
        totals: dict[str, Array] = {}
        for source in sources:
            totals[source.channel] = totals.get(source.channel, 0) + source.weights * self.slow[source.name]
        effect = np.zeros(channels["gauge"].shape[:2])
        for channel, amounts in totals.items():
            effect += (channels[channel] @ amounts[:, :, None])[:, :, 0]
        return effect

    def row_effect(self, channels: dict[str, Array]) -> Array:
        """Rows × gauges: the linear effect of each row's own errors of inputs or classes."""
        effect = np.zeros(self.left.shape)
        for name, amounts in (("input", self.row_inputs), ("class", self.row_classes)):
            for cause, amount in enumerate(amounts.T):
                effect += channels[name][self.state, :, cause] * amount[:, None]
        return effect

    def _resize_leaks(self) -> None:
        changes = [self.amounts(f"leak {at}").sum() for at in range(len(self.leaks))]
        self.leaks = tuple(
            replace(
                leak, coefficient=float(np.clip(leak.coefficient + change, leak.coefficient / 5, leak.coefficient * 5))
            )
            for leak, change in zip(self.leaks, changes, strict=True)
        )


def _states_and_groups(conditions: Conditions, suspect: Array, most: int) -> tuple[Array, Array]:
    """Each row's state and each state's group. Those of the reference rows come first."""
    net, points, gauges = conditions.net, conditions.points, len(conditions.gauges)
    most = int(np.clip(_STATE_VALUES / (gauges * (len(net.node_ids) + 3 * len(net.link_ids))), 8, most))
    totals = np.abs(net.model.base_demands).sum(axis=0)
    flows = [at for at, one in enumerate(conditions.inputs) if one.kind != "head"]
    planned = np.c_[2 * standardised((points.factors @ totals)[:, None]), standardised(points.inputs[:, flows])]
    seen = standardised(conditions.observed[:, np.isin(conditions.kinds, ("pressure", "flow"))])
    # Each period gets its share of states and groups, however few rows it has.
    weights = 1 / np.bincount(suspect)[suspect.astype(int)]
    keys = suspect * len(conditions.regimes) + points.regime
    state = group(np.c_[planned, seen * 2 / np.sqrt(max(seen.shape[1], 1))], keys, most, weights)
    mean, first = averager(state), np.unique(state, return_index=True)[1]
    count = int(np.clip(_GROUP_VALUES // gauges, 4, 32))
    regimes = np.eye(len(conditions.regimes))[points.regime[first]]
    return state, group(np.c_[mean @ planned, regimes], suspect[first].astype(int), count, np.bincount(state, weights))
