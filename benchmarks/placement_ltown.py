"""Layouts for L-Town, judged on fresh simulated leaks of 3 L/s with demand variation 0.3 and noise 0.02 m.

    python benchmarks/placement_ltown.py [--cases 400] [--locate 120] [--random 41] [--alone]

Targets: 10 sensors from `distance` give at most 0.72 of the mean distance of a median random layout, and 33 do better
than the 33 installed. A linear locator judges every layout, and `leakkit.locate` repeats those two comparisons on the
first `--locate` cases. Chama's row needs the `benchmarks` extra.
"""

import argparse
import time
from importlib.util import find_spec

import numpy as np
import pandas as pd
from monitor_years import SENSORS
from placement_judge import DEMAND_CV, LEAK_FLOW, NOISE_M, Judge

import leakkit
from leakkit.placement import METHODS

INSTALLED = [f"pressure:{name}" for name in SENSORS if name.startswith("n")]


def chama_layout(net: leakkit.Network, count: int) -> list[str]:
    """The most junction leaks covered. A sensor covers those that move it by twice its noise at noon."""
    import chama

    drop = leakkit.sensitivity(net, list(net.junction_ids), time=12 * 3600).abs() * LEAK_FLOW
    covered = [list(drop.columns[row >= 2 * NOISE_M]) for row in drop.to_numpy()]
    table = pd.DataFrame({"Sensor": [f"pressure:{name}" for name in net.junction_ids], "Coverage": covered})
    found = chama.optimize.CoverageFormulation().solve(table, sensor_budget=count, mip_solver_name="appsi_highs")
    return list(found["Sensors"])


def layouts(net: leakkit.Network) -> dict[str, list[str]]:
    found = {}
    for method, count in [*((method, 10) for method in METHODS), ("distance", 33)]:
        start = time.process_time()
        placed = leakkit.place(net, count, method=method, leak_flow=LEAK_FLOW, demand_cv=DEMAND_CV, noise_m=NOISE_M)
        found[f"{method} {count}"] = list(placed.sensors.index)
        print(f"{placed} in {time.process_time() - start:.0f} s: {' '.join(placed.sensors['element'])}", flush=True)
    if find_spec("chama") and find_spec("highspy"):
        found["Chama 10"] = chama_layout(net, 10)
    else:
        print("Chama is left out: it or highspy is not installed.")
    return found | {"installed 33": INSTALLED}


def median_random(judge: Judge, tries: int) -> list[str]:
    random = np.random.default_rng(0)
    drawn = [random.choice(judge.labels, 10, replace=False).tolist() for _ in range(tries)]
    return sorted(drawn, key=lambda layout: judge.linear(layout).mean())[tries // 2]


def report(title: str, metres: dict[str, np.ndarray]) -> None:
    """The ratios' standard errors are for paired cases."""
    print(title)
    for name, own in metres.items():
        other = metres["installed 33" if name.endswith("33") else "median random 10"]
        ratio = own.mean() / other.mean()
        error = (own - ratio * other).std() / np.sqrt(len(own)) / other.mean()
        print(
            f"  {name:18}{own.mean():6.0f} m   ratio {ratio:.2f} ± {error:.2f}   {np.mean(own <= 300):.0%} within 300 m"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("--cases", 400), ("--locate", 120), ("--random", 41)):
        parser.add_argument(name, type=int, default=default)
    parser.add_argument(
        "--alone", action="store_true", help="give locate neither the tank's level nor the pump's status"
    )
    asked, net = parser.parse_args(), leakkit.load("L-Town")
    judge = Judge(net, asked.cases, seed=7)
    found = layouts(net) | {"median random 10": median_random(judge, asked.random)}
    report(f"Linear locator, {asked.cases} leaks", {name: judge.linear(layout) for name, layout in found.items()})
    if asked.locate:
        key = ("distance 10", "median random 10", "distance 33", "installed 33")
        known = () if asked.alone else ("level:T1", "status:PUMP_1")
        metres = {name: judge.by_locate(found[name], asked.locate, known) for name in key}
        report(f"locate, {asked.locate} leaks", metres)


if __name__ == "__main__":
    main()
