"""What EPANET read from a file, as read-only arrays in SI units. Indices count from 0; -1 means none."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from leakkit._types import Array
from leakkit.epanet.units import Units

# What a link is told to do is one number: a pump's speed, a valve's setting, or one of these two.
OPEN = math.inf
CLOSED = -math.inf
DAY = 86400
WEEK = 7 * DAY
AT_LIMIT = 1e-9  # m; a tank this near a limit is at it. Far above the rounding of a head, and below any measurement


class _ReadOnly:
    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.__post_init__()


@dataclass(frozen=True, eq=False)
class Nodes(_ReadOnly):
    """Junctions come first. A reservoir's elevation is its head before any pattern."""

    id: tuple[str, ...]
    kind: Array
    elevation: Array
    level: Array  # of a tank at time 0
    min_level: Array
    max_level: Array
    diameter: Array
    can_overflow: Array
    volume_curves: dict[int, Array]  # rows of (level, volume)
    head_pattern: Array
    emitter: Array  # m³/s at 1 m of pressure
    xy: Array  # NaN where the file has none


@dataclass(frozen=True, eq=False)
class Links(_ReadOnly):
    """Pipes, pumps and valves. `kind` is one of `codes.LINK_KINDS`, and `start` and `end` are nodes."""

    id: tuple[str, ...]
    kind: Array
    start: Array
    end: Array
    length: Array
    diameter: Array
    roughness: Array  # in m for Darcy-Weisbach
    minor_loss: Array
    setting: Array  # at time 0, before controls: OPEN, CLOSED or a value
    running: Array  # the setting at which a closed pump or valve would work, as far as the file says
    speed_pattern: Array
    curves: dict[int, Array]  # rows of (flow, head), or percentages for a PCV; a constant-power pump has none
    power: Array  # W, of such a pump
    leak_area: Array  # mm² per 100 m of pipe
    leak_expansion: Array  # mm² per 100 m of pipe and m of pressure
    vertices: dict[int, Array]

    @cached_property
    def is_pipe(self) -> Array:
        return np.isin(self.kind, ("pipe", "cv"))


@dataclass(frozen=True, eq=False)
class Demands(_ReadOnly):
    """A row per demand category that is not zero. The multiplier and the default pattern are applied."""

    node: Array
    base: Array
    pattern: Array
    category: tuple[str, ...]


@dataclass(frozen=True)
class Control:
    """An enabled simple control. `trigger` is a head for "below" and "above", and seconds for "timer" and "clock"."""

    index: int
    kind: str
    link: int
    setting: float
    node: int
    trigger: float


@dataclass(frozen=True)
class Premise:
    """About `node`, `link` or, if both are -1, the system. `value` is a word for a status."""

    node: int
    link: int
    variable: str
    relation: str
    value: float | str
    unit: float = 1.0  # of the value in the file


@dataclass(frozen=True)
class Rule:
    """It holds when some premise of every group does. An action is a (link, setting)."""

    name: str
    groups: tuple[tuple[Premise, ...], ...]
    then: tuple[tuple[int, float], ...]
    otherwise: tuple[tuple[int, float], ...]
    priority: float


@dataclass(frozen=True, eq=False)
class Schedule:
    """How a model repeats when its time has a date; see `network.schedule`."""

    cycles: tuple[Array, ...]  # the part of each pattern that repeats
    period: int = 0  # s after which times from the model's start come again; 0 if they come only once
    lead: int = 0  # s from the start by which all operations that happen only once are over
    restarted: tuple[int, ...] = ()  # the links that begin each period as they begin the first
    timetables: dict[int, tuple[Array, Array]] = field(default_factory=dict)  # by link: times, and settings from then

    @property
    def cycle(self) -> int:
        """The seconds after which the timetables repeat, once `lead` has passed."""
        return self.period or DAY


@dataclass(frozen=True)
class Options:
    head_loss: str
    viscosity: float  # m²/s
    emitter_exponent: float
    emitter_backflow: bool
    pressure_driven: bool
    min_pressure: float
    required_pressure: float
    pressure_exponent: float
    accuracy: float
    trials: int
    demand_multiplier: float = 1.0  # already in the base demands


@dataclass(frozen=True)
class Times:
    """The [TIMES] section, in seconds."""

    duration: int
    step: int
    pattern_step: int
    pattern_start: int
    report_step: int
    start_clock: int
    rule_step: int = 360


@dataclass(frozen=True, eq=False)
class Model:
    """A network as EPANET read it. It has a `schedule` only once `network.schedule.dated` has given it one."""

    units: Units
    nodes: Nodes
    links: Links
    demands: Demands
    pattern_ids: tuple[str, ...]
    patterns: tuple[Array, ...]
    controls: tuple[Control, ...]
    rules: tuple[Rule, ...]
    options: Options
    times: Times
    schedule: Schedule | None = None

    @cached_property
    def rule_actions(self) -> tuple[tuple[int, float], ...]:
        """Each (link, setting) that some rule can order."""
        return tuple(dict.fromkeys(one for rule in self.rules for one in rule.then + rule.otherwise))

    @cached_property
    def premises(self) -> tuple[Premise, ...]:
        return tuple(one for rule in self.rules for group in rule.groups for one in group)

    @property
    def period(self) -> int:
        """The seconds after which times from the model's start come again, or 0 if they never do."""
        return self.schedule.period if self.schedule else 0

    @property
    def cycles(self) -> tuple[Array, ...]:
        """The multipliers that each pattern repeats."""
        return self.schedule.cycles if self.schedule else self.patterns

    @cached_property
    def varying_patterns(self) -> list[int]:
        """The patterns that are in use and not constant."""
        used = {*self.demands.pattern.tolist(), *self.nodes.head_pattern.tolist(), *self.links.speed_pattern.tolist()}
        return [at for at in sorted(used - {-1}) if np.ptp(self.patterns[at]) > 0]

    @cached_property
    def n_junctions(self) -> int:
        return int((self.nodes.kind == "junction").sum())

    @cached_property
    def has_emitters(self) -> bool:
        return bool(self.nodes.emitter.any())

    @cached_property
    def has_leakage(self) -> bool:
        return bool(self.links.leak_area.any() or self.links.leak_expansion.any())

    @property
    def roughness_si(self) -> float:
        return self.units.roughness_si(self.options.head_loss)

    @cached_property
    def base_demands(self) -> sparse.csr_array:
        """Junctions × patterns, with a last column for demands that have no pattern."""
        columns = len(self.patterns) + 1
        places = (self.demands.node, self.demands.pattern % columns)
        return sparse.csr_array((self.demands.base, places), shape=(self.n_junctions, columns))

    def factors(self, time: float | Array) -> Array:
        """Each pattern's multiplier at `time` (s), along the last axis, with a final 1 that index -1 finds."""
        values, first, lengths = self._pattern_table
        return values[first + self._pattern_steps(time)[..., None] % lengths]

    def demands_at(self, time: float | Array) -> Array:
        """Each junction's demand at `time`, or a row of them for each of several times."""
        return np.ascontiguousarray((self.base_demands @ self.factors(time).T).T)

    def heads_at(self, time: float | Array) -> Array:
        """The head of each reservoir at `time` and of each tank at its initial level, in the order of the nodes."""
        nodes, fixed = self.nodes, slice(self.n_junctions, None)
        return nodes.elevation[fixed] * self.factors(time)[..., nodes.head_pattern[fixed]] + nodes.level[fixed]

    def speeds_at(self, time: float) -> dict[int, float]:
        """The speed of each pump that follows a pattern."""
        pumps = np.flatnonzero(self.links.speed_pattern >= 0)
        if not len(pumps):
            return {}
        return dict(zip(pumps.tolist(), self.factors(time)[self.links.speed_pattern[pumps]].tolist(), strict=True))

    def control_settings(self, link: int) -> list[float]:
        """Every setting that a rule, or else a control, can give to the link."""
        by_rules = [setting for other, setting in self.rule_actions if other == link]
        return by_rules + [control.setting for control in self.controls if control.link == link]

    def working_settings(self, link: int) -> list[float]:
        """The speeds or valve settings that the file and its controls and rules give to the link, in rising order."""
        every = {float(self.links.setting[link]), *self.control_settings(link)}
        return sorted(setting for setting in every if math.isfinite(setting))

    def scheduled(self, time: float) -> dict[int, float]:
        """The setting at `time` of each link that time alone operates.

        Speed patterns and timed controls count. Timed rules do only if the model has a `schedule`.
        """
        if self.schedule:
            settings = {link: float(self.timetabled(link, time)) for link in self.schedule.timetables}
            return settings | self.speeds_at(time)
        fired = []
        for control in self.controls:
            if control.kind == "timer":
                fired.append((control.trigger, control))
            elif control.kind == "clock":
                fired.append((time - (time + self.times.start_clock - control.trigger) % DAY, control))
        fired.sort(key=lambda pair: pair[0])
        return {control.link: control.setting for at, control in fired if 0 <= at <= time} | self.speeds_at(time)

    def timetabled(self, link: int, time: float | Array) -> Array:
        """A link's setting at each `time` by its speed pattern or the `schedule`, and otherwise the file's."""
        if (pattern := self.links.speed_pattern[link]) >= 0:
            cycle = self.cycles[pattern]
            return cycle[self._pattern_steps(time) % len(cycle)]
        if (schedule := self.schedule) and link in schedule.timetables:
            times, settings = schedule.timetables[link]
            within = np.minimum(time, schedule.lead + (time - schedule.lead) % schedule.cycle)
            return settings[np.searchsorted(times, within, side="right") - 1]
        return np.full(np.shape(time), self.links.setting[link])

    def restart_settings(self) -> dict[int, float]:
        """The settings that links go back to at the start of each period of the `schedule`."""
        return {link: float(self.timetabled(link, 0)) for link in self.schedule.restarted} if self.schedule else {}

    def _pattern_steps(self, time: float | Array) -> Array:
        return ((np.asarray(time) + self.times.pattern_start) // self.times.pattern_step).astype(np.int64)

    @cached_property
    def _pattern_table(self) -> tuple[Array, Array, Array]:
        patterns = [*self.cycles, np.ones(1)]
        lengths = np.array([len(pattern) for pattern in patterns])
        return np.concatenate(patterns), np.cumsum(lengths) - lengths, lengths


def power_law(curve: Array) -> tuple[float, float, float] | None:
    """a, b and c of a pump's head = a − b·flow^c. One point, or three from no flow on, define one; others do not."""
    points = curve.tolist()
    if len(points) == 1:
        points = [[0.0, 1.33334 * points[0][1]], points[0], [2 * points[0][0], 0.0]]  # as in EPANET's validate.c
    if len(points) != 3 or points[0][0] != 0:
        return None
    (_, shutoff), (flow, head), (high_flow, low_head) = points
    exponent = math.log((shutoff - low_head) / (shutoff - head)) / math.log(high_flow / flow)
    return shutoff, (shutoff - head) / flow**exponent, exponent
