"""Pressure sensors for the sign test: false positives against missed leaks (Jahanpour's thesis, chapter 7)."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from leakkit._checks import choice, first_few, number, whole
from leakkit._types import Array, PathLike
from leakkit.detection.published.experiment import Experiment, read_experiment, run_experiment
from leakkit.detection.published.sign.schedule import NIGHT_HOURS, Schedule
from leakkit.detection.published.sign.statistics import SIGNIFICANCE
from leakkit.errors import OptionError
from leakkit.network import Network, graph
from leakkit.placement.problem import Choice, Problem, ScoredLayout, with_one_more
from leakkit.search import subsets
from leakkit.search.padds import SELECTIONS, padds
from leakkit.storage.hashing import fingerprint

_KEPT_CANDIDATES = 14  # after the filters, as in the thesis's section 7.4.2
_EVALUATIONS = 4000  # layouts that PADDS tries, as in the thesis's section 7.4.3
# Time budgets for the experiment that is run when none is given. It has this many scenarios with a leak, and without.
_QUICK_SCENARIOS, _QUICK_NIGHTS, _QUICK_REALISATIONS = 100, 3, 5
_CHAINS, _SWEEPS = 8, 3  # time budgets: layouts that PADDS evaluates in one call, and passes of the search by swaps


def choose(
    problem: Problem,
    *,
    experiment: Experiment | PathLike | None = None,
    hours: Sequence[int] | None = None,
    interval: int = 1,
    nights: int | None = None,
    significance: float = SIGNIFICANCE,
    keep: int = _KEPT_CANDIDATES,
    selection: str = "hull",
    evaluations: int = _EVALUATIONS,
) -> Choice:
    """Search the Pareto front among the `keep` best candidates, and take the layout nearest to no errors at all."""
    if meters := [one.label for one in problem.candidates if one.on_link]:
        raise OptionError(f"The detection method places pressure sensors only, not {first_few(meters)}.")
    keep, evaluations = whole("keep", keep, 1), whole("evaluations", evaluations, 1)
    choice("selection", selection, SELECTIONS)
    schedule: dict[str, Any] = {"hours": hours, "interval": interval, "nights": nights}
    alarms = Objective(problem, experiment=experiment, significance=significance, **schedule)
    kept, order, notes = _filtered(problem, alarms, max(keep, problem.limits.most + 1))
    fleet, limits = alarms.fleet(kept), problem.limits.among(kept)
    if not limits.most:
        raise OptionError("The budget buys none of the candidates that the filters keep. Raise the option keep.")
    layouts = _front(fleet, limits, selection, evaluations, problem.seed)
    front = pd.DataFrame([fleet.figures(one) for one in layouts])
    front["cost"] = [limits.costs[one].sum() for one in layouts]
    front["sensors"] = [tuple(problem.candidates[at].label for at in kept[one]) for one in layouts]
    chosen = _best_by_size(fleet, limits, layouts)

    def step(layout: list[int]) -> ScoredLayout:
        return ScoredLayout(kept[layout].tolist(), fleet.figures(layout))

    curve = [step(one) for one in chosen]
    best = 1 + int(np.argmin([fleet.error(one) for one in chosen[1:]]))
    if best < len(chosen) - 1:
        notes.append(f"No layout found beats the one with {best} of the new sensors: more add false positives.")
    size = best if np.isfinite(limits.budget) else len(chosen) - 1
    one_more = with_one_more(chosen[size], len(kept), fleet.extend, step)
    orders = {problem.candidates[at].label: int(one) for at, one in zip(kept, order, strict=True)}
    notes = alarms.notes + notes
    return Choice(curve[size], curve, one_more, front, notes=tuple(notes), details={"dominance_order": orders})


class Fleet:
    """The error ratios of any subset of some sensors.

    For speed, scenarios in which the same sensors alarm are kept as one row, with their number.
    """

    def __init__(self, alarms: Array, installed_alarm: Array, leaking: Array) -> None:
        """`alarms` is scenarios × sensors; `installed_alarm` marks those in which an installed sensor alarms."""
        patterns, rows = np.unique(np.c_[alarms, installed_alarm], axis=0, return_inverse=True)
        self._alarms, self._installed_alarm = patterns[:, :-1].T.astype(np.float32), patterns[:, -1]
        self._counts = np.array([np.bincount(rows.ravel(), one) for one in (~leaking, leaking)]).T
        self.size = alarms.shape[1]

    def ratios(self, taken: Array) -> Array:
        """Each layout's false-positive and false-negative ratio; equation 11 in docs/methods/published-detection.md.

        `taken` is layouts × sensors, with 1 where the layout has the sensor.
        """
        raised = ((taken.astype(np.float32) @ self._alarms > 0) | self._installed_alarm) @ self._counts
        return np.abs(raised / self._counts.sum(axis=0) - [0, 1])

    def figures(self, layout: Sequence[int]) -> dict[str, float]:
        """`detection_error` is equation 12 in docs/methods/published-detection.md."""
        ratios = self.ratios(self._row(layout)[None])[0].tolist()
        return {"detection_error": float(np.hypot(*ratios)), "false_positive": ratios[0], "false_negative": ratios[1]}

    def error(self, layout: Sequence[int]) -> float:
        return self.figures(layout)["detection_error"]

    def extend(self, layout: Sequence[int], others: Array) -> Array:
        """The error of `layout` with each of `others` added in turn."""
        return np.hypot(*self.ratios(self._row(layout) | (others[:, None] == np.arange(self.size))).T)

    def _row(self, layout: Sequence[int]) -> Array:
        return np.isin(np.arange(self.size), layout)


class Objective:
    """Which sensors alarm in the scenarios without a leak, and in those with one in the watched area."""

    def __init__(
        self,
        problem: Problem,
        *,
        experiment: Experiment | PathLike | None = None,
        hours: Sequence[int] | None = None,
        interval: int = 1,
        nights: int | None = None,
        significance: float = SIGNIFICANCE,
    ) -> None:
        limit = number("significance", significance, 0, 1, above=True)
        found, self.notes = _experiment(problem, experiment, hours, nights)
        table = found.p_values(hours=hours, interval=interval, nights=nights) < limit
        site = found.scenarios["site"][table.index]
        self.table = table[(site == "") | site.isin(problem.net.junction_ids[problem.junctions])]
        self.leaking = (site[self.table.index] != "").to_numpy()
        if self.leaking.all() or not self.leaking.any():
            raise OptionError("The experiment needs scenarios without a leak, and with one in the area to watch.")
        installed = [one.element for one in problem.measuring if not one.on_link]
        if unseen := [name for name in installed if name not in table.columns]:
            raise OptionError(f"The experiment did not observe the sensors at {first_few(unseen)}.", unseen)
        self._candidates = problem.candidates
        self.installed_alarm = self.table[installed].any(axis=1).to_numpy()

    def fleet(self, sites: Iterable[int]) -> Fleet:
        """The fleet of the candidates numbered `sites`."""
        junctions = [self._candidates[at].element for at in sites]
        return Fleet(self.table[junctions].to_numpy(dtype=bool), self.installed_alarm, self.leaking)

    def figures(self, layout: Sequence[int]) -> dict[str, float]:
        return self.fleet(layout).figures(range(len(layout)))


def _experiment(
    problem: Problem, given: Experiment | PathLike | None, hours: Sequence[int] | None, nights: int | None
) -> tuple[Experiment, list[str]]:
    net = problem.net
    if given is None:
        schedule = Schedule.of(NIGHT_HOURS if hours is None else hours, 1, _QUICK_NIGHTS if nights is None else nights)
        sizes = (problem.leak_flow, problem.demand_cv, problem.noise_m)
        found = _quick_experiment(net, tuple(net.junction_ids[problem.junctions]), schedule, sizes, problem.seed)
        return found, [
            f"With no stored experiment, {len(found.scenarios)} scenarios were simulated. So few flatter the layout "
            "chosen on them. Make more with `leakkit experiment`, and give the option experiment=FILE."
        ]
    if not isinstance(given, Experiment | str | os.PathLike):
        raise OptionError(f"experiment must be an Experiment or its file; got {given!r}.")
    found = given if isinstance(given, Experiment) else read_experiment(given)
    if len(strange := found.sensors.difference(net.junction_ids)):
        raise OptionError(
            f"The experiment is of {found.network}. {net.name} has no junction {first_few(strange)}.", strange
        )
    notes = ["The leak, the demand variation and the sensor noise are those of the stored experiment."]
    if found._fingerprint != fingerprint(net, exact=True):
        notes.append(f"The experiment was run on a network file ({found.network}) that differs from this one.")
    return found, notes


@lru_cache(maxsize=2)
def _quick_experiment(
    net: Network, watched: tuple[str, ...], schedule: Schedule, sizes: tuple[float, ...], seed: int
) -> Experiment:
    sites = np.random.default_rng(seed).permutation(watched)[:_QUICK_SCENARIOS].tolist()
    return run_experiment(
        net,
        leak_flow=sizes[0],
        sites=sites,
        per_site=_QUICK_SCENARIOS // len(sites),
        no_leak=_QUICK_SCENARIOS,
        hours=(schedule.first, (schedule.first + schedule.span - 1) % 24 + 1),
        nights=schedule.nights,
        demand_cv=sizes[1],
        noise_m=sizes[2],
        realisations=_QUICK_REALISATIONS,
        seed=seed,
    )


def _filtered(problem: Problem, alarms: Objective, keep: int) -> tuple[Array, Array, list[str]]:
    """The candidates that pass the thesis's filters of proximity and dominance, their dominance order, and notes.

    Its third filter, practicality, is the user's own choice of candidates.
    """
    names = [one.element for one in problem.candidates]
    seen = np.flatnonzero(pd.Index(names).isin(alarms.table.columns))
    if len(seen) < (problem.limits.count if np.isinf(problem.limits.budget) else 1):
        raise OptionError(f"The experiment observed only {len(seen)} of the candidate sites.")
    notes = [] if len(seen) == len(names) else [f"The experiment observed {len(seen):,} of {len(names):,} candidates."]
    away = seen[~np.isin([problem.candidates[at].index for at in seen], beside_storage(problem.net))]
    if len(away) >= min(problem.limits.count, len(seen)) or (len(away) and np.isfinite(problem.limits.budget)):
        seen = away
    else:
        notes.append("Sites beside a tank or reservoir were allowed, as there are too few others.")
    raised = alarms.table[[names[at] for at in seen]].to_numpy() | alarms.installed_alarm[:, None]
    false_positive, false_negative = raised[~alarms.leaking].mean(axis=0), 1 - raised[alarms.leaking].mean(axis=0)
    order = dominance_order(false_positive, false_negative)
    best = np.sort(np.lexsort((false_positive, false_negative, order))[:keep])
    return seen[best], order[best], notes


def beside_storage(net: Network) -> Array:
    """The nodes one link away from a tank or reservoir, whose pressure is mostly that one's level.

    Isolation valves do not count as links.
    """
    links, place = net.model.links, graph.places(net.model)
    starts, ends, storage = place[links.start], place[links.end], place[net.n_junctions :]
    beside = np.union1d(starts[np.isin(ends, storage)], ends[np.isin(starts, storage)])
    return np.flatnonzero(np.isin(place, beside))


def dominance_order(false_positive: Array, false_negative: Array) -> Array:
    """For each site, how many others have both fewer false positives and fewer missed leaks.

    This is equation 13 in docs/methods/published-detection.md.
    """
    ratios = zip(false_positive, false_negative, strict=True)
    return np.array([np.count_nonzero((false_positive < a) & (false_negative < b)) for a, b in ratios])


def _front(fleet: Fleet, limits: subsets.Limits, selection: str, evaluations: int, seed: int) -> list[list[int]]:
    """The non-dominated layouts that PADDS finds within the count and the budget."""

    def evaluate(taken: Array) -> tuple[Array, Array]:
        cost = taken @ limits.costs
        over = np.where(limits.affords(cost), 0, cost / limits.budget - 1)
        return fleet.ratios(taken), np.maximum(taken.sum(axis=1) - limits.count, 0) + over

    # A random layout takes half of all sites, which few budgets allow. So start from none, and from each alone.
    start, n_values = np.eye(fleet.size + 1, fleet.size, -1), np.full(fleet.size, 2)
    found = padds(
        evaluate, n_values, evaluations, selection=selection, chains=_CHAINS, start=start, revisit=False, seed=seed
    )
    return [_pruned(fleet, np.flatnonzero(taken).tolist()) for taken in found.solutions]


def _pruned(fleet: Fleet, layout: list[int]) -> list[int]:
    """`layout` without the sensors whose removal changes neither ratio."""
    for sensor in layout:
        fewer = [other for other in layout if other != sensor]
        layout = fewer if fleet.figures(fewer) == fleet.figures(layout) else layout
    return layout


def _best_by_size(fleet: Fleet, limits: subsets.Limits, front: list[list[int]]) -> list[list[int]]:
    """The best layout of each size from 0 up. The front may skip a size, so additions and swaps are tried too."""
    best: list[list[int]] = [[]]
    for size in range(1, limits.most + 1):
        within = replace(limits, count=size)
        starts = [one for one in front if len(one) == size]
        starts.append(subsets.forward(fleet.error, fleet.extend, within, start=best[-1]))
        starts.append(subsets.local_search(fleet.error, fleet.extend, within, sweeps=_SWEEPS))
        if not (starts := [one for one in starts if len(one) == size]):
            break
        best.append(min(starts, key=fleet.error))
    return best
