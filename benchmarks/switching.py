"""Speed and accuracy where statuses change, in CPU time, against EPANET held in memory and driven through ctypes.

    python benchmarks/switching.py

Targets: 10 times EPANET for C-Town's snapshots, 15 for its days and 10 for those of BWSN network 1; heads within
1 mm of tightly converged EPANET, and tank levels within 5 mm after a day. The timed loop keeps the file's own loose
accuracy, which favours it. All demands are simulated, with a coefficient of variation of 0.3.
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from epanet_loop import Days, Loop, random_demands, seconds, three_networks
from figures import record

import leakkit
from leakkit.epanet.library import package_folder
from leakkit.hydraulics.changes import Changes
from leakkit.hydraulics.runs import Starts, run_many
from leakkit.hydraulics.scenario import Scenario

SNAPSHOTS, RUNS, BY_EPANET, TIGHT = 10_000, 1024, 100, 1e-6
HOURS = np.arange(25) * 3600


def cpu_seconds(work: Callable[[], object], repeats: int) -> float:
    return seconds(work, repeats, time.process_time)


def snapshots(path: Path) -> None:
    net = leakkit.load(path)
    nodes, demands = net.model.nodes, random_demands(net, SNAPSHOTS)
    tanks = np.flatnonzero(nodes.kind == "tank")
    shares = np.random.default_rng(1).uniform(0.05, 0.95, (SNAPSHOTS, len(tanks)))
    levels = nodes.min_level[tanks] + shares * (nodes.max_level - nodes.min_level)[tanks]
    table, some = pd.DataFrame(levels, columns=net.node_ids[tanks]), slice(10 * BY_EPANET)
    batch = leakkit.solve_batch(net, demands, levels=table)
    ours = cpu_seconds(partial(leakkit.solve_batch, net, demands, levels=table), 5) / SNAPSHOTS
    theirs, tight = (
        cpu_seconds(partial(Loop(path, net, accuracy).batch, demands[some], levels[some]), 2) / some.stop
        for accuracy in (None, TIGHT)
    )
    handed = cpu_seconds(partial(leakkit.solve_batch, net, demands[some], levels=table[some], engine="epanet"), 2)
    off = abs(batch.head[some].to_numpy() - Loop(path, net, TIGHT).batch(demands[some], levels[some])[0]).max()
    times = {"ours": ours, "loop": theirs, "tight_loop": tight, "handed_back": handed / some.stop}
    record("snapshots", scenarios=SNAPSHOTS, by_epanet=batch.by_epanet.sum(), compared=some.stop, head_mm=1e3 * off)
    record("snapshots", **{f"{what}_us": 1e6 * taken for what, taken in times.items()})


def days(name: str, path: Path) -> None:
    net = leakkit.load(path)
    random, tanks = np.random.default_rng(0), net.model.nodes.kind[net.n_junctions :] == "tank"
    run = partial(leakkit.montecarlo, net, RUNS, duration=HOURS[-1], step=3600, demand_cv=0.3, n_jobs=1)
    run()

    def factors() -> np.ndarray:
        return random.normal(1, 0.3, (len(HOURS), net.n_junctions)).clip(0)

    loop = Days(path, net)
    ours, theirs = (
        cpu_seconds(run, 3) / RUNS,
        cpu_seconds(lambda: [loop.day(factors()) for _ in range(BY_EPANET)], 2) / BY_EPANET,
    )
    drawn, loop = np.array([factors() for _ in range(BY_EPANET)]), Days(path, net, TIGHT)

    def loading(runs: np.ndarray, rows: np.ndarray, now: np.ndarray) -> Changes:
        return Changes(demand=net.demands_at(now) * drawn[runs, rows])

    found = run_many(net, Starts.of(net, [Scenario()] * BY_EPANET), HOURS, loading, []).head[:, -1]
    exact = np.array([loop.day(one)[-1, net.n_junctions :] for one in drawn])
    off = abs(found - exact)[:, tanks].max(axis=1) * 1e3
    record(name, runs=RUNS, ours_ms=1e3 * ours, loop_ms=1e3 * theirs, compared=len(off))
    record(name, median_level_mm=np.median(off), largest_level_mm=off.max(), over_5_mm=(off > 5).sum())


def main() -> None:
    snapshots(three_networks()["C-Town"])
    with_rules = package_folder("epyt") / "networks" / "asce-tf-wdst" / "BWSN_Network_1.inp"
    for name, path in (three_networks() | {"BWSN network 1": with_rules}).items():
        days(name, path)


if __name__ == "__main__":
    main()
