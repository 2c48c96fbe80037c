"""`leakkit detect` on BattLeDIM's flows and levels of 2018 and 2019, all four files in one command.

    python benchmarks/detect_official.py

Target: each abrupt leak of 2018 within 24 hours. Alarms are paired with leaks one to one: an abrupt leak can have one
within two days of its start, and a growing one until two weeks after its peak. Every other alarm is false.
The leaks of 2019 are not listed, so its alarms are only printed.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

DATA = Path(os.environ.get("LEAKKIT_REFERENCE_DATA", Path(__file__).parents[2] / "shared")) / "battledim"


def main() -> None:
    command = [sys.executable, "-m", "leakkit", "detect", "L-Town", *map(str, sorted(DATA.glob("201?_SCADA_*.csv")))]
    report = json.loads(subprocess.run([*command, "--json"], check=True, stdout=subprocess.PIPE).stdout)
    events, leaks = pd.DataFrame(report["events"]), pd.read_csv(DATA / "leaks_2018.csv", parse_dates=["start", "peak"])
    detected = pd.to_datetime(events["detected"])
    for leak in leaks[leaks["type"] == "abrupt"].itertuples():
        delay = (detected[detected >= leak.start].min() - leak.start) / pd.Timedelta(hours=1)
        print(f"{leak.pipe}: found after {delay:.1f} h (target: 24)")
    last = leaks["peak"] + pd.to_timedelta(np.where(leaks["type"] == "abrupt", 2, 14), "D")
    pairs = np.array([(leaks["start"] <= one) & (one <= last) for one in detected[detected.dt.year == 2018]])
    found = pairs[linear_sum_assignment(pairs, maximize=True)].sum()
    print(f"2018: {found} of {len(leaks)} leaks have an alarm of their own, and {len(pairs) - found} alarms are false")
    for name in ("events", "repairs", "changes"):
        print(f"\n{name}:\n{pd.DataFrame(report[name]).round(1).to_string()}")


if __name__ == "__main__":
    main()
