"""Demand realisations that agree with what SCADA saw over a step (Jahanpour's thesis, chapter 4).

A realisation holds for the whole step. Its zone totals, leaks included, are made to match. It is kept if a run from
the observed state ends with the observed statuses and tank levels, and no customer's pressure is negative.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from leakkit._types import Array
from leakkit.hydraulics.changes import Changes
from leakkit.hydraulics.runs import Traces, repeat_leaks, run_many
from leakkit.hydraulics.scenario import Outflow
from leakkit.network import Network
from leakkit.network.sensors import Sensor, at_junctions
from leakkit.network.tanks import Tanks
from leakkit.sampling.demands import ConditionedTotals, DemandNoise
from leakkit.sampling.observed_steps import ObservedSteps

LEVEL_TOLERANCE = 0.01  # of a tank's range: the thesis's example of its ttol
CAUSES = ("total", "unsolved", "status", "level", "pressure")  # of rejection, in the order in which they are tested
_ACCEPTED = len(CAUSES)  # the outcome of a draw that no cause rejects
_VALUES_AT_ONCE = 2**21  # a memory budget
_MIN_ACCEPTANCE, _MIN_TRIES = 0.002, 2000  # a time budget: give up below this rate, once this many were tried
_OVERDRAW = 1.2  # draws over the number that the acceptance rate asks for, to spare another round (our estimate)
_BALANCE_TOLERANCE, _BALANCE_ROUNDS = 1e-5, 12  # share of a zone's total, and the rounds to reach it (our estimates)


@dataclass(frozen=True, eq=False)
class Realisations:
    """Steps × realisations × (sensors or leaks), with NaN for those that were not found."""

    readings: Array  # at the start of the step
    end_readings: Array  # at its end, still under the step's demands
    leak_flow: Array
    accepted: Array  # for each step, how many of those tried agreed with it; it can be more than were asked for
    rejected: Array  # for each step, how many were rejected for each of `CAUSES`
    at_fault: list[str]  # for each step, the link, tank or junction at fault in the latest rejection, or ""

    @property
    def tried(self) -> Array:
        return self.accepted + self.rejected.sum(axis=1)


def realise(
    net: Network,
    observed: ObservedSteps,
    noise: DemandNoise,
    count: int,
    sensors: Sequence[Sensor],
    *,
    leaks: Sequence[Outflow] = (),
    tolerance: float = LEVEL_TOLERANCE,
    seed: Sequence[int] = (0,),
) -> Realisations:
    """`count` realisations for each observed step. Many steps in one call are solved together, which is faster.

    A step that cannot be matched raises nothing: its `accepted` stays below `count`, and `why_unmatched` explains.
    """
    size = len(observed.totals)
    tables = [np.full((size, count, len(columns)), np.nan) for columns in (sensors, sensors, leaks)]
    tally, at_fault = np.zeros((size, _ACCEPTED + 1), dtype=int), [""] * size
    trials = _Trials(net, observed, sensors, leaks, tolerance)
    capacity = max(_VALUES_AT_ONCE // net.n_junctions, 32)
    for block in np.array_split(np.arange(size), min(size, -(-size * count // capacity))):
        sources = {step: _StepDemands(net, observed, noise, step, seed) for step in block.tolist()}
        while wanted := dict(_next_draws(tally, block, count, capacity)):
            outcome, culprit, values = trials.run([(sources[step], number) for step, number in wanted.items()])
            ends = np.cumsum(list(wanted.values()))
            for step, rows in zip(wanted, np.split(np.arange(ends[-1]), ends[:-1]), strict=True):
                have = tally[step, _ACCEPTED]
                kept = rows[outcome[rows] == _ACCEPTED][: count - have]
                for table, value in zip(tables, values, strict=True):
                    table[step, have : have + len(kept)] = value[kept]
                tally[step] += np.bincount(outcome[rows], minlength=_ACCEPTED + 1)
                usual = rows[outcome[rows] == tally[step, :_ACCEPTED].argmax()]
                at_fault[step] = str(culprit[usual[-1]]) if len(usual) else at_fault[step]
    return Realisations(tables[0], tables[1], tables[2], tally[:, _ACCEPTED], tally[:, :_ACCEPTED], at_fault)


def why_unmatched(found: Realisations, step: int) -> str:
    """A message for a step that too few realisations agreed with."""
    name, cause = found.at_fault[step], CAUSES[found.rejected[step].argmax()]
    explained = {
        "total": "no demands add up to a zone's measured total, less its leaks and customer meters. Check the units "
        "and directions of the flow meters",
        "unsolved": "the hydraulic equations had no solution",
        "status": f"{name} did not end open or closed as measured. Check the model's controls, or take another time",
        "level": f"the level of {name} did not end as measured. Raise --level-tolerance (level_tolerance=), or "
        "calibrate the model",
        "pressure": f"the pressure at {name} was negative",
    }
    return (
        f"The readings cannot be matched: {found.accepted[step]:,} of {found.tried[step]:,} demand realisations "
        f"agreed with them. Most often {explained[cause]}."
    )


def _next_draws(tally: Array, block: Array, count: int, capacity: int) -> Iterator[tuple[int, int]]:
    """How many more to try for each step that needs them; equation 11 in docs/methods/demands.md."""
    for step in block.tolist():
        accepted, tried = int(tally[step, _ACCEPTED]), int(tally[step].sum())
        if accepted < count and capacity > 0 and (tried < _MIN_TRIES or accepted >= _MIN_ACCEPTANCE * tried):
            needed = int(_OVERDRAW * (count - accepted) * (tried + 1) / (accepted + 1)) + 4 if tried else count
            number = min(needed, capacity, max(_MIN_TRIES, 2 * tried))
            capacity -= number
            yield step, number


class _StepDemands:
    """The demands of one observed step. Each customer meter is a set of its own, taken out of its zone's."""

    def __init__(
        self, net: Network, observed: ObservedSteps, noise: DemandNoise, step: int, seed: Sequence[int]
    ) -> None:
        self.step, self._noise, self._random = step, noise, np.random.default_rng([*seed, step])
        model, zone = net.model, observed.zone[: net.n_junctions]
        parts = -(-observed.seconds // model.times.pattern_step)
        times = observed.starts.time[step] + np.arange(parts) * observed.seconds / parts
        self._nominal = model.base_demands @ model.factors(times).mean(axis=0)
        is_read = np.isfinite(observed.metered[step])
        meters, self._metered = observed.meters[is_read], observed.metered[step, is_read]
        # A meter may show use where the model has none.
        modelled = self._nominal[meters]
        self._nominal[meters] = np.where(modelled * self._metered > 0, modelled, self._metered)
        varies = noise.cv * self._nominal > 0
        self._is_fixed = ~varies[meters]
        self._fixed_meters, varies[meters] = meters[self._is_fixed], False
        can_vary = np.bincount(zone, varies, observed.totals.shape[1]) > 0
        self._zones = np.flatnonzero(np.isfinite(observed.totals[step]) & can_vary)
        self._rest = (observed.totals[step] - np.bincount(zone[meters], self._metered, len(can_vary)))[self._zones]
        self._meter_columns = len(can_vary) + np.flatnonzero(is_read)
        self._meter_zones = 1.0 * (zone[meters, None] == self._zones)
        member = np.where(np.isin(zone, self._zones), np.searchsorted(self._zones, zone), -1)
        member[meters] = len(self._zones) + np.arange(len(meters))
        self._totals = ConditionedTotals(noise, self._nominal, member, len(self._zones) + len(meters))

    def draw(self, count: int) -> Array:
        return self._noise.draw(self._nominal, count, self._random)

    def match(self, drawn: Array, lost: Array) -> tuple[Array, Array]:
        """The draws, conditioned on what the totals leave for demands; equation 9 in docs/methods/demands.md.

        `lost` is the water that leaves in other ways: a column for each zone, and then for each customer meter.
        """
        behind = lost[:, self._meter_columns]
        rest = self._rest - lost[:, self._zones] + behind @ self._meter_zones
        drawn[:, self._fixed_meters] = (self._metered - behind)[:, self._is_fixed]
        return self._totals.impose(drawn, np.hstack([rest, self._metered - behind]))


class _Trials:
    """Runs draws through their steps, and accepts those that end as observed."""

    def __init__(
        self,
        net: Network,
        observed: ObservedSteps,
        sensors: Sequence[Sensor],
        leaks: Sequence[Outflow],
        tolerance: float,
    ) -> None:
        """`tolerance` is the part of a tank's range within which it must end as observed."""
        self._net, self._observed, self._leaks = net, observed, leaks
        model, storage = net.model, Tanks(net.model)
        self._level_tolerance = np.where(storage.is_tank, tolerance * (storage.highest - storage.lowest), np.inf)
        self._customers = np.unique(model.demands.node[model.demands.base > 0])
        self._sensors = [
            *sensors,
            *(Sensor("status", model.links.id[link], link) for link in observed.starts.links.tolist()),
            *(Sensor("pressure", model.nodes.id[node], node) for node in self._customers.tolist()),
        ]
        self._column_ends = np.cumsum([len(sensors), len(observed.starts.links)])
        leaky = model.has_emitters or model.has_leakage
        self._outlets = at_junctions(net, "demand") if leaky or model.options.pressure_driven else []
        zones = np.arange(observed.totals.shape[1] + len(observed.meters))
        # A meter reads at the start of its pipe, so a leak in that pipe belongs to the zone at its end.
        sites = np.array([leak.node if leak.link < 0 else model.links.end[leak.link] for leak in leaks], dtype=int)
        self._leak_zones = 1.0 * (observed.zone[sites, None] == zones)
        self._outlet_zones = 1.0 * (observed.zone[: len(self._outlets), None] == zones)
        if self._outlets:
            self._outlet_zones[observed.meters, zones[observed.totals.shape[1] :]] = 1

    def run(self, draws: list[tuple[_StepDemands, int]]) -> tuple[Array, Array, list[Array]]:
        """Try so many draws from each step. The test of tank levels is equation 10 in docs/methods/demands.md.

        Return each draw's outcome (its cause's index in CAUSES, or _ACCEPTED), the element at fault, and the three
        tables of `Realisations`.
        """
        steps = np.repeat([source.step for source, _ in draws], [number for _, number in draws])
        demand, matched = self._balanced(draws, steps)
        traces = self._traces(steps, demand, [0, self._observed.seconds], self._sensors)
        readings, is_open, pressure = np.split(traces.readings, self._column_ends, axis=2)
        net, observed = self._net, self._observed
        faults: list[tuple[Any, Any]] = [
            (~matched[:, None], [""]),
            (traces.failed[:, None], [""]),
            (np.abs(is_open[:, 1] - observed.end_open[steps]) > 0.5, net.link_ids[observed.starts.links]),
            (
                np.abs(traces.head[:, 1] - observed.end_head[steps]) > self._level_tolerance,
                net.node_ids[net.n_junctions :],
            ),
            ((pressure < 0).any(axis=1), net.node_ids[self._customers]),
        ]
        outcome, culprit = np.full(len(steps), _ACCEPTED), np.full(len(steps), "", dtype=object)
        for cause, (wrong, names) in enumerate(faults):
            if len(rows := np.flatnonzero(wrong.any(axis=1) & (outcome == _ACCEPTED))):
                outcome[rows], culprit[rows] = cause, np.asarray(names)[wrong[rows].argmax(axis=1)]
        return outcome, culprit, [readings[:, 0], readings[:, 1], traces.leak_flow[:, 0]]

    def _balanced(self, draws: list[tuple[_StepDemands, int]], steps: Array) -> tuple[Array, Array]:
        """Losses that depend on pressure are known only from a solution, so matching is repeated until they settle."""
        drawn = [source.draw(number) for source, number in draws]
        lost = np.tile(np.array([leak.flow for leak in self._leaks]) @ self._leak_zones, (len(steps), 1))
        cuts = np.cumsum([number for _, number in draws])[:-1]
        totals = np.hstack([self._observed.totals, self._observed.metered])[steps]
        for _ in range(_BALANCE_ROUNDS):
            parts = zip(draws, drawn, np.split(lost, cuts), strict=True)
            matches = [source.match(one, loss) for (source, _), one, loss in parts]
            demand, matched = (np.concatenate(one) for one in zip(*matches, strict=True))
            if not self._outlets and not any(leak.coefficient for leak in self._leaks):
                return demand, matched
            traces = self._traces(steps, demand, [0], self._outlets)
            beyond = np.nan_to_num(traces.readings[:, 0] - demand[:, : len(self._outlets)])
            lost, before = np.nan_to_num(traces.leak_flow[:, 0]) @ self._leak_zones + beyond @ self._outlet_zones, lost
            unsettled = (np.abs(lost - before) > _BALANCE_TOLERANCE * np.abs(totals) + 1e-9).any(axis=1)
            if not unsettled.any():
                break
        return demand, matched & ~unsettled

    def _traces(self, steps: Array, demand: Array, reports: list[int], sensors: list[Sensor]) -> Traces:
        def loading(runs: Array, *_: Array) -> Changes:
            return replace(repeat_leaks(self._leaks, len(runs)), demand=demand[runs])

        return run_many(self._net, self._observed.starts.take(steps), np.array(reports), loading, sensors)
