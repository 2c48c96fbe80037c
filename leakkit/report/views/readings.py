"""Pages for readings: measured, simulated, or drawn in a Monte Carlo run."""

from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from leakkit._checks import suggest
from leakkit._text import counted
from leakkit.errors import OptionError
from leakkit.report import formatting
from leakkit.report.content import Chart, Page, Table
from leakkit.report.views import parts

if TYPE_CHECKING:
    from leakkit.sampling.montecarlo.result import MonteCarlo
    from leakkit.scada import Scada
    from leakkit.simulation.result import Simulation


def scada(result: "Scada") -> Page:
    readings, times = result.readings, pd.DatetimeIndex(result.readings.index)

    def chart(title: str, labels: list[str]) -> Chart:
        kind = parts.kind_of(labels[0])
        table = parts.unit_of(kind)[0] * readings[labels].rename(columns=parts.element_of)
        return Chart(title, "", parts.axis_label(kind), parts.lines(times, table))

    def figure_named(name: str) -> Chart:
        label = _label(name, list(readings.columns))
        return chart(label, [label])

    kinds = result.sensors.groupby("kind", sort=False).groups
    figures = {kind: chart(f"{kind.capitalize()} readings", list(some)) for kind, some in kinds.items()}
    span = f" from {parts.period_text(times[0], times[-1])}" if len(times) else ""
    answer = f"{counted(len(times), 'row')}{span}. Sensors: {parts.sensor_count(readings.columns)}."
    summary = {"readings": readings.count(), "min": readings.min(), "mean": readings.mean(), "max": readings.max()}
    tables = [parts.sensor_table("Sensors", pd.DataFrame(summary))]
    return Page("Readings", answer, {**figures}, tables, notes=result.notes, figure_named=figure_named)


def simulation(result: "Simulation") -> Page:
    page, flows, leaks = scada(result.scada), 1e3 * result.leak_flows, result.leaks
    figures = {name: replace(chart, title=f"Simulated {chart.title.lower()}") for name, chart in page.figures.items()}
    if flows.size:
        figures["leaks"] = Chart(
            "Simulated leak flows", "", "Flow (L/s)", parts.lines(pd.DatetimeIndex(flows.index), flows)
        )
    columns = {"Leak": formatting.texts(flows.columns), "Flow (L/s)": formatting.numbers(1e3 * leaks["flow"], ",.1f")}
    columns |= parts.time_columns(leaks, "start", "peak", "end")
    answer = f"{page.answer} {counted(len(leaks), 'simulated leak')}."
    tables = [Table("Simulated leaks", columns), *page.tables]
    return replace(page, title="Simulated readings", answer=answer, figures=figures, tables=tables)


def montecarlo(result: "MonteCarlo") -> Page:
    layout = result._layout

    def figure_named(name: str) -> Chart:
        at = layout.labels.index(label := _label(name, layout.labels))
        axis = parts.axis_label(parts.kind_of(label))
        if layout.times is None:
            values = result._store.columns(slice(at, at + 1), result.count)[0]
            return parts.distribution(label, axis, values * layout.scale[at])
        band = result.summary.iloc[at :: len(layout.labels)] * layout.scale[at]
        series = parts.band_and_median(
            layout.times / 3600, band["p05"], band["median"], band["p95"], "5% to 95% of scenarios"
        )
        return Chart(label, "Model time (h)", axis, series)

    answer = f"{counted(result.count, 'simulated scenario')}, read at {counted(len(layout.labels), 'sensor')}."
    if result.acceptance < 1:
        answer += f" Of the demands drawn, {formatting.share(result.acceptance)} agreed with the SCADA."
    table = parts.sensor_table(
        "Sensors" if layout.times is None else "Sensors at the last time",
        result.summary.tail(len(layout.labels)).set_axis(layout.labels),
    )
    failed = [f"{counted(len(result.failed), 'scenario')} failed."] if len(result.failed) else []
    first = {label: figure_named(label) for label in layout.labels[:1]}
    return Page("Monte Carlo run", answer, first, [table], warnings=failed, figure_named=figure_named)


def _label(name: str, labels: list[str]) -> str:
    """The sensor that "kind:ID" or "ID" names."""
    matches = [name] if name in labels else [label for label in labels if parts.element_of(label) == name]
    if len(matches) != 1:
        hint = f" Write {' or '.join(matches)}." if matches else suggest(name, labels)
        raise OptionError(f"{name!r} does not name one of these sensors.{hint}", [name])
    return matches[0]
