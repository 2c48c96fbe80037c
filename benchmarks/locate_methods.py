"""Every localisation method on BattLeDIM's ten windows: metres from its best pipe to the leak.

    python benchmarks/locate_methods.py [METHOD ...]

Targets: a median of at most 200 m for angle, and of at most 500 m for each. The windows are read from the folder
LEAKKIT_REFERENCE_DATA.
"""

import argparse
import os
import time
from pathlib import Path

import pandas as pd

import leakkit
from leakkit.evaluation import assess, distance
from leakkit.localisation import METHODS

STARTS, REPAIRS = ("p673", "p538", "p183", "p158", "p369"), ("p232", "p461", "p628", "p866", "p31")
RUNS = {name: {"method": name} for name in METHODS} | {"joint": {"method": "regularised", "joint": True}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("methods", nargs="*", default=list(RUNS), help=", ".join(RUNS))
    names, net = parser.parse_args().methods, leakkit.load("L-Town")
    folder = Path(os.environ.get("LEAKKIT_REFERENCE_DATA", Path(__file__).parents[2] / "shared"), "battledim")
    leaks, rows = pd.read_csv(folder / "leaks_2018.csv", index_col="pipe"), []
    for pipe in (*STARTS, *REPAIRS):
        scada = leakkit.read_scada(folder / "windows" / f"{pipe}.csv", net)
        when = {"since": leaks["start"][pipe]} if pipe in STARTS else {"until": leaks["end"][pipe]}
        for name in names:
            start = time.process_time()
            found = leakkit.locate(net, scada, **when, **RUNS[name])
            row = {"pipe": pipe, "method": name, "seconds": time.process_time() - start, **assess(found, pipe)}
            rows.append(row | {"battledim": distance(net, pipe, found.best, through_valves=False)})
    table = pd.DataFrame(rows)
    print(table.pivot_table("distance", "pipe", "method", sort=False).round().to_string())
    summary = table.groupby("method", sort=False).agg(
        median=("distance", "median"),
        median_without_valves=("battledim", "median"),
        mean=("distance", "mean"),
        within_300_m=("distance", lambda metres: (metres <= 300).sum()),
        covered=("covered", "mean"),
        area_m=("area_length", "median"),
        cpu_seconds=("seconds", "median"),
    )
    print(summary.round(1).T.to_string())


if __name__ == "__main__":
    main()
