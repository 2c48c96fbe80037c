"""What calibration does to the pressure error on public field data.

    python benchmarks/calibration_field.py FOLDER course|weeks|batadal [--only NAME...] [--days 0 1] [--alone]

FOLDER is what field_data.py wrote.

course   Exning and stkl are fitted on one day. WNTR's EPANET then runs calibrated.inp on the other days with the
         authors' demands and the measured source head. With --alone, `calibrate` is not given those other days.
weeks    Each set is calibrated on all but its last two days, with the default holdout. Those two days, which the
         calibration has never seen, give a second error. --only takes networks or the names of single files.
batadal  The same for ten weeks of BATADAL's simulated C-Town, with the two days after each.
"""

import argparse
import re
import tempfile
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import wntr
from figures import REFERENCE, record

import leakkit
from leakkit import Calibration, Network, Scada
from leakkit.calibration import calibrated
from leakkit.calibration.hydrants import with_hydrants
from leakkit.calibration.validation import Residuals
from leakkit.conditioning.conditions import condition

CTOWN = REFERENCE / "networks" / "CTOWN.INP"
UNSEEN_ROWS, WEEK_ROWS = 48, 168
BRISTOL_ROWS = 72  # of its hours; the network is large, so one day is calibrated


def with_authors_demands(text: str, readings: pd.DataFrame, demands: pd.DataFrame) -> pd.DataFrame:
    """Measured less modelled pressure in each row. Nothing of leakkit takes part."""
    text = re.sub(r"\[(DEMANDS|PATTERNS)\][^\[]*", "", text)
    text = re.sub(r"\[JUNCTIONS\][^\[]*", lambda part: re.sub(r"(?m)^(\s*\S+[ \t]+\S+).*$", r"\1", part[0]), text)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "n.inp").write_text(re.sub(r"(?im)^\s*Pattern\s+1\s*$", "", text))
        model = wntr.network.WaterNetworkModel(str(Path(folder, "n.inp")))
        for name, values in demands.loc[:, demands.any()].items():
            model.add_pattern(name, values.tolist())
            model.get_node(name).add_demand(1e-3, name)
        ((label, heads),) = readings.filter(like="head_m:").items()
        model.add_pattern("head", heads.tolist())
        source = model.get_node(label.partition(":")[2]).head_timeseries
        source.base_value, source.pattern_name = 1.0, "head"
        times = model.options.time
        times.duration, times.hydraulic_timestep, times.pattern_timestep = 3600 * (len(readings) - 1), 3600, 3600
        pressure = wntr.sim.EpanetSimulator(model).run_sim(str(Path(folder, "run"))).node["pressure"]
    measured = readings.filter(like="pressure_m:").rename(columns=lambda label: label.partition(":")[2])
    return measured - pressure[measured.columns].to_numpy()


def course(folder: Path, name: str, days: list[int] | None, alone: bool) -> None:
    net = leakkit.load(folder / f"{name}.inp")
    scada = leakkit.read_scada(folder / f"{name}.csv", net)
    tables = [pd.read_csv(folder / f"{name}{end}.csv", index_col=0) for end in ("", "_demands_lps")]
    before, index = with_authors_demands(net.deck.source, *tables), scada.readings.index
    for day in days or range(len(index) // 24):
        is_fitted, started = np.arange(len(index)) // 24 == day, time.process_time()
        period = {"since": index[24 * day], "until": index[24 * day] + pd.Timedelta(days=1)}
        result = leakkit.calibrate(net, rows(scada, is_fitted)) if alone else leakkit.calibrate(net, scada, **period)
        record(row := f"{name} {day}", network=name, **summary(result, started))
        after = with_authors_demands(result.net.deck.source, *tables)
        others = {"other_before_m": rms(before[~is_fitted]), "other_after_m": rms(after[~is_fitted])}
        record(row, **others, fitted_day_m=rms(after[is_fitted]))


def weeks(folder: Path, names: list[str]) -> Iterator[tuple[str, Network, Scada]]:
    for wanted in names:
        name = wanted.partition("_2")[0]  # a file's name may end with a date
        net = leakkit.load(folder / f"{name}.inp")
        for path in sorted([*folder.glob(f"{wanted}.csv"), *folder.glob(f"{wanted}_2*.csv")]):
            scada = leakkit.read_scada(path, net)
            hourly = np.flatnonzero(scada.readings.index.minute == 0)
            yield path.stem, net, rows(scada, hourly[:BRISTOL_ROWS] if name == "bristol" else hourly)


def batadal(folder: Path) -> Iterator[tuple[str, Network, Scada]]:
    net = leakkit.load(CTOWN)
    scada = leakkit.read_scada(folder / "batadal.csv", net, sensors=folder / "batadal_sensors.csv")
    for week in range(0, 50, 5):
        yield f"week {week}", net, rows(scada, WEEK_ROWS * week + np.arange(WEEK_ROWS + UNSEEN_ROWS))


def on_unseen_days(name: str, net: Network, scada: Scada) -> None:
    started = time.process_time()
    result = leakkit.calibrate(net, rows(scada, slice(-UNSEEN_ROWS)))
    record(name, **summary(result, started))
    errors = []
    for calibration in (None, result):
        conditions = with_hydrants(condition(*calibrated(net, scada, calibration)), pd.DataFrame())[-UNSEEN_ROWS:]
        errors.append(rms(Residuals(conditions).unscaled.filter(regex="^(pressure|head):")))
    record(name, unseen_before_m=errors[0], unseen_after_m=errors[1])


def summary(result: Calibration, started: float) -> dict:
    (before, after), factors = result.pressure_error, result.pipes["resistance"]
    return {
        "before_m": before,
        "after_m": after,
        "freedom": result.freedom,
        "factors": [factors.min(), factors.max()],
        "flags": (result.flags["kind"] + " " + result.flags["element"]).tolist(),
        "throttled": (result.flags["kind"] == "throttled").sum(),
        "junctions": result.net.n_junctions,
        "seconds": time.process_time() - started,
    }


def rows(scada: Scada, which: np.ndarray | slice) -> Scada:
    return replace(scada, readings=scada.readings.iloc[which])


def rms(gaps: pd.DataFrame) -> float:
    return float((gaps**2).mean().mean() ** 0.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("what", choices=["course", "weeks", "batadal"])
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--days", type=int, nargs="+", help="the days to fit, from 0; by default each in turn")
    parser.add_argument("--alone", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.what == "course":
        for name in given.only or ["exning", "stkl"]:
            course(given.folder, name, given.days, given.alone)
        return
    names = given.only or ["exning", "stkl", "stoke_lane", "bristol"]
    for case in weeks(given.folder, names) if given.what == "weeks" else batadal(given.folder):
        on_unseen_days(*case)


if __name__ == "__main__":
    main()
