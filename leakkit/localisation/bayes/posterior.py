"""The probability of each pipe, or set of pipes: screened by slopes, then refitted on the non-linear hydraulics."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.errors import HydraulicError
from leakkit.localisation.bayes.contrast import Contrast
from leakkit.localisation.bayes.sizes import Lines, SizePrior, laplace, one_leak, several_leaks
from leakkit.search.beam import best_subsets

_BATCH = 32  # sets refitted at a time
_PLAUSIBLE = 9.0  # a set whose log probability is further below the best needs no refit
_NUDGE = 0.05  # of a coefficient, for its slope
_SETTLED = 0.15  # a relative change of size that the slope can be trusted with
_POOL = 1200  # pipes among which sets are sought
_MOST_SETS = 3000
_DOUBT, _BLUNT = 0.005, 0.2


@dataclass(frozen=True, eq=False)
class Posterior:
    """Sets of leaks, best first."""

    links: Array  # sets × leaks
    coefficients: Array
    flows: Array
    log_weight: Array  # evidence × prior
    log_evidence: float  # of this number of leaks
    residual: Array  # of the best set

    @property
    def probability(self) -> Array:
        return np.exp(self.log_probability)

    @cached_property
    def log_probability(self) -> Array:
        """A small share is spread more widely, for the rare case in which the error model itself is wrong."""
        sharp, blunt = (special.log_softmax(power * self.log_weight) for power in (1, _BLUNT))
        return np.logaddexp(np.log(1 - _DOUBT) + sharp, np.log(_DOUBT) + blunt)

    def rank_of(self, links: list[int]) -> int | None:
        found = np.flatnonzero((np.sort(self.links, axis=1) == sorted(links)).all(axis=1))
        return int(found[0]) if len(found) else None


def posterior(
    contrast: Contrast, count: int, prior: Array, sizes: SizePrior, *, refits: int, also: Array | None = None
) -> Posterior:
    """Weigh sets of `count` leaks. About `refits` of the best are refitted, and so are those in `also`."""
    candidates = np.flatnonzero(prior > 0)
    start, jacobian, yields = contrast.linear_bare(), contrast.jacobian(candidates), contrast.yields(candidates)
    if not (yields > 0).any():
        raise HydraulicError(f"{contrast.fit.conditions.net.name}: no candidate pipe has any pressure to leak with.")
    also = np.zeros((0, count), dtype=int) if also is None else np.sort(np.searchsorted(candidates, also), axis=1)
    integrate: Callable[[Lines, Array], tuple[Array, Array]]
    if count == 1:
        sets, slides, elsewhere = np.arange(len(candidates))[:, None], contrast.slides(candidates), -np.inf
        integrate = lambda lines, at: one_leak(contrast, lines, slides[:, at], sizes)  # noqa: E731
    else:
        sets, elsewhere = _likely_sets(contrast, count, start, jacobian, yields, np.log(prior[candidates]), sizes, also)
        integrate = lambda lines, _: several_leaks(contrast, lines, sizes)  # noqa: E731
    lines = Lines(np.tile(start[:, None], len(sets)), jacobian[:, sets], yields[sets])
    log_prior = np.log(prior[candidates])[sets].sum(axis=1) + special.gammaln(count + 1)
    log_evidence, coefficients = integrate(lines, np.arange(len(sets)))
    screened = special.logsumexp(log_evidence + log_prior)
    done = ~np.isfinite(log_evidence)
    wanted = np.flatnonzero((sets[:, None] == also).all(axis=2).any(axis=1) & ~done)
    for batch in range(max(refits // _BATCH, 1)):
        weight = log_evidence + log_prior
        order = np.argsort(-weight, kind="stable")
        # The screen errs most before anything has been refitted, so the first batch takes no account of its odds.
        order = order[~done[order] & ((weight[order] > weight.max() - _PLAUSIBLE) | (batch == 0))][:_BATCH]
        at = np.union1d(order, wanted[~done[wanted]])
        for _ in range(4):
            if len(at):
                before = coefficients[at]
                refitted = _refit(contrast, candidates[sets[at]], before, lines, at)
                log_evidence[at], coefficients[at] = integrate(refitted, at)
                coefficients[at], done[at] = coefficients[at].clip(before / 3, before * 3), True
                plausible = (log_evidence + log_prior)[at] > (log_evidence + log_prior)[done].max() - 3 * _PLAUSIBLE
                at = at[(np.abs(coefficients[at] / before - 1) > _SETTLED).any(axis=1) & plausible]
    weight = log_evidence + log_prior
    order = np.argsort(-weight, kind="stable")
    residual = lines.start[:, order[0]] - lines.slope[:, order[0]] @ coefficients[order[0]]
    total = float(np.logaddexp(special.logsumexp(weight), screened + elsewhere))
    flows = coefficients * lines.yields
    return Posterior(candidates[sets[order]], coefficients[order], flows[order], weight[order], total, residual)


def _refit(contrast: Contrast, links: Array, coefficients: Array, lines: Lines, at: Array) -> Lines:
    """Replace the lines `at` by tangents at `coefficients`. A set that cannot be solved keeps its line."""
    count = links.shape[1]
    tried = coefficients[:, None] * (1 + _NUDGE * np.r_[np.zeros((1, count)), np.eye(count)])
    residual, flows = contrast.solve(np.repeat(links, count + 1, axis=0), tried.reshape(-1, count))
    residual = residual.reshape(len(residual), len(links), count + 1)
    slope = (residual[..., :1] - residual[..., 1:]) / (_NUDGE * coefficients)
    solved = np.isfinite(residual).all(axis=(0, 2))
    lines.slope[:, at[solved]] = slope[:, solved]
    lines.start[:, at[solved]] = (residual[..., 0] + (slope * coefficients).sum(axis=2))[:, solved]
    lines.yields[at[solved]] = (flows[:: count + 1] / coefficients)[solved]
    return Lines(lines.start[:, at], lines.slope[:, at], lines.yields[at])


def _likely_sets(
    contrast: Contrast,
    count: int,
    start: Array,
    jacobian: Array,
    yields: Array,
    log_prior: Array,
    sizes: SizePrior,
    also: Array,
) -> tuple[Array, float]:
    """The best sets by their slopes alone, and the log of the share of probability that lies in the others."""
    factor = np.argmax(contrast.log_norm - 0.5 * contrast.precision @ contrast.residual**2)
    root = np.sqrt(contrast.precision[factor])
    jacobian, start = jacobian * root[:, None], start * root
    pool = np.union1d(_pool(jacobian, start, also[:1].ravel(), yields), also)
    gram, pull = jacobian[:, pool].T @ jacobian[:, pool], start @ jacobian[:, pool]

    def score(sets: Array) -> Array:
        gain = laplace(gram[sets[:, :, None], sets[:, None, :]], pull[sets], yields[pool][sets], sizes)[0]
        return gain + log_prior[pool][sets].sum(axis=1)

    begin = np.searchsorted(pool, also)
    sets, scores = best_subsets(score, len(pool), count, width=40, exhaustive=50_000, start=begin)
    rest = special.logsumexp(np.r_[-np.inf, scores[_MOST_SETS:]]) - special.logsumexp(scores)
    kept = sets[:_MOST_SETS][scores[:_MOST_SETS] > scores[0] - 8 * _PLAUSIBLE]
    return pool[np.unique(np.r_[kept, begin], axis=0)], float(rest)


def _pool(jacobian: Array, start: Array, fitted: Array, yields: Array) -> Array:
    """In a large network, the pipes that best explain all of the change, or what all but one fitted leak leave."""
    usable = np.flatnonzero(yields > 0)
    if len(usable) <= _POOL:
        return usable
    ranks = []
    for others in [fitted[:0], *(np.delete(fitted, at) for at in range(len(fitted)))]:
        basis = np.linalg.qr(jacobian[:, others])[0]
        left = jacobian[:, usable] - basis @ (basis.T @ jacobian[:, usable])
        ranks.append(np.argsort(np.argsort(-(start @ left) / (np.linalg.norm(left, axis=0) + 1e-300))))
    return usable[np.argsort(np.min(ranks, axis=0), kind="stable")[:_POOL]]
