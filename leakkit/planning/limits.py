"""What a step test must not do."""

from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import Model


@dataclass(frozen=True, eq=False)
class StepLimits:
    valves: int  # the most that a step may shut
    demand: float  # m³/s: the most use that it may cut off
    keep: Array  # the nodes that the user wants supplied
    pressure: float  # m: the least at every junction that is not cut off

    def protected_nodes(self, model: Model) -> Array:
        """`keep`, the ends of pumps, which must not run dry, and junctions that would feed water into the dry part."""
        pumps, demands = model.links.kind == "pump", model.demands
        return np.r_[self.keep, model.links.start[pumps], model.links.end[pumps], demands.node[demands.base < 0]]
