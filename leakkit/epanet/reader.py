"""Asking an open project for its network."""

from dataclasses import fields

import numpy as np

from leakkit._types import Array
from leakkit.epanet import codes
from leakkit.epanet.codes import Count, Link, Node, Option, Time
from leakkit.epanet.model import CLOSED, OPEN, Control, Demands, Links, Model, Nodes, Options, Times
from leakkit.epanet.project import Project
from leakkit.epanet.units import FOOT, Units
from leakkit.errors import NetworkError

_WATER_VISCOSITY = 1.1e-5 * FOOT**2
_ACTION_SETTINGS = {1: OPEN, 2: CLOSED}


def read_model(project: Project) -> Model:
    units = Units.from_codes(
        project.get("getflowunits", "i"),
        int(project.get("getoption", "d", Option.PRESSURE_UNITS)),
        project.get("getoption", "d", Option.SPECIFIC_GRAVITY),
    )
    options = _options(project, units)
    nodes, links = _nodes(project, units, options), _links(project, units, options)
    numbers = range(1, project.count(Count.PATTERNS) + 1)
    model = Model(
        units=units,
        nodes=nodes,
        links=links,
        demands=_demands(project, units, nodes),
        pattern_ids=tuple(project.get("getpatternid", "s", number) for number in numbers),
        patterns=tuple(_pattern(project, number) for number in numbers),
        controls=_controls(project, units, nodes, links),
        rule_actions=_rule_actions(project, units, links),
        options=options,
        times=Times(*(project.get("gettimeparam", "l", Time[field.name.upper()]) for field in fields(Times))),
    )
    _check_finite(model, project.deck.name)
    return model


def _options(project: Project, units: Units) -> Options:
    option = {what: project.get("getoption", "d", what) for what in Option}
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
    )


def _nodes(project: Project, units: Units, options: Options) -> Nodes:
    indices = range(project.count(Count.NODES))
    kind = np.array(codes.NODE_KINDS)[[project.get("getnodetype", "i", index + 1) for index in indices]]
    metres = units.length_si

    def of_tanks(what: Node) -> Array:
        return np.where(kind == "tank", project.nodes(what), 0.0)

    curves = of_tanks(Node.VOLUME_CURVE).astype(int)
    return Nodes(
        id=tuple(project.get("getnodeid", "s", index + 1) for index in indices),
        kind=kind,
        elevation=project.nodes(Node.ELEVATION) * metres,
        level=of_tanks(Node.LEVEL) * metres,
        min_level=of_tanks(Node.MIN_LEVEL) * metres,
        max_level=of_tanks(Node.MAX_LEVEL) * metres,
        diameter=of_tanks(Node.DIAMETER) * metres,
        can_overflow=of_tanks(Node.CAN_OVERFLOW) > 0,
        volume_curves={int(n): _curve(project, curves[n]) * (metres, metres**3) for n in np.flatnonzero(curves)},
        head_pattern=np.where(kind == "reservoir", project.nodes(Node.PATTERN), 0).astype(int) - 1,
        emitter=project.nodes(Node.EMITTER) * units.emitter_si(options.emitter_exponent),
        xy=np.array([project.coordinates(index) for index in indices]),
    )


def _links(project: Project, units: Units, options: Options) -> Links:
    numbers = range(1, project.count(Count.LINKS) + 1)
    kind = np.array(codes.LINK_KINDS)[[project.get("getlinktype", "i", number) for number in numbers]]
    start, end = np.array([project.get("getlinknodes", "ii", number) for number in numbers]).T.copy() - 1
    status = project.links(Link.INITIAL_STATUS)
    value = project.links(Link.INITIAL_SETTING) * [units.setting_si(one) for one in kind.tolist()]
    running = np.where(np.isin(kind, ("pipe", "cv", "gpv")), OPEN, value)
    running[(kind == "pump") & (value <= 0)] = 1.0
    curves = (project.links(Link.PUMP_CURVE) + project.links(Link.GPV_CURVE) + project.links(Link.PCV_CURVE)).astype(
        int
    )
    scale = (units.flow_si, units.length_si)
    return Links(
        id=tuple(project.get("getlinkid", "s", number) for number in numbers),
        kind=kind,
        start=start,
        end=end,
        length=np.where(np.isin(kind, ("pipe", "cv")), project.links(Link.LENGTH) * units.length_si, 0.0),
        diameter=project.links(Link.DIAMETER) * units.diameter_si,
        roughness=project.links(Link.ROUGHNESS) * roughness_si(units, options),
        minor_loss=project.links(Link.MINOR_LOSS),
        setting=np.select([status == 0, kind == "pump", status == 1], [CLOSED, value, OPEN], running),
        running=running,
        speed_pattern=project.links(Link.PATTERN).astype(int) - 1,
        curves={
            int(k): _curve(project, curves[k]) * (1 if kind[k] == "pcv" else scale) for k in np.flatnonzero(curves)
        },
        leak_area=project.links(Link.LEAK_AREA) / units.length_si,
        leak_expansion=project.links(Link.LEAK_EXPANSION) / units.length_si,
        vertices={
            number - 1: np.array([project.get("getvertex", "dd", number, at + 1) for at in range(count)])
            for number in numbers
            if (count := project.get("getvertexcount", "i", number))
        },
    )


def roughness_si(units: Units, options: Options) -> float:
    return 1e-3 * units.length_si if options.head_loss == "darcy-weisbach" else 1.0


def _curve(project: Project, number: int) -> Array:
    count = project.get("getcurvelen", "i", number)
    return np.array([project.get("getcurvevalue", "dd", number, at + 1) for at in range(count)])


def _pattern(project: Project, number: int) -> Array:
    count = project.get("getpatternlen", "i", number)
    values = np.array([project.get("getpatternvalue", "d", number, at + 1) for at in range(count)] or [1.0])
    values.flags.writeable = False
    return values


def _demands(project: Project, units: Units, nodes: Nodes) -> Demands:
    default = int(project.get("getoption", "d", Option.DEFAULT_PATTERN))
    scale = units.flow_si * project.get("getoption", "d", Option.DEMAND_MULTIPLIER)
    rows = [
        (number, category, base)
        for number in range(1, int((nodes.kind == "junction").sum()) + 1)
        for category in range(1, project.get("getnumdemands", "i", number) + 1)
        if (base := project.get("getbasedemand", "d", number, category))
    ]
    return Demands(
        node=np.array([row[0] - 1 for row in rows], dtype=int),
        base=np.array([row[2] * scale for row in rows], dtype=float),
        pattern=np.array([(project.get("getdemandpattern", "i", *row[:2]) or default) - 1 for row in rows], dtype=int),
        category=tuple(project.get("getdemandname", "s", *row[:2]).strip() for row in rows),
    )


def _controls(project: Project, units: Units, nodes: Nodes, links: Links) -> tuple[Control, ...]:
    controls = []
    for index in range(project.count(Count.CONTROLS)):
        kind, link, setting, node, trigger = project.get("getcontrol", "iidid", index + 1)
        if not project.get("getcontrolenabled", "i", index + 1):
            continue
        link, node = link - 1, node - 1
        if node >= 0:
            unit = units.pressure_si if nodes.kind[node] == "junction" else units.length_si
            trigger = nodes.elevation[node] + trigger * unit
        setting = _setting(setting, links.kind[link], units)
        controls.append(Control(index, codes.CONTROL_KINDS[kind], link, setting, node, float(trigger)))
    return tuple(controls)


def _setting(value: float, kind: str, units: Units) -> float:
    if abs(value) >= codes.SET_OPEN or kind in ("pipe", "gpv") or (kind == "pump" and value == 0):
        return OPEN if value > 0 else CLOSED
    return value * units.setting_si(kind)


def _rule_actions(project: Project, units: Units, links: Links) -> tuple[tuple[int, float], ...]:
    actions = []
    for number in range(1, project.count(Count.RULES) + 1):
        _, thens, elses, _ = project.get("getrule", "iiid", number)
        for name, count in (("getthenaction", thens), ("getelseaction", elses)):
            for at in range(count if project.get("getruleenabled", "i", number) else 0):
                link, status, value = project.get(name, "iid", number, at + 1)
                setting = _ACTION_SETTINGS.get(status) or _setting(value, links.kind[link - 1], units)
                actions.append((link - 1, setting))
    return tuple(dict.fromkeys(actions))


def _check_finite(model: Model, name: str) -> None:
    """EPANET accepts "nan" and "inf" as numbers."""
    nodes, links = model.nodes, model.links
    checks: list[tuple[str, str, Array]] = [
        (f"node {nodes.id[node]}", "demand", base)
        for node, base in zip(model.demands.node, model.demands.base, strict=True)
        if not np.isfinite(base)
    ]
    checks += [
        (f"pattern {id_}", "multiplier", one) for id_, one in zip(model.pattern_ids, model.patterns, strict=True)
    ]
    checks += [(f"link {links.id[link]}", "curve", curve) for link, curve in links.curves.items()]
    for what, table, columns in (
        ("node", nodes, ("elevation", "level", "min_level", "max_level", "diameter", "emitter")),
        ("link", links, ("length", "diameter", "roughness", "minor_loss", "leak_area", "leak_expansion")),
    ):
        for column in columns:
            values = getattr(table, column)
            checks += [(f"{what} {table.id[at]}", column, values[at]) for at in np.flatnonzero(~np.isfinite(values))]
    checks += [(f"link {links.id[at]}", "setting", links.running[at]) for at in np.flatnonzero(np.isnan(links.running))]
    for element, column, values in checks:
        if not np.isfinite(values).all():
            message = f"{name}: the {column.replace('_', ' ')} of {element} is not a finite number."
            raise NetworkError(message, [element.partition(" ")[2]])
