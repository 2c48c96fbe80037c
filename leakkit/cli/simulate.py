"""`leakkit simulate`."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

from leakkit._checks import choice, number
from leakkit.cli import _output
from leakkit.cli._options import (
    Encoding,
    EpanetVersion,
    Json,
    NetworkName,
    Seed,
    SensorNames,
    listed,
    load_network,
    pairs,
    parse_leak,
    value_option,
)
from leakkit.errors import OptionError

if TYPE_CHECKING:
    from leakkit.network import Network
    from leakkit.simulation.changes import Change

_CHANGE_EXAMPLE = "setting=PRV-1,size_m=-2"
_SIZE_KEYS = {"m": ("size_m", 1.0), "m3/s": ("size_lps", 1e-3), "": ("size", 1.0)}  # by SI unit: key, and its size


def _share(text: str) -> Any:
    return Option(metavar="SHARE", min=0, max=0.9, help=text)


def _metres(text: str) -> Any:
    return Option(metavar="M", min=0, help=text)


def _count(text: str) -> Any:
    return Option(metavar="N", min=0, help=text)


@dataclass(frozen=True)
class Errors:
    """How the truth differs from the model."""

    diameter_error: Annotated[float, _share("Each diameter is off by up to this share.")] = 0.1
    roughness_error: Annotated[float, _share("Each roughness is off by up to this share.")] = 0.1
    demand_error: Annotated[float, _share("Each base demand is off by up to this share.")] = 0.1
    pattern_error: Annotated[float, _share("Each hour of each demand pattern is off by up to this share.")] = 0.0
    demand_cv: Annotated[float, _share("Random variation of each junction's demand at each step.")] = 0.2
    town_cv: Annotated[float, _share("Variation of all demands together, over hours.")] = 0.0
    daily_cv: Annotated[float, _share("Variation of all demands together, from day to day.")] = 0.0
    season: Annotated[float, _share("Demand is this much higher in July and lower in January.")] = 0.0
    noise_m: Annotated[float, _metres("Standard deviation of the noise in pressures and levels.")] = 0.005
    offset_m: Annotated[float, _metres("Standard deviation of each pressure or level sensor's fixed offset.")] = 0.0
    flow_noise: Annotated[float, _share("Noise of flow meters, as a share of the reading.")] = 0.005
    decimals: Annotated[
        int, Option(metavar="N", min=0, max=9, help="Decimal places of the readings, in m and L/s.")
    ] = 2
    rough: Annotated[
        bool,
        Option(
            "--rough",
            help="Simulate a rough town, with the lasting errors of real networks. Each error below then has "
            "the size after 'Rough:', and --noise-m is 0.03, unless you give another.",
        ),
    ] = False
    height_error_m: Annotated[float | None, _metres("Error of each pressure logger's height. Rough: 0.4.")] = None
    drift_m: Annotated[float | None, _metres("Drift of pressures and levels in 30 days. Rough: 0.05.")] = None
    temperature_m: Annotated[float | None, _metres("Amplitude of a logger's daily cycle. Rough: 0.02.")] = None
    district_cv: Annotated[float | None, _share("Variation of each district's demand, over hours. Rough: 0.05.")] = None
    slow_cv: Annotated[float | None, _share("Variation of the town's demand, over days. Rough: 0.04.")] = None
    shape_error: Annotated[float | None, _share("Error of each district's daily demand pattern. Rough: 0.125.")] = None
    ageing: Annotated[
        float | None, _share("Pipes have lost up to this share of their Hazen-Williams C. Rough: 0.4.")
    ] = None
    prv_offset_m: Annotated[float | None, _metres("Fixed error of each PRV's setting. Rough: 0.3.")] = None
    prv_wander_m: Annotated[float | None, _metres("Wandering of each PRV's setting. Rough: 0.05.")] = None
    prv_droop_m: Annotated[float | None, _metres("Fall of a PRV's pressure at peak flow. Rough: 0.25.")] = None
    old_leaks: Annotated[float | None, _share("Old leaks lose this much, as a share of demand. Rough: 0.2.")] = None
    shut_valves: Annotated[int | None, _count("How many random pipes are shut. Rough: 2.")] = None
    throttled_valves: Annotated[int | None, _count("How many random pipes are nearly shut. Rough: 2.")] = None


def simulate(
    context: Context,
    network: NetworkName,
    errors: Errors,
    out: Annotated[Path, Option("--out", metavar="DIR", help="Write scada.csv and the truth into this folder.")],
    leak: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUE,...",
            help="A leak, such as pipe=p158,flow_lps=5. Keys: pipe (with position, from 0 to 1) or junction; flow_lps, "
            "diameter_mm or coefficient_lps (with exponent); the times start (by default halfway), peak and end. "
            "Repeat it for more leaks.",
        ),
    ] = None,
    change: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUE,...",
            help=f"Another kind of event, such as shut=p12 or {_CHANGE_EXAMPLE}. Keys: shut, opened, setting, jump "
            "or customer; size_m, size_lps or size; the time start (by default halfway). Repeat it for more.",
        ),
    ] = None,
    sensor: SensorNames = None,
    pressure_sensors: Annotated[
        int | None,
        Option(
            metavar="N",
            min=0,
            help="Use N well-spread pressure sensors, besides every tank level, source flow and pump flow.",
        ),
    ] = None,
    start: Annotated[str, value_option("TIME", "The time of the first row.")] = "2024-01-01",
    days: Annotated[float, value_option("DAYS", "How long to simulate.")] = 2.0,
    step_min: Annotated[float, value_option("MINUTES", "The time between readings.")] = 5.0,
    mean_over_min: Annotated[
        float | None, value_option("MINUTES", "Write the mean of the readings over this time.")
    ] = None,
    close: Annotated[list[str] | None, value_option("PIPE", "A pipe that is closed, though open in the model.")] = None,
    seed: Seed = 0,
    encoding: Encoding = None,
    epanet: EpanetVersion = None,
    as_json: Json = False,
) -> None:
    """Write simulated SCADA readings.

    It runs EPANET on a true network that differs from NETWORK by the errors given below, and writes what the sensors
    would read.
    """
    from leakkit.network.calendar import wall_time
    from leakkit.simulation import simulating
    from leakkit.simulation.result import FILES

    files = _output.out_files(out, FILES, [network])
    net, first = load_network(network, encoding, epanet), wall_time("--start", start)
    step = round(60 * number("--step-min", step_min, 1 / 60), 3)
    row = step if mean_over_min is None else round(60 * number("--mean-over-min", mean_over_min, step_min), 3)
    duration = round(86400 * number("--days", days, row / 86400, 10_000), 3)
    halfway = duration // row // 2 * row
    sizes = asdict(errors)
    if getattr(context.get_parameter_source("noise_m"), "name", "") == "DEFAULT":  # --rough replaces only a default
        del sizes["noise_m"]

    def seconds(name: str, text: str) -> float:
        return (wall_time(name, text) - first).total_seconds()

    made = simulating.simulate(
        net,
        sensors=_sensors(net, listed(net, sensor), pressure_sensors),
        leaks=[parse_leak(one, seconds, halfway) for one in leak or ()],
        changes=[_parse_change(net, one, seconds, halfway) for one in change or ()],
        start=first,
        duration=duration,
        step=step,
        mean_over=row,
        seed=seed,
        closed=listed(net, close),
        **sizes,
    )
    made.save(out)
    readings, leaks = made.scada.readings, made.leaks
    if as_json:
        _output.print_json({"files": files} | made.to_dict())
        return
    _output.print_result(f"Simulated {len(readings):,} rows of {readings.shape[1]:,} sensors on {net.name}.")
    if len(leaks):
        rows = zip(made.leak_flows.columns, leaks["start"], leaks["end"], leaks["flow"] * 1e3, strict=True)
        _output.print_table({"Leak": "", "Start": "", "End": "", "Flow (L/s)": ".2f"}, rows)
    if len(made.changes):
        _output.print_table({"Change": "", "At": "", "Start": ""}, made.changes[["kind", "element", "start"]].values)
    if len(made.old_leaks):
        _output.print_result(f"Old leaks: {len(made.old_leaks):,}, which lose {made.old_leaks.sum() * 1e3:.2f} L/s.")
    _output.print_written(files)


def _parse_change(net: "Network", text: str, seconds: Callable[[str, str], float], start: float) -> "Change":
    from leakkit.simulation.changes import KINDS, Change, size_unit

    try:
        given = pairs("it", re.split(r",(?=\s*\w+\s*=)", text), _CHANGE_EXAMPLE, id_first=False)
        kind = next((key for key in given if key in KINDS), None)
        if kind is None:
            raise OptionError(f"it needs one of {', '.join(KINDS)}, as {_CHANGE_EXAMPLE}.")
        size_key, scale = _SIZE_KEYS[size_unit(net, kind, given[kind])]
        has_size = kind not in ("shut", "opened")
        for key in given:
            choice("each key", key, (kind, "start", *[size_key] * has_size))
        size: Any = given.get(size_key)
        with suppress(TypeError, ValueError):
            size = float(size)
        start = seconds("start", given["start"]) if "start" in given else start
        if start < 0:
            raise OptionError("its start must not be before the first row.")
        return Change(kind, given[kind], start, number(size_key, size) * scale if has_size else None)
    except OptionError as cause:
        raise OptionError(f"--change {text}: {cause}") from None


def _sensors(net: "Network", named: list[str], pressures: int | None) -> list[str] | None:
    """Named sensors replace the default set, unless --pressure-sensors asks for that too."""
    from leakkit.simulation.sensors import default_sensors

    if pressures is None:
        return named or None
    if pressures > net.n_junctions:
        raise OptionError(f"--pressure-sensors is {pressures}, but {net.name} has {net.n_junctions} junctions.")
    return named + default_sensors(net, pressures)
