"""Pareto archived dynamically dimensioned search, for whole-number variables and two objectives to minimise.

The search is that of Asadzadeh and Tolson (2013), with the discrete step of Tolson et al. (2009).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from leakkit._checks import choice, whole
from leakkit._progress import progress
from leakkit._types import Array
from leakkit.search.pareto import front_rows, hull_contributions, hypervolume_contributions

# From solutions × variables to solutions × 2 objectives, and by how much each breaks the constraints (0 if not).
Evaluate = Callable[[Array], tuple[Array, Array]]
SELECTIONS = {"hull": hull_contributions, "hypervolume": hypervolume_contributions}

_STEP_STD = 0.2  # standard deviation of a step, as a share of the variable's range (Tolson et al. 2009)
_EFFECTIVE_SHARE = 0.99  # of the chance of selection, in the effective archive size of Jahanpour's thesis
_MAX_REDRAWS = 8  # how often a solution that was evaluated before is perturbed again (our estimate)


@dataclass(frozen=True, eq=False)
class Front:
    """The feasible solutions that none found dominates, by ascending first objective."""

    solutions: Array
    objectives: Array
    effective_size: int  # the largest, over the search, of the fewest solutions with 99% of the chance of selection


def padds(
    evaluate: Evaluate,
    n_values: Array,
    budget: int,
    *,
    selection: str = "hull",
    chains: int = 1,
    start: Array | None = None,
    revisit: bool = True,
    seed: int = 0,
) -> Front:
    """Search with at most `budget` evaluations. Variable j takes the values 0 to `n_values[j]` - 1.

    Args:
        selection: Choose the solution to perturb by its contribution to the convex "hull" or the "hypervolume".
        chains: Searches that share the archive and are evaluated in one call. The published method has 1.
        start: The first solutions. By default they are random: 0.5% of the budget, and at least 5.
        revisit: Whether a solution may be evaluated twice. False suits a small space: a solution that was evaluated
            before is perturbed again, and the second half of the budget starts with all neighbours of the archive.
    """
    n_values, random = np.asarray(n_values, dtype=np.int64), np.random.default_rng(whole("seed", seed, 0))
    budget, chains = whole("budget", budget, 1), whole("chains", chains, 1)
    archive = _Archive(len(n_values), SELECTIONS[choice("selection", selection, SELECTIONS)])
    if start is None:
        start = random.integers(n_values, size=(max(budget // 200, 5), len(n_values)))
    start = np.asarray(start, dtype=np.int64)[:budget]
    archive.offer(start, *evaluate(start))
    seen = None if revisit else {one.tobytes() for one in start}
    done, total, parents = 0, budget - len(start), start[:0]
    with progress("Searching", total) as advance:
        while done < total:
            if seen is not None and 2 * done >= total and len(near := _unseen_neighbours(archive, n_values, seen)):
                near = near[: total - done]
                archive.offer(near, *evaluate(near))
                done += len(near)
                advance(len(near))
                continue
            count = min(chains, total - done)
            parents = np.concatenate([parents[:count], archive.select(max(count - len(parents), 0), random)])
            # The chance of changing each variable is equation 14 in docs/methods/published-detection.md.
            probability = 1 - math.log(done + 1) / math.log(max(total, 2))
            tried = perturb(parents, n_values, probability, random)
            if seen is not None:
                _avoid_revisits(tried, n_values, seen, random)
            parents = tried[archive.offer(tried, *evaluate(tried))]
            done += count
            advance(count)
    size = len(archive.solutions) if archive.violation == 0 else 0
    return Front(archive.solutions[:size], archive.objectives[:size], archive.effective_size)


def perturb(parents: Array, n_values: Array, probability: float, random: np.random.Generator) -> Array:
    """Change each variable with `probability`, and at least one in each row.

    The step is equation 15 in docs/methods/published-detection.md.
    """
    children, free = parents.copy(), np.flatnonzero(n_values > 1)
    if not len(free):
        return children
    picked = random.random((len(parents), len(free))) < probability
    idle = np.flatnonzero(~picked.any(axis=1))
    picked[idle, random.integers(len(free), size=len(idle))] = True
    rows, columns = picked.nonzero()
    columns = free[columns]
    old, top = parents[rows, columns], n_values[columns] - 1
    moved = old + _STEP_STD * top * random.standard_normal(len(old))
    inside = np.clip(moved, -0.5, top + 0.5)
    reflected = np.where(random.random(len(old)) < 0.5, 2 * inside - moved, inside)
    new = np.clip(np.rint(reflected), 0, top).astype(np.int64)
    other = (random.random(len(old)) * top).astype(np.int64)
    children[rows, columns] = np.where(new == old, other + (other >= old), new)
    return children


def _avoid_revisits(tried: Array, n_values: Array, seen: set[bytes], random: np.random.Generator) -> None:
    repeated = list(range(len(tried)))
    for _ in range(_MAX_REDRAWS):
        repeated = [row for row in repeated if not _is_new(tried[row], seen)]
        if not repeated:
            return
        tried[repeated] = perturb(tried[repeated], n_values, 0.0, random)
    seen.update(row.tobytes() for row in tried[repeated])


def _is_new(solution: Array, seen: set[bytes]) -> bool:
    """Whether `solution` is missing from `seen`, to which it is then added."""
    count = len(seen)
    seen.add(solution.tobytes())
    return len(seen) > count


def _unseen_neighbours(archive: "_Archive", n_values: Array, seen: set[bytes]) -> Array:
    """The neighbours not yet evaluated of the first archived solution that has any.

    A neighbour has one variable a step up or down, or one variable up and another down.
    """
    moves = np.eye(len(n_values) + 1, len(n_values), dtype=np.int64)
    for solution in archive.solutions:
        if solution.tobytes() not in archive.explored:
            archive.explored.add(solution.tobytes())
            up, down = moves[np.r_[solution < n_values - 1, True]], moves[np.r_[solution > 0, True]]
            near = (solution + up[:, None] - down).reshape(-1, len(n_values))
            if fresh := {row.tobytes(): row for row in near if row.tobytes() not in seen}:
                seen.update(fresh)
                return np.array(list(fresh.values()))
    return archive.solutions[:0]


class _Archive:
    """Every solution not dominated so far. Until one is feasible, it holds the one that is nearest to being so."""

    def __init__(self, n_variables: int, contributions: Callable[[Array], Array]) -> None:
        self.solutions, self.objectives = np.empty((0, n_variables), dtype=np.int64), np.empty((0, 2))
        self.violation, self.effective_size = math.inf, 0
        self.explored: set[bytes] = set()
        self._contributions = contributions
        self._cumulative_weights: Array | None = None

    def offer(self, solutions: Array, objectives: Array, violation: Array) -> Array:
        """Add the solutions that the archive does not dominate, and return their rows."""
        violation = np.where(np.isfinite(objectives).all(axis=1) & ~np.isnan(violation), violation, np.inf)
        rows = np.flatnonzero(violation <= 0)
        if not len(rows):
            best = np.array([violation.argmin()])
            if violation[best[0]] > self.violation:
                return rows
            self.solutions, self.objectives, self.violation = solutions[best], objectives[best], violation[best[0]]
            return best
        if self.violation > 0:
            self.solutions, self.objectives, self.violation = self.solutions[:0], self.objectives[:0], 0.0
        else:
            cheaper = np.searchsorted(self.objectives[:, 0], objectives[rows, 0], "right") - 1
            rows = rows[(cheaper < 0) | (objectives[rows, 1] < self.objectives[cheaper, 1])]
            if not len(rows):
                return rows
        size, points = len(self.objectives), np.concatenate([self.objectives, objectives[rows]])
        kept = front_rows(points)
        self.solutions, self.objectives = np.concatenate([self.solutions, solutions[rows]])[kept], points[kept]
        self._cumulative_weights = None
        return rows[kept[kept >= size] - size]

    def select(self, count: int, random: np.random.Generator) -> Array:
        """Draw `count` solutions, each with a chance in proportion to its contribution (a roulette wheel)."""
        if not count:
            return self.solutions[:0]
        if self._cumulative_weights is None:
            weights = self._contributions(self.objectives)
            self._cumulative_weights = np.cumsum(weights)
            largest_first = np.cumsum(np.sort(weights)[::-1])
            size = int(np.searchsorted(largest_first, _EFFECTIVE_SHARE * largest_first[-1])) + 1
            self.effective_size = max(self.effective_size, size)
        draws = random.random(count) * self._cumulative_weights[-1]
        return self.solutions[np.searchsorted(self._cumulative_weights[:-1], draws, "right")]
