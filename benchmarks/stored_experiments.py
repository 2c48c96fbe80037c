"""The simulated experiments that the benchmarks of Jahanpour's thesis share. Each is run once and kept in a folder.

    python benchmarks/stored_experiments.py [NAME...]

"Net3-small" and "C-Town-small" have one leak at each site, 92 scenarios without, and a week at most.
The folder is LEAKKIT_BENCHMARK_CACHE, by default leakkit-experiments in the temporary folder.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import leakkit
from leakkit.detection.published.experiment import Experiment, read_experiment, run_experiment

REFERENCE = Path(os.environ.get("LEAKKIT_REFERENCE_DATA", Path(__file__).parents[2] / "shared"))
CACHE = Path(os.environ.get("LEAKKIT_BENCHMARK_CACHE", Path(tempfile.gettempdir(), "leakkit-experiments")))
EDC = 6.30902e-5 / np.sqrt(0.3048 / 0.4333)  # the paper's unit on Net3, gpm at 1 psi, in m³/s at 1 m
# The paper's EDC of 5 is said to lose 2.7% of the total demand. On the published Net3, that takes an EDC of 35.
SIZES = {"Net3-5": 5, "Net3-15": 15, "Net3": 35}


def network(name: str) -> leakkit.Network:
    return leakkit.load("Net3" if name.startswith("Net3") else REFERENCE / "networks" / "CTOWN.INP")


def numbered(net: leakkit.Network, *numbers: int) -> list[str]:
    """The paper numbers junctions from 1, in the order of the file."""
    return [net.junction_ids[number - 1] for number in numbers]


def arguments(name: str, net: leakkit.Network) -> dict:
    if name.endswith("-small"):
        whole = arguments(name.removesuffix("-small"), net)
        return whole | {"per_site": 1, "no_leak": 92, "nights": whole.get("nights", 7)}
    if name == "C-Town":
        nodes = net.junction_ids[np.sort(np.random.default_rng(0).choice(net.n_junctions, 91, replace=False))]
        sizes = {"per_site": 2, "no_leak": 300, "nights": 3, "realisations": 7}
        return {"leak_coefficient": 0.05e-3, "sites": nodes, "sensors": nodes, **sizes}
    if name == "Net3":
        return {"leak_coefficient": 35 * EDC, "per_site": 10, "no_leak": 1000, "realisations": 15}
    return {"leak_coefficient": SIZES[name] * EDC, "per_site": 1, "no_leak": 0, "realisations": 15, "seed": 1}


def stored(name: str) -> Experiment:
    path = CACHE / f"{name}.npz"
    if not path.exists():
        net, start = network(name), time.process_time()
        run_experiment(net, **arguments(name, net)).save(path)
        print(f"Simulated {name} in {time.process_time() - start:.0f} CPU s; {path.stat().st_size / 1e6:.2f} MB.")
    return read_experiment(path)


if __name__ == "__main__":
    for one in sys.argv[1:] or [*SIZES, "C-Town"]:
        print(stored(one))
