"""The probability of each pipe, or set of pipes: screened on tangents, then refitted on the non-linear hydraulics."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.error_model.scales import POSITION_STD
from leakkit.errors import HydraulicError
from leakkit.localisation.bayes.contrast import Contrast
from leakkit.localisation.bayes.sizes import (
    LeakPositions,
    SizePrior,
    Tangents,
    integrate_size,
    integrate_sizes,
    laplace,
)
from leakkit.search.beam import best_subsets

# Budgets of time:
_BATCH = 32  # sets refitted at a time
_MAX_REFITS = 4  # of one set
_MAX_POOL, _MAX_SETS = 1200, 3000  # pipes among which sets are sought, and sets that are kept
_BEAM_WIDTH, _MAX_EXHAUSTIVE = 40, 50_000  # the width of the beam search, and the sets up to which all are screened
# Our estimates. A set is refitted, refitted again, and kept at all, if its log weight is within these of the best:
_REFIT_LOG_RATIO, _REPEAT_LOG_RATIO, _KEEP_LOG_RATIO = 9.0, 27.0, 72.0
_DIFFERENCE_STEP = 0.05  # of a coefficient, for its derivative
_LINEAR_RANGE, _MAX_SIZE_STEP = 0.15, 3.0  # the change of size that a tangent is trusted with, and the largest factor
# A share of the probability follows the evidence to a low power, in case the error model is wrong. That is the likelier
# the worse the pipes prove to be known, so the share rises from the first of these to the second.
_TEMPERED_SHARES, _TEMPERING_POWER = (0.04, 0.08), 0.25


@dataclass(frozen=True, eq=False)
class Posterior:
    """Sets of leaks, best first."""

    links: Array  # sets × leaks
    coefficients: Array
    flows: Array
    log_weight: Array  # evidence × prior
    log_prior: Array
    log_evidence: float  # of this number of leaks
    residual: Array  # of the best set
    tempered_share: float

    @property
    def probability(self) -> Array:
        return np.exp(self.log_probability)

    @cached_property
    def log_probability(self) -> Array:
        """Of each set, given this number of leaks; equation 18 in docs/methods/bayes.md."""
        plain, tempered = (special.log_softmax(self.tempered(power).log_weight) for power in (1, _TEMPERING_POWER))
        return np.logaddexp(np.log(1 - self.tempered_share) + plain, np.log(self.tempered_share) + tempered)

    def tempered(self, power: float) -> "Posterior":
        """With the evidence to this power, as if there were more noise."""
        return replace(self, log_weight=self.log_prior + power * (self.log_weight - self.log_prior))

    def rank_of(self, links: list[int]) -> int | None:
        found = np.flatnonzero((np.sort(self.links, axis=1) == sorted(links)).all(axis=1))
        return int(found[0]) if len(found) else None


def posterior(
    contrast: Contrast, count: int, prior: Array, sizes: SizePrior, *, refits: int = _BATCH, also: Array | None = None
) -> Posterior:
    """Weigh sets of `count` leaks. About `refits` of the best are refitted, and so are those in `also`."""
    candidates = np.flatnonzero(prior > 0)
    jacobian, unit_flows = contrast.jacobian(candidates), contrast.trials.unit_flows(candidates)
    if not (unit_flows > 0).any():
        raise HydraulicError(f"{contrast.fit.conditions.net.name}: no candidate pipe has any pressure to leak with.")
    also = np.zeros((0, count), dtype=int) if also is None else np.sort(np.searchsorted(candidates, also), axis=1)
    intercept, log_prior = contrast.linear_null_residual(), np.log(prior[candidates])
    to_ends, length = contrast.to_ends(candidates), contrast.fit.conditions.net.model.links.length[candidates]
    if count == 1:
        sets, log_dropped = np.arange(len(candidates))[:, None], -np.inf
        errors = contrast.jacobian_errors(candidates)
    else:
        sets, log_dropped = _likely_sets(contrast, count, intercept, jacobian, unit_flows, log_prior, sizes, also)
        errors = POSITION_STD * np.diff(to_ends)[:, sets, 0]
    tangents = Tangents(np.tile(intercept[:, None], len(sets)), jacobian[:, sets], unit_flows[sets], errors)
    log_prior = log_prior[sets].sum(axis=1) + special.gammaln(count + 1)

    def integrate(at: Array | slice) -> tuple[Array, Array]:
        if count == 1:
            return integrate_size(contrast.likelihood, tangents[at], sizes, LeakPositions(to_ends[:, at], length[at]))
        return integrate_sizes(contrast.likelihood, tangents[at], sizes)

    log_evidence, coefficients = integrate(slice(None))
    weight = log_evidence + log_prior
    log_dropped += special.logsumexp(weight)
    done = ~np.isfinite(weight)
    wanted = np.flatnonzero((sets[:, None] == also).all(axis=2).any(axis=1))
    for batch in range(max(refits // _BATCH, 1)):
        order = np.argsort(-weight, kind="stable")
        # The tangents err most before anything has been refitted, so the first batch is filled whatever the odds.
        order = order[~done[order] & ((weight[order] > weight.max() - _REFIT_LOG_RATIO) | (batch == 0))][:_BATCH]
        at = np.union1d(order, wanted[~done[wanted]])
        refitted = at
        for _ in range(_MAX_REFITS):
            if (most := contrast.trials.affordable(len(at) * (count + 1)) // (count + 1)) < len(at):
                at = at[np.argsort(-weight[at], kind="stable")[:most]]
            if len(at):
                before = coefficients[at]
                _move_tangents(contrast, tangents, at, candidates[sets[at]], before)
                log_evidence, after = integrate(at)
                weight[at] = log_evidence + log_prior[at]
                coefficients[at], done[at] = after.clip(before / _MAX_SIZE_STEP, before * _MAX_SIZE_STEP), True
                has_moved = (np.abs(coefficients[at] / before - 1) > _LINEAR_RANGE).any(axis=1)
                at = at[has_moved & (weight[at] > weight[done].max() - _REPEAT_LOG_RATIO)]
        at = refitted[done[refitted] & (weight[refitted] > weight.max() - _REPEAT_LOG_RATIO)]
        if count == 1 and len(at) and contrast.trials.affordable(3 * len(at)) == 3 * len(at):
            solved = contrast.solved_to_ends(candidates[at], coefficients[at, 0])
            to_ends[:, at] = np.where(np.isnan(solved), to_ends[:, at], solved)
            log_evidence, coefficients[at] = integrate(at)
            weight[at] = log_evidence + log_prior[at]
    order = np.argsort(-weight, kind="stable")
    best = order[0]
    residual = tangents.intercept[:, best] - tangents.jacobian[:, best] @ coefficients[best]
    errors_of_best = tangents.errors[:, best]
    if count == 1:
        errors_of_best = np.c_[errors_of_best, 2 * POSITION_STD * to_ends[:, best]]
    residual = contrast.likelihood.less_errors(residual, errors_of_best * coefficients[best])
    total, flows = float(np.logaddexp(special.logsumexp(weight), log_dropped)), coefficients * tangents.unit_flows
    ranked = candidates[sets[order]], coefficients[order], flows[order], weight[order], log_prior[order]
    return Posterior(*ranked, total, residual, float(np.interp(contrast.pipe_error_ratio, (1, 2), _TEMPERED_SHARES)))


def _move_tangents(contrast: Contrast, tangents: Tangents, at: Array, links: Array, coefficients: Array) -> None:
    """Replace the tangents `at` by those at `coefficients`. A set that cannot be solved keeps its own."""
    count = links.shape[1]
    tried = coefficients[:, None] * (1 + _DIFFERENCE_STEP * np.r_[np.zeros((1, count)), np.eye(count)])
    change, flows = contrast.trials.solve(np.repeat(links, count + 1, axis=0), tried.reshape(-1, count))
    residual = contrast.likelihood.residual_after(change).reshape(-1, len(links), count + 1)
    jacobian = (residual[..., :1] - residual[..., 1:]) / (_DIFFERENCE_STEP * coefficients)
    solved = np.isfinite(residual).all(axis=(0, 2))
    tangents.jacobian[:, at[solved]] = jacobian[:, solved]
    tangents.intercept[:, at[solved]] = (residual[..., 0] + (jacobian * coefficients).sum(axis=2))[:, solved]
    tangents.unit_flows[at[solved]] = (flows[:: count + 1] / coefficients)[solved]
    if count == 1:
        signatures = (change[..., ::2] - contrast.trials.null_change) / coefficients[:, 0]
        tangents.errors[:, at[solved]] = contrast.signature_errors(signatures)[:, solved]


def _likely_sets(
    contrast: Contrast,
    count: int,
    intercept: Array,
    jacobian: Array,
    unit_flows: Array,
    log_prior: Array,
    sizes: SizePrior,
    also: Array,
) -> tuple[Array, float]:
    """The best sets by their tangents alone, and the log of the share of probability that lies in the others."""
    whiten = np.sqrt(contrast.likelihood.likeliest_precision(contrast.likelihood.residual))
    jacobian, intercept = jacobian * whiten[:, None], intercept * whiten
    pool = np.union1d(_pool(jacobian, intercept, also[:1].ravel(), unit_flows), also)
    information, score = jacobian[:, pool].T @ jacobian[:, pool], intercept @ jacobian[:, pool]

    def log_weight(sets: Array) -> Array:
        gain = laplace(information[sets[:, :, None], sets[:, None, :]], score[sets], unit_flows[pool][sets], sizes)[0]
        return gain + log_prior[pool][sets].sum(axis=1)

    start = np.searchsorted(pool, also)
    sets, weight = best_subsets(
        log_weight, len(pool), count, width=_BEAM_WIDTH, exhaustive=_MAX_EXHAUSTIVE, start=start
    )
    rest = special.logsumexp(np.r_[-np.inf, weight[_MAX_SETS:]]) - special.logsumexp(weight)
    kept = sets[:_MAX_SETS][weight[:_MAX_SETS] > weight[0] - _KEEP_LOG_RATIO]
    return pool[np.unique(np.r_[kept, start], axis=0)], float(rest)


def _pool(jacobian: Array, intercept: Array, fitted: Array, unit_flows: Array) -> Array:
    """In a large network, the pipes that best explain all of the change, or what all but one fitted leak leave."""
    usable = np.flatnonzero(unit_flows > 0)
    if len(usable) <= _MAX_POOL:
        return usable
    ranks = []
    for others in [fitted[:0], *(np.delete(fitted, at) for at in range(len(fitted)))]:
        basis = np.linalg.qr(jacobian[:, others])[0]
        orthogonal = jacobian[:, usable] - basis @ (basis.T @ jacobian[:, usable])
        ranks.append(np.argsort(np.argsort(-(intercept @ orthogonal) / (np.linalg.norm(orthogonal, axis=0) + 1e-300))))
    return usable[np.argsort(np.min(ranks, axis=0), kind="stable")[:_MAX_POOL]]
