"""Blocher, Pecci and Stoianov (2021) on simulated L-Town: the regularised and angle methods, and the quadratic law.

    python benchmarks/paper_blocher.py [--cases 10] [--jobs 1] [--folder DIR]

The sensors are BattLeDIM's, whose names are read from the folder LEAKKIT_REFERENCE_DATA.
"""

import argparse
import os
from pathlib import Path

import numpy as np
import pandas as pd

import leakkit
from leakkit.evaluation import compare
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.kernel.system import fitting_spans
from leakkit.hydraulics.response import Changes, respond
from leakkit.hydraulics.scenario import Scenario
from leakkit.network.sensors import find_sensors

BOTH = {"regularised": {}, "angle": {"leak_flow": 0.0016}}
VARIANTS = {
    "quadratic": {"method": "regularised", "law": "quadratic"},
    "l1": {"method": "regularised", "norm": "l1"},
    "joint": {"method": "regularised", "joint": True},
}
EXACT = dict.fromkeys(("diameter_error", "roughness_error", "demand_error", "demand_cv", "noise_m", "flow_noise"), 0.0)
POWER, OMEGA_1, OMEGA_2 = 1.852, 6.7e-3, 1.007


def windows(net: leakkit.Network, sensors: list[str], cases: int, **running: object) -> pd.DataFrame:
    studies = {
        ("exact", 36): (BOTH, EXACT | {"decimals": None, "reference": 0}),
        ("errors", 1): (BOTH, {}),
        ("errors", 12): (BOTH, {}),
        ("errors", 36): (BOTH | VARIANTS, {}),
    }
    rows = {}
    for (name, steps), (methods, own) in studies.items():
        study = {"sensors": sensors, "step": 300, "reference": 6 * 3600, "duration": 300 * steps} | own
        found = compare(net, methods, flows=[(0.0045, 0.0097)], count=cases, **running, **study)
        for method, table in found.cases.groupby("method", sort=False):
            rows[name, steps, method] = {
                "median focus": table["focus"].median(),
                "focus > 0.5": (table["focus"] > 0.5).mean(),
                "focus <= 0": (table["focus"] <= 0).mean(),
                "exact": (table["distance"] == 0).mean(),
                "median m": table["distance"].median(),
                "worst m": table["distance"].max(),
                "covered": table["covered"].mean(),
                "area m": found.summary["median_area_length"][method],
            }
    return pd.DataFrame(rows).T.rename_axis(["model", "steps", "method"])


def quadratic_errors(net: leakkit.Network) -> None:
    """The head losses that the solver uses, over a day and up to the largest demand that the fit spans."""
    links, pipes = net.model.links, np.flatnonzero(net.model.links.is_pipe)
    sensors = find_sensors(net, [*("head:" + net.node_ids), *("flow:" + net.link_ids[pipes])])
    base, demand = engine(net).solve(Scenario()), net.demands_at(np.arange(24) * 3600.0)
    random = np.random.default_rng(0)
    off = {name: getattr(links, name) * random.uniform(0.9, 1.1, len(links.id)) for name in ("roughness", "diameter")}

    def solved(law: str | None, **pipes: np.ndarray) -> list[np.ndarray]:
        changes = Changes(demand=demand, **{name: values[None] for name, values in pipes.items()})
        return np.split(respond(net, base, changes, sensors, law=law).readings, [len(net.node_ids)], axis=1)

    def resistance(roughness: np.ndarray, diameter: np.ndarray) -> np.ndarray:
        return (10.6668 * links.length / roughness**POWER / diameter**4.871)[pipes]

    (head, flow), span = solved("quadratic"), fitting_spans(net)[pipes]
    loss, within = abs(head[:, links.start[pipes]] - head[:, links.end[pipes]]), abs(flow) <= span
    with np.errstate(divide="ignore", invalid="ignore"):
        model, real = resistance(links.roughness, links.diameter), resistance(**off)
    print(f"Flows within the fitted range: {within.mean():.1%}")
    for name, true in (("an exact model", model), ("pipes off by up to 10%", real)):
        bound = span**POWER * true * (OMEGA_1 + abs(model / true - 1) * OMEGA_2)
        print(f"Largest error / bound with {name}: {(abs(loss - true * abs(flow) ** POWER) / bound)[within].max():.3f}")
    exact, truth = solved(None)[0], solved(None, **off)[0]
    for name, error in (
        ("quadratic - exact law", head - exact),
        ("exact - true", exact - truth),
        ("quadratic - true", head - truth),
    ):
        print(f"Heads, {name}: mean {abs(error).mean():.3f} m, largest {abs(error).max():.3f} m")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", type=int, default=10, help="0 for the quadratic law alone")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--folder", help="keeps the answers, so that a run can be resumed or extended")
    options, net = parser.parse_args(), leakkit.load("L-Town")
    quadratic_errors(net)
    if options.cases:
        folder = Path(os.environ.get("LEAKKIT_REFERENCE_DATA", Path(__file__).parents[2] / "shared"))
        sensors = list(leakkit.read_scada(folder / "battledim/windows/noleak.csv", net).readings.columns)
        print(windows(net, sensors, options.cases, n_jobs=options.jobs, folder=options.folder).round(2).to_string())


if __name__ == "__main__":
    main()
