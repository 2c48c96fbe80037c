"""Adjoint sensitivities against finite differences on EPANET.

    python benchmarks/sensitivity.py

Targets: L-Town's 33 × 782 matrix, base solution included, 50 times faster; agreement within 1% on three networks.
The gap is the largest difference in any sensor's row, as a share of that row's largest entry. Times are CPU time.
"""

import time

import numpy as np
from epanet_loop import Loop, seconds, three_networks
from figures import record

import leakkit


def spread_sensors(net: leakkit.Network, pressures: int, flows: int = 0) -> list[str]:
    """Evenly along the file's order. Flow meters go on the links that carry most."""
    nodes = net.junction_ids[np.linspace(0, net.n_junctions - 1, pressures).astype(int)]
    links = leakkit.solve(net).flow.abs().nlargest(10 * flows).index[::10]
    return [*("pressure:" + nodes), *("flow:" + links)]


def main() -> None:
    paths = three_networks()
    net = leakkit.load(paths["L-Town"])
    sensors, loop = spread_sensors(net, 33), Loop(paths["L-Town"], net, accuracy=1e-6)
    nodes = net.find("junction", [name.partition(":")[2] for name in sensors])
    adjoint = seconds(lambda: leakkit.sensitivity(net, sensors), 30, time.process_time)
    differences = seconds(lambda: loop.differences(nodes), 5, time.process_time)
    record("speed", sensors=len(sensors), junctions=net.n_junctions)
    record("speed", adjoint_ms=1e3 * adjoint, differences_ms=1e3 * differences)

    for name, path in paths.items():
        net = leakkit.load(path)
        sensors = spread_sensors(net, 33, 5)
        for against in ("outflow", "midpoint", "resistance"):
            exact, found = (
                leakkit.sensitivity(net, sensors, against=against, method=how) for how in ("adjoint", "differences")
            )
            # A sensor behind a pressure valve may not respond at all.
            scale = exact.abs().max(axis=1).clip(lower=1e-4 * exact.abs().max(axis=1).median())
            record(name, **{against: ((exact - found).abs().max(axis=1) / scale).max()})


if __name__ == "__main__":
    main()
