"""`leakkit detect`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from leakkit.cli import _output
from leakkit.cli._nightly import MethodOptions
from leakkit.cli._options import CalibrationFile, Json, NetworkName, Out, Reading, ScadaFiles, Seed
from leakkit.cli._report import PAGE, save

if TYPE_CHECKING:
    from leakkit.detection import Detection

_FILES = ("detection.json", "events.csv", "evidence.csv", PAGE)
_FORMATS = {"pairs": "d", "below": "d", "p_value": ".3g", "runs_z": ".2f", "threshold_m": ".4f", "exceeded": ".1%"}


def detect(
    network: NetworkName,
    scada: ScadaFiles,
    reading: Reading,
    options: MethodOptions,
    method: Annotated[str, Option(metavar="NAME", help="sequential, threshold or sign.")] = "sequential",
    false_alarms: Annotated[float, Option(metavar="N", help="False alarms to accept in a year.")] = 1.0,
    calibration: CalibrationFile = None,
    seed: Seed = 0,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Find when leaks began."""
    from leakkit import detection

    files = _output.out_files(out, _FILES, [network, *scada, reading.sensors, calibration])
    net = reading.network(network)
    data, own = reading.scada(scada, net), options.of(method, net, reading)
    found = detection.detect(
        net,
        data,
        method=method,
        false_alarms=false_alarms,
        calibration=calibration,
        origin=reading.origin(data),
        seed=seed,
        **own,
    )
    _output.tell_notes(found.notes[len(data.notes) :], found.warnings)
    if out is not None:
        _write(found, *files[:-1])
        save(found, out)
    if as_json:
        _output.print_json(found.to_dict())
    else:
        _print(found)


def _write(found: "Detection", report: Path, events: Path, evidence: Path) -> None:
    import pandas as pd

    from leakkit._files import write_csv, write_json

    content = found.to_dict()
    write_json(report, content)
    write_csv(events, pd.DataFrame(content["events"], columns=["start", "detected", "flow_lps", "growing", "sensor"]))
    if found.evidence is not None:
        table = found.evidence.rename(index=pd.Timestamp.isoformat).reset_index(names="time")
        write_csv(evidence, table, float_format="%.5g")


def _print(found: "Detection") -> None:
    count, span = len(found.events), f"from {found.since:%Y-%m-%d %H:%M} to {found.until:%Y-%m-%d %H:%M}"
    _output.say(f"{count or 'No'} leak alarm{'s' * (count != 1)} {span}.")
    columns = {"Start": "", "Detected": "", "Flow (L/s)": ".1f", "Change": "", "Clearest at": ""}
    for title, table in (("", found.events), ("Repairs, or other falls in losses:", found.repairs)):
        if len(table):
            _output.say(*["", title] if title else [""])
            change = table["growing"].astype(object).map({True: "gradual", False: "sudden"})
            rows = zip(table["start"], table["detected"], table["flow"] * 1e3, change, table["sensor"], strict=True)
            _output.print_table(columns, rows)
    if (by_sensor := found.details.get("sensors")) is not None:
        _output.say("", "The latest test:" if "p_value" in by_sensor else "Over all rows:")
        _output.print_table({"sensor": "", **{name: _FORMATS[name] for name in by_sensor}}, by_sensor.itertuples())
    if len(found.faults):
        _output.say("", "Sensor faults:")
        _output.print_table({"Sensor": "", "Fault": "", "Start": "", "Detected": ""}, found.faults.to_numpy())
