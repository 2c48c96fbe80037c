"""`leakkit plan`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from leakkit._checks import number
from leakkit.cli import _options, _output
from leakkit.cli._options import (
    CalibrationFile,
    Findings,
    Json,
    Level,
    NetworkName,
    Out,
    Pipes,
    Prior,
    ReadOptions,
    ScadaFiles,
    Seed,
    Since,
    value_option,
)
from leakkit.errors import OptionError

if TYPE_CHECKING:
    from leakkit.planning import Plan

FILES = ("steps.csv", "sequence.csv", "route.csv", "plan.geojson", _output.PAGE)


def plan(
    network: NetworkName,
    scada: ScadaFiles,
    reading: ReadOptions,
    since: Since = None,
    valves: Annotated[
        str | None,
        value_option(
            "FILE|pipes",
            "A table of isolation valves, with the columns link and node, or the word pipes if any pipe can be shut. "
            "By default the model's valves.",
        ),
    ] = None,
    findings: Findings = None,
    max_valves: Annotated[int, value_option("N", "The largest number of valves to shut in one step.")] = 6,
    max_demand_lps: Annotated[
        float | None, value_option("FLOW", "The largest customer demand that a step may cut off, in L/s.")
    ] = None,
    keep: Annotated[
        list[str] | None, value_option("ID", "A junction that must stay supplied. Repeat it, or separate with commas.")
    ] = None,
    min_pressure_m: Annotated[
        float, value_option("M", "The pressure that every junction must keep, unless it is cut off.")
    ] = 10.0,
    hours: Annotated[str, value_option("H-H", "The hours at which a test may begin, such as 23-3 or 1,2.")] = "0-4",
    start: Annotated[
        str | None, value_option("ID", "The node at which the listening route begins. By default the best one.")
    ] = None,
    level: Level = 0.9,
    pipe: Pipes = None,
    prior: Prior = None,
    calibration: CalibrationFile = None,
    seed: Seed = 0,
    out: Out = None,
    crs: _output.Crs = None,
    background: Annotated[
        str | None,
        value_option(
            "IMAGE|URL", "A street map for the report: an image with a world file, or tiles at .../{z}/{x}/{y}."
        ),
    ] = None,
    credit: Annotated[
        str | None, value_option("TEXT", "The owner of the background map, to be named under it.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Plan step tests and a listening route.

    It locates the leak as locate does, and then chooses the tests that would narrow the search most. With --out it
    writes a job sheet for the crew, report.html.
    """
    from leakkit import planning
    from leakkit.report.background import read_background

    files = _output.out_files(out, FILES, [network, *scada, reading.sensors, valves, findings, prior, calibration])
    net, readings = reading.inputs(network, scada, crs, out)
    if background is not None and out is None:
        raise OptionError("--background lies under the map of the report. Give --out too.")
    read_background(net, background, crs, credit)  # so that a wrong one costs no wait
    found = planning.plan(
        net,
        readings,
        since=since,
        valves=valves,
        findings=findings,
        max_valves=max_valves,
        max_demand=None if max_demand_lps is None else number("--max-demand-lps", max_demand_lps, 0) / 1e3,
        keep=_options.listed(net, keep),
        min_pressure=min_pressure_m,
        hours=_hours(hours),
        start=start,
        level=level,
        pipes=_options.listed(net, pipe) if pipe else None,
        prior=prior,
        calibration=calibration,
        origin=reading.origin(readings),
        seed=seed,
    )
    if out is not None:
        save(found, out, crs, background, credit)
    if as_json:
        _output.print_json(found.to_dict())
    else:
        show(found, files)
    _output.print_notes(found.notes, found.warnings)


def _hours(text: str) -> list[int]:
    found = []
    for part in text.split(","):
        ends = [one.strip() for one in part.split("-")]
        if len(ends) > 2 or not all(one.isdecimal() and int(one) < 24 for one in ends):
            raise OptionError(f"--hours takes hours of the clock from 0 to 23, as 23-3 or 1,2; got {text!r}.")
        first, last = int(ends[0]), int(ends[-1])
        found += [(first + later) % 24 for later in range((last - first) % 24 + 1)]
    return found


def save(found: "Plan", out: Path, crs: str | None, background: str | None, credit: str | None) -> None:
    from leakkit import _files, report
    from leakkit._json import with_units

    for name, table in (("steps", found.steps), ("sequence", found.sequence)):
        rows = with_units(table.drop(columns="at").reset_index())
        lists = [one for one in ("open", "close", "shut", "isolates", "junctions") if one in rows]
        _files.write_csv(out / f"{name}.csv", rows.assign(**{one: rows[one].map(" ".join) for one in lists}))
    _files.write_csv(out / "route.csv", with_units(found.route))
    report.write_geojson(found, out / "plan.geojson", crs=crs)
    report.write_report(found, out / _output.PAGE, crs=crs, background=background, credit=credit)


def show(found: "Plan", files: list[Path]) -> None:
    from leakkit.planning.result import rated_tests, sequence_columns

    _output.print_result(found.answer)
    if len(found.sequence):
        _output.print_result("", f"A night of steps. Watch {' and '.join(dict.fromkeys(found.sequence['meters']))}:")
        words = sequence_columns(found)
        _output.print_table(dict.fromkeys(words, ""), zip(*words.values(), strict=True))
    if tests := rated_tests(found):
        _output.print_result(
            "", f"The expected search is {found.search:,.0f} m of pipe. Each test would shorten it to:"
        )
        _output.print_table({"Search (m)": ",.0f", "Test": ""}, tests)
    _output.print_written(files)
