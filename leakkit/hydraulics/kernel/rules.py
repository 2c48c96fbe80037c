"""Rule-based controls, as EPANET checks them between two solutions (rules.c)."""

import math
from typing import Any

from leakkit._types import Array
from leakkit.epanet.model import DAY
from leakkit.hydraulics.kernel import lanes, tables
from leakkit.hydraulics.kernel.lanes import Lanes, any_lane, get, inline, no_lane, put, routine, where
from leakkit.hydraulics.kernel.statuses import modulo, set_device
from leakkit.hydraulics.kernel.tables import DEVICE_ROWS, ORDERED, Constants, Elements, Rows, RunTables

_NO_FLOW = 1e-6 * tables.CFS  # TINY in EPANET


@routine
def check_rules(
    work: Array,
    at: Rows,
    constants: Constants,
    elements: Elements,
    run_tables: RunTables,
    seconds: Lanes,
    is_due: Lanes,
) -> Lanes:
    """Check the rules after a step of `seconds`, and act. Return the lanes in which an action changed a link.

    Each device's row ORDERED takes the number of the action that wins on it.
    """
    lanes.never_inline()
    for row in range(at.rules, at.edge_flow):
        put(work, row, 1.0)
    group = no_lane()
    for premise in run_tables.premises:
        group |= _holds(work, premise, constants.start_clock, seconds)
        if premise.ends_group:
            put(work, at.rules + premise.rule, where(group, get(work, at.rules + premise.rule), 0.0))
            group = no_lane()
    actions, acted = run_tables.actions, no_lane()
    for action in actions:
        put(work, at.devices + DEVICE_ROWS * action.device + ORDERED, -1.0)
    for number in range(len(actions)):
        action, row = actions[number], at.devices + DEVICE_ROWS * actions[number].device + ORDERED
        put(work, row, where(get(work, at.rules + action.rule) == 1.0 - action.is_else, number, get(work, row)))
    for number in range(len(actions)):
        action, index = actions[number], actions[number].device
        is_shut = get(work, at.status + index) <= tables.CLOSED
        if abs(action.setting) < math.inf and action.tolerance:
            acts = abs(get(work, at.setting + index) - action.setting) > action.tolerance
        else:
            acts = is_shut if action.setting > 0 else ~is_shut
        acts &= is_due & (get(work, at.devices + DEVICE_ROWS * index + ORDERED) == number)
        if any_lane(acts):
            wanted = lanes.broadcast(action.setting)
            set_device(work, at, index, elements.devices[index], elements.segments, constants.slope_unit, wanted, acts)
            acted |= acts
    return acted


@inline
def _holds(work: Array, premise: Any, start_clock: int, seconds: Lanes) -> Lanes:
    """Whether a premise holds. A quantity that does not exist is NaN, which is neither in a range nor outside it."""
    kind, value = premise.kind, get(work, premise.row) + premise.offset
    if kind == tables.MAGNITUDE:
        value = abs(value)
    elif kind == tables.SETTING:
        value = where(abs(value) < math.inf, value, math.nan)
    elif kind == tables.SPEED:
        value = lanes.at_least(value, 0.0)
    elif kind == tables.STATE:
        value = where(value <= tables.CLOSED, tables.CLOSED, where(value == tables.ACTIVE, value, tables.OPEN))
    elif kind == tables.FILL_TIME or kind == tables.DRAIN_TIME:
        inflow = get(work, premise.inflow)
        value = where(inflow > _NO_FLOW if kind == tables.FILL_TIME else inflow < -_NO_FLOW, -value / inflow, math.nan)
    elif kind == tables.TIME_OF_DAY:
        value = modulo(value + start_clock, DAY)
    elif kind == tables.MOMENT or kind == tables.MOMENT_OF_DAY:  # the time since then, in steps
        value = (value if kind == tables.MOMENT else modulo(value + start_clock, DAY)) / (seconds - 0.5)
    if premise.is_outside:
        return (value < premise.low) | (value > premise.high)
    return (value >= premise.low) & (value <= premise.high)
