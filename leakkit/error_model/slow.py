"""Slow errors: those that many rows share, such as pipe resistance and sensor offsets. See docs/error-model.md."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from leakkit._types import Array
from leakkit.error_model.scales import MAX_SCALE, USUAL, mackay_step

Scales = Mapping[str, float]  # by name; one that is missing is 0

NOISE = "noise"  # the scale of the fast errors left in the group means, which is above 0 if they last for some rows
_NOISE_SCALE_STD, _MIN_NOISE_SCALE = 1.0, -0.5  # our estimates: the rows have already told the size of that noise


@dataclass(frozen=True, eq=False)
class Source:
    """Independent normal errors of one kind of `cause`, with the expected deviations `std` (states × causes)."""

    name: str
    cause: str  # a key of `ErrorModel.sensitivities`
    std: Array
    scale_std: float = USUAL  # of the prior on its scale
    shared_scale: str = ""
    is_shift: bool = False  # a change from the reference rows to the suspect ones that is no new leak
    is_applied: bool = False  # to the hydraulics; otherwise it is small or linear enough to add to the readings
    min_scale: float = -9.0  # 1% of the expected deviation, at which the source no longer matters

    @property
    def scale(self) -> str:
        return self.shared_scale or self.name


class Groups:
    """Turns values of states × gauges into group means whose fast errors have unit variance; equation 4."""

    def __init__(self, precision: Array, group: Array) -> None:
        self._group, self._member = group, np.eye(group.max() + 1)[group].T
        total = np.tensordot(self._member, precision, 1)
        size = np.sqrt(np.einsum("gii->gi", total))
        self.seen = (size > 0).ravel()
        size[size == 0] = 1
        # A gauge that a group never reads gets a residual and sensitivities of 0, which favour nothing.
        unit = total / (size[:, :, None] * size[:, None, :]) + 1e-11 * np.eye(total.shape[1])
        self._whiten = np.linalg.inv([cholesky(one) for one in unit]) / size[:, None, :]
        self.weights = self._whiten[group] @ precision

    def of_score(self, score: Array) -> Array:
        """The means of the residuals, from each state's sum of residuals times their precision."""
        return np.einsum("gij,gj->gi", self._whiten, self._member @ score).ravel()

    def of(self, values: Array, states: Array | slice = slice(None)) -> Array:
        """From `states` × gauges × k to (groups · gauges) × k. Other states count as 0."""
        means = np.tensordot(self._member[:, states], self.weights[states] @ values, 1)
        return means.reshape(self.seen.size, values.shape[-1])

    def design(self, weighted: Array, std: Array) -> Array:
        """A source's design matrix, from `weights` times its sensitivities. It skips the states where `std` is 0."""
        design = np.zeros((len(self._member), *weighted.shape[1:]))
        std = np.broadcast_to(std, (len(weighted), weighted.shape[-1]))
        for state in np.flatnonzero(std.any(axis=1)):
            design[self._group[state]] += weighted[state] * std[state]
        return design.reshape(self.seen.size, weighted.shape[-1])


class SlowErrors:
    """The distribution of the group means."""

    def __init__(self, groups: Groups, sensitivities: Mapping[str, Array], sources: Sequence[Source]) -> None:
        self.sources = sources
        weighted = {cause: groups.weights @ sensitivities[cause] for cause in {one.cause for one in sources}}
        self.designs = {one.name: groups.design(weighted[one.cause], one.std) for one in sources}
        self.shifts = {one.scale for one in sources if one.is_shift}
        self._scale_std = {NOISE: _NOISE_SCALE_STD} | {one.scale: one.scale_std for one in sources}
        self._min_scale = {NOISE: _MIN_NOISE_SCALE} | {one.scale: one.min_scale for one in sources}
        self.names = list(self._scale_std)
        self._seen, self._parts = groups.seen, np.zeros((len(self.names), groups.seen.size, groups.seen.size))
        self._parts[0] = np.diag(groups.seen)
        for source in sources:
            design = self.designs[source.name]
            first = int(design.any(axis=1).argmax())  # a shift is 0 in the reference groups, which come first
            self._parts[self.names.index(source.scale), first:, first:] += design[first:] @ design[first:].T

    def covariance(self, scales: Scales, without: Collection[str] = ()) -> Array:
        """Equation 5, less the terms of the scales named in `without`."""
        factors = [np.exp(scales.get(name, 0.0)) * (name not in without) for name in self.names]
        covariance = np.tensordot(factors, self._parts, 1)
        if NOISE not in without:
            covariance[np.diag_indices_from(covariance)] += ~self._seen
        return covariance

    def log_evidence(self, scales: Scales, means: Array, without: Collection[str] = ()) -> float:
        """The log of the marginal likelihood times the prior of `scales`, but for a constant; equation 6."""
        factor = cholesky(self.covariance(scales, without))
        white = linalg.solve_triangular(factor, means, lower=True)
        penalty = sum((scales.get(name, 0.0) / std) ** 2 for name, std in self._scale_std.items() if std)
        return float(-0.5 * (white @ white + penalty) - np.log(factor.diagonal()).sum())

    def learn(
        self, scales: Scales, means: Array, rounds: int, without: Collection[str] = (), ceiling: Scales | None = None
    ) -> dict[str, float]:
        """The scales after `rounds` updates by equation 7."""
        values, std = np.array([scales.get(name, 0.0) for name in self.names]), np.array([*self._scale_std.values()])
        parts, free = self._parts.reshape(len(values), -1), std > 0
        highest = [(ceiling or {}).get(name, MAX_SCALE) for name in self.names]
        for _ in range(rounds):
            precision = _inverse(self.covariance(dict(zip(self.names, values, strict=True)), without))
            score = precision @ means
            sums = np.array([np.outer(score, score).ravel(), precision.ravel()]) @ parts.T * np.exp(values)
            observed, expected = sums.clip(0)[:, free]
            values[free] = mackay_step(values[free], observed, expected, 0.0, std[free])
            values = values.clip([*self._min_scale.values()], highest)
        return dict(zip(self.names, values.tolist(), strict=True))

    def estimates(self, scales: Scales, means: Array) -> tuple[dict[str, Array], float]:
        """Each source's most probable errors (equation 8), and the degrees of freedom that they all take up."""
        precision = _inverse(self.covariance(scales))
        score = precision @ means
        errors = {one.name: np.exp(scales.get(one.scale, 0)) * score @ self.designs[one.name] for one in self.sources}
        return errors, float((1 - np.exp(scales.get(NOISE, 0.0)) * precision.diagonal())[self._seen].sum())


def cholesky(covariance: Array) -> Array:
    """The lower factor. Rounding can hide the noise beneath far larger errors, so a ridge grows until it exists."""
    ridge = 1e-15
    while True:
        factor, failed = linalg.lapack.dpotrf(covariance + np.diag(ridge * covariance.diagonal()), lower=True)
        if not failed or ridge > 1:
            return factor
        ridge *= 100


def _inverse(covariance: Array) -> Array:
    lower = linalg.lapack.dpotri(cholesky(covariance), lower=True, overwrite_c=True)[0]
    return lower + lower.T - np.diag(lower.diagonal())
