"""`leakkit detect`."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from leakkit.cli import _output
from leakkit.cli._nightly import MethodOptions, print_sensors
from leakkit.cli._options import CalibrationFile, Json, NetworkName, Out, Reading, ScadaFiles, Seed
from leakkit.cli._report import PAGE, save

if TYPE_CHECKING:
    import pandas as pd

    from leakkit.detection import Detection

_FILES = ("detection.json", "events.csv", "evidence.csv", PAGE)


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
    for note in found.notes[len(data.notes) :]:
        _output.tell(f"Note: {note}")
    if out is not None:
        _write(found, *files[:-1])
        save(found, out)
    if as_json:
        _output.print_json(_report(found))
    else:
        _print(found)


def _in_litres(table: "pd.DataFrame") -> "pd.DataFrame":
    flows = [name for name in table if name == "flow"]
    return table.assign(**{name: table[name] * 1e3 for name in flows}).rename(columns={"flow": "flow_lps"})


def _report(found: "Detection") -> dict[str, Any]:
    return {
        "method": found.method,
        "since": found.since,
        "until": found.until,
        "sensors": found.sensors,
        "events": _in_litres(found.events),
        "repairs": _in_litres(found.repairs),
        "faults": found.faults,
        "by_sensor": found.details["sensors"].reset_index() if "sensors" in found.details else None,
        "notes": found.notes,
    }


def _write(found: "Detection", report: Any, events: Any, evidence: Any) -> None:
    import pandas as pd

    from leakkit._files import write_csv, write_json

    content = _output.plain(_report(found))
    write_json(report, content)
    write_csv(events, pd.DataFrame(content["events"], columns=_in_litres(found.events).columns))
    if found.evidence is not None:
        table = _in_litres(found.evidence).rename_axis("time").reset_index()
        write_csv(evidence, table.assign(time=table["time"].map(pd.Timestamp.isoformat)), float_format="%.5g")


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
    if "sensors" in found.details:
        print_sensors(found.details["sensors"])
    if len(found.faults):
        _output.say("", "Sensor faults:")
        _output.print_table({"Sensor": "", "Fault": "", "Start": "", "Detected": ""}, found.faults.to_numpy())
