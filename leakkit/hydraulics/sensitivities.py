"""How readings change with leaks and with the resistance of pipes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from leakkit._checks import choice, number, whole
from leakkit._progress import tracked
from leakkit._types import Array
from leakkit.errors import OptionError
from leakkit.hydraulics.dispatch import check_law
from leakkit.hydraulics.engine import Engine, engine
from leakkit.hydraulics.leaks import Leak, LeakSet
from leakkit.hydraulics.response import curvature, linearise
from leakkit.hydraulics.scenario import Outflow, Solution, read
from leakkit.hydraulics.snapshot import scenario_at, warn_cut_off
from leakkit.network import Network, load
from leakkit.network.sensors import Sensor, find_sensors

# In m³/s, or in log resistance: small enough for a straight line, and large enough to stand out from EPANET's
# rounding. benchmarks/sensitivity.py checks them against the adjoint method.
_STEPS = {"outflow": 1e-5, "midpoint": 1e-5, "resistance": 1e-2}
_ACCURACY = 1e-8  # the tightest that EPANET accepts


def sensitivity(
    net: Network,
    sensors: Iterable[str] | str,
    *,
    against: str = "outflow",
    order: int = 1,
    method: str = "adjoint",
    step: float | None = None,
    law: str | None = None,
    time: float = 0,
    levels: Mapping[str, float] | None = None,
    statuses: Mapping[str, Any] | None = None,
    settings: Mapping[str, float] | None = None,
    demands: Mapping[str, float] | pd.Series | None = None,
    leaks: Leak | Iterable[Leak] = (),
) -> pd.DataFrame:
    """The derivative of each sensor's reading (m or m³/s) in the snapshot that `solve` gives.

    Args:
        sensors: IDs, or "kind:ID". A junction means its pressure, and a link its flow.
        against: "outflow" (m³/s) at each junction, outflow at each pipe's "midpoint", or the natural logarithm of
            each pipe's "resistance" to friction.
        order: 2 gives second derivatives against an outflow.
        method: "adjoint" is exact while no status changes. "differences" solves EPANET again for each column.
        step: For "differences", the size of a one-sided step, such as a leak of 0.0016 m³/s. Without it the step is
            small and taken to both sides.
        law: "cheng" or "quadratic" in place of the network's own head-loss formula.
        net, time, levels, statuses, settings, demands, leaks: As for `solve`.

    Returns:
        A row per sensor and a column per junction or pipe. It is NaN for those that closed links cut off.

    Raises:
        OptionError: If a sensor is unknown, or the options do not go together.
        HydraulicError: If the snapshot has no solution.

    Example:
        >>> jacobian = leakkit.sensitivity(net, ["pressure:119", "flow:60"])
    """
    net = load(net)
    names = [sensors] if isinstance(sensors, str) or not isinstance(sensors, Iterable) else list(sensors)
    found, law = find_sensors(net, names), check_law(net, law)
    _check_options(against, order, method, step, law)
    scenario = scenario_at(net, time, levels=levels, statuses=statuses, settings=settings, demands=demands)
    solution = engine(net).solve(replace(scenario, leaks=LeakSet(net, leaks).at(time)))
    warn_cut_off(net, solution.cut_off)
    links = net.model.links
    if against == "outflow":
        columns, ids, is_void = np.arange(net.n_junctions), net.junction_ids, solution.cut_off
    else:
        columns, ids = np.flatnonzero(links.is_pipe), net.pipe_ids
        is_void = solution.cut_off[links.end] & (against == "midpoint")
    if method == "adjoint":
        derive = linearise if order == 1 else curvature
        values = getattr(derive(net, solution, found, law=law, midpoints=against == "midpoint"), against)[:, columns]
    else:
        values = differences(net, solution, found, against, columns, step)
    values[:, is_void[columns]] = np.nan
    labels = [name.label if isinstance(name, Sensor) else str(name) for name in names]
    return pd.DataFrame(values, pd.Index(labels, name="sensor"), ids, copy=False)


def differences(
    net: Network, solution: Solution, sensors: Sequence[Sensor], against: str, columns: Array, step: float | None
) -> Array:
    """Sensors × `columns`, by solving EPANET with each junction or pipe changed in turn.

    This is equation 34 in docs/methods/solver.md.
    """
    solver, values = Engine(net), np.empty((len(sensors), len(columns)))
    high, low = (_STEPS[against], -_STEPS[against]) if step is None else (step, 0.0)

    def readings(column: int, size: float) -> Array:
        scenario = solution.scenario
        if against == "resistance":
            solver.session.scale_length(column, np.exp(size))  # under every law, friction grows with length
        else:
            leak = Outflow(node=column, flow=size) if against == "outflow" else Outflow(link=column, flow=size)
            scenario = replace(scenario, leaks=(*scenario.leaks, leak))
        solved = solver.solve(scenario, accuracy=_ACCURACY)
        if against == "resistance":
            solver.session.scale_length(column, 1.0)
        return read(net.model, solved, sensors)

    # Splitting a pipe moves its background leakage, so a midpoint needs a reference of its own.
    shared = readings(columns[0], 0.0) if low == 0 and against != "midpoint" and len(columns) else None
    for at, column in tracked("Differences", enumerate(columns.tolist()), len(columns)):
        values[:, at] = readings(column, high) - (readings(column, low) if shared is None else shared)
    return values / (high - low)


def _check_options(against: str, order: int, method: str, step: float | None, law: str | None) -> None:
    choice("against", against, _STEPS)
    is_adjoint = choice("method", method, ("adjoint", "differences")) == "adjoint"
    if whole("order", order, 1, 2) == 2 and (against == "resistance" or not is_adjoint):
        raise OptionError("Second derivatives are against an outflow or a midpoint, by method='adjoint'.")
    if step is not None and is_adjoint:
        raise OptionError("step is for method='differences'.")
    if step is not None:
        number("step", step, 0, 10, above=True)
    if law and not is_adjoint:
        raise OptionError(f"EPANET does not have the {law} law; use method='adjoint'.")
