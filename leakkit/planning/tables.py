"""The tables of a `Plan`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.localisation.field.listening import MISS_PROBABILITY
from leakkit.localisation.field.segments import valve_names
from leakkit.localisation.field.tables import valve_entry
from leakkit.localisation.locating import Investigation
from leakkit.localisation.result import shortest_area
from leakkit.network import Network
from leakkit.planning.decision import fall_stds, threshold
from leakkit.planning.measurements import LOGGER, Measurement
from leakkit.planning.route import first_visits
from leakkit.planning.sequence import PlannedStep
from leakkit.planning.step_search import StepSpace

_STEP_COLUMNS = ["shut", "at", "isolates", "probability", "time", "meters", "junctions", "cut_off_length"]
_STEP_COLUMNS += ["fall_without_leak", "std_without_leak", "fall_with_leak", "std_with_leak", "threshold"]
_STEP_COLUMNS += ["least_pressure", "search", "inside_area_length", "outside_area_length", "elements"]


@dataclass(frozen=True, eq=False)
class StepTables:
    """Makes `Plan.steps` and `Plan.sequence`. `level` is the probability of the search areas after each step."""

    found: Investigation
    space: StepSpace
    level: float

    def steps(self, sequence: Sequence[PlannedStep]) -> pd.DataFrame:
        rows = [self._row(planned) for planned in sequence]
        return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="step"), _STEP_COLUMNS)

    def sequence(self, sequence: Sequence[PlannedStep]) -> pd.DataFrame:
        table, rows = self.steps(sequence), []
        valves = [set(zip(shut, at, strict=True)) for shut, at in zip(table["shut"], table["at"], strict=True)]
        for at, (planned, shut) in enumerate(zip(sequence, table["shut"], strict=True)):
            before = set() if planned.after is None else valves[planned.after]
            staying = {link for link, _ in before & valves[at]}
            shut_before = () if planned.after is None else table["shut"].iloc[planned.after]
            reopen = tuple(one for one in shut_before if one not in staying)
            follows = {one.was_inside: number for number, one in enumerate(sequence, 1) if one.after == at}
            close = tuple(one for one in shut if one not in staying)
            rows.append((reopen, close, follows.get(True), follows.get(False)))
        order = pd.DataFrame(rows, table.index, ["open", "close", "if_inside", "if_outside"], dtype=object)
        return order.astype({"if_inside": "Int64", "if_outside": "Int64"}).join(table)

    def unmetered_sources(self, planned: PlannedStep) -> list[str]:
        """The reservoirs and tanks that feed the zones of what the step cuts off, and have no flow meter."""
        net, members = self.found.location.net, self.found.night.balances.zones.member[self._zones(planned)]
        return list(net.node_ids[members.any(axis=0) & (net.model.nodes.kind != "junction")])

    def _row(self, planned: PlannedStep) -> tuple[Any, ...]:
        net, step, rater = self.found.location.net, planned.step, self.space.rater_at[planned.step.time]
        links, supply, valves = net.model.links, rater.supply, rater.valves
        cut_off = rater.cut_off(step.shut)
        is_dry, needed = cut_off[supply.of_node], supply.needed(cut_off[None])[0]
        shut = valves.link[needed]
        dry_end = np.where(is_dry[links.start[shut]], links.start[shut], links.end[shut])
        beside = np.where(valves.has_choice[needed], dry_end, valves.node[needed])
        names = valve_names(net, shut, beside)
        inside = cut_off[supply.of_half].all(axis=1) & links.is_pipe
        # A first step's probability is the one that `locate` gives.
        chance = np.asarray((self.found.ranking if planned.after is None else planned.belief).probability)
        sizes = np.array(step.flow), np.array(step.demand_std), np.array(step.noise)
        without, within = map(float, fall_stds(*sizes))
        beliefs = [planned.belief.given(one) for one in rater.likelihoods(step)]
        areas = [shortest_area(one.probability, one.length, one.order, self.level) for one in beliefs]
        return (
            *names,
            tuple(net.link_ids[inside]),
            min(float(inside @ chance), 1.0),
            step.time,
            self._meters(planned),
            tuple(net.node_ids[is_dry]),
            float(links.length @ inside),
            *(step.demand, without, step.demand + step.flow, within, step.demand + float(threshold(*sizes))),
            *(planned.least_pressure if np.isfinite(planned.least_pressure) else np.nan, step.search),
            *(float(links.length[area].sum()) for area in areas),
            " ".join(map(valve_entry, *names)),
        )

    def _zones(self, planned: PlannedStep) -> Array:
        rater, links = self.space.rater_at[planned.step.time], self.found.location.net.model.links
        cut_off, label = rater.cut_off(planned.step.shut), self.found.night.balances.zones.label
        return np.unique(label[np.c_[links.start, links.end][cut_off[rater.supply.of_half]]])

    def _meters(self, planned: PlannedStep) -> str:
        """The net inflow to watch, as a sum of flows."""
        net, balances = self.found.location.net, self.found.night.balances
        signs = balances.zones.signs[self._zones(planned), : len(balances.meters)].sum(axis=0)
        terms = [(sign, net.link_ids[link]) for sign, link in zip(signs, balances.meters, strict=True) if sign]
        terms += [(1, f"outflow of {name}") for name in self.unmetered_sources(planned)]
        terms.sort(key=lambda term: -term[0])
        return " ".join(f"{'+' if sign > 0 else '-'} {name}" for sign, name in terms).removeprefix("+ ")


def measurement_table(net: Network, measurements: Sequence[Measurement], spare: int | None) -> pd.DataFrame:
    moved = None if spare is None else net.node_ids[spare]
    rows = [
        (one.kind, net.node_ids[one.node], one.flow, moved if one.kind == LOGGER else None, one.search)
        for one in measurements
    ]
    return pd.DataFrame(rows, columns=["kind", "junction", "flow", "move_from", "search"]).astype({"flow": float})


def route_table(net: Network, probability: Array, route: Array, nodes: Array) -> pd.DataFrame:
    links, is_first = net.model.links, first_visits(route)
    columns = {"link": net.link_ids[route], "from": net.node_ids[nodes]}
    columns["to"] = net.node_ids[links.start[route] + links.end[route] - nodes]
    columns |= {"distance": np.cumsum(links.length[route]), "listen": is_first & links.is_pipe[route]}
    return pd.DataFrame(columns | {"probability": (1 - MISS_PROBABILITY) * np.cumsum(probability[route] * is_first)})
