"""What the controls and rules that depend on the network's state did to a link in each row."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.readings import HEAD_KINDS, Readings
from leakkit.epanet.model import CLOSED, Premise
from leakkit.network import graph
from leakkit.network.orders import TIMES, Order, Truth, outcomes, range_truth, time_truth

# These are our estimates.
_HEAD_MARGIN = 0.02  # m by which a reading must pass a threshold: two steps of one rounded to 1 cm
_FLOW_MARGIN_SHARE = 0.02  # the same as a share of a flow
_STATED_MARGIN_STDS = 2.0  # or in standard deviations, if the sensor's accuracy is stated
_MAX_STEP_RATIO = 1.5  # usual steps between two rows, beyond which anything may have happened


@dataclass(frozen=True, eq=False)
class Switching:
    """The settings that the controls and rules may have given one link. Each array has a value for every row."""

    likeliest: Array  # OPEN, CLOSED or a setting
    lowest: Array  # of the settings that the link may have had
    highest: Array
    is_near: Array  # a reading was too near a threshold to tell on which side it lay
    unmeasured: tuple[str, ...]  # what the conditions name and no sensor reads

    @property
    def is_sure(self) -> Array:
        return self.lowest == self.highest

    @property
    def is_working(self) -> Array:
        """Whether the link surely worked at some setting, and was neither closed nor wide open."""
        return np.isfinite(self.lowest) & np.isfinite(self.highest)


def switching(readings: Readings, link: int, orders: list[Order], known: Mapping[int, Array]) -> Switching:
    """Follow `orders` through the rows. `known` has the settings of other links, with NaN where a row does not say."""
    model, premises = readings.net.model, _Premises(readings, known)
    possible = np.array([order.truth(premises.within_step) for order in orders])
    at_row = np.array([order.truth(premises.at_row) for order in orders])
    timetabled = model.timetabled(link, premises.time)
    every = [float(model.links.setting[link]), *model.control_settings(link)]
    any_setting = frozenset(orders[0].carried_out(setting, CLOSED) for setting in every)
    is_measured = ~np.asarray(at_row.all(axis=1))
    has_action = np.array([[order.then is not None, order.otherwise is not None] for order in orders])[..., None]
    # If no order acts at a row, one whose threshold was nearly reached has most likely acted just before it.
    acts = at_row & has_action & is_measured[:, None]
    likely: Array = np.where(acts.any(axis=(0, 1)), acts, possible & has_action & is_measured[:, None])
    # Only a row that differs from the one before it can change anything.
    truths = np.concatenate([possible, likely]).reshape(-1, len(readings))
    is_new = ~premises.follows_previous | np.r_[True, (truths[:, 1:] != truths[:, :-1]).any(axis=0)]
    settings, likeliest, found = any_setting, 0.0, []
    for row in np.flatnonzero(is_new).tolist():
        if not premises.follows_previous[row]:
            settings, likeliest = any_setting, float(timetabled[row])
        settings = outcomes(orders, possible[..., row].tolist(), settings)
        likeliest = _likeliest(orders, likely[..., row], likeliest)
        likeliest = likeliest if likeliest in settings else max(settings)
        found.append((likeliest, min(settings), max(settings)))
    table = np.array(found)[np.cumsum(is_new) - 1]
    is_near = np.asarray((possible.all(axis=1) & is_measured).any(axis=0))
    return Switching(table[:, 0], table[:, 1], table[:, 2], is_near, tuple(premises.unmeasured))


def _likeliest(orders: list[Order], truths: Array, before: float) -> float:
    for order, truth in zip(orders, truths.tolist(), strict=True):
        for setting, acts in zip((order.then, order.otherwise), truth, strict=True):
            if acts and setting is not None:
                return order.carried_out(setting, before)
    return before


class _Premises:
    """Says, for each row, whether the readings allow a premise of a rule to be true, and to be false."""

    def __init__(self, readings: Readings, known: Mapping[int, Array]) -> None:
        self._readings, self._known, self._model = readings, known, readings.net.model
        steps = np.diff(readings.elapsed, prepend=-np.inf)
        usual = np.median(steps[1:]) if len(steps) > 1 else 0.0
        self.time = readings.time + readings.duration / 2
        # Rows that were made as means are solved in any order and number, so none may depend on another.
        self.follows_previous = (steps <= _MAX_STEP_RATIO * usual) & (not readings.duration)
        self._since = self.time - np.where(self.follows_previous, steps, readings.duration or 1)
        self.unmeasured: dict[str, None] = {}

    def at_row(self, premise: Premise) -> Truth:
        if premise.variable in TIMES:
            return time_truth(self._model, premise, self.time, self._since)
        values = self._values(premise)
        return self._truth(premise, values, values)

    def within_step(self, premise: Premise) -> Truth:
        """What the premise may have been at any time since the row before, given the sensor's error."""
        if premise.variable in TIMES:
            return self.at_row(premise)
        now = self._values(premise)
        before = self._before(now)
        # A tank may have passed a level and turned back within the step.
        is_tank = premise.node >= self._model.n_junctions and premise.variable in HEAD_KINDS
        passed = np.array([now, before, 2 * before - self._before(before) if is_tank else before])
        margin = self._margin(premise)
        return self._truth(premise, passed.min(axis=0) - margin, passed.max(axis=0) + margin)

    def _before(self, values: Array) -> Array:
        return np.where(self.follows_previous, np.roll(values, 1), values)

    def _truth(self, premise: Premise, low: Array, high: Array) -> Truth:
        if premise.variable != "status":
            return range_truth(premise, low, high)
        may_be_closed, may_run = ~(low > 0), ~(high < 1)
        # A valve that passes water may be open or active, and no reading tells which.
        is_valve = self._model.links.kind[premise.link] not in ("pipe", "cv", "pump", "gpv")
        truths = {
            "closed": (may_be_closed, may_run),
            "open": (may_run, may_be_closed | is_valve),
            "active": (may_run & is_valve, np.ones(len(low), dtype=bool)),
        }
        truth = truths[str(premise.value)]
        return truth if premise.relation == "=" else truth[::-1]

    def _margin(self, premise: Premise) -> float:
        sensor = self._readings.head_sensor(premise.node) if premise.variable in HEAD_KINDS else None
        sensor = sensor or self._readings.sensors.get((premise.variable, max(premise.node, premise.link)))
        if sensor and (stated := self._readings.accuracy.get(sensor, 0)) > 0:
            return _STATED_MARGIN_STDS * stated
        if premise.variable in HEAD_KINDS:
            return _HEAD_MARGIN
        return _FLOW_MARGIN_SHARE * abs(float(premise.value)) if premise.variable in ("flow", "demand") else 0.0

    def _values(self, premise: Premise) -> Array:
        """What the premise names, with NaN where it is not measured. A status is 0 if closed and otherwise 1."""
        if (values := self._measured(premise)) is not None:
            return values
        net = self._readings.net
        on_link = net.link_ids[premise.link] if premise.link >= 0 else "the system"
        element = net.node_ids[premise.node] if premise.node >= 0 else on_link
        self.unmeasured[f"the {premise.variable} of {element}"] = None
        return np.full(len(self._readings), np.nan)

    def _measured(self, premise: Premise) -> Array | None:
        readings, model, variable = self._readings, self._model, premise.variable
        if variable in HEAD_KINDS:
            head = readings.head(premise.node)
            return None if head is None else head - (variable != "head") * model.nodes.elevation[premise.node]
        if variable == "flow":
            return None if (flow := readings.get("flow", premise.link)) is None else np.abs(flow)
        if variable == "demand":
            return readings.get("demand", premise.node)
        if variable not in ("status", "setting"):
            return None
        settings = self._known.get(premise.link)
        if settings is None and premise.link not in graph.switched(model) and model.links.kind[premise.link] != "cv":
            settings = np.full(len(readings), model.links.setting[premise.link])
        if settings is None:
            return None
        if variable == "status":
            return np.where(np.isnan(settings), np.nan, settings != CLOSED)
        return np.where(np.isfinite(settings), settings, np.where(settings == CLOSED, 0.0, np.nan))
