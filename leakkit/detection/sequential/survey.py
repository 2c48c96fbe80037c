"""What the model says about the channels: how each cause would move them, and how to make their errors independent."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.detection.sequential.causes import DEMAND, LEAK, REPAIR, VALVE, Causes
from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.conditioning import Channels, Layout, Setup
from leakkit.detection.sequential.hours import Hours
from leakkit.detection.sequential.layout import Linearisation, sample
from leakkit.error_model import scales
from leakkit.error_model.series import DAY
from leakkit.error_model.signatures import transfer_jacobian
from leakkit.network import graph

SECANT_FLOWS = np.array([0.01, 0.05, 0.2])  # shares of all demand: a small leak, a usual one and a large one
# Budgets of time:
_MOST_FEATURES, _MOST_MODULATIONS = 10, 3  # of an hour's state; and the terms of a signature, with the constant one
_MOST_SITES = {LEAK: 120, VALVE: 50}  # that are tested each hour
_INVISIBLE = 1e-3  # of the noise: the effect of a cause of usual size that is not tested for
_ALIKE_COSINE = 0.99  # above which two causes need only one test
# Our estimates:
_COHORT_SHARE = 0.9  # of days on which two gauges are both read or both not, for them to be judged together
_WANDER = 0.25  # of a valve's setting or another input, as a share of its expected offset
_MEAN_HOURS = 6  # over which the gauges' noise averages out, in their covariance
_TIE_BREAK = 0.05  # the share by which their expected variances are made to differ
_HOURS_A_GAUGE = 10  # of readings that weigh as much as the model, in the gauges' covariance
_LEAST_LEFT = 0.02  # share of any gauge's error that the fit of demands leaves at a gauge that is used
_LEAST_NOISE = (0.05, 0.3)  # shares of the expected noise of a pressure, and of a flow
_LEAST_ZONE_NOISE = 0.002  # share of its use
_LEAST_SHARE, _LEAST_GROWN_SHARE = 0.008, 0.02  # of all demand, for a loss; a slow one must outgrow loggers' drift
_LEAST_ZONE_SHARE = 0.1  # of its zone's use, which is enough for a slow one in a small zone
_ZONE_NOISE = 0.02  # of all demand: what makes a zone's total comparable with a gauge, in telling causes apart


@dataclass(eq=False)
class Survey:
    made: int  # the hour
    demand: float  # the network's mean, as measured
    load: float  # the same, over the model's
    pipe_error: float  # of the log of their resistance: by how much the fit had to change it
    in_totals: (
        Array  # links × zones: the share of a leak that shows in each total. Those come first in `Channels.state`
    )
    centre: Array
    axes: Array  # from `Channels.state` less `centre` to standard, uncorrelated features
    signatures: Array  # channels × modulations × causes: the effect of a unit of each cause
    secants: Array  # flows × channels × modulations × links: the same for a leak of each of `SECANT_FLOWS`
    transform: Array  # from the channels to series whose errors are independent and of about unit size
    cohort: Array  # by gauge; those of one cohort are mixed by `transform`, and -1 is one that is not used
    noise: Array  # that is expected of each gauge's own sensor
    sites: Array  # the causes that are tested each hour
    site_rates: Array  # each for itself and for those that look like it
    is_pressure: Array  # by channel
    sensor: Array  # the one behind each channel, or that weighs most in it

    @property
    def zones(self) -> int:
        return self.in_totals.shape[1]

    def least_loss(self, link: int, has_grown: bool) -> float:
        """The flow from which a leak in `link` is told."""
        shares, least = self.in_totals[link], _LEAST_SHARE * self.demand
        use = self.centre[shares.argmax()] if shares.max(initial=0) > 0.5 else self.demand
        return float(np.clip(_LEAST_ZONE_SHARE * use, least, _LEAST_GROWN_SHARE * self.demand)) if has_grown else least

    def of_customers(self, rows: Channels, changes: Sequence[Change]) -> Channels:
        return of_customers(rows, changes, self.in_totals, self.demand / self.load)

    @property
    def has_gauges(self) -> bool:
        return bool((self.cohort >= 0).any())

    def secant(self, flows: Array, links: Array | slice = slice(None)) -> Array:
        """Flows × channels × modulations × links: the effect of a leak of each of `flows`, over that flow."""
        return np.tensordot(self.secant_weights(flows), self.secants[..., links], 1)

    def secant_weights(self, flows: Array) -> Array:
        """Flows × `SECANT_FLOWS`, which join those by straight lines and go on beyond the ends."""
        share, rows = np.abs(flows) / self.demand, np.eye(len(SECANT_FLOWS))
        last = np.searchsorted(SECANT_FLOWS, share).clip(1, len(SECANT_FLOWS) - 1)
        weight = ((share - SECANT_FLOWS[last - 1]) / np.diff(SECANT_FLOWS)[last - 1])[:, None]
        return rows[last - 1] * (1 - weight) + rows[last] * weight

    def at_flow(self, flow: float) -> "Survey":
        """A copy in which the leaks have the signatures of this flow."""
        others = self.signatures[..., self.secants.shape[-1] :]
        return replace(self, signatures=np.dstack([self.secant(np.array([flow]))[0], others]))

    def likeness(self, link: int) -> Array:
        """By link: the cosine between the signatures of a leak there and of one in `link`."""
        own = self.to_series(self.signatures[:, 0, : self.secants.shape[-1]])
        own[len(self.cohort) :] /= _ZONE_NOISE * self.demand * self.transform.diagonal()[len(self.cohort) :, None]
        own /= np.linalg.norm(own, axis=0) + 1e-300
        return own[:, link] @ own

    def features(self, state: Array) -> Array:
        return (state - self.centre) @ self.axes

    def modulations(self, state: Array) -> Array:
        """Hours × terms. A cause's effect is its signatures times these, since it depends on the flows."""
        return np.c_[np.ones(len(state)), self.features(state)][:, : self.signatures.shape[1]]

    @property
    def floor(self) -> Array:
        """The least variance of each series."""
        gauges = len(self.cohort)
        least = self.noise * np.where(self.is_pressure[:gauges], *_LEAST_NOISE)
        return np.r_[
            self.transform[:gauges, :gauges] ** 2 @ least**2, np.full(len(self.sensor) - gauges, _LEAST_ZONE_NOISE**2)
        ]

    def clearest(self, cause: int) -> int:
        """The sensor that shows `cause` best."""
        return int(
            self.sensor[(np.abs(self.signatures[:, 0, cause]) * np.linalg.norm(self.transform, axis=0)).argmax()]
        )

    def to_series(self, signatures: Array) -> Array:
        return np.tensordot(self.transform, signatures, 1)


def survey(
    setup: Setup, causes: Causes, layout: Layout, hours: Hours, rows: Channels, resistance: Array, changes: list[Change]
) -> Survey | None:
    """From the derivatives alone. `rows` are the channels of `hours`, and the model gets this log `resistance`."""
    problems, is_read = (
        sample(setup, layout.used, layout.stores, hours),
        np.asarray(np.isfinite(rows.values).any(axis=1)),
    )
    if problems is None or not is_read.any():
        return None
    fit, change, _ = problems.solved(layout)
    linear = Linearisation(fit, change, resistance if resistance.any() else None)
    solved = linear.seen.any(axis=1) & is_read[problems.rows_of(rows.number)]
    if not solved.any():
        return None
    gauges, is_pressure = layout.gauges, problems.conditions.kinds == "pressure"
    split = linear.split(layout)
    leaves = split[:, :gauges]
    effects = (split @ _effects(setup, causes, linear))[solved]
    in_totals = (linear.forward(layout)[:, : len(problems.members)] @ linear.given.midpoint)[solved].mean(axis=0).T
    rows = of_customers(rows, changes, in_totals, problems.total)
    centre, axes, sizes = _principal_axes(rows.state[is_read], layout.importance)
    at_pressures = effects[:, :gauges][:, is_pressure][..., causes.pipes]
    axes = axes @ _by_relevance(
        (rows.state[problems.rows_of(rows.number)[solved]] - centre) @ axes, sizes, at_pressures
    )
    features = (rows.state - centre) @ axes
    terms = np.c_[np.ones(len(rows)), features][:, : _MOST_MODULATIONS if gauges > len(layout.balanced) else 1]
    terms = terms[problems.rows_of(rows.number)[solved]]
    signatures = np.tensordot(regression(terms), effects, 1).swapaxes(0, 1)
    # The features hold the zones' totals, so they would explain any noise in those.
    signatures[gauges:, 0], signatures[gauges:, 1:] = effects[:, gauges:].mean(axis=0), 0
    load = max(float(rows.load[is_read].mean()), 0.01)
    own = scales.instruments(problems.conditions).noise[:gauges]
    wander = linear.given.inputs * _WANDER * scales.instruments(problems.conditions).offset[len(own) :]
    expected = (leaves @ (linear.fast() + wander @ wander.mT) @ leaves.mT)[solved].mean(axis=0) / np.outer(
        own, own
    ) + np.eye(gauges)
    # A meter that only gives its zone's total has nothing left of its own.
    has_own = np.abs(leaves[solved] * own / own[:, None]).max(axis=2).mean(axis=0) > _LEAST_LEFT
    cohort, demand = _cohorts(np.where(has_own, rows.values[is_read, :gauges], np.nan)), load * problems.total
    use = np.maximum(np.abs(pd.DataFrame(rows.values[:, gauges:]).mean().to_numpy(float)), 0.01 * demand)
    transform = np.diag(np.r_[np.zeros(gauges), 1 / use])
    transform[:gauges, :gauges] = (
        _rotation(rows.values[is_read, :gauges] / own, features[is_read], expected, cohort) / own
    )
    size = np.r_[np.ones(gauges), use / (_ZONE_NOISE * demand)]
    effects = np.tensordot(size[:, None] * transform, signatures, 1).reshape(-1, len(causes.kind))
    sites, rates = _sites(causes, effects, demand)
    columns = np.array(problems.columns)
    weight = np.abs(split[:, gauges:]).mean(axis=0) * np.abs(linear.jacobian).mean(axis=0).T[layout.balanced]
    by_channel = np.pad(is_pressure, (0, len(layout.balanced))), np.r_[columns, columns[weight.argmax(axis=1)]]
    is_pipe = setup.net.model.links.is_pipe
    pipe_error = float(np.sqrt(np.mean(resistance[is_pipe] ** 2))) if resistance.any() else scales.RESISTANCE
    facts = int(hours.number[-1]), demand, load, pipe_error, in_totals
    secants = np.repeat(signatures[None, ..., causes.pipes], len(SECANT_FLOWS), axis=0)
    return Survey(*facts, centre, axes, signatures, secants, transform, cohort, own, sites, rates, *by_channel)


def of_customers(rows: Channels, changes: Sequence[Change], in_totals: Array, usual: float) -> Channels:
    """`rows` with the known leaks taken out of their state. `usual` is the model's mean demand.

    The filter predicts every gauge from that, also one that only shares its daily cycle. A leak would mislead it.
    """
    lost = np.zeros((len(rows), in_totals.shape[1]))
    for one in (one for one in changes if one.kind in (LEAK, REPAIR, DEMAND)):
        lost += np.outer(one.size_at(rows.number), one.probabilities @ in_totals[one.causes])
    state = rows.state - np.pad(lost, ((0, 0), (0, rows.state.shape[1] - lost.shape[1])))
    return replace(rows, state=state, load=rows.load - lost.sum(axis=1) / usual)


def regression(terms: Array) -> Array:
    """From an effect in each of some hours to its signature, for their modulations `terms`."""
    ridge = np.diag(0.1 * (np.arange(terms.shape[1]) > 0))  # for a feature that is constant in these hours
    return np.linalg.solve(terms.T @ terms + ridge, terms.T)


def _effects(setup: Setup, causes: Causes, linear: Linearisation) -> Array:
    """Rows × gauges × causes. A leak's size is its mean outflow."""
    model, given = setup.net.model, linear.given
    leaks = (given.midpoint * linear.root[:, None])[..., causes.pipes]
    passed = transfer_jacobian(model, given.outflow, causes.valves)
    valves = np.where(graph.always_closed(model)[causes.valves], passed, given.resistance[..., causes.valves])
    return np.concatenate([leaks, valves, linear.offsets(setup)], axis=-1)


def _principal_axes(state: Array, importance: Array) -> tuple[Array, Array, Array]:
    centre = state.mean(axis=0)
    scaled = (state - centre) * importance
    variance, directions = np.linalg.eigh(scaled.T @ scaled / len(state))
    kept = np.flatnonzero(variance > max(1e-4 * variance[-1], 1e-12))[::-1][:_MOST_FEATURES]
    return centre, importance[:, None] * directions[:, kept] / np.sqrt(variance[kept]), variance[kept]


def _by_relevance(features: Array, sizes: Array, effects: Array) -> Array:
    """A rotation of the `features`, after which the first are those on which the leaks' `effects` depend most.

    One whose variance, in `sizes`, is small counts for little, because a leak can move it far beyond its past range.
    """
    features, scaled = features - features.mean(axis=0), effects / (np.linalg.norm(effects, axis=(0, 1)) + 1e-300)
    slopes = np.linalg.solve(
        features.T @ features + np.diag(0.2 * sizes.max(initial=0) / sizes), features.T
    ) @ scaled.reshape(len(features), -1)
    relevance = slopes @ slopes.T
    # Features of no relevance keep their order.
    order = np.diag(np.linspace(1, 0, len(relevance)) * (1e-6 * np.trace(relevance) + 1e-100))
    axes = np.linalg.eigh(relevance + order)[1][:, ::-1]
    return axes * np.where(axes.sum(axis=0) < 0, -1, 1)


def _cohorts(values: Array) -> Array:
    """A label for the gauges that were read on the same days, and -1 for those without a reading on the last."""
    read = np.logical_or.reduceat(np.isfinite(values[::-1]), np.arange(0, len(values), DAY))
    cohort = np.full(values.shape[1], -1)
    for gauge in np.argsort(-read.sum(axis=0), kind="stable"):
        if read[0, gauge] and cohort[gauge] < 0:
            is_alike = (read == read[:, [gauge]]).mean(axis=0) >= _COHORT_SHARE
            cohort[is_alike & read[0] & (cohort < 0)] = gauge
    return cohort


def _rotation(values: Array, features: Array, expected: Array, cohort: Array) -> Array:
    """Principal axes of the gauges' errors. Their own noise and drift stay independent along those too."""
    # A few hours' mean, less that of the day before, shows the errors that last, and little of drift or of leaks.
    moves, causes = (
        pd.DataFrame(one).rolling(_MEAN_HOURS, 1).mean().diff(DAY).to_numpy()[DAY:]
        for one in (values, np.c_[features, features[:, :1] ** 2])
    )
    rotation = np.zeros(expected.shape)
    for label in np.unique(cohort[cohort >= 0]):
        members = np.ix_(cohort == label, cohort == label)
        own = moves[:, cohort == label]
        rows = np.isfinite(own).mean(axis=1) > 0.5
        own = np.nan_to_num(own[rows])
        left = own - causes[rows] @ np.linalg.lstsq(causes[rows], own)[0]
        length = np.linalg.norm(left, axis=1, keepdims=True)
        left *= np.minimum(1, 2 * np.median(length if len(length) else 0) / (length + 1e-300))
        seen, prior = left.T @ left, expected[members] / np.trace(expected[members])
        prior *= 1 + np.diag(np.linspace(0, _TIE_BREAK, len(prior)))  # or rounding would choose among equal axes
        hours = max(len(left) - _MEAN_HOURS * causes.shape[1] / 2, 0)
        blend = hours * seen / (np.trace(seen) + 1e-300) + _HOURS_A_GAUGE * len(seen) * prior
        variance, axes = np.linalg.eigh(blend / np.trace(blend) * np.trace(expected[members]))
        rotation[members] = (axes / np.sqrt(variance)).T
    return rotation


def _sites(causes: Causes, effects: Array, demand: float) -> tuple[Array, Array]:
    """Of each kind, causes picked in turn, each the least like any before it. And the rate of all those like each."""
    size = np.linalg.norm(effects, axis=0)
    sites, rates = [], []
    for kind in np.unique(causes.kind):
        members = np.flatnonzero(
            (causes.kind == kind) & (size * causes.usual_sizes(demand) > _INVISIBLE) & (causes.rate > 0)
        )
        unit, likeness = effects[:, members] / size[members], np.full(len(members), -1.0)
        picked, nearest = list[int](), np.zeros(len(members), dtype=int)
        while len(picked) < _MOST_SITES.get(kind, len(members)) and likeness.min(initial=1) < _ALIKE_COSINE:
            picked.append(int(likeness.argmin()) if picked else int(size[members].argmax()))
            cosine = unit[:, picked[-1]] @ unit
            cosine = cosine if kind == LEAK else np.abs(cosine)
            nearest[cosine > likeness], likeness = len(picked) - 1, np.maximum(likeness, cosine)
        sites += members[picked].tolist()
        rates += np.bincount(nearest, causes.rate[members], len(picked)).tolist()
    return np.array(sites, dtype=int), np.array(rates, dtype=float)
