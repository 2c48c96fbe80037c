"""The derivatives of the gauges at a sample of hours, and the errors that follow from them."""

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.channels import Layout, Setup
from leakkit.error_model import scales
from leakkit.error_model.row_fit import RowFit, gain


def instruments(setup: Setup) -> list[str]:
    """The labels of the heads and settings that can change, and then of each sensor. New sensors come last."""
    model = setup.net.model
    heads = [f"head:{name}" for name in setup.net.node_ids[model.nodes.kind == "reservoir"]]
    settings = [f"setting:{name}" for name in setup.net.link_ids[np.isin(model.links.kind, ("prv", "psv"))]]
    return list(dict.fromkeys([*heads, *settings, *(one.label for one in setup.sensors)]))


class Linearisation:
    """The derivatives of the gauges in each row of `fit`, after its `change`."""

    def __init__(self, fit: RowFit, change: Array, resistance: Array | None = None) -> None:
        self._fit, (points, self.demand) = fit, fit.moved(change, np.arange(len(change)))
        solved = fit.predict(points, demand=self.demand, resistance=resistance, jacobian=True)
        assert solved.jacobian is not None
        self.given, self.is_solved = solved.jacobian, np.isfinite(solved.readings)
        zones = (self.given.outflow * fit.shares[:, None]) @ fit.members.T
        self.jacobian = np.concatenate([zones, self.given.inputs[..., fit.inputs]], axis=-1)

    @property
    def pressure_factor(self) -> Array:
        """Rows × links: a leak's outflow over its mean outflow, which follows the square root of its pressure."""
        pressure_factor = np.sqrt(self.given.midpoint_pressure.clip(0))
        return pressure_factor / (pressure_factor.mean(axis=0) + 1e-9)

    def forward(self, layout: Layout) -> Array:
        """Rows × unknowns × gauges: how the fit of a row follows its readings."""
        return gain(self.jacobian, layout.errors, layout.freedom, self.is_solved)[0]

    def split(self, layout: Layout) -> Array:
        """Rows × channels × gauges: how the channels follow the gauges; equation 3 in docs/methods/detection.md."""
        forward = self.forward(layout)
        return np.concatenate([np.eye(layout.gauges) - self.jacobian @ forward, forward[:, layout.balanced]], axis=1)

    def demand_noise(self) -> Array:
        """For each row, the covariance of the gauges that customers' random demand causes."""
        totals = np.abs(self.demand @ self._fit.members.T) @ self._fit.members
        # A zone's total is fitted in each row, so only the noise about that total counts.
        apart = self.given.outflow - self.jacobian[..., : len(self._fit.members)] @ self._fit.members
        moved = apart * (scales.DEMAND_NOISE * self._fit.shares * totals)[:, None]
        return moved @ moved.transpose(0, 2, 1)

    def errors(self) -> Array:
        """The covariance of all that the model may have wrong at the gauges.

        Meters are taken to be far surer than pipes, so that a metered zone's total is its water balance.
        """
        conditions = self._fit.conditions
        moved = self.given.resistance * (scales.RESISTANCE * conditions.net.model.links.is_pipe)
        offset = scales.instruments(conditions).offset[: len(conditions.gauges)]
        offset = offset * np.where(conditions.kinds == "pressure", 1.0, 0.1)
        return (moved @ moved.transpose(0, 2, 1) + 2 * self.demand_noise()).mean(axis=0) + np.diag(offset**2)

    def offsets(self, setup: Setup) -> Array:
        """Rows × gauges × `instruments`: the effect of a unit error in each instrument, head or setting."""
        conditions = self._fit.conditions
        place = {label: at for at, label in enumerate(instruments(setup))}
        effects = np.zeros((*self.is_solved.shape, len(place)))
        for at, gauge in enumerate(conditions.gauges):
            effects[:, at, place[gauge.label]] = gauge.kind != "storage"
        for at, (one, label) in enumerate(zip(conditions.inputs, conditions.input_labels, strict=True)):
            if label in place and at not in self._fit.inputs:
                effects[..., place[label]] = self.given.inputs[..., at] * (-1 if one.sensor else 1)
        return effects
