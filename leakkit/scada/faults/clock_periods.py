"""A suspect logger's record, cut into periods in each of which its clock is off by one amount."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from leakkit.scada.faults.clock_suspects import Suspect, grid_on_stamps
from leakkit.scada.faults.interpolation import Interpolator
from leakkit.scada.faults.lags import MIN_CORRELATION, changes, standardised
from leakkit.scada.faults.viterbi import least_cost_states

# These limits are our estimates.
_JUMP_COST = 15.0  # log-likelihood that a jump of the clock must gain
_JUMP_TIME_COST = 2.0  # log-likelihood within which another time of a jump is as good
_DEGREES_OF_FREEDOM = 3  # of the Student distribution of the errors
_MIN_VARIANCE = 1e-4  # of the errors, as a share of the sensor's own
_PASSES = 2  # of cutting and fitting


@dataclass(frozen=True)
class Period:
    """The readings from `first` up to `end`, on the logger's clock, to whose times `lag` should be added."""

    first: int
    end: int
    lag: int


def find_periods(
    suspect: Suspect, references: list[Interpolator], lags: list[int]
) -> tuple[list[Period], list[tuple[int, int]]]:
    """The record cut into periods of one lag each, and for each cut the span of time in which it may lie.

    The sensor's changes are regressed on those of its `references` at each of the `lags`. The Viterbi algorithm then
    gives each row the lag that fits it best, at a cost for every jump.
    """
    sensor, step, lags = suspect.sensor, suspect.step, list(dict.fromkeys([0, *lags]))
    first, end = int(sensor.record.times[0]), int(sensor.record.times[-1]) + 1
    if len(lags) == 1:
        return [], []
    times = grid_on_stamps(sensor, first, end, step)
    own = standardised(changes(sensor, times, step))
    others = [np.column_stack([standardised(changes(one, times + lag, step)) for one in references]) for lag in lags]
    others = [np.nan_to_num(table) for table in others]
    # Every lag shares one regression, so that no lag gains by a fit of its own. It starts from the best reference.
    known, own = np.isfinite(own), np.nan_to_num(own)
    products = np.array([table[:, 0] @ own for table in others])
    weights = np.sign(products[np.argmax(np.abs(products))]) * np.eye(len(references))[0]
    variance = 1 - MIN_CORRELATION**2
    for _ in range(_PASSES):
        errors = np.column_stack([own - table @ weights for table in others]) * known[:, None]
        costs = (_DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(errors**2 / (_DEGREES_OF_FREEDOM * variance))
        states = least_cost_states(costs, np.full(len(times), _JUMP_COST))
        design = np.array(others)[states, np.arange(len(times))][known]
        weights = np.linalg.lstsq(design, own[known])[0]
        variance = max(np.mean((own[known] - design @ weights) ** 2), _MIN_VARIANCE) if known.any() else variance
    cuts = [0, *(np.flatnonzero(np.diff(states)) + 1).tolist(), len(times)]
    edges = [first, *times[cuts[1:-1]].tolist(), end]
    periods = [Period(*span, lags[states[cut]]) for span, cut in zip(pairwise(edges), cuts, strict=False)]
    jump_spans = []
    for before, cut, after in zip(cuts, cuts[1:], cuts[2:], strict=False):
        total = np.cumsum(costs[before:after, states[before]] - costs[before:after, states[cut]])
        likely = before + np.flatnonzero(total <= total.min() + _JUMP_TIME_COST)
        jump_spans.append((int(times[likely[0]]), int(times[likely[-1]]) + step))
    return periods, jump_spans
