"""The answer of `locate`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from leakkit._json import named, plain, with_units
from leakkit._shown import Shown
from leakkit._text import counted
from leakkit._types import Array
from leakkit.conditioning.causes import Finding
from leakkit.localisation.field.segments import valve_labels
from leakkit.localisation.problem import Ranking
from leakkit.localisation.rivals import NOTEWORTHY, in_file_units, rival_phrases
from leakkit.network import Network

NEGLIGIBLE = 0.05  # below this probability of a leak the ranking is only noise, and is not shown; our estimate
_MAX_SETS = 1000  # sets of leaks that a result lists


@dataclass(frozen=True)
class SearchArea:
    """The pipes to search: a short length of pipe that holds the leak with a stated probability.

    Attributes:
        level: The probability that the pipes hold the leak, or all the leaks if there are several. It is None for a
            method that gives no probabilities.
        pipes: Their IDs, in falling order of probability per metre.
        length: Their total length (m).
    """

    level: float | None
    pipes: tuple[str, ...]
    length: float


@dataclass(frozen=True, eq=False, repr=False)
class Location(Shown):
    """Where to look for a leak. What a method does not give is None, or NaN in a table.

    Attributes:
        net: The network, with the calibration applied if one was given.
        method: The name of the method.
        since: The time of the first suspect row.
        until: The time of the last suspect row.
        suspect_rows: The number of rows in which the leak is taken to run.
        reference_rows: The number of rows in which it is taken to be absent.
        sensors: The labels of the sensors in the readings.
        leak_probability: The probability that there is a new leak, rather than one of the `rivals` or no change. It is
            0.5 before the readings are seen.
        candidates: A row for each pipe, best first. `probability` is that it leaks, given that there is a leak, `flow`
            (m³/s) is what it then loses, and `score` is the method's own figure, by which the pipes are ranked.
        search_area: The pipes to search.
        combinations: For several leaks, the likeliest sets, with their `pipes`, `flows` (m³/s) and `probability`.
        counts: With ``leaks="auto"``, the probability of each number of leaks.
        explained: The share of the change in the readings that the best explanation accounts for, from 0 to 1.
        misfit: What that explanation leaves, as a multiple of what noise would leave. About 1 is a good fit.
        readings: A row for each sensor, in m or m³/s: the mean change from the reference rows that was `measured`, the
            change that the best explanation gives (`modelled`), and the standard deviation of the sensor's `noise`.
        warnings: Reasons to doubt the answer. They include the first few `data_findings`.
        notes: What was assumed or set aside.
        details: Further figures that the method gives.
        data_findings: What looks wrong in the readings, each as a `Finding`.
        rivals: The explanations that are no leak, by `cause` and likeliest first. Each has its `probability`, its
            `place`, the `other_places` where it may be, and its `size` in an SI `unit`. The table is empty if there
            are no reference rows.
        segments: The valve segments, likeliest first, with their `probability`, `length` (m) and `pipes`. To isolate
            one, shut the valves in the links `shut`, each beside its node in `at`. That cuts off `cut_off_length` (m)
            of pipe. `shut` is empty if no valve can isolate the segment. Without valves there are no segments.
        findings: The findings from the field that were weighed, by their `place` in the table. Each has its `time`,
            `kind`, `elements` and `flow` (m³/s), whether it `is_believed` beside all other evidence, and whether it
            `is_in_conflict` with that evidence, in which case there is a warning too.
    """

    net: Network
    method: str
    since: pd.Timestamp
    until: pd.Timestamp
    suspect_rows: int
    reference_rows: int
    sensors: tuple[str, ...]
    leak_probability: float | None
    candidates: pd.DataFrame
    search_area: SearchArea | None
    combinations: pd.DataFrame | None
    counts: pd.Series | None
    explained: float | None
    misfit: float | None
    readings: pd.DataFrame | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    details: Mapping[str, Any]
    data_findings: tuple[Finding, ...] = ()
    rivals: pd.DataFrame | None = None
    segments: pd.DataFrame | None = None
    findings: pd.DataFrame | None = None

    @property
    def best(self) -> str:
        """The likeliest pipe."""
        return str(self.candidates.index[0])

    @property
    def _is_unlikely(self) -> bool:
        """Whether the readings speak against a leak. Without reference rows they cannot rule one out."""
        return self.leak_probability is not None and self.leak_probability < 0.5 and self.reference_rows > 0

    @property
    def answer(self) -> str:
        """The result in a sentence or two."""
        chance, area = self.leak_probability, self.search_area
        caution = " But see the warnings." if self.warnings else ""
        if self._is_unlikely:
            return f"No new leak shows in these readings (probability {percent(chance or 0)}).{self._rival()}{caution}"
        if self.combinations is None:
            pipes, flows, share = [self.best], [self.candidates["flow"].iloc[0]], self.candidates["probability"].iloc[0]
        else:
            pipes, flows, share = self.combinations.iloc[0][["pipes", "flows", "probability"]]
        facts = [f"probability {percent(share)}"] if np.isfinite(share) else []
        if np.isfinite(flows).all():
            facts.append(f"about {' and '.join(f'{1e3 * flow:.1f}' for flow in flows)} L/s")
        where = f"pipe is {pipes[0]}" if len(pipes) == 1 else f"pipes are {' and '.join(pipes)}"
        text = f"The likeliest {where}" + (f" ({', '.join(facts)})." if facts else ".")
        if chance is not None and chance < 0.5:
            text = f"No single leak stands out (probability {percent(chance)}). If there is one, t{text[1:]}"
        elif chance is not None:
            text = f"The probability of a leak is {percent(chance)}. {text}"
        if area is not None:
            size = f"{len(area.pipes):,} pipe{'s' * (len(area.pipes) != 1)}, {area.length:,.0f} m"
            text += f" Search {size}" + ("." if area.level is None else f", for a chance of {percent(area.level)}.")
            if not self.reference_rows:
                text += f" That is {percent(area.length / self.net.links['length'].sum())} of the network."
        return text + self._rival() + caution

    def _rival(self) -> str:
        if self.rivals is None or self.rivals.empty or (chance := self.rivals["probability"].iloc[0]) < NOTEWORTHY:
            return ""
        return f" With probability {percent(chance)}, the cause is {rival_phrases(self.rivals)[0]}."

    def _isolation(self) -> str:
        """How to isolate the likeliest segment, if there are segments."""
        if self.segments is None:
            return ""
        best = self.segments.iloc[0]
        text = f"The likeliest valve segment has {counted(len(best['pipes']), 'pipe')}, {best['length']:,.0f} m"
        text += f" (probability {percent(best['probability'])}). "
        if not best["shut"]:
            return text + "No known valve isolates it."
        valves = ", ".join(valve_labels(best["shut"], best["at"]))
        return text + f"To isolate it, shut {valves}. That cuts off {best['cut_off_length']:,.0f} m."

    def candidate_rows(self) -> pd.DataFrame:
        """The candidates as candidates.csv holds them, with flows in L/s, lengths in m and `in_search_area`."""
        table = self.candidates.assign(
            flow=1e3 * self.candidates["flow"],
            length_m=self.net.links["length"],
            in_search_area=self.candidates.index.isin(self.search_area.pipes if self.search_area else ()),
        )
        return table.rename(columns={"flow": "flow_lps"}).reset_index()

    def to_dict(self) -> dict[str, Any]:
        """The result as `leakkit locate --json` prints it, in JSON's types, L/s and m."""
        area, sets = self.search_area, self.combinations
        if sets is not None:
            sets = sets[["pipes", "probability"]].assign(flows_lps=[1e3 * np.array(one) for one in sets["flows"]])
        content = {"network": self.net.name} | named(self, "method", "since", "until", "suspect_rows", "reference_rows")
        extent = {"level": area and area.level, "pipes": area and area.pipes, "length_m": area and area.length}
        content |= {"leak_probability": self.leak_probability, "search_area": extent}
        content |= named(self, "explained", "misfit", "warnings", "notes", "data_findings")
        content |= {"count_probabilities": None if self.counts is None else list(self.counts), "details": self.details}
        content |= {"rivals": None if self.rivals is None else in_file_units(self.rivals)}
        for name, table in (("segments", self.segments), ("findings", self.findings)):
            content[name] = None if table is None else with_units(table.reset_index())
        return plain(content | {"candidates": self.candidate_rows(), "combinations": sets})

    def __repr__(self) -> str:
        parts = [f"best pipe {self.best}"]
        if self.leak_probability is not None:
            parts.insert(0, f"leak probability {self.leak_probability:.2f}")
        if self.search_area is not None:
            parts.append(f"search {len(self.search_area.pipes):,} pipes, {self.search_area.length:,.0f} m")
        return f"<Location by {self.method}: {'; '.join(parts)}{'; see .warnings' if self.warnings else ''}>"


def percent(probability: float) -> str:
    """Never 0% or 100%, which no readings can prove."""
    return "over 99%" if probability > 0.99 else "under 1%" if probability < 0.01 else f"{probability:.0%}"


def candidate_table(net: Network, ranking: Ranking, prior: Array) -> pd.DataFrame:
    links = np.flatnonzero(prior > 0)
    links = links[np.argsort(-np.nan_to_num(ranking.score[links], nan=-np.inf), kind="stable")]
    columns = {"probability": ranking.probability, "flow": ranking.flow, "score": ranking.score}
    table = {name: np.full(len(links), np.nan) if one is None else one[links] for name, one in columns.items()}
    return pd.DataFrame(table, net.link_ids[links].rename("pipe"))


def search_area(net: Network, ranking: Ranking, candidates: pd.DataFrame, level: float) -> SearchArea | None:
    order = net.link_ids.get_indexer(candidates.index)
    if ranking.probability is None:
        return None if ranking.area is None else _area(net, None, order[np.isin(order, ranking.area)])
    length, needed = net.model.links.length, level - 1e-12
    if (sets := ranking.combinations) is None:
        return _area(net, level, shortest_area(ranking.probability, length, order, level))
    order = order[np.argsort(-ranking.probability[order] / length[order], kind="stable")]
    rank = np.zeros(len(net.link_ids), dtype=int)
    rank[order] = np.arange(len(order))
    gained = np.bincount(rank[sets.links].max(axis=1), np.exp(sets.log_probability))
    return _area(net, level, order[: np.searchsorted(np.cumsum(gained), needed) + 1])


def shortest_area(probability: Array, length: Array, links: Array, level: float) -> Array:
    """Those of `links` that hold one leak with the probability `level`, by falling probability per metre.

    See equation 23 in docs/methods/bayes.md.
    """
    order = links[np.argsort(-probability[links] / length[links], kind="stable")]
    return order[_shortest(probability[order], length[order], level - 1e-12)]


def _shortest(probability: Array, length: Array, needed: float) -> Array:
    """Which of these pipes, in falling order of probability per metre, give the `needed` probability.

    The last pipe may be long and overshoot. So another may end the list, and pipes that are then spare are dropped.
    """
    total = np.r_[0, np.cumsum(probability)]
    count = min(int(np.searchsorted(total, needed)), len(probability)) - 1  # that are not yet enough
    enough = np.flatnonzero(total[count] + probability[count:] >= min(needed, total[count + 1])) + count
    options = []
    for last in {count, int(enough[length[enough].argmin()]) if len(enough) else count}:
        spare, kept = total[count] + probability[last] - needed, [last]
        for at in range(count - 1, -1, -1):
            if probability[at] <= spare:
                spare -= probability[at]
            else:
                kept.append(at)
        options.append(np.array(kept[::-1]))
    return min(options, key=lambda kept: length[kept].sum())


def combination_table(net: Network, ranking: Ranking) -> pd.DataFrame | None:
    if (sets := ranking.combinations) is None:
        return None
    pipes = [tuple(net.link_ids[links]) for links in sets.links[:_MAX_SETS]]
    flows = [tuple(one) for one in sets.flows[:_MAX_SETS].tolist()]
    return pd.DataFrame({"pipes": pipes, "flows": flows, "probability": np.exp(sets.log_probability[:_MAX_SETS])})


def _area(net: Network, level: float | None, links: Array) -> SearchArea:
    return SearchArea(level, tuple(net.link_ids[links]), float(net.model.links.length[links].sum()))
