"""The last weeks, filtered with the known changes taken out, and what their innovations say of any further change."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from leakkit._compile import compiled
from leakkit._types import Array
from leakkit.detection.sequential.causes import LEAK, SENSOR
from leakkit.detection.sequential.changes import Change, Jump
from leakkit.detection.sequential.channel_model import ChannelModel
from leakkit.detection.sequential.channels import Channels
from leakkit.detection.sequential.likelihood import JointLikelihood
from leakkit.detection.sequential.signature_errors import expected_signature
from leakkit.detection.sequential.trajectories import Timeline
from leakkit.error_model.kalman import Filtered
from leakkit.error_model.scales import FIXED, LEAK_NOISE, USUAL
from leakkit.error_model.series import (
    DAY,
    FREE_JUMP,
    Calendar,
    Part,
    StateSpaceModel,
    daily_cycle,
    gauge_model,
    zone_model,
)

# Our estimates:
_STUDENT_HOURS = 24  # of readings that weigh as much as the learnt variance, in judging how noisy a series is in a test
_RECENT_HOURS = 3 * DAY  # before a change, which also count in that judgement
_RECORD_WEIGHT_HOURS = 7 * DAY  # of readings before a change, with which its evidence gets the weight 1 − 1/e
_UNLEARNT_HOURS = 5 * DAY  # the latest hours, which are not learnt from because they may hide a change
_RISE_AGES_HOURS = DAY * np.array([80, 40, 20, 10])  # of the unseen growing leaks that learning allows for
_SHAPE_HARMONICS = 2  # of the day, by which a change in customers' use is told from a leak
_SHAPE_DEGREES_OF_FREEDOM = 6  # of Student's t for the size of such a change in use
_SIGNATURE_WALK_SHARE = 0.03  # of its standard deviation, by which a known change's signature wanders in a day


@dataclass(frozen=True, eq=False)
class Information:
    """For each of k tests, the log likelihood of a signature s is score·s − ½ s·(blocks − shared sharedᵀ)·s."""

    score: Array  # k × (series · modulations)
    blocks: Array  # k × series × modulations × modulations
    shared: Array  # k × (series · modulations) × terms: what the known changes' sizes could explain as well

    def project(self, signatures: Array) -> tuple[Array, Array]:
        """The score and the information (k × causes) of `signatures` (series × modulations × causes)."""
        count, causes = len(self.score), signatures.shape[-1]
        flat, pairs = signatures.reshape(-1, causes), (signatures[:, :, None] * signatures[:, None]).reshape(-1, causes)
        own = self.blocks.reshape(count, -1) @ pairs
        shared = (self.shared.mT.reshape(-1, len(flat)) @ flat).reshape(count, -1, causes)
        return self.score @ flat, np.maximum(own - np.einsum("knc,knc->kc", shared, shared), 1e-9 * own) + 1e-30

    def jump(self, gauges: int) -> Jump:
        """The largest step that the first test shows in the first `gauges` series, and in the zones' series."""
        information = self.blocks[0, :, 0, 0]
        score = self.score[0].reshape(len(information), -1)[:, 0]
        # A series that says next to nothing must not set the size.
        moves = (np.abs(score) + np.sqrt(information)) / (information + 1e-4)
        return Jump(float(moves[:gauges].max(initial=0)), float(moves[gauges:].clip(max=10).max(initial=0)))

    def matrix(self, test: int) -> Array:
        """The information of one test as a single square matrix."""
        series, size = self.blocks.shape[1], self.score.shape[1]
        own = np.einsum("cd,cmn->cmdn", np.eye(series), self.blocks[test]).reshape(size, size)
        return own - self.shared[test] @ self.shared[test].T


class Window:
    """The filtered series of `rows`. What it says of an hour after the first `past` uses no later row.

    Only the first `past` rows shape the model. The changes in `held` are taken out exactly as they are known, with no
    allowance for errors in their rates or signatures.
    """

    def __init__(
        self,
        rows: Channels,
        past: int,
        is_holiday: Array,
        channel_model: ChannelModel,
        changes: list[Change],
        scales: list[Array],
        held: Sequence[Change] = (),
    ) -> None:
        self._given = rows, past, is_holiday
        rows = channel_model.without_known_leaks(rows, changes)
        self.hours, self.channel_model, self.changes = rows.number, channel_model, changes
        self.modulations = channel_model.modulations(rows.state)
        reviewed = int(self.hours[past - 1])
        # Without gauges, use that falls with the season passes for a meter's drift, whose end would hide a burst.
        self.followed = [
            one for one in changes if one.can_change(reviewed) and (channel_model.has_gauges or one.kind != SENSOR)
        ]
        ramped = [one for one in changes if one.ramps and one.moves_after(int(self.hours[0]))]
        self.expected = {one: expected_signature(channel_model, one, reviewed) for one in (*self.followed, *ramped)}
        values, extra_noise = _to_series(rows, past, channel_model)
        for change in ramped:
            effect = self._growth(change, self.hours)
            values -= effect
            extra_noise += (LEAK_NOISE * effect * (change.size_at(self.hours) != 0)) ** 2
        jumps = np.zeros((2, len(rows)))
        for change in changes:
            if change.jump and 0 < (row := self.row(change.start)) < len(rows):
                jumps[:, row] = np.hypot(jumps[:, row], (change.jump.gauges, change.jump.zones))
                values[:, row - 1 : row + 1] = np.nan  # it happened somewhere within these hours
        self.is_jump = jumps.any(axis=0)
        self.is_onset = self.is_jump | np.roll(self.is_jump, -1)
        free = [one for one in ramped if one not in held]
        groups = _groups(
            rows,
            Calendar(rows.week_hour, is_holiday),
            channel_model,
            values[:, : _learning_hours(past)],
            jumps[1, : _learning_hours(past)] > 0,
        )
        self.groups = [(at, one.with_part(self._signature_part(free, at))) for at, one in groups]
        self.scales = scales or [np.zeros((len(values[at]), one.count)) for at, one in self.groups]
        self.filters = [
            one.filtered(values[at], own, jumps[min(group, 1)], extra_noise[at], _record_weight(past))
            for group, ((at, one), own) in enumerate(zip(self.groups, self.scales, strict=True))
        ]
        self.innovations = np.vstack([one.innovations for one in self.filters])
        self.is_read = np.vstack([one.weight > 0 for one in self.filters])
        self._totals = np.cumsum(np.pad([self.innovations**2, self.is_read], ((0, 0), (0, 0), (1, 0))), axis=2)
        self._ramps = sorted(
            ((one, ramp) for one in free for ramp in one.ramps if ramp.std), key=lambda one: one[1].start
        )
        self._columns = self._ramp_columns()
        by_hour = self._columns.transpose(1, 2, 0)
        self._precision = np.cumsum(by_hour @ by_hour.mT, axis=0) + np.eye(len(self._ramps))
        self._score = np.cumsum((by_hour @ self.innovations.T[..., None])[..., 0], axis=0)

    def row(self, hour: int) -> int:
        return int(hour - self.hours[0])

    @property
    def rms_innovation(self) -> Array:
        """For each row, the root mean square of the last day's innovations."""
        squares, count = self._totals.sum(axis=1)
        first = (np.arange(1, len(count)) - DAY).clip(0)
        return np.sqrt((squares[1:] - squares[first]) / (count[1:] - count[first]).clip(DAY / 2))

    def joint(self, held: Sequence[Change], jumps: Sequence[Change], timeline: Timeline, end: int) -> JointLikelihood:
        """The likelihood of any effect along `timeline`; equation 33 in docs/methods/detection.md.

        It uses the rows up to `end`. The growth of `held` and the `jumps` are put back into the series, so that the
        joint fit can explain them afresh.
        """
        plain = Window(*self._given, self.channel_model, self.changes, self.scales, held)
        pieces, terms, series = timeline.columns(self.hours[: end + 1]), plain.modulations[: end + 1], len(self.is_read)
        columns = np.zeros((series, end + 1, 1 + pieces.shape[1] * terms.shape[1]))
        columns[..., 1:] = (pieces[:, :, None] * terms[:, None]).reshape(end + 1, -1)
        for change in (one for one in held if one.ramps and one.moves_after(int(self.hours[0]))):
            is_fitted, effect = self.hours[: end + 1] >= timeline.times[0], plain._growth(change, self.hours[: end + 1])
            before = plain._growth(change, np.full(end + 1, timeline.times[0] - 1))
            columns[..., 0] += (effect - before) * is_fitted
        plain._whitened(columns, 0)[..., 0] += plain.innovations[:, : end + 1]
        products, std = columns.mT @ columns, np.zeros((series, pieces.shape[1], terms.shape[1]))
        for change in jumps:
            piece = np.searchsorted(timeline.times, change.start)
            std[:, piece] = np.hypot(std[:, piece], self.jump_std(change).reshape(series, -1))
        return JointLikelihood.without_errors(products[:, 1:, 0].reshape(std.shape), products[:, 1:, 1:], std)

    def learnt(self, end: int) -> list[Array]:
        """The scales after one update from the rows up to `end`."""
        groups = zip(self.groups, self.filters, self.scales, strict=True)
        hours, has_gauges = _learning_hours(end + 1), self.channel_model.has_gauges
        return [
            one.learnt(_without_rise(filtered, hours) if at.start and has_gauges else filtered, scales, hours)
            for (at, one), filtered, scales in groups
        ]

    def jump_std(self, change: Change) -> Array:
        """The standard deviation by which the filter lets each series and modulation jump at `change`."""
        assert change.jump is not None
        std, gauges = np.zeros((len(self.is_read), self.modulations.shape[1])), len(self.channel_model.cohort)
        std[:gauges], std[gauges:, 0] = change.jump.gauges, change.jump.zones
        return FREE_JUMP * std.ravel()

    def information(
        self, profiles: Array, ends: Array, which: Array | None = None, *, is_new: bool = True
    ) -> Information:
        """The score and information of changes whose sizes follow `profiles` (rows × p).

        Test k is of the profile `which[k]`, and uses the rows up to `ends[k]`. A change that `is_new` must also stand
        out from heavy tails. These are equations 15 and 16 in docs/methods/detection.md.
        """
        which = np.arange(len(ends)) if which is None else which
        starts, last = (profiles != 0).argmax(axis=0), int(ends.max()) + 1
        first, terms = min(int(starts.min()), last - 1), self.modulations.shape[1]
        shapes = self.modulations[first:last]
        if is_new and not self.channel_model.has_gauges:
            shapes = np.c_[shapes, daily_cycle(self.hours[first:last], _SHAPE_HARMONICS)]
        columns = profiles[first:last, :, None] * shapes[:, None]
        white = self._whitened(np.tile(columns.reshape(last - first, -1), (len(self.is_read), 1, 1)), first)
        white = white.reshape(len(white), last - first, -1, shapes.shape[1])
        known = np.dstack([self.innovations[:, first:last], self._columns[:, first:last]])
        blocks, cross = _sums(white, known, which, ends - first)
        weight = np.ones(blocks.shape[:2])
        if is_new:
            weight = self._student_weights(starts[which], ends, cross[:, :, 0, 0] ** 2 / (blocks[:, :, 0, 0] + 1e-300))
            weight = weight * _shape_weights(blocks, cross[..., 0] * np.sqrt(weight)[..., None], terms)
        blocks, cross = blocks[..., :terms, :terms], cross[:, :, :terms]
        inverse = np.linalg.inv(np.linalg.cholesky(self._precision[ends]))
        shared = cross[..., 1:] @ inverse.mT[:, None]
        score = cross[..., 0] - (shared @ (inverse @ self._score[ends][..., None])[:, None])[..., 0]
        shape = len(ends), score[0].size
        shared = (shared * np.sqrt(weight)[..., None, None]).reshape(*shape, len(self._ramps))
        return Information((score * weight[..., None]).reshape(shape), blocks * weight[..., None, None], shared)

    def _growth(self, change: Change, hours: Array) -> Array:
        """Series × the first rows: the effect of what `change` has grown by at each of `hours`."""
        sizes, terms = change.grown(hours), self.modulations[: len(hours)]
        if change.kind != LEAK:
            return self.expected[change].mean @ terms.T * sizes
        secants = self.channel_model.secants[..., change.causes] @ (change.factors * change.probabilities)
        loadings = self.channel_model.secant_weights(sizes)[:, :, None] * (terms * sizes[:, None])[:, None]
        return (
            self.channel_model.to_series(secants.swapaxes(0, 1)).reshape(len(self.channel_model.sensor), -1)
            @ loadings.reshape(len(hours), -1).T
        )

    def _student_weights(self, starts: Array, ends: Array, explained: Array) -> Array:
        """Tests × series: the weights of equation 17 in docs/methods/detection.md.

        A series counts for less if it is noisier than usual around the change, beyond what the change has `explained`.
        """
        first = (starts - _RECENT_HOURS).clip(0)
        squares, count = (self._totals[..., ends + 1] - self._totals[..., first]).mT
        weight = np.minimum((_STUDENT_HOURS + count) / (_STUDENT_HOURS + (squares - explained).clip(0)), 1)
        before = self._totals[1][:, starts].T
        return weight * _record_weight(before)

    def _signature_part(self, changes: list[Change], series: slice) -> Part:
        """States for the errors in the signatures of growing `changes`. They wander, because the flows change."""
        loadings = [one.grown(self.hours)[:, None] * self.modulations for one in changes]
        std = np.hstack([np.zeros((len(self.channel_model.sensor), 0)), *(self.expected[one].std for one in changes)])[
            series
        ]
        walk_std, scale_std = (_SIGNATURE_WALK_SHARE * std, USUAL) if series.start == 0 else (0.0, FIXED)
        return Part(
            np.hstack([self.modulations[:, :0], *loadings]), std, walk_std=walk_std, scale_std=scale_std, min_scale=-2
        )

    def _ramp_columns(self) -> Array:
        """Series × rows × ramps: what each adds to the innovations, if its rate is higher by its `std`."""
        columns = np.zeros((*self.is_read.shape, len(self._ramps)))
        effects = {
            change: self.expected[change].mean @ self.modulations.T for change in {one for one, _ in self._ramps}
        }
        for at, (change, ramp) in enumerate(self._ramps):
            columns[..., at] = effects[change] * (ramp.std * change.elapsed(self.hours, ramp))
        return self._whitened(columns, 0) if self._ramps else columns

    def _whitened(self, columns: Array, first: int) -> Array:
        for (at, _), filtered in zip(self.groups, self.filters, strict=True):
            filtered.whiten(columns[at], first)
        return columns


def _shape_weights(blocks: Array, score: Array, terms: int) -> Array:
    """Tests × series: a weight that falls as a change also alters the shape of the day.

    A leak adds to all hours alike. If the shape has changed too, customers have changed their use, and that can move
    the level just as far. The columns after the first `terms` are the daily harmonics;
    equation 18 in docs/methods/detection.md.
    """
    further = score.shape[-1] - terms
    if not further:
        return np.ones(score.shape[:2])
    blocks = blocks + (1e-9 * blocks[..., :1, :1] + 1e-30) * np.eye(terms + further)
    white = np.linalg.solve(np.linalg.cholesky(blocks), score[..., None])[..., terms:, 0]
    return np.minimum((_SHAPE_DEGREES_OF_FREEDOM + further) / (_SHAPE_DEGREES_OF_FREEDOM + (white**2).sum(axis=-1)), 1)


def _without_rise(filtered: Filtered, hours: int) -> Filtered:
    """A zone's filter, less the steady rise that fits best, so that a leak growing unseen is not learnt as drift."""
    ramps = (np.arange(len(filtered.design))[None, :, None] + 1.0 - (hours - _RISE_AGES_HOURS).clip(0)).clip(0)
    filtered.whiten(ramps, 0)
    score, information = filtered.innovations[0, :hours] @ ramps[0, :hours], (ramps[0, :hours] ** 2).sum(axis=0) + 1e-30
    best = int(np.argmax(score / np.sqrt(information)))
    return replace(
        filtered, innovations=filtered.innovations - max(score[best], 0) / information[best] * ramps[..., best]
    )


def _learning_hours(hours: int) -> int:
    """How many of `hours` to learn from. The latest may hide a change that is yet to be found."""
    return hours - min(_UNLEARNT_HOURS, hours // 3)


def _record_weight(hours: Array | int) -> Array:
    """The weight of evidence after so many hours of readings, since the first days do not show all the errors."""
    return -np.expm1(-np.divide(hours, _RECORD_WEIGHT_HOURS))


def _sums(white: Array, known: Array, which: Array, ends: Array) -> tuple[Array, Array]:
    """Tests × series × modulations × ...: each test's products with itself and with `known`, up to its end."""
    series, _, _, terms = white.shape
    blocks, cross = np.zeros((len(ends), series, terms, terms)), np.zeros((len(ends), series, terms, known.shape[2]))
    table = "f8[:, :, :, ::1]"
    run = compiled(_add_products, f"void({table}, f8[:, :, ::1], i8[:, ::1], {table}, {table})")
    tests = np.column_stack([np.arange(len(ends)), which, ends]).astype(np.int64)[np.lexsort((ends, which))]
    run(np.ascontiguousarray(white), np.ascontiguousarray(known), tests, blocks, cross)
    return blocks, cross


def _add_products(white: Array, known: Array, tests: Array, blocks: Array, cross: Array) -> None:
    """The loop of `_sums`. Each row of `tests` is a number, a profile and an end, sorted by profile and then end."""
    for series in range(len(white)):
        for at in range(len(tests)):
            test, profile, first = tests[at, 0], tests[at, 1], 0
            if at and tests[at - 1, 1] == profile:
                before, first = tests[at - 1, 0], max(tests[at - 1, 2] + 1, 0)
                blocks[test, series], cross[test, series] = blocks[before, series], cross[before, series]
            for row in range(first, tests[at, 2] + 1):
                for m in range(white.shape[3]):
                    own = white[series, row, profile, m]
                    if own != 0:
                        for n in range(white.shape[3]):
                            blocks[test, series, m, n] += own * white[series, row, profile, n]
                        for n in range(known.shape[2]):
                            cross[test, series, m, n] += own * known[series, row, n]


def _to_series(rows: Channels, past: int, channel_model: ChannelModel) -> tuple[Array, Array]:
    """Series × hours, and the variance that is added where a gauge's last reading stands in for a missing one."""
    gauges, values = len(channel_model.cohort), pd.DataFrame(rows.values)
    is_read, hour = np.isfinite(rows.values), np.arange(len(rows))[:, None]
    waited = np.minimum(hour - np.maximum.accumulate(np.where(is_read, hour, -DAY), axis=0), DAY)
    variance = waited * np.nan_to_num((values[:past].diff() ** 2).mean().to_numpy())
    filled = values.ffill().to_numpy(copy=True)
    # A gauge's offset may be thousands of times its noise, which would cost the filter its precision.
    filled[:, :gauges] -= np.nan_to_num(values.bfill().to_numpy()[0, :gauges])
    together = np.eye(is_read.shape[1], dtype=bool)
    together[:gauges, :gauges] = (channel_model.cohort[:, None] == channel_model.cohort) & (channel_model.cohort >= 0)
    is_usable = (2 * (1.0 * is_read) @ together > together.sum(axis=0)) & ~(np.isnan(filled) @ together)
    series = np.where(is_usable, np.nan_to_num(filled) @ channel_model.transform.T, np.nan).T
    return series, channel_model.transform**2 @ variance.T + channel_model.floor[:, None]


def _groups(
    rows: Channels, calendar: Calendar, channel_model: ChannelModel, past: Array, jumps: Array
) -> list[tuple[slice, StateSpaceModel]]:
    """Each model with the series that it describes. The gauges' series share one, and each zone has its own."""
    gauges, features = len(channel_model.cohort), channel_model.features(rows.state)
    size = channel_model.transform.diagonal()[gauges:]
    blur, load = rows.blur * size**2, rows.load / channel_model.load
    own = np.linalg.norm(channel_model.transform[:gauges, :gauges] * channel_model.noise, axis=1) + 1e-9
    switching = 100 * rows.blur.sum(axis=1) / channel_model.demand**2
    groups = [
        (slice(0, gauges), gauge_model(calendar, load, features, channel_model.signatures.shape[1], switching, own))
    ]
    inputs = (rows.state - channel_model.centre)[:, channel_model.zones :]
    is_read = np.asarray(np.isfinite(past).any(axis=0))
    spread = np.sqrt(is_read @ inputs[: len(is_read)] ** 2 / max(is_read.sum(), 1))
    inputs = inputs[:, spread > 1e-9] / spread[spread > 1e-9]
    for zone in range(len(size)):
        pattern = rows.pattern[:, zone] * size[zone] * channel_model.load
        series = zone_model(calendar, past[gauges + zone], jumps, pattern, inputs, blur[:, zone])
        groups.append((slice(gauges + zone, gauges + zone + 1), series))
    return groups
