"""What `leakkit check` finds in a network and its readings, in SI units."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from leakkit._checks import some
from leakkit._types import Array
from leakkit.conditioning.observed import observed_scenario
from leakkit.epanet.model import DAY
from leakkit.errors import HydraulicError
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.scenario import Scenario, read
from leakkit.hydraulics.stepping import steps
from leakkit.network import Network, graph
from leakkit.network.calendar import Moment, model_seconds
from leakkit.network.sensors import Sensor, find_sensors
from leakkit.scada import Scada, units

_ROWS = 96  # compared with the model, spread over the data
_USUAL_UNITS = ("m", "ft", "bar", "psi", "kPa", "L/s", "m3/h", "gpm", "m3/d", "L/min", "L/h", "m3/s", "ML/d", "mgd")
_FAR_M = 5.0


@dataclass(frozen=True, eq=False)
class NetworkCheck:
    """The model's first day. `lowest` is each junction's lowest pressure, and `demand` its mean demand."""

    cut_off: pd.Index
    negative: pd.Index
    lowest: pd.Series
    highest: pd.Series
    demand: pd.Series
    findings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class ScadaCheck:
    """`sensors` has each one's count of readings, step (s), measured and modelled mean, and RMS difference."""

    sensors: pd.DataFrame
    zones: pd.DataFrame
    findings: tuple[str, ...]


def check_network(net: Network) -> NetworkCheck:
    model, junctions, findings = net.model, net.junction_ids, []
    times, pressures = np.arange(0, DAY, 3600), []
    try:
        for solution in steps(net, times, Scenario()):
            pressures.append(np.where(solution.cut_off, np.nan, solution.head - model.nodes.elevation))
    except HydraulicError as cause:
        if not pressures:
            raise
        findings.append(str(cause))
    pressure = pd.DataFrame(np.array(pressures)[:, : net.n_junctions], columns=junctions)
    demand = pd.Series(net.demands_at(times).mean(axis=0), junctions)
    cut_off, negative = junctions[pressure.isna().any()], junctions[pressure.min() < -1e-3]
    if len(cut_off):
        findings.append(f"Closed links cut off {some(cut_off)} from every source.")
    if len(dry := negative[demand[negative] > 0]):
        findings.append(f"The pressure falls below zero at {some(dry)}, where there is demand.")
    if len(others := negative.difference(dry, sort=False)):
        findings.append(f"The pressure falls below zero at {some(others)}, where there is no demand.")
    if not demand.any():
        findings.append("The model has no demands.")
    if np.isnan(model.nodes.xy).all():
        findings.append("The model has no coordinates, so maps cannot show where pipes lie.")
    return NetworkCheck(cut_off, negative, pressure.min(), pressure.max(), demand, tuple(findings))


def check_scada(net: Network, scada: Scada, origin: Moment | None = None) -> ScadaCheck:
    """Compare the readings with the model, set to each row's tank levels and pump states."""
    rows = scada.aligned()
    rows = rows.iloc[_spread(len(rows))]
    sensors = find_sensors(net, rows.columns)
    measured = rows.to_numpy()
    modelled = _modelled(net, sensors, measured, model_seconds(net, scada.clock(rows.index), origin))
    both = np.isfinite(measured + modelled)
    ours, theirs = (pd.DataFrame(np.where(both, one, np.nan), columns=rows.columns) for one in (modelled, measured))
    table = scada.sensors.assign(
        readings=scada.readings.count(),
        step=[usual_step(column.dropna().index) for _, column in scada.readings.items()],
        measured=theirs.mean().fillna(scada.readings.mean()),
        modelled=ours.mean(),
        rms=((theirs - ours) ** 2).mean() ** 0.5,
    )
    zones = metered_zones(net, sensors)
    findings = [hint for sensor in sensors if (hint := _hint(net, sensor, table.loc[sensor.label]))]
    if not table["kind"].isin(("pressure", "head", "flow")).any():
        findings.append("There is no pressure or flow sensor, so no leak can be located.")
    return ScadaCheck(table, zones, tuple(findings))


def metered_zones(net: Network, sensors: list[Sensor]) -> pd.DataFrame:
    """A row per zone with junctions: its size, the meters round it, and what keeps its water balance open."""
    model, links, nodes = net.model, net.model.links, net.model.nodes
    meters = np.array([sensor.index for sensor in sensors if sensor.kind == "flow"], dtype=int)
    gauged = [sensor.index for sensor in sensors if not sensor.on_link]
    unknown = np.setdiff1d(
        np.arange(len(nodes.id))[net.n_junctions :], [at for at in gauged if nodes.kind[at] == "tank"]
    )
    zone, rows = graph.zones(model, meters), []
    crossing = meters[zone[links.start[meters]] != zone[links.end[meters]]]
    for label in np.unique(zone[: net.n_junctions]):
        inside = zone == label
        length = links.length[links.is_pipe & inside[links.start] & inside[links.end]].sum()
        around = crossing[inside[links.start[crossing]] | inside[links.end[crossing]]]
        sources = unknown[inside[unknown]]
        rows.append((inside[: net.n_junctions].sum(), length, list(net.link_ids[around]), list(net.node_ids[sources])))
    table = pd.DataFrame(rows, columns=["junctions", "length", "meters", "unmetered"])
    return table.sort_values("junctions", ascending=False, kind="stable", ignore_index=True)


def usual_step(times: pd.DatetimeIndex) -> float:
    return float((times[1:] - times[:-1]).median().total_seconds()) if len(times) > 1 else np.nan


def _spread(size: int) -> Array:
    """Rows at golden-ratio spacing, which cannot fall into step with the time of day."""
    if size <= _ROWS:
        return np.arange(size)
    return np.unique((np.arange(_ROWS) * (5**0.5 - 1) / 2 % 1 * size).astype(int))


def _modelled(net: Network, sensors: list[Sensor], measured: Array, times: Array) -> Array:
    modelled = np.full(measured.shape, np.nan)
    for at, (row, time) in enumerate(zip(measured, times, strict=True)):
        try:
            solution = engine(net).solve(observed_scenario(net, sensors, row, Scenario(time)), accuracy=1e-4)
        except HydraulicError:
            continue
        modelled[at] = read(net.model, solution, sensors)
    is_input = [
        one.kind in ("status", "setting") or (not one.on_link and one.index >= net.n_junctions) for one in sensors
    ]
    modelled[:, is_input] = np.nan
    return modelled


def _hint(net: Network, sensor: Sensor, row: pd.Series) -> str | None:
    """Why a sensor's mean may be far from the model's."""
    measured, modelled, is_flow = row["measured"], row["modelled"], sensor.kind in ("flow", "demand")
    # A mean near zero, as of a flow that reverses, gives no ratio to judge by.
    if not abs(modelled) > 0 or row["rms"] > 3 * abs(measured - modelled):
        return None
    ratio, factors = measured / modelled, units.factors(net, sensor)
    if (0.6 < ratio < 1 / 0.6) if is_flow else abs(measured - modelled) < _FAR_M:
        return None
    written = factors.get(row["unit"], 1.0)
    text = f"{row['tag']} reads {measured / written:.4g} {row['unit']} where the model gives {modelled / written:.4g}."
    if is_flow and 0.6 < -ratio < 1 / 0.6:
        return f"{text} The meter may face against the direction of {sensor.element} in the model."
    if sensor.kind == "pressure" and abs(measured - net.model.nodes.elevation[sensor.index] - modelled) < _FAR_M:
        return f"{text} It looks like a head; if so, name it head:{sensor.element}."
    misfit = {
        name: abs(np.log(ratio * factors[name] / written)) for name in _USUAL_UNITS if name in factors and ratio > 0
    }
    fitting = [name for name in sorted(misfit, key=misfit.__getitem__) if misfit[name] < (0.25 if is_flow else 0.1)]
    if fitting := [name for name in fitting if name != row["unit"]]:
        return f"{text} It looks like {' or '.join(fitting)}; if so, give --unit {sensor.label}={fitting[0]}."
    return f"{text} Check the element it is mapped to{'' if is_flow else ', and its elevation'}."
