"""Monte Carlo: the memory of a million L-Town scenarios, and the speed of conditioning.

    python benchmarks/montecarlo.py memory [--count N]
    python benchmarks/montecarlo.py speed [NETWORK...]

Target: a million scenarios at 33 sensors in under 1,000 MB.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from epanet_loop import three_networks
from figures import record

import leakkit
from leakkit.sampling.demands import DemandNoise
from leakkit.sampling.observed_steps import observe_steps
from leakkit.sampling.realisations import realise
from leakkit.simulation.sensors import chosen_sensors, default_sensors

LIMIT_MB = 1000
STEPS, PER_STEP = 48, 200


def memory(count: int) -> bool:
    """The whole command in a process of its own, tables included."""
    sensors = ",".join(default_sensors(leakkit.load("L-Town"), 33)[:33])
    command = [sys.executable, "-m", "leakkit", "montecarlo", "L-Town", "--count", str(count), "--sensor", sensors]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([*command, "--out", folder], check=True, stdout=subprocess.DEVNULL)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    seconds = used.ru_utime + used.ru_stime
    record("memory", scenarios=count, sensors=33, peak_mb=peak, seconds=seconds)
    return peak < LIMIT_MB


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def speed(name: str) -> None:
    net = leakkit.load(three_networks().get(name, name))
    sensors = chosen_sensors(net, None)
    leakkit.montecarlo(net, 1)
    exact = dict.fromkeys(["diameter_error", "roughness_error", "demand_error", "noise_m", "flow_noise"], 0)
    scada = leakkit.simulate(net, duration=(STEPS + 1) * 3600, step=3600, demand_cv=0.3, decimals=None, **exact).scada
    found, seconds = timed(
        lambda: realise(
            net, observe_steps(net, scada, scada.readings.index[:-1], 3600), DemandNoise.of(net, 0.3), PER_STEP, sensors
        )
    )
    record(name, steps=STEPS, per_step=PER_STEP, matched=(found.accepted >= PER_STEP).sum())
    record(name, median_acceptance=np.median(found.accepted / found.tried), tried_us=1e6 * seconds / found.tried.sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["memory", "speed"])
    parser.add_argument("networks", nargs="*", default=["Net3", "C-Town", "L-Town"])
    parser.add_argument("--count", type=int, default=1_000_000)
    options = parser.parse_args()
    if options.what == "memory":
        sys.exit(0 if memory(options.count) else 1)
    for name in options.networks:
        speed(name)


if __name__ == "__main__":
    main()
