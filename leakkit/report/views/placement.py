"""The page of `place`."""

import numpy as np
import pandas as pd

from leakkit._text import counted
from leakkit.placement import Placement
from leakkit.report import formatting, style
from leakkit.report.content import Chart, Features, Figure, Layer, Map, Page, Series, Table
from leakkit.report.views import parts

# What each figure is called, and its unit. A share is shown as a percentage.
_OBJECTIVES = {
    "mean_distance_m": ("mean distance from a leak to the likeliest pipe", "m"),
    "within_300_m": ("share of leaks located within 300 m", "share"),
    "expansion_distance_m": ("mean leak expansion distance", "m"),
    "correlated_pairs_percent": ("share of pairs of leaks that look alike", "%"),
    "detectable": ("share of leaks that can be detected", "share"),
    "isolable_pairs": ("number of pairs of leaks that can be told apart", ""),
    "isolable_share": ("share of pairs of leaks that can be told apart", "share"),
    "structurally_detectable": ("share of leaks that are structurally detectable", "share"),
    "information_nats": ("expected information", "nats"),
    "detection_error": ("combined error of false and missed alarms", ""),
    "false_positive": ("share of leak-free tests with an alarm", "share"),
    "false_negative": ("share of leaks missed", "share"),
}
_NAMES, _UNITS = ({figure: pair[at] for figure, pair in _OBJECTIVES.items()} for at in (0, 1))
_NAMED_SITES, _TABLE_ROWS, _UNFOLDED_ROWS = 6, 100, 12  # the most that a page shows and stays readable


def page(found: Placement) -> Page:
    figures: dict[str, Figure] = {"map": _map(found), "curve": _curve(found)}
    tables = [_sensors(found), _layouts("By the number of new sensors", found.curve, folded=False)]
    if found.front is not None:
        figures["front"] = _front(found, found.front)
        tables.append(_layouts("Every layout on the Pareto front", found.front, folded=True))
    places = parts.sensor_places(found.net, found.sensors.index)
    return Page(
        title=f"Sensor placement in {formatting.file_name(found.net.name)}",
        answer=_answer(found),
        notices=found.notes,
        figures=figures,
        tables=tables,
        facts=_facts(found),
        assumptions=[
            "The figures come from the model, for one leak at a time, and count the installed sensors too.",
            "The model does not know whether a site has a hydrant or chamber that can take a sensor.",
        ],
        net=found.net,
        features=Features(found.sensors, places, as_points=True),
    )


def _facts(found: Placement) -> dict[str, str]:
    facts = {
        "Method": found.method,
        "Installed sensors": parts.sensor_count(found.installed.index),
        "Pipes on which leaks matter": f"{len(found.watched):,} of {len(found.net.pipe_ids):,}",
    }
    if found.method == "distance":  # the others use only some of these, or take them from an experiment
        facts["Leak designed for"] = f"{1e3 * found.settings['leak_flow']:g} L/s"
        facts["Demand noise"] = f"{100 * found.settings['demand_cv']:g}%"
        facts["Pressure noise"] = f"{found.settings['noise_m']:g} m"
    return facts


def _text(figure: str, value: float) -> str:
    if (unit := _UNITS[figure]) in ("share", "%"):
        return formatting.share(value / 100 if unit == "%" else value)
    return formatting.number(value) + f" {unit}" * bool(unit)


def _heading(figure: str) -> str:
    unit = _UNITS[figure].replace("share", "%")
    return _NAMES[figure].capitalize() + f" ({unit})" * bool(unit)


def _plotted(figure: str, values: object) -> np.ndarray:
    return np.atleast_1d(np.asarray(values, dtype=float)) * (100 if _UNITS[figure] == "share" else 1)


def _answer(found: Placement) -> str:
    sensors, goal = found.sensors, found.objective
    is_pressure = (sensors["kind"] == "pressure").all()
    names = list(sensors["element"] if is_pressure else sensors.index)
    text = f"Place {counted(len(names), 'pressure sensor' if is_pressure else 'sensor')}"
    text += f", at {formatting.name_list(names)}." if 0 < len(names) <= _NAMED_SITES else "."
    text += f" The {_NAMES[goal]} is then {_text(goal, found.figures[goal])}"
    if len(found.installed) and len(names) and 0 in found.curve.index:
        text += f", against {_text(goal, found.curve.loc[0, goal])} now"
    if found.one_more is not None:
        text += f". With one more it would be {_text(goal, found.one_more[goal])}"
    return text + "."


def _map(found: Placement) -> Map:
    net, new, old = found.net, list(found.sensors.index), list(found.installed.index)
    layers = [*parts.sensor_layers(net, new, "new", size=14), *parts.sensor_layers(net, old, "installed", style.INK)]
    title, tips = "Where the sensors go", [parts.sensor_tips(net, new, "new"), parts.sensor_tips(net, old, "installed")]
    if (by_pipe := found.by_pipe) is not None:
        title += ", and the expected error in locating a leak on each pipe"
        places = parts.link_places(net, by_pipe.index)
        layers += parts.value_layers(places, by_pipe, _UNITS[found.objective], "line", is_skewed=True)
        texts = [f"For a leak here: {_text(found.objective, value)}" for value in by_pipe]
        tips.append(dict(zip(places, texts, strict=True)))
    elif len(found.watched) < len(net.pipe_ids):
        layers.append(Layer("Watched", parts.link_places(net, found.watched), "line", style.ORANGE, 3))
    labels = dict(zip(parts.sensor_places(net, new), found.sensors["element"], strict=True))
    return Map(net, title, [*layers, parts.source_layer(net)], labels, parts.merged_tips(*tips))


def _sensors(found: Placement) -> Table:
    sensors, places = found.sensors, parts.sensor_places(found.net, found.sensors.index)
    columns = {"Element": list(sensors["element"]), "Kind": list(sensors["kind"])}
    if (sensors["cost"] != 1).any():
        columns["Cost"] = formatting.numbers(sensors["cost"], ",.10g")
    elevations = np.r_[found.net.model.nodes.elevation, np.full(len(found.net.link_ids), np.nan)]
    columns["Elevation (m)"] = formatting.numbers(elevations[places], ",.1f")
    return Table("New sensors", columns, places.tolist())


def _layouts(title: str, table: pd.DataFrame, *, folded: bool) -> Table:
    shown, sizes = table.head(_TABLE_ROWS), table["sensors"].map(len)
    columns = {"New sensors": formatting.texts(sizes.head(_TABLE_ROWS))}
    for figure in shown.columns.drop(["cost", "sensors"]):
        columns[_NAMES[figure].capitalize()] = [_text(figure, value) for value in shown[figure]]
    if (table["cost"] != sizes).any():
        columns["Cost"] = formatting.numbers(shown["cost"], ",.10g")
    if folded:
        columns["Sites"] = [", ".join(map(parts.element_of, labels)) for labels in shown["sensors"]]
    folded = folded or len(shown) > _UNFOLDED_ROWS
    return Table(title, columns, caption=parts.first_rows_text(len(shown), len(table)), folded=folded)


def _curve(found: Placement) -> Chart:
    goal, counts = found.objective, found.curve.index.to_numpy()
    values, tips = _plotted(goal, found.curve[goal]), [_text(goal, value) for value in found.curve[goal]]
    series = [
        Series("", counts, values, "line", style.BLUE),
        Series("Best layout found", counts, values, "dots", style.BLUE, tips=tips),
        Series("This layout", [len(found.sensors)], _plotted(goal, found.figures[goal]), "rings", style.VERMILION),
    ]
    if (more := found.one_more) is not None:
        series.append(Series("One more", [len(more["sensors"])], _plotted(goal, more[goal]), "dots", style.GREY))
    return Chart("What each sensor adds", "New sensors", _heading(goal), series)


def _front(found: Placement, front: pd.DataFrame) -> Chart:
    across, up = [name for name in found.figures.index if name in front][-2:]
    sizes = front["sensors"].map(len)
    # One colour for each size, or for each run of sizes where there are more than colours.
    runs = np.array_split(np.unique(sizes)[::-1], min(sizes.nunique(), len(style.RAMP)))
    series: list[Series] = []
    for run, colour in zip(runs, style.shades(len(runs)), strict=True):
        rows, name = front[sizes.isin(run)], f"{run[-1]} to " * (len(run) > 1) + counted(run[0], "new sensor")
        x, y = (_plotted(one, rows[one]) for one in (across, up))
        series.insert(0, Series(name, x, y, "dots", colour, tips=[", ".join(labels) for labels in rows["sensors"]]))
    x, y = (_plotted(one, found.figures[one]) for one in (across, up))
    series.append(Series("This layout", x, y, "rings", style.BLUE))
    caption = "No layout was found that is better than one of these in every respect."
    return Chart("The best trade-offs (Pareto front)", _heading(across), _heading(up), series, caption=caption)
