"""Poulakis, Valougeorgis and Papadimitriou (2003) on their 50-pipe network, over many draws of their errors.

    python benchmarks/paper_poulakis.py [--draws 40]

Roughness (a), demands (b) and readings (c) are off by uniform shares. There is one row and no reference.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import leakkit
from leakkit.evaluation import assess, smallest_leak

LAYOUTS = {
    "A": [f"J-{number:02}" for number in (6, 9, 13, 18, 21, 25, 30)],
    "B": [f"P-{number:02}" for number in (1, 3, 16, 19, 29, 36, 43)],
    "A close": [f"J-{number:02}" for number in (17, 18, 19, 23, 24, 25, 31)],
    "B close": [f"P-{number:02}" for number in (1, 2, 3, 7, 18, 25, 26)],
}
SMALL, LARGE, PAIR = {"P-26": 22.8}, {"P-26": 57.0}, {"P-26": 114.0, "P-42": 44.7}
STUDIES = [
    *((("A", "B"), SMALL, error) for error in ("a0", "a5", "a10", "b2", "b5", "c2", "c5")),
    *((("A", "B"), LARGE, error) for error in ("c2", "c5")),
    *((("A close", "B close"), LARGE, error) for error in ("a10", "b5", "c5")),
    *((("A", "B"), PAIR, error) for error in ("a0", "a5", "b2", "c2")),
]
EXACT = dict.fromkeys(("diameter_error", "roughness_error", "demand_error", "demand_cv", "noise_m", "flow_noise"), 0.0)
EXACT |= {"decimals": None}


def success(net: leakkit.Network, sensors: list[str], leaks: dict[str, float], error: str, draws: int) -> dict:
    share = {"a": 0.0, "b": 0.0, "c": 0.0} | {error[0]: int(error[1:]) / 100}
    errors, rows = EXACT | {"roughness_error": share["a"], "demand_error": share["b"]}, []
    placed = [leakkit.Leak(pipe=pipe, flow=flow / 1e3) for pipe, flow in leaks.items()]
    for seed in range(draws if any(share.values()) else 1):
        table = leakkit.simulate(net, sensors=sensors, leaks=placed, duration=300, seed=seed, **errors).scada.readings
        table = table * (1 + share["c"] * np.random.default_rng(seed).uniform(-1, 1, table.shape))
        scada = leakkit.Scada.from_si(table, net)
        found = leakkit.locate(net, scada, method="poulakis", leaks=len(leaks), match_totals=False)
        rows.append((assess(found, leaks)["pipes_away"], found.candidates["flow"]["P-26"] * 1e3))
    away, flow = np.transpose(rows)
    flows = dict(zip(("5% L/s", "median", "95%"), np.quantile(flow, [0.05, 0.5, 0.95]), strict=True))
    return {"exact": (away == 0).mean(), "within one": (away <= 1).mean(), **flows}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=40, help="half as many for two leaks")
    draws, net = parser.parse_args().draws, leakkit.load(Path(__file__).parents[1] / "networks/poulakis.inp")
    warnings.simplefilter("ignore", leakkit.LeakkitWarning)  # two leaks take the far corner's pressure below zero
    for names, leaks, error in STUDIES:
        for name in names:
            found = success(net, LAYOUTS[name], leaks, error, draws // len(leaks))
            figures = ", ".join(f"{key} {value:.2f}" for key, value in found.items())
            print(f"{' + '.join(map(str, leaks.values())):13}{error:4}{name:8}{figures}", flush=True)
    study = EXACT | {"demand_error": 0.05, "reference": 0, "duration": 3600, "exponent": 0, "pipes": ["P-26"]}
    for name in ("A", "B"):
        method = {"method": "poulakis", "options": {"match_totals": False}}
        found = smallest_leak(net, between=(0.01, 0.16), within=0, sensors=LAYOUTS[name], **method, **study)
        print(f"Pipe 26 is found in 90% of 30 draws with b = 5% and sensors {name} from: {found}")


if __name__ == "__main__":
    main()
