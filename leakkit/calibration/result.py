"""A calibration, and applying it to a network and its readings."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, overload

import numpy as np
import pandas as pd

from leakkit._shown import Shown
from leakkit._types import Array, PathLike
from leakkit.conditioning.prediction import with_resistance
from leakkit.errors import OptionError
from leakkit.network import Network, edited_text, load, write_inp
from leakkit.network.loading import from_text
from leakkit.scada import Scada


@dataclass(frozen=True, eq=False)
class Edits:
    """What turns a network into its calibrated one, by ID and in SI."""

    resistance: Mapping[str, float]  # factors
    demands: Mapping[str, list[tuple[float, str | None, str]]]  # each category's base, pattern and name
    patterns: Mapping[str, list[float]]
    statuses: Mapping[str, str]
    boundaries: Mapping[str, float]  # what is added to "head:ID" of a reservoir or "setting:ID" of a link

    def applied(self, net: Network) -> Network:
        model, links, factors = net.model, net.find("pipe", self.resistance), np.ones(len(net.link_ids))
        factors[links] = list(self.resistance.values())
        what, sizes = with_resistance(model, np.log(factors))
        changes: dict[str, Any] = {"demands": self.demands, "patterns": self.patterns}
        changes |= {"statuses": dict(self.statuses), "heads": {}}
        changes["roughness" if what == "roughness" else "diameters"] = pd.Series(sizes[links], net.link_ids[links])
        for label, change in self.boundaries.items():
            kind, _, name = label.partition(":")
            if kind == "head":
                changes["heads"][name] = model.nodes.elevation[net.find("reservoir", [name])[0]] + change
            elif np.isfinite(setting := model.links.setting[net.find("link", [name])[0]]):
                changes["statuses"][name] = max(setting + change, 0)
        return from_text(edited_text(net, **changes), net.name)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Shown):
    """A model fitted to readings. Each `deviation` is a standard deviation of the value beside it. Units are SI.

    Attributes:
        net: The calibrated network.
        pipes: Each pipe's group, its resistance as a factor on the model's, and the deviation of that factor's log.
        junctions: Each junction's mean demand `before` and `after`, and the deviation.
        offsets: By sensor, how much too high it reads, and the deviation.
        boundaries: The change in each reservoir's head and each fixed setting, and the deviation.
        flags: What looks wrong: kind ("closed", "open", "leak", "elevation", "meter", "boundary" or "outflow"),
            element, probability, size, alternatives (other pipes that may be the one) and message.
        errors: By sensor, the RMS error on the rows that were left out, `before` and `after` calibration.
        since, until: The first and the last row that was fitted.
    """

    net: Network
    pipes: pd.DataFrame
    junctions: pd.DataFrame
    offsets: pd.DataFrame
    boundaries: pd.DataFrame
    flags: pd.DataFrame
    errors: pd.DataFrame
    since: pd.Timestamp
    until: pd.Timestamp
    fitted_rows: int
    left_out_rows: int
    notes: tuple[str, ...]
    _edits: Edits = field(kw_only=True)
    _fingerprint: str = field(kw_only=True)  # of the network that was given

    def __repr__(self) -> str:
        before, after = self.pressure_error
        error = f"; pressure error from {before:.3f} to {after:.3f} m" if np.isfinite(after) else ""
        return f"<Calibration of {self.net.name} on {self.fitted_rows:,} rows{error}; flags: {len(self.flags)}>"

    @property
    def pressure_error(self) -> pd.Series:
        """The RMS error (m) of all pressure and head sensors on the rows left out, `before` and `after`."""
        return (self.errors[self.errors.index.str.startswith(("pressure:", "head:"))] ** 2).mean() ** 0.5

    def save(self, path: PathLike) -> None:
        """Write the calibration file, which `calibration=` and `--calibration` take."""
        from leakkit.calibration.file import save

        save(self, path)

    def write_inp(self, path: PathLike) -> None:
        """Write the calibrated network for EPANET. It cannot hold the sensors' offsets."""
        write_inp(self.net, path)


@overload
def calibrated(net: Network, scada: Scada, calibration: Calibration | PathLike | None) -> tuple[Network, Scada]: ...
@overload
def calibrated(net: Network, scada: None, calibration: Calibration | PathLike | None) -> tuple[Network, None]: ...
def calibrated(net: Network, scada: Any, calibration: Calibration | PathLike | None) -> tuple[Network, Any]:
    """The calibrated network, and the readings without their offsets. With no calibration, both stay as they are.

    `net` is the network that was calibrated, or the result of that. Any other is refused.
    """
    net = load(net)
    if calibration is None:
        return net, scada
    if isinstance(calibration, Calibration):
        if fingerprint(net) == calibration._fingerprint:
            net = calibration._edits.applied(net)
        elif fingerprint(net) != fingerprint(calibration.net):
            raise another_network("The calibration", net)
    elif isinstance(calibration, str | os.PathLike):
        from leakkit.calibration.file import read_calibration

        calibration = read_calibration(calibration, net)
        net = calibration.net
    else:
        raise OptionError(f"calibration must be a file or what calibrate returns; got {type(calibration).__name__}.")
    return net, corrected(scada, calibration.offsets["offset"]) if isinstance(scada, Scada) else scada


def another_network(source: str, net: Network) -> OptionError:
    return OptionError(
        f"{source} is for another network than {net.name}, or for one with other pipes, elevations, demands or "
        "patterns. Calibrate this network, or give the one that was calibrated."
    )


def corrected(scada: Scada, offsets: pd.Series) -> Scada:
    readings = scada.readings.copy()
    for label, offset in offsets[offsets.index.isin(readings.columns)].items():
        # A meter on a stopped pump reads 0 whatever its error.
        moving = readings[label].abs() > abs(offset) if label.startswith("flow:") else True
        readings[label] -= offset * moving
    return replace(scada, readings=readings)


def fingerprint(net: Network) -> str:
    """A hash of what a calibration depends on. Order, comments, coordinates, statuses and controls do not count.

    Calibration files hold it, so it must never change.
    """
    model = net.model
    nodes, links, demands, names = model.nodes, model.links, model.demands, np.array(model.nodes.id)
    patterns = np.array([*model.pattern_ids, ""])
    sizes = map(_digits, (links.length, links.diameter, links.roughness * links.is_pipe))
    parts: list[Iterable[Any]] = [
        zip(nodes.id, nodes.kind, _digits(nodes.elevation), strict=True),
        zip(links.id, links.kind, names[links.start], names[links.end], *sizes, strict=True),
        zip(names[demands.node], patterns[demands.pattern], _digits(demands.base), strict=True),
        ((patterns[at], *_digits(model.patterns[at])) for at in set(demands.pattern.tolist()) - {-1}),
        [(model.options.head_loss, str(model.times.pattern_step), str(model.times.pattern_start))],
    ]
    return hashlib.sha256(json.dumps([sorted(part) for part in parts]).encode()).hexdigest()


def _digits(values: Array) -> list[str]:
    # The odd factor keeps round numbers off the edges of rounding, where a platform's last bit would decide.
    return [f"{value + 0.0:.6g}" for value in (values * 1.000000012345).tolist()]
