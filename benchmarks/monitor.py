"""`monitor` on simulated years at 5-minute steps, scored by the BattLeDIM rule, and its cost beside EPANET's.

    python benchmarks/monitor.py --folder DIR [--calibrate] [2018 L-Town-1 C-Town-1 ...]

A year takes about five minutes to simulate, and is kept in the folder.
"""

import argparse
import ctypes
import os
import resource
import time
from dataclasses import replace
from pathlib import Path

from epanet_loop import three_networks
from monitor_years import DAY, year

import leakkit
from leakkit.epanet.codes import Time
from leakkit.epanet.library import library
from leakkit.evaluation.battledim import score

YEARS = ["2018", *(f"L-Town-{seed}" for seed in range(1, 7)), *(f"C-Town-{seed}" for seed in range(1, 5))]
_TIMED_DAYS = 28


def plain_year(path: Path) -> float:
    """The CPU seconds of a year in EPANET alone, at 5-minute steps and keeping nothing, from four weeks of it."""
    en, project, step = library(), ctypes.c_void_p(), ctypes.c_long(1)
    en.EN_createproject(ctypes.byref(project))
    en.EN_open(project, os.fsencode(path), os.fsencode(os.devnull), b"")
    en.EN_setstatusreport(project, 0)
    en.EN_settimeparam(project, Time.DURATION, ctypes.c_long(_TIMED_DAYS * DAY))
    en.EN_settimeparam(project, Time.STEP, ctypes.c_long(300))
    en.EN_openH(project)
    en.EN_initH(project, 0)
    start = time.process_time()
    while step.value:
        en.EN_runH(project, ctypes.byref(ctypes.c_long()))
        en.EN_nextH(project, ctypes.byref(step))
    return (time.process_time() - start) * 365 / _TIMED_DAYS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("years", nargs="*", default=YEARS)
    parser.add_argument("--folder", type=Path, required=True)
    parser.add_argument("--days", type=int, default=365, help="monitor only the first of them")
    parser.add_argument("--calibrate", action="store_true", help="on the first week, which has no leak")
    given = parser.parse_args()
    print("Targets: 90% found, 2 false reports, 80% of the perfect score; 10 EPANET years, 2 GB.")
    for name in given.years:
        made = year(name, given.folder)
        scada = replace(made.scada, readings=made.scada.readings.iloc[: given.days * 288])
        week = replace(scada, readings=scada.readings.iloc[: 7 * 288])
        calibration = leakkit.calibrate(made.net, week) if given.calibrate else None
        start = time.process_time()
        found = leakkit.monitor(made.net, scada, calibration=calibration)
        seconds = time.process_time() - start
        result = score(made.net, found, made.leaks, leak_flows=made.flows, since=found.since, until=found.until)
        epanet = plain_year(three_networks()["C-Town" if name.startswith("C") else "L-Town"]) * given.days / 365
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"{name}: {result}; {result.repeats} repeats; {result.share:.0%} of the perfect score; {seconds:.0f} s, "
            f"{seconds / epanet:.1f} EPANET runs; peak {memory:.2f} GB"
        )
        print("  Missed:", ", ".join(result.leaks["pipe"][~result.leaks["found"]]) or "none", flush=True)


if __name__ == "__main__":
    main()
