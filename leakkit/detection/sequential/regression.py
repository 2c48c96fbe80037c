"""Weighted least squares of many series on the same regressors, each series with gaps of its own."""

import numpy as np

from leakkit._types import Array

_RIDGE = 1e-6  # in rows of weight 1; it only keeps collinear regressors solvable
_LEAST_INFORMATION = 1e-3  # in rows of weight 1, a thousand ridges; below it a profile is one of the regressors


def _normal(design: Array, values: Array, weight: Array) -> tuple[Array, Array, Array, Array]:
    """For each pattern of gaps its weights, weighted design and inverse normal matrix; and each series' pattern."""
    seen, weights, which = np.isfinite(values.T), weight[None], np.zeros(values.shape[1], dtype=int)
    if not seen.all():
        patterns: dict[bytes, int] = {}
        which = np.array([patterns.setdefault(one.tobytes(), len(patterns)) for one in seen], dtype=int)
        weights = seen[np.unique(which, return_index=True)[1]] * weight
    weighed = design.T * weights[:, None]
    return weights, weighed, np.linalg.inv(weighed @ design + _RIDGE * np.eye(design.shape[1])), which


def residuals(design: Array, values: Array, weight: Array) -> Array:
    weights, _, inverse, which = _normal(design, values, weight)
    moments = (np.nan_to_num(values.T) * weights[which]) @ design
    return values - design @ (inverse[which] @ moments[..., None])[..., 0].T


def contrasts(design: Array, values: Array, weight: Array, profiles: Array, load: Array) -> tuple[Array, Array, Array]:
    """Add each of `profiles` (rows × profiles) to the regressors in turn.

    Gives its coefficient and its information, as profiles × series, and the load at which it is in effect measured.
    """
    weights, weighed, inverse, which = _normal(design, values, weight)
    residual = profiles - design @ (inverse @ (weighed @ profiles))
    weighted = residual * weights[..., None]
    information = (weighted * residual).sum(axis=1) + _RIDGE
    filled, score = np.where(np.isnan(values), 0, values), np.empty((profiles.shape[1], values.shape[1]))
    for pattern, one in enumerate(weighted):
        score[:, which == pattern] = one.T @ filled[:, which == pattern]
    score *= information[which].T > _LEAST_INFORMATION
    best = information.sum(axis=1).argmax()
    return score / information[which].T, information[which].T, load @ (weighted[best] * profiles) / information[best]


def nuisance_contrasts(
    design: Array, values: Array, weight: Array, profiles: Array, nuisances: Array, precision: Array
) -> tuple[Array, Array]:
    """The same for one series, where each profile has a nuisance regressor with a prior of that `precision`."""
    weights, weighed, inverse, _ = _normal(design, values[:, None], weight)
    own, other = (one - design @ (inverse[0] @ (weighed[0] @ one)) for one in (profiles, nuisances))
    shared = weights[0] @ (own * other)
    share = shared / (weights[0] @ other**2 + precision + _RIDGE)
    information = (weights[0] @ own**2 - share * shared).clip(0) + _RIDGE
    score = (weights[0] * np.nan_to_num(values)) @ (own - share * other)
    return score * (information > _LEAST_INFORMATION) / information, information
