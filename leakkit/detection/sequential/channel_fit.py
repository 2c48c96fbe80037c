"""Building a `ChannelModel` from the network's derivatives at a sample of hours, and from the channels so far."""

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.detection.sequential.causes import LEAK, VALVE, Causes
from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.channel_model import (
    SECANT_FLOWS,
    ZONE_NOISE_SHARE,
    ChannelModel,
    regression,
    without_known_leaks,
)
from leakkit.detection.sequential.channels import Channels, Layout, Setup
from leakkit.detection.sequential.hours import Hours
from leakkit.detection.sequential.layout import sample_hours
from leakkit.detection.sequential.linearisation import Linearisation
from leakkit.error_model import scales
from leakkit.error_model.series import DAY
from leakkit.error_model.signatures import transfer_jacobian
from leakkit.network import graph

# Budgets of time:
_MAX_FEATURES = 10  # that describe an hour's hydraulic state
_MAX_MODULATIONS = 3  # terms of a signature, including the constant one
_MAX_SITES = {LEAK: 120, VALVE: 50}  # causes of each kind that are tested every hour
_MIN_VISIBLE_EFFECT = 1e-3  # in multiples of the noise; a cause that does less at its usual size is not tested
_ALIKE_COSINE = 0.99  # between two signatures, above which their causes share one test
# Our estimates:
_COHORT_SHARE = 0.9  # of days on which two gauges must be both read, or both not, to be in one cohort
_INPUT_NOISE_SHARE = 0.25  # by which a valve's setting or another input wanders, as a share of its expected offset
_AVERAGING_HOURS = 6  # over which the gauges are averaged before their covariance is taken
_TIE_BREAK_SHARE = 0.05  # by which the gauges' expected variances are made to differ
_PRIOR_HOURS_PER_GAUGE = 10  # of readings that weigh as much as the expected covariance of the gauges
_MIN_RESIDUAL_SHARE = 0.02  # of some gauge's error, that the fit of an hour must leave at a gauge for it to be used


def build_channel_model(
    setup: Setup, causes: Causes, layout: Layout, hours: Hours, rows: Channels, resistance: Array, changes: list[Change]
) -> ChannelModel | None:
    """A channel model whose signatures are derivatives, or None if no hour can be solved.

    `rows` are the channels of `hours`, and `resistance` is the fitted log factor on each link's resistance.
    `LeakEffects.with_secants` then replaces the leaks' derivatives by their solved effects.
    """
    problems, is_read = (
        sample_hours(setup, layout.used, layout.stores, hours),
        np.asarray(np.isfinite(rows.values).any(axis=1)),
    )
    if problems is None or not is_read.any():
        return None
    fit, change, _ = problems.solved(layout)
    linear = Linearisation(fit, change, resistance if resistance.any() else None)
    solved = linear.is_solved.any(axis=1) & is_read[problems.rows_of(rows.number)]
    if not solved.any():
        return None
    gauges, is_pressure = layout.gauges, problems.conditions.kinds == "pressure"
    split = linear.split(layout)
    leaves = split[:, :gauges]
    effects = (split @ _effects(setup, causes, linear))[solved]
    in_totals = (linear.forward(layout)[:, : len(problems.members)] @ linear.given.midpoint)[solved].mean(axis=0).T
    rows = without_known_leaks(rows, changes, in_totals, problems.total)
    centre, axes, sizes = _principal_axes(rows.state[is_read], layout.importance)
    at_pressures = effects[:, :gauges][:, is_pressure][..., causes.pipes]
    axes = axes @ _by_relevance(
        (rows.state[problems.rows_of(rows.number)[solved]] - centre) @ axes, sizes, at_pressures
    )
    features = (rows.state - centre) @ axes
    terms = np.c_[np.ones(len(rows)), features][:, : _MAX_MODULATIONS if gauges > len(layout.balanced) else 1]
    terms = terms[problems.rows_of(rows.number)[solved]]
    signatures = np.tensordot(regression(terms), effects, 1).swapaxes(0, 1)
    # The features hold the zones' totals, so they would explain any noise in those.
    signatures[gauges:, 0], signatures[gauges:, 1:] = effects[:, gauges:].mean(axis=0), 0
    load = max(float(rows.load[is_read].mean()), 0.01)
    own = scales.instruments(problems.conditions).noise[:gauges]
    wander = linear.given.inputs * _INPUT_NOISE_SHARE * scales.instruments(problems.conditions).offset[len(own) :]
    expected = (leaves @ (linear.demand_noise() + wander @ wander.mT) @ leaves.mT)[solved].mean(axis=0) / np.outer(
        own, own
    ) + np.eye(gauges)
    # A meter that only gives its zone's total has nothing left of its own.
    has_own = np.abs(leaves[solved] * own / own[:, None]).max(axis=2).mean(axis=0) > _MIN_RESIDUAL_SHARE
    cohort, demand = _cohorts(np.where(has_own, rows.values[is_read, :gauges], np.nan)), load * problems.total
    use = np.maximum(np.abs(pd.DataFrame(rows.values[:, gauges:]).mean().to_numpy(float)), 0.01 * demand)
    transform = np.diag(np.r_[np.zeros(gauges), 1 / use])
    transform[:gauges, :gauges] = (
        _rotation(rows.values[is_read, :gauges] / own, features[is_read], expected, cohort) / own
    )
    size = np.r_[np.ones(gauges), use / (ZONE_NOISE_SHARE * demand)]
    effects = np.tensordot(size[:, None] * transform, signatures, 1).reshape(-1, len(causes.kind))
    sites, rates = _representatives(causes, effects, demand)
    columns = np.array(problems.columns)
    weight = np.abs(split[:, gauges:]).mean(axis=0) * np.abs(linear.jacobian).mean(axis=0).T[layout.balanced]
    by_channel = np.pad(is_pressure, (0, len(layout.balanced))), np.r_[columns, columns[weight.argmax(axis=1)]]
    is_pipe = setup.net.model.links.is_pipe
    pipe_error = float(np.sqrt(np.mean(resistance[is_pipe] ** 2))) if resistance.any() else scales.RESISTANCE
    facts = int(hours.number[-1]), demand, load, pipe_error, in_totals
    secants = np.repeat(signatures[None, ..., causes.pipes], len(SECANT_FLOWS), axis=0)
    return ChannelModel(*facts, centre, axes, signatures, secants, transform, cohort, own, sites, rates, *by_channel)


def _effects(setup: Setup, causes: Causes, linear: Linearisation) -> Array:
    """Rows × gauges × causes: the derivative of each gauge. A leak's size is its mean outflow."""
    model, given = setup.net.model, linear.given
    leaks = (given.midpoint * linear.pressure_factor[:, None])[..., causes.pipes]
    passed = transfer_jacobian(model, given.outflow, causes.valves)
    valves = np.where(graph.always_closed(model)[causes.valves], passed, given.resistance[..., causes.valves])
    return np.concatenate([leaks, valves, linear.offsets(setup)], axis=-1)


def _principal_axes(state: Array, importance: Array) -> tuple[Array, Array, Array]:
    """The mean of `state`, the matrix that gives its standardised principal components, and their variances."""
    centre = state.mean(axis=0)
    scaled = (state - centre) * importance
    variance, directions = np.linalg.eigh(scaled.T @ scaled / len(state))
    kept = np.flatnonzero(variance > max(1e-4 * variance[-1], 1e-12))[::-1][:_MAX_FEATURES]
    return centre, importance[:, None] * directions[:, kept] / np.sqrt(variance[kept]), variance[kept]


def _by_relevance(features: Array, sizes: Array, effects: Array) -> Array:
    """A rotation of the `features`, after which the first are those on which the leaks' `effects` depend most.

    A feature whose variance, in `sizes`, is small counts for little, because a leak can move it far beyond its past
    range.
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
    """A label shared by the gauges that were read on the same days, or -1 if one has no reading on the last day."""
    read = np.logical_or.reduceat(np.isfinite(values[::-1]), np.arange(0, len(values), DAY))
    cohort = np.full(values.shape[1], -1)
    for gauge in np.argsort(-read.sum(axis=0), kind="stable"):
        if read[0, gauge] and cohort[gauge] < 0:
            is_alike = (read == read[:, [gauge]]).mean(axis=0) >= _COHORT_SHARE
            cohort[is_alike & read[0] & (cohort < 0)] = gauge
    return cohort


def _rotation(values: Array, features: Array, expected: Array, cohort: Array) -> Array:
    """The matrix that whitens each cohort's errors; equation 5 in docs/methods/detection.md.

    It is a scaled rotation, so the sensors' own noise and drift stay independent too.
    """
    # The change of a few hours' mean from one day to the next shows the errors that last for hours, and holds little
    # of any drift or leak.
    moves, causes = (
        pd.DataFrame(one).rolling(_AVERAGING_HOURS, 1).mean().diff(DAY).to_numpy()[DAY:]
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
        observed, prior = left.T @ left, expected[members] / np.trace(expected[members])
        prior *= 1 + np.diag(np.linspace(0, _TIE_BREAK_SHARE, len(prior)))  # or rounding would choose among equal axes
        hours = max(len(left) - _AVERAGING_HOURS * causes.shape[1] / 2, 0)
        blend = hours * observed / (np.trace(observed) + 1e-300) + _PRIOR_HOURS_PER_GAUGE * len(observed) * prior
        variance, axes = np.linalg.eigh(blend / np.trace(blend) * np.trace(expected[members]))
        rotation[members] = (axes / np.sqrt(variance)).T
    return rotation


def _representatives(causes: Causes, effects: Array, demand: float) -> tuple[Array, Array]:
    """The sites that are tested each hour, and for each the summed rate of the causes most like it.

    Within each kind, the next site is always the cause that is least like any site before it.
    """
    size = np.linalg.norm(effects, axis=0)
    sites, rates = [], []
    for kind in np.unique(causes.kind):
        members = np.flatnonzero(
            (causes.kind == kind) & (size * causes.usual_sizes(demand) > _MIN_VISIBLE_EFFECT) & (causes.rate > 0)
        )
        unit, similarity = effects[:, members] / size[members], np.full(len(members), -1.0)
        picked, nearest = list[int](), np.zeros(len(members), dtype=int)
        while len(picked) < _MAX_SITES.get(kind, len(members)) and similarity.min(initial=1) < _ALIKE_COSINE:
            picked.append(int(similarity.argmin()) if picked else int(size[members].argmax()))
            cosine = unit[:, picked[-1]] @ unit
            cosine = cosine if kind == LEAK else np.abs(cosine)
            nearest[cosine > similarity], similarity = len(picked) - 1, np.maximum(similarity, cosine)
        sites += members[picked].tolist()
        rates += np.bincount(nearest, causes.rate[members], len(picked)).tolist()
    return np.array(sites, dtype=int), np.array(rates, dtype=float)
