"""From the names that a user gives to candidate sites, costs and the area to watch."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from leakkit._checks import choice, number, whole
from leakkit._types import Array
from leakkit.errors import OptionError
from leakkit.network import Network, graph
from leakkit.network.sensors import Sensor, find_sensor
from leakkit.search.subsets import Limits

Names = Iterable[str] | str
KINDS = ("pressure", "flow")


def names(option: str, given: Any) -> list[str]:
    """The value of an `option` that takes one name or several, as a list."""
    if isinstance(given, str):
        return [given]
    if not isinstance(given, Iterable) or getattr(given, "ndim", 1) != 1:
        raise OptionError(f"{option} must be a list of names; got {type(given).__name__}.")
    return [str(name) for name in given]


def usable_links(net: Network) -> Array:
    """Which links can ever carry water."""
    usable = ~graph.always_closed(net.model)
    return usable & ~graph.cut_off(net.model, usable)[net.model.links.start]


def candidate_sites(
    net: Network, kinds: Names | None, listed: Names | None, forbidden: Names, installed: Iterable[Sensor]
) -> tuple[Sensor, ...]:
    """The sites that can take a new sensor. They are in the network's order, whatever that of `listed` is."""
    wanted = ["pressure"] if kinds is None else [choice("kinds", kind, KINDS) for kind in names("kinds", kinds)]
    if listed is None:
        sites = {site for kind in wanted for site in _every_site(net, kind)}
    else:
        sites = {_site(net, name, wanted) for name in names("candidates", listed)}
    allowed = KINDS if kinds is None else wanted
    for site in sites:
        if site.kind not in allowed or (not site.on_link and site.index >= net.n_junctions):
            cause = f"it is no {' or '.join(allowed)} sensor on a junction or link"
            raise OptionError(f"{site.label} cannot be a candidate: {cause}.")
    taken = [*installed, *(_site(net, name, {site.kind for site in sites}) for name in names("forbidden", forbidden))]
    excluded = {(one.on_link, one.index) for one in taken if one.kind in ("pressure", "head", "flow")}
    left = [site for site in sites if (site.on_link, site.index) not in excluded]
    return tuple(sorted(left, key=lambda site: (site.on_link, site.index)))


def limits(
    net: Network, sites: tuple[Sensor, ...], count: int | None, costs: Mapping[str, float] | None, budget: float | None
) -> Limits:
    """The number of sensors, the cost of each of `sites` and the budget, checked."""
    if count is None and budget is None:
        raise OptionError("Say how many sensors to place with --count (count=), or give --budget (budget=).")
    if not sites:
        raise OptionError("No candidate site is left once the forbidden and the installed ones are taken out.")
    if count is not None and whole("count", count, 1) > len(sites):
        raise OptionError(f"count is {count}, but there are only {len(sites):,} candidate sites.")
    site_costs = _site_costs(net, sites, {} if costs is None else costs)
    spendable = math.inf if budget is None else number("budget", budget, 0, above=True)
    found = Limits(len(sites) if count is None else int(count), site_costs, spendable)
    if not found.most:
        raise OptionError(f"The budget of {spendable:g} buys no sensor: the cheapest costs {site_costs.min():g}.")
    return found


def watched(net: Network, watch: Names | None) -> tuple[Array, Array]:
    """The indices of the pipes and of the junctions to watch.

    A pipe that is named stands for its end junctions too. A junction stands for its pipes, also those behind a valve.
    """
    links = net.model.links
    pipes, nodes = links.is_pipe.copy(), np.zeros(len(net.node_ids), dtype=bool)
    if watch is not None:
        pipes[:] = False
        places = [_kind_and_id(net, name) for name in names("watch", watch)]
        for wanted, marks in (("pipe", pipes), ("junction", nodes)):
            marks[net.find(wanted, [element for kind, element in places if kind == wanted])] = True
    usable = usable_links(net)
    ends = np.r_[links.start[pipes & usable], links.end[pipes & usable]]
    place = graph.places(net.model)
    beside = np.isin(place, place[nodes])
    pipes = (pipes | beside[links.start] | beside[links.end]) & links.is_pipe & usable
    nodes[ends] = True
    if not pipes.any() or not nodes[: net.n_junctions].any():
        raise OptionError("The area to watch must hold a pipe that can carry water to or from a junction.")
    return np.flatnonzero(pipes), np.flatnonzero(nodes[: net.n_junctions])


def _kind_and_id(net: Network, name: str) -> tuple[str, str]:
    prefix, _, rest = name.partition(":")
    if prefix in ("pipe", "junction") and name not in net.link_ids and name not in net.node_ids:
        return prefix, rest
    return "junction" if name not in net.pipe_ids and name in net.junction_ids else "pipe", name


def _every_site(net: Network, kind: str) -> list[Sensor]:
    usable = usable_links(net)
    if kind == "flow":
        return [Sensor(kind, net.link_ids[at], at) for at in np.flatnonzero(usable).tolist()]
    supplied = ~graph.cut_off(net.model, usable)[: net.n_junctions]
    return [Sensor(kind, net.node_ids[at], at) for at in np.flatnonzero(supplied).tolist()]


def _site(net: Network, name: str, kinds: Iterable[str]) -> Sensor:
    """An ID that is both a node and a link needs no prefix when only one kind is being placed."""
    if len(kinds := set(kinds)) == 1 and name in net.node_ids and name in net.link_ids:
        with suppress(OptionError):
            return find_sensor(net, f"{kinds.pop()}:{name}")
    return find_sensor(net, name)


def _site_costs(net: Network, sites: tuple[Sensor, ...], costs: Mapping[str, float]) -> Array:
    if not hasattr(costs, "items"):
        raise OptionError(f"costs must map a kind or a site to its cost, as {{'flow': 5}}; got {costs!r}.")
    kinds, known = {site.kind for site in sites}, {}
    for name, cost in costs.items():
        key = name if name in KINDS else _site(net, str(name), kinds).label
        known[key] = number(f"The cost of {name}", cost, 0, above=True)
    return np.array([known.get(site.label, known.get(site.kind, 1.0)) for site in sites])
