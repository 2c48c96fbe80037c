"""Fitting the error model to SCADA rows by Gauss-Newton steps on the non-linear hydraulics.

Every row is solved as it is. Similar rows share a state, at which the hydraulics are linearised, and similar states
share a group, in which slow errors are estimated. So the cost is linear in the number of rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from leakkit._types import Array
from leakkit.errors import HydraulicError
from leakkit.uncertainty.conditions import Conditions, Points, averager
from leakkit.uncertainty.fast import Rows, robust_weights
from leakkit.uncertainty.grouping import group, standardised
from leakkit.uncertainty.prediction import Leaks, Prediction, Predictor, Slopes
from leakkit.uncertainty.slow import Groups, SlowErrors, Source
from leakkit.uncertainty.sources import ErrorModel

_MOST_STATES = 56
_STATE_VALUES = 4e7  # derivatives held at once
_GROUP_VALUES = 560  # the size of the matrices from which slow errors are learnt


@dataclass(frozen=True, eq=False)
class Emitter:
    """A leak in the fit. `share` is the part of its coefficient that runs in each row."""

    link: int
    coefficient: float
    share: Array


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The last step's view of the problem. Under the fitted leaks, `residual` is normal with mean 0 but for their sizes."""

    prediction: Prediction  # at the states
    slopes: Slopes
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

    def __init__(self, conditions: Conditions, suspect: Array, *, exponent: float = 0.5) -> None:
        self.conditions, self.suspect, self.exponent = conditions, suspect, exponent
        self.predict = Predictor(conditions)
        self.state, self.group = _states_and_groups(conditions, suspect)
        self.mean = averager(self.state)
        self.model = ErrorModel(conditions, conditions.points.mean(self.state), self.mean @ suspect > 0.5)
        self.leaks: tuple[Emitter, ...] = ()
        self.slow: dict[str, Array] = {}  # each source's errors, in units of its weights
        self.slow_scales: dict[str, float] = {}  # log variances, relative to those expected
        self.fast_scales = np.zeros(0)
        self.row_inputs = np.zeros(conditions.unknown.shape)
        self.row_classes = np.zeros((len(conditions), len(self.model.customers.shapes)))
        self.weight = np.ones(len(conditions))
        self.left = np.zeros(conditions.observed.shape)  # what slow errors and leaks leave of each reading
        self.modelled = self.left.copy()
        self.linear: Linearisation
        self._sources: list[Source] = []

    def set_leaks(self, leaks: tuple[Emitter, ...]) -> None:
        self.fast_scales = self.model.with_leaks(self.fast_scales, len(self.leaks), len(leaks))
        self.leaks = leaks

    def step(self, rounds: int = 2) -> None:
        """One Gauss-Newton step, with `rounds` updates of the slow errors' scales. With 0, no scale is learnt."""
        model, observed = self.model, self.conditions.observed
        self.modelled = self._solve_rows()
        seen = np.isfinite(observed - self.modelled)
        if not seen.any():
            raise HydraulicError(f"{self.conditions.net.name}: the model has no solution for any row of the readings.")
        states, demand, resistance = self._adjusted(
            model.states, self.mean @ self.row_inputs, self.mean @ self.row_classes
        )
        shares = np.array([self.mean @ leak.share for leak in self.leaks]).reshape(len(self.leaks), len(states)).T
        at_states = self.predict(states, demand=demand, resistance=resistance, leaks=self._leaks(shares), slopes=True)
        assert at_states.slopes is not None
        seen &= np.isfinite(at_states.readings)[self.state]
        links, sizes = [leak.link for leak in self.leaks], np.array([leak.coefficient for leak in self.leaks])
        channels = model.channels(at_states.slopes, links, shares, self.exponent)
        # Put back what the present estimates have taken out, so that the step can estimate them afresh.
        residual = np.where(seen, observed - self.modelled, 0)
        if not self.slow:
            model.widen_offsets(residual, seen, self.suspect)
        applied = [source for source in self._sources if source.name in model.APPLIED]
        residual += self._effect(applied, channels)[self.state] + self.row_effect(channels)
        fast = model.fast(channels, sizes)
        if not len(self.fast_scales):
            self.fast_scales = np.zeros(fast.single.shape[-1] + fast.pooled.shape[1])
        rows = Rows(self.state, seen, model.unknown(len(links)))
        precision, pull = rows.information(fast, self.fast_scales, residual * seen, self.weight)
        groups = Groups(precision, self.group)
        self._sources = model.slow(self.fast_scales, channels, sizes)
        slow, means = SlowErrors(groups, channels, self._sources), groups.of_pull(pull)
        self.linear = Linearisation(
            at_states, at_states.slopes, channels, groups, slow, means, states, demand, resistance, self.leaks
        )
        self.slow_scales = slow.learn(self.slow_scales, means, rounds)
        self.slow, used = slow.estimates(self.slow_scales, means)
        self.slow["resistance"] = self.slow["resistance"].clip(-10, 10)
        self.left = (residual - self._effect(self._sources, channels)[self.state]) * seen
        self._resize_leaks()
        if rounds:
            chi2 = rows.estimates(fast, self.fast_scales, self.left)[1]
            self.weight = robust_weights(chi2, seen.sum(axis=1), self.suspect)
            free = max(1 - used / (self.weight @ seen.sum(axis=1)), 0.02)
            family = model.families(len(links))
            self.fast_scales = rows.learn(fast, self.fast_scales, self.left, self.weight, family, free)
        self.row_inputs, self.row_classes = model.split(rows.estimates(fast, self.fast_scales, self.left)[0])
        self.left[~seen] = np.nan

    def amounts(self, name: str) -> Array:
        """The fitted change in each cause of a source, for each state."""
        source = next((source for source in self._sources if source.name == name), None)
        return np.zeros((1, 1)) if source is None else source.weights * self.slow[name]

    def effect_of_shifts(self) -> Array:
        """States × gauges: the fitted change in the suspect rows that is no leak."""
        return self._effect([source for source in self._sources if source.is_shift], self.linear.channels)

    def _solve_rows(self) -> Array:
        readings = np.empty(self.conditions.observed.shape)
        for rows in self.predict.chunks(len(readings)):
            points, demand, resistance = self._adjusted(
                self.conditions.points[rows], self.row_inputs[rows], self.row_classes[rows], self.state[rows]
            )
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
            for cause in range(amounts.shape[1]):
                effect += channels[name][self.state, :, cause] * amounts[:, cause, None]
        return effect

    def _resize_leaks(self) -> None:
        changes = [self.amounts(f"leak {at}")[0, at] for at in range(len(self.leaks))]
        self.leaks = tuple(
            replace(
                leak, coefficient=float(np.clip(leak.coefficient + change, leak.coefficient / 5, leak.coefficient * 5))
            )
            for leak, change in zip(self.leaks, changes, strict=True)
        )


def _states_and_groups(conditions: Conditions, suspect: Array) -> tuple[Array, Array]:
    """Each row's state and each state's group. Those of the reference rows come first."""
    net, points, gauges = conditions.net, conditions.points, len(conditions.gauges)
    most = int(np.clip(_STATE_VALUES / (gauges * (len(net.node_ids) + 3 * len(net.link_ids))), 8, _MOST_STATES))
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
