"""A stored experiment, and the sign test's error ratios in it (Jahanpour's thesis, 5.4 to 5.7)."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from leakkit._checks import number, suggest
from leakkit._shown import Shown
from leakkit._types import Array, PathLike
from leakkit.detection.published.sign.schedule import Schedule
from leakkit.detection.published.sign.statistics import SIGNIFICANCE, p_value
from leakkit.errors import OptionError
from leakkit.network import Network

Names = Iterable[str] | str
_FEWEST_PAIRS = 5  # the thesis's shortest schedule


@dataclass(frozen=True, eq=False, repr=False)
class Experiment(Shown):
    """Simulated scenarios with and without a leak, and which of their pressures were below the no-leak median.

    The methods take any of its sensors, and any schedule within its hours and nights. By default they use all.

    Attributes:
        network: The network's name.
        settings: The arguments of `run_experiment` that made it, in SI.
        sensors: The junctions whose pressure was observed.
        scenarios: The junction of each one's leak (`site`, "" for none) and its mean `leak_flow` (m³/s). That is
            NaN for a scenario with no hydraulic solution, which no ratio counts.
    """

    network: str
    settings: Mapping[str, Any]
    sensors: pd.Index
    scenarios: pd.DataFrame
    _fingerprint: str = field(kw_only=True)
    _below: Array = field(kw_only=True)  # scenarios × sensors × bytes, a bit for each hour of each night
    _counts: Array = field(kw_only=True)  # scenarios × bytes: whether the pair could be matched

    def __repr__(self) -> str:
        leaks, nights = int((self.scenarios["site"] != "").sum()), self.settings["nights"]
        counts = f"{leaks:,} scenarios with a leak and {len(self.scenarios) - leaks:,} without"
        return f"<Experiment on {self.network}: {counts}; {len(self.sensors):,} sensors, {nights} nights>"

    def p_values(
        self,
        sensors: Names | None = None,
        *,
        hours: Sequence[int] | None = None,
        interval: int = 1,
        nights: int | None = None,
    ) -> pd.DataFrame:
        """The sign test's p-value for each solved scenario (rows) and sensor (columns)."""
        columns = _places("sensor", self.sensors, sensors)
        solved, used = self.scenarios["leak_flow"].notna().to_numpy(), self._bits(self._within(hours, interval, nights))
        below = np.bitwise_count(self._below[:, columns] & used).sum(axis=2, dtype=np.int16)[solved]
        pairs, rows = np.unique(np.bitwise_count(self._counts & used).sum(axis=1)[solved], return_inverse=True)
        table = p_value(np.minimum(np.arange(below.max(initial=0) + 1), pairs[:, None] + 1), pairs[:, None])
        return pd.DataFrame(table[rows[:, None], below], self.scenarios.index[solved], self.sensors[columns])

    def ratios(
        self,
        sensors: Names | None = None,
        *,
        hours: Sequence[int] | None = None,
        interval: int = 1,
        nights: int | None = None,
        significance: float = SIGNIFICANCE,
        sites: Names | None = None,
    ) -> pd.Series:
        """The `false_positive` and `false_negative` ratios of a fleet that alarms when any of its sensors does.

        `sites` limits the leaks to those at these junctions. A ratio with no scenarios to count is NaN.
        """
        limit = number("significance", significance, 0, 1, above=True)
        alarm = (self.p_values(sensors, hours=hours, interval=interval, nights=nights) < limit).any(axis=1)
        site = self.scenarios["site"][alarm.index]
        known = pd.Index(self.scenarios["site"].unique()).drop("", errors="ignore")
        wanted = known[_places("leak site", known, sites)]
        return pd.Series(
            {"false_positive": alarm[site == ""].mean(), "false_negative": (~alarm[site.isin(wanted)]).mean()}
        )

    def schedules(
        self,
        sensors: Names | None = None,
        *,
        hours: Sequence[int] | None = None,
        intervals: Iterable[int] = (1, 2, 3),
        significance: float = SIGNIFICANCE,
        sites: Names | None = None,
    ) -> pd.DataFrame:
        """The ratios for each of `intervals` and each number of nights that gives at least five pairs.

        `non_dominated` marks the schedules that no other beats on one ratio without losing on the other, and
        `nearest_ideal` the one nearest to no errors at all; of equals, the one with the fewest pairs.
        """
        sensors, sites = _listed(sensors), _listed(sites)
        lengths = range(1, self.settings["nights"] + 1)
        every = [self._within(hours, interval, nights) for interval in dict.fromkeys(intervals) for nights in lengths]
        if not every:
            raise OptionError("intervals must hold at least one interval.")
        rows = []
        for one in [one for one in every if one.n_pairs >= _FEWEST_PAIRS] or every:
            plan: dict[str, Any] = {"interval": one.interval, "nights": one.nights}
            ratios = self.ratios(sensors, hours=hours, significance=significance, sites=sites, **plan)
            rows.append({**plan, "pairs": one.n_pairs, **ratios})
        table = pd.DataFrame(rows)
        errors = table[["false_positive", "false_negative"]].fillna(0).to_numpy()
        nearest = np.lexsort((table["pairs"], np.hypot(*errors.T)))[0]
        beaten = ((errors[:, None] >= errors).all(axis=2) & (errors[:, None] > errors).any(axis=2)).any(axis=1)
        return table.assign(non_dominated=~beaten, nearest_ideal=table.index == nearest)

    def save(self, path: PathLike) -> None:
        """Write a file that `read_experiment` opens, in this and every later release."""
        from leakkit.detection.published.experiment.file import write_experiment

        write_experiment(self, path)

    def _within(self, hours: Sequence[int] | None, interval: int, nights: int | None) -> Schedule:
        first, last = self.settings["hours"]
        stored = Schedule.of((first, last), 1, self.settings["nights"])
        asked = Schedule.of(
            (first, last) if hours is None else hours, interval, stored.nights if nights is None else nights
        )
        if asked.nights > stored.nights or (asked.first - stored.first) % 24 + asked.span > stored.span:
            raise OptionError(
                f"The experiment covers {stored.nights} nights from {first}:00 to {last}:00. The schedule must lie "
                "within those."
            )
        return asked

    def _bits(self, asked: Schedule) -> Array:
        stored = Schedule.of(self.settings["hours"], 1, self.settings["nights"])
        used = np.zeros((stored.nights, stored.span), dtype=bool)
        used[: asked.nights, (asked.first - stored.first) % 24 + asked.offsets] = True
        return np.packbits(used)


def fingerprint(net: Network) -> str:
    return hashlib.sha256(net.deck.text.encode(errors="replace")).hexdigest()[:32]


def _listed(names: Names | None) -> list[str] | None:
    return None if names is None else [names] if isinstance(names, str) else [str(name) for name in names]


def _places(what: str, known: pd.Index, names: Names | None) -> Array:
    if (listed := _listed(names)) is None:
        return np.arange(len(known))
    listed = list(dict.fromkeys(name if name in known else name.removeprefix("pressure:") for name in listed))
    for name in listed:
        if name not in known:
            raise OptionError(f"The experiment has no {what} {name!r}.{suggest(name, known)}", [name])
    return known.get_indexer(listed)
