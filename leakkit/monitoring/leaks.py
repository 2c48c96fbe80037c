"""The leaks that were reported, and what has been learnt of them since. Links are indices, and flows are in m³/s."""

from dataclasses import dataclass, field

import numpy as np

from leakkit._types import Array
from leakkit.monitoring.history import DAY, Span

# Our estimates, which benchmarks/monitor.py measures together. Each std is a share of the leak's flow.
_STEADY_STD, _REPAIRED_STD, _UNMEASURED_STD = 0.03, 0.1, 0.25  # if steady, since repaired, or growing unmeasured
_GROWTH_STD, _EARLY_GROWTH_STD = 0.04, 0.4  # a day; the second holds until the flow was measured three times
_UPDATE_GROWTH = 1.5  # factor on the flow that is reported as an update
_SLOW_GROWTH, _SLOW_GROWTH_SPAN = 1.08, 10 * DAY  # factor within that time at which a leak counts as growing
_LONGEST_EXTRAPOLATION = 6 * DAY
_LEAST_FALL = 0.05  # factor on the last flow below which one measurement cannot take it


@dataclass(frozen=True)
class Site:
    """Where a leak is thought to be."""

    link: int
    flow: float
    unit_flow: float  # that of an emitter with coefficient 1
    within_reach: float  # the probability that the leak is within a crew's reach of `link`
    links: list[int]  # the plausible ones, best first
    probabilities: list[float]  # their probabilities
    area: list[int]


@dataclass(frozen=True)
class Update:
    time: float
    kind: str  # "grown", "moved" or "repaired"
    link: int
    flow: float


@dataclass(eq=False)
class ReportedLeak:
    """`first_site`, `start` and `reported` are the report, and never change."""

    first_site: Site
    start: float
    reported: float
    sudden: bool
    reference_end: float  # the end of the reference against which it was found
    site: Site
    times: list[float]
    flows: list[float]
    growing: bool
    end: float | None = None
    updates: list[Update] = field(default_factory=list)

    @property
    def rate(self) -> float:
        """Its latest growth, per second."""
        if not self.growing or len(self.times) < 2:
            return 0.0
        return max((self.flows[-1] - self.flows[-2]) / max(self.times[-1] - self.times[-2], 2 * DAY), 0.0)

    def flow_at(self, times: Array | float) -> Array:
        """Interpolated linearly between its measured flows, and extrapolated at its latest rate of growth."""
        rise = max(self.start, self.reference_end) if not self.sudden else self.start
        flow = np.interp(times, [min(rise, self.times[0] - 1), *self.times], [self.flows[0] * self.sudden, *self.flows])
        flow = flow + self.rate * np.clip(np.subtract(times, self.times[-1]), 0, _LONGEST_EXTRAPOLATION)
        return flow * (np.greater_equal(times, self.start) & np.less(times, np.inf if self.end is None else self.end))

    def volume(self, until: float) -> float:
        times = np.linspace(self.start, max(min(until, np.inf if self.end is None else self.end - 1), self.start), 2000)
        return float(np.trapezoid(self.flow_at(times), times))

    def flow_stds(self, reference: Span, suspect: Span) -> tuple[float, float, float]:
        """Standard deviations of its flow in `suspect` and in `reference`, and the change that is expected."""
        before, now = (float(self.flow_at(sum(span) / 2)) for span in (reference, suspect))
        if not self.sudden and self.reference_end < reference[1] < self.reported + DAY:
            reference_std = _UNMEASURED_STD * self.first_site.flow
        elif self.end is not None:
            # A slow leak may have begun before it was noticed.
            reference_std = _REPAIRED_STD * before + self.first_site.flow * (not self.sudden)
        else:
            reference_std = _STEADY_STD * before + self.rate * DAY * (before > 0)
        ahead = max(float(np.mean(suspect)) - max(self.times[-1], reference[1]), DAY / 4)
        # A hole that widens steadily loses water ever faster, and at first nothing tells how fast.
        acceleration = _GROWTH_STD if len(self.times) > 2 else _EARLY_GROWTH_STD
        growth = (self.rate + acceleration * now / DAY) * ahead if self.growing else 0.0
        return (_STEADY_STD * now + growth) * (now > 0), reference_std, now - before

    def measure(self, time: float, flow: float, now: float) -> None:
        """Note its flow at `time`, found at `now`."""
        while len(self.times) > 1 and time < self.times[-1] + DAY / 2:
            del self.times[-1], self.flows[-1]
        self.times.append(max(time, self.times[-1] + 1))
        self.flows.append(max(flow, _LEAST_FALL * self.flows[-1]))
        # Slow growth shows only over several reviews.
        earlier = float(np.interp(time - _SLOW_GROWTH_SPAN, self.times, self.flows))
        young = not self.sudden and time < self.reported + _SLOW_GROWTH_SPAN
        self.growing = young or flow > _SLOW_GROWTH * earlier
        if flow > _UPDATE_GROWTH * max([self.first_site.flow, *(one.flow for one in self.updates)]):
            self.updates.append(Update(now, "grown", self.site.link, flow))

    def move(self, site: Site, now: float) -> None:
        if site.link != self.site.link:
            self.updates.append(Update(now, "moved", site.link, self.flows[-1]))
        self.site = site

    def repair(self, time: float, now: float) -> None:
        self.end = max(time, self.start + 1)
        while len(self.times) > 1 and self.times[-1] > self.end:
            del self.times[-1], self.flows[-1]
        self.updates.append(Update(now, "repaired", self.site.link, 0.0))
