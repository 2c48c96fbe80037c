"""`plan` in rough simulated towns: how far three step tests shrink the search area, and how long the route is.

    python benchmarks/plan.py [L-Town] [stoke_lane] [measured] [--field FOLDER] [--cases 100] [--timed 10]

Each town has a leak of 3 to 6 L/s at a random point of all pipe length, and four days of hourly readings on each side.
L-Town has 11 well-spread loggers and no valves, so any pipe can be shut. Stoke Lane has its own loggers and valves.
`measured` is Stoke Lane's measured days with the simulated leaks of locate_field.py, which lose 1 and 2 L/s.
FOLDER is what field_data.py wrote. Each step is answered from the true town, with meter noise of 0.3 L/s.

Targets: after three advised steps the area is at most 15% of the first, and holds at least 85% of the leaks. `plan`
takes at most twice as long as `locate`.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import islice
from pathlib import Path
from time import process_time

import locate_field
import networkx as nx
import numpy as np
import pandas as pd
from added_leaks import FittedModel
from epanet_loop import Loop, seconds, three_networks
from figures import record
from true_steps import cut_off_by, true_fall

import leakkit
from leakkit.epanet.model import DAY
from leakkit.localisation import bayes
from leakkit.localisation.field.tables import read_findings, valve_entry
from leakkit.localisation.field.updating import with_findings
from leakkit.localisation.field.weighing import Evidence
from leakkit.localisation.locating import Investigation, Question, investigate
from leakkit.localisation.result import shortest_area
from leakkit.network.valves import PIPES
from leakkit.planning.limits import StepLimits
from leakkit.planning.planning import NIGHT_HOURS, current_belief, next_times, plan_from
from leakkit.planning.pressure_check import NightStates
from leakkit.planning.sequence import PlannedStep
from leakkit.planning.step_search import StepSearch, StepSpace
from leakkit.planning.tables import StepTables
from leakkit.simulation.cases import Cases
from leakkit.simulation.mismatch import Mismatch

NOISE, LEVEL, LIMITS = 3e-4, 0.9, StepLimits(6, np.inf, np.zeros(0, dtype=int), 10.0)
# The ways of choosing and writing down the steps:
ADVISED, RANDOM, HALVING = "advised", "random", "halving"  # or at random around the area, or ignoring the readings
IDS_ONLY = "ids_only"  # as advised, but the findings do not give the nodes
OTHER_END = "other_end"  # the same, and every pipe is shut at its start
_STATUS = 11  # EPANET's code


@dataclass(frozen=True)
class Town:
    path: Path
    net: leakkit.Network
    scada: leakkit.Scada
    since: pd.Timestamp
    pipe: str
    fall: Callable[[dict, pd.Timestamp], float]  # as `true_fall`


def rough_cases(name: str, field: Path | None, seed: int) -> tuple[Path, Cases]:
    path, sensors = three_networks()["L-Town"], 11
    if name == "stoke_lane":
        path, columns = field / "stoke_lane.inp", pd.read_csv(min(field.glob("stoke_lane_20*.csv")), nrows=0)
        sensors = [*(one.split(":")[1] for one in columns if one.startswith("pressure")), "flow:inlet"]
    days = {"reference": 4 * DAY, "duration": 4 * DAY, "by_length": True, "anywhere": True}
    net = leakkit.load(path)
    return path, Cases(net, [(3e-3, 6e-3)], sensors=sensors, mismatch=Mismatch.rough(), seed=seed, **days)


def rough_towns(name: str, given: argparse.Namespace) -> Iterator[Town]:
    path, cases = rough_cases(name, given.field, given.seed)
    for case in (cases[number] for number in range(given.cases)):
        yield Town(path, cases.net, case.scada, case.since, case.pipes[0], partial(true_fall, case))


def measured_towns(given: argparse.Namespace) -> Iterator[Town]:
    network = given.field / "stoke_lane.inp"
    net, pairs = leakkit.load(network), locate_field.day_pairs(given.field, "stoke_lane", 1)
    for number, (path, first, day) in enumerate(islice(pairs, min(given.cases, 30))):
        rows, (pipe, effect) = locate_field.hourly(path), locate_field.leak_effect(network, path, day, number)
        table = pd.concat([rows.loc[f"{first:%F}"], rows.loc[f"{day:%F}"] + effect]).round(3).reset_index()
        fall = partial(measured_fall, locate_field.fitted(network, path), pipe, 1e-3 * (1 + number % 2))
        yield Town(network, net, leakkit.read_scada(table, net), day, pipe, fall)


def measured_fall(model: FittedModel, pipe: str, flow: float, shut: dict, time: pd.Timestamp) -> float:
    """The use that was measured in the nearest night, shared as in the model, and the leak if it is cut off."""
    net, times = model.net, model.rows.index
    rows = np.flatnonzero(times.hour == time.hour)
    dry, row = cut_off_by(net, shut), rows[np.abs(times[rows] - time).argmin()]
    return model.demands[row] @ dry[: net.n_junctions] + flow * dry[net.model.links.end[net.link_ids.get_loc(pipe)]]


def located(town: Town) -> Investigation:
    asked = Question(town.since, None, LEVEL, None, None, None, None, None, None)
    return investigate(town.net, town.scada, asked, "bayes", bayes.rank)


def three_steps(town: Town, found: Investigation, way: str, random: np.random.Generator) -> dict:
    """The search area after each of three nights. `locate` is not run again, as its readings stay the same."""
    net, rows, belief, ranking = town.net, [], current_belief(found), found.ranking
    states_at = cache(partial(NightStates, found.night, resistance=ranking.resistance))
    blind, lengths = replace(belief, probability=found.prior), []
    for day in range(3):
        times = [time + pd.Timedelta(days=day) for time in next_times(found, NIGHT_HOURS)]
        space = StepSpace(found.valves, found.night, times, LIMITS, states_at)
        search = StepSearch(space, blind if way == HALVING else belief)
        if step := search.best(key=lambda _: random.random()) if way == RANDOM else search.best():
            row = StepTables(found, space, LEVEL).steps([PlannedStep(step, belief, 0.0)]).iloc[0]
            shut = dict.fromkeys(row["shut"]) if way == OTHER_END else dict(zip(row["shut"], row["at"], strict=True))
            fall = town.fall(shut, step.time) + NOISE * random.normal()
            written = shut if way == IDS_ONLY else map(valve_entry, shut, shut.values())
            rows.append({"time": step.time, "kind": "step", "elements": " ".join(written), "flow_lps": 1e3 * fall})
            entries = read_findings(net, town.scada, pd.DataFrame(rows), [])
            ranking = with_findings(found.ranking, found.prior, Evidence(entries, found.valves, found.night))[0]
            belief = replace(belief, probability=ranking.probability, flow=np.nan_to_num(ranking.flow))
            blind = blind.given(space.rater_at[step.time].likelihoods(step)[int(fall <= row["threshold"])])
        area = shortest_area(ranking.probability, belief.length, belief.order, LEVEL)
        lengths.append(belief.length[area].sum())
    result = {"way": way, "first": found.location.search_area.length, "last": lengths[-1], "steps": len(rows)}
    segment = found.valves.segments[len(net.node_ids) :: 2]
    result["in_segments"] = segment[net.link_ids.get_loc(town.pipe)] in segment[area]
    return result | {"holds": town.pipe in net.link_ids[area]}


def broken_limits(town: Town, plan: leakkit.Plan) -> int:
    """How many of the plan's steps break a limit in plain EPANET, or cut off other pipes than they say."""
    net, links, broken = town.net, town.net.model.links, 0
    for step in pd.concat([plan.steps, plan.sequence]).itertuples():
        loop, dry = Loop(town.path, net, 1e-4), cut_off_by(net, step.shut)
        demand = net.demands_at((step.time.dayofweek * 24 + step.time.hour) * 3600) + 1e-12
        before = loop.batch(demand[None])[0][0] - net.model.nodes.elevation
        inside = dry[links.start] & dry[links.end]
        for link in {*net.find("link", step.shut), *np.flatnonzero(inside & (links.kind != "cv"))}:
            loop.set("link", link, _STATUS, 0)
        after = loop.batch(demand[None] * np.where(dry, 1e-12, 1)[: net.n_junctions])[0][0] - net.model.nodes.elevation
        is_low = (after < np.minimum(LIMITS.pressure, before - 0.1))[: net.n_junctions] & ~dry[: net.n_junctions]
        is_other = set(step.isolates) - set(step.shut) != set(net.link_ids[inside & links.is_pipe])
        broken += bool(is_low.any() or is_other or len(step.shut) > LIMITS.valves)
    return broken


def by_probability(found: leakkit.Location) -> list[str]:
    """The links walked in visiting the search area's pipes from the likeliest down, each by the shortest way."""
    links, streets, walk, at = found.net.links, nx.MultiGraph(), [], None
    streets.add_edges_from((one.start, one.end, one.Index, {"weight": one.length}) for one in links.itertuples())
    for pipe in found.candidates.index[found.candidates.index.isin(found.search_area.pipes)]:
        if pipe not in walk:
            ends = list(links.loc[pipe, ["start", "end"]])
            nodes = nx.multi_source_dijkstra(streets, ends, at or ends[0])[1][::-1]
            walk += [min(streets[a][b], key=links["length"].get) for a, b in nx.utils.pairwise(nodes)] + [pipe]
            at = ends[nodes[-1] == ends[0]]
    return walk


def walked(town: Town, links: list[str]) -> float:
    """The metres to the middle of the leaking pipe, or all of them if it is not on the way."""
    lengths = town.net.links["length"][links].to_numpy()
    return (np.cumsum(lengths) - lengths / 2)[links.index(town.pipe)] if town.pipe in links else lengths.sum()


def trial(town: Town, number: int) -> tuple[list[dict], dict]:
    found = located(town)
    plan, location = plan_from(found, LIMITS, NIGHT_HOURS, None, 0), found.location
    ways = [ADVISED, *[IDS_ONLY, OTHER_END] * (found.valves.source == PIPES), RANDOM, HALVING]
    route, plain = list(plan.route["link"]), by_probability(location)
    row = {"route": walked(town, route), "by_probability": walked(town, plain), "on_route": town.pipe in route}
    row |= {"on_by_probability": town.pipe in plain, "checked": len(plan.steps) + len(plan.sequence)}
    row |= {"broken": broken_limits(town, plan), "first_holds": town.pipe in location.search_area.pipes}
    row |= {"shut_anew": plan.sequence["close"].map(len).sum(), "valves": plan.sequence["shut"].map(len).sum()}
    if location.segments is not None:
        row["segment"] = next(one.length for one in location.segments.itertuples() if town.pipe in one.pipes)
    return [three_steps(town, found, way, np.random.default_rng(number)) for way in ways], row


def plan_and_locate_seconds(town: Town) -> list[float]:
    work = (partial(one, town.net, town.scada, since=town.since) for one in (leakkit.plan, leakkit.locate))
    return [seconds(one, 1, process_time) for one in work]


def record_figures(name: str, steps: pd.DataFrame, towns: pd.DataFrame) -> None:
    first = steps["first"].median()
    record(name, cases=len(towns), first_area_m=first, first_holds=towns["first_holds"].mean())
    for way, own in steps.groupby("way", sort=False):
        last = own["last"].median()
        figures = {"area_m": last, "of_first": last / first, "median_share": (own["last"] / own["first"]).median()}
        figures |= dict(own[["holds", "in_segments", "steps"]].mean())
        record(name, **{way: figures})
    record(name, segment_m=towns["segment"].median() if "segment" in towns else None)
    for walk in ("route", "by_probability"):
        record(name, **{walk: {"walked_m": towns[walk].mean(), "passes": towns[f"on_{walk}"].mean()}})
    record(name, broken_limits=towns["broken"].sum(), checked_steps=towns["checked"].sum())
    record(name, valves_shut_anew=towns["shut_anew"].sum() / towns["valves"].sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("networks", nargs="*", default=["L-Town"])
    parser.add_argument("--field", type=Path, metavar="FOLDER")
    parser.add_argument("--cases", type=int, default=100)
    parser.add_argument("--timed", type=int, default=10, help="towns in which plan is timed against locate")
    parser.add_argument("--seed", type=int, default=1, help="the method was developed on 0")
    given = parser.parse_args()
    if given.field is None and given.networks != ["L-Town"]:
        parser.error("Stoke Lane needs --field.")
    warnings.simplefilter("ignore")
    for name in given.networks:
        steps, rows, times = [], [], []
        for number, town in enumerate(measured_towns(given) if name == "measured" else rough_towns(name, given)):
            own, row = trial(town, number)
            steps, rows = steps + own, [*rows, row]
            times += [plan_and_locate_seconds(town)] if number < given.timed else []
        record_figures(name, pd.DataFrame(steps), pd.DataFrame(rows))
        if times:
            ratios = np.divide(*np.transpose(times))
            record(name, timed=len(times), plan_s=np.median(times, axis=0)[0])
            record(name, time_ratio=np.median(ratios), most_time_ratio=ratios.max())


if __name__ == "__main__":
    main()
