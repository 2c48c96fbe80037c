"""The exact searches at the size of Sarrate, Nejjari and Blesa: 450 leaks, 25 candidates, up to 5 sensors, 6 angles.

    python benchmarks/placement_exact.py [--count 5]

Targets: `expansion` is at least 30 times faster than a vectorised NumPy loop over the 68,405 layouts, with the same
optimum, and `structural` finishes sooner than that loop. Their times are those of the whole of `place`, hydraulics
included. The threshold of detection is 0, so that no layout can be dropped for missing a leak.

As in the paper's table 1, each optimum is also scored on the other objective. A local search among all junctions shows
what the reduction to 25 candidates costs. L-Town stands in for the paper's district, whose model is not available.
"""

import argparse
import itertools
import math
import operator
import time
from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np
from figures import record

import leakkit
from leakkit.network.sensors import find_sensors
from leakkit.placement.expansion import map_distances
from leakkit.placement.signals import busy_state, leak_signals
from leakkit.placement.structural import Objective as Structural

COSINES = np.cos(np.radians([10, 20, 30, 40, 50, 60]))
OPTIONS = {"structural": {}, "expansion": {"threshold": 0}}


def numpy_loop(signal: np.ndarray, metres: np.ndarray, size: int) -> tuple[float, tuple[int, ...]]:
    best = (np.inf, ())
    for layout in itertools.combinations(range(len(signal)), size):
        length = np.linalg.norm(signal[list(layout)], axis=0)
        unit = signal[list(layout)] / np.where(length > 0, length, 1)
        cosine = unit.T @ unit
        cosine[length == 0] = 1
        best = min(best, (np.mean([(metres * (cosine > least)).max(axis=1) for least in COSINES]), layout))
    return best


def layouts_inspected(search: Callable[[], object]) -> int:
    """How many different layouts a structural search evaluates."""
    with mock.patch.object(Structural, "counts", autospec=True, side_effect=Structural.counts) as counts:
        search()
    return len({frozenset(call.args[1]) for call in counts.call_args_list})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=5, help="the most sensors")
    count, net = parser.parse_args().count, leakkit.load("L-Town")
    leaks = np.sort(np.random.default_rng(0).choice(net.n_junctions, 450, replace=False))
    watch = [f"junction:{name}" for name in net.junction_ids[leaks]]
    place = partial(leakkit.place, net, count, watch=watch)
    score = partial(leakkit.score_layout, net, methods=list(OPTIONS), watch=watch, threshold=0)
    reduction = place(method="expansion", search="exact").details
    sites = reduction["reduced_candidates"]
    layouts = sum(math.comb(len(sites), size) for size in range(1, count + 1))
    record("problem", junctions=net.n_junctions, leaks=len(leaks), pairs=math.comb(len(leaks), 2), sensors=count)
    record("problem", candidates=len(sites), layouts=layouts, validity=reduction["validity"])
    record("all junctions", **score(list(net.junction_ids)))
    exact = partial(place, candidates=sites, search="exact")
    record("structural", inspected=layouts_inspected(partial(exact, method="structural")))  # this also compiles
    found = {}
    for method, options in OPTIONS.items():
        start = time.process_time()
        found[method] = own = exact(method=method, **options)
        record(method, seconds=time.process_time() - start, curve=own.curve[own.objective].tolist())
        record(method, **score(list(own.sensors.index)))
        record(f"{method} local", **score(list(place(method=method, search="local", **options).sensors.index)))
    signal = leak_signals(net, busy_state(net), find_sensors(net, sites), leaks, 0.003, at_junctions=True).T / 0.01
    signal, metres = np.where(np.abs(signal) < 1e-3, 0.0, signal).astype(float), map_distances(net, leaks)
    start = time.process_time()
    values, best = zip(*(numpy_loop(signal, metres, size) for size in range(1, count + 1)), strict=True)
    record("numpy", seconds=time.process_time() - start, curve=list(values))
    labels = [tuple(sites[at] for at in layout) for layout in best]
    record("numpy", same_layouts=sum(map(operator.eq, labels, found["expansion"].curve["sensors"])))


if __name__ == "__main__":
    main()
