"""SCADA rows as hydraulic problems: each row's boundary values, and the readings that its solution should match."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from leakkit._checks import first_few
from leakkit._types import Array
from leakkit.conditioning.boundaries import Boundaries, Input, boundaries, released_flows
from leakkit.conditioning.gauges import Gauge, gauges
from leakkit.conditioning.readings import Key, Readings, columns, filled
from leakkit.epanet.model import DAY
from leakkit.network import Network
from leakkit.network.calendar import Moment
from leakkit.network.schedule import schedule_notes
from leakkit.scada import Scada

# These five are our estimates.
_LONGEST_METER_GAP = 6 * 3600  # s over which a customer's use is close to a straight line
_LEAST_METERED_SHARE = 0.5  # of rows in which a customer meter must be read to replace the model's demand
_MOST_ARRIVING_SHARE = 0.3  # of rows; if tanks reach a limit in more, those rows are kept
_MEAN_ROWS_MARGIN = 0.05  # in log variance, by which the patterns' means must fit the rows better than their instants
_MIN_SPARE_ROWS = 12  # beyond the number of inputs, without which that choice would be made on noise
_MAX_TIMING_ROWS, _MAX_TIMING_SAMPLES = 2000, 96  # limits on its cost: rows, and times within a row


@dataclass(frozen=True, eq=False)
class Points:
    """Hydraulic problems, a row each: SCADA's own rows, or means of similar ones."""

    regime: Array  # index into Conditions.regimes
    time: Array  # the model's
    factors: Array  # of each demand pattern, as Model.factors
    meters: Array  # metered demands
    inputs: Array  # the values of Conditions.inputs

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Array | slice) -> "Points":
        return Points(*(values[rows] for values in vars(self).values()))

    def mean(self, labels: Array) -> "Points":
        """A point for each label. Rows that share a label must share a regime."""
        first, mean = np.unique(labels, return_index=True)[1], averaging_matrix(labels)
        return Points(self.regime[first], self.time[first], mean @ self.factors, mean @ self.meters, mean @ self.inputs)


@dataclass(frozen=True)
class Regime:
    """The discrete state of the network in a row. Rows in different regimes cannot be averaged."""

    modes: Mapping[int, float]  # by link: OPEN, CLOSED, or 0 for working at its input's setting
    at_limit: Mapping[int, int]  # by tank: 1 full, -1 empty
    stages: Mapping[int, float] = field(default_factory=dict)  # by link: which of its `Input.stages` it works at
    released: tuple[int, ...] = ()  # links that run as the model says, though their flow is an input


@dataclass(frozen=True, eq=False)
class Conditions:
    """The rows of SCADA, each as a hydraulic problem (`points`) with the values that its solution should match."""

    net: Network
    index: pd.DatetimeIndex
    points: Points
    regimes: tuple[Regime, ...]
    inputs: tuple[Input, ...]  # one for each fixed node, in order, and then links; their rows are in `points`
    unknown: Array  # rows × inputs that are guesses
    gauges: tuple[Gauge, ...]
    observed: Array  # rows × gauges, with NaN for gaps
    metered: Array  # junctions whose demand is known
    accuracy: Mapping[Key, float]  # stated standard deviations
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: Array | slice) -> "Conditions":
        points, unknown, observed = self.points[rows], self.unknown[rows], self.observed[rows]
        cut = tuple(
            replace(gauge, values=gauge.values[rows], one_sided=tuple(one[rows] for one in gauge.one_sided))
            for gauge in self.gauges
        )
        return replace(self, index=self.index[rows], points=points, unknown=unknown, observed=observed, gauges=cut)

    def keeping(self, wanted: Array) -> "Conditions":
        """With only the gauges that are marked in `wanted`."""
        kept = tuple(gauge for gauge, keep in zip(self.gauges, wanted, strict=True) if keep)
        return replace(self, gauges=kept, observed=self.observed[:, wanted])

    def with_read_gauges(self) -> "Conditions":
        """Without the gauges that have no reading in these rows."""
        return self.keeping(np.asarray(np.isfinite(self.observed).any(axis=0)))

    @cached_property
    def kinds(self) -> Array:
        return np.array([gauge.kind for gauge in self.gauges])

    @cached_property
    def labels(self) -> pd.Index:
        return pd.Index([gauge.label for gauge in self.gauges], name="sensor")

    @cached_property
    def is_sensor(self) -> Array:
        """The gauges that a sensor reads directly."""
        return np.isin(self.kinds, ("pressure", "flow"))

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """The lowest and the highest value of each input."""
        return np.array([one.low for one in self.inputs]), np.array([one.high for one in self.inputs])

    @cached_property
    def is_poorly_known(self) -> Array:
        """The inputs that are poorly known, because no row measures them.

        A source's head or a PRV's setting is not among them if a logger at its outlet nearly fixes it.
        """
        kinds = self.net.model.links.kind
        is_close = [bool(one.outlet) and (one.kind == "head" or kinds[one.index] != "pump") for one in self.inputs]
        return self.unknown.all(axis=0) & ~np.array(is_close)

    def at_stage(self, points: Points, rank: int) -> Array:
        """Points × inputs: whether the input works at the setting `Input.stages[rank]`."""
        working = [
            [rank < len(one.stages) and regime.stages[one.index] == one.stages[rank] for one in self.inputs]
            for regime in self.regimes
        ]
        return np.array(working, dtype=bool)[points.regime]

    @cached_property
    def input_labels(self) -> list[str]:
        """A label for each input: that of its sensor, or else one such as "head:ID" or "setting:ID"."""
        ids = [(self.net.node_ids if one.kind == "head" else self.net.link_ids)[one.index] for one in self.inputs]
        return [f"{(one.sensor or one).kind}:{name}" for one, name in zip(self.inputs, ids, strict=True)]

    def with_inputs(self, values: Array) -> "Conditions":
        return replace(self, points=replace(self.points, inputs=values))

    @cached_property
    def at_limit(self) -> Array:
        """Rows × fixed nodes: 1 where a tank takes no more water, and -1 where it gives no more."""
        nodes = range(self.net.n_junctions, len(self.net.node_ids))
        return np.array([[one.at_limit.get(node, 0) for node in nodes] for one in self.regimes])[self.points.regime]

    def with_limits(self, at_limit: Array) -> "Conditions":
        """A copy with this `at_limit`. A pump whose tanks are all shut runs on its curve, not at its measured flow."""
        kinds = [(one.modes, one.stages) for one in self.regimes]
        alike = np.array([kinds.index(one) for one in kinds])[self.points.regime]
        released = released_flows(self.net.model, self.inputs, self.points.inputs, self.unknown, at_limit)
        _, first, numbers = np.unique(np.c_[alike, at_limit, released], return_index=True, return_inverse=True, axis=0)
        regimes = tuple(
            replace(
                self.regimes[alike[row]],
                at_limit=_by_tank(self.net, at_limit[row]),
                released=tuple(self.inputs[at].index for at in np.flatnonzero(released[row])),
            )
            for row in first
        )
        return replace(self, points=replace(self.points, regime=numbers.ravel()), regimes=regimes)

    def demands(self, points: Points) -> Array:
        """Points × junctions, by the model's patterns and the customer meters.

        See equation 2 in docs/methods/conditioning.md.
        """
        demand = np.ascontiguousarray((self.net.model.base_demands @ points.factors.T).T)
        demand[:, self.metered] = points.meters
        return demand


def averaging_matrix(labels: Array) -> sparse.csr_array:
    """The matrix that takes the mean of the rows with each label."""
    return sparse.csr_array((1 / np.bincount(labels)[labels], (labels, np.arange(len(labels)))))


def condition(net: Network, scada: Scada, *, origin: Moment | None = None) -> Conditions:
    """Condition the model on each row of `scada`."""
    return condition_rows(Readings.of(net, scada, origin))


def operation_notes(net: Network, scada: Scada, origin: Moment | None) -> tuple[str, ...]:
    """Notes on how the network is taken to have been run, for a method that does not keep its `Conditions`."""
    readings = Readings.of(net, scada, origin)
    return _operation_notes(readings.net, boundaries(readings).inputs)


def condition_rows(readings: Readings) -> Conditions:
    """Condition the model on each row of `readings`. Rows that do not say how the network was run are left out."""
    net, count, boundary = readings.net, len(readings), boundaries(readings)
    found = gauges(readings, boundary)
    observed = columns([gauge.values for gauge in found], count)
    given = columns([one.values for one in boundary.inputs], count)
    is_read = np.isfinite(readings.table("demand")).mean(axis=0) >= _LEAST_METERED_SHARE
    meters = columns([_filled_demand(readings, one) for one in readings.table("demand").T[is_read]], count)
    clear = _rows_with_known_statuses(readings, boundary)
    regime, regimes = _regimes(net, boundary, clear)
    return Conditions(
        net,
        readings.index,
        Points(regime, readings.time, _pattern_factors(readings, observed, given), meters, given),
        regimes,
        boundary.inputs,
        columns([one.unknown for one in boundary.inputs], count).astype(bool),
        tuple(found),
        observed,
        readings.indices("demand")[is_read],
        {key: float(std) for key, one in readings.sensors.items() if (std := readings.accuracy.get(one, 0)) > 0},
        _notes(net, boundary.inputs, int((~clear).sum()), readings.indices("demand")[~is_read]),
    )[clear]


def _filled_demand(readings: Readings, meter: Array) -> Array:
    """A customer meter's readings, with straight lines across short gaps and its usual day across long ones."""
    if (known := np.isfinite(meter)).all():
        return meter
    clock = pd.Series(np.where(known, readings.elapsed, np.nan))
    is_short = (clock.bfill().fillna(readings.elapsed[-1]) - clock.ffill().fillna(0) <= _LONGEST_METER_GAP).to_numpy()
    usual = pd.Series(meter).groupby(readings.time % DAY // 3600).transform("mean").to_numpy()
    return np.where(is_short | np.isnan(usual), filled(meter, readings.elapsed), usual)


def _rows_with_known_statuses(readings: Readings, boundary: Boundaries) -> Array:
    """The rows that say how the network was run. A tank that has only just neared its limit may not have shut."""
    clear = ~np.asarray(np.isnan(boundary.modes).any(axis=1))
    arriving = np.r_[False, ((boundary.at_limit[1:] != 0) & (boundary.at_limit[:-1] == 0)).any(axis=1)]
    # A row that is a mean is at the limit only if the tank was there nearly throughout.
    return clear if readings.duration or arriving.mean() >= _MOST_ARRIVING_SHARE else clear & ~arriving


def _regimes(net: Network, boundary: Boundaries, clear: Array) -> tuple[Array, tuple[Regime, ...]]:
    """The number of each clear row's regime, and the regimes."""
    staged = {one.index: one.values for one in boundary.inputs if one.stages}
    keys, numbers = (
        np.column_stack([np.sign(boundary.modes), boundary.at_limit, *staged.values()]),
        np.zeros(len(clear), int),
    )
    _, first, numbers[clear] = np.unique(keys[clear], return_index=True, return_inverse=True, axis=0)
    return numbers, tuple(
        Regime(
            dict(zip(boundary.links.tolist(), boundary.modes[row].tolist(), strict=True)),
            _by_tank(net, boundary.at_limit[row]),
            {link: float(values[row]) for link, values in staged.items()},
        )
        for row in np.flatnonzero(clear)[first]
    )


def _by_tank(net: Network, at_limit: Array) -> dict[int, int]:
    return {net.n_junctions + at: int(side) for at, side in enumerate(at_limit) if side}


def _pattern_factors(readings: Readings, observed: Array, given: Array) -> Array:
    """The patterns at each row's time, or their mean over the step after or before it if the readings follow that.

    See equation 3 in docs/methods/conditioning.md.
    """
    model, time = readings.net.model, readings.time
    step = readings.duration or (float(np.median(np.diff(readings.elapsed))) if len(time) > 1 else 0.0)

    def mean_from(starts: Array) -> Array:
        offsets = np.arange(0, step, max(model.times.pattern_step, step / _MAX_TIMING_SAMPLES))
        return np.mean([model.factors(starts + offset) for offset in offsets], axis=0)

    if readings.duration:
        return mean_from(time + min(model.times.pattern_step, step) / 2)
    instant, totals = model.factors(time), np.abs(model.base_demands).sum(axis=0)
    complete = observed[:, np.isfinite(observed).mean(axis=0) > 0.9]
    rows = np.flatnonzero(np.isfinite(complete).all(axis=1))[:_MAX_TIMING_ROWS]
    if not complete.size or step < model.times.pattern_step or len(rows) < given.shape[1] + _MIN_SPARE_ROWS:
        return instant

    def misfit(factors: Array) -> float:
        """The mean log variance that a regression on total demand and the inputs leaves of the gauges."""
        total = factors @ totals / (totals.sum() or 1)
        design = np.column_stack([np.ones(len(rows)), total, total**2, given[rows] - given[rows].mean(axis=0)])
        left = complete[rows] - design @ np.linalg.lstsq(design, complete[rows])[0]
        return float(np.log(left.var(axis=0) + 1e-18).mean())

    after, before = misfit(mean_from(time[rows])), misfit(mean_from(time[rows] - step))
    if misfit(instant[rows]) - _MEAN_ROWS_MARGIN <= min(after, before):
        return instant
    return mean_from(time if after <= before else time - step)


def _notes(net: Network, inputs: tuple[Input, ...], unclear: int, rarely_read: Array) -> tuple[str, ...]:
    notes = list(_operation_notes(net, inputs))
    for kind, what, ids in (("head", "level of", net.node_ids), ("flow", "flow through", net.link_ids)):
        names = [ids[one.index] for one in inputs if one.kind == kind and one.unknown.all() and not one.outlet]
        notes += [f"The {what} {', '.join(names)} is not measured, so it is estimated in each row."] if names else []
    if len(rarely_read):
        unused = first_few(net.node_ids[rarely_read])
        notes.append(f"The demand of {unused} is read in under half of the rows, so the model's is used throughout.")
    if unclear:
        notes.append(f"Rows left out because a link's status, or whether a tank had shut, is unclear: {unclear:,}.")
    return tuple(notes)


def _operation_notes(net: Network, inputs: tuple[Input, ...]) -> tuple[str, ...]:
    notes = list(schedule_notes(net))
    for one in inputs:
        if one.outlet:
            name = (net.node_ids if one.kind == "head" else net.link_ids)[one.index]
            notes.append(f"The {one.kind} of {name} is taken from {one.outlet.label} in each row, not from the model.")
    return tuple(notes)
