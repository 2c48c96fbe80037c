"""Extended-period runs: tanks and controls, timed to the second as EPANET times them (hydraul.c)."""

import math

from leakkit._types import Array
from leakkit.hydraulics.kernel import lanes, tables
from leakkit.hydraulics.kernel.device_loss import line_at
from leakkit.hydraulics.kernel.lanes import Lanes, any_lane, at_most, get, inline, no_lane, put, routine, where
from leakkit.hydraulics.kernel.newton import balance
from leakkit.hydraulics.kernel.rules import check_rules
from leakkit.hydraulics.kernel.snapshots import fill_inflows, fill_network, prepare, read_pipes
from leakkit.hydraulics.kernel.statuses import apply_controls, modulo, seconds_until
from leakkit.hydraulics.kernel.tables import HORIZON, NOW, STOP, Constants, Elements, Graph, Rows, RunTables
from leakkit.hydraulics.kernel.transfer import next_lanes, read_table, write_outcome, write_table

_NO_FLOW = 1e-6 * tables.CFS  # QZERO in EPANET


def advance(
    work: Array,
    at: Rows,
    constants: Constants,
    graph: Graph,
    elements: Elements,
    run_tables: RunTables,
    demand: Array,
    roughness: Array,
    diameter: Array,
    inputs: Array,
    lines: Array,
    outputs: Array,
    state: Array,
    details: Array,
    is_solved: Array,
) -> None:
    """Step each run until its clock reaches HORIZON, but never past STOP.

    Run s has line `lines[s]` of `state`, which is a start table that ends with the time, and is brought up to date. A
    run that finds no solution stays at that time. `details` are of the first step's solution. If `max_steps` is 0, the
    start counts as the solution.
    """
    for first in range(0, len(lines), tables.LANES):
        scenario, line = next_lanes(work, lines, first, True), next_lanes(work, lines, first, False)
        read_pipes(work, at, constants, graph.pipes, elements.fit_flows, roughness, diameter, scenario, first == 0)
        read_table(work, at.outflow, demand, scenario)
        read_table(work, at.clock, inputs, scenario)
        read_table(work, at.edge_flow, state, line)
        is_finite = prepare(work, at, constants, graph, elements)
        _set_levels(work, at, constants.junctions, run_tables.tanks, run_tables.segments)
        is_running, has_failed, is_first = is_finite, ~is_finite, True
        while is_first or any_lane(is_running):
            if constants.max_steps:
                apply_controls(work, at, constants, elements, is_running)
            is_balanced = balance(work, at, constants, graph, elements, is_running)
            if constants.max_steps:
                has_failed, is_running = has_failed | (is_running & ~is_balanced), is_balanced
            fill_inflows(work, at, graph, elements.devices)
            if run_tables.reads_network or (is_first and details.shape[1]):
                fill_network(work, at, constants, graph, elements)
            if is_first:
                write_table(work, outputs, state.shape[1], details, scenario)
            _step(work, at, constants, elements, run_tables, is_running)
            is_running, is_first = is_running & (get(work, at.clock + NOW) < get(work, at.clock + HORIZON)), False
        write_outcome(is_solved, first, ~has_failed)
        write_table(work, outputs, 0, state, line)


@routine
def _step(
    work: Array, at: Rows, constants: Constants, elements: Elements, run_tables: RunTables, is_due: Lanes
) -> None:
    """Move on to the next event, or to the first rule that acts before it."""
    for tank in run_tables.tanks:
        inflow = get(work, at.outflow + constants.junctions + tank.index)
        put(work, at.inflow + tank.index, where(is_due, inflow, get(work, at.inflow + tank.index)))
    now = get(work, at.clock + NOW)
    end = now + _next_event(work, at, constants, elements, run_tables, now)
    while any_lane(is_due):
        seconds = end - now
        if run_tables.rule_step:
            seconds = at_most(seconds, run_tables.rule_step - modulo(now, run_tables.rule_step))
        now = where(is_due, now + seconds, now)
        put(work, at.clock + NOW, now)
        _fill_tanks(work, at, run_tables.tanks, seconds, is_due)
        _set_levels(work, at, constants.junctions, run_tables.tanks, run_tables.segments)
        acted = no_lane()
        if run_tables.rule_step:
            acted = check_rules(work, at, constants, elements, run_tables, seconds, is_due)
        is_due &= ~acted & (now < end)


@inline
def _next_event(
    work: Array, at: Rows, constants: Constants, elements: Elements, run_tables: RunTables, now: Lanes
) -> Lanes:
    """The seconds until the next event; equation 27 in docs/methods/solver.md.

    An event is a hydraulic, pattern or report step, a tank that becomes full or empty, or a control that acts.
    """
    seconds = at_most(get(work, at.clock + STOP) - now, run_tables.step)
    shifted = now + run_tables.pattern_start  # EPANET does not shift it back
    seconds = _sooner(seconds, shifted - modulo(shifted, run_tables.pattern_step) + run_tables.pattern_step - now)
    seconds = _sooner(seconds, run_tables.report_step - modulo(now, run_tables.report_step))
    for tank in run_tables.tanks:
        inflow = get(work, at.inflow + tank.index)
        room = where(inflow > 0.0, tank.most, tank.least) - get(work, at.volume + tank.index)
        seconds = _sooner(seconds, where(abs(inflow) > _NO_FLOW, room / inflow, math.inf))
    for control in elements.controls:
        if control.kind >= tables.TIMER:
            wait = seconds_until(control, now, constants.start_clock)
        else:
            inflow = get(work, control.slack)
            is_towards = inflow > _NO_FLOW if control.kind == tables.ABOVE else inflow < -_NO_FLOW
            wait = where(is_towards, (control.trigger - get(work, control.row)) / inflow, math.inf)
        is_done = get(work, at.setting + control.device) == control.setting
        is_done &= get(work, at.status + control.device) == control.status
        seconds = _sooner(seconds, where(is_done, math.inf, wait))
    return seconds


@inline
def _sooner(seconds: Lanes, wait: Lanes) -> Lanes:
    """`wait` in whole seconds where that is positive and less than `seconds`, and otherwise `seconds`."""
    wait = lanes.floor(wait + 0.5)
    return where((wait > 0.0) & (wait < seconds), wait, seconds)


@inline
def _fill_tanks(work: Array, at: Rows, tanks: Array, seconds: Lanes, is_due: Lanes) -> None:
    """Move each tank's volume on by its inflow; equation 26 in docs/methods/solver.md."""
    for tank in tanks:
        volume, inflow = get(work, at.volume + tank.index), get(work, at.inflow + tank.index)
        moved = volume + inflow * seconds
        moved = where(moved + inflow >= tank.most, tank.most, where(moved - inflow <= tank.least, tank.least, moved))
        put(work, at.volume + tank.index, where(is_due & (abs(inflow) > _NO_FLOW), moved, volume))


@routine
def _set_levels(work: Array, at: Rows, junctions: int, tanks: Array, segments: Array) -> None:
    for tank in tanks:
        volume = get(work, at.volume + tank.index)
        intercept, slope = line_at(segments, tank.first, tank.last, volume)
        head = where(volume >= tank.most, tank.highest, intercept + slope * volume)
        put(work, at.head + junctions + tank.index, where(volume == tank.least, tank.lowest, head))
