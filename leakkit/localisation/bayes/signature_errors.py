"""How wrong a leak's signature may be, since it depends on pipes whose resistance is uncertain; docs/bayes.md.

Sensors further along the leak's path of supply lose more head. Each step from one sensor's loss to the next arises in
the pipes between them, and is as uncertain as those are. Reference rows say little of a branch that carries no water.
"""

import numpy as np

from leakkit._types import Array

STEPS = 4  # the largest steps, which hold nearly all of the error; a budget of time


def largest_steps(signatures: Array, is_pressure: Array) -> Array:
    """From states × gauges × leaks to states × gauges × leaks × `STEPS`: each step, at the sensors beyond it."""
    # One more gauge, which does not change, stands for the source.
    change = np.pad(np.nan_to_num(signatures) * is_pressure[:, None], ((0, 0), (0, 1), (0, 0)))
    order = np.argsort(change.mean(axis=0), axis=0, kind="stable")
    steps = np.diff(np.take_along_axis(change, order[None], axis=1), axis=1)
    largest = np.argsort(-np.abs(steps.mean(axis=0)), axis=0, kind="stable")[:STEPS]
    is_above = 1.0 * (np.argsort(order, axis=0)[:, :, None] > largest.T)
    beyond = (is_above[:-1] - is_above[-1]) * is_pressure[:, None, None]
    found = np.take_along_axis(steps, largest[None], axis=1).mT[:, None] * beyond
    return np.pad(found, ((0, 0), (0, 0), (0, 0), (0, STEPS - len(largest))))
