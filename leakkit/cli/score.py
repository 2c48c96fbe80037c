"""`leakkit score`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from leakkit.cli import _output
from leakkit.cli._options import (
    DateOrder,
    DecimalMark,
    Encoding,
    EpanetVersion,
    Json,
    NetworkName,
    Out,
    load_network,
    value_option,
)

if TYPE_CHECKING:
    from leakkit.evaluation import Score

FILES = ("scored_reports.csv", "scored_leaks.csv")
LEAK_LIST = "A table of the true leaks, with the columns pipe, start, end, peak, and diameter_m or flow_lps."
LeakFlows = Annotated[
    str | None,
    value_option("FILE", "A table of each true leak's flow over time. By default flows are modelled from the sizes."),
]
Since = Annotated[str | None, value_option("TIME", "The start of the period to score.")]
Until = Annotated[str | None, value_option("TIME", "The end of that period.")]


def score(
    network: NetworkName,
    reports: Annotated[
        str,
        Argument(metavar="REPORTS", help="A table with the columns pipe and time, or the output of monitor --json."),
    ],
    leaks: Annotated[str, Argument(metavar="LEAKS", help=LEAK_LIST)],
    leak_flows: LeakFlows = None,
    since: Since = None,
    until: Until = None,
    date_order: DateOrder = None,
    encoding: Encoding = None,
    epanet: EpanetVersion = None,
    decimal: DecimalMark = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Score leak reports by the BattLeDIM rule.

    A report within 300 m of a running leak earns the value of the water saved. A false report costs 500 EUR.
    """
    from leakkit import evaluation

    files = _output.out_files(out, FILES, [network, reports, leaks, leak_flows])
    result = evaluation.score(
        load_network(network, encoding, epanet),
        reports,
        leaks,
        leak_flows=leak_flows,
        since=since,
        until=until,
        date_order=date_order,
        encoding=encoding,
        decimal=decimal,
    )
    present(result, files, as_json)


def present(result: "Score", files: list[Path], as_json: bool) -> None:
    from leakkit import _files
    from leakkit.evaluation.battledim import file_table

    for path, table in zip(files, (result.reports, result.leaks), strict=False):
        _files.write_csv(path, file_table(table))
    if as_json:
        _output.print_json(result.to_dict())
        return
    _output.print_result(f"{result}.", f"Scored from {result.since:%Y-%m-%d %H:%M} to {result.until:%Y-%m-%d %H:%M}.")
    if len(result.reports):
        _output.print_result("")
        columns = {"Pipe": "", "Reported": "", "Outcome": "", "Leak": "", "Distance (m)": ",.0f", "EUR": ",.0f"}
        _output.print_table(columns, result.reports.drop(columns="saved").itertuples(index=False))
    if len(missed := result.leaks["pipe"][~result.leaks["found"]]):
        _output.print_result("", f"Not found: {', '.join(missed)}.")
    _output.print_written(files)
