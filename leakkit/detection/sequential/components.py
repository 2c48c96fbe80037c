"""One leak, or one drifting sensor, of those that are fitted together: its effect, and how wrong that may be."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.attribution import Hypothesis
from leakkit.detection.sequential.causes import LEAK
from leakkit.detection.sequential.channel_model import ChannelModel
from leakkit.detection.sequential.signature_errors import split_signature_errors
from leakkit.detection.sequential.trajectories import Trajectories

# Budgets of time: how many principal errors of a trajectory, and of a place, are allowed for.
_TRAJECTORY_ERRORS, _PLACE_ERRORS = 4, 3
# Our estimates:
_GROWTH_STD = 0.4  # of the growth between two points of the timeline, as a share of what the trajectory gives
_SIGNATURE_CHANGE_SHARE = 0.1  # by which a signature changes over time, beyond what the model says


@dataclass(frozen=True, eq=False)
class PastEstimate:
    """What is known of a change that began before the first hour of the joint fit."""

    change: int  # its position among the estimator's changes
    kind: str
    start: int
    size: float  # at the first point of the timeline
    std: float  # of that size
    rate: Array  # the prior probability of each cause
    can_grow: bool


@dataclass(frozen=True, eq=False)
class Component:
    """One leak or drift in the joint fit: its likely causes, its size and its trajectory."""

    channel_model: ChannelModel
    best: Hypothesis  # its size is the largest that the trajectory reaches
    trajectory: Trajectories  # of one row
    log_weight: float = 0.0  # log prior less log posterior, which turns the best fit's likelihood into an evidence
    kind_log_odds: float = np.inf  # of a leak against a drift, or the reverse if it is a drift
    past: PastEstimate | None = None
    is_confirmed: bool = False
    pipes: Array | None = None  # the errors that come from the pipes' resistance; see `LeakEffects.pipe_errors`
    key: object = field(default_factory=object)  # an identity that survives each refit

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
        return self.size * self.trajectory.flow[0]

    @property
    def rise(self) -> int:
        return int(self.trajectory.rise[0])

    @property
    def fall(self) -> int:
        return int(self.trajectory.fall[0])

    @property
    def is_unknown_repair(self) -> bool:
        """Whether it is the repair of a leak that was never seen to begin."""
        return bool(self.trajectory.flow[0, 0] and not self.past)

    @property
    def is_leak(self) -> bool:
        return self.best.kind == LEAK

    @cached_property
    def signatures(self) -> Array:
        """Channels × modulations × its causes, each at its size."""
        channel_model = self.channel_model.at_flow(self.size) if self.is_leak else self.channel_model
        return channel_model.signatures[..., self.best.causes] * (self.best.size * self.best.factors)

    @cached_property
    def effect(self) -> Array:
        """Series × pieces × modulations: by how much it moves each series in each piece of the timeline."""
        if not self.is_leak:
            return self.linear_effect
        values = self.channel_model.secant(self.flow, self.best.causes[:1])[..., 0] * self.flow[:, None, None]
        return self.channel_model.to_series(np.diff(values, axis=0).swapaxes(0, 1))

    @property
    def linear_effect(self) -> Array:
        """`effect` if it had the signature of its largest size all along."""
        return self._along(self.channel_model.to_series(self.signatures[..., :1]))[..., 0]

    @cached_property
    def trajectory_errors(self) -> Array:
        """Points × errors: how `trajectory.reached` may be wrong. The first error is of size, the rest of shape."""
        reached = self.trajectory.reached[0]
        rises = np.diff(reached) * (0.0 if self.rise else _GROWTH_STD)
        shapes = np.tri(len(reached), len(rises), -1) * rises
        axes, sizes, _ = np.linalg.svd(shapes - np.outer(reached, shapes[-1]), full_matrices=False)
        share = min(self.past.std / (abs(self.size) * reached[0] + 1e-300), 1.0) if self.past else 1.0
        return np.c_[share * reached, (axes * sizes)[:, :_TRAJECTORY_ERRORS]]

    @cached_property
    def errors(self) -> tuple[Array, Array]:
        """The errors of `effect`: those of each series by itself, and those that all series share.

        Both are series × pieces × modulations × errors. The shared ones begin with `trajectory_errors`.
        """
        own, common = split_signature_errors(
            self.channel_model, self.signatures[..., 0], self.best.misfit, self.best.kind
        )
        trajectory_errors = np.diff(
            self.trajectory_errors * (self.trajectory.flow[0] == self.trajectory.reached[0])[:, None], axis=0
        )
        signature = self.channel_model.to_series(self.signatures[..., 0])
        common = np.dstack([common] if self.pipes is None else [common, self.pipes])
        shared = signature[:, None, :, None] * trajectory_errors[:, None], self._along(common)
        return np.concatenate([self._along(own), self.changing_errors], axis=-1), np.concatenate(shared, axis=-1)

    @cached_property
    def changing_errors(self) -> Array:
        """Each series' own errors that let the signature differ in mid-growth, and at the leak's end."""
        own = split_signature_errors(
            self.channel_model, self.signatures[..., 0], _SIGNATURE_CHANGE_SHARE, self.best.kind
        )[0][..., -1:]
        flow, reached = self.trajectory.flow[0], self.trajectory.reached[0]
        moves = [np.diff(one) for one in (4 * reached * (1 - reached), flow - reached) if one.any()]
        return own[:, None] * np.reshape(moves, (-1, len(flow) - 1)).T[:, None]

    @cached_property
    def place_errors(self) -> Array:
        """The shared errors that come from not knowing its place."""
        apart = self.channel_model.to_series(self.signatures - self.signatures[..., :1]) * np.sqrt(
            self.best.probabilities
        )
        flat = apart.reshape(-1, apart.shape[-1])
        variance, axes = np.linalg.eigh(flat @ flat.T)
        return self._along((axes * np.sqrt(variance.clip(0)))[:, -_PLACE_ERRORS:].reshape(*apart.shape[:2], -1))

    def _along(self, signatures: Array) -> Array:
        return signatures[:, None] * np.diff(self.trajectory.flow[0])[:, None, None]
