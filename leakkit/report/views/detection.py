"""The page of `detect`."""

import numpy as np
import pandas as pd

from leakkit._text import counted
from leakkit.detection import Detection
from leakkit.network import Network
from leakkit.report import formatting, style
from leakkit.report.content import Chart, Figure, Layer, Map, Page, Series, Table
from leakkit.report.views import parts

_EVIDENCE_LABELS = {
    "sequential": "Log odds of a new leak",
    "threshold": "Largest change in pressure, as a multiple of its threshold",
    "sign": "−log₁₀ of the smallest p-value",
}
_EVIDENCE_CLIP = 3  # times the threshold; a burst's evidence would flatten everything else
_TABLE_ROWS, _CHART_ROWS, _MAX_NOTICES = 500, 40, 5  # the most that a page shows and stays readable


def page(found: Detection) -> Page:
    figures: dict[str, Figure] = {}
    if found.evidence is not None:
        figures["evidence"] = _evidence(found, found.evidence)
    figures["map"] = _map(found)
    sensors = found.details.get("sensors", pd.DataFrame())
    if "below" in sensors:
        figures["signs"] = _signs(sensors)
    tables = [_changes("Leak alarms", found.events), _changes("Repairs, or other falls in losses", found.repairs)]
    assumptions = ["An alarm says when losses rose. To learn where, run leakkit locate with its start as --since."]
    if found.method == "sequential":
        assumptions.append("A new large consumer looks like a leak. An alarm uses no reading later than its own time.")
    return Page(
        title=f"Leak detection in {formatting.file_name(found.net.name)}",
        answer=_answer(found),
        warnings=[*found.warnings, *fault_warnings(found.faults)],
        # The method's own notes come last, and bear most on the answer.
        notices=found.notes[-_MAX_NOTICES:],
        notes=found.notes[:-_MAX_NOTICES],
        figures=figures,
        tables=[
            *tables,
            fault_table(found.net, found.faults),
            change_table(found.changes),
            _sensor_table(found, sensors),
        ],
        facts={
            "Method": found.method,
            "Period": parts.period_text(found.since, found.until),
            "Sensors": parts.sensor_count(found.sensors),
        },
        assumptions=assumptions,
        net=found.net,
    )


def _answer(found: Detection) -> str:
    count, span = len(found.events), f"from {formatting.time(found.since)} to {formatting.time(found.until)}"
    if not count:
        text = f"No leak alarm {span}."
    else:
        last = found.events.iloc[-1]
        facts = [f"about {1e3 * last['flow']:.1f} L/s"] if pd.notna(last["flow"]) else []
        facts += [f"since about {formatting.time(last['start'])}"] if pd.notna(last["start"]) else []
        text = f"{counted(count, 'leak alarm')} {span}. {'The last' if count > 1 else 'It'} was raised at "
        text += formatting.time(last["detected"]) + f", for {' '.join(facts)}" * bool(facts) + "."
    return text + f" Losses fell {counted(len(found.repairs), 'time')}." * bool(len(found.repairs))


def fault_warnings(faults: pd.DataFrame) -> list[str]:
    if faults.empty:
        return []
    names = list(faults["sensor"].unique())
    return [
        f"There were sensor faults at {formatting.name_list(names)}. A leak near a faulty sensor is easier to miss."
    ]


def fault_table(net: Network, faults: pd.DataFrame) -> Table:
    shown = faults.head(_TABLE_ROWS)
    columns = {"Sensor": list(shown["sensor"]), "Fault": list(shown["kind"])}
    columns |= parts.time_columns(shown, "start", "detected")
    places = parts.sensor_places(net, shown["sensor"]).tolist()
    return Table("Sensor faults", columns, places, parts.first_rows_text(len(shown), len(faults)))


def change_table(changes: pd.DataFrame | None) -> Table:
    if changes is None:
        return Table("", {})
    shown = changes.tail(_TABLE_ROWS)
    columns = {"Change": list(shown["kind"]), "Likeliest at": list(shown["element"])}
    columns |= parts.time_columns(shown, "start", "detected", "ended")
    return Table("Changes that are not leaks", columns)


def _evidence(found: Detection, evidence: pd.DataFrame) -> Chart:
    times, limit = pd.DatetimeIndex(evidence.index), _EVIDENCE_CLIP * evidence["threshold"].abs().max()
    series = [
        Series("Evidence", times, evidence["leak"].clip(-limit, limit), "line", style.BLUE),
        Series("Alarm level", times, evidence["threshold"], "dashed", style.INK),
    ]
    for name, table, colour in (("Alarm", found.events, style.VERMILION), ("Repair", found.repairs, style.GREY)):
        tips = [f"{name} at {formatting.time(time)}" for time in table["detected"]]
        series.insert(0, Series(name, pd.DatetimeIndex(table["detected"]), None, "rules", colour, tips=tips))
    caption = f"Values beyond ±{formatting.number(limit)} are drawn at that limit. " * bool(
        (evidence["leak"].abs() > limit).any()
    )
    caption += "A gap is a time that could not be tested. " * bool(evidence["leak"].isna().any())
    if found.method == "sequential" and len(found.events):
        caption += "After an alarm the leak is known, so the evidence for a further one falls back."
    label = _EVIDENCE_LABELS.get(found.method, "Evidence")
    return Chart("Evidence for a leak over time", "", label, series, caption=caption.strip())


def _map(found: Detection) -> Map:
    net, alarmed = found.net, found.events["sensor"].dropna().value_counts()
    clearest, faulty = parts.sensor_places(net, alarmed.index), parts.sensor_places(net, found.faults["sensor"])
    crosses = Layer("Sensor fault", faulty, "cross", style.INK, 12)
    circles = Layer("Shows an alarm most clearly", clearest, "circle", style.VERMILION, 16)
    tips = {at: f"Clearest for {counted(count, 'alarm')}" for at, count in zip(clearest, alarmed, strict=True)}
    names = map(parts.element_of, [*alarmed.index, *found.faults["sensor"]])
    layers = [crosses, *parts.sensor_layers(net, found.sensors), circles, parts.source_layer(net)]
    labels = dict(zip([*clearest, *faulty], names, strict=True))
    tips = parts.merged_tips(parts.sensor_tips(net, found.sensors), tips)
    return Map(net, "The sensors" + " that show the alarms" * bool(len(alarmed)), layers, labels, tips)


def _changes(title: str, table: pd.DataFrame) -> Table:
    shown = table.tail(_TABLE_ROWS)
    columns = {
        "Detected": formatting.times(shown["detected"]),
        "Flow (L/s)": formatting.numbers(1e3 * shown["flow"], ",.1f"),
        "Start": formatting.times(shown["start"]),
        "Onset": formatting.texts(shown["growing"].astype(object).map({True: "gradual", False: "sudden"})),
        "Clearest at": formatting.texts(shown["sensor"]),
    }
    if "ended" in shown and shown["ended"].notna().any():
        columns["Ended"] = formatting.times(shown["ended"])
    caption = f"These are the last {len(shown):,} of {len(table):,}." * (len(shown) < len(table))
    return Table(title, columns, caption=caption)


def _signs(table: pd.DataFrame) -> Chart:
    shown = table.nsmallest(_CHART_ROWS, "p_value")
    share, rows = 100 * shown["below"] / shown["pairs"].replace(0, np.nan), range(len(shown))
    tips = [f"{one.below} of {one.pairs} pairs" for one in shown.itertuples()]
    series = [
        Series("Measured", share, rows, "bars", style.SKY, tips=tips),
        Series("Expected with no leak", [50], None, "rules", style.INK),
    ]
    names = [parts.element_of(label) for label in shown.index]
    return Chart("The last sign test", "Pressures below the no-leak median (%)", "", series, names)


def _sensor_table(found: Detection, table: pd.DataFrame) -> Table:
    headings = {"threshold_m": "Threshold (m)", "exceeded": "Share of rows over it", "runs_z": "Runs test (z)"}
    columns = {"Sensor": list(table.index)}
    for name in table:
        columns[headings.get(name, name.replace("_", "-").capitalize())] = formatting.numbers(table[name])
    return Table("The test at each sensor", columns, parts.sensor_places(found.net, table.index).tolist(), folded=True)
