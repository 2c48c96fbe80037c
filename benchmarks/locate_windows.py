"""`locate` with its defaults on the official BattLeDIM windows, and on two days without a leak.

python benchmarks/locate_windows.py
"""

import pandas as pd
from monitor_years import REFERENCE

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
            "best": found.best,
            "distance_m": net.distances(pipe).iloc[0][found.best],
            "probability": found.candidates["probability"][pipe],
            "in_area": pipe in found.search_area.pipes,
            "area_m": found.search_area.length,
            "misfit": found.misfit,
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.round(2).to_string())
    distance = table["distance_m"]
    print(f"Within 300 m:  {(distance <= 300).sum()} (target: 10)")
    print(f"Mean distance: {distance.mean():.0f} m (at most 40)")
    print(f"Exact pipe:    {(distance == 0).sum()} (at least 4)")
    print(f"In the area:   {table['in_area'].sum()} (at least 8)")
    print(f"Median area:   {table['area_m'].median():.0f} m (at most 600)")
    calm = leakkit.locate(net, leakkit.read_scada(FOLDER / "windows" / "noleak.csv", net), since="2018-01-02 00:00")
    print(f"No leak:       probability {calm.leak_probability:.2f} (below 0.5)")


if __name__ == "__main__":
    main()
