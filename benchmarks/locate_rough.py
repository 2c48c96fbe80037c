"""`locate` with its defaults in simulated rough towns, which have every kind of error in docs/guides/simulation.md.

    python benchmarks/locate_rough.py [NETWORK...] [--cases 200] [--study leak] [--days 4] [--reference-days 4]

Each case has its own town and hourly readings. A leak lies at a random point of all pipe length, or with --by-pipe of a
random pipe. The study `old` has no reference rows, and `calibrated` has only a calibration that was fitted to them.
`none` has no leak, and the other studies make that change in place of one.
"""

import argparse
import time
import warnings

import pandas as pd
from epanet_loop import three_networks
from monitor_years import SENSORS

import leakkit
from leakkit import Scada
from leakkit.epanet.model import DAY
from leakkit.localisation import rivals
from leakkit.localisation.problem import Ranking
from leakkit.localisation.result import search_area
from leakkit.simulation.cases import Case, Cases
from leakkit.simulation.mismatch import Mismatch

# The leaks of C-Town and Net3 are about the same share of their pipes' flows as those of L-Town.
FLOWS = {"L-Town": (3e-3, 8e-3), "C-Town": (3e-3, 15e-3), "Net3": (10e-3, 50e-3)}
CHANGES = {"shut": rivals.SHUT, "opened": rivals.OPENED, "setting": rivals.SETTING}
CHANGES |= {"jump": rivals.JUMP, "customer": rivals.CUSTOMER}
FAR, SMALL = 2000, 1000  # m: an answer is badly wrong if all its area is this far off, and this short


def cases(name: str, given: argparse.Namespace) -> Cases:
    return Cases(
        leakkit.load(three_networks()[name]),
        [FLOWS[name]] if given.study in ("leak", "old", "calibrated") else [],
        sensors=SENSORS if name == "L-Town" else None,
        reference=0 if given.study == "old" else given.reference_days * DAY,
        duration=given.days * DAY,
        mismatch=Mismatch.rough(),
        by_length=not given.by_pipe,
        anywhere=True,
        change=given.study if given.study in CHANGES else None,
        seed=given.seed,
    )


def trial(net: leakkit.Network, case: Case, prior: str | None, calibrates: bool = False) -> dict:
    start, scada, fitted = time.perf_counter(), case.scada, None
    if calibrates:
        fitted = leakkit.calibrate(net, Scada.from_si(scada.readings[scada.readings.index < case.since], net))
        scada = Scada.from_si(scada.readings[case.since :], net)
    found = leakkit.locate(net, scada, since=case.since, prior=prior, calibration=fitted)
    row = {"probability": found.leak_probability, "misfit": found.misfit, "seconds": time.perf_counter() - start}
    row |= {"warning": next(iter(found.warnings), "")[:60], "is_warned": bool(found.warnings)}
    if len(found.rivals):
        row |= {"rival": found.rivals.index[0], "rival_probability": found.rivals["probability"].iloc[0]}
    if case.pipes:
        chance = found.candidates["probability"].reindex(net.link_ids, fill_value=0).to_numpy()
        half = search_area(net, Ranking(chance, chance), found.candidates, 0.5)
        metres, area = net.distances(case.pipes[0]).iloc[0], found.search_area
        row |= {"pipe": case.pipes[0], "flow_lps": 1e3 * case.flows[0], "in_area": case.pipes[0] in area.pipes}
        row |= {"in_half": case.pipes[0] in half.pipes, "area_m": area.length, "distance_m": metres[found.best]}
        row |= {"half_holds": found.candidates["probability"][list(half.pipes)].sum()}
        row |= {"from_area_m": metres[list(area.pipes)].min(), "position": case.positions[0]}
    return row


def show(table: pd.DataFrame, study: str) -> None:
    is_called = table["probability"] > 0.5
    print(f"  Called a leak: {is_called.mean():.1%}; with a warning: {table['is_warned'].mean():.1%}")
    if study in CHANGES:
        is_named = (table["rival"] == CHANGES[study]) & (table["rival_probability"] > 0.5)
        print(f"  Called a {CHANGES[study]}: {is_named.mean():.1%}")
    elif study != "none":
        print(f"  In the 90% area: {table['in_area'].mean():.1%}; in the 50% area: {table['in_half'].mean():.1%}")
        print(f"  As it is made of whole pipes, the 50% area has a probability of {table['half_holds'].mean():.1%}")
        print(
            f"  Median area: {table['area_m'].median():,.0f} m; median distance: {table['distance_m'].median():,.0f} m"
        )
        is_bad = (table["from_area_m"] > FAR) & (table["area_m"] < SMALL) & ~table["is_warned"] & is_called
        print(f"  Over {FAR:,} m from an area of under {SMALL:,} m, with no warning: {is_bad.sum()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("networks", nargs="*", default=list(FLOWS))
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--study", default="leak", choices=["leak", "old", "calibrated", "none", *CHANGES])
    parser.add_argument("--days", type=float, default=4)
    parser.add_argument("--reference-days", type=float, default=4)
    parser.add_argument("--by-pipe", action="store_true")
    parser.add_argument("--prior", help="as that of locate")
    parser.add_argument("--seed", type=int, default=1, help="the method was developed on 0")
    parser.add_argument("--each", action="store_true", help="print every case")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in given.networks:
        made = cases(name, given)
        table = pd.DataFrame(
            [trial(made.net, made[number], given.prior, given.study == "calibrated") for number in range(given.cases)]
        )
        if given.each:
            print(table.round(2).to_string())
        print(f"{name}, {given.study}: {len(table)} cases, {table['seconds'].median():.1f} s each")
        show(table, given.study)


if __name__ == "__main__":
    main()
