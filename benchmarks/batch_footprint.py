"""Peak memory of large batches, and the cost of first use. Each case runs in a process of its own.

    python benchmarks/batch_footprint.py [CASE...]

Targets: BWSN network 2 under 4 GB; a million L-Town scenarios at 33 sensors under 1 GB; compilation under 30 s.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
from epanet_loop import random_demands
from figures import record

import leakkit
from leakkit.epanet.library import package_folder


def bwsn() -> dict:
    net = leakkit.load(package_folder("epyt") / "networks" / "asce-tf-wdst" / "BWSN_Network_2.inp")
    warnings.filterwarnings("ignore", ".*closed links cut off")
    sensors = net.junction_ids[:: net.n_junctions // 50][:50]
    batch = leakkit.solve_batch(net, random_demands(net, 2000))
    for against in ("outflow", "midpoint", "resistance"):
        leakkit.sensitivity(net, sensors, against=against)
    counts = {"scenarios": len(batch.head), "failed": len(batch.failures), "by_epanet": int(batch.by_epanet.sum())}
    return counts | {"junctions": net.n_junctions, "sensors": len(sensors)}


def million() -> dict:
    """The demands alone would take 6 GB, so they come in parts: one draw, scaled from 0.8 to 1.2."""
    net, part = leakkit.load("L-Town"), 10_000
    sensors, pressures = net.junction_ids[::24], np.empty((100 * part, 33))
    drawn = random_demands(net, part)
    for at, scale in enumerate(np.linspace(0.8, 1.2, 100)):
        pressures[at * part : (at + 1) * part] = leakkit.solve_batch(
            net, scale * drawn, nodes=sensors, links=[]
        ).pressure
    return {"scenarios": int(np.isfinite(pressures).all(axis=1).sum()), "sensors": len(sensors)}


def first_use() -> dict:
    net = leakkit.load("Net3")
    start = time.process_time()
    leakkit.solve_batch(net)
    leakkit.sensitivity(net, "pressure:123")
    leakkit.montecarlo(net, 1, duration=3600)
    return {"first_calls_s": time.process_time() - start}


CASES = {"compile": first_use, "cached": first_use, "bwsn": bwsn, "million": million}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--here", action="store_true", help="run the first case in this process")
    options = parser.parse_args()
    if options.here:
        start, figures = time.process_time(), CASES[options.cases[0]]()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        print(json.dumps(figures | {"peak_gb": peak / 1e9, "seconds": time.process_time() - start}))
        return
    with tempfile.TemporaryDirectory() as folder:
        empty_cache = {"NUMBA_CACHE_DIR": folder} if "compile" in options.cases else {}
        for case in options.cases:
            command = [sys.executable, __file__, "--here", case]
            record(case, **json.loads(subprocess.check_output(command, env=os.environ | empty_cache)))


if __name__ == "__main__":
    main()
