"""Time and memory of `read_scada` for ten times the rows.

    python benchmarks/read_scada.py [--days 30]
    python benchmarks/read_scada.py --long 1000 [--order time tag] [--columns 3 5] [--cap-mb 1500]

Each figure is a pair, for the smaller and the larger file. --long measures CSVs in the long layout.
Targets: at most twelve times as long, and a long CSV of 1 GB in under 1.5 GB. The readings are simulated: 37 sensors
on L-Town, every 5 minutes, or every minute with --long. That option runs only on Linux.
"""

import argparse
import gc
import multiprocessing
import re
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from figures import record

import leakkit

FORMS: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    "wide.csv": lambda table, path: table.to_csv(path),
    "european.csv": lambda table, path: table.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
    "long.csv": lambda table, path: table.rename_axis(columns="tag").stack().rename("value").to_csv(path),
    "book.xlsx": lambda table, path: table.to_excel(path),
}


def usual_readings(net: leakkit.Network) -> pd.Series:
    state = leakkit.solve(net)
    return pd.concat([state.pressure[net.junction_ids[::23][:34]], state.flow[["p227", "p235", "PUMP_1"]] * 3600])


def readings(net: leakkit.Network, days: int) -> pd.DataFrame:
    usual, rng = usual_readings(net), np.random.default_rng(0)
    times = pd.date_range("2018-01-01", periods=288 * days, freq="5min", name="time")
    noise = rng.normal(0, 0.2, (len(times), len(usual)))
    return pd.DataFrame(usual.to_numpy() + noise, times, usual.index).round(3)


def cost(path: Path, net: leakkit.Network) -> tuple[float, float]:
    """CPU seconds (the best of three) and the peak of allocated memory (MB)."""
    seconds = []
    for _ in range(3):
        gc.collect()
        start = time.process_time()
        leakkit.read_scada(path, net).aligned()
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    leakkit.read_scada(path, net).aligned()
    peak = tracemalloc.get_traced_memory()[1] / 10**6
    tracemalloc.stop()
    return min(seconds), peak


def write_long(path: Path, net: leakkit.Network, megabytes: int, order: str, columns: int) -> int:
    """Write rows such as "2018-01-01 00:00,n1,28.84", and return their number. Each sensor has a few gaps."""
    usual, rng = usual_readings(net), np.random.default_rng(0)
    tags = np.array([f",{tag}," for tag in usual.index], dtype=object)
    units = ["m" if tag in net.node_ids else "m3/h" for tag in usual.index]
    ends = np.array([f",{unit},192\n" if columns == 5 else "\n" for unit in units], dtype=object)
    numbers = np.array([f"{hundredths / 100:.2f}" for hundredths in range(10**5)], dtype=object)
    steps = megabytes * 10**6 // len("".join("2018-01-01 00:00" + tags + numbers[(100 * usual).astype(int)] + ends))
    times = pd.date_range("2018-01-01", periods=steps, freq="min").strftime("%Y-%m-%d %H:%M").to_numpy(dtype=object)
    count, written = steps * len(tags), 0
    with path.open("w") as file:
        file.write("time,tag,value,unit,quality\n" if columns == 5 else "time,tag,value\n")
        for start in range(0, count, 10**6):
            rows = np.arange(start, min(start + 10**6, count))
            rows = rows[rng.random(len(rows)) > 1e-4]
            step, tag = np.divmod(rows, len(tags)) if order == "time" else np.divmod(rows, steps)[::-1]
            values = (100 * rng.normal(usual.to_numpy()[tag], 0.2)).astype(int)
            file.write("".join(times[step] + tags[tag] + numbers[values] + ends[tag]))
            written += len(rows)
    return written


def whole_cost(path: Path, cap_mb: int | None) -> tuple[float, float, float]:
    """CPU seconds of reading, and the peaks of resident memory and address space (MB). The process must be new."""
    import resource

    if cap_mb:
        resource.setrlimit(resource.RLIMIT_AS, (cap_mb * 10**6, cap_mb * 10**6))
    net, read = leakkit.load("L-Town"), leakkit.read_scada
    start = time.process_time()
    read(path, net)
    kib = dict(re.findall(r"(Vm\w+):\s*(\d+)", Path("/proc/self/status").read_text()))
    return time.process_time() - start, int(kib["VmHWM"]) * 1024 / 10**6, int(kib["VmPeak"]) * 1024 / 10**6


def long_files(net: leakkit.Network, options: argparse.Namespace) -> None:
    fresh = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1)
    with tempfile.TemporaryDirectory() as folder, fresh:
        path = Path(folder, "long.csv")
        for order, columns in product(options.order, options.columns):
            sizes, costs = [options.long // 10, options.long], []
            for size in sizes:
                rows = write_long(path, net, size, order, columns)
                costs.append((rows, *fresh.submit(whole_cost, path, options.cap_mb).result()))
            rows, seconds, peak, space = map(list, zip(*costs, strict=True))
            row = f"by {order}, {columns} columns"
            record(row, order=order, columns=columns, size_mb=sizes, rows=rows, cap_mb=options.cap_mb)
            record(row, cpu_s=seconds, peak_mb=peak, address_space_mb=space)


def table_forms(net: leakkit.Network, days: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, write in FORMS.items():
            short = max(days // 10, 1) if name.endswith("xlsx") else days
            path, lengths, costs = Path(folder, name), [short, 10 * short], []
            for length in lengths:
                table = readings(net, length)
                write(table, path)
                costs.append((table.size, path.stat().st_size / 10**6, *cost(path, net)))
            counts, sizes, seconds, peak = map(list, zip(*costs, strict=True))
            record(name, days=lengths, readings=counts, size_mb=sizes, cpu_s=seconds, peak_mb=peak)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--days", type=int, default=30, help="length of the smaller table; a tenth for xlsx")
    parser.add_argument("--long", type=int, metavar="MB", help="measure long CSVs of this size, and of a tenth of it")
    parser.add_argument("--order", nargs="+", choices=["time", "tag"], default=["time", "tag"], help="of their rows")
    parser.add_argument(
        "--columns", nargs="+", type=int, choices=[3, 5], default=[3, 5], help="5 adds unit and quality"
    )
    parser.add_argument("--cap-mb", type=int, help="limit the address space, as ulimit -v does")
    options, net = parser.parse_args(), leakkit.load("L-Town")
    if options.long:
        long_files(net, options)
    else:
        table_forms(net, options.days)


if __name__ == "__main__":
    main()
