"""The Viterbi algorithm, which finds when a clock jumped and when an unsigned flow changed direction."""

import numpy as np

from leakkit._compile import compiled
from leakkit._types import Array


def least_cost_states(costs: Array, switching: Array) -> Array:
    """The state in each row, such that the total cost is least.

    `costs` is rows × states. `switching` is, for each row, the cost of having another state than in the row before.
    """
    path = np.zeros(len(costs), np.int64)
    given = (np.require(one, float, ["C", "W"]) for one in (costs, switching))
    compiled(_viterbi, "void(f8[:, ::1], f8[::1], i8[::1])", exact=True)(*given, path)
    return path


def _viterbi(costs: Array, switching: Array, path: Array) -> None:
    rows, states = costs.shape
    totals, came_from = np.zeros((2, states)), np.zeros((rows, states), np.int8)
    for row in range(rows):
        before, now = totals[row % 2], totals[1 - row % 2]
        for state in range(states):
            origin, least = state, before[state]
            for other in range(states):
                if row and before[other] + switching[row] < least:
                    origin, least = other, before[other] + switching[row]
            came_from[row, state], now[state] = origin, costs[row, state] + least
    for state in range(states):
        if totals[rows % 2, state] < totals[rows % 2, path[-1]]:
            path[-1] = state
    for row in range(rows - 1, 0, -1):
        path[row - 1] = came_from[row, path[row]]
