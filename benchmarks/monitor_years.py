"""Simulated years with overlapping leaks, for the monitoring benchmark. Each is kept in a folder once it is made."""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from detect_years import SENSORS

import leakkit
from leakkit.hydraulics.scenario import midpoint_elevation
from leakkit.network.loading import from_text
from leakkit.simulation.sensors import default_sensors

REFERENCE = Path(os.environ.get("LEAKKIT_REFERENCE_DATA", Path(__file__).parents[2] / "shared"))
START, DAY = pd.Timestamp("2018-01-01"), 86400
ERRORS = {"closed": 1, "season": 0.15, "daily_cv": 0.02, "town_cv": 0.02}


@dataclass(frozen=True)
class Year:
    net: leakkit.Network
    scada: leakkit.Scada
    leaks: pd.DataFrame
    flows: pd.DataFrame


def year(name: str, folder: Path, step: int = 300) -> Year:
    """`name` is "2018" for the official list of leaks, "L-Town-7" for seed 7, or "C-Town-7"."""
    is_ctown = name.startswith("C-Town")
    net = lighter_ctown() if is_ctown else leakkit.load("L-Town")
    paths = [folder / f"{name}-{step}-{part}.parquet" for part in ("scada", "leaks", "flows")]
    if not all(path.exists() for path in paths):
        seed = int(name.rpartition("-")[2])
        sensors = [*leakkit.place(net, 15).sensors.index, *default_sensors(net, 0), "flow:V2"] if is_ctown else SENSORS
        leaks = official_leaks() if name == "2018" else random_leaks(net, seed)
        made = leakkit.simulate(
            net, sensors=sensors, leaks=leaks, start=START, duration=365 * DAY, step=step, seed=seed, **ERRORS
        )
        folder.mkdir(parents=True, exist_ok=True)
        for table, path in zip((made.scada.readings, made.leaks, made.leak_flows), paths, strict=True):
            table.to_parquet(path)
    readings, leaks, flows = map(pd.read_parquet, paths)
    return Year(net, leakkit.Scada.from_si(readings, net), leaks, flows)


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
