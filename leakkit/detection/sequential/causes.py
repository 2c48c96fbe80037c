"""Everything that can change the readings for good, numbered in one list, with how often and how large it is."""

from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.conditioning import Setup
from leakkit.detection.sequential.layout import instruments
from leakkit.network import graph

LEAK, REPAIR, VALVE, SETTING, SENSOR = "leak", "repair", "valve", "setting", "sensor"
END, GROWTH = "end", "growth"  # of a change that is known
VOID = "void"  # one that proved to be nothing, or a part of another
WORK, DEMAND = "work", "demand"  # that the utility has listed
# Our estimates. How often each kind of change happens, beside a leak:
_RATES = {VALVE: 0.1, SETTING: 0.1, SENSOR: 0.05}
END_RATE = 5.0  # of each one that is known
_METER_SHARE = 0.3  # of a pressure logger's rate, for a flow meter, which seldom jumps
# And usual sizes: a share of all demand, a multiple of the effect of a unit of log resistance, and metres.
_LEAK_SHARE, _RESISTANCE, _HEAD = 0.05, 3.0, 0.5


@dataclass(frozen=True, eq=False)
class Causes:
    """A leak in each link, by its index. Then a valve in each of `valves`, and an error in each instrument."""

    pipes: Array
    valves: Array
    kind: Array
    names: list[str]
    rate: Array  # of each cause, where all leaks together have 1
    _is_flow: Array

    @classmethod
    def of(cls, setup: Setup) -> "Causes":
        net, labels = setup.net, instruments(setup)
        links, is_closed = net.model.links, graph.always_closed(net.model)
        pipes, valves = np.arange(len(links.id)), np.flatnonzero(links.is_pipe | is_closed)
        length = links.length * links.is_pipe
        read = {one.label for one in setup.sensors}
        others = [SENSOR if label in read else SETTING for label in labels]
        kind = np.array([LEAK] * len(pipes) + [VALVE] * len(valves) + others)
        is_meter = np.r_[np.zeros(len(pipes) + len(valves), dtype=bool), [one.startswith("flow:") for one in labels]]
        rate = np.r_[length / (length.sum() or 1), np.ones(len(kind) - len(pipes))]
        for name, total in _RATES.items():
            rate[kind == name] = total / max((kind == name).sum(), 1)
        rate[is_meter] *= _METER_SHARE
        is_flow = (
            is_meter | np.r_[np.ones(len(pipes), dtype=bool), is_closed[valves], np.zeros(len(labels), dtype=bool)]
        )
        return cls(pipes, valves, kind, [*net.link_ids[pipes], *net.link_ids[valves], *labels], rate, is_flow)

    def link(self, cause: int) -> int:
        """That of a leak or a valve."""
        return int(np.r_[self.pipes, self.valves][cause])

    def usual_sizes(self, demand: float) -> Array:
        """In m³/s, m, or for a valve in an open pipe a multiple of its signature."""
        return np.where(self._is_flow, _LEAK_SHARE * demand, np.where(self.kind == VALVE, _RESISTANCE, _HEAD))
