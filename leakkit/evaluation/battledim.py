"""The score of the BattLeDIM 2020 competition (Vrachimis et al., 2020): water saved, less the cost of searching."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from leakkit._json import named, plain
from leakkit._shown import Shown
from leakkit.errors import OptionError
from leakkit.evaluation.battledim_losses import LostVolume, volume_from_flows, volume_from_sizes
from leakkit.evaluation.battledim_tables import TableReader
from leakkit.network import Network, graph, load
from leakkit.network.calendar import Moment

PeriodEnd: TypeAlias = pd.Timestamp | None  # the start or the end of the period, if it was given

# The competition's rule, as in the organisers' Scoring_Algorithm.m.
MAX_DISTANCE = 300.0  # m along pipes, within which a report finds a leak
_WATER_PRICE = 0.8  # € per m³
_MAX_SEARCH_COST = 500.0  # € for a false report, or for a hit at the largest distance


@dataclass(frozen=True, eq=False, repr=False)
class Score(Shown):
    """A BattLeDIM score. Read it with the false reports: reporting pipes all over a town also earns many euros.

    Attributes:
        euros: The sum over all reports.
        perfect: The euros for reporting each leak's own pipe as it starts.
        hits: The number of leaks that were found, out of `len(leaks)`.
        false_reports: The number of reports with no leak running within 300 m.
        repeats: The number of reports whose nearby leaks had all been found already.
        reports: In time order: pipe, reported, outcome ("hit", "repeat", "false", or "outside" the period), leak
            (its pipe), distance (m), saved (m³) and euros.
        leaks: Those that run in the period: pipe, start, end, volume (m³ lost in it), found, and the reported time,
            distance and euros of their hit.
        since: The start of the period that was scored.
        until: Its end.
    """

    euros: float
    perfect: float
    hits: int
    false_reports: int
    repeats: int
    reports: pd.DataFrame
    leaks: pd.DataFrame
    since: pd.Timestamp
    until: pd.Timestamp

    def __repr__(self) -> str:
        return f"<Score: {self}>"

    def __str__(self) -> str:
        return (
            f"{self.euros:,.0f} EUR of a perfect {self.perfect:,.0f}; {self.hits} of {len(self.leaks)} leaks found; "
            f"{self.false_reports} false report{'s' * (self.false_reports != 1)}"
        )

    @property
    def share(self) -> float:
        """The euros as a share of the perfect score; NaN if no leak loses water."""
        return self.euros / self.perfect if self.perfect else np.nan

    def to_dict(self) -> dict[str, Any]:
        """What `leakkit score --json` prints."""
        content = {"euros": self.euros, "perfect_euros": self.perfect}
        content |= named(self, "hits", "false_reports", "repeats", "since", "until")
        return plain(content | {"reports": file_table(self.reports), "leaks": file_table(self.leaks)})


def file_table(table: pd.DataFrame) -> pd.DataFrame:
    """A table of a `Score` as files hold it: with ISO 8601 times, and with units in the names of the columns."""
    times = {name: plain(list(table[name])) for name in table.select_dtypes(["datetime", "datetimetz"])}
    return table.assign(**times).rename(columns={"distance": "distance_m", "saved": "saved_m3", "volume": "volume_m3"})


def score(
    net: Network,
    reports: Any,
    leaks: Any,
    *,
    leak_flows: Any = None,
    since: Moment | None = None,
    until: Moment | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Score:
    """Score `reports` against the true `leaks` by the BattLeDIM rule; see docs/guides/battledim.md.

    Args:
        net: The network.
        reports: Pairs of pipe and time, the result of `monitor`, or a table with pipe and reported (or time).
        leaks: A `Simulation`, or a table with pipe and start, and optionally end, peak, and diameter_m or flow_lps.
        leak_flows: A column of flows by time for each leak, in m³/s if a DataFrame. By default from the leaks' sizes.
        since, until: The period that is scored. By default that of `leak_flows`, or else of the leaks and reports.
        date_order, encoding, decimal: As in `read_scada`, for tables that are files.

    Returns:
        The euros, and the outcome of each report and leak.

    Raises:
        ScadaError: A table cannot be read, or names an unknown pipe.
        OptionError: A leak has no size, or the period has no end or lies outside `leak_flows`.

    Example:
        >>> truth = leakkit.simulate(net, leaks=leakkit.Leak(pipe="123", flow=0.04), step=3600)
        >>> leakkit.evaluation.score(net, [("123", "2024-01-01 12:00")], truth).hits
        1
    """
    tables = TableReader(load(net), date_order, encoding, decimal)
    if not isinstance(leaks, pd.DataFrame) and hasattr(leaks, "leak_flows"):
        leaks, leak_flows = leaks.leaks, leaks.leak_flows if leak_flows is None else leak_flows
    reports, leaks = tables.reports(reports), tables.leaks(leaks)
    flows = None if leak_flows is None else tables.flows(leak_flows)
    return score_tables(tables.net, reports, leaks, flows, tables.time("--since", since), tables.time("--until", until))


def score_tables(
    net: Network,
    reports: pd.DataFrame,
    leaks: pd.DataFrame,
    flows: pd.DataFrame | None,
    since: PeriodEnd,
    until: PeriodEnd,
) -> Score:
    """The work of `score`, on what a `TableReader` has read; equation 9 in docs/methods/metrics.md."""
    first, last = _period(reports, leaks, flows, since, until)
    listed = leaks["pipe"].tolist()
    leaks = leaks.assign(last=[last if pd.isna(end) else min(end, last) for end in leaks["end"]])
    leaks["in_period"] = [one.start <= last and one.last >= first for one in leaks.itertuples()]
    leaks = leaks[leaks.pop("in_period").astype(bool)]
    if flows is not None and flows.columns.tolist() == listed:  # a column for each leak, even for two on one pipe
        flows = flows.iloc[:, leaks.index]
    leaks = leaks.reset_index(drop=True)
    lost = volume_from_sizes(net, leaks) if flows is None else volume_from_flows(leaks, flows)
    outcomes = _report_outcomes(net, reports.sort_values("reported", kind="stable"), leaks, lost, first, last)
    hits = outcomes[outcomes["outcome"] == "hit"].set_index("number")[["reported", "distance", "euros"]]
    volumes = [lost(one.Index, one.last) - lost(one.Index, max(one.start, first)) for one in leaks.itertuples()]
    table = leaks[["pipe", "start", "end"]].assign(volume=volumes, found=leaks.index.isin(hits.index)).join(hits)
    counts = outcomes["outcome"].value_counts()
    euros, perfect = float(outcomes["euros"].sum()), float(_WATER_PRICE * table["volume"].sum())
    found, false, repeats = (int(counts.get(outcome, 0)) for outcome in ("hit", "false", "repeat"))
    return Score(euros, perfect, found, false, repeats, outcomes.drop(columns="number"), table, first, last)


def _period(
    reports: pd.DataFrame, leaks: pd.DataFrame, flows: pd.DataFrame | None, since: PeriodEnd, until: PeriodEnd
) -> tuple[pd.Timestamp, pd.Timestamp]:
    times = [*reports["reported"], *leaks["start"], *leaks["end"].dropna()]
    if flows is not None:
        times = [flows.index[0], flows.index[-1] + flows.index.diff().median()]
    elif until is None and leaks["end"].isna().any():
        pipe = leaks["pipe"][leaks["end"].isna()].iloc[0]
        raise OptionError(f"The leak on {pipe} has no end. Give the end of the period with --until (until=).")
    given = [one for one in (since, until) if one is not None]
    if not times and not given:
        raise OptionError("There are no leaks and no reports to score.")
    first, last = min(times or given) if since is None else since, max(times or given) if until is None else until
    if last < first:
        raise OptionError(f"The period to score ends at {last}, before its start at {first}.")
    if flows is not None and (first < times[0] or last > times[1]):
        raise OptionError(f"The leak flows run from {times[0]} to {times[1]}, so {first} to {last} cannot be scored.")
    return first, last


def _report_outcomes(
    net: Network, reports: pd.DataFrame, leaks: pd.DataFrame, lost: LostVolume, first: pd.Timestamp, last: pd.Timestamp
) -> pd.DataFrame:
    """The outcome and the euros of each report; equation 8 in docs/methods/metrics.md.

    A report from outside the period is dropped, whether it is right or wrong.
    """
    metres = np.zeros((0, len(reports)))
    if len(leaks):
        leaking, reported = net.find("pipe", leaks["pipe"]), net.find("pipe", reports["pipe"])
        metres = graph.link_distances(net.model, leaking, pipes_only=True)[:, reported]
    spans, found, rows = list(zip(leaks["start"], leaks["last"], strict=True)), set[int](), []
    for time, distance in zip(reports["reported"], metres.T, strict=True):
        near = [at for at in np.argsort(distance, kind="stable") if round(distance[at], 6) <= MAX_DISTANCE]
        near = [at for at in near if max(spans[at][0], first) <= time <= spans[at][1]]
        at = next((at for at in near if at not in found), near[0] if near else -1)
        outcome = "false" if not near else "repeat" if at in found else "hit"
        found.add(at)
        if not first <= time <= last:
            outcome = "outside"
        saved = lost(at, spans[at][1]) - lost(at, time) if outcome == "hit" else 0.0
        cost = _MAX_SEARCH_COST * (distance[at] / MAX_DISTANCE if outcome == "hit" else outcome == "false")
        leak = (leaks["pipe"][at], distance[at]) if near else (None, np.nan)
        rows.append((outcome, *leak, saved, _WATER_PRICE * saved - cost, at))
    columns = {"outcome": object, "leak": object, "distance": float, "saved": float, "euros": float, "number": int}
    return reports.reset_index(drop=True).join(pd.DataFrame(rows, columns=list(columns), dtype=object).astype(columns))
