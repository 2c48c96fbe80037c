"""Explanations of a change that are no leak: a valve, a setting, a sensor or a customer. See docs/methods/bayes.md.

Each is weighed as a leak is: at every place where it can be, with its size integrated out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from leakkit._types import Array
from leakkit.epanet.model import CLOSED
from leakkit.error_model.signatures import transfer_jacobian
from leakkit.localisation.bayes.contrast import Contrast
from leakkit.localisation.bayes.sizes import SizePrior, Tangents, integrate_size
from leakkit.localisation.rivals import CUSTOMER, JUMP, OPENED, SETTING, SHUT
from leakkit.network import graph

# Priors, all our estimates. Sizes are log-uniform.
RIVAL_PRIOR = 0.04  # of each kind, given that there is no leak
_RESISTANCE_SIZES = SizePrior(0.3, 300.0)  # in multiples of the effect of a unit step in a pipe's log resistance
_CLOSURE_SIZES = SizePrior(0.3, 2.0)  # of the model's effect of shutting a pipe: it may be throttled, or carry more
_SETTING_SIZES, _JUMP_SIZES = SizePrior(1.0, 50.0), SizePrior(0.3, 100.0)  # of the instrument's expected offset
_CUSTOMER_HOURS = ((8, 17, 5), (7, 22, 7))  # from and to, on so many days from Monday
_SHUT_LOG_RESISTANCE = 14.0  # it leaves a twentieth of a percent of the flow
_BATCH, _MAX_BATCHES = 12, 3  # pipes that are shut on the non-linear hydraulics; a budget of time
_PLACES_LEVEL, _MAX_PLACES = 0.9, 12  # the places that are listed


@dataclass(frozen=True, eq=False)
class Rival:
    """One kind of explanation that is no leak, summed over its places."""

    cause: str
    log_weight: float  # evidence × prior
    places: tuple[str, ...]  # the likeliest first
    size: float  # at that place, in SI units; NaN for a valve
    unit: str
    residual: Array


@dataclass(frozen=True, eq=False)
class _Weighed:
    """For each of some effects: the log evidence, the best factor on it, and the residual that this leaves."""

    log_evidence: Array
    factor: Array
    residual: Array  # coordinates × effects

    def __add__(self, other: "_Weighed") -> "_Weighed":
        return _Weighed(*(np.concatenate(pair, axis=-1) for pair in zip(*map(_fields, (self, other)), strict=True)))

    def put(self, at: Array, other: "_Weighed") -> None:
        """Take the entries `at` from `other`, where that has a solution."""
        solved = np.isfinite(other.log_evidence)
        for own, new in zip(_fields(self), _fields(other), strict=True):
            own[..., at[solved]] = new[..., solved]


def weigh_rivals(contrast: Contrast) -> list[Rival]:
    """Weigh each kind of rival that is possible with this network and these sensors.

    See equation 19 in docs/methods/bayes.md.
    """
    found = [kind(contrast) for kind in (_shut_valve, _opened_valve, _changed_setting, _sensor_jump, _large_customer)]
    return [one for one in found if one is not None]


def rival_table(rivals: Sequence[Rival], no_leak: float) -> pd.DataFrame:
    """`Location.rivals`, from weights that are shares of `no_leak`, the probability that there is none."""
    rows = [(no_leak * np.exp(one.log_weight), one.places[0], one.places[1:], one.size, one.unit) for one in rivals]
    index = pd.Index([one.cause for one in rivals], name="cause")
    table = pd.DataFrame(rows, index, ["probability", "place", "other_places", "size", "unit"])
    return table.sort_values("probability", ascending=False, kind="stable")


def _shut_valve(contrast: Contrast) -> Rival | None:
    """Every pipe is screened with more resistance. The likeliest are then shut, unless they are a sole supply."""
    net, linear = contrast.fit.conditions.net, contrast.linear
    pipes = _open_pipes(contrast)
    if not len(pipes):
        return None
    weighed = _weigh(contrast, linear.jacobian.resistance[contrast.states][:, :, pipes], _RESISTANCE_SIZES)
    is_open, done = ~graph.always_closed(net.model), np.zeros(len(pipes), dtype=bool)
    is_open[[one.index for one in contrast.fit.conditions.inputs if one.kind == "flow"]] = False
    for _ in range(_MAX_BATCHES):
        order = np.argsort(-weighed.log_evidence, kind="stable")
        if done[order[0]] or not (count := contrast.trials.affordable(_BATCH)):
            break
        at = order[~done[order]][:count]
        done[at] = True
        if len(at := at[[graph.has_alternative_supply(net.model, is_open, pipe) for pipe in pipes[at]]]):
            shut = _SHUT_LOG_RESISTANCE * (np.arange(len(is_open)) == pipes[at, None])
            effects = np.dstack([contrast.trials.effect_without_leaks(resistance=one) for one in shut])
            weighed.put(at, _weigh(contrast, effects, _CLOSURE_SIZES, is_uncertain=True))
    if done.any():  # the screen allows more than a valve can do
        np.minimum(weighed.log_evidence, weighed.log_evidence[done].max(), out=weighed.log_evidence)
    return _rival(SHUT, weighed, net.link_ids[pipes])


def _opened_valve(contrast: Contrast) -> Rival | None:
    """A link that is closed in the model begins to pass water, or one that is open in the model was closed before."""
    net, jacobian = contrast.fit.conditions.net, contrast.linear.jacobian
    pipes, closed = _open_pipes(contrast), np.flatnonzero(graph.always_closed(net.model))
    if not len(pipes):
        return None
    weighed = _weigh(contrast, -contrast.trials.resistance_jacobian()[:, :, pipes], _RESISTANCE_SIZES)
    if not len(closed):
        return _rival(OPENED, weighed, net.link_ids[pipes])
    passed = transfer_jacobian(net.model, jacobian.outflow[contrast.states], closed)
    weighed += _weigh(contrast, np.dstack([passed, -passed]), SizePrior.of(contrast.fit.model.customers.total))
    prior = np.repeat([1 / len(pipes), 0.5 / len(closed)], [len(pipes), 2 * len(closed)])
    return _rival(OPENED, weighed, net.link_ids[np.r_[pipes, closed, closed]], prior=prior)


def _changed_setting(contrast: Contrast) -> Rival | None:
    """A step in a valve's setting, a pump's speed or a reservoir's head that no sensor reads."""
    conditions = contrast.fit.conditions
    inputs = np.flatnonzero([not one.is_measured and not one.unknown.all() for one in conditions.inputs])
    if not len(inputs):
        return None
    offsets = np.diag(contrast.fit.model.instruments.offset[len(conditions.gauges) :])[inputs]
    steps = np.r_[offsets, -offsets]
    weighed = _weigh(contrast, contrast.linear.jacobian.inputs[contrast.states] @ steps.T, _SETTING_SIZES)
    best = np.argsort(-weighed.log_evidence, kind="stable")[:2]
    for _ in range(2):  # a setting moves the flows between sources, which is far from linear
        effects = [contrast.trials.effect_without_leaks(inputs=weighed.factor[at] * steps[at]) for at in best]
        weighed.put(
            best, _weigh(contrast, np.dstack(effects) / weighed.factor[best], _SETTING_SIZES, is_uncertain=True)
        )
    labels, units = np.array(conditions.input_labels)[inputs], _units(contrast)[len(conditions.gauges) + inputs]
    return _rival(SETTING, weighed, np.tile(labels, 2), steps.sum(axis=1), np.tile(units, 2))


def _sensor_jump(contrast: Contrast) -> Rival:
    conditions, sensitivities = contrast.fit.conditions, contrast.linear.sensitivities
    sensors = np.flatnonzero(np.r_[conditions.is_sensor, [one.is_measured for one in conditions.inputs]])
    # An input that reads too high makes the gauges read too low beside the model.
    effects = np.dstack([sensitivities["gauge"], -sensitivities["input"]])[contrast.states][:, :, sensors]
    offsets, labels = contrast.fit.model.instruments.offset[sensors], np.r_[conditions.labels, conditions.input_labels]
    weighed = _weigh(contrast, np.dstack([effects * offsets, -effects * offsets]), _JUMP_SIZES)
    both = np.tile(sensors, 2)
    return _rival(JUMP, weighed, labels[both], np.r_[offsets, -offsets], _units(contrast)[both])


def _large_customer(contrast: Contrast) -> Rival | None:
    """A new customer who draws by day. One who draws as much at night cannot be told from a leak."""
    fit, index, parts = contrast.fit, contrast.fit.conditions.index, []
    net, outflow = fit.conditions.net, contrast.linear.jacobian.outflow[contrast.states]
    for first, last, days in _CUSTOMER_HOURS:
        draws = (fit.state_means @ ((index.hour >= first) & (index.hour < last) & (index.day_of_week < days)))[
            contrast.states
        ]
        if draws.any():
            parts.append(_weigh(contrast, outflow * draws[:, None, None], SizePrior.of(fit.model.customers.total)))
    if not parts:
        return None
    names = np.tile(net.node_ids[: net.n_junctions], len(parts))
    return _rival(CUSTOMER, sum(parts[1:], parts[0]), names, np.ones(len(names)), np.full(len(names), "m3/s"))


def _weigh(contrast: Contrast, effects: Array, sizes: SizePrior, *, is_uncertain: bool = False) -> _Weighed:
    """`effects` is suspect states × gauges × places. If they are `is_uncertain`, they have a signature's errors."""
    is_solved, effects = np.isfinite(effects).all(axis=(0, 1)), np.nan_to_num(effects)
    columns, count = contrast.likelihood.project(effects), effects.shape[-1]
    errors = contrast.signature_errors(effects, of_leaks=False) if is_uncertain else np.zeros((*columns.shape, 0))
    intercept = np.broadcast_to(contrast.null_residual[:, None], columns.shape)
    log_evidence, factor = integrate_size(
        contrast.likelihood, Tangents(intercept, columns[..., None], np.ones((count, 1)), errors), sizes
    )
    residual = intercept - columns * factor.T
    for at in range(count * is_uncertain):
        residual[:, at] = contrast.likelihood.less_errors(residual[:, at], errors[:, at] * factor[at])
    return _Weighed(np.where(is_solved, log_evidence, -np.inf), factor[:, 0], residual)


def _rival(
    cause: str,
    weighed: _Weighed,
    names: Array | pd.Index,
    sizes: Array | None = None,
    units: Array | None = None,
    prior: Array | None = None,
) -> Rival:
    """`sizes` are those of the effects that were weighed. Without a `prior`, all of them are equally likely."""
    prior = np.ones(len(names)) if prior is None else prior
    weight = weighed.log_evidence + np.log(RIVAL_PRIOR * prior / prior.sum())
    shares = pd.Series(special.softmax(weight)).groupby(np.asarray(names), sort=False).sum()
    shares = shares.sort_values(ascending=False, kind="stable")
    places = shares.index[: min(np.searchsorted(shares.cumsum(), _PLACES_LEVEL) + 1, _MAX_PLACES)]
    best = int(np.where(np.asarray(names) == places[0], weight, -np.inf).argmax())
    found = Rival(
        cause, float(special.logsumexp(weight)), tuple(map(str, places)), np.nan, "", weighed.residual[:, best]
    )
    if sizes is None or units is None:
        return found
    return replace(found, size=float(sizes[best] * weighed.factor[best]), unit=str(units[best]))


def _open_pipes(contrast: Contrast) -> Array:
    links = contrast.fit.conditions.net.model.links
    return np.flatnonzero(links.is_pipe & (links.setting != CLOSED))


def _units(contrast: Contrast) -> Array:
    """The SI unit of each gauge and then each input. A pump's speed or a loss coefficient has none."""
    units = {"pressure": "m", "head": "m", "flow": "m3/s"}
    return np.array([units.get(family.split()[0], "") for family in contrast.fit.model.instruments.family])


def _fields(weighed: _Weighed) -> tuple[Array, Array, Array]:
    return weighed.log_evidence, weighed.factor, weighed.residual
