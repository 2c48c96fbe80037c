"""The likeliest leak or drift that can be added to others, of every course at every place."""

from dataclasses import replace
from functools import cache

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.attribution import MISFIT_PRIOR, MISFITS, Weighed, of_kind
from leakkit.detection.sequential.causes import END_RATE, LEAK, SENSOR, Causes
from leakkit.detection.sequential.components import Component, Past
from leakkit.detection.sequential.courses import Courses
from leakkit.detection.sequential.effects import Effects
from leakkit.detection.sequential.evidence import log_sum, of_any_size
from leakkit.detection.sequential.likelihood import JointLikelihood, Likelihood
from leakkit.detection.sequential.survey import Survey
from leakkit.error_model.series import DAY

_NEAR_LOG_ODDS = 25.0  # below the best, within which a course and site are weighed in full; a budget of time


class Candidates:
    """A change costs `level` in log odds, and so does its end."""

    def __init__(self, survey: Survey, effects: Effects, causes: Causes, courses: Courses, level: float) -> None:
        self.survey, self.level, self._causes, self._pipe_errors = survey, level, causes, cache(effects.pipe_errors)
        self._courses = replace(courses, log_rate=courses.log_rate - level * (courses.fall > 0))
        self.usual, kind = causes.usual_sizes(survey.demand), causes.kind[survey.sites]
        self.leak_sites, self.leak_rates = survey.sites[kind == LEAK], survey.site_rates[kind == LEAK]
        self._sensors = survey.sites[kind == SENSOR]

    def best(self, seen: JointLikelihood, guess: Component | None = None) -> Component:
        """It takes over from `guess`, whose flow and place give its non-linear part."""
        guess = guess or self._scanned(seen, self.survey, None)
        past, survey = guess.past, self.survey.at_flow(guess.size) if guess.is_leak else self.survey
        seen = seen.less(guess.effect - guess.linear_effect)
        scanned = self._scanned(seen, survey, past)
        along = seen.along(np.diff(scanned.course.flow))
        # Two digits of the flow are enough, and let a fit use the same errors again.
        pipes = self._pipe_errors(scanned.cause, float(f"{scanned.size:.1e}")) if scanned.is_leak else None
        kinds = [past.kind] if past else [LEAK] if scanned.rise or scanned.is_unknown_repair else [LEAK, SENSOR]
        found = [
            self._weighed(
                along.with_errors(pipes) if kind == LEAK and pipes is not None else along,
                survey,
                kind,
                past,
                scanned.course,
            )
            for kind in kinds
            if self._rate(past)[self._causes.kind == kind].any()
        ]
        best, *others = sorted(found, key=lambda one: -one.log_odds)
        made = replace(
            guess,
            best=replace(best, log_odds=best.log_odds + scanned.log_weight),
            course=scanned.course,
            lead=best.log_odds - others[0].log_odds if others else np.inf,
            pipes=pipes if best.kind == LEAK else None,
        )
        return replace(made, log_weight=scanned.log_weight + self._log_weight(made))

    def _rate(self, past: Past | None) -> Array:
        return past.rate if past else self._causes.rate

    def _weighed(self, seen: Likelihood, survey: Survey, kind: str, past: Past | None, course: Courses) -> Weighed:
        members, signs = (
            np.flatnonzero(self._rate(past) * (self._causes.kind == kind)),
            (1,) if kind == LEAK else (1, -1),
        )
        score, information = (float(one[0]) for one in _known(past, course))
        rate = self._rate(past)[members] / len(signs)
        return of_kind(seen, survey, kind, members, rate, self.usual[members], signs, (score, information))

    def _log_weight(self, one: Component) -> float:
        """Of its place, its misfit and its size. The likelihood already has a normal error as large as that size."""
        size, usual, past = abs(one.size), self.usual[one.cause], one.past
        place = np.log(self._rate(past)[one.cause] / one.best.probabilities[0])
        misfit = np.interp(np.log(one.best.misfit), np.log(MISFITS), np.log(MISFIT_PRIOR))
        if past:
            return float(place + misfit - 0.5 * ((one.flow[0] - past.size) / past.std) ** 2)
        return float(place + misfit + np.log(np.sqrt(8 / np.pi) * usual * size / (usual**2 + size**2)) - self.level)

    def _allowed(self, past: Past | None) -> Courses:
        courses = self._courses
        is_older, is_steady = courses.flow[:, 0] > 0, courses.reached[:, 0] == 1
        if past is None:
            return courses[~is_older | (is_steady & (courses.fall > 0))]
        own = courses[(is_older if past.can_grow else is_steady) & ((courses.fall == 0) | (courses.fall > past.start))]
        # That it began is known, and most leaks have stopped growing after some months.
        log_rate = np.where(own.reached[:, 0] == 1, 0.0, -np.log(len(own)))
        return replace(own, log_rate=log_rate + (own.fall > 0) * (np.log(END_RATE / DAY) - self.level))

    def _sites(self, past: Past | None) -> tuple[Array, Array, Array]:
        """The causes that are tried with every course, their rates, and the signs of their sizes."""
        if past:
            sites = np.argsort(-past.rate, kind="stable")[: min(len(self.survey.sites), np.count_nonzero(past.rate))]
            return sites, past.rate[sites], np.full(len(sites), np.sign(past.size))
        sensors = np.tile(self._sensors, 2)
        signs = np.repeat([1, 1, -1], [len(self.leak_sites), len(self._sensors), len(self._sensors)])
        return np.r_[self.leak_sites, sensors], np.r_[self.leak_rates, self._causes.rate[sensors] / 2], signs

    def _scanned(self, seen: JointLikelihood, survey: Survey, past: Past | None) -> Component:
        """The best course, as if signatures had no errors. Its `log_weight` is that of the course alone."""
        courses, (sites, rates, signs) = self._allowed(past), self._sites(past)
        score, information = seen.of(survey.to_series(survey.signatures[..., sites]) * signs, np.diff(courses.flow))
        known = _known(past, courses)
        score, information = score + signs[:, None] * known[0], information + known[1]
        odds = 0.5 * score.clip(0) ** 2 / (information + self.usual[sites, None] ** -2 / 100) + courses.log_rate
        if not past:  # a sensor's jump was weighed by itself
            odds[np.ix_(self._causes.kind[sites] == SENSOR, (courses.rise > 0) | (courses.flow[:, 0] > 0))] = -np.inf
        site, course = np.nonzero(odds > odds.max() - _NEAR_LOG_ODDS)
        score, information, usual = score[site, course], information[site, course], self.usual[sites[site]]
        odds = of_any_size(score, information, usual) + np.log(rates[site]) + courses.log_rate[course]
        shares = np.bincount(course, np.exp(odds - log_sum(odds)))
        picked = int(shares.argmax())
        at = int(np.where(course == picked, odds, -np.inf).argmax())
        size = max(score[at], 0.1 * np.sqrt(information[at])) / (information[at] + usual[at] ** -2 / 100)
        cause, one = sites[site[at : at + 1]], np.ones(1)
        found = Weighed(str(self._causes.kind[cause[0]]), 0.0, size * signs[site[at]], cause, one, one, MISFITS[0])
        return Component(
            self.survey, found, courses[picked : picked + 1], float(courses.log_rate[picked] - np.log(shares[picked]))
        )


def _known(past: Past | None, courses: Courses) -> tuple[Array, Array]:
    """By course: the score and the information of the size, from what it was at the first point."""
    share = courses.flow[:, 0] / past.std if past else np.zeros(len(courses))
    return share * (past.size / past.std if past else 0.0), share**2
