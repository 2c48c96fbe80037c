"""Pages for a network and its solved states."""

from typing import Any

import numpy as np
import pandas as pd

from leakkit._text import counted
from leakkit.errors import OptionError
from leakkit.hydraulics import Batch, Comparison, Run, State
from leakkit.network import Network
from leakkit.network.sensors import find_sensor
from leakkit.report import formatting, style
from leakkit.report.content import Chart, Features, Figure, Layer, Map, Page, Series
from leakkit.report.views import parts


def network(net: Network) -> Page:
    links, first = net.links, len(net.node_ids)
    pumps, is_pipe = (links["kind"] == "pump").to_numpy(), net.model.links.is_pipe
    layers = [
        Layer("Pump", first + np.flatnonzero(pumps), "triangle", style.VERMILION),
        Layer("Valve", first + np.flatnonzero(~pumps & ~is_pipe), "diamond", style.BLUE),
        parts.source_layer(net),
    ]
    rows = links.rename(columns={"length": "length_m", "diameter": "diameter_m"}).drop(columns="roughness")
    size = f"{counted(len(net.pipe_ids), 'pipe')}, {links['length'].sum() / 1e3:,.1f} km long"
    return Page(
        title=f"Network {formatting.file_name(net.name)}",
        answer=f"{counted(net.n_junctions, 'junction')} and {size}.",
        figures={"map": Map(net, "Map of the network", layers)},
        extra={
            "elevation": _node_map(net, "Elevation", net.nodes["elevation"], "m"),
            "diameter": _link_map(net, "Diameter", 1e3 * links["diameter"][is_pipe], "mm"),
        },
        net=net,
        features=Features(rows.reset_index(), first + np.arange(len(links))),
    )


def state(result: State) -> Page:
    net = result.net
    pressure = result.pressure.iloc[: net.n_junctions]
    cut_off = pressure.isna().sum()
    answer = "No junction has a pressure."
    if pressure.notna().any():
        lowest, highest = pressure.idxmin(), pressure.idxmax()
        answer = f"Pressures run from {pressure[lowest]:.1f} m at {lowest} to {pressure[highest]:.1f} m at {highest}."
    if len(result.leaks):
        answer += f" Leaks lose {1e3 * result.leaks.sum():.1f} L/s."
    return Page(
        title=f"{formatting.file_name(net.name)} at model time {result.time / 3600:,.6g} h",
        answer=answer,
        warnings=[f"{counted(cut_off, 'junction')} cut off from every source."] if cut_off else [],
        figures={"pressure": _node_map(net, "Pressure", pressure, "m")},
        extra={
            "head": _node_map(net, "Head", result.head, "m"),
            "demand": _node_map(net, "Demand", 1e3 * result.demand, "L/s", is_skewed=True),
            "flow": _link_map(net, "Flow, in either direction", 1e3 * result.flow.abs(), "L/s", is_skewed=True),
        },
        net=net,
    )


def run(result: Run) -> Page:
    net, hours = result.net, result.head.index.to_numpy() / 3600
    pressure, tanks = _of_kind(net, result.pressure, "junction"), _of_kind(net, result.pressure, "tank")

    def chart(title: str, kind: str, series: list[Series]) -> Chart:
        return Chart(title, "Model time (h)", parts.axis_label(kind), series)

    def figure_named(name: str) -> Chart:
        kind, element, values = _column(result, name)
        return chart(f"{kind.capitalize()} at {element}", kind, parts.lines(hours, values.to_frame()))

    figures: dict[str, Figure] = {}
    if pressure.size:
        band = parts.band_and_median(
            hours, pressure.min(axis=1), pressure.median(axis=1), pressure.max(axis=1), "Range of all junctions"
        )
        figures["pressure"] = chart("Pressure over time", "pressure", band)
    for kind, table in {"level": tanks, "leak": result.leaks, "flow": result.flow}.items():
        if table.size:
            series = parts.lines(hours, parts.unit_of(kind)[0] * table)
            figures[f"{kind}s"] = chart(f"{kind.capitalize()}s over time", kind, series)
    answer = f"The run covers {hours[-1]:,.6g} h, in {counted(len(hours), 'row')}." + _pressure_span(pressure)
    return Page(f"A run of {formatting.file_name(net.name)}", answer, figures, net=net, figure_named=figure_named)


def batch(result: Batch) -> Page:
    net, figures = result.net, dict[str, Figure]()
    pressure = _of_kind(net, result.pressure, "junction")

    def figure_named(name: str) -> Chart:
        kind, element, values = _column(result, name)
        return parts.distribution(f"{kind.capitalize()} at {element}", parts.axis_label(kind), values)

    if pressure.shape[1]:
        figures["spread"] = _node_map(net, "Standard deviation of pressure", pressure.std(ddof=0), "m")
        figures["pressure"] = _node_map(net, "Mean pressure", pressure.mean(), "m")
    if result.flow.shape[1]:
        flow = 1e3 * result.flow.mean().abs()
        figures["flow"] = _link_map(net, "Mean flow, in either direction", flow, "L/s", is_skewed=True)
    failed = [f"{counted(len(result.failures), 'scenario')} failed. The first: {one}" for one in result.failures[:1]]
    answer = f"The batch has {counted(len(result.head), 'scenario')}."
    if by_epanet := result.by_epanet.sum():
        answer += f" EPANET solved {by_epanet:,} of them in place of the fast solver."
    answer += _pressure_span(pressure)
    return Page(
        f"A batch on {formatting.file_name(net.name)}",
        answer,
        figures,
        warnings=failed,
        net=net,
        figure_named=figure_named,
    )


def comparison(result: Comparison) -> Page:
    head, flow = 1e3 * result.head, 1e3 * result.flow
    answer = f"In {counted(result.scenarios, 'scenario')}, heads are within {formatting.number(head.max())} mm"
    figures = {
        "head": parts.distribution("Heads against EPANET's", "Largest difference (mm)", head, "Nodes"),
        "flow": parts.distribution("Flows against EPANET's", "Largest difference (L/s)", flow, "Links"),
    }
    return Page(
        "Comparison with EPANET", f"{answer} and flows within {formatting.number(flow.max())} L/s of EPANET's.", figures
    )


def _of_kind(net: Network, table: pd.DataFrame, kind: str) -> pd.DataFrame:
    return table.loc[:, net.model.nodes.kind[net.find("node", table.columns)] == kind]


def _pressure_span(pressure: pd.DataFrame) -> str:
    low, high = pressure.min().min(), pressure.max().max()
    return f" Pressures run from {low:.1f} to {high:.1f} m." if pd.notna(low) else ""


def _column(result: Any, name: str) -> tuple[str, str, pd.Series]:
    """A sensor's kind, element and values as they are shown."""
    sensor = find_sensor(result.net, name)
    table = getattr(result, "pressure" if sensor.kind == "level" else sensor.kind, pd.DataFrame())
    if sensor.element not in table:
        raise OptionError(f"This result does not hold {sensor.label}.", [name])
    values = table.loc[:, [sensor.element]].iloc[:, 0]
    return sensor.kind, sensor.element, parts.unit_of(sensor.kind)[0] * values


def _node_map(net: Network, title: str, values: pd.Series, unit: str, *, is_skewed: bool = False) -> Map:
    places = net.find("node", values.index)
    is_junction = places < net.n_junctions
    return parts.value_map(net, title, places[is_junction], values[is_junction], unit, is_skewed)


def _link_map(net: Network, title: str, values: pd.Series, unit: str, *, is_skewed: bool = False) -> Map:
    return parts.value_map(net, title, parts.link_places(net, values.index), values, unit, is_skewed)
