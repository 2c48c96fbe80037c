"""Everything that can cause a lasting change in the readings, in one numbered list with prior rates and sizes."""

from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.channels import Setup
from leakkit.detection.sequential.linearisation import instruments
from leakkit.network import graph

LEAK, REPAIR, VALVE, SETTING, SENSOR = "leak", "repair", "valve", "setting", "sensor"
END, GROWTH = "end", "growth"  # the end of a known change, and a new rate of growth of a known leak
DISMISSED = "void"  # a change that proved to be nothing, or a part of another; stored states hold this word
WORK, DEMAND = "work", "demand"  # operations that the utility has listed
# Our estimates. Rates are relative to that of new leaks in the whole network.
_RATES = {VALVE: 0.1, SETTING: 0.1, SENSOR: 0.05}  # of all causes of each kind together
END_RATE = 5.0  # at which each known change ends
_METER_RATE_FACTOR = 0.3  # on a sensor's rate if it is a flow meter, which seldom jumps
_USUAL_LEAK_SHARE = 0.05  # of all demand: the usual size of a leak, and of any other change in a flow
_USUAL_VALVE_SIZE = 3.0  # of a valve in an open pipe, in multiples of the effect of a unit of log resistance
_USUAL_HEAD_M = 0.5  # the usual size of a change in a head, a setting or a pressure sensor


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
        rate[is_meter] *= _METER_RATE_FACTOR
        is_flow = (
            is_meter | np.r_[np.ones(len(pipes), dtype=bool), is_closed[valves], np.zeros(len(labels), dtype=bool)]
        )
        return cls(pipes, valves, kind, [*net.link_ids[pipes], *net.link_ids[valves], *labels], rate, is_flow)

    def link(self, cause: int) -> int:
        """The index of the link of a leak or a valve."""
        return int(np.r_[self.pipes, self.valves][cause])

    def usual_sizes(self, demand: float) -> Array:
        """Each cause's prior scale: in m³/s, in m, or for a valve in an open pipe as a multiple of its signature."""
        return np.where(
            self._is_flow, _USUAL_LEAK_SHARE * demand, np.where(self.kind == VALVE, _USUAL_VALVE_SIZE, _USUAL_HEAD_M)
        )
