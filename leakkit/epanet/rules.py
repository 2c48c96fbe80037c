"""A project's enabled rules, in SI units."""

from leakkit.epanet import codes
from leakkit.epanet.model import CLOSED, OPEN, Links, Premise, Rule
from leakkit.epanet.project import Project
from leakkit.epanet.units import Units

_STATUSES = {1: "open", 2: "closed", 3: "active"}


def read_rules(project: Project, units: Units, links: Links) -> list[Rule]:
    rules = []
    for number in range(1, project.count(codes.Count.RULES) + 1):
        if project.get("getruleenabled", "i", number):
            premises, thens, elses, priority = project.get("getrule", "iiid", number)
            groups: list[tuple[Premise, ...]] = []
            for at in range(1, premises + 1):
                joint, *fields = project.get("getpremise", "iiiiiid", number, at)
                groups.append((*(groups.pop() if joint == codes.RULE_OR else ()), _premise(fields, units, links)))
            then, otherwise = (
                _actions([project.get(name, "iid", number, at + 1) for at in range(count)], units, links)
                for name, count in (("getthenaction", thens), ("getelseaction", elses))
            )
            rules.append(Rule(project.get("getruleID", "s", number), tuple(groups), then, otherwise, priority))
    return rules


def ordered_setting(value: float, kind: str, units: Units) -> float:
    """The setting that a control or rule means by `value`."""
    if abs(value) >= codes.SET_OPEN or kind in ("pipe", "gpv") or (kind == "pump" and value == 0):
        return OPEN if value > 0 else CLOSED
    return value * units.setting_si(kind)


def _premise(fields: list, units: Units, links: Links) -> Premise:
    about, number, code, relation, status, value = fields
    node, link = (number - 1 if about == kind else -1 for kind in (codes.RULE_NODE, codes.RULE_LINK))
    variable = codes.RULE_VARIABLES[code]
    sizes = {"demand": units.flow_si, "flow": units.flow_si, "pressure": units.pressure_si}
    sizes |= {"head": units.length_si, "level": units.length_si}
    size = units.setting_si(links.kind[link]) if variable == "setting" else sizes.get(variable, 1.0)
    return Premise(node, link, variable, codes.RULE_RELATIONS[relation], _STATUSES.get(status, value * size), size)


def _actions(rows: list[list], units: Units, links: Links) -> tuple[tuple[int, float], ...]:
    """EPANET accepts "STATUS IS ACTIVE" as an action, and does nothing."""
    return tuple(
        (link - 1, {1: OPEN, 2: CLOSED}.get(status) or ordered_setting(value, links.kind[link - 1], units))
        for link, status, value in rows
        if _STATUSES.get(status) != "active"
    )
