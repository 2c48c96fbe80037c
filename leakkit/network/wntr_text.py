"""Writing a WNTR model as input for EPANET, at full precision.

Values go into the model's own file units by WNTR's own conversions, so that a model read from a file is that file.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from wntr.epanet.util import FlowUnits, HydParam, from_si
from wntr.network import Link, LinkStatus, controls

from leakkit._checks import first_few, warn
from leakkit.epanet.model import DAY
from leakkit.epanet.power import metric_power
from leakkit.epanet.units import GRAVITY
from leakkit.errors import NetworkError

_Rows = Iterator[tuple[Any, ...]]
_VALVE_UNITS = {"PRV": "Pressure", "PSV": "Pressure", "PBV": "Pressure", "FCV": "Flow"}
_VARIABLE_UNITS = {"demand": "Flow", "flow": "Flow", "head": "Length", "level": "Length", "pressure": "Pressure"}
_PRESSURE_OPTIONS = ("minimum_pressure", "required_pressure", "pressure_exponent")
_PLAIN_OPTIONS = (
    *("headloss", "specific_gravity", "viscosity", "trials", "accuracy", "checkfreq", "maxcheck", "damplimit"),
    *("headerror", "flowchange", "emitter_exponent", "demand_multiplier"),
)


def wntr_text(wn: Any, name: str, epanet: str | None = None) -> str:
    """The model as an input file, with a warning for each thing that is left out. The model is not changed."""
    writer = _Writer(wn, name, epanet)
    text = writer.text()
    for note in dict.fromkeys(writer.notes):
        warn(f"{name}: {note}")
    return text


class _Writer:
    def __init__(self, wn: Any, name: str, epanet: str | None) -> None:
        self.name, self._epanet = name, epanet
        self.notes: list[str] = []
        self._wn, self._hydraulic = wn, wn.options.hydraulic
        self._units = FlowUnits[str(self._hydraulic.inpfile_units or "GPM").upper().replace("SI", "LPS")]
        self._curves: dict[str, list[tuple[float, float]]] = {}
        self._emitters = {name: one.emitter_coefficient for name, one in wn.junctions() if one.emitter_coefficient}
        self._backflow = bool(self._emitters)

    def text(self) -> str:
        wn = self._wn
        for id_ in (*wn.node_name_list, *wn.link_name_list, *wn.pattern_name_list, *wn.curve_name_list):
            if not id_ or id_[0] in '"[' or set(id_) & set("; \t\r\n"):
                raise NetworkError(f"{self.name}: EPANET cannot hold the ID {id_!r}.", [id_])
        self._leaks_to_emitters()
        ordered = list(self._controls())
        sections: dict[str, Iterable[tuple[Any, ...]]] = {
            "TITLE": [(" ".join(str(line).split()).lstrip("["),) for line in wn.title or ()],
            "JUNCTIONS": [(name, self._from_si("Length", one.elevation)) for name, one in wn.junctions()],
            "RESERVOIRS": [(name, *self._series("Length", one.head_timeseries)) for name, one in wn.reservoirs()],
            "TANKS": list(self._tanks()),
            "PIPES": self._pipes(),
            "PUMPS": list(self._pumps()),
            "VALVES": list(self._valves()),
            "DEMANDS": self._demands(),
            "STATUS": self._statuses(),
            "PATTERNS": self._patterns(),
            "CURVES": [(name, *point) for name, points in self._curves.items() for point in points],
            "CONTROLS": [row for row in ordered if row[0] == "LINK"],
            "RULES": [row for row in ordered if row[0] != "LINK"],
            "EMITTERS": [(name, self._from_si("EmitterCoeff", value)) for name, value in self._emitters.items()],
            "TIMES": self._times(),
            "OPTIONS": self._options(),
            "COORDINATES": [(name, *one.coordinates[:2]) for name, one in wn.nodes() if one.coordinates is not None],
            "VERTICES": [(name, *point[:2]) for name, one in wn.links() for point in one.vertices],
        }
        lines = (line for name, rows in sections.items() for line in (f"[{name}]", *map(_line, rows), ""))
        return "\n".join([*lines, "[END]\n"])

    def _from_si(self, what: str, value: float) -> float:
        is_darcy = self._hydraulic.headloss == "D-W"
        return float(from_si(self._units, float(value), HydParam[what], darcy_weisbach=is_darcy))

    def _series(self, what: str, series: Any) -> tuple[float, str]:
        return self._from_si(what, series.base_value), "" if series.pattern is None else series.pattern.name

    def _curve(self, name: str, x: str, y: str) -> str:
        if name not in self._wn.curve_name_list:
            raise NetworkError(f"{self.name}: there is no curve {name!r}.", [name])
        self._curves[name] = [(self._from_si(x, a), self._from_si(y, b)) for a, b in self._wn.get_curve(name).points]
        return name

    def _leaks_to_emitters(self) -> None:
        """A leak that always runs is an emitter. A network has no place for any other, so the user is told."""
        switches: dict[str, dict[bool, float]] = {}
        for _, control in self._wn.controls():
            for action in control.actions():
                if action.target()[1] == "leak_status":
                    is_timed = isinstance(control.condition, controls.SimTimeCondition)
                    time = control.condition._threshold if is_timed else math.nan
                    switches.setdefault(action.target()[0].name, {})[bool(action._value)] = time
        fits = self._hydraulic.emitter_exponent == 0.5
        for name, node in self._wn.nodes():
            if getattr(node, "_leak", False):
                coefficient = node.leak_discharge_coeff * node.leak_area * math.sqrt(2 * GRAVITY)
                times = switches.get(name, {})
                if node.node_type == "Junction" and fits and times == {True: 0}:
                    # WNTR takes a psi for the same head in any liquid.
                    gravity = self._hydraulic.specific_gravity if self._units.is_traditional else 1.0
                    self._emitters[name] = self._emitters.get(name, 0.0) + coefficient / math.sqrt(gravity)
                    continue
                span = "".join(f", {'start' if on else 'end'}={time:.10g}" for on, time in times.items() if time >= 0)
                advice = f" Pass leakkit.Leak(junction={name!r}, coefficient={coefficient:.6g}{span}) to solve or run."
                self.notes.append(f"the leak at {name} is left out.{advice if node.node_type == 'Junction' else ''}")

    def _tanks(self) -> _Rows:
        for name, tank in self._wn.tanks():
            sizes = (tank.elevation, tank.init_level, tank.min_level, tank.max_level, tank.diameter)
            curve = "*" if tank.vol_curve is None else self._curve(tank.vol_curve.name, "Length", "Volume")
            volume, overflow = self._from_si("Volume", tank.min_vol or 0), "YES" if tank.overflow else "NO"
            yield name, *(self._from_si("Length", size) for size in sizes), volume, curve, overflow

    def _pipes(self) -> _Rows:
        for _, pipe in self._wn.pipes():
            sizes = (self._from_si("Length", pipe.length), self._from_si("PipeDiameter", pipe.diameter))
            status = "CV" if pipe.check_valve else _status(pipe.initial_status)
            yield *_ends(pipe), *sizes, self._from_si("RoughnessCoeff", pipe.roughness), pipe.minor_loss, status

    def _pumps(self) -> _Rows:
        for _, pump in self._wn.pumps():
            if pump.pump_type == "HEAD":
                drive: tuple[str, Any] = ("HEAD", self._curve(pump.pump_curve_name, "Flow", "Length"))
            else:
                excess = 1 if self._units.is_traditional or self._epanet == "2.2" else metric_power()[0]
                drive = ("POWER", self._from_si("Power", pump.power) / excess)
            pattern = pump.speed_timeseries.pattern
            yield *_ends(pump), *drive, "SPEED", pump.base_speed, "" if pattern is None else f"PATTERN {pattern.name}"

    def _valves(self) -> _Rows:
        for _, valve in self._wn.valves():
            is_curved = valve.valve_type == "GPV"
            curve = self._curve(valve.headloss_curve_name, "Flow", "Length") if is_curved else ""
            setting = curve or self._setting(valve, valve.initial_setting)
            yield (
                *_ends(valve),
                self._from_si("PipeDiameter", valve.diameter),
                valve.valve_type,
                setting,
                valve.minor_loss,
            )

    def _setting(self, link: Any, value: float) -> float:
        unit = _VALVE_UNITS.get(getattr(link, "valve_type", ""))
        return self._from_si(unit, value) if unit else float(value)

    def _statuses(self) -> _Rows:
        for name, pump in self._wn.pumps():
            if pump.initial_status == LinkStatus.Closed:
                yield name, "CLOSED"
            elif pump.initial_setting not in (None, 1):
                yield name, pump.initial_setting
        for name, valve in self._wn.valves():
            if valve.initial_status != LinkStatus.Active:
                yield name, _status(valve.initial_status)

    def _demands(self) -> _Rows:
        own = []
        for name, junction in self._wn.junctions():
            for demand in junction.demand_timeseries_list:
                category = f";{' '.join(str(demand.category).split())}" if demand.category else ""
                yield name, *self._series("Flow", demand), category
            if any(getattr(junction, what) is not None for what in _PRESSURE_OPTIONS):
                own.append(name)
        if own and self._hydraulic.demand_model in ("PDA", "PDD"):
            self.notes.append(
                f"EPANET has one required pressure for all junctions; those of {first_few(own)} are left out."
            )

    def _patterns(self) -> _Rows:
        time = self._wn.options.time
        periods = int((time.duration + time.pattern_start) // time.pattern_timestep) + 1
        for name, pattern in self._wn.patterns():
            values = [float(value) for value in pattern.multipliers] or [1.0]
            if not pattern.wrap and len(values) > 1:
                values += [0.0] * (periods - len(values))
            yield from ((name, *values[at : at + 6]) for at in range(0, len(values), 6))
        if time.pattern_interpolation:
            self.notes.append("EPANET does not interpolate patterns; it keeps each multiplier for its whole period.")

    def _times(self) -> _Rows:
        for option in ("duration", "hydraulic_timestep", "pattern_timestep", "pattern_start", "report_timestep"):
            value = getattr(self._wn.options.time, option)
            if not isinstance(value, str):  # a report step can be "ALL"
                yield option.upper().replace("_", " "), _clock(value)
        yield "RULE TIMESTEP", _clock(self._wn.options.time.rule_timestep)
        yield "START CLOCKTIME", _clock(self._wn.options.time.start_clocktime)

    def _options(self) -> _Rows:
        hydraulic = self._hydraulic
        yield "UNITS", self._units.name
        for option in _PLAIN_OPTIONS:
            value = getattr(hydraulic, option)
            if value or option == "demand_multiplier":
                yield option.upper().replace("_", " "), value
        yield "UNBALANCED", hydraulic.unbalanced, hydraulic.unbalanced_value or ""
        yield "PATTERN", next(id_ for n in range(10**6) if (id_ := f"none{n}") not in self._wn.pattern_name_list)
        if hydraulic.inpfile_pressure_units:
            yield "PRESSURE", hydraulic.inpfile_pressure_units
        if self._emitters and not self._backflow:
            yield ("BACKFLOW ALLOWED NO",)
        if hydraulic.demand_model in ("PDA", "PDD"):
            low, required = (self._from_si("Pressure", getattr(hydraulic, what)) for what in _PRESSURE_OPTIONS[:2])
            yield ("DEMAND MODEL PDA",)
            yield "REQUIRED PRESSURE", max(required, low + 0.100001)  # the least range that EPANET takes
            yield "MINIMUM PRESSURE", low
            yield "PRESSURE EXPONENT", hydraulic.pressure_exponent

    def _controls(self) -> _Rows:
        for number, (name, control) in enumerate(self._wn.controls(), 1):
            then, otherwise = (
                [self._action(name, action) for action in actions if action.target()[1] != "leak_status"]
                for actions in (control._then_actions, control._else_actions)
            )
            is_simple = isinstance(control, controls.Control)
            if then and is_simple and (trigger := self._trigger(control.condition)):
                yield "LINK", then[0][0], then[0][2], *trigger
            elif then:
                is_plain = len(name) < 32 and name.isascii() and name.replace("_", "").replace("-", "").isalnum()
                yield "RULE", name if is_plain else f"rule-{number}"
                for at, group in enumerate(self._groups(name, control.condition)):
                    yield from (("OR" if n else "AND" if at else "IF", *one) for n, one in enumerate(group))
                for word, actions in (("THEN", then), ("ELSE", otherwise)):
                    for at, (link, attribute, value) in enumerate(actions):
                        yield "AND" if at else word, "LINK", link, attribute, "IS", value
                yield "PRIORITY", max(int(control.priority), 0)
            elif otherwise:
                raise self._unsupported(name, "has only ELSE actions")

    def _action(self, name: str, action: Any) -> tuple[str, str, Any]:
        target, attribute = action.target()
        if not isinstance(target, Link) or attribute not in ("status", "setting", "base_speed"):
            raise self._unsupported(name, f"changes the {attribute} of {target.name}")
        if attribute != "status":
            return target.name, "SETTING", self._setting(target, action._value)
        if action._value == LinkStatus.Active and getattr(target, "valve_type", "GPV") != "GPV":
            return target.name, "SETTING", self._setting(target, target.initial_setting)
        return target.name, "STATUS", _status(action._value)

    def _trigger(self, condition: Any) -> tuple[Any, ...] | None:
        """The condition as a simple control has it, if it can."""
        relation = condition._relation.symbol if hasattr(condition, "_relation") else ""
        if isinstance(condition, controls.SimTimeCondition | controls.TimeOfDayCondition) and relation == "=":
            when = self._when(condition)
            return ("AT", when[0], _clock(when[1] + 0.25)) if when else None  # EPANET rounds seconds down
        if isinstance(condition, controls.ValueCondition) and relation in ("<", "<=", ">", ">="):
            node, variable = condition._source_obj, condition._source_attr
            kind = getattr(node, "node_type", "")
            if kind in ("Junction", "Tank") and variable in ("level", "pressure", "head"):
                height = condition._threshold - (node.elevation if variable == "head" else 0)
                value = self._from_si("Length" if kind == "Tank" else "Pressure", height)
                return "IF NODE", node.name, "BELOW" if "<" in relation else "ABOVE", value
        return None

    def _when(self, condition: Any) -> tuple[str, float] | None:
        start, seconds = self._wn.options.time.start_clocktime, condition._threshold
        if isinstance(condition, controls.TimeOfDayCondition):
            if not condition._repeat:
                return "TIME", condition._first_day * DAY + seconds - start
            return None if condition._first_day else ("CLOCKTIME", seconds)
        if not condition._repeat:
            return "TIME", seconds
        is_daily = condition._repeat == DAY and seconds < DAY and condition._relation.symbol == "="
        return ("CLOCKTIME", (seconds + start) % DAY) if is_daily else None

    def _groups(self, name: str, condition: Any) -> list[list[tuple[Any, ...]]]:
        """EPANET has no brackets: all groups must hold, and a group holds if one of its premises does."""
        if isinstance(condition, controls.AndCondition | controls.OrCondition):
            first, second = self._groups(name, condition._condition_1), self._groups(name, condition._condition_2)
            is_and = isinstance(condition, controls.AndCondition)
            return first + second if is_and else [one + other for one in first for other in second]
        is_timed = isinstance(condition, controls.SimTimeCondition | controls.TimeOfDayCondition)
        if is_timed and (when := self._when(condition)):
            return [[("SYSTEM", when[0], condition._relation.symbol, _clock(when[1] + 0.25))]]
        variable = condition._source_attr if isinstance(condition, controls.ValueCondition) else ""
        if variable not in (*_VARIABLE_UNITS, "status", "setting"):
            raise self._unsupported(name, f"has the condition {condition}")
        source, value = condition._source_obj, condition._threshold
        if variable == "status":
            value = LinkStatus(int(value)).name.upper().replace("OPENED", "OPEN")
        elif variable == "setting":
            value = self._setting(source, value)
        else:
            value = self._from_si(_VARIABLE_UNITS[variable], value)
        kind = "LINK" if isinstance(source, Link) else "NODE"
        return [[(kind, source.name, variable.upper(), condition._relation.symbol, value)]]

    def _unsupported(self, name: str, fault: str) -> NetworkError:
        return NetworkError(f"{self.name}: control {name!r} {fault}, which EPANET cannot do. Remove it.", [name])


def _line(row: tuple[Any, ...]) -> str:
    return " ".join(f"{cell:.15g}" if isinstance(cell, float) else str(cell) for cell in row).rstrip()


def _ends(link: Any) -> tuple[str, str, str]:
    return link.name, link.start_node_name, link.end_node_name


def _status(value: Any) -> str:
    return "CLOSED" if value == LinkStatus.Closed else "OPEN"


def _clock(seconds: float) -> str:
    return f"{int(seconds // 3600)}:{int(seconds % 3600 // 60):02}:{seconds % 60:02g}"
