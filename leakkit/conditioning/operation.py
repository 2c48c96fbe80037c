"""How the pumps and valves were run in each row, as far as the readings say."""

from functools import cached_property

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.conditioning.readings import Readings, filled
from leakkit.conditioning.switching import Switching, switching
from leakkit.epanet.model import CLOSED, OPEN, Model
from leakkit.hydraulics.scenario import Scenario
from leakkit.hydraulics.snapshot import running_setting
from leakkit.network import graph
from leakkit.network.orders import Order, orders_by_link

# A meter at rest seldom reads exactly 0. Both limits are our estimates of its zero error.
PUMP_OFF_SHARE = 0.05  # of a pump's usual flow
_CLOSED_VELOCITY = 0.01  # m/s in a valve or pipe
_OPEN_VALVE_LOSS = 1.0  # a TCV with a smaller loss coefficient is an open isolation valve, not a setting. Our estimate
_LEAST_KNOWN_SHARE = 0.7  # of rows; a status with more gaps would cost more rows than it is worth. Our estimate


class Operation:
    """The status and the setting of each pump and valve in each row, with NaN where a row does not say.

    Attributes:
        links: The links that the model operates or that are logged.
        can_stop: Those of them that the model can close.
        running: For each link whose status the readings give, 1 where it is open and 0 where it is closed.
    """

    def __init__(self, readings: Readings) -> None:
        self._readings, self._model = readings, readings.net.model
        links, self._orders = self._model.links, orders_by_link(self._model)
        logged = [link for kind in ("status", "setting") for link in readings.indices(kind) if links.kind[link] != "cv"]
        is_isolating = (links.kind == "tcv") & (np.abs(links.setting) < _OPEN_VALVE_LOSS)
        devices = np.flatnonzero(~links.is_pipe & ~is_isolating)
        operated = np.unique(np.r_[graph.switched(self._model), devices, logged]).astype(int)
        self.links: list[int] = operated.tolist()
        self.can_stop = {link for link in self.links if _can_stop(self._model, link)}
        self.running = {link: status for link in self.links if (status := self._status(link)) is not None}

    def switching_flow(self, link: int) -> Array | None:
        """The measured flow of a pump or of a link that can be closed."""
        switches = link in self.can_stop or self._model.links.kind[link] == "pump"
        return self._readings.get("flow", link) if switches else None

    def usual_flow(self, link: int) -> float:
        """The flow (m³/s) of a link when it runs: nearly the highest that was measured, or else its design flow."""
        model, flow, area = self._model, self.switching_flow(link), _flow_area(self._model, link)
        design, at_rest = area, _CLOSED_VELOCITY * area  # the first at 1 m/s
        if model.links.kind[link] == "pump" and (curve := model.links.curves.get(link)) is not None:
            design = curve[1, 0] if len(curve) == 3 else curve[:, 0].mean()
            at_rest = PUMP_OFF_SHARE * design
        elif model.links.kind[link] == "pump":
            design = np.abs(model.demands.base).sum()
        measured = 0.0 if flow is None else float(np.nanquantile(np.abs(flow), 0.95))
        return measured if measured > at_rest else float(design)

    def scheduled(self, link: int) -> Array:
        """The link's setting by the model's clock."""
        readings = self._readings
        return _as_speeds(self._model, link, self._model.timetabled(link, readings.time + readings.duration / 2))

    def controlled(self, link: int) -> Array:
        """The link's likeliest setting by the model's controls and rules."""
        if link not in self.switching:
            return self.scheduled(link)
        return _as_speeds(self._model, link, self.switching[link].likeliest)

    def is_determined(self, link: int) -> bool:
        """Whether time and the row's own readings decide the link, with no need to know what came before."""
        orders = self._orders.get(link, [])
        if all(order.is_timed for order in orders):
            return True
        always_acts = any(order.then is not None and order.otherwise is not None for order in orders)
        return always_acts and link in self.switching and not self.switching[link].unmeasured

    @cached_property
    def switching(self) -> dict[int, Switching]:
        """For each link that the network's state operates, unless EPANET can decide it from the row's solution."""
        readings, model, orders = self._readings, self._model, self._orders
        by_state = {link: own for link, own in orders.items() if not all(order.is_timed for order in own)}
        known = {link: self.scheduled(link) for link in self.links if link in orders and link not in by_state}
        known |= {link: self._as_logged(link, self.scheduled(link)) for link in self._logged}
        return {
            link: switching(readings, link, own, known)
            for link, own in by_state.items()
            if model.links.speed_pattern[link] < 0 and _is_evaluated_here(readings, own)
        }

    @cached_property
    def settings(self) -> dict[int, Array]:
        """OPEN, CLOSED or a value, for each link that is logged or that follows a logged one."""
        logged = {link: self._as_logged(link, self.controlled(link)) for link in self._logged}
        return _followers(self._model, self.running) | logged

    def scenario(self, row: int, unmeasured: Scenario) -> Scenario:
        """`unmeasured` with the row's tank levels and link settings. Controls do not change a link that is known."""
        measured = self._readings.fixed_heads[row]
        usual = self._model.heads_at(unmeasured.time) if unmeasured.head is None else unmeasured.head
        ruled = {link: one.likeliest for link, one in self.switching.items() if one.is_sure[row]}
        held = {link: float(values[row]) for link, values in self.settings.items() if not np.isnan(values[row])}
        held = {link: float(values[row]) for link, values in ruled.items()} | held
        head = np.where(np.isnan(measured), usual, measured)
        return Scenario(unmeasured.time, head=head, initial=unmeasured.initial, held=held)

    def _status(self, link: int) -> Array | None:
        """1 or 0 for each row: the logged status, and in its gaps what a pump's speed or the flow shows.

        See equation 5 in docs/methods/conditioning.md.
        """
        readings, links, flow = self._readings, self._model.links, self.switching_flow(link)
        is_pump, status = links.kind[link] == "pump", np.full(len(readings), np.nan)
        if (logged := readings.get("status", link)) is not None:
            # A status holds across a gap if it is the same on both sides.
            series = pd.Series(logged)
            status = series.ffill().where(series.ffill() == series.bfill()).to_numpy()
        if is_pump and (speed := readings.get("setting", link)) is not None:
            status = np.where(np.isnan(status), np.sign(speed), status)
        if flow is not None:
            area = _flow_area(self._model, link)
            least = PUMP_OFF_SHARE * self.usual_flow(link) if is_pump else _CLOSED_VELOCITY * area
            status = np.where(np.isnan(status) & np.isfinite(flow), np.abs(flow) > least, status)
        status = np.where(np.isin(status, (0, 1)), status, np.nan)  # a fraction is a row in which it switched
        return status if flow is not None or np.isfinite(status).mean() >= _LEAST_KNOWN_SHARE else None

    @property
    def _logged(self) -> list[int]:
        return [link for link in self.links if link in self.running or ("setting", link) in self._readings.sensors]

    def _as_logged(self, link: int, values: Array) -> Array:
        """The model's settings `values`, as the link's logged status and setting change them."""
        readings = self._readings
        status, setting = self.running.get(link), readings.get("setting", link)
        if status is not None:
            values = np.where(values == CLOSED, running_setting(readings.net, link, 0), values)
            values[status == 0] = CLOSED
        if setting is not None:
            values = np.where(values == CLOSED, CLOSED, filled(setting, readings.elapsed))
        values = _as_speeds(self._model, link, values)
        return values if status is None else np.where(np.isnan(status), np.nan, values)


def _is_evaluated_here(readings: Readings, orders: list[Order]) -> bool:
    """Whether leakkit, and not EPANET, applies these controls and rules to each row.

    EPANET applies no rule to a single row. It does apply simple controls, and it knows the heads that no sensor reads.
    """
    nodes = {premise.node for order in orders for premise in order.premises} - {-1}
    return any(order.is_rule for order in orders) or all(readings.head_sensor(node) for node in nodes)


def _flow_area(model: Model, link: int) -> float:
    """A link's cross-section (m²). A pump has none, so it takes that of the narrowest pipe at its ends."""
    links = model.links
    ends = (links.start[link], links.end[link])
    beside = links.diameter[links.is_pipe & (np.isin(links.start, ends) | np.isin(links.end, ends))]
    return np.pi / 4 * float(beside.min() if links.kind[link] == "pump" and len(beside) else links.diameter[link]) ** 2


def _as_speeds(model: Model, link: int, values: Array) -> Array:
    """A pump's settings as CLOSED or a speed. Those of other links stay as they are."""
    if model.links.kind[link] != "pump":
        return values
    return np.where(values <= 0, CLOSED, np.where(values == OPEN, 1.0, values))


def _can_stop(model: Model, link: int) -> bool:
    """Whether a control, a rule or a speed pattern can close the link."""
    orders = model.control_settings(link)
    if model.links.speed_pattern[link] >= 0:
        orders += [speed or CLOSED for speed in model.patterns[model.links.speed_pattern[link]].tolist()]
    return bool(orders) and CLOSED in (*orders, model.links.setting[link])


def _followers(model: Model, running: dict[int, Array]) -> dict[int, Array]:
    """A link that is switched at the very levels at which a known one is, such as a pump's bypass, follows that one."""
    orders: dict[int, dict[tuple[str, int, float], float]] = {}
    for control in model.controls:
        if control.node >= 0:
            setting = float(_as_speeds(model, control.link, np.array(control.setting)))
            orders.setdefault(control.link, {})[control.kind, control.node, control.trigger] = setting
    settings = {}
    for leader in sorted(running.keys() & orders.keys()):
        triggers = sorted(orders[leader], key=lambda trigger: orders[leader][trigger] != CLOSED)  # stop, then start
        if [orders[leader][trigger] != CLOSED for trigger in triggers] == [False, True]:
            states = [running[leader] == 0, running[leader] == 1]
            for link in (link for link, own in orders.items() if own.keys() == orders[leader].keys()):
                settings[link] = np.select(states, [orders[link][trigger] for trigger in triggers], np.nan)
    return settings
