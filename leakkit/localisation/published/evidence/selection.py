"""Each pipe is a model with two parameters: the leak's flow θ and the scale σ of the errors. Both priors are flat."""

import numpy as np
from scipy import special

from leakkit._checks import choice, whole
from leakkit._progress import progress
from leakkit._types import Array
from leakkit.localisation.problem import Problem, Ranking
from leakkit.localisation.published.evidence.laplace import Peaks, laplace_evidence, peaks
from leakkit.localisation.published.evidence.tmcmc import tmcmc
from leakkit.localisation.published.options import one_leak_only
from leakkit.localisation.published.report import TOO_SURE, by_link, judged
from leakkit.localisation.published.residuals import residuals
from leakkit.localisation.published.signatures import Signatures
from leakkit.localisation.published.sizes import affordable, fit_sets

_KNOTS, _MAX_SAMPLED = 41, 100  # budgets of time: the flows solved for each pipe that is sampled, and those pipes
_SCALE_RANGE = 100.0  # the ratio of the largest σ to the least, on either side of the most probable; our estimate


def rank(
    problem: Problem,
    *,
    integration: str = "laplace",
    samples: int = 1000,
    law: str | None = None,
    match_totals: bool = True,
) -> Ranking:
    """`integration` is "laplace", or "tmcmc" with `samples` for each pipe. `law` is None or "cheng"."""
    one_leak_only(problem, "evidence")
    choice("integration", integration, ("laplace", "tmcmc"))
    whole("samples", samples, 100, 10**6)
    signatures = Signatures(residuals(problem, match_totals, proportional=True, law=law))
    found = peaks(signatures, fit_sets(signatures, problem.prior, 1))
    evidence = laplace_evidence(found, signatures.most)
    if integration == "tmcmc":
        evidence = _sampled(signatures, found, evidence, problem, samples)
    score = special.log_softmax(evidence + np.log(problem.prior[found.links]))
    best = int(score.argmax())
    ranking = Ranking(
        score=by_link(problem, found.links, score, -np.inf),
        probability=by_link(problem, found.links, np.exp(score), 0.0),
        flow=by_link(problem, found.links, found.flow),
        warnings=(TOO_SURE,),
        details={"error_scale": float(found.scale[best]), "flow_sd_lps": float(found.flow_std[best] * 1e3)},
    )
    return judged(ranking, signatures, signatures.effects(found.links[[best], None], found.flow[[best], None])[0])


def sampled_evidence(
    signatures: Signatures, link: int, flow: float, std: float, samples: int, random: np.random.Generator
) -> float:
    """By transitional MCMC, on the same scale as `laplace_evidence`.

    The readings are interpolated between solutions that lie closest together within `std` of the best `flow`.
    """
    ends = np.arcsinh(np.array([-flow, signatures.most - flow]) / std)
    knots = np.unique(np.r_[flow, flow + std * np.sinh(np.linspace(ends[0], ends[1], _KNOTS))].clip(0, signatures.most))
    effect = signatures.whitened(signatures.effects(np.full((len(knots), 1), link), knots[:, None]))
    residual = signatures.target - np.nan_to_num(effect)
    square, product = (residual**2).sum(axis=1), (residual[1:] * residual[:-1]).sum(axis=1)
    count = max(signatures.count, 2)
    least = np.sqrt(max(square.min() + signatures.scatter, signatures.least_misfit) / count) / _SCALE_RANGE**0.5

    def log_likelihood(points: Array) -> Array:
        place = np.interp(points[:, 0] * signatures.most, knots, np.arange(len(knots)))
        piece, scale = np.minimum(place.astype(int), len(knots) - 2), least * _SCALE_RANGE ** points[:, 1]
        part = place - piece
        misfit = (1 - part) ** 2 * square[piece] + 2 * part * (1 - part) * product[piece] + part**2 * square[piece + 1]
        misfit = np.maximum(misfit + signatures.scatter, signatures.least_misfit)
        # The samples move in ln σ, so a prior that is flat in σ adds a factor σ.
        return (1 - count) * np.log(scale) - misfit / (2 * scale**2)

    return tmcmc(log_likelihood, 2, samples, random)[0] + float(np.log(signatures.most * np.log(_SCALE_RANGE)))


def _sampled(signatures: Signatures, found: Peaks, laplace: Array, problem: Problem, samples: int) -> Array:
    """Sample the likeliest pipes. The others keep Laplace's evidence, shifted by its usual error."""
    best = np.argsort(-laplace - np.log(problem.prior[found.links]), kind="stable")
    best, sampled = best[: min(affordable(signatures, _KNOTS), _MAX_SAMPLED)], []
    with progress("Sampling", len(best)) as advance:
        for at in best:
            link, random = found.links[at], np.random.default_rng([problem.seed, found.links[at]])
            sampled.append(sampled_evidence(signatures, link, found.flow[at], found.flow_std[at], samples, random))
            advance(1)
    evidence = laplace + np.median(sampled - laplace[best])
    evidence[best] = sampled
    return evidence
