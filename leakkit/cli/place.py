"""`leakkit place`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from leakkit.cli import _options, _output
from leakkit.cli._options import CalibrationFile, Encoding, EpanetVersion, Json, NetworkName, Out, Seed, value_option
from leakkit.errors import OptionError

if TYPE_CHECKING:
    from leakkit.network import Network
    from leakkit.placement import Placement

_FILES = ("placement.json", "layout.csv", "curve.csv", "front.csv")
_MAPS = ("sensors.geojson", _output.PAGE)
_LIST_BYTES = 2**24  # a memory budget for an @FILE


def _names(flag: str, metavar: str, text: str) -> Any:
    return Option(flag, metavar=metavar, help=f"{text} Repeat it, use commas, or give @FILE with one on each line.")


@dataclass(frozen=True)
class Sites:
    """Where sensors may go, where they are, and where leaks matter."""

    candidate: Annotated[list[str] | None, _names("--candidate", "[KIND:]ID", "Choose only among these sites.")] = None
    forbid: Annotated[list[str] | None, _names("--forbid", "[KIND:]ID", "A site that cannot take a sensor.")] = None
    installed: Annotated[
        list[str] | None, _names("--installed", "[KIND:]ID", "A sensor that is already installed.")
    ] = None
    watch: Annotated[
        list[str] | None, _names("--watch", "ID", "Count only leaks on these pipes, or at these junctions.")
    ] = None

    @property
    def files(self) -> list[str]:
        return [text[1:] for given in vars(self).values() for text in given or () if text.startswith("@")]


def place(
    network: NetworkName,
    sites: Sites,
    count: Annotated[int | None, value_option("N", "How many new sensors to place.")] = None,
    method: Annotated[
        str, value_option("NAME", "distance, or a published method: structural, expansion, entropy or detection.")
    ] = "distance",
    leak_lps: Annotated[float, value_option("Q", "The size of leak to design for, in L/s.")] = 3.0,
    demand_cv: Annotated[
        float, value_option("SHARE", "The standard deviation of each junction's demand, as a share of it.")
    ] = 0.2,
    noise_m: Annotated[
        float, value_option("M", "The standard deviation of the noise in a pressure reading, in m.")
    ] = 0.01,
    kinds: Annotated[
        str | None,
        value_option("KIND,...", "The kinds of sensor to place: pressure (the default), flow or pressure,flow."),
    ] = None,
    cost: Annotated[
        list[str] | None,
        value_option("KIND=COST", "The cost of a kind of sensor or of one site, such as flow=5. All others cost 1."),
    ] = None,
    budget: Annotated[float | None, value_option("COST", "The most that the new sensors may cost.")] = None,
    option: Annotated[
        list[str] | None, value_option("NAME=VALUE", "An option of the chosen method, such as direction=backward.")
    ] = None,
    score: Annotated[
        bool,
        Option(
            "--score", help="Rate the layout by every method's objective. Without --count, rate the installed sensors."
        ),
    ] = False,
    calibration: CalibrationFile = None,
    seed: Seed = 0,
    out: Out = None,
    crs: _output.Crs = None,
    encoding: Encoding = None,
    epanet: EpanetVersion = None,
    as_json: Json = False,
) -> None:
    """Choose sites for new sensors, or rate a layout."""
    from leakkit._checks import number
    from leakkit.placement import placing

    files = _output.out_files(out, _FILES, [network, *sites.files, calibration])
    maps = _output.out_files(out, _MAPS, [network, *sites.files, calibration])
    net, options = (
        _options.load_network(network, encoding, epanet),
        _options.values("--option", option, "direction=backward"),
    )
    _output.check_crs(crs, net, out)
    candidates, forbidden, installed, watch = (_read(net, given, encoding) for given in vars(sites).values())
    leak_flow = number("--leak-lps", leak_lps, 0, 1000, above=True) / 1e3
    shared: dict[str, Any] = {"watch": watch, "leak_flow": leak_flow, "demand_cv": demand_cv, "noise_m": noise_m}
    shared |= {"seed": seed, "calibration": calibration}
    for name in options.keys() & {*shared, *placing.ARGUMENTS}:
        raise OptionError(f"--option {name} is not an option of a method; see leakkit place --help.")
    content = {"network": net.name, "leak_lps": leak_lps, "demand_cv": demand_cv, "noise_m": noise_m, "sensors": []}
    found, scores, layout = None, None, installed or []
    if count is not None or budget is not None or not score:
        found = placing.place(
            net,
            count,
            method=method,
            kinds=None if kinds is None else [kind.strip() for kind in kinds.split(",")],
            candidates=candidates,
            forbidden=forbidden or (),
            installed=layout,
            costs=_options.values("--cost", cost, "flow=5"),
            budget=budget,
            **shared,
            **options,
        )
        content = found.to_dict()
        layout, options = [*layout, *found.sensors.index], placing.scoring_options(method, options)
    if score:
        content["scores"] = scores = placing.score_layout(net, layout, **shared, **options)
    written = _write(files, content, found) if files else []
    if out is not None and found is not None:
        _output.save(found, out, _MAPS[0], crs)
        written += maps
    if as_json:
        _output.print_json(content)
        return
    if found is not None:
        _show(found, leak_lps)
    if scores is not None:
        _output.print_table({"Objective": "", "Score": ",.6g"}, scores.items())
    _output.print_written(written)


def _read(net: "Network", given: list[str] | None, encoding: str | None) -> list[str] | None:
    from leakkit._files import decode, read_bytes

    if not given:
        return None
    names = []
    for text in given:
        if text.startswith("@") and text not in net.node_ids and text not in net.link_ids:
            data = read_bytes(text[1:], limit=_LIST_BYTES, error=OptionError)
            lines = decode(data, text[1:], encoding=encoding, error=OptionError)[0].splitlines()
            names += _options.listed(net, [line.strip() for line in lines])
        else:
            names += _options.listed(net, [text])
    return names


def _write(files: list[Path], content: dict[str, Any], found: "Placement | None") -> list[Path]:
    from leakkit._files import write_csv, write_json

    write_json(files[0], _output.plain(content))
    tables = [] if found is None else [found.sensors, found.curve.reset_index(), found.front]
    present = [(path, table) for path, table in zip(files[1:], tables, strict=False) if table is not None]
    for path, table in present:
        write_csv(path, table.assign(sensors=table["sensors"].map(" ".join)) if "sensors" in table else table)
    return [files[0], *(path for path, _ in present)]


def _show(found: "Placement", leak_lps: float) -> None:
    beside = f", beside {len(found.installed)} installed" if len(found.installed) else ""
    _output.print_result(f"New sensors on {found.net.name} by {found.method}, for leaks of {leak_lps:g} L/s{beside}:")
    _output.print_table({"Kind": "", "Element": "", "Cost": ",.6g"}, found.sensors.itertuples(index=False))
    _output.print_result("What each number of new sensors achieves:")
    figures = list(found.figures.index)
    _output.print_table({"Sensors": "d", **dict.fromkeys(figures, ",.6g")}, found.curve[figures].itertuples())
    if found.one_more is not None:
        before, after = found.figures.iloc[0], found.one_more[found.objective]
        site = found.one_more["sensors"][-1]
        _output.print_result(f"One more, at {site}, would take {found.objective} from {before:,.6g} to {after:,.6g}.")
    _output.print_notes(found.notes)
