"""SCADA rows as hydraulic problems: each row's boundary values, and the readings that its solution should match."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from leakkit._types import Array
from leakkit.conditioning.boundaries import Input, boundaries, filled
from leakkit.conditioning.gauges import Gauge, gauges
from leakkit.epanet.model import Model
from leakkit.errors import OptionError, ScadaError
from leakkit.network import Network
from leakkit.network.calendar import Moment, model_seconds
from leakkit.network.sensors import Sensor, find_sensors
from leakkit.scada import Scada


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
        first, mean = np.unique(labels, return_index=True)[1], averager(labels)
        return Points(self.regime[first], self.time[first], mean @ self.factors, mean @ self.meters, mean @ self.inputs)


@dataclass(frozen=True)
class Regime:
    """What sets rows apart that cannot be averaged."""

    modes: Mapping[int, float]  # by link: OPEN, CLOSED, or 0 for working at its input's setting
    at_limit: Mapping[int, int]  # by tank: 1 full, -1 empty


@dataclass(frozen=True, eq=False)
class Conditions:
    net: Network
    index: pd.DatetimeIndex
    points: Points
    regimes: tuple[Regime, ...]
    inputs: tuple[Input, ...]  # one for each fixed node, in order, and then links; their rows are in `points`
    unknown: Array  # rows × inputs that are guesses
    gauges: tuple[Gauge, ...]
    observed: Array  # rows × gauges, with NaN for gaps
    metered: Array  # junctions whose demand is known
    accuracy: Mapping[tuple[str, int], float]  # stated standard deviations, by the sensor's kind and index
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

    def demands(self, points: Points) -> Array:
        """Points × junctions, by the model's patterns and the customer meters."""
        demand = np.ascontiguousarray((self.net.model.base_demands @ points.factors.T).T)
        demand[:, self.metered] = points.meters
        return demand


def averager(labels: Array) -> sparse.csr_array:
    """The matrix that takes the mean of the rows with each label."""
    return sparse.csr_array((1 / np.bincount(labels)[labels], (labels, np.arange(len(labels)))))


def condition(
    net: Network, scada: Scada, *, origin: Moment | None = None, statuses: pd.DataFrame | None = None
) -> Conditions:
    """Condition the model on each row of `scada`. `statuses` adds inferred ones, with a column per link index."""
    if not isinstance(scada, Scada):
        raise OptionError(f"scada must be what leakkit.read_scada returns; got {type(scada).__name__}.")
    table = scada.aligned().dropna(axis="columns", how="all").dropna(how="all")
    if table.empty:
        raise ScadaError("There are no readings to use.")
    model, index = net.model, pd.DatetimeIndex(table.index)
    sensors = find_sensors(net, table.columns)
    measured = {(one.kind, one.index): table[label].to_numpy() for one, label in zip(sensors, table, strict=True)}
    if statuses is not None:
        measured |= {("status", link): values.to_numpy() for link, values in statuses.reindex(index).items()}
    time, clock = model_seconds(net, scada.clock(index), origin), (index - index[0]).total_seconds().to_numpy()
    run = boundaries(net, measured, time)
    found = gauges(model, sensors, measured, run, clock)
    observed, given, unknown = (
        _columns(columns, len(index))
        for columns in (
            [gauge.values for gauge in found],
            [one.values for one in run.inputs],
            [one.unknown for one in run.inputs],
        )
    )
    factors = _pattern_factors(model, time, clock, observed, given)
    metered = [one for one in sensors if one.kind == "demand" and table[one.label].notna().mean() >= 0.5]
    meters = _columns([filled(measured["demand", one.index], clock) for one in metered], len(index))
    clear = run.clear
    keys, regime = np.unique(np.c_[np.nan_to_num(run.modes, posinf=1, neginf=-1), run.at_limit], True, True, axis=0)[1:]
    regimes = tuple(
        Regime(
            dict(zip(run.links.tolist(), run.modes[row].tolist(), strict=True)),
            {model.n_junctions + at: int(side) for at, side in enumerate(run.at_limit[row]) if side},
        )
        for row in (np.flatnonzero(clear & (regime == key))[:1].sum() or first for key, first in enumerate(keys))
    )
    stated = scada.sensors["accuracy"]
    return Conditions(
        net,
        index,
        Points(regime.ravel(), time, factors, meters, given),
        regimes,
        run.inputs,
        unknown.astype(bool),
        tuple(found),
        observed,
        np.array([one.index for one in metered], dtype=int),
        {(one.kind, one.index): float(stated[one.label]) for one in sensors if stated[one.label] > 0},
        _notes(net, sensors, run.inputs, int((~clear).sum())),
    )[clear]


def _columns(columns: list[Array], rows: int) -> Array:
    return np.array(columns, dtype=float).reshape(len(columns), rows).T.copy()


def _pattern_factors(model: Model, time: Array, clock: Array, observed: Array, given: Array) -> Array:
    """The patterns at each row's time, or their mean over the step after or before it if the readings follow that."""
    instant = model.factors(time)
    complete = observed[:, np.isfinite(observed).mean(axis=0) > 0.9]
    rows = np.flatnonzero(np.isfinite(complete).all(axis=1))[:2000]
    step = float(np.median(np.diff(clock))) if len(clock) > 1 else 0.0
    if not complete.size or not model.times.pattern_step <= step or len(rows) < given.shape[1] + 12:
        return instant
    offsets = np.arange(0, step, max(model.times.pattern_step, step / 96))
    totals = np.abs(model.base_demands).sum(axis=0)

    def mean_from(starts: Array) -> Array:
        return np.mean([model.factors(starts + offset) for offset in offsets], axis=0)

    def misfit(factors: Array) -> float:
        total = factors @ totals / (totals.sum() or 1)
        design = np.column_stack([np.ones(len(rows)), total, total**2, given[rows] - given[rows].mean(axis=0)])
        left = complete[rows] - design @ np.linalg.lstsq(design, complete[rows])[0]
        return float(np.log(left.var(axis=0) + 1e-18).mean())

    # The instant wins a near tie.
    tried = [misfit(instant[rows]) - 0.05, misfit(mean_from(time[rows])), misfit(mean_from(time[rows] - step))]
    return instant if np.argmin(tried) == 0 else mean_from(time - step * (np.argmin(tried) - 1))


def _notes(net: Network, sensors: list[Sensor], inputs: tuple[Input, ...], unclear: int) -> tuple[str, ...]:
    notes = []
    for kind, what, ids in (("head", "level of", net.node_ids), ("flow", "flow through", net.link_ids)):
        names = [ids[one.index] for one in inputs if one.kind == kind and one.unknown.all()]
        notes += [f"The {what} {', '.join(names)} is not measured, so it is estimated in each row."] if names else []
    if unclear:
        notes.append(f"Rows left out because a link's status, or whether a tank had shut, is unclear: {unclear:,}.")
    return tuple(notes)
