"""What leaks do to the channels, by the non-linear hydraulics.

Head loss is about quadratic in flow. So a leak's signature changes as it grows, and depends on the leaks around it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.prediction import Leaks, Prediction
from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.conditioning import Channels, Layout, Problems, Setup, usable
from leakkit.detection.sequential.hours import Hours
from leakkit.detection.sequential.layout import Linearisation
from leakkit.detection.sequential.survey import SECANT_FLOWS, Survey, regression
from leakkit.error_model.scales import RESISTANCE
from leakkit.error_model.series import WEEK
from leakkit.errors import HydraulicError

# Budgets of time:
_STATES, _PIPE_ERRORS = 8, 8  # hours that are solved, and errors from the pipes that are allowed for
_MOST_LINKS, _NEAR_LINKS = 3000, 150  # of a network in which each gets a leak, and that get one around a known leak
_EPANET_BUDGET = 1e8  # scenarios × links² that may be handed back to EPANET: about a second
# Our estimates:
_WIDENING = 2.0  # on the usual error of a pipe, since a few are far worse, such as those with a throttled valve
_FITTED_STD = 1.0  # of the slope of a series with the demand once the pipes are fitted, in multiples of its noise
_LEAST_USE = 0.1  # share of a zone's total that is left to its customers, whatever its leaks are thought to lose


class Effects:
    """Solves leaks at a few of the last week's `hours`, whose channels are `rows`, without those of `changes`."""

    def __init__(
        self,
        setup: Setup,
        layout: Layout,
        survey: Survey,
        hours: Hours,
        rows: Channels,
        resistance: Array,
        changes: Sequence[Change],
    ) -> None:
        self._survey, self._layout, self._resistance = survey, layout, resistance if resistance.any() else None
        self._links, self._regression = len(setup.net.link_ids), np.zeros(0)
        is_read = np.isfinite(rows.values).any(axis=1) & np.isin(rows.number, hours.number[-WEEK:])
        is_read &= np.isin(rows.number, hours.number[usable(setup, layout.used, layout.stores, hours)])
        if not survey.has_gauges or is_read.sum() < _STATES:
            return
        customers = survey.of_customers(rows, changes)
        typical = rows.number[is_read][_typical(survey.modulations(customers.state[is_read]))]
        problems = Problems(setup, layout.used, layout.stores, hours[np.isin(hours.number, typical)])
        self._fit, change, _ = problems.solved(layout)
        at, zones = problems.rows_of(rows.number), survey.zones
        lost = (rows.state - customers.state)[at, :zones]
        change[:, :zones] -= np.minimum(lost, (1 - _LEAST_USE) * rows.state[at, :zones].clip(0))
        self._linear = Linearisation(self._fit, change)
        if not self._linear.seen.any(axis=1).all():
            return
        self._points, self._split = self._fit.moved(change, np.arange(len(at)))[0], self._linear.split(layout)
        self._fit.predict.most_by_epanet = _EPANET_BUDGET / self._links**2
        self._zones = survey.in_totals.clip(0, 1).round() * np.isin(np.arange(zones), layout.balanced)
        self._pipe_std = _WIDENING * RESISTANCE * setup.net.model.links.is_pipe
        self._regression = regression(survey.modulations(customers.state[at]))

    def of(self, links: Array, flows: Array) -> Array:
        """Sets × channels × modulations, for sets of leaks (sets × k). NaN where the model has no solution.

        Only the differences between sets count, as all hold the errors of the model without fitted pipes.
        """
        gauges, effects = self._layout.gauges, np.full((len(links), *self._survey.signatures.shape[:2]), np.nan)
        if not self._regression.size:
            return effects
        totals, which = np.unique((flows[..., None] * self._zones[links]).sum(axis=1), axis=0, return_inverse=True)
        try:
            moved = (
                self._leaking(links, flows).readings.reshape(-1, *self._linear.seen.shape) - self._spread(totals)[which]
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
        errors = np.zeros((*self._survey.signatures.shape[:2], 0))
        if not self._regression.size:
            return errors
        try:
            solved = self._leaking(np.array([[link], [link]]), np.array([[0.0], [flow]]), jacobian=True)
        except HydraulicError:
            return errors
        assert solved.jacobian is not None
        without, leaking = (
            self._survey.to_series(self._to_channels(one.transpose(2, 0, 1)).transpose(1, 2, 0)) * self._pipe_std
            for one in np.split(solved.jacobian.resistance, 2)
        )
        moved = (leaking - without).reshape(-1, self._links)
        covariance = moved @ moved.T
        if self._resistance is not None:  # the fit has seen how the gauges follow the demand
            seen = without[:, 1:].reshape(-1, self._links) / _FITTED_STD
            covariance -= (cross := moved @ seen.T) @ np.linalg.solve(seen @ seen.T + np.eye(len(seen)), cross.T)
        variance, axes = np.linalg.eigh(covariance)
        return (axes * np.sqrt(variance.clip(0)))[:, -_PIPE_ERRORS:].reshape(*leaking.shape[:2], -1)

    def with_secants(self) -> Survey:
        """The survey, with each leak's signature at the flows of `SECANT_FLOWS` in place of its derivative."""
        survey, links = self._survey, np.arange(self._links)
        if self._links > _MOST_LINKS:
            return survey
        secants = survey.secants.copy()
        for at, flow in enumerate(SECANT_FLOWS * survey.demand):
            secants[at] = self._secants(links, flow, [], secants[max(at - 1, 0)])
        return replace(survey, secants=secants).at_flow(SECANT_FLOWS[1] * survey.demand)

    def around(self, link: int, flow: float, others: list[tuple[int, float]]) -> Survey:
        """The survey at `flow`, in which the pipes that look most like `link` leak beside the links and flows given."""
        survey = self._survey.at_flow(flow)
        near = np.argsort(-survey.likeness(link), kind="stable")[:_NEAR_LINKS]
        survey.signatures[..., near] = self._secants(near, flow, others, survey.signatures[..., near])
        return survey

    def _secants(self, links: Array, flow: float, others: list[tuple[int, float]], unsolved: Array) -> Array:
        sets = np.tile(np.array([*others, (0, flow)]), (len(links) + 1, 1, 1))
        sets[1:, -1, 0], sets[0, -1, 1] = links, 0
        effects = self.of(sets[..., 0].astype(int), sets[..., 1])
        secants = (effects[1:] - effects[0]).transpose(1, 2, 0) / flow
        return np.where(np.isfinite(secants).all(axis=(0, 1)), secants, unsolved)

    def _to_channels(self, moved: Array) -> Array:
        """From sets × hours × gauges."""
        moved = (self._split @ np.where(self._linear.seen, moved, 0).transpose(1, 2, 0)).transpose(2, 0, 1)
        effects, gauges = (self._regression @ moved).mT, self._layout.gauges
        effects[:, gauges:, 0], effects[:, gauges:, 1:] = moved[..., gauges:].mean(axis=1), 0  # as in the survey
        return effects

    def _leaking(self, links: Array, flows: Array, jacobian: bool = False) -> Prediction:
        """Each set in each hour."""
        linear, rows = self._linear, np.tile(np.arange(len(self._points)), len(links))
        links, flows = (np.repeat(one, len(self._points), axis=0) for one in (links, flows))
        flows = flows * linear.root[rows[:, None], links]
        leaks = Leaks(np.where(flows > 0, links, -1), flows, 0.0)
        return self._fit.predict(
            self._points, demand=linear.demand, resistance=self._resistance, leaks=leaks, rows=rows, jacobian=jacobian
        )

    def _spread(self, totals: Array) -> Array:
        """The same by the model of the channels, whose pipes are not fitted and whose customers take all the water."""
        points = self._points[np.tile(np.arange(len(self._points)), len(totals))]
        demand = self._linear.demand + self._fit.shares * (totals @ self._fit.members)[:, None]
        solved = self._fit.predict(points, demand=demand.reshape(len(points), -1))
        return solved.readings.reshape(-1, *self._linear.seen.shape)


def _typical(terms: Array) -> Array:
    """The medians of `_STATES` equal groups of rows, which are halved in turn along their widest term."""
    groups, terms = [np.arange(len(terms))], terms.round(3)  # or rounding errors would break ties
    while len(groups) < _STATES:
        group = groups.pop(0)
        groups += np.array_split(group[np.argsort(terms[group, terms[group].std(axis=0).argmax()], kind="stable")], 2)
    return np.array([one[np.abs(terms[one] - np.median(terms[one], axis=0)).sum(axis=1).argmin()] for one in groups])
