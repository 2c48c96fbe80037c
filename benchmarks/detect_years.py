"""Simulated years of L-Town for the detection benchmarks.

EPANET stops at every pattern step, so the true town has hourly means of L-Town's 5-minute patterns and is read once
an hour. A junction's noise of 20% every 5 minutes is then 20% / √12 an hour, and the sensors' noise likewise.
"""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import leakkit
from leakkit.network.editing import edited_text
from leakkit.network.loading import from_text

_PRESSURES = (1, 4, 31, 54, 105, 114, 163, 188, 215, 229, 288, 296, 332, 342, 410, 415, 429, 458, 469, 495, 506, 516)
_PRESSURES += (519, 549, 613, 636, 644, 679, 722, 726, 740, 752, 769)
SENSORS = [*(f"n{number}" for number in _PRESSURES), "T1", "p227", "p235", "PUMP_1"]
_ROOT_12 = 12**0.5


def hourly_town(net: leakkit.Network) -> leakkit.Network:
    patterns = zip(net.model.pattern_ids, net.model.patterns, strict=True)
    means = {name: values.reshape(-1, 12).mean(axis=1).tolist() for name, values in patterns if len(values) > 1}
    text = re.sub(
        r"(?im)^\s*(pattern|hydraulic|report)\s+timestep.*$", r"\1 Timestep 1:00", edited_text(net, patterns=means)
    )
    return from_text(text, net.name)


def year(net: leakkit.Network, seed: int, cache: Path | None, leaks: Sequence[leakkit.Leak] = ()) -> leakkit.Scada:
    """Every second town also has errors in its patterns, and demand that wanders over hours and days."""
    path = cache / f"year-{seed}-{len(leaks)}.csv.gz" if cache else None
    if path and path.exists():
        return leakkit.Scada.from_si(pd.read_csv(path, index_col=0, parse_dates=True), net)
    wander = {"pattern_error": 0.1, "town_cv": 0.03, "daily_cv": 0.03} if seed % 2 else {}
    made = leakkit.simulate(
        hourly_town(net),
        sensors=SENSORS,
        leaks=leaks,
        duration=365 * 86400,
        step=3600,
        seed=seed,
        season=0.15,
        closed=1,
        offset_m=0.05,
        demand_cv=0.2 / _ROOT_12,
        noise_m=0.005 / _ROOT_12,
        flow_noise=0.005 / _ROOT_12,
        decimals=3,
        **wander,
    )
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        made.scada.readings.to_csv(path)
    return made.scada


def random_leaks(net: leakkit.Network, seed: int, count: int = 20) -> list[leakkit.Leak]:
    """Leaks of 1.5 to 8 L/s. Every second one grows for 2 to 12 weeks, and one in five is never repaired."""
    rng, day, leaks = np.random.default_rng(seed), 86400, []
    pressure = leakkit.solve(net).pressure
    pipes = net.links.loc[net.pipe_ids]
    pipes = pipes[pipes["start"].isin(net.junction_ids) & pipes["end"].isin(net.junction_ids)]
    for at, start in enumerate(np.sort(rng.uniform(14, 340, count)) * day):
        pipe, peak = rng.choice(pipes.index), start + at % 2 * rng.uniform(14, 84) * day
        size = rng.uniform(1.5e-3, 8e-3) / pressure[pipes["start"][pipe]] ** 0.5
        end = None if at % 5 == 4 else peak + rng.uniform(7, 40) * day
        leaks.append(leakkit.Leak(pipe=pipe, coefficient=size, start=start, peak=peak if at % 2 else None, end=end))
    return leaks
