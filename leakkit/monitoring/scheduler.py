"""What to review when, and what to make of it.

A sudden change that the detector sees is compared with the two days before it. Every few days the latest readings
are also compared with ones some weeks old, which follows the known leaks and finds those that grow slowly.
"""

from collections.abc import Callable, Sequence

import numpy as np

from leakkit._types import Array
from leakkit.errors import HydraulicError, ScadaError
from leakkit.monitoring.history import DAY, HOUR, Span
from leakkit.monitoring.leaks import ReportedLeak, Site
from leakkit.monitoring.review import REACH, Finding, Review, TooFewRows
from leakkit.monitoring.state import Signal, State, Suspicion
from leakkit.network import Network, graph

# Our estimates, which benchmarks/monitor.py measures together.
_WINDOW = 2 * DAY  # of each of the two periods that a review compares
_PERIOD = 4 * DAY  # between periodic reviews
_SIGNAL_REVIEWS = (4 * HOUR, 14 * HOUR, 36 * HOUR)  # after a sudden change began
_LAG, _LONGEST_LAG = 40 * DAY, 120 * DAY  # of the reference, without and with a suspicion
_REPORT_LOG_ODDS = 7.0  # 1,000 to 1, as there are about 150 reviews a year
_REPORT_PROBABILITY = 0.95  # that the leak is within a crew's reach of the reported pipe
_SIGNAL_PROBABILITIES = (_REPORT_PROBABILITY, 0.9, 0.6)  # the same at each review of a sudden change
_LONGEST_WAIT = 28 * DAY  # after which a leak that has stopped growing is reported, however wide its area
_STEADY_FACTOR = 1.25  # within which a suspected leak's flow counts as unchanged
_MOST_MISFIT = 2.5  # times the noise; beyond it no leak explains the change
_SAME_PLACE, _SAME_PIPES = 100.0, 8  # m, or likeliest pipes, within which a finding is a known leak's growth
_REPAIR_DISTANCE, _MISLOCATION_DISTANCE, _SIGNAL_DISTANCE = 1.5 * REACH, 2 * REACH, 3 * REACH  # m, from the leak
_MISLOCATION_SHARE = 0.4  # of a known leak's change, that an error of its place may leave as a residual
_LINEAR_GROWTH, _NOTABLE_SHARE = 1.4, 0.01  # factor on a flow, plus a share of all demand, that one fit can follow
_RELOCATION_GROWTH, _RELOCATION_REFERENCE = 2.0, 0.2  # factors of a flow since it was placed, and in the reference


class Scheduler:
    def __init__(self, net: Network, state: State) -> None:
        self.net, self.state = net, state
        self._prior = net.model.links.is_pipe / net.model.links.is_pipe.sum()

    def catch_up(self, signals: Sequence[Signal], advance: Callable[[int], None]) -> None:
        """Hold every review that is due by the last reading. Each sees only what was known at its time."""
        state, last = self.state, self.state.history.last
        if state.begun is None:
            state.begun = state.reviewed = state.last_periodic = float(np.floor(state.history.time[0] / HOUR) * HOUR)
            state.reference_end, state.next_periodic = state.begun + _WINDOW, state.begun + 2 * _WINDOW
        state.signals += signals
        while True:
            due = [(self._due(one), one.start, at) for at, one in enumerate(state.signals) if self._is_open(one)]
            now, _, at = min([*due, (state.next_periodic, np.inf, -1)])
            if now > last:
                break
            try:
                self._review_periodically(now) if at < 0 else self._review_signal(state.signals[at], now)
            except (TooFewRows, ScadaError, HydraulicError):
                state.skipped += 1
            advance(int(now // HOUR - state.reviewed // HOUR))
            state.reviewed = now
        state.history.forget(min(state.reference_end, last - 10 * DAY) - _WINDOW - DAY)
        state.signals = [one for one in state.signals if one.detected > last - 2 * _LONGEST_LAG or self._is_open(one)]

    @staticmethod
    def _is_open(signal: Signal) -> bool:
        return signal.sudden and not signal.settled and signal.reviews < len(_SIGNAL_REVIEWS)

    def _due(self, signal: Signal) -> float:
        wait = 0 if signal.kind == "listed" else _SIGNAL_REVIEWS[signal.reviews]
        return max(signal.start + wait, signal.detected, self.state.reviewed)

    def _change_points(self, now: float) -> list[float]:
        return sorted(one.start for one in self.state.signals if one.sudden and one.detected <= now)

    def _review(self, reference: Span, suspect: Span, without: ReportedLeak | None = None) -> Review:
        leaks = [leak for leak in self.state.leaks if leak is not without]
        return Review(self.net, self.state, leaks, reference, suspect)

    def _review_signal(self, signal: Signal, now: float) -> None:
        """Compare the time since a sudden change with the time before it."""
        signal.reviews = max(signal.reviews + 1, int(np.searchsorted(_SIGNAL_REVIEWS, now - signal.start, "right")))
        if signal.kind == "listed":
            self._take_listed_repair(signal, now)
            return
        changes, start = self._change_points(now), signal.start
        earliest = max([start - _WINDOW, now - 12 * DAY, *(at + HOUR for at in changes if at < start - 8 * HOUR)])
        latest = min([now, start + _WINDOW, *(at - HOUR for at in changes if at > start + 3 * HOUR)])
        review = self._review((earliest, start - HOUR), (start + HOUR, latest))
        if leak := review.repaired():
            leak.repair(start, now)
            signal.settled = True
            return
        required = _SIGNAL_PROBABILITIES[signal.reviews - 1]
        findings = review.search(self._prior, required) if signal.kind != "repair" else []
        for finding in findings[:1]:
            signal.settled = self._accept(finding, review, now, signal, required)
            if self.state.suspicion is None or self.state.suspicion.times[0] > start:
                self.state.suspicion = None
                if not signal.settled and finding.log_odds > _REPORT_LOG_ODDS and finding.misfit < _MOST_MISFIT:
                    self._suspect(finding.site, review.time)
        if not findings and review.misfit > _MOST_MISFIT and signal.reviews > 1:
            signal.settled = True
            self._reset_reference(start)

    def _take_listed_repair(self, signal: Signal, now: float) -> None:
        """The utility repaired a pipe. One far from any reported leak matters only if the readings show it."""
        signal.settled = True
        leaks = [one for one in self.state.leaks if one.start < signal.start < (one.end or np.inf) + 2 * _PERIOD]
        apart = self._distances(signal.link)[[leak.site.link for leak in leaks]]
        if len(leaks) and apart.min() <= _REPAIR_DISTANCE:
            leak = leaks[int(apart.argmin())]
            if leak.end is None:
                leak.repair(signal.start, now)
        else:
            signal.sudden = False

    def _review_periodically(self, now: float) -> None:
        """Compare the latest readings with the reference."""
        state = self.state
        since = max([now - _WINDOW, state.reference_end, *(at + HOUR for at in self._change_points(now))])
        state.next_periodic = now + (DAY if since > now - DAY else _PERIOD)
        if since > now - DAY:
            return
        reference = (state.reference_end - _WINDOW, state.reference_end)
        try:
            self._compare(reference, (since, now))
        except TooFewRows:
            if not len(state.history.window(self.net, reference)[1]):
                state.reference_end = now
            raise
        state.last_periodic = now
        end = max(state.reference_end, now - (_LAG if state.suspicion is None else _LONGEST_LAG))
        # A reference must not straddle a change.
        end = min([end, *(at - HOUR for at in self._change_points(now) if 0 <= end - at < _WINDOW)])
        state.reference_end = max(state.reference_end, end)

    def _compare(self, reference: Span, suspect: Span) -> None:
        state, now = self.state, suspect[1]
        review = self._review(reference, suspect)
        while leak := review.repaired():
            repairs = [one for one in state.signals if one.kind == "repair"]
            ends = [one.start for one in repairs if leak.times[-1] < one.start <= one.detected <= now]
            leak.repair(ends[-1] if ends else min((state.last_periodic + review.time) / 2, suspect[0]), now)
            review = self._review(reference, suspect)
        notable = _NOTABLE_SHARE * review.demand
        if any(flow > _LINEAR_GROWTH * leak.flow_at(review.time) + notable for leak, flow in review.flows()):
            # So large a change is not linear, and what is left of it would look like another leak.
            for leak, flow in review.flows():
                leak.measure(review.time, flow, now)
            review = self._review(reference, suspect)
        findings = review.search(self._prior, self._required_probability(now))
        for leak, flow in review.flows():
            leak.measure(review.time, flow, now)
        waiting = [one for one in findings if not self._accept(one, review, now, None, self._required_probability(now))]
        if (findings[0].misfit if findings else review.misfit) > _MOST_MISFIT and len(waiting) == len(findings):
            self._reset_reference(suspect[0] - HOUR)
            return
        if waiting:
            self._suspect(waiting[0].site, review.time)
        else:
            state.suspicion = None
        self._relocate(reference, suspect)

    def _required_probability(self, now: float) -> float:
        """The probability with which a leak must be placed. It falls once the leak has stopped growing."""
        suspicion = self.state.suspicion
        if suspicion is None or len(suspicion.times) < 3:
            return _REPORT_PROBABILITY
        steady = np.array(suspicion.times)[np.array(suspicion.flows) > np.median(suspicion.flows[-3:]) / _STEADY_FACTOR]
        return _REPORT_PROBABILITY * float(np.clip(1 - ((now - steady[0]) / _LONGEST_WAIT) ** 3, 0, 1))

    def _suspect(self, site: Site, time: float) -> None:
        before = self.state.suspicion
        times, flows = (before.times, before.flows) if before else ([], [])
        self.state.suspicion = Suspicion(site, [*times, time], [*flows, site.flow])

    def _accept(self, finding: Finding, review: Review, now: float, signal: Signal | None, required: float) -> bool:
        """Report a finding, or put it down to a known leak's growth. False if it must wait."""
        site, apart = finding.site, self._distances(finding.site.link)
        for leak in sorted(self.state.leaks, key=lambda leak: apart[leak.site.link]):
            known = leak.site
            is_there = apart[known.link] < _SAME_PLACE * (1 + leak.growing) or site.link in known.area[:_SAME_PIPES]
            flow = float(leak.flow_at(review.time))
            could_grow = signal is None or (leak.growing and site.flow < flow / 2 + 2 * _NOTABLE_SHARE * review.demand)
            if leak.end is None and is_there and could_grow:
                leak.measure(review.time, flow + site.flow, now)
                return True
        if finding.log_odds < _REPORT_LOG_ODDS or site.within_reach < required or finding.misfit > _MOST_MISFIT:
            return False
        if signal is None and self._is_mislocation_residual(site, apart, review):
            return False
        signal = signal or self._signal_for(apart, review.reference[1], now)
        suspicion, sudden = self.state.suspicion, signal is not None and signal.sudden
        noticed = suspicion.times[0] if suspicion else review.time
        start = signal.start if signal else max(noticed - _PERIOD, review.reference[1])
        leak = ReportedLeak(site, start, now, sudden, review.reference[1], site, [review.time], [site.flow], not sudden)
        self.state.leaks.append(leak)
        if signal:
            signal.settled = True
        if signal is None or not sudden:
            self.state.suspicion = None
        return True

    def _is_mislocation_residual(self, site: Site, apart: Array, review: Review) -> bool:
        """Whether a known leak nearby has changed so much that a slight error of its place would leave this."""
        near = [leak for leak in self.state.leaks if apart[leak.site.link] < _MISLOCATION_DISTANCE]
        changes = [abs(leak.flow_at(review.time) - leak.flow_at(sum(review.reference) / 2)) for leak in near]
        return any(site.flow < _MISLOCATION_SHARE * change for change in changes)

    def _signal_for(self, apart: Array, since: float, now: float) -> Signal | None:
        """The detector's alarm for a leak that a periodic review has placed."""
        alarms = [one for one in self.state.signals if one.kind == "leak" and not one.settled]
        open_ones = [one for one in alarms if since < one.detected <= now]
        nearest = min(open_ones, key=lambda one: apart[one.link], default=None)
        return nearest if nearest and apart[nearest.link] < _SIGNAL_DISTANCE else None

    def _relocate(self, reference: Span, suspect: Span) -> None:
        """A leak that has grown much since it was placed can be placed better."""
        for leak in self.state.leaks:
            flow = leak.flows[-1]
            has_grown = flow > _RELOCATION_GROWTH * leak.site.flow
            if leak.end is None and has_grown and leak.flow_at(reference[1]) < _RELOCATION_REFERENCE * flow:
                near = self._prior * (self._distances(leak.site.link) < _MISLOCATION_DISTANCE)
                leak.move(self._review(reference, suspect, leak).place(near / near.sum()), suspect[1])
                return

    def _reset_reference(self, change: float) -> None:
        """Something changed that is no leak, so later readings are compared only with those after it."""
        self.state.reference_end = max(self.state.reference_end, change + HOUR + _WINDOW)
        self.state.suspicion = None

    def _distances(self, link: int) -> Array:
        return graph.link_distances(self.net.model, np.array([link]), through_valves=True)[0]
