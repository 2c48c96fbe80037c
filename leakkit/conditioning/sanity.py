"""Stopping a fit to readings that cannot be this network's, as those in another unit are."""

import numpy as np

from leakkit.conditioning.checks import check_scada
from leakkit.conditioning.conditions import Conditions
from leakkit.conditioning.prediction import Predictor
from leakkit.errors import ScadaError
from leakkit.network.calendar import Moment
from leakkit.scada import Scada

_ROWS = 24
_FAR = {"pressure": 5.0, "flow": 0.4, "storage": np.inf, "lift": 0.3}  # in units of the gauge's size


def doubts(conditions: Conditions, scada: Scada, origin: Moment | None = None) -> tuple[str, ...]:
    """What `leakkit check` would say of sensors that are far from the model.

    Raises ScadaError if most sensors of a kind look like another unit, and none was stated for them.
    """
    sample = conditions[np.unique(np.linspace(0, len(conditions) - 1, _ROWS).astype(int))]
    gap = np.ma.masked_invalid(sample.observed - Predictor(sample)(sample.points).readings).mean(axis=0)
    if not (np.abs(gap) > [_FAR[gauge.kind] * gauge.size for gauge in conditions.gauges]).any():
        return ()
    findings = check_scada(conditions.net, scada, origin).findings
    for kind, sensors in scada.sensors.groupby("kind"):
        hints = {label: hint for label in sensors.index for hint in findings if f"--unit {label}=" in hint}
        if len(hints.keys() - scada.stated_units) > len(sensors) / 2:
            unit = sensors["unit"].iloc[0]
            raise ScadaError(
                f"The {kind} readings do not fit {conditions.net.name} as {unit}. {next(iter(hints.values()))} "
                f"For all of them give --unit {kind}=UNIT (units=); --unit {kind}={unit} says that they are right.",
                hints,
            )
    return findings[:5]
