"""The thesis's location of a 10 L/s leak by model evidence, on a stand-in for its network.

    python benchmarks/paper_evidence.py [--draws 10]

The readings are simulated with normal errors in proportion to them. Twelve pipes are candidates, of which four leak
in turn. The last column is the largest difference in probability between Laplace's method and transitional MCMC.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import leakkit
from leakkit.evaluation import pipes_away

WATCHED = [f"P-{number:02}" for number in (2, 3, 7, 8, 9, 13, 14, 18, 19, 20, 24, 25)]
METERS = [f"P-{number:02}" for number in (4, 15, 26, 29, 31)]


def study(net: leakkit.Network, sensors: list[str], sigma: float, draws: int) -> dict[str, float]:
    rows, differences, random = [], [], np.random.default_rng(0)
    for pipe in ("P-03", "P-08", "P-14", "P-19"):
        state = leakkit.solve(net, leaks=[leakkit.Leak(pipe=pipe, flow=0.01)])
        exact = pd.concat([state.pressure, state.flow])[sensors]
        for draw in range(draws):
            table = pd.DataFrame([exact * random.normal(1, sigma, len(exact))], pd.to_datetime(["2024-01-01"]))
            scada, options = leakkit.Scada.from_si(table, net), {"method": "evidence", "pipes": WATCHED}
            found = leakkit.locate(net, scada, **options).candidates
            rows.append((pipes_away(net, found.index[0], pipe), found["flow"][pipe] * 1e3))
            if not draw:
                sampled = leakkit.locate(net, scada, integration="tmcmc", **options).candidates
                differences.append((sampled["probability"] - found["probability"]).abs().max())
    away, flow = np.transpose(rows)
    found = {"exact": (away == 0).mean(), "within one": (away <= 1).mean(), "mean L/s": flow.mean(), "sd": flow.std()}
    return found | {"tmcmc": max(differences)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=10, help="for each leaky pipe")
    draws, net = parser.parse_args().draws, leakkit.load(Path(__file__).parents[1] / "networks/two_pumps.inp")
    layouts = [
        ("5 flow meters", METERS, 0.01),
        ("5 flow meters", METERS, 0.05),
        ("31 pressures", list(net.junction_ids), 0.01),
    ]
    rows = {(name, sigma): study(net, sensors, sigma, draws) for name, sensors, sigma in layouts}
    print(pd.DataFrame(rows).T.rename_axis(["sensors", "sigma"]).round(2).to_string())


if __name__ == "__main__":
    main()
