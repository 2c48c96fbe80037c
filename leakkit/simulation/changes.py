"""Things other than leaks that happen in a simulated town at a given time."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from leakkit._checks import choice, number
from leakkit._types import Array
from leakkit.epanet.model import CLOSED, OPEN
from leakkit.errors import OptionError
from leakkit.network import Network, graph
from leakkit.network.sensors import Sensor, find_sensor, quantity

KINDS = ("shut", "opened", "setting", "jump", "customer")
_WORKING_HOURS = (8, 17)  # from Monday to Friday: our choice
_UNITS = {"pressure": "m", "length": "m", "flow": "m3/s", "": ""}


@dataclass(frozen=True)
class Change:
    """Something other than a leak that happens in a simulated town, and lasts.

    Attributes:
        kind: "shut" or "opened" operates a pipe or valve, which the model's controls then leave alone. If a link is
            opened that the model has open already, it is shut from the first row until then. "setting" changes the
            setting of a valve, or the speed of a pump, by `size`. "jump" adds `size` to a sensor's readings.
            "customer" draws `size` at a junction from 08:00 to 17:00, Monday to Friday.
        element: The ID of the link or junction, or the name of the sensor.
        start: When it happens, in seconds after the first row.
        size: In m or m³/s, or a pure number for a pump's speed and a throttle valve's loss coefficient.
    """

    kind: str
    element: str
    start: float
    size: float | None = None

    def __post_init__(self) -> None:
        choice("A change's kind", self.kind, KINDS)
        number("A change's start", self.start, 0)
        if self.kind not in ("shut", "opened"):
            number(f"The size of a {self.kind} change", self.size, 0 if self.kind == "customer" else -math.inf)
        elif self.size is not None:
            raise OptionError(f"A link that is {self.kind} has no size; got {self.size!r}.")


def size_unit(net: Network, kind: str, element: str) -> str:
    """The SI unit of a change's size: "m", "m3/s", or "" if it is a pure number or there is none."""
    if kind in ("setting", "jump"):
        return _UNITS[quantity(net, find_sensor(net, f"setting:{element}" if kind == "setting" else element))]
    return "m3/s" if kind == "customer" else ""


def is_working_time(clock: pd.DatetimeIndex) -> Array:
    return (clock.day_of_week < 5) & (clock.hour >= _WORKING_HOURS[0]) & (clock.hour < _WORKING_HOURS[1])


class ChangeSet:
    """The changes of one simulation, in order of time. `elapsed` is in seconds after the first row."""

    def __init__(self, net: Network, changes: Change | Iterable[Change], sensors: list[Sensor]) -> None:
        given = list(changes) if isinstance(changes, Iterable) else [changes]
        if not all(isinstance(change, Change) for change in given):
            raise OptionError(f"changes must be Change objects, such as Change('shut', 'p1', 3600); got {changes!r}.")
        self._net, self._sensors = net, sensors
        self.changes = sorted(given, key=lambda change: change.start)
        self._placed = [(change, self._index(change)) for change in self.changes]
        first: dict[int, str] = {}
        for change, link in self._of_kinds("shut", "opened"):
            first.setdefault(link, change.kind)
        self.operated = list(first)
        is_open = net.model.links.setting != CLOSED
        self.shut_at_first = [link for link, kind in first.items() if kind == "opened" and is_open[link]]
        for change, link in self._of_kinds("setting"):
            if (
                (setting := _model_setting(net, link) + self.setting_changes(change.start)[link])
                < 0
                <= _model_setting(net, link)
            ):
                raise OptionError(f"The setting of {change.element} would fall to {setting:g}.", [change.element])

    def held(self, elapsed: float) -> dict[int, float]:
        """The settings at which the changes hold links. A PRV whose setting was changed keeps its controls."""
        links, is_shut = self._net.model.links, dict[int, bool]()
        for change, link in self._of_kinds("shut", "opened", "setting", until=elapsed):
            if change.kind != "setting":
                is_shut[link] = change.kind == "shut"
            elif links.kind[link] != "prv":
                is_shut.setdefault(link, links.setting[link] == CLOSED or link in self.shut_at_first)
        return {link: CLOSED if shut else self._setting(link, elapsed) for link, shut in is_shut.items()}

    def setting_changes(self, elapsed: float) -> Array:
        """By how much each link's setting has been changed."""
        raised = np.zeros(len(self._net.link_ids))
        for change, link in self._of_kinds("setting", until=elapsed):
            raised[link] += change.size
        return raised

    def new_demand(self, elapsed: float, start: pd.Timestamp) -> Array | float:
        """What the new customers draw at each junction."""
        customers = self._of_kinds("customer", until=elapsed)
        if not customers or not is_working_time(pd.DatetimeIndex([start + pd.Timedelta(seconds=elapsed)]))[0]:
            return 0.0
        sizes = [change.size or 0.0 for change, _ in customers]
        return np.bincount([junction for _, junction in customers], sizes, self._net.n_junctions)

    def add_jumps(self, readings: Array, step: int) -> None:
        for change, column in self._of_kinds("jump"):
            readings[math.ceil(change.start / step) :, column] += change.size

    def table(self, start: pd.Timestamp) -> pd.DataFrame:
        rows = [
            (
                change.kind,
                self._sensors[index].label if change.kind == "jump" else str(change.element),
                start + pd.Timedelta(seconds=change.start),
                change.size,
                size_unit(self._net, change.kind, str(change.element)),
            )
            for change, index in self._placed
        ]
        kinds = {"kind": object, "element": object, "start": "datetime64[us]", "size": float, "unit": object}
        return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)

    def _of_kinds(self, *kinds: str, until: float = math.inf) -> list[tuple[Change, int]]:
        return [(change, index) for change, index in self._placed if change.kind in kinds and change.start <= until]

    def _setting(self, link: int, elapsed: float) -> float:
        """What the link is set to when it is not shut."""
        own = _model_setting(self._net, link)
        return own if self._net.model.links.kind[link] == "prv" else own + float(self.setting_changes(elapsed)[link])

    def _index(self, change: Change) -> int:
        """The change's junction or link, or its sensor's column."""
        net, name = self._net, str(change.element)
        if change.kind == "customer":
            return int(net.find("junction", name)[0])
        if change.kind == "jump":
            sensor = find_sensor(net, name)
            if sensor not in self._sensors or sensor.kind == "status":
                raise OptionError(f"{sensor.label} cannot jump: it is not among the simulated gauges.", [name])
            return self._sensors.index(sensor)
        link, links = int(net.find("link", name)[0]), net.model.links
        if change.kind != "setting":
            if links.kind[link] in ("cv", "pump"):
                what = "is a pump" if links.kind[link] == "pump" else "has a check valve"
                raise OptionError(f"Only a plain pipe or a valve can be {change.kind}, and {name} {what}.", [name])
            return link
        find_sensor(net, f"setting:{name}")  # raises for a link that has no setting
        is_switched = link in graph.switched(net.model)
        if is_switched and links.kind[link] != "prv":
            raise OptionError(f"The setting of {name} cannot be changed, as the model's controls operate it.", [name])
        if not is_switched and not math.isfinite(_model_setting(net, link)):
            raise OptionError(f"{name} has no setting to change, as the model has it fixed open or closed.", [name])
        return link


def _model_setting(net: Network, link: int) -> float:
    """The model's setting of a link, or the one at which it would work if the model has it closed."""
    links = net.model.links
    if links.setting[link] != CLOSED:
        return float(links.setting[link])
    return OPEN if links.is_pipe[link] else float(links.running[link])
