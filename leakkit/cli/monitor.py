"""`leakkit monitor`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from leakkit.cli import _output
from leakkit.cli._options import CalibrationFile, Json, NetworkName, Out, Reading, ScadaFiles, takes

if TYPE_CHECKING:
    from leakkit.monitoring import Monitoring

FILES = ("leaks.csv", "updates.csv", "leaks.geojson", _output.PAGE)


def monitor(
    network: NetworkName,
    scada: ScadaFiles,
    reading: Reading,
    state: Annotated[Path | None, takes("FILE", "Go on from this file, and keep in it what is known.")] = None,
    repairs: Annotated[str | None, takes("FILE", "A table of the pipe and time of each repair.")] = None,
    calibration: CalibrationFile = None,
    false_alarms: Annotated[float, takes("N", "False alarms a year for the detector.")] = 1.0,
    out: Out = None,
    crs: _output.Crs = None,
    as_json: Json = False,
) -> None:
    """Detect leaks, report each once it is worth a crew's trip, follow its growth and notice its repair."""
    from leakkit import monitoring

    files = _output.out_files(out, FILES, [network, *scada, reading.sensors, repairs, calibration, state])
    net, readings = reading.inputs(network, scada, crs, out)
    found = monitoring.monitor(
        net,
        readings,
        state=state,
        repairs=repairs,
        calibration=calibration,
        false_alarms=false_alarms,
        origin=reading.origin(readings),
    )
    if out is not None:
        save(found, out, crs)
    if as_json:
        _output.print_json(found.to_dict())
    else:
        show(found, files)
    _output.tell_notes(found.notes, found.warnings)


def save(found: "Monitoring", out: Path, crs: str | None = None) -> None:
    from leakkit import _files
    from leakkit.monitoring.result import in_file_units

    leaks = in_file_units(found.leaks.reset_index())
    _files.write_csv(out / "leaks.csv", leaks.assign(search_area=[" ".join(area) for area in leaks["search_area"]]))
    _files.write_csv(out / "updates.csv", in_file_units(found.updates))
    _output.save(found, out, "leaks.geojson", crs)


def show(found: "Monitoring", files: list[Path]) -> None:
    _output.say(found.answer)
    if len(found.leaks):
        columns = {"Pipe": "", "Start": "", "Reported": "", "Flow (L/s)": ".1f", "Search (m)": ",.0f", "Since then": ""}
        rows = [
            (one.pipe, one.start, one.reported, 1e3 * one.flow, one.search_length, _since(one))
            for one in found.leaks.itertuples()
        ]
        _output.print_table(columns, rows)
    for one in found.suspected.itertuples():
        _output.say(
            f"Suspected since {one.since:%Y-%m-%d}: about {1e3 * one.flow:.1f} L/s, somewhere in "
            f"{one.search_length:,.0f} m of pipe around {one.pipe}. It is too early to send a crew."
        )
    for one in found.faults.itertuples():
        _output.say(f"Sensor {one.sensor}: {one.kind} from {one.start:%Y-%m-%d %H:%M}.")
    _output.say_written(files)


def _since(leak: Any) -> str:
    is_repaired = leak.repaired == leak.repaired
    news = f"repaired {leak.repaired:%Y-%m-%d}" if is_repaired else f"runs at {1e3 * leak.latest_flow:.1f} L/s"
    return news + (f", likelier in {leak.latest_pipe}" if leak.latest_pipe != leak.pipe else "")
