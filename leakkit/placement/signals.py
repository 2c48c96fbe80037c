"""What sensors would show of leaks, in a few states of the model's first day."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.gauges import flow_size
from leakkit.conditioning.prediction import Leaks, Predictor
from leakkit.error_model.scales import GAUGES
from leakkit.error_model.signatures import Signatures
from leakkit.hydraulics.engine import carried_settings, engine
from leakkit.hydraulics.scenario import Solution
from leakkit.hydraulics.stepping import first_day
from leakkit.network import Network, graph
from leakkit.network.sensors import Sensor
from leakkit.placement.problem import Problem

_VALUES_AT_ONCE = 4_000_000  # a memory budget
_MIN_NOISE_M = 1e-4  # the accuracy to which pressures are solved


def day_states(net: Network, count: int) -> list[Solution]:
    """Up to `count` hours, each the middle of an equal part of the day's hours sorted by demand.

    The links that controls operate are held as they are in that hour, because SCADA would show a change.
    """
    hours = first_day(net)[0]
    totals = [np.sum(one.scenario.demand) for one in hours]  # type: ignore[arg-type]
    parts = np.array_split(np.argsort(totals, kind="stable"), min(count, len(hours)))
    switched = graph.switched(net.model)
    switched = switched[net.model.links.kind[switched] != "cv"]
    middles = [hours[part[len(part) // 2]] for part in parts]
    return [engine(net).solve(replace(one.scenario, held=carried_settings(one, switched))) for one in middles]


def busy_state(net: Network) -> Solution:
    """The middle of the busiest quarter of the day, when leaks show best in pressures."""
    return day_states(net, 4)[-1]


def leak_signals(
    net: Network, state: Solution, sensors: Sequence[Sensor], places: Array, flow: float, *, at_junctions: bool = False
) -> Array:
    """Leaks × sensors: the change that `flow` lost from each pipe or junction makes. 0 where there is no solution."""
    predict = Predictor.around(net, state, sensors)
    signatures = Signatures.at(predict, predict.conditions.points, np.array([state.scenario.demand]), jacobian=False)
    result, size = np.zeros((len(places), len(sensors)), np.float32), max(1, _VALUES_AT_ONCE // len(sensors))
    for start in range(0, len(places), size):
        sites = places[start : start + size, None]
        links, nodes = (np.full(sites.shape, -1), sites) if at_junctions else (sites, None)
        change = signatures.solved(Leaks(links, np.full(sites.shape, flow), 0, nodes))[0]
        result[start : start + size] = np.nan_to_num(change[0])
    return result


def sensor_noise(problem: Problem, states: Sequence[Solution], sensors: Sequence[Sensor]) -> Array:
    """The standard deviation of one reading: the user's for pressures, and what `locate` expects for flows."""
    model = problem.net.model
    flow, inflow = (flow_size(model, np.array([getattr(one, name) for one in states])) for name in ("flow", "outflow"))
    by_kind = {"flow": GAUGES["flow"][0] * flow, "demand": GAUGES["storage"][0] * inflow}
    pressure = max(problem.noise_m, _MIN_NOISE_M)
    return np.array([by_kind[one.kind][one.index] if one.kind in by_kind else pressure for one in sensors])


def random_sample(items: Array, most: int, seed: int) -> Array:
    """All of `items`, or `most` of them drawn at random."""
    return items if len(items) <= most else np.sort(np.random.default_rng(seed).choice(items, most, replace=False))


def finite_distances(metres: Array) -> Array:
    """Places that no pipe joins get the greatest distance between any two that are joined."""
    return np.minimum(metres, metres[np.isfinite(metres)].max(initial=1.0))
