"""The change from the reference rows to the suspect ones, in coordinates where its errors are independent."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, special

from leakkit._types import Array
from leakkit.conditioning.prediction import Leaks
from leakkit.error_model.covariance import cholesky
from leakkit.error_model.fit import Fit
from leakkit.error_model.signatures import Signatures, emitter_jacobian
from leakkit.error_model.sources import Emitter
from leakkit.localisation.bayes.signature_errors import STEPS, impartial, largest_steps, step_error

# A shift that is no leak may be far larger than the one that was learnt. Each explanation is averaged over these log
# factors on its variance, so one that fits badly is not believed just because the others fit worse. Our estimate.
_SHIFT_SCALES = np.array([-2, -1, 0, 1, 2, 3, 4, 5.5, 7, 9, 11])
_LARGE_SHIFT = 4  # beyond which diffuse leakage changes by over 1% of the demand
_SHIFT_LOG_PRIOR = special.log_softmax(-np.abs(_SHIFT_SCALES))
_RELEARN_ROUNDS = 4  # a budget of time
# Scenarios × links² that trials may hand back to EPANET. That is about a minute: it takes 70 ms for 2,900 links.
_EPANET_BUDGET = 7e9
_FEW_BY_EPANET = 0.05  # the share of scenarios that may be handed back whatever the budget
_VALUES_AT_ONCE = 4_000_000  # a memory budget
_NO_LEAKS = (np.zeros((1, 0), dtype=int), np.zeros((1, 0)))  # the links and coefficients of one empty set


class Contrast:
    """Judges other leaks in place of those of `fit` whose positions are in `replaced`; docs/methods/bayes.md, section 3.

    `residual` is what is left with the fitted leaks, and `null_residual` what is left without the replaced ones. Row i
    of `precision` holds the inverse variances of their entries under shift scale i, and `log_norm` the constants.
    """

    def __init__(self, fit: Fit, replaced: Sequence[int], scales: Mapping[str, float] | None = None) -> None:
        self._scales = fit.slow_scales if scales is None else scales
        # The learnt error of a pipe's resistance, as a multiple of the expected one. A fit without lasting errors puts
        # those down to the pipes, so there it is taken as 1.
        learnt = float(np.exp(self._scales.get("resistance", 0.0) / 2))
        self.pipe_error_ratio = max(learnt, 1.0) if fit.lasting else 1.0
        self.fit, self.linear = fit, impartial(fit, replaced, self.pipe_error_ratio)
        self._step_error = step_error(self.pipe_error_ratio)
        linear, slow = self.linear, self.linear.slow
        self.states = np.flatnonzero(fit.model.suspect)
        self._sizes = {f"{name} {at}" for at in replaced for name in ("leak", "position")}
        factor = cholesky(slow.covariance(self._scales, without=slow.shifts | self._sizes))
        # The reference groups come first, so the rest of the factor describes the suspect ones given those.
        self._first = first = int(fit.group[self.states].min()) * len(fit.conditions.gauges)
        whiten = linalg.lapack.dtrtri(factor[first:, first:], lower=True)[0]
        shifts = slow.covariance(self._scales, without=set(slow.names) - slow.shifts)[first:, first:]
        variance, axes = np.linalg.eigh(whiten @ shifts @ whiten.T)
        self._transform, white = axes.T @ whiten, linalg.solve_triangular(factor, linear.means, lower=True)
        self._back = factor[first:, first:] @ axes  # the inverse of `_transform`
        self.residual = axes.T @ white[first:]
        self.precision = 1 / (1 + np.exp(_SHIFT_SCALES)[:, None] * variance.clip(0))
        common = -0.5 * white[:first] @ white[:first] - np.log(factor.diagonal()).sum()
        self.log_norm = common + 0.5 * np.log(self.precision).sum(axis=1) + _SHIFT_LOG_PRIOR
        self._signatures = Signatures(fit.predict, linear.states, linear.demand, linear.prediction, linear.resistance)
        self._kept = [leak for at, leak in enumerate(linear.leaks) if at not in replaced]
        self.replaced = [linear.leaks[at] for at in replaced]
        # Suspect states × gauges × 1: how the readings differ from the fitted ones without the replaced leaks.
        self.null_change = self._linear_null_change()
        if replaced and not np.isnan(solved := self.changes(*_NO_LEAKS)[0]).any():
            self.null_change = solved
        self.null_residual = self.residual_after(self.null_change)[:, 0]

    def without_large_shifts(self) -> "Contrast":
        """A copy in which no shift can stand in for a leak."""
        other, small = copy.copy(self), _SHIFT_SCALES <= _LARGE_SHIFT
        other.precision, other.log_norm = self.precision[small], self.log_norm[small]
        return other

    def needs_large_shift(self, residual: Array) -> bool:
        return bool(_SHIFT_SCALES[self._likeliest_shift(residual)] > _LARGE_SHIFT)

    def project(self, values: Array) -> Array:
        """From suspect states × gauges × k to these coordinates × k."""
        return self._transform @ self.linear.groups.of(values, self.states)[self._first :]

    def residual_after(self, changes: Array) -> Array:
        """The residual, as a column, that each of `changes` to the fitted readings leaves."""
        return self.residual[:, None] - self.project(changes)

    def signature_errors(self, signatures: Array, *, of_leaks: bool = True) -> Array:
        """Coordinates × signatures × steps: their independent errors. Those `of_leaks` are for unit coefficients."""
        if not self._step_error:
            return np.zeros((len(self.residual), signatures.shape[-1], 0))
        losses = None
        if of_leaks and self.replaced:
            # The readings fix a leak's size far better than its place, so the fitted size stands for all.
            losses = self.linear.jacobian.resistance[self.states].sum(axis=2) / self.replaced[0].coefficient
        steps = largest_steps(signatures, self.fit.conditions.kinds == "pressure", losses)
        return self._step_error * self.project(steps.reshape(*steps.shape[:2], -1)).reshape(-1, *steps.shape[2:])

    def jacobian_errors(self, links: Array) -> Array:
        """The `signature_errors` of `jacobian`."""
        if not self._step_error:
            return np.zeros((len(self.residual), len(links), 0))
        parts = np.array_split(links, len(links) * STEPS * self.null_change.size // _VALUES_AT_ONCE + 1)
        signatures = (emitter_jacobian(self.linear.jacobian, one, self.fit.exponent, self.states) for one in parts)
        return np.concatenate([self.signature_errors(one) for one in signatures], axis=1)

    def jacobian(self, links: Array) -> Array:
        """The effect of a unit emitter in each of `links`, as a column."""
        return self.project(emitter_jacobian(self.linear.jacobian, links, self.fit.exponent, self.states))

    def to_ends(self, links: Array) -> Array:
        """Coordinates × links × 2: the effect of moving a unit emitter from the middle to the start, and to the end."""
        model, jacobian = self.fit.conditions.net.model, self.linear.jacobian
        at_nodes = np.pad(self.project(jacobian.outflow[self.states]), ((0, 0), (0, len(model.nodes.id))))
        middle = self.project(jacobian.midpoint[self.states][:, :, links])
        return (at_nodes[:, self._ends(links)] - middle[..., None]) * self.unit_flows(links)[:, None]

    def solved_to_ends(self, links: Array, coefficients: Array) -> Array:
        """`to_ends` for leaks of these sizes, on the non-linear hydraulics. It is NaN without a solution."""
        ends, sizes = self._ends(links), np.repeat(coefficients, 3)[:, None]
        nodes = np.c_[np.full(len(links), -1), np.where(ends < self.fit.conditions.net.n_junctions, ends, -1)]
        middles = np.c_[links, np.full(ends.shape, -1)]
        change, flows = self.solve(middles.reshape(-1, 1), sizes, nodes.reshape(-1, 1))
        effects, flows = self.project(change - self.null_change).reshape(-1, len(links), 3), flows.reshape(-1, 3)
        effects *= np.divide(flows[:, :1], flows, out=np.zeros_like(flows), where=flows > 0)  # for the same outflow
        return (effects[..., 1:] - effects[..., :1]) / coefficients[:, None]

    def unit_flows(self, links: Array) -> Array:
        """The mean outflow of a unit emitter in each of `links`; 0 where there is no pressure."""
        pressure = self.linear.jacobian.midpoint_pressure[self.states][:, links]
        return self.mean((pressure > 0) * np.maximum(pressure, 0) ** self.fit.exponent)

    def linear_null_residual(self) -> Array:
        """`null_residual` by the tangents at the fitted leaks, which is the better start for leaks near those."""
        return self.residual_after(self._linear_null_change())[:, 0]

    def solve(self, links: Array, coefficients: Array, nodes: Array | None = None) -> tuple[Array, Array]:
        """`changes`, for many sets of leaks. A leak whose link is -1 is at its entry of `nodes`."""
        size, before = max(1, _VALUES_AT_ONCE // self.linear.prediction.readings.size), self.fit.predict.by_epanet
        parts = []
        for at in (slice(first, first + size) for first in range(0, len(links), size)):
            leaks = Leaks(links[at], coefficients[at], self.fit.exponent, None if nodes is None else nodes[at])
            parts.append(self._solved(self._signatures, leaks, self._kept))
        self.fit.trials_by_epanet += self.fit.predict.by_epanet - before
        return np.concatenate([change for change, _ in parts], axis=-1), np.vstack([flows for _, flows in parts])

    def affordable(self, wanted: int) -> int:
        """How many of `wanted` sets to `solve`. Fewer only in a large network that often needs EPANET."""
        fit, predict = self.fit, self.fit.predict
        each = len(self.states) * predict.by_epanet / max(predict.solved, 1)
        left = max(_EPANET_BUDGET / len(fit.conditions.net.link_ids) ** 2 - fit.trials_by_epanet, 0)
        return wanted if each * wanted <= max(left, _FEW_BY_EPANET * len(self.states) * wanted) else int(left / each)

    def changes(self, links: Array, coefficients: Array) -> tuple[Array, Array]:
        """Suspect states × gauges × sets: how readings differ from the fitted ones (NaN if unsolved). And the flows."""
        return self._solved(self._signatures, Leaks(links, coefficients, self.fit.exponent), self._kept)

    def effect_without_leaks(self, *, resistance: Array | float = 0.0, inputs: Array | float = 0.0) -> Array:
        """Suspect states × gauges × 1: the effect of these additions, in place of the replaced leaks."""
        usual, before = self._signatures, self.fit.predict.by_epanet
        points = replace(usual.points, inputs=usual.points.inputs + inputs)
        changed = replace(usual, points=points, resistance=self.linear.resistance + resistance)
        change = self._solved(changed, Leaks(*_NO_LEAKS), self._kept)[0]
        self.fit.trials_by_epanet += self.fit.predict.by_epanet - before
        return change - self.null_change

    def resistance_jacobian(self) -> Array:
        """Suspect states × gauges × links, without the replaced leaks. With them, a pipe would also move their flow."""
        fit, linear, at = self.fit, self.linear, self.states
        kept = fit.as_leaks(self._kept, (fit.mean @ fit.shares(self._kept))[at])
        given: dict[str, Any] = {"demand": linear.demand[at], "resistance": linear.resistance, "leaks": kept}
        solved = fit.predict(linear.states[at], jacobian=True, **given).jacobian
        assert solved is not None
        return solved.resistance

    def mean_change(self, leaks: Sequence[Emitter]) -> Array:
        """How each gauge's mean differs from the fitted one, with `leaks` in place of the replaced ones."""
        return self.mean(self.changes(*_as_set(leaks))[0][..., 0])

    def evidence(self, residual: Array) -> float:
        """The log likelihood of one residual."""
        return float(special.logsumexp(self.log_norm - 0.5 * self.precision @ residual**2))

    def likeliest_precision(self, residual: Array) -> Array:
        """The row of `precision` that suits `residual` best."""
        return self.precision[self._likeliest_shift(residual)]

    def less_errors(self, residual: Array, errors: Array) -> Array:
        """`residual` less the most probable sum of the columns of `errors`, whose factors have unit variance."""
        left = residual
        for _ in range(2):  # the shift's scale depends on what is left
            weighted = errors.T * self.likeliest_precision(left)
            left = residual - errors @ np.linalg.solve(weighted @ errors + np.eye(len(weighted)), weighted @ residual)
        return left

    def misfit(self, residual: Array) -> float:
        """The size of a residual, as a multiple of the noise."""
        # A lasting change shows in as many directions as there are gauges; in the others there is only noise.
        return float(np.mean(residual[-len(self.fit.conditions.gauges) :] ** 2) ** 0.5)

    def relearning_gain(self, residual: Array) -> float:
        """What the log evidence of an explanation that leaves `residual` gains from the error scales that suit it."""
        slow, means = self.linear.slow, self.linear.means.copy()
        means[self._first :] += self._back @ (residual - self.residual)
        scales = slow.learn(self._scales, means, _RELEARN_ROUNDS, self._sizes)
        return slow.log_evidence(scales, means, self._sizes) - self.evidence(residual)

    def mean(self, values: Array) -> Array:
        """The mean over the suspect rows, of values whose first axis is the suspect states."""
        rows = np.bincount(self.fit.state)[self.states]
        return np.tensordot(rows / rows.sum(), values, 1)

    def _solved(self, signatures: Signatures, leaks: Leaks, others: Sequence[Emitter]) -> tuple[Array, Array]:
        kept = self.fit.as_leaks(others, (self.fit.mean @ self.fit.shares(others))[self.states])
        change, flows = signatures.solved(leaks, states=self.states, known=kept)
        return change.mT, self.mean(flows)

    def _likeliest_shift(self, residual: Array) -> int:
        return int(np.argmax(self.log_norm - 0.5 * self.precision @ residual**2))

    def _ends(self, links: Array) -> Array:
        every = self.fit.conditions.net.model.links
        return np.c_[every.start[links], every.end[links]]

    def _linear_null_change(self) -> Array:
        links, coefficients = _as_set(self.replaced)
        return -emitter_jacobian(self.linear.jacobian, links[0], self.fit.exponent, self.states) @ coefficients.T


def _as_set(leaks: Sequence[Emitter]) -> tuple[Array, Array]:
    return np.array([[leak.link for leak in leaks]], dtype=int), np.array([[leak.coefficient for leak in leaks]])
