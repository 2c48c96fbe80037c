"""Alarms in simulated leak-free years of an L-Town that differs from its model, with all 37 sensors.

    python benchmarks/detect_false_alarms.py [--years 10] [--false-alarms 1] [--cache DIR] [--leaks]

Target: the count lies within the central 95% of a Poisson distribution at the rate that was set. With --leaks each
year has 20 random leaks, and its alarms are listed between them. detect_years.py describes the years.
"""

import argparse
import time
from pathlib import Path

import pandas as pd
from detect_years import random_leaks, year
from scipy import stats

import leakkit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--false-alarms", type=float, default=1.0)
    parser.add_argument("--cache", type=Path, help="A folder in which to keep the simulated years.")
    parser.add_argument("--leaks", action="store_true")
    options, net, count = parser.parse_args(), leakkit.load("L-Town"), 0
    for seed in range(options.first_seed, options.first_seed + options.years):
        leaks = random_leaks(net, seed) if options.leaks else []
        scada, began = year(net, seed, options.cache, leaks), time.process_time()
        found = leakkit.detect(net, scada, false_alarms=options.false_alarms)
        count += len(found.events)
        print(f"Seed {seed}: {found}, in {time.process_time() - began:.0f} s", flush=True)
        lines = [(one.detected, f"alarm, {one.flow * 1e3:.1f} L/s") for one in found.events.itertuples()]
        lines += [(found.since + pd.Timedelta(seconds=one.start), f"{one.pipe} starts to leak") for one in leaks]
        for moment, text in sorted(lines):
            print(f"  {moment:%Y-%m-%d %H:%M} {text}", flush=True)
    if not options.leaks:
        low, high = stats.poisson(options.years * options.false_alarms).interval(0.95)
        print(f"{count} alarms in {options.years} years (target: {low:.0f} to {high:.0f})")


if __name__ == "__main__":
    main()
