"""`leakkit compare-pressures`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from leakkit.cli import _output
from leakkit.cli._options import (
    Json,
    LevelTolerance,
    NetworkName,
    OptionalScadaFiles,
    Out,
    ReadOptions,
    Seed,
    listed,
    parse_leak,
    start_seconds,
    value_option,
)
from leakkit.cli._published import DemandCv, StartHour
from leakkit.errors import OptionError

if TYPE_CHECKING:
    import pandas as pd

    from leakkit.detection.published.comparison import PressureComparison

_FILES = ("junctions.csv", "with_leak.csv", "without_leak.csv", _output.PAGE)


def compare_pressures(
    network: NetworkName,
    reading: ReadOptions,
    scada: OptionalScadaFiles = None,
    leak: Annotated[
        str | None, value_option("KEY=VALUE,...", "The leak, as pipe=p158,flow_lps=5; see simulate. Required.")
    ] = None,
    sensor: Annotated[list[str] | None, value_option("ID,...", "The junctions to compare. By default all.")] = None,
    time_h: StartHour = 0.0,
    at: Annotated[str | None, value_option("TIME", "With SCADA, the time at which the step starts.")] = None,
    count: Annotated[int, value_option("N", "The number of demand realisations with the leak, and without.")] = 1000,
    demand_cv: DemandCv = 0.3,
    level_tolerance: LevelTolerance = 0.01,
    seed: Seed = 0,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Compare simulated pressures with and without a leak.

    Both sets have random demands, but the same total outflow, tank levels and statuses over one step. That step is
    the model's own, or with SCADA the one that starts --at a time in the readings.
    """
    import pandas as pd

    import leakkit

    files = _output.out_files(out, _FILES, [network, *(scada or ()), reading.sensors])
    net = reading.network(network)
    if leak is None:
        raise OptionError("Give the leak, as --leak pipe=p158,flow_lps=5.")
    if bool(scada) != (at is not None) or (scada and time_h):
        raise OptionError("Give either --time-h, or both SCADA files and --at.")
    data = reading.scada(scada, net) if scada else None
    found = leakkit.compare_pressures(
        net,
        parse_leak(leak),
        listed(net, sensor) or None,
        time=start_seconds(time_h),
        scada=data,
        at=at,
        origin=None if data is None else reading.origin(data),
        count=count,
        demand_cv=demand_cv,
        level_tolerance=level_tolerance,
        seed=seed,
    )
    content = found.to_dict()
    table = pd.DataFrame(content["junctions"]).set_index("junction").astype(float)
    if out is not None:
        _write(found, table, *files[:-1])
        _output.save(found, out)
    if as_json:
        _output.print_json(content | {"files": files})
    else:
        _print(content, table)
        _output.print_written(files)


def _write(found: "PressureComparison", table: "pd.DataFrame", junctions: Path, *samples: Path) -> None:
    from leakkit._files import write_csv

    write_csv(junctions, table.reset_index())
    for path, pressures in zip(samples, (found.with_leak, found.without_leak), strict=True):
        write_csv(path, pressures.add_prefix("pressure_m:").reset_index())


def _print(content: dict[str, Any], table: "pd.DataFrame") -> None:
    _output.print_result(
        f"Median pressures in {content['count']:,} simulated realisations with a leak of {content['leak_lps']:.3g} L/s "
        "and as many without, clearest first:"
    )
    columns = {"Junction": "", "With the leak (m)": ".3f", "Without (m)": ".3f", "Drop (m)": ".3f"}
    clearest = table.sort_values("t", key=abs, ascending=False, kind="stable")[: _output.MAX_ROWS]
    _output.print_table(columns | {"t": ".1f", "p-value": ".2g"}, clearest.itertuples())
    _output.print_rest(len(table), _output.MAX_ROWS, "; --json and --out give all")
