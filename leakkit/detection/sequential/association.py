"""Matching the leaks that a joint fit has found with the known changes, so that each loss keeps its identity."""

import numpy as np
from scipy import optimize

from leakkit._types import Array
from leakkit.detection.sequential.attribution import Hypothesis
from leakkit.detection.sequential.causes import DISMISSED, END, LEAK, REPAIR, SENSOR
from leakkit.detection.sequential.changes import Change, Jump, Ramp
from leakkit.detection.sequential.components import Component
from leakkit.detection.sequential.trajectories import Timeline
from leakkit.error_model.series import DAY

_NO_JUMP = Jump(0.0, 0.0)
# Our estimates:
NEW_JUMP_HOURS = 2 * DAY  # for which a jump is kept whatever the fit says, since the scans would only find it again
_MIN_SHARED_WATER = 0.1  # of the water that either loses, that two leaks must share to be matched
_SAME_RESEMBLANCE = 0.4  # above which a loss has kept its place: signatures at a cosine of 0.92, or flows of 1 to 6
_ZONE_RESEMBLANCE = 0.01  # of any two places in one zone, because a loss that moves within its zone is the same water
_RATE_STD_SHARE, _RATE_HOURS = 0.5, 8 * DAY  # a growth rate may change by this share of its highest in this time


class Association:
    """Enters one joint fit in `changes`. `sized` and `jumps` are those that were fitted, as in `JointSet`."""

    def __init__(
        self, changes: list[Change], sized: list[Change], jumps: list[Change], timeline: Timeline, links: int
    ) -> None:
        self._changes, self._timeline, self._now = changes, timeline, int(timeline.times[-1])
        self._unmatched = list(dict.fromkeys(sized + jumps))
        self._jumps, self._links = jumps, links

    def enter(self, known: dict[Change, Component], found: list[Component], sizes: list[Array]) -> dict[Change, float]:
        """Put `found`, with these `sizes`, in place of `known`.

        Returns each growing leak's log odds against a drifting sensor.
        """
        kept = [at for at, one in enumerate(found) if not self._has_dwindled(one, known)]
        found, sizes = [found[at] for at in kept], [sizes[at] for at in kept]
        change_of: dict[Component, Change] = {}
        for one in found:
            if one.past:
                change_of[one] = self._changes[one.past.change]
                self._unmatched.remove(change_of[one])
        for one in found:
            if one.rise:
                change_of[one] = self._at_jump(one.rise)
        falls = {one: self._at_jump(one.fall) for one in found if one.fall}
        growing = [one for one in found if one not in change_of and not one.is_unknown_repair]
        change_of |= self._matched(growing, {one: known[one] for one in self._unmatched if one.kind in (LEAK, SENSOR)})
        for one, size in zip(found, sizes, strict=True):
            if one in change_of:
                old = known.get(change_of[one])
                self._write(change_of[one], one, size)
                if not (old and change_of[one].placed_since and _resemblance(one, old) > _SAME_RESEMBLANCE):
                    change_of[one].placed_since = self._now
            if one in falls:
                _set_cause(falls[one], one.best, END if one in change_of else REPAIR)
                falls[one].step, falls[one].end = -float(size[-1]), None
                falls[one].undoes = self._changes.index(change_of[one]) if one in change_of else None
        for change in self._unmatched:
            self._drop(change)
        # A second leak in one hour has no jump of its own by which it could be confirmed.
        return {
            change: one.kind_log_odds
            for one, change in change_of.items()
            if one.is_leak and change.jump in (None, _NO_JUMP)
        }

    def _has_dwindled(self, one: Component, known: dict[Change, Component]) -> bool:
        """Whether it is an older loss that has shrunk below what would be confirmed, as its water is another's."""
        change = self._changes[one.past.change] if one.past and not one.fall else None
        if not (change and change.is_loss and change.alarm):
            return False
        return one.size < min(
            one.channel_model.min_loss(one.cause, True), max(known[change].size, change.alarm.flow) / 2
        )

    def _new(self, start: int, jump: Jump | None) -> Change:
        """Add a change that counts as nothing until `_set_cause` gives it a kind."""
        self._changes.append(
            Change(DISMISSED, start, self._now, np.zeros(0, dtype=int), np.zeros(0), np.zeros(0), 0.0, jump=jump)
        )
        return self._changes[-1]

    def _at_jump(self, hour: int) -> Change:
        for one in self._unmatched:
            if one.start == hour and one in self._jumps:
                self._unmatched.remove(one)
                return one
        return self._new(hour, _NO_JUMP)

    def _matched(self, found: list[Component], known: dict[Change, Component]) -> dict[Component, Change]:
        """The change that each of `found` goes on as: the best assignment among `known`, or else a new one."""
        scores = np.array(
            [[_resemblance(one, known[change]) * (4 if change.alarm else 1) for change in known] for one in found]
        )
        pairs = zip(*optimize.linear_sum_assignment(scores.reshape(len(found), len(known)), maximize=True), strict=True)
        change_of = {found[at]: list(known)[to] for at, to in pairs if scores[at, to] > 0}
        self._unmatched = [one for one in self._unmatched if one not in change_of.values()]
        return {one: change_of.get(one) or self._new(self._now, None) for one in found}

    def _write(self, change: Change, one: Component, sizes: Array) -> None:
        """Give `change` the trajectory, the `sizes` and the place of `one`."""
        times, fall = self._timeline.times, one.fall
        if one.past:
            # Only a stop can show how much ran before the window. Else each fit's error would add to the last one's.
            sizes = sizes if fall else sizes - sizes[0] + one.past.size
            factor = sizes[0] / one.past.size
            earlier = [Ramp(ramp.start, ramp.rate * factor, 0.0) for ramp in change.ramps if ramp.start < times[0]]
            if change.ramps:
                change.step, change.ramps = change.step * factor, _ramps(times, sizes, earlier)
        elif one.rise:
            change.step, change.ramps = float(sizes[-1]), []
        else:
            change.step, change.jump, change.ramps = 0.0, None, _ramps(times, sizes, [])
            change.start = int(times[np.argmax(one.trajectory.reached[0] > 0) - 1])
        is_over = fall or (change.alarm and not one.is_leak)
        change.end, change.ended = fall or None, (change.ended or self._now) if is_over else None
        if not one.past or one.trajectory.reached[0, 0] < 0.5:  # or most of what showed its place has left the window
            _set_cause(change, one.best, one.best.kind)
        rate = np.abs(np.diff(change.grown(np.arange(self._now - _RATE_HOURS, self._now)))).max()
        if rate > 1e-15 and not fall:  # until the next fit, the filter must allow for another rate
            change.ramps += [Ramp(self._now - age, 0.0, _RATE_STD_SHARE * rate) for age in (_RATE_HOURS / 2, 0)]

    def _drop(self, change: Change) -> None:
        """Dismiss a change that the fit has no use for. A new fall stays, as the repair of an unknown leak."""
        if change.kind in (REPAIR, END) and self._now - change.detected < NEW_JUMP_HOURS:
            change.kind, change.undoes = REPAIR if change.causes[0] < self._links else DISMISSED, None
            return
        change.kind, change.undoes, change.step, change.jump, change.ramps = DISMISSED, None, 0.0, None, []
        change.end, change.ended = None, change.ended or self._now


def _set_cause(change: Change, best: Hypothesis, kind: str) -> None:
    change.kind, change.misfit, change.log_odds = kind, best.misfit, best.log_odds
    change.causes, change.probabilities = best.causes, best.probabilities
    change.factors = best.factors / best.factors[0]


def _ramps(times: Array, sizes: Array, earlier: list[Ramp]) -> list[Ramp]:
    """`earlier`, and then those that join the `sizes` at `times`."""
    times, first = np.unique(times, return_index=True)
    rates = np.diff(np.diff(sizes[first]) / np.diff(times), prepend=sum(one.rate for one in earlier))
    return earlier + [
        Ramp(float(start), float(rate), 0.0) for start, rate in zip(times, rates, strict=False) if abs(rate) > 1e-18
    ]


def _resemblance(new: Component, old: Component) -> float:
    """How alike two leaks are, mostly in place and then in the water lost; equation 35 in docs/methods/detection.md."""
    shared = np.minimum(np.abs(new.flow), np.abs(old.flow)).sum() / np.maximum(np.abs(new.flow), np.abs(old.flow)).sum()
    if SENSOR in (new.best.kind, old.best.kind):
        return float(new.cause == old.cause)
    place = max(new.channel_model.similarity(old.cause)[new.cause], 0) ** 10
    place += _ZONE_RESEMBLANCE * (new.channel_model.zone_of(new.cause) == new.channel_model.zone_of(old.cause))
    return float((shared > _MIN_SHARED_WATER) * np.sqrt(shared) * place)
