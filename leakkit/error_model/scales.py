"""The sizes that errors are expected to have before the data say otherwise, and the step that learns them.

A scale is the log of a factor on an expected variance. All sizes are our estimates, not measurements.
"""

from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.boundaries import PRESSURE_VALVES, Input
from leakkit.conditioning.conditions import Conditions
from leakkit.conditioning.gauges import Gauge

# Standard deviations, as shares of the model's demand or resistance:
DEMAND_NOISE = 0.2  # of one junction in one row
CLASS_NOISE = 0.05  # of a whole class in one row
LEAK_NOISE = 0.03  # of a leak's size in one row
LEAK_EXPONENT = 0.3  # of the exponent of the pressure in its outflow
POSITION_STD = 12**-0.5  # of a leak that is as likely at any point, as a share of its pipe's length
RESISTANCE = 0.25  # diameter and roughness both off by up to 10% give 0.3
BASE_DEMAND = 0.15  # of one junction in all rows
CLASS_DEMAND = 0.25  # seasons and growth
CLASS_SHIFT = 0.05  # between the reference and the suspect rows
BACKGROUND = 0.03  # old leaks, as a share of all demand
BACKGROUND_SHIFT = 0.0015  # their change between the reference and the suspect rows
PERSISTENCE = 0.1  # the part of a row's noise that lasts through the suspect rows

FIXED, NARROW, USUAL, WIDE = 0.0, 1.0, 1.5, 2.0  # standard deviations of the prior on a scale
MAX_SCALE = 16.0  # 3,000 times the expected deviation
_STEP_LIMITS = (-3.0, 5.0)  # of a scale in one update

# Standard deviations of (noise, offset), as shares of the gauge's or input's size, which is 1 m for a head.
GAUGES = {"pressure": (0.01, 0.1), "flow": (0.01, 0.02), "storage": (0.1, 0.03), "lift": (0.003, 0.05)}
INPUTS = {"head": (0.005, 0.1), "flow": (0.005, 0.02), "pressure": (0.003, 0.2), "setting": (0.002, 0.02)}


@dataclass(frozen=True, eq=False)
class Instruments:
    """The expected noise and offset of each gauge and then each input, in SI."""

    noise: Array
    offset: Array
    family: Array  # those of one family are expected to be alike


def instruments(conditions: Conditions) -> Instruments:
    rows = [_of_gauge(conditions, gauge) for gauge in conditions.gauges]
    rows += [_of_input(conditions, one) for one in conditions.inputs]
    return Instruments(*(np.array(column) for column in zip(*rows, strict=True)))


def surveyed(conditions: Conditions, suspect: Array) -> Array:
    """The pressure loggers that have no reference rows, but whose stated accuracy says that their height is right.

    Any other logger that is far from the model is taken to sit at another height, even if the leak would explain it.
    """
    sensors = [gauge.sensor for gauge in conditions.gauges]
    is_stated = np.array([(one.kind, one.index) in conditions.accuracy for one in sensors], dtype=bool)
    is_late = ~np.isfinite(conditions.observed[~suspect]).any(axis=0) & ~suspect.all()
    return is_stated & is_late & (conditions.kinds == "pressure")


def _of_gauge(conditions: Conditions, gauge: Gauge) -> tuple[float, float, str]:
    noise, offset = GAUGES[gauge.kind]
    sensor = gauge.sensor
    stated = conditions.accuracy.get((sensor.kind, sensor.index)) if gauge.kind in ("pressure", "flow") else None
    return stated or noise * gauge.size, max(offset * gauge.size, stated or 0), gauge.kind


def _of_input(conditions: Conditions, one: Input) -> tuple[float, float, str]:
    is_pressure = one.kind == "setting" and conditions.net.model.links.kind[one.index] in PRESSURE_VALVES
    family = "pressure" if is_pressure else one.kind
    noise, offset = INPUTS[family]
    stated = conditions.accuracy.get((one.kind, one.index))
    return stated or noise * one.size, offset * one.size, f"{family} input"


def mackay_step(scales: Array, observed: Array, expected: Array, mean: Array | float, std: Array | float) -> Array:
    """One fixed-point update of the scales (after MacKay, 1992); equation 7 in docs/methods/error-model.md.

    The likelihood is at its peak when `observed` equals `expected`. `mean` and `std` are those of the prior.
    """
    damping = 2 / np.square(std)
    excess = damping * (scales - mean)
    step = np.log((observed + np.maximum(-excess, 0) + damping) / (expected + np.maximum(excess, 0) + damping))
    return scales + step.clip(*_STEP_LIMITS)
