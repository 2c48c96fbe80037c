"""A stored experiment, and the sign test's error ratios in it (Jahanpour's thesis, 5.4 to 5.7)."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from leakkit._checks import as_tuple, number, suggest
from leakkit._json import plain
from leakkit._shown import Shown
from leakkit._types import Array, PathLike
from leakkit.detection.published.sign.schedule import Schedule
from leakkit.detection.published.sign.statistics import SIGNIFICANCE, p_value
from leakkit.errors import OptionError
from leakkit.storage.formats import EXPERIMENT

Names = Iterable[str] | str
_MIN_PAIRS = 5  # in a schedule that `schedules` lists: the shortest in the thesis's table 5-4


@dataclass(frozen=True, eq=False, repr=False)
class Experiment(Shown):
    """Simulated scenarios with and without a leak, and which of their pressures were below the no-leak median.

    Each method takes any of the experiment's sensors, and any schedule within its hours and nights. By default it
    uses all of them. It raises OptionError for a sensor or schedule that the experiment does not cover.

    Attributes:
        network: The network's name.
        settings: The arguments of `run_experiment` that made it, in SI units.
        sensors: The junctions whose pressure was observed.
        scenarios: A row per scenario, with the junction of its leak (`site`, "" for none) and its mean `leak_flow`
            (m³/s). The flow is NaN for a scenario with no hydraulic solution, which no ratio counts.
    """

    network: str
    settings: Mapping[str, Any]
    sensors: pd.Index
    scenarios: pd.DataFrame
    _fingerprint: str = field(kw_only=True)
    _below: Array = field(kw_only=True)  # scenarios × sensors × bytes, a bit for each hour of each night
    _matched: Array = field(kw_only=True)  # scenarios × bytes: whether the pair has a no-leak distribution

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
        """The sign test's p-value in each scenario.

        Args:
            sensors: Junctions of the experiment's `sensors`.
            hours: The first and the last hour of the night on the clock.
            interval, nights: The hours between observation pairs, and the number of nights.

        Returns:
            A row per solved scenario and a column per sensor.
        """
        columns = _positions("sensor", self.sensors, sensors)
        solved = self.scenarios["leak_flow"].notna().to_numpy()
        used = self._mask(self._schedule(hours, interval, nights))
        below = np.bitwise_count(self._below[:, columns] & used).sum(axis=2, dtype=np.int16)[solved]
        pairs, rows = np.unique(np.bitwise_count(self._matched & used).sum(axis=1)[solved], return_inverse=True)
        # Few counts are distinct, so each p-value is computed once and then looked up.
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
        """The error ratios of a fleet of sensors that alarms when any of them does.

        They are equation 11 in docs/methods/published-detection.md.

        Args:
            sensors, hours, interval, nights: As in `p_values`.
            significance: The level of each sensor's test.
            sites: Count only the leaks at these junctions.

        Returns:
            `false_positive` and `false_negative`. A ratio with no scenarios to count is NaN.
        """
        limit = number("significance", significance, 0, 1, above=True)
        alarm = (self.p_values(sensors, hours=hours, interval=interval, nights=nights) < limit).any(axis=1)
        site = self.scenarios["site"][alarm.index]
        known = pd.Index(self.scenarios["site"].unique()).drop("", errors="ignore")
        wanted = known[_positions("leak site", known, sites)]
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

        Args:
            sensors, hours, significance, sites: As in `ratios`.
            intervals: The hours between observation pairs.

        Returns:
            A row per schedule. `non_dominated` marks those that no other beats on one ratio without losing on the
            other, and `nearest_ideal` the one nearest to no errors at all; of equals, the one with the fewest pairs.
        """
        sensors, sites = as_tuple(sensors), as_tuple(sites)
        lengths = range(1, self.settings["nights"] + 1)
        every = [self._schedule(hours, apart, nights) for apart in dict.fromkeys(intervals) for nights in lengths]
        if not every:
            raise OptionError("intervals must hold at least one interval.")
        rows = []
        for one in [one for one in every if one.n_pairs >= _MIN_PAIRS] or every:
            plan: dict[str, Any] = {"interval": one.interval, "nights": one.nights}
            ratios = self.ratios(sensors, hours=hours, significance=significance, sites=sites, **plan)
            rows.append({**plan, "pairs": one.n_pairs, **ratios})
        table = pd.DataFrame(rows)
        errors = table[["false_positive", "false_negative"]].fillna(0).to_numpy()
        # The distance from no errors is equation 12 in docs/methods/published-detection.md.
        nearest = np.lexsort((table["pairs"], np.hypot(*errors.T)))[0]
        beaten = ((errors[:, None] >= errors).all(axis=2) & (errors[:, None] > errors).any(axis=2)).any(axis=1)
        return table.assign(non_dominated=~beaten, nearest_ideal=table.index == nearest)

    def save(self, path: PathLike) -> None:
        """Write a file that `read_experiment` opens, in this and every later release.

        Args:
            path: The file, which is replaced. OptionError is raised if it cannot be written.
        """
        site, names = pd.factorize(self.scenarios["site"])
        content = {"fingerprint": self._fingerprint, "sensors": list(self.sensors), "sites": list(names)}
        content |= {"site": site.astype(np.int32), "leak_flow": self.scenarios["leak_flow"].to_numpy()}
        EXPERIMENT.write(path, vars(self) | content | {"below": self._below, "counts": self._matched})

    def to_dict(
        self, sensors: Names | None = None, *, significance: float = SIGNIFICANCE, **options: Any
    ) -> dict[str, Any]:
        """What `leakkit experiment --json` prints, but for its `files`.

        Args:
            sensors, significance, options: The arguments of `schedules`.

        Returns:
            The counts of scenarios and the table of `schedules`, in JSON's types.
        """
        leaking, flows = self.scenarios["site"] != "", self.scenarios["leak_flow"]
        sensors = None if sensors is None else [str(name) for name in as_tuple(sensors)]
        content = {"network": self.network, "leak_scenarios": leaking.sum(), "no_leak_scenarios": (~leaking).sum()}
        content |= {"mean_leak_lps": 1e3 * flows[leaking].mean(), "sensors": sensors or self.sensors}
        schedules = self.schedules(sensors, significance=significance, **options)
        return plain(content | {"significance": significance, "schedules": schedules})

    def _schedule(self, hours: Sequence[int] | None, interval: int, nights: int | None) -> Schedule:
        """The schedule asked for, which must lie within the stored one."""
        first, last = self.settings["hours"]
        stored = Schedule.of((first, last), 1, self.settings["nights"])
        nights = stored.nights if nights is None else nights
        asked = Schedule.of((first, last) if hours is None else hours, interval, nights)
        if asked.nights > stored.nights or (asked.first - stored.first) % 24 + asked.span > stored.span:
            raise OptionError(
                f"The experiment covers {stored.nights} nights from {first}:00 to {last}:00. The schedule must lie "
                "within those."
            )
        return asked

    def _mask(self, asked: Schedule) -> Array:
        """Packed bits that mark which of the stored pairs belong to `asked`."""
        stored = Schedule.of(self.settings["hours"], 1, self.settings["nights"])
        used = np.zeros((stored.nights, stored.span), dtype=bool)
        used[: asked.nights, (asked.first - stored.first) % 24 + asked.offsets] = True
        return np.packbits(used)


def read_experiment(path: PathLike) -> Experiment:
    """Open a file that `Experiment.save` or `leakkit experiment --out` wrote.

    Args:
        path: The file.

    Returns:
        The experiment.

    Raises:
        OptionError: The file is missing, damaged, or from a newer leakkit.

    Example:
        >>> leakkit.run_experiment(net, leak_flow=0.03, sites="123", no_leak=10, nights=1).save("experiment.npz")
        >>> ratios = leakkit.read_experiment("experiment.npz").ratios()
    """
    content = EXPERIMENT.read(path)
    site, below, counts, settings = (content[key] for key in ("site", "below", "counts", "settings"))
    sensors = pd.Index(content["sensors"], name="sensor")
    try:
        width = -(-Schedule.of(settings["hours"], 1, settings["nights"]).n_pairs // 8)
        if below.shape != (len(site), len(sensors), width) or counts.shape != (len(site), width):
            raise ValueError("the shapes of below and counts do not fit its scenarios, sensors and schedule")
        if site.min() < 0 or sensors.has_duplicates or (below & ~counts[:, None]).any():
            raise ValueError("it has a negative site, a repeated sensor, or a sign for a pair that does not count")
        table = pd.DataFrame({"site": np.array(content["sites"])[site], "leak_flow": content["leak_flow"]})
    except (ValueError, IndexError) as cause:
        raise EXPERIMENT.damaged(path, cause) from None
    private = {"_fingerprint": content["fingerprint"], "_below": below, "_matched": counts}
    return Experiment(content["network"], settings, sensors, table.rename_axis("scenario"), **private)


def _positions(what: str, known: pd.Index, names: Names | None) -> Array:
    """Where each of `names` stands in `known`. None means all."""
    if names is None:
        return np.arange(len(known))
    given = map(str, as_tuple(names))
    listed = list(dict.fromkeys(name if name in known else name.removeprefix("pressure:") for name in given))
    for name in listed:
        if name not in known:
            raise OptionError(f"The experiment has no {what} {name!r}.{suggest(name, known)}", [name])
    return known.get_indexer(listed)
