"""`leakkit zones`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from leakkit._checks import number
from leakkit.cli import _output
from leakkit.cli._options import Country, Jobs, Json, Out, ReadOptions, ScadaFiles, value_option

if TYPE_CHECKING:
    from leakkit.districts import ZoneRanking

_FILES = ("zones.json", "zones.csv", "nights.csv", "events.csv", "changes.csv", "balances.csv", _output.PAGE)
_COLUMNS = {
    "zone": ("Zone", ""),
    "recoverable_lps": ("Recoverable", ".2f"),
    "recoverable_value_per_year": ("Worth a year", ",.0f"),
    "night_flow_lps": ("Night flow", ".2f"),
    "best_night_flow_lps": ("Best night flow", ".2f"),
    "leakage_lps": ("Leakage", ".2f"),
    "ili": ("ILI", ".1f"),
    "n1": ("N1", ".2f"),
    "saving_lps": ("Saving", ".2f"),
}
_SHOWN_ZONES, _SHOWN_ROWS = 30, 15  # that fit on a screen
_JOBS = 4  # each takes about 0.3 GB


def zones(
    scada: ScadaFiles,
    reading: ReadOptions,
    zones: Annotated[
        str | None,
        value_option(
            "FILE",
            "A table of zones, with the columns zone, inflow and outflow, and optionally connections, mains_km, "
            "pressure_m and more. Without it or --network, each flow column is a zone.",
        ),
    ] = None,
    network: Annotated[
        str | None, value_option("NETWORK", "An EPANET model. Its flow meters divide it into zones.")
    ] = None,
    billed: Annotated[
        str | None,
        value_option("FILE", "A table with the columns zone, start, end and billed_m3, for a water balance."),
    ] = None,
    price: Annotated[float | None, value_option("P", "What a cubic metre of water is worth, in any currency.")] = None,
    pressure_reduction_m: Annotated[
        float | None, value_option("M", "Estimate the saving if the pressure were this many metres lower.")
    ] = None,
    false_alarms: Annotated[float, value_option("N", "How many false alarms to accept in a year, in each zone.")] = 1.0,
    events_since: Annotated[
        str | None, value_option("TIME", "Look for new leaks only from this time on, which is faster.")
    ] = None,
    country: Country = None,
    jobs: Jobs = _JOBS,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Rank zones by night flow and leakage.

    It needs only the zones' inflows, and no model. It also finds when each zone's losses rose.
    """
    from joblib import cpu_count

    from leakkit import districts
    from leakkit.districts.table import column_kinds

    files = _output.out_files(out, _FILES, [*scada, zones, network, billed, reading.sensors])
    if pressure_reduction_m is not None:
        number("--pressure-reduction-m", pressure_reduction_m, 0, above=True)
    net = None if network is None else reading.network(network)
    kinds = column_kinds(zones, reading.encoding, reading.decimal) if zones is not None and net is None else None
    data = reading.scada(scada, net, kinds=kinds)
    found = districts.zones(
        data,
        zones,
        net=net,
        billed=billed,
        price=price,
        pressure_reduction=pressure_reduction_m,
        false_alarms=false_alarms,
        events_since=events_since,
        country=country,
        n_jobs=min(jobs, cpu_count()),
    )
    if network is not None:
        found = replace(found, _locate=(network, *scada, *reading.arguments()))
    _output.print_notes(found.notes[len(data.notes) :], found.warnings)
    if out is not None:
        _write(found, *files[:-1])
        _output.save(found, out)
    if as_json:
        _output.print_json(found.to_dict())
    else:
        _print(found)
        _output.print_written(files)


def _write(found: "ZoneRanking", report: Path, league: Path, nights: Path, *others: Path) -> None:
    import pandas as pd

    from leakkit._files import write_csv, write_json
    from leakkit._json import plain
    from leakkit.districts.result import balance_rows, change_rows, event_rows, league_table

    write_json(report, found.to_dict())
    write_csv(league, league_table(found), float_format="%.6g")
    flows = (1e3 * found.nights).rename(index="{:%Y-%m-%d}".format).rename_axis(columns="zone")
    write_csv(nights, flows.T.stack().dropna().reset_index(name="night_flow_lps"), float_format="%.6g")
    for path, table in zip(others, (event_rows(found), change_rows(found), balance_rows(found)), strict=True):
        write_csv(path, pd.DataFrame(plain(table), columns=table.columns))


def _print(found: "ZoneRanking") -> None:
    from leakkit.districts.result import change_rows, event_rows, league_table, what_is_missing

    table = league_table(found)[list(_COLUMNS)].dropna(axis="columns", how="all")
    _output.print_result(found.answer, "", "Flows are in L/s.")
    _output.print_table(dict(_COLUMNS[name] for name in table), table.head(_SHOWN_ZONES).itertuples(index=False))
    _output.print_rest(len(table), _SHOWN_ZONES, "; --out writes them all")
    _output.print_result("Recoverable is 0 where a rise could be ordinary variation.", *what_is_missing(found))
    events = event_rows(found).sort_values("detected", ascending=False, kind="stable")
    since = f"since {found.events_since:%Y-%m-%d}"
    _output.print_result("", f"Leak alarms {since}, the latest first:" if len(events) else f"No leak alarms {since}.")
    if len(events):
        shown = events.head(_SHOWN_ROWS)
        columns = {"Zone": "", "Start": "", "Detected": "", "Flow (L/s)": ".2f", "Ended": ""}
        _output.print_table(columns, shown[["zone", "start", "detected", "flow_lps", "ended"]].itertuples(index=False))
        _output.print_rest(len(events), _SHOWN_ROWS, "")
        if commands := shown["locate"].dropna().tolist():
            _output.print_result("", "To find each:", *(f"  {command}" for command in commands))
    if len(found.changes):
        _output.print_result("", "Rises that point to a boundary valve or a meter, and not to a leak:")
        rows = change_rows(found)[["zone", "neighbour", "start", "flow_lps", "ended"]].itertuples(index=False)
        _output.print_table({"Rose": "", "Fell": "", "Start": "", "Flow (L/s)": ".2f", "Ended": ""}, rows)
    if len(found.balances):
        _output.print_result("", "Water balance, in m³:")
        volumes = ["system_input", "authorised", "apparent_losses", "real_losses", "non_revenue_water"]
        columns = dict.fromkeys(["Zone", "Start", "End"], "")
        columns |= {name.replace("_", " ").capitalize(): ",.0f" for name in volumes}
        _output.print_table(columns, found.balances[["zone", "start", "end", *volumes]].head(_SHOWN_ZONES).to_numpy())
        _output.print_rest(len(found.balances), _SHOWN_ZONES, "")
