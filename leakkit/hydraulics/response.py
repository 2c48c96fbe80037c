"""What sensors show in many scenarios around a solved state, and how their readings change."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.hydraulics.changes import Changes
from leakkit.hydraulics.derivatives import Curvature, Gradient, Linearisation, fill_gradient, second_derivatives
from leakkit.hydraulics.dispatch import BatchJob, check_law, no_solution, threads_for
from leakkit.hydraulics.kernel.sites import LeakSites
from leakkit.hydraulics.kernel.system import System
from leakkit.hydraulics.readout import sensor_positions
from leakkit.hydraulics.scenario import Solution
from leakkit.network import Network
from leakkit.network.sensors import Sensor

__all__ = ["Changes", "Curvature", "Gradient", "Response", "curvature", "linearise", "respond"]


@dataclass(frozen=True, eq=False)
class Response:
    """A row for each of S scenarios. Readings are NaN where the sensor is cut off or the scenario failed."""

    readings: Array  # S × m
    leak_flow: Array  # S × K, of the added leaks
    failed: Array  # whether the scenario has no solution
    by_epanet: Array  # whether EPANET had to solve it
    gradient: Gradient | None = None


def respond(
    net: Network,
    base: Solution,
    changes: Changes,
    sensors: Sequence[Sensor],
    *,
    gradient: bool = False,
    law: str | None = None,
    engine: str = "kernel",
    n_jobs: int | None = 1,
    most_by_epanet: float = np.inf,
) -> Response:
    """Solve each of `changes` to `base`. `law` is None for the network's own, "cheng" or "quadratic".

    With `n_jobs` None, a long job uses every core. See `BatchJob` for `most_by_epanet`.
    """
    wanted = [sensor_positions(net.model, sensors)]
    derived = sensors if gradient else None
    job = BatchJob(
        net, base.scenario, changes, wanted, law=law, sensors=derived, own_reduction=True, most_by_epanet=most_by_epanet
    )
    job.run(base, engine, threads_for(net, len(changes)) if n_jobs is None else n_jobs)
    failed = np.isin(np.arange(len(changes)), list(job.failures))
    return Response(job.tables[0], job.leak_flow, failed, job.by_epanet, job.gradient)


def linearise(
    net: Network, solution: Solution, sensors: Sequence[Sensor], *, law: str | None = None, midpoints: bool = True
) -> Gradient:
    """The derivatives of the readings in one solution. With another `law`, it is solved again in the same statuses.

    Leaving out the `midpoints` halves the work.
    """
    system, linear = _linearised(net, solution, law, midpoints)
    gradient = Gradient.blank(net, 1, len(sensors), len(solution.scenario.flow))
    fill_gradient(gradient, system, sensors, np.zeros(1, dtype=np.int64), linear)
    return Gradient(*(values[0] for values in vars(gradient).values()))


def curvature(
    net: Network, solution: Solution, sensors: Sequence[Sensor], *, law: str | None = None, midpoints: bool = True
) -> Curvature:
    """The second derivatives of the readings against the outflow of a leak at each junction and on each pipe."""
    system, linear = _linearised(net, solution, law, midpoints)
    return second_derivatives(system, sensors, linear)


def _linearised(net: Network, solution: Solution, law: str | None, midpoints: bool) -> tuple[System, Linearisation]:
    law = check_law(net, law)
    system = System(net, solution, Changes(), LeakSites.everywhere(net, midpoints), law)
    is_solved, details = system.solve_one(np.zeros(1, dtype=np.int64), np.concatenate(Linearisation.rows(system)))
    if law and not is_solved:
        raise no_solution(net, law)
    return system, Linearisation.unpack(system, details)
