"""Blocher, Pecci and Stoianov (2021) on simulated L-Town: the regularised and angle methods, and the quadratic law.

    python benchmarks/paper_blocher.py [--cases 12] [--jobs 1] [--folder DIR]

The sensors are BattLeDIM's, whose names are read from the folder LEAKKIT_REFERENCE_DATA.
"""

import argparse

import numpy as np
from figures import REFERENCE, record

import leakkit
from leakkit.evaluation import compare
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.kernel.system import quadratic_fit_flows
from leakkit.hydraulics.response import Changes, respond
from leakkit.hydraulics.scenario import Scenario
from leakkit.network.sensors import find_sensors

FIXED_FLOW = 0.0016  # m³/s: the size of the paper's signatures
SIZES = {"small": (0.0014, 0.0019), "large": (0.0045, 0.0097)}  # of three and of nine of its twelve leaks
METHODS = {"regularised": {}, "fixed": {"method": "angle", "leak_flow": FIXED_FLOW}, "fitted": {"method": "angle"}}
VARIANTS = {
    "quadratic": {"method": "regularised", "law": "quadratic"},
    "l1": {"method": "regularised", "norm": "l1"},
    "joint": {"method": "regularised", "joint": True},
}
EXACT = dict.fromkeys(("diameter_error", "roughness_error", "demand_error", "demand_cv", "noise_m", "flow_noise"), 0.0)
POWER, OMEGA_1, OMEGA_2 = 1.852, 6.7e-3, 1.007


def windows(net: leakkit.Network, sensors: list[str], cases: int, **running: object) -> None:
    studies = {
        ("exact", 36): (METHODS, EXACT | {"decimals": None, "reference": 0}),
        ("errors", 1): (METHODS, {}),
        ("errors", 12): (METHODS, {}),
        ("errors", 36): (METHODS | VARIANTS, {}),
    }
    for (name, steps), (methods, own) in studies.items():
        study = {"sensors": sensors, "step": 300, "reference": 6 * 3600, "duration": 300 * steps} | own
        found = compare(net, methods, flows=[SIZES["large"]], count=cases, **running, **study)
        for method, table in found.cases.groupby("method", sort=False):
            record(
                f"{name} {steps} {method}",
                cases=cases,
                median_focus=table["focus"].median(),
                focus_over_half=(table["focus"] > 0.5).sum(),
                focus_not_positive=(table["focus"] <= 0).sum(),
                exact=(table["distance"] == 0).sum(),
                median_m=table["distance"].median(),
                worst_m=table["distance"].max(),
                covered=table["covered"].sum(min_count=1),
                area_m=found.summary["median_area_length"][method],
            )


def fixed_signatures(net: leakkit.Network, sensors: list[str]) -> None:
    """The paper's own angle method, without `locate`: exact pressures at noon, and a leak at every site in turn."""
    loggers = [name.removeprefix("pressure:") for name in sensors if name.startswith("pressure:")]

    def pressures(leaks: list) -> np.ndarray:
        return leakkit.solve_batch(net, leaks=leaks, time=12 * 3600, nodes=loggers).pressure.to_numpy()

    def directions(kind: str, sites: list[str], flows: np.ndarray) -> np.ndarray:
        leaks = [leakkit.Leak(**{kind: site}, flow=flow) for site, flow in zip(sites, flows, strict=True)]
        change = pressures(leaks) - pressures([None])
        return change / np.maximum(np.linalg.norm(change, axis=1, keepdims=True), 1e-300)

    for kind, sites in (("junction", list(net.junction_ids)), ("pipe", list(net.pipe_ids))):
        signatures = directions(kind, sites, np.full(len(sites), FIXED_FLOW))
        for size, between in SIZES.items():
            residuals = directions(kind, sites, np.random.default_rng(0).uniform(*between, len(sites)))
            is_exact = (residuals @ signatures.T).argmax(axis=1) == np.arange(len(sites))
            record(f"{kind} {size}", sites=len(sites), exact_share=is_exact.mean())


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

    (head, flow), span = solved("quadratic"), quadratic_fit_flows(net)[pipes]
    loss, within = abs(head[:, links.start[pipes]] - head[:, links.end[pipes]]), abs(flow) <= span
    with np.errstate(divide="ignore", invalid="ignore"):
        model, real = resistance(links.roughness, links.diameter), resistance(**off)
    record("bound", flows_within_range=within.mean())
    for name, true in (("exact_model", model), ("pipes_off", real)):
        bound = span**POWER * true * (OMEGA_1 + abs(model / true - 1) * OMEGA_2)
        record("bound", **{name: (abs(loss - true * abs(flow) ** POWER) / bound)[within].max()})
    exact, truth = solved(None)[0], solved(None, **off)[0]
    for name, error in (("law", head - exact), ("pipes", exact - truth), ("both", head - truth)):
        record(f"heads {name}", mean_m=abs(error).mean(), largest_m=abs(error).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", type=int, default=12, help="0 leaves out the studies that call locate")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--folder", help="keeps the answers, so that a run can be resumed or extended")
    options, net = parser.parse_args(), leakkit.load("L-Town")
    quadratic_errors(net)
    sensors = list(leakkit.read_scada(REFERENCE / "battledim/windows/noleak.csv", net).readings.columns)
    fixed_signatures(net, sensors)
    if options.cases:
        windows(net, sensors, options.cases, n_jobs=options.jobs, folder=options.folder)


if __name__ == "__main__":
    main()
