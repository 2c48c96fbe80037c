"""`leakkit monitor`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from leakkit.cli import _output
from leakkit.cli._options import (
    CalibrationFile,
    Country,
    Findings,
    Json,
    NetworkName,
    Operations,
    Out,
    ReadOptions,
    ScadaFiles,
    ValveTable,
    value_option,
)

if TYPE_CHECKING:
    from leakkit.monitoring import Monitoring

FILES = ("leaks.csv", "updates.csv", "leaks.geojson", _output.PAGE, "losses.csv")


def monitor(
    network: NetworkName,
    scada: ScadaFiles,
    reading: ReadOptions,
    state: Annotated[
        Path | None,
        value_option("FILE", "A file that remembers what is known, so that the next run needs only the new readings."),
    ] = None,
    repairs: Annotated[
        str | None, value_option("FILE", "A table of your repairs, with the columns pipe and time.")
    ] = None,
    operations: Operations = None,
    findings: Findings = None,
    valves: ValveTable = None,
    country: Country = None,
    calibration: CalibrationFile = None,
    false_alarms: Annotated[float, value_option("N", "How many false alarms to accept in a year.")] = 1.0,
    out: Out = None,
    crs: _output.Crs = None,
    as_json: Json = False,
) -> None:
    """Detect, locate and follow leaks over time.

    It lists each loss as soon as it is confirmed, and reports a pipe once the loss is located well enough to send a
    crew. It then follows the leak's growth, and notices its repair.
    """
    from leakkit import monitoring

    tables = [reading.sensors, repairs, operations, findings, valves]
    files = _output.out_files(out, FILES, [network, *scada, *tables, calibration, state])
    net, readings = reading.inputs(network, scada, crs, out)

    def deliver(found: "Monitoring") -> None:
        if out is not None:
            save(found, out, crs)
        if as_json:
            _output.print_json(found.to_dict())
        else:
            show(found, files)
        _output.print_notes(found.notes, found.warnings)
        sys.stdout.flush()  # a full disk or a closed pipe must show before the news counts as delivered

    monitoring.monitor(
        net,
        readings,
        state=state,
        repairs=repairs,
        calibration=calibration,
        false_alarms=false_alarms,
        origin=reading.origin(readings),
        operations=operations,
        country=country,
        findings=findings,
        valves=valves,
        deliver=deliver,
    )


def save(found: "Monitoring", out: Path, crs: str | None = None) -> None:
    from leakkit import _files
    from leakkit._json import with_units

    for name, table in (("losses", found.losses), ("leaks", found.leaks)):
        areas = [" ".join(area) for area in table["search_area"]]
        _files.write_csv(out / f"{name}.csv", with_units(table.reset_index()).assign(search_area=areas))
    _files.write_csv(out / "updates.csv", with_units(found.updates))
    _output.save(found, out, "leaks.geojson", crs)


def show(found: "Monitoring", files: list[Path]) -> None:
    _output.print_result(found.answer)
    if len(found.leaks):
        columns = {"Pipe": "", "Start": "", "Reported": "", "Flow (L/s)": ".1f", "Search (m)": ",.0f", "Since then": ""}
        rows = [
            (one.pipe, one.start, one.reported, 1e3 * one.flow, one.search_length, _latest_news(one))
            for one in found.leaks.itertuples()
        ]
        _output.print_table(columns, rows)
    if len(unplaced := found.losses[found.losses["leak"].isna() & ~found.losses["is_withdrawn"]]):
        _output.print_result("", "Losses that could not be narrowed to a pipe:")
        columns = {"Zone": "", "Start": "", "Ended": "", "Flow (L/s)": ".1f", "Search (m)": ",.0f", "Around": ""}
        shown = unplaced.assign(flow=1e3 * unplaced["flow"])[
            ["zone", "start", "ended", "flow", "search_length", "pipe"]
        ]
        _output.print_table(columns, shown.itertuples(index=False))
    for one in found.faults[found.faults["kind"].isin(["dead", "stuck"])].itertuples():
        _output.print_result(f"Sensor {one.sensor}: {one.kind} from {one.start:%Y-%m-%d %H:%M}.")
    _output.print_changes(found.changes)
    _output.print_written(files)


def _latest_news(leak: Any) -> str:
    is_repaired = leak.repaired == leak.repaired
    news = f"repaired {leak.repaired:%Y-%m-%d}" if is_repaired else f"runs at {1e3 * leak.latest_flow:.1f} L/s"
    return news + (f", likelier in {leak.latest_pipe}" if leak.latest_pipe != leak.pipe else "")
