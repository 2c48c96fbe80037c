"""What `leakkit check` says of a network and its readings."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from leakkit._checks import first_few
from leakkit._json import plain
from leakkit.conditioning.causes import Finding
from leakkit.conditioning.checks import compare_with_model
from leakkit.conditioning.conditions import operation_notes
from leakkit.conditioning.readings import is_tank_level
from leakkit.conditioning.zones import Zones
from leakkit.epanet.model import DAY
from leakkit.hydraulics.stepping import first_day
from leakkit.network import Network
from leakkit.network.calendar import Moment
from leakkit.network.schedule import pattern_notes, schedule_notes, timer_notes
from leakkit.network.sensors import file_unit, find_sensor, find_sensors
from leakkit.scada import Scada

_HOURS = np.arange(0, DAY, 3600)
_LITRES = 1e3  # in a m³
_BELOW_ZERO = -1e-3  # m, beyond the solver's tolerance


@dataclass(frozen=True, eq=False)
class Summary:
    """`network` and `scada` are in L/s and m, as they are printed."""

    network: dict[str, Any]
    scada: dict[str, Any] | None
    model_findings: tuple[Finding, ...]
    data_findings: tuple[Finding, ...]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        messages = [one.message for one in self.model_findings + self.data_findings]
        return plain(vars(self) | {"findings": messages})


def summarise(net: Network, scada: Scada | None, origin: Moment | None) -> Summary:
    network, of_model = _first_day(net)
    if scada is None:
        return Summary(network, None, of_model, ())
    compared, of_data = compare_with_model(net, scada, origin)
    times = scada.readings.index
    readings = {"rows": len(times), "first": times[0], "last": times[-1], "step_s": _usual_step(times)}
    readings |= {"sensors": [_sensor(net, scada, one) for _, one in compared.iterrows()], "zones": _zones(net, scada)}
    notes = [*scada.notes, *(note for note in operation_notes(net, scada, origin) if note not in schedule_notes(net))]
    return Summary(network, readings | {"set_aside": scada.set_aside, "notes": notes}, of_model, of_data)


def _first_day(net: Network) -> tuple[dict[str, Any], tuple[Finding, ...]]:
    model, junctions, (hours, failure) = net.model, net.junction_ids, first_day(net)
    pressures = [np.where(one.cut_off, np.nan, one.head - model.nodes.elevation) for one in hours]
    findings = [Finding("unsolved", str(failure), tuple(failure.ids))] if failure else []
    pressure = pd.DataFrame(np.array(pressures)[:, : net.n_junctions], columns=junctions)
    demand = pd.Series(net.demands_at(_HOURS).mean(axis=0), junctions)
    cut_off, negative = junctions[pressure.isna().any()], junctions[pressure.min() < _BELOW_ZERO]
    for kind, ids, text in (
        ("cut_off", cut_off, "Closed links cut off {} from every source."),
        ("negative", negative[demand[negative] > 0], "The pressure falls below zero at {}, where there is demand."),
        ("negative", negative[demand[negative] <= 0], "The pressure falls below zero at {}, where there is no demand."),
    ):
        findings += [Finding(kind, text.format(first_few(ids)), tuple(ids))] if len(ids) else []
    findings += [Finding("pattern", note) for note in pattern_notes(net)]
    if not demand.any():
        findings.append(Finding("no_demand", "The model has no demands."))
    if np.isnan(model.nodes.xy).all():
        findings.append(Finding("no_map", "The model has no coordinates, so maps cannot show where pipes lie."))
    return {
        "name": net.name,
        "elements": Counter([*model.nodes.kind.tolist(), *model.links.kind.tolist()]),
        "length_m": model.links.length[model.links.is_pipe].sum(),
        "units": {"flow": net.units.flow, "pressure": net.units.pressure, "length": net.units.length},
        "head_loss": model.options.head_loss,
        "demand_lps": demand.sum() * _LITRES,
        "min_pressure_m": pressure.min().min(),
        "max_pressure_m": pressure.max().max(),
        "cut_off": cut_off,
        "negative_pressure": negative,
        "notes": timer_notes(net),
    }, tuple(findings)


def _sensor(net: Network, scada: Scada, row: pd.Series) -> dict[str, Any]:
    values, (suffix, scale) = scada.readings[row.name].dropna(), file_unit(net, find_sensor(net, str(row.name)))
    means = row[["measured", "modelled", "rms"]].astype(float).fillna({"measured": values.mean()}) * scale
    named = {"sensor": row.name, **row[["kind", "element", "tag", "unit"]]}
    return {**named, "readings": len(values), "step_s": _usual_step(values.index), **means.add_suffix(suffix)}


def _zones(net: Network, scada: Scada) -> list[dict[str, Any]]:
    """Each zone with junctions, largest first: its size, the meters round it, and what keeps its balance open."""
    links, sensors = net.model.links, find_sensors(net, scada.readings.columns)
    meters = np.array([one.index for one in sensors if one.kind == "flow"], dtype=int)
    zones = Zones(net.model, meters, [one.index for one in sensors if is_tank_level(net, one)])
    found = [
        {
            "junctions": inside[: net.n_junctions].sum(),
            "length_m": links.length[links.is_pipe & inside[links.start] & inside[links.end]].sum(),
            "meters": net.link_ids[meters[signs[: len(meters)] != 0]],
            "unmetered": net.node_ids[unmetered],
        }
        for inside, signs, unmetered in zip(zones.member, zones.signs, zones.unmetered, strict=True)
    ]
    return sorted((zone for zone in found if zone["junctions"]), key=lambda zone: -zone["junctions"])


def _usual_step(times: pd.DatetimeIndex) -> float:
    return float((times[1:] - times[:-1]).median().total_seconds()) if len(times) > 1 else np.nan
