"""`locate` on BWSN network 2 (12,523 junctions) against L-Town, each with 24 rows, 50 pressures and a simulated leak.

    python benchmarks/locate_large.py

Targets: at most 25 times L-Town's time, in under 2 GB. The times are wall-clock, as a city's trials use every core.
"""

import resource
from functools import partial

from epanet_loop import seconds
from figures import record

import leakkit
from leakkit.epanet.library import package_folder
from leakkit.simulation.cases import Cases


def timed(net: leakkit.Network, flow: float, repeats: int) -> float:
    case = Cases(net, [flow], sensors=50, reference=12 * 3600, duration=12 * 3600)[0]
    return seconds(partial(leakkit.locate, net, case.scada, since=case.since), repeats)


def main() -> None:
    town = timed(leakkit.load("L-Town"), 0.005, 3)
    city = timed(leakkit.load(package_folder("epyt") / "networks" / "asce-tf-wdst" / "BWSN_Network_2.inp"), 0.02, 1)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    record("city", seconds=city, ltown_seconds=town, ratio=city / town, memory_gb=memory)


if __name__ == "__main__":
    main()
