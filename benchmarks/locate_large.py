"""`locate` on BWSN network 2 (12,523 junctions) with 50 pressure sensors and a simulated leak: time and memory.

python benchmarks/locate_large.py
"""

import resource
import time

import leakkit
from leakkit.epanet.library import package_folder
from leakkit.simulation.cases import Cases


def main() -> None:
    net = leakkit.load(package_folder("epyt") / "networks" / "asce-tf-wdst" / "BWSN_Network_2.inp")
    case = Cases(net, [0.02], sensors=50, reference=12 * 3600, duration=12 * 3600)[0]
    start = time.process_time()
    found = leakkit.locate(net, case.scada, since=case.since)
    distance = net.distances(case.pipes, through_valves=True).iloc[0][found.best]
    print(f"{found.answer}\nThe best pipe is {distance:.0f} m from the leak in {case.pipes[0]}.")
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{time.process_time() - start:.0f} s; peak memory {memory:.2f} GB (target: under 4)")


if __name__ == "__main__":
    main()
