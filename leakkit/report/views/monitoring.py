"""The page of `monitor`."""

import pandas as pd

from leakkit._json import with_units
from leakkit.monitoring.reports import REACH_M
from leakkit.monitoring.result import Monitoring
from leakkit.report import formatting, style
from leakkit.report.content import Chart, Features, Figure, Layer, Map, Page, Series, Table
from leakkit.report.views import parts
from leakkit.report.views.detection import change_table, fault_table, fault_warnings

_UNWATCHED_REASONS = {
    "reference": "first readings, used as the reference",
    "readings": "a meter or level had no readings",
    "unsolved": "the model had no solution",
    "misfit": "the readings did not fit the model",
    "operation": "a listed operation was going on",
}


def page(found: Monitoring) -> Page:
    net, leaks = found.net, found.leaks
    figures: dict[str, Figure] = {"map": _map(found)}
    if len(leaks):
        figures["flows"] = _flows(found)
    suspicions = [
        f"About {1e3 * one.flow:.1f} L/s has been lost since {formatting.time(one.since)}, somewhere in "
        f"{one.search_length:,.0f} m of pipe around {one.pipe}. The readings cannot yet narrow it to one pipe."
        for one in found.suspected.itertuples()
    ]
    others = fault_table(net, found.faults), change_table(found.changes), _unwatched(found)
    return Page(
        title=f"Leak monitoring in {formatting.file_name(net.name)}",
        answer=found.answer,
        warnings=[*found.warnings, *fault_warnings(found.faults)],
        notices=suspicions,
        notes=found.notes,
        figures=figures,
        tables=[_latest(found), _losses(found), _reports(found), _updates(found), *others],
        facts={"Period": parts.period_text(found.since, found.until), "Sensors": parts.sensor_count(found.sensors)},
        assumptions=[
            "A report uses only the readings up to its time, and never changes. What was learnt later is an update.",
            "Flows and volumes are estimates. A new large consumer looks like a leak.",
        ],
        net=net,
        features=Features(with_units(leaks.reset_index()), parts.link_places(net, leaks["pipe"])),
    )


def _map(found: Monitoring) -> Map:
    net, leaks = found.net, found.leaks
    places, runs = parts.link_places(net, leaks["latest_pipe"]), leaks["repaired"].isna().to_numpy()
    running = found.losses[found.losses["ended"].isna()].dropna(subset="leak")
    area_of = dict(zip(running["leak"], running["search_area"], strict=True))  # as now known, not as first reported
    areas = [tuple(area_of.get(number, ())) for number in leaks.index[runs]]
    layers = [
        Layer("Running leak", places[runs], "cross", style.VERMILION, 14),
        Layer("Loss not yet located", parts.link_places(net, found.suspected["pipe"]), "triangle", style.ORANGE, 15),
        Layer("Repaired", places[~runs], "cross", style.GREY, 9),
        Layer("Search area of a running leak", parts.link_places(net, sum(areas, ())), "outline", style.INK, 16),
        Layer(
            "Search area of that loss",
            parts.link_places(net, sum(found.suspected["search_area"], ())),
            "line",
            style.ORANGE,
            4,
        ),
        *parts.sensor_layers(net, found.sensors, size=7),
        parts.source_layer(net),
    ]
    tips = [parts.sensor_tips(net, found.sensors)]
    for place, one in zip(places, leaks.itertuples(), strict=True):
        now = (
            f"{1e3 * one.latest_flow:.1f} L/s" if pd.isna(one.repaired) else f"repaired {formatting.time(one.repaired)}"
        )
        tips.append({place: f"Leak {one.Index}: {now}"})
    labels = dict(zip(places[runs][::-1], leaks["latest_pipe"][runs][::-1], strict=True))
    newest = [places[runs][-1], *parts.link_places(net, areas[-1])] if areas else []
    return Map(
        net, "The losses and the reported leaks", layers, labels, parts.merged_tips(*tips), newest, "Newest leak"
    )


def _flows(found: Monitoring) -> Chart:
    times, flows, leaks = pd.DatetimeIndex(found.flows.index), 1e3 * found.flows, found.leaks
    total, tips = flows.sum(axis=1), [f"Leak {number} on {pipe}" for number, pipe in leaks["pipe"].items()]
    series = [
        Series("Report", pd.DatetimeIndex(leaks["reported"]), None, "rules", style.VERMILION, tips=tips),
        Series("All reported leaks", times, total, "band", style.SKY, low=0 * total),
    ]
    for at, (_, flow) in enumerate(flows.items()):
        shown = flow.where(flow.rolling(3, center=True, min_periods=1).max() > 0)
        series.append(Series("" if at else "Each leak", times, shown, "line", style.BLUE))
    caption = "There is one value a day, so a sudden burst or repair is drawn as a slope of one day."
    return Chart("Estimated losses, day by day", "", "Flow (L/s)", series, caption=caption)


def _latest(found: Monitoring) -> Table:
    """Those that run come first, and of them the newest."""
    leaks = found.leaks[::-1].sort_values("repaired", key=pd.notna, kind="stable")
    is_news = not leaks["is_new"].all()
    columns = {
        "Leak": [f"{number}{' (new)' if is_new and is_news else ''}" for number, is_new in leaks["is_new"].items()],
        "Pipe": list(leaks["latest_pipe"]),
        "Flow (L/s)": formatting.numbers(1e3 * leaks["latest_flow"].where(leaks["repaired"].isna()), ",.1f"),
        "Lost (m³)": formatting.numbers(leaks["volume"], ",.0f"),
        "Start": formatting.times(leaks["start"]),
        "Repaired": ["running" if pd.isna(time) else formatting.time(time) for time in leaks["repaired"]],
    }
    return Table("The leaks, as known now", columns, parts.link_places(found.net, leaks["latest_pipe"]).tolist())


def _losses(found: Monitoring) -> Table:
    losses = found.losses[~found.losses["is_withdrawn"]][::-1].sort_values("ended", key=pd.notna, kind="stable")
    columns = {
        "Zone": list(losses["zone"]),
        "Flow (L/s)": formatting.numbers(1e3 * losses["flow"], ",.1f"),
        "Lost (m³)": formatting.numbers(losses["volume"], ",.0f"),
        "Start": formatting.times(losses["start"]),
        "Ended": ["running" if pd.isna(time) else formatting.time(time) for time in losses["ended"]],
        "Search area (m)": formatting.numbers(losses["search_length"], ",.0f"),
        "Leak": ["not located" if pd.isna(number) else str(number) for number in losses["leak"]],
    }
    caption = "A loss is a confirmed rise in leakage. It is reported as a leak once it is located well enough."
    return Table("Every loss", columns, parts.link_places(found.net, losses["pipe"]).tolist(), caption)


def _unwatched(found: Monitoring) -> Table:
    gaps = found.unwatched
    reasons = [_UNWATCHED_REASONS.get(reason, reason) for reason in gaps["reason"]]
    columns = {"What": list(gaps["sensor"].fillna("the network")), "Reason": reasons}
    columns |= {"From": formatting.times(gaps["start"]), "To": formatting.times(gaps["end"])}
    return Table("What could not be watched", columns, folded=True)


def _reports(found: Monitoring) -> Table:
    leaks = found.leaks
    columns = {
        "Leak": formatting.texts(leaks.index),
        "Reported": formatting.times(leaks["reported"]),
        "Pipe": list(leaks["pipe"]),
        "Flow (L/s)": formatting.numbers(1e3 * leaks["flow"], ",.1f"),
        f"Probability within {REACH_M:.0f} m": [formatting.probability(one) for one in leaks["probability"]],
        "Search area (m)": formatting.numbers(leaks["search_length"], ",.0f"),
        "Pipes to search": [formatting.name_list(pipes, most=12) for pipes in leaks["search_area"]],
    }
    return Table("The reports, as they were made", columns, parts.link_places(found.net, leaks["pipe"]).tolist())


def _updates(found: Monitoring) -> Table:
    updates = found.updates
    columns = {"Time": formatting.times(updates["time"]), "Leak": formatting.texts(updates["leak"])}
    columns |= {"Update": list(updates["kind"]), "Pipe": list(updates["pipe"])}
    columns["Flow (L/s)"] = formatting.numbers(1e3 * updates["flow"], ",.1f")
    return Table("Every update", columns, parts.link_places(found.net, updates["pipe"]).tolist(), folded=True)
