"""The deterministic test of Jahanpour's thesis, chapter 3: does a pressure differ from the model's by a leak's effect?

The model runs on its own demands, and is not told the tank levels or statuses that SCADA shows. The chapter's purpose
is to show how many false alarms that causes.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from leakkit._checks import choice, flag, number, whole
from leakkit._json import plain
from leakkit._progress import tracked
from leakkit._shown import Shown
from leakkit._types import Array
from leakkit.detection.problem import Alarms, Event, Problem
from leakkit.detection.published.inputs import LeakSize, false_alarm_notes, junction_sensors, pressure_columns
from leakkit.detection.published.sign.schedule import pair_seconds
from leakkit.detection.published.sign.statistics import TIE_TOLERANCE
from leakkit.errors import HydraulicError
from leakkit.hydraulics.changes import Changes
from leakkit.hydraulics.engine import carried_settings
from leakkit.hydraulics.response import respond
from leakkit.hydraulics.runs import Starts, run_many, select_scenarios
from leakkit.hydraulics.scenario import Scenario
from leakkit.hydraulics.snapshot import scenario_at
from leakkit.hydraulics.stepping import steps
from leakkit.network import Network, graph, load
from leakkit.network.calendar import model_seconds, pattern_cycle
from leakkit.network.sensors import Sensor
from leakkit.sampling.demands import DEFAULT_DEMAND_CV, DemandNoise

_THRESHOLDS = ("own", "fleet")
_ALARM_GAP = pd.Timedelta(days=1)  # an exceedance is a new alarm after this long without one: a cycle of demand
_VALUES_AT_ONCE = 2**21  # a memory budget
_SIDES_NOTE = {
    False: "The test is one-sided: only a pressure below the model's counts. See --two-sided (two_sided=True).",
    True: "The test is two-sided: a pressure above the model's counts as much as one below it.",
}


def find(problem: Problem, *, thresholds: str = "own", leak_flow: float = 0.003, two_sided: bool = False) -> Alarms:
    """Raise an alarm when a residual reaches its threshold; equations 1 and 3 in docs/methods/published-detection.md.

    A sensor's threshold is the drop that a leak of `leak_flow` (m³/s) at its junction makes: at the sensor itself
    ("own"), or at whichever sensor drops most ("fleet").
    """
    net, table, two_sided = problem.net, problem.scada.aligned(), flag("two_sided", two_sided)
    kind, leak = choice("thresholds", thresholds, _THRESHOLDS), LeakSize.of(leak_flow, None)
    sensors = pressure_columns(net, table, "threshold")
    table = table[[sensor.label for sensor in sensors]].dropna(how="all")
    seconds = model_seconds(net, problem.scada.clock(table.index), problem.origin) % pattern_cycle(net.model)
    every = max(min(net.model.times.step, pair_seconds(net)), 1)
    times, rows = np.unique(seconds // every * every, return_inverse=True)
    nominal, limits = _pressures_and_thresholds(net, times, sensors, leak, kind)
    # A pressure that no leak can lower, such as one that a valve holds, has no threshold.
    ratios = _deviation(nominal[rows] - table, two_sided) / np.where(limits > TIE_TOLERANCE, limits, np.nan)[rows]
    worst = ratios.max(axis=1)
    over = worst.index[worst >= 1]
    alarms = over[~(over.to_series().diff() <= _ALARM_GAP)]
    events = [Event("leak", None, time, sensor=ratios.loc[time].idxmax()) for time in alarms]
    notes = false_alarm_notes(problem, "threshold", "a larger leak raises its thresholds")
    notes.append(_SIDES_NOTE[two_sided])
    notes.append(
        f"{(worst >= 1).mean():.0%} of the rows exceed a threshold. Demand and the state of tanks and pumps do that "
        "as readily as a leak."
    )
    columns = {"threshold_m": pd.DataFrame(limits[rows]).median().to_numpy()}
    columns["exceeded"] = (ratios >= 1).sum() / ratios.count()
    details = {"sensors": pd.DataFrame(columns, table.columns), "two_sided": two_sided}
    return Alarms(events, pd.DataFrame({"leak": worst, "threshold": 1.0}), tuple(notes), details)


def _deviation(residuals: Any, two_sided: bool) -> Any:
    """What is compared with a threshold; equation 3 in docs/methods/published-detection.md."""
    return abs(residuals) if two_sided else residuals


def _pressures_and_thresholds(
    net: Network, times: Array, sensors: list[Sensor], leak: LeakSize, kind: str
) -> tuple[Array, Array]:
    """Both in m, as times × sensors. The thresholds are equation 2 in docs/methods/published-detection.md."""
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
    """How often random demands alone change a pressure by as much as a leak does.

    Attributes:
        net: The network.
        thresholds: A row per junction (m). `own` is the drop that a leak there makes at the junction itself, and
            `fleet` is the largest drop that it makes at any sensor of the fleet.
        false_positives: For each of those thresholds, the share of leak-free scenarios in which the junction's
            residual reaches it.
        any_sensor: For `own` and `fleet`, the share in which at least one sensor of the fleet reaches its threshold.
        leak_flow: The flow of the leak at each junction (m³/s).
        two_sided: Whether a rise in pressure counted as well as a drop.
    """

    net: Network
    thresholds: pd.DataFrame
    false_positives: pd.DataFrame
    any_sensor: pd.Series
    leak_flow: pd.Series
    two_sided: bool = False

    def __repr__(self) -> str:
        own, fleet = self.false_positives.median()
        medians = f"median false positives {own:.0%} with own thresholds, {fleet:.0%} with the fleet's"
        return f"<ThresholdRatios, {'two' if self.two_sided else 'one'}-sided: {medians}>"

    def to_dict(self) -> dict[str, Any]:
        """What `leakkit threshold-ratios --json` prints, but for its `files`, in JSON's types and L/s."""
        parts = [self.thresholds.add_suffix("_threshold_m"), self.false_positives.add_suffix("_false_positive")]
        junctions = pd.concat([1e3 * self.leak_flow.rename("leak_lps"), *parts], axis=1).reset_index(names="junction")
        content = {"network": self.net.name, "two_sided": self.two_sided, "any_sensor": self.any_sensor}
        return plain(content | {"median_false_positive": self.false_positives.median(), "junctions": junctions})


def threshold_ratios(
    net: Network,
    sensors: Iterable[str] | str,
    *,
    leak_flow: float | None = None,
    leak_coefficient: float | None = None,
    two_sided: bool = False,
    time: float = 0,
    demand_cv: float = DEFAULT_DEMAND_CV,
    count: int = 30_000,
    seed: int = 0,
) -> ThresholdRatios:
    """Simulate how often random demands alone make the threshold test alarm, at the end of one step.

    The ratios are equation 4 in docs/methods/published-detection.md.

    Args:
        net: The network.
        sensors: The junctions of the fleet.
        leak_flow, leak_coefficient: One of them: a fixed outflow (m³/s), or an emitter (m³/s at 1 m of pressure).
        two_sided: Count a rise in pressure as well as a drop, as the thesis's equation 3-2 does. By default only
            a drop counts, as in its equation 3-5.
        time: The model time at which the step starts (s).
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
    net, leak, two_sided = load(net), LeakSize.of(leak_flow, leak_coefficient), flag("two_sided", two_sided)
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
        over = _deviation(drops, two_sided)[:, :, None] >= np.maximum(limits, TIE_TOLERANCE)
        reached, alarms = reached + over.sum(axis=0), alarms + over[:, fleet].any(axis=1).sum(axis=0)
        solved += int(np.isfinite(drops).any(axis=1).sum())
    if not solved:
        raise HydraulicError(f"{net.name}: no scenario with random demands has a solution.")
    shares = np.where(np.isnan(limits), np.nan, reached / solved)
    thresholds, ratios = (pd.DataFrame(values, net.junction_ids, _THRESHOLDS) for values in (limits, shares))
    any_sensor = pd.Series(alarms / solved, _THRESHOLDS)
    return ThresholdRatios(net, thresholds, ratios, any_sensor, pd.Series(flows, net.junction_ids), two_sided)


class _Step:
    """One step from the state that the model reaches at `time`."""

    def __init__(self, net: Network, time: float) -> None:
        self._net, self._starts = net, Starts.of(net, [scenario_at(net, time)])
        self._sensors, self.demand = junction_sensors(net, None, "sensors"), net.demands_at(time)
        self._nominal = self._end(Changes(demand=self.demand[None]))[0]

    def drops(self, changes: Changes) -> tuple[Array, Array]:
        """How far each pressure ends below the model's own (m, scenarios × junctions), and the leaks' flows."""
        pressure, lost = self._end(changes)
        return self._nominal - pressure, lost

    def _end(self, changes: Changes) -> tuple[Array, Array]:
        starts, reports = self._starts.take(np.zeros(len(changes), dtype=int)), np.array([0, pair_seconds(self._net)])
        traces = run_many(self._net, starts, reports, lambda runs, *_: select_scenarios(changes, runs), self._sensors)
        return traces.readings[:, 1], traces.leak_flow[:, 1]
