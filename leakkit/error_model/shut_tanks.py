"""Whether a tank that is nearly full or empty has shut.

Its level gauge is some centimetres out, so it cannot tell. The pressures can: they change by metres when a tank shuts.
"""

from itertools import product

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions
from leakkit.error_model.fit import Fit
from leakkit.error_model.scales import INPUTS
from leakkit.error_model.states import states_needed
from leakkit.network.tanks import Tanks

_MAX_ROUNDS, _SETTLED_SHARE = 3, 0.02  # a budget of time: the rounds end once fewer of the rows change
_LEVEL_OFFSET_STD = INPUTS["head"][1]  # m, the expected error of a level gauge
_DOUBTFUL_MARGIN = 4 * _LEVEL_OFFSET_STD  # m from a limit, within which the level leaves doubt
_PLATEAUS = (
    np.linspace(-3, 3, 61) * _LEVEL_OFFSET_STD
)  # m short of the limit that a gauge may show once its tank has shut
_NOISE_STDS = np.geomspace(0.005, 0.1, 7)  # m, that the gauge may have
_SHUT_SHARES = np.linspace(0, 0.95, 20)  # of the rows near the limit, in which the tank may be shut
# Our estimates:
_MIN_PROBABILITY = 0.0025  # that a level alone leaves to either answer
_STRAY_DENSITY = 1e-3  # per m, of levels that are neither


def with_shut_tanks(conditions: Conditions, suspect: Array) -> Conditions:
    """`conditions`, with each tank near a limit shut or open as its level and the row's other readings show.

    See equation 14 in docs/methods/conditioning.md.
    """
    near, prior = _level_log_odds(conditions)
    guess = np.where(near != 0, near * (prior > 0), conditions.at_limit)
    if (guess != conditions.at_limit).any(axis=1).mean() < _SETTLED_SHARE:
        # The levels leave no doubt, but a pump may still run against a shut tank.
        return conditions.with_limits(conditions.at_limit) if conditions.at_limit.any() else conditions
    conditions = conditions.with_limits(guess)
    for _ in range(_MAX_ROUNDS):
        fit = Fit(conditions, suspect, most_states=states_needed(conditions))
        fit.initialise()
        fit.refine_pipes()
        before, at_limit = conditions.at_limit, conditions.at_limit.copy()
        for tank in np.flatnonzero(near.any(axis=0)):
            rows, flipped = np.flatnonzero(near[:, tank]), before.copy()
            flipped[rows, tank] = near[rows, tank] - before[rows, tank]  # shut if it was open, and open if shut
            by_level = np.where(flipped, prior, -prior)[rows, tank]
            rows = rows[fit.log_likelihood_ratio(conditions.with_limits(flipped), rows) + by_level > 0]
            at_limit[rows, tank] = flipped[rows, tank]
        conditions = conditions.with_limits(at_limit)
        if (at_limit != before).any(axis=1).mean() < _SETTLED_SHARE:
            break
    return conditions


def _level_log_odds(conditions: Conditions) -> tuple[Array, Array]:
    """Rows × fixed nodes: 1 where a measured level is near full and -1 near empty, and the log odds that it is so."""
    model = conditions.net.model
    tanks, count = Tanks(model), len(model.nodes.id) - model.n_junctions
    head = conditions.points.inputs[:, :count]
    margin = np.minimum(tanks.highest - head, head - tanks.lowest)
    near = np.where(tanks.highest - head == margin, 1 * ~model.nodes.can_overflow[model.n_junctions :], -1)
    near *= (margin < _DOUBTFUL_MARGIN) & tanks.is_tank & ~conditions.unknown[:, :count]
    log_odds = np.zeros(near.shape)
    for tank, side in product(range(count), (1, -1)):
        if (rows := near[:, tank] == side).any():
            log_odds[rows, tank] = plateau_log_odds(margin[rows, tank])
    return near, log_odds


def plateau_log_odds(margin: Array) -> Array:
    """The log odds that a tank has shut, for each `margin`: the metres that its gauge shows it short of a limit.

    A tank that has shut stays at one level, and one that has not passes all levels alike. The odds are averaged over
    where that plateau is, how noisy, and how large a share of the rows.

    See equations 12 and 13 in docs/methods/conditioning.md.
    """
    steps, at, counts = np.unique(np.round(margin / _NOISE_STDS[0]), return_inverse=True, return_counts=True)
    share, plateau, noise, level = np.ix_(_SHUT_SHARES, _PLATEAUS, _NOISE_STDS, steps * _NOISE_STDS[0])
    deviations = (level - plateau) / noise
    shut = share * np.exp(-0.5 * deviations**2) / (np.sqrt(2 * np.pi) * noise)
    passing = (1 - share) * special.ndtr(deviations) / (_DOUBTFUL_MARGIN - plateau) + _STRAY_DENSITY
    weight = special.softmax(np.log(shut + passing) @ counts - 0.5 * (plateau[..., 0] / _LEVEL_OFFSET_STD) ** 2)
    chance = np.tensordot(weight, shut / (shut + passing), 3)
    # A level beyond every plateau is at the limit, however stray.
    chance[level.ravel() < _PLATEAUS[0]] = 1
    return special.logit(chance.clip(_MIN_PROBABILITY, 1 - _MIN_PROBABILITY))[at]
