"""Writing one file of each stored format, and opening it again as a user would."""

import json
import shutil
from contextlib import chdir
from dataclasses import replace

import pandas as pd

import leakkit
from leakkit import Leak, evaluation
from leakkit.calibration import calibrated

DAY, START = 86400, pd.Timestamp("2024-01-01")
PRESSURES = ["J0_4", "J2_2", "J4_0", "J4_4", "J1_1", "J3_3", "J0_2", "J2_0", "H2"]
SENSORS = [*PRESSURES, "T", "IN", "PUMP"]
# A burst that is repaired, and one that still runs at the end.
LEAKS = [
    Leak(pipe="E3_0", coefficient=0.004 / 7, start=4.25 * DAY, end=8.5 * DAY),
    Leak(pipe="S0_3", flow=0.004, start=11.25 * DAY),
]
DAYS, STATE_DAYS = 13, 6
RUNS = {
    "montecarlo-finished": {"count": 20, "sensors": ["J2_2", "IN"], "leaks": Leak(pipe="E3_0", flow=0.002), "seed": 1},
    "montecarlo-stopped": {"count": 520, "sensors": ["J2_2"], "duration": 3600, "seed": 2},  # two chunks
}


def day(number):
    return START + pd.Timedelta(days=number)


def network(folder):
    with chdir(folder):  # stored files keep the path by which the network was loaded
        return leakkit.load("town.inp")


def readings(folder, first=0, last=DAYS):
    scada = leakkit.read_scada(folder / "simulation" / "scada.csv", network(folder))
    return replace(scada, readings=scada.readings[day(first) : day(last)])


def plain(table):
    """A table's columns, with its index, in JSON's types."""
    table = table if isinstance(table.index, pd.RangeIndex) else table.reset_index()
    rows = json.loads(table.to_json(orient="records", date_format="iso", date_unit="s", double_precision=15))
    return {str(name): [row[str(name)] for row in rows] for name in table}


def write(folder):
    """Fill `folder`, which holds town.inp, and return what its files hold, taken from the results that wrote them."""
    net = network(folder)
    made = leakkit.simulate(net, sensors=SENSORS, leaks=LEAKS, duration=DAYS * DAY, step=3600, demand_cv=0.1)
    made.save(folder / "simulation")
    calibration = leakkit.calibrate(net, readings(folder, 0, 2))
    calibration.save(folder / "calibration.json")
    sizes = {"per_site": 3, "no_leak": 10, "nights": 2, "realisations": 10}
    experiment = leakkit.run_experiment(net, leak_flow=0.001, sites=["J1_1", "J4_4"], sensors=PRESSURES[:4], **sizes)
    experiment.save(folder / "experiment.npz")
    begun = leakkit.monitor(net, readings(folder, 0, STATE_DAYS), state=folder / "monitor.state")
    (folder / "monitor.state.lock").unlink(missing_ok=True)
    runs = {name: of_run(leakkit.montecarlo(net, **options, out=folder / name)) for name, options in RUNS.items()}
    # What a kill after the first chunk leaves.
    for path in sorted((folder / "montecarlo-stopped" / "chunks").iterdir())[2:]:
        path.unlink()
    return {
        "simulation": {"readings": of_readings(made.scada), "leaks": plain(made.leaks), "score": score(folder)},
        "calibration": of_calibration(calibration),
        "calibrated": effect(calibration, folder),
        "experiment": of_experiment(experiment),
        "monitor": {"stored": plain(begun.leaks), "at the end": plain(leakkit.monitor(net, readings(folder)).leaks)},
        "comparison": plain(compare(folder).cases),
        **runs,
    }


def copy(release, to):
    """Opening a file may change it, so tests work on a copy."""
    return shutil.copytree(release / "stored", to / "stored")


def of_readings(scada):
    return {"rows": len(scada.readings), "means": scada.readings.mean().to_dict()}


def of_calibration(found):
    tables = ("pipes", "junctions", "offsets", "boundaries", "flags", "errors")
    facts = {"since": str(found.since), "until": str(found.until), "notes": list(found.notes)}
    rows = {"fitted_rows": found.fitted_rows, "left_out_rows": found.left_out_rows}
    return facts | rows | {name: plain(getattr(found, name)) for name in tables}


def effect(calibration, folder):
    """The pressures of the calibrated model at 08:00, and the means of the corrected readings."""
    net, scada = calibrated(network(folder), readings(folder), calibration)
    return {"pressures": leakkit.solve(net, 8 * 3600).pressure[PRESSURES].to_dict(), **of_readings(scada)}


def of_experiment(found):
    facts = {"network": found.network, "sensors": list(found.sensors), "settings": dict(found.settings)}
    tables = {"scenarios": found.scenarios, "p_values": found.p_values(), "schedules": found.schedules()}
    return json.loads(json.dumps(facts)) | {name: plain(table) for name, table in tables.items()}


def of_run(found):
    ends = found.readings.iloc[[0, 1, -2, -1]]
    return {"count": found.count, "failed": list(found.failed), "summary": plain(found.summary), "ends": plain(ends)}


def score(folder):
    """One true report and one false, scored against truth.json."""
    truth, flows = folder / "simulation" / "truth.json", folder / "simulation" / "leak_flows.csv"
    found = evaluation.score(network(folder), [("UP2", day(2)), ("E3_0", day(5))], truth, leak_flows=flows)
    return {"euros": found.euros, "reports": plain(found.reports), "leaks": plain(found.leaks)}


def compare(folder, count=2):
    study = {"flows": [0.004], "sensors": SENSORS, "reference": 4 * 3600, "duration": 4 * 3600}
    return evaluation.compare(network(folder), ["angle"], count=count, folder=folder / "comparison", **study)
