"""Turning losses into reports that name a pipe, and following those. Links are indices, and times are seconds."""

from collections.abc import Container
from dataclasses import dataclass, field

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.hours import HOUR
from leakkit.detection.sequential.telling import end_of
from leakkit.epanet.model import Model
from leakkit.network import graph

REACH = 280.0  # m of pipe round the reported one that a crew searches: BattLeDIM's 300 m, less a margin
_AREA_PROBABILITY = 0.9  # of a search area, as in `locate`
_PIPES_TRIED = 40  # as the pipe to report; a budget of time
# Our estimates, which benchmarks/monitor.py measures together.
_SURE, _LAST_CHANCE = 0.9, 0.7  # that a loss is within reach: while waiting may narrow it, and once it will not
_PATIENCE = 30  # hours, after which a steady loss has shown a whole day
_SETTLING_SHARE, _SETTLING_HOURS = 0.25, 12 * 24  # of its life, and at most, for which a slow loss must keep its place
_UPDATE_GROWTH = 1.5  # factor on the flow that is told as an update
_MOVE_GAIN = 0.02  # of probability, for which a report moves to another pipe


@dataclass(frozen=True)
class Site:
    """Where a leak is thought to be."""

    link: int
    flow: float
    within_reach: float  # the probability that the leak is within a crew's reach of `link`
    area: list[int]


@dataclass(frozen=True)
class Update:
    time: float
    kind: str  # "grown", "moved", "repaired" or "resumed"
    link: int
    flow: float


@dataclass(eq=False)
class Report:
    """`first_site`, `start` and `reported` never change."""

    change: int  # its position among the estimator's changes
    first_site: Site
    start: float
    reported: float
    link: int
    end: float | None = None
    updates: list[Update] = field(default_factory=list)


def site_of(model: Model, loss: Change, flow: float) -> Site:
    """Its link is the pipe from which a crew is likeliest to find the loss."""
    links, probabilities = loss.causes, loss.probabilities
    distances = graph.link_distances(model, links[:_PIPES_TRIED])[:, links]
    best = int(np.argmax(np.clip(2 - distances / REACH, 0, 2) * (distances <= REACH) @ probabilities))
    return Site(int(links[best]), flow, float((distances[best] <= REACH) @ probabilities), search_area(loss).tolist())


def search_area(loss: Change) -> Array:
    return loss.causes[: np.searchsorted(np.cumsum(loss.probabilities), _AREA_PROBABILITY) + 1]


def flow_at(loss: Change, times: Array, start: float, end: float | None) -> Array:
    return (loss.step + loss.grown(times / HOUR - 1)).clip(0) * (times >= start) * (times < (end or np.inf))


def volume(loss: Change, start: float, end: float | None, last: float) -> float:
    times = np.linspace(start, max(min(last, np.inf if end is None else end - 1), start), 2000)
    return float(np.trapezoid(flow_at(loss, times, start, end), times))


def bring_up_to_date(
    model: Model, reports: list[Report], changes: list[Change], hour: int, narrowed: Container[int] = ()
) -> None:
    """After a review that ended at `hour`: report the losses that can now be pinned, and note what is new of others.

    Findings from the field have placed those whose positions are in `narrowed`, so they need not settle first.
    """
    now, reported = float(hour * HOUR), {one.change: one for one in reports}
    for at, loss in enumerate(changes):
        flow, is_running = float(loss.size_at(hour - 1)), loss.is_loss and loss.end is None
        if at in reported:
            _follow(model, reported[at], loss, flow, now, at in narrowed)
        elif is_running:
            site = site_of(model, loss, flow)
            has_shown_all = hour - loss.start >= _PATIENCE and not loss.is_growing(hour)
            has_settled = at in narrowed or _has_settled(loss, hour)
            if has_settled and site.within_reach >= (_LAST_CHANCE if has_shown_all else _SURE):
                reports.append(Report(at, site, float(loss.start * HOUR), now, site.link))


def _has_settled(loss: Change, hour: int) -> bool:
    """What first shows of a slow leak is much like drift, and like the errors of other leaks."""
    return not loss.ramps or hour - loss.placed_since >= min(_SETTLING_SHARE * (hour - loss.start), _SETTLING_HOURS)


def _follow(model: Model, report: Report, loss: Change, flow: float, now: float, is_narrowed: bool) -> None:
    end = end_of(loss)
    if (end is None) != (report.end is None):
        report.updates.append(Update(now, "resumed" if end is None else "repaired", report.link, flow * (end is None)))
    if end is None or report.end is None or abs(report.end - end * HOUR) >= HOUR:  # a listed time is more exact
        report.end = None if end is None else max(float(end * HOUR), report.start + 1)
    if end is not None:
        return
    if flow > _UPDATE_GROWTH * max([report.first_site.flow, *(one.flow for one in report.updates)]):
        report.updates.append(Update(now, "grown", report.link, flow))
    may_move = is_narrowed or loss.ramps or loss.is_in_doubt(int(now // HOUR))
    if may_move and (site := site_of(model, loss, flow)).link != report.link:
        chance = dict(zip(loss.causes.tolist(), loss.probabilities.tolist(), strict=True))
        if chance[site.link] > chance.get(report.link, 0.0) + _MOVE_GAIN:
            report.link = site.link
            report.updates.append(Update(now, "moved", site.link, flow))
