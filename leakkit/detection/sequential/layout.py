"""Choosing the channels for a set of sensors, from the model's derivatives at a sample of hours."""

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.readings import is_tank_level
from leakkit.detection.sequential.channels import NO_WEIGHT_VARIANCE, HourlyProblems, Layout, Setup, usable
from leakkit.detection.sequential.health import permanent_sensors
from leakkit.detection.sequential.hours import Hours
from leakkit.detection.sequential.linearisation import Linearisation, instruments
from leakkit.error_model.row_fit import gain

_OUTLET_WIDENING = 10  # on the prior std of an outlet's head, so that the gauges set it while its logger is away
# These were set while the detector was developed on BattLeDIM's 2018 (benchmarks/detect_official.py):
_SAMPLE_HOURS = 24  # at which derivatives are taken
_BALANCED_VARIANCE_SHARE = 0.3  # a zone is balanced if the readings leave less than this of its total's prior variance


def choose_layout(setup: Setup, used: Array, history: Hours) -> Layout | None:
    """The layout for these sensors, or None if they give nothing to compare with the model."""
    stores = used & np.array([is_tank_level(setup.net, one) for one in setup.sensors])
    stores &= np.isfinite(history.rate).sum(axis=0) > np.isfinite(history.mean).sum(axis=0) / 2
    problems = sample_hours(setup, used, stores, history)
    if problems is None:
        return None
    conditions = problems.conditions
    unknown = np.flatnonzero(conditions.unknown.all(axis=0)).tolist()
    std = np.array([one.std for one in conditions.inputs]) * np.where(conditions.is_poorly_known, 1, _OUTLET_WIDENING)
    spread = np.r_[problems.zone_spread, std[unknown]]
    linear = Linearisation(problems.fit(unknown), np.zeros((len(conditions), len(spread))))
    if not linear.is_solved.any():
        return None
    zones, errors = len(problems.members), linear.errors()
    weights = errors + np.diag(NO_WEIGHT_VARIANCE * ~permanent_sensors(history, setup.optional)[problems.columns])
    forward, left = gain(linear.jacobian, weights, spread, linear.is_solved)
    balanced = np.flatnonzero(np.median(np.einsum("tii->ti", left), axis=0)[:zones] < _BALANCED_VARIANCE_SHARE)
    pumps = np.array([one.kind == "flow" and at not in problems.columns for at, one in enumerate(setup.sensors)])
    own = [instruments(setup).index(one.label) for one in setup.sensors]
    exposure = np.abs(forward @ linear.offsets(setup)[..., own]).mean(axis=0)[balanced] * pumps
    # A setting comes and goes with its link's status, so it counts as a reading and not as an input.
    kept = [at for at, one in enumerate(conditions.inputs) if one.kind != "setting" or at in unknown]
    effects = np.concatenate([linear.jacobian[..., :zones], linear.given.inputs[..., kept]], axis=-1)
    # A meter's error is so small that its own zone's total would outweigh all that moves the pressures.
    counts = conditions.kinds == "pressure" if (conditions.kinds == "pressure").any() else True
    effects = np.linalg.norm(effects * (counts / np.sqrt(errors.diagonal()))[:, None], axis=1).mean(axis=0)
    usual = effects[0] if zones else 0.0
    switches = sum(one.kind in ("status", "setting") for one, use in zip(setup.sensors, used, strict=True) if use)
    importance = np.r_[effects[:zones], usual, effects[zones:], np.full(switches, usual * problems.total)]
    names = [problems.names[at] for at in kept]
    return Layout(used, stores, names, np.isin(kept, unknown), spread, weights, balanced, exposure, importance)


def sample_hours(setup: Setup, used: Array, stores: Array, history: Hours) -> HourlyProblems | None:
    """A few usable hours from the last week of `history`, or None if there are too few."""
    rows = np.flatnonzero(usable(setup, used, stores, history))[-7 * _SAMPLE_HOURS :]
    if len(rows) < _SAMPLE_HOURS / 3:
        return None
    # Every seventh hour covers all times of day.
    problems = HourlyProblems(
        setup, used, stores, history[rows[:: 7 if len(rows) > 5 * _SAMPLE_HOURS else 1][-2 * _SAMPLE_HOURS :]]
    )
    return problems if len(problems.rows) and problems.columns else None
