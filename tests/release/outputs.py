"""Running every command and function on small data, and describing the keys and columns that come out."""

import csv
import dataclasses
import json
from collections.abc import Mapping
from contextlib import chdir
from functools import cache, cached_property

import pandas as pd

import leakkit
from leakkit import Leak, evaluation
from tests.release import stored
from tests.release.interface import run_command
from tests.release.records import HERE
from tests.release.stored import day

TWO_NODES = HERE.parents[1] / "networks" / "two_nodes.inp"
_LOCATE = "locate town.inp burst.csv --since 2024-01-05T06:00"
_PLACE = "place town.inp --count 2 --candidate J0_4,J2_2,J4_0,J4_4"
# Each is run with --json, and with --out if it has that option.
COMMANDS = {
    "demo": "demo",
    "check": "check town.inp faulty.csv",
    "check findings": "check town.inp level.csv",
    "check network": "check town.inp",
    "locate": f"{_LOCATE} --crs EPSG:3857",
    "locate auto": f"{_LOCATE} --leaks auto --max-leaks 2 --pipe E3_0,S0_3,E1_1",
    "locate two": f"{_LOCATE} --leaks 2 --pipe E3_0,S0_3,E1_1",
    **{f"locate {name}": f"{_LOCATE} --method {name}" for name in ("angle", "regularised", "poulakis", "evidence")},
    "detect": "detect town.inp faulty.csv",
    "detect threshold": "detect town.inp burst.csv --method threshold --leak-lps 1",
    "detect sign": "detect town.inp simulation/scada.csv --method sign --nights 2 --realisations 10",
    "monitor": "monitor town.inp faulty.csv",
    "monitor suspected": "monitor town.inp few.csv",
    "calibrate": "calibrate town.inp offset.csv",
    "place": f"{_PLACE} --installed flow:IN --option rows=2",
    **{f"place {name}": f"{_PLACE} --method {name}" for name in ("structural", "expansion", "entropy")},
    "place detection": f"{_PLACE} --method detection --option experiment=experiment.npz --option evaluations=50",
    "place score": "place town.inp --score --installed J0_4,J2_2 --option experiment=experiment.npz --option rows=2",
    "simulate": "simulate town.inp --step-min 60 --sensor J2_2,T,IN,demand:H1 --close E1_1"
    " --leak pipe=E3_0,flow_lps=2,start=2024-01-01T06:00,peak=2024-01-01T12:00,end=2024-01-02"
    " --leak junction=J1_1,diameter_mm=5 --leak pipe=S0_3,coefficient_lps=0.1,exponent=1",
    "sensitivity": "sensitivity town.inp --sensor J2_2,IN",
    "sensitivity resistance": "sensitivity town.inp --sensor J2_2,IN --against resistance",
    "montecarlo": "montecarlo town.inp --count 5 --sensor J2_2,IN --duration-h 1 --leak pipe=E3_0,flow_lps=1",
    "montecarlo conditioned": "montecarlo town.inp burst.csv --count 5 --sensor J2_2 --level-tolerance 0.2",
    "experiment": "experiment town.inp --sensor J2_2 --site J1_1 --per-site 2 --no-leak 2 --nights 1 --realisations 3",
    "experiment stored": "experiment experiment.npz",
    "score": "score town.inp reports.csv simulation/truth.json --leak-flows simulation/leak_flows.csv",
    "battledim": "battledim battledim/leaks.csv --data battledim",
}


def prepare(release, to):
    """A folder with the release's stored files, and the inputs of `COMMANDS` cut from its readings."""
    folder = stored.copy(release, to)
    table = pd.read_csv(folder / "simulation" / "scada.csv", index_col=0, parse_dates=True)
    table[day(4) : day(4.5)].to_csv(folder / "burst.csv")
    few = ["pressure_m:J4_4", "pressure_m:J2_2", "level_m:T", "flow_lps:IN", "flow_lps:PUMP"]
    table.loc[: day(4.6), few].to_csv(folder / "few.csv")
    table.loc[: day(1), ["level_m:T"]].to_csv(folder / "level.csv")
    offset, faulty = table[: day(2)].copy(), table[: day(11)].copy()
    offset["pressure_m:J2_2"] += 3
    offset.to_csv(folder / "offset.csv")
    faulty.loc[day(7) :, "pressure_m:J0_2"] -= 1
    faulty.loc[day(1), "pressure_m:J4_4"] = -9999
    faulty.to_csv(folder / "faulty.csv")
    (folder / "reports.csv").write_text("pipe,time\nUP2,2024-01-03 00:00\nE3_0,2024-01-06 00:00\n")
    (folder / "battledim").mkdir()
    (folder / "battledim" / "leaks.csv").write_text("pipe,start,end,diameter_m\np158,2019-01-01,2019-01-02,0.02\n")
    hours = pd.date_range("2019-01-01", periods=3, freq="h", name="Timestamp")
    for name, (element, value) in {
        "Pressures": ("n1", 28.9),
        "Flows": ("p227", 80.0),
        "Levels": ("T1", 3.5),
        "Demands": ("n1", 100.0),
    }.items():
        rows = pd.DataFrame({element: [value, value + 0.02, value + 0.05]}, hours)
        rows.to_csv(folder / "battledim" / f"2019_SCADA_{name}.csv")
    return folder


def describe_command(folder, case):
    """The shape of what the command prints, and of each file that it writes."""
    arguments, out = COMMANDS[case].split(), folder / "out" / case
    with chdir(folder):
        code, printed, told = run_command(*arguments, "--json", *(() if arguments[0] == "check" else ("--out", out)))
    assert code == 0, told
    files = {path.name: _describe_file(path) for path in sorted(out.glob("*"))}
    return {"--json": shape(json.loads(printed)), **files}


def _describe_file(path):
    if path.suffix == ".csv":
        return next(csv.reader(path.read_text(encoding="utf-8-sig").splitlines()))
    if path.suffix not in (".json", ".geojson"):
        return None
    content = json.loads(path.read_bytes())
    if path.name in ("calibration.json", "run.json"):  # their formats may get new versions; see test_stored.py
        content = {key: content[key] for key in ("format", "version")}
    return shape(content)


def shape(content):
    """By the path of each object, the JSON types of its keys. A key that is always null has None."""
    found = {}

    def kind(value, path):
        if isinstance(value, dict):
            types = found.setdefault(path, {})
            for key, item in value.items():
                types.setdefault(key, set()).update(kind(item, f"{path}.{key}"))
            return {"object"}
        if isinstance(value, list):
            return {"array", *(f"{one}[]" for item in value for one in kind(item, f"{path}[]"))}
        names = {bool: "boolean", str: "string", int: "number", float: "number"}
        return set() if value is None else {names[type(value)]}

    kind(content, "$")
    return {path: {key: _types(key, types) for key, types in keys.items()} for path, keys in found.items()}


def _types(key, types):
    if key in ("notes", "warnings") and types - {"string[]"} == {"array"}:
        return "strings, if any"  # whether there are doubts to tell is no part of the interface
    return sorted(types) or None


@cache
def _burst(folder):
    return stored.network(folder), stored.readings(folder, 4, 4.5)


def call_method(folder, name, **options):
    """The result of a function and method such as "locate angle"."""
    (function, method), (net, scada) = name.split(), _burst(folder)
    if function == "locate":
        return leakkit.locate(net, scada, since=day(4.25), method=method, **options)
    if function == "detect":
        scada = {"sign": stored.readings(folder), "sequential": stored.readings(folder, 0, 5)}.get(method, scada)
        return leakkit.detect(net, scada, method=method, **options)
    if method == "detection":
        options["experiment"] = folder / "experiment.npz"
    if function == "place":
        return leakkit.place(net, 2, method=method, candidates=stored.PRESSURES[:4], **options)
    return leakkit.score_layout(net, stored.PRESSURES[:2], methods=[method], **options)


usual_result = cache(call_method)


def _two():
    return leakkit.load(TWO_NODES)


def _experiment(folder):
    return leakkit.read_experiment(folder / "experiment.npz")


def _pressures():
    return leakkit.compare_pressures(_two(), _LEAK, count=20)


_LEAK = Leak(pipe="P-2", flow=0.001)
_METHODS = ["locate bayes", "locate angle", "detect sequential", "detect threshold", "detect sign"]
RESULTS = {
    "load": lambda _: _two(),
    "Network.zones": lambda _: _two().zones(["P-1"]),
    "Network.distances": lambda _: _two().distances("P-1"),
    "solve": lambda _: leakkit.solve(_two(), leaks=_LEAK),
    "run": lambda _: leakkit.run(_two(), 3600, leaks=_LEAK),
    "solve_batch": lambda _: leakkit.solve_batch(_two(), [[0.004, 0.005]]),
    "compare_with_epanet": lambda _: leakkit.compare_with_epanet(_two(), scenarios=2),
    "sensitivity": lambda _: leakkit.sensitivity(_two(), ["J-1"]),
    "sample_demands": lambda _: leakkit.sample_demands(_two(), 2),
    "montecarlo": lambda _: leakkit.montecarlo(_two(), 5, duration=3600, leaks=_LEAK),
    "simulate": lambda _: leakkit.simulate(_two(), sensors=["J-1", "P-1"], leaks=_LEAK, step=3600),
    "read_scada": lambda folder: leakkit.read_scada(folder / "faulty.csv", stored.network(folder)),
    **{name: lambda folder, name=name: usual_result(folder, name) for name in _METHODS},
    **{name: lambda folder, name=name: usual_result(folder, name) for name in ("place distance", "place detection")},
    "locate two": lambda folder: call_method(folder, "locate bayes", leaks=2, pipes=["E3_0", "S0_3", "E1_1"]),
    "calibrate": lambda folder: leakkit.calibrate(*_burst(folder)),
    "monitor": lambda folder: leakkit.monitor(stored.network(folder), stored.readings(folder, 0, 5)),
    "threshold_ratios": lambda _: leakkit.threshold_ratios(_two(), ["J-1", "J-2"], leak_flow=0.001, count=50),
    "compare_pressures": lambda _: _pressures(),
    "PressureComparison.histogram": lambda _: _pressures().histogram("J-2"),
    "read_experiment": _experiment,
    "Experiment.p_values": lambda folder: _experiment(folder).p_values(),
    "Experiment.ratios": lambda folder: _experiment(folder).ratios(),
    "Experiment.schedules": lambda folder: _experiment(folder).schedules(),
    "evaluation.assess": lambda folder: evaluation.assess(usual_result(folder, "locate bayes"), "E3_0", [0.004]),
    "evaluation.compare": stored.compare,
    "evaluation.score": lambda folder: evaluation.score(
        stored.network(folder), folder / "reports.csv", folder / "simulation" / "truth.json", until=day(13)
    ),
}
# Series whose labels are the names of figures, where others have IDs.
_NAMED = {"", "settings", "figures", "one_more", "pressure_error", "rejected"}


def describe_result(value, name=""):
    """The columns and index names of each table in a result."""
    if isinstance(value, pd.DataFrame):
        return {"index": list(value.index.names), "columns": [str(one) for one in value.columns]}
    if isinstance(value, pd.Series):
        return {"labels": [str(one) for one in value.index]} if name in _NAMED else {"index": list(value.index.names)}
    if isinstance(value, Mapping):
        return {str(key): describe_result(item, key) for key, item in value.items()}
    if name or not dataclasses.is_dataclass(value):
        return None
    names = [one.name for one in dataclasses.fields(value)]
    names += [key for key in dir(value) if isinstance(getattr(type(value), key, None), property | cached_property)]
    parts = {key: describe_result(getattr(value, key), key) for key in names if not key.startswith("_")}
    return {key: part for key, part in parts.items() if part}
