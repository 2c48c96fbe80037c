"""Turning losses into reports that name a pipe, and following those. Links are indices, and times are seconds."""

from collections.abc import Container
from dataclasses import dataclass, field

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.hours import HOUR
from leakkit.detection.sequential.summary import end_or_withdrawal
from leakkit.epanet.model import Model
from leakkit.network import graph

REACH_M = 280.0  # m of pipe around the reported one that a crew searches: BattLeDIM's 300 m, less a margin
_AREA_PROBABILITY = 0.9  # of a search area, as in `locate`
_PIPES_TRIED = 40  # likeliest pipes that are tried as the one to report; a budget of time
# Our estimates, which benchmarks/monitor.py measures together:
_REPORT_PROBABILITY = 0.9  # that a loss is within reach of one pipe, at which it is reported
_STEADY_REPORT_PROBABILITY = 0.7  # the same once waiting will no longer narrow it
_STEADY_HOURS = 30  # after which a steady loss has been seen at all times of day
_SETTLING_SHARE, _SETTLING_HOURS = 0.25, 12 * 24  # a slow loss must stay put for this share of its age, or so long
_UPDATE_GROWTH = 1.5  # the factor on the flow that is worth an update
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
    """A loss that has been reported at a pipe. `first_site`, `start` and `reported` never change."""

    change: int  # its position among the estimator's changes
    first_site: Site
    start: float
    reported: float
    link: int
    end: float | None = None
    updates: list[Update] = field(default_factory=list)


def site_of(model: Model, loss: Change, flow: float) -> Site:
    """The pipe from which a crew is likeliest to find `loss`; equations 3 and 4 in docs/methods/monitoring.md."""
    links, probabilities = loss.causes, loss.probabilities
    distances = graph.link_distances(model, links[:_PIPES_TRIED])[:, links]
    best = int(np.argmax(np.clip(2 - distances / REACH_M, 0, 2) * (distances <= REACH_M) @ probabilities))
    return Site(int(links[best]), flow, float((distances[best] <= REACH_M) @ probabilities), search_area(loss).tolist())


def search_area(loss: Change) -> Array:
    """The likeliest links that together hold 90% of the probability."""
    return loss.causes[: np.searchsorted(np.cumsum(loss.probabilities), _AREA_PROBABILITY) + 1]


def flow_at(loss: Change, times: Array, start: float, end: float | None) -> Array:
    return (loss.step + loss.grown(times / HOUR - 1)).clip(0) * (times >= start) * (times < (end or np.inf))


def volume(loss: Change, start: float, end: float | None, last: float) -> float:
    """The m³ lost from `start` to `end`, or to the `last` reading; equation 6 in docs/methods/monitoring.md."""
    times = np.linspace(start, max(min(last, np.inf if end is None else end - 1), start), 2000)
    return float(np.trapezoid(flow_at(loss, times, start, end), times))


def update_reports(
    model: Model, reports: list[Report], changes: list[Change], hour: int, narrowed: Container[int] = ()
) -> None:
    """After a review that ended at `hour`, report the losses that can be placed, and update earlier reports.

    Findings from the field have placed the losses whose positions are in `narrowed`, so those need not settle first.
    """
    now, reported = float(hour * HOUR), {one.change: one for one in reports}
    for at, loss in enumerate(changes):
        flow, is_running = float(loss.size_at(hour - 1)), loss.is_loss and loss.end is None
        if at in reported:
            _follow(model, reported[at], loss, flow, now, at in narrowed)
        elif is_running:
            site = site_of(model, loss, flow)
            has_shown_all = hour - loss.start >= _STEADY_HOURS and not loss.is_growing(hour)
            has_settled = at in narrowed or _has_settled(loss, hour)
            if has_settled and site.within_reach >= (
                _STEADY_REPORT_PROBABILITY if has_shown_all else _REPORT_PROBABILITY
            ):
                reports.append(Report(at, site, float(loss.start * HOUR), now, site.link))


def _has_settled(loss: Change, hour: int) -> bool:
    """Whether a slow loss has kept its place for long enough; equation 5 in docs/methods/monitoring.md.

    What first shows of a slow leak is much like a logger's drift, and like the errors of other leaks' signatures.
    """
    return not loss.ramps or hour - loss.placed_since >= min(_SETTLING_SHARE * (hour - loss.start), _SETTLING_HOURS)


def _follow(model: Model, report: Report, loss: Change, flow: float, now: float, is_narrowed: bool) -> None:
    """Note whether a reported loss has been repaired, has resumed, has grown or has moved."""
    end = end_or_withdrawal(loss)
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
