"""The largest differences between `solve_batch` and tightly converged EPANET. Target: heads within 1 mm.

    python benchmarks/batch_accuracy.py [--scenarios N] [NETWORK...]

Without networks: 2,000 scenarios each on Net3, C-Town and L-Town, and 30 on every network in wntr and epyt.
Demands have a coefficient of variation of 0.3. Beside a miss stands how far EPANET's heads move when it
carries on from its own solution: no comparison can be closer than that.
"""

import argparse
from contextlib import suppress
from pathlib import Path

from epanet_loop import random_demands, three_networks

import leakkit
from leakkit.epanet.library import package_folder
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.scenario import Scenario


def restlessness(path: Path) -> float:
    net, moves = leakkit.load(path), []
    for demand in random_demands(net, 30):
        with suppress(leakkit.HydraulicError):
            first = engine(net).solve(Scenario(demand=demand), accuracy=1e-8)
            moves.append(abs(engine(net).step(first.scenario).head - first.head)[~first.cut_off].max())
    return max(moves, default=float("nan"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*")
    parser.add_argument("--scenarios", type=int, default=2000)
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
        note = f"  EPANET alone: {1e3 * restlessness(path):.3g}" if head > 1 else ""
        counts = f"{found.scenarios:9} {found.by_epanet:10} {found.failed:7}"
        print(f"{Path(path).name[:40]:40} {counts} {head:9.4f} {flow:9.5f}{note}", flush=True)
    print(f"{sum(within)} of {len(within)} within 1 mm")


if __name__ == "__main__":
    main()
