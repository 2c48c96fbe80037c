"""One of EPANET's solutions as the kernel's starting point."""

import numpy as np

from leakkit._types import Array
from leakkit.epanet.codes import Status
from leakkit.epanet.model import OPEN, Model
from leakkit.epanet.units import FOOT
from leakkit.hydraulics.kernel import tables
from leakkit.hydraulics.kernel.devices import as_speed
from leakkit.hydraulics.kernel.reduction import ReducedNetwork
from leakkit.hydraulics.scenario import Solution


def link_settings(model: Model, solution: Solution, controlled: list[int]) -> Array:
    """Each link's setting in a solution, in the kernel's form.

    EPANET reports a valve with no setting as having a setting of 0. The scenario tells the two apart, unless the valve
    is among the `controlled` links.
    """
    links, initial = model.links, model.links.setting.copy()
    for link, value in solution.scenario.settings(model).items():
        initial[link] = value
    is_zero = (initial == 0) & ~np.isfinite(solution.setting)
    is_zero[[*solution.scenario.flow, *controlled]] = False
    return as_speed(links.kind == "pump", np.where(is_zero, 0.0, solution.setting))


def start_line(model: Model, reduced: ReducedNetwork, solution: Solution, setting: Array) -> Array:
    """A line of the start table: flows of edges, heads of kept nodes, and statuses and settings of devices."""
    links, graph, split, devices = model.links, reduced.graph, reduced.split, reduced.devices
    status = _statuses(model, reduced, solution, setting)
    lost = np.zeros(len(links.id) + 1)
    np.add.at(lost, [leak.link for leak in solution.scenario.leaks], solution.leak_flow)
    is_first_open, is_second_open = status[split] > tables.CLOSED, status[len(links.id) :] > tables.CLOSED
    flow = np.concatenate([solution.flow, (solution.flow[split] * is_first_open - lost[split]) * is_second_open])
    share = np.where(is_first_open, np.where(is_second_open, 0.5, 1.0), 0.0)
    middle = share * solution.head[links.start[split]] + (1 - share) * solution.head[links.end[split]]
    leading = graph.pipes[graph.edges["first"][: reduced.chains]]
    return np.concatenate(
        [
            leading["sign"] * flow[leading["link"]],
            flow[devices["link"][: len(graph.edges) - reduced.chains]],
            np.concatenate([solution.head, middle])[graph.kept],
            status[devices["link"]],
            np.concatenate([setting, np.full(len(split), OPEN)])[devices["link"]],
        ]
    )


def _statuses(model: Model, reduced: ReducedNetwork, solution: Solution, setting: Array) -> Array:
    """The status of each link and second half, from what EPANET reports of whole links."""
    links, split, head = model.links, reduced.split, solution.head
    status = np.concatenate([solution.status, np.full(len(split), tables.OPEN)])
    whole, is_pump = status[: len(links.id)], links.kind == "pump"
    # EPANET also reports a running pump as unable to lift, if its flow is a little below zero.
    whole[is_pump & (solution.flow != 0) & (whole != tables.CLOSED) & (whole != tables.TANK_CLOSED)] = tables.OPEN
    whole[whole == float(Status.OVER_FLOW)] = tables.OPEN
    # With next to no flow, EPANET takes a running pump of constant power for a closed link.
    pumps = reduced.devices[reduced.devices["law"] == tables.CONSTANT_POWER]
    flow, speed = solution.flow[pumps["parent"]], np.maximum(setting[pumps["parent"]], 0)
    is_stalled = pumps["factor"] * speed**3 > tables.BIG * FOOT / model.units.cfs_si * flow * abs(flow)
    whole[pumps["parent"][is_stalled]] = tables.TANK_CLOSED
    # A full or empty tank at the end of a split pipe closes the second half, not the first.
    for half in np.flatnonzero(whole[split] == tables.TANK_CLOSED).tolist():
        if (device := reduced.device_of[len(links.id) + half]) >= 0:
            start, end, limits = head[links.start[split[half]]], head[links.end[split[half]]], reduced.devices[device]
            if end >= limits["end_full"] if start >= end else end <= limits["end_empty"]:
                whole[split[half]], status[len(links.id) + half] = tables.OPEN, tables.TANK_CLOSED
    return status
