"""The change from the reference rows to the suspect ones, in coordinates where its errors are independent."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import linalg, special

from leakkit._types import Array
from leakkit.conditioning.prediction import Leaks
from leakkit.error_model.fit import Emitter, Fit
from leakkit.error_model.slow import cholesky
from leakkit.error_model.sources import emitter_jacobian

# A shift that is no leak may be far larger than the one that was learnt. Each explanation is averaged over these
# factors on its variance, so one that fits badly is not believed just because the others fit worse.
_LOG_FACTORS = np.array([-2, -1, 0, 1, 2, 3, 4, 5.5, 7, 9, 11])
LOG_WEIGHTS = special.log_softmax(-np.abs(_LOG_FACTORS))
_VALUES_AT_ONCE = 4_000_000


class Contrast:
    """Judges other leaks in place of those of `fit` whose positions are in `replaced`.

    `residual` is what is left with the fitted leaks, and `bare` what is left without the replaced ones. Row i of
    `precision` holds the inverse variances of their entries under shift factor i.
    """

    def __init__(self, fit: Fit, replaced: Sequence[int], scales: Mapping[str, float] | None = None) -> None:
        self.fit, self.linear, self.replaced = fit, fit.linear, list(replaced)
        self.scales = fit.slow_scales if scales is None else scales
        linear, slow = self.linear, self.linear.slow
        self.states = np.flatnonzero(fit.model.suspect)
        self.free_sizes = [f"leak {at}" for at in replaced]
        steady = [name for name in slow.spread if name not in slow.shifts + self.free_sizes]
        factor = cholesky(slow.covariance(self.scales, steady))
        self._first = first = int(fit.group[self.states].min()) * len(fit.conditions.gauges)
        whiten = linalg.lapack.dtrtri(factor[first:, first:], lower=True)[0]
        spectrum, axes = np.linalg.eigh(whiten @ slow.covariance(self.scales, slow.shifts)[first:, first:] @ whiten.T)
        self._turn, self.spectrum = axes.T @ whiten, spectrum.clip(0)
        white = linalg.solve_triangular(factor, linear.residual, lower=True)
        self.residual = axes.T @ white[first:]
        self.precision = 1 / (1 + np.exp(_LOG_FACTORS)[:, None] * self.spectrum)
        shared = -0.5 * white[:first] @ white[:first] - np.log(factor.diagonal()).sum()
        self.log_norm = shared + 0.5 * np.log(self.precision).sum(axis=1) + LOG_WEIGHTS
        self._kept = [leak for at, leak in enumerate(linear.leaks) if at not in replaced]
        self.anchors = [linear.leaks[at] for at in replaced]
        self.bare = self.solve(np.zeros((1, 0), dtype=int), np.zeros((1, 0)))[0][:, 0] if replaced else self.residual
        if np.isnan(self.bare).any():  # a state has no solution without them
            self.bare = self.linear_bare()

    def project(self, values: Array) -> Array:
        """From suspect states × gauges × k to these coordinates × k."""
        return self._turn @ self.linear.groups.of(values, self.states)[self._first :]

    def jacobian(self, links: Array) -> Array:
        """The effect of a unit emitter in each of `links`, as a column."""
        return self.project(emitter_jacobian(self.linear.jacobian, links, self.fit.exponent, self.states))

    def slides(self, links: Array) -> Array:
        """The effect of moving a unit emitter from the start of each of `links` to its end."""
        model, outflow = self.fit.conditions.net.model, self.linear.jacobian.outflow
        at_nodes = np.pad(self.project(outflow[self.states]), ((0, 0), (0, len(model.nodes.id) - model.n_junctions)))
        return (at_nodes[:, model.links.end[links]] - at_nodes[:, model.links.start[links]]) * self.yields(links)

    def yields(self, links: Array) -> Array:
        """The mean outflow of a unit emitter in each of `links`; 0 where there is no pressure."""
        pressure = self.linear.jacobian.midpoint_pressure[self.states][:, links]
        return self.mean((pressure > 0) * np.maximum(pressure, 0) ** self.fit.exponent)

    def linear_bare(self) -> Array:
        """`bare` as the slopes at the fitted leaks see it, which is the better start for leaks near those."""
        links = np.array([leak.link for leak in self.anchors], dtype=int)
        return self.residual + self.jacobian(links) @ np.array([leak.coefficient for leak in self.anchors])

    def solve(self, links: Array, coefficients: Array) -> tuple[Array, Array]:
        """The residual (a column) and the leak flows (a row) of each set of leaks, on the non-linear hydraulics."""
        size = max(1, _VALUES_AT_ONCE // self.linear.prediction.readings.size)
        parts = [self.changes(links[at : at + size], coefficients[at : at + size]) for at in range(0, len(links), size)]
        residual = self.residual[:, None] - np.hstack([self.project(change) for change, _ in parts])
        return residual, np.vstack([flows for _, flows in parts])

    def changes(self, links: Array, coefficients: Array, without: Emitter | None = None) -> tuple[Array, Array]:
        """Suspect states × gauges × sets: how readings differ from the fitted ones, NaN for a set with no solution."""
        fit, linear, states, count = self.fit, self.linear, self.states, len(links)
        others = [leak for leak in self._kept if leak is not without]
        kept = np.array([leak.link for leak in others], dtype=int)
        sizes = np.array([leak.coefficient * (fit.mean @ leak.share)[states] for leak in others])
        sizes = np.repeat(sizes.reshape(len(kept), len(states)).T, count, axis=0)
        leaks = Leaks(
            np.c_[np.tile(links, (len(states), 1)), np.where(sizes > 0, kept, -1)],
            np.c_[np.tile(coefficients, (len(states), 1)), sizes],
            fit.exponent,
        )
        rows = np.repeat(states, count)
        solved = fit.predict(linear.states, demand=linear.demand, resistance=linear.resistance, leaks=leaks, rows=rows)
        fitted = linear.prediction.readings[states, :, None]
        change = np.where(
            np.isnan(fitted), 0, solved.readings.reshape(len(states), count, -1).transpose(0, 2, 1) - fitted
        )
        flows = np.nan_to_num(solved.leak_flow[:, : links.shape[1]]).reshape(len(states), count, links.shape[1])
        return change, self.mean(flows)

    def effect_of(self, leak: Emitter) -> Array:
        """What one of the fitted leaks takes off the residual."""
        nothing = np.zeros((1, 0))
        return -self.project(np.nan_to_num(self.changes(nothing.astype(int), nothing, without=leak)[0]))[:, 0]

    def evidence(self, residual: Array) -> float:
        """The log likelihood of one residual."""
        return float(special.logsumexp(self.log_norm - 0.5 * self.precision @ residual**2))

    def misfit(self, residual: Array) -> float:
        """The size of a residual, as a multiple of the noise."""
        # A lasting change shows in as many directions as there are gauges; in the others there is only noise.
        return float(np.mean(residual[-len(self.fit.conditions.gauges) :] ** 2) ** 0.5)

    def relearnt_evidence(self, leaks: Sequence[Emitter]) -> float:
        """The log likelihood of `leaks` in place of the replaced ones, under the error scales that suit them best."""
        linear, slow = self.linear, self.linear.slow
        links, sizes = np.array([[leak.link for leak in leaks]], dtype=int), [[leak.coefficient for leak in leaks]]
        change = np.nan_to_num(self.changes(links, np.array(sizes))[0])
        residual = linear.residual - linear.groups.of(change, self.states)[:, 0]
        scales = slow.learn(self.scales, residual, 4, without=self.free_sizes)
        factor = cholesky(slow.covariance(scales, [name for name in slow.spread if name not in self.free_sizes]))
        white = linalg.solve_triangular(factor, residual, lower=True)
        gain = slow.log_prior(scales) - slow.log_prior(self.scales)
        return float(-0.5 * white @ white - np.log(factor.diagonal()).sum() + gain)

    def mean(self, values: Array) -> Array:
        """Over the suspect rows, of values with a first axis of their states."""
        rows = np.bincount(self.fit.state)[self.states]
        return np.tensordot(rows / rows.sum(), values, 1)
