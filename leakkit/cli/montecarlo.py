"""`leakkit montecarlo`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from leakkit._checks import first_few, number, warn
from leakkit.cli import _options, _output
from leakkit.cli._options import (
    Jobs,
    Json,
    LevelTolerance,
    NetworkName,
    OptionalScadaFiles,
    Out,
    ReadOptions,
    Seed,
    SensorNames,
    start_seconds,
    value_option,
)
from leakkit.errors import OptionError

if TYPE_CHECKING:
    import pandas as pd

    from leakkit.network import Network
    from leakkit.sampling.montecarlo.result import MonteCarlo


def montecarlo(
    network: NetworkName,
    reading: ReadOptions,
    scada: OptionalScadaFiles = None,
    count: Annotated[int, value_option("N", "The number of scenarios.")] = 1000,
    sensor: SensorNames = None,
    time_h: Annotated[
        float, value_option("HOURS", "The model time at which each scenario is solved, or at which its run starts.")
    ] = 0.0,
    duration_h: Annotated[
        float, value_option("HOURS", "Make each scenario an extended-period run of this length.")
    ] = 0.0,
    step_min: Annotated[float, value_option("MINUTES", "The time after which new demands are drawn.")] = 60.0,
    leak: Annotated[
        list[str] | None,
        value_option(
            "KEY=VALUE,...", "A leak in every scenario, such as pipe=p158,flow_lps=5. See simulate for the keys."
        ),
    ] = None,
    demand_cv: Annotated[
        float, value_option("SHARE", "The standard deviation of each demand, as a share of that demand.")
    ] = 0.3,
    correlation: Annotated[float, value_option("SHARE", "The correlation between any two demands, from 0 to 1.")] = 0.0,
    correlation_length_m: Annotated[
        float | None, value_option("M", "Make nearby demands vary together, over about this distance along pipes.")
    ] = None,
    groups: Annotated[
        str | None,
        value_option("FILE", "A table with the columns junction and group. The demands of a group vary together."),
    ] = None,
    at: Annotated[
        str | None,
        value_option("TIME", "With SCADA, the start of the time step that scenarios must match. By default the last."),
    ] = None,
    level_tolerance: LevelTolerance = 0.01,
    seed: Seed = 0,
    jobs: Jobs = 1,
    scheduler: Annotated[
        str | None, value_option("ADDRESS", "Run on the Dask cluster whose scheduler has this address.")
    ] = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Solve many scenarios with random demands.

    With SCADA, only scenarios that agree with one time step of the readings are kept. With --out, the same command
    resumes a run that was stopped.
    """
    import leakkit
    from leakkit.sampling.montecarlo.result import TABLES, summary_table
    from leakkit.sampling.montecarlo.store import RECORD

    files = _output.out_files(out, (*TABLES, RECORD), [network, *(scada or ()), reading.sensors, groups])
    net = reading.network(network)
    data = reading.scada(scada, net) if scada else None
    result = leakkit.montecarlo(
        net,
        count,
        sensors=_options.listed(net, sensor) or (None if data is None else data.readings.columns),
        time=start_seconds(time_h),
        duration=round(3600 * number("--duration-h", duration_h, 0)),
        step=round(60 * number("--step-min", step_min, 1 / 60)),
        leaks=[_options.parse_leak(text) for text in leak or ()],
        demand_cv=demand_cv,
        correlation=correlation,
        correlation_length=correlation_length_m,
        groups=None if groups is None else _groups(groups, net, reading),
        scada=data,
        at=at,
        level_tolerance=level_tolerance,
        origin=reading.pattern_origin if data is None else reading.origin(data),
        seed=seed,
        out=out,
        n_jobs=jobs,
        scheduler=scheduler,
    )
    if out is not None:
        result.save(out)
    if as_json:
        _output.print_json(result.to_dict() | {"files": files})
    else:
        _print(result, summary_table(result), files)


def _groups(path: str, net: "Network", reading: ReadOptions) -> "pd.Series":
    from leakkit.scada.side_tables.tables import find_ids, read_table

    names, aliases = ["junction", "group"], {"node": "junction", "id": "junction", "zone": "group"}
    table = read_table(path, required=names, text=names, numbers=(), aliases=aliases, encoding=reading.encoding)
    if table.empty:
        raise OptionError(f"{path}: the table names no junction.")
    table["junction"] = net.node_ids[find_ids(net, "junction", table["junction"], OptionError)]
    if len(alone := table["junction"][table["group"] == ""]):
        warn(f"{path}: no group is given for {first_few(alone)}, so each such demand moves on its own.")
    return table[table["group"] != ""].set_index("junction")["group"]


def _print(result: "MonteCarlo", table: "pd.DataFrame", files: list[Path]) -> None:
    _output.print_result(f"Solved {result.count - len(result.failed):,} of {result.count:,} scenarios.")
    if len(result.rejected):
        causes = ", ".join(f"{count:,} for {cause}" for cause, count in result.rejected.items() if count)
        _output.print_result(
            f"{result.acceptance:.1%} of the realisations agreed with the readings. Rejected: {causes or 'none'}."
        )
    if "time_s" in table:
        table = table[table["time_s"] == table["time_s"].max()]
        _output.print_result(f"At the end, {table['time_s'].max() / 3600:g} h:")
    columns = {"Sensor": "", **dict.fromkeys(("Mean", "Std", "5%", "Median", "95%"), ".3f")}
    _output.print_table(
        columns, table[["sensor", "mean", "std", "p05", "median", "p95"]][: _output.MAX_ROWS].to_numpy()
    )
    _output.print_rest(len(table), _output.MAX_ROWS, "; --json and --out give all")
    _output.print_written(files[:2])
