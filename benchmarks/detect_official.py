"""`leakkit detect` on BattLeDIM's flows and levels of 2018 and 2019, all four files in one command.

    python benchmarks/detect_official.py

Targets: each abrupt leak of 2018 within 24 hours, and at most two alarms in 2018 while no leak is starting, growing
or within two weeks of full size. The leaks of 2019 are not listed, so its alarms are only printed.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd

DATA = Path(os.environ.get("LEAKKIT_REFERENCE_DATA", Path(__file__).parents[2] / "shared")) / "battledim"


def main() -> None:
    command = [sys.executable, "-m", "leakkit", "detect", "L-Town", *map(str, sorted(DATA.glob("201?_SCADA_*.csv")))]
    report = json.loads(subprocess.run([*command, "--json"], check=True, stdout=subprocess.PIPE).stdout)
    events, leaks = pd.DataFrame(report["events"]), pd.read_csv(DATA / "leaks_2018.csv", parse_dates=["start", "peak"])
    detected = pd.to_datetime(events["detected"])
    for leak in leaks[leaks["type"] == "abrupt"].itertuples():
        delay = (detected[detected >= leak.start].min() - leak.start) / pd.Timedelta(hours=1)
        print(f"{leak.pipe}: found after {delay:.1f} h (target: 24)")
    active = pd.IntervalIndex.from_arrays(leaks["start"], leaks["peak"] + pd.Timedelta(days=14))
    false = [one for one in detected[detected.dt.year == 2018] if not active.contains(one).any()]
    print(f"Alarms in 2018 outside those times: {len(false)} (target: at most 2)")
    for name in ("events", "repairs", "faults"):
        print(f"\n{name}:\n{pd.DataFrame(report[name]).round(1).to_string()}")


if __name__ == "__main__":
    main()
