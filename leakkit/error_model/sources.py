"""The error model: everything that makes readings differ from the model, and how it reaches the gauges.

A channel holds the derivatives of the gauges against one sort of cause, for each state.
"""

from dataclasses import replace

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions, Points
from leakkit.conditioning.prediction import Jacobian
from leakkit.error_model import scales
from leakkit.error_model.customers import customers
from leakkit.error_model.fast import FastErrors
from leakkit.error_model.slow import Source

_OF_INPUTS = ("input offset", "input guess", "input shift")


def emitter_jacobian(
    jacobian: Jacobian, links: Array | list[int], exponent: float, states: Array | slice = slice(None)
) -> Array:
    """States × gauges × links: the derivatives against the coefficient of an emitter in the middle of each."""
    pressure = jacobian.midpoint_pressure[states][:, links]
    return jacobian.midpoint[states][:, :, links] * (np.maximum(pressure, 0) ** exponent * (pressure != 0))[:, None]


class ErrorModel:
    """The errors of one set of states. Fast ones are ordered: gauges, inputs, classes, leaks, and then pools."""

    # These change the hydraulics that are solved. The others are small or linear enough to be added to the readings.
    APPLIED = frozenset(("resistance", "base demand", "background", "class demand", "class shift", *_OF_INPUTS))

    def __init__(self, conditions: Conditions, states: Points, suspect: Array, changes: Array | None = None) -> None:
        self.conditions, self.states, self.suspect = conditions, states, suspect
        self._changes = np.zeros((len(conditions.net.link_ids), 0)) if changes is None else changes
        self.customers, self.instruments = customers(conditions), scales.instruments(conditions)
        self._gauges, self._inputs = len(conditions.gauges), len(conditions.inputs)
        self._offset = self.instruments.offset.copy()
        self._loads = states.factors @ self.customers.loads
        self._kinds = [np.abs(kind @ states.factors.T).T for kind in self.customers.kinds]
        # Some demand is always where the model has none.
        self._kinds.append(np.sqrt(self.customers.pipe_share)[None] * self.customers.total * 0.01)
        self._spread = np.array([one.spread for one in conditions.inputs])

    def channels(self, jacobian: Jacobian, links: list[int], shares: Array, exponent: float) -> dict[str, Array]:
        changed, leak = self._changes.any(axis=1), emitter_jacobian(jacobian, links, exponent) * shares[:, None]
        level = np.log(np.maximum(jacobian.midpoint_pressure[:, links], 1.0))
        level -= (level * shares).sum(axis=0) / np.maximum(shares.sum(axis=0), 1e-300)
        return {
            "gauge": np.broadcast_to(np.eye(self._gauges), (len(self.states), self._gauges, self._gauges)),
            "input": jacobian.inputs,
            "class": jacobian.outflow @ self.customers.shapes.T,
            "leak": leak,
            "exponent": leak * level[:, None],
            "change": jacobian.midpoint[:, :, changed] @ self._changes[changed],
            "outflow": jacobian.outflow,
            "resistance": jacobian.resistance,
        }

    def fast(self, channels: dict[str, Array], leak_sizes: Array) -> FastErrors:
        single = np.concatenate([channels[name] for name in ("gauge", "input", "class", "leak")], axis=-1)
        guessed = np.zeros(single.shape[-1])
        guessed[self._gauges : self._gauges + self._inputs] = self._spread
        pooled = []
        for demand in self._kinds:
            used = np.flatnonzero(demand.any(axis=0))
            moved = channels["outflow"][:, :, used] * (scales.DEMAND_NOISE * demand[:, None, used])
            pooled.append(moved @ moved.transpose(0, 2, 1))
        return FastErrors(single, self._deviations(leak_sizes), guessed, np.stack(pooled, axis=1))

    def junction_variance(self, fast_scales: Array) -> Array:
        """States × junctions: the variance of each demand's own noise."""
        pools = np.exp(fast_scales[-len(self._kinds) :]) * scales.DEMAND_NOISE**2
        return sum((scale * demand**2 for scale, demand in zip(pools, self._kinds, strict=True)), np.zeros((1, 1)))

    def slow(self, fast_scales: Array, leak_sizes: Array, known: list[bool]) -> list[Source]:
        gauges, people, later = self._gauges, self.customers, self.suspect[:, None]
        demand, everywhere = sum(self._kinds[:-1], np.zeros((1, 1))), np.sqrt(people.pipe_share)[None] * people.total
        never = self.conditions.unknown.all(axis=0) * self._spread[None] / 2
        is_sensor = np.isin(self.conditions.kinds, ("pressure", "flow"))
        sources = [
            Source("resistance", "resistance", scales.RESISTANCE * self.conditions.net.model.links.is_pipe[None]),
            Source("base demand", "outflow", scales.BASE_DEMAND * demand + 0 * everywhere),
            Source("class demand", "class", scales.CLASS_DEMAND * self._loads, spread=1.0),
            Source("offset", "gauge", self._offset[None, :gauges] * is_sensor, spread=2.0),
            Source("derived offset", "gauge", self._offset[None, :gauges] * ~is_sensor),
            Source("input offset", "input", self._offset[None, gauges:]),
            Source("input guess", "input", never, "fixed", 0),
        ]
        if self.suspect.all():
            # Without reference rows, old leaks are the rival explanation of a new one.
            sources.append(Source("background", "outflow", scales.BACKGROUND * everywhere, is_shift=True))
            # Nor can the errors' sizes be told from a leak, so none is taken to be much smaller than expected.
            sources = [replace(source, floor=-1.5) for source in sources]
        else:
            sources.append(Source("background", "outflow", scales.BACKGROUND * everywhere, spread=2.0))
        if self.suspect.any() and not self.suspect.all():
            sources += [
                Source("class shift", "class", scales.CLASS_SHIFT * self._loads * later, spread=1.0),
                Source("input shift", "input", never * later, "fixed", 0),
                Source("background shift", "outflow", scales.BACKGROUND_SHIFT * everywhere * later, "", 2.0, True),
                *self._lasting_noise(fast_scales, leak_sizes),
            ]
        if self._changes.size:
            sources.append(Source("change", "change", later * np.ones(self._changes.shape[1]), "fixed", 0))
        if len(leak_sizes):
            sources.append(Source("exponent", "exponent", scales.LEAK_EXPONENT * leak_sizes[None], "fixed", 0))
        for at in np.flatnonzero(np.logical_not(known)):
            sources.append(
                Source(f"leak {at}", "leak", 3 * leak_sizes[at] * np.eye(len(leak_sizes))[None, at], spread=0)
            )
        return sources

    def widen_offsets(self, residual: Array, seen: Array, suspect: Array) -> None:
        """Expect a large offset of a pressure sensor that is far out of line, as one at the wrong elevation is."""
        rows = seen & ~suspect[:, None] if not suspect.all() else seen
        pressure = np.flatnonzero((self.conditions.kinds == "pressure") & rows.any(axis=0))
        if len(pressure) >= 3:
            mean = np.abs((residual * rows).sum(axis=0)[pressure] / rows.sum(axis=0)[pressure])
            far = mean > max(8 * np.median(mean), 1.0)
            self._offset[pressure] = np.where(far, 3 * mean, self.instruments.offset[pressure])

    def unknown(self, leaks: int) -> Array:
        """Rows × single fast errors that no reading bounds."""
        return np.pad(self.conditions.unknown, ((0, 0), (self._gauges, self._loads.shape[1] + leaks)))

    def families(self, leaks: int) -> Array:
        own = [str(at) for at in range(leaks + len(self._kinds))]
        names = [*self.instruments.family, *["class"] * self._loads.shape[1], *own]
        return np.unique(names, return_inverse=True)[1]

    def split(self, single: Array) -> tuple[Array, Array]:
        """The errors of the inputs and of the classes, among all single fast errors."""
        first = self._gauges + self._inputs
        return single[:, self._gauges : first], single[:, first : first + self._loads.shape[1]].clip(-5, 5)

    def with_leaks(self, fast_scales: Array, before: int, after: int) -> Array:
        """The fast scales for another number of leaks."""
        first = self._gauges + self._inputs + self._loads.shape[1]
        if not len(fast_scales) or before == after:
            return fast_scales
        return np.r_[fast_scales[:first], np.zeros(after), fast_scales[first + before :]]

    def noise(self, fast_scales: Array) -> Array:
        """The learnt standard deviation of each gauge's own noise."""
        return self.instruments.noise[: self._gauges] * np.exp(fast_scales[: self._gauges] / 2)

    def _deviations(self, leak_sizes: Array) -> Array:
        noise = np.tile(self.instruments.noise, (len(self.states), 1))
        for at, one in enumerate(self.conditions.inputs):
            if one.kind == "flow":  # a stopped pump's flow is known exactly
                noise[:, self._gauges + at] *= np.abs(self.states.inputs[:, at]) / one.size + 0.02
        classes = scales.CLASS_NOISE * np.sqrt(0.8 * self._loads**2 + 0.2)
        return np.c_[noise, classes, np.tile(scales.LEAK_NOISE * leak_sizes, (len(self.states), 1))]

    def _lasting_noise(self, fast_scales: Array, leak_sizes: Array) -> list[Source]:
        """Part of each fast error lasts as long as the suspect rows do: a drifting sensor, a customer on holiday."""
        lasting = scales.PERSISTENCE * np.exp(fast_scales / 2) * self.suspect[:, None]
        count = self._gauges + self._inputs
        drift = self._deviations(leak_sizes)[:, :count] * lasting[:, :count]
        sources = [
            Source("gauge drift", "gauge", drift[:, : self._gauges], "drift", 2.0, True),
            Source("input drift", "input", drift[:, self._gauges :], "drift", 2.0, True),
        ]
        for at, demand in enumerate(self._kinds[:-1]):
            weights = scales.DEMAND_NOISE * demand * lasting[:, at - len(self._kinds), None]
            sources.append(Source(f"demand shift {at}", "outflow", weights, "", 2.0, True))
        return sources
