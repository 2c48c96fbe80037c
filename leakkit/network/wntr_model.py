"""Building a WNTR model from a network, object by object, because WNTR's reader refuses many valid files."""

import re
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import wntr
from wntr.network import controls

from leakkit._checks import first_few, warn
from leakkit._types import Array
from leakkit.epanet.codes import Option
from leakkit.epanet.deck import ID_LENGTH, Deck
from leakkit.epanet.model import CLOSED, OPEN, Control, Model, Premise, Rule
from leakkit.epanet.reader import ExportDetails

_FLOW_NAMES = {"L/s": "LPS", "L/min": "LPM", "ML/d": "MLD", "m3/h": "CMH", "m3/d": "CMD", "m3/s": "LPS"}
_HEAD_LOSS = {"hazen-williams": "H-W", "darcy-weisbach": "D-W", "chezy-manning": "C-M"}
_Status = wntr.network.LinkStatus


def wntr_model(name: str, deck: Deck, model: Model) -> Any:
    """A new WNTR model of the hydraulics and the map, with a warning for each thing that is changed or left out."""
    builder = _Builder(deck, model)
    wn = builder.build()
    wn.name, wn.title = name, deck.title.splitlines()
    for note in dict.fromkeys(builder.notes):
        warn(f"{name}: {note}")
    return wn


class _Builder:
    def __init__(self, deck: Deck, model: Model) -> None:
        self.notes: list[str] = []
        self._model, self._details = model, ExportDetails(deck, model)
        self._wn = wntr.network.WaterNetworkModel()
        self._nodes, self._links = self._names(model.nodes.id), self._names(model.links.id)
        self._patterns: list[Any] = [*self._names(model.pattern_ids), None]

    def build(self) -> Any:
        wn, model, links = self._wn, self._model, self._model.links
        self._set_options()
        for name, pattern in zip(self._patterns, model.patterns, strict=False):
            wn.add_pattern(name, pattern.tolist())
        for node in range(len(self._nodes)):
            self._add_node(node)
        self._add_demands()
        for link in range(len(self._links)):
            self._add_link(link)
        for number, control in enumerate(model.controls, 1):
            self._add_control(f"control {number}", control)
        for name, rule in zip(self._names([rule.name for rule in model.rules]), model.rules, strict=True):
            self._add_rule(name, rule)
        if leaky := [links.id[at] for at in np.flatnonzero((links.leak_area > 0) | (links.leak_expansion > 0))]:
            self.notes.append(f"WNTR has no [LEAKAGE], so the background leakage of {first_few(leaky)} is left out.")
        if model.has_emitters and not model.options.emitter_backflow:
            self.notes.append("WNTR cannot stop emitters from drawing water in at negative pressure.")
        wn.reset_initial_values()
        return wn

    def _names(self, ids: Sequence[str]) -> list[str]:
        """WNTR's IDs are unique and have no space and at most 31 characters."""
        taken, names, changed = set(ids), [], []
        seen: set[str] = set()
        for id_ in ids:
            name = re.sub(r"\s", "_", id_)
            if name != id_ or len(name.encode()) > ID_LENGTH or name in seen:
                name = _unused_id(name, taken)
                taken.add(name)
                changed.append(f"{id_!r} to {name!r}")
            seen.add(name)
            names.append(name)
        if changed:
            self.notes.append(f"WNTR cannot hold some IDs, so they are changed: {first_few(changed)}.")
        return names

    def _set_options(self) -> None:
        options, units, given = self._model.options, self._model.units, self._details.options
        hydraulic, time, times = self._wn.options.hydraulic, self._wn.options.time, self._model.times
        # WNTR converts to US units as if the liquid were water and the emitter exponent 0.5.
        is_exact = not units.customary or (units.specific_gravity == 1 and options.emitter_exponent == 0.5)
        hydraulic.inpfile_units = _FLOW_NAMES.get(units.flow, units.flow.upper()) if is_exact else "LPS"
        hydraulic.__dict__["headloss"] = _HEAD_LOSS[options.head_loss]  # its setter warns about existing pipes
        hydraulic.pattern, hydraulic.demand_multiplier = None, options.demand_multiplier
        hydraulic.specific_gravity, hydraulic.viscosity = units.specific_gravity, given[Option.VISCOSITY]
        hydraulic.trials, hydraulic.accuracy = options.trials, options.accuracy
        hydraulic.checkfreq, hydraulic.maxcheck = int(given[Option.CHECK_FREQUENCY]), int(given[Option.MAX_CHECK])
        hydraulic.damplimit, hydraulic.emitter_exponent = given[Option.DAMP_LIMIT], options.emitter_exponent
        if given[Option.UNBALANCED] >= 0:
            hydraulic.unbalanced, hydraulic.unbalanced_value = "CONTINUE", int(given[Option.UNBALANCED])
        if options.pressure_driven:
            hydraulic.demand_model, hydraulic.pressure_exponent = "PDA", options.pressure_exponent
            hydraulic.minimum_pressure, hydraulic.required_pressure = options.min_pressure, options.required_pressure
        time.duration, time.hydraulic_timestep, time.report_timestep = times.duration, times.step, times.report_step
        time.pattern_timestep, time.pattern_start = times.pattern_step, times.pattern_start
        time.start_clocktime, time.rule_timestep = times.start_clock, max(times.rule_step, 1)

    def _add_node(self, at: int) -> None:
        wn, nodes, name = self._wn, self._model.nodes, self._nodes[at]
        xy = tuple(nodes.xy[at].tolist()) if np.isfinite(nodes.xy[at]).all() else None
        if nodes.kind[at] == "junction":
            wn.add_junction(name, elevation=nodes.elevation[at], coordinates=xy)
            wn.get_node(name).emitter_coefficient = float(nodes.emitter[at]) or None
        elif nodes.kind[at] == "reservoir":
            wn.add_reservoir(name, nodes.elevation[at], self._patterns[nodes.head_pattern[at]], xy)
        else:
            low, high, curve = nodes.min_level[at], nodes.max_level[at], None
            if at in nodes.volume_curves:
                points = nodes.volume_curves[at]
                low, high = max(low, points[0, 0]), min(high, points[-1, 0])  # WNTR allows no rounding
                curve = self._add_curve(self._details.node_curves[at], "VOLUME", points)
            sizes = (np.clip(nodes.level[at], low, high), low, high, nodes.diameter[at], self._details.min_volume[at])
            wn.add_tank(name, nodes.elevation[at], *sizes, curve, bool(nodes.can_overflow[at]), xy)

    def _add_curve(self, id_: str, kind: str, points: Array) -> str:
        wn, (name,) = self._wn, self._names([id_])
        rows = [tuple(row) for row in points.tolist()]
        if name not in wn.curve_name_list or (wn.get_curve(name).curve_type, wn.get_curve(name).points) != (kind, rows):
            name = _unused_id(name, set(wn.curve_name_list))
            wn.add_curve(name, kind, rows)
        return name

    def _add_demands(self) -> None:
        demands, patterns = self._model.demands, list(self._patterns)
        if "1" in patterns and (demands.pattern < 0).any():
            # In the file that WNTR writes, a demand without a pattern would follow pattern 1.
            patterns[-1] = _unused_id("constant", set(patterns))
            self._wn.add_pattern(patterns[-1], [1.0])
        for node in np.unique(demands.node):
            self._wn.get_node(self._nodes[node]).demand_timeseries_list.clear()
        bases = demands.base / self._model.options.demand_multiplier
        for node, base, pattern, category in zip(demands.node, bases, demands.pattern, demands.category, strict=True):
            self._wn.get_node(self._nodes[node]).add_demand(float(base), patterns[pattern], category or None)

    def _add_link(self, at: int) -> None:
        wn, links = self._wn, self._model.links
        kind, setting, diameter, loss = links.kind[at], links.setting[at], links.diameter[at], links.minor_loss[at]
        named = (self._links[at], self._nodes[links.start[at]], self._nodes[links.end[at]])
        status = "CLOSED" if setting == CLOSED else "OPEN"
        if links.is_pipe[at]:
            wn.add_pipe(*named, links.length[at], diameter, links.roughness[at], loss, status, bool(kind == "cv"))
        elif kind == "pump":
            drive: tuple[str, Any] = ("POWER", float(links.power[at]))
            if at in links.curves:
                drive = ("HEAD", self._add_curve(self._details.link_curves[at], "HEAD", links.curves[at]))
            status = "CLOSED" if setting <= 0 else "OPEN"
            wn.add_pump(*named, *drive, links.running[at], self._patterns[links.speed_pattern[at]], status)
        elif kind == "gpv":
            curve = self._add_curve(self._details.link_curves[at], "HEADLOSS", links.curves[at])
            wn.add_valve(*named, diameter, "GPV", loss, curve, status)
        else:
            if kind == "pcv":
                self.notes.append(f"WNTR has no PCV, so {named[0]} becomes a TCV with the same loss at each setting.")
            value, status = self._setting(at, links.running[at]), "ACTIVE" if np.isfinite(setting) else status
            wn.add_valve(*named, diameter, "TCV" if kind == "pcv" else kind.upper(), loss, value, status)
        if at in links.vertices:
            wn.get_link(named[0]).vertices = [tuple(row) for row in links.vertices[at].tolist()]

    def _setting(self, link: int, value: float) -> float:
        """A PCV's opening as a loss coefficient; any other setting as it is."""
        links = self._model.links
        if links.kind[link] != "pcv":
            return float(value)
        opening, capacity = np.vstack([(0, 0), links.curves.get(link, np.empty((0, 2))), (100, 100)]).T
        share = np.clip(np.interp(value, opening, capacity) / 100, 1e-6, 1)  # EPANET's floor, CSMALL
        return float((links.minor_loss[link] if value > 0 else 1.0) / share**2)

    def _action(self, link: int, setting: float, *, in_rule: bool) -> Any:
        target, is_pump = self._wn.get_link(self._links[link]), self._model.links.kind[link] == "pump"
        if setting in (OPEN, CLOSED) or (is_pump and setting == 1 and not in_rule):
            return controls.ControlAction(target, "status", _Status.Closed if setting == CLOSED else _Status.Open)
        attribute = "base_speed" if is_pump and not in_rule else "setting"
        return controls.ControlAction(target, attribute, self._setting(link, setting))

    def _add_control(self, name: str, control: Control) -> None:
        wn, nodes = self._wn, self._model.nodes
        if control.node < 0:
            timed = controls.SimTimeCondition if control.kind == "timer" else controls.TimeOfDayCondition
            condition = timed(wn, "=", control.trigger)
        elif nodes.kind[control.node] == "reservoir":
            self.notes.append(f"WNTR has no controls on a reservoir's level, so {name} is left out.")
            return
        else:
            condition = controls.ValueCondition(
                wn.get_node(self._nodes[control.node]),
                "level" if nodes.kind[control.node] == "tank" else "pressure",
                "<" if control.kind == "below" else ">",
                float(control.trigger - nodes.elevation[control.node]),
            )
        wn.add_control(name, controls.Control(condition, self._action(control.link, control.setting, in_rule=False)))

    def _add_rule(self, name: str, rule: Rule) -> None:
        groups = [[self._condition(premise) for premise in group] for group in rule.groups]
        if any(condition is None for group in groups for condition in group):
            self.notes.append(f"WNTR has nothing like a premise of rule {rule.name}, so the rule is left out.")
        elif groups and (rule.then or rule.otherwise):
            condition = reduce(controls.AndCondition, [reduce(controls.OrCondition, group) for group in groups])
            then = [self._action(*one, in_rule=True) for one in rule.then]
            otherwise = [self._action(*one, in_rule=True) for one in rule.otherwise]
            ranks = sorted({other.priority for other in self._model.rules})
            priority = rule.priority if all(rank % 1 == 0 <= rank for rank in ranks) else ranks.index(rule.priority)
            self._wn.add_control(name, controls.Rule(condition, then, otherwise, int(priority), name))

    def _condition(self, premise: Premise) -> Any:
        wn, variable, value = self._wn, premise.variable, premise.value
        if variable in ("time", "clocktime"):
            timed = controls.SimTimeCondition if variable == "time" else controls.TimeOfDayCondition
            return timed(wn, premise.relation, int(value))
        if premise.link >= 0 and not (variable == "setting" and self._model.links.kind[premise.link] == "pcv"):
            value = int(_Status[value.capitalize()]) if isinstance(value, str) else value
            return controls.ValueCondition(wn.get_link(self._links[premise.link]), variable, premise.relation, value)
        if premise.node < 0 or variable in ("filltime", "draintime") or isinstance(value, str):
            return None
        nodes = self._model.nodes
        if variable in ("level", "pressure") and nodes.kind[premise.node] == "reservoir":
            variable, value = "head", value + nodes.elevation[premise.node]
        elif variable in ("level", "pressure"):
            variable = "level" if nodes.kind[premise.node] == "tank" else "pressure"
        try:
            return controls.ValueCondition(wn.get_node(self._nodes[premise.node]), variable, premise.relation, value)
        except ValueError:  # on a tank, WNTR tests only whether the level is above or below
            return None


def _unused_id(name: str, taken: set[str]) -> str:
    stem = name.encode()[: ID_LENGTH - 7].decode(errors="ignore")  # leaves room for a number
    options = (name if n == 1 and len(name.encode()) <= ID_LENGTH else f"{stem}_{n}" for n in range(1, len(taken) + 3))
    return next(option for option in options if option not in taken)
