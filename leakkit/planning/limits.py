"""What a step test must not do, and EPANET's check of the pressure."""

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

FURTHER_FALL = 0.1  # m, allowed at a junction that has less than the least pressure anyway: our choice
_MOST_WAYS = 3  # of running the pumps and valves at one hour that are checked; a budget of time
_PINHOLE = 5e-4  # m: the diameter that stands for a shut valve in a pipe with a check valve, which EPANET cannot close
_RUNNING = 0.5  # of its usual flow, from which a pump or valve counts as running


@dataclass(frozen=True, eq=False)
class Limits:
    valves: int
    demand: float  # m³/s that may be cut off
    keep: Array  # the nodes that must stay supplied
    pressure: float  # m, at every junction that is not cut off

    def kept(self, model: Model) -> Array:
        """`keep`, and what would be harmed or feed the cut-off part: pumps, and junctions that supply water."""
        pumps, demands = model.links.kind == "pump", model.demands
        return np.r_[self.keep, model.links.start[pumps], model.links.end[pumps], demands.node[demands.base < 0]]


@dataclass(frozen=True)
class Check:
    passes: bool
    least_pressure: float = np.inf
    starved: int | None = None  # the junction that falls furthest below its limit


class Night:
    """The states in which the network may be at one time of the night, without the new leak.

    The first is as the model stands. The others are as it was run at that hour, with each junction's higher demand
    and each pipe's higher resistance: the model's, or what the readings show.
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
        least = [_RUNNING * one.size if one.kind == "flow" else np.inf for one in conditions.inputs]
        ways = np.c_[points.regime[rows], np.abs(points.inputs[rows]) > least]
        _, first, counts = np.unique(ways, axis=0, return_index=True, return_counts=True)
        rougher, predict = None if resistance is None else resistance.clip(0), Predictor(conditions)
        usual = rows[first[np.argsort(-counts, kind="stable")[:_MOST_WAYS]]]
        scenarios = [predict.scenario(points[row : row + 1], demand, rougher) for row in usual]
        self.states: list[Solution] = []
        self._leaking: dict[tuple[Solution, tuple[Outflow, ...]], Solution] = {}  # most steps leave the same pipe fed
        for scenario in (Scenario(seconds), *scenarios):
            with suppress(HydraulicError):
                self.states.append(engine(self.net).solve(scenario))
        if not self.states:
            raise HydraulicError(f"{self.net.name}: the model has no solution at {time:%H:%M}.")

    def check(self, shut: tuple[int, ...], cut_off: Array, belief: Belief, limit: float) -> Check:
        """In all states, with the links `shut` and the leak in the likeliest pipe that stays fed."""
        model, links, least = self.net.model, self.net.model.links, np.inf
        is_fed = ~(cut_off[links.start] | cut_off[links.end])[belief.order] & ~np.isin(belief.order, shut)
        leaks = tuple(_leak_at(model, link, belief.mean_flow) for link in belief.order[is_fed][:1])
        for state in self.states:
            try:
                before = self._with_leaks(state, leaks)
                after = engine(self.net).solve(_with_shut(model, before.scenario, shut, cut_off))
            except HydraulicError:
                return Check(False)
            if not (found := compared(model, before, after, cut_off, limit)).passes:
                return found
            least = min(least, found.least_pressure)
        return Check(True, least)

    def _with_leaks(self, state: Solution, leaks: tuple[Outflow, ...]) -> Solution:
        if (state, leaks) not in self._leaking:
            self._leaking[state, leaks] = engine(self.net).solve(replace(state.scenario, leaks=leaks))
        return self._leaking[state, leaks]


def compared(model: Model, before: Solution, after: Solution, cut_off: Array, limit: float) -> Check:
    """Whether every junction that is not meant to be `cut_off` keeps a pressure of `limit` after a change.

    Those that were below it `before` may fall by `FURTHER_FALL`, and do not count for the least pressure.
    """
    watched = ~(cut_off | before.cut_off) & (model.nodes.kind == "junction")
    watched &= ~after.cut_off | (before.outflow != 0)
    was, now = (np.where(one.cut_off, -np.inf, one.head - model.nodes.elevation)[watched] for one in (before, after))
    if (margin := now - np.where(was >= limit, limit, was - FURTHER_FALL)).min(initial=0) < 0:
        return Check(False, starved=int(np.flatnonzero(watched)[margin.argmin()]))
    return Check(True, float(now[was >= limit].min(initial=np.inf)))


def _leak_at(model: Model, link: int, flow: float) -> Outflow:
    """At an end of the pipe that is a junction, which spares EPANET the splitting of the pipe."""
    node = int(min(model.links.start[link], model.links.end[link]))
    return Outflow(node, flow=flow) if node < model.n_junctions else Outflow(link=int(link), flow=flow)


def _with_shut(model: Model, scenario: Scenario, shut: tuple[int, ...], cut_off: Array) -> Scenario:
    """The links inside are closed too. Open ones would make EPANET's equations there all but singular."""
    links = model.links
    inside = np.flatnonzero(cut_off[links.start] & cut_off[links.end] & (links.kind != "cv"))
    inside = np.setdiff1d(inside, graph.switched(model)).tolist()
    checked = [link for link in shut if model.links.kind[link] == "cv"]
    diameter = scenario.diameter
    if checked:
        diameter = np.array(model.links.diameter if diameter is None else diameter)
        diameter[checked] = _PINHOLE
    assert scenario.demand is not None
    return replace(
        scenario,
        demand=scenario.demand * ~cut_off[: model.n_junctions],
        held={**scenario.held, **{link: CLOSED for link in (*shut, *inside) if link not in checked}},
        flow={link: flow for link, flow in scenario.flow.items() if link not in shut},
        diameter=diameter,
    )
