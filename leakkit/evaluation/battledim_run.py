"""The BattLeDIM benchmark from end to end: find or download the years, monitor them, and score the reports."""

import hashlib
import os
import re
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from leakkit._checks import warn
from leakkit._progress import tracked
from leakkit._types import PathLike
from leakkit.calibration.result import Calibration, calibrated
from leakkit.errors import OptionError, ScadaError
from leakkit.evaluation.battledim import Score, score_tables
from leakkit.evaluation.battledim_tables import TableReader
from leakkit.monitoring import monitor
from leakkit.network import load
from leakkit.network.calendar import Moment
from leakkit.scada import read_scada

ZENODO = "https://zenodo.org/records/4017659/files"
UNITS = {"pressure": "m", "level": "m", "flow": "m3/h", "demand": "L/h"}
_WORKBOOKS = ("2018_SCADA.xlsx", "2019_SCADA.xlsx")
_TABLES = ("Pressures", "Flows", "Levels", "Demands")
_FILE_NAME = re.compile(rf"(\d{{4}})_SCADA(?:_({'|'.join(_TABLES)})\.csv|\.xlsx)", re.IGNORECASE)


def run_battledim(
    leaks: Any,
    *,
    data: PathLike = ZENODO,
    leak_flows: Any = None,
    since: Moment | None = None,
    until: Moment | None = None,
    calibration: Calibration | PathLike | None = None,
) -> Score:
    """Monitor L-Town on the competition's files, and score the reports against `leaks`; see docs/guides/battledim.md.

    Args:
        leaks, leak_flows: As for `score`. The monitor never sees them.
        data: A folder with the files, or the address from which the two workbooks are downloaded once.
        since, until: The period to score. By default the readings of the calendar years in which `leaks` start.
        calibration: For `monitor`.
    """
    net = load("L-Town")
    # Monitoring takes minutes, so the tables, the calibration and the period are all checked first.
    tables = TableReader(net)
    leaks, flows = tables.leaks(leaks), None if leak_flows is None else tables.flows(leak_flows)
    since, until = tables.time("--since", since), tables.time("--until", until)
    calibrated(net, None, calibration)
    scada = read_scada(scada_files(data), net, units=UNITS)
    first, last = (pd.Timestamp(tables.time("The readings", time)) for time in scada.readings.index[[0, -1]])
    starts = leaks["start"]
    if since is None:
        since = max([first, *(_new_year(time, 0) for time in starts.nsmallest(1))])
    if until is None:
        until = min([last, *(_new_year(time, 1) - pd.Timedelta(seconds=1) for time in starts.nlargest(1))])
    if since > last or until < first:
        raise OptionError(f"The readings run from {first} to {last}, and the leaks or the period lie outside that.")
    score_tables(net, tables.reports([]), leaks, flows, since, until)
    found = monitor(net, scada, calibration=calibration)
    for text in (*found.warnings, *found.notes):
        warn(text)
    return score_tables(net, tables.reports(found.leaks[["pipe", "reported"]]), leaks, flows, since, until)


def _new_year(time: pd.Timestamp, years_later: int) -> pd.Timestamp:
    return time.normalize().replace(year=time.year + years_later, month=1, day=1)


def scada_files(source: PathLike) -> list[Path]:
    """The files of each year in a folder, or those downloaded from an address."""
    if isinstance(source, str) and re.match("https?://", source, re.IGNORECASE):
        return _downloaded(source.rstrip("/"))
    years: dict[str, dict[str, Path]] = {}
    try:
        for path in sorted(Path(source).iterdir()):
            if found := _FILE_NAME.fullmatch(path.name):
                years.setdefault(found[1], {})[(found[2] or "").title()] = path
    except (OSError, ValueError) as cause:
        reason = getattr(cause, "strerror", cause)
        raise ScadaError(f"{source}: this is no folder that can be read ({reason}).") from None
    if not years:
        raise ScadaError(f"{source}: no file is named like 2018_SCADA.xlsx or 2018_SCADA_Pressures.csv.")
    return [path for year, files in years.items() for path in _files_of_year(source, year, files)]


def _files_of_year(folder: PathLike, year: str, files: dict[str, Path]) -> list[Path]:
    """The four CSV files, which are the quicker to read, or else the workbook."""
    missing = [f"{year}_SCADA_{name}.csv" for name in _TABLES if name not in files]
    if missing and "" in files:
        return [files[""]]
    if any(name not in files for name in _TABLES[:3]):
        raise ScadaError(f"{folder}: there is no {year}_SCADA.xlsx, and no {' or '.join(missing)}.")
    if missing:
        warn(f"{folder}: there is no {missing[0]}, so no customer meter is used.")
    return [files[name] for name in _TABLES if name in files]


def _downloaded(address: str) -> list[Path]:
    import pooch

    folder = Path(os.environ.get("LEAKKIT_DATA") or pooch.os_cache("leakkit"))
    folder /= f"battledim-{hashlib.sha256(address.encode()).hexdigest()[:8]}"
    advice = "Save the files in a folder, and give that with --data (data=)."
    for name in tracked("Downloading", _WORKBOOKS, len(_WORKBOOKS)):
        try:
            pooch.retrieve(f"{address}/{name}?download=1", None, name, folder)
        except (OSError, ValueError) as cause:
            reason = getattr(getattr(cause, "response", None), "status_code", type(cause).__name__)
            raise ScadaError(f"{address}/{name} could not be downloaded into {folder} ({reason}). {advice}") from None
        if not zipfile.is_zipfile(folder / name):
            (folder / name).unlink()  # or the next run would take a server's error page for the workbook
            raise ScadaError(f"{address}/{name} gave something that is no whole workbook. {advice}")
    return [folder / name for name in _WORKBOOKS]
