"""Laplace's approximation to the integral of exp(−L) over θ and σ, where L = n·ln σ + misfit(θ) / 2σ²."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.localisation.published.signatures import Signatures
from leakkit.localisation.published.sizes import SMALL_FLOW, Fitted

# Our estimates:
_DIFFERENCE_STEP = 0.01  # of the flow, for the readings' first and second derivatives
_MIN_CURVATURE = 0.1  # of its Gauss-Newton part, which is positive even at a bound or in a poor fit
_MAX_FLOW_STD = 100.0  # times all demand, for a leak that no sensor sees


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
