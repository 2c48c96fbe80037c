"""`leakkit detect` on BattLeDIM's flows and levels of 2018 and 2019, all four files in one command.

    python benchmarks/detect_official.py

Target: each abrupt leak of 2018 within 24 hours. Alarms are paired with leaks one to one: an abrupt leak can have one
within two days of its start, and a growing one until two weeks after its peak. Every other alarm is false.
The leaks of 2019 are not listed, so its alarms are only counted and printed.
"""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
from figures import REFERENCE, record
from scipy.optimize import linear_sum_assignment

DATA = REFERENCE / "battledim"


def main() -> None:
    command = [sys.executable, "-m", "leakkit", "detect", "L-Town", *map(str, sorted(DATA.glob("201?_SCADA_*.csv")))]
    report = json.loads(subprocess.run([*command, "--json"], check=True, stdout=subprocess.PIPE).stdout)
    events, leaks = pd.DataFrame(report["events"]), pd.read_csv(DATA / "leaks_2018.csv", parse_dates=["start", "peak"])
    detected = pd.to_datetime(events["detected"])
    bursts = leaks[leaks["type"] == "abrupt"]
    hours = [(detected[detected >= start].min() - start) / pd.Timedelta(hours=1) for start in bursts["start"]]
    record("bursts", pipes=bursts["pipe"].tolist(), hours=hours)
    last = leaks["peak"] + pd.to_timedelta(np.where(leaks["type"] == "abrupt", 2, 14), "D")
    pairs = np.array([(leaks["start"] <= one) & (one <= last) for one in detected[detected.dt.year == 2018]])
    found = pairs[linear_sum_assignment(pairs, maximize=True)].sum()
    record("2018", leaks=len(leaks), alarms=len(pairs), found=found, false_alarms=len(pairs) - found)
    record("2019", alarms=len(detected) - len(pairs))
    record("both years", repairs=len(report["repairs"]), changes=len(report["changes"]))
    for name in ("events", "repairs", "changes"):
        print(f"\n{name}:\n{pd.DataFrame(report[name]).round(1).to_string()}")


if __name__ == "__main__":
    main()
