"""The result of a Monte Carlo run, and its tables."""

import csv
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from leakkit import _files
from leakkit._json import named, plain
from leakkit._progress import progress
from leakkit._shown import Shown
from leakkit._types import Array, PathLike
from leakkit.sampling.montecarlo.store import MemoryStore

TABLES = ("summary.csv", "readings.csv")
STATISTICS = ("mean", "std", "min", "p05", "median", "p95", "max")
_VALUES_AT_ONCE = 2**23  # of which statistics are taken: a memory budget


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns of a chunk: for each of `times`, each of `labels`.

    Files call the labels `names`, and hold the SI values multiplied by `scale`.
    """

    times: Array | None
    labels: list[str]
    names: list[str]
    scale: Array

    @property
    def index(self) -> pd.Index:
        if self.times is None:
            return pd.Index(self.labels, name="sensor")
        return pd.MultiIndex.from_product([self.times, self.labels], names=["time", "sensor"])


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo(Shown):
    """What sensors read over many demand realisations. A leak's outflow is listed as the sensor "leak:ID".

    Attributes:
        summary: A row per sensor, or per time and sensor, with the columns mean, std, min, p05, median, p95 and max
            (m or m³/s).
        count: The number of scenarios.
        failed: The numbers of the scenarios that have no hydraulic solution. Their readings are NaN.
        acceptance: The share of the realisations that agreed with the SCADA readings. It is 1 without readings.
        rejected: How many did not agree, by cause.
    """

    summary: pd.DataFrame
    count: int
    failed: pd.Index
    acceptance: float
    rejected: pd.Series
    _store: MemoryStore
    _layout: Layout

    def __repr__(self) -> str:
        counts = f"{self.count:,} scenarios of {len(self._layout.labels):,} readings, {len(self.failed):,} failed"
        return f"<MonteCarlo: {counts}, acceptance {self.acceptance:.1%}>"

    @cached_property
    def readings(self) -> pd.DataFrame:
        """A row per scenario, or per scenario and time, and a column per sensor (m or m³/s). Loaded on first use."""
        layout, rows = self._layout, pd.RangeIndex(self.count, name="scenario")
        values = self._store.columns(slice(0, len(self.summary)), self.count).T.reshape(-1, len(layout.labels))
        if layout.times is not None:
            rows = pd.MultiIndex.from_product([rows, layout.times], names=["scenario", "time"])
        return pd.DataFrame(values, rows, pd.Index(layout.labels, name="sensor"), copy=False)

    def to_dict(self) -> dict[str, Any]:
        """What `leakkit montecarlo --json` prints, but for its `files`, in L/s and m."""
        return plain(named(self, "count", "failed", "acceptance", "rejected") | {"summary": summary_table(self)})

    def save(self, folder: PathLike) -> None:
        """Write summary.csv and readings.csv, in L/s and m.

        Args:
            folder: It is made if need be. OptionError is raised if it cannot be written to.
        """
        _files.write_csv(Path(folder, TABLES[0]), summary_table(self))
        layout, first = self._layout, 0
        times = [[]] if layout.times is None else [[time] for time in layout.times.tolist()]
        line = "%d" + ",%d" * len(times[0]) + ",%.7g" * len(layout.names) + "\n"
        with (
            _files.atomic(Path(folder, TABLES[1])) as partial,
            partial.open("w", encoding="utf-8", newline="") as file,
            progress("Writing", self.count) as advance,
        ):
            csv.writer(file, lineterminator="\n").writerow(["scenario", *["time_s"] * len(times[0]), *layout.names])
            for number in sorted(self._store.finished):
                values = self._store.values(number)
                for scenario, rows in enumerate(values.reshape(len(values), len(times), -1) * layout.scale, first):
                    lines = (line % (scenario, *time, *row) for time, row in zip(times, rows.tolist(), strict=True))
                    file.write("".join(lines).replace("nan", ""))
                first += len(values)
                advance(len(values))


def collect(store: MemoryStore, layout: Layout, count: int, chunk_size: int) -> MonteCarlo:
    finished = sorted(store.finished.items())
    failed = [number * chunk_size + row for number, outcome in finished for row in outcome["failed"]]
    tally = pd.DataFrame([outcome["tally"] for _, outcome in finished]).sum()
    width, at_once = len(layout.index), max(_VALUES_AT_ONCE // count, 1)
    blocks = [_statistics(store.columns(slice(at, min(at + at_once, width)), count)) for at in range(0, width, at_once)]
    summary, share = pd.DataFrame(np.vstack(blocks), layout.index, STATISTICS), float(tally["accepted"] / tally.sum())
    rejected = tally.drop("accepted").rename("rejected")
    return MonteCarlo(summary, count, pd.Index(failed, dtype=int, name="scenario"), share, rejected, store, layout)


def summary_table(result: MonteCarlo) -> pd.DataFrame:
    """The summary in L/s and m, with the unit in each sensor's name."""
    layout, n_times = result._layout, len(result.summary) // len(result._layout.labels)
    table = result.summary.mul(np.tile(layout.scale, n_times), axis=0).reset_index()
    return table.assign(sensor=layout.names * n_times).rename(columns={"time": "time_s"})


def _statistics(columns: Array) -> Array:
    """For each row of `columns`, leaving out NaN."""
    has_gaps = np.isnan(columns).any()
    mean, deviation, quantile = (np.nanmean, np.nanstd, np.nanquantile) if has_gaps else (np.mean, np.std, np.quantile)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # one scenario, or a sensor that is always cut off
        moments = [mean(columns, axis=1), deviation(columns, axis=1, ddof=1)]
        return np.vstack([*moments, quantile(columns, [0, 0.05, 0.5, 0.95, 1], axis=1, overwrite_input=True)]).T
