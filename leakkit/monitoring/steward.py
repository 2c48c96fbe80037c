"""What to review when, and what to make of it.

A sudden change that the detector sees is compared with the two days before it. Every few days the latest readings
are also compared with ones some weeks old, which follows the known leaks and finds those that grow slowly.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from leakkit._types import Array
from leakkit.errors import HydraulicError, ScadaError
from leakkit.monitoring.history import DAY, HOUR, History, Span
from leakkit.monitoring.ledger import Entry, Site
from leakkit.monitoring.review import REACH, Finding, Review, TooFewRows
from leakkit.network import Network, graph

_WINDOW = 2 * DAY
_EVERY = 4 * DAY
_LOOKS = (4 * HOUR, 14 * HOUR, 36 * HOUR)  # after a sudden change began
_LAG, _LONGEST_LAG = 40 * DAY, 120 * DAY  # of the reference, without and with a suspicion
_CERTAIN = 7.0  # log odds; there are about 150 reviews a year
_SURE = 0.95  # that a crew finds the leak within its reach
_SURE_AT_LOOK = (_SURE, 0.9, 0.6)  # after the last, more readings of a steady leak add little
_PATIENCE = 28 * DAY  # after which a leak that has stopped growing is reported, however wide its area
_UNEXPLAINED = 2.5  # times the noise
_SAME_PLACE = 100.0  # m
_ECHO = 0.4  # of a known leak's change
_NOTABLE = 0.01  # of all demand


@dataclass(eq=False)
class Signal:
    """An event of the detector's, or a repair that the utility listed."""

    kind: str  # "leak", "repair", "listed" or "fault"
    start: float
    known: float  # when it came to light
    link: int
    sudden: bool
    looks: int = 0
    settled: bool = False


@dataclass(eq=False)
class Suspicion:
    """A leak that cannot yet be placed well enough to send a crew."""

    site: Site
    times: list[float]
    flows: list[float]


@dataclass(eq=False)
class Books:
    """All that the monitor knows, apart from its detector."""

    history: History
    entries: list[Entry] = field(default_factory=list)
    signals: list[Signal] = field(default_factory=list)
    suspicion: Suspicion | None = None
    begun: float | None = None
    base: float = 0.0  # the end of the reference for the regular reviews
    next_audit: float = 0.0
    last_audit: float = 0.0
    reviewed: float = 0.0
    skipped: int = 0  # reviews for which there were no usable readings


class Steward:
    def __init__(self, net: Network, books: Books, origin: str | None) -> None:
        self.net, self.books, self.origin = net, books, origin
        self._prior = net.model.links.is_pipe / net.model.links.is_pipe.sum()

    def catch_up(self, signals: Sequence[Signal], advance: Callable[[int], None]) -> None:
        """Hold every review that is due by the last reading. Each sees only what was known at its time."""
        books, last = self.books, self.books.history.last
        if books.begun is None:
            books.begun = books.reviewed = books.last_audit = float(np.floor(books.history.time[0] / HOUR) * HOUR)
            books.base, books.next_audit = books.begun + _WINDOW, books.begun + 2 * _WINDOW
        books.signals += signals
        while True:
            due = [(self._due(one), one.start, at) for at, one in enumerate(books.signals) if self._is_open(one)]
            now, _, at = min([*due, (books.next_audit, np.inf, -1)])
            if now > last:
                break
            try:
                self._audit(now) if at < 0 else self._look(books.signals[at], now)
            except (TooFewRows, ScadaError, HydraulicError):
                books.skipped += 1
            advance(int(now // HOUR - books.reviewed // HOUR))
            books.reviewed = now
        books.history.forget(min(books.base, last - 10 * DAY) - _WINDOW - DAY)
        books.signals = [one for one in books.signals if one.known > last - 2 * _LONGEST_LAG or self._is_open(one)]

    @staticmethod
    def _is_open(signal: Signal) -> bool:
        return signal.sudden and not signal.settled and signal.looks < len(_LOOKS)

    def _due(self, signal: Signal) -> float:
        wait = 0 if signal.kind == "listed" else _LOOKS[signal.looks]
        return max(signal.start + wait, signal.known, self.books.reviewed)

    def _breaks(self, now: float) -> list[float]:
        return sorted(one.start for one in self.books.signals if one.sudden and one.known <= now)

    def _review(self, reference: Span, suspect: Span, without: Entry | None = None) -> Review:
        entries = [entry for entry in self.books.entries if entry is not without]
        return Review(self.net, self.books.history, entries, reference, suspect, self.origin)

    def _look(self, signal: Signal, now: float) -> None:
        """Compare the time since a sudden change with the time before it."""
        signal.looks = max(signal.looks + 1, int(np.searchsorted(_LOOKS, now - signal.start, "right")))
        if signal.kind == "listed":
            self._listed(signal, now)
            return
        breaks, start = self._breaks(now), signal.start
        earliest = max([start - _WINDOW, now - 12 * DAY, *(at + HOUR for at in breaks if at < start - 8 * HOUR)])
        latest = min([now, start + _WINDOW, *(at - HOUR for at in breaks if at > start + 3 * HOUR)])
        review = self._review((earliest, start - HOUR), (start + HOUR, latest))
        if entry := review.repaired():
            entry.repair(start, now)
            signal.settled = True
            return
        sure = _SURE_AT_LOOK[signal.looks - 1]
        findings = review.search(self._prior, sure) if signal.kind != "repair" else []
        for finding in findings[:1]:
            signal.settled = self._weigh(finding, review, now, signal, sure)
            if self.books.suspicion is None or self.books.suspicion.times[0] > start:
                self.books.suspicion = None
                if not signal.settled and finding.log_odds > _CERTAIN and finding.misfit < _UNEXPLAINED:
                    self._suspect(finding.site, review.time)
        if not findings and review.misfit > _UNEXPLAINED and signal.looks > 1:
            signal.settled = True
            self._start_afresh(start)

    def _listed(self, signal: Signal, now: float) -> None:
        """The utility repaired a pipe. One far from any reported leak matters only if the readings show it."""
        signal.settled = True
        entries = [one for one in self.books.entries if one.start < signal.start < (one.end or np.inf) + 2 * _EVERY]
        apart = self._distances(signal.link)[[entry.site.link for entry in entries]]
        if len(entries) and apart.min() <= 1.5 * REACH:
            entry = entries[int(apart.argmin())]
            if entry.end is None:
                entry.repair(signal.start, now)
        else:
            signal.sudden = False

    def _audit(self, now: float) -> None:
        """Compare the latest readings with the base."""
        books = self.books
        since = max([now - _WINDOW, books.base, *(at + HOUR for at in self._breaks(now))])
        books.next_audit = now + (DAY if since > now - DAY else _EVERY)
        if since > now - DAY:
            return
        try:
            self._compare((books.base - _WINDOW, books.base), (since, now))
        except TooFewRows:
            if not len(books.history.window(self.net, (books.base - _WINDOW, books.base))[1]):
                books.base = now
            raise
        lag = _LAG if books.suspicion is None else _LONGEST_LAG
        books.last_audit, base = now, max(books.base, now - lag)
        # A reference must not straddle a change.
        books.base = max(
            [books.base, min([base, *(at - HOUR for at in self._breaks(now) if 0 <= base - at < _WINDOW)])]
        )

    def _compare(self, reference: Span, suspect: Span) -> None:
        books, now = self.books, suspect[1]
        review = self._review(reference, suspect)
        while entry := review.repaired():
            ends = [
                one.start
                for one in books.signals
                if one.kind == "repair" and entry.times[-1] < one.start <= one.known <= now
            ]
            entry.repair(ends[-1] if ends else min((books.last_audit + review.time) / 2, suspect[0]), now)
            review = self._review(reference, suspect)
        if any(flow > 1.4 * entry.flow_at(review.time) + _NOTABLE * review.demand for entry, flow in review.flows()):
            # So large a change is not linear, and what is left of it would look like another leak.
            for entry, flow in review.flows():
                entry.measure(review.time, flow, now)
            review = self._review(reference, suspect)
        findings = review.search(self._prior, self._sureness(now))
        for entry, flow in review.flows():
            entry.measure(review.time, flow, now)
        waiting = [one for one in findings if not self._weigh(one, review, now, None, self._sureness(now))]
        if (findings[0].misfit if findings else review.misfit) > _UNEXPLAINED and len(waiting) == len(findings):
            self._start_afresh(suspect[0] - HOUR)
        elif waiting:
            self._suspect(waiting[0].site, review.time)
            self._place_again(reference, suspect)
        else:
            books.suspicion = None
            self._place_again(reference, suspect)

    def _sureness(self, now: float) -> float:
        """How surely a leak must be placed. Waiting helps only while it grows."""
        suspicion = self.books.suspicion
        if suspicion is None or len(suspicion.times) < 3:
            return _SURE
        steady = np.array(suspicion.times)[np.array(suspicion.flows) > np.median(suspicion.flows[-3:]) / 1.25]
        return _SURE * float(np.clip(1 - ((now - steady[0]) / _PATIENCE) ** 3, 0, 1))

    def _suspect(self, site: Site, time: float) -> None:
        before = self.books.suspicion
        times, flows = (before.times, before.flows) if before else ([], [])
        self.books.suspicion = Suspicion(site, [*times, time], [*flows, site.flow])

    def _weigh(self, finding: Finding, review: Review, now: float, signal: Signal | None, sure: float) -> bool:
        """Report a finding, or put it down to a known leak's growth. False if it must wait."""
        site, apart = finding.site, self._distances(finding.site.link)
        for entry in sorted(self.books.entries, key=lambda entry: apart[entry.site.link]):
            is_there = apart[entry.site.link] < _SAME_PLACE * (1 + entry.growing) or site.link in entry.site.area[:8]
            flow = float(entry.flow_at(review.time))
            could_grow = signal is None or (entry.growing and site.flow < flow / 2 + 2 * _NOTABLE * review.demand)
            if entry.end is None and is_there and could_grow:
                entry.measure(review.time, flow + site.flow, now)
                return True
        if finding.log_odds < _CERTAIN or site.nearby < sure or finding.misfit > _UNEXPLAINED:
            return False
        if signal is None and self._is_echo(site, apart, review):
            return False
        signal = signal or self._signal_for(apart, review.reference[1], now)
        suspicion, sudden = self.books.suspicion, signal is not None and signal.sudden
        noticed = suspicion.times[0] if suspicion else review.time
        start = signal.start if signal else max(noticed - _EVERY, review.reference[1])
        self.books.entries.append(
            Entry(site, start, now, sudden, review.reference[1], site, [review.time], [site.flow], not sudden)
        )
        if signal:
            signal.settled = True
        if signal is None or not sudden:
            self.books.suspicion = None
        return True

    def _is_echo(self, site: Site, apart: Array, review: Review) -> bool:
        """Whether a known leak nearby has changed so much that a slight error of its place would leave this."""
        return any(
            apart[entry.site.link] < 2 * REACH
            and site.flow < _ECHO * abs(entry.flow_at(review.time) - entry.flow_at(sum(review.reference) / 2))
            for entry in self.books.entries
        )

    def _signal_for(self, apart: Array, since: float, now: float) -> Signal | None:
        """The detector's alarm for a leak that a regular review has placed."""
        open_ones = [
            one for one in self.books.signals if one.kind == "leak" and not one.settled and since < one.known <= now
        ]
        nearest = min(open_ones, key=lambda one: apart[one.link], default=None)
        return nearest if nearest and apart[nearest.link] < 3 * REACH else None

    def _place_again(self, reference: Span, suspect: Span) -> None:
        """A leak that has grown much since it was placed can be placed better."""
        for entry in self.books.entries:
            flow = entry.flows[-1]
            if entry.end is None and flow > 2 * entry.site.flow and entry.flow_at(reference[1]) < 0.2 * flow:
                near = self._prior * (self._distances(entry.site.link) < 2 * REACH)
                entry.move(self._review(reference, suspect, entry).place(near / near.sum()), suspect[1])
                return

    def _start_afresh(self, change: float) -> None:
        """Something changed that is no leak, so later readings are compared only with those after it."""
        self.books.base, self.books.suspicion = max(self.books.base, change + HOUR + _WINDOW), None

    def _distances(self, link: int) -> Array:
        return graph.link_distances(self.net.model, np.array([link]), through_valves=True)[0]
