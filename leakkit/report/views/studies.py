"""Pages for studies on simulated leaks, and for scores."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from leakkit.errors import OptionError
from leakkit.report import style
from leakkit.report.content import Chart, Figure, Page, Series, Table
from leakkit.report.views import parts

if TYPE_CHECKING:
    from leakkit.detection.published.comparison import PressureComparison
    from leakkit.detection.published.experiment import Experiment
    from leakkit.detection.published.threshold import ThresholdRatios
    from leakkit.evaluation import MethodComparison, Score, SmallestLeak

_MOST_ROWS = 100


def pressures(found: "PressureComparison") -> Page:
    def by_sensor(name: str) -> Chart:
        junction = name if name in found.summary.index else name.removeprefix("pressure:")
        if junction not in found.summary.index:
            raise OptionError(f"Junction {name!r} was not among the sensors compared.", [name])
        dry, wet = found.without_leak[junction], found.with_leak[junction]
        edges = parts.bin_edges([dry, wet])
        series = [
            *parts.histogram("Without the leak", dry, edges, style.BLUE),
            *parts.histogram("With the leak", wet, edges, style.VERMILION),
        ]
        return Chart(f"Simulated pressures at {junction}", "Pressure (m)", "Demand realisations", series)

    summary = found.summary.assign(drop=found.summary["median_without_leak"] - found.summary["median_with_leak"])
    clearest = summary.sort_values("t", key=np.abs, ascending=False, kind="stable").head(_MOST_ROWS)
    best, places = str(clearest.index[0]), found.net.find("node", summary.index)
    columns = {"Junction": list(clearest.index), "Drop in the median (m)": style.numbers(clearest["drop"], ",.3f")}
    columns |= {"t": style.numbers(clearest["t"], ",.1f"), "p-value": style.numbers(clearest["p_value"].clip(1e-300))}
    drop = style.number(clearest["drop"].iloc[0])
    return Page(
        f"Pressures with and without a simulated leak in {style.short(found.net.name)}",
        f"A leak of {1e3 * found.leak_flow:.3g} L/s shows most clearly at {best}, where the median drops by {drop} m.",
        {
            "histogram": by_sensor(best),
            "map": parts.value_map(found.net, "Drop in the median pressure", places, summary["drop"], "m"),
        },
        [Table("Where it shows most clearly", columns, found.net.find("node", clearest.index).tolist())],
        net=found.net,
        by_sensor=by_sensor,
    )


def thresholds(found: "ThresholdRatios") -> Page:
    net, shares = found.net, found.false_positives
    ways = {"own": "its own threshold", "fleet": "the fleet's threshold"}
    series, maps = [], dict[str, Figure]()
    for (way, name), colour in zip(ways.items(), style.SERIES, strict=False):
        series += parts.histogram(f"With {name}", 100 * shares[way], np.linspace(0, 100, 41), colour)
        title = f"False positives at each junction, with {name}"
        maps[way] = parts.value_map(net, title, np.arange(net.n_junctions), 100 * shares[way], "%")
    own, fleet = (style.share(shares[way].median()) for way in ways)
    chart = Chart("False positives of the threshold test", "Leak-free scenarios with an alarm (%)", "Junctions", series)
    answer = (
        f"The median junction alarms in {own} of leak-free scenarios with {ways['own']}, and {fleet} with the fleet's."
    )
    return Page(
        f"The threshold test on simulated demands in {style.short(net.name)}",
        answer,
        {"histogram": chart, **maps},
        net=net,
    )


def experiment(found: "Experiment") -> Page:
    table, series = found.schedules(), []
    for (interval, rows), colour in zip(table.groupby("interval"), style.SERIES, strict=False):
        tips = [style.counted(nights, "night") for nights in rows["nights"]]
        series.append(Series(f"Interval {interval}", *_errors(rows), "dots", colour, tips=tips))
    best = table[table["nearest_ideal"]]
    series.append(Series("Nearest to no errors", *_errors(best), "rings", style.INK))
    chart = Chart("Schedules of the sign test", "False positives (%)", "False negatives (%)", series)
    (one,) = best.itertuples()
    sensors, nights = style.counted(len(found.sensors), "sensor"), style.counted(one.nights, "night")
    answer = (
        f"With {sensors}, the best schedule takes {nights} at interval {one.interval}. "
        f"False positives: {style.share(one.false_positive)}. False negatives: {style.share(one.false_negative)}."
    )
    return Page(
        f"{len(found.scenarios):,} simulated scenarios on {style.short(found.network)}", answer, {"schedules": chart}
    )


def _errors(rows: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    return 100 * rows["false_positive"], 100 * rows["false_negative"]


def methods(found: "MethodComparison") -> Page:
    def profile(metric: str) -> Chart:
        table = 100 * found.profile(metric)
        table = table[np.isfinite(table.index.to_numpy(dtype=float))]
        # Steps: a share holds from its threshold to the next, towards the worse end.
        is_rising = table.empty or (table.iloc[-1] >= table.iloc[0]).all()
        x, y = np.repeat(table.index.to_numpy(dtype=float), 2), table.iloc[np.repeat(range(len(table)), 2)]
        series = parts.lines(x[1:], y[:-1]) if is_rising else parts.lines(x[:-1], y[1:])
        name = metric.replace("_", " ").capitalize() + " (m)" * (metric in ("distance", "farthest", "area_length"))
        return Chart("The methods on simulated leaks", name, "Cases this good or better (%)", series)

    summary = found.summary
    columns = {"Method": list(summary.index)}
    columns |= {name.replace("_", " ").capitalize(): style.numbers(values) for name, values in summary.items()}
    answer = f"{style.listed(list(summary.index))} on {style.counted(found.cases['case'].nunique(), 'simulated case')}."
    figures = {"distance": profile("distance")}
    return Page(
        f"Methods compared on {style.short(found.net.name)}",
        answer,
        figures,
        [Table("Summary", columns)],
        by_sensor=profile,
    )


def smallest_leak(found: "SmallestLeak") -> Page:
    flows, success = 1e3 * found.success.index.to_numpy(), 100 * found.success.to_numpy()
    series = [Series("", flows, success, "line", style.BLUE), Series("Tried", flows, success, "dots", style.BLUE)]
    answer = f"Not even a leak of {flows.max():.3g} L/s was located often enough."
    if found.flow is not None:
        answer = f"The smallest leak that was located often enough is {1e3 * found.flow:.3g} L/s."
        series.append(Series("Smallest", [1e3 * found.flow], None, "rules", style.VERMILION))
    chart = Chart("Simulated leaks that were located", "Flow (L/s)", "Cases (%)", series)
    return Page("The smallest leak", answer, {"success": chart})


def score(found: "Score") -> Page:
    reports = found.reports[found.reports["outcome"] != "outside"]
    times, total = pd.DatetimeIndex(reports["reported"]), reports["euros"].to_numpy(dtype=float).cumsum()
    steps = pd.DatetimeIndex([found.since, *times.repeat(2), found.until])
    series = [Series("", steps, np.r_[0, total].repeat(2), "line", style.GREY)]
    for outcome, name, colour in (("hit", "Hit", style.BLUE), ("false", "False report", style.VERMILION)):
        at = (reports["outcome"] == outcome).to_numpy()
        series.append(Series(name, times[at], total[at], "dots", colour, tips=list(reports["pipe"][at])))
    series.append(Series("Perfect", steps[[0, -1]], [found.perfect] * 2, "dashed", style.INK))
    columns = {"Pipe": list(reports["pipe"]), "Reported": style.moments(times)}
    columns |= {"Outcome": list(reports["outcome"]), "Distance (m)": style.numbers(reports["distance"], ",.0f")}
    columns["Euros"] = style.numbers(reports["euros"], ",.0f")
    chart = Chart("The score, report by report", "", "Euros", series)
    return Page("BattLeDIM score", f"{found}.", {"score": chart}, [Table("Reports", columns)])
