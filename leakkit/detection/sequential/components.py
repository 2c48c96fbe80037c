"""One leak, or one drifting sensor, of those that are fitted together: its effect, and how wrong that may be."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.attribution import Weighed
from leakkit.detection.sequential.causes import LEAK
from leakkit.detection.sequential.courses import Courses
from leakkit.detection.sequential.signatures import split_signature_errors
from leakkit.detection.sequential.survey import Survey

_COURSE_ERRORS, _PLACE_ERRORS = 4, 3  # errors of a course, and of a place, that are allowed for; budgets of time
# Our estimates:
_GROWTH_STD = 0.4  # of the growth between two points, about that of its course
_CHANGE_SHARE = 0.1  # the share by which a signature changes over time, beyond what the model says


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

    def with_best(self, **fields: Any) -> "Component":
        return replace(self, best=replace(self.best, **fields))

    @property
    def cause(self) -> int:
        return int(self.best.causes[0])

    @property
    def size(self) -> float:
        return self.best.size * float(self.best.factors[0])

    @property
    def flow(self) -> Array:
        return self.size * self.course.flow[0]

    @property
    def rise(self) -> int:
        return int(self.course.rise[0])

    @property
    def fall(self) -> int:
        return int(self.course.fall[0])

    @property
    def is_unknown_repair(self) -> bool:
        return bool(self.course.flow[0, 0] and not self.past)

    @property
    def is_leak(self) -> bool:
        return self.best.kind == LEAK

    @cached_property
    def signatures(self) -> Array:
        """Channels × modulations × its causes, each at its size."""
        survey = self.survey.at_flow(self.size) if self.is_leak else self.survey
        return survey.signatures[..., self.best.causes] * (self.best.size * self.best.factors)

    @cached_property
    def effect(self) -> Array:
        """Series × pieces × modulations."""
        if not self.is_leak:
            return self.linear_effect
        values = self.survey.secant(self.flow, self.best.causes[:1])[..., 0] * self.flow[:, None, None]
        return self.survey.to_series(np.diff(values, axis=0).swapaxes(0, 1))

    @property
    def linear_effect(self) -> Array:
        """The same if it had its last signature all along."""
        return self._along(self.survey.to_series(self.signatures[..., :1]))[..., 0]

    @cached_property
    def course_errors(self) -> Array:
        """Points × errors: how `course.reached` may be wrong, in its size and then in its shape."""
        reached = self.course.reached[0]
        rises = np.diff(reached) * (0.0 if self.rise else _GROWTH_STD)
        shapes = np.tri(len(reached), len(rises), -1) * rises
        axes, sizes, _ = np.linalg.svd(shapes - np.outer(reached, shapes[-1]), full_matrices=False)
        share = min(self.past.std / (abs(self.size) * reached[0] + 1e-300), 1.0) if self.past else 1.0
        return np.c_[share * reached, (axes * sizes)[:, :_COURSE_ERRORS]]

    @cached_property
    def errors(self) -> tuple[Array, Array]:
        """Series × pieces × modulations × errors: each series' own, and those that all share, `course_errors` first."""
        own, common = split_signature_errors(self.survey, self.signatures[..., 0], self.best.misfit, self.best.kind)
        course_errors = np.diff(self.course_errors * (self.course.flow[0] == self.course.reached[0])[:, None], axis=0)
        signature = self.survey.to_series(self.signatures[..., 0])
        common = np.dstack([common] if self.pipes is None else [common, self.pipes])
        shared = signature[:, None, :, None] * course_errors[:, None], self._along(common)
        return np.concatenate([self._along(own), self.changing_errors], axis=-1), np.concatenate(shared, axis=-1)

    @cached_property
    def changing_errors(self) -> Array:
        """Each series' own errors by which the signature is another in mid-growth, and at the stop."""
        own = split_signature_errors(self.survey, self.signatures[..., 0], _CHANGE_SHARE, self.best.kind)[0][..., -1:]
        flow, reached = self.course.flow[0], self.course.reached[0]
        moves = [np.diff(one) for one in (4 * reached * (1 - reached), flow - reached) if one.any()]
        return own[:, None] * np.reshape(moves, (-1, len(flow) - 1)).T[:, None]

    @cached_property
    def place_errors(self) -> Array:
        """The shared errors that come from not knowing its place."""
        apart = self.survey.to_series(self.signatures - self.signatures[..., :1]) * np.sqrt(self.best.probabilities)
        flat = apart.reshape(-1, apart.shape[-1])
        variance, axes = np.linalg.eigh(flat @ flat.T)
        return self._along((axes * np.sqrt(variance.clip(0)))[:, -_PLACE_ERRORS:].reshape(*apart.shape[:2], -1))

    def _along(self, signatures: Array) -> Array:
        return signatures[:, None] * np.diff(self.course.flow[0])[:, None, None]
