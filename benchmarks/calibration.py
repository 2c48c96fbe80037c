"""How much calibration cuts the pressure error, and what it flags, on simulated readings. `official` is BattLeDIM's.

python benchmarks/calibration.py official|week|rough|flags [--network L-Town] [--seeds 3] [--first-seed 100]
"""

import argparse
import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from figures import REFERENCE, record

import leakkit
from leakkit import Calibration, Leak, Network, Scada

NO_LEAK = REFERENCE / "battledim" / "windows" / "noleak.csv"
DAY = 86400


def calibration(row: str, net: Network, scada: Scada, **period: object) -> Calibration:
    """Calibrate, and record the errors, the freedom, the flags and the time."""
    started = time.process_time()
    result = leakkit.calibrate(net, scada, **period)
    (before, after), flags = result.pressure_error, result.flags["kind"] + " " + result.flags["element"]
    record(row, before_m=before, after_m=after, freedom=result.freedom, flags=flags.tolist())
    record(row, seconds=time.process_time() - started)
    return result


def link_flags(result: Calibration, kind: str, true: list[str]) -> dict[str, int]:
    """The links that are truly of this kind, the flags of that kind, and how many of those links the flags name."""
    flags = result.flags[result.flags["kind"] == kind]
    exact = set(flags["element"]) & set(true)
    among = set(true).intersection(link for links in flags["alternatives"] for link in links) - exact
    return {"links": len(true), "flags": len(flags), "exact": len(exact), "as_alternative": len(among)}


def official() -> None:
    net = leakkit.load("L-Town")
    calibration("official", net, leakkit.read_scada(NO_LEAK, net), until="2018-01-02")


def week(net: Network, sensors: list[str] | int, seed: int) -> None:
    """Seven days are fitted, and the next three judge the fit."""
    town = leakkit.simulate(net, sensors=sensors, duration=10 * DAY, season=0.1, closed=1, seed=seed)
    result = calibration(str(seed), net, town.scada, until=town.scada.readings.index[0] + pd.Timedelta(days=7))
    record(str(seed), closed=link_flags(result, "closed", list(town.closed)))


def rough(net: Network, sensors: list[str] | int, seed: int) -> None:
    """The same in a rough town, by the hour."""
    town = leakkit.simulate(net, sensors=sensors, duration=10 * DAY, step=3600, rough=True, seed=seed)
    result = calibration(str(seed), net, town.scada, until=town.scada.readings.index[0] + pd.Timedelta(days=7))
    record(str(seed), closed=link_flags(result, "closed", list(town.closed)))
    record(str(seed), throttled=link_flags(result, "throttled", list(town.throttled.index)))


def flags(net: Network, sensors: list[str] | int, seed: int) -> None:
    """Three days with every small error, and then with one fault at a time."""
    random = np.random.default_rng(seed)
    small = {"pattern_error": 0.1, "town_cv": 0.03, "daily_cv": 0.03, "season": 0.1, "offset_m": 0.03}
    settings = {"sensors": sensors, "duration": 3 * DAY, "step": 900, "seed": seed, **small}
    right = leakkit.simulate(net, **settings).scada
    sensor = random.choice(right.readings.filter(like="pressure:").columns)
    moved = replace(right, readings=right.readings.assign(**{sensor: right.readings[sensor] + 1.0}))
    main, pipe, flow = looped_main(net, random), random.choice(net.pipe_ids), 0.06 * net.demands_at(9 * 3600).sum()
    # The readings of each fault, the kinds of flag that are right for it, and its place.
    cases = {
        "none": (right, [], ""),
        "elevation": (moved, ["elevation"], sensor.partition(":")[2]),
        "closed": (leakkit.simulate(net, closed=[main], **settings).scada, ["closed"], main),
        "leak": (leakkit.simulate(net, leaks=Leak(pipe=pipe, flow=flow), **settings).scada, ["leak", "outflow"], pipe),
    }
    for fault, (scada, kinds, place) in cases.items():
        found = calibration(row := f"{fault} {seed}", net, scada).flags
        own = found[found["kind"].isin(kinds)]
        is_named = any(place in (one.element, *one.alternatives) for one in own.itertuples())
        record(row, fault=fault, place=place, is_flagged=len(own) > 0, is_named=is_named, others=len(found) - len(own))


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
