"""`leakkit zones` on 50 and on 500 simulated districts, of two years at 15 minutes, with two jobs.

    python benchmarks/zones_scale.py [--counts 50 500] [--no-events] [--folder DIR]

Each district has a flow and a pressure column. The files and reports stay in the folder. Time is the CPU time of all
processes, and memory the peak of their sum. With the search for events, 500 districts take over two CPU hours.
Targets: 500 fit in 4 GB, and take at most twelve times as long as 50.
"""

import argparse
import contextlib
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
from figures import CACHE, record
from simulated_zones import district, times

DAYS = 730


def write(folder: Path, count: int) -> None:
    columns, rows = {}, []
    for at in range(count):
        one, name = district(at, DAYS, bursts_a_year=1, reduced_on=400 if at % 5 == 0 else None), f"DMA{at:03}"
        columns |= {f"{name} flow (L/s)": one.flow, f"{name} pressure (m)": one.pressure}
        rows.append({"zone": name, "inflow": name, **one.facts})
    folder.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(columns, times(DAYS)).to_csv(folder / "scada.csv")
    pd.DataFrame(rows).round(1).to_csv(folder / "zones.csv", index=False)


def measured(folder: Path, options: list[str]) -> dict[str, float]:
    command = [sys.executable, "-m", "leakkit", "zones", "scada.csv", "--zones", "zones.csv", "--price", "0.8"]
    with (folder / "printed.txt").open("w") as printed:
        job = psutil.Popen([*command, "--jobs", "2", "--out", "out", *options], cwd=folder, stdout=printed)
        seconds, peak = {}, 0
        while job.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                family = [job, *job.children(recursive=True)]
                peak = max(peak, sum(one.memory_info().rss for one in family))
                seconds |= {one.pid: sum(one.cpu_times()[:2]) for one in family}
            time.sleep(0.2)
    if job.returncode:
        sys.exit(f"leakkit zones failed in {folder}.")
    page = (folder / "out" / "report.html").stat().st_size
    return {"cpu_seconds": sum(seconds.values()), "gb": peak / 1e9, "report_mb": page / 1e6}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--folder", type=Path, default=CACHE / "zones")
    parser.add_argument("--counts", type=int, nargs="+", default=[50, 500])
    parser.add_argument("--no-events", action="store_true", help="leave out the search for events")
    given = parser.parse_args()
    options = ["--events-since", "2030-01-01"] if given.no_events else []  # long after the last reading
    for count in given.counts:
        if not (given.folder / str(count) / "zones.csv").exists():
            write(given.folder / str(count), count)
        record(str(count), zones=count, years=DAYS / 365, **measured(given.folder / str(count), options))


if __name__ == "__main__":
    main()
