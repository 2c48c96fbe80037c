"""How the cost of `locate` grows with the rows, and how well it does on single 5-minute readings (simulated).

python benchmarks/locate_rows.py
"""

import resource
import time
import tracemalloc
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
from monitor_years import SENSORS

import leakkit
from leakkit.simulation.cases import Cases

DAY = 86400


def cost(net: leakkit.Network, scada: leakkit.Scada, since: pd.Timestamp, rows: int) -> tuple[float, float]:
    """CPU seconds and traced peak bytes for `rows` rows around `since`."""
    middle = scada.readings.index.searchsorted(since)
    part = replace(scada, readings=scada.readings.iloc[middle - rows // 2 : middle + rows // 2])
    start = time.process_time()
    leakkit.locate(net, part, since=since)
    seconds = time.process_time() - start
    tracemalloc.start()
    leakkit.locate(net, part, since=since)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def main() -> None:
    net = leakkit.load("L-Town")
    case = Cases(net, [0.005], sensors=SENSORS, reference=14 * DAY, duration=14 * DAY, step=300)[0]
    cost(net, case.scada, case.since, 4)
    cost(net, case.scada, case.since, 2016)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"A week of 5-minute rows: the process peaks at {memory:.2f} GB (target: 2)")
    costs = {rows: cost(net, case.scada, case.since, rows) for rows in (80, 800, 8000)}
    for rows in (80, 800):
        (few_s, few_bytes), (many_s, many_bytes) = costs[rows], costs[10 * rows]
        ratios = f"time {many_s / few_s:.1f} times ({many_s:.1f} s), memory {many_bytes / few_bytes:.1f} times"
        print(f"From {rows} rows to {10 * rows}: {ratios} (target: at most 12)")
    for minutes in (5, 60, 720):
        cases = Cases(net, [(0.003, 0.008)], sensors=SENSORS, reference=minutes * 60, duration=minutes * 60, step=300)
        rows = []
        for one in islice(cases, 12 if minutes > 60 else 40):
            found = leakkit.locate(net, one.scada, since=one.since)
            distance = net.distances(one.pipes, through_valves=True).iloc[0][found.best]
            rows.append((distance, distance <= 300, one.pipes[0] in found.search_area.pipes, found.search_area.length))
        distance, near, inside, _ = np.mean(rows, axis=0)
        print(
            f"{minutes // 5} before and after, {len(rows)} leaks of 3 to 8 L/s: mean distance {distance:.0f} m, "
            f"{near:.0%} within 300 m, {inside:.0%} in the area, median area {np.median(rows, axis=0)[3]:.0f} m"
        )


if __name__ == "__main__":
    main()
