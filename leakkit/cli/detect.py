"""`leakkit detect`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from leakkit.cli import _output
from leakkit.cli._options import (
    CalibrationFile,
    Country,
    Json,
    NetworkName,
    Operations,
    Out,
    ReadOptions,
    ScadaFiles,
    Seed,
    leak_flow,
    value_option,
)
from leakkit.cli._output import PAGE, save
from leakkit.cli._published import parse_hours, two_sided_flag
from leakkit.errors import OptionError

if TYPE_CHECKING:
    from leakkit.detection import Detection
    from leakkit.network import Network

# The method to which each option belongs. All others belong to "sign".
_METHOD_OF_OPTION = dict.fromkeys(("thresholds", "leak_lps", "two_sided"), "threshold")
_METHOD_OF_OPTION |= dict.fromkeys(("operations", "country"), "sequential")
_FILES = ("detection.json", "events.csv", "evidence.csv", PAGE)
_FORMATS = {"pairs": "d", "below": "d", "p_value": ".3g", "runs_z": ".2f", "threshold_m": ".4f", "exceeded": ".1%"}


@dataclass(frozen=True)
class MethodOptions:
    """The options of each method. None leaves the method's own default."""

    operations: Operations = None
    country: Country = None
    thresholds: Annotated[
        str | None,
        value_option(
            "own|fleet", "threshold: use a leak's drop at its own junction, or its largest drop at any sensor."
        ),
    ] = None
    leak_lps: Annotated[
        float | None, value_option("Q", "threshold: the size of the leak that sets the thresholds [3].")
    ] = None
    two_sided: Annotated[bool | None, two_sided_flag("threshold: count a rise in pressure too.")] = None
    hours: Annotated[str | None, value_option("FROM-TO", "sign: the hours of the night that are tested [1-6].")] = None
    interval: Annotated[
        int | None, value_option("HOURS", "sign: the time between the pairs of rows that are tested [1].")
    ] = None
    nights: Annotated[int | None, value_option("N", "sign: the number of nights in one test [9].")] = None
    significance: Annotated[
        float | None, value_option("LEVEL", "sign: the significance level of each sensor's test [0.01].")
    ] = None
    demand_cv: Annotated[float | None, value_option("SHARE", "sign: each demand's coefficient of variation [0.3].")] = (
        None
    )
    realisations: Annotated[
        int | None, value_option("N", "sign: the number of simulated pressures that each reading is set against [150].")
    ] = None
    level_tolerance: Annotated[
        float | None,
        value_option("SHARE", "sign: how closely tank levels must match, as a share of their range [0.01]."),
    ] = None
    history: Annotated[list[str] | None, value_option("FILE", "sign: leak-free readings, in place of the model.")] = (
        None
    )
    history_until: Annotated[str | None, value_option("TIME", "sign: use the readings before TIME as --history.")] = (
        None
    )

    def arguments(self, method: str, net: "Network", reading: "ReadOptions") -> dict[str, Any]:
        """The keyword arguments for `detect`."""
        given = {name: value for name, value in vars(self).items() if value not in (None, [])}
        for name in given:
            if method != (owner := _METHOD_OF_OPTION.get(name, "sign")):
                raise OptionError(f"--{name.replace('_', '-')} belongs to --method {owner}.")
        if self.history and self.history_until is not None:
            raise OptionError("Give --history or --history-until, not both.")
        if self.leak_lps is not None:
            given["leak_flow"] = leak_flow(given.pop("leak_lps"))
        if self.hours is not None:
            given["hours"] = parse_hours(self.hours)
        if self.history:
            given["history"] = reading.scada(self.history, net)
        if self.history_until is not None:
            given["history"] = given.pop("history_until")
        return given


def detect(
    network: NetworkName,
    scada: ScadaFiles,
    reading: ReadOptions,
    options: MethodOptions,
    method: Annotated[str, value_option("NAME", "sequential, or the published threshold or sign test.")] = "sequential",
    false_alarms: Annotated[float, value_option("N", "False alarms to accept in a year.")] = 1.0,
    calibration: CalibrationFile = None,
    seed: Seed = 0,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Find when leaks began."""
    from leakkit import detection

    files = _output.out_files(out, _FILES, [network, *scada, reading.sensors, calibration, options.operations])
    net = reading.network(network)
    data, own = reading.scada(scada, net), options.arguments(method, net, reading)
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
    _output.print_notes(found.notes[len(data.notes) :], found.warnings)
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
    columns = ["start", "detected", "flow_lps", "growing", "sensor", "ended"]
    write_csv(events, pd.DataFrame(content["events"], columns=columns))
    if found.evidence is not None:
        table = found.evidence.rename(index=pd.Timestamp.isoformat).reset_index(names="time")
        write_csv(evidence, table, float_format="%.5g")


def _print(found: "Detection") -> None:
    count, span = len(found.events), f"from {found.since:%Y-%m-%d %H:%M} to {found.until:%Y-%m-%d %H:%M}"
    _output.print_result(f"{count or 'No'} leak alarm{'s' * (count != 1)} {span}.")
    columns = {"Start": "", "Detected": "", "Flow (L/s)": ".1f", "Change": "", "Clearest at": ""}
    for title, table in (("", found.events), ("Repairs, or other falls in losses:", found.repairs)):
        if len(table):
            _output.print_result(*["", title] if title else [""])
            change = table["growing"].astype(object).map({True: "gradual", False: "sudden"})
            rows = zip(table["start"], table["detected"], table["flow"] * 1e3, change, table["sensor"], strict=True)
            if "ended" in table and table["ended"].notna().any():
                _output.print_table(
                    columns | {"Ended": ""}, [(*row, end) for row, end in zip(rows, table["ended"], strict=True)]
                )
            else:
                _output.print_table(columns, rows)
    if (by_sensor := found.details.get("sensors")) is not None:
        _output.print_result("", "The latest test:" if "p_value" in by_sensor else "Over all rows:")
        _output.print_table({"sensor": "", **{name: _FORMATS[name] for name in by_sensor}}, by_sensor.itertuples())
    if len(found.faults):
        _output.print_result("", "Sensor faults:")
        _output.print_table({"Sensor": "", "Fault": "", "Start": "", "Detected": ""}, found.faults.to_numpy())
    _output.print_changes(found.changes)
