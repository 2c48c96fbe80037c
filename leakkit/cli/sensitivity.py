"""`leakkit sensitivity`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from leakkit.cli import _output
from leakkit.cli._options import (
    Encoding,
    EpanetVersion,
    Json,
    NetworkName,
    Out,
    SensorNames,
    leak_flow,
    listed,
    load_network,
    start_seconds,
    value_option,
)
from leakkit.errors import OptionError

if TYPE_CHECKING:
    import pandas as pd

_MAX_VALUES = 10**8  # in the table; a memory budget of 0.8 GB


def sensitivity(
    network: NetworkName,
    sensor: SensorNames = None,
    against: Annotated[
        str,
        Option(
            metavar="outflow|midpoint|resistance",
            help="What changes: an outflow at each junction, an outflow at each pipe's middle, or the logarithm of "
            "each pipe's resistance.",
        ),
    ] = "outflow",
    time_h: Annotated[float, value_option("HOURS", "The model time at which the network is solved.")] = 0.0,
    method: Annotated[
        str, value_option("adjoint|differences", "Exact derivatives, or differences between EPANET runs.")
    ] = "adjoint",
    leak_lps: Annotated[
        float | None, value_option("Q", "The size of the leak in L/s, for --method differences.")
    ] = None,
    law: Annotated[
        str | None, value_option("cheng|quadratic", "Use this head-loss law in place of the network's own.")
    ] = None,
    encoding: Encoding = None,
    epanet: EpanetVersion = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Tabulate how a leak changes each reading.

    Without --sensor, the readings are the pressures at all junctions.
    """
    import leakkit
    from leakkit._files import write_csv
    from leakkit.network.sensors import column_name, file_unit, find_sensors

    if leak_lps is not None and (method != "differences" or against == "resistance"):
        raise OptionError("--leak-lps is for --method differences, against an outflow or a midpoint.")
    files, net = _output.out_files(out, ["sensitivity.csv"], [network]), load_network(network, encoding, epanet)
    names = listed(net, sensor) or [f"pressure:{name}" for name in net.junction_ids]
    sensors = list(dict.fromkeys(find_sensors(net, names)))
    if len(sensors) * len(net.link_ids) > _MAX_VALUES:
        message = f"{len(sensors):,} sensors are too many for one table of {net.name}. Name some with --sensor."
        raise OptionError(message)
    matrix = leakkit.sensitivity(
        net,
        [one.label for one in sensors],
        against=against,
        method=method,
        step=None if leak_lps is None else leak_flow(leak_lps),
        law=law,
        time=start_seconds(time_h),
    )
    per, size = ("log_resistance", 1.0) if against == "resistance" else ("lps", 1e-3)
    table = matrix.T * [file_unit(net, one)[1] * size for one in sensors]
    table.columns = [column_name(net, one).replace(":", f"_per_{per}:", 1) for one in sensors]
    table.index = table.index.rename("junction" if against == "outflow" else "pipe")
    for file in files:
        write_csv(file, table.reset_index())
    if as_json:
        named = {"against": against, "sensors": table.columns, "elements": table.index}
        _output.print_json({**named, "values": table.to_numpy().T, "files": files})
        return
    _print(table)
    _output.print_result(f"Wrote {files[0]}." if files else "--out and --json give the whole table.")


def _print(table: "pd.DataFrame") -> None:
    _output.print_result(f"{table.shape[1]:,} sensors against {len(table):,} {table.index.name}s.")
    rows = []
    for name, column in table.iloc[:, : _output.MAX_ROWS].items():
        most = column.abs().idxmax() if column.notna().any() else None
        rows.append((name, column.median(), column.get(most), most))
    _output.print_table({"Sensor": "", "Median": ".3g", "Largest": ".3g", "At": ""}, rows)
    _output.print_rest(table.shape[1], _output.MAX_ROWS, "")
