"""The hydraulic scenario that a row of SCADA describes: its tank levels, and the states of its pumps and valves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import CLOSED, OPEN
from leakkit.hydraulics.scenario import Scenario
from leakkit.hydraulics.snapshot import running_setting
from leakkit.network import Network, graph
from leakkit.network.sensors import Sensor

_STOPPED = 0.02  # of a pump's rated flow; a meter at rest seldom reads exactly 0
_NO_FLOW = 1e-5  # m³/s


def observed_heads(net: Network, sensors: Sequence[Sensor], row: Array) -> Array:
    """The head of each reservoir and tank, or NaN where it is not measured."""
    nodes, head = net.model.nodes, np.full(len(net.node_ids) - net.n_junctions, np.nan)
    for sensor, value in zip(sensors, row, strict=True):
        if not sensor.on_link and sensor.index >= net.n_junctions and np.isfinite(value):
            ground = 0.0 if sensor.kind == "head" else nodes.elevation[sensor.index]
            head[sensor.index - net.n_junctions] = ground + value
    return head


def observed_statuses(net: Network, sensors: Sequence[Sensor], row: Array) -> dict[int, bool]:
    """Whether each link is open, from its status, or else from the flow of a pump or a link that controls switch."""
    links, switched = net.model.links, set(graph.switched(net.model).tolist())
    from_flow, stated = dict[int, bool](), dict[int, bool]()
    for sensor, value in zip(sensors, row, strict=True):
        link = sensor.index
        if not sensor.on_link or not np.isfinite(value):
            continue
        is_pump = links.kind[link] == "pump"
        if sensor.kind == "status":
            stated[link] = bool(value >= 0.5)
        elif sensor.kind == "setting" and is_pump:
            from_flow.setdefault(link, bool(value > 0))
        elif sensor.kind == "flow" and (is_pump or link in switched):
            rated = links.curves[link][:, 0].mean() if is_pump and link in links.curves else 0.0
            from_flow[link] = bool(abs(value) > max(_STOPPED * rated, _NO_FLOW))
    return from_flow | stated


def observed_scenario(net: Network, sensors: Sequence[Sensor], row: Array, unmeasured: Scenario) -> Scenario:
    """`unmeasured` with what the row measures put in. Controls do not change a link whose state is known."""
    model, time = net.model, unmeasured.time
    measured = observed_heads(net, sensors, row)
    usual = model.heads_at(time) if unmeasured.head is None else unmeasured.head
    held = dict(unmeasured.held)
    for link, is_open in observed_statuses(net, sensors, row).items():
        if model.links.kind[link] != "cv":
            running = OPEN if model.links.is_pipe[link] else running_setting(net, link, time)
            held[link] = running if is_open else CLOSED
    for sensor, value in zip(sensors, row, strict=True):
        if sensor.kind == "setting" and np.isfinite(value) and held.get(sensor.index) != CLOSED:
            held[sensor.index] = float(value)
    held = _companions(net, held) | held
    return replace(unmeasured, head=np.where(np.isnan(measured), usual, measured), held=held)


def _companions(net: Network, known: dict[int, float]) -> dict[int, float]:
    """A link that is switched at the very levels at which a known one is, such as a pump's bypass, follows that one."""
    orders: dict[int, dict[tuple[str, int, float], float]] = {}
    for control in net.model.controls:
        if control.node >= 0:
            orders.setdefault(control.link, {})[control.kind, control.node, control.trigger] = control.setting
    inferred = {}
    for leader in sorted(known.keys() & orders.keys()):
        shut = (CLOSED, 0) if net.model.links.kind[leader] == "pump" else (CLOSED,)
        fired = [trigger for trigger, setting in orders[leader].items() if (setting in shut) == (known[leader] in shut)]
        for link, own in orders.items():
            if len(fired) == 1 and len(own) > 1 and own.keys() == orders[leader].keys():
                inferred[link] = own[fired[0]]
    return inferred
