"""Non-negative least squares with an ℓ2 or an ℓ1 penalty: the linear step of the regularised method."""

import numpy as np
from scipy import optimize

from leakkit._types import Array

_MAX_ACTIVE_SET_STEPS = 200  # a guard: the steps end when the set of positive unknowns stays the same


class PenalisedFit:
    """Minimises |target − c · columns|² + penalty × Σ c^`power` over c ≥ 0. `columns` has a row for each c."""

    def __init__(self, columns: Array, power: int) -> None:
        values, vectors = np.linalg.eigh(columns.T @ columns)
        self._top_eigenvalue = max(float(values[-1]), 1e-300)
        self._basis, self._power = vectors[:, values >= 1e-12 * values[-1]], power
        self._columns = columns @ self._basis

    def penalty_scale(self, target: Array) -> float:
        """The penalty for ρ = 1; equation 12 in docs/methods/published-location.md.

        With ℓ2 it halves the pattern of leaks that the sensors see best. With ℓ1 it is the least that leaves no leak.
        """
        if self._power == 2:
            return self._top_eigenvalue
        return max(2 * float((self._columns @ (target @ self._basis)).max()), 1e-300)

    def solve(self, target: Array, penalty: float) -> Array:
        target = target @ self._basis
        if not (size := np.linalg.norm(target)) or not self._columns.any():
            return np.zeros(len(self._columns))
        columns, factor = self._columns / self._top_eigenvalue**0.5, size / self._top_eigenvalue**0.5
        if self._power == 2:
            return _ridge(columns, target / size, penalty / self._top_eigenvalue) * factor
        return _lasso(columns, target / size, penalty * factor / size**2) * factor


def _ridge(columns: Array, target: Array, penalty: float) -> Array:
    """Newton steps on the dual, which has an unknown for each reading: c = max(columns · dual, 0)."""
    eye = np.eye(len(target))

    def cost(dual: Array) -> float:
        return float((np.maximum(columns @ dual, 0) ** 2).sum() + penalty * dual @ dual - 2 * target @ dual)

    dual = np.zeros(len(target))
    for _ in range(_MAX_ACTIVE_SET_STEPS):
        active = columns @ dual >= 0
        proposed = np.linalg.solve(columns[active].T @ columns[active] + penalty * eye, target)
        if ((columns @ proposed >= 0) == active).all():
            return np.maximum(columns @ proposed, 0)
        step, now = proposed - dual, cost(dual)
        while cost(dual + step) >= now:
            if np.abs(step := step / 2).max() <= 1e-13 * np.abs(proposed).max():
                return np.maximum(columns @ dual, 0)
        dual = dual + step
    return np.maximum(columns @ dual, 0)


def _lasso(columns: Array, target: Array, penalty: float) -> Array:
    """Plain non-negative least squares with one more row: for small ε, (ε·Σc + penalty/2ε)² ≈ penalty·Σc + const."""
    epsilon = 1e-4 * penalty**0.5
    design = np.vstack([columns.T, np.full(len(columns), epsilon)])
    return optimize.nnls(design, np.r_[target, -penalty / (2 * epsilon)], maxiter=50 * len(columns) + 100)[0]
