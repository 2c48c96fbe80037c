"""Leak sizes and demands to average over, and what the sensors read in them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.errors import OptionError
from leakkit.hydraulics.response import Changes, respond
from leakkit.hydraulics.scenario import Solution
from leakkit.network.sensors import Sensor
from leakkit.placement import sites
from leakkit.placement.problem import Problem
from leakkit.search.quadrature import sparse_grid

Groups = str | Iterable[Iterable[str]]

# These limits are our estimates.
_MIN_FLOW_STD, _MIN_PRESSURE_STD = 1e-6, 1e-4  # m³/s and m; without them a reading of 0 would be perfect
_MIN_LEAK_SHARE = 0.01  # of the nominal leak, where the normal prior is cut off
_MAX_FINE_GRID_DIMENSIONS = 12  # the most for a sparse grid of level 3, whose size grows with their square


@dataclass(frozen=True, eq=False)
class Samples:
    """Sample s has the leak `flow[s]` and the demands in row `row[s]`."""

    flow: Array
    demand: Array
    row: Array
    weight: Array


class Prior:
    """A normal leak size, and normal demands that move together within each group."""

    def __init__(self, problem: Problem, state: Solution, size_cv: float, groups: Groups) -> None:
        self.problem, self.state, self.flow_std = problem, state, size_cv * problem.leak_flow
        self._demand = np.asarray(state.scenario.demand)
        group = np.where((self._demand != 0) & (problem.demand_cv > 0), _group_numbers(problem, groups), -1)
        self._group = np.unique(np.r_[-1, group], return_inverse=True)[1][1:]  # 0 for a demand that is certain
        self.n_groups = int(self._group.max())
        self._random = np.random.default_rng([problem.seed, 5])

    def nominal(self) -> Samples:
        return self._samples(np.zeros(1), np.zeros((1, self.n_groups)), np.zeros(1, dtype=int), np.ones(1))

    def monte_carlo(self, sizes: int, demands: int = 0) -> Samples:
        """Stratified samples: one leak size from each of `sizes` equally likely bands.

        Each size has a draw of the demands of its own or, if `demands` is given, is repeated under so many draws.
        """
        bands = (self._random.permutation(sizes) + self._random.random(sizes)) / sizes
        size = np.tile(special.ndtri(bands.clip(1e-12)), demands or 1)
        row = np.repeat(np.arange(demands), sizes) if demands else np.arange(sizes)
        factors = self._random.standard_normal((demands or sizes, self.n_groups))
        return self._samples(size, factors, row, np.full(len(row), 1 / len(row)))

    def sparse(self) -> Samples:
        points, weight = sparse_grid(1 + self.n_groups, 3 if self.n_groups < _MAX_FINE_GRID_DIMENSIONS else 2)
        return self._samples(points[:, 0], points[:, 1:], np.arange(len(points)), weight)

    def readings(self, sensors: Sequence[Sensor], pipes: Array, samples: Samples, more: float = 0.0) -> Array:
        """Pipes × samples × sensors, with `more` added to each leak. NaN where there is no solution."""
        changes = Changes(
            demand=samples.demand,
            leak_link=np.repeat(pipes, len(samples.flow))[:, None],
            leak_flow=np.tile(samples.flow + more, len(pipes))[:, None],
            rows=np.tile(samples.row, len(pipes)),
        )
        return respond(self.problem.net, self.state, changes, sensors).readings.reshape(len(pipes), -1, len(sensors))

    def errors(self, sensors: Sequence[Sensor], readings: Array, weight: Array, share: float, constant: bool) -> Array:
        """The standard deviation of each reading: a share of it, or if `constant` of its mean over the samples.

        This is equation 2 in docs/methods/entropy-placement.md.
        """
        least = [_MIN_FLOW_STD if one.on_link else max(self.problem.noise_m, _MIN_PRESSURE_STD) for one in sensors]
        readings = np.nan_to_num(readings)
        return np.hypot(share * ((weight @ readings)[:, None] if constant else readings), least)

    def _samples(self, size: Array, factors: Array, row: Array, weight: Array) -> Samples:
        """From standard normal values to leak sizes and demands; equation 1 in docs/methods/entropy-placement.md."""
        flow = np.maximum(self.problem.leak_flow + self.flow_std * size, _MIN_LEAK_SHARE * self.problem.leak_flow)
        scale = 1 + self.problem.demand_cv * np.pad(factors, ((0, 0), (1, 0)))[:, self._group]
        return Samples(flow, self._demand * np.maximum(scale, 0), row, weight)


def _group_numbers(problem: Problem, groups: Groups) -> Array:
    size = problem.net.n_junctions
    if isinstance(groups, str) and groups in ("independent", "together"):
        return np.arange(size) * (groups == "independent")
    if isinstance(groups, str) or not isinstance(groups, Iterable):
        raise OptionError(f"groups must be independent, together, or lists of junctions; got {groups!r}.")
    number = np.arange(size)
    for at, group in enumerate(groups):
        members = problem.net.find("junction", sites.names("A group", group))
        for twice in problem.net.node_ids[members[number[members] >= size]]:
            raise OptionError(f"Junction {twice} is in two groups.", [twice])
        number[members] = size + at
    return number
