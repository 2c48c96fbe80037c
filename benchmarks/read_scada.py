"""Time and memory of `read_scada` for ten times the rows. Target: at most twelve times either.

    python benchmarks/read_scada.py [--days 30]

The readings are simulated: 37 sensors on L-Town, every 5 minutes.
"""

import argparse
import gc
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import leakkit

FORMS: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    "wide.csv": lambda table, path: table.to_csv(path),
    "european.csv": lambda table, path: table.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
    "long.csv": lambda table, path: table.rename_axis(columns="tag").stack().rename("value").to_csv(path),
    "book.xlsx": lambda table, path: table.to_excel(path),
}


def readings(net: leakkit.Network, days: int) -> pd.DataFrame:
    state, rng = leakkit.solve(net), np.random.default_rng(0)
    usual = pd.concat([state.pressure[net.junction_ids[::23][:34]], state.flow[["p227", "p235", "PUMP_1"]] * 3600])
    times = pd.date_range("2018-01-01", periods=288 * days, freq="5min", name="time")
    noise = rng.normal(0, 0.2, (len(times), len(usual)))
    return pd.DataFrame(usual.to_numpy() + noise, times, usual.index).round(3)


def cost(path: Path, net: leakkit.Network) -> tuple[float, float]:
    """CPU seconds (the best of three) and the peak of allocated MiB."""
    seconds = []
    for _ in range(3):
        gc.collect()
        start = time.process_time()
        leakkit.read_scada(path, net).aligned()
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    leakkit.read_scada(path, net).aligned()
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return min(seconds), peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--days", type=int, default=30, help="length of the smaller table; a tenth for xlsx")
    days, net = parser.parse_args().days, leakkit.load("L-Town")
    print(f"{'form':14}{'days':>10}{'CPU s':>16}{'ratio':>7}{'peak MiB':>14}{'ratio':>7}")
    with tempfile.TemporaryDirectory() as folder:
        for name, write in FORMS.items():
            short = max(days // 10, 1) if name.endswith("xlsx") else days
            costs = []
            for length in (short, 10 * short):
                write(readings(net, length), Path(folder, name))
                costs.append(cost(Path(folder, name), net))
            (t1, m1), (t2, m2) = costs
            print(f"{name:14}{short:5}{10 * short:5}{t1:8.2f}{t2:8.2f}{t2 / t1:7.1f}{m1:7.0f}{m2:7.0f}{m2 / m1:7.1f}")


if __name__ == "__main__":
    main()
