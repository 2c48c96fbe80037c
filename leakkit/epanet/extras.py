"""What only an export of a network needs to know about it, read on demand."""

from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.epanet.codes import Link, Node, Option
from leakkit.epanet.deck import Deck
from leakkit.epanet.model import Model
from leakkit.epanet.power import metric_power
from leakkit.epanet.project import Project
from leakkit.epanet.rules import Rule, read_rules

_HORSEPOWER = 745.7


@dataclass(frozen=True, eq=False)
class Extras:
    rules: list[Rule]
    power: Array  # W delivered by each constant-power pump
    min_volume: Array  # m³, of each tank
    node_curves: dict[int, str]  # the ID of each curve in the model
    link_curves: dict[int, str]
    options: dict[Option, float]


def read_extras(deck: Deck, model: Model) -> Extras:
    with Project(deck) as project:
        of_nodes = project.nodes(Node.VOLUME_CURVE)
        of_links = np.sum([project.links(what) for what in (Link.PUMP_CURVE, Link.GPV_CURVE, Link.PCV_CURVE)], 0)
        return Extras(
            rules=read_rules(project, model.units, model.links),
            power=project.links(Link.PUMP_POWER) * (_HORSEPOWER if model.units.customary else 1e3 * metric_power()[1]),
            min_volume=project.nodes(Node.MIN_VOLUME) * model.units.length_si**3,
            node_curves={at: project.get("getcurveid", "s", int(of_nodes[at])) for at in model.nodes.volume_curves},
            link_curves={at: project.get("getcurveid", "s", int(of_links[at])) for at in model.links.curves},
            options={what: project.get("getoption", "d", what) for what in Option},
        )
