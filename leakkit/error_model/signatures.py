"""Leak signatures: what leaks add to the gauges' readings in given hydraulic states."""

from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.conditions import Points
from leakkit.conditioning.prediction import Jacobian, Leaks, Prediction, Predictor
from leakkit.epanet.model import Model


def emitter_jacobian(
    jacobian: Jacobian, links: Array | list[int], exponent: float, states: Array | slice = slice(None)
) -> Array:
    """States × gauges × links: the derivatives against the coefficient of an emitter in the middle of each link.

    With an `exponent` of 0 the coefficient is the flow.

    See equation 1 in docs/methods/bayes.md.
    """
    pressure = jacobian.midpoint_pressure[states][:, links]
    return jacobian.midpoint[states][:, :, links] * (np.maximum(pressure, 0) ** exponent * (pressure != 0))[:, None]


def transfer_jacobian(model: Model, outflow: Array, links: Array) -> Array:
    """The effect of moving an outflow from the start of each of `links` to its end, from that at each junction."""
    at_nodes = np.pad(outflow, [(0, 0)] * (outflow.ndim - 1) + [(0, len(model.nodes.id) - model.n_junctions)])
    return at_nodes[..., model.links.end[links]] - at_nodes[..., model.links.start[links]]


@dataclass(frozen=True, eq=False)
class Signatures:
    """The effects of leaks in some states (`points`, `demand` and `resistance`), as changes from their `baseline`."""

    predict: Predictor
    points: Points
    demand: Array
    baseline: Prediction
    resistance: Array | None = None

    @classmethod
    def at(cls, predict: Predictor, points: Points, demand: Array, *, jacobian: bool = True) -> "Signatures":
        return cls(predict, points, demand, predict(points, demand=demand, jacobian=jacobian))

    @property
    def jacobian(self) -> Jacobian:
        assert self.baseline.jacobian is not None
        return self.baseline.jacobian

    def linear(self, links: Array) -> Array:
        """States × gauges × links: the effect of a small leak in the middle of each, per unit of its flow."""
        return emitter_jacobian(self.jacobian, links, 0.0)

    def solved(
        self,
        leaks: Leaks,
        *,
        states: Array | None = None,
        known: Leaks | None = None,
        less: tuple[Array, Array] | None = None,
    ) -> tuple[Array, Array]:
        """The effect of each set of `leaks` (sets × k) on the non-linear hydraulics.

        Args:
            states: The states to solve; by default all.
            known: Leaks that run beside every set, with a row for each of `states`.
            less: Demand that is taken off so that a metered total stays as it is: some rows of it, and the row of
                each set.

        Returns:
            States × sets × gauges: the change of the readings, NaN for a set without a solution and 0 for a gauge
            that has none at the baseline. And states × sets × k: the flows of the leaks.
        """
        states = np.arange(len(self.points)) if states is None else states
        (sets, width), points, demand = leaks.link.shape, self.points, self.demand
        rows, every = np.repeat(states, sets), leaks.repeated(len(states))
        if known is not None:
            link, size = (np.repeat(one, sets, axis=0) for one in (known.link, known.coefficient))
            node = None if every.node is None else np.c_[every.node, np.full(link.shape, -1)]
            every = Leaks(np.c_[every.link, link], np.c_[every.coefficient, size], every.exponent, node)
        if less is not None:
            amounts, own = less
            copies = np.repeat(states, len(amounts))
            points, demand = points[copies], demand[copies] - np.tile(amounts, (len(states), 1))
            rows = (len(amounts) * np.arange(len(states))[:, None] + own).ravel()
        found = self.predict(points, demand=demand, resistance=self.resistance, leaks=every, rows=rows)
        before = self.baseline.readings[states, None]
        change = np.where(np.isnan(before), 0, found.readings.reshape(len(states), sets, -1) - before)
        return change, np.nan_to_num(found.leak_flow[:, :width]).reshape(len(states), sets, width)
