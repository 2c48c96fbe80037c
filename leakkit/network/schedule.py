"""A model as it is run day after day.

EPANET runs a model once, from time 0. Readings have dates and no first day, so patterns and timed operations must
repeat before the model can be compared with them.
"""

import math
import weakref
from dataclasses import replace

import numpy as np

from leakkit._checks import first_few
from leakkit._types import Array
from leakkit.epanet.model import DAY, WEEK, Model, Schedule
from leakkit.network.network import Network
from leakkit.network.orders import Order, orders_by_link, time_truth

_PERIODS = {DAY: "day", WEEK: "week"}
_DATED: weakref.WeakKeyDictionary[Network, Network] = weakref.WeakKeyDictionary()


def dated(net: Network) -> Network:
    """`net` with its patterns and timed operations repeating. Whatever gives a model's time a date works on this."""
    if net.model.schedule is not None:
        return net
    if net not in _DATED:
        schedule = _schedule(net.model)
        if schedule is None:
            return net
        _DATED[net] = replace(net, model=replace(net.model, schedule=schedule))
    return _DATED[net]


def schedule_notes(net: Network) -> tuple[str, ...]:
    """What `dated` has taken the model to mean."""
    return (*pattern_notes(net), *timer_notes(net))


def pattern_notes(net: Network) -> list[str]:
    model = dated(net).model
    cut = [at for at in model.varying_patterns if len(model.cycles[at]) < len(model.patterns[at])]
    if not cut:
        return []
    names, count = first_few(model.pattern_ids[at] for at in cut), len(model.patterns[cut[0]])
    return [
        f"Midnight comes twice in the pattern {names}: {count} values, where {count - 1} fill whole days. The last "
        "value is left out, so that the pattern repeats with the clock."
    ]


def timer_notes(net: Network) -> list[str]:
    model = dated(net).model
    if not model.period:
        return []
    names, every = first_few(model.links.id[link] for link in timer_links(model)), _PERIODS[model.period]
    return [f"The model operates {names} at times from its start (AT TIME). Those are repeated every {every}."]


def timer_links(model: Model) -> list[int]:
    """The links whose controls or rules name a time after the model's start."""
    return sorted(link for link, orders in orders_by_link(model).items() if _times_from_start(orders))


def _schedule(model: Model) -> Schedule | None:
    """How the model repeats, or None if it does so as it is."""
    cycles = tuple(_without_repeated_end(pattern, model.times.pattern_step) for pattern in model.patterns)
    orders = orders_by_link(model)
    last = max((time for own in orders.values() for time in _times_from_start(own)), default=0)
    is_timed = last or any(order.is_timed for own in orders.values() for order in own)
    if not is_timed and all(len(cycles[at]) == len(model.patterns[at]) for at in model.varying_patterns):
        return None
    if not last:
        return _with_timetables(model, Schedule(cycles))
    once = _with_timetables(model, Schedule(cycles, lead=DAY * (math.ceil(last / DAY) + 1)))
    span = DAY * max(round(model.times.duration / DAY), 1)  # a duration often ends a step before or after midnight
    for period in _PERIODS:
        if last <= span and span % period == 0 and (span == period or _repeats(model, once, span, period)):
            return _with_timetables(model, Schedule(cycles, period))
    return once


def _repeats(model: Model, once: Schedule, span: int, period: int) -> bool:
    """Whether a model of `span` seconds gives the same timed orders in each `period`."""
    orders, running = orders_by_link(model), replace(model, schedule=once)
    for link in timer_links(model):
        if not all(order.is_timed for order in orders[link]):
            return False
        times = np.unique(once.timetables[link][0] % period) + np.arange(0, span, period)[:, None]
        settings = running.timetabled(link, times)
        if (settings != settings[0]).any():
            return False
    return True


def _with_timetables(model: Model, schedule: Schedule) -> Schedule:
    orders, repeating = orders_by_link(model), replace(model, schedule=schedule)
    restarted = tuple(
        link
        for link, own in orders.items()
        if schedule.period and all(premise.variable == "time" for order in own for premise in order.premises)
    )
    timed = {link: [order for order in own if order.is_timed] for link, own in orders.items()}
    timetables = {
        link: _timetable(repeating, schedule, link, own, link in restarted) for link, own in timed.items() if own
    }
    return replace(schedule, restarted=restarted, timetables=timetables)


def _without_repeated_end(pattern: Array, step: int) -> Array:
    """The pattern without its last value, if it has one for both ends of a day or week, as many programs write."""
    span = (len(pattern) - 1) * step
    ends_twice = span > 0 and span % DAY == 0 and DAY % step == 0 if step < DAY else span == WEEK
    return pattern[:-1] if ends_twice else pattern


def _times_from_start(orders: list[Order]) -> list[float]:
    """The times after the model's start that `orders` name."""
    return [float(one.value) for order in orders for one in order.premises if one.variable == "time" and one.value]


def _timetable(model: Model, schedule: Schedule, link: int, orders: list[Order], restarts: bool) -> tuple[Array, Array]:
    """The times from which the link has each setting. Unless it `restarts`, the cycle before time 0 carries over."""
    first, end = 0 if restarts else -schedule.cycle, schedule.lead + schedule.cycle
    midnights = np.arange(first, end + DAY, DAY) - model.times.start_clock
    moments = [np.array([first, 0]), midnights]
    for premise in (premise for order in orders for premise in order.premises):
        moments.append(float(premise.value) + (midnights if premise.variable == "clocktime" else np.array([first, 0])))
    times = np.unique(np.concatenate(moments)[:, None] + [0, 1])  # "after 6:00" begins a second later
    times = times[(times >= first) & (times < end)]
    acting, ordered = np.full(len(times), -1), np.full(len(times), np.nan)
    for at, order in reversed(list(enumerate(orders))):
        truth = order.truth(lambda premise: time_truth(model, premise, times, times - 1))
        for setting, acts in zip((order.then, order.otherwise), truth, strict=True):
            if setting is not None:
                acting[acts], ordered[acts] = at, setting
    settings = [float(model.links.setting[link])]
    for at, setting in zip(acting.tolist(), ordered.tolist(), strict=True):
        settings.append(settings[-1] if at < 0 else orders[at].carried_out(setting, settings[-1]))
    return times[times >= 0], np.array(settings[1:])[times >= 0]
