"""Fitting the rates of all known ramps together. Each unknown is a change of one rate, in units of its `std`."""

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.causes import LEAK
from leakkit.detection.sequential.changes import Change, Ramp

Ramps = list[tuple[Change, Ramp]]
_REPAIR_STD = 0.15  # of the fall at a repair, as a measure of the leak's flow. Our estimate


def prior(ramps: Ramps, changes: list[Change]) -> tuple[Array, Array]:
    """The precision and the score before the readings. A repair shows how large a leak had grown."""
    precision, score = np.eye(len(ramps)), np.array([-ramp.rate / ramp.std for _, ramp in ramps])
    for end in changes:
        if end.undoes is not None and end.step and not end.is_listed:
            ended, std = changes[end.undoes], _REPAIR_STD * abs(end.step)
            slopes = _slopes(ramps, ended, end.start - 1) / std
            precision += np.outer(slopes, slopes)
            score -= slopes * (end.step + ended.reached(end.start - 1)) / std
    return precision, score


def rates(ramps: Ramps, precision: Array, score: Array, now: int) -> list[tuple[Ramp, float]]:
    """The most probable rates that leave no leak with a negative flow, which would let another grow too large."""
    leaks = list(dict.fromkeys(one for one, _ in ramps if one.kind == LEAK))
    slopes = np.array([_slopes(ramps, one, now) for one in leaks]).reshape(len(leaks), len(ramps))
    flows, is_held = np.array([one.reached(now) for one in leaks]), np.zeros(len(leaks), dtype=bool)
    steps = free = np.linalg.solve(precision, score)
    while (below := np.where(is_held, 0, flows + slopes @ steps)).min(initial=0) < 0:
        is_held[below.argmin()] = True
        moves = np.linalg.solve(precision, slopes[is_held].T)
        steps = free - moves @ np.linalg.lstsq(slopes[is_held] @ moves, (flows + slopes @ free)[is_held])[0]
    return [(ramp, ramp.rate + ramp.std * step) for (_, ramp), step in zip(ramps, steps.tolist(), strict=True)]


def _slopes(ramps: Ramps, change: Change, hour: int) -> Array:
    """Of the size that `change` has reached by `hour`."""
    return np.array([ramp.std * one.elapsed(hour, ramp) * (one is change) for one, ramp in ramps])
