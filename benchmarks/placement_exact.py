"""The exact searches at the size of Sarrate, Nejjari and Blesa: 450 leaks, 25 candidates, up to 5 sensors, 6 angles.

    python benchmarks/placement_exact.py

Targets: `expansion` is at least 30 times faster than a vectorised NumPy loop over the 68,405 layouts, with the same
optimum, and `structural` finishes sooner than that loop. Their times are those of the whole of `place`, hydraulics
included. The threshold of detection is 0, so that no layout can be dropped for missing a leak.
"""

import itertools
import time

import numpy as np

import leakkit
from leakkit.network.sensors import find_sensors
from leakkit.placement.expansion import map_distances
from leakkit.placement.signals import busy_state, leak_signals

COSINES = np.cos(np.radians([10, 20, 30, 40, 50, 60]))


def numpy_loop(signal: np.ndarray, metres: np.ndarray, size: int) -> tuple[float, tuple[int, ...]]:
    best = (np.inf, ())
    for layout in itertools.combinations(range(len(signal)), size):
        length = np.linalg.norm(signal[list(layout)], axis=0)
        unit = signal[list(layout)] / np.where(length > 0, length, 1)
        cosine = unit.T @ unit
        cosine[length == 0] = 1
        best = min(best, (np.mean([(metres * (cosine > least)).max(axis=1) for least in COSINES]), layout))
    return best


def main() -> None:
    net = leakkit.load("L-Town")
    leaks = np.sort(np.random.default_rng(0).choice(net.n_junctions, 450, replace=False))
    watch = [f"junction:{name}" for name in net.junction_ids[leaks]]
    sites = leakkit.place(net, 5, method="expansion", watch=watch).details["reduced_candidates"]
    leakkit.place(net, 1, method="structural", candidates=sites)  # compiles
    seconds, found = {}, {}
    for method, options in (("structural", {}), ("expansion", {"threshold": 0})):
        start = time.process_time()
        found[method] = leakkit.place(net, 5, method=method, watch=watch, candidates=sites, search="exact", **options)
        seconds[method] = time.process_time() - start
        print(f"{method}: {seconds[method]:.2f} s", flush=True)
    signal = leak_signals(net, busy_state(net), find_sensors(net, sites), leaks, 0.003, at_junctions=True).T / 0.01
    signal, metres = np.where(np.abs(signal) < 1e-3, 0.0, signal).astype(float), map_distances(net, leaks)
    start = time.process_time()
    plain = {size: numpy_loop(signal, metres, size) for size in range(1, 6)}
    loop = time.process_time() - start
    for size, (value, layout) in plain.items():
        own = found["expansion"].curve.loc[size]
        same = own["sensors"] == tuple(sites[at] for at in layout)
        print(f"{size} sensors: {own['expansion_distance_m']:.3f} m, loop {value:.3f} m; same layout: {same}")
    print(
        f"NumPy loop: {loop:.0f} s; "
        + "; ".join(f"{name} {loop / own:.0f} times faster" for name, own in seconds.items())
    )


if __name__ == "__main__":
    main()
