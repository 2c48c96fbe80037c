"""The largest differences between `solve_batch` and tightly converged EPANET. Target: heads within 1 mm.

    python benchmarks/batch_accuracy.py [--scenarios N] [NETWORK...]

Without networks: 10,000 scenarios each on Net3, C-Town and L-Town, and 30 on every network in wntr and epyt.
Demands have a coefficient of variation of 0.3.
"""

import argparse
from pathlib import Path

from epanet_loop import three_networks

import leakkit
from leakkit.epanet.library import package_folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*")
    parser.add_argument("--scenarios", type=int, default=10_000)
    options = parser.parse_args()
    cases = [(path, options.scenarios) for path in options.networks or three_networks().values()]
    if not options.networks:
        cases += [(path, 30) for name in ("wntr", "epyt") for path in sorted(package_folder(name).rglob("*.inp"))]
    print(f"{'network':40} scenarios  by EPANET  failed   head mm  flow L/s")
    within = []
    for path, scenarios in cases:
        try:
            found = leakkit.compare_with_epanet(leakkit.load(path), scenarios=scenarios)
        except leakkit.NetworkError:
            print(f"{Path(path).name[:40]:40} EPANET refuses the file")
            continue
        head, flow = 1e3 * found.head.max(), 1e3 * found.flow.max()
        within += [head <= 1] * bool(found.scenarios)
        counts = f"{found.scenarios:9} {found.by_epanet:10} {found.failed:7}"
        print(f"{Path(path).name[:40]:40} {counts} {head:9.4f} {flow:9.5f}{' *' * bool(head > 1)}", flush=True)
    print(f"{sum(within)} of {len(within)} within 1 mm")


if __name__ == "__main__":
    main()
