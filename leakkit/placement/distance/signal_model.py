"""The signal of each leak and the errors at every possible site, under the error model of `locate`.

A leak is seen as the change between two periods with equally many readings, so errors that never change cancel. What
is left is the mean of the readings' noise, the part of it that persists, and shifts of demand between the periods.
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
from leakkit.placement.signals import day_states, finite_distances, leak_signals, random_sample, sensor_noise

# Time and memory budgets:
STATES = 4  # hours that stand for the day. The compiled loop in surrogate.py is written for four
_MAX_PIPES = 1200  # in the watched area, and again outside it
_DRAWS = 384  # of all errors but the sensors' own; a variance is then within √(2/384) = 7%
_DRAWS_AT_ONCE = 64
_HEAD_NOISE = scales.INPUTS["head"][0]  # m, of a tank's level


@dataclass(frozen=True, eq=False)
class SignalModel:
    """Sites are the candidates and then the installed sensors. Readings are in units of each site's own noise."""

    sensors: tuple[Sensor, ...]
    installed: list[int]  # positions in `sensors`
    pipes: Array  # that a leak may be attributed to; the watched ones come first
    pipe_weights: Array  # how many pipes each of them represents, where they are a sample
    metres: Array  # watched × pipes
    signal: Array  # states × sites × pipes
    shared: Array  # states × sites × draws: times its transpose, the covariance of errors that sites share

    def whitened(self, layout: Sequence[int]) -> tuple[Array, Array]:
        """For each state: the matrix that makes the errors at `layout` independent, and the signals multiplied by it.

        This is equation 3 in docs/methods/placement.md.
        """
        shared = self.shared[:, layout].astype(float)
        factors = np.linalg.cholesky(shared @ shared.transpose(0, 2, 1) + np.eye(len(layout)))
        whitening = linalg.inv(factors) if len(layout) else factors
        return whitening, whitening @ self.signal[:, layout]


def signal_model(problem: Problem, rows: int) -> SignalModel:
    """For `rows` readings with the leak, and as many before it."""
    net, model = problem.net, problem.net.model
    # A tank's change of level gives its inflow.
    tanks = [one for one in problem.installed if not one.on_link and model.nodes.kind[one.index] == "tank"]
    inflows = dict.fromkeys(Sensor("demand", one.element, one.index) for one in tanks)
    sensors = (*problem.candidates, *problem.measuring, *inflows)
    outside = np.setdiff1d(np.flatnonzero(model.links.is_pipe), problem.pipes)
    parts = [(len(part), random_sample(part, _MAX_PIPES, problem.seed)) for part in (problem.pipes, outside)]
    pipes = np.concatenate([taken for _, taken in parts])
    states = day_states(net, STATES)
    # This is equation 1 in docs/methods/placement.md. Each of T states has 1/T of the rows, and so T times this
    # variance. Errors that persist are multiplied alike, which makes up for treating the states as independent.
    averaging = np.sqrt(2 / rows + scales.PERSISTENCE**2)
    unit = (sensor_noise(problem, states, sensors) * averaging)[:, None]
    signal, shared = (np.empty((len(states), len(sensors), size), np.float32) for size in (len(pipes), _DRAWS))
    random = np.random.default_rng([problem.seed, 1])
    for at, state in tracked("Solving leaks", enumerate(states), len(states)):
        signal[at] = leak_signals(net, state, sensors, pipes, problem.leak_flow).T / (unit * len(states) ** 0.5)
        shared[at] = _error_draws(problem, state, sensors, averaging, random).T / (unit * _DRAWS**0.5)
    watched = np.array_split(parts[0][1], len(parts[0][1]) // 200 + 1)
    metres = np.vstack([graph.link_distances(model, some, through_valves=True)[:, pipes] for some in watched])
    pipe_weights = np.concatenate([np.full(len(taken), size / max(len(taken), 1)) for size, taken in parts])
    installed = list(range(len(problem.candidates), len(sensors)))
    return SignalModel(
        sensors, installed, pipes, pipe_weights, np.ascontiguousarray(finite_distances(metres)), signal, shared
    )


def _error_draws(
    problem: Problem, state: Solution, sensors: Sequence[Sensor], averaging: float, random: np.random.Generator
) -> Array:
    """Draws × sensors: the change between the periods with no leak; equation 2 in docs/methods/placement.md."""
    net, model, found = problem.net, problem.net.model, []
    metered = [one.index for one in problem.installed if one.kind == "demand"]
    demands = customers(Predictor.around(net, state, (), metered).conditions)
    factors = model.factors(state.scenario.time)
    classes = demands.shapes * (factors @ demands.loads)[:, None]
    classes *= np.hypot(scales.CLASS_NOISE * averaging, scales.CLASS_SHIFT)
    variance = sum(((kind @ factors * problem.demand_cv * averaging) ** 2 for kind in demands.kinds), 0.0)
    own = np.sqrt(variance + demands.pipe_share * (scales.BACKGROUND_SHIFT * demands.total) ** 2)
    # A tank at a limit would open or shut if its level moved.
    fixed = slice(model.n_junctions, None)
    level = state.head[fixed] - model.nodes.elevation[fixed]
    room = np.minimum(level - model.nodes.min_level[fixed], model.nodes.max_level[fixed] - level)
    heads = _HEAD_NOISE * averaging * ((model.nodes.kind[fixed] == "reservoir") | (room > 10 * _HEAD_NOISE))
    for _ in range(_DRAWS // _DRAWS_AT_ONCE):
        draws = [random.standard_normal((_DRAWS_AT_ONCE, len(one))) for one in (own, classes, heads)]
        draws = [np.pad(one, ((1, 0), (0, 0))) for one in draws]  # the first row has no errors
        demand = np.asarray(state.scenario.demand) + draws[0] * own + draws[1] @ classes
        changes = Changes(demand=demand, head=state.head[fixed] + draws[2] * heads)
        readings = respond(net, state, changes, sensors).readings
        found.append(np.nan_to_num(readings[1:] - readings[0]))
    return np.vstack(found)
