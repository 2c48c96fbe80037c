"""Chapter 7 of the thesis on Bayesian sensor placement: a leak of 10 L/s is located by model evidence.

    python benchmarks/paper_evidence.py [--draws 20]

The network is a stand-in, and the readings are simulated, with normal errors in proportion to them. The first study
sets five meters that entropy placement chose against five that it did not. The second repeats the thesis's tables 1 to
28, whose numbers are in paper_evidence.csv.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from figures import record
from placement_entropy import AREA, DEMANDS, LEAK_FLOW, NET, place

import leakkit
from leakkit.evaluation import pipes_away

# The thesis's four leaky pipes, and ours. Its layout is not available, so the pairing is arbitrary.
LEAKY = {3: "P-03", 12: "P-08", 17: "P-14", 19: "P-19"}
UNOPTIMISED = [f"flow:P-{number:02}" for number in (4, 15, 26, 29, 31)]
# The thesis knows its pumps. Without these readings, locate would fit each speed to the pressure at the pump's outlet.
PUMP_SPEEDS = pd.Series({"setting:P-01": 1.0, "setting:P-52": 1.0})
COUNTS = ["exact", "one_away", "two_away", "further"]


def drawn_demands(case: str, random: np.random.Generator) -> pd.Series:
    demands, settings = pd.Series(NET.demands_at(0), NET.junction_ids), DEMANDS[case]
    if settings["demand_cv"]:
        for group in settings.get("groups", [[junction] for junction in NET.junction_ids]):
            demands[group] *= random.normal(1, settings["demand_cv"])
    return demands


def snapshot(
    sensors: list[str], pipe: str, sigma: float, case: str, random: np.random.Generator, *, with_demands: bool = False
) -> leakkit.Scada:
    """One row of readings. `with_demands` adds an exact customer meter at every junction."""
    demands = drawn_demands(case, random)
    state = leakkit.solve(NET, demands=demands, leaks=[leakkit.Leak(pipe=pipe, flow=LEAK_FLOW)])
    row = pd.concat([state.pressure.add_prefix("pressure:"), state.flow.add_prefix("flow:")])[sensors]
    row = row * random.normal(1, sigma, len(row))
    if sensors[0].startswith("pressure:"):
        row = pd.concat([row, PUMP_SPEEDS])
    if with_demands:
        row = pd.concat([row, demands.add_prefix("demand:")])
    return leakkit.Scada.from_si(pd.DataFrame([row], pd.to_datetime(["2024-01-01"])), NET)


def outcome(candidates: pd.DataFrame, pipe: str) -> tuple[float, float, float]:
    """How many pipes away the best one is, the flow fitted to the true one, and the best one's lead in log evidence."""
    lead = candidates["score"].iloc[0] - candidates["score"].iloc[1]
    return pipes_away(NET, candidates.index[0], pipe), candidates["flow"][pipe] * 1e3, lead


def summary(outcomes: list[tuple[float, float, float]]) -> dict[str, float | None]:
    """The rows of one of the thesis's tables."""
    away, flow, lead = np.transpose(outcomes)
    counts = dict(zip(COUNTS, np.bincount(away.clip(0, 3).astype(int), minlength=4).tolist(), strict=True))
    margin = lead[away == 0].mean() if counts["exact"] else None
    return {"leaks": len(away), **counts, "mean_lps": flow.mean(), "sd_lps": flow.std(ddof=1), "margin": margin}


def choice_of_meters(draws: int) -> None:
    """Only the twelve watched pipes are candidates. Each pipe's first draw is also integrated by transitional MCMC."""
    best, pressures = list(place(5, "flow").sensors.index), list("pressure:" + NET.junction_ids)
    studies = [
        ("unoptimised", UNOPTIMISED, (0.01, 0.05)),
        ("best", best, (0.01, 0.05)),
        ("pressures", pressures, [0.01]),
    ]
    for name, sensors, sigmas in studies:
        for sigma in sigmas:
            outcomes, differences, random = [], [], np.random.default_rng(0)
            for pipe in LEAKY.values():
                for draw in range(draws):
                    scada = snapshot(sensors, pipe, sigma, "A", random)
                    found = leakkit.locate(NET, scada, method="evidence", pipes=AREA).candidates
                    outcomes.append(outcome(found, pipe))
                    if not draw:
                        sampled = leakkit.locate(NET, scada, method="evidence", pipes=AREA, integration="tmcmc")
                        differences.append((sampled.candidates["probability"] - found["probability"]).abs().max())
            record(f"{name} {sigma}", sensors=sensors, **summary(outcomes), tmcmc_difference=max(differences))


def thesis_tables(draws: int) -> None:
    """Every pipe is a candidate. Where demands are drawn, the best meters are also tried without knowing them."""
    thesis = pd.read_csv(Path(__file__).with_suffix(".csv"))
    for (case, layout), tables in thesis.groupby(["case", "layout"], sort=False):
        count, side = layout.split()
        kind = "pressure" if case == "B" else "flow"
        sensors = list(place(int(count), kind, worst=side == "worst", **DEMANDS[case]).sensors.index)
        is_drawn = bool(DEMANDS[case]["demand_cv"])
        variants = {"ours": is_drawn} | ({"unknown_demands": False} if is_drawn and side == "best" else {})
        for sigma, rows in tables.groupby("sigma"):
            pooled: dict[str, list] = {name: [] for name in variants}
            for row in rows.to_dict("records"):
                pipe, ours = LEAKY[row["pipe"]], {}
                for name, with_demands in variants.items():
                    outcomes, random = [], np.random.default_rng(row["table"])
                    for _ in range(draws):
                        scada = snapshot(sensors, pipe, sigma, case, random, with_demands=with_demands)
                        found = leakkit.locate(NET, scada, method="evidence", match_totals=False)
                        outcomes.append(outcome(found.candidates, pipe))
                    ours[name], pooled[name] = summary(outcomes), pooled[name] + outcomes
                record(f"table {row['table']} {layout}", pipe=pipe, thesis=row, **ours)
            sums = {name: summary(outcomes) for name, outcomes in pooled.items()}
            record(f"case {case} {sigma} {layout}", sensors=sensors, thesis=rows[COUNTS].sum().to_dict(), **sums)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=20, help="for each leaky pipe; half as many in the first study")
    draws = parser.parse_args().draws
    warnings.simplefilter("ignore", leakkit.LeakkitWarning)
    choice_of_meters(draws // 2)
    thesis_tables(draws)


if __name__ == "__main__":
    main()
