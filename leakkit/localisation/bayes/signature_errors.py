"""How wrong a leak's signature may be, since it depends on pipes whose resistance is uncertain.

Sensors further along the leak's path of supply lose more head. Each step from one sensor's loss to the next arises in
the pipes between them, and is as uncertain as those are. Reference rows say little of a branch that carries no water.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from leakkit._types import Array
from leakkit.error_model.fit import Fit, Linearisation
from leakkit.error_model.scales import RESISTANCE

STEPS = 4  # the largest steps, which hold nearly all of the error; a budget of time
# Our estimates:
_MAX_STEP_ERROR = 1.0  # as a share of the step
_MAX_SHARED_RATIO = 2.0  # of the pipes' learnt error to the expected one, up to which nothing is taken off
_SENSORS_DESCRIBED = 10  # of more pressure sensors, the steps describe only a part of a signature's error


def step_error(pipe_error_ratio: float) -> float:
    """The deviation of a step as a share of its size, if the pipes' error is this multiple of the expected one.

    See equation 12 in docs/methods/bayes.md.
    """
    return min(RESISTANCE * (pipe_error_ratio - 1), _MAX_STEP_ERROR)


def largest_steps(signatures: Array, is_pressure: Array, losses: Array | None = None) -> Array:
    """From states × gauges × leaks to states × gauges × leaks × `STEPS`: each step, at the sensors beyond it.

    `losses` (states × gauges) is the head that is lost on the way to each sensor anyway, as the reference rows have
    shown. A step's square then counts only by the leak's share of all the loss between its two sensors.

    See equation 11 in docs/methods/bayes.md.
    """
    # One more gauge, which does not change, stands for the source.
    change = np.pad(np.nan_to_num(signatures) * is_pressure[:, None], ((0, 0), (0, 1), (0, 0)))
    order = np.argsort(change.mean(axis=0), axis=0, kind="stable")
    steps = np.diff(np.take_along_axis(change, order[None], axis=1), axis=1)
    if losses is not None:
        losses = np.pad(np.nan_to_num(losses) * is_pressure, ((0, 0), (0, 1)))
        between = np.sqrt(np.mean((losses[:, :, None] - losses[:, None]) ** 2, axis=0))
        added = np.abs(steps.mean(axis=0))
        steps *= np.sqrt(added / (added + between[order[:-1], order[1:]] + 1e-300))
    largest = np.argsort(-np.abs(steps.mean(axis=0)), axis=0, kind="stable")[:STEPS]
    is_above = 1.0 * (np.argsort(order, axis=0)[:, :, None] > largest.T)
    beyond = (is_above[:-1] - is_above[-1]) * is_pressure[:, None, None]
    found = np.take_along_axis(steps, largest[None], axis=1).mT[:, None] * beyond
    return np.pad(found, ((0, 0), (0, 0), (0, 0), (0, STEPS - len(largest))))


def with_shared_pipe_errors(fit: Fit, replaced: Sequence[int], pipe_error_ratio: float) -> Linearisation:
    """The fit's linearisation, less a share of what the `replaced` leaks add to the effect of the pipes' errors.

    A leak draws water through pipes that are poorly known. Leaks nearby draw through much the same pipes, so all
    candidates share that allowance. But a large allowance would let any other explanation imitate the leak. So where
    the pipes prove very uncertain, a part of it is taken off and left to each candidate's own `largest_steps`.

    See equation 10 in docs/methods/bayes.md.
    """
    described = _SENSORS_DESCRIBED / max(int((fit.conditions.kinds == "pressure").sum()), _SENSORS_DESCRIBED)
    linear, share = fit.linear, described * (1 - (_MAX_SHARED_RATIO / pipe_error_ratio) ** 2)
    if not replaced or share <= 0:
        return linear
    kept = [leak for at, leak in enumerate(linear.leaks) if at not in replaced]
    leaks = fit.as_leaks(kept, fit.state_means @ fit.shares(kept))
    solved = fit.predict(linear.states, demand=linear.demand, resistance=linear.resistance, leaks=leaks, jacobian=True)
    assert solved.jacobian is not None
    change = share * (solved.jacobian.resistance - linear.jacobian.resistance) * np.isfinite(solved.readings)[..., None]
    moved = linear.groups.of(change @ linear.resistance[:, None])[:, 0]
    slow = linear.slow.with_sensitivities({"resistance": linear.jacobian.resistance + change})
    return replace(linear, slow=slow, means=linear.means + moved)
