"""Simulated years with overlapping leaks, for the monitoring benchmark. Each is kept in a folder once it is made."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from figures import REFERENCE

import leakkit
from leakkit.hydraulics.scenario import midpoint_elevation
from leakkit.network import graph
from leakkit.network.editing import edited_text
from leakkit.network.loading import from_text
from leakkit.simulation.sensors import default_sensors

START, DAY = pd.Timestamp("2018-01-01"), 86400
ERRORS = {"closed": 1, "season": 0.15, "daily_cv": 0.02, "town_cv": 0.02}
_PRESSURES = (1, 4, 31, 54, 105, 114, 163, 188, 215, 229, 288, 296, 332, 342, 410, 415, 429, 458, 469, 495, 506, 516)
_PRESSURES += (519, 549, 613, 636, 644, 679, 722, 726, 740, 752, 769)
SENSORS = [*(f"n{number}" for number in _PRESSURES), "T1", "p227", "p235", "PUMP_1"]


@dataclass(frozen=True)
class Year:
    net: leakkit.Network
    scada: leakkit.Scada
    leaks: pd.DataFrame
    flows: pd.DataFrame
    changes: pd.DataFrame


def year(name: str, folder: Path) -> Year:
    """`name` is "2018" for the official list of leaks, or a kind and a seed, such as "L-Town-7".

    "L-Town" and "C-Town" have 20 leaks and 5-minute steps. "rough" has 20 leaks and "operated" none, but changes of
    valves and settings; both are the rough L-Town, read once an hour.
    """
    net = lighter_ctown() if name.startswith("C-Town") else leakkit.load("L-Town")
    paths = [folder / f"{name}-{part}.parquet" for part in ("scada", "leaks", "flows", "changes")]
    if not all(path.exists() for path in paths):
        made = _simulated(net, name)
        folder.mkdir(parents=True, exist_ok=True)
        for table, path in zip((made.scada.readings, made.leaks, made.leak_flows, made.changes), paths, strict=True):
            table.to_parquet(path)
    readings, *truth = map(pd.read_parquet, paths)
    return Year(net, leakkit.Scada.from_si(readings, net), *truth)


def _simulated(net: leakkit.Network, name: str) -> leakkit.Simulation:
    kind, _, seed = name.rpartition("-")
    options = {"sensors": SENSORS, "start": START, "duration": 365 * DAY, "seed": int(seed)}
    if kind == "operated":
        options["changes"] = random_changes(net, int(seed))
    else:
        options["leaks"] = official_leaks() if name == "2018" else random_leaks(net, int(seed))
    if kind in ("rough", "operated"):
        return leakkit.simulate(hourly_town(net), step=3600, rough=True, season=0.15, demand_cv=0.1, **options)
    if kind == "C-Town":
        options["sensors"] = [*leakkit.place(net, 15).sensors.index, *default_sensors(net, 0), "flow:V2"]
    return leakkit.simulate(net, step=300, **ERRORS, **options)


def hourly_town(net: leakkit.Network) -> leakkit.Network:
    """EPANET stops at every pattern step, so this town has hourly means of L-Town's 5-minute patterns."""
    patterns = zip(net.model.pattern_ids, net.model.patterns, strict=True)
    means = {name: values.reshape(-1, 12).mean(axis=1).tolist() for name, values in patterns if len(values) > 1}
    text = re.sub(
        r"(?im)^\s*(pattern|hydraulic|report)\s+timestep.*$", r"\1 Timestep 1:00", edited_text(net, patterns=means)
    )
    return from_text(text, net.name)


def random_changes(net: leakkit.Network, seed: int) -> list[leakkit.Change]:
    """Three valves in loops are shut for one to six weeks, and three times a PRV is set 0.5 to 2 m up or down."""
    random, links, changes = np.random.default_rng(seed), net.model.links, []
    is_open = links.kind != "pump"
    while len(changes) < 6:
        pipe, start = random.choice(np.flatnonzero(links.is_pipe)), random.uniform(14, 310) * DAY
        if is_open[pipe] and graph.has_alternative_supply(net.model, is_open, pipe):
            is_open[pipe], end = False, start + random.uniform(7, 42) * DAY
            changes += [leakkit.Change(kind, net.link_ids[pipe], at) for kind, at in (("shut", start), ("opened", end))]
    for valve in random.choice(net.link_ids[links.kind == "prv"], 3):
        size = random.choice([-1, 1]) * random.uniform(0.5, 2)
        changes.append(leakkit.Change("setting", valve, random.uniform(14, 350) * DAY, size))
    return changes


def lighter_ctown() -> leakkit.Network:
    """At its full demand, its pumps cannot supply the summer and the leaks, and its main tank stands empty."""
    text = leakkit.load(REFERENCE / "networks" / "CTOWN.INP").deck.source
    return from_text(re.sub(r"(?im)^\s*demand\s+multiplier.*$", "DEMAND MULTIPLIER 0.75", text), "C-Town")


def official_leaks() -> list[leakkit.Leak]:
    table = pd.read_csv(REFERENCE / "battledim" / "leaks_2018.csv", parse_dates=["start", "end", "peak"])
    return [
        leakkit.Leak(
            pipe=row.pipe,
            diameter=row.diameter_m,
            **{name: (getattr(row, name) - START).total_seconds() for name in ("start", "peak", "end")},
        )
        for row in table.itertuples()
    ]


def random_leaks(net: leakkit.Network, seed: int, count: int = 20) -> list[leakkit.Leak]:
    """1.5 to 8 L/s. Every second one grows for 2 to 12 weeks. A quarter stay; the rest run 1 to 6 weeks at full size.

    A leak is drawn again if its zone would then lose more than its customers use, as its pumps could not keep up.
    """
    random, links, state = np.random.default_rng(seed), net.model.links, leakkit.solve(net)
    head = state.head.to_numpy()
    pressure = (head[links.start] + head[links.end]) / 2 - midpoint_elevation(net.model, np.arange(len(links.id)))
    zone = net.zones(net.link_ids[links.kind == "pump"]).to_numpy()
    room = np.bincount(zone[: net.n_junctions], net.demands_at(np.arange(0, DAY, 3600)).mean(axis=0), zone.max() + 1)
    room, leaks = np.tile(room[:, None], 600), {}
    while len(leaks) < count:
        pipe, flow = random.choice(np.flatnonzero(links.is_pipe & (pressure > 15))), random.uniform(1.5e-3, 8e-3)
        start = random.uniform(10, 320)
        peak = start + random.uniform(14, 84) * (len(leaks) % 2)
        end = None if len(leaks) % 8 < 2 else peak + random.uniform(7, 42)
        left = room[zone[links.start[pipe]], int(start) : end and int(end)]
        if peak < 355 and left.min() > flow and pipe not in leaks:
            left -= flow
            hole = math.sqrt(4 * flow / (0.75 * math.pi * math.sqrt(2 * 9.81 * pressure[pipe])))
            times = {"start": start * DAY, "peak": peak * DAY, "end": end and end * DAY}
            leaks[pipe] = leakkit.Leak(pipe=net.link_ids[pipe], diameter=hole, **times)
    return list(leaks.values())
