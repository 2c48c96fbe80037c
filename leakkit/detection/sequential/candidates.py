"""Finding the likeliest leak or drift to add to others, among all trajectories at all places."""

from dataclasses import replace
from functools import cache

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.attribution import MISFIT_PRIOR, MISFITS, Hypothesis, weigh_kind
from leakkit.detection.sequential.causes import END_RATE, LEAK, SENSOR, Causes
from leakkit.detection.sequential.channel_model import ChannelModel
from leakkit.detection.sequential.components import Component, PastEstimate
from leakkit.detection.sequential.evidence import log_bayes_heavy_tailed, log_sum
from leakkit.detection.sequential.leak_effects import LeakEffects
from leakkit.detection.sequential.likelihood import JointLikelihood, Likelihood
from leakkit.detection.sequential.trajectories import Trajectories
from leakkit.error_model.series import DAY

_NEAR_LOG_ODDS = 25.0  # below the best, within which a trajectory and a site are weighed in full; a budget of time


class Candidates:
    """The components that a joint fit may try. Each start of a change, and each end, costs `level` in log odds."""

    def __init__(
        self,
        channel_model: ChannelModel,
        effects: LeakEffects,
        causes: Causes,
        trajectories: Trajectories,
        level: float,
    ) -> None:
        self.channel_model, self.level, self._causes, self._pipe_errors = (
            channel_model,
            level,
            causes,
            cache(effects.pipe_errors),
        )
        self._trajectories = replace(trajectories, log_rate=trajectories.log_rate - level * (trajectories.fall > 0))
        self.usual, kind = causes.usual_sizes(channel_model.demand), causes.kind[channel_model.sites]
        self.leak_sites, self.leak_rates = channel_model.sites[kind == LEAK], channel_model.site_rates[kind == LEAK]
        self._sensors = channel_model.sites[kind == SENSOR]

    def best(self, likelihood: JointLikelihood, guess: Component | None = None) -> Component:
        """The likeliest component. It replaces `guess`, whose flow and place give the non-linear part of its effect."""
        guess = guess or self._scanned(likelihood, self.channel_model, None)
        past, channel_model = (
            guess.past,
            self.channel_model.at_flow(guess.size) if guess.is_leak else self.channel_model,
        )
        likelihood = likelihood.less(guess.effect - guess.linear_effect)
        scanned = self._scanned(likelihood, channel_model, past)
        along = likelihood.along(np.diff(scanned.trajectory.flow))
        # Two digits of the flow are enough, and let a fit use the same errors again.
        pipes = self._pipe_errors(scanned.cause, float(f"{scanned.size:.1e}")) if scanned.is_leak else None
        kinds = [past.kind] if past else [LEAK] if scanned.rise or scanned.is_unknown_repair else [LEAK, SENSOR]
        found = [
            self._weighed(
                along.with_errors(pipes) if kind == LEAK and pipes is not None else along,
                channel_model,
                kind,
                past,
                scanned.trajectory,
            )
            for kind in kinds
            if self._rate(past)[self._causes.kind == kind].any()
        ]
        best, *others = sorted(found, key=lambda one: -one.log_odds)
        made = replace(
            guess,
            best=replace(best, log_odds=best.log_odds + scanned.log_weight),
            trajectory=scanned.trajectory,
            kind_log_odds=best.log_odds - others[0].log_odds if others else np.inf,
            pipes=pipes if best.kind == LEAK else None,
        )
        return replace(made, log_weight=scanned.log_weight + self._log_weight(made))

    def _rate(self, past: PastEstimate | None) -> Array:
        return past.rate if past else self._causes.rate

    def _weighed(
        self,
        likelihood: Likelihood,
        channel_model: ChannelModel,
        kind: str,
        past: PastEstimate | None,
        trajectory: Trajectories,
    ) -> Hypothesis:
        members, signs = (
            np.flatnonzero(self._rate(past) * (self._causes.kind == kind)),
            (1,) if kind == LEAK else (1, -1),
        )
        score, information = (float(one[0]) for one in _known(past, trajectory))
        rate = self._rate(past)[members] / len(signs)
        return weigh_kind(
            likelihood, channel_model, kind, members, rate, self.usual[members], signs, (score, information)
        )

    def _log_weight(self, one: Component) -> float:
        """Log prior less log posterior of its place, its misfit and its size.

        The size's term allows for the likelihood having a normal error as large as that size already.
        """
        size, usual, past = abs(one.size), self.usual[one.cause], one.past
        place = np.log(self._rate(past)[one.cause] / one.best.probabilities[0])
        misfit = np.interp(np.log(one.best.misfit), np.log(MISFITS), np.log(MISFIT_PRIOR))
        if past:
            return float(place + misfit - 0.5 * ((one.flow[0] - past.size) / past.std) ** 2)
        return float(place + misfit + np.log(np.sqrt(8 / np.pi) * usual * size / (usual**2 + size**2)) - self.level)

    def _allowed(self, past: PastEstimate | None) -> Trajectories:
        """The trajectories that a new component may take, or one with this `past`."""
        trajectories = self._trajectories
        is_older, is_steady = trajectories.flow[:, 0] > 0, trajectories.reached[:, 0] == 1
        if past is None:
            return trajectories[~is_older | (is_steady & (trajectories.fall > 0))]
        own = trajectories[
            (is_older if past.can_grow else is_steady) & ((trajectories.fall == 0) | (trajectories.fall > past.start))
        ]
        # That it began is known, and most leaks have stopped growing after some months.
        log_rate = np.where(own.reached[:, 0] == 1, 0.0, -np.log(len(own)))
        return replace(own, log_rate=log_rate + (own.fall > 0) * (np.log(END_RATE / DAY) - self.level))

    def _sites(self, past: PastEstimate | None) -> tuple[Array, Array, Array]:
        """The causes that are tried with every trajectory, their rates, and the signs of their sizes."""
        if past:
            sites = np.argsort(-past.rate, kind="stable")[
                : min(len(self.channel_model.sites), np.count_nonzero(past.rate))
            ]
            return sites, past.rate[sites], np.full(len(sites), np.sign(past.size))
        sensors = np.tile(self._sensors, 2)
        signs = np.repeat([1, 1, -1], [len(self.leak_sites), len(self._sensors), len(self._sensors)])
        return np.r_[self.leak_sites, sensors], np.r_[self.leak_rates, self._causes.rate[sensors] / 2], signs

    def _scanned(
        self, likelihood: JointLikelihood, channel_model: ChannelModel, past: PastEstimate | None
    ) -> Component:
        """The best trajectory, as if signatures had no errors. Its `log_weight` is that of the trajectory alone."""
        trajectories, (sites, rates, signs) = self._allowed(past), self._sites(past)
        score, information = likelihood.project(
            channel_model.to_series(channel_model.signatures[..., sites]) * signs, np.diff(trajectories.flow)
        )
        known = _known(past, trajectories)
        score, information = score + signs[:, None] * known[0], information + known[1]
        odds = 0.5 * score.clip(0) ** 2 / (information + self.usual[sites, None] ** -2 / 100) + trajectories.log_rate
        if not past:  # a sensor's jump was weighed by itself
            odds[
                np.ix_(self._causes.kind[sites] == SENSOR, (trajectories.rise > 0) | (trajectories.flow[:, 0] > 0))
            ] = -np.inf
        site, trajectory = np.nonzero(odds > odds.max() - _NEAR_LOG_ODDS)
        score, information, usual = score[site, trajectory], information[site, trajectory], self.usual[sites[site]]
        odds = (
            log_bayes_heavy_tailed(score, information, usual) + np.log(rates[site]) + trajectories.log_rate[trajectory]
        )
        shares = np.bincount(trajectory, np.exp(odds - log_sum(odds)))
        picked = int(shares.argmax())
        at = int(np.where(trajectory == picked, odds, -np.inf).argmax())
        size = max(score[at], 0.1 * np.sqrt(information[at])) / (information[at] + usual[at] ** -2 / 100)
        cause, one = sites[site[at : at + 1]], np.ones(1)
        found = Hypothesis(str(self._causes.kind[cause[0]]), 0.0, size * signs[site[at]], cause, one, one, MISFITS[0])
        return Component(
            self.channel_model,
            found,
            trajectories[picked : picked + 1],
            float(trajectories.log_rate[picked] - np.log(shares[picked])),
        )


def _known(past: PastEstimate | None, trajectories: Trajectories) -> tuple[Array, Array]:
    """For each trajectory, the score and the information on its size that come from the size at the first point."""
    share = trajectories.flow[:, 0] / past.std if past else np.zeros(len(trajectories))
    return share * (past.size / past.std if past else 0.0), share**2
