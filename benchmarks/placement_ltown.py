"""Layouts for L-Town, judged on fresh simulated leaks of 3 L/s with demand variation 0.3 and noise 0.02 m.

    python benchmarks/placement_ltown.py [--cases 400] [--locate 120] [--random 41] [--counts 10 33]
        [--others ...] [--alone]

Targets: 10 sensors from `distance` give at most 0.72 of the mean distance of a median random layout, and 33 do better
than the 33 installed. A linear locator judges every layout, and `leakkit.locate` repeats those two comparisons on the
first `--locate` cases. Chama's row needs the `benchmarks` extra.
"""

import argparse
import time
from importlib.util import find_spec

import numpy as np
import pandas as pd
from figures import record
from monitor_years import SENSORS
from placement_judge import BOUNDARY, DEMAND_CV, LEAK_FLOW, NOISE_M, Judge

import leakkit
from leakkit.placement import METHODS

INSTALLED = [f"pressure:{name}" for name in SENSORS if name.startswith("n")]
CHAMA = "chama"
OTHERS = (*(method for method in METHODS if method != "distance"), CHAMA)


def chama_layout(net: leakkit.Network, count: int) -> list[str]:
    """The most junction leaks covered. A sensor covers those that move it by twice its noise at noon."""
    import chama

    drop = leakkit.sensitivity(net, list(net.junction_ids), time=12 * 3600).abs() * LEAK_FLOW
    covered = [list(drop.columns[row >= 2 * NOISE_M]) for row in drop.to_numpy()]
    table = pd.DataFrame({"Sensor": [f"pressure:{name}" for name in net.junction_ids], "Coverage": covered})
    found = chama.optimize.CoverageFormulation().solve(table, sensor_budget=count, mip_solver_name="appsi_highs")
    return list(found["Sensors"])


def placed(net: leakkit.Network, method: str, count: int) -> list[str]:
    if method == CHAMA:
        return chama_layout(net, count)
    start = time.process_time()
    found = leakkit.place(net, count, method=method, leak_flow=LEAK_FLOW, demand_cv=DEMAND_CV, noise_m=NOISE_M)
    record(f"{method} {count}", seconds=time.process_time() - start, promised=found.figures.to_dict())
    return list(found.sensors.index)


def median_random(judge: Judge, tries: int) -> list[str]:
    random = np.random.default_rng(0)
    drawn = [random.choice(judge.labels, 10, replace=False).tolist() for _ in range(tries)]
    return sorted(drawn, key=lambda layout: judge.linear(layout).mean())[tries // 2]


def record_distances(locator: str, metres: dict[str, np.ndarray], baseline: str) -> None:
    """The standard errors of the ratios to the `baseline` layout are for paired cases."""
    for name, own in metres.items():
        ratio = own.mean() / metres[baseline].mean()
        error = (own - ratio * metres[baseline]).std() / np.sqrt(len(own)) / metres[baseline].mean()
        figures = {"leaks": len(own), "mean_m": own.mean(), "median_m": np.median(own), "near": np.mean(own <= 300)}
        record(name, **{locator: figures | {"ratio": ratio, "ratio_error": error}})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name, default in (("--cases", 400), ("--locate", 120), ("--random", 41)):
        parser.add_argument(name, type=int, default=default)
    parser.add_argument("--counts", type=int, nargs="+", choices=(10, 33), default=(10, 33))
    parser.add_argument("--others", nargs="*", choices=OTHERS, default=OTHERS, help="the other layouts of 10")
    parser.add_argument("--alone", action="store_true", help="give locate no tank level and no pump status")
    asked, net = parser.parse_args(), leakkit.load("L-Town")
    if CHAMA in asked.others and not (find_spec("chama") and find_spec("highspy")):
        parser.error("Chama's layout needs the benchmarks extra. Install it, or leave Chama out of --others.")
    judge = Judge(net, asked.cases, seed=7)
    for count in asked.counts:
        own, baseline = f"distance {count}", "random 10" if count == 10 else "installed 33"
        layouts = {own: placed(net, "distance", count), baseline: INSTALLED}
        if count == 10:
            layouts |= {f"{method} 10": placed(net, method, 10) for method in asked.others}
            layouts[baseline] = median_random(judge, asked.random)
            record(baseline, tries=asked.random)
        record_distances("linear", {name: judge.linear(layout) for name, layout in layouts.items()}, baseline)
        if asked.locate:
            known = () if asked.alone else BOUNDARY
            metres = {name: judge.by_locate(layouts[name], asked.locate, known) for name in (own, baseline)}
            record_distances("locate", metres, baseline)


if __name__ == "__main__":
    main()
