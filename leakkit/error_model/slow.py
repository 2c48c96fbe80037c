"""Slow errors: what many rows share, such as pipe resistance and sensor offsets.

Rows are reduced to a few group means whose fast errors are white. Over those the slow errors are a Gaussian process,
whose scales are learnt by marginal likelihood.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from leakkit._types import Array
from leakkit.error_model.scales import mackay_step

NOISE = "noise"  # the scale of the groups' own fast errors, which exceeds 1 if they linger from row to row
_LEAST_NOISE = -0.5


@dataclass(frozen=True, eq=False)
class Source:
    """Independent unit normal errors, each of which changes one cause of a channel by `weights` (states × causes)."""

    name: str
    channel: str
    weights: Array
    scale: str = ""  # the scale that it shares with others; by default its own
    spread: float = 1.5  # of the prior on that scale's log variance; 0 fixes it
    is_shift: bool = False  # a change from the reference rows to the suspect ones that is no new leak
    floor: float = -9.0  # of the log variance


class Groups:
    """Turns values of states × gauges into whitened, precision-weighted means of groups of states."""

    def __init__(self, precision: Array, group: Array) -> None:
        self.group, self.count = group, int(group.max()) + 1
        self._member = np.eye(self.count)[group].T
        total = self.total(precision)
        size = np.sqrt(np.einsum("gii->gi", total))
        size[size == 0] = 1
        # A gauge that a group never reads gets a residual and slopes of 0, which favour nothing.
        unit = total / (size[:, :, None] * size[:, None, :]) + 1e-11 * np.eye(total.shape[1])
        self._whiten = np.linalg.inv([cholesky(one) for one in unit]) / size[:, None, :]
        self.seen = (np.einsum("gii->gi", total) > 0).ravel()
        self.weigh = self._whiten[group] @ precision

    def total(self, values: Array) -> Array:
        return (self._member @ values.reshape(len(values), -1)).reshape(self.count, *values.shape[1:])

    def of_pull(self, pull: Array) -> Array:
        return np.einsum("gij,gj->gi", self._whiten, self.total(pull)).ravel()

    def of(self, values: Array, states: Array | slice = slice(None)) -> Array:
        """From `states` × gauges × k to (groups · gauges) × k. Other states count as 0."""
        weighed = self.weigh[states] @ values
        return (self._member[:, states] @ weighed.reshape(len(weighed), -1)).reshape(self.seen.size, values.shape[-1])

    def design(self, weighed: Array, weights: Array) -> Array:
        """A source's columns, from its channel after `weigh`."""
        design = np.zeros((self.count, *weighed.shape[1:]))
        weights = np.broadcast_to(weights, (len(weighed), weighed.shape[-1]))
        for state in np.flatnonzero(weights.any(axis=1)):
            design[self.group[state]] += weighed[state] * weights[state]
        return design.reshape(-1, weighed.shape[-1]) if weighed.size else np.zeros((self.seen.size, 0))


class SlowErrors:
    """The covariance of the group means, as a sum over scales."""

    def __init__(self, groups: Groups, channels: Mapping[str, Array], sources: Sequence[Source]) -> None:
        self.sources = sources
        weighed = {name: groups.weigh @ channels[name] for name in {source.channel for source in sources}}
        self.designs = {one.name: groups.design(weighed[one.channel], one.weights) for one in sources}
        self.spread = {NOISE: 1.0} | {one.scale or one.name: one.spread for one in sources}
        self._floor = {NOISE: _LEAST_NOISE} | {one.scale or one.name: one.floor for one in sources}
        self.shifts = list(dict.fromkeys(one.scale or one.name for one in sources if one.is_shift))
        size = groups.seen.size
        self._seen, self._parts = groups.seen, np.zeros((len(self.spread), size, size))
        self._parts[0] = np.diag(groups.seen)
        for source in sources:
            design = self.designs[source.name]
            first = int(design.any(axis=1).argmax())  # a shift is 0 in the reference groups, which come first
            self._parts[list(self.spread).index(source.scale or source.name), first:, first:] += (
                design[first:] @ design[first:].T
            )

    def covariance(self, log_variance: Mapping[str, float], only: Sequence[str] | None = None) -> Array:
        scales = [np.exp(log_variance.get(name, 0.0)) * (only is None or name in only) for name in self.spread]
        covariance = np.tensordot(scales, self._parts, 1)
        if only is None or NOISE in only:
            covariance[np.diag_indices_from(covariance)] += ~self._seen
        return covariance

    def learn(
        self,
        log_variance: Mapping[str, float],
        residual: Array,
        rounds: int,
        without: Sequence[str] = (),
        ceiling: Mapping[str, float] | None = None,
    ) -> dict[str, float]:
        """Better log variances, relative to those expected."""
        names, spread = list(self.spread), np.array(list(self.spread.values()))
        values, free = np.array([log_variance.get(name, 0.0) for name in names]), spread > 0
        present, parts = [name for name in names if name not in without], self._parts.reshape(len(names), -1)
        for _ in range(rounds):
            precision = inverse(self.covariance(dict(zip(names, values, strict=True)), present))
            pull = precision @ residual
            used, expected = np.array([np.outer(pull, pull).ravel(), precision.ravel()]) @ parts.T * np.exp(values)
            used, expected = np.maximum(used, 0), np.maximum(expected, 0)
            values[free] = mackay_step(values[free], used[free], expected[free], 0.0, spread[free])
            values = values.clip(list(self._floor.values()), [(ceiling or {}).get(name, 16) for name in names])
        return dict(zip(names, values.tolist(), strict=True))

    def log_prior(self, log_variance: Mapping[str, float]) -> float:
        return -0.5 * sum((log_variance.get(name, 0.0) / spread) ** 2 for name, spread in self.spread.items() if spread)

    def estimates(self, log_variance: Mapping[str, float], residual: Array) -> tuple[dict[str, Array], float]:
        """The most probable errors of each source, and how many numbers they have used up."""
        precision = inverse(self.covariance(log_variance))
        pull = precision @ residual
        errors = {
            one.name: np.exp(log_variance.get(one.scale or one.name, 0.0)) * (pull @ self.designs[one.name])
            for one in self.sources
        }
        return errors, float((1 - np.exp(log_variance.get(NOISE, 0.0)) * precision.diagonal())[self._seen].sum())


def cholesky(covariance: Array) -> Array:
    """The lower factor. Rounding can hide the unit noise beneath errors that are a million times larger."""
    ridge = 1e-15
    while True:
        factor, failed = linalg.lapack.dpotrf(covariance + np.diag(ridge * covariance.diagonal()), lower=True)
        if not failed or ridge > 1:
            return factor
        ridge *= 100


def inverse(covariance: Array) -> Array:
    lower = linalg.lapack.dpotri(cholesky(covariance), lower=True, overwrite_c=True)[0]
    return lower + lower.T - np.diag(lower.diagonal())
