"""The page of `zones`."""

import numpy as np
import pandas as pd

from leakkit._checks import suggest
from leakkit.districts import ZoneRanking
from leakkit.districts.balance import VOLUMES
from leakkit.districts.result import event_rows, league_table, what_is_missing
from leakkit.errors import OptionError
from leakkit.report import formatting, style
from leakkit.report.content import Chart, Page, Section, Series, Table
from leakkit.report.views import parts

_CHART_ROWS, _MAX_WARNINGS, _RECENT_EVENTS = 15, 5, 200  # the most that the top of a page shows and stays readable
_AXIS_LETTERS = 18  # of a name, that fit beside a chart on a phone
_LEAGUE = {
    "recoverable_lps": ("Recoverable (L/s)", ",.2f"),
    "recoverable_value_per_year": ("Worth a year", ",.0f"),
    "night_flow_lps": ("Night flow (L/s)", ",.2f"),
    "best_night_flow_lps": ("Best night flow (L/s)", ",.2f"),
    "leakage_lps": ("Leakage (L/s)", ",.2f"),
    "ili": ("ILI", ",.1f"),
    "rate_of_rise_lps_per_year": ("Rise (L/s a year)", ",.2f"),
    "saving_lps": ("Saving from less pressure (L/s)", ",.2f"),
}
_FACTS = {
    "recoverable_m3_day": ("Recoverable", "m³ a day"),
    "night_flow_lps": ("Night flow", "L/s"),
    "night_use_lps": ("Night use", "L/s"),
    "night_day_factor_h": ("Night-day factor", "hours"),
    "leakage_m3_day": ("Leakage", "m³ a day"),
    "leakage_per_connection_l_day": ("Leakage per connection", "L a day"),
    "leakage_per_km_m3_day": ("Leakage per km", "m³ a day"),
    "pressure_m": ("Mean pressure", "m"),
    "ili": ("ILI", ""),
    "saving_m3_day": ("Saving from less pressure", "m³ a day"),
}
_MISSING = {"leakage": "Leakage", "ili": "The ILI", "night_day_factor": "The night-day factor"}
_ASSUMPTIONS = [
    "The flow of one night is its lowest hourly mean from 00:00 to 06:00. A zone's night flow is the median of its "
    "last seven nights.",
    "Recoverable water is the amount by which the night flow exceeds that of the zone's best week, at today's "
    "pressure. It leaves out leaks that have run throughout the readings: see the leakage and the ILI for those.",
    "New use at night, such as watering, looks like a leak.",
]


def page(found: ZoneRanking) -> Page:
    table, warnings = league_table(found).set_index("zone"), list(found.warnings)
    events = event_rows(found)
    if len(warnings) > _MAX_WARNINGS:
        warnings[_MAX_WARNINGS:] = [
            f"There are {len(warnings) - _MAX_WARNINGS:,} more. The league table shows which zones have them."
        ]
    latest = events.sort_values("detected", ascending=False, kind="stable").head(_RECENT_EVENTS)
    facts = {"Zones": f"{len(table):,}", "Period": parts.period_text(found.since, found.until)}
    facts["Leak alarms looked for from"] = formatting.time(found.events_since)
    facts |= {"Price of a m³": f"{found.price:g}"} if found.price is not None else {}
    facts |= {"Pressure reduction": f"{found.pressure_reduction:g} m"} if found.pressure_reduction else {}
    return Page(
        title="Zones ranked by their losses",
        answer=found.answer,
        warnings=warnings,
        notices=what_is_missing(found),
        notes=found.notes,
        figures={"ranking": _ranking(table)},
        tables=[
            _league(found, table),
            _alarms("All leak alarms, the latest first", latest, parts.first_rows_text(len(latest), len(events))),
            _changes(found.changes),
        ],
        sections=_sections(found, table, events),
        facts=facts,
        assumptions=_ASSUMPTIONS,
        figure_named=lambda name: _zone_chart(found, name),
    )


def _ranking(table: pd.DataFrame) -> Chart:
    shown = table.head(_CHART_ROWS)
    rows = np.arange(len(shown))
    series = [Series("Recoverable", shown["recoverable_lps"].to_numpy(), rows, "bars", style.VERMILION)]
    label, column = (
        ("Leakage", "leakage_lps") if shown["leakage_lps"].notna().any() else ("Night flow", "night_flow_lps")
    )
    series.append(Series(label, shown[column].to_numpy(), rows, "dots", style.INK))
    names = [name if len(name) <= _AXIS_LETTERS else name[: _AXIS_LETTERS - 1] + "…" for name in shown.index]
    return Chart("The worst zones", "L/s", "", series, names, parts.first_rows_text(len(shown), len(table)))


def _league(found: ZoneRanking, table: pd.DataFrame) -> Table:
    running = found.events["zone"][found.events["ended"].isna()].value_counts()
    columns = {"Zone": [f"{rank}. {name}" for name, rank in table["rank"].items()]}
    columns |= {title: formatting.numbers(table[name], form) for name, (title, form) in _LEAGUE.items()}
    columns["Alarms not ended"] = formatting.numbers(running.reindex(table.index))
    columns["Warnings"] = formatting.numbers(len(found.zone_warnings[name]) or np.nan for name in table.index)
    caption = (
        "Choose a zone to see its nights. The recoverable flow is the rise in night flow since the zone's best week, "
        "or 0 if that could be ordinary variation."
    )
    caption += " The ILI is the infrastructure leakage index." * bool(table["ili"].notna().any())
    return Table("League table", columns, caption=caption, opens_sections=True)


def _sections(found: ZoneRanking, table: pd.DataFrame, events: pd.DataFrame) -> list[Section]:
    sections = []
    for name, row in table.iterrows():
        missing, alarms = found.missing[name], events[events["zone"] == name]
        needs = [f"{title} needs: {missing[one]}." for one, title in _MISSING.items() if one in missing]
        sections.append(
            Section(
                title=f"{row['rank']}. {name}",
                warnings=found.zone_warnings[name],
                facts=_facts(row),
                chart=_zone_chart(found, name) if found.nights[name].notna().any() else None,
                tables=[_alarms("Leak alarms", alarms.drop(columns="zone")), _balances(found, name)],
                notes=[*needs, *found.zone_notes[name]],
            )
        )
    return sections


def _facts(row: pd.Series) -> dict[str, str]:
    known = {name: text for name, text in _FACTS.items() if pd.notna(row[name])}
    facts = {title: f"{formatting.number(row[name])} {unit}" for name, (title, unit) in known.items()}
    if "Leakage" in facts:
        middle, low, high = formatting.numbers(row[["leakage_lps", "leakage_low_lps", "leakage_high_lps"]])
        facts["Leakage"] += f", or {middle} L/s (90% interval: {low} to {high})"
    return facts | ({"Pressure exponent N1": f"{row['n1']:.2f} ± {row['n1_std']:.2f}"} if pd.notna(row["n1"]) else {})


def _zone_chart(found: ZoneRanking, name: str) -> Chart:
    if name not in found.nights:
        raise OptionError(f"There is no zone {name!r}.{suggest(name, found.table.index)}", [name])
    nights, best = 1e3 * found.nights[name], 1e3 * found.table.loc[name, "best_night_flow"]
    series = [
        Series("Night flow", nights.index, nights.to_numpy(), "line", style.BLUE),
        Series("Best week", nights.index[[0, -1]], [best, best], "dashed", style.GREY),
    ]
    changes = found.changes[(found.changes["zone"] == name) | (found.changes["neighbour"] == name)]
    for label, rows, colour in (
        ("Leak", found.events[found.events["zone"] == name], style.VERMILION),
        ("Repair, or other fall", found.repairs[found.repairs["zone"] == name], style.GREEN),
        ("Boundary valve or meter", changes, style.PURPLE),
    ):
        starts = pd.DatetimeIndex(rows["start"]).tz_localize(None)
        tips = [
            f"{label}: {1e3 * flow:.2f} L/s from {formatting.time(at)}"
            for flow, at in zip(rows["flow"], starts, strict=True)
        ]
        series.append(Series(label, starts, None, "rules", colour, tips=tips))
    return Chart(f"Night flow of {name}", "", "L/s", series[::-1])


def _alarms(title: str, rows: pd.DataFrame, caption: str = "") -> Table:
    columns = {"Zone": formatting.texts(rows["zone"])} if "zone" in rows else {}
    columns |= parts.time_columns(rows, "start", "detected", "ended") | {
        "Flow (L/s)": formatting.numbers(rows["flow_lps"], ",.2f")
    }
    columns |= {} if "zone" in rows else {"Command to locate it": formatting.texts(rows["locate"])}
    return Table(title, columns, caption=caption, folded="zone" in rows or rows["locate"].isna().all())


def _changes(rows: pd.DataFrame) -> Table:
    columns = {"Zone that rose": formatting.texts(rows["zone"]), "Zone that fell": formatting.texts(rows["neighbour"])}
    columns |= parts.time_columns(rows, "start", "detected", "ended") | {
        "Flow (L/s)": formatting.numbers(1e3 * rows["flow"], ",.2f")
    }
    caption = "One zone rose as another fell by as much. Check the boundary valves and the meters between them."
    return Table("Rises that are not leaks", columns, caption=caption)


def _balances(found: ZoneRanking, name: str) -> Table:
    rows = found.balances[found.balances["zone"] == name]
    columns = {"m³": [*(one.replace("_", " ").capitalize() for one in VOLUMES), "ILI"]} if len(rows) else {}
    for _, row in rows.iterrows():
        period = f"{row['start']:%Y-%m-%d} to {row['end']:%Y-%m-%d}"
        columns[period] = [*formatting.numbers(row[VOLUMES], ",.0f"), formatting.number(row["ili"], ",.1f")]
    return Table("Water balance", columns, folded=True)
