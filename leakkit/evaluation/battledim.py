"""The score of the BattLeDIM 2020 competition (Vrachimis et al., 2022): water saved, less the cost of searching."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from leakkit._shown import Shown
from leakkit.errors import OptionError
from leakkit.evaluation.battledim_losses import Losses, modelled, recorded
from leakkit.evaluation.battledim_tables import Tables
from leakkit.network import Network, graph, load
from leakkit.network.calendar import Moment

REACH = 300.0  # m
WATER = 0.8  # € per m³
SEARCH = 500.0  # € for a search of the whole reach


@dataclass(frozen=True, eq=False, repr=False)
class Score(Shown):
    """A BattLeDIM score. Euros alone mislead, as reporting a blind cover of a town scores well.

    Attributes:
        euros: The sum over all reports.
        perfect: The euros for reporting each leak's own pipe as it starts.
        hits: The leaks that were found, out of `len(leaks)`.
        false_reports: The reports with no leak running within 300 m.
        repeats: The reports near only leaks that were already found.
        reports: In time order: pipe, reported, outcome ("hit", "repeat", "false", or "outside" the period), leak
            (its pipe), distance (m), saved (m³) and euros.
        leaks: Those that run in the period: pipe, start, end, volume (m³ lost in it), found, and the reported time,
            distance and euros of their hit.
        since, until: The period.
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
) -> Score:
    """Score `reports` against the true `leaks` by the BattLeDIM rule; see docs/battledim.md.

    Args:
        reports: Pairs of pipe and time, the result of `monitor`, or a table with pipe and reported (or time).
        leaks: A `Simulation`, or a table with pipe and start, and optionally end, peak, and diameter_m or flow_lps.
        leak_flows: The leaks' flows by time, with a column for each. Without them, they are modelled from the sizes.
        since, until: The period that is scored. By default that of `leak_flows`, or else of the leaks and reports.
    """
    net = load(net)
    tables = Tables(net, date_order, encoding)
    if not isinstance(leaks, pd.DataFrame) and hasattr(leaks, "leak_flows"):
        leaks, leak_flows = leaks.leaks, leaks.leak_flows if leak_flows is None else leak_flows
    return scored(tables, tables.reports(reports), Truth.read(tables, leaks, leak_flows), since, until)


@dataclass(frozen=True, eq=False)
class Truth:
    leaks: pd.DataFrame
    flows: pd.DataFrame | None

    @classmethod
    def read(cls, tables: Tables, leaks: Any, flows: Any) -> "Truth":
        return cls(tables.leaks(leaks), None if flows is None else tables.flows(flows))


def scored(tables: Tables, reports: pd.DataFrame, truth: Truth, since: Moment | None, until: Moment | None) -> Score:
    """The work of `score`, on tables that have been read."""
    first, last = _period(reports, truth, tables.moment("--since", since), tables.moment("--until", until))
    leaks = truth.leaks.assign(last=[last if pd.isna(end) else min(end, last) for end in truth.leaks["end"]])
    leaks["counts"] = [one.start <= last and one.last >= first for one in leaks.itertuples()]
    losses = modelled(tables.net, leaks, last) if truth.flows is None else recorded(leaks, truth.flows)
    judged = _judge(tables.net, reports.sort_values("reported", kind="stable"), leaks, losses, first, last)
    hits = judged[judged["outcome"] == "hit"].set_index("number")[["reported", "distance", "euros"]]
    volumes = [losses.between(one.Index, max(one.start, first), one.last) for one in leaks.itertuples()]
    table = leaks[["pipe", "start", "end"]].assign(volume=volumes, found=leaks.index.isin(hits.index)).join(hits)
    table, counts = table[leaks["counts"].astype(bool)], judged["outcome"].value_counts()
    return Score(
        float(judged["euros"].sum()),
        float(WATER * table["volume"].sum()),
        int(counts.get("hit", 0)),
        int(counts.get("false", 0)),
        int(counts.get("repeat", 0)),
        judged.drop(columns="number"),
        table,
        first,
        last,
    )


def _period(
    reports: pd.DataFrame, truth: Truth, since: pd.Timestamp | None, until: pd.Timestamp | None
) -> tuple[pd.Timestamp, pd.Timestamp]:
    leaks, flows = truth.leaks, truth.flows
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


def _judge(
    net: Network, reports: pd.DataFrame, leaks: pd.DataFrame, losses: Losses, first: pd.Timestamp, last: pd.Timestamp
) -> pd.DataFrame:
    """A report before the period counts only if it finds a leak that still runs in it."""
    metres = np.zeros((0, len(reports)))
    if len(leaks):
        metres = graph.link_distances(net.model, net.find("pipe", leaks["pipe"]))[:, net.find("pipe", reports["pipe"])]
    spans, found, rows = list(zip(leaks["start"], leaks["last"], strict=True)), set[int](), []
    for time, distance in zip(reports["reported"], metres.T, strict=True):
        near = [at for at in np.argsort(distance, kind="stable") if distance[at] <= REACH + 1e-6]
        near = [at for at in near if spans[at][0] <= time <= spans[at][1]]
        at = next((at for at in near if at not in found), near[0] if near else -1)
        outcome = "false" if not near else "repeat" if at in found else "hit"
        found.add(at)
        if time > last or (time < first and not (outcome == "hit" and leaks["counts"][at])):
            outcome = "outside"
        saved = losses.between(at, max(time, first), spans[at][1]) if outcome == "hit" else 0.0
        cost = SEARCH * (distance[at] / REACH if outcome == "hit" else outcome == "false")
        leak = (leaks["pipe"][at], distance[at]) if near else (None, np.nan)
        rows.append((outcome, *leak, saved, WATER * saved - cost, at))
    columns = {"outcome": object, "leak": object, "distance": float, "saved": float, "euros": float, "number": int}
    return reports.reset_index(drop=True).join(pd.DataFrame(rows, columns=list(columns), dtype=object).astype(columns))
