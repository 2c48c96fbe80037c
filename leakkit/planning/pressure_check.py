"""EPANET's check that a step test leaves enough pressure in the rest of the network."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.conditioning.prediction import Predictor
from leakkit.epanet.model import CLOSED, Model
from leakkit.errors import HydraulicError
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.scenario import Outflow, Scenario, Solution
from leakkit.localisation.field.night_use import NightUse
from leakkit.network import graph
from leakkit.planning.belief import Belief

FURTHER_FALL_M = 0.1  # allowed at a junction that has less than the least pressure anyway: our choice
_MAX_OPERATING_MODES = 3  # the commonest ways of running the pumps and valves at one hour are checked; a time budget
_SHUT_DIAMETER_M = 5e-4  # stands for a shut valve in a pipe with a check valve, which EPANET cannot close
_RUNNING_FLOW_SHARE = 0.5  # of its usual flow, from which a pump or valve counts as running: our choice


@dataclass(frozen=True)
class PressureCheck:
    passes: bool
    least_pressure: float = np.inf  # m, if it passes
    low_junction: int | None = None  # if not, the junction that falls furthest below its limit


class NightStates:
    """The states in which the network may be at one time of the night, without the new leak.

    The first is the model as it stands. The others are the ways in which the network was run at that hour. To be on
    the safe side, they take each demand and each resistance from the model or from the readings, whichever is higher.
    """

    def __init__(self, use: NightUse, time: pd.Timestamp, resistance: Array | None) -> None:
        self.net, conditions, seconds = use.conditions.net, use.conditions, use.model_time(time)
        model, points, parts = self.net.model, conditions.points, use.at(time)
        nodes, ends = len(model.nodes.id), np.c_[model.links.start, model.links.end].ravel()
        drawn = parts.unmetered + parts.metered
        drawn = (drawn[:nodes] + np.bincount(ends, drawn[nodes:], nodes))[: model.n_junctions]
        modelled = model.demands_at(seconds)
        demand = np.where(modelled < 0, modelled, np.maximum(modelled, drawn))
        rows, fixed = use.rows_like(time), nodes - model.n_junctions
        rows = rows[np.argsort(points.inputs[rows, :fixed].sum(axis=1), kind="stable")]  # the lowest heads first
        least = [_RUNNING_FLOW_SHARE * one.size if one.kind == "flow" else np.inf for one in conditions.inputs]
        modes = np.c_[points.regime[rows], np.abs(points.inputs[rows]) > least]
        _, first, counts = np.unique(modes, axis=0, return_index=True, return_counts=True)
        rougher, predict = None if resistance is None else resistance.clip(0), Predictor(conditions)
        usual = rows[first[np.argsort(-counts, kind="stable")[:_MAX_OPERATING_MODES]]]
        scenarios = [predict.scenario(points[row : row + 1], demand, rougher) for row in usual]
        self.states: list[Solution] = []
        self._leaking: dict[tuple[Solution, tuple[Outflow, ...]], Solution] = {}  # most steps leave the same pipe fed
        for scenario in (Scenario(seconds), *scenarios):
            with suppress(HydraulicError):
                self.states.append(engine(self.net).solve(scenario))
        if not self.states:
            raise HydraulicError(f"{self.net.name}: the model has no solution at {time:%H:%M}.")

    def check(self, shut: tuple[int, ...], cut_off: Array, belief: Belief, limit: float) -> PressureCheck:
        """Check all states, with the links `shut` and the leak in the likeliest pipe that stays supplied."""
        model, links, least = self.net.model, self.net.model.links, np.inf
        is_fed = ~(cut_off[links.start] | cut_off[links.end])[belief.order] & ~np.isin(belief.order, shut)
        leaks = tuple(_leak_at(model, link, belief.mean_flow) for link in belief.order[is_fed][:1])
        for state in self.states:
            try:
                before = self._with_leaks(state, leaks)
                after = engine(self.net).solve(_with_shut(model, before.scenario, shut, cut_off))
            except HydraulicError:
                return PressureCheck(False)
            if not (found := check_pressures(model, before, after, cut_off, limit)).passes:
                return found
            least = min(least, found.least_pressure)
        return PressureCheck(True, least)

    def _with_leaks(self, state: Solution, leaks: tuple[Outflow, ...]) -> Solution:
        if (state, leaks) not in self._leaking:
            self._leaking[state, leaks] = engine(self.net).solve(replace(state.scenario, leaks=leaks))
        return self._leaking[state, leaks]


def check_pressures(model: Model, before: Solution, after: Solution, cut_off: Array, limit: float) -> PressureCheck:
    """Whether every junction that is not meant to be `cut_off` keeps a pressure of `limit` after a change.

    Those that were below it `before` may fall by `FURTHER_FALL_M`, and do not count for the least pressure.
    """
    watched = ~(cut_off | before.cut_off) & (model.nodes.kind == "junction")
    watched &= ~after.cut_off | (before.outflow != 0)
    was, now = (np.where(one.cut_off, -np.inf, one.head - model.nodes.elevation)[watched] for one in (before, after))
    if (margin := now - np.where(was >= limit, limit, was - FURTHER_FALL_M)).min(initial=0) < 0:
        return PressureCheck(False, low_junction=int(np.flatnonzero(watched)[margin.argmin()]))
    return PressureCheck(True, float(now[was >= limit].min(initial=np.inf)))


def _leak_at(model: Model, link: int, flow: float) -> Outflow:
    """The leak is put at a junction of its pipe if there is one, so that EPANET need not split the pipe."""
    node = int(min(model.links.start[link], model.links.end[link]))
    return Outflow(node, flow=flow) if node < model.n_junctions else Outflow(link=int(link), flow=flow)


def _with_shut(model: Model, scenario: Scenario, shut: tuple[int, ...], cut_off: Array) -> Scenario:
    """`scenario` during the step. The dry links are closed too, as open ones make EPANET's equations near singular."""
    links = model.links
    inside = np.flatnonzero(cut_off[links.start] & cut_off[links.end] & (links.kind != "cv"))
    inside = np.setdiff1d(inside, graph.switched(model)).tolist()
    with_check_valve = [link for link in shut if model.links.kind[link] == "cv"]
    diameter = scenario.diameter
    if with_check_valve:
        diameter = np.array(model.links.diameter if diameter is None else diameter)
        diameter[with_check_valve] = _SHUT_DIAMETER_M
    assert scenario.demand is not None
    return replace(
        scenario,
        demand=scenario.demand * ~cut_off[: model.n_junctions],
        held={**scenario.held, **{link: CLOSED for link in (*shut, *inside) if link not in with_check_valve}},
        flow={link: flow for link, flow in scenario.flow.items() if link not in shut},
        diameter=diameter,
    )
