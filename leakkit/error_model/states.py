"""Sorting rows into states, at which the hydraulics are linearised, and states into groups."""

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions, averaging_matrix
from leakkit.conditioning.grouping import group, standardised
from leakkit.conditioning.readings import elapsed_seconds
from leakkit.epanet.model import DAY

# Budgets of time and memory:
_MIN_STATES, MAX_STATES, _MAX_DERIVATIVES = 8, 56, 4e7  # the last is for all states together
_MAX_STATE_FACTOR = 4
_MIN_GROUPS, _MAX_GROUPS, _MAX_GROUP_MEANS = 4, 32, 460  # the last is groups × gauges
_MAX_GROUP_MEANS_BY_TIME = 760  # lasting errors are learnt from how groups differ, which takes more of them
# Our estimates. Each is a weight in grouping rows, beside that of one pump's flow.
_LOAD_WEIGHT = 2.0  # of the total demand, and of all readings together
_TIME_WEIGHT = 4.0  # of the logarithm of the days from the change


def states_needed(conditions: Conditions) -> int:
    """The number of states to use. Switching pumps need more: a mean of rows with different pumps is like none."""
    switched = sum(one.kind == "flow" and bool(np.ptp(one.values) or one.unknown.any()) for one in conditions.inputs)
    return int(MAX_STATES * np.clip(switched / 2, 1, _MAX_STATE_FACTOR))


def states_and_groups(conditions: Conditions, suspect: Array, most: int, *, by_time: bool) -> tuple[Array, Array]:
    """Each row's state and each state's group. Those of the reference rows come first.

    `by_time` also keeps rows apart that are far apart in time.
    """
    net, points, gauges = conditions.net, conditions.points, len(conditions.gauges)
    most = int(np.clip(_MAX_DERIVATIVES / (gauges * (len(net.node_ids) + 3 * len(net.link_ids))), _MIN_STATES, most))
    load = points.factors @ np.abs(net.model.base_demands).sum(axis=0)
    flows = [at for at, one in enumerate(conditions.inputs) if one.kind != "head"]
    operation = np.c_[_LOAD_WEIGHT * standardised(load[:, None]), standardised(points.inputs[:, flows])]
    count = np.clip(_MAX_GROUP_MEANS // gauges, _MIN_GROUPS, _MAX_GROUPS)
    if by_time:
        operation = np.c_[operation, _TIME_WEIGHT * _log_days(elapsed_seconds(conditions.index), suspect)]
        count = np.clip(_MAX_GROUP_MEANS_BY_TIME // gauges, _MIN_GROUPS, MAX_STATES)
    readings = standardised(conditions.observed[:, conditions.is_sensor])
    # Each period gets its share of states and groups, however few rows it has.
    weights = 1 / np.bincount(suspect)[suspect.astype(int)]
    keys = suspect * len(conditions.regimes) + points.regime
    state = group(np.c_[operation, readings * _LOAD_WEIGHT / np.sqrt(max(readings.shape[1], 1))], keys, most, weights)
    first = np.unique(state, return_index=True)[1]
    features = np.c_[averaging_matrix(state) @ operation, np.eye(len(conditions.regimes))[points.regime[first]]]
    return state, group(features, suspect[first].astype(int), int(count), np.bincount(state, weights))


def _log_days(time: Array, suspect: Array) -> Array:
    """Time on a scale that is finest near the start and the end of the suspect rows, where drift is least."""
    edges = time[np.flatnonzero(np.diff(suspect))] if 0 < suspect.sum() < len(suspect) else time[:1]
    return sum(np.arcsinh((time - edge) / DAY) for edge in edges) / np.sqrt(len(edges))
