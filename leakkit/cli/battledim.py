"""`leakkit battledim`."""

from typing import Annotated

from typer import Argument

from leakkit.cli import _output
from leakkit.cli._options import CalibrationFile, Json, Out, value_option
from leakkit.cli.score import FILES, LEAK_LIST, LeakFlows, Since, Until, present


def battledim(
    leaks: Annotated[str, Argument(metavar="LEAKS", help=LEAK_LIST)],
    data: Annotated[
        str | None,
        value_option("DIR|URL", "Where the competition's SCADA files are. By default they are downloaded from Zenodo."),
    ] = None,
    leak_flows: LeakFlows = None,
    since: Since = None,
    until: Until = None,
    calibration: CalibrationFile = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Run the BattLeDIM 2020 benchmark.

    It monitors L-Town on the competition's readings, and scores the reports against LEAKS.
    """
    from leakkit.evaluation.battledim_run import ZENODO, run_battledim

    files = _output.out_files(out, FILES, [leaks, leak_flows, calibration])
    source = ZENODO if data is None else data
    result = run_battledim(leaks, data=source, leak_flows=leak_flows, since=since, until=until, calibration=calibration)
    present(result, files, as_json)
