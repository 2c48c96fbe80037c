"""Drawing a town that still supplies its customers, as no utility would live with one that does not."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.epanet.model import WEEK
from leakkit.errors import HydraulicError
from leakkit.hydraulics.engine import Engine
from leakkit.hydraulics.stepping import steps
from leakkit.network import Network
from leakkit.simulation.mismatch import Mismatch
from leakkit.simulation.model_day import model_day, with_step
from leakkit.simulation.town import Town

# All of these are our choices.
_TRIAL_STEP = 3600  # s
_TRIAL_DEMAND_FACTOR = 1.05  # times the town's own, to leave room for a new leak and for wandering demand
_EMPTY_TANK_MARGIN = 0.01  # m above a tank's lowest level
_AGEING_SHARES = (1, 1, 1, 1, 0.75, 0.75, 0.5, 0.5, 0.25, 0)  # of the stated ageing, in each draw
_REDRAWN_ERRORS = ("ageing", "shut_valves", "throttled_valves", "old_leaks")
_DEMAND_VARIATIONS = ("demand_cv", "town_cv", "daily_cv", "season", "district_cv", "slow_cv")


def viable_town(net: Network, mismatch: Mismatch, seed: int | tuple[int, ...], excluded: Sequence[int] = ()) -> Town:
    """Draw the ageing, valves and old leaks until the town supplies its customers for a trial week.

    If no draw passes, the last is kept. The trial has no new leaks, changes or varying demand, so that the town does
    not depend on those, or on the period that is simulated.
    """
    if not any(getattr(mismatch, name) for name in _REDRAWN_ERRORS):
        return Town(net, mismatch, seed, excluded)
    steady = replace(mismatch, **dict.fromkeys(_DEMAND_VARIATIONS, 0))
    allowed = None
    for draw, share in enumerate(_AGEING_SHARES):
        ageing = round(share * mismatch.ageing, 12) if share < 1 else mismatch.ageing
        hours = _hours_without_supply(net, Town(net, replace(steady, ageing=ageing), seed, excluded, draw))
        if hours.any() and allowed is None:  # a failure that the town has even without these errors is allowed
            baseline = replace(steady, **dict.fromkeys(_REDRAWN_ERRORS, 0))
            allowed = 2 * _hours_without_supply(net, Town(net, baseline, seed, excluded))
        if allowed is None or (hours <= allowed).all():
            break
    return Town(net, replace(mismatch, ageing=ageing), seed, excluded, draw)


def _hours_without_supply(net: Network, town: Town) -> Array:
    """For each node, the hours of a week in which its tank is empty or its customers have no pressure."""
    nodes, hourly, times = net.model.nodes, with_step(net, _TRIAL_STEP), np.arange(0, WEEK, _TRIAL_STEP)
    lowest = np.where(nodes.kind == "tank", nodes.elevation + nodes.min_level + _EMPTY_TANK_MARGIN, -np.inf)
    served = np.flatnonzero(model_day(net).demand)
    lowest[served] = nodes.elevation[served]
    clock = pd.to_datetime(times + net.model.times.start_clock, unit="s")
    demand, engine = town.demands(clock, 0, _TRIAL_STEP), Engine(hourly, reusable=False)
    town.add_throttles_and_old_leaks(engine.session)
    with suppress(HydraulicError):
        run = steps(
            hourly, times, town.scenario(0), demand=lambda time: _TRIAL_DEMAND_FACTOR * demand(time), engine=engine
        )
        return sum((solution.head < lowest for solution in run), np.zeros(len(lowest)))
    return np.full(len(lowest), np.inf)
