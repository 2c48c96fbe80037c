"""`leakkit calibrate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from leakkit.cli import _output
from leakkit.cli._options import Json, NetworkName, Out, ReadOptions, ScadaFiles, value_option

if TYPE_CHECKING:
    from leakkit.calibration import Calibration

FILES = ("calibration.json", "calibrated.inp", "pipes.csv", "junctions.csv", "sensors.csv")
_MAPS = ("pipes.geojson", _output.PAGE)


def calibrate(
    network: NetworkName,
    scada: ScadaFiles,
    reading: ReadOptions,
    since: Annotated[str | None, value_option("TIME", "The start of the period to fit.")] = None,
    until: Annotated[
        str | None, value_option("TIME", "The end of that period. All other rows are used to test the fit.")
    ] = None,
    groups: Annotated[
        str,
        value_option(
            "NAME|FILE",
            "Which pipes share one factor on their resistance: pipe (each has its own), diameter, roughness, all, or a "
            "table with the columns pipe and group.",
        ),
    ] = "pipe",
    resistance_deviation: Annotated[
        float,
        value_option(
            "S",
            "How far a pipe's resistance is expected to be off, as the standard deviation of its logarithm. 0.25 "
            "means about 25%.",
        ),
    ] = 0.25,
    holdout: Annotated[
        float,
        value_option(
            "SHARE", "The share of the rows that is kept to test the fit, if --since and --until leave out none."
        ),
    ] = 0.2,
    out: Out = None,
    crs: _output.Crs = None,
    as_json: Json = False,
) -> None:
    """Fit the model to readings.

    It fits pipe resistance, demands and sensor offsets, and flags what looks wrong in the model, such as a closed
    valve. Use readings from a period without a new leak.
    """
    from leakkit import calibration

    files = _output.out_files(out, (*FILES, *_MAPS), [network, *scada, reading.sensors, groups])
    net, readings = reading.inputs(network, scada, crs, out)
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
        _output.save(result, out, _MAPS[0], crs)
    if as_json:
        _output.print_json(result.to_dict())
    else:
        _show(result, files)
    _output.print_notes(result.notes)


def _save(result: "Calibration", files: list[Path]) -> None:
    from leakkit import _files
    from leakkit.calibration.result import sensor_table

    result.save(files[0])
    result.write_inp(files[1])
    tables = (result.pipes, (1e3 * result.junctions).add_suffix("_lps"), sensor_table(result))
    for path, table in zip(files[2:], tables, strict=True):
        _files.write_csv(path, table.reset_index())


def _show(result: "Calibration", files: list[Path]) -> None:
    period = f"{result.since:%Y-%m-%d %H:%M} to {result.until:%Y-%m-%d %H:%M}"
    _output.print_result(f"Calibrated {result.net.name} on {result.fitted_rows:,} rows from {period}.")
    if result.pressure_error.notna().all():
        before, after = result.pressure_error
        _output.print_result(
            f"Pressure error on {result.left_out_rows:,} rows left out: {before:.3f} m RMS before, {after:.3f} m after."
        )
    factors, demand = result.pipes["resistance"], 1e3 * result.junctions.sum()
    if result.freedom == "none":
        _output.print_result("No fit improves the model, so the calibration leaves it as it is.")
    _output.print_result(
        f"Pipe resistance is {factors.min():.2f} to {factors.max():.2f} times the model's.",
        f"Mean demand is {demand['after']:,.1f} L/s, and was {demand['before']:,.1f} L/s.",
        *(f"Flag: {message}" for message in result.flags["message"]),
        *(["Nothing was flagged."] if result.flags.empty else []),
        f"Wrote {', '.join(map(str, files))}." if files else "Give --out DIR to keep the calibration.",
    )
