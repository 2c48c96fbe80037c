"""The model's own first day, from which a simulated town's leaks, valves and PRVs get their sizes."""

import weakref
from dataclasses import dataclass, replace

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import DAY
from leakkit.hydraulics.scenario import Scenario, Solution, midpoint_elevation
from leakkit.hydraulics.stepping import steps
from leakkit.network import Network

MIN_LEAK_PRESSURE = 5.0  # m; below it no plausible hole loses a set flow: our estimate
_TIMES = np.arange(0, DAY, 3 * 3600)  # s; enough for means and a rough peak: our choice


@dataclass(frozen=True, eq=False)
class ModelDay:
    head: Array  # each node's mean; NaN if it is ever cut off
    pressure: Array  # the mean at the middle of each link; NaN also if it is always closed
    demand: Array  # each junction's mean, without supplies
    flow: Array  # times × links
    peak: Solution  # at the highest demand


_CACHE: weakref.WeakKeyDictionary[Network, ModelDay] = weakref.WeakKeyDictionary()


def model_day(net: Network) -> ModelDay:
    if net not in _CACHE:
        model, links, solutions = net.model, net.model.links, list(steps(net, _TIMES, Scenario()))
        head = np.sum([np.where(one.cut_off, np.nan, one.head) / len(_TIMES) for one in solutions], axis=0)
        pressure = (head[links.start] + head[links.end]) / 2 - midpoint_elevation(model, np.arange(len(links.id)))
        pressure[~np.any([one.is_open for one in solutions], axis=0)] = np.nan
        demand = np.maximum(model.demands_at(np.arange(0, DAY, 900)), 0).mean(axis=0)
        peak = solutions[np.maximum(model.demands_at(_TIMES), 0).sum(axis=1).argmax()]
        _CACHE[net] = ModelDay(head, pressure, demand, np.array([one.flow for one in solutions]), peak)
    return _CACHE[net]


def with_step(net: Network, step: int) -> Network:
    """The network with no stops between steps but those for controls and tanks."""
    times = f"[TIMES]\nHYDRAULIC TIMESTEP {step} SECONDS\nPATTERN TIMESTEP 1000 DAYS\nREPORT TIMESTEP 1000 DAYS\n"
    model = replace(net.model, times=replace(net.model.times, step=step))
    return replace(net, deck=replace(net.deck, text=net.deck.text + times), model=model)
