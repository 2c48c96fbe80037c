"""`locate` with its defaults on the official BattLeDIM windows, and on two days without a leak.

    python benchmarks/locate_windows.py

Targets: all 10 within 300 m, a mean distance of at most 40 m, at least 4 on the exact pipe and 8 in the area, a median
area of at most 600 m, and a probability below 0.5 without a leak.
"""

import pandas as pd
from figures import REFERENCE, record

import leakkit

FOLDER = REFERENCE / "battledim"
AT_START = ("p673", "p538", "p183", "p158", "p369")
AT_REPAIR = ("p232", "p461", "p628", "p866", "p31")


def windows() -> dict[str, dict[str, str]]:
    """The keyword of `locate` for each window, by its leaking pipe."""
    leaks = pd.read_csv(FOLDER / "leaks_2018.csv", index_col="pipe")
    starts = {pipe: {"since": leaks["start"][pipe]} for pipe in AT_START}
    return starts | {pipe: {"until": leaks["end"][pipe]} for pipe in AT_REPAIR}


def main() -> None:
    net, rows = leakkit.load("L-Town"), {}
    for pipe, when in windows().items():
        found = leakkit.locate(net, leakkit.read_scada(FOLDER / "windows" / f"{pipe}.csv", net), **when)
        rows[pipe] = {
            "side": "start" if "since" in when else "repair",
            "leak_probability": found.leak_probability,
            "best": found.best,
            "distance_m": net.distances(pipe).iloc[0][found.best],
            "probability": found.candidates["probability"][pipe],
            "in_area": pipe in found.search_area.pipes,
            "area_m": found.search_area.length,
            "misfit": found.misfit,
        }
        record(pipe, **rows[pipe])
    table = pd.DataFrame.from_dict(rows, orient="index")
    record(
        "all",
        windows=len(table),
        within_300_m=(table["distance_m"] <= 300).sum(),
        mean_distance_m=table["distance_m"].mean(),
        exact=(table["distance_m"] == 0).sum(),
        in_area=table["in_area"].sum(),
        area_m=table["area_m"].median(),
        pipes_m=net.links["length"].sum(),
    )
    calm = leakkit.locate(net, leakkit.read_scada(FOLDER / "windows" / "noleak.csv", net), since="2018-01-02 00:00")
    record("no leak", probability=calm.leak_probability)


if __name__ == "__main__":
    main()
