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
from figures import record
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
FIRST = 30  # cases whose figures are also given by themselves, for comparison with the smaller studies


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
    start, scada, fitted = time.process_time(), case.scada, None
    if calibrates:
        fitted = leakkit.calibrate(net, Scada.from_si(scada.readings[scada.readings.index < case.since], net))
        scada = Scada.from_si(scada.readings[case.since :], net)
    found = leakkit.locate(net, scada, since=case.since, prior=prior, calibration=fitted)
    row = {"probability": found.leak_probability, "misfit": found.misfit, "seconds": time.process_time() - start}
    row["has_far_sensor"] = any(finding.kind == "far" for finding in found.data_findings)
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


def summary(table: pd.DataFrame, study: str) -> dict:
    is_called, is_warned = table["probability"] > 0.5, table["is_warned"]
    figures = {"cases": len(table), "called": is_called.sum(), "warned": is_warned.sum()}
    figures |= {"with_far_sensor": table["has_far_sensor"].sum(), "seconds": table["seconds"].median()}
    if study in CHANGES:
        return figures | {"named": ((table["rival"] == CHANGES[study]) & (table["rival_probability"] > 0.5)).sum()}
    if study == "none":
        return figures
    is_wrong = (table["from_area_m"] > FAR) & (table["area_m"] < SMALL) & ~is_warned & is_called
    return (
        figures
        | {
            "in_area": table["in_area"].sum(),
            "in_half": table["in_half"].sum(),
            "half_probability": table["half_holds"].mean(),  # it is above 0.5, as an area is made of whole pipes
            "area_m": table["area_m"].median(),
            "distance_m": table["distance_m"].median(),
            "furthest_from_area_m": table["from_area_m"].max(),
            "furthest_unwarned_m": table["from_area_m"][is_called & ~is_warned].max(),
            "badly_wrong": is_wrong.sum(),
            "first_cases": len(table[:FIRST]),
            "first_in_area": table["in_area"][:FIRST].sum(),
            "first_area_m": table["area_m"][:FIRST].median(),
        }
    )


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
        record(name, **summary(table, given.study), flows_lps=[1e3 * flow for flow in FLOWS[name]])
        record(name, pipes_m=made.net.links["length"].sum())


if __name__ == "__main__":
    main()
