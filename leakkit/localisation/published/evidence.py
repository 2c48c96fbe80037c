"""Model selection by each pipe's evidence, with errors in proportion to the readings.

Each pipe is a model with two parameters, both with flat priors: the leak's flow θ and the scale σ of the errors. Its
evidence is the integral of exp(−L) over both, where L = n·ln σ + misfit(θ) / 2σ². That is found by Laplace's
approximation, or by transitional Markov chain Monte Carlo. See docs/methods/published-location.md.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from leakkit._checks import choice, whole
from leakkit._progress import tracked
from leakkit._types import Array
from leakkit.localisation.problem import Problem, Ranking
from leakkit.localisation.published.ranking import (
    OVERCONFIDENCE_WARNING,
    by_link,
    require_one_leak,
    with_goodness_of_fit,
)
from leakkit.localisation.published.residuals import residuals
from leakkit.localisation.published.signatures import Signatures
from leakkit.localisation.published.sizes import SMALL_FLOW_SHARE, FittedSets, candidates_within_budget, fit_sets
from leakkit.localisation.published.tmcmc import tmcmc

# Our estimates:
_DIFFERENCE_SHARE = 0.01  # of the flow, for the readings' first and second derivatives
_MIN_CURVATURE_SHARE = 0.1  # of the curvature's Gauss-Newton part, which is positive even at a bound or in a poor fit
_MAX_FLOW_STD = 100.0  # times all demand, for a leak that no sensor sees
_SCALE_RANGE = 100.0  # the ratio of the largest σ that is sampled to the least; the most probable lies midway
# Budgets of time:
_KNOTS = 41  # flows that are solved for each pipe that is sampled
_MAX_SAMPLED_PIPES = 100


@dataclass(frozen=True, eq=False)
class PosteriorModes:
    """For each pipe, the most probable θ and σ, with L and its derivatives there."""

    links: Array
    flow: Array
    scale: Array  # σ
    value: Array  # of L
    gradient: Array  # against θ; 0 unless θ is at a bound
    hessian: Array  # pipes × 2 × 2
    precision: Array  # of θ, with σ integrated out

    @property
    def flow_std(self) -> Array:
        return self.precision**-0.5


def posterior_modes(signatures: Signatures, fitted: FittedSets) -> PosteriorModes:
    """L at its minimum, and its curvature; equations 16 to 18 in docs/methods/published-location.md."""
    links, flow, count = fitted.links[:, 0], fitted.flows[:, 0], max(signatures.n_readings, 2)
    first, second = _derivatives(signatures, links, flow, fitted.is_refitted)
    residual = signatures.target - first * flow[:, None]
    own = signatures.whitened(signatures.effects(fitted.links[fitted.is_refitted], fitted.flows[fitted.is_refitted]))
    residual[fitted.is_refitted] = signatures.target - np.nan_to_num(own)
    scale, score, gram = np.sqrt(fitted.misfit / count), (residual * first).sum(axis=1), (first**2).sum(axis=1)
    # Between the bounds the gradient is 0, whatever the last digits of the fit say.
    score = np.where(flow <= 0, np.minimum(score, 0), np.where(flow >= signatures.max_flow, np.maximum(score, 0), 0))
    hessian = np.empty((len(links), 2, 2))
    hessian[:, 0, 0] = (gram - (residual * second).sum(axis=1)) / scale**2
    hessian[:, 0, 1] = hessian[:, 1, 0] = 2 * score / scale**3
    hessian[:, 1, 1] = 3 * fitted.misfit / scale**4 - count / scale**2
    precision = hessian[:, 0, 0] - hessian[:, 0, 1] ** 2 / hessian[:, 1, 1]
    precision = (
        np.maximum(precision, _MIN_CURVATURE_SHARE * gram / scale**2) + (_MAX_FLOW_STD * signatures.max_flow) ** -2
    )
    return PosteriorModes(links, flow, scale, count * (np.log(scale) + 0.5), -score / scale**2, hessian, precision)


def laplace_evidence(modes: PosteriorModes, max_flow: float) -> Array:
    """Each pipe's log evidence; equation 20 in docs/methods/published-location.md.

    Only the part of the normal curve with θ from 0 to `max_flow` counts.
    """
    centre = modes.flow - modes.gradient / modes.precision
    low, high = (0 - centre) / modes.flow_std, (max_flow - centre) / modes.flow_std
    low, high = np.where(low > 0, [-high, -low], [low, high])
    mass = special.log_ndtr(high) + np.log(-np.expm1(special.log_ndtr(low) - special.log_ndtr(high)))
    volume = np.log(2 * np.pi) - np.log(modes.precision * modes.hessian[:, 1, 1]) / 2
    return -modes.value + modes.gradient**2 / (2 * modes.precision) + volume + mass


def _derivatives(signatures: Signatures, links: Array, flow: Array, is_exact: Array) -> tuple[Array, Array]:
    """The first and second derivatives of the whitened effect against θ, at `flow`.

    Pipes with only a linear fit get the tangent at no leak.
    """
    first = signatures.whitened(signatures.tangents(links))
    second, rows = np.zeros(first.shape), np.flatnonzero(is_exact & (flow > 0))
    step = _DIFFERENCE_SHARE * np.maximum(flow[rows], SMALL_FLOW_SHARE * signatures.max_flow)[:, None]
    tried = np.maximum(flow[rows, None], step) + step * np.array([-1, 0, 1])[:, None, None]
    effect = signatures.whitened(signatures.effects(np.tile(links[rows], 3)[:, None], tried.reshape(-1, 1)))
    less, at, more = effect.reshape(3, len(rows), first.shape[1])
    is_valid = np.isfinite(less + at + more).all(axis=1)
    first[rows[is_valid]] = ((more - less) / (2 * step))[is_valid]
    second[rows[is_valid]] = ((more - 2 * at + less) / step**2)[is_valid]
    return first, second


def rank(
    problem: Problem,
    *,
    integration: str = "laplace",
    samples: int = 1000,
    law: str | None = None,
    match_totals: bool = True,
) -> Ranking:
    """Each pipe's posterior probability; equation 19 in docs/methods/published-location.md.

    `integration` is "laplace", or "tmcmc" with `samples` for each pipe. `law` is None or "cheng".
    """
    require_one_leak(problem, "evidence")
    choice("integration", integration, ("laplace", "tmcmc"))
    whole("samples", samples, 100, 10**6)
    signatures = Signatures(residuals(problem, match_totals, proportional=True, law=law))
    modes = posterior_modes(signatures, fit_sets(signatures, problem.prior, 1))
    evidence = laplace_evidence(modes, signatures.max_flow)
    if integration == "tmcmc":
        evidence = _sampled_evidences(signatures, modes, evidence, problem, samples)
    score = special.log_softmax(evidence + np.log(problem.prior[modes.links]))
    best = int(score.argmax())
    ranking = Ranking(
        score=by_link(problem, modes.links, score, -np.inf),
        probability=by_link(problem, modes.links, np.exp(score), 0.0),
        flow=by_link(problem, modes.links, modes.flow),
        warnings=(OVERCONFIDENCE_WARNING,),
        details={"error_scale": float(modes.scale[best]), "flow_sd_lps": float(modes.flow_std[best] * 1e3)},
    )
    return with_goodness_of_fit(
        ranking, signatures, signatures.effects(modes.links[[best], None], modes.flow[[best], None])[0]
    )


def sampled_evidence(
    signatures: Signatures, link: int, flow: float, std: float, samples: int, random: np.random.Generator
) -> float:
    """One pipe's log evidence by transitional MCMC, on the same scale as `laplace_evidence`.

    The readings are interpolated between solutions that lie closest together within `std` of the best `flow`.
    """
    ends = np.arcsinh(np.array([-flow, signatures.max_flow - flow]) / std)
    knots = np.unique(
        np.r_[flow, flow + std * np.sinh(np.linspace(ends[0], ends[1], _KNOTS))].clip(0, signatures.max_flow)
    )
    effect = signatures.whitened(signatures.effects(np.full((len(knots), 1), link), knots[:, None]))
    residual = signatures.target - np.nan_to_num(effect)
    square, product = (residual**2).sum(axis=1), (residual[1:] * residual[:-1]).sum(axis=1)
    count = max(signatures.n_readings, 2)
    min_scale = np.sqrt(max(square.min() + signatures.within_states, signatures.min_misfit) / count) / _SCALE_RANGE**0.5

    def log_likelihood(points: Array) -> Array:
        place = np.interp(points[:, 0] * signatures.max_flow, knots, np.arange(len(knots)))
        piece, scale = np.minimum(place.astype(int), len(knots) - 2), min_scale * _SCALE_RANGE ** points[:, 1]
        part = place - piece
        misfit = (1 - part) ** 2 * square[piece] + 2 * part * (1 - part) * product[piece] + part**2 * square[piece + 1]
        misfit = np.maximum(misfit + signatures.within_states, signatures.min_misfit)
        # The samples move in ln σ, so a prior that is flat in σ adds a factor σ.
        return (1 - count) * np.log(scale) - misfit / (2 * scale**2)

    return tmcmc(log_likelihood, 2, samples, random)[0] + float(np.log(signatures.max_flow * np.log(_SCALE_RANGE)))


def _sampled_evidences(
    signatures: Signatures, modes: PosteriorModes, laplace: Array, problem: Problem, samples: int
) -> Array:
    """Sample the likeliest pipes. The others keep Laplace's evidence, shifted by its median error among those."""
    best = np.argsort(-laplace - np.log(problem.prior[modes.links]), kind="stable")
    best, sampled = best[: min(candidates_within_budget(signatures, _KNOTS), _MAX_SAMPLED_PIPES)], []
    for at in tracked("Sampling", best, len(best)):
        link, random = modes.links[at], np.random.default_rng([problem.seed, modes.links[at]])
        sampled.append(sampled_evidence(signatures, link, modes.flow[at], modes.flow_std[at], samples, random))
    evidence = laplace + np.median(sampled - laplace[best])
    evidence[best] = sampled
    return evidence
