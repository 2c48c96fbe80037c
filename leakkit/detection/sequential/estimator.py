"""The estimator behind `detect` and `monitor`. It takes readings as they come, and can be resumed at any row.

Each new hour is tested for a change. Every few days, and after each change, a review learns the errors' variances and
fits the known changes again.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions
from leakkit.detection.sequential import decisions
from leakkit.detection.sequential.alarm_level import alarm_level, loss_penalty
from leakkit.detection.sequential.causes import DISMISSED, END, LEAK, REPAIR, SENSOR, Causes
from leakkit.detection.sequential.changes import Change, Jump
from leakkit.detection.sequential.channel_fit import build_channel_model
from leakkit.detection.sequential.channel_model import ChannelModel
from leakkit.detection.sequential.channels import Channels, HourlyProblems, to_channels, usable
from leakkit.detection.sequential.evidence import log_sum
from leakkit.detection.sequential.explaining import Explanation, explain
from leakkit.detection.sequential.health import away, frozen, reliable
from leakkit.detection.sequential.hours import HOUR, Hours, seconds
from leakkit.detection.sequential.joint_problem import JointSet, fit_jointly
from leakkit.detection.sequential.layout import choose_layout
from leakkit.detection.sequential.leak_effects import LeakEffects
from leakkit.detection.sequential.operations import FREE_GAUGE_JUMP, as_changes, left_out
from leakkit.detection.sequential.resistance import fitted_resistance
from leakkit.detection.sequential.scan import MIN_CHANGE_HOURS, SCANS, run_scan
from leakkit.detection.sequential.state import EstimatorState, Gap, Scales
from leakkit.detection.sequential.window import Window
from leakkit.error_model.series import DAY, WEEK
from leakkit.network import Network
from leakkit.network.holidays import are_holidays
from leakkit.scada import Scada

# Budgets of time:
WINDOW_HOURS = 12 * WEEK  # of readings that are kept and filtered
_REVIEW_HOURS = 3 * DAY  # the most between two reviews
_CHANNEL_MODEL_HOURS = 12 * DAY  # after which the channel model is built again
_PIPE_FIT_HOURS = 6 * WEEK  # the least between two fits of the pipes' resistance
_JOINT_FIT_HOURS = 60  # the least between two joint fits, unless one of their changes is new
_FIRST_ROUNDS = 5  # of learning, for scales that start from nothing
_EXTRA_LEARNING_HOURS = 3 * WEEK  # that further rounds of learning may filter in one review, while the record is short
# Our estimates:
_MAX_PEAK_DAYS = 365  # whose evidence sets the alarm level: a year, so that it covers all seasons
_SILENT_METER_REVIEW_HOURS = 6  # between reviews while a silent meter stops the tests, so that it is soon dropped
_REFERENCE_HOURS = 16  # of readings before anything is tested
_MAX_RMS_INNOVATION = 2.0  # over a day, beyond which the readings are said not to fit the model
_LEVEL_MARGIN_LOG_ODDS = 1.0  # by which a change may fall below the level once its signature's errors are allowed for
_WEAK_LOG_ODDS = 5.0  # below which the evidence for a change could come from a heavy tail
_RETRY_LOG_ODDS = 2.0  # by which evidence that no change explained must rise before it is looked at again


class Estimator:
    """Finds and follows changes in readings that arrive in order. Any split of the readings gives the same result."""

    def __init__(
        self, net: Network, state: EstimatorState, zone: Any = None, on_review: Callable[[int], None] = lambda _: None
    ) -> None:
        """Go on from `state`, which is updated in place.

        `zone` is that of the readings' times. `on_review` gets the hour at which each review ends.
        """
        self.state, self.setup, self._zone, self._on_review = state, state.setup(net), zone, on_review
        self.causes = Causes.of(self.setup)
        self._listed = as_changes(net, self.causes, state.operations)
        self._rows: Channels | None = None  # the channels of as many of `state.hours` as are solved
        self.evidence: dict[int, tuple[float, float]] = {}  # by the hours tested: log odds of a leak, and alarm level

    def update(self, scada: Scada, advance: Callable[[int], None] = lambda _: None, stops: Iterable[int] = ()) -> None:
        """Take in the hours that these rows close. Rows no later than the last one seen are ignored.

        `advance` gets the number of hours done. There is a review at each hour of `stops`, or at once if it has passed.
        """
        hours = self._collect(scada)
        if not len(hours):
            return
        state, first, last = self.state, int(hours.number[0]), int(hours.number[-1])
        interruptions = self._check_sensors(hours)
        reviews = interruptions | {max(hour, first) for hour in stops}
        state.hours = state.hours.joined(hours)
        while first <= last:
            until = min([last, max(state.due, first), *(hour for hour in reviews if hour >= first)])
            window = self._window(until)
            now, change = self._test_hours(window, first, until)
            self._note_gaps(window, np.arange(first, now + 1))
            if change or now >= state.due or now in reviews:
                evidence = state.rejected
                self._review(window, now, change, now in interruptions)
                state.rejected = evidence if change and change.kind == DISMISSED else None
            advance(now + 1 - first)
            first = now + 1

    def end(self, at: int, hour: int, now: int) -> None:
        """End the loss at position `at` in `hour`, because the utility has listed its repair."""
        changes, loss = self.state.changes, self.state.changes[at]
        hour = max(hour, loss.start + 1)
        where = {name: getattr(loss, name) for name in ("causes", "probabilities", "factors", "misfit")}
        fall = {"step": -float(loss.reached(hour)), "jump": Jump(FREE_GAUGE_JUMP, 1.0), "undoes": at}
        changes.append(Change(END, hour, now, **where, **fall, is_listed=True))  # type: ignore[arg-type]
        loss.end, loss.ended = hour, now

    @property
    def known(self) -> list[Change]:
        """The changes that were found, and then those of the listed operations."""
        return self.state.changes + self._listed

    def conditions(self, numbers: Array) -> Conditions | None:
        """The usable ones of these hours, as `locate` takes them."""
        state, hours = self.state, self.state.hours
        hours = hours[np.isin(hours.number, numbers) & ~left_out(state.operations, hours.number)]
        if not (state.layout and usable(self.setup, state.layout.used, state.layout.stores, hours).any()):
            return None
        found = HourlyProblems(self.setup, state.layout.used, state.layout.stores, hours).conditions
        return found.with_read_gauges() if len(found) else None

    def times(self, hours: Array | Sequence[float]) -> pd.DatetimeIndex:
        """Hours since 1970 as times in the readings' zone. NaN becomes NaT."""
        microseconds = np.round(np.asarray(hours, dtype=float) * HOUR, 3) * 1e6
        index = pd.DatetimeIndex(pd.to_datetime(np.round(microseconds), unit="us"), name="time").as_unit("us")
        return index if self._zone is None else index.tz_localize("UTC").tz_convert(self._zone)

    def _collect(self, scada: Scada) -> Hours:
        values = scada.readings.reindex(columns=self.state.sensors).to_numpy(dtype=float)
        kinds = np.array([one.kind for one in self.setup.sensors])
        numbers, table = self.state.collector.add(seconds(scada.readings.index), values, kinds)
        return Hours(numbers, scada.clock(self.times(numbers)).as_unit("s").asi8, *table)

    def _check_sensors(self, hours: Hours) -> set[int]:
        """Blank the readings of stuck sensors. Gives the hours at which a sensor has left or come back."""
        state, interruptions = self.state, set()
        for row, still in enumerate(frozen(self.setup.net.model, self.setup.sensors, hours)):
            now, was_away = int(hours.number[row]), state.health.is_away
            faults, distrusted, back = state.health.step(hours.mean[row], still)
            hours.mean[row, distrusted] = hours.rate[row, distrusted] = np.nan
            state.gaps += [Gap(kind, state.sensors[at], now + 1 - int(length), now + 1) for kind, at, length in faults]
            for gap in state.gaps if back.any() else ():
                if gap.end is None and gap.sensor and back[state.sensors.index(gap.sensor)]:
                    gap.end = now
            if faults or back.any() or (state.health.is_away & ~was_away).any():
                interruptions.add(now)
        return interruptions

    def _channels(self, first: int, last: int) -> Channels:
        """The channels of the hours `first` to `last`. Hours are independent, so a week is solved in advance."""
        state = self.state
        assert state.layout is not None
        zero, done = int(state.hours.number[0]), len(self._rows) if self._rows else 0
        if last - zero >= done:
            later = to_channels(self.setup, state.layout, state.hours[done : last - zero + 1 + WEEK])
            self._rows = self._rows.joined(later) if self._rows else later
        assert self._rows is not None
        return self._rows[max(first - zero, 0) : last - zero + 1]

    def _window(self, until: int) -> Window | None:
        state = self.state
        if not (state.layout and state.channel_model) or state.reviewed is None:
            return None
        rows = self._channels(state.reviewed - WINDOW_HOURS, until)
        past, scales = state.reviewed + 1 - int(rows.number[0]), [one.values for one in state.scales]
        rows = replace(rows, values=np.where(left_out(state.operations, rows.number)[:, None], np.nan, rows.values))
        listed = [one for one in self._listed if one.start <= until]
        return Window(
            rows, past, are_holidays(state.country, rows.day), state.channel_model, state.changes + listed, scales
        )

    def _test_hours(self, window: Window | None, first: int, last: int) -> tuple[int, Change | None]:
        """Test each hour until one shows a change; equation 22 in docs/methods/detection.md.

        Returns that hour and the change, or else `last` and None.
        """
        if window is None:
            return last, None
        state = self.state
        for hours in np.split(span := np.arange(first, last + 1), np.flatnonzero(span[1:] % DAY == 0) + 1):
            level, penalty = alarm_level(state.peaks, state.false_alarms), self._penalty(int(hours[0]))
            leak, every = np.full((2, len(SCANS), len(hours)), -np.inf)
            for at, scan in enumerate(SCANS):
                is_due = (hours + 1) % scan.every == 0
                found = run_scan(window, self.causes, scan, hours[is_due] - window.hours[0])
                leak[at, is_due], every[at, is_due] = log_sum(found.leak, 1), log_sum(found.any(penalty), 1)
            for at, now in enumerate(hours.tolist()):
                if np.isfinite(every[0, at]):
                    self.evidence[now] = float(leak[:, at].max()), level + penalty
                    state.peak = max(float(leak[:2, at].max()), -np.inf if state.peak is None else state.peak)
                change = self._accepted_change(window, now, float(every[:, at].max()), level, penalty)
                if (now + 1) % DAY == 0:
                    if state.peak is not None and now >= state.quiet_from:
                        state.peaks = [*state.peaks[1 - _MAX_PEAK_DAYS :], state.peak]
                    state.peak = None
                if change:
                    return now, change
        return last, None

    def _penalty(self, now: int) -> float:
        """The `loss_penalty` for the day of the hour `now`."""
        state, today = self.state, now - now % DAY
        losses = [one for one in state.changes if one.kind in (LEAK, REPAIR)]
        denied = [
            one
            for one in state.changes
            if one.kind == DISMISSED and one.jump and not one.step and one.causes[0] < len(self.causes.pipes)
        ]
        transient = [max(today - one.start, 0) / DAY for one in losses if one.is_transient]
        # Customers can do anything to a zone's total. Only the gauges show that the water leaves at one place.
        has_gauges = state.channel_model is not None and state.channel_model.has_gauges
        weak = denied + [one for one in losses if one.log_odds < _WEAK_LOG_ODDS or not has_gauges]
        return loss_penalty(
            len(state.peaks), state.false_alarms, transient, [max(today - one.detected, 0) / DAY for one in weak]
        )

    def _accepted_change(
        self, window: Window, now: int, evidence: float, level: float, penalty: float
    ) -> Change | None:
        """The change that accounts for `evidence`, if that is above `level` and still is once it is explained."""
        state = self.state
        if evidence <= max(level, -np.inf if state.rejected is None else state.rejected + _RETRY_LOG_ODDS):
            return None
        explanation = explain(window, self.causes, window.row(now), penalty)
        if explanation is None or explanation.log_odds < level - _LEVEL_MARGIN_LOG_ODDS:
            state.rejected = evidence
        elif now + 1 - explanation.start >= MIN_CHANGE_HOURS and not self._may_be_recurring_use(explanation, now):
            state.quiet_from, state.rejected = now + DAY, evidence
            return decisions.add_change(explanation, state.changes, now + 1)
        return None

    def _may_be_recurring_use(self, explanation: Explanation, now: int) -> bool:
        """Whether it keeps to the hours of an earlier short use. If so, it is left for the filter to learn."""
        return explanation.best.kind == LEAK and any(
            one.may_recur_as(explanation.start, now) for one in self.state.changes
        )

    def _note_gaps(self, window: Window | None, hours: Array) -> None:
        """Note which of `hours` were not watched, and why."""
        state, reasons = self.state, np.full(len(hours), "readings" if self.state.peaks else "reference", dtype=object)
        if window and state.layout:
            rows, own = hours - window.hours[0], state.hours[hours - state.hours.number[0]]
            is_whole = usable(self.setup, state.layout.used, state.layout.stores, own)
            is_read = window.is_read[:, rows].any(axis=0) | (is_whole & window.is_onset[rows])
            cases = (
                left_out(state.operations, hours),
                ~is_whole,
                ~is_read,
                window.rms_innovation[rows] > _MAX_RMS_INNOVATION,
            )
            reasons = np.select(cases, ["operation", "readings", "unsolved", "misfit"], "")
        for hour, reason in zip(hours.tolist(), reasons.tolist(), strict=True):
            gap = next((one for one in reversed(state.gaps) if one.sensor is None), None)
            if gap and gap.end is None and gap.reason != reason:
                gap.end = hour
                if hour - gap.start < MIN_CHANGE_HOURS:  # too short to hide a change
                    state.gaps.remove(gap)
            if reason and (gap is None or gap.end is not None):
                state.gaps.append(Gap(reason, None, hour, hour + 1))

    def _review(self, window: Window | None, now: int, change: Change | None, sensors_changed: bool) -> None:
        """Learn the variances, fit the known changes again, and set the hour of the next review."""
        state = self.state
        if window and not change:
            state.scales = [Scales(one) for one in window.learnt(window.row(now))]
            self._refit_changes(window, now, None)
        state.reviewed = now
        self._update_channel_model(now, sensors_changed, change)
        if change and (window := self._window(now)):
            self._refit_changes(window, now, change)
        rounds = _EXTRA_LEARNING_HOURS // (now + 1 - int(state.hours.number[0]))
        for _ in range(min(rounds, _FIRST_ROUNDS) if state.scales else _FIRST_ROUNDS):
            if window := self._window(now):
                state.scales = [Scales(one) for one in window.learnt(window.row(now))]
        # Much is learnt while the record or a change is young, so reviews then come sooner. Sensors' jumps count too,
        # because in its first hours a burst can pass for one.
        ages = [now - one.start for one in state.changes if one.kind in (LEAK, SENSOR) and one.end is None]
        state.due = now + int(np.clip(min([(now - int(state.hours.number[0])) / 4, *ages]), 4, _REVIEW_HOURS))
        is_any_read = np.isfinite(state.hours.mean[now - int(state.hours.number[0])]).any()
        if is_any_read and any(one.end is None and one.reason == "readings" for one in state.gaps):
            state.due = min(state.due, now + _SILENT_METER_REVIEW_HOURS)
        spare = max(now - WINDOW_HOURS - int(state.hours.number[0]), 0)
        state.hours, self._rows = state.hours[spare:], self._rows[spare:] if self._rows else None
        self._on_review(now + 1)

    def _refit_changes(self, window: Window, now: int, new: Change | None) -> None:
        state, end, effects = self.state, window.row(now), cache(lambda: self._effects(window.channel_model, now))
        level = alarm_level(state.peaks, state.false_alarms)
        decisions.weigh_again(window, effects, self.causes, state.sensors, end, level)
        if members := JointSet.of(window, now):
            has_news = new in members.sized or any(one.kind != LEAK and one.is_in_doubt(now) for one in members.jumps)
            if has_news or now - state.regrouped >= _JOINT_FIT_HOURS:
                state.regrouped = now
                kind_log_odds_of = fit_jointly(window, effects(), self.causes, members, end, level, state.changes)
                decisions.confirm_growing(window, state.sensors, kind_log_odds_of, now, level + self._penalty(now))

    def _effects(self, known: ChannelModel, now: int) -> LeakEffects:
        state, rows = self.state, self._channels(now - WEEK, now)
        assert state.layout is not None
        hours = state.hours[np.isin(state.hours.number, rows.number)]
        return LeakEffects(self.setup, state.layout, known, hours, rows, state.resistance, state.changes)

    def _update_channel_model(self, now: int, sensors_changed: bool, change: Change | None) -> None:
        """Keep the choice of sensors, the fitted pipes and the channel model up to date."""
        state, setup = self.state, self.setup
        hours = state.hours[: now + 1 - int(state.hours.number[0])]
        if len(hours) < _REFERENCE_HOURS or not np.isfinite(hours.mean[-6:]).any():
            return
        before = state.layout.used if state.layout else np.zeros(len(state.sensors), dtype=bool)
        out = [str(one.sensor) for one in state.gaps if one.detected <= now + 1 and (one.end is None or one.end > now)]
        # A valve goes on modulating when its logger falls silent, so it must stay free.
        used = reliable(hours, before, setup.optional, np.isin(state.sensors, out)) | (before & setup.at_outlet)
        if (used != before).any() or self._lost_permanent_gauge(hours):
            state.layout, state.channel_model, self._rows = choose_layout(setup, used, hours), None, None
        if not state.layout:
            return
        leaks = [one for one in state.changes if one.kind == LEAK]
        if change in leaks and change and (state.fitted is None or now - state.fitted > _PIPE_FIT_HOURS):
            earlier = self.conditions(hours.number[: max(change.start - int(hours.number[0]), 2 * DAY)][-WEEK:])
            found = fitted_resistance(earlier, leaks) if earlier else None
            state.resistance, state.fitted = state.resistance if found is None else found, now
        old, lasts = state.channel_model, min(_CHANNEL_MODEL_HOURS, len(hours) / 3)
        if not old or state.fitted == now or sensors_changed or now - old.made >= lasts:
            rows = self._channels(now - WINDOW_HOURS, now)
            new = build_channel_model(setup, self.causes, state.layout, hours, rows, state.resistance, state.changes)
            state.channel_model = self._effects(new, now).with_secants() if new else old
        state.scales = state.scales if old else []

    def _lost_permanent_gauge(self, hours: Hours) -> bool:
        """Whether a gauge to which the demands are fitted has just fallen silent."""
        layout, known = self.state.layout, self.state.channel_model
        if not (layout and known):
            return False
        return bool((away(hours) & self.setup.optional)[known.sensor[: layout.gauges][layout.is_permanent]].any())
