"""The page of `calibrate`."""

import numpy as np
import pandas as pd

from leakkit._text import counted
from leakkit.calibration.result import Calibration
from leakkit.report import formatting, style
from leakkit.report.content import Chart, Features, Figure, Layer, Map, Page, Table
from leakkit.report.views import parts

# From blue to orange, each with its range of factors, colour and line width. Pipes from 0.9 to 1.1 stay grey.
_RESISTANCE_CLASSES = (
    ("1.3 times or more", 1.3, np.inf, "#a84300", 4.0),
    ("1.1 to 1.3 times", 1.1, 1.3, "#f0a860", 3.0),
    ("0.75 to 0.9 times", 0.75, 0.9, "#7fbfe6", 3.0),
    ("Under 0.75 times", 0.0, 0.75, "#005a8f", 4.0),
)
_FREEDOM = {
    "full": "Each pipe, each junction's demand and the sensors' offsets",
    "pipes": "Each pipe, each zone's demand and the sensors' offsets",
    "groups": "Groups of pipes, each zone's demand and the sensors' offsets",
    "demands": "Each zone's demand and the sensors' offsets",
    "measured": "Only values that a sensor reads directly",
    "none": "Nothing",
}
_MAX_ROWS, _CHART_ROWS, _MAX_NOTICES = 100, 20, 5


def page(found: Calibration) -> Page:
    net, demand = found.net, 1e3 * found.junctions[["before", "after"]].sum()
    pipes = found.pipes.rename_axis("pipe").reset_index()
    return Page(
        title=f"Calibration of {formatting.file_name(net.name)}",
        answer=_answer(found),
        warnings=[*found.warnings, *found.flags["message"]],
        # The fit's own notes come last, and bear most on the answer.
        notices=found.notes[-_MAX_NOTICES:],
        notes=found.notes[:-_MAX_NOTICES],
        figures={"map": _map(found), **_error_charts(found)},
        tables=[_flags(found), _sensors(found), _pipes(found)],
        facts={
            "Fitted period": parts.period_text(found.since, found.until),
            "Rows": f"{found.fitted_rows:,} fitted, {found.left_out_rows:,} left out",
            "What was fitted": f"{_FREEDOM[found.freedom]} ({found.freedom})",
            "Mean demand": f"{demand['before']:,.1f} L/s before, {demand['after']:,.1f} L/s after",
        },
        assumptions=[
            "The sensors cannot tell most pipes apart, so do not read one pipe's resistance as a measurement of it."
        ],
        net=net,
        features=Features(pipes, parts.link_places(net, pipes["pipe"])),
    )


def _answer(found: Calibration) -> str:
    before, after = found.pressure_error
    text = f"Fitted to {counted(found.fitted_rows, 'row')}."
    if found.freedom == "none":
        text = "No fit improves the model, so it is left as it is."
    elif np.isfinite(after):
        text = f"On {counted(found.left_out_rows, 'row')} left out of the fit, the pressure error goes from "
        text += f"{before:.3f} m to {after:.3f} m RMS" + (", which is worse." if after > before else ".")
    elif not found.left_out_rows:
        text += " None was left out, so the fit is not tested."
    count = len(found.flags)
    return f"{text} " + (
        f"There {'is' if count == 1 else 'are'} {counted(count, 'thing')} to check."
        if count
        else "Nothing was flagged."
    )


def _flagged(found: Calibration) -> pd.DataFrame:
    """The flags that have a place. An ID can name both a node and a link, so the sensors settle which."""
    net, flags = found.net, found.flags[found.flags["element"] != ""]
    heads = {parts.element_of(label) for label in found.boundaries.index if parts.kind_of(label) == "head"}
    places = [
        net.find("node", [name])
        if kind == "elevation" or (kind == "boundary" and name in heads)
        else parts.link_places(net, [name])
        for kind, name in zip(flags["kind"], flags["element"], strict=True)
    ]
    return flags.assign(place=np.array(places, dtype=int).ravel())


def _map(found: Calibration) -> Map:
    net, flags, sensors = found.net, _flagged(found), list(found.offsets.index)
    places, factors = parts.link_places(net, found.pipes.index), found.pipes["resistance"].to_numpy()
    layers = [Layer("Flagged", flags["place"].to_numpy(), "cross", style.VERMILION, 16)]
    layers += parts.sensor_layers(net, sensors, colour=style.INK, size=7)
    for label, low, high, colour, width in _RESISTANCE_CLASSES:
        layers.append(Layer(label, places[(factors >= low) & (factors < high)], "line", colour, width))
    tips = {place: f"Resistance {factor:.2f} times the model's" for place, factor in zip(places, factors, strict=True)}
    labels, messages = (dict(zip(flags["place"], flags[name], strict=True)) for name in ("element", "message"))
    tips = parts.merged_tips(tips, parts.sensor_tips(net, sensors), messages)
    return Map(net, "Pipe resistance, as a multiple of the model's", [*layers, parts.source_layer(net)], labels, tips)


def _flags(found: Calibration) -> Table:
    flags = _flagged(found)
    columns = {
        "Element": list(flags["element"]),
        "Flag": list(flags["kind"]),
        "Probability": [formatting.probability(one) for one in flags["probability"]],
        "Other links that it may be": [", ".join(others) or formatting.MISSING for others in flags["alternatives"]],
    }
    return Table("What to check", columns, flags["place"].tolist())


def _error_charts(found: Calibration) -> dict[str, Figure]:
    charts: dict[str, Figure] = {}
    for kind, table in parts.by_kind(found.errors.dropna()):
        factor, unit = parts.unit_of(kind)
        shown = factor * table.nlargest(_CHART_ROWS, "before")
        series = parts.bars_and_dots({"Before calibration": shown["before"], "After calibration": shown["after"]}, unit)
        caption = "The root mean square (RMS) error on the rows left out of the fit" + parts.largest_sensors_text(
            len(shown), len(table)
        )
        names = [parts.element_of(label) for label in shown.index]
        charts[kind] = Chart(f"The model's error in {kind}", f"RMS error ({unit})", "", series, names, caption)
    return charts


def _sensors(found: Calibration) -> Table:
    table = found.offsets.join(found.errors.add_prefix("error "), how="left")
    return parts.sensor_table("Each sensor's offset and error", table, found.net, folded=True)


def _pipes(found: Calibration) -> Table:
    shown = found.pipes.sort_values("resistance", key=lambda factor: -np.abs(np.log(factor))).head(_MAX_ROWS)
    columns = {
        "Pipe": list(shown.index),
        "Resistance, times the model's": formatting.numbers(shown["resistance"], ".2f"),
    }
    columns["Standard deviation of its logarithm"] = formatting.numbers(shown["deviation"], ".2f")
    places, caption = (
        parts.link_places(found.net, shown.index).tolist(),
        parts.first_rows_text(len(shown), len(found.pipes)),
    )
    return Table("The pipes that changed most", columns, places, caption, folded=True)
