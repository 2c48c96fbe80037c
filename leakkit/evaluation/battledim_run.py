"""The BattLeDIM benchmark from end to end: read the years, monitor them, and score the reports."""

import warnings
from typing import Any

import pandas as pd

from leakkit._types import PathLike
from leakkit.calibration.result import Calibration, calibrated
from leakkit.errors import LeakkitWarning, OptionError
from leakkit.evaluation.battledim import Score, score_tables
from leakkit.evaluation.battledim_files import UNITS, ZENODO, scada_files
from leakkit.evaluation.battledim_tables import TableReader
from leakkit.monitoring import monitor
from leakkit.network import load
from leakkit.network.calendar import Moment
from leakkit.scada import read_scada


def run_battledim(
    leaks: Any,
    *,
    data: PathLike = ZENODO,
    leak_flows: Any = None,
    since: Moment | None = None,
    until: Moment | None = None,
    calibration: Calibration | PathLike | None = None,
) -> Score:
    """Monitor L-Town on the competition's files, and score the reports against `leaks`; see docs/battledim.md.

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
        warnings.warn(text, LeakkitWarning, stacklevel=2)
    return score_tables(net, tables.reports(found.leaks[["pipe", "reported"]]), leaks, flows, since, until)


def _new_year(time: pd.Timestamp, years_later: int) -> pd.Timestamp:
    return time.normalize().replace(year=time.year + years_later, month=1, day=1)
