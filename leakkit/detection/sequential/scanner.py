"""Each hour, scan the windows, and turn what stands out into one event for each change."""

from dataclasses import dataclass, field

import numpy as np

from leakkit.detection.sequential import scanning
from leakkit.detection.sequential.baseline import Baseline
from leakkit.detection.sequential.changes import Changes, Window
from leakkit.detection.sequential.conditioning import Channels
from leakkit.detection.sequential.scanning import LEAST_DURATION, SCANS, SUDDEN_LOG_ODDS, Cause, Onset, evidence_of
from leakkit.detection.sequential.signatures import Signatures
from leakkit.detection.sequential.tracks import Attribution, Track, allowing_growth, allowing_steps, plausible

_DAY, _WEEK = 24, 168
# Our estimates, which benchmarks/detect_years.py and detect_false_alarms.py measure together.
_LEAST_REFERENCE = 12  # hours that must precede a change
_OTHER_MARGIN = 2.0  # log odds that a change other than a leak needs beyond the threshold


@dataclass(frozen=True)
class Alarm:
    """A change to report."""

    cause: int
    start: int  # hour
    size: float
    growing: bool
    channel: int  # that shows it best


@dataclass(eq=False)
class Scanner:
    pipes: int
    change_points: list[int] = field(default_factory=list)  # hours at which something changed suddenly
    excluded: list[int] = field(default_factory=list)  # hours that are not to be used
    tracks: list[Track] = field(default_factory=list)
    evidence: list[float] = field(default_factory=lambda: [0.0] * len(SCANS))  # the latest of each scan

    def usable(self, rows: Channels) -> Channels:
        return rows[np.isfinite(rows.values).any(axis=1) & ~np.isin(rows.number, self.excluded)]

    def scan(self, history: Channels, baseline: Baseline, model: Signatures, threshold: float) -> Alarm | None:
        """Test the last hour of `history`."""
        now = int(history.number[-1])
        for at, scan in enumerate(SCANS):
            if now % scan.every and (scan.slow or self.evidence[at] < threshold):
                continue
            rows = self.usable(history[-scan.length :])
            needed = {age: age / 2 + _DAY if scan.slow else _LEAST_REFERENCE for age in scan.ages}
            ages = np.array([age for age in scan.ages if (rows.number <= now - age).sum() >= needed[age]])
            if not len(ages) or rows.number[-1] <= now - scan.every:
                continue
            window = Window(rows, now, self.change_points, baseline, model, slow=scan.slow)
            plain = window.changes(window.ramps(ages) if scan.slow else window.steps(ages), ages)
            sudden = [track for track in self.tracks if track.jump and track.start > now - scan.length]
            plain = allowing_steps(plain, model, sudden, now, ages)
            tracks = [track for track in self.tracks if track.growing and track.until > now - scan.length]
            if scan.slow:
                attribution = Attribution(plain, model, tracks)
                changes = attribution.rest
            else:
                changes = allowing_growth(plain, model, tracks, ages + _DAY)
            evidence = evidence_of(changes, model, ages, self.pipes)
            self.evidence[at] = evidence.leak
            if max(evidence.leak, evidence.other - _OTHER_MARGIN) > threshold:
                best = [evidence.shape]
                return self._explain(window, plain[best], changes[best], int(ages[best][0]), model, now, threshold)
            if scan.slow:
                attribution.follow(now, ages, self.pipes)
                if at == 1:
                    for track, size in zip(tracks, attribution.sizes[-1], strict=True):
                        track.rate = max(abs(float(size)) / int(ages[-1]), track.rate * (1 - scan.every / _WEEK))
        return None

    def lone_change_points(self) -> list[int]:
        """Without those that come back each week, which are for the baseline to learn."""
        return [at for at in self.change_points if not (self._changed(at - _WEEK) or self._changed(at + _WEEK))]

    def _changed(self, hour: int) -> bool:
        return any(abs(one - hour) <= 2 for one in self.change_points)

    def forget(self, before: int) -> None:
        self.change_points = [hour for hour in self.change_points if hour >= before]
        self.excluded = [hour for hour in self.excluded if hour >= before]
        self.tracks = [track for track in self.tracks if track.until >= before]

    def _explain(
        self, window: Window, plain: Changes, seen: Changes, span: int, model: Signatures, now: int, threshold: float
    ) -> Alarm | None:
        cause = scanning.likeliest(seen, model, self.pipes)
        found = scanning.onset(window, seen, span, model, cause)
        start = now + 1 - found.age
        if found.shape == "pulse":
            self.excluded += range(start, start + found.length)
            return None
        if found.age < LEAST_DURATION:
            return None
        if not window.slow and self._is_known(plain, found, span, model, now, threshold):
            return None
        if found.shape == "step":
            self.change_points.append(start)
            self.excluded += [start - 1, start]  # it began at some time within these
        self._track(cause, found, now, slow=window.slow)
        if cause.sign < 0 and cause.index < self.pipes and found.shape == "ramp":
            return None  # losses that fall slowly are no repair
        is_weekly = self._changed(start - _WEEK) and (found.size < 0 or self._changed(start - 2 * _WEEK))
        if found.shape == "step" and is_weekly:
            return None  # a new weekly pattern, which the baseline has yet to learn
        channel = int((np.abs(plain.size[0]) / np.sqrt(plain.covariance[0].diagonal())).argmax())
        return Alarm(cause.index, start, found.size, found.shape == "ramp", channel)

    def _is_known(self, plain: Changes, found: Onset, span: int, model: Signatures, now: int, limit: float) -> bool:
        """Whether the change is an earlier one that grows faster, or more slowly, than it did."""
        start = now + 1 - found.age
        tracks = [one for one in self.tracks if one.until > now - SCANS[0].length * one.growing]
        if found.margin > SUDDEN_LOG_ODDS:
            tracks = [one for one in tracks if start < one.detected + _DAY / 2 and one.sign * found.size > 0]
        if not tracks:
            return False
        attribution = Attribution(plain, model, tracks)
        left = evidence_of(attribution.rest, model, np.array([span]), self.pipes)
        if max(left.leak, left.other - _OTHER_MARGIN) > limit - 2:
            return False
        for track, size, strength in zip(tracks, attribution.sizes[0], attribution.strengths[0], strict=True):
            if track.growing or strength:
                track.rate, track.growing = max(track.rate, abs(float(size)) / (span + _DAY) / 2), True
            if strength:
                track.until = max(track.until, now)
        return True

    def _track(self, cause: Cause, found: Onset, now: int, *, slow: bool) -> None:
        growing = slow or (found.margin < SUDDEN_LOG_ODDS and (found.shape == "ramp" or cause.sign > 0))
        until = now + (_WEEK if growing else 2 * _DAY)
        rate = abs(found.size) / (found.age + _DAY) * (found.shape == "ramp")
        start, jump, (causes, odds) = now + 1 - found.age, found.size * (found.shape == "step"), plausible(cause.odds)
        self.tracks.append(Track(start, now, until, cause.sign, causes, odds, cause.strength, rate, growing, jump))
