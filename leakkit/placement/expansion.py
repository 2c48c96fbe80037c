"""Placement for the leak expansion distance (Sarrate, Nejjari and Blesa, section 3.3).

A leak's expansion set holds the leaks whose signals are within an angle of its own, and its expansion distance is
that of the farthest of them. A leak that no sensor responds to at all could be anywhere, so its set holds every leak.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from leakkit._checks import choice, number
from leakkit._compile import compiled
from leakkit._types import Array
from leakkit.errors import OptionError
from leakkit.network import Network, graph
from leakkit.placement import reduction
from leakkit.placement.layout_search import best_layouts
from leakkit.placement.problem import Choice, Problem, sample_note
from leakkit.placement.signals import finite_distances
from leakkit.search.subsets import Limits, every_subset, farthest_first

_ANGLES = (10, 20, 30, 40, 50, 60)  # degrees (the paper's section 4.5)
_NUMBA_TYPES = "f8[::1](f8[:,::1], i8[:,::1], f8[:,::1], b1[::1], f8, f8[:,::1], f8[::1], f8, f8)"


def choose(
    problem: Problem,
    *,
    angles: Iterable[float] = _ANGLES,
    threshold: float = 1.0,
    metric: str = "map",
    search: str = "auto",
    reduce_to: int = reduction.REDUCE_TO,
) -> Choice:
    """Detect as many leaks as possible, and then minimise the expansion distance, averaged over leaks and angles.

    Args:
        angles: In degrees.
        threshold: The least signal that counts as detected, as a multiple of the sensor's noise.
        metric: "map" for straight lines, as in the paper, or "pipes" for the way along them.
        search, reduce_to: As for `structural`.
    """
    objective = Objective(problem, angles=angles, threshold=threshold, metric=metric)
    found, notes = best_layouts(problem, objective, lambda: objective.signal, search, reduce_to), objective.notes
    if missed := 1 - found.best.figures["detectable"]:
        notes.append(f"These sensors do not detect {missed:.1%} of the leaks; no layout that was tried detects more.")
    return replace(found, notes=(*found.notes, *notes))


def map_distances(net: Network, junctions: Array) -> Array | None:
    """Metres between junctions in straight lines, or None without coordinates.

    A map has no unit, so it is scaled by the median ratio of the pipes' lengths to their drawn lengths.
    """
    xy, links = net.model.nodes.xy, net.model.links
    drawn = np.linalg.norm(xy[links.start] - xy[links.end], axis=1)
    shown = links.is_pipe & (drawn > 0)
    if not shown.any() or np.isnan(xy[junctions]).any():
        return None
    return cdist(xy[junctions], xy[junctions]) * np.median(links.length[shown] / drawn[shown])


class Expansion:
    """The expansion distance of layouts, for given signals and distances between the leaks.

    `signal` is sensors × leaks. Its first `candidates` rows can be chosen, and the rest are installed.
    """

    def __init__(
        self, signal: Array, candidates: int, metres: Array, angles: Sequence[float], threshold: float
    ) -> None:
        # With far-apart leaks first, `_layout_values` can drop a poor layout early.
        order = farthest_first(lambda leak: metres[leak], len(metres), int(metres.max(axis=0).argmax()))
        self._signal, self._metres = (np.ascontiguousarray(one[:, order]) for one in (signal, metres[order]))
        self._installed, self._threshold = list(range(candidates, len(signal))), threshold
        self._cosines, self._penalty = np.cos(np.radians(angles)), metres.max() + 1.0
        self._layout_values = compiled(_layout_values, _NUMBA_TYPES)

    def value(self, layout: Sequence[int]) -> float:
        """The expansion distance, plus a penalty above any distance for each leak that is not detected."""
        return float(self._values_with(layout, np.zeros((1, 0), dtype=np.int64))[0])

    def extend(self, layout: Sequence[int], sites: Array) -> Array:
        return self._values_with(layout, sites[:, None])

    def exact(self, sites: Array, limits: Limits, start: list[int]) -> list[int]:
        best, lowest = start, self.value(sites[start].tolist())
        for layouts in every_subset(limits, limits.count):
            values = self._values_with([], sites[layouts], lowest)
            if values.min(initial=np.inf) < lowest:
                best, lowest = layouts[values.argmin()].tolist(), values.min()
        return best

    def figures(self, layout: Sequence[int]) -> dict[str, float]:
        """These are equations 14 to 16 in docs/methods/placement.md."""
        signal = self._signal[[*self._installed, *layout]]
        length, leaks = np.linalg.norm(signal, axis=0), len(self._metres)
        unit = signal / np.where(length > 0, length, 1)
        cosine = unit.T @ unit
        cosine[length == 0] = 1
        np.fill_diagonal(cosine, 1)
        sets = [cosine > least for least in self._cosines]
        correlated = np.mean([(within | within.T).sum() - leaks for within in sets])
        return {
            "expansion_distance_m": float(np.mean([(self._metres * within).max(axis=1) for within in sets])),
            "correlated_pairs_percent": 100 * float(correlated) / (leaks * (leaks - 1)) if leaks > 1 else np.nan,
            "detectable": float((np.abs(signal) >= self._threshold).any(axis=0).mean()),
        }

    def _values_with(self, layout: Sequence[int], additions: Array, ceiling: float = np.inf) -> Array:
        """The value of `layout` with each row of `additions`, or infinity where it is above one that came before."""
        fixed = self._signal[[*self._installed, *layout]]
        seen = (np.abs(fixed) >= self._threshold).any(axis=0)
        additions, gram = np.ascontiguousarray(additions, dtype=np.int64), fixed.T @ fixed
        return self._layout_values(
            self._signal, additions, gram, seen, self._threshold, self._metres, self._cosines, self._penalty, ceiling
        )


class Objective(Expansion):
    """The expansion distance of leaks at the watched junctions."""

    def __init__(
        self, problem: Problem, *, angles: Iterable[float] = _ANGLES, threshold: float = 1.0, metric: str = "map"
    ) -> None:
        angles = [number("An angle", one, 0, 90, above=True) for one in (angles if np.iterable(angles) else [angles])]
        if not angles:
            raise OptionError("angles must hold at least one angle.")
        threshold, net = number("threshold", threshold, 0), problem.net
        leaks, self.signal = reduction.sensitivities(problem)
        self.notes = sample_note(len(leaks), len(problem.junctions), "junctions")
        metres = map_distances(net, leaks) if choice("metric", metric, ("map", "pipes")) == "map" else None
        if metres is None:
            self.notes += ["The network lacks coordinates, so distances are along pipes."] if metric == "map" else []
            metres = finite_distances(graph.node_distances(net.model, leaks, through_valves=True)[:, leaks])
        super().__init__(self.signal, len(problem.candidates), metres, angles, threshold)


def _layout_values(
    signal: Array,
    layouts: Array,
    gram: Array,
    seen: Array,
    threshold: float,
    metres: Array,
    cosines: Array,
    penalty: float,
    ceiling: float,
) -> Array:
    """The value of each layout, or infinity once it exceeds `ceiling` or an earlier layout's. Compiled by Numba.

    Leaks join the others' expansion sets one at a time, so a value only grows, and most layouts are dropped early.
    """
    leaks, values = len(metres), np.full(len(layouts), np.inf)
    scale, cosine, strongest = np.empty(leaks), np.empty(leaks), np.empty(leaks)
    farthest, widest, squared_norm = np.empty((len(cosines), leaks)), np.zeros(leaks), np.empty(leaks)
    for i in range(leaks):
        squared_norm[i] = gram[i, i]
        for j in range(leaks):
            widest[j] = max(widest[j], metres[i, j])
    for at in range(len(layouts)):
        for j in range(leaks):
            scale[j], strongest[j] = squared_norm[j], 0.0
        for sensor in layouts[at]:
            for j in range(leaks):
                scale[j] += signal[sensor, j] ** 2
                strongest[j] = max(strongest[j], abs(signal[sensor, j]))
        missed = 0
        for j in range(leaks):
            missed += (not seen[j]) & (strongest[j] < threshold)
        if missed * penalty > ceiling:
            continue
        for j in range(leaks):
            scale[j] = 1 / np.sqrt(scale[j]) if scale[j] > 0 else 0.0
        for angle in range(len(cosines)):
            for j in range(leaks):
                farthest[angle, j] = 0.0 if scale[j] > 0 else widest[j]
        next_check = 4
        for i in range(leaks):
            for j in range(leaks):
                cosine[j] = gram[i, j]
            for sensor in layouts[at]:
                first = signal[sensor, i]
                for j in range(leaks):
                    cosine[j] += first * signal[sensor, j]
            first = scale[i]
            for j in range(leaks):
                cosine[j] *= first * scale[j]
            for angle in range(len(cosines)):
                least = cosines[angle]
                for j in range(leaks):
                    distance, before = metres[i, j], farthest[angle, j]
                    farthest[angle, j] = max(before, distance if cosine[j] > least else 0.0)
            if i + 1 in (next_check, leaks):
                total = 0.0
                for angle in range(len(cosines)):
                    for j in range(leaks):
                        total += farthest[angle, j]
                next_check, value = next_check + next_check // 2, missed * penalty + total / farthest.size
                if value > ceiling:
                    break
                if i + 1 == leaks:
                    values[at] = ceiling = value
    return values
