"""What only an export of a network needs to know about it, read on demand."""

import numpy as np

from leakkit.epanet.codes import LINK_CURVES, Link, Node, Option
from leakkit.epanet.deck import Deck
from leakkit.epanet.model import Model
from leakkit.epanet.power import HORSEPOWER, metric_power
from leakkit.epanet.project import Project
from leakkit.epanet.rules import read_rules


class Extras:
    """The rules, each constant-power pump's `power` (W), each tank's `min_volume` (m³), curves' IDs, and options."""

    def __init__(self, deck: Deck, model: Model) -> None:
        units = model.units
        with Project(deck) as project:
            of_nodes = project.nodes(Node.VOLUME_CURVE).astype(int)
            of_links = np.sum([project.links(what) for what in LINK_CURVES], 0).astype(int)
            self.rules = read_rules(project, units, model.links)
            self.power = project.links(Link.PUMP_POWER) * (HORSEPOWER if units.customary else 1e3 * metric_power()[1])
            self.min_volume = project.nodes(Node.MIN_VOLUME) * units.length_si**3
            self.node_curves = {at: project.get("getcurveid", "s", of_nodes[at]) for at in model.nodes.volume_curves}
            self.link_curves = {at: project.get("getcurveid", "s", of_links[at]) for at in model.links.curves}
            self.options = {what: project.get("getoption", "d", what) for what in Option}
