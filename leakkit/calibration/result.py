"""A calibration, and applying it to a network and its readings."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, overload

import numpy as np
import pandas as pd

from leakkit._checks import warn
from leakkit._json import named, plain
from leakkit._shown import Shown
from leakkit._types import PathLike
from leakkit.conditioning.causes import Finding
from leakkit.conditioning.prediction import with_resistance
from leakkit.errors import NetworkError, OptionError
from leakkit.network import Network, edited_text, load, write_inp
from leakkit.network.loading import from_text
from leakkit.network.resetting import with_ordered_settings
from leakkit.scada import Scada
from leakkit.storage.formats import CALIBRATION, CALIBRATION_TABLES
from leakkit.storage.hashing import fingerprint


@dataclass(frozen=True, eq=False)
class Edits:
    """What turns a network into its calibrated one, by ID and in SI."""

    resistance: Mapping[str, float]  # factors
    demands: Mapping[str, list[tuple[float, str | None, str]]]  # each category's base, pattern and name
    patterns: Mapping[str, list[float]]
    statuses: Mapping[str, str]
    # What is added to "head:ID" of a reservoir, or to "setting:ID" or "loss:ID" of a link; see `boundary_label`.
    boundaries: Mapping[str, float]

    def applied(self, net: Network) -> Network:
        model, links, factors = net.model, net.find("pipe", self.resistance), np.ones(len(net.link_ids))
        factors[links] = list(self.resistance.values())
        what, sizes = with_resistance(model, np.log(factors))
        changes: dict[str, Any] = {"demands": self.demands, "patterns": self.patterns}
        changes |= {"statuses": dict(self.statuses), "heads": {}, "minor_losses": {}}
        changes["roughness" if what == "roughness" else "diameters"] = pd.Series(sizes[links], net.link_ids[links])
        settings: dict[str, dict[float, float]] = {}
        for label, change in self.boundaries.items():
            kind, _, name = label.partition(":")
            if kind == "head":
                changes["heads"][name] = model.nodes.elevation[net.find("reservoir", [name])[0]] + change
                continue
            link = net.find("link", [name])[0]
            if kind == "loss" and model.links.is_pipe[link]:
                changes["minor_losses"][name] = model.links.minor_loss[link] + change
            elif kind == "loss" and np.isfinite(model.links.setting[link]):  # unless it has since been shut or opened
                changes["statuses"][name] = model.links.setting[link] + change
            for old in model.working_settings(link):
                if label in (f"setting:{name}", boundary_label(f"setting:{name}", old)):
                    settings.setdefault(name, {})[old] = max(old + change, 0)
                    if old == model.links.setting[link]:
                        changes["statuses"][name] = settings[name][old]
        return from_text(with_ordered_settings(edited_text(net, **changes), net, settings), net.name)


def boundary_label(label: str, stage: float | None) -> str:
    """The label "setting:V" concerns every setting of V, and "setting=45:V" only the one that is 45 in the model."""
    return label if stage is None else label.replace(":", f"={stage:.6g}:", 1)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Shown):
    """A model fitted to readings. Each `deviation` is a standard deviation of the value beside it. Units are SI.

    Attributes:
        net: The calibrated network.
        pipes: Each pipe's group, its resistance as a factor on the model's, and the deviation of that factor's log.
        junctions: Each junction's mean demand `before` and `after`, and the deviation.
        offsets: By sensor, how much too high it reads, and the deviation.
        boundaries: The change in each reservoir's head and each setting, and the deviation. Each setting of a
            valve's schedule has a row, as "setting=45:V". A throttled link's added loss coefficient is "loss:ID".
        flags: What looks wrong: kind ("closed", "open", "throttled", "leak", "elevation", "meter", "boundary" or
            "outflow"), element, probability, size, alternatives (other links that may be the one) and message.
        errors: By sensor, the RMS error on the rows that were left out, `before` and `after` calibration.
        since, until: The first and the last row that was fitted.
        data_findings: What looked wrong in the readings. The file keeps them only as `notes`.
        freedom: How much was fitted, as the rows left out decided: "full", "pipes", "groups", "demands", "measured"
            or "none". A note gives the reason if it is not "full".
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
    data_findings: tuple[Finding, ...] = ()
    freedom: str = "full"
    _edits: Edits = field(kw_only=True)
    _fingerprint: str = field(kw_only=True)  # of the network that was given

    def __repr__(self) -> str:
        before, after = self.pressure_error
        error = f"; pressure error from {before:.3f} to {after:.3f} m" if np.isfinite(after) else ""
        return f"<Calibration of {self.net.name} on {self.fitted_rows:,} rows{error}; flags: {len(self.flags)}>"

    @property
    def pressure_error(self) -> pd.Series:
        """The RMS error (m) of all pressure and head sensors on the rows left out, `before` and `after`."""
        return _rms(self.errors, "pressure:", "head:")

    @property
    def warnings(self) -> tuple[str, ...]:
        """A warning if it made the model worse on the rows left out, as a calibration by an earlier release may."""
        return _harm(self.errors)

    def to_dict(self) -> dict[str, Any]:
        """What `leakkit calibrate --json` prints, in L/s and m."""
        kind, size = self.flags["kind"], self.flags["size"]
        flow, offset = 1e3 * size.where(kind.isin(("leak", "meter", "outflow"))), size.where(kind == "elevation")
        content = {"network": self.net.name} | named(self, "since", "until", "fitted_rows", "left_out_rows")
        content |= {"freedom": self.freedom, "pressure_error_m": self.pressure_error}
        content["mean_demand_lps"] = 1e3 * self.junctions[["before", "after"]].sum()
        sizes = {"flow_lps": flow, "offset_m": offset, "loss_coefficient": size.where(kind == "throttled")}
        content["flags"] = self.flags.drop(columns="size").assign(**sizes)
        content |= named(self, "notes", "warnings", "data_findings")
        return plain(content | {"sensors": sensor_table(self).reset_index()})

    def save(self, path: PathLike) -> None:
        """Write the calibration file, which `calibration=` and `--calibration` take.

        Args:
            path: The file, which is replaced. OptionError is raised if it cannot be written.
        """
        content = vars(self._edits) | vars(self) | {name: records(getattr(self, name)) for name in CALIBRATION_TABLES}
        content |= {"units": "m, m3/s", "network": self.net.name} | plain(named(self, "since", "until"))
        content |= {"fingerprint": self._fingerprint, "calibrated_fingerprint": fingerprint(self.net)}
        CALIBRATION.write(path, content)

    def write_inp(self, path: PathLike) -> None:
        """Write the calibrated network for EPANET. It cannot hold the sensors' offsets.

        Args:
            path: The file, which is replaced. OptionError is raised if it cannot be written.
        """
        write_inp(self.net, path)
        for warning in self.warnings:
            warn(warning)


def read_calibration(path: PathLike, net: Network) -> Calibration:
    """Open a file that `Calibration.save` or `leakkit calibrate --out` wrote.

    Args:
        path: The file.
        net: The network that was calibrated, or the result of that.

    Returns:
        The calibration, with the calibrated network.

    Raises:
        ScadaError: The file is missing, damaged, or from a newer leakkit.
        OptionError: It belongs to another network.

    Example:
        >>> leakkit.calibrate(net, scada, until="2024-01-01 06:00").save("calibration.json")
        >>> calibration = leakkit.read_calibration("calibration.json", net)
    """
    net, content = load(net), CALIBRATION.read(path)
    if (found := fingerprint(net)) not in (content["fingerprint"], content["calibrated_fingerprint"]):
        raise another_network(f"The calibration in {path}", net)
    tables = {name: table(name, content[name]) for name in CALIBRATION_TABLES}
    for name, frame in tables.items():
        if frame.index.has_duplicates:
            raise CALIBRATION.damaged(path, f"{frame.index[frame.index.duplicated()][0]} is repeated in {name}")
    resistance, boundaries = tables["pipes"]["resistance"].to_dict(), tables["boundaries"]["change"].to_dict()
    edits = Edits(resistance, content["demands"], content["patterns"], content["statuses"], boundaries)
    facts = {name: content[name] for name in ("fitted_rows", "left_out_rows", "notes", "freedom")}
    try:
        facts |= {name: pd.Timestamp(content[name]) for name in ("since", "until")}
        net = edits.applied(net) if found == content["fingerprint"] else net
    except (ValueError, KeyError, NetworkError) as cause:
        raise CALIBRATION.damaged(path, cause) from None
    return Calibration(net, **tables, **facts, _edits=edits, _fingerprint=content["fingerprint"])


def sensor_table(result: Calibration) -> pd.DataFrame:
    """Offsets and errors, in the unit of each row."""
    joined = result.offsets.join(result.errors.add_prefix("error_"), how="left")
    units = [{"flow": "L/s", "setting": "SI"}.get(label.partition(":")[0], "m") for label in joined.index]
    return joined.mul([1e3 if unit == "L/s" else 1 for unit in units], axis=0).assign(unit=units)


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
        calibration = read_calibration(calibration, net)
        net = calibration.net
    else:
        raise OptionError(f"calibration must be a file or what calibrate returns; got {type(calibration).__name__}.")
    return net, corrected(scada, calibration.offsets["offset"]) if isinstance(scada, Scada) else scada


def calibration_warnings(calibration: Calibration | PathLike | None) -> tuple[str, ...]:
    """The `warnings` of a calibration that `calibrated` has taken."""
    if calibration is None:
        return ()
    if isinstance(calibration, Calibration):
        return calibration.warnings
    return _harm(table("errors", CALIBRATION.read(calibration)["errors"]))


def _harm(errors: pd.DataFrame) -> tuple[str, ...]:
    what, unit, (before, after) = "pressure", "m", _rms(errors, "pressure:", "head:")
    if np.isnan(before):
        what, unit, (before, after) = "flow", "L/s", 1e3 * _rms(errors, "flow:")
    message = (
        f"This calibration made its model worse: on the rows left out, the {what} error rose from {before:.3g} to "
        f"{after:.3g} {unit}. Calibrate again, or leave the calibration out."
    )
    return (message,) if after > before else ()


def _rms(errors: pd.DataFrame, *kinds: str) -> pd.Series:
    return (errors[errors.index.str.startswith(kinds)] ** 2).mean() ** 0.5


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


def table(name: str, rows: Any) -> pd.DataFrame:
    """One of the tables, from rows of values. The first column is the index, except in the flags."""
    columns = CALIBRATION_TABLES[name]
    types = {key: str if kind is str else object if isinstance(kind, tuple) else float for key, kind in columns.items()}
    frame = pd.DataFrame(list(rows), columns=list(columns), dtype=object).astype(types)
    return frame if name == "flags" else frame.set_index(next(iter(columns)))


def records(frame: pd.DataFrame) -> list[dict[Any, Any]]:
    """A table's rows as the file holds them."""
    frame = frame.reset_index().astype(object)
    return frame.where(frame.notna(), None).to_dict("records")
