"""Leak signatures and their errors, in the coordinates of the likelihood."""

import copy
from collections.abc import Mapping, Sequence

import numpy as np

from leakkit._types import Array
from leakkit.error_model.fit import Fit
from leakkit.localisation.bayes.likelihood import Likelihood
from leakkit.localisation.bayes.signature_errors import STEPS, largest_steps, step_error, with_shared_pipe_errors
from leakkit.localisation.bayes.trials import VALUES_AT_ONCE, Trials


class Contrast:
    """Compares other explanations of the suspect rows with the leaks of `fit` whose positions are in `replaced`.

    Attributes:
        trials: What an explanation does to the readings.
        likelihood: How likely the residual is that it then leaves.
        null_residual: What is left if nothing takes the place of the replaced leaks.
        pipe_error_ratio: The learnt error of a pipe's resistance, as a multiple of the expected one.
    """

    def __init__(self, fit: Fit, replaced: Sequence[int], scales: Mapping[str, float] | None = None) -> None:
        scales = fit.slow_scales if scales is None else scales
        # A fit without lasting errors puts those down to the pipes, so what it has learnt of the pipes is not used.
        learnt = float(np.exp(scales.get("resistance", 0.0) / 2))
        self.pipe_error_ratio = max(learnt, 1.0) if fit.lasting else 1.0
        self._step_error = step_error(self.pipe_error_ratio)
        self.fit, self.linear = fit, with_shared_pipe_errors(fit, replaced, self.pipe_error_ratio)
        self.trials = Trials(fit, self.linear, replaced)
        self.states = self.trials.states
        of_replaced = {f"{name} {at}" for at in replaced for name in ("leak", "position")}
        self.likelihood = Likelihood(self.linear, self.states, scales, of_replaced)
        self.null_residual = self.likelihood.residual_after(self.trials.null_change)[:, 0]

    def without_large_shifts(self) -> "Contrast":
        """A copy in which no shift is large enough to stand in for a leak."""
        other = copy.copy(self)
        other.likelihood = self.likelihood.without_large_shifts()
        return other

    def linear_null_residual(self) -> Array:
        """`null_residual` by the tangents at the fitted leaks, which is the better start for leaks near those."""
        return self.likelihood.residual_after(self.trials.linear_null_change())[:, 0]

    def jacobian(self, links: Array) -> Array:
        """Coordinates × links: the effect of a unit emitter in the middle of each."""
        return self.likelihood.project(self.trials.linear(links))

    def jacobian_errors(self, links: Array) -> Array:
        """The `signature_errors` of `jacobian`."""
        if not self._step_error:
            return np.zeros((len(self.null_residual), len(links), 0))
        parts = np.array_split(links, len(links) * STEPS * self.trials.null_change.size // VALUES_AT_ONCE + 1)
        return np.concatenate([self.signature_errors(self.trials.linear(one)) for one in parts], axis=1)

    def signature_errors(self, signatures: Array, *, of_leaks: bool = True) -> Array:
        """Coordinates × signatures × steps: their independent errors. Those `of_leaks` are for unit coefficients."""
        if not self._step_error:
            return np.zeros((len(self.null_residual), signatures.shape[-1], 0))
        losses = None
        if of_leaks and self.trials.replaced:
            # The readings fix a leak's size far better than its place, so the fitted size is used for every candidate.
            losses = self.linear.jacobian.resistance[self.states].sum(axis=2) / self.trials.replaced[0].coefficient
        steps = largest_steps(signatures, self.fit.conditions.kinds == "pressure", losses)
        projected = self.likelihood.project(steps.reshape(*steps.shape[:2], -1))
        return self._step_error * projected.reshape(-1, *steps.shape[2:])

    def to_ends(self, links: Array) -> Array:
        """Coordinates × links × 2: the effect of moving a unit emitter from the middle to the start, and to the end."""
        model, jacobian, project = self.fit.conditions.net.model, self.linear.jacobian, self.likelihood.project
        at_nodes = np.pad(project(jacobian.outflow[self.states]), ((0, 0), (0, len(model.nodes.id))))
        middle = project(jacobian.midpoint[self.states][:, :, links])
        return (at_nodes[:, self._ends(links)] - middle[..., None]) * self.trials.unit_flows(links)[:, None]

    def solved_to_ends(self, links: Array, coefficients: Array) -> Array:
        """`to_ends` for leaks of these sizes, on the non-linear hydraulics. It is NaN without a solution."""
        ends, sizes = self._ends(links), np.repeat(coefficients, 3)[:, None]
        nodes = np.c_[np.full(len(links), -1), np.where(ends < self.fit.conditions.net.n_junctions, ends, -1)]
        middles = np.c_[links, np.full(ends.shape, -1)]
        change, flows = self.trials.solve(middles.reshape(-1, 1), sizes, nodes.reshape(-1, 1))
        effects = self.likelihood.project(change - self.trials.null_change).reshape(-1, len(links), 3)
        flows = flows.reshape(-1, 3)
        effects *= np.divide(flows[:, :1], flows, out=np.zeros_like(flows), where=flows > 0)  # for the same outflow
        return (effects[..., 1:] - effects[..., :1]) / coefficients[:, None]

    def _ends(self, links: Array) -> Array:
        every = self.fit.conditions.net.model.links
        return np.c_[every.start[links], every.end[links]]
