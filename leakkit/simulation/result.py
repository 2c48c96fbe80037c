"""The result of `simulate`, and its files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from leakkit import _files
from leakkit._checks import first_few
from leakkit._json import plain
from leakkit._shown import Shown
from leakkit._types import PathLike
from leakkit.scada import Scada
from leakkit.storage.formats import SIMULATION

FILES = ("scada.csv", "truth.json", "leak_flows.csv")
_FILE_UNITS = {"m": ("_m", 1.0), "m3/s": ("_lps", 1e3), "": ("", 1.0)}  # by SI unit: a name's ending, and the factor


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Shown):
    """Simulated readings and the truth behind them.

    Attributes:
        scada: What the sensors reported, in SI units.
        leaks: A row per leak: its pipe or junction, start, peak, end (NaT if never repaired), flow (the mean while
            at full size, or else the largest reached, in m³/s), volume (m³ lost in the simulated time) and
            position along the pipe.
        leak_flows: Each leak's outflow (m³/s) in the rows of `scada`, with a column per row of `leaks`.
        closed: The pipes that are closed although the model has them open, from the first row.
        settings: The seed and the size of each error.
        throttled: By pipe, the minor loss coefficient of a valve that is nearly shut.
        old_leaks: By pipe, the mean outflow (m³/s) of a leak that runs all the time. The largest comes first.
        changes: A row per change, in the order of time: its kind, element, start, size and the size's SI unit.
    """

    scada: Scada
    leaks: pd.DataFrame
    leak_flows: pd.DataFrame
    closed: tuple[str, ...]
    settings: pd.Series
    throttled: pd.Series
    old_leaks: pd.Series
    changes: pd.DataFrame

    def __repr__(self) -> str:
        rows, sensors = self.scada.readings.shape
        return (
            f"<Simulation: {rows:,} rows of {sensors} sensors; leaks: {first_few(self.leak_flows.columns) or 'none'}>"
        )

    def to_dict(self) -> dict[str, Any]:
        """What `leakkit simulate --json` prints, but for its `files`, in L/s and m."""
        leaks = self.leaks.rename(columns={"flow": "flow_lps", "volume": "volume_m3"})
        leaks["flow_lps"] *= 1e3
        readings = {"rows": len(self.scada.readings), "sensors": self.scada.readings.columns}
        changes = self.changes[["kind", "element", "start"]].copy()
        for unit, (ending, scale) in _FILE_UNITS.items():
            changes[f"size{ending}"] = (self.changes["size"] * scale).where(self.changes["unit"] == unit)
        truth = {"leaks": leaks, "closed": self.closed, "throttled": self.throttled.reset_index()}
        truth |= {"old_leaks": (self.old_leaks * 1e3).reset_index(name="flow_lps"), "changes": changes}
        return plain(readings | truth | {"settings": self.settings})

    def save(self, folder: PathLike) -> None:
        """Write scada.csv, which `read_scada` reads, and the truth: truth.json and leak_flows.csv.

        Args:
            folder: It is made if need be. OptionError is raised if it cannot be written to.
        """
        scada_file, truth_file, flows_file = (Path(folder, name) for name in FILES)
        sensors = self.scada.sensors
        units = [_FILE_UNITS[unit] for unit in sensors["unit"]]
        names = [f"{one.kind}{unit}:{one.element}" for one, (unit, _) in zip(sensors.itertuples(), units, strict=True)]
        _write_rows(scada_file, self.scada.readings * [scale for _, scale in units], names)
        _write_rows(flows_file, self.leak_flows * 1e3, [f"leak_lps:{name}" for name in self.leak_flows.columns])
        SIMULATION.write(truth_file, self.to_dict())


def _write_rows(path: Path, values: pd.DataFrame, names: list[str]) -> None:
    table = values.set_axis(names, axis=1)
    table.insert(0, "time", np.datetime_as_string(values.index.to_numpy(), unit="s"))
    _files.write_csv(path, table, float_format="%.12g")
