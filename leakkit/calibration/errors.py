"""The error model of a calibration: the shared one, with groups of pipes and only errors that can be written down."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions, Points
from leakkit.conditioning.prediction import Jacobian
from leakkit.error_model.slow import Source
from leakkit.error_model.sources import ErrorModel
from leakkit.network import graph

_STEADY = 0.05  # of a class's mean demand: the part that its pattern misses at all hours
_IDLE = 0.05  # share of its usual flow below which a link is off


@dataclass(frozen=True, eq=False)
class Assumptions:
    """What may differ from the model. Instruments are numbered as the gauges and then the inputs."""

    groups: sparse.csr_array  # links × groups
    resistance: float  # the prior deviation of a log factor
    by_pipe: bool = True
    background: bool = True
    widen: bool = True  # whether a sensor that is far out of line is taken to have an offset, without a trial
    wide: dict[int, float] = field(default_factory=dict)  # the offset expected of instruments that are far out
    statuses: dict[int, float] = field(default_factory=dict)  # OPEN or CLOSED, where the model has the other


class Errors(ErrorModel):
    APPLIED = ErrorModel.APPLIED | {"group resistance", "class steady", "wide input"}

    def __init__(self, conditions: Conditions, states: Points, assumed: Assumptions) -> None:
        super().__init__(conditions, states, np.zeros(len(states), dtype=bool))
        self.assumed = assumed
        # States × instruments: where an offset acts.
        self.acts = np.c_[np.ones((len(states), len(conditions.gauges))), _input_offsets(conditions, states)]

    def channels(self, jacobian: Jacobian, links: list[int], shares: Array, exponent: float) -> dict[str, Array]:
        by_group = jacobian.resistance.reshape(-1, jacobian.resistance.shape[-1]) @ self.assumed.groups
        by_group = by_group.reshape(*jacobian.resistance.shape[:2], -1)
        return super().channels(jacobian, links, shares, exponent) | {"group": by_group}

    def slow(self, fast_scales: Array, leak_sizes: Array, known: list[bool]) -> list[Source]:
        assumed, kinds, gauges = self.assumed, self.conditions.kinds, len(self.conditions.gauges)
        usual, wide = self.instruments.offset * self.acts, np.zeros(self.acts.shape[1])
        wide[list(assumed.wide)] = list(assumed.wide.values())
        wide = wide * self.acts
        pipes = assumed.resistance * assumed.by_pipe * self.conditions.net.model.links.is_pipe[None]
        # By pipe, a last group holds all pipes and the others matter less.
        groups = np.full((1, assumed.groups.shape[1]), assumed.resistance * (0.5 if assumed.by_pipe else 1))
        own = [
            Source("resistance", "resistance", pipes),
            Source("group resistance", "group", groups, spread=2.0),
            Source("class steady", "class", np.full((1, len(self.customers.shapes)), _STEADY), spread=2.0),
            Source("offset", "gauge", usual[:1, :gauges] * (kinds == "pressure"), spread=2.0),
            Source("meter offset", "gauge", usual[:1, :gauges] * (kinds == "flow"), spread=2.0),
            Source("input offset", "input", usual[:, gauges:]),
            Source("wide gauge", "gauge", wide[:1, :gauges], "fixed", 0),
            Source("wide input", "input", wide[:, gauges:], "fixed", 0),
        ]
        sources = {source.name: source for source in [*super().slow(fast_scales, leak_sizes, known), *own]}
        if not assumed.background:
            sources["background"] = replace(sources["background"], weights=0 * sources["background"].weights)
        return list(sources.values())

    def widen_offsets(self, residual: Array, seen: Array, suspect: Array) -> None:
        if self.assumed.widen:
            super().widen_offsets(residual, seen, suspect)
        far = np.flatnonzero(self._offset != self.instruments.offset).tolist()
        self.assumed = replace(self.assumed, wide={at: float(self._offset[at]) for at in far} | self.assumed.wide)


def _input_offsets(conditions: Conditions, states: Points) -> Array:
    """States × inputs that can have an offset: a sensor's, or that of one number in the network's file."""
    model, acts = conditions.net.model, np.zeros(states.inputs.shape)
    switched = graph.switched(model)
    for at, one in enumerate(conditions.inputs):
        if one.kind == "flow":
            acts[:, at] = one.is_measured * (np.abs(states.inputs[:, at]) > _IDLE * one.size)
        elif one.kind == "head":
            # A level that reads its tank's limit has shown that it is right.
            is_right = any(one.index in regime.at_limit for regime in conditions.regimes)
            acts[:, at] = (one.is_measured and not is_right) or model.nodes.kind[one.index] == "reservoir"
        else:
            is_fixed = one.index not in switched and np.isfinite(model.links.setting[one.index])
            acts[:, at] = one.is_measured or is_fixed
    return acts
