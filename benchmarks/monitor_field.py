"""`monitor` on other people's data: Stoke Lane's measured weeks, the Hanoi years and BATADAL's year.

    python benchmarks/monitor_field.py FOLDER [stoke_lane hanoi batadal] [--bursts 10]

FOLDER is what field_data.py wrote. Each Stoke Lane week is run untouched, and with simulated bursts of 3 L/s from its
fourth night, at random points of all pipe length. Its weeks have no labels, so a loss in one may be real.

Targets. Stoke Lane: every burst confirmed in two days, 80% in the area, and one loss at most in the untouched weeks.
Hanoi: bursts within three days, growing leaks before 5% of demand, 1.5 false losses a year. BATADAL: 2 losses at most.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from figures import REFERENCE, record
from locate_field import fitted, hourly

import leakkit

HOUR = pd.Timedelta(hours=1)


def monitored(net: leakkit.Network, rows: pd.DataFrame, folder: Path) -> pd.DataFrame:
    rows.to_csv(path := folder / "effects" / "monitored.csv")
    return leakkit.monitor(net, leakkit.read_scada(path, net)).losses


def burst_effect(network: Path, path: Path, start: pd.Timestamp, number: int) -> tuple[str, pd.DataFrame]:
    kept = path.parent / "effects" / f"{path.stem}_burst_{number}.csv"
    if not kept.exists():
        model, random = fitted(network, path), np.random.default_rng([number, start.day_of_year])
        pipes = model.can_leak()
        lengths = model.net.model.links.length[pipes]
        pipe = random.choice(pipes, p=lengths / lengths.sum())
        effect = model.effect(hourly(path)[start:].index, pipe, random.uniform(), 3)
        effect.assign(pipe=model.net.link_ids[pipe]).to_csv(kept)
    effect = pd.read_csv(kept, index_col="time", parse_dates=True)
    return effect.pop("pipe").iloc[0], effect


def stoke_lane(folder: Path, bursts: int) -> None:
    (folder / "effects").mkdir(exist_ok=True)
    net, rows, untouched = leakkit.load(network := folder / "stoke_lane.inp"), [], []
    for path in sorted(folder.glob("stoke_lane_20*.csv")):
        week = hourly(path)
        untouched.append(len(monitored(net, week, folder)))
        start = week.index[0].normalize() + pd.Timedelta(days=3, hours=2)
        for number in range(bursts):
            pipe, effect = burst_effect(network, path, start, number)
            losses = monitored(net, week + effect.reindex(week.index, fill_value=0), folder)
            row = {"week": path.stem[-10:], "losses": len(losses), "hours": np.nan, "in_area": False}
            for one in losses[losses["confirmed"] > start].head(1).itertuples():
                row |= {"hours": (one.confirmed - start) / HOUR, "in_area": pipe in one.search_area}
                row |= {"area_m": one.search_length, "flow_lps": 1e3 * one.flow, "runs": pd.isna(one.ended)}
            rows.append(row)
    table = pd.DataFrame(rows).reindex(columns=["week", "losses", "hours", "in_area", "area_m", "flow_lps", "runs"])
    record("Stoke Lane, untouched", weeks=len(untouched), losses=sum(untouched), by_week=untouched)
    for name, own in [("Stoke Lane, bursts", table), *table.groupby("week")]:
        record(
            name,
            bursts=len(own),
            confirmed=own["hours"].count(),
            in_two_days=(own["hours"] <= 48).sum(),
            median_hours=own["hours"].median(),
            most_hours=own["hours"].max(),
            in_area=own["in_area"].sum(),
            median_area_m=own["area_m"].median(),
            with_further_loss=(own["losses"] > 1).sum(),
            still_running=own["runs"].eq(True).sum(),
            median_flow_lps=own["flow_lps"].median(),
            flows_lps=own["flow_lps"].dropna().tolist(),
        )


def hanoi() -> None:
    net = leakkit.load(REFERENCE / "hanoi" / "Hanoi_CMH.inp")
    truth = pd.read_csv(REFERENCE / "hanoi" / "leaks.csv", dtype={"node": str}, parse_dates=["start", "peak", "end"])
    for path in sorted((REFERENCE / "hanoi").glob("year_*.csv")):
        scada = leakkit.read_scada(path, net)
        losses, leaks = leakkit.monitor(net, scada).losses, []
        for leak in truth[truth["year"] == int(path.stem[5:])].itertuples():
            confirmed = losses["confirmed"][losses["confirmed"].between(leak.start, leak.end)].min()
            # The hole widens steadily, and at most has the model's pressure.
            share = min((confirmed - leak.start) / max(leak.peak - leak.start, HOUR), 1)
            hole = leakkit.Leak(junction=leak.node, diameter=leak.diameter_m * np.nan_to_num(share, nan=1))
            flow = leakkit.solve(net, leaks=hole).leaks.iloc[0] / scada.readings["flow:1"].mean()
            leaks.append({"type": leak.type, "hours": (confirmed - leak.start) / HOUR, "share_of_demand": flow})
        true = sum(pd.notna(one["hours"]) for one in leaks)
        record(f"Hanoi {path.stem[5:]}", leaks=leaks, false_losses=len(losses) - true)


def batadal(folder: Path) -> None:
    net = leakkit.load(REFERENCE / "networks" / "CTOWN.INP")
    found = leakkit.monitor(
        net, leakkit.read_scada(folder / "batadal.csv", net, sensors=folder / "batadal_sensors.csv")
    )
    withdrawn = found.losses["is_withdrawn"].sum()
    record(
        "BATADAL", losses=len(found.losses), withdrawn=withdrawn, reports=len(found.leaks), changes=len(found.changes)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sets", nargs="*", default=["stoke_lane", "hanoi", "batadal"])
    parser.add_argument("--bursts", type=int, default=10, help="for each of Stoke Lane's weeks")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    runs = {"stoke_lane": lambda: stoke_lane(given.folder, given.bursts), "hanoi": hanoi}
    for name in given.sets:
        runs.get(name, lambda: batadal(given.folder))()


if __name__ == "__main__":
    main()
