"""Detection and location while pressure loggers come and go, on simulated readings.

    python benchmarks/logger_campaigns.py [--seeds 20] [--first 0]

Each town runs for 24 days. The loggers change at a random hour of days 9 to 15, and a burst begins on day 22. The
inlet meter runs throughout, except in the last campaign.
"""

import argparse

import numpy as np
import pandas as pd
from figures import ROOT, record

import leakkit

NETWORK = ROOT / "tests" / "data" / "cases" / "operation" / "loggers_join_late.inp"
LOGGERS = ["pressure:J34", "pressure:J41", "pressure:J05", "pressure:J50", "pressure:J55", "pressure:J22"]
METER, DAY, BURST_DAY, BURST_FLOW = "flow:IN", 86400, 21, 0.003
# The sensors before the change, and after it.
CAMPAIGNS = {
    "no change": ([*LOGGERS, METER], [*LOGGERS, METER]),
    "four join two": ([*LOGGERS[:2], METER], [*LOGGERS, METER]),
    "six join the meter": ([METER], [*LOGGERS, METER]),
    "four leave": ([*LOGGERS, METER], [*LOGGERS[:2], METER]),
    "three are moved": ([*LOGGERS[:3], METER], [*LOGGERS[3:], METER]),
    "three join, with no meter": (LOGGERS[:3], LOGGERS),
}


def town(net: leakkit.Network, seed: int, days: int = 24) -> tuple[pd.DataFrame, str]:
    pipe = str(np.random.default_rng(seed).choice(net.pipe_ids[2:]))
    leak = leakkit.Leak(pipe=pipe, flow=BURST_FLOW, start=BURST_DAY * DAY)
    errors = {"offset_m": 0.3, "noise_m": 0.02, "roughness_error": 0.2}
    made = leakkit.simulate(
        net, leaks=leak, sensors=[*LOGGERS, METER], duration=days * DAY, step=1800, seed=seed, **errors
    )
    return made.scada.readings, pipe


def campaign(net: leakkit.Network, table: pd.DataFrame, name: str, change: pd.Timestamp) -> leakkit.Scada:
    before, after = CAMPAIGNS[name]
    parts = [table.loc[table.index < change, before], table.loc[table.index >= change, after]]
    return leakkit.Scada.from_si(pd.concat(parts), net)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    given, net, rows = parser.parse_args(), leakkit.load(NETWORK), []
    for seed in range(given.first, given.first + given.seeds):
        table, pipe = town(net, seed)
        burst = table.index[0] + pd.Timedelta(days=BURST_DAY)
        change = table.index[0] + pd.Timedelta(hours=int(np.random.default_rng([seed, 1]).integers(8 * 24, 15 * 24)))
        for name in CAMPAIGNS:
            found = leakkit.detect(net, campaign(net, table, name, change))
            hours = (found.events["detected"] - burst) / pd.Timedelta(hours=1)
            others = (found.repairs["detected"] < burst).sum() + found.faults["kind"].isin(["jump", "drift"]).sum()
            # The hardest case for `locate`: the loggers change only after the burst.
            days = table[burst - pd.Timedelta(days=2) : burst + pd.Timedelta(days=2)]
            located = leakkit.locate(net, campaign(net, days, name, burst + pd.Timedelta(hours=6)), since=burst)
            area = located.search_area
            counts = (hours < 0).sum(), others, hours.between(0, 12).any(), pipe in area.pipes, len(area.pipes)
            rows.append((name, *counts))
    columns = ["campaign", "false_alarms", "other_false_events", "told_in_12_h", "in_area", "median_pipes"]
    for name, own in pd.DataFrame(rows, columns=columns).groupby("campaign", sort=False):
        record(str(name), districts=len(own), **own[columns[1:-1]].sum(), median_pipes=own["median_pipes"].median())


if __name__ == "__main__":
    main()
