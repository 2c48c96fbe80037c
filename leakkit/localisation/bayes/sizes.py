"""Integrating over the sizes of leaks, and over where along its pipe a single leak is."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.localisation.bayes.contrast import Contrast

# Most of the weight is on the middle, where the hydraulics are solved; the rest is spread along the pipe.
_PLACES = np.array([-0.45, -0.22, 0.0, 0.22, 0.45])
_LOG_PLACE_WEIGHTS = np.log([0.05, 0.05, 0.8, 0.05, 0.05])
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(14)
_REACH = 4.5  # standard deviations of the size that are integrated
_WITHIN = 40.0  # log likelihoods further below the best are not worth integrating exactly


@dataclass(frozen=True)
class SizePrior:
    """Leak flows (m³/s) are log-uniform from `low` to `high`."""

    low: float
    high: float

    @classmethod
    def of(cls, total_demand: float) -> "SizePrior":
        return cls(min(0.004 * total_demand, 5e-4), max(total_demand, 0.02))

    @property
    def log_span(self) -> float:
        return float(np.log(np.log(self.high / self.low)))


@dataclass(frozen=True, eq=False)
class Lines:
    """Residuals as linear in the emitter coefficients: start[:, c] − slope[:, c] @ coefficients, for each set c."""

    start: Array  # coordinates × sets
    slope: Array  # coordinates × sets × leaks
    yields: Array  # sets × leaks: the outflow of a unit coefficient


def one_leak(contrast: Contrast, lines: Lines, slides: Array, prior: SizePrior) -> tuple[Array, Array]:
    """Each pipe's log evidence and its mean coefficient."""
    start, slope, weights = lines.start, lines.slope[..., 0], contrast.precision
    place = _PLACES[:, None, None]
    curvature = weights @ slope**2 + 2 * place * (weights @ (slope * slides)) + place**2 * (weights @ slides**2)
    pull = weights @ (start * slope) + place * (weights @ (start * slides))
    base = contrast.log_norm[:, None] - 0.5 * weights @ start**2 + _LOG_PLACE_WEIGHTS[:, None, None]
    unit = np.maximum(lines.yields[:, 0], 1e-12)
    low, high, curvature = prior.low / unit, prior.high / unit, np.maximum(curvature, 1e-30 * unit**2)
    peak = np.clip(pull / curvature, low, high)
    at_peak = base + peak * (pull - 0.5 * curvature * peak)
    log_evidence, mean = at_peak - 5, peak.copy()
    near = np.nonzero(at_peak > at_peak.max(axis=(0, 1)) - _WITHIN / 4)
    a, b, top = curvature[near], pull[near], peak[near]
    # At a bound the likelihood falls off exponentially, which can be faster than its deviation says.
    reach = np.minimum(_REACH / np.sqrt(a), 12 / np.maximum(np.abs(b - a * top), 1e-300))
    ends = np.log([np.maximum(top - reach, low[near[2]]), np.minimum(top + reach, high[near[2]])])
    sizes = np.exp(ends.mean(axis=0) + np.outer(_NODES, (ends[1] - ends[0]) / 2))
    mass = _NODE_WEIGHTS[:, None] * np.exp((sizes - top) * (b - 0.5 * a * (sizes + top))) + 1e-300
    width = np.maximum(ends[1] - ends[0], 1e-300) / 2
    log_evidence[near] = at_peak[near] + np.log(mass.sum(axis=0) * width) - prior.log_span
    mean[near] = (mass * sizes).sum(axis=0) / mass.sum(axis=0)
    total = special.logsumexp(log_evidence, axis=(0, 1))
    coefficient = (np.exp(log_evidence - total) * mean).sum(axis=(0, 1))
    return np.where(lines.yields[:, 0] > 0, total, -np.inf), coefficient[:, None]


def several_leaks(contrast: Contrast, lines: Lines, prior: SizePrior) -> tuple[Array, Array]:
    """Each set's log evidence and its most probable coefficients."""
    logs, sizes = [], []
    for weights, log_norm in zip(contrast.precision, contrast.log_norm, strict=True):
        weighed = (lines.slope * weights[:, None, None]).transpose(1, 2, 0)
        curvature, pull = weighed @ lines.slope.transpose(1, 0, 2), (weighed @ lines.start.T[..., None])[..., 0]
        gain, size = laplace(curvature, pull, lines.yields, prior)
        logs.append(log_norm - 0.5 * weights @ lines.start**2 + gain)
        sizes.append(size)
    total = special.logsumexp(logs, axis=0)
    return total, np.einsum("tc,tck->ck", np.exp(np.array(logs) - total), np.array(sizes))


def laplace(curvature: Array, pull: Array, yields: Array, prior: SizePrior) -> tuple[Array, Array]:
    """Laplace's approximation to the mean of exp(pull·c − ½ c·curvature·c) over the prior, and the best c."""
    unit = np.maximum(yields, 1e-12)
    low, high = prior.low / unit, prior.high / unit
    eye, diagonal = np.eye(pull.shape[1]), np.einsum("ckk->ck", curvature) + 1e-30
    steadied = curvature + eye * (1e-9 * diagonal)[:, None]
    size = np.linalg.solve(steadied, pull[..., None])[..., 0].clip(low, high)
    for leak in list(range(pull.shape[1])) * 3:  # sizes at a bound move the others
        slack = pull[:, leak] - np.einsum("ck,ck->c", curvature[:, leak], size)
        size[:, leak] = (size[:, leak] + slack / diagonal[:, leak]).clip(low[:, leak], high[:, leak])
    gain = np.einsum("ck,ck->c", size, pull - 0.5 * np.einsum("cjk,ck->cj", curvature, size))
    # In log sizes the prior is flat. The added curvature keeps the integral within its range.
    in_logs = curvature * size[:, :, None] * size[:, None, :] / (2 * np.pi) + eye / 4
    return gain - 0.5 * np.linalg.slogdet(in_logs)[1] - pull.shape[1] * prior.log_span, size
