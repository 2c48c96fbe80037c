"""What leaks do to the channels, by the non-linear hydraulics.

Head loss is about quadratic in flow. So a leak's signature changes as it grows, and depends on the leaks around it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.prediction import Leaks, Prediction
from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.channel_model import SECANT_FLOWS, ChannelModel, regression
from leakkit.detection.sequential.channels import Channels, HourlyProblems, Layout, Setup, usable
from leakkit.detection.sequential.hours import Hours
from leakkit.detection.sequential.linearisation import Linearisation
from leakkit.error_model.scales import RESISTANCE
from leakkit.error_model.series import WEEK
from leakkit.errors import HydraulicError

# Budgets of time:
_SOLVED_HOURS = 8  # typical hours in which each set of leaks is solved
_PIPE_ERRORS = 8  # principal errors from the pipes' resistance that are allowed for
_MAX_SECANT_LINKS = 3000  # in a larger network, a leak's effect is taken to be in proportion to its flow
_NEAR_LINKS = 150  # that get a solved leak around a known one
_EPANET_BUDGET = 1e8  # scenarios × links² that may be handed back to EPANET: about a second
# Our estimates:
_PIPE_STD_FACTOR = 2.0  # on the usual error of a pipe, since a few are far worse, such as those with a throttled valve
_FITTED_SLOPE_STD = 1.0  # of a series' slope with the demand once the pipes are fitted, in multiples of its noise
_MIN_CUSTOMER_SHARE = 0.1  # of a zone's total, that is left to its customers whatever its leaks are thought to lose


class LeakEffects:
    """Solves leaks in a few typical hours of the last week, after taking out the leaks among `changes`.

    `rows` are the channels of `hours`.
    """

    def __init__(
        self,
        setup: Setup,
        layout: Layout,
        channel_model: ChannelModel,
        hours: Hours,
        rows: Channels,
        resistance: Array,
        changes: Sequence[Change],
    ) -> None:
        self._channel_model, self._layout, self._resistance = (
            channel_model,
            layout,
            resistance if resistance.any() else None,
        )
        self._links, self._regression = len(setup.net.link_ids), np.zeros(0)
        is_read = np.isfinite(rows.values).any(axis=1) & np.isin(rows.number, hours.number[-WEEK:])
        is_read &= np.isin(rows.number, hours.number[usable(setup, layout.used, layout.stores, hours)])
        if not channel_model.has_gauges or is_read.sum() < _SOLVED_HOURS:
            return
        customers = channel_model.without_known_leaks(rows, changes)
        typical = rows.number[is_read][_typical_rows(channel_model.modulations(customers.state[is_read]))]
        problems = HourlyProblems(setup, layout.used, layout.stores, hours[np.isin(hours.number, typical)])
        self._fit, change, _ = problems.solved(layout)
        at, zones = problems.rows_of(rows.number), channel_model.zones
        lost = (rows.state - customers.state)[at, :zones]
        change[:, :zones] -= np.minimum(lost, (1 - _MIN_CUSTOMER_SHARE) * rows.state[at, :zones].clip(0))
        self._linear = Linearisation(self._fit, change)
        if not self._linear.is_solved.any(axis=1).all():
            return
        self._points, self._split = self._fit.moved(change, np.arange(len(at)))[0], self._linear.split(layout)
        self._fit.predict.most_by_epanet = _EPANET_BUDGET / self._links**2
        self._zones = channel_model.in_totals.clip(0, 1).round() * np.isin(np.arange(zones), layout.balanced)
        self._pipe_std = _PIPE_STD_FACTOR * RESISTANCE * setup.net.model.links.is_pipe
        self._regression = regression(channel_model.modulations(customers.state[at]))

    def solve(self, links: Array, flows: Array) -> Array:
        """Sets × channels × modulations: the effect of each set of leaks (sets × k), or NaN without a solution.

        Only differences between sets are meaningful, because each also holds the effect of fitting the pipes.
        """
        gauges, effects = self._layout.gauges, np.full((len(links), *self._channel_model.signatures.shape[:2]), np.nan)
        if not self._regression.size:
            return effects
        totals, which = np.unique((flows[..., None] * self._zones[links]).sum(axis=1), axis=0, return_inverse=True)
        try:
            moved = (
                self._leaking(links, flows).readings.reshape(-1, *self._linear.is_solved.shape)
                - self._spread_over_zones(totals)[which]
            )
        except HydraulicError:
            self._regression = np.zeros(0)
            return effects
        effects = self._to_channels(moved)
        effects[:, gauges:, 0] += totals[which][:, self._layout.balanced]
        return effects

    def pipe_errors(self, link: int, flow: float) -> Array:
        """Series × modulations × errors: how the effect of a leak depends on the pipes, as far as those are in doubt.

        Such errors look like a leak some pipes away, so they set how far a place can be trusted.
        """
        errors = np.zeros((*self._channel_model.signatures.shape[:2], 0))
        if not self._regression.size:
            return errors
        try:
            solved = self._leaking(np.array([[link], [link]]), np.array([[0.0], [flow]]), jacobian=True)
        except HydraulicError:
            return errors
        assert solved.jacobian is not None
        without, leaking = (
            self._channel_model.to_series(self._to_channels(one.transpose(2, 0, 1)).transpose(1, 2, 0)) * self._pipe_std
            for one in np.split(solved.jacobian.resistance, 2)
        )
        moved = (leaking - without).reshape(-1, self._links)
        covariance = moved @ moved.T
        if self._resistance is not None:  # the fit has seen how the gauges follow the demand
            fitted = without[:, 1:].reshape(-1, self._links) / _FITTED_SLOPE_STD
            covariance -= (cross := moved @ fitted.T) @ np.linalg.solve(
                fitted @ fitted.T + np.eye(len(fitted)), cross.T
            )
        variance, axes = np.linalg.eigh(covariance)
        return (axes * np.sqrt(variance.clip(0)))[:, -_PIPE_ERRORS:].reshape(*leaking.shape[:2], -1)

    def with_secants(self) -> ChannelModel:
        """The channel model, with each leak solved at the flows of `SECANT_FLOWS` in place of its derivative."""
        channel_model, links = self._channel_model, np.arange(self._links)
        if self._links > _MAX_SECANT_LINKS:
            return channel_model
        secants = channel_model.secants.copy()
        for at, flow in enumerate(SECANT_FLOWS * channel_model.demand):
            secants[at] = self._secants(links, flow, [], secants[max(at - 1, 0)])
        return replace(channel_model, secants=secants).at_flow(SECANT_FLOWS[1] * channel_model.demand)

    def around(self, link: int, flow: float, others: list[tuple[int, float]]) -> ChannelModel:
        """The channel model at `flow`, with the pipes most like `link` solved beside the leaks `others`."""
        channel_model = self._channel_model.at_flow(flow)
        near = np.argsort(-channel_model.similarity(link), kind="stable")[:_NEAR_LINKS]
        channel_model.signatures[..., near] = self._secants(near, flow, others, channel_model.signatures[..., near])
        return channel_model

    def _secants(self, links: Array, flow: float, others: list[tuple[int, float]], unsolved: Array) -> Array:
        sets = np.tile(np.array([*others, (0, flow)]), (len(links) + 1, 1, 1))
        sets[1:, -1, 0], sets[0, -1, 1] = links, 0
        effects = self.solve(sets[..., 0].astype(int), sets[..., 1])
        secants = (effects[1:] - effects[0]).transpose(1, 2, 0) / flow
        return np.where(np.isfinite(secants).all(axis=(0, 1)), secants, unsolved)

    def _to_channels(self, moved: Array) -> Array:
        """Sets × channels × modulations, from changes of sets × hours × gauges."""
        moved = (self._split @ np.where(self._linear.is_solved, moved, 0).transpose(1, 2, 0)).transpose(2, 0, 1)
        effects, gauges = (self._regression @ moved).mT, self._layout.gauges
        effects[:, gauges:, 0], effects[:, gauges:, 1:] = moved[..., gauges:].mean(axis=1), 0  # as in `channel_fit`
        return effects

    def _leaking(self, links: Array, flows: Array, jacobian: bool = False) -> Prediction:
        """Solve each set of leaks in each hour."""
        linear, rows = self._linear, np.tile(np.arange(len(self._points)), len(links))
        links, flows = (np.repeat(one, len(self._points), axis=0) for one in (links, flows))
        flows = flows * linear.pressure_factor[rows[:, None], links]
        leaks = Leaks(np.where(flows > 0, links, -1), flows, 0.0)
        return self._fit.predict(
            self._points, demand=linear.demand, resistance=self._resistance, leaks=leaks, rows=rows, jacobian=jacobian
        )

    def _spread_over_zones(self, totals: Array) -> Array:
        """The gauges if each zone's customers drew `totals` more, with unfitted pipes, as `to_channels` assumes."""
        points = self._points[np.tile(np.arange(len(self._points)), len(totals))]
        demand = self._linear.demand + self._fit.shares * (totals @ self._fit.members)[:, None]
        solved = self._fit.predict(points, demand=demand.reshape(len(points), -1))
        return solved.readings.reshape(-1, *self._linear.is_solved.shape)


def _typical_rows(terms: Array) -> Array:
    """The middle row of each of `_SOLVED_HOURS` groups, made by halving groups along their widest term."""
    groups, terms = [np.arange(len(terms))], terms.round(3)  # or rounding errors would break ties
    while len(groups) < _SOLVED_HOURS:
        group = groups.pop(0)
        groups += np.array_split(group[np.argsort(terms[group, terms[group].std(axis=0).argmax()], kind="stable")], 2)
    return np.array([one[np.abs(terms[one] - np.median(terms[one], axis=0)).sum(axis=1).argmin()] for one in groups])
