"""`leakkit threshold-ratios`."""

from typing import TYPE_CHECKING, Annotated, Any

from leakkit.cli import _output
from leakkit.cli._options import (
    Encoding,
    EpanetVersion,
    Json,
    NetworkName,
    Out,
    Seed,
    listed,
    load_network,
    start_seconds,
    value_option,
)
from leakkit.cli._published import DemandCv, LeakSizeOptions, StartHour, two_sided_flag
from leakkit.errors import OptionError

if TYPE_CHECKING:
    import pandas as pd


def threshold_ratios(
    network: NetworkName,
    leak: LeakSizeOptions,
    sensor: Annotated[
        list[str] | None, value_option("ID,...", "The junctions with a pressure sensor. Required.")
    ] = None,
    two_sided: Annotated[bool, two_sided_flag("Count a rise in pressure too.")] = False,
    time_h: StartHour = 0.0,
    demand_cv: DemandCv = 0.3,
    count: Annotated[int, value_option("N", "The number of scenarios without a leak.")] = 30_000,
    seed: Seed = 0,
    out: Out = None,
    encoding: Encoding = None,
    epanet: EpanetVersion = None,
    as_json: Json = False,
) -> None:
    """Find the threshold test's false positives by simulation.

    A junction's "own" threshold is the drop in pressure that a leak there makes at the junction itself. Its "fleet"
    threshold is the largest drop that this leak makes at any of the sensors.
    """
    import pandas as pd

    import leakkit
    from leakkit._files import write_csv

    files = _output.out_files(out, ["junctions.csv", _output.PAGE], [network])
    net = load_network(network, encoding, epanet)
    if not (sensors := listed(net, sensor)):
        raise OptionError("Name the junctions that have a pressure sensor, as --sensor n1,n2.")
    found = leakkit.threshold_ratios(
        net,
        sensors,
        two_sided=two_sided,
        time=start_seconds(time_h),
        demand_cv=demand_cv,
        count=count,
        seed=seed,
        **leak.arguments(),
    )
    content = found.to_dict()
    table = pd.DataFrame(content["junctions"]).set_index("junction").astype(float)
    if out is not None:
        write_csv(files[0], table.reset_index())
        _output.save(found, out)
    if as_json:
        _output.print_json(content | {"files": files})
    else:
        _print(content, table, count)
        _output.print_written(files)


def _print(content: dict[str, Any], table: "pd.DataFrame", count: int) -> None:
    sides = "two-sided" if content["two_sided"] else "one-sided"
    _output.print_result(
        f"False positives of the {sides} threshold test, in {count:,} simulated scenarios without a leak:"
    )
    shares = {"Any of the sensors": content["any_sensor"], "The median junction": content["median_false_positive"]}
    rows = [(name, share["own"], share["fleet"]) for name, share in shares.items()]
    _output.print_table({"": "", "Own thresholds": ".1%", "Fleet thresholds": ".1%"}, rows)
    _output.print_result("", "The junctions with the fewest false positives:")
    columns = {"Junction": "", "Leak (L/s)": ".2f", "Own threshold (m)": ".4f", "Fleet threshold (m)": ".4f"}
    columns |= {"False positives, own": ".1%", "Fleet": ".1%"}
    fewest = table.sort_values("own_false_positive", kind="stable")[: _output.MAX_ROWS]
    _output.print_table(columns, fewest.itertuples())
    _output.print_rest(len(table), _output.MAX_ROWS, "; --json and --out give all")
