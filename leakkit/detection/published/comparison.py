"""Pressures with and without a leak, for the same state and total demand (Jahanpour's thesis, chapter 4)."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from leakkit._checks import number, whole
from leakkit._json import plain
from leakkit._shown import Shown
from leakkit.detection.published.inputs import junction_sensors
from leakkit.detection.published.sign.schedule import pair_seconds
from leakkit.detection.published.sign.statistics import TIE_TOLERANCE
from leakkit.detection.published.simulated_steps import state_sensors, steps_of_runs
from leakkit.errors import HydraulicError, OptionError, ScadaError
from leakkit.hydraulics.leaks import Leak, LeakSet
from leakkit.hydraulics.runs import Starts, repeat_leaks, run_many
from leakkit.hydraulics.scenario import Outflow
from leakkit.hydraulics.snapshot import scenario_at
from leakkit.network import Network, load
from leakkit.network.calendar import Moment
from leakkit.network.schedule import dated
from leakkit.sampling.demands import DEFAULT_DEMAND_CV, DemandNoise
from leakkit.sampling.observed_steps import ObservedSteps, observe_steps
from leakkit.sampling.realisations import LEVEL_TOLERANCE, realise, why_unmatched
from leakkit.scada import Scada
from leakkit.scada.data import rows_with_readings


@dataclass(frozen=True, eq=False, repr=False)
class PressureComparison(Shown):
    """Pressures at the end of one step, under random demands with and without a leak.

    Attributes:
        net: The network.
        with_leak: Pressures (m), with a row per demand realisation and a column per junction.
        without_leak: The same for the realisations without the leak.
        summary: A row per junction, with `median_with_leak` and `median_without_leak` (m), and the `t` and two-sided
            `p_value` of Student's test for equal means.
        leak_flow: The leak's median flow at the start of the step (m³/s).
    """

    net: Network
    with_leak: pd.DataFrame
    without_leak: pd.DataFrame
    summary: pd.DataFrame
    leak_flow: float

    def __repr__(self) -> str:
        (count, width), leak_lps = self.with_leak.shape, self.leak_flow * 1e3
        return f"<PressureComparison: {count:,} realisations at {width:,} junctions, leak {leak_lps:.3g} L/s>"

    def to_dict(self) -> dict[str, Any]:
        """What `leakkit compare-pressures --json` prints, but for its `files`, in JSON's types and L/s."""
        table = self.summary.rename(columns={name: f"{name}_m" for name in ("median_with_leak", "median_without_leak")})
        table.insert(2, "drop_m", self.summary["median_without_leak"] - self.summary["median_with_leak"])
        content = {"network": self.net.name, "count": len(self.with_leak), "leak_lps": 1e3 * self.leak_flow}
        return plain(content | {"junctions": table.reset_index()})

    def histogram(self, junction: str, *, bins: int = 30) -> pd.DataFrame:
        """The two distributions of one junction's pressure.

        Args:
            junction: One of those compared.
            bins: How many bins the two have in common.

        Returns:
            For each bin its `low` and `high` edge (m), and the counts `with_leak` and `without_leak`.

        Raises:
            OptionError: The junction was not compared.

        Example:
            >>> found = leakkit.compare_pressures(net, leakkit.Leak(junction="141", flow=0.004), "141", count=50)
            >>> counts = found.histogram("141", bins=10)
        """
        if junction not in self.summary.index:
            raise OptionError(f"Junction {junction!r} was not among the sensors compared.", [str(junction)])
        samples = {name: getattr(self, name)[junction].dropna() for name in ("with_leak", "without_leak")}
        low, high = pd.concat(samples).agg(["min", "max"])
        margin = 0.0 if high - low > TIE_TOLERANCE else 0.5  # m; beside a valve, only the solver's last digits vary
        edges = np.linspace(low - margin, high + margin, whole("bins", bins, 1, 10**5) + 1)
        counts = {name: np.histogram(values, edges)[0] for name, values in samples.items()}
        return pd.DataFrame({"low": edges[:-1], "high": edges[1:], **counts})


def compare_pressures(
    net: Network,
    leak: Leak,
    sensors: Iterable[str] | str | None = None,
    *,
    time: float = 0,
    scada: Scada | None = None,
    at: Moment | None = None,
    origin: Moment | None = None,
    count: int = 1000,
    demand_cv: float = DEFAULT_DEMAND_CV,
    level_tolerance: float = LEVEL_TOLERANCE,
    seed: int = 0,
) -> PressureComparison:
    """Draw `count` demands with the leak and as many without, all of which agree with one observed step.

    Args:
        net: The network.
        leak: One leak, with no start, peak or end.
        sensors: Junctions; by default all.
        time: Without `scada`, the observed step is the model's own, with the leak, from this model time (s).
        scada, at, origin: Observe the step of these readings that starts at `at`. `origin` is as in `detect`.
        count: Realisations in each set. The default is the thesis's.
        demand_cv: The coefficient of variation of each junction's demand.
        level_tolerance: How closely tanks must end the step as observed, as a share of their range.
        seed: The same seed gives the same demands.

    Returns:
        The pressures in both sets, and a t-test of their means.

    Raises:
        OptionError: An argument is out of range, or names no junction.
        ScadaError, HydraulicError: No demands agree with the step of the readings, or of the model.

    Example:
        >>> found = leakkit.compare_pressures(net, leakkit.Leak(junction="141", flow=0.004), "141", count=50)
    """
    net = load(net)
    read, placed = junction_sensors(net, sensors, "sensors"), LeakSet(net, leak)
    if len(placed.leaks) != 1 or placed.leaks[0] != replace(placed.leaks[0], start=0.0, peak=None, end=None):
        raise OptionError("leak must be one Leak with no start, peak or end.")
    count, tolerance = whole("count", count, 2, 10**8 // len(read)), number("level_tolerance", level_tolerance, 0)
    noise, leaks = DemandNoise.of(net, number("demand_cv", demand_cv, 0, above=True)), placed.at(0)
    if (scada is None) != (at is None) or (scada is not None and time):
        raise OptionError("Give either time, or both scada and at.")
    observed = _model_step(net, time, leaks) if scada is None or at is None else _read_step(net, scada, at, origin)
    samples, running = [], net if scada is None else dated(net)
    for stream, (name, present) in enumerate([("With", leaks), ("Without", ())]):
        streams = [whole("seed", seed, 0), stream]
        found = realise(running, observed, noise, count, read, leaks=present, tolerance=tolerance, seed=streams)
        if found.accepted[0] < count:
            raise (HydraulicError if scada is None else ScadaError)(f"{name} the leak: {why_unmatched(found, 0)}")
        samples.append(found)
    names = pd.Index([sensor.element for sensor in read], name="junction")
    leaking, normal = (pd.DataFrame(one.end_readings[0], columns=names).rename_axis("realisation") for one in samples)
    # Student's t is equation 5 in docs/methods/published-detection.md.
    moments = [value for one in (leaking, normal) for value in (one.mean().to_numpy(), one.std().to_numpy(), count)]
    t, p_value = stats.ttest_ind_from_stats(*moments)
    columns = {"median_with_leak": leaking.median(), "median_without_leak": normal.median(), "t": t, "p_value": p_value}
    return PressureComparison(net, leaking, normal, pd.DataFrame(columns), float(np.median(samples[0].leak_flow)))


def _model_step(net: Network, time: float, leaks: tuple[Outflow, ...]) -> ObservedSteps:
    starts, seconds, demand = Starts.of(net, [scenario_at(net, time)]), pair_seconds(net), net.demands_at(time)
    loaded = replace(repeat_leaks(leaks, 1), demand=demand[None])
    traces = run_many(net, starts, np.array([0, seconds]), lambda *_: loaded, state_sensors(net))
    if traces.failed.any():
        raise HydraulicError(f"{net.name} has no solution with this leak at {time:g} s.")
    return steps_of_runs(net, traces, starts.time, np.array([0]), np.array([1]))


def _read_step(net: Network, scada: Scada, at: Moment, origin: Moment | None) -> ObservedSteps:
    rows_with_readings(scada)
    seconds = pair_seconds(net, scada.aligned().index)
    return observe_steps(net, scada, [scada.moment(at, "at")], seconds, origin)
