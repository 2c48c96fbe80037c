"""Why a sensor's readings may be far from the model's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from leakkit._checks import first_few
from leakkit._text import counted
from leakkit._types import Array
from leakkit.network import Network, graph
from leakkit.network.sensors import Sensor, find_sensors
from leakkit.scada import units

_USUAL_UNITS = ("m", "ft", "bar", "psi", "kPa", "L/s", "m3/h", "gpm", "m3/d", "L/min", "L/h", "m3/s", "ML/d", "mgd")
_REGULATORS = ("pump", "prv", "psv", "pbv", "fcv")
# How far an uncalibrated model may be from a sound sensor. All are our estimates.
MAX_HEAD_DIFFERENCE = 5.0  # m
MIN_FLOW_RATIO = 0.6  # of the smaller mean to the larger
_MAX_UNIT_LOG_RATIO = {"flow": 0.25, "head": 0.1}  # the log ratio to the model within which another unit fits
_MAX_SCATTER_RATIO = 3.0  # RMS difference over mean difference, beyond which the means say nothing
_MAX_SIGN_RMS_RATIO = 0.4  # the RMS difference with other signs, over that as read
_MIN_SIGN_ROWS, _MIN_REVERSE_SHARE = 8, 0.1  # rows that show a sign, and the share in which the model runs each way
_MAX_STEADY_SHARE = 0.25  # of a difference, by which it may vary and still be a fixed offset


@dataclass(frozen=True)
class Finding:
    """Something to look into in the model or the readings. docs/guides/check.md lists the kinds.

    Attributes:
        kind: What is suspected, such as "unit" or "reversed".
        message: The finding in words, with what to do about it.
        ids: The sensors or junctions concerned.
        units: For the kind "unit", those that would fit, best first.
    """

    kind: str
    message: str
    ids: tuple[str, ...] = ()
    units: tuple[str, ...] = ()


class Diagnosis:
    """Names the likely cause where a sensor's readings are far from the model's.

    Args:
        table: By sensor: its `tag` and `unit`, whether the user `stated` that unit, the `measured` and the `modelled`
            mean, and their `rms` difference.
        measured, modelled: Rows × sensors, with the same gaps.
    """

    def __init__(self, net: Network, table: pd.DataFrame, measured: pd.DataFrame, modelled: pd.DataFrame) -> None:
        self._net, self._table, self._measured, self._modelled = net, table, measured, modelled

    def cause(self, sensor: Sensor) -> Finding | None:
        """The finding for `sensor`, or None if it is near the model."""
        row, ids = self._table.loc[sensor.label], (sensor.label,)
        measured, modelled, is_flow = row["measured"], row["modelled"], sensor.kind in ("flow", "demand")
        if not abs(modelled) > 0:
            return None
        factors = units.factors(self._net, sensor)
        written = factors.get(row["unit"], 1.0)
        text = (
            f"{row['tag']} reads {measured / written:.4g} {row['unit']} where the model gives {modelled / written:.4g}."
        )
        if is_flow and (sign := self._sign_fault(sensor)):
            return Finding(sign[0], f"{text} {sign[1]}", ids)
        ratio = measured / modelled
        is_near = (
            MIN_FLOW_RATIO < ratio < 1 / MIN_FLOW_RATIO if is_flow else abs(measured - modelled) < MAX_HEAD_DIFFERENCE
        )
        if is_flow:  # a mean near 0, of a flow that runs both ways, is far from any other as a ratio
            size = _rms(self._modelled[sensor.label].dropna().to_numpy())
            is_near |= abs(measured - modelled) < (1 - MIN_FLOW_RATIO) * size and abs(modelled) < size / 2
        if is_near or row["rms"] > _MAX_SCATTER_RATIO * abs(measured - modelled):
            return None
        elevation = self._net.model.nodes.elevation[sensor.index] if sensor.kind == "pressure" else np.nan
        if abs(measured - elevation - modelled) < MAX_HEAD_DIFFERENCE:
            return Finding("head", f"{text} It looks like a head; if so, name it head:{sensor.element}.", ids)
        # Other units are tested by equation 15 in docs/methods/conditioning.md.
        others = [name for name in _USUAL_UNITS if name in factors and name != row["unit"] and ratio > 0]
        misfit = {name: abs(np.log(ratio * factors[name] / written)) for name in others if not row["stated"]}
        limit = _MAX_UNIT_LOG_RATIO["flow" if is_flow else "head"]
        if fitting := tuple(name for name in sorted(misfit, key=misfit.__getitem__) if misfit[name] < limit):
            advice = f"It looks like {' or '.join(fitting)}; if so, give --unit {sensor.label}={fitting[0]}."
            return Finding("unit", f"{text} {advice}", ids, fitting)
        return Finding("far", f"{text} {self._flow_advice(sensor) if is_flow else self._pressure_advice(sensor)}", ids)

    def _sign_fault(self, sensor: Sensor) -> tuple[str, str] | None:
        """The kind and the advice, if the meter seems to log no sign or the opposite one.

        A flow that runs both ways has a mean near 0, so the rows are compared as well as the means.
        """
        row = self._table.loc[sensor.label]
        measured, modelled = (table[sensor.label].dropna().to_numpy() for table in (self._measured, self._modelled))
        limit = _MAX_SIGN_RMS_RATIO * row["rms"] if len(measured) >= _MIN_SIGN_ROWS else 0.0
        size = _rms(modelled)
        runs_both_ways = min(np.mean(modelled > size / 2), np.mean(modelled < -size / 2)) >= _MIN_REVERSE_SHARE
        if runs_both_ways and measured.min() >= 0:
            fits = min(_rms(measured - one) for one in (np.abs(modelled), modelled.clip(0), -modelled.clip(max=0)))
            if fits < limit:
                return "unsigned", (
                    "It never reads below 0, but in the model the flow runs both ways, so the meter may be unsigned. "
                    "Export the flow with its sign, or leave it out with --ignore (ignore=)."
                )
        is_opposite = MIN_FLOW_RATIO < -row["measured"] / row["modelled"] < 1 / MIN_FLOW_RATIO
        is_opposite &= not runs_both_ways and row["rms"] <= _MAX_SCATTER_RATIO * abs(row["measured"] - row["modelled"])
        if is_opposite or _rms(measured + modelled) < limit:
            return "reversed", (
                f"The meter may face against the direction of {sensor.element} in the model; if so, give it a factor "
                "of -1 in the sensor table (--sensors)."
            )
        return None

    def _flow_advice(self, sensor: Sensor) -> str:
        row = self._table.loc[sensor.label]
        if row["measured"] / row["modelled"] < 0:
            first = "The sign differs too: a factor of -1 in the sensor table (--sensors) turns a meter round. "
        else:
            first = ""
        model = "demand there" if sensor.kind == "demand" else "demands and valves"
        return f"{first}Check the model's {model}, the element that the meter is mapped to, and its scaling."

    def _pressure_advice(self, sensor: Sensor) -> str:
        """A wrong setting moves a whole zone, a wrong head loss grows with the flow, and a wrong height is steady."""
        links, zone = self._net.model.links, self._zones[sensor.index]
        differences = self._measured - self._modelled
        own, means = differences[sensor.label].dropna(), differences.mean().dropna()
        feeds = np.flatnonzero(np.isin(links.kind, _REGULATORS) & (self._zones[links.end] == zone))
        if len(valves := [at for at in feeds if links.kind[at] == "prv" and links.end[at] == sensor.index]):
            return f"That is the outlet of {self._net.link_ids[valves[0]]}, so check the valve's setting in the model."
        loggers = [one for one in find_sensors(self._net, means.index) if one.kind in ("pressure", "head")]
        near = means[[one.label for one in loggers if one != sensor and self._zones[one.index] == zone]]
        alike = int((near / own.mean() > 1 / 2).sum())
        shared = f", as at {counted(alike, 'other sensor')} in its pressure zone" if alike else ""
        if own.std() > _MAX_STEADY_SHARE * abs(own.mean()):
            side = "more" if own.mean() > 0 else "less"
            return (
                f"The difference changes through the day{shared}, so the model probably loses "
                f"{side} head than the network: check its valves, pipes and demands on the way there."
            )
        if 2 * alike > len(near):
            what = f"the setting of {first_few(self._net.link_ids[feeds])}" if len(feeds) else "the head of its source"
            return f"Most sensors in its pressure zone differ the same way, so check {what} in the model."
        return (
            "The difference is steady, so check the node that it is mapped to, and its elevation. An offset in the "
            "sensor table (--sensors) allows for the height of a logger."
        )

    @cached_property
    def _zones(self) -> Array:
        """Each node's pressure zone."""
        model = self._net.model
        return graph.zones(model, np.flatnonzero(np.isin(model.links.kind, _REGULATORS)))


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
