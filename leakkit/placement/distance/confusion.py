"""A smooth stand-in for the search distance, which the search can follow from the first sensor on.

Leak i is taken for pipe j with a weight that falls with χ², the misfit that is left when a leak of the best size on j
explains the signal of i. The value is the mean distance under those weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leakkit._compile import compiled
from leakkit._types import Array
from leakkit.placement.distance.evidence import STATES, Evidence

SIZE_PRECISION = 1.0  # 1 / variance of a leak's size in design leaks: known to within about itself (our estimate)
# The weight is (1 + χ² / _SCALE)⁻⁸, which starts to fall as exp(-χ² / 3) and has a heavier tail (our estimate).
_SCALE = 8 * 3.0
# Time budgets: the rival pipes drawn for each leak to screen the sites, and the sites then weighed on all pairs.
_RIVALS, _FINALISTS = 24, 16
_SITES_AT_ONCE = 128  # a memory budget
_SIGNATURE = "void(f8[:,:,::1], f8[:,::1], f8[:,::1], i8[:,::1], f8[:,::1], f8[:,::1], f8[:,::1], f8[::1])"


@dataclass(frozen=True, eq=False)
class _Signals:
    """The leaks' signals at the sensors of one layout."""

    sites: list[int]
    whitening: Array
    signal: Array  # states × sensors × pipes, whitened
    gram: Array  # watched × pipes: inner products of the signals
    power: Array  # each pipe's inner product with itself


class Confusion:
    def __init__(self, evidence: Evidence, seed: int) -> None:
        self._evidence, self._random = evidence, np.random.default_rng([seed, 2])
        watched, pipes = evidence.metres.shape
        self._all_pipes = np.tile(np.arange(pipes), (watched, 1))
        self._weights = np.tile(evidence.stands_for, (watched, 1))
        self._add = compiled(_add_distances, _SIGNATURE)

    def value(self, layout: Sequence[int]) -> float:
        weight = _weight(self._signals(layout)) * self._weights
        return float(np.mean(np.einsum("ij,ij->i", weight, self._evidence.metres) / weight.sum(axis=1)))

    def extend(self, layout: Sequence[int], sites: Array) -> Array:
        """The value with each of the most promising `sites` added, and infinity for the others."""
        current, values, finalists = self._signals(layout), np.full(len(sites), np.inf), np.arange(len(sites))
        if len(sites) > _FINALISTS:
            finalists = np.argsort(self._with_each(current, sites, *self._rivals(current)), kind="stable")[:_FINALISTS]
        pairs = (self._all_pipes, current.gram, self._weights, self._evidence.metres)
        values[finalists] = self._with_each(current, sites[finalists], *pairs)
        return values

    def _signals(self, layout: Sequence[int]) -> _Signals:
        sites = [*self._evidence.installed, *layout]
        whitening, signal = self._evidence.whitened(sites)
        rows = signal.reshape(-1, signal.shape[-1])
        gram = rows[:, : len(self._weights)].T @ rows + SIZE_PRECISION
        return _Signals(sites, whitening, signal, gram, (rows**2).sum(axis=0) + SIZE_PRECISION)

    def _rivals(self, current: _Signals) -> tuple[Array, Array, Array, Array]:
        """For each leak its own pipe and an importance sample of the others, with weights that undo the sampling."""
        metres, leaks = self._evidence.metres, np.arange(len(self._weights))
        probability = _weight(current) * self._weights
        probability *= metres + (np.einsum("ij,ij->i", probability, metres) / probability.sum(axis=1))[:, None] + 1e-9
        probability[leaks, leaks] = 0
        probability += 1e-12 * probability.max() + 1e-300
        probability /= probability.sum(axis=1, keepdims=True)
        marks = leaks[:, None] + (np.arange(_RIVALS) + self._random.random((len(leaks), 1))) / _RIVALS
        drawn = np.searchsorted(np.cumsum(probability), marks) - leaks[:, None] * metres.shape[1]
        drawn = drawn.clip(0, metres.shape[1] - 1)
        rivals = np.c_[leaks, drawn]
        share = np.c_[np.ones(len(leaks)), _RIVALS * np.take_along_axis(probability, drawn, axis=1)]
        gram, weights, metres = (np.take_along_axis(one, rivals, 1) for one in (current.gram, self._weights, metres))
        return rivals, gram, weights / share, metres

    def _with_each(self, current: _Signals, sites: Array, *pairs: Array) -> Array:
        evidence, totals = self._evidence, np.zeros(len(sites))
        seen = current.whitening @ evidence.shared[:, current.sites]
        for start in range(0, len(sites), _SITES_AT_ONCE):
            block = sites[start : start + _SITES_AT_ONCE]
            # What a site adds is the part of its signal that the others' readings do not predict.
            shared = evidence.shared[:, block].astype(float)
            overlap = shared @ seen.transpose(0, 2, 1)
            std = np.sqrt(np.maximum(1 + (shared**2).sum(axis=2) - (overlap**2).sum(axis=2), 1))
            new = np.zeros((len(current.power), STATES, len(block)))
            innovation = (evidence.signal[:, block] - overlap @ current.signal) / std[..., None]
            new[:, : len(seen)] = innovation.transpose(2, 0, 1)
            power = current.power[:, None] + np.einsum("ptc,ptc->pc", new, new)
            self._add(new, power, 1 / np.sqrt(power), *pairs, totals[start : start + _SITES_AT_ONCE])
        return totals / len(self._weights)


def _weight(current: _Signals) -> Array:
    weight = np.maximum(current.gram, 0)
    weight *= weight
    weight /= -_SCALE * current.power
    weight += 1 + current.power[: len(weight), None] / _SCALE
    for _ in range(3):
        weight *= weight
    # A pipe that shows strongly explains a signal over a narrower range of sizes, and is the less likely for it.
    return np.divide(1 / np.sqrt(current.power), weight, out=weight)


def _add_distances(
    new: Array, power: Array, inv_norm: Array, rivals: Array, gram: Array, weights: Array, metres: Array, totals: Array
) -> None:
    """Add each leak's mean distance to the total of each site. The weight is that of `_weight`; `new` has 4 states."""
    sites = len(totals)
    weighted, total_weight = np.empty(sites), np.empty(sites)
    for i in range(rivals.shape[0]):
        weighted[:], total_weight[:] = 0.0, 0.0
        for k in range(rivals.shape[1]):
            j, before, share, distance = rivals[i, k], gram[i, k], weights[i, k], metres[i, k]
            for c in range(sites):
                product = before + new[i, 0, c] * new[j, 0, c] + new[i, 1, c] * new[j, 1, c]
                product = max(product + new[i, 2, c] * new[j, 2, c] + new[i, 3, c] * new[j, 3, c], 0.0)
                weight = _SCALE * power[j, c] / ((_SCALE + power[i, c]) * power[j, c] - product * product)
                weight *= weight
                weight *= weight
                weight *= weight * share * inv_norm[j, c]
                weighted[c] += weight * distance
                total_weight[c] += weight
        for c in range(sites):
            totals[c] += weighted[c] / total_weight[c]
