"""How the cost of `locate` grows with the rows, and how well it does on single 5-minute readings (simulated).

    python benchmarks/locate_rows.py

Targets: under 2 GB for a week of rows, and at most 12 times the time and memory for 10 times the rows.
"""

import resource
import time
import tracemalloc
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
from figures import record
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
    cost(net, case.scada, case.since, 4)  # loads the compiled code
    cost(net, case.scada, case.since, 2016)
    record("week", memory_gb=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
    for count in (80, 800, 8000):
        seconds, peak = cost(net, case.scada, case.since, count)
        record(f"{count} rows", seconds=seconds, traced_mb=peak / 2**20)
    for minutes in (5, 60, 720):
        cases = Cases(net, [(0.003, 0.008)], sensors=SENSORS, reference=minutes * 60, duration=minutes * 60, step=300)
        rows = []
        for one in islice(cases, 12 if minutes > 60 else 40):
            found = leakkit.locate(net, one.scada, since=one.since)
            distance = net.distances(one.pipes, through_valves=True).iloc[0][found.best]
            rows.append((distance, distance <= 300, one.pipes[0] in found.search_area.pipes, found.search_area.length))
        distance, near, inside, area = np.transpose(rows)
        counts = {"cases": len(rows), "within_300_m": near.sum(), "in_area": inside.sum()}
        record(f"{minutes} minutes", **counts, mean_distance_m=distance.mean(), area_m=np.median(area))


if __name__ == "__main__":
    main()
