"""The largest differences between `solve_batch` and tightly converged EPANET. Target: heads within 1 mm.

    python benchmarks/batch_accuracy.py [--scenarios N] [NETWORK...]

Without networks: 2,000 scenarios each on Net3, C-Town and L-Town, and 30 on every network in wntr and epyt.
Demands have a coefficient of variation of 0.3. For a network that misses the target, it also records how far EPANET's
heads move when it carries on from its own solution, because no comparison can be closer than that.
"""

import argparse
import math
from contextlib import suppress
from pathlib import Path

from epanet_loop import random_demands, three_networks
from figures import record

import leakkit
from leakkit.epanet.library import package_folder
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.scenario import Scenario

PACKAGED_SCENARIOS, TARGET_MM = 30, 1


def epanet_alone(net: leakkit.Network) -> dict[str, float]:
    """How far EPANET's heads move in one more iteration, and the lowest pressure that it finds."""
    moves, lowest = [], []
    for demand in random_demands(net, PACKAGED_SCENARIOS):
        with suppress(leakkit.HydraulicError):
            first = engine(net).solve(Scenario(demand=demand), accuracy=1e-8)
            moves.append(abs(engine(net).step(first.scenario).head - first.head)[~first.cut_off].max())
            lowest.append((first.head - net.model.nodes.elevation)[~first.cut_off].min())
    return {"epanet_moves_mm": 1e3 * max(moves, default=math.nan), "lowest_pressure_m": min(lowest, default=math.nan)}


def compared(path: Path, scenarios: int) -> dict:
    net = leakkit.load(path)
    found = leakkit.compare_with_epanet(net, scenarios=scenarios)
    figures = {"scenarios": found.scenarios, "by_epanet": found.by_epanet, "failed": found.failed}
    figures |= {"head_mm": 1e3 * found.head.max(), "flow_lps": 1e3 * found.flow.max()}
    return figures | (epanet_alone(net) if figures["head_mm"] > TARGET_MM else {})


def packaged() -> None:
    found, refused = [], []
    for path in (path for name in ("wntr", "epyt") for path in sorted(package_folder(name).rglob("*.inp"))):
        try:
            found.append({"network": path.stem, **compared(path, PACKAGED_SCENARIOS)})
        except leakkit.NetworkError:
            refused.append(path.stem)
    solved = [one for one in found if one["scenarios"]]
    misses = [one for one in solved if not one["head_mm"] <= TARGET_MM]
    record("packaged", files=len(solved), within=len(solved) - len(misses), misses=misses, refused=refused)
    record("packaged", unsolved=[one["network"] for one in found if not one["scenarios"]])
    record("packaged", **{name: sum(one[name] for one in solved) for name in ("scenarios", "by_epanet", "failed")})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*")
    parser.add_argument("--scenarios", type=int, default=2000)
    options = parser.parse_args()
    for name, path in ({Path(one).stem: Path(one) for one in options.networks} or three_networks()).items():
        record(name, **compared(path, options.scenarios))
    if not options.networks:
        packaged()


if __name__ == "__main__":
    main()
