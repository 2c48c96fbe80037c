"""How far a calibration may take a model, so that it cannot fit the readings with pipes that do not exist."""

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import Model

# All are our estimates.
_FACTORS = (0.5, 5.0)  # on a pipe's resistance; Hazen-Williams C is then 0.42 to 1.45 times the model's
_HAZEN_WILLIAMS = (160.0, 40.0)  # C of a smooth pipe a little wider than the model says, and of an encrusted one
_LEAST_ROOM = 1.1  # the factor that is allowed either way, even if the model's own C is at or beyond those
_KNEE = 0.75  # the share of a limit, in logarithms, from which a factor is held back
_C_POWER = -1.852  # of C in the resistance
# The largest standard deviation that the readings may ask for, as a multiple of the expected one.
_MOST_STD = {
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
_MOST_STD_OF_SHARES = {"class demand": 4.0, "class steady": 10.0}


def ceilings(moves_demand: bool) -> dict[str, float]:
    """The highest scale of each source of errors that has one."""
    most = _MOST_STD if moves_demand else _MOST_STD | _MOST_STD_OF_SHARES
    return {name: float(2 * np.log(ratio)) for name, ratio in most.items()}


def resistance_limits(model: Model) -> tuple[Array, Array]:
    """The lowest and the highest log factor on each link's resistance."""
    low, high = np.log(_FACTORS)[:, None] * np.ones(len(model.links.id))
    if model.options.head_loss == "hazen-williams":
        roughness = np.where(model.links.is_pipe, model.links.roughness, np.mean(_HAZEN_WILLIAMS))
        smooth, rough = _C_POWER * np.log(np.array(_HAZEN_WILLIAMS)[:, None] / roughness)
        low, high = smooth.clip(low, -np.log(_LEAST_ROOM)), rough.clip(np.log(_LEAST_ROOM), high)
    return low, high


def saturated(values: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """`values` as they are up to most of a limit, and from there bent smoothly toward it. Also the derivatives.

    Clipping would hide from the fit that a pipe at its limit can explain no more.
    """
    limit = np.where(values > 0, high, low)
    beyond = np.maximum(values / limit - _KNEE, 0) / (1 - _KNEE)
    return np.where(beyond > 0, limit * (1 - (1 - _KNEE) / (1 + beyond)), values), (1 + beyond) ** -2.0
