"""The deterministic test of Jahanpour's thesis, chapter 3: is a pressure lower than the model's by a leak's worth?

The model runs on its own demands and knows nothing of the state that SCADA sees, which is the chapter's point.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from leakkit._checks import choice, number, whole
from leakkit._progress import tracked
from leakkit._shown import Shown
from leakkit._types import Array
from leakkit.detection.problem import Alarms, Event, Problem
from leakkit.detection.published.pressures import LeakSize, junction_sensors, pressure_columns, rate_notes
from leakkit.detection.published.sign.schedule import pair_seconds
from leakkit.detection.published.sign.statistics import TIE
from leakkit.errors import HydraulicError
from leakkit.hydraulics.changes import Changes
from leakkit.hydraulics.engine import carried_settings
from leakkit.hydraulics.response import respond
from leakkit.hydraulics.runs import Starts, run_many, some_of
from leakkit.hydraulics.scenario import Scenario
from leakkit.hydraulics.snapshot import scenario_at
from leakkit.hydraulics.stepping import steps
from leakkit.network import Network, graph, load
from leakkit.network.calendar import model_seconds, pattern_cycle
from leakkit.network.sensors import Sensor
from leakkit.sampling.demands import USUAL_CV, DemandNoise

_THRESHOLDS = ("own", "fleet")
_ALARM_GAP = pd.Timedelta(days=1)  # without an exceedance, before the next is a new alarm: one cycle of demand
_VALUES_AT_ONCE = 2**21  # a memory budget


def find(problem: Problem, *, thresholds: str = "own", leak_flow: float = 0.003) -> Alarms:
    """A sensor's threshold is the drop that `leak_flow` at its junction makes: its "own", or the "fleet"'s largest."""
    net, table = problem.net, problem.scada.aligned()
    kind, leak = choice("thresholds", thresholds, _THRESHOLDS), LeakSize.of(leak_flow, None)
    sensors = pressure_columns(net, table, "threshold")
    table = table[[sensor.label for sensor in sensors]].dropna(how="all")
    seconds = model_seconds(net, problem.scada.clock(table.index), problem.origin) % pattern_cycle(net.model)
    every = max(min(net.model.times.step, pair_seconds(net)), 1)
    times, rows = np.unique(seconds // every * every, return_inverse=True)
    nominal, limits = _nominal(net, times, sensors, leak, kind)
    # A pressure that no leak can lower, such as one that a valve holds, has no threshold.
    ratios = (nominal[rows] - table) / np.where(limits > TIE, limits, np.nan)[rows]
    worst = ratios.max(axis=1)
    over = worst.index[worst >= 1]
    alarms = over[~(over.to_series().diff() <= _ALARM_GAP)]
    events = [Event("leak", None, time, sensor=ratios.loc[time].idxmax()) for time in alarms]
    notes = rate_notes(problem, "threshold", "a larger leak raises its thresholds")
    notes.append(
        f"{(worst >= 1).mean():.0%} of the rows exceed a threshold. Demand and the state of tanks and pumps do that "
        "as readily as a leak."
    )
    columns = {"threshold_m": pd.DataFrame(limits[rows]).median().to_numpy()}
    columns["exceeded"] = (ratios >= 1).sum() / ratios.count()
    details = {"sensors": pd.DataFrame(columns, table.columns)}
    return Alarms(events, pd.DataFrame({"leak": worst, "threshold": 1.0}), tuple(notes), details)


def _nominal(net: Network, times: Array, sensors: list[Sensor], leak: LeakSize, kind: str) -> tuple[Array, Array]:
    """Times × sensors: what the model reads, and the thresholds."""
    leaks, nominal, limits = leak.at(np.array([-1, *(sensor.index for sensor in sensors)])), [], []
    switched = graph.switched(net.model)
    for state in tracked("Setting thresholds", steps(net, times, Scenario()), len(times)):
        held = replace(state.scenario, held=carried_settings(state, switched))
        readings = respond(net, replace(state, scenario=held), leaks, sensors).readings
        drops = readings[0] - readings[1:]
        nominal.append(readings[0])
        limits.append(np.diag(drops) if kind == "own" else np.fmax.reduce(drops, axis=1))
    return np.array(nominal), np.array(limits)


@dataclass(frozen=True, eq=False, repr=False)
class ThresholdRatios(Shown):
    """How often demand noise alone lowers a pressure by as much as a leak does.

    Attributes:
        thresholds: By junction (m): the drop that a leak there makes at the junction itself (`own`), and the
            largest that it makes at any sensor of the `fleet`.
        false_positives: For each of those thresholds, the share of leak-free scenarios in which the junction's own
            drop reaches it.
        any_sensor: The share in which some sensor of the fleet reaches its threshold.
        leak_flow: Of the leak at each junction (m³/s).
    """

    net: Network
    thresholds: pd.DataFrame
    false_positives: pd.DataFrame
    any_sensor: pd.Series
    leak_flow: pd.Series

    def __repr__(self) -> str:
        own, fleet = self.false_positives.median()
        return f"<ThresholdRatios: median false positives {own:.0%} with own thresholds, {fleet:.0%} with the fleet's>"


def threshold_ratios(
    net: Network,
    sensors: Iterable[str] | str,
    *,
    leak_flow: float | None = None,
    leak_coefficient: float | None = None,
    time: float = 0,
    demand_cv: float = USUAL_CV,
    count: int = 30_000,
    seed: int = 0,
) -> ThresholdRatios:
    """The threshold test's false positives at the end of one step.

    Args:
        net: The network.
        sensors: The junctions of the fleet.
        leak_flow, leak_coefficient: One of them: a fixed outflow (m³/s), or an emitter (m³/s at 1 m of pressure).
        time: When the step starts (s).
        demand_cv: The coefficient of variation of each junction's demand.
        count: Leak-free scenarios with random demands. The default is the thesis's (section 3.4.1).
        seed: The same seed gives the same demands.

    Returns:
        Each junction's thresholds, and the share of the scenarios that reach them.

    Raises:
        OptionError: An argument is out of range, or names no junction.
        HydraulicError: No scenario has a solution.

    Example:
        >>> shares = leakkit.threshold_ratios(net, ["111", "151"], leak_flow=0.003, count=200).false_positives
    """
    net, leak = load(net), LeakSize.of(leak_flow, leak_coefficient)
    fleet = [sensor.index for sensor in junction_sensors(net, sensors, "sensors")]
    noise = DemandNoise.of(net, number("demand_cv", demand_cv, 0))
    random = np.random.default_rng(whole("seed", seed, 0))
    step, size = _Step(net, time), max(_VALUES_AT_ONCE // net.n_junctions, 1)
    limits, flows = np.empty((net.n_junctions, 2)), np.empty(net.n_junctions)
    for sites in np.array_split(np.arange(net.n_junctions), -(-net.n_junctions // size)):
        drops, lost = step.drops(replace(leak.at(sites), demand=np.tile(step.demand, (len(sites), 1))))
        limits[sites] = np.c_[drops[np.arange(len(sites)), sites], np.fmax.reduce(drops[:, fleet], axis=1)]
        flows[sites] = lost[:, 0]
    reached, alarms, solved = np.zeros_like(limits), np.zeros(2), 0
    for first in tracked("Solving", range(0, whole("count", count, 1, 10**9), size), -(-count // size)):
        drops = step.drops(Changes(demand=noise.draw(step.demand, min(size, count - first), random)))[0]
        over = drops[:, :, None] >= np.maximum(limits, TIE)
        reached, alarms = reached + over.sum(axis=0), alarms + over[:, fleet].any(axis=1).sum(axis=0)
        solved += int(np.isfinite(drops).any(axis=1).sum())
    if not solved:
        raise HydraulicError(f"{net.name}: no scenario with random demands has a solution.")
    shares = np.where(np.isnan(limits), np.nan, reached / solved)
    thresholds, ratios = (pd.DataFrame(values, net.junction_ids, _THRESHOLDS) for values in (limits, shares))
    any_sensor = pd.Series(alarms / solved, _THRESHOLDS)
    return ThresholdRatios(net, thresholds, ratios, any_sensor, pd.Series(flows, net.junction_ids))


class _Step:
    """One step from the state that the model reaches at `time`."""

    def __init__(self, net: Network, time: float) -> None:
        self._net, self._starts = net, Starts.of(net, [scenario_at(net, time)])
        self._sensors, self.demand = junction_sensors(net, None, "sensors"), net.demands_at(time)
        self._nominal = self._end(Changes(demand=self.demand[None]))[0]

    def drops(self, changes: Changes) -> tuple[Array, Array]:
        """Scenarios × junctions, from the nominal pressure; and the leaks' flows."""
        pressure, lost = self._end(changes)
        return self._nominal - pressure, lost

    def _end(self, changes: Changes) -> tuple[Array, Array]:
        starts, reports = self._starts.take(np.zeros(len(changes), dtype=int)), np.array([0, pair_seconds(self._net)])
        traces = run_many(self._net, starts, reports, lambda runs, *_: some_of(changes, runs), self._sensors)
        return traces.readings[:, 1], traces.leak_flow[:, 1]
