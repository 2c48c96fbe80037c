"""A smooth surrogate for the mean distance, which the search can follow from the first sensor on.

A leak in pipe i is attributed to pipe j with a weight that falls with χ², the misfit that is left when a leak of the
best size in j explains the signal of i. The surrogate is the mean distance under those weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leakkit._compile import compiled
from leakkit._types import Array
from leakkit.placement.distance.signal_model import STATES, SignalModel

SIZE_PRECISION = 1.0  # 1 / the prior variance of a leak's flow over the design leak's (our estimate)
# The weight is (1 + χ² / 24)⁻⁸, which starts to fall as exp(-χ² / 3) and has a heavier tail (our estimate).
_CHI2_SCALE = 8 * 3.0
# Time budgets. All sites are screened on a sample of pipes for each leak, and the best are then rated on all pipes.
_SAMPLED_PIPES, _FINALISTS = 24, 16
_SITES_AT_ONCE = 128  # a memory budget
_NUMBA_TYPES = "void(f8[:,:,::1], f8[:,::1], f8[:,::1], i8[:,::1], f8[:,::1], f8[:,::1], f8[:,::1], f8[::1])"


@dataclass(frozen=True, eq=False)
class _LayoutSignals:
    """The leaks' signals at the sensors of one layout."""

    sites: list[int]
    whitening: Array
    signal: Array  # states × sensors × pipes, whitened
    gram: Array  # watched × pipes: inner products of the signals
    squared_norm: Array  # each pipe's inner product with itself


class Surrogate:
    """The objective of the search, in the form that `search.subsets` takes. Layouts are positions among the sites."""

    def __init__(self, signals: SignalModel, seed: int) -> None:
        self._signals, self._random = signals, np.random.default_rng([seed, 2])
        watched, pipes = signals.metres.shape
        self._all_pipes = np.tile(np.arange(pipes), (watched, 1))
        self._weights = np.tile(signals.pipe_weights, (watched, 1))
        self._add = compiled(_add_distances, _NUMBA_TYPES)

    def value(self, layout: Sequence[int]) -> float:
        """In metres; equation 8 in docs/methods/placement.md."""
        weight = _confusion_weights(self._whitened_signals(layout)) * self._weights
        return float(np.mean(np.einsum("ij,ij->i", weight, self._signals.metres) / weight.sum(axis=1)))

    def extend(self, layout: Sequence[int], sites: Array) -> Array:
        """The value with each of the most promising `sites` added, and infinity for the others."""
        current, values, finalists = self._whitened_signals(layout), np.full(len(sites), np.inf), np.arange(len(sites))
        if len(sites) > _FINALISTS:
            screened = self._with_each(current, sites, *self._sampled_pairs(current))
            finalists = np.argsort(screened, kind="stable")[:_FINALISTS]
        pairs = (self._all_pipes, current.gram, self._weights, self._signals.metres)
        values[finalists] = self._with_each(current, sites[finalists], *pairs)
        return values

    def _whitened_signals(self, layout: Sequence[int]) -> _LayoutSignals:
        sites = [*self._signals.installed, *layout]
        whitening, signal = self._signals.whitened(sites)
        rows = signal.reshape(-1, signal.shape[-1])
        gram = rows[:, : len(self._weights)].T @ rows + SIZE_PRECISION
        return _LayoutSignals(sites, whitening, signal, gram, (rows**2).sum(axis=0) + SIZE_PRECISION)

    def _sampled_pairs(self, current: _LayoutSignals) -> tuple[Array, Array, Array, Array]:
        """For each leak its own pipe and an importance sample of the others, with weights that undo the sampling."""
        metres, leaks = self._signals.metres, np.arange(len(self._weights))
        probability = _confusion_weights(current) * self._weights
        probability *= metres + (np.einsum("ij,ij->i", probability, metres) / probability.sum(axis=1))[:, None] + 1e-9
        probability[leaks, leaks] = 0
        probability += 1e-12 * probability.max() + 1e-300
        probability /= probability.sum(axis=1, keepdims=True)
        quantiles = leaks[:, None] + (np.arange(_SAMPLED_PIPES) + self._random.random((len(leaks), 1))) / _SAMPLED_PIPES
        drawn = np.searchsorted(np.cumsum(probability), quantiles) - leaks[:, None] * metres.shape[1]
        drawn = drawn.clip(0, metres.shape[1] - 1)
        others = np.c_[leaks, drawn]
        share = np.c_[np.ones(len(leaks)), _SAMPLED_PIPES * np.take_along_axis(probability, drawn, axis=1)]
        gram, weights, metres = (np.take_along_axis(one, others, 1) for one in (current.gram, self._weights, metres))
        return others, gram, weights / share, metres

    def _with_each(self, current: _LayoutSignals, sites: Array, *pairs: Array) -> Array:
        """The value with each of `sites` added. `pairs` are the pipes compared, as `_sampled_pairs` gives them."""
        signals, totals = self._signals, np.zeros(len(sites))
        seen = current.whitening @ signals.shared[:, current.sites]
        for start in range(0, len(sites), _SITES_AT_ONCE):
            block = sites[start : start + _SITES_AT_ONCE]
            # A site adds the part of its signal that the others' readings do not predict, which is
            # equation 9 in docs/methods/placement.md.
            shared = signals.shared[:, block].astype(float)
            overlap = shared @ seen.transpose(0, 2, 1)
            std = np.sqrt(np.maximum(1 + (shared**2).sum(axis=2) - (overlap**2).sum(axis=2), 1))
            new = np.zeros((len(current.squared_norm), STATES, len(block)))
            innovation = (signals.signal[:, block] - overlap @ current.signal) / std[..., None]
            new[:, : len(seen)] = innovation.transpose(2, 0, 1)
            squared_norm = current.squared_norm[:, None] + np.einsum("ptc,ptc->pc", new, new)
            self._add(new, squared_norm, 1 / np.sqrt(squared_norm), *pairs, totals[start : start + _SITES_AT_ONCE])
        return totals / len(self._weights)


def _confusion_weights(current: _LayoutSignals) -> Array:
    """Watched × pipes; equations 6 and 7 in docs/methods/placement.md, computed in place."""
    weight = np.maximum(current.gram, 0)
    weight *= weight
    weight /= -_CHI2_SCALE * current.squared_norm
    weight += 1 + current.squared_norm[: len(weight), None] / _CHI2_SCALE
    for _ in range(3):
        weight *= weight
    # A pipe that shows strongly explains a signal over a narrower range of sizes, and is the less likely for it.
    return np.divide(1 / np.sqrt(current.squared_norm), weight, out=weight)


def _add_distances(
    new: Array,
    squared_norm: Array,
    inv_norm: Array,
    others: Array,
    gram: Array,
    weights: Array,
    metres: Array,
    totals: Array,
) -> None:
    """Add each leak's mean distance to the total of each site. Compiled by Numba.

    The weight is that of `_confusion_weights`. `new` is pipes × four states × sites: what each site adds to a signal.
    """
    sites = len(totals)
    weighted, total_weight = np.empty(sites), np.empty(sites)
    for i in range(others.shape[0]):
        weighted[:], total_weight[:] = 0.0, 0.0
        for k in range(others.shape[1]):
            j, before, share, distance = others[i, k], gram[i, k], weights[i, k], metres[i, k]
            for c in range(sites):
                product = before + new[i, 0, c] * new[j, 0, c] + new[i, 1, c] * new[j, 1, c]
                product = max(product + new[i, 2, c] * new[j, 2, c] + new[i, 3, c] * new[j, 3, c], 0.0)
                norm = squared_norm[j, c]
                weight = _CHI2_SCALE * norm / ((_CHI2_SCALE + squared_norm[i, c]) * norm - product * product)
                weight *= weight
                weight *= weight
                weight *= weight * share * inv_norm[j, c]
                weighted[c] += weight * distance
                total_weight[c] += weight
        for c in range(sites):
            totals[c] += weighted[c] / total_weight[c]
