"""Integrating over the sizes of leaks, and over where along its pipe a single leak is.

For emitter coefficients c, the log likelihood is a constant + score·c − ½ c·information·c.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.localisation.bayes.likelihood import Likelihood

# Where a leak may be along its pipe, from -1 at the start to 1 at the end: exactly in the middle, or about the centre
# of one of six equal parts. Each row of weights mixes the middle's signature with its changes toward the two ends.
_RELATIVE_POSITIONS = np.array([0, -5, -3, -1, 1, 3, 5]) / 6
_POSITION_WEIGHTS = np.c_[
    np.ones(len(_RELATIVE_POSITIONS)), (-_RELATIVE_POSITIONS).clip(0), _RELATIVE_POSITIONS.clip(0)
]
# The standard deviation about each centre. At 0.45 of a part, the six normal densities add up evenly to within 4%.
_POSITION_STDS = 0.45 / 3 * np.c_[np.zeros(len(_RELATIVE_POSITIONS)), _RELATIVE_POSITIONS < 0, _RELATIVE_POSITIONS > 0]
# Priors, all our estimates:
_MAX_MIDDLE_SHARE, _MIDDLE_LENGTH = 0.8, 200.0  # the middle's weight is the length (m) over the pipe's, up to the share
_SMALL_SHARE, _SMALL_FLOW = 0.004, 5e-4  # of all demand, and m³/s: the smallest leak is the lesser of the two
_LARGE_FLOW = 0.02  # m³/s: the largest leak is this or all demand, whichever is more
# The quadrature, which the tests hold to 0.01 of the log evidence:
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(14)
_SPAN_STD, _SPAN_DECAY = 4.5, 12.0  # its reach in standard deviations, and in decay lengths from a bound
# A term this far below the best log likelihood is not integrated, but is given this log width.
_NEGLIGIBLE_LOG_RATIO, _NEGLIGIBLE_LOG_WIDTH = 10.0, -5.0
_SIZE_FACTORS = (4.0, 1.0, 1.0)  # on the last estimate of the size, in each round of `_less_signature_errors`
_SWEEPS = 3  # of coordinate descent, as sizes at a bound move the others
_FLAT_INFORMATION = 0.25  # gives a flat likelihood a width of 2 in the log of a size, where Laplace's would be endless


@dataclass(frozen=True)
class SizePrior:
    """Leak flows (m³/s) are log-uniform from `low` to `high`; equation 7 in docs/methods/bayes.md."""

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
    """Residuals as linear in the coefficients: intercept[:, s] − jacobian[:, s] @ coefficients, for each set s.

    See equation 13 in docs/methods/bayes.md.
    """

    intercept: Array  # coordinates × sets
    jacobian: Array  # coordinates × sets × leaks
    unit_flows: Array  # sets × leaks: the outflow of a unit coefficient
    errors: Array  # coordinates × sets × k, for unit coefficients: of one leak's signature, or of each one's position

    def __getitem__(self, sets: Array | slice) -> "Tangents":
        return Tangents(self.intercept[:, sets], self.jacobian[:, sets], self.unit_flows[sets], self.errors[:, sets])


@dataclass(frozen=True, eq=False)
class LeakPositions:
    """What is needed to move a single leak along each candidate pipe."""

    to_ends: Array  # see `Contrast.to_ends`
    length: Array

    @property
    def position_log_prior(self) -> Array:
        """Positions × pipes. A short pipe counts mostly by its middle, where the errors are fitted.

        See equation 9 in docs/methods/bayes.md.
        """
        middle = np.minimum(_MAX_MIDDLE_SHARE, _MIDDLE_LENGTH / self.length)
        return np.log(
            np.where(_RELATIVE_POSITIONS[:, None] == 0, middle, (1 - middle) / (len(_RELATIVE_POSITIONS) - 1))
        )


def integrate_size(
    likelihood: Likelihood, tangents: Tangents, prior: SizePrior, pipes: LeakPositions | None = None
) -> tuple[Array, Array]:
    """The log evidence and the mean coefficient of each single cause. A leak may lie anywhere along its one of `pipes`.

    The terms are positions × shift scales × causes.

    See equation 15 in docs/methods/bayes.md.
    """
    positions, spreads, moves, log_prior = np.ones((1, 1)), np.zeros((1, 1)), [], np.zeros((1, 1, 1))
    if pipes is not None:
        positions, spreads, moves, log_prior = (
            _POSITION_WEIGHTS,
            _POSITION_STDS,
            [pipes.to_ends],
            pipes.position_log_prior[:, None],
        )
    unit = np.maximum(tangents.unit_flows[:, 0], 1e-12)
    low, high = prior.low / unit, prior.high / unit
    products = _products(
        np.dstack([tangents.intercept, tangents.jacobian, *moves, tangents.errors]), likelihood.precision
    )
    products, log_penalty = _less_signature_errors(products, 1 + positions.shape[1], low, high)
    information, score, constant = _at_positions(products, positions, spreads, low, high)
    information = np.maximum(information, 1e-30 * unit**2)
    constant += likelihood.log_norm[:, None] - log_penalty + log_prior
    mean = np.clip(score / information, low, high)
    at_peak = constant + mean * (score - 0.5 * information * mean)
    log_evidence = at_peak + _NEGLIGIBLE_LOG_WIDTH
    near = np.nonzero(at_peak > at_peak.max(axis=(0, 1)) - _NEGLIGIBLE_LOG_RATIO)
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


def _at_positions(products: Array, positions: Array, spreads: Array, low: Array, high: Array) -> tuple[Array, ...]:
    """The information, score and constant at each of `positions`, with a normal error of each integrated out.

    See equation 8 in docs/methods/bayes.md.
    """
    pairs = (positions, positions), (positions, spreads), (spreads, spreads)
    information, shared, spread = (
        np.einsum("xi,xj,scij->xsc", *pair, products[..., 1:, 1:], optimize=True) for pair in pairs
    )
    score, moved = (np.einsum("xi,sci->xsc", one, products[..., 0, 1:]) for one in (positions, spreads))
    variance = np.clip(score / (information.clip(0) + 1e-300), low, high) ** 2
    gain = variance / (1 + variance * spread.clip(0))
    constant = 0.5 * (gain * moved**2 - products[..., 0, 0] + np.log(gain / variance))
    return information - gain * shared**2, score - gain * shared * moved, constant


def _products(vectors: Array, weights: Array) -> Array:
    """From coordinates × pipes × k to shift scales × pipes × k × k: the weighted scalar products."""
    count, vectors = vectors.shape[-1], np.ascontiguousarray(np.moveaxis(vectors, -1, 0))
    products = np.empty((len(weights), vectors.shape[-1], count, count))
    for one, other in combinations_with_replacement(range(count), 2):
        products[..., one, other] = products[..., other, one] = weights @ (vectors[one] * vectors[other])
    return products


def _less_signature_errors(products: Array, count: int, low: Array, high: Array) -> tuple[Array, Array]:
    """The `products` of the first `count` vectors with the others integrated out, and what that costs in log evidence.

    The first two vectors are the intercept and the jacobian. Those after `count` are errors in proportion to the leak's
    size. So the size is estimated, the errors are integrated out at that size, and this is repeated.
    """
    left, log_penalty = products[..., :count, :count], np.zeros(products.shape[:2])
    # A signature that is too large at one sensor makes the first estimate too small.
    for factor in _SIZE_FACTORS if products.shape[-1] > count else ():
        size = np.clip(left[..., 0, 1] / (left[..., 1, 1] + 1e-300), low, high)
        left, log_penalty = _integrated_out(products, count, factor * size[..., None])
    return left, log_penalty


def _integrated_out(products: Array, count: int, std: Array) -> tuple[Array, Array]:
    """As `_less_signature_errors`, for errors with the given standard deviations; by the Woodbury identity.

    See equation 14 in docs/methods/bayes.md.
    """
    cross = products[..., count:, :count] * std[..., None]
    covariance = np.eye(cross.shape[-2]) + products[..., count:, count:] * std[..., None] * std[..., None, :]
    left = products[..., :count, :count] - cross.mT @ np.linalg.solve(covariance, cross)
    return left, 0.5 * np.linalg.slogdet(covariance)[1]


def integrate_sizes(likelihood: Likelihood, tangents: Tangents, prior: SizePrior) -> tuple[Array, Array]:
    """Each set's log evidence and its most probable coefficients."""
    count, logs, sizes = tangents.jacobian.shape[-1] + 1, [], []
    vectors = np.dstack([tangents.intercept, tangents.jacobian, tangents.errors])
    for products, log_norm in zip(_products(vectors, likelihood.precision), likelihood.log_norm, strict=True):
        own = products[:, :count, :count]
        size = laplace(own[:, 1:, 1:], own[:, 0, 1:], tangents.unit_flows, prior)[1]
        own, log_penalty = _integrated_out(products, count, size)
        gain, size = laplace(own[:, 1:, 1:], own[:, 0, 1:], tangents.unit_flows, prior)
        logs.append(log_norm - 0.5 * own[:, 0, 0] - log_penalty + gain)
        sizes.append(size)
    total = special.logsumexp(logs, axis=0)
    return total, np.einsum("tc,tck->ck", np.exp(np.array(logs) - total), np.array(sizes))


def laplace(information: Array, score: Array, unit_flows: Array, prior: SizePrior) -> tuple[Array, Array]:
    """Laplace's approximation to the log of the likelihood's mean over the prior, less the constant, and the best c.

    See equation 21 in docs/methods/bayes.md.
    """
    unit, count = np.maximum(unit_flows, 1e-12), score.shape[1]
    low, high = prior.low / unit, prior.high / unit
    eye, diagonal = np.eye(count), np.einsum("ckk->ck", information) + 1e-30
    size = np.linalg.solve(information + eye * (1e-9 * diagonal)[:, None], score[..., None])[..., 0].clip(low, high)
    for leak in list(range(count)) * _SWEEPS:
        gradient = score[:, leak] - np.einsum("ck,ck->c", information[:, leak], size)
        size[:, leak] = (size[:, leak] + gradient / diagonal[:, leak]).clip(low[:, leak], high[:, leak])
    gain = np.einsum("ck,ck->c", size, score - 0.5 * np.einsum("cjk,ck->cj", information, size))
    in_logs = information * size[:, :, None] * size[:, None, :] / (2 * np.pi) + eye * _FLAT_INFORMATION
    return gain - 0.5 * np.linalg.slogdet(in_logs)[1] - count * prior.log_span, size
