"""Choosing the channels for a set of sensors, from the model's derivatives at a sample of hours."""

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.readings import is_tank_level
from leakkit.detection.sequential.conditioning import NO_WEIGHT, Layout, Problems, Setup, usable
from leakkit.detection.sequential.health import anchors
from leakkit.detection.sequential.hours import Hours
from leakkit.error_model import scales
from leakkit.error_model.row_fit import RowFit, gain

_OUTLET_WIDENING = 10  # so that a head is left wholly to the gauges, also while its outlet's logger is away
# These were set while the detector was developed on BattLeDIM's 2018 (benchmarks/detect_official.py).
_SAMPLE_HOURS = 24  # at which derivatives are taken
_BALANCED_VARIANCE_SHARE = 0.3  # the most of its prior variance that the readings leave in a balanced zone's total


def instruments(setup: Setup) -> list[str]:
    """What can change without a leak: the heads and settings, and then each sensor. New sensors come last."""
    model = setup.net.model
    heads = [f"head:{name}" for name in setup.net.node_ids[model.nodes.kind == "reservoir"]]
    settings = [f"setting:{name}" for name in setup.net.link_ids[np.isin(model.links.kind, ("prv", "psv"))]]
    return list(dict.fromkeys([*heads, *settings, *(one.label for one in setup.sensors)]))


def plan(setup: Setup, used: Array, history: Hours) -> Layout | None:
    """The layout for these sensors, or None if they give nothing to compare with the model."""
    stores = used & np.array([is_tank_level(setup.net, one) for one in setup.sensors])
    stores &= np.isfinite(history.rate).sum(axis=0) > np.isfinite(history.mean).sum(axis=0) / 2
    problems = sample(setup, used, stores, history)
    if problems is None:
        return None
    conditions = problems.conditions
    unknown = np.flatnonzero(conditions.unknown.all(axis=0)).tolist()
    std = np.array([one.std for one in conditions.inputs]) * np.where(conditions.is_rough, 1, _OUTLET_WIDENING)
    spread = np.r_[problems.zone_spread, std[unknown]]
    linear = Linearisation(problems.fit(unknown), np.zeros((len(conditions), len(spread))))
    if not linear.seen.any():
        return None
    zones, errors = len(problems.members), linear.errors()
    weights = errors + np.diag(NO_WEIGHT * ~anchors(history, setup.optional)[problems.columns])
    forward, left = gain(linear.jacobian, weights, spread, linear.seen)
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


def sample(setup: Setup, used: Array, stores: Array, history: Hours) -> Problems | None:
    rows = np.flatnonzero(usable(setup, used, stores, history))[-7 * _SAMPLE_HOURS :]
    if len(rows) < _SAMPLE_HOURS / 3:
        return None
    # A stride of 7 hours goes round the clock.
    problems = Problems(
        setup, used, stores, history[rows[:: 7 if len(rows) > 5 * _SAMPLE_HOURS else 1][-2 * _SAMPLE_HOURS :]]
    )
    return problems if len(problems.rows) and problems.columns else None


class Linearisation:
    """The derivatives of the gauges in each row of `fit`, after its `change`."""

    def __init__(self, fit: RowFit, change: Array, resistance: Array | None = None) -> None:
        self._fit, (points, self.demand) = fit, fit.moved(change, np.arange(len(change)))
        solved = fit.predict(points, demand=self.demand, resistance=resistance, jacobian=True)
        assert solved.jacobian is not None
        self.given, self.seen = solved.jacobian, np.isfinite(solved.readings)
        zones = (self.given.outflow * fit.shares[:, None]) @ fit.members.T
        self.jacobian = np.concatenate([zones, self.given.inputs[..., fit.inputs]], axis=-1)

    @property
    def root(self) -> Array:
        """Rows × links: a leak's outflow over its mean, as it follows the root of its pressure."""
        root = np.sqrt(self.given.midpoint_pressure.clip(0))
        return root / (root.mean(axis=0) + 1e-9)

    def forward(self, layout: Layout) -> Array:
        """Rows × unknowns × gauges: how the fit of a row follows its readings."""
        return gain(self.jacobian, layout.errors, layout.freedom, self.seen)[0]

    def split(self, layout: Layout) -> Array:
        """Rows × channels × gauges: what the fit of a row leaves at the gauges, and what it adds to the totals."""
        forward = self.forward(layout)
        return np.concatenate([np.eye(layout.gauges) - self.jacobian @ forward, forward[:, layout.balanced]], axis=1)

    def fast(self) -> Array:
        """For each row, the covariance that customers' noise causes."""
        totals = np.abs(self.demand @ self._fit.members.T) @ self._fit.members
        # A zone's total is fitted in each row, so only the noise about that total counts.
        apart = self.given.outflow - self.jacobian[..., : len(self._fit.members)] @ self._fit.members
        moved = apart * (scales.DEMAND_NOISE * self._fit.shares * totals)[:, None]
        return moved @ moved.transpose(0, 2, 1)

    def errors(self) -> Array:
        """Meters are taken to be far surer than pipes, so that a metered zone's total is its water balance."""
        conditions = self._fit.conditions
        moved = self.given.resistance * (scales.RESISTANCE * conditions.net.model.links.is_pipe)
        offset = scales.instruments(conditions).offset[: len(conditions.gauges)]
        offset = offset * np.where(conditions.kinds == "pressure", 1.0, 0.1)
        return (moved @ moved.transpose(0, 2, 1) + 2 * self.fast()).mean(axis=0) + np.diag(offset**2)

    def offsets(self, setup: Setup) -> Array:
        """Rows × gauges × instruments."""
        conditions = self._fit.conditions
        place = {label: at for at, label in enumerate(instruments(setup))}
        effects = np.zeros((*self.seen.shape, len(place)))
        for at, gauge in enumerate(conditions.gauges):
            effects[:, at, place[gauge.label]] = gauge.kind != "storage"
        for at, (one, label) in enumerate(zip(conditions.inputs, conditions.input_labels, strict=True)):
            if label in place and at not in self._fit.inputs:
                effects[..., place[label]] = self.given.inputs[..., at] * (-1 if one.sensor else 1)
        return effects
