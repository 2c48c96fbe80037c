"""Laplace's approximation to the integral of exp(−L) over θ and σ, where L = n·ln σ + misfit(θ) / 2σ²."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.localisation.published.signatures import Signatures
from leakkit.localisation.published.sizes import Fitted

_NUDGE = 0.01  # of the flow, for the readings' first and second derivatives


@dataclass(frozen=True, eq=False)
class Peaks:
    """For each pipe, the most probable θ and σ, with L and its derivatives there."""

    links: Array
    flow: Array
    scale: Array
    value: Array
    slope: Array  # against θ; 0 unless θ is at a bound
    hessian: Array  # pipes × 2 × 2
    precision: Array  # of θ, with σ integrated out

    @property
    def flow_sd(self) -> Array:
        return self.precision**-0.5


def peaks(signatures: Signatures, fitted: Fitted) -> Peaks:
    links, flow, count = fitted.links[:, 0], fitted.flows[:, 0], max(signatures.count, 2)
    first, second = _derivatives(signatures, links, flow, fitted.is_refitted)
    left = signatures.target - first * flow[:, None]
    own = signatures.weighed(signatures.effects(fitted.links[fitted.is_refitted], fitted.flows[fitted.is_refitted]))
    left[fitted.is_refitted] = signatures.target - np.nan_to_num(own)
    scale, pull, steep = np.sqrt(fitted.misfit / count), (left * first).sum(axis=1), (first**2).sum(axis=1)
    # Between the bounds the slope is 0, whatever the last digits of the fit say.
    pull = np.where(flow <= 0, np.minimum(pull, 0), np.where(flow >= signatures.most, np.maximum(pull, 0), 0))
    hessian = np.empty((len(links), 2, 2))
    hessian[:, 0, 0] = (steep - (left * second).sum(axis=1)) / scale**2
    hessian[:, 0, 1] = hessian[:, 1, 0] = 2 * pull / scale**3
    hessian[:, 1, 1] = 3 * fitted.misfit / scale**4 - count / scale**2
    precision = hessian[:, 0, 0] - hessian[:, 0, 1] ** 2 / hessian[:, 1, 1]
    # At a bound, or in a poor fit, L need not curve upward. Its Gauss-Newton part always does.
    precision = np.maximum(precision, 0.1 * steep / scale**2) + 1e-4 / signatures.most**2
    return Peaks(links, flow, scale, count * (np.log(scale) + 0.5), -pull / scale**2, hessian, precision)


def laplace_evidence(found: Peaks, most: float) -> Array:
    """The logarithm for each pipe. Only the part of the normal curve with θ from 0 to `most` counts."""
    centre = found.flow - found.slope / found.precision
    low, high = (0 - centre) / found.flow_sd, (most - centre) / found.flow_sd
    low, high = np.where(low > 0, [-high, -low], [low, high])
    mass = special.log_ndtr(high) + np.log(-np.expm1(special.log_ndtr(low) - special.log_ndtr(high)))
    volume = np.log(2 * np.pi) - np.log(found.precision * found.hessian[:, 1, 1]) / 2
    return -found.value + found.slope**2 / (2 * found.precision) + volume + mass


def _derivatives(signatures: Signatures, links: Array, flow: Array, is_exact: Array) -> tuple[Array, Array]:
    """Of the weighed readings against θ, at `flow`. Pipes with only a linear fit get its slope."""
    first = signatures.weighed(signatures.tangents(links))
    second, rows = np.zeros(first.shape), np.flatnonzero(is_exact & (flow > 0))
    nudge = _NUDGE * np.maximum(flow[rows], 100 * signatures.least)[:, None]
    tried = np.maximum(flow[rows, None], nudge) + nudge * np.array([-1, 0, 1])[:, None, None]
    effect = signatures.weighed(signatures.effects(np.tile(links[rows], 3)[:, None], tried.reshape(-1, 1)))
    less, at, more = effect.reshape(3, len(rows), first.shape[1])
    is_sound = np.isfinite(less + at + more).all(axis=1)
    first[rows[is_sound]] = ((more - less) / (2 * nudge))[is_sound]
    second[rows[is_sound]] = ((more - 2 * at + less) / nudge**2)[is_sound]
    return first, second
