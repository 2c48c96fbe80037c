"""Integrating over the sizes of leaks, and over where along its pipe a single leak is.

For emitter coefficients c, the log likelihood is a constant + score·c − ½ c·information·c.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.localisation.bayes.contrast import Contrast

# Priors, all our estimates. Most of the weight is on a pipe's middle, where the hydraulics are solved.
_POSITIONS = np.array([-0.45, -0.22, 0.0, 0.22, 0.45])[:, None, None]  # from the middle, in lengths of the pipe
_POSITION_LOG_PRIOR = np.log([0.05, 0.05, 0.8, 0.05, 0.05])[:, None, None]
_SMALL_SHARE, _SMALL_FLOW = 0.004, 5e-4  # of all demand, and m³/s: the smallest leak is the lesser of the two
_LARGE_FLOW = 0.02  # m³/s: the largest leak is this or all demand, whichever is more
# The quadrature, which the tests hold to 0.01 of the log evidence:
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(14)
_SPAN_STD, _SPAN_DECAY = 4.5, 12.0  # its reach in standard deviations, and in decay lengths from a bound
_NEGLIGIBLE, _NEGLIGIBLE_LOG_WIDTH = 10.0, -5.0  # a term this far below the best log likelihood just gets this width
_SWEEPS = 3  # of coordinate descent, as sizes at a bound move the others
FLAT_INFORMATION = 0.25  # gives a flat likelihood a width of 2 in the log of a size, where Laplace's would be endless


@dataclass(frozen=True)
class SizePrior:
    """Leak flows (m³/s) are log-uniform from `low` to `high`."""

    low: float
    high: float

    @classmethod
    def of(cls, total_demand: float) -> "SizePrior":
        return cls(min(_SMALL_SHARE * total_demand, _SMALL_FLOW), max(total_demand, _LARGE_FLOW))

    @property
    def log_span(self) -> float:
        return float(np.log(np.log(self.high / self.low)))


@dataclass(frozen=True, eq=False)
class Tangents:
    """Residuals as linear in the coefficients: intercept[:, s] − jacobian[:, s] @ coefficients, for each set s."""

    intercept: Array  # coordinates × sets
    jacobian: Array  # coordinates × sets × leaks
    unit_flows: Array  # sets × leaks: the outflow of a unit coefficient


def one_leak(contrast: Contrast, tangents: Tangents, by_position: Array, prior: SizePrior) -> tuple[Array, Array]:
    """Each pipe's log evidence and its mean coefficient. The terms are positions × shift scales × pipes."""
    intercept, jacobian, weights = tangents.intercept, tangents.jacobian[..., 0], contrast.precision
    # The effect at a position is jacobian + position × by_position. Its square is expanded, which saves memory.
    squares = [weights @ one for one in (jacobian**2, 2 * jacobian * by_position, by_position**2)]
    unit = np.maximum(tangents.unit_flows[:, 0], 1e-12)
    information = np.maximum(squares[0] + _POSITIONS * squares[1] + _POSITIONS**2 * squares[2], 1e-30 * unit**2)
    score = weights @ (intercept * jacobian) + _POSITIONS * (weights @ (intercept * by_position))
    constant = contrast.log_norm[:, None] - 0.5 * weights @ intercept**2 + _POSITION_LOG_PRIOR
    low, high = prior.low / unit, prior.high / unit
    mean = np.clip(score / information, low, high)
    at_peak = constant + mean * (score - 0.5 * information * mean)
    log_evidence = at_peak + _NEGLIGIBLE_LOG_WIDTH
    near = np.nonzero(at_peak > at_peak.max(axis=(0, 1)) - _NEGLIGIBLE)
    information, score, peak = information[near], score[near], mean[near]
    # At a bound the likelihood falls off exponentially, which can be faster than its deviation says.
    span = np.minimum(_SPAN_STD / np.sqrt(information), _SPAN_DECAY / np.abs(score - information * peak).clip(1e-300))
    ends = np.log([np.maximum(peak - span, low[near[2]]), np.minimum(peak + span, high[near[2]])])
    half_width = np.maximum(ends[1] - ends[0], 1e-300) / 2
    sizes = np.exp(ends.mean(axis=0) + np.outer(_NODES, half_width))
    mass = _NODE_WEIGHTS[:, None] * np.exp((sizes - peak) * (score - 0.5 * information * (sizes + peak))) + 1e-300
    log_evidence[near] = at_peak[near] + np.log(mass.sum(axis=0) * half_width) - prior.log_span
    mean[near] = (mass * sizes).sum(axis=0) / mass.sum(axis=0)
    total = special.logsumexp(log_evidence, axis=(0, 1))
    coefficient = (np.exp(log_evidence - total) * mean).sum(axis=(0, 1))
    return np.where(tangents.unit_flows[:, 0] > 0, total, -np.inf), coefficient[:, None]


def several_leaks(contrast: Contrast, tangents: Tangents, prior: SizePrior) -> tuple[Array, Array]:
    """Each set's log evidence and its most probable coefficients."""
    logs, sizes, jacobian = [], [], tangents.jacobian.transpose(1, 2, 0)
    for weights, log_norm in zip(contrast.precision, contrast.log_norm, strict=True):
        weighted = jacobian * weights
        score = (weighted @ tangents.intercept.T[..., None])[..., 0]
        gain, size = laplace(weighted @ jacobian.mT, score, tangents.unit_flows, prior)
        logs.append(log_norm - 0.5 * weights @ tangents.intercept**2 + gain)
        sizes.append(size)
    total = special.logsumexp(logs, axis=0)
    return total, np.einsum("tc,tck->ck", np.exp(np.array(logs) - total), np.array(sizes))


def laplace(information: Array, score: Array, unit_flows: Array, prior: SizePrior) -> tuple[Array, Array]:
    """Laplace's approximation to the log of the likelihood's mean over the prior, less the constant, and the best c."""
    unit, count = np.maximum(unit_flows, 1e-12), score.shape[1]
    low, high = prior.low / unit, prior.high / unit
    eye, diagonal = np.eye(count), np.einsum("ckk->ck", information) + 1e-30
    size = np.linalg.solve(information + eye * (1e-9 * diagonal)[:, None], score[..., None])[..., 0].clip(low, high)
    for leak in list(range(count)) * _SWEEPS:
        gradient = score[:, leak] - np.einsum("ck,ck->c", information[:, leak], size)
        size[:, leak] = (size[:, leak] + gradient / diagonal[:, leak]).clip(low[:, leak], high[:, leak])
    gain = np.einsum("ck,ck->c", size, score - 0.5 * np.einsum("cjk,ck->cj", information, size))
    in_logs = information * size[:, :, None] * size[:, None, :] / (2 * np.pi) + eye * FLAT_INFORMATION
    return gain - 0.5 * np.linalg.slogdet(in_logs)[1] - count * prior.log_span, size
