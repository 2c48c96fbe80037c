"""What controls and rules tell one link to do, when it may be uncertain whether their conditions hold.

EPANET applies no rule to a single row of readings, so `conditioning` does that with the logic here.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import CLOSED, DAY, OPEN, Control, Model, Premise

# For each of some moments: whether a condition may be true, and whether it may be false. Both, if it is not known.
Truth = tuple[Array, Array]
TIMES = ("time", "clocktime")
_CONTROL_PREMISES = {
    "timer": ("time", "="),
    "clock": ("clocktime", "="),
    "below": ("head", "<="),
    "above": ("head", ">="),
}
_COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}


@dataclass(frozen=True)
class Order:
    """A control, or the part of a rule that concerns one link. It holds when some premise of every group does."""

    groups: tuple[tuple[Premise, ...], ...]
    then: float | None
    otherwise: float | None = None
    is_rule: bool = False
    opened: float = OPEN  # what opening the link gives: for a pump, a speed of 1

    @property
    def premises(self) -> list[Premise]:
        return [premise for group in self.groups for premise in group]

    @property
    def is_timed(self) -> bool:
        """Whether time alone decides it."""
        return all(premise.variable in TIMES for premise in self.premises)

    def truth(self, truth_of: Callable[[Premise], Truth]) -> Truth:
        """Whether its conditions hold, from whether each premise does."""
        groups = [np.array([truth_of(premise) for premise in group]) for group in self.groups]
        may_hold = np.all([group[:, 0].any(axis=0) for group in groups], axis=0)
        may_fail = np.any([group[:, 1].all(axis=0) for group in groups], axis=0)
        return may_hold, may_fail

    def carried_out(self, setting: float, before: float) -> float:
        """The link's setting once it has been told to take `setting`, if it had `before`.

        A rule that opens a link leaves it at its speed or setting unless it is closed, as in EPANET's rules.c.
        """
        if setting != OPEN:
            return setting
        return before if self.is_rule and before != CLOSED else self.opened


def orders_by_link(model: Model) -> dict[int, list[Order]]:
    """Each link's orders. Of those that act at one moment, the first counts.

    EPANET carries out the rule of the highest priority, the earliest among equals, and then each control in turn.
    """
    orders: dict[int, list[Order]] = {}
    for control in reversed(model.controls):
        orders.setdefault(control.link, []).append(_of_control(control))
    for rule in sorted(model.rules, key=lambda rule: -rule.priority):
        then, otherwise = dict(reversed(rule.then)), dict(reversed(rule.otherwise))
        for link in then | otherwise:
            orders.setdefault(link, []).append(Order(rule.groups, then.get(link), otherwise.get(link), is_rule=True))
    for pump in (link for link in orders if model.links.kind[link] == "pump"):
        orders[pump] = [replace(order, opened=1.0) for order in orders[pump]]
    return orders


def outcomes(orders: Sequence[Order], truths: Sequence[Sequence[bool]], before: frozenset[float]) -> frozenset[float]:
    """The settings that a link may have after one moment, from those `before`. `truths` has each order's `Truth`."""
    after: set[float] = set()
    for order, truth in zip(orders, truths, strict=True):
        given = [setting for setting, may in zip((order.then, order.otherwise), truth, strict=True) if may]
        after |= {order.carried_out(one, old) for one in given if one is not None for old in before}
        if None not in given:
            return frozenset(after)
    return before | after


def time_truth(model: Model, premise: Premise, time: Array, since: Array) -> Truth:
    """Whether a premise on time holds at each `time`. One that names a moment does if that came after `since`."""
    start, cycle = (model.times.start_clock, DAY) if premise.variable == "clocktime" else (0, model.period or np.inf)
    now, value = (time + start) % cycle if cycle < np.inf else time, float(premise.value)
    if premise.relation in _COMPARISONS:
        holds = _COMPARISONS[premise.relation](now, value)
    else:
        ago = now - value + np.where(now < value, cycle, 0)
        has_passed = (value < cycle) & (ago < time - since)
        holds = has_passed == (premise.relation == "=")
    return holds, ~holds


def range_truth(premise: Premise, low: Array, high: Array) -> Truth:
    """Whether a premise holds of a value that lies from `low` to `high`. NaN stands for any value."""
    low, high, value = np.nan_to_num(low, nan=-np.inf), np.nan_to_num(high, nan=np.inf), float(premise.value)
    if compare := _COMPARISONS.get(premise.relation):
        return compare(low, value) | compare(high, value), ~(compare(low, value) & compare(high, value))
    at_low, at_high = np.isclose(low, value), np.isclose(high, value)
    may_equal, may_differ = at_low | at_high | ((low < value) & (value < high)), ~(at_low & at_high)
    return (may_equal, may_differ) if premise.relation == "=" else (may_differ, may_equal)


def _of_control(control: Control) -> Order:
    premise = Premise(control.node, -1, *_CONTROL_PREMISES[control.kind], control.trigger)
    return Order(((premise,),), control.setting)
