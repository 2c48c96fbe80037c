"""How often `read_scada` changes sound readings, and what becomes of faults that are put into them.

    python benchmarks/meter_faults.py [--field FOLDER] [--trials 4] [--records 34] [--verbose]

It reads simulated towns with leaks, the reference data, and what field_data.py wrote to FOLDER. Target: no sound
reading is changed, and no fault is corrected wrongly. A fault is `named` if a note or a finding gives its cause.
"""

import argparse
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from itertools import chain, islice, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from figures import REFERENCE, record

import leakkit
from leakkit.conditioning.checks import compare_with_model

UNITS = {"pressure": "m", "head": "m", "level": "m", "flow": "m3/s", "demand": "m3/s"}
CORRECTION = re.compile("was reversed|is unsigned|were corrected|as a totaliser|is a totaliser|only on change")
GROUPS = ("measured", "BattLeDIM", "BATADAL", "Hanoi", "simulated")  # the last is simulated by leakkit
OUTCOMES = ("corrected", "with gaps", "named", "missed", "wrong")
FINDING_KINDS = ("reversed", "unsigned", "clock")
FAULTY_DAYS = 28  # of a long record, into which faults are put
HOUR = pd.Timedelta(hours=1)
DEADBAND = 1.5  # times a sensor's mean change in a step
MIN_COVER, MAX_BAD_SHARE = 0.9, 0.02  # of the rows: those that a correction keeps, and those that may still be off


class Data(NamedTuple):
    group: str
    name: str
    net: leakkit.Network
    table: pd.DataFrame  # in SI units


class Fault(NamedTuple):
    kinds: tuple[str, ...]
    cause: str  # a pattern that a note or finding must match
    spoil: Callable[[pd.Series], pd.Series | None]  # None if the sensor cannot have this fault


def simulated() -> Iterator[Data]:
    """A burst and a growing leak, with and without noise that is common to the town."""
    for name, net in (("L-Town", leakkit.load("L-Town")), ("Net3", leakkit.load("Net3"))):
        tanks = net.nodes.index[net.nodes["kind"] == "tank"]
        risers = net.links.index[net.links["start"].isin(tanks) | net.links["end"].isin(tanks)]
        usual = leakkit.simulate(net, sensors=10, duration=3600).scada.readings.columns
        sensors = [*usual, *(f"flow:{link}" for link in risers)]
        for seed, (step, town_cv, demand_cv) in enumerate(
            [(900, 0.05, 0.2), (3600, 0.05, 0.2), (900, 0, 0.2), (1800, 0, 0)]
        ):
            burst, growing = np.random.default_rng(seed).choice(net.pipe_ids, 2)
            size = 0.1 * net.demands_at(0).sum()
            leaks = [leakkit.Leak(pipe=burst, flow=size, start=4 * 86400)]
            leaks += [leakkit.Leak(pipe=growing, flow=size, start=0, peak=7 * 86400)]
            errors = {"town_cv": town_cv, "demand_cv": demand_cv, "pattern_error": 0.15, "noise_m": 0.02}
            made = leakkit.simulate(
                net, sensors=sensors, leaks=leaks, duration=7 * 86400, step=step, seed=seed, **errors
            )
            yield Data("simulated", f"{name} {seed}", net, made.scada.readings)


def published(field: Path | None) -> Iterator[Data]:
    """The readings as the files have them, read without leakkit."""

    def data(group: str, path: Path, net: leakkit.Network, table: pd.DataFrame, flow_unit: float) -> Data:
        table = table.rename(columns=lambda name: re.sub("_(m|lps):", ":", name))
        table = leakkit.Scada.from_si(table, net).readings
        return Data(group, path.stem, net, table * [flow_unit if name[:4] in ("flow", "dema") else 1 for name in table])

    def csv(path: Path, **options: str) -> pd.DataFrame:
        return pd.read_csv(path, index_col=0, parse_dates=True, **options)

    ltown = leakkit.load("L-Town")
    for path in sorted(REFERENCE.glob("battledim/windows/*.csv")):
        yield data("BattLeDIM", path, ltown, csv(path), 1 / 3600)
    for path in sorted(REFERENCE.glob("battledim/*_Flows.csv")):
        parts = [csv(one, sep=";", decimal=",") for one in (path, Path(str(path).replace("Flows", "Levels")))]
        yield data("BattLeDIM", path, ltown, pd.concat(parts, axis=1), 1 / 3600)
    for path in sorted(REFERENCE.glob("hanoi/year_*.csv")):
        yield data("Hanoi", path, leakkit.load(path.with_name("Hanoi_CMH.inp")), csv(path), 1 / 3600)
    if field is None:
        return
    for name in ("bristol", "stoke_lane", "exning", "stkl"):
        net = leakkit.load(field / f"{name}.inp")
        for path in sorted([*field.glob(f"{name}.csv"), *field.glob(f"{name}_20*.csv")]):
            yield data("measured", path, net, csv(path), 1e-3)
    path, kinds = field / "batadal.csv", {"L": "level", "F": "flow", "S": "status", "P": "pressure"}
    table = csv(path, date_format="%d/%m/%y %H").drop(columns="ATT_FLAG")
    table.columns = [f"{kinds[tag[0]]}:{tag[2:]}" for tag in table]
    yield data("BATADAL", path, leakkit.load(REFERENCE / "networks" / "CTOWN.INP"), table, 1e-3)


def step_of(series: pd.Series) -> pd.Timedelta:
    return series.index.to_series().diff().median()


def unsigned(flow: pd.Series) -> pd.Series | None:
    size = flow.abs().mean()
    return flow.abs() if min((flow > size / 2).mean(), (flow < -size / 2).mean()) > 0.05 else None


def total(flow: pd.Series) -> pd.Series | None:
    """In m³, with a roll-over at the next power of ten above a third of it."""
    if flow.min() < 0:
        return None
    volume = (flow * step_of(flow).total_seconds()).cumsum().shift(fill_value=0)
    return (volume % 10 ** np.ceil(np.log10(volume.max() / 3))).round(3)


def daily_total(flow: pd.Series) -> pd.Series | None:
    volume = (flow * step_of(flow).total_seconds()).shift(fill_value=0)
    return None if flow.min() < 0 else volume.groupby((flow.index - step_of(flow)).date).cumsum().round(3)


def jumped(series: pd.Series) -> pd.Series:
    middle = len(series) // 2
    return pd.concat([series.iloc[:middle], series.iloc[middle:].shift(1, HOUR)])


def on_change(series: pd.Series) -> pd.Series:
    deadband, last, kept = DEADBAND * series.diff().abs().mean(), np.inf, []
    for value in series.tolist():
        kept.append(abs(value - last) > deadband)
        last = value if kept[-1] else last
    return series[kept]


GAUGES = ("pressure", "flow")
FAULTS = {
    "reversed": Fault(("flow",), "revers|face against|sign ", lambda flow: -flow),
    "unsigned": Fault(("flow",), "unsigned", unsigned),
    "totaliser headed as a flow": Fault(("flow",), "totaliser", total),
    "the same, reset daily": Fault(("flow",), "totaliser", daily_total),
    "clock 1 h slow": Fault(GAUGES, "clock", lambda series: series.shift(-1, HOUR)),
    "clock 5 h fast": Fault(GAUGES, "clock", lambda series: series.shift(5, HOUR)),
    "clock jumps by 1 h": Fault(GAUGES, "clock", jumped),
    "logged on change": Fault((*GAUGES, "level"), "on change", on_change),
}


def judged(got: pd.Series, true: pd.Series, name: str) -> str:
    """A held value may be off by the deadband, and a flow near 0 may have either sign."""
    tolerances = {"logged on change": DEADBAND * true.diff().abs().mean(), "unsigned": 0.1 * true.abs().max()}
    errors = (got.reindex(true.index) - true).abs().dropna()
    if (errors > tolerances.get(name, 0.01 * true.std())).mean() > MAX_BAD_SHARE:
        return "wrong"
    return "corrected" if len(errors) >= MIN_COVER * len(true) else "with gaps"


def outcome(data: Data, sound: leakkit.Scada, label: str, name: str) -> str | None:
    """What becomes of one fault in one sensor. `sound` is what is read without it."""
    true = sound.readings[label].dropna()
    if true.std() == 0 or (spoilt := FAULTS[name].spoil(true)) is None:
        return None
    is_total = FAULTS[name].cause == "totaliser"
    table = pd.concat([data.table.drop(columns=label), spoilt], axis=1, sort=True)
    try:
        scada = leakkit.read_scada(table, data.net, units=UNITS | ({label: "m3/h"} if is_total else {}))
    except leakkit.ScadaError:
        return "missed"
    notes = [note for note in scada.notes if note not in sound.notes]
    corrections = [note for note in notes if CORRECTION.search(note)]
    if corrections:
        is_alone = all(re.match(rf"(The \w+ of )?{label}\b", note) for note in corrections)
        return judged(scada.readings[label], true, name) if is_alone else "wrong"
    findings = compare_with_model(data.net, scada)[1] if FAULTS[name].kinds == ("flow",) else ()
    said = [*notes, *(finding.message for finding in findings)]
    return "named" if any(label in text and re.search(FAULTS[name].cause, text) for text in said) else "missed"


def false_alarms(data: Data) -> dict[str, int]:
    """What the reader and the check against the model make of a record as it is."""
    scada = leakkit.read_scada(data.table, data.net, units=UNITS)
    changed = scada.readings.notna() & ~np.isclose(scada.readings, data.table.reindex_like(scada.readings))
    notes = list(filter(re.compile(f"{CORRECTION.pattern}|may be").search, scada.notes))
    findings = [one for one in compare_with_model(data.net, scada)[1] if one.kind in FINDING_KINDS]
    for message in (*notes, *(one.message for one in findings)):
        print(f"{data.name}, untouched: {message}")
    counts = {"records": 1, "series": data.table.shape[1], "readings": int(data.table.count().sum())}
    counts |= {"changed": int(changed.any().sum()), "notes": len(notes), "findings": len(findings)}
    return counts | {kind: sum(one.kind == kind for one in findings) for kind in FINDING_KINDS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--field", type=Path)
    parser.add_argument("--trials", type=int, default=4, help="sensors of each record that get each fault")
    parser.add_argument("--records", type=int, help="stop after so many records")
    parser.add_argument("--verbose", action="store_true", help="print each fault that is not corrected")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    untouched: dict[str, Counter[str]] = defaultdict(Counter)
    outcomes: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    groups: dict[str, dict[str, int]] = defaultdict(dict)  # the number of rows of each record
    with_findings = []
    for data in islice(chain(simulated(), published(given.field)), given.records):
        counts = false_alarms(data)
        untouched["all"].update(counts)
        untouched[data.group].update(counts)
        groups[data.group][data.name] = len(data.table)
        with_findings += [data.name] * bool(counts["findings"])
        data = data._replace(table=data.table[: data.table.index[0] + pd.Timedelta(days=FAULTY_DAYS)])
        sound, random = leakkit.read_scada(data.table, data.net, units=UNITS), np.random.default_rng(0)
        for name, fault in FAULTS.items():
            labels = [label for label in sound.readings if label.split(":")[0] in fault.kinds]
            for label in random.permutation(labels)[: None if name == "unsigned" else given.trials].tolist():
                if found := outcome(data, sound, label, name):
                    for key in product((name, "all faults"), (data.group, "all")):
                        outcomes[key][found] += 1
                    if given.verbose and found != "corrected":
                        print(f"{data.name}, {label}, {name}: {found}")
    record("records", rows=dict(groups), with_findings=with_findings)
    for group in ("all", *GROUPS):
        record("untouched", **{group: {name: untouched[group][name] for name in untouched["all"]}})
        for name in (*FAULTS, "all faults"):
            found = outcomes[name, group]
            record(name, **{group: {one: found[one] for one in OUTCOMES} | {"tried": found.total()}})


if __name__ == "__main__":
    main()
