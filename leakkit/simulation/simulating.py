"""Simulated SCADA, from a network that differs from its model by stated amounts."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from leakkit import _files
from leakkit._checks import as_tuple, flag, number, some, warn, whole
from leakkit._json import plain
from leakkit._progress import tracked
from leakkit._shown import Shown
from leakkit._types import Array, PathLike
from leakkit.epanet.model import DAY
from leakkit.errors import OptionError
from leakkit.hydraulics.engine import Engine
from leakkit.hydraulics.leaks import Leak, LeakSet
from leakkit.hydraulics.scenario import read
from leakkit.hydraulics.snapshot import warn_cut_off
from leakkit.hydraulics.stepping import MAX_TIME, steps
from leakkit.network import Network, load
from leakkit.network.calendar import Moment, model_seconds, wall_time
from leakkit.network.schedule import dated
from leakkit.network.sensors import Sensor
from leakkit.scada import Scada
from leakkit.simulation.changes import Change, ChangeSet
from leakkit.simulation.mismatch import Mismatch
from leakkit.simulation.running import TownEngine
from leakkit.simulation.sensors import chosen_sensors
from leakkit.simulation.town import Town
from leakkit.simulation.working import working_town
from leakkit.storage.formats import SIMULATION

FILES = ("scada.csv", "truth.json", "leak_flows.csv")
MONDAY = "2024-01-01"
_MOST_VALUES = 2 * 10**8  # readings, at 8 bytes each: a memory budget
_FILE_UNITS = {"m": ("_m", 1.0), "m3/s": ("_lps", 1e3), "": ("", 1.0)}


class _Default(float):
    """A default that can be told from the same number given by the caller, so that `rough` replaces only the first."""


_NOISE_M = _Default(Mismatch.noise_m)


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Shown):
    """Simulated readings and the truth behind them.

    Attributes:
        scada: What the sensors reported.
        leaks: A row per leak: its pipe or junction, start, peak, end (NaT if never repaired), flow (the mean while
            at full size, or else the largest reached, in m³/s), volume (m³ lost in the simulated time) and
            position along the pipe.
        leak_flows: Each leak's outflow (m³/s) in the rows of `scada`, with a column per row of `leaks`.
        closed: The pipes that are closed although the model has them open, from the first row.
        settings: The seed and the size of each error.
        throttled: By pipe, the minor loss coefficient of a valve that is nearly shut.
        old_leaks: By pipe, the mean outflow (m³/s) of a leak that runs all the time. The largest comes first.
        changes: A row per change, in the order of time: its kind, element, start, size and the size's SI unit.
    """

    scada: Scada
    leaks: pd.DataFrame
    leak_flows: pd.DataFrame
    closed: tuple[str, ...]
    settings: pd.Series
    throttled: pd.Series
    old_leaks: pd.Series
    changes: pd.DataFrame

    def __repr__(self) -> str:
        rows, sensors = self.scada.readings.shape
        return f"<Simulation: {rows:,} rows of {sensors} sensors; leaks: {some(self.leak_flows.columns) or 'none'}>"

    def to_dict(self) -> dict[str, Any]:
        """What `leakkit simulate --json` prints, but for its `files`, in L/s and m."""
        leaks = self.leaks.rename(columns={"flow": "flow_lps", "volume": "volume_m3"})
        leaks["flow_lps"] *= 1e3
        readings = {"rows": len(self.scada.readings), "sensors": self.scada.readings.columns}
        changes = self.changes[["kind", "element", "start"]].copy()
        for unit, (ending, scale) in _FILE_UNITS.items():
            changes[f"size{ending}"] = (self.changes["size"] * scale).where(self.changes["unit"] == unit)
        truth = {"leaks": leaks, "closed": self.closed, "throttled": self.throttled.reset_index()}
        truth |= {"old_leaks": (self.old_leaks * 1e3).reset_index(name="flow_lps"), "changes": changes}
        return plain(readings | truth | {"settings": self.settings})

    def save(self, folder: PathLike) -> None:
        """Write scada.csv, which `read_scada` reads, and the truth: truth.json and leak_flows.csv.

        Args:
            folder: It is made if need be. OptionError is raised if it cannot be written to.
        """
        scada_file, truth_file, flows_file = (Path(folder, name) for name in FILES)
        sensors = self.scada.sensors
        units = [_FILE_UNITS[unit] for unit in sensors["unit"]]
        names = [f"{one.kind}{unit}:{one.element}" for one, (unit, _) in zip(sensors.itertuples(), units, strict=True)]
        _write_rows(scada_file, self.scada.readings * [scale for _, scale in units], names)
        _write_rows(flows_file, self.leak_flows * 1e3, [f"leak_lps:{name}" for name in self.leak_flows.columns])
        SIMULATION.write(truth_file, self.to_dict())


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
        leaks: Their `start`, `peak` and `end` are in seconds after `start`.
        start: The wall-clock time of the first row. Tanks start at the model's initial levels.
        duration, step: The time covered and the time between readings (s).
        mean_over: Make each row the mean of the readings in this many seconds from its time.
        seed: Decides the true network and the noise.
        diameter_error, roughness_error, demand_error: Each pipe and base demand is off by up to this share.
        pattern_error: Each hour of the day of each demand pattern is off by up to this share.
        demand_cv: The coefficient of variation of each junction's demand, drawn anew at each step.
        town_cv, daily_cv: Those of two factors on all demands: one that wanders over hours, and one for each day.
        season: The share by which demand is higher in July and lower in January.
        noise_m, offset_m: Standard deviations of the noise and the fixed offset of pressures, heads and levels.
        flow_noise: That of the noise of flow and customer meters, as a share of the reading.
        decimals: The places kept, in m and L/s. None keeps all.
        closed: Pipes that are closed though open in the model, or how many to close at random.
        changes: Valves, settings, sensors and customers that change at a given time.
        rough: Give each of the errors below its size in a rough town (in brackets), and `noise_m` 0.03. Without it
            they are 0. A size that is given counts in either case.
        height_error_m, drift_m: Standard deviations of a pressure logger's error of height (0.4), and of the drift
            of a logger or a tank's gauge after 30 days (0.05).
        temperature_m: The mean amplitude of a pressure logger's daily cycle (0.02).
        district_cv, slow_cv: Coefficients of variation of a district's demand, which wanders for hours (0.05), and
            of the town's, which wanders for days (0.04).
        shape_error: The root mean square of the share by which a district's daily shape is off (0.125).
        ageing: The pipes of each district have lost up to this share of their Hazen-Williams C (0.4).
        prv_offset_m, prv_wander_m: Standard deviations of a PRV's fixed error (0.3) and of its wandering (0.05).
        prv_droop_m: The mean fall of a PRV's outlet pressure from no flow to the model's peak flow (0.25).
        old_leaks: Leaks that run all the time lose about this share of the model's demand, and customers use
            the rest (0.2).
        shut_valves, throttled_valves: How many pipes are shut (2) and nearly shut (2), as far as the network has
            pipes whose loss no customer would notice.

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
    timed = ChangeSet(net, changes, found)
    for change in timed.changes:
        if change.start >= period.step * period.count:
            raise OptionError(f"The change at {change.element} starts after the simulation has ended.")
    town = working_town(net, mismatch, seed, timed.operated)
    if town.mismatch != mismatch:
        lowered = f"ageing was lowered from {mismatch.ageing:g} to {town.mismatch.ageing:g}"
        warn(f"{net.name}: {lowered}, as tanks ran empty or customers lost their pressure.")
    return run_town(town, found, leaks, timed, period, warns=True)


def _is_given(name: str, size: Any) -> bool:
    """None stands for the default only where it is the default: `decimals=None` keeps all places."""
    return size is not None or simulate.__kwdefaults__[name] is not None  # type: ignore[index]


@dataclass(frozen=True)
class Period:
    """`count` readings, `step` seconds apart, of which each `per_row` make a row."""

    start: pd.Timestamp
    step: int
    count: int
    per_row: int

    @classmethod
    def checked(cls, start: Moment, duration: float, step: float, mean_over: float | None) -> "Period":
        if number("step", step, 1) % 1:
            raise OptionError(f"step must be a whole number of seconds; got {step!r}.")
        row = step if mean_over is None else number("mean_over", mean_over, step)
        if row % step:
            raise OptionError(f"mean_over must be a whole number of steps of {step:g} s; got {mean_over:g} s.")
        rows = int(number("duration", duration, row, MAX_TIME / 2) // row)
        return cls(wall_time("start", start).floor("s"), int(step), rows * int(row // step), int(row // step))

    @property
    def clock(self) -> pd.DatetimeIndex:
        return pd.date_range(self.start, periods=self.count, freq=pd.Timedelta(seconds=self.step), name="time")

    def means(self, values: Array) -> Array:
        return values.reshape(self.count // self.per_row, self.per_row, values.shape[1]).mean(axis=1)


def run_town(
    town: Town,
    sensors: list[Sensor],
    leaks: list[Leak],
    timed: ChangeSet,
    period: Period,
    *,
    engine: Engine | None = None,
    warns: bool = False,
) -> Simulation:
    """The work of `simulate`, on checked arguments and a `dated` network. `engine` is used if the town allows."""
    if period.count * (len(sensors) + len(leaks) + 1) > _MOST_VALUES:
        raise OptionError(f"The simulation would hold over {_MOST_VALUES:,} readings. Give a longer step.")
    net, mismatch, clock, model = town.net, town.mismatch, period.clock, town.net.model
    times = model_seconds(net, clock)
    placed = LeakSet(net, [_delayed(leak, times[0]) for leak in leaks], anywhere=True)
    usual_demand = town.demands(clock, times[0], period.step)

    def demand(time: float) -> Array:
        return usual_demand(time) + timed.drawn(time - times[0], period.start)

    if timed.changes or mismatch.alters_hydraulics:
        engine = TownEngine(town, timed, times[0], period.count, period.step)
    first = town.scenario(times[0], timed.shut_at_first)
    exact, lost = np.empty((period.count, len(sensors))), np.empty((period.count, len(leaks)))
    cut_off, dry = np.zeros(len(net.node_ids), dtype=bool), np.zeros(len(net.node_ids), dtype=bool)
    old_flows, stops = np.zeros(len(town.old_leaks.pipes)), [times[0] + change.start for change in timed.changes]
    run = steps(net, times, first, leaks=placed, demand=demand, engine=engine, stops_at=stops)
    for row, solution in tracked("Simulating", enumerate(run), period.count):
        exact[row], lost[row] = read(model, solution, sensors), solution.leak_flow
        old_flows += town.old_leaks.flows(solution.head) / period.count
        cut_off |= solution.cut_off
        dry |= (solution.head < model.nodes.elevation) & (solution.outflow > 0) & (model.nodes.kind == "junction")
    if warns:
        warn_cut_off(net, cut_off)
        if (dry := dry & ~cut_off).any():
            warn(f"{net.name}: the simulated pressure falls below zero at {some(net.node_ids[dry])}.")
    rows = clock[:: period.per_row]
    measured = town.measured(exact, sensors, clock, period.step)
    timed.add_jumps(measured, period.step)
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
        timed.table(period.start),
    )


def _delayed(leak: Leak, by: float) -> Leak:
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


def _write_rows(path: Path, values: pd.DataFrame, names: list[str]) -> None:
    table = values.set_axis(names, axis=1)
    table.insert(0, "time", np.datetime_as_string(values.index.to_numpy(), unit="s"))
    _files.write_csv(path, table, float_format="%.12g")
