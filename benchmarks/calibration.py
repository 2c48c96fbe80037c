"""How much calibration cuts the pressure error, and what it flags. All but `official` are simulated.

python benchmarks/calibration.py official|week|rough|flags [--network L-Town] [--seeds 3] [--first-seed 100]
"""

import argparse
import os
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import leakkit
from leakkit import Leak, Network, Scada

REFERENCE = Path(os.environ.get("LEAKKIT_REFERENCE_DATA", Path(__file__).parents[2] / "shared"))
NO_LEAK = REFERENCE / "battledim" / "windows" / "noleak.csv"
DAY = 86400


def official() -> None:
    net = leakkit.load("L-Town")
    result = leakkit.calibrate(net, leakkit.read_scada(NO_LEAK, net), until="2018-01-02")
    before, after = 100 * result.pressure_error
    print(f"Second day of noleak.csv: {before:.2f} cm RMS before, {after:.2f} cm after; {len(result.flags)} flags")


def week(net: Network, sensors: list[str] | int, seed: int) -> None:
    """Seven days are fitted, and the next three judge the fit."""
    town = leakkit.simulate(net, sensors=sensors, duration=10 * DAY, season=0.1, closed=1, seed=seed)
    started = time.process_time()
    result = leakkit.calibrate(net, town.scada, until=town.scada.readings.index[0] + pd.Timedelta(days=7))
    before, after = 100 * result.pressure_error
    print(
        f"seed {seed}: {before:.1f} cm before, {after:.1f} cm after, ratio {after / before:.2f}; "
        f"{time.process_time() - started:.0f} s; closed {town.closed[0]}; {flagged(result)}"
    )


def rough(net: Network, sensors: list[str] | int, seed: int) -> None:
    """The same in a rough town, by the hour."""
    town = leakkit.simulate(net, sensors=sensors, duration=10 * DAY, step=3600, rough=True, seed=seed)
    started = time.process_time()
    result = leakkit.calibrate(net, town.scada, until=town.scada.readings.index[0] + pd.Timedelta(days=7))
    before, after = 100 * result.pressure_error
    is_height = result.flags["kind"] == "elevation"
    print(
        f"seed {seed}: {before:.1f} cm before, {after:.1f} cm after; {result.freedom}; "
        f"{time.process_time() - started:.0f} s; closed {town.closed}; throttled {list(town.throttled.index)}; "
        f"{is_height.sum()} elevations; {flagged(replace(result, flags=result.flags[~is_height]))}",
        flush=True,
    )


def flags(net: Network, sensors: list[str] | int, seed: int) -> None:
    """Three days with every small error, and then with one fault at a time."""
    random = np.random.default_rng(seed)
    small = {"pattern_error": 0.1, "town_cv": 0.03, "daily_cv": 0.03, "season": 0.1, "offset_m": 0.03}
    settings = {"sensors": sensors, "duration": 3 * DAY, "step": 900, "seed": seed, **small}
    right = leakkit.simulate(net, **settings).scada
    sensor = random.choice(right.readings.filter(like="pressure:").columns)
    moved = replace(right, readings=right.readings.assign(**{sensor: right.readings[sensor] + 1.0}))
    main, pipe, flow = looped_main(net, random), random.choice(net.pipe_ids), 0.06 * net.demands_at(9 * 3600).sum()
    cases: dict[str, Scada] = {
        "no fault": right,
        f"{sensor} 1 m high": moved,
        f"{main} closed": leakkit.simulate(net, closed=[main], **settings).scada,
        f"{1e3 * flow:.1f} L/s leak on {pipe}": leakkit.simulate(
            net, leaks=Leak(pipe=pipe, flow=flow), **settings
        ).scada,
    }
    for name, scada in cases.items():
        started, result = time.process_time(), leakkit.calibrate(net, scada)
        before, after = 100 * result.pressure_error
        leaks = result.flags["element"][result.flags["kind"] == "leak"]
        away = "".join(
            f", {metres:,.0f} m away" for metres in net.distances(pipe, through_valves=True).loc[pipe, leaks]
        )
        cost = f"{before:.1f} to {after:.1f} cm, {time.process_time() - started:.0f} s"
        print(f"seed {seed}, {name}: {flagged(result)}{away}; {cost}", flush=True)


def looped_main(net: Network, random: np.random.Generator) -> str:
    """One of the busiest quarter of the pipes, with another way round through pipes."""
    flow = leakkit.solve(net, 9 * 3600).flow[net.pipe_ids].abs()
    links = net.links
    cut = list(links.index[links["kind"] != "pipe"])
    inside = links["start"].isin(net.junction_ids) & links["end"].isin(net.junction_ids) & (links["kind"] == "pipe")
    for pipe in random.permutation(flow.index[(flow > flow.quantile(0.75)) & inside[flow.index]]):
        if net.zones([*cut, pipe])[links.loc[pipe, ["start", "end"]]].nunique() == 1:
            return str(pipe)
    raise SystemExit("No busy pipe has a way round.")


def flagged(result: leakkit.Calibration) -> str:
    told = [
        f"{one.kind} {one.element} {'|'.join(one.alternatives)} p={one.probability:.2f} size={one.size:.3g}"
        for one in result.flags.itertuples()
    ]
    return "; ".join(told) or "no flag"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["official", "week", "rough", "flags"])
    parser.add_argument("--network", default="L-Town")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", leakkit.LeakkitWarning)
    if options.what == "official":
        return official()
    net = leakkit.load(REFERENCE / "networks" / "CTOWN.INP" if options.network == "C-Town" else options.network)
    sensors = list(pd.read_csv(NO_LEAK, nrows=1).columns[1:]) if options.network == "L-Town" else 15
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        {"week": week, "rough": rough, "flags": flags}[options.what](net, sensors, seed)


if __name__ == "__main__":
    main()
