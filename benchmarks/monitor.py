"""`monitor` on simulated years, against their true leaks, and its cost beside EPANET's.

    python benchmarks/monitor.py [--folder DIR] [--calibrate] [rough-1 operated-1 2018 L-Town-1 C-Town-1 ...]

monitor_years.py describes the years. Each takes up to five minutes to simulate, and is kept in the folder.
Losses are paired with leaks one to one. A leak is detected if a loss was confirmed while it ran, and it is
within 300 m of that loss's search area. A leak is placed if a report hits it by the BattLeDIM rule.

Targets. Rough years: 80% detected, 60% placed, 2 false reports. Ten operated years: 4 to 17 losses. L-Town: 90%
placed, 2 false reports. C-Town: 80% detected. Cost: 5 plain EPANET runs of the same period.
"""

import argparse
import ctypes
import os
import resource
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from epanet_loop import three_networks
from figures import CACHE, record
from monitor_years import DAY, START, year
from scipy.optimize import linear_sum_assignment

import leakkit
from leakkit.epanet.codes import Time
from leakkit.epanet.library import library
from leakkit.evaluation.battledim import score
from leakkit.network import graph

YEARS = [*(f"rough-{seed}" for seed in range(1, 4)), *(f"operated-{seed}" for seed in range(1, 11))]
YEARS += ["2018", *(f"L-Town-{seed}" for seed in range(1, 7)), *(f"C-Town-{seed}" for seed in range(1, 5))]
_TIMED_DAYS = 28


def plain_year(path: Path) -> float:
    """The CPU seconds of a year in EPANET alone, at 5-minute steps and keeping nothing, from four weeks of it."""
    en, project, step = library(), ctypes.c_void_p(), ctypes.c_long(1)
    en.EN_createproject(ctypes.byref(project))
    en.EN_open(project, os.fsencode(path), os.fsencode(os.devnull), b"")
    en.EN_setstatusreport(project, 0)
    en.EN_settimeparam(project, Time.DURATION, ctypes.c_long(_TIMED_DAYS * DAY))
    en.EN_settimeparam(project, Time.STEP, ctypes.c_long(300))
    en.EN_openH(project)
    en.EN_initH(project, 0)
    start = time.process_time()
    while step.value:
        en.EN_runH(project, ctypes.byref(ctypes.c_long()))
        en.EN_nextH(project, ctypes.byref(step))
    return (time.process_time() - start) * 365 / _TIMED_DAYS


def detected(net: leakkit.Network, losses: pd.DataFrame, leaks: pd.DataFrame, reach: float = 300) -> int:
    """The most leaks that can each be paired with a loss of its own."""
    metres = graph.link_distances(net.model, net.link_ids.get_indexer(leaks["pipe"]), through_valves=True)
    pairs = np.zeros((len(leaks), len(losses)), dtype=bool)
    for at, loss in enumerate(losses.itertuples()):
        runs = (leaks["start"] <= loss.confirmed) & ~(leaks["end"] < loss.confirmed)
        pairs[:, at] = runs & (metres[:, net.link_ids.get_indexer(loss.search_area)].min(axis=1, initial=1e9) <= reach)
    return int(pairs[linear_sum_assignment(pairs, maximize=True)].sum())


def named(changes: pd.DataFrame, true: pd.DataFrame) -> int:
    """The true changes for which one of the right kind begins or ends within a day."""
    times = changes.melt("kind", ["start", "ended"])
    is_valve = times["kind"].str.startswith("valve")
    return sum(
        (
            (is_valve if one.kind != "setting" else times["kind"] == "setting")
            & ((times["value"] - one.start).abs() < pd.Timedelta(days=1))
        ).any()
        for one in true.itertuples()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("years", nargs="*", default=YEARS)
    parser.add_argument("--folder", type=Path, default=CACHE / "years")
    parser.add_argument("--days", type=int, default=365, help="monitor only the first of them")
    parser.add_argument("--calibrate", action="store_true", help="on the first week, which has no leak")
    given = parser.parse_args()
    for name in given.years:
        made = year(name, given.folder)
        scada = replace(made.scada, readings=made.scada.readings[: START + pd.Timedelta(days=given.days)])
        week = replace(scada, readings=scada.readings[: START + pd.Timedelta(days=7)])
        calibration = leakkit.calibrate(made.net, week) if given.calibrate else None
        start = time.process_time()
        found = leakkit.monitor(made.net, scada, calibration=calibration)
        seconds = time.process_time() - start
        losses = {"losses": len(found.losses), "withdrawn": found.losses["is_withdrawn"].sum()}
        memory = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
        record(name, **losses, reports=len(found.leaks), changes=len(found.changes), cpu_seconds=seconds, gb=memory)
        if made.leaks.empty:
            record(name, true_changes=len(made.changes), named_changes=named(found.changes, made.changes))
            continue
        near, anywhere = (detected(made.net, found.losses, made.leaks, reach) for reach in (300, np.inf))
        result = score(made.net, found, made.leaks, leak_flows=made.flows, since=found.since, until=found.until)
        epanet = plain_year(three_networks()["C-Town" if name.startswith("C") else "L-Town"]) * given.days / 365
        record(
            name,
            leaks=len(made.leaks),
            detected=near,
            detected_by_time=anywhere,
            placed=result.hits,
            false_reports=result.false_reports,
            repeats=result.repeats,
            euros=result.euros,
            perfect_euros=result.perfect,
            share=result.share,
            epanet_runs=seconds / epanet,
            missed=result.leaks["pipe"][~result.leaks["found"]].tolist(),
        )


if __name__ == "__main__":
    main()
