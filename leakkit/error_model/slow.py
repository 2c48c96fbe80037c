"""Slow errors: those that many rows share, such as pipe resistance and sensor offsets."""

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from leakkit._types import Array
from leakkit.error_model.covariance import CovarianceSum, Term, cholesky, inverse
from leakkit.error_model.scales import MAX_SCALE, USUAL, mackay_step

Scales = Mapping[str, float]  # by name; one that is missing is 0

NOISE = "noise"  # the scale of the fast errors left in the group means, which is above 0 if they last for some rows
_FAMILY_SHRINKAGE = 0.25  # the weight, in members, that draws a family's mean toward 0; our estimate
_NOISE_SCALE_STD, _MIN_NOISE_SCALE = 1.0, -0.5  # our estimates: the rows have already told the size of that noise


@dataclass(frozen=True, eq=False)
class Source:
    """Normal errors of one kind of `cause`, with the expected deviations `std` (states × causes)."""

    name: str
    cause: str  # a key of `ErrorModel.sensitivities`
    std: Array
    scale_std: float = USUAL  # of the prior on its scale
    shared_scale: str = ""
    is_shift: bool = False  # a change from the reference rows to the suspect ones that is no new leak
    is_applied: bool = False  # to the hydraulics; otherwise it is small or linear enough to add to the readings
    min_scale: float = -9.0  # 1% of the expected deviation, at which the source no longer matters
    family: str = ""  # the scales of a family are expected to be alike
    basis: Array | None = None  # causes × factors, if the causes are wrong alike: the factors are then independent
    correlation: Array | None = None  # groups × groups, for an error that lasts only for a time

    @property
    def scale(self) -> str:
        return self.shared_scale or self.name


class Groups:
    """Turns values of states × gauges into group means whose fast errors have unit variance.

    See equation 4 in docs/methods/error-model.md.
    """

    def __init__(self, precision: Array, group: Array) -> None:
        self.group, self._member = group, np.eye(group.max() + 1)[group].T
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
        std, scaled = np.broadcast_to(std, (len(weighted), weighted.shape[-1])), np.empty(weighted.shape[1:])
        for state in np.flatnonzero(std.any(axis=1)):
            design[self.group[state]] += np.multiply(weighted[state], std[state], out=scaled)
        return design.reshape(self.seen.size, weighted.shape[-1])

    def sums(self, values: Array) -> Array:
        """From states to groups, along the first axis."""
        return self._member @ values

    def to_states(self, score: Array) -> Array:
        """States × 1 × gauges: the transpose of `of`, applied to a vector."""
        return score.reshape(len(self._member), 1, -1)[self.group] @ self.weights


class SlowErrors:
    """The distribution of the group means under the slow errors, from which their scales and sizes are estimated."""

    def __init__(self, groups: Groups, sensitivities: Mapping[str, Array], sources: Sequence[Source]) -> None:
        self.sources = sources
        self.shifts = {one.scale for one in sources if one.is_shift}
        self._scale_std = {NOISE: _NOISE_SCALE_STD} | {one.scale: one.scale_std for one in sources}
        self._min_scale = {NOISE: _MIN_NOISE_SCALE} | {one.scale: one.min_scale for one in sources}
        self.names = list(self._scale_std)
        family = np.array([next((one.family for one in sources if one.scale == name), "") for name in self.names])
        related = (family[:, None] == family) & (family != "")
        # This matrix times the scales gives the prior mean of each.
        self._family_mean = related / (related.sum(axis=1, keepdims=True) + _FAMILY_SHRINKAGE)
        self._groups, self._seen = groups, groups.seen
        self._sensitivities: dict[str, Array] = {}
        self._terms: dict[str, Term] = {}
        self._set_terms(sensitivities)

    def with_sensitivities(self, sensitivities: Mapping[str, Array]) -> "SlowErrors":
        """A copy with other sensitivities to some kinds of cause."""
        other = copy.copy(self)
        other._terms = dict(self._terms)
        other._set_terms(sensitivities)
        return other

    def covariance(self, scales: Scales, without: Collection[str] = ()) -> Array:
        """That of the group means, less the terms of the scales named in `without`.

        See equation 5 in docs/methods/error-model.md.
        """
        factors = np.exp(self._values(scales)) * [name not in without for name in self.names]
        covariance = self._sum.total(factors)
        if NOISE not in without:
            covariance[np.diag_indices_from(covariance)] += np.where(self._seen, factors[0], 1)
        return covariance

    def log_evidence(self, scales: Scales, means: Array, without: Collection[str] = ()) -> float:
        """The log of the marginal likelihood times the prior of `scales`, but for a constant.

        See equation 6 in docs/methods/error-model.md.
        """
        factor = cholesky(self.covariance(scales, without))
        white = linalg.solve_triangular(factor, means, lower=True)
        values, std = self._values(scales), np.array([*self._scale_std.values()])
        penalty = (values * (values - self._family_mean @ values))[std > 0] @ std[std > 0] ** -2
        return float(-0.5 * (white @ white + penalty) - np.log(factor.diagonal()).sum())

    def learn(
        self,
        scales: Scales,
        means: Array,
        rounds: int,
        without: Collection[str] = (),
        ceiling: Scales | None = None,
        held: Collection[str] = (),
    ) -> dict[str, float]:
        """The scales after `rounds` updates. Those in `held` stay as they are.

        See equation 7 in docs/methods/error-model.md.
        """
        values, std = self._values(scales), np.array([*self._scale_std.values()])
        free = (std > 0) & ~np.isin(self.names, list(held))
        highest = [(ceiling or {}).get(name, MAX_SCALE) for name in self.names]
        for _ in range(rounds):
            precision = inverse(self.covariance(dict(zip(self.names, values, strict=True)), without))
            score = precision @ means
            sums = np.array([self._sum.quadratic_forms(score, free), self._sum.traces(precision, free)])
            sums[:, 0] = score**2 @ self._seen, precision.diagonal() @ self._seen
            observed, expected = sums.clip(0) * np.exp(values) * free
            # One scale says little of itself, so each family first moves as a whole, and its members then differ.
            mean, related = self._family_mean @ values, self._family_mean > 0
            family_std = np.where(free, std, 1) / np.sqrt(_FAMILY_SHRINKAGE)
            move = (mackay_step(mean, related @ observed, related @ expected, 0.0, family_std) - mean) * free
            values += move
            moved = mackay_step(values, observed, expected * np.exp(move), mean + move, np.where(free, std, 1))
            values[free] = moved[free]
            values = values.clip([*self._min_scale.values()], highest)
        return dict(zip(self.names, values.tolist(), strict=True))

    def estimates(self, scales: Scales, means: Array) -> tuple[dict[str, Array], float]:
        """Each source's most probable errors, and the degrees of freedom that they all take up.

        See equation 8 in docs/methods/error-model.md.
        """
        precision = inverse(self.covariance(scales))
        score = precision @ means
        by_state = self._groups.to_states(score)
        by_cause = {
            cause: (by_state @ self._sensitivities[cause])[:, 0] for cause in {one.cause for one in self.sources}
        }
        errors = {one.name: np.exp(scales.get(one.scale, 0)) * self._projected(one, by_cause) for one in self.sources}
        return errors, float((1 - np.exp(scales.get(NOISE, 0.0)) * precision.diagonal())[self._seen].sum())

    def design(self, source: Source, weighted: Array | None = None) -> Array:
        """A source's design matrix, (groups · gauges) × errors. It is not kept, because a city's is too large."""
        groups, sensitivity = self._groups, self._sensitivities[source.cause]
        if source.basis is not None:
            return groups.of(sensitivity @ (source.std[..., None] * source.basis))
        return groups.design(groups.weights @ sensitivity if weighted is None else weighted, source.std)

    def _set_terms(self, sensitivities: Mapping[str, Array]) -> None:
        self._sensitivities = {**self._sensitivities, **sensitivities}
        for cause in dict.fromkeys(one.cause for one in self.sources if one.cause in sensitivities):
            weighted = self._groups.weights @ sensitivities[cause]
            for one in (one for one in self.sources if one.cause == cause):
                self._terms[one.name] = Term(self.names.index(one.scale), self.design(one, weighted), one.correlation)
        self._sum = CovarianceSum([self._terms[one.name] for one in self.sources])

    def _values(self, scales: Scales) -> Array:
        return np.array([scales.get(name, 0.0) for name in self.names])

    def _projected(self, source: Source, by_cause: Mapping[str, Array]) -> Array:
        """The score projected on each of a source's errors, and for a lasting error on each of them in each state."""
        errors = by_cause[source.cause] * source.std
        if source.correlation is None:
            errors = errors.sum(axis=0)
        else:
            errors = (source.correlation @ self._groups.sums(errors))[self._groups.group]
        return errors if source.basis is None else errors @ source.basis @ source.basis.T
