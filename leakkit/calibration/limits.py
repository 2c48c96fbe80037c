"""How far a calibration may take a model, so that it cannot fit the readings with pipes that do not exist."""

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.prediction import HAZEN_WILLIAMS_POWER
from leakkit.epanet.model import Model

# All are our estimates.
_FACTOR_LIMITS = (0.5, 5.0)  # on a pipe's resistance; Hazen-Williams C is then 0.42 to 1.45 times the model's
_HAZEN_WILLIAMS_LIMITS = (160.0, 40.0)  # C of a smooth pipe a little wider than the model says, and of an encrusted one
_MIN_FACTOR_LIMIT = 1.1  # the factor that is allowed either way, even if the model's own C is at or beyond those
_LINEAR_SHARE = 0.75  # the share of a limit, in logarithms, from which a factor is held back
# The largest standard deviation that the readings may ask for, as a multiple of the expected one.
_MAX_STD_RATIOS = {
    "resistance": 3.0,
    "group resistance": 5.0,
    "district resistance": 5.0,
    "base demand": 2.0,
    "class demand": 0.5,
    "class steady": 1.0,
    "background": 5.0,
    "offset": 5.0,
    "meter offset": 1.5,
    "input offset": 5.0,
}
# The same, for a fit in which each class is a whole zone.
_MAX_STD_RATIOS_BY_ZONE = {"class demand": 4.0, "class steady": 10.0}


def max_scales(moves_demand: bool) -> dict[str, float]:
    """The highest scale of each source of errors that has one."""
    most = _MAX_STD_RATIOS if moves_demand else _MAX_STD_RATIOS | _MAX_STD_RATIOS_BY_ZONE
    return {name: float(2 * np.log(ratio)) for name, ratio in most.items()}


def resistance_limits(model: Model) -> tuple[Array, Array]:
    """The lowest and the highest log factor on each link's resistance."""
    low, high = np.log(_FACTOR_LIMITS)[:, None] * np.ones(len(model.links.id))
    if model.options.head_loss == "hazen-williams":
        roughness = np.where(model.links.is_pipe, model.links.roughness, np.mean(_HAZEN_WILLIAMS_LIMITS))
        smooth, rough = HAZEN_WILLIAMS_POWER * np.log(np.array(_HAZEN_WILLIAMS_LIMITS)[:, None] / roughness)
        low, high = smooth.clip(low, -np.log(_MIN_FACTOR_LIMIT)), rough.clip(np.log(_MIN_FACTOR_LIMIT), high)
    return low, high


def soft_clip(values: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """`values` as they are up to most of a limit, and from there bent smoothly toward it. Also the derivatives.

    Clipping would hide from the fit that a pipe at its limit can explain no more.

    See equation 2 in docs/methods/calibration.md.
    """
    limit = np.where(values > 0, high, low)
    beyond = np.maximum(values / limit - _LINEAR_SHARE, 0) / (1 - _LINEAR_SHARE)
    return np.where(beyond > 0, limit * (1 - (1 - _LINEAR_SHARE) / (1 + beyond)), values), (1 + beyond) ** -2.0
