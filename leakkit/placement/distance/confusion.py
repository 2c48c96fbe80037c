"""A smooth stand-in for the search distance, which the search can follow from the first sensor on.

Leak i is taken for pipe j with a weight that falls with χ², the misfit that is left when a leak of the best size on j
explains the signal of i. The value is the mean distance under those weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.placement.distance.evidence import STATES, Evidence
from leakkit.search.compiled import compiled

SIZE_PRECISION = 1.0  # a leak's size is known to within about itself
_WIDTH = 3.0  # the weight starts to fall as exp(-χ² / _WIDTH), and has a heavier tail
_RIVALS = 24  # drawn for each leak, to screen sites
_FINALISTS = 16  # sites that are then weighed on all pairs
_BLOCK = 128


@dataclass(frozen=True, eq=False)
class _Known:
    """What a layout tells."""

    sites: list[int]
    turn: Array
    signal: Array  # states × sensors × pipes, whitened
    gram: Array  # watched × pipes
    power: Array  # the diagonal, for all pipes


class Confusion:
    def __init__(self, evidence: Evidence, seed: int) -> None:
        self._evidence, self._random = evidence, np.random.default_rng([seed, 2])
        watched, pipes = evidence.metres.shape
        self._everyone = np.tile(np.arange(pipes), (watched, 1))
        self._weights = np.tile(evidence.stands_for, (watched, 1))
        self._add = compiled(
            _add_distances,
            "void(f8[:,:,::1], f8[:,::1], f8[:,::1], i8[:,::1], f8[:,::1], f8[:,::1], f8[:,::1], f8[::1])",
        )

    def value(self, layout: Sequence[int]) -> float:
        weight = _weight(self._known(layout)) * self._weights
        return float(np.mean(np.einsum("ij,ij->i", weight, self._evidence.metres) / weight.sum(axis=1)))

    def extend(self, layout: Sequence[int], sites: Array) -> Array:
        """The value with each of the most promising `sites` added, and infinity for the others."""
        known, values, finalists = self._known(layout), np.full(len(sites), np.inf), np.arange(len(sites))
        if len(sites) > _FINALISTS:
            finalists = np.argsort(self._with_each(known, sites, *self._rivals(known)), kind="stable")[:_FINALISTS]
        pairs = (self._everyone, known.gram, self._weights, self._evidence.metres)
        values[finalists] = self._with_each(known, sites[finalists], *pairs)
        return values

    def _known(self, layout: Sequence[int]) -> _Known:
        sites = [*self._evidence.installed, *layout]
        turn, signal = self._evidence.whitened(sites)
        rows = signal.reshape(-1, signal.shape[-1])
        gram = rows[:, : len(self._weights)].T @ rows + SIZE_PRECISION
        return _Known(sites, turn, signal, gram, (rows**2).sum(axis=0) + SIZE_PRECISION)

    def _rivals(self, known: _Known) -> tuple[Array, Array, Array, Array]:
        """For each leak its own pipe and a sample of its rivals, with weights that undo the sampling."""
        metres, leaks = self._evidence.metres, np.arange(len(self._weights))
        chance = _weight(known) * self._weights
        chance *= metres + (np.einsum("ij,ij->i", chance, metres) / chance.sum(axis=1))[:, None] + 1e-9
        chance[leaks, leaks] = 0
        chance += 1e-12 * chance.max() + 1e-300
        chance /= chance.sum(axis=1, keepdims=True)
        marks = leaks[:, None] + (np.arange(_RIVALS) + self._random.random((len(leaks), 1))) / _RIVALS
        drawn = (np.searchsorted(np.cumsum(chance), marks) - leaks[:, None] * chance.shape[1]).clip(
            0, chance.shape[1] - 1
        )
        rivals = np.c_[leaks, drawn]
        share = np.c_[np.ones(len(leaks)), _RIVALS * np.take_along_axis(chance, drawn, axis=1)]
        gram, weights, metres = (np.take_along_axis(one, rivals, axis=1) for one in (known.gram, self._weights, metres))
        return rivals, gram, weights / share, metres

    def _with_each(self, known: _Known, sites: Array, *pairs: Array) -> Array:
        evidence, totals = self._evidence, np.zeros(len(sites))
        seen = known.turn @ evidence.shared[:, known.sites]
        for start in range(0, len(sites), _BLOCK):
            block = sites[start : start + _BLOCK]
            # What a site adds is the part of its signal that the others' readings do not predict.
            shared = evidence.shared[:, block].astype(float)
            overlap = shared @ seen.transpose(0, 2, 1)
            deviation = np.sqrt(np.maximum(1 + (shared**2).sum(axis=2) - (overlap**2).sum(axis=2), 1))
            new = np.zeros((len(known.power), STATES, len(block)))
            new[:, : len(seen)] = (
                (evidence.signal[:, block] - overlap @ known.signal) / deviation[..., None]
            ).transpose(2, 0, 1)
            power = known.power[:, None] + np.einsum("ptc,ptc->pc", new, new)
            self._add(new, power, 1 / np.sqrt(power), *pairs, totals[start : start + _BLOCK])
        return totals / len(self._weights)


def _weight(known: _Known) -> Array:
    weight = np.maximum(known.gram, 0)
    weight *= weight
    weight /= -8 * _WIDTH * known.power
    weight += 1 + known.power[: len(weight), None] / (8 * _WIDTH)
    for _ in range(3):
        weight *= weight
    # A pipe that shows strongly explains a signal over a narrower range of sizes, and is the less likely for it.
    return np.divide(1 / np.sqrt(known.power), weight, out=weight)


def _add_distances(
    new: Array, power: Array, ease: Array, rivals: Array, gram: Array, weights: Array, metres: Array, totals: Array
) -> None:
    """Add each leak's mean distance to the total of each site. The weight is that of `_weight`; `new` has 4 states."""
    sites = len(totals)
    far, all_told = np.empty(sites), np.empty(sites)
    for i in range(rivals.shape[0]):
        far[:], all_told[:] = 0.0, 0.0
        for k in range(rivals.shape[1]):
            j, before, share, distance = rivals[i, k], gram[i, k], weights[i, k], metres[i, k]
            for c in range(sites):
                product = before + new[i, 0, c] * new[j, 0, c] + new[i, 1, c] * new[j, 1, c]
                product = max(product + new[i, 2, c] * new[j, 2, c] + new[i, 3, c] * new[j, 3, c], 0.0)
                weight = 8 * _WIDTH * power[j, c] / ((8 * _WIDTH + power[i, c]) * power[j, c] - product * product)
                weight *= weight
                weight *= weight
                weight *= weight * share * ease[j, c]
                far[c] += weight * distance
                all_told[c] += weight
        for c in range(sites):
            totals[c] += far[c] / all_told[c]
