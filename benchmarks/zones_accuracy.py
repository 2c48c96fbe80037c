"""`zones` on simulated districts with known leakage, of four weeks each, in which the pressure is lowered once.

    python benchmarks/zones_accuracy.py [--count 300] [--seed 0]

Targets: the leakage lies within its 90% interval in 80% to 97% of the districts, and N1 is within 0.15.
"""

import argparse

import numpy as np
import pandas as pd
from figures import record
from simulated_zones import District, district, times

import leakkit

DAYS, LAST_WEEK = 28, slice(-7 * 96, None)


def ranked(districts: dict[str, District], *, logger: bool, night_use: bool) -> pd.DataFrame:
    columns = {f"flow:{name}": one.flow for name, one in districts.items()}
    columns |= {f"pressure:{name}": one.pressure for name, one in districts.items() if logger}
    scada = leakkit.read_scada(pd.DataFrame(columns, times(DAYS)), units={"flow": "L/s", "pressure": "m"})
    table = pd.DataFrame([{"zone": name, "inflow": name, **one.facts} for name, one in districts.items()])
    if night_use:  # as from a sample of logged customers
        errors = np.exp(np.random.default_rng(0).normal(0, 0.1, len(table)))
        table["night_use_lps"] = [one.night_use for one in districts.values()] * errors
    # No events are wanted here, and a time long after the readings spares the search for them.
    return leakkit.zones(scada, table, events_since="2030-01-01").table.loc[list(districts)]


def measured(districts: dict[str, District], **known: bool) -> dict[str, object]:
    table = ranked(districts, **known)
    true = np.array([one.leakage[LAST_WEEK].mean() for one in districts.values()]) / 1e3
    off = (table["n1"] - [one.n1 for one in districts.values()]).dropna()
    is_leaky = (table["night_leakage"] > 4 * table["night_use"])[off.index]
    return {
        "districts": len(table),
        "in_interval": ((table["leakage_low"] <= true) & (true <= table["leakage_high"])).mean(),
        "median_error": (table["leakage"] / true - 1).abs().median(),
        "median_width": ((table["leakage_high"] - table["leakage_low"]) / true).median(),
        "n1_fitted": len(off) / len(table),
        "n1_close": (off.abs() <= 0.15).mean(),
        "n1_close_if_leaky": (off[is_leaky].abs() <= 0.15).mean(),
        "n1_median_error": off.abs().median(),
        "n1_within_2_std": (off.abs() <= 2 * table["n1_std"][off.index]).mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    districts = {f"Z{at}": district(given.seed * given.count + at, DAYS, reduced_on=14) for at in range(given.count)}
    cases = {"counts": (False, False), "logger": (True, False), "night use": (True, True)}
    for name, (logger, night_use) in cases.items():
        record(name, **measured(districts, logger=logger, night_use=night_use))


if __name__ == "__main__":
    main()
