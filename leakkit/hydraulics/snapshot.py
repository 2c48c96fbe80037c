"""The state of a network at one time."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from leakkit._checks import choice, first_few, number, warn
from leakkit._shown import Shown
from leakkit._types import Array
from leakkit.epanet.model import CLOSED, OPEN
from leakkit.errors import OptionError
from leakkit.hydraulics.engine import carried_settings, engine
from leakkit.hydraulics.leaks import Leak, LeakSet
from leakkit.hydraulics.scenario import Scenario, quantities
from leakkit.hydraulics.stepping import MAX_TIME, steps
from leakkit.network import Network, graph, load
from leakkit.network.network import by_id

_STATUS_WORDS: dict[Any, str] = {1: "open", 0: "closed"}


@dataclass(frozen=True, eq=False, repr=False)
class State(Shown):
    """A solved snapshot, as Series by ID in SI units.

    Attributes:
        time: The model time (s).
        head: By node (m). It is NaN where closed links cut a node off from every source.
        pressure: By node (m), and NaN in the same places. A tank's pressure is its level.
        demand: What leaves at each node (m³/s), with emitters and background leakage but without `leaks`. For a tank or
            reservoir it is the net inflow.
        flow: By link (m³/s), from its start node to its end node. In a pipe with a leak it is the flow at the start.
        status: Whether each link is open.
        leaks: The outflow of each leak that was given (m³/s), by its pipe or junction.
        net: The network.
    """

    time: float
    head: pd.Series
    pressure: pd.Series
    demand: pd.Series
    flow: pd.Series
    status: pd.Series
    leaks: pd.Series
    net: Network

    def __repr__(self) -> str:
        span = f"{self.pressure.min():.1f} to {self.pressure.max():.1f} m"
        return f"<State at {self.time:g} s: {len(self.head):,} nodes, pressure {span}>"


def solve(
    net: Network,
    time: float = 0,
    *,
    levels: Mapping[str, float] | None = None,
    statuses: Mapping[str, Any] | None = None,
    settings: Mapping[str, float] | None = None,
    demands: Mapping[str, float] | pd.Series | None = None,
    leaks: Leak | Iterable[Leak] = (),
) -> State:
    """Solve the network at one time with EPANET.

    Tanks and controlled links are as a run of the model from time 0 leaves them, without `leaks`. What is given
    here replaces that, and controls do not change it.

    Args:
        net, time: The network, and the model time (s).
        levels: The level of tanks, or the head of reservoirs (m).
        statuses: "open" or "closed" (or True or False) by link. An open valve is wide open; "active" lets it work.
        settings: The speed of pumps and the setting of valves (m, m³/s, a loss coefficient or percent open).
        demands: The whole demand of some or all junctions (m³/s).
        leaks: Leaks to add, at the size that they have at `time`.

    Returns:
        Heads, pressures, demands, flows and statuses.

    Raises:
        OptionError: If an ID is unknown or a value is out of range.
        HydraulicError: If EPANET finds no balanced solution.

    Example:
        >>> pressure = leakkit.solve(net, 3600, leaks=leakkit.Leak(pipe="123", flow=0.03)).pressure["119"]
    """
    net = load(net)
    placed = LeakSet(net, leaks, anywhere=True)
    scenario = scenario_at(net, time, levels=levels, statuses=statuses, settings=settings, demands=demands)
    solution = engine(net).solve(replace(scenario, leaks=placed.at(time)))
    warn_cut_off(net, solution.cut_off)
    values = quantities(net.model, solution)
    on_nodes = [pd.Series(values[kind], net.node_ids, name=kind) for kind in ("head", "pressure", "demand")]
    on_links = [pd.Series(values[kind], net.link_ids, name=kind) for kind in ("flow", "status")]
    head, pressure, demand, flow, status = on_nodes + on_links
    lost = pd.Series(solution.leak_flow, placed.names, name="leaks")
    return State(float(time), head, pressure, demand, flow, status, lost, net)


def scenario_at(
    net: Network,
    time: float = 0,
    *,
    levels: Mapping[str, float] | None = None,
    statuses: Mapping[str, Any] | None = None,
    settings: Mapping[str, float] | None = None,
    demands: Mapping[str, float] | pd.Series | None = None,
) -> Scenario:
    """The scenario that the arguments of `solve` describe."""
    time, model = number("time", time, 0, MAX_TIME), net.model
    held = link_settings(net, time, statuses, settings)
    head = model.heads_at(time)
    initial: Mapping[int, float] = {}
    has_memory = (model.nodes.kind == "tank").any() or model.controls or model.rule_actions
    if time >= 1 and has_memory:
        (reached,) = steps(net, np.array([time]), Scenario())
        head, initial = reached.head[model.n_junctions :].copy(), carried_settings(reached, graph.switched(model))
    demand = model.demands_at(time)
    given = by_id(demands)
    junctions = net.find("junction", given)
    demand[junctions] = [number(f"The demand of {name}", value) for name, value in given.items()]
    return Scenario(time, demand, with_levels(net, head, levels), initial, held)


def with_levels(net: Network, head: Array, levels: Mapping[str, float] | None) -> Array:
    """The heads of reservoirs and tanks, with the user's levels put in."""
    nodes, head = net.model.nodes, head.copy()
    for name, value in by_id(levels).items():
        node = net.find("node", [name])[0]
        if nodes.kind[node] == "junction":
            raise OptionError(f"{name} is a junction, which has no level.", [name])
        if nodes.kind[node] == "reservoir":
            head[node - net.n_junctions] = number(f"The head of {name}", value)
        else:
            # Nine decimals keep a unit conversion from putting a full or empty tank out of range.
            low, high = round(nodes.min_level[node], 9), round(nodes.max_level[node], 9)
            level = number(f"The level of {name}", round(number(f"The level of {name}", value), 9), low, high)
            head[node - net.n_junctions] = nodes.elevation[node] + level
    return head


def link_settings(
    net: Network, time: float, statuses: Mapping[str, Any] | None, settings: Mapping[str, float] | None
) -> dict[int, float]:
    """The settings at which the arguments `statuses` and `settings` of `solve` hold links, by index."""
    links, held = net.model.links, {}
    for name, value in by_id(statuses).items():
        link = int(net.find("link", [name])[0])
        word = (
            value.lower()
            if isinstance(value, str)
            else _STATUS_WORDS.get(value, value)
            if np.isscalar(value)
            else value
        )
        word = choice(f"The status of {name}", word, ("open", "closed", "active"))
        if word == "closed" or (word == "open" and links.kind[link] != "pump"):
            held[link] = OPEN if word == "open" else CLOSED
        else:
            held[link] = running_setting(net, link, time)
    for name, value in by_id(settings).items():
        link = int(net.find("link", [name])[0])
        if links.kind[link] in ("pipe", "cv", "gpv"):
            raise OptionError(f"{name} is a {links.kind[link]}, which has no setting.", [name])
        low = -np.inf if links.kind[link] in ("prv", "psv") else 0
        value = number(f"The setting of {name}", value, low)
        held[link] = CLOSED if held.get(link) == CLOSED else value
    return held


def running_setting(net: Network, link: int, time: float) -> float:
    """The setting at which a link works when all that is known is that it is not closed."""
    model = net.model
    for setting in (model.scheduled(time).get(link, CLOSED), model.links.setting[link], *model.control_settings(link)):
        if setting != CLOSED and (setting > 0 or model.links.kind[link] != "pump"):
            return float(setting)
    return float(model.links.running[link])


def positions(net: Network, kind: str, ids: Iterable[str] | None) -> Array:
    """The indices of the nodes or links with these IDs, or of all of them."""
    if ids is None:
        return np.arange(len(net.node_ids if kind == "node" else net.link_ids))
    return net.find(kind, [ids] if np.isscalar(ids) else ids)


def warn_cut_off(net: Network, cut_off: Array) -> None:
    if cut_off.any():
        warn(
            f"{net.name}: closed links cut off {first_few(net.node_ids[cut_off])} from every source; heads there are "
            "NaN."
        )
