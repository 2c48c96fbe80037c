"""Every localisation method on BattLeDIM's ten windows: metres from its best pipe to the leak.

    python benchmarks/locate_methods.py [METHOD ...]

Targets: a median of at most 200 m for angle, and of at most 500 m for each. The windows are read from the folder
LEAKKIT_REFERENCE_DATA.
"""

import argparse
import time

import pandas as pd
from figures import REFERENCE, record

import leakkit
from leakkit.evaluation import assess, distance
from leakkit.localisation import METHODS

STARTS, REPAIRS = ("p673", "p538", "p183", "p158", "p369"), ("p232", "p461", "p628", "p866", "p31")
RUNS = {name: {"method": name} for name in METHODS} | {"joint": {"method": "regularised", "joint": True}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("methods", nargs="*", default=list(RUNS), help=", ".join(RUNS))
    names, net = parser.parse_args().methods, leakkit.load("L-Town")
    folder = REFERENCE / "battledim"
    leaks, rows = pd.read_csv(folder / "leaks_2018.csv", index_col="pipe"), []
    for pipe in (*STARTS, *REPAIRS):
        scada = leakkit.read_scada(folder / "windows" / f"{pipe}.csv", net)
        when = {"since": leaks["start"][pipe]} if pipe in STARTS else {"until": leaks["end"][pipe]}
        for name in names:
            start = time.process_time()
            found = leakkit.locate(net, scada, **when, **RUNS[name])
            row = {"pipe": pipe, "method": name, "seconds": time.process_time() - start, **assess(found, pipe)}
            rows.append(row | {"battledim": distance(net, pipe, found.best, through_valves=False)})
    for name, table in pd.DataFrame(rows).infer_objects().groupby("method", sort=False):
        record(
            name,
            windows=len(table),
            metres=dict(zip(table["pipe"], table["distance"], strict=True)),
            median_m=table["distance"].median(),
            median_without_valves_m=table["battledim"].median(),
            mean_m=table["distance"].mean(),
            within_300_m=(table["distance"] <= 300).sum(),
            covered=table["covered"].sum(min_count=1),
            area_m=table["area_length"].median(),
            cpu_seconds=table["seconds"].median(),
        )


if __name__ == "__main__":
    main()
