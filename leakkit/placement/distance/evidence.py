"""What a period of readings would tell of each leak, at every site, under the error model of `locate`.

A leak is seen as the change from as many reference rows, in which slow errors cancel. What is left is the mean of
the fast errors, the part of them that lasts, and shifts of demand between the two periods.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from leakkit._progress import tracked
from leakkit._types import Array
from leakkit.conditioning.prediction import Predictor
from leakkit.error_model import scales
from leakkit.error_model.customers import customers
from leakkit.hydraulics.response import Changes, respond
from leakkit.hydraulics.scenario import Solution
from leakkit.network import graph
from leakkit.network.sensors import Sensor
from leakkit.placement.problem import Problem
from leakkit.placement.signals import at_most, day_states, finite, leak_signals, sensor_noise

# Limits on the cost.
STATES = 4
_MOST_PIPES = 1200  # in the watched area, and again outside it
_DRAWS = 384  # of all errors but the sensors' own; a variance is then within √(2/384) = 7%
_DRAWS_AT_ONCE = 64
_HEAD_NOISE = scales.INPUTS["head"][0]  # m, of a tank's level


@dataclass(frozen=True, eq=False)
class Evidence:
    """Sites are the candidates and then the installed sensors. Readings are in units of each site's own noise."""

    sensors: tuple[Sensor, ...]
    installed: list[int]
    pipes: Array  # that can be blamed; the watched ones come first
    stands_for: Array  # how many pipes each of them represents
    metres: Array  # watched × pipes
    signal: Array  # states × sites × pipes
    shared: Array  # states × sites × draws: times its transpose, the covariance of errors that sites share

    def whitened(self, layout: Sequence[int]) -> tuple[Array, Array]:
        """For each state: the matrix that makes the errors at `layout` independent, and the signals after it."""
        shared = self.shared[:, layout].astype(float)
        factors = np.linalg.cholesky(shared @ shared.transpose(0, 2, 1) + np.eye(len(layout)))
        turn = linalg.inv(factors) if len(layout) else factors
        return turn, turn @ self.signal[:, layout]


def evidence(problem: Problem, rows: int) -> Evidence:
    net, model = problem.net, problem.net.model
    # A tank's change of level gives its inflow.
    tanks = [one for one in problem.installed if not one.on_link and model.nodes.kind[one.index] == "tank"]
    inflows = dict.fromkeys(Sensor("demand", one.element, one.index) for one in tanks)
    sensors = (*problem.candidates, *problem.measuring, *inflows)
    outside = np.setdiff1d(np.flatnonzero(model.links.is_pipe), problem.pipes)
    parts = [(len(part), at_most(part, _MOST_PIPES, problem.seed)) for part in (problem.pipes, outside)]
    pipes = np.concatenate([taken for _, taken in parts])
    states = day_states(net, STATES)
    # Each state has its share of the rows. Lasting errors are counted against every state, which errs on the safe side.
    averaged = np.sqrt(2 / rows + scales.PERSISTENCE**2)
    unit = (sensor_noise(problem, states, sensors) * averaged)[:, None]
    signal, shared = (np.empty((len(states), len(sensors), size), np.float32) for size in (len(pipes), _DRAWS))
    random = np.random.default_rng([problem.seed, 1])
    for at, state in tracked("Solving leaks", enumerate(states), len(states)):
        signal[at] = leak_signals(net, state, sensors, pipes, problem.leak_flow).T / (unit * len(states) ** 0.5)
        shared[at] = _errors(problem, state, sensors, averaged, random).T / (unit * _DRAWS**0.5)
    watched = np.array_split(parts[0][1], len(parts[0][1]) // 200 + 1)
    metres = np.vstack([graph.link_distances(model, some, through_valves=True)[:, pipes] for some in watched])
    stands_for = np.concatenate([np.full(len(taken), size / max(len(taken), 1)) for size, taken in parts])
    installed = list(range(len(problem.candidates), len(sensors)))
    return Evidence(sensors, installed, pipes, stands_for, np.ascontiguousarray(finite(metres)), signal, shared)


def _errors(
    problem: Problem, state: Solution, sensors: Sequence[Sensor], averaged: float, random: np.random.Generator
) -> Array:
    """Draws × sensors: how readings change between two periods when there is no new leak."""
    net, model, found = problem.net, problem.net.model, []
    metered = [one.index for one in problem.installed if one.kind == "demand"]
    people = customers(Predictor.around(net, state, (), metered).conditions)
    factors = model.factors(state.scenario.time)
    classes = people.shapes * (factors @ people.loads)[:, None]
    classes *= np.hypot(scales.CLASS_NOISE * averaged, scales.CLASS_SHIFT)
    variance = sum(((kind @ factors * problem.demand_cv * averaged) ** 2 for kind in people.kinds), 0.0)
    own = np.sqrt(variance + people.pipe_share * (scales.BACKGROUND_SHIFT * people.total) ** 2)
    # A tank at a limit would open or shut if its level moved.
    fixed = slice(model.n_junctions, None)
    level = state.head[fixed] - model.nodes.elevation[fixed]
    room = np.minimum(level - model.nodes.min_level[fixed], model.nodes.max_level[fixed] - level)
    heads = _HEAD_NOISE * averaged * ((model.nodes.kind[fixed] == "reservoir") | (room > 10 * _HEAD_NOISE))
    for _ in range(_DRAWS // _DRAWS_AT_ONCE):
        draws = [random.standard_normal((_DRAWS_AT_ONCE, len(one))) for one in (own, classes, heads)]
        draws = [np.pad(one, ((1, 0), (0, 0))) for one in draws]  # the first row has no errors
        demand = np.asarray(state.scenario.demand) + draws[0] * own + draws[1] @ classes
        changes = Changes(demand=demand, head=state.head[fixed] + draws[2] * heads)
        readings = respond(net, state, changes, sensors).readings
        found.append(np.nan_to_num(readings[1:] - readings[0]))
    return np.vstack(found)
