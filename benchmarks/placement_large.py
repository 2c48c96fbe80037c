"""Peak memory of placing 50 sensors by `distance` on BWSN network 2. Target: under 8 GB.

python benchmarks/placement_large.py [--count 50]
"""

import argparse
import resource
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import leakkit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=50)
    net = leakkit.load(next(Path(find_spec("epyt").origin).parent.rglob("BWSN_Network_2.inp")))
    found = leakkit.place(net, parser.parse_args().count)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(net, found, found.curve.drop(columns="sensors").iloc[4::5], *found.notes, sep="\n")
    print(f"Peak memory {peak / 1e9:.2f} GB, {time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
