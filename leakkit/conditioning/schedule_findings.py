"""Findings of the kind "schedule": where neither the model nor the readings say how the network was run."""

from collections.abc import Iterator

from leakkit._checks import first_few
from leakkit.conditioning.boundaries import imposed_links
from leakkit.conditioning.causes import Finding
from leakkit.conditioning.operation import Operation
from leakkit.conditioning.outlets import outlet_sensors
from leakkit.conditioning.readings import Readings
from leakkit.epanet.model import DAY, Model
from leakkit.network.orders import orders_by_link
from leakkit.network.schedule import timer_links

_LEAST_SHARE = 0.1  # of rows that are worth a warning, as the first few seldom say what came before. Our estimate


def schedule_findings(readings: Readings, operation: Operation, *, has_origin: bool) -> list[Finding]:
    calendar = [] if has_origin else _undated_cycles(readings.net.model, operation)
    return [*calendar, *_undetermined_links(readings, operation)]


def _undated_cycles(model: Model, operation: Operation) -> Iterator[Finding]:
    """Cycles and events that a date does not place, unless the user says when the model's time began."""
    remedy = "--pattern-origin (origin=) says when the model's time 0 was."
    seconds = {model.pattern_ids[at]: len(model.cycles[at]) * model.times.pattern_step for at in model.varying_patterns}
    if slipping := [name for name, cycle in seconds.items() if DAY % cycle and cycle % DAY]:
        text = (
            f"The pattern {first_few(slipping)} lasts {seconds[slipping[0]] / 3600:g} hours, so it slips against the "
            "clock."
        )
        yield Finding("schedule", f"{text} Make it whole days. Otherwise {remedy}", tuple(slipping))
    once = [model.links.id[link] for link in timer_links(model) if not model.period and link not in operation.settings]
    if once:
        text = (
            f"The model operates {first_few(once)} at times from its start (AT TIME) that do not repeat by the day or "
            "week."
        )
        yield Finding(
            "schedule", f"{text} They are counted from the Monday before the first row; {remedy}", tuple(once)
        )


def _undetermined_links(readings: Readings, operation: Operation) -> Iterator[Finding]:
    net, orders = readings.net, orders_by_link(readings.net.model)
    imposed, outlets = imposed_links(readings, operation), outlet_sensors(readings)
    for link, ruled in operation.switching.items():
        # Next to a switch the row is left out, or its setting is fitted. That loses little.
        rows = ~ruled.is_sure & (~ruled.is_near | bool(ruled.unmeasured))
        is_setting = bool(ruled.is_working[rows].all())
        if is_setting:
            is_known = ("setting", link) in readings.sensors or ("setting", link) in outlets
        else:
            # The flow of a pump that a tank's level switches is fitted in each row, and a note says so.
            is_known = link in operation.settings or (link in imposed and not any(one.is_rule for one in orders[link]))
        if rows.mean() < _LEAST_SHARE or is_known:
            continue
        name, missing = net.link_ids[link], first_few(ruled.unmeasured)
        cause = (
            f"they ask for {missing}, which is not measured" if missing else "the readings do not show when they acted"
        )
        if is_setting:
            done = f"Its setting is estimated there. Log setting:{name}, or the pressure at its outlet."
        else:
            how = "Its flow is estimated" if link in imposed else "It is taken to have had its likeliest status"
            done = f"{how} there. Log status:{name} or its flow."
        text = f"The model's rules and controls do not settle {name} in {rows.mean():.0%} of the rows: {cause}."
        yield Finding("schedule", f"{text} {done}", (name,))
