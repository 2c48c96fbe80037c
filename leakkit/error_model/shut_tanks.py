"""Whether a tank that is nearly full or empty has shut; docs/bayes.md, section 1.

Its level gauge is some centimetres out, so it cannot tell. The pressures can: they change by metres when a tank shuts.
"""

from itertools import product

import numpy as np
from scipy import special, stats

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions
from leakkit.error_model.fit import Fit
from leakkit.error_model.scales import INPUTS
from leakkit.error_model.states import states_needed
from leakkit.network.tanks import Tanks

_MAX_ROUNDS, _SETTLED_SHARE = 3, 0.02  # a budget of time: the rounds end once fewer of the rows change
_OFFSET = INPUTS["head"][1]
_REACH = 4 * _OFFSET  # m from a limit, within which the level leaves doubt
# What a gauge may read at the limit (m inside it), its noise (m), and the share of the near rows that are at the limit.
_PLATEAUS, _NOISES, _SHARES = np.linspace(-3, 3, 61) * _OFFSET, np.geomspace(0.005, 0.1, 7), np.linspace(0, 0.95, 20)
# Our estimates:
_LEAST_CHANCE = 0.0025  # that a level alone leaves to either answer
_STRAY_DENSITY = 1e-3  # per m, of levels that are neither


def with_shut_tanks(conditions: Conditions, suspect: Array) -> Conditions:
    """`conditions`, with each tank near a limit shut or open as its level and the row's other readings show."""
    if not len(conditions):
        return conditions
    near, prior = _by_levels(conditions)
    first = np.where(near != 0, near * (prior > 0), conditions.at_limit)
    if (first != conditions.at_limit).any(axis=1).mean() < _SETTLED_SHARE:
        return conditions.with_limits(conditions.at_limit) if conditions.at_limit.any() else conditions
    conditions = conditions.with_limits(first)
    for _ in range(_MAX_ROUNDS):
        fit = Fit(conditions, suspect, most_states=states_needed(conditions))
        fit.settle()
        fit.approach()
        before, at_limit = conditions.at_limit, conditions.at_limit.copy()
        for tank in np.flatnonzero(near.any(axis=0)):
            rows, other = np.flatnonzero(near[:, tank]), before.copy()
            other[rows, tank] = near[rows, tank] - before[rows, tank]
            by_level = np.where(other, prior, -prior)[rows, tank]
            rows = rows[fit.log_odds_of(conditions.with_limits(other), rows) + by_level > 0]
            at_limit[rows, tank] = other[rows, tank]
        conditions = conditions.with_limits(at_limit)
        if (at_limit != before).any(axis=1).mean() < _SETTLED_SHARE:
            break
    return conditions


def _by_levels(conditions: Conditions) -> tuple[Array, Array]:
    """Rows × fixed nodes: 1 where a measured level is near full and -1 near empty, and the log odds that it is so."""
    model = conditions.net.model
    tanks, count = Tanks(model), len(model.nodes.id) - model.n_junctions
    head = conditions.points.inputs[:, :count]
    inside = np.minimum(tanks.highest - head, head - tanks.lowest)
    near = np.where(tanks.highest - head == inside, 1 * ~model.nodes.can_overflow[model.n_junctions :], -1)
    near *= (inside < _REACH) & tanks.is_tank & ~conditions.unknown[:, :count]
    log_odds = np.zeros(near.shape)
    for tank, side in product(range(count), (1, -1)):
        if (rows := near[:, tank] == side).any():
            log_odds[rows, tank] = plateau_log_odds(inside[rows, tank])
    return near, log_odds


def plateau_log_odds(inside: Array) -> Array:
    """The log odds that each level, in m inside a limit, is what the gauge reads at that limit.

    A tank that has shut stays at one level, and one that has not passes all levels alike. The odds are averaged over
    where that plateau is, how noisy, and how large a share of the rows.
    """
    steps, at, counts = np.unique(np.round(inside / _NOISES[0]), return_inverse=True, return_counts=True)
    share, plateau, noise, level = np.ix_(_SHARES, _PLATEAUS, _NOISES, steps * _NOISES[0])
    shut = share * stats.norm.pdf(level, plateau, noise)
    passing = (1 - share) * stats.norm.cdf(level, plateau, noise) / (_REACH - plateau) + _STRAY_DENSITY
    weight = special.softmax(np.log(shut + passing) @ counts + stats.norm.logpdf(plateau[..., 0], 0, _OFFSET))
    chance = np.tensordot(weight, shut / (shut + passing), 3)
    # A level beyond every plateau is at the limit, however stray.
    chance[level.ravel() < _PLATEAUS[0]] = 1
    return special.logit(chance.clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE))[at]
