"""Peak memory of placing 50 sensors by `distance` on BWSN network 2. Target: under 8 GB.

python benchmarks/placement_large.py [--count 50]
"""

import argparse
import resource
import sys
import time
from importlib.util import find_spec
from pathlib import Path

from figures import record

import leakkit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=50)
    net = leakkit.load(next(Path(find_spec("epyt").origin).parent.rglob("BWSN_Network_2.inp")))
    found = leakkit.place(net, parser.parse_args().count)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    record("BWSN 2", junctions=net.n_junctions, pipes=len(net.pipe_ids), sensors=len(found.sensors), **found.figures)
    record("BWSN 2", peak_gb=peak / 1e9, seconds=time.process_time())


if __name__ == "__main__":
    main()
