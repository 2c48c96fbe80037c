"""A calibration, and applying it to a network and its readings."""

import os
from dataclasses import dataclass, field, replace
from typing import Any, overload

import numpy as np
import pandas as pd

from leakkit._checks import warn
from leakkit._json import named, plain
from leakkit._shown import Shown
from leakkit._types import PathLike
from leakkit.calibration.edits import Edits
from leakkit.conditioning.causes import Finding
from leakkit.errors import NetworkError, OptionError
from leakkit.network import Network, load, write_inp
from leakkit.scada import Scada
from leakkit.storage.formats import CALIBRATION, CALIBRATION_TABLES
from leakkit.storage.hashing import fingerprint


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Shown):
    """A model that has been fitted to readings. Each `deviation` is the standard deviation of the value beside it.

    Attributes:
        net: The calibrated network.
        pipes: For each pipe, its `group`, its `resistance` as a factor on the model's, and the `deviation` of that
            factor's logarithm.
        junctions: For each junction, its mean demand (m³/s) `before` and `after` calibration, and the `deviation`.
        offsets: For each sensor, the `offset` (m or m³/s) by which it reads too high, and the `deviation`.
        boundaries: The `change` in each reservoir's head (m) and each link's setting (SI), and the `deviation`. Each
            setting of a valve's schedule has a row, such as "setting=45:V". The loss coefficient that is added to a
            throttled link is "loss:ID".
        flags: What looks wrong. Each row has a `kind` ("closed", "open", "throttled", "leak", "elevation", "meter",
            "boundary" or "outflow"), the `element`, its `probability`, its `size` (SI), the `alternatives` (other links
            that may be the one) and a `message`.
        errors: For each sensor, the RMS error (m or m³/s) on the rows left out, `before` and `after` calibration.
        since: The time of the first row that was fitted.
        until: The time of the last row that was fitted.
        fitted_rows: The number of rows that were fitted.
        left_out_rows: The number of rows that were left out to judge the fit.
        notes: What was assumed or set aside, and why the `freedom` is not "full" if it is not.
        data_findings: What looked wrong in the readings. A calibration file keeps them only as `notes`.
        freedom: How much was fitted, as the rows left out decided: "full", "pipes", "groups", "demands", "measured"
            or "none".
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
        return _warnings_if_worse(self.errors)

    def to_dict(self) -> dict[str, Any]:
        """What `leakkit calibrate --json` prints, in L/s and m."""
        kind, size = self.flags["kind"], self.flags["size"]
        # A "meter" flag may be on a logged setting, whose offset is no flow.
        is_setting = size == self.offsets["offset"].reindex("setting:" + self.flags["element"]).to_numpy()
        flow = 1e3 * size.where(kind.isin(("leak", "meter", "outflow")) & ~is_setting)
        offset = size.where(kind == "elevation")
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
    return _warnings_if_worse(table("errors", CALIBRATION.read(calibration)["errors"]))


def _warnings_if_worse(errors: pd.DataFrame) -> tuple[str, ...]:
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
