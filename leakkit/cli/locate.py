"""`leakkit locate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from leakkit.cli import _options, _output
from leakkit.cli._options import (
    CalibrationFile,
    Findings,
    Json,
    Level,
    NetworkName,
    Out,
    Pipes,
    Prior,
    ReadOptions,
    ScadaFiles,
    Seed,
    Since,
    ValveTable,
    value_option,
)
from leakkit.errors import OptionError

if TYPE_CHECKING:
    from leakkit.localisation import Location

FILES = ("candidates.csv", "candidates.geojson", _output.PAGE)
_MIN_SHOWN, _MAX_SHOWN, _MIN_PROBABILITY = 3, 8, 0.001  # the printed table's rows; less likely pipes are left out
_MIN_RIVAL = 0.05  # the probability from which another explanation is printed


def locate(
    network: NetworkName,
    scada: ScadaFiles,
    reading: ReadOptions,
    since: Since = None,
    until: Annotated[
        str | None, value_option("TIME", "When it was repaired. By default it runs to the end of the readings.")
    ] = None,
    method: Annotated[
        str, value_option("NAME", "bayes, or a published method: angle, regularised, poulakis or evidence.")
    ] = "bayes",
    leaks: Annotated[
        str, value_option("K|auto", "How many new leaks run at once. auto lets the readings decide.")
    ] = "1",
    max_leaks: Annotated[int, value_option("K", "The largest number of leaks that --leaks auto tries.")] = 3,
    level: Level = 0.9,
    pipe: Pipes = None,
    prior: Prior = None,
    valves: ValveTable = None,
    findings: Findings = None,
    option: Annotated[
        list[str] | None, value_option("NAME=VALUE", "An option of the chosen method, such as exponent=1, in SI units.")
    ] = None,
    calibration: CalibrationFile = None,
    seed: Seed = 0,
    out: Out = None,
    crs: _output.Crs = None,
    as_json: Json = False,
) -> None:
    """Rank the pipes to search for a leak.

    The leak is taken to run from --since to --until. The readings outside that period are the reference: they show
    how the network behaves without it.
    """
    from leakkit import localisation

    files = _output.out_files(out, FILES, [network, *scada, reading.sensors, prior, calibration, valves, findings])
    net, readings = reading.inputs(network, scada, crs, out)
    if leaks != "auto" and not leaks.isdecimal():
        raise OptionError(f"--leaks must be a whole number or auto; got {leaks!r}.")
    shared: dict[str, Any] = {"since": since, "until": until, "method": method, "max_leaks": max_leaks, "level": level}
    shared |= {"leaks": leaks if leaks == "auto" else int(leaks), "pipes": _options.listed(net, pipe) if pipe else None}
    shared |= {"prior": prior, "calibration": calibration, "origin": reading.origin(readings), "seed": seed}
    shared |= {"valves": valves, "findings": findings}
    given = _options.values("--option", option, "exponent=1")
    own = {name.replace("-", "_"): value for name, value in given.items()}
    for name in own.keys() & {*shared, "net", "scada"}:
        raise OptionError(f"--option is for a method's own options, and {name} is none of those.")
    found = localisation.locate(net, readings, **shared, **own)
    if out is not None:
        save(found, out, crs)
    if as_json:
        _output.print_json(found.to_dict())
    else:
        show(found, files)
    _output.print_notes(found.notes, found.warnings)


def save(found: "Location", out: Path, crs: str | None = None) -> None:
    from leakkit import _files

    _files.write_csv(out / "candidates.csv", found.candidate_rows())
    _output.save(found, out, "candidates.geojson", crs)


def show(found: "Location", files: list[Path]) -> None:
    from leakkit.localisation.result import NEGLIGIBLE, percent
    from leakkit.localisation.rivals import rival_phrases

    _output.print_result(found.answer)
    if found.counts is not None:
        _output.print_result(
            "Number of leaks: " + ", ".join(f"{count} at {p:.0%}" for count, p in found.counts.items()) + "."
        )
    if found.leak_probability is None or found.leak_probability >= NEGLIGIBLE or not found.reference_rows:
        _output.print_result("")
        _show_best(found)
        if isolation := found._isolation():
            _output.print_result("", isolation)
    if found.rivals is not None and len(likely := found.rivals[found.rivals["probability"] >= _MIN_RIVAL]):
        _output.print_result("", "Other explanations:")
        for chance, phrase in zip(likely["probability"], rival_phrases(likely), strict=True):
            _output.print_result(f"  {percent(chance):>8}  {phrase}")
    if found.explained is not None and found.misfit is not None and (found.leak_probability or 0) >= 0.5:
        _output.print_result(
            "",
            f"It explains {found.explained:.1%} of the change in the readings. What is left is {found.misfit:.1f} "
            "times the noise (about 1 is a good fit).",
        )
    _output.print_result(
        f"Method {found.method}, on {found.suspect_rows:,} rows with the leak and {found.reference_rows:,} without it."
    )
    _output.print_written(files)


def _show_best(found: "Location") -> None:
    if found.combinations is not None:
        rows = [
            (" + ".join(one.pipes), one.probability, " + ".join(f"{1e3 * flow:.1f}" for flow in one.flows))
            for one in found.combinations.head(_MAX_SHOWN).itertuples()
        ]
        _output.print_table({"Pipes": "", "Probability": ".1%", "Flows (L/s)": ""}, rows)
        return
    best = found.candidate_rows().head(_MAX_SHOWN)
    rated = best["probability"].notna().any()
    best = best[(best["probability"] >= _MIN_PROBABILITY) | (best.index < _MIN_SHOWN)] if rated else best
    columns = {"Pipe": "", **({"Probability": ".1%"} if rated else {"Score": ".3g"}), "Flow (L/s)": ".2f"}
    cells = best[["pipe", "probability" if rated else "score", "flow_lps", "length_m"]]
    _output.print_table(columns | {"Length (m)": ",.0f"}, cells.itertuples(index=False))
