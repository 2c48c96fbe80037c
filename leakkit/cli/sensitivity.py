"""`leakkit sensitivity`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from leakkit._checks import number
from leakkit.cli import _output
from leakkit.cli._options import (
    Encoding,
    EpanetVersion,
    Json,
    NetworkName,
    Out,
    SensorNames,
    listed,
    load_network,
    takes,
)
from leakkit.errors import OptionError

if TYPE_CHECKING:
    import pandas as pd

_MAX_VALUES = 10**8  # in the table; a memory budget of 0.8 GB
_LISTED_SENSORS = 40  # about a screen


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
    time_h: Annotated[float, takes("HOURS", "The model time at which the network is solved.")] = 0.0,
    method: Annotated[
        str, takes("adjoint|differences", "Exact derivatives, or differences between EPANET runs.")
    ] = "adjoint",
    leak_lps: Annotated[float | None, takes("Q", "The size of the leak in L/s, for --method differences.")] = None,
    law: Annotated[
        str | None, takes("cheng|quadratic", "Use this head-loss law in place of the network's own.")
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
        step=None if leak_lps is None else number("--leak-lps", leak_lps, 0, 10_000, above=True) / 1e3,
        law=law,
        time=round(3600 * number("--time-h", time_h, 0)),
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
    _output.say(f"Wrote {files[0]}." if files else "--out and --json give the whole table.")


def _print(table: "pd.DataFrame") -> None:
    _output.say(f"{table.shape[1]:,} sensors against {len(table):,} {table.index.name}s.")
    rows = []
    for name, column in table.iloc[:, :_LISTED_SENSORS].items():
        most = column.abs().idxmax() if column.notna().any() else None
        rows.append((name, column.median(), column.get(most), most))
    _output.print_table({"Sensor": "", "Median": ".3g", "Largest": ".3g", "At": ""}, rows)
    _output.say_rest(table.shape[1], _LISTED_SENSORS, "")
