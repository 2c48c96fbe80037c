"""`leakkit calibrate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from leakkit.cli import _output, _report
from leakkit.cli._options import Json, NetworkName, Out, Reading, ScadaFiles

if TYPE_CHECKING:
    import pandas as pd

    from leakkit.calibration import Calibration

FILES = ("calibration.json", "calibrated.inp", "pipes.csv", "junctions.csv", "sensors.csv")
_MAPS = ("pipes.geojson", _report.PAGE)


def calibrate(
    network: NetworkName,
    scada: ScadaFiles,
    reading: Reading,
    since: Annotated[str | None, Option(metavar="TIME", help="The start of the period to fit.")] = None,
    until: Annotated[str | None, Option(metavar="TIME", help="Its end. All other rows judge the fit.")] = None,
    groups: Annotated[
        str, Option(metavar="NAME|FILE", help="Resistance by pipe, diameter, roughness, all, or a table's groups.")
    ] = "pipe",
    resistance_deviation: Annotated[
        float, Option(metavar="S", help="How far the log of a pipe's resistance is expected to be off.")
    ] = 0.25,
    holdout: Annotated[
        float, Option(metavar="SHARE", help="The share of rows that judge the fit, if the period leaves out none.")
    ] = 0.2,
    out: Out = None,
    crs: _report.Crs = None,
    as_json: Json = False,
) -> None:
    """Fit pipe resistance, demands and sensor offsets to readings, and flag what looks wrong in the model."""
    from leakkit import calibration

    files = _output.out_files(out, (*FILES, *_MAPS), [network, *scada, reading.sensors, groups])
    net = reading.network(network)
    _report.check_crs(crs, net, out)
    readings = reading.scada(scada, net, tell=False)
    result = calibration.calibrate(
        net,
        readings,
        since=since,
        until=until,
        groups=groups,
        resistance_deviation=resistance_deviation,
        holdout=holdout,
        origin=reading.origin(readings),
    )
    if out is not None:
        _save(result, files[: len(FILES)])
        _report.save(result, out, _MAPS[0], crs)
    if as_json:
        _output.print_json(_summary(result))
    else:
        _show(result, files)
    for note in result.notes:
        _output.tell(f"Note: {note}")


def _save(result: "Calibration", files: list[Path]) -> None:
    from leakkit import _files

    result.save(files[0])
    result.write_inp(files[1])
    tables = (result.pipes, (1e3 * result.junctions).add_suffix("_lps"), _sensors(result))
    for path, table in zip(files[2:], tables, strict=True):
        _files.write_csv(path, table.reset_index())


def _summary(result: "Calibration") -> dict[str, Any]:
    flags, demand = result.flags, 1e3 * result.junctions[["before", "after"]].sum()
    is_flow, is_length = flags["kind"].isin(("leak", "meter", "outflow")), flags["kind"] == "elevation"
    sizes = {"flow_lps": 1e3 * flags["size"].where(is_flow), "offset_m": flags["size"].where(is_length)}
    return {
        "network": result.net.name,
        "since": result.since,
        "until": result.until,
        "fitted_rows": result.fitted_rows,
        "left_out_rows": result.left_out_rows,
        "pressure_error_m": result.pressure_error,
        "mean_demand_lps": demand,
        "flags": flags.drop(columns="size").assign(**sizes),
        "notes": result.notes,
        "sensors": _sensors(result).reset_index(),
    }


def _show(result: "Calibration", files: list[Path]) -> None:
    period = f"{result.since:%Y-%m-%d %H:%M} to {result.until:%Y-%m-%d %H:%M}"
    _output.say(f"Calibrated {result.net.name} on {result.fitted_rows:,} rows from {period}.")
    if result.pressure_error.notna().all():
        before, after = result.pressure_error
        _output.say(
            f"Pressure error on {result.left_out_rows:,} rows left out: {before:.3f} m RMS before, {after:.3f} m after."
        )
    factors, demand = result.pipes["resistance"], 1e3 * result.junctions.sum()
    _output.say(
        f"Pipe resistance is {factors.min():.2f} to {factors.max():.2f} times the model's.",
        f"Mean demand is {demand['after']:,.1f} L/s, and was {demand['before']:,.1f} L/s.",
        *(f"Flag: {message}" for message in result.flags["message"]),
        *(["Nothing was flagged."] if result.flags.empty else []),
        f"Wrote {', '.join(map(str, files))}." if files else "Give --out DIR to keep the calibration.",
    )


def _sensors(result: "Calibration") -> "pd.DataFrame":
    """Offsets and errors, in the unit of each row."""
    table = result.offsets.join(result.errors.add_prefix("error_"), how="left")
    kinds = table.index.str.partition(":").get_level_values(0)
    units = [{"flow": "L/s", "setting": "SI"}.get(kind, "m") for kind in kinds]
    return table.mul([1e3 if unit == "L/s" else 1 for unit in units], axis=0).assign(unit=units)
