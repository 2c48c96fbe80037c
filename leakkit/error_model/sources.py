"""The error model: everything that makes readings differ from the model. See docs/methods/error-model.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions, Points
from leakkit.conditioning.prediction import Jacobian, Leaks
from leakkit.error_model import scales
from leakkit.error_model.customers import customers
from leakkit.error_model.fast import FastErrors
from leakkit.error_model.scales import FIXED, NARROW, WIDE
from leakkit.error_model.signatures import emitter_jacobian
from leakkit.error_model.slow import Source

# Our estimates:
_UNMODELLED_DEMAND = 0.01  # the share of all demand whose noise lies along the pipes, where the model may have none
_STEADY_CLASS_NOISE = 0.2  # the share of a class's variance that does not follow its pattern
_STOPPED_FLOW_NOISE = 0.02  # the share of an imposed flow's noise that is left when the flow is 0
_MAX_CLASS_ERROR = 5.0  # in one row, as a multiple of the class's mean demand
_LEAK_SIZE_STD = 3.0  # times its present size, so that the readings alone decide it
_MIN_SCALE_WITHOUT_REFERENCE = -1.5  # about half the expected deviation
# A pressure sensor is outlying if its mean error exceeds this multiple of the median one, and this many metres.
_OUTLYING_RATIO, _MIN_OUTLYING_ERROR = 8.0, 1.0
_OUTLYING_STD_RATIO = 3.0  # the standard deviation of such a sensor's offset, as a multiple of its error
_MIN_PRESSURES = 3  # sensors, of which one can be told to be outlying


@dataclass(frozen=True, eq=False)
class Emitter:
    """A leak in the fit. `share` is the part of its coefficient that runs in each row."""

    link: int
    coefficient: float
    share: Array
    is_known: bool = False  # then its size is not fitted


class ErrorModel:
    """The errors of one set of states. Fast ones are ordered: gauges, inputs, classes, leaks, and then pools."""

    def __init__(self, conditions: Conditions, states: Points, suspect: Array, surveyed: Array | None = None) -> None:
        """`surveyed` marks the gauges whose offset is known to be no larger than expected."""
        self._surveyed = np.zeros(len(conditions.gauges), dtype=bool) if surveyed is None else surveyed
        self.conditions, self.states, self.suspect = conditions, states, suspect
        self.customers, self.instruments = customers(conditions), scales.instruments(conditions)
        self._offset = self.instruments.offset.copy()
        self._class_loads = states.factors @ self.customers.loads
        self._n_gauges, self._first_class = len(conditions.gauges), len(self._offset)
        self._first_leak = self._first_class + self._class_loads.shape[1]
        self._along_pipes = np.sqrt(self.customers.pipe_share)[None] * self.customers.total
        self._demands = [np.abs(kind @ states.factors.T).T for kind in self.customers.kinds]
        self._pools = [*self._demands, self._along_pipes * _UNMODELLED_DEMAND]
        self._guess_std = np.array([one.std for one in conditions.inputs])

    def update_states(self, states: Points, demand: Array, resistance: Array, leaks: Leaks) -> None:
        """Called with the states as they are fitted at each step, for a subclass whose errors depend on them."""

    def sensitivities(
        self, jacobian: Jacobian, leaks: Sequence[Emitter], shares: Array, exponent: float
    ) -> dict[str, Array]:
        """For each kind of cause, the derivatives of the readings: states × gauges × causes."""
        links = [leak.link for leak in leaks]
        by_leak = emitter_jacobian(jacobian, links, exponent) * shares[:, None]
        # Centred, so that a change of the exponent leaves the leak's mean outflow alone.
        log_pressure = np.log(np.maximum(jacobian.midpoint_pressure[:, links], 1.0))
        log_pressure -= (log_pressure * shares).sum(axis=0) / np.maximum(shares.sum(axis=0), 1e-300)
        return {
            "gauge": np.broadcast_to(np.eye(self._n_gauges), (len(self.states), self._n_gauges, self._n_gauges)),
            "input": jacobian.inputs,
            "class": jacobian.outflow @ self.customers.shapes.T,
            "leak": by_leak,
            "exponent": by_leak * log_pressure[:, None],
            "outflow": jacobian.outflow,
            "resistance": jacobian.resistance,
        }

    def fast(self, sensitivities: dict[str, Array], leaks: Sequence[Emitter]) -> FastErrors:
        single = np.concatenate([sensitivities[cause] for cause in ("gauge", "input", "class", "leak")], axis=-1)
        classes = scales.CLASS_NOISE * np.sqrt((1 - _STEADY_CLASS_NOISE) * self._class_loads**2 + _STEADY_CLASS_NOISE)
        sizes = np.tile([scales.LEAK_NOISE * leak.coefficient for leak in leaks], (len(self.states), 1))
        std = np.c_[self._instrument_noise(), classes, sizes]
        unknown_std = np.pad(self._guess_std, (self._n_gauges, single.shape[-1] - self._first_class))
        pooled = []
        for demand in self._pools:
            used = np.flatnonzero(demand.any(axis=0))
            effect = sensitivities["outflow"][:, :, used] * (scales.DEMAND_NOISE * demand[:, None, used])
            pooled.append(effect @ effect.mT)
        return FastErrors(single, std, unknown_std, np.stack(pooled, axis=1))

    def junction_variance(self, fast_scales: Array) -> Array:
        """States × junctions: the variance of each demand's own noise."""
        pools = np.exp(fast_scales[-len(self._pools) :]) * scales.DEMAND_NOISE**2
        return sum((scale * demand**2 for scale, demand in zip(pools, self._pools, strict=True)), np.zeros((1, 1)))

    def slow(self, fast_scales: Array, leaks: Sequence[Emitter]) -> list[Source]:
        gauges, is_suspect, background = self._n_gauges, self.suspect[:, None], scales.BACKGROUND * self._along_pipes
        # An input that is never measured is also off in all rows alike, by half as much as in each.
        unmeasured = self.conditions.unknown.all(axis=0) * self._guess_std[None] / 2
        is_sensor = self.conditions.is_sensor
        sizes, applied = np.array([[leak.coefficient for leak in leaks]]), partial(Source, is_applied=True)
        sources = [
            applied("resistance", "resistance", scales.RESISTANCE * self.conditions.net.model.links.is_pipe[None]),
            applied("base demand", "outflow", scales.BASE_DEMAND * sum(self._demands, np.zeros(background.shape))),
            applied("class demand", "class", scales.CLASS_DEMAND * self._class_loads, NARROW),
            Source("offset", "gauge", self._offset[None, :gauges] * (is_sensor & ~self._surveyed), WIDE),
            Source("derived offset", "gauge", self._offset[None, :gauges] * ~is_sensor),
            applied("input offset", "input", self._offset[None, gauges:]),
            applied("input guess", "input", unmeasured, FIXED, "fixed"),
        ]
        if self._surveyed.any():
            sources.append(Source("surveyed offset", "gauge", self._offset[None, :gauges] * self._surveyed, FIXED))
        # Each setting of a valve's schedule is made by itself, and so has an error of its own.
        for rank in range(max(len(one.stages) for one in self.conditions.inputs)):
            std = self._offset[gauges:] * self.conditions.at_stage(self.states, rank)
            sources.append(applied(f"stage {rank}", "input", std, WIDE, "stage"))
        if self.suspect.all():
            # Without reference rows, old leaks are the rival explanation of a new one.
            sources.append(applied("background", "outflow", background, is_shift=True))
            # Nor can the errors' sizes be told from a leak, so none is taken to be much smaller than expected.
            sources = [replace(source, min_scale=_MIN_SCALE_WITHOUT_REFERENCE) for source in sources]
        else:
            sources.append(applied("background", "outflow", background, WIDE))
        if self.suspect.any() and not self.suspect.all():
            sources += [
                applied("class shift", "class", scales.CLASS_SHIFT * self._class_loads * is_suspect, NARROW),
                applied("input shift", "input", unmeasured * is_suspect, FIXED, "fixed"),
                *self._shifts(fast_scales),
            ]
        if leaks:
            sources.append(Source("exponent", "exponent", scales.LEAK_EXPONENT * sizes, FIXED, "fixed"))
        for at in np.flatnonzero([not leak.is_known for leak in leaks]):
            sources.append(Source(f"leak {at}", "leak", _LEAK_SIZE_STD * sizes * np.eye(len(leaks))[at], FIXED))
        return sources

    def widen_offsets(self, residual: Array, seen: Array, suspect: Array) -> None:
        """Expect a large offset of a pressure sensor that is far out of line, as one at the wrong elevation is."""
        reference = seen & ~suspect[:, None]
        rows = np.where(reference.any(axis=0), reference, seen)
        pressure = np.flatnonzero((self.conditions.kinds == "pressure") & rows.any(axis=0) & ~self._surveyed)
        if len(pressure) >= _MIN_PRESSURES:
            error = np.abs((residual * rows).sum(axis=0)[pressure] / rows.sum(axis=0)[pressure])
            far = error > max(_OUTLYING_RATIO * np.median(error), _MIN_OUTLYING_ERROR)
            self._offset[pressure] = np.where(far, _OUTLYING_STD_RATIO * error, self.instruments.offset[pressure])

    def unknown(self, leaks: int) -> Array:
        """Rows × single fast errors: whether it is that of an input which the row does not measure."""
        return np.pad(self.conditions.unknown, ((0, 0), (self._n_gauges, self._class_loads.shape[1] + leaks)))

    def families(self, leaks: int) -> Array:
        """A label for each fast scale. Those with the same label are expected to be alike."""
        alone = [str(at) for at in range(leaks + len(self._pools))]
        return np.unique(
            [*self.instruments.family, *["class"] * self._class_loads.shape[1], *alone], return_inverse=True
        )[1]

    def split_inputs_and_classes(self, single: Array) -> tuple[Array, Array]:
        """The errors of the inputs and of the classes, among all single fast errors."""
        _, inputs, classes, _ = np.split(single, [self._n_gauges, self._first_class, self._first_leak], axis=1)
        return inputs, classes.clip(-_MAX_CLASS_ERROR, _MAX_CLASS_ERROR)

    def with_leaks(self, fast_scales: Array, before: int, after: int) -> Array:
        """The fast scales for another number of leaks."""
        if before == after:
            return fast_scales
        return np.r_[fast_scales[: self._first_leak], np.zeros(after), fast_scales[self._first_leak + before :]]

    def noise(self, fast_scales: Array) -> Array:
        """The learnt standard deviation of each gauge's own noise."""
        return self.instruments.noise[: self._n_gauges] * np.exp(fast_scales[: self._n_gauges] / 2)

    def _instrument_noise(self) -> Array:
        """States × gauges and inputs: the expected standard deviations."""
        noise = np.tile(self.instruments.noise, (len(self.states), 1))
        for at, one in enumerate(self.conditions.inputs):
            if one.kind == "flow":  # a stopped pump's flow is known almost exactly
                noise[:, self._n_gauges + at] *= np.abs(self.states.inputs[:, at]) / one.size + _STOPPED_FLOW_NOISE
        return noise

    def _shifts(self, fast_scales: Array) -> list[Source]:
        """Diffuse leakage, and the part of each fast error that lasts: a drifting sensor, a customer on holiday."""
        shift, is_suspect = partial(Source, scale_std=WIDE, is_shift=True), self.suspect[:, None]
        lasting = scales.PERSISTENCE * np.exp(fast_scales / 2) * is_suspect
        drift = self._instrument_noise() * lasting[:, : self._first_class]
        sources = [
            shift("background shift", "outflow", scales.BACKGROUND_SHIFT * self._along_pipes * is_suspect),
            shift("gauge drift", "gauge", drift[:, : self._n_gauges], shared_scale="drift"),
            shift("input drift", "input", drift[:, self._n_gauges :], shared_scale="drift"),
        ]
        for at, demand in enumerate(self._demands):
            std = scales.DEMAND_NOISE * demand * lasting[:, at - len(self._pools), None]
            sources.append(shift(f"demand shift {at}", "outflow", std))
        return sources
