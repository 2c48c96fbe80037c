"""What the model says about the channels: how each cause would move them, and what noise to expect at first."""

from dataclasses import dataclass, replace

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions, Points
from leakkit.conditioning.prediction import Jacobian, Predictor
from leakkit.detection.sequential.conditioning import Layout, Problems, Setup, gain, is_tank, settle, usable
from leakkit.detection.sequential.hours import Hours
from leakkit.error_model import scales
from leakkit.network.sensors import Sensor

_SAMPLE = 16  # hours at which slopes are taken
_MOST_SITES = 160
_REACH = 20.0  # m: an error of a head that is as unlikely as a leak of all the demand
_QUIETEST = 0.05  # of the noise that is expected of a pressure sensor
_ALIKE = 0.995  # cosine above which two sites need only one test
_DETERMINED = 0.3  # the most of its prior variance that the readings may leave in a balanced zone's total


@dataclass(eq=False)
class Signatures:
    """The causes are a leak of 1 m³/s on each pipe, and then an error of like size in each of `instruments`."""

    mean: Array  # channels × causes
    slope: Array  # against the load
    loads: Array  # the lowest, mean and highest that were sampled
    sites: Array  # pipes whose leaks look different from each other
    noise: Array  # gauges × gauges
    floor: Array  # the least variance of each gauge, which also covers what the scaling of demands has taken out
    is_pressure: Array  # by channel
    sensor: Array  # the one behind each channel, or that weighs most in it
    total: float  # the network's mean demand
    made: int  # the hour


def instruments(setup: Setup) -> list[str]:
    """What can change without a leak: each sensor's offset, and the heads and settings that no sensor reads."""
    model = setup.net.model
    heads = [f"head:{name}" for name in setup.net.node_ids[model.nodes.kind == "reservoir"]]
    settings = [f"setting:{name}" for name in setup.net.link_ids[np.isin(model.links.kind, ("prv", "psv"))]]
    return list(dict.fromkeys([*(one.label for one in setup.sensors), *heads, *settings]))


def plan(setup: Setup, used: Array, history: Hours) -> Layout | None:
    """The layout for these sensors, or None if they give nothing to compare with the model."""
    stores = used & np.array([is_tank(setup.net, one) for one in setup.sensors])
    stores &= np.isfinite(history.rate).sum(axis=0) > np.isfinite(history.mean).sum(axis=0) / 2
    problems = _sample(setup, used, stores, history)
    if problems is None:
        return None
    conditions = problems.conditions
    unknown = np.flatnonzero(conditions.unknown.all(axis=0)).tolist()
    spread = np.r_[problems.zone_spread, [conditions.inputs[at].spread for at in unknown]]
    slopes = _Slopes(problems, unknown, np.zeros((len(conditions), len(spread))))
    if not slopes.seen.any():
        return None
    zones, errors = len(problems.members), slopes.errors()
    forward, left = gain(slopes.jacobian, errors, spread, slopes.seen)
    balanced = np.flatnonzero(np.median(np.einsum("tii->ti", left), axis=0)[:zones] < _DETERMINED)
    pumps = np.array([one.kind == "flow" and at not in problems.columns for at, one in enumerate(setup.sensors)])
    exposure = np.abs(forward @ slopes.offsets(setup)).mean(axis=0)[balanced, : len(pumps)] * pumps
    # A setting comes and goes with its link's status, so it counts as a reading and not as an input.
    kept = [at for at, one in enumerate(conditions.inputs) if one.kind != "setting" or at in unknown]
    effects = np.concatenate([slopes.jacobian[..., :zones], slopes.given.inputs[..., kept]], axis=-1)
    effects = np.linalg.norm(effects / np.sqrt(errors.diagonal())[:, None], axis=1).mean(axis=0)
    usual = effects[0] if zones else 0.0
    switches = sum(one.kind in ("status", "setting") for one, use in zip(setup.sensors, used, strict=True) if use)
    importance = np.r_[effects[:zones], usual, effects[zones:], np.full(switches, usual * problems.total)]
    names = [problems.names[at] for at in kept]
    return Layout(used, stores, names, np.isin(kept, unknown), spread, errors, balanced, exposure, importance)


def survey(setup: Setup, layout: Layout, history: Hours) -> Signatures | None:
    problems = _sample(setup, layout.used, layout.stores, history)
    if problems is None:
        return None
    unknown = [problems.names.index(name) for name in np.array(layout.inputs)[layout.unknown]]
    change = settle(problems, unknown, layout)[0]
    slopes, zones = _Slopes(problems, unknown, change), len(problems.members)
    solved = slopes.seen.any(axis=1)
    if not solved.any():
        return None
    forward = gain(slopes.jacobian, layout.errors, layout.freedom, slopes.seen)[0]
    leaves = np.eye(layout.gauges) - slopes.jacobian @ forward
    split = np.concatenate([leaves, forward[:, layout.balanced]], axis=1)
    is_pipe = setup.net.model.links.is_pipe
    reach = np.array([1.0 if label.startswith("flow:") else _REACH / problems.total for label in instruments(setup)])
    offsets = slopes.offsets(setup) * reach
    effects = (split @ np.concatenate([slopes.given.midpoint[..., is_pipe], offsets], axis=-1))[solved]
    load = (problems.pattern + change[:, :zones]).sum(axis=1) + problems.conditions.points.meters.sum(axis=1)
    load = load[solved] / problems.total
    slope = np.tensordot(load - load.mean(), effects, 1) / (len(load) * (load.var() + 1e-3))
    own = scales.instruments(problems.conditions).noise[: layout.gauges]
    noise = (leaves @ slopes.fast() @ leaves.transpose(0, 2, 1))[solved].mean(axis=0) + np.diag(own**2)
    mean, pipes = effects.mean(axis=0), int(is_pipe.sum())
    white = np.linalg.solve(np.linalg.cholesky(noise), mean[: layout.gauges, :pipes])
    sites = _unlike(np.r_[white, mean[layout.gauges :, :pipes] / (0.02 * problems.total)])
    columns = np.array(problems.columns)
    weight = np.abs(forward[:, layout.balanced]).mean(axis=0) * np.abs(slopes.jacobian).mean(axis=0).T[layout.balanced]
    return Signatures(
        mean,
        slope,
        np.array([load.min(), load.mean(), load.max()]),
        sites,
        noise,
        (own * np.where(problems.conditions.kinds == "pressure", _QUIETEST, 1.0)) ** 2,
        np.r_[problems.conditions.kinds == "pressure", np.zeros(len(layout.balanced), dtype=bool)],
        np.r_[columns, columns[weight.argmax(axis=1)]],
        float(problems.total),
        int(history.number[-1]),
    )


def _sample(setup: Setup, used: Array, stores: Array, history: Hours) -> Problems | None:
    rows = np.flatnonzero(usable(setup, used, stores, history))[-7 * _SAMPLE :]
    if len(rows) < _SAMPLE / 2:
        return None
    # A stride of 7 hours goes round the clock.
    problems = Problems(setup, used, stores, history[rows[:: 7 if len(rows) > 4 * _SAMPLE else 1]])
    return problems if len(problems.rows) and problems.columns else None


class _Slopes:
    def __init__(self, problems: Problems, unknown: list[int], change: Array) -> None:
        points, self._demand = problems.moved(change, unknown, np.arange(len(change)))
        self._problems, self._unknown = problems, unknown
        self.given, self.seen = _slopes(problems.conditions, points, self._demand)
        zones = (self.given.outflow * problems.shares[:, None]) @ problems.members.T
        self.jacobian = np.concatenate([zones, self.given.inputs[..., unknown]], axis=-1)

    def fast(self) -> Array:
        """For each row, the covariance that customers' noise causes."""
        moved = self.given.outflow * (scales.DEMAND_NOISE * self._problems.shares * self._zone_totals())[:, None]
        return moved @ moved.transpose(0, 2, 1)

    def errors(self) -> Array:
        """Meters are taken to be far surer than pipes, so that a metered zone's total is its water balance."""
        conditions = self._problems.conditions
        moved = self.given.resistance * (scales.RESISTANCE * conditions.net.model.links.is_pipe)
        offset = scales.instruments(conditions).offset[: len(conditions.gauges)]
        offset = offset * np.where(conditions.kinds == "pressure", 1.0, 0.1)
        return (moved @ moved.transpose(0, 2, 1) + 2 * self.fast()).mean(axis=0) + np.diag(offset**2)

    def offsets(self, setup: Setup) -> Array:
        """Rows × gauges × instruments."""
        conditions, net = self._problems.conditions, setup.net
        place = {label: at for at, label in enumerate(instruments(setup))}
        read = {one.label for one in setup.sensors}
        effects = np.zeros((*self.seen.shape, len(place)))
        for at, gauge in enumerate(conditions.gauges):
            effects[:, at, place[gauge.label]] = gauge.kind != "storage"
        for at, one in enumerate(conditions.inputs):
            element = (net.node_ids if one.kind == "head" else net.link_ids)[one.index]
            labels = [f"{kind}:{element}" for kind in (one.kind, *["level"] * (one.kind == "head"))]
            for label in (label for label in labels if label in place and at not in self._unknown):
                effects[..., place[label]] = self.given.inputs[..., at] * (-1 if label in read else 1)
        return effects

    def _zone_totals(self) -> Array:
        members = self._problems.members
        return np.abs(self._demand @ members.T) @ members


def _slopes(conditions: Conditions, points: Points, demand: Array) -> tuple[Jacobian, Array]:
    """The slopes, and where there is a solution. A tank's are the sum of those of its links."""
    links, gauges = conditions.net.model.links, list(conditions.gauges)
    count, parts = len(gauges), []
    for at in np.flatnonzero(conditions.kinds == "storage").tolist():
        tank = gauges[at].terms[0][0].index
        for link in np.flatnonzero((links.start == tank) | (links.end == tank)).tolist():
            gauges.append(replace(gauges[at], kind="flow", terms=((Sensor("flow", links.id[link], link), 1.0),)))
            parts.append((at, 1.0 if links.end[link] == tank else -1.0))
    combine = np.eye(count, len(gauges)) * (conditions.kinds != "storage")[:, None]
    for column, (at, sign) in enumerate(parts, count):
        combine[at, column] = sign
    solved = Predictor(replace(conditions, gauges=tuple(gauges)))(points, demand=demand, jacobian=True)
    assert solved.jacobian is not None
    combined = {name: combine @ values for name, values in vars(solved.jacobian).items() if values.ndim == 3}
    return replace(solved.jacobian, **combined), np.isfinite(solved.readings[:, :count])


def _unlike(signatures: Array) -> Array:
    """Columns picked in turn, each the least like any before it."""
    size = np.linalg.norm(signatures, axis=0)
    unit, picked = signatures / np.maximum(size, 1e-300), [int(size.argmax())]
    likeness = 1.0 * (size <= 1e-3 * np.median(size))
    while len(picked) < _MOST_SITES:
        likeness = np.maximum(likeness, unit[:, picked[-1]] @ unit)
        if likeness.min() > _ALIKE:
            break
        picked.append(int(likeness.argmin()))
    return np.array(picked)
