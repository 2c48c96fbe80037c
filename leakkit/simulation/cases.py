"""Many independent simulated leaks, on which methods are compared."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pandas as pd

from leakkit._checks import choice, number, whole
from leakkit.epanet.codes import Status
from leakkit.epanet.model import DAY
from leakkit.errors import OptionError
from leakkit.hydraulics.engine import Engine
from leakkit.hydraulics.leaks import Leak
from leakkit.hydraulics.scenario import MIDDLE
from leakkit.network import Network
from leakkit.network.schedule import dated
from leakkit.scada import Scada
from leakkit.simulation.changes import KINDS, Change, ChangeSet, is_working_time
from leakkit.simulation.closures import unnoticed_closures
from leakkit.simulation.mismatch import Mismatch
from leakkit.simulation.model_day import MIN_LEAK_PRESSURE, model_day, with_step
from leakkit.simulation.sensors import chosen_sensors
from leakkit.simulation.simulating import MONDAY, Period, Simulation, run_town
from leakkit.simulation.town import Town
from leakkit.simulation.viable_town import viable_town

_CHANGE_SIZES = {"setting": (0.5, 3.0), "jump": (0.1, 1.0), "customer": (0.003, 0.008)}  # m, m, m³/s: our choice
_MIN_FLOW_SHARE = (
    0.02  # of the town's demand, which a pipe must carry for its valve to matter; 1 L/s in L-Town: our choice
)
_HOURS_OF_WEEK = 7 * 24


@dataclass(frozen=True, eq=False)
class Case:
    """One simulated case. At `since` a leak opens in each of `pipes`, and the rows before that are the reference.

    `flows` are the leaks' mean outflows (m³/s), and `positions` say where along its pipe each lies. `change` is
    whatever else happens at `since`.
    """

    number: int
    scada: Scada
    since: pd.Timestamp
    pipes: tuple[str, ...]
    flows: tuple[float, ...]
    simulation: Simulation
    positions: tuple[float, ...] = ()
    change: Change | None = None
    town: Town | None = None  # the true network and its leaks, for a test in the field
    leaks: tuple[Leak, ...] = ()


class Cases:
    """An endless series of cases, each with its own true network, hour of the week and leaks.

    `cases[7]` depends only on the arguments and on 7, so processes can share the work. It is not thread-safe.

    Args:
        flows: For each simultaneous leak its flow, or the range from which that is drawn (m³/s). Empty for no leak.
        reference, duration: The seconds before and after the leaks open.
        step: Also EPANET's hydraulic step, however short the file's is: that is what makes a case cheap.
        exponent: Leaks are emitters that lose about their flow at the model's mean pressure. 0 fixes the outflow.
        pipes: Where leaks may be, each with the same chance. By default every pipe under pressure.
        by_length: Make each pipe's chance proportional to its length.
        anywhere: Put each leak at a uniformly random position along its pipe.
        change: The kind of one random `Change` at the time when the leaks open. "shut" and "opened" take a looped
            pipe that carries real flow, "setting" a PRV that is at work, and "jump" a pressure logger.
        change_size: The range from which its size is drawn. Settings and loggers move either way.
    """

    def __init__(
        self,
        net: Network,
        flows: Iterable[float | tuple[float, float]],
        *,
        sensors: int | Iterable[str] | None = None,
        reference: float = DAY,
        duration: float = DAY,
        step: float = 3600,
        mean_over: float | None = None,
        exponent: float = 0.5,
        pipes: Iterable[str] | None = None,
        mismatch: Mismatch | None = None,
        seed: int = 0,
        by_length: bool = False,
        anywhere: bool = False,
        change: str | None = None,
        change_size: tuple[float, float] | None = None,
    ) -> None:
        self.net, self.sensors = net, chosen_sensors(net, sensors)
        self._ranges = [[number("A leak's flow", end, 0) for end in np.broadcast_to(flow, 2)] for flow in flows]
        self._reference, self._exponent = number("reference", reference, 0), number("exponent", exponent, 0, 3)
        self._period = Period.checked(MONDAY, reference + number("duration", duration, 0, above=True), step, mean_over)
        self._mismatch, self._seed = mismatch or Mismatch(), whole("seed", seed, 0)
        self._stepped = with_step(dated(net), self._period.step)
        self._engine, self._pressure = Engine(self._stepped), model_day(self._stepped).pressure
        wanted = np.flatnonzero(net.model.links.is_pipe) if pipes is None else net.find("pipe", pipes)
        self._pipes = wanted[self._pressure[wanted] >= MIN_LEAK_PRESSURE]
        if len(self._pipes) < len(self._ranges):
            raise OptionError(
                f"Only {len(self._pipes)} of these pipes have {MIN_LEAK_PRESSURE:g} m of pressure to leak."
            )
        lengths = net.model.links.length[self._pipes]
        self._chances, self._anywhere = lengths / lengths.sum() if by_length else None, anywhere
        self._kind = None if change is None else choice("change", change, KINDS)
        ends = change_size or _CHANGE_SIZES.get(change or "", (0, 0))
        self._sizes = [number("change_size", end, 0) for end in ends]

    def __getitem__(self, number: int) -> Case:
        seed = (self._seed, whole("A case's number", number, 0))
        random = np.random.default_rng(seed)
        period = self._from_hour(int(random.integers(_HOURS_OF_WEEK)))
        pipes = random.choice(self._pipes, len(self._ranges), replace=False, p=self._chances)
        leaks = [
            self._leak(pipe, random.uniform(min(ends), max(ends)))
            for pipe, ends in zip(pipes, self._ranges, strict=True)
        ]
        leaks = [replace(leak, position=random.uniform() if self._anywhere else MIDDLE) for leak in leaks]
        town = viable_town(self._stepped, self._mismatch, seed)
        change = None if self._kind is None else self._change(self._kind, random, town)
        changes = ChangeSet(self._stepped, change or (), self.sensors)
        made = run_town(town, self.sensors, leaks, changes, period, engine=self._engine)
        since = period.start + pd.Timedelta(seconds=self._reference)
        sites, flows, positions = (tuple(made.leaks[name]) for name in ("pipe", "flow", "position"))
        return Case(number, made.scada, since, sites, flows, made, positions, change, town, tuple(leaks))

    def _from_hour(self, hour: int) -> Period:
        """The period from this hour of the week, or from the next at which a new customer would be seen to draw."""
        for later in range(hour, hour + _HOURS_OF_WEEK):
            period = replace(self._period, start=self._period.start + pd.Timedelta(hours=later))
            since, clock = period.start + pd.Timedelta(seconds=self._reference), period.clock
            if self._kind != "customer" or is_working_time(clock[clock >= since]).any():
                break
        return period

    def _change(self, kind: str, random: np.random.Generator, town: Town) -> Change:
        net, day = self._stepped, model_day(self._stepped)
        if kind in ("shut", "opened"):
            carried = np.abs(day.flow).mean(axis=0)
            closed = [*town.closed.tolist(), *np.flatnonzero(town.throttling).tolist()]
            found = unnoticed_closures(net, random, closed=closed, among=carried >= _MIN_FLOW_SHARE * day.demand.sum())
            names, lacking = list(net.link_ids[list(islice(found, 1))]), "looped pipe that carries real flow"
        elif kind == "setting":
            at_work = (net.model.links.kind == "prv") & (day.peak.status == Status.ACTIVE)
            names, lacking = list(net.link_ids[at_work]), "PRV at work"
        elif kind == "jump":
            names, lacking = [one.label for one in self.sensors if one.kind == "pressure"], "pressure sensor"
        else:
            pressure = (day.head - net.model.nodes.elevation)[: net.n_junctions]
            names, lacking = list(net.junction_ids[(day.demand > 0) & (pressure >= MIN_LEAK_PRESSURE)]), "customer"
        if not names:
            raise OptionError(f"change cannot be {kind!r}: {net.name} has no {lacking}.")
        name = names[random.integers(len(names))]
        if kind in ("shut", "opened"):
            return Change(kind, name, self._reference)
        sign = 1 if kind == "customer" else int(random.choice([-1, 1]))
        return Change(kind, name, self._reference, sign * random.uniform(min(self._sizes), max(self._sizes)))

    def _leak(self, pipe: int, flow: float) -> Leak:
        name = self.net.link_ids[pipe]
        if not self._exponent:
            return Leak(pipe=name, flow=flow, start=self._reference)
        coefficient = flow / self._pressure[pipe] ** self._exponent
        return Leak(pipe=name, coefficient=coefficient, exponent=self._exponent, start=self._reference)
