"""`leakkit experiment`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from leakkit._checks import number, whole
from leakkit.cli import _output
from leakkit.cli._options import (
    Encoding,
    EpanetVersion,
    Jobs,
    Json,
    Out,
    listed,
    load_network,
    split_names,
    value_option,
)
from leakkit.cli._published import LeakSizeOptions, parse_hours
from leakkit.errors import OptionError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Design:
    """What to simulate. None leaves the default of `run_experiment`."""

    per_site: Annotated[int | None, value_option("N", "Scenarios for each junction that leaks [10].")] = None
    no_leak: Annotated[int | None, value_option("N", "Scenarios without a leak [1000].")] = None
    nights: Annotated[int | None, value_option("N", "The most nights that one test may use [9].")] = None
    demand_cv: Annotated[
        float | None, value_option("SHARE", "Each demand's coefficient of variation, from hour to hour [0.3].")
    ] = None
    noise_m: Annotated[float | None, value_option("S", "Noise of a pressure reading, in m [0].")] = None
    realisations: Annotated[
        int | None, value_option("N", "The number of simulated pressures that each reading is set against [150].")
    ] = None
    level_tolerance: Annotated[
        float | None, value_option("SHARE", "How closely tank levels must match, as a share of their range [0.01].")
    ] = None
    seed: Annotated[int | None, value_option("N", "The same seed gives the same result [0].")] = None


def experiment(
    source: Annotated[
        str, Argument(metavar="NETWORK|FILE", help="A network to simulate, or the .npz file of a stored experiment.")
    ],
    leak: LeakSizeOptions,
    design: Design,
    sensor: Annotated[
        list[str] | None, value_option("ID,...", "The junctions with a pressure sensor. By default all.")
    ] = None,
    site: Annotated[list[str] | None, value_option("ID,...", "The junctions that leak. By default all.")] = None,
    hours: Annotated[str | None, value_option("FROM-TO", "The hours of the night [1-6].")] = None,
    interval: Annotated[
        list[int] | None,
        value_option("HOURS", "The time between the pairs of rows that are tested. Repeat it for more [1, 2 and 3]."),
    ] = None,
    significance: Annotated[float, value_option("LEVEL", "The significance level of each sensor's test.")] = 0.01,
    jobs: Jobs = 1,
    out: Out = None,
    encoding: Encoding = None,
    epanet: EpanetVersion = None,
    as_json: Json = False,
) -> None:
    """Find the sign test's false positives and missed leaks by simulation.

    With --out the scenarios are stored. Give that file in place of the network to judge other sensors and schedules.
    """
    import pandas as pd

    from leakkit._files import write_csv
    from leakkit.detection.published.experiment import read_experiment, run_experiment

    is_stored = Path(source).suffix.lower() == ".npz"
    files = _output.out_files(out, ["schedules.csv", *([] if is_stored else ["experiment.npz"])], [source])
    night: dict[str, Any] = {} if hours is None else {"hours": parse_hours(hours)}
    number("--significance", significance, 0, 1, above=True)
    intervals = [whole("--interval", one, 1, 24) for one in interval or (1, 2, 3)]
    if is_stored:
        for name in _given(leak) | _given(design):
            raise OptionError(f"--{name.replace('_', '-')} is fixed in a stored experiment. Give a network instead.")
        found = read_experiment(source)
        sensors, sites = _split(sensor, found.sensors), _split(site, found.scenarios["site"])
    else:
        net = load_network(source, encoding, epanet)
        sensors, sites = listed(net, sensor) or None, listed(net, site) or None
        settings = night | leak.arguments() | _given(design)
        found = run_experiment(net, sensors=sensors, sites=sites, n_jobs=jobs, **settings)
        sites = None
        if files:
            found.save(files[1])
    content = found.to_dict(sensors, intervals=intervals, significance=significance, sites=sites, **night)
    table = pd.DataFrame(content["schedules"])
    if files:
        write_csv(files[0], table)
    if as_json:
        _output.print_json(content | {"files": files})
    else:
        _print(content, table, files)


def _given(options: object) -> dict[str, Any]:
    return {name: value for name, value in vars(options).items() if value is not None}


def _split(given: list[str] | None, known: "pd.Index | pd.Series") -> list[str] | None:
    names = set(known)
    return split_names(given, lambda text: text in names) or None


def _print(content: dict[str, Any], table: "pd.DataFrame", files: list[Path]) -> None:
    _output.print_result(
        f"{content['network']}: {content['leak_scenarios']:,} simulated scenarios with a leak and "
        f"{content['no_leak_scenarios']:,} without. The sign test on {len(content['sensors']):,} sensors at level "
        f"{content['significance']:g}:"
    )
    verdict = (
        table["non_dominated"].map({True: "non-dominated", False: ""}).mask(table["nearest_ideal"], "nearest ideal")
    )
    columns = {"Interval (h)": "d", "Nights": "d", "Pairs": "d", "False positives": ".3f", "False negatives": ".3f"}
    _output.print_table({**columns, "": ""}, table.iloc[:, :5].assign(verdict=verdict).itertuples(index=False))
    _output.print_written(files)
