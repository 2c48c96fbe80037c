"""The default detector, which takes readings as they come and can be stopped and resumed at any row."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from leakkit._checks import number, some
from leakkit._types import Array
from leakkit.detection.problem import Event
from leakkit.detection.sequential.alarm_level import alarm_level
from leakkit.detection.sequential.baseline import Baseline, learn
from leakkit.detection.sequential.conditioning import Channels, Layout, Setup, channels
from leakkit.detection.sequential.health import Health, frozen, reliable
from leakkit.detection.sequential.hours import Collector, Hours
from leakkit.detection.sequential.saving import flatten, restore
from leakkit.detection.sequential.scanning import LASTING, SCANS
from leakkit.detection.sequential.signatures import Signatures, instruments, plan, survey
from leakkit.detection.sequential.tracks import Track
from leakkit.detection.sequential.watching import Sighting, Watch
from leakkit.errors import OptionError, ScadaError
from leakkit.network import Network
from leakkit.network.calendar import Moment, wall_time
from leakkit.network.sensors import find_sensors
from leakkit.scada import Scada

_VERSION = 1
_DAY, _WEEK = 24, 168
_MEMORY = SCANS[-1].length
_FIRST_LESSON = 16  # usable hours before anything is tested
_PEAKS = 365  # days whose evidence sets the alarm level
_AHEAD = 2 * _WEEK  # hours that are solved together


@dataclass(eq=False)
class Memory:
    """All that the detector knows."""

    collector: Collector
    health: Health
    hours: Hours
    watch: Watch
    layout: Layout | None = None
    channels: Channels | None = None
    signatures: Signatures | None = None
    baseline: Baseline | None = None
    peaks: list[float] = field(default_factory=list)
    peak: float | None = None  # today's
    calm_from: int = 0  # the hour from which the last event no longer shows in the evidence
    zoned: bool | None = None


_PARTS = (Memory, Collector, Health, Hours, Watch, Track, Layout, Channels, Signatures, Baseline)


class Detector:
    """Finds leaks, repairs and sensor faults in readings that arrive in order. Any split gives the same events.

    Attributes:
        evidence: For the hours that the last `update` closed, the log odds of a new `leak` and the `threshold`.
            An hour that could not be tested has NaN.
    """

    def __init__(
        self,
        net: Network,
        sensors: Iterable[str],
        *,
        false_alarms: float = 1.0,
        origin: Moment | None = None,
        accuracy: Mapping[str, float] | None = None,
    ) -> None:
        found = list(dict.fromkeys(find_sensors(net, list(sensors))))
        if not any(one.kind in ("pressure", "head", "level", "flow") for one in found):
            raise ScadaError("Detecting leaks needs a pressure sensor, a flow meter or a tank level.")
        self.sensors = tuple(one.label for one in found)
        self.false_alarms = number("false_alarms", false_alarms, 0, 365, above=True)
        stated = np.nan_to_num([(accuracy or {}).get(label, 0.0) for label in self.sensors])
        zero = None if origin is None else wall_time("--pattern-origin (origin=)", origin).isoformat()
        self._setup, count = Setup(net, found, stated, zero), len(found)
        self._memory = Memory(Collector.empty(count), Health.new(count), Hours.none(count), Watch(len(net.pipe_ids)))
        self._threshold = alarm_level([], self.false_alarms)
        self._zone: Any = None
        self.evidence = pd.DataFrame(columns=["leak", "threshold"], dtype=float)

    def update(self, scada: Scada, advance: Callable[[int], None] = lambda _: None) -> list[Event]:
        """The events that these rows reveal. Rows no later than the last one seen are ignored."""
        hours, events, evidence = self._collect(scada), list[Event](), []
        for first in range(0, len(hours), _AHEAD):
            some_hours = hours[first : first + _AHEAD]
            evidence += self._take(some_hours, events)
            advance(len(some_hours))
        table = np.array(evidence, dtype=float).reshape(-1, 2)
        self.evidence = pd.DataFrame(table, self._times(hours.number + 1), self.evidence.columns)
        return events

    def state(self) -> dict[str, Any]:
        """Everything needed to resume: numeric arrays, and under "facts" one value of JSON's types."""
        arrays: dict[str, Any] = {}
        facts = {"version": _VERSION, "sensors": list(self.sensors), "false_alarms": self.false_alarms}
        facts |= {"origin": self._setup.origin, "accuracy": self._setup.accuracy.tolist()}
        return {"facts": facts | {"memory": flatten(self._memory, arrays, "memory")}} | arrays

    @classmethod
    def resume(cls, net: Network, state: Mapping[str, Any]) -> "Detector":
        """The detector that gave `state`. The caller answers for `net` being the same network."""
        facts = state["facts"]
        if facts.get("version") != _VERSION:
            raise OptionError(f"The detector's state has version {facts.get('version')}; this reads {_VERSION}.")
        accuracy = dict(zip(facts["sensors"], facts["accuracy"], strict=True))
        made = cls(net, facts["sensors"], false_alarms=facts["false_alarms"], origin=facts["origin"], accuracy=accuracy)
        made._memory = restore(facts["memory"], state, _PARTS)
        made._threshold = alarm_level(made._memory.peaks, made.false_alarms)
        return made

    def _collect(self, scada: Scada) -> Hours:
        readings, memory = scada.readings, self._memory
        if strangers := [label for label in readings.columns if label not in self.sensors]:
            raise ScadaError(f"The detector was started without {some(strangers)}.", strangers)
        index = pd.DatetimeIndex(readings.index)
        if memory.zoned not in (None, index.tz is not None):
            raise ScadaError("Either all readings' times have a zone or none has; see --timezone (timezone=).")
        memory.zoned, self._zone = index.tz is not None, index.tz
        values = readings.reindex(columns=list(self.sensors)).to_numpy(dtype=float)
        kinds = np.array([one.kind for one in self._setup.sensors])
        numbers, table = memory.collector.add(index.as_unit("us").asi8 / 1e6, values, kinds)
        return Hours(numbers, scada.clock(self._times(numbers)).as_unit("s").asi8, *table)

    def _times(self, hours: Array | list[int]) -> pd.DatetimeIndex:
        index = pd.DatetimeIndex(np.array(hours, dtype=np.int64).astype("datetime64[h]"), name="time").as_unit("us")
        return index if self._zone is None else index.tz_localize("UTC").tz_convert(self._zone)

    def _take(self, hours: Hours, events: list[Event]) -> list[tuple[float, float]]:
        """Hydraulics are solved for all `hours` at once. That is no look ahead, as each hour is solved by itself."""
        memory, setup, evidence = self._memory, self._setup, []
        checks = self._check_sensors(hours)
        first, memory.hours = len(memory.hours), memory.hours.joined(hours)
        if memory.layout and memory.channels:
            memory.channels = memory.channels.joined(channels(setup, memory.layout, hours))
        for end, (faults, back, faulty) in enumerate(checks, first + 1):
            now, past = int(memory.hours.number[end - 1]), slice(max(end - _MEMORY, 0), end)
            for kind, at, length in faults:
                start, detected = self._times([now + 1 - length, now + 1])
                events.append(Event(kind, start, detected, sensor=self.sensors[at]))
            if back:  # it may have been set up anew
                memory.watch.breaks.append(now)
            if now % 6 == 0 or faults or not memory.baseline:
                self._prepare(past, now, faulty)
            evidence.append((self._test(past, now, events), self._threshold))
            if now % _DAY == 0:
                self._end_day(now)
        memory.hours = memory.hours[-_MEMORY:]
        memory.channels = memory.channels[-_MEMORY:] if memory.channels else None
        return evidence

    def _check_sensors(self, hours: Hours) -> list[tuple[list[tuple[str, int, int]], bool, Array]]:
        """Blank the readings of stuck sensors. Gives each hour's new faults, whether one ended, and the faulty."""
        health, checks = self._memory.health, []
        for row, still in enumerate(frozen(self._setup.net.model, self._setup.sensors, hours)):
            faults, doubted, back = health.step(hours.mean[row], still)
            hours.mean[row, doubted] = hours.rate[row, doubted] = np.nan
            checks.append((faults, bool(back.any()), health.faulty))
        return checks

    def _prepare(self, past: slice, now: int, faulty: Array) -> None:
        """Keep the choice of sensors, the signatures and the baseline up to date."""
        memory, setup, hours = self._memory, self._setup, self._memory.hours[past]
        if len(hours) < _FIRST_LESSON or not np.isfinite(hours.mean[-6:]).any():
            return
        before = memory.layout.used if memory.layout else np.zeros(len(self.sensors), dtype=bool)
        used = reliable(hours, before, setup.optional, faulty)
        if (used != before).any():
            memory.layout, memory.signatures, memory.baseline = plan(setup, used, hours), None, None
            memory.channels = channels(setup, memory.layout, memory.hours) if memory.layout else None
        if not memory.layout or not memory.channels:
            return
        if not memory.signatures or now - memory.signatures.made >= min(3 * _WEEK, len(hours) * 0.75):
            memory.signatures = survey(setup, memory.layout, hours) or memory.signatures
        young = len(hours) < 3 * _DAY
        if memory.signatures and (young or not memory.baseline or now % (_DAY * (1 + len(hours) // 500)) == 0):
            # The latest hours may hold a leak that is yet to be found.
            rows = memory.watch.usable(memory.channels[past][: -min(_DAY, len(hours) // 8)])
            if len(rows) >= _FIRST_LESSON - 2:
                memory.baseline = learn(rows, memory.watch.lone_breaks(), memory.layout, memory.signatures)

    def _test(self, past: slice, now: int, events: list[Event]) -> float:
        memory, watch = self._memory, self._memory.watch
        if not (memory.channels and memory.baseline and memory.signatures):
            return np.nan
        history = memory.channels[past]
        if np.isnan(history.values[-1]).all():
            return np.nan
        sighting = watch.round(history, memory.baseline, memory.signatures, self._threshold)
        evidence = max(watch.evidence)
        if sighting:
            event = self._event(sighting, now, memory.signatures)
            # Without a gauge, the demand fitted to the others shifts just as if that gauge had moved.
            silent = np.compress(np.isnan(memory.hours.mean[past][-LASTING:]).all(axis=0), self.sensors)
            if event.kind in ("leak", "repair") or event.sensor not in silent:
                events.append(event)
            memory.calm_from, watch.evidence = now + _DAY, [0.0] * len(SCANS)
        memory.peak = max(watch.evidence[0], -np.inf if memory.peak is None else memory.peak)
        return evidence

    def _end_day(self, now: int) -> None:
        memory = self._memory
        if memory.peak is not None and now >= memory.calm_from:
            memory.peaks = [*memory.peaks[1 - _PEAKS :], memory.peak]
        memory.peak, self._threshold = None, alarm_level(memory.peaks, self.false_alarms)
        memory.watch.forget(now - _MEMORY)

    def _event(self, sighting: Sighting, now: int, model: Signatures) -> Event:
        start, detected = self._times([sighting.start, now + 1])
        pipes = self._setup.net.pipe_ids
        if sighting.cause >= len(pipes):
            sensor = instruments(self._setup)[sighting.cause - len(pipes)]
            return Event("drift" if sighting.growing else "jump", start, detected, sensor=sensor)
        kind, sensor = "leak" if sighting.size > 0 else "repair", self.sensors[model.sensor[sighting.channel]]
        return Event(kind, start, detected, abs(sighting.size), sensor, sighting.growing, pipes[sighting.cause])
