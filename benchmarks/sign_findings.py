"""Jahanpour's findings on Net3 and C-Town beside ours, on simulated scenarios (see stored_experiments.py).

    python benchmarks/sign_findings.py [threshold comparison level trends schedules placement]

Targets: one sensor's false-positive ratio matches the binomial level, and PADDS finds the enumerated front.
"""

import itertools
import sys

import numpy as np
import pandas as pd
from stored_experiments import EDC, SIZES, network, numbered, stored

import leakkit
from leakkit.detection.published.sign.statistics import TIE, exact_level, runs_z
from leakkit.network import graph
from leakkit.search.pareto import front_rows

PSI = 0.3048 / 0.4333
# Table 5-5, by interval and nights: false positives and false negatives at levels of 0.01 and then 0.1.
TABLE_5_5 = {
    (1, 1): (0.000, 1.000, 0.996, 0.021),
    (1, 2): (0.255, 0.234, 0.995, 0.031),
    (1, 3): (0.512, 0.106, 0.998, 0.036),
    (1, 4): (0.562, 0.088, 0.991, 0.029),
    (1, 5): (0.575, 0.080, 0.986, 0.042),
    (1, 6): (0.610, 0.079, 0.974, 0.042),
    (1, 7): (0.588, 0.080, 1.000, 0.036),
    (1, 8): (0.549, 0.083, 0.987, 0.037),
    (1, 9): (0.521, 0.082, 0.976, 0.037),
    (2, 2): (0.000, 1.000, 0.803, 0.087),
    (2, 3): (0.261, 0.238, 1.000, 0.028),
    (2, 4): (0.288, 0.151, 0.999, 0.033),
    (2, 5): (0.260, 0.120, 0.976, 0.046),
    (2, 6): (0.297, 0.111, 0.944, 0.053),
    (2, 7): (0.274, 0.112, 0.989, 0.037),
    (2, 8): (0.253, 0.107, 0.988, 0.039),
    (2, 9): (0.236, 0.108, 0.955, 0.044),
    (3, 3): (0.000, 1.000, 0.592, 0.135),
    (3, 4): (0.254, 0.220, 0.801, 0.062),
    (3, 5): (0.076, 0.285, 0.918, 0.045),
    (3, 6): (0.211, 0.161, 0.965, 0.041),
    (3, 7): (0.351, 0.113, 0.985, 0.042),
    (3, 8): (0.145, 0.142, 0.850, 0.061),
    (3, 9): (0.219, 0.110, 0.887, 0.048),
}


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.round(4).to_string()}")


def threshold() -> None:
    net, rows = network("Net3"), {}
    for size, hour in itertools.product((5, 35), (0, 1)):
        fleet = numbered(net, 15, 33, 50, 62, 75)
        found = leakkit.threshold_ratios(net, fleet, leak_coefficient=size * EDC, time=3600 * hour)
        ratios = found.false_positives
        rows[size, hour] = {
            "mean leak L/s": found.leak_flow.mean() * 1e3,
            "own: median": ratios["own"].median(),
            "own: over 10%": (ratios["own"] > 0.1).mean(),
            "fleet: median": ratios["fleet"].median(),
            "fleet: over 15%": (ratios["fleet"] > 0.15).mean(),
            "any of five": found.any_sensor["fleet"],
        }
    show("Chapter 3: false positives of the threshold test, by EDC and hour", pd.DataFrame(rows).T)


def comparison() -> None:
    net, rows = network("Net3"), {}
    for node, size in itertools.product(numbered(net, 14, 28, 61), (7, 15, 30)):
        found = leakkit.compare_pressures(net, leakkit.Leak(junction=node, coefficient=size * EDC), node)
        wet, dry, _, chance = found.summary.loc[node]
        rows[node, size] = {"leak gpm": found.leak_flow / 6.30902e-5, "drop psi": (dry - wet) / PSI, "p": chance}
    show("Table 4-2: the drop of the median at the leak, by junction and EDC", pd.DataFrame(rows).T)


def level() -> None:
    """A sensor whose pressure ties with the median, as beside a tank, cannot alarm; it is counted apart."""
    rows = {}
    for name in ("Net3", "C-Town"):
        found = stored(name)
        quiet, pairs = (found.scenarios["site"] == "").to_numpy(), 5 * found.settings["nights"]
        below = np.unpackbits(found._below[quiet], axis=2, count=pairs).astype(bool)
        live, chance = below.mean(axis=(0, 2)) > 0.4, found.p_values()[quiet]
        runs = np.array([[runs_z(signs) for signs in sensors] for sensors in below[:100, live]])
        print(
            f"{name}: {quiet.sum()} scenarios of {pairs} pairs. {(~live).sum()} of {len(live)} sensors often tie "
            f"(within {TIE} m); the rest are below in {below[:, live].mean():.4f}. Runs test fails in "
            f"{(np.abs(runs) > 1.96).mean():.3f}."
        )
        for significance in (0.01, 0.1):
            alarms, exact = (chance < significance).to_numpy()[:, live], exact_level(pairs, significance)
            margin = 1.96 * np.sqrt(exact * (1 - exact) / len(alarms))
            rows[name, significance] = {
                "exact level": exact,
                "mean of sensors": alarms.mean(),
                "its 95% margin": 1.96 * alarms.mean(axis=1).std() / np.sqrt(len(alarms)),
                "sensors within margin": (np.abs(alarms.mean(axis=0) - exact) <= margin).mean(),
                "worst sensor": alarms.mean(axis=0).max(),
                "all as one fleet": alarms.any(axis=1).mean(),
            }
    show("One sensor's false positives", pd.DataFrame(rows).T)


def trends() -> None:
    """Pooled over the leaks at all junctions, where the paper shows two."""
    net, rows = network("Net3"), {}
    for name, size in SIZES.items():
        found = stored(name)
        site = net.junction_ids.get_indexer(found.scenarios.dropna()["site"])
        leaks = np.flatnonzero(site >= 0)
        missed = {nights: found.p_values(nights=nights).to_numpy()[leaks] >= 0.01 for nights in (2, 3, 5, 7, 9)}
        rows[size] = {nights: one[np.arange(len(leaks)), site[leaks]].mean() for nights, one in missed.items()}
    show("False negatives of the sensor at the leak, by EDC and nights", pd.DataFrame(rows).T)
    metres = graph.node_distances(net.model, site[leaks], through_valves=True)[:, : net.n_junctions]
    bands = pd.cut(metres.ravel(), [-1, 0, 500, 1000, 2000, 4000, 8000, np.inf])
    show(f"The same at EDC {size} and 9 nights, by metres", pd.Series(missed[9].ravel()).groupby(bands).mean())


def schedules() -> None:
    columns, paper = {}, pd.DataFrame(TABLE_5_5).T
    for at, significance in enumerate((0.01, 0.1)):
        large, small = (
            stored(name).schedules(significance=significance).set_index(["interval", "nights"])
            for name in ("Net3", "Net3-5")
        )
        columns[significance, "FP paper"], columns[significance, "FP"] = paper[2 * at], large["false_positive"]
        columns[significance, "FN paper"] = paper[2 * at + 1]
        columns[significance, "FN EDC 5"] = small["false_negative"]
        columns[significance, "FN EDC 35"] = large["false_negative"]
        print(f"Nearest the ideal at {significance}: {large.index[large['nearest_ideal']].tolist()}")
    show("Table 5-5: sensors at all junctions", pd.DataFrame(columns))


def placement() -> None:
    net, found = network("Net3"), stored("Net3")
    options = {"method": "detection", "experiment": found}
    kept = list(leakkit.place(net, 1, evaluations=1, **options).details["dominance_order"])
    alarms, quiet = (found.p_values(kept) < 0.01).to_numpy(), (found.scenarios["site"] == "").to_numpy()
    raised = np.array(list(itertools.product((0, 1), repeat=len(kept))), dtype="f4") @ alarms.T > 0
    points = np.c_[raised[:, quiet].mean(axis=1), 1 - raised[:, ~quiet].mean(axis=1)]
    true = {tuple(point) for point in points[front_rows(points)].round(9).tolist()}
    print(f"\n{len(points):,} layouts of {', '.join(kept)} give a front of {len(true)}.")
    for selection in ("hypervolume", "hull"):
        fronts = [
            leakkit.place(net, len(kept), candidates=kept, selection=selection, seed=seed, **options).front
            for seed in range(10)
        ]
        reached = [one[["false_positive", "false_negative"]].to_numpy().round(9).tolist() for one in fronts]
        print(f"{selection}: the whole front in {sum(set(map(tuple, one)) == true for one in reached)} of 10 searches")
    show("Table 7-1", fronts[0].assign(sensors=fronts[0]["sensors"].map(" ".join).str.replace("pressure:", "")))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (threshold, comparison, level, trends, schedules, placement)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
