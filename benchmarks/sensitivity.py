"""Adjoint sensitivities against finite differences on EPANET.

    python benchmarks/sensitivity.py [--cpu-time]

Targets: L-Town's 33 × 782 matrix, base solution included, 50 times faster; agreement within 1% on three networks.
"""

import argparse
import time

import numpy as np
from epanet_loop import Loop, seconds, three_networks

import leakkit


def spread_sensors(net: leakkit.Network, pressures: int, flows: int = 0) -> list[str]:
    """Evenly along the file's order. Flow meters go on the links that carry most."""
    nodes = net.junction_ids[np.linspace(0, net.n_junctions - 1, pressures).astype(int)]
    links = leakkit.solve(net).flow.abs().nlargest(10 * flows).index[::10]
    return [*("pressure:" + nodes), *("flow:" + links)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    clock = time.process_time if parser.parse_args().cpu_time else time.perf_counter
    paths = three_networks()
    net = leakkit.load(paths["L-Town"])
    sensors, loop = spread_sensors(net, 33), Loop(paths["L-Town"], net, accuracy=1e-6)
    nodes = net.find("junction", [name.partition(":")[2] for name in sensors])
    adjoint = seconds(lambda: leakkit.sensitivity(net, sensors), 30, clock)
    differences = seconds(lambda: loop.differences(nodes), 5, clock)
    times = f"adjoint {1e3 * adjoint:.2f} ms, differences {1e3 * differences:.0f} ms"
    print(f"L-Town, 33 × 782: {times}, {differences / adjoint:.0f} times faster")

    print("Largest difference in any sensor's row, as a share of that row's largest entry:")
    for name, path in paths.items():
        net = leakkit.load(path)
        sensors = spread_sensors(net, 33, 5)
        for against in ("outflow", "midpoint", "resistance"):
            exact, found = (
                leakkit.sensitivity(net, sensors, against=against, method=how) for how in ("adjoint", "differences")
            )
            # A sensor behind a pressure valve may not respond at all.
            scale = exact.abs().max(axis=1).clip(lower=1e-4 * exact.abs().max(axis=1).median())
            print(f"  {name:7} {against:10} {((exact - found).abs().max(axis=1) / scale).max():.3%}", flush=True)


if __name__ == "__main__":
    main()
