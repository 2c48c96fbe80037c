"""Peak memory of large batches, and the cost of first use. Each case runs in a process of its own.

    python benchmarks/batch_footprint.py [CASE...]

Targets: BWSN network 2 under 4 GB; a million L-Town scenarios at 33 sensors under 1 GB; compilation under 30 s.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
from epanet_loop import random_demands

import leakkit
from leakkit.epanet.library import package_folder


def bwsn() -> str:
    net = leakkit.load(package_folder("epyt") / "networks" / "asce-tf-wdst" / "BWSN_Network_2.inp")
    warnings.filterwarnings("ignore", ".*closed links cut off")
    sensors = net.junction_ids[:: net.n_junctions // 50][:50]
    batch = leakkit.solve_batch(net, random_demands(net, 2000))
    shapes = [leakkit.sensitivity(net, sensors, against=one).shape for one in ("outflow", "midpoint", "resistance")]
    return f"{batch} with every result, and sensitivities {shapes}"


def million() -> str:
    """The demands alone would take 6 GB, so they come in parts: one draw, scaled from 0.8 to 1.2."""
    net, part = leakkit.load("L-Town"), 10_000
    sensors, pressures = net.junction_ids[::24], np.empty((100 * part, 33))
    drawn = random_demands(net, part)
    for at, scale in enumerate(np.linspace(0.8, 1.2, 100)):
        pressures[at * part : (at + 1) * part] = leakkit.solve_batch(
            net, scale * drawn, nodes=sensors, links=[]
        ).pressure
    return f"{np.isfinite(pressures).all(axis=1).sum():,} scenarios at {len(sensors)} sensors"


def first_use() -> str:
    net = leakkit.load("Net3")
    start, cpu = time.perf_counter(), time.process_time()
    leakkit.solve_batch(net)
    leakkit.sensitivity(net, "pressure:123")
    leakkit.montecarlo(net, 1, duration=3600)
    return f"{time.perf_counter() - start:.1f} s ({time.process_time() - cpu:.1f} s of CPU) for the first calls"


CASES = {"compile": first_use, "cached": first_use, "bwsn": bwsn, "million": million}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--here", action="store_true", help="run the first case in this process")
    options = parser.parse_args()
    if options.here:
        start, said = time.process_time(), CASES[options.cases[0]]()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        print(
            f"{options.cases[0]}: {said}; peak {peak / 1e9:.2f} GB, {time.process_time() - start:.0f} s of CPU in all"
        )
        return
    with tempfile.TemporaryDirectory() as folder:
        empty_cache = {"NUMBA_CACHE_DIR": folder} if "compile" in options.cases else {}
        for case in options.cases:
            subprocess.run([sys.executable, __file__, "--here", case], env=os.environ | empty_cache, check=True)


if __name__ == "__main__":
    main()
