"""One leak, or one drifting sensor, of those that are fitted together: the best that can be added to the others."""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.attribution import MISFIT_PRIOR, MISFITS, Weighed, of_kind
from leakkit.detection.sequential.causes import END_RATE, LEAK, SENSOR, Causes
from leakkit.detection.sequential.courses import Courses
from leakkit.detection.sequential.effects import Effects
from leakkit.detection.sequential.evidence import log_sum, of_any_size
from leakkit.detection.sequential.likelihood import JointLikelihood
from leakkit.detection.sequential.signatures import split_signature_errors
from leakkit.detection.sequential.survey import Survey
from leakkit.error_model.series import DAY

_WOBBLES, _SPREADS = 4, 3  # errors of a course, and of a place, that are allowed for; budgets of time
_NEAR_LOG_ODDS = 25.0  # below the best, within which a course and site are weighed in full; another
# Our estimates:
_WOBBLE_STD = 0.4  # of the growth between two points, about that of its course
_TURN = 0.1  # the share by which a signature changes over time, beyond what the model says


@dataclass(frozen=True, eq=False)
class Past:
    """What is known of a change that began before all that is fitted."""

    change: int  # its position
    kind: str
    start: int
    size: float  # at the first point
    std: float
    rate: Array  # by cause
    can_grow: bool


@dataclass(frozen=True, eq=False)
class Component:
    """`log_weight` is its prior over its posterior, which turns a likelihood at its best fit into the evidence."""

    survey: Survey
    best: Weighed  # whose size is the largest
    course: Courses  # of one row
    log_weight: float = 0.0
    lead: float = np.inf  # the log odds of its kind against the other
    past: Past | None = None
    is_told: bool = False
    pipes: Array | None = None  # its errors from those of the pipes, as `Effects.pipe_errors` gives them
    key: object = field(default_factory=object)  # that stays the same while it is fitted again

    def scaled(self, factor: float) -> "Component":
        return replace(self, best=replace(self.best, size=self.best.size * factor))

    @property
    def cause(self) -> int:
        return int(self.best.causes[0])

    @property
    def size(self) -> float:
        return self.best.size * float(self.best.factors[0])

    @property
    def flow(self) -> Array:
        return self.size * self.course.flow[0]

    @cached_property
    def signatures(self) -> Array:
        """Channels × modulations × its causes, each at its size."""
        survey = self.survey.at_flow(self.size) if self.best.kind == LEAK else self.survey
        return survey.signatures[..., self.best.causes] * (self.best.size * self.best.factors)

    @cached_property
    def effect(self) -> Array:
        """Series × pieces × modulations."""
        if self.best.kind != LEAK:
            return self.linear_effect
        values = self.survey.secant(self.flow, self.best.causes[:1])[..., 0] * self.flow[:, None, None]
        return self.survey.to_series(np.diff(values, axis=0).swapaxes(0, 1))

    @property
    def linear_effect(self) -> Array:
        """The same if it had its last signature all along."""
        return self._along(self.survey.to_series(self.signatures[..., :1]))[..., 0]

    @cached_property
    def wobbles(self) -> Array:
        """Points × errors: how `course.reached` may be wrong, in its size and then in its shape."""
        reached = self.course.reached[0]
        rises = np.diff(reached) * (_WOBBLE_STD if not self.course.rise[0] else 0.0)
        shapes = np.tri(len(reached), len(rises), -1) * rises
        axes, sizes, _ = np.linalg.svd(shapes - np.outer(reached, shapes[-1]), full_matrices=False)
        share = min(self.past.std / (abs(self.size) * reached[0] + 1e-300), 1.0) if self.past else 1.0
        return np.c_[share * reached, (axes * sizes)[:, :_WOBBLES]]

    @cached_property
    def errors(self) -> tuple[Array, Array]:
        """Series × pieces × modulations × errors: each series' own, and those that all share, `wobbles` first."""
        own, common = split_signature_errors(self.survey, self.signatures[..., 0], self.best.misfit, self.best.kind)
        wobbles = np.diff(self.wobbles * (self.course.flow[0] == self.course.reached[0])[:, None], axis=0)
        signature = self.survey.to_series(self.signatures[..., 0])
        common = np.dstack([common] if self.pipes is None else [common, self.pipes])
        return np.concatenate([self._along(own), self.turns], axis=-1), np.concatenate(
            [signature[:, None, :, None] * wobbles[:, None], self._along(common)], axis=-1
        )

    @cached_property
    def turns(self) -> Array:
        """Each series' own errors by which the signature is another in mid-growth, and at the stop."""
        own = split_signature_errors(self.survey, self.signatures[..., 0], _TURN, self.best.kind)[0][..., -1:]
        flow, reached = self.course.flow[0], self.course.reached[0]
        moves = [np.diff(one) for one in (4 * reached * (1 - reached), flow - reached) if one.any()]
        return own[:, None] * np.reshape(moves, (-1, len(flow) - 1)).T[:, None]

    @cached_property
    def spread(self) -> Array:
        """The shared errors that come from not knowing its place."""
        apart = self.survey.to_series(self.signatures - self.signatures[..., :1]) * np.sqrt(self.best.probabilities)
        flat = apart.reshape(-1, apart.shape[-1])
        variance, axes = np.linalg.eigh(flat @ flat.T)
        return self._along((axes * np.sqrt(variance.clip(0)))[:, -_SPREADS:].reshape(*apart.shape[:2], -1))

    def _along(self, signatures: Array) -> Array:
        return signatures[:, None] * np.diff(self.course.flow[0])[:, None, None]


class Candidates:
    """Every course at every place. A change costs `level` in log odds, and so does its end."""

    def __init__(self, survey: Survey, effects: Effects, causes: Causes, courses: Courses, level: float) -> None:
        self._pipe_errors = cache(effects.pipe_errors)
        self.survey, self.causes, self.level = survey, causes, level
        self._courses = replace(courses, log_rate=courses.log_rate - level * (courses.fall > 0))
        self._usual, kind = causes.usual_sizes(survey.demand), causes.kind[survey.sites]
        self.leak_sites, self.leak_rates = survey.sites[kind == LEAK], survey.site_rates[kind == LEAK]
        self._sensors = survey.sites[kind == SENSOR]

    def best(self, seen: JointLikelihood, guess: Component | None = None) -> Component:
        """The likeliest addition. It has the past of `guess`, whose flow and place give its non-linear part."""
        if guess is None:
            guess = self._scanned(seen, self.survey, None)[0]
        past, survey = guess.past, self.survey.at_flow(guess.size) if guess.best.kind == LEAK else self.survey
        seen = seen.less(guess.effect - guess.linear_effect)
        scanned, log_course = self._scanned(seen, survey, past)
        course, found = scanned.course, []
        along, before = seen.along(np.diff(course.flow)), _known(past, course)
        pipes = self._pipe_errors(scanned.cause, float(f"{scanned.size:.1e}")) if scanned.best.kind == LEAK else None
        leaking = along.with_errors(pipes.reshape(len(along.score), -1)) if pipes is not None and pipes.size else along
        for kind in [past.kind] if past else [LEAK] if course.rise[0] or course.flow[0, 0] else [LEAK, SENSOR]:
            rate, signs = self._rate(past) * (self.causes.kind == kind), (1,) if kind == LEAK else (1, -1)
            members = np.flatnonzero(rate)
            if len(members):
                given = rate[members] / len(signs), self._usual[members], signs
                found.append(
                    of_kind(
                        leaking if kind == LEAK else along,
                        survey,
                        kind,
                        members,
                        *given,
                        (float(before[0][0]), float(before[1][0])),
                    )
                )
        best, *others = sorted(found, key=lambda one: -one.log_odds)
        lead = best.log_odds - others[0].log_odds if others else np.inf
        made = Component(
            self.survey,
            replace(best, log_odds=best.log_odds + log_course),
            course,
            0.0,
            lead,
            past,
            guess.is_told,
            pipes if best.kind == LEAK else None,
            guess.key,
        )
        return replace(made, log_weight=log_course + self._log_weight(made))

    def _rate(self, past: Past | None) -> Array:
        return past.rate if past else self.causes.rate

    def _log_weight(self, one: Component) -> float:
        size, usual, past = abs(one.size), self._usual[one.cause], one.past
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

    def _scanned(self, seen: JointLikelihood, survey: Survey, past: Past | None) -> tuple[Component, float]:
        """The best course at a few sites, with exact signatures; and the log of that course's prior over posterior."""
        courses, sensors = self._allowed(past), np.tile(self._sensors, 2)
        sites, rates = np.r_[self.leak_sites, sensors], np.r_[self.leak_rates, self.causes.rate[sensors] / 2]
        signs = np.r_[np.ones(len(sites) - len(self._sensors)), -np.ones(len(self._sensors))]
        if past:
            sites = np.argsort(-past.rate, kind="stable")[: min(len(sites), np.count_nonzero(past.rate))]
            rates, signs = past.rate[sites], np.full(len(sites), np.sign(past.size))
        score, information = seen.of(survey.to_series(survey.signatures[..., sites]) * signs, np.diff(courses.flow))
        before = _known(past, courses)
        score, information = score + signs[:, None] * before[0], information + before[1]
        odds = 0.5 * score.clip(0) ** 2 / (information + self._usual[sites, None] ** -2 / 100) + courses.log_rate
        if not past:
            odds[np.ix_(self.causes.kind[sites] == SENSOR, (courses.rise > 0) | (courses.flow[:, 0] > 0))] = -np.inf
        site, course = np.nonzero(odds > odds.max() - _NEAR_LOG_ODDS)
        score, information, usual = score[site, course], information[site, course], self._usual[sites[site]]
        odds = of_any_size(score, information, usual) + np.log(rates[site]) + courses.log_rate[course]
        shares = np.bincount(course, np.exp(odds - log_sum(odds)))
        picked = int(shares.argmax())
        at = int(np.where(course == picked, odds, -np.inf).argmax())
        size = max(score[at], 0.1 * np.sqrt(information[at])) / (information[at] + usual[at] ** -2 / 100)
        cause, one = sites[site[at : at + 1]], np.ones(1)
        found = Weighed(str(self.causes.kind[cause[0]]), 0.0, size * signs[site[at]], cause, one, one, MISFITS[0])
        return Component(self.survey, found, courses[[picked]]), float(
            courses.log_rate[picked] - np.log(shares[picked])
        )


def _known(past: Past | None, courses: Courses) -> tuple[Array, Array]:
    """By course: the score and the information of the size, from what it was at the first point."""
    share = courses.flow[:, 0] / past.std if past else np.zeros(len(courses))
    return share * (past.size / past.std if past else 0.0), share**2
