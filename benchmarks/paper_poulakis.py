"""Poulakis, Valougeorgis and Papadimitriou (2003) on their 50-pipe network, over many draws of their errors.

    python benchmarks/paper_poulakis.py [--draws 40]

Roughness (a), demands (b) or readings (c) are off by uniform shares: "a5" means from -5% to 5% of the roughness, as the
paper describes, and "a5 one-sided" from 0 to 5%. A test is one row of readings, and there are no reference rows.
"""

import argparse
import warnings
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from figures import ROOT, record

import leakkit
from leakkit.evaluation import assess, smallest_leak
from leakkit.network import edited_text

NET = leakkit.load(ROOT / "networks" / "poulakis.inp")
LAYOUTS = {
    "A": [f"J-{number:02}" for number in (6, 9, 13, 18, 21, 25, 30)],
    "B": [f"P-{number:02}" for number in (1, 3, 16, 19, 29, 36, 43)],
    "A close": [f"J-{number:02}" for number in (17, 18, 19, 23, 24, 25, 31)],
    "B close": [f"P-{number:02}" for number in (1, 2, 3, 7, 18, 25, 26)],
}
LEAKS = {"22.8": {"P-26": 22.8}, "57.0": {"P-26": 57.0}, "pair": {"P-26": 114.0, "P-42": 44.7}}  # L/s
ONE_SIDED, TEN_TESTS = "one-sided", "ten tests"
STUDIES = [  # layouts, leaks, errors, and what is tried beside two-sided errors in one test
    (("A", "B"), "22.8", ("a0",), ()),
    (("A", "B"), "22.8", ("a5", "a10", "b2", "b5"), (ONE_SIDED,)),
    (("A", "B"), "22.8", ("c2", "c5"), (TEN_TESTS,)),
    (("A", "B"), "57.0", ("c2", "c5"), (TEN_TESTS,)),
    (("A close", "B close"), "57.0", ("a10", "b5"), (ONE_SIDED,)),
    (("A close", "B close"), "57.0", ("c5",), (TEN_TESTS,)),
    (("A", "B"), "pair", ("a0", "c2"), ()),
    (("A", "B"), "pair", ("a5", "b2"), (ONE_SIDED,)),
]
# The paper's tables 4 to 6 pair pipe 26 with these.
SECOND_PIPES = [f"P-{number}" for number in (31, 34, 36, 37, 38, 39, 40, 41, 42, 43, 45, 46, 47, 48)]
EXACT = dict.fromkeys(("diameter_error", "roughness_error", "demand_error", "demand_cv", "noise_m", "flow_noise"), 0.0)
EXACT |= {"decimals": None}


@cache
def raised(roughness: float, demand: float) -> leakkit.Network:
    """The network with every roughness and every demand higher by these shares."""
    text = edited_text(
        NET,
        roughness=NET.links["roughness"] * (1 + roughness),
        demands=pd.Series(NET.demands_at(0) * (1 + demand), NET.junction_ids),
    )
    with TemporaryDirectory() as folder:
        Path(folder, "raised.inp").write_text(text, encoding="utf-8")
        return leakkit.load(Path(folder, "raised.inp"))


def answers(layout: str, leaks: dict[str, float], error: str, variant: str, draws: int) -> list[leakkit.Location]:
    a, b, c = (int(error[1:]) / 100 * (error[0] == kind) for kind in "abc")
    true, tests, found = NET, 10 if variant == TEN_TESTS else 1, []
    if variant == ONE_SIDED:  # from 0 to a is the same as half of a, give or take that half
        true, a, b = raised(a / 2, b / 2), a / (2 + a), b / (2 + b)
    errors = EXACT | {"roughness_error": a, "demand_error": b}
    placed = [leakkit.Leak(pipe=pipe, flow=flow / 1e3) for pipe, flow in leaks.items()]
    for seed in range(draws if a or b or c else 1):
        row = leakkit.simulate(true, sensors=LAYOUTS[layout], leaks=placed, duration=300, seed=seed, **errors).scada
        noise = 1 + c * np.random.default_rng(seed).uniform(-1, 1, (tests, len(LAYOUTS[layout])))
        times = pd.date_range("2024-01-01", periods=tests, freq="h")
        scada = leakkit.Scada.from_si(pd.DataFrame(row.readings.to_numpy() * noise, times, row.readings.columns), NET)
        found.append(leakkit.locate(NET, scada, method="poulakis", leaks=len(leaks), match_totals=False))
    return found


def spread(flows: list[float]) -> dict[str, float]:
    return dict(zip(("low", "median", "high"), np.quantile(flows, [0.05, 0.5, 0.95]) * 1e3, strict=True))


def pairs(found: list[leakkit.Location]) -> dict[str, dict]:
    """For pipe 26 with each second pipe, medians over the draws of what the paper's tables 4 to 6 give."""
    rows = []
    for one in found:
        sets = one.combinations
        for rank, (pipes, flows, probability) in enumerate(sets.itertuples(index=False), 1):
            if pipes[0] == "P-26" and pipes[1] in SECOND_PIPES:
                rows.append((pipes[1], rank, flows[0] * 1e3, flows[1] * 1e3, probability / sets["probability"][0]))
    table = pd.DataFrame(rows, columns=["pipe", "rank", "first_lps", "second_lps", "relative"])
    return table.groupby("pipe").median().assign(listed=table.groupby("pipe").size()).to_dict("index")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=40, help="half as many for two leaks")
    draws = parser.parse_args().draws
    warnings.simplefilter("ignore", leakkit.LeakkitWarning)  # two leaks take the far corner's pressure below zero
    for layouts, size, errors, variants in STUDIES:
        for error in errors:
            for layout in layouts:
                for variant in ("", *variants):
                    leaks, row = LEAKS[size], f"{size} {error} {layout} {variant}".strip()
                    found = answers(layout, leaks, error, variant, draws // len(leaks))
                    away = np.array([assess(one, leaks)["pipes_away"] for one in found])
                    record(row, draws=len(found), exact=(away == 0).mean(), within_one=(away <= 1).mean())
                    if len(leaks) == 1:
                        record(row, lps=spread([one.candidates["flow"]["P-26"] for one in found]))
                    else:
                        total = spread([sum(one.combinations["flows"][0]) for one in found])
                        record(row, total_lps=total, pairs=pairs(found))
    study = EXACT | {"demand_error": 0.05, "reference": 0, "duration": 3600, "exponent": 0, "pipes": ["P-26"]}
    study |= {"method": "poulakis", "options": {"match_totals": False}, "count": min(draws, 30)}
    for layout in ("A", "B"):
        flow = smallest_leak(NET, between=(0.01, 0.16), within=0, sensors=LAYOUTS[layout], **study).flow
        record(f"smallest {layout}", draws=study["count"], lps=flow and flow * 1e3)


if __name__ == "__main__":
    main()
