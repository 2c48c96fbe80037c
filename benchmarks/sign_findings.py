"""Our figures for the tables of Jahanpour's thesis, on simulated scenarios (see stored_experiments.py).

    python benchmarks/sign_findings.py [threshold comparison level trends schedules placement]

Targets: one sensor's false-positive ratio matches the binomial level, and PADDS finds the enumerated front.
The thesis's own figures stand in tables/jahanpour.jinja.
"""

import itertools
import sys

import numpy as np
import pandas as pd
from figures import record
from stored_experiments import EDC, GPM, PSI, network, numbered, sampled_junctions, stored

import leakkit
from leakkit.detection.published.sign.statistics import exact_level, runs_z
from leakkit.network import graph
from leakkit.search.pareto import front_rows

LEVELS, NIGHTS = (0.01, 0.1), (2, 3, 5, 7, 9)
RATIOS = ["false_positive", "false_negative"]
DISTANCES_M = (0, 500, 1000, 2000, 4000, 8000, np.inf)
# By the thesis's table: the experiment, the candidates kept, PADDS's evaluations, interval, nights and level.
FRONTS = {
    "7-1": ("light", 14, 4000, 1, 9, 0.01),
    "7-2": ("light", 14, 4000, 1, 9, 0.1),
    "7-3": ("C-Town", 13, 1000, 1, 9, 0.01),
    "7-4": ("C-Town", 13, 1000, 3, 5, 0.01),
    "7-5": ("C-Town", 13, 1000, 3, 9, 0.01),
    "7-6": ("C-Town", 13, 1000, 3, 5, 0.005),
}
THESIS_LAYOUTS = {16: (47,), 12: (47, 85), 8: (47, 55, 85), 1: (45, 46, 47, 48, 55, 74, 85)}  # by row of table 7-1


def threshold() -> None:
    """Chapter 3, with the thesis's five sensors."""
    for name, hour, sides in itertools.product(("light", "published"), (0, 1), (1, 2)):
        net = network(name)
        fleet = numbered(net, 15, 33, 50, 62, 75)
        found = leakkit.threshold_ratios(net, fleet, leak_coefficient=5 * EDC, two_sided=sides == 2, time=3600 * hour)
        record(
            f"threshold {name} {hour} {sides}",
            demand_lps=1e3 * net.demands_at(3600 * hour).sum(),
            leak_lps=1e3 * found.leak_flow.agg(["min", "mean", "max"]),
            median=found.false_positives.median(),
            own_over_10=(found.false_positives["own"] > 0.1).mean(),
            fleet_over_15=(found.false_positives["fleet"] > 0.15).mean(),
            any_sensor=found.any_sensor,
        )


def compared(net: leakkit.Network, junction: str, coefficient: float, count: int, flow: float, head: float) -> dict:
    """At the leak's own junction, in units of `flow` (m³/s) and `head` (m)."""
    found = leakkit.compare_pressures(
        net, leakkit.Leak(junction=junction, coefficient=coefficient), junction, count=count
    )
    with_leak, without, _, p_value = found.summary.loc[junction]
    figures = {"leak": found.leak_flow / flow, "with_leak": with_leak / head, "without": without / head}
    return figures | {"drop": (without - with_leak) / head, "p_value": p_value, "junction": junction}


def comparison() -> None:
    """Tables 4-2, in gpm and psi, and 4-4, in L/s and m."""
    for name, number, size in itertools.product(("light", "published"), (14, 28, 61), (7, 15, 30)):
        net = network(name)
        record(f"4-2 {name} {number} {size}", **compared(net, *numbered(net, number), size * EDC, 1000, GPM, PSI))
    net = network("C-Town")
    peak_lps = pd.Series(1e3 * net.demands_at(3600 * np.arange(24)).max(axis=0), net.junction_ids)
    for size in (0.01, 0.05, 0.1):
        for number in (207, 239, 69, 265):
            row = compared(net, *numbered(net, number), size * 1e-3, 50, 1e-3, 1)
            record(f"4-4 {number} {size}", **row, peak_demand_lps=peak_lps[row["junction"]])
        table = pd.DataFrame([compared(net, one, size * 1e-3, 50, 1e-3, 1) for one in sampled_junctions(net)])
        record(
            f"4-4 sample {size}",
            drop=table["drop"].quantile([0.1, 0.5, 0.9]).tolist(),
            leak=table["leak"].median(),
            significant=(table["p_value"] < 0.01).mean(),
        )
    record("4-4 demands", median_peak_lps=peak_lps[peak_lps > 0].median())


def level() -> None:
    """A sensor whose pressure often ties with the median, as beside a tank, seldom alarms. It is left out."""
    for name in ("light", "C-Town"):
        found = stored(name)[1]
        solved, pairs = found.scenarios.dropna(), 5 * found.settings["nights"]
        no_leak = solved.index[solved["site"] == ""]
        below = np.unpackbits(found._below[no_leak], axis=2, count=pairs).astype(bool)
        untied, p_values = below.mean(axis=(0, 2)) > 0.4, found.p_values().loc[no_leak]
        runs = np.array([[runs_z(signs) for signs in sensors] for sensors in below[:100, untied]])
        record(
            f"level {name}",
            scenarios=len(no_leak),
            unsolved=len(found.scenarios) - len(solved),
            matched=np.bitwise_count(found._matched[solved.index]).sum() / (len(solved) * pairs),
            mean_leak_lps=1e3 * solved["leak_flow"].drop(no_leak).mean(),
            sensors=len(untied),
            tied=(~untied).sum(),
            below=below[:, untied].mean(),
            runs_rejected=(np.abs(runs) > 1.96).mean(),
        )
        for significance in LEVELS:
            alarms = (p_values < significance).to_numpy()[:, untied]
            record(
                f"level {name} {significance}",
                exact=exact_level(pairs, significance),
                mean=alarms.mean(),
                margin=1.96 * alarms.mean(axis=1).std() / np.sqrt(len(alarms)),
                worst=alarms.mean(axis=0).max(),
            )


def trends() -> None:
    """Table 5-4 and figures 5-9 to 5-11: the misses of one sensor at level 0.01, by nights, leak size and distance."""
    for name in ("light", "light-7", "light-10", "published", "published-35"):
        net, found = stored(name)
        site = net.junction_ids.get_indexer(found.scenarios.dropna()["site"])
        leaks, site = site >= 0, site[site >= 0]
        missed = {nights: found.p_values(nights=nights).to_numpy()[leaks] >= 0.01 for nights in NIGHTS}
        at_leak = np.array([one[np.arange(len(site)), site] for one in missed.values()])
        record(
            f"misses {name}",
            by_nights=at_leak.mean(axis=1),
            leak_lps=1e3 * found.scenarios["leak_flow"].dropna()[leaks].mean(),
        )
        if name == "light":
            for number in (14, 61):
                record(f"misses at {number}", by_nights=at_leak[:, site == number - 1].mean(axis=1))
            metres = graph.node_distances(net.model, site, through_valves=True)[:, : net.n_junctions]
            bands = pd.cut(metres.ravel(), [-1, *DISTANCES_M])
            record(
                "misses by distance", shares=pd.Series(missed[9].ravel()).groupby(bands, observed=False).mean().tolist()
            )


def schedules() -> None:
    """Table 5-5 and figure 5-17: a sensor at every junction."""
    for name, significance in itertools.product(("light", "published", "published-35", "C-Town"), LEVELS):
        table = stored(name)[1].schedules(significance=significance)
        table.index = [f"{row.interval} {row.nights}" for row in table.itertuples()]
        record(
            f"schedules {name} {significance}",
            false_positive=table["false_positive"],
            false_negative=table["false_negative"],
            nearest_ideal=table["nearest_ideal"].idxmax().split(),
        )


def every_layout(alarms: pd.DataFrame, no_leak: pd.Series) -> pd.DataFrame:
    """By brute force. A layout is a whole number with a bit for each sensor, and so are a scenario's alarms."""
    bits, layouts = alarms.to_numpy() @ 2 ** np.arange(alarms.shape[1]), np.arange(2 ** alarms.shape[1])

    def alarm_share(scenarios: np.ndarray) -> np.ndarray:
        patterns, counts = np.unique(scenarios, return_counts=True)
        return (layouts[:, None] & patterns > 0) @ counts / len(scenarios)

    ratios = {"false_positive": alarm_share(bits[no_leak]), "false_negative": 1 - alarm_share(bits[~no_leak])}
    return pd.DataFrame(ratios).assign(count=np.bitwise_count(layouts))


def as_set(points: np.ndarray | pd.DataFrame) -> set[tuple[float, float]]:
    return set(map(tuple, np.asarray(points).round(9).tolist()))


def placement() -> None:
    """Tables 7-1 to 7-6. The first is searched ten times with each selection."""
    for table, (name, keep, evaluations, interval, nights, significance) in FRONTS.items():
        (net, found), schedule = stored(name), {"interval": interval, "nights": nights}
        options = {"method": "detection", "experiment": found, "significance": significance, **schedule}
        kept = list(leakkit.place(net, 1, keep=keep, evaluations=1, **options).details["dominance_order"])
        alarms = found.p_values(kept, **schedule) < significance
        layouts = every_layout(alarms, found.scenarios["site"][alarms.index] == "")
        points = layouts[RATIOS].to_numpy()
        true = as_set(points[front_rows(points)])
        options |= {"candidates": kept, "evaluations": evaluations}
        for selection in ("hypervolume", "hull") if table == "7-1" else ("hull",):
            seeds = range(10 if table == "7-1" else 1)
            fronts = [leakkit.place(net, keep, selection=selection, seed=seed, **options).front for seed in seeds]
            reached = [len(true & as_set(one[RATIOS])) for one in fronts]
            record(table, **{selection: reached})
        layouts, best = layouts.sort_values(["false_negative", "false_positive", "count"]), []
        for most in (1, 2, 3, keep):
            layout = int(layouts.index[layouts["count"] <= most][0])
            sensors = [name for bit, name in enumerate(alarms.columns) if layout >> bit & 1]
            best.append({**layouts.loc[layout], "sensors": sensors})
        record(table, points=len(true), candidates=alarms.columns, fewest_misses=best)
    net, found = stored("light")
    for row, numbers in THESIS_LAYOUTS.items():
        record(f"7-1 row {row}", sensors=numbered(net, *numbers), **found.ratios(numbered(net, *numbers)))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (threshold, comparison, level, trends, schedules, placement)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
