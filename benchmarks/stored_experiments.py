"""The networks and simulated experiments that the benchmarks of Jahanpour's thesis share.

Each experiment is simulated when it is first needed and kept in the benchmarks' cache. The name of its file holds a
hash of its network and settings, so a change to either makes a new one.
"""

import functools
import hashlib
import json
import time

import numpy as np
from figures import CACHE, REFERENCE

import leakkit
from leakkit.network import edited_text
from leakkit.network.loading import from_text
from leakkit.placement.detection import beside_storage
from leakkit.storage.hashing import fingerprint

PSI, GPM = 0.3048 / 0.4333, 6.30902e-5  # in m and m³/s
EDC = GPM / np.sqrt(PSI)  # the thesis's emitter coefficient on Net3, 1 gpm at 1 psi, in m³/s at 1 m
LARGE_CONSUMERS = ("15", "35", "123", "203")  # of Net3: each has a base demand of 1 gpm and its flow in its own pattern

# By name: the network, the emitter coefficient, scenarios for each leak site, scenarios without a leak, and the seed.
EXPERIMENTS = {
    "light": ("light", 5 * EDC, 30, 1000, 0),  # the thesis's X1, at the size that it gives each schedule
    "light-7": ("light", 7 * EDC, 3, 0, 1),
    "light-10": ("light", 10 * EDC, 3, 0, 1),
    "published": ("published", 5 * EDC, 3, 276, 0),
    "published-35": ("published", 35 * EDC, 3, 276, 0),
    "C-Town": ("C-Town", 0.05e-3, 10, 300, 0),  # X2, which gives each schedule 30 and 130
}
# For each median, as in the thesis. The published Net3 has fewer, to save time.
REALISATIONS = {"light": 150, "published": 15, "C-Town": 30}


@functools.cache
def network(name: str) -> leakkit.Network:
    """C-Town, the "published" Net3, or the "light" Net3 whose large consumers follow the default pattern."""
    if name == "C-Town":
        return leakkit.load(REFERENCE / "networks" / "CTOWN.INP")
    net = leakkit.load("Net3")
    if name == "published":
        return net
    return from_text(edited_text(net, demands={junction: [(GPM, None)] for junction in LARGE_CONSUMERS}), "light Net3")


def numbered(net: leakkit.Network, *numbers: int) -> list[str]:
    """The thesis numbers junctions from 1, in the order of the file."""
    return [net.junction_ids[number - 1] for number in numbers]


def sampled_junctions(net: leakkit.Network) -> list[str]:
    """91 at random that are not beside a tank or reservoir, as the thesis takes in C-Town. It does not list its own."""
    allowed = np.setdiff1d(np.arange(net.n_junctions), beside_storage(net))
    return list(net.junction_ids[np.sort(np.random.default_rng(0).choice(allowed, 91, replace=False))])


@functools.cache
def stored(name: str) -> tuple[leakkit.Network, leakkit.Experiment]:
    town, coefficient, per_site, no_leak, seed = EXPERIMENTS[name]
    net = network(town)
    settings = {"leak_coefficient": coefficient, "per_site": per_site, "no_leak": no_leak, "seed": seed}
    settings |= {"hours": (1, 6), "nights": 9, "demand_cv": 0.3, "level_tolerance": 0.01}
    settings |= {"realisations": REALISATIONS[town]}
    if town == "C-Town":
        settings |= {"sites": sampled_junctions(net), "sensors": sampled_junctions(net)}
    key = hashlib.sha256(json.dumps([fingerprint(net, exact=True), settings], sort_keys=True).encode()).hexdigest()
    path = CACHE / f"experiment-{name}-{key[:12]}.npz"
    if not path.exists():
        start = time.process_time()
        leakkit.run_experiment(net, **settings).save(path)  # `save` writes atomically
        print(f"Simulated the experiment {name} in {time.process_time() - start:.0f} CPU s.", flush=True)
    return net, leakkit.read_experiment(path)
