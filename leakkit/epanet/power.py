"""EPANET 2.3.5 converts a metric pump's kW to horsepower twice, so it delivers 1.34 times its rating.

The library is asked rather than assumed to, since another build may not.
"""

from functools import cache

from leakkit.epanet.codes import FRESH_FLOWS, Link, Node
from leakkit.epanet.deck import prepare
from leakkit.epanet.project import Project
from leakkit.epanet.units import FOOT

_TRIAL_NETWORK = "[JUNCTIONS]\nJ 0 10\n[RESERVOIRS]\nR 0\n[PUMPS]\nP R J POWER 1\n[OPTIONS]\nUnits LPS"
HORSEPOWER = 745.7  # W; KWperHP in EPANET's types.h
LIFT = 8.814  # ft × ft³/s that a horsepower delivers in EPANET
_WATER_WEIGHT = HORSEPOWER / (LIFT * FOOT * 0.028317)  # N/m³ of water, by EPANET's constants


@cache
def metric_power() -> tuple[float, float]:
    """The kW that a pump delivers for each kW in a metric file, and for each unit that the toolkit reports."""
    with Project(prepare(_TRIAL_NETWORK, "pump")) as project:
        project.call("initH", FRESH_FLOWS)
        project.balance(1e-8, 100)
        delivered = float(_WATER_WEIGHT * 0.01 * project.nodes(Node.HEAD)[0] / 1e3)  # the trial's 10 L/s
        return delivered, delivered / float(project.links(Link.PUMP_POWER)[0])
