"""Simulated SCADA, from a network that differs from its model by stated amounts."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from leakkit._checks import as_tuple, first_few, flag, warn, whole
from leakkit._progress import tracked
from leakkit._types import Array
from leakkit.epanet.model import DAY
from leakkit.errors import OptionError
from leakkit.hydraulics.engine import Engine
from leakkit.hydraulics.leaks import Leak, LeakSet
from leakkit.hydraulics.scenario import read
from leakkit.hydraulics.snapshot import warn_cut_off
from leakkit.hydraulics.stepping import steps
from leakkit.network import Network, load
from leakkit.network.calendar import Moment, model_seconds
from leakkit.network.schedule import dated
from leakkit.network.sensors import Sensor
from leakkit.scada import Scada
from leakkit.simulation.changes import Change, ChangeSet
from leakkit.simulation.mismatch import Mismatch
from leakkit.simulation.period import Period
from leakkit.simulation.result import Simulation
from leakkit.simulation.sensors import chosen_sensors
from leakkit.simulation.town import Town
from leakkit.simulation.town_engine import TownEngine
from leakkit.simulation.viable_town import viable_town

MONDAY = "2024-01-01"
_MAX_READINGS = 2 * 10**8  # readings, at 8 bytes each: a memory budget


class _Default(float):
    """A default that can be told from the same number given by the caller, so that `rough` replaces only the first."""


_NOISE_M = _Default(Mismatch.noise_m)


def simulate(
    net: Network,
    *,
    sensors: int | Iterable[str] | None = None,
    leaks: Leak | Iterable[Leak] = (),
    start: Moment = MONDAY,
    duration: float = 2 * DAY,
    step: float = 300,
    mean_over: float | None = None,
    seed: int = 0,
    diameter_error: float = Mismatch.diameter_error,
    roughness_error: float = Mismatch.roughness_error,
    demand_error: float = Mismatch.demand_error,
    pattern_error: float = Mismatch.pattern_error,
    demand_cv: float = Mismatch.demand_cv,
    town_cv: float = Mismatch.town_cv,
    daily_cv: float = Mismatch.daily_cv,
    season: float = Mismatch.season,
    noise_m: float = _NOISE_M,
    offset_m: float = Mismatch.offset_m,
    flow_noise: float = Mismatch.flow_noise,
    decimals: int | None = Mismatch.decimals,
    closed: int | Iterable[str] = 0,
    changes: Change | Iterable[Change] = (),
    rough: bool = False,
    height_error_m: float | None = None,
    drift_m: float | None = None,
    temperature_m: float | None = None,
    district_cv: float | None = None,
    slow_cv: float | None = None,
    shape_error: float | None = None,
    ageing: float | None = None,
    prv_offset_m: float | None = None,
    prv_wander_m: float | None = None,
    prv_droop_m: float | None = None,
    old_leaks: float | None = None,
    shut_valves: int | None = None,
    throttled_valves: int | None = None,
) -> Simulation:
    """Run EPANET on a true network that differs from `net`, and report what its sensors would read.

    The default errors of pipes and base demands are BattLeDIM's. A seed gives the same true network and the same
    noise whatever the leaks are.

    Args:
        net: The model.
        sensors: Names such as "n1", "flow:p227" or "demand:n1" (a customer meter). By default every tank level,
            source flow and pump flow, with well-spread pressure sensors; a number says how many of those.
        leaks: The leaks to simulate. Their `start`, `peak` and `end` are in seconds after the first row.
        start: The wall-clock time of the first row. Tanks start at the model's initial levels.
        duration, step: The time covered and the time between readings (s).
        mean_over: Write one row for each period of this many seconds, which holds the mean of its readings.
        seed: Decides the true network and the noise.
        diameter_error, roughness_error, demand_error: Each pipe's diameter and roughness, and each base demand, is
            off by up to this share.
        pattern_error: Each hour of the day of each demand pattern is off by up to this share.
        demand_cv: The coefficient of variation of each junction's demand, drawn anew at each step.
        town_cv: The coefficient of variation of a factor on all demands that wanders over hours.
        daily_cv: The coefficient of variation of a factor on all demands that is drawn for each day.
        season: The share by which demand is higher in July and lower in January.
        noise_m, offset_m: Standard deviations of the noise and the fixed offset of pressures, heads and levels (m).
        flow_noise: The standard deviation of the noise of flow and customer meters, as a share of the reading.
        decimals: The decimal places kept, in m and L/s. None keeps all.
        closed: Pipes that are closed although the model has them open, or how many to close at random.
        changes: Valves, settings, sensors and customers that change at a given time.
        rough: Simulate the rough town. Each of the errors below then has the size in brackets, and `noise_m` is 0.03.
            Without it they are 0. A size that you give is used in either case.
        height_error_m: The standard deviation of the error in a pressure logger's height (0.4).
        drift_m: The standard deviation of the drift of a logger or a tank's gauge after 30 days (0.05).
        temperature_m: The mean amplitude of a pressure logger's daily cycle (0.02).
        district_cv: The coefficient of variation of a district's demand, which wanders for hours (0.05).
        slow_cv: The coefficient of variation of the town's demand, which wanders for days (0.04).
        shape_error: The root mean square of the share by which a district's daily demand pattern is off (0.125).
        ageing: The pipes of each district have lost up to this share of their Hazen-Williams C (0.4).
        prv_offset_m, prv_wander_m: Standard deviations of a PRV's fixed error (0.3) and of its wandering (0.05).
        prv_droop_m: The mean fall of a PRV's outlet pressure from no flow to the model's peak flow (0.25).
        old_leaks: Leaks that run all the time lose about this share of the model's demand, and customers use
            the rest (0.2).
        shut_valves, throttled_valves: How many pipes are shut (2) and nearly shut (2). There are fewer if the network
            has too few pipes whose closure no customer would notice.

    Returns:
        The readings, and the truth behind them.

    Raises:
        OptionError: An argument is out of range, or names no element.
        HydraulicError: The true network has no solution at some time.

    Example:
        >>> leak = leakkit.Leak(pipe="123", flow=0.04, start=86400)
        >>> len(leakkit.simulate(net, leaks=leak, step=3600).scada.readings)
        48
    """
    sizes = {name: value for name, value in locals().items() if name in Mismatch.__dataclass_fields__}
    given = {name: size for name, size in sizes.items() if size is not _NOISE_M and _is_given(name, size)}
    net = load(net)
    mismatch = (Mismatch.rough if flag("rough", rough) else Mismatch)(**given | {"closed": as_tuple(closed)})
    period = Period.checked(start, duration, step, mean_over)
    leaks = LeakSet(net, leaks, anywhere=True).leaks
    for leak in leaks:
        if leak.start >= period.step * period.count:
            raise OptionError(f"The leak at {leak.pipe or leak.junction} starts after the simulation has ended.")
    net = dated(net)
    found, seed = chosen_sensors(net, sensors), whole("seed", seed, 0)
    change_set = ChangeSet(net, changes, found)
    for change in change_set.changes:
        if change.start >= period.step * period.count:
            raise OptionError(f"The change at {change.element} starts after the simulation has ended.")
    town = viable_town(net, mismatch, seed, change_set.operated)
    if town.mismatch != mismatch:
        lowered = f"ageing was lowered from {mismatch.ageing:g} to {town.mismatch.ageing:g}"
        warn(f"{net.name}: {lowered}, as tanks ran empty or customers lost their pressure.")
    return run_town(town, found, leaks, change_set, period, should_warn=True)


def _is_given(name: str, size: Any) -> bool:
    """None stands for the default only where it is the default: `decimals=None` keeps all places."""
    return size is not None or simulate.__kwdefaults__[name] is not None  # type: ignore[index]


def run_town(
    town: Town,
    sensors: list[Sensor],
    leaks: list[Leak],
    change_set: ChangeSet,
    period: Period,
    *,
    engine: Engine | None = None,
    should_warn: bool = False,
) -> Simulation:
    """The work of `simulate`, on checked arguments and a `dated` network. `engine` is used if the town allows."""
    if period.count * (len(sensors) + len(leaks) + 1) > _MAX_READINGS:
        raise OptionError(f"The simulation would hold over {_MAX_READINGS:,} readings. Give a longer step.")
    net, mismatch, clock, model = town.net, town.mismatch, period.clock, town.net.model
    times = model_seconds(net, clock)
    placed = LeakSet(net, [_shifted_leak(leak, times[0]) for leak in leaks], anywhere=True)
    town_demand = town.demands(clock, times[0], period.step)

    def demand(time: float) -> Array:
        return town_demand(time) + change_set.new_demand(time - times[0], period.start)

    if change_set.changes or mismatch.alters_hydraulics:
        engine = TownEngine(town, change_set, times[0], period.count, period.step)
    first = town.scenario(times[0], change_set.shut_at_first)
    exact, lost = np.empty((period.count, len(sensors))), np.empty((period.count, len(leaks)))
    cut_off, is_negative = np.zeros(len(net.node_ids), dtype=bool), np.zeros(len(net.node_ids), dtype=bool)
    old_flows, stops = np.zeros(len(town.old_leaks.pipes)), [times[0] + change.start for change in change_set.changes]
    run = steps(net, times, first, leaks=placed, demand=demand, engine=engine, stops_at=stops)
    for row, solution in tracked("Simulating", enumerate(run), period.count):
        exact[row], lost[row] = read(model, solution, sensors), solution.leak_flow
        old_flows += town.old_leaks.flows(solution.head) / period.count
        cut_off |= solution.cut_off
        is_negative |= (
            (solution.head < model.nodes.elevation) & (solution.outflow > 0) & (model.nodes.kind == "junction")
        )
    if should_warn:
        warn_cut_off(net, cut_off)
        if (is_negative := is_negative & ~cut_off).any():
            warn(f"{net.name}: the simulated pressure falls below zero at {first_few(net.node_ids[is_negative])}.")
    rows = clock[:: period.per_row]
    measured = town.measured(exact, sensors, clock, period.step)
    change_set.add_jumps(measured, period.step)
    readings = town.rounded(period.means(measured), sensors)
    scada = Scada.from_si(pd.DataFrame(readings, rows, [sensor.label for sensor in sensors]), net)
    settings = {name: value for name, value in asdict(mismatch).items() if name != "closed"}
    pipes = net.link_ids.rename("pipe")
    return Simulation(
        scada,
        _leak_table(leaks, lost, period),
        pd.DataFrame(period.means(lost), scada.readings.index, placed.names),
        tuple(pipes[list(first.held)]),
        pd.Series({"seed": town.seed, **settings}, dtype=object),
        pd.Series(town.throttling, pipes, name="loss_coefficient")[town.throttling > 0],
        pd.Series(old_flows, pipes[town.old_leaks.pipes], name="flow").sort_values(ascending=False),
        change_set.table(period.start),
    )


def _shifted_leak(leak: Leak, by: float) -> Leak:
    peak, end = (None if time is None else time + by for time in (leak.peak, leak.end))
    return replace(leak, start=leak.start + by, peak=peak, end=end)


def _leak_table(leaks: list[Leak], lost: Array, period: Period) -> pd.DataFrame:
    elapsed, rows = np.arange(period.count) * period.step, []
    for leak, flow in zip(leaks, lost.T, strict=True):
        peak = leak.start if leak.peak is None else leak.peak
        full = (elapsed >= peak) & (elapsed < (np.inf if leak.end is None else leak.end))
        times = period.start + pd.to_timedelta(np.array([leak.start, peak, leak.end], dtype=float), "s")
        size = flow[full].mean() if full.any() else flow.max()
        position = None if leak.pipe is None else leak.position
        rows.append((leak.pipe, leak.junction, *times, size, flow.sum() * period.step, position))
    kinds = {"pipe": object, "junction": object} | dict.fromkeys(("start", "peak", "end"), "datetime64[us]")
    kinds |= {"flow": float, "volume": float, "position": float}
    return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)
