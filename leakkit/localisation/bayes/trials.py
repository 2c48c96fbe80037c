"""Solving the suspect states with other leaks, or another change, in place of some of the fitted leaks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.prediction import Leaks
from leakkit.error_model.fit import Fit, Linearisation
from leakkit.error_model.signatures import Signatures, emitter_jacobian
from leakkit.error_model.sources import Emitter

# Scenarios × links² that trials may hand back to EPANET. That is about a minute: it takes 70 ms for 2,900 links.
_EPANET_BUDGET = 7e9
_ALWAYS_AFFORDABLE_SHARE = 0.05  # of the scenarios, which may be handed back whatever the budget
VALUES_AT_ONCE = 4_000_000  # a memory budget


class Trials:
    """Each result is a change from the fitted readings, as an array of suspect states × gauges × trials.

    Attributes:
        states: The suspect states.
        replaced: The fitted leaks that every trial takes out. The others keep running.
        null_change: The change if nothing takes their place.
    """

    def __init__(self, fit: Fit, linear: Linearisation, replaced: Sequence[int]) -> None:
        self._fit, self._linear, self.states = fit, linear, np.flatnonzero(fit.model.suspect)
        self._signatures = Signatures(fit.predict, linear.states, linear.demand, linear.prediction, linear.resistance)
        kept = [leak for at, leak in enumerate(linear.leaks) if at not in replaced]
        self._kept = fit.as_leaks(kept, (fit.state_means @ fit.shares(kept))[self.states])
        self.replaced = [linear.leaks[at] for at in replaced]
        self.null_change = self.linear_null_change()
        if replaced and not np.isnan(solved := self._change(self._signatures, ())).any():
            self.null_change = solved

    def linear(self, links: Array) -> Array:
        """The effect of a unit emitter in the middle of each of `links`, by the derivatives."""
        return emitter_jacobian(self._linear.jacobian, links, self._fit.exponent, self.states)

    def linear_null_change(self) -> Array:
        """`null_change` by the derivatives at the fitted leaks."""
        links, coefficients = _as_set(self.replaced)
        return -self.linear(links[0]) @ coefficients.T

    def unit_flows(self, links: Array) -> Array:
        """The mean outflow of a unit emitter in each of `links`; 0 where there is no pressure."""
        pressure = self._linear.jacobian.midpoint_pressure[self.states][:, links]
        return self._mean((pressure > 0) * np.maximum(pressure, 0) ** self._fit.exponent)

    def solve(self, links: Array, coefficients: Array, nodes: Array | None = None) -> tuple[Array, Array]:
        """The change that each set of leaks makes (NaN without a solution), and the leaks' mean flows.

        The arguments are sets × leaks. A leak whose link is -1 is at its entry of `nodes`.
        """
        fit, parts = self._fit, []
        size, before = max(1, VALUES_AT_ONCE // self._linear.prediction.readings.size), fit.predict.by_epanet
        for at in (slice(first, first + size) for first in range(0, len(links), size)):
            leaks = Leaks(links[at], coefficients[at], fit.exponent, None if nodes is None else nodes[at])
            parts.append(self._solved(self._signatures, leaks))
        fit.trials_by_epanet += fit.predict.by_epanet - before
        return np.concatenate([change for change, _ in parts], axis=-1), np.vstack([flows for _, flows in parts])

    def affordable(self, wanted: int) -> int:
        """How many of `wanted` sets to `solve`. It is fewer only in a large network that often needs EPANET."""
        fit, predict = self._fit, self._fit.predict
        each = len(self.states) * predict.by_epanet / max(predict.solved, 1)
        left = max(_EPANET_BUDGET / len(fit.conditions.net.link_ids) ** 2 - fit.trials_by_epanet, 0)
        allowed = max(left, _ALWAYS_AFFORDABLE_SHARE * len(self.states) * wanted)
        return wanted if each * wanted <= allowed else int(left / each)

    def effect_without_leaks(self, *, resistance: Array | float = 0.0, inputs: Array | float = 0.0) -> Array:
        """The effect of adding to the log resistances or to the inputs. It counts from `null_change`."""
        usual, before = self._signatures, self._fit.predict.by_epanet
        points = replace(usual.points, inputs=usual.points.inputs + inputs)
        change = self._change(replace(usual, points=points, resistance=self._linear.resistance + resistance), ())
        self._fit.trials_by_epanet += self._fit.predict.by_epanet - before
        return change - self.null_change

    def resistance_jacobian(self) -> Array:
        """The derivatives against each link's log resistance, without the flow that the replaced leaks draw."""
        linear, at = self._linear, self.states
        given: dict[str, Any] = {"demand": linear.demand[at], "resistance": linear.resistance, "leaks": self._kept}
        solved = self._fit.predict(linear.states[at], jacobian=True, **given).jacobian
        assert solved is not None
        return solved.resistance

    def mean_change(self, leaks: Sequence[Emitter]) -> Array:
        """The change in each gauge's mean over the suspect rows, with `leaks` in place of the replaced ones."""
        return self._mean(self._change(self._signatures, leaks)[..., 0])

    def _change(self, signatures: Signatures, leaks: Sequence[Emitter]) -> Array:
        return self._solved(signatures, Leaks(*_as_set(leaks), self._fit.exponent))[0]

    def _solved(self, signatures: Signatures, leaks: Leaks) -> tuple[Array, Array]:
        change, flows = signatures.solved(leaks, states=self.states, known=self._kept)
        return change.mT, self._mean(flows)

    def _mean(self, values: Array) -> Array:
        """The mean over the suspect rows, of values whose first axis is the suspect states."""
        rows = np.bincount(self._fit.state)[self.states]
        return np.tensordot(rows / rows.sum(), values, 1)


def _as_set(leaks: Sequence[Emitter]) -> tuple[Array, Array]:
    return np.array([[leak.link for leak in leaks]], dtype=int), np.array([[leak.coefficient for leak in leaks]])
