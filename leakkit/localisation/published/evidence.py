"""Model selection by each pipe's evidence, with errors in proportion to the readings. See docs/methods/published-location.md.

Each pipe is a model with two parameters, both with flat priors: the leak's flow θ and the scale σ of the errors. Its
evidence is the integral of exp(−L) over both, where L = n·ln σ + misfit(θ) / 2σ². That is found by Laplace's
approximation, or by transitional Markov chain Monte Carlo (Ching and Chen 2007).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from leakkit._checks import choice, whole
from leakkit._progress import tracked
from leakkit._types import Array
from leakkit.localisation.problem import Problem, Ranking
from leakkit.localisation.published.ranking import TOO_SURE, by_link, judged, one_leak_only
from leakkit.localisation.published.residuals import residuals
from leakkit.localisation.published.signatures import Signatures
from leakkit.localisation.published.sizes import SMALL_FLOW, Fitted, affordable, fit_sets

# Our estimates:
_DIFFERENCE_STEP = 0.01  # of the flow, for the readings' first and second derivatives
_MIN_CURVATURE = 0.1  # of its Gauss-Newton part, which is positive even at a bound or in a poor fit
_MAX_FLOW_STD = 100.0  # times all demand, for a leak that no sensor sees
_MOVES, _TARGET_ACCEPTANCE = 8, 0.35  # our choices: Metropolis steps in each stage, and the share to be accepted
_KNOTS, _MAX_SAMPLED = 41, 100  # budgets of time: the flows solved for each pipe that is sampled, and those pipes
_SCALE_RANGE = 100.0  # the ratio of the largest σ to the least, on either side of the most probable; our estimate


@dataclass(frozen=True, eq=False)
class Peaks:
    """For each pipe, the most probable θ and σ, with L and its derivatives there."""

    links: Array
    flow: Array
    scale: Array
    value: Array
    gradient: Array  # against θ; 0 unless θ is at a bound
    hessian: Array  # pipes × 2 × 2
    precision: Array  # of θ, with σ integrated out

    @property
    def flow_std(self) -> Array:
        return self.precision**-0.5


def peaks(signatures: Signatures, fitted: Fitted) -> Peaks:
    links, flow, count = fitted.links[:, 0], fitted.flows[:, 0], max(signatures.count, 2)
    first, second = _derivatives(signatures, links, flow, fitted.is_refitted)
    residual = signatures.target - first * flow[:, None]
    own = signatures.whitened(signatures.effects(fitted.links[fitted.is_refitted], fitted.flows[fitted.is_refitted]))
    residual[fitted.is_refitted] = signatures.target - np.nan_to_num(own)
    scale, score, gram = np.sqrt(fitted.misfit / count), (residual * first).sum(axis=1), (first**2).sum(axis=1)
    # Between the bounds the gradient is 0, whatever the last digits of the fit say.
    score = np.where(flow <= 0, np.minimum(score, 0), np.where(flow >= signatures.most, np.maximum(score, 0), 0))
    hessian = np.empty((len(links), 2, 2))
    hessian[:, 0, 0] = (gram - (residual * second).sum(axis=1)) / scale**2
    hessian[:, 0, 1] = hessian[:, 1, 0] = 2 * score / scale**3
    hessian[:, 1, 1] = 3 * fitted.misfit / scale**4 - count / scale**2
    precision = hessian[:, 0, 0] - hessian[:, 0, 1] ** 2 / hessian[:, 1, 1]
    precision = np.maximum(precision, _MIN_CURVATURE * gram / scale**2) + (_MAX_FLOW_STD * signatures.most) ** -2
    return Peaks(links, flow, scale, count * (np.log(scale) + 0.5), -score / scale**2, hessian, precision)


def laplace_evidence(found: Peaks, most: float) -> Array:
    """The logarithm for each pipe. Only the part of the normal curve with θ from 0 to `most` counts."""
    centre = found.flow - found.gradient / found.precision
    low, high = (0 - centre) / found.flow_std, (most - centre) / found.flow_std
    low, high = np.where(low > 0, [-high, -low], [low, high])
    mass = special.log_ndtr(high) + np.log(-np.expm1(special.log_ndtr(low) - special.log_ndtr(high)))
    volume = np.log(2 * np.pi) - np.log(found.precision * found.hessian[:, 1, 1]) / 2
    return -found.value + found.gradient**2 / (2 * found.precision) + volume + mass


def _derivatives(signatures: Signatures, links: Array, flow: Array, is_exact: Array) -> tuple[Array, Array]:
    """Of the whitened readings against θ, at `flow`. Pipes with only a linear fit get the tangent at no leak."""
    first = signatures.whitened(signatures.tangents(links))
    second, rows = np.zeros(first.shape), np.flatnonzero(is_exact & (flow > 0))
    step = _DIFFERENCE_STEP * np.maximum(flow[rows], SMALL_FLOW * signatures.most)[:, None]
    tried = np.maximum(flow[rows, None], step) + step * np.array([-1, 0, 1])[:, None, None]
    effect = signatures.whitened(signatures.effects(np.tile(links[rows], 3)[:, None], tried.reshape(-1, 1)))
    less, at, more = effect.reshape(3, len(rows), first.shape[1])
    is_valid = np.isfinite(less + at + more).all(axis=1)
    first[rows[is_valid]] = ((more - less) / (2 * step))[is_valid]
    second[rows[is_valid]] = ((more - 2 * at + less) / step**2)[is_valid]
    return first, second


def tmcmc(
    log_likelihood: Callable[[Array], Array], dimensions: int, samples: int, random: np.random.Generator
) -> tuple[float, Array]:
    """The log evidence, and samples × dimensions from the posterior."""
    points = 1 - random.random((samples, dimensions))
    values, power, evidence, step_size = log_likelihood(points), 0.0, 0.0, 1.0
    while power < 1:
        rise = _rise(values - values.max(), 1 - power)
        evidence += special.logsumexp(rise * values) - np.log(samples)
        power = 1.0 if rise == 1 - power else power + rise
        quantiles = (random.random() + np.arange(samples)) / samples  # systematic resampling
        chosen = np.searchsorted(np.cumsum(special.softmax(rise * values)), quantiles).clip(0, samples - 1)
        points, values = points[chosen], values[chosen]
        for _ in range(_MOVES):
            # The difference of two other samples has the posterior's own shape, however narrow that has become.
            first, second = random.integers(samples, size=(2, samples))
            tried = points + (points[first] - points[second]) * step_size * np.exp(random.normal(size=(samples, 1)) / 2)
            inside = np.flatnonzero(((tried > 0) & (tried <= 1)).all(axis=1))
            found = log_likelihood(tried[inside])
            taken = power * (found - values[inside]) > -random.exponential(size=len(inside))
            points[inside[taken]], values[inside[taken]] = tried[inside[taken]], found[taken]
            step_size *= np.exp(taken.sum() / samples - _TARGET_ACCEPTANCE)
    return float(evidence), points


def _rise(values: Array, most: float) -> float:
    """The rise in the likelihood's power at which the weights' coefficient of variation is 1."""

    def too_uneven(log_rise: float) -> float:
        weights = np.exp(np.exp(log_rise) * values)
        return float(weights.std() - weights.mean())

    if too_uneven(np.log(most)) <= 0:
        return most
    return float(np.exp(optimize.brentq(too_uneven, np.log(0.1 / -values.min()), np.log(most), xtol=0.02)))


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
    for at in tracked("Sampling", best, len(best)):
        link, random = found.links[at], np.random.default_rng([problem.seed, found.links[at]])
        sampled.append(sampled_evidence(signatures, link, found.flow[at], found.flow_std[at], samples, random))
    evidence = laplace + np.median(sampled - laplace[best])
    evidence[best] = sampled
    return evidence
