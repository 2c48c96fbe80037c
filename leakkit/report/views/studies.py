"""Pages for studies on simulated leaks, and for scores."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from leakkit._text import counted
from leakkit.errors import OptionError
from leakkit.report import formatting, style
from leakkit.report.content import Chart, Figure, Page, Series, Table
from leakkit.report.views import parts

if TYPE_CHECKING:
    from leakkit.detection.published.comparison import PressureComparison
    from leakkit.detection.published.experiment import Experiment
    from leakkit.detection.published.threshold import ThresholdRatios
    from leakkit.evaluation import MethodComparison, Score, SmallestLeak

_MAX_ROWS = 100  # of the table of junctions; our choice
_SUMMARY_HEADINGS = {
    "exact": "Exact pipe",
    "mean_distance": "Mean distance (m)",
    "median_distance": "Median distance (m)",
    "median_area_length": "Median search area (m)",
    "seconds": "CPU time (s)",
}


def pressures(result: "PressureComparison") -> Page:
    def figure_named(name: str) -> Chart:
        junction = name if name in result.summary.index else name.removeprefix("pressure:")
        if junction not in result.summary.index:
            raise OptionError(f"Junction {name!r} was not among the sensors compared.", [name])
        without_leak, with_leak = result.without_leak[junction], result.with_leak[junction]
        edges = parts.bin_edges([without_leak, with_leak])
        series = [
            *parts.histogram("Without the leak", without_leak, edges, style.BLUE),
            *parts.histogram("With the leak", with_leak, edges, style.VERMILION),
        ]
        return Chart(f"Simulated pressures at {junction}", "Pressure (m)", "Demand realisations", series)

    summary = result.summary.assign(drop=result.summary["median_without_leak"] - result.summary["median_with_leak"])
    clearest = summary.sort_values("t", key=np.abs, ascending=False, kind="stable").head(_MAX_ROWS)
    best, places = str(clearest.index[0]), result.net.find("node", summary.index)
    columns = {"Junction": list(clearest.index), "Drop in the median (m)": formatting.numbers(clearest["drop"], ",.3f")}
    columns |= {
        "Student's t": formatting.numbers(clearest["t"], ",.1f"),
        "p-value": formatting.numbers(clearest["p_value"].clip(1e-300)),
    }
    drop = clearest["drop"].iloc[0]
    change = f"{'rises' if drop < 0 else 'drops'} by {formatting.number(abs(drop))} m"
    return Page(
        f"Pressures with and without a simulated leak in {formatting.file_name(result.net.name)}",
        f"A leak of {1e3 * result.leak_flow:.3g} L/s shows most clearly at {best}, where the median {change}.",
        {
            "histogram": figure_named(best),
            "map": parts.value_map(result.net, "Drop in the median pressure", places, summary["drop"], "m"),
        },
        [Table("Where it shows most clearly", columns, result.net.find("node", clearest.index).tolist())],
        net=result.net,
        figure_named=figure_named,
    )


def thresholds(result: "ThresholdRatios") -> Page:
    net, shares = result.net, result.false_positives
    rules = {"own": "its own threshold", "fleet": "the fleet's threshold"}
    series, maps = [], dict[str, Figure]()
    for (rule, name), colour in zip(rules.items(), style.SERIES, strict=False):
        series += parts.histogram(f"With {name}", 100 * shares[rule], np.linspace(0, 100, 41), colour)
        title = f"False positives at each junction, with {name}"
        maps[rule] = parts.value_map(net, title, np.arange(net.n_junctions), 100 * shares[rule], "%")
    own, fleet = (formatting.share(shares[rule].median()) for rule in rules)
    caption = (
        "A junction's own threshold is the drop that a leak there causes at the junction itself. The fleet's is the "
        "largest drop that it causes at any of the sensors."
    )
    across = "Leak-free scenarios with an alarm (%)"
    chart = Chart("False positives of the threshold test", across, "Junctions", series, caption=caption)
    answer = (
        f"The median junction alarms in {own} of leak-free scenarios with {rules['own']}, and {fleet} with the fleet's."
    )
    sides = "two" if result.two_sided else "one"
    title = f"The {sides}-sided threshold test on simulated demands in {formatting.file_name(net.name)}"
    return Page(title, answer, {"histogram": chart, **maps}, net=net)


def experiment(result: "Experiment") -> Page:
    table, series = result.schedules(), []
    for (interval, rows), colour in zip(table.groupby("interval"), style.SERIES, strict=False):
        tips = [counted(nights, "night") for nights in rows["nights"]]
        series.append(Series(f"Every {interval} h", *_errors(rows), "dots", colour, tips=tips))
    best = table[table["nearest_ideal"]]
    series.append(Series("Nearest to no errors", *_errors(best), "rings", style.INK))
    chart = Chart("Schedules of the sign test", "False positives (%)", "False negatives (%)", series)
    (one,) = best.itertuples()
    sensors, nights = counted(len(result.sensors), "sensor"), counted(one.nights, "night")
    answer = (
        f"With {sensors}, the best schedule takes {nights}, with a reading every {one.interval} h. "
        f"False positives: {formatting.share(one.false_positive)}. "
        f"False negatives: {formatting.share(one.false_negative)}."
    )
    title = f"{len(result.scenarios):,} simulated scenarios on {formatting.file_name(result.network)}"
    return Page(title, answer, {"schedules": chart})


def _errors(rows: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    return 100 * rows["false_positive"], 100 * rows["false_negative"]


def methods(result: "MethodComparison") -> Page:
    def profile(metric: str) -> Chart:
        table = 100 * result.profile(metric)
        table = table[np.isfinite(table.index.to_numpy(dtype=float))]
        # Drawn as steps, as a share holds from its threshold to the next worse one.
        is_rising = table.empty or (table.iloc[-1] >= table.iloc[0]).all()
        x, y = np.repeat(table.index.to_numpy(dtype=float), 2), table.iloc[np.repeat(range(len(table)), 2)]
        series = parts.lines(x[1:], y.iloc[:-1]) if is_rising else parts.lines(x[:-1], y.iloc[1:])
        name = metric.replace("_", " ").capitalize()
        name += " (m)" if metric in ("distance", "farthest", "area_length") else ""
        return Chart("The methods on simulated leaks", name, "Cases this good or better (%)", series)

    summary = result.summary
    columns = {"Method": list(summary.index)}
    for name, values in summary.items():
        heading = _SUMMARY_HEADINGS.get(name, name.replace("_", " ").capitalize())
        is_share = name in ("exact", "within_300_m", "coverage")
        columns[heading] = [formatting.share(one) for one in values] if is_share else formatting.numbers(values)
    cases = counted(result.cases["case"].nunique(), "simulated case")
    answer = f"The comparison covers {formatting.name_list(list(summary.index))}, on {cases}."
    title = f"Methods compared on {formatting.file_name(result.net.name)}"
    return Page(title, answer, {"distance": profile("distance")}, [Table("Summary", columns)], figure_named=profile)


def smallest_leak(result: "SmallestLeak") -> Page:
    flows, success = 1e3 * result.success.index.to_numpy(), 100 * result.success.to_numpy()
    series = [Series("", flows, success, "line", style.BLUE), Series("Tried", flows, success, "dots", style.BLUE)]
    answer = f"Not even a leak of {flows.max():.3g} L/s was located often enough."
    if result.flow is not None:
        answer = f"The smallest leak that was located often enough is {1e3 * result.flow:.3g} L/s."
        series.append(Series("Smallest", [1e3 * result.flow], None, "rules", style.VERMILION))
    chart = Chart("Simulated leaks that were located", "Flow (L/s)", "Cases (%)", series)
    return Page("The smallest leak", answer, {"success": chart})


def score(result: "Score") -> Page:
    reports = result.reports[result.reports["outcome"] != "outside"]
    times, total = pd.DatetimeIndex(reports["reported"]), reports["euros"].to_numpy(dtype=float).cumsum()
    steps = pd.DatetimeIndex([result.since, *times.repeat(2), result.until])
    series = [Series("", steps, np.r_[0, total].repeat(2), "line", style.GREY)]
    for outcome, name, colour in (("hit", "Hit", style.BLUE), ("false", "False report", style.VERMILION)):
        at = (reports["outcome"] == outcome).to_numpy()
        series.append(Series(name, times[at], total[at], "dots", colour, tips=list(reports["pipe"][at])))
    series.append(Series("Perfect", steps[[0, -1]], [result.perfect] * 2, "dashed", style.INK))
    columns = {"Pipe": list(reports["pipe"]), "Reported": formatting.times(times)}
    columns |= {"Outcome": list(reports["outcome"]), "Distance (m)": formatting.numbers(reports["distance"], ",.0f")}
    columns["Euros"] = formatting.numbers(reports["euros"], ",.0f")
    chart = Chart("The score, report by report", "", "Euros", series)
    return Page("BattLeDIM score", f"{result}.", {"score": chart}, [Table("Reports", columns)])
