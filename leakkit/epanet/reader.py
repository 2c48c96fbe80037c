"""Asking an open project for its network, as a `Model`."""

from dataclasses import fields
from functools import cache
from itertools import repeat

import numpy as np

from leakkit._types import Array
from leakkit.epanet import codes
from leakkit.epanet.codes import Count, Link, Node, Option, Time
from leakkit.epanet.deck import Deck
from leakkit.epanet.lines import Draft
from leakkit.epanet.model import CLOSED, OPEN, Control, Demands, Links, Model, Nodes, Options, Times
from leakkit.epanet.power import HORSEPOWER, metric_power
from leakkit.epanet.project import Project
from leakkit.epanet.rules import ordered_setting, read_rules
from leakkit.epanet.units import FOOT, Units
from leakkit.epanet.validation import check_model, check_positive

_WATER_VISCOSITY = 1.1e-5 * FOOT**2  # m²/s; VISCOS in EPANET's types.h


def read_model(project: Project) -> Model:
    option = {what: project.get("getoption", "d", what) for what in Option}
    pressure_unit, gravity = int(option[Option.PRESSURE_UNITS]), option[Option.SPECIFIC_GRAVITY]
    units = Units.from_codes(project.get("getflowunits", "i"), pressure_unit, gravity)
    check_positive(project.deck.name, "specific gravity", units.specific_gravity)
    options = _options(project, units, option)
    for what in ("viscosity", "emitter_exponent", "demand_multiplier"):
        check_positive(project.deck.name, what.replace("_", " "), getattr(options, what))
    nodes, links = _nodes(project, units, options), _links(project, units, options)
    numbers = range(1, project.count(Count.PATTERNS) + 1)
    model = Model(
        units=units,
        nodes=nodes,
        links=links,
        demands=_demands(project, nodes, units.flow_si * options.demand_multiplier),
        pattern_ids=tuple(project.get("getpatternid", "s", number) for number in numbers),
        patterns=tuple(_pattern(project, number) for number in numbers),
        controls=_controls(project, units, nodes, links),
        rules=tuple(read_rules(project, units, links)),
        options=options,
        times=Times(*(project.get("gettimeparam", "l", Time[field.name.upper()]) for field in fields(Times))),
    )
    check_model(model, project.deck.name)
    return model


def _options(project: Project, units: Units, option: dict[Option, float]) -> Options:
    pressure_driven, low, required, exponent = project.get("getdemandmodel", "iddd")
    return Options(
        head_loss=codes.HEAD_LOSS_LAWS[int(option[Option.HEAD_LOSS])],
        viscosity=option[Option.VISCOSITY] * _WATER_VISCOSITY,
        emitter_exponent=option[Option.EMITTER_EXPONENT],
        emitter_backflow=bool(option[Option.EMITTER_BACKFLOW]),
        pressure_driven=bool(pressure_driven),
        min_pressure=low * units.pressure_si,
        required_pressure=required * units.pressure_si,
        pressure_exponent=exponent,
        accuracy=option[Option.ACCURACY],
        trials=int(option[Option.TRIALS]),
        demand_multiplier=option[Option.DEMAND_MULTIPLIER],
    )


def _nodes(project: Project, units: Units, options: Options) -> Nodes:
    numbers = range(1, project.count(Count.NODES) + 1)
    kind = np.array(codes.NODE_KINDS)[project.each("getnodetype", "i", numbers)]
    metres = units.length_si

    def of_tanks(what: Node) -> Array:
        return np.where(kind == "tank", project.nodes(what), 0.0)

    curves = of_tanks(Node.VOLUME_CURVE).astype(int)
    return Nodes(
        id=tuple(project.each("getnodeid", "s", numbers)),
        kind=kind,
        # A tank of diameter 0 is a reservoir at its initial level.
        elevation=(project.nodes(Node.ELEVATION) + project.nodes(Node.LEVEL) * (kind == "reservoir")) * metres,
        level=of_tanks(Node.LEVEL) * metres,
        min_level=of_tanks(Node.MIN_LEVEL) * metres,
        max_level=of_tanks(Node.MAX_LEVEL) * metres,
        diameter=of_tanks(Node.DIAMETER) * metres,
        can_overflow=of_tanks(Node.CAN_OVERFLOW) > 0,
        volume_curves={int(n): _curve(project, curves[n]) * (metres, metres**3) for n in np.flatnonzero(curves)},
        head_pattern=np.where(kind == "reservoir", project.nodes(Node.PATTERN), 0).astype(int) - 1,
        emitter=project.nodes(Node.EMITTER) * units.emitter_si(options.emitter_exponent),
        xy=np.array([project.coordinates(number - 1) for number in numbers]),
    )


def _links(project: Project, units: Units, options: Options) -> Links:
    numbers = range(1, project.count(Count.LINKS) + 1)
    kind = np.array(codes.LINK_KINDS)[project.each("getlinktype", "i", numbers)]
    start, end = np.array(project.each("getlinknodes", "ii", numbers), dtype=int).reshape(-1, 2).T.copy() - 1
    status = project.links(Link.INITIAL_STATUS)
    value = project.links(Link.INITIAL_SETTING) * [units.setting_si(one) for one in kind.tolist()]
    running = np.where(np.isin(kind, ("pipe", "cv", "gpv")), OPEN, value)
    running[(kind == "pump") & (value <= 0)] = 1.0
    curves = np.sum([project.links(what).astype(int) for what in codes.LINK_CURVES], 0)
    scale = (units.flow_si, units.length_si)
    return Links(
        id=tuple(project.each("getlinkid", "s", numbers)),
        kind=kind,
        start=start,
        end=end,
        length=np.where(np.isin(kind, ("pipe", "cv")), project.links(Link.LENGTH) * units.length_si, 0.0),
        diameter=project.links(Link.DIAMETER) * units.diameter_si,
        roughness=project.links(Link.ROUGHNESS) * units.roughness_si(options.head_loss),
        minor_loss=project.links(Link.MINOR_LOSS),
        setting=np.select([status == 0, kind == "pump", status == 1], [CLOSED, value, OPEN], running),
        running=running,
        speed_pattern=project.links(Link.PATTERN).astype(int) - 1,
        curves={
            int(k): _curve(project, curves[k]) * (1 if kind[k] == "pcv" else scale) for k in np.flatnonzero(curves)
        },
        power=_power(project, units),
        leak_area=project.links(Link.LEAK_AREA) / units.length_si,
        leak_expansion=project.links(Link.LEAK_EXPANSION) / units.length_si,
        vertices={
            number - 1: np.array(project.each("getvertex", "dd", repeat(number), range(1, count + 1)))
            for number, count in enumerate(project.each("getvertexcount", "i", numbers), 1)
            if count
        },
    )


def _power(project: Project, units: Units) -> Array:
    rating = project.links(Link.PUMP_POWER)
    return rating * (HORSEPOWER if units.customary or not rating.any() else 1e3 * metric_power()[1])


def _curve(project: Project, number: int) -> Array:
    count = project.get("getcurvelen", "i", number)
    return np.array([project.get("getcurvevalue", "dd", number, at + 1) for at in range(count)])


def _pattern(project: Project, number: int) -> Array:
    count = project.get("getpatternlen", "i", number)
    values = np.array(project.each("getpatternvalue", "d", repeat(number), range(1, count + 1)) or [1.0])
    values.flags.writeable = False
    return values


def _demands(project: Project, nodes: Nodes, scale: float) -> Demands:
    counts = project.each("getnumdemands", "i", range(1, int((nodes.kind == "junction").sum()) + 1))
    rows = np.array([(n, at + 1) for n, count in enumerate(counts, 1) for at in range(count)], dtype=int).reshape(-1, 2)
    base = np.array(project.each("getbasedemand", "d", *rows.T.tolist()), dtype=float)
    rows = rows[base != 0]
    pattern = np.array(project.each("getdemandpattern", "i", *rows.T.tolist()), dtype=int)
    return Demands(
        node=rows[:, 0] - 1,
        base=base[base != 0] * scale,
        pattern=np.where(pattern > 0, pattern, int(project.get("getoption", "d", Option.DEFAULT_PATTERN))) - 1,
        category=tuple(name.strip() for name in project.each("getdemandname", "s", *rows.T.tolist())),
    )


def _controls(project: Project, units: Units, nodes: Nodes, links: Links) -> tuple[Control, ...]:
    controls, lines = [], cache(lambda: Draft(project.deck.text).rows("[CONTROLS]"))
    for index in range(project.count(Count.CONTROLS)):
        kind, link, setting, node, trigger = project.get("getcontrol", "iidid", index + 1)
        if not project.get("getcontrolenabled", "i", index + 1):
            continue
        link, node = link - 1, node - 1
        if node >= 0:
            unit = units.pressure_si if nodes.kind[node] == "junction" else units.length_si
            trigger = nodes.elevation[node] + trigger * unit
        setting = ordered_setting(setting, links.kind[link], units)
        if links.kind[link] == "gpv":  # EPANET gives its curve's number, whether it is opened or closed
            setting = CLOSED if lines()[index].has(2, "CLOSED") else OPEN
        controls.append(Control(index, codes.CONTROL_KINDS[kind], link, setting, node, float(trigger)))
    return tuple(controls)


class ExportDetails:
    """What only an export needs, and a `Model` lacks: the tanks' `min_volume` (m³), the curves' IDs and all options."""

    def __init__(self, deck: Deck, model: Model) -> None:
        units = model.units
        with Project(deck) as project:
            of_nodes = project.nodes(Node.VOLUME_CURVE).astype(int)
            of_links = np.sum([project.links(what) for what in codes.LINK_CURVES], 0).astype(int)
            self.min_volume = project.nodes(Node.MIN_VOLUME) * units.length_si**3
            self.node_curves = {at: project.get("getcurveid", "s", of_nodes[at]) for at in model.nodes.volume_curves}
            self.link_curves = {at: project.get("getcurveid", "s", of_links[at]) for at in model.links.curves}
            self.options = {what: project.get("getoption", "d", what) for what in Option}
