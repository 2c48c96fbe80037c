"""`solve_batch` against loops over EPANET, for 10,000 scenarios at a coefficient of variation of 0.3.

    python benchmarks/batch_speed.py [--cpu-time] [--scenarios N]

Targets: 50 times the in-memory loop on one core, and 1.7 times one core on two.
The loop keeps the file's own loose accuracy, which favours it. EPyT and WNTR are timed on fewer scenarios.
"""

import argparse
import contextlib
import io
import shutil
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from epanet_loop import Loop, random_demands, seconds, three_networks
from figures import record

import leakkit


def epyt_loop(path: Path, factors: np.ndarray, clock: Callable[[], float]) -> float:
    """Its step-by-step interface, which keeps the project in memory. It writes beside its input, so it gets a copy."""
    from epyt import epanet

    with contextlib.redirect_stdout(io.StringIO()):
        model = epanet(str(shutil.copy(path, "copy.inp")))
    usual = np.asarray(model.getNodeBaseDemands()[1])[: factors.shape[1]]
    junctions = list(range(1, len(usual) + 1))
    model.openHydraulicAnalysis()

    def loop() -> None:
        for row in factors:
            model.setNodeBaseDemands(junctions, (usual * row).tolist())
            model.initializeHydraulicAnalysis(0)
            model.runHydraulicAnalysis()
            model.getNodeHydraulicHead(), model.getLinkFlows()

    taken = seconds(loop, 1, clock)
    with contextlib.redirect_stdout(io.StringIO()):
        model.closeHydraulicAnalysis()
        model.unload()
    return taken / len(factors)


def wntr_loop(net: leakkit.Network, factors: np.ndarray, clock: Callable[[], float]) -> float:
    import wntr

    model = net.to_wntr()
    model.options.time.duration = 0
    demands = [
        (at, one, one.base_value)
        for at, name in enumerate(net.junction_ids)
        for one in model.get_node(name).demand_timeseries_list
    ]

    def loop() -> None:
        for row in factors:
            for at, demand, usual in demands:
                demand.base_value = usual * row[at]
            wntr.sim.EpanetSimulator(model).run_sim()

    return seconds(loop, 1, clock) / len(factors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine; leaves out the two-core ratio")
    parser.add_argument("--scenarios", type=int, default=10_000)
    options = parser.parse_args()
    is_busy, count = options.cpu_time, options.scenarios
    clock = time.process_time if is_busy else time.perf_counter
    for name, path in three_networks().items():
        net = leakkit.load(path)
        demands = random_demands(net, count)
        handed = leakkit.solve_batch(net, demands).by_epanet.sum()
        one = seconds(partial(leakkit.solve_batch, net, demands), 9, clock) / count
        two = np.nan if is_busy else seconds(partial(leakkit.solve_batch, net, demands, n_jobs=2), 9) / count
        loop = seconds(partial(Loop(path, net).batch, demands), 1 if is_busy else 2, clock) / count
        factors = np.maximum(np.random.default_rng(0).normal(1, 0.3, (50, net.n_junctions)), 0)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            epyt, wntr = epyt_loop(path, factors, clock), wntr_loop(net, factors[:5], clock)
        times = {"one_core": one, "two_cores": two, "loop": loop, "epyt": epyt, "wntr": wntr}
        record(name, junctions=net.n_junctions, links=len(net.link_ids), scenarios=count, by_epanet=handed)
        record(name, **{f"{what}_us": 1e6 * taken for what, taken in times.items()})


if __name__ == "__main__":
    main()
