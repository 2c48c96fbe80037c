"""How often `zones` takes a rise for water from next door, on pairs of measured district inflows.

    python benchmarks/zones_transfers.py

A simulated step of a week, as a share of the smaller district's mean flow, is added to one inflow. For a transfer it is
also taken from the other. The test of the neighbours is then run at the step's start, with no alarm awaited, and with
any of the five districts as a possible neighbour.
"""

from collections.abc import Iterator
from itertools import permutations, product

import numpy as np
import pandas as pd
from detect_inflows import inflows
from figures import record

import leakkit
from leakkit.districts.hours import Clock
from leakkit.districts.transfers import InflowSteps

WEEK = 168


def trials(table: pd.DataFrame, clock: Clock, rose: int, fell: int, share: float, first_week: int) -> Iterator[dict]:
    starts = np.arange(first_week * WEEK, len(table) - 2 * WEEK, 12 * WEEK)
    starts += np.random.default_rng(first_week).integers(WEEK, size=len(starts))
    runs = sum((np.arange(len(table)) - start) // WEEK == 0 for start in starts)
    step, others = share * table.iloc[:, [rose, fell]].mean().min() * runs, [at for at in range(5) if at != rose]
    for kind in ("leak", "transfer"):
        flows = table.to_numpy().T.copy()
        flows[rose] += step
        flows[fell] -= step * (kind == "transfer")
        steps = InflowSteps(list(flows), clock)
        for start in starts[np.isfinite(flows[[rose, fell]][:, starts]).all(axis=0)]:
            match = steps.matching_fall(rose, start, start + WEEK, [], others)
            yield {"kind": kind, "share": share, "is_transfer": bool(match and match.is_sure)}


def main() -> None:
    table = inflows().asfreq("h")
    clock = Clock(leakkit.read_scada(table.iloc[:, :1].fillna(0), units={"flow": "m3/s"}))
    cases = product(permutations(range(5), 2), (0.2, 0.5), (4, 7, 10, 13))
    rows = [row for pair, share, first in cases for row in trials(table, clock, *pair, share, first)]
    for (kind, share), own in pd.DataFrame(rows).groupby(["kind", "share"]):
        record(f"{kind} {share:.0%}", steps=len(own), called_transfer=own["is_transfer"].mean())


if __name__ == "__main__":
    main()
