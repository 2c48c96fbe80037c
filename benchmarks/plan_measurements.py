"""What `plan`'s best logger and best hydrant promise, against what `locate` then makes of their readings.

    python benchmarks/plan_measurements.py [--cases 20]

The rough L-Towns of plan.py each run for one more night, with the logger from 22:00 to 06:00 or with the
hydrant open for an hour. The figures are the search length after that night, as a share of that without the
measurement, in the geometric mean over the towns.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from figures import record
from plan import rough_cases

import leakkit
from leakkit import Leak, Scada
from leakkit.network.sensors import find_sensors
from leakkit.planning.belief import Belief
from leakkit.simulation.cases import Case, Cases
from leakkit.simulation.changes import ChangeSet
from leakkit.simulation.simulating import Period, run_town
from leakkit.simulation.town import Town

HOUR = pd.Timedelta(hours=1)


def another_night(cases: Cases, case: Case, morning: pd.Timestamp, test: pd.Series, is_made: bool) -> Scada:
    """The readings until `morning`. No logger has an error in height, as the new one's must be surveyed."""
    start, names = case.scada.readings.index[0], [one.label for one in cases.sensors]
    leaks, new = list(case.leaks), [f"pressure:{test['junction']}"]
    new, opened = [one for one in new if one not in names], morning - 3 * HOUR
    if is_made and test["kind"] == "hydrant":
        seconds = (opened - start).total_seconds()
        leaks.append(Leak(junction=test["junction"], flow=test["flow"], start=seconds, end=seconds + 3600))
    net, period = case.town.net, Period.checked(start, (morning - start).total_seconds(), 3600, None)
    town = Town(net, replace(case.town.mismatch, height_error_m=0), case.town.seed)
    sensors = find_sensors(net, names + new)
    table = run_town(town, sensors, leaks, ChangeSet(net, (), sensors), period).scada.readings.copy()
    table.loc[: morning - 9 * HOUR, new] = np.nan
    if len(leaks) > len(case.leaks):
        usual = net.demands_at(np.arange(0, 86400, 3600))[:, net.node_ids.get_loc(test["junction"])].mean()
        table[f"demand:{test['junction']}"] = usual + test["flow"] * (table.index == opened)
    scada = Scada.from_si(table.drop(columns=new * (not is_made)), cases.net)
    scada.sensors.loc[new * is_made, "accuracy"] = 0.03
    return scada


def search(found: leakkit.Location) -> float:
    probability = found.candidates["probability"]
    return Belief(probability.to_numpy(), np.zeros(0), found.net.links["length"][probability.index].to_numpy()).search


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1, help="the method was developed on 0")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    cases, rows = rough_cases("L-Town", None, given.seed)[1], []
    for case in (cases[number] for number in range(given.cases)):
        plan = leakkit.plan(cases.net, case.scada, since=case.since)
        morning = case.scada.readings.index[-1].normalize() + 30 * HOUR
        for _, test in plan.measurements.drop_duplicates("kind").iterrows():
            nights = (another_night(cases, case, morning, test, is_made) for is_made in (False, True))
            plain, found = (leakkit.locate(cases.net, scada, since=case.since) for scada in nights)
            holds = case.pipes[0] in found.search_area.pipes
            rows.append((test["kind"], test["search"] / plan.search, search(found) / search(plain), holds))
    for kind, own in pd.DataFrame(rows, columns=["kind", "promised", "made", "holds"]).groupby("kind"):
        promised, made = np.exp(np.log(own[["promised", "made"]]).mean())
        record(kind, cases=given.cases, advised=len(own), promised=promised, left=made, holds=own["holds"].sum())


if __name__ == "__main__":
    main()
