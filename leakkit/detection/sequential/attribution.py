"""What a change is, and where: every cause is weighed, with the errors of its signature integrated out."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.causes import END, GROWTH, LEAK, REPAIR, SENSOR, SETTING, VALVE, Causes
from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.channel_model import ChannelModel
from leakkit.detection.sequential.evidence import log_bayes_heavy_tailed, log_sum
from leakkit.detection.sequential.likelihood import Likelihood
from leakkit.detection.sequential.scan import end_variance, known_change_odds
from leakkit.detection.sequential.signature_errors import signature_errors

_KEPT_PROBABILITY = 0.999  # that the causes kept for a change must hold together; a budget of memory
# Our estimates. The shares by which a signature may be wrong, and the prior probability of each:
MISFITS, MISFIT_PRIOR = np.array([0.03, 0.12, 0.45, 1.5]), np.array([0.45, 0.42, 0.1, 0.03])
# In case the error model is wrong, this share of the probability follows the evidence raised to this low power.
_TEMPERED_SHARE, _TEMPERING_POWER = 0.08, 0.25
# A leak that grew may prove to be elsewhere than it was thought to be:
_SIMILAR_PIPE_PROBABILITY = 0.3  # in a pipe with a similar signature
_SIMILAR_DISTANCE = 0.4  # the relative difference between signatures that counts as similar
_ANYWHERE_IN_ZONE_PROBABILITY = 0.2  # anywhere in its zone
_THROTTLED_RATE = 0.2  # of leaks whose effect on the gauges the model gets wholly wrong, relative to that of valves


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """That a change is of one kind. `causes`, `probabilities`, `factors` and `misfit` are as in `Change`."""

    kind: str
    log_odds: float
    size: float  # the factor on the profile that was tested
    causes: Array
    probabilities: Array
    factors: Array
    misfit: float
    known: int | None = None  # the position of the change whose end or growth this is


def weigh(
    likelihood: Likelihood,
    leak_likelihood: Likelihood,
    channel_model: ChannelModel,
    causes: Causes,
    kinds: Iterable[str],
    reach: float,
) -> list[Hypothesis]:
    """A hypothesis for each of `kinds` that could show, the likeliest first.

    `reach` is the size that the tested profile has by now. Leaks and repairs are weighed by `leak_likelihood`.
    """
    usual = causes.usual_sizes(channel_model.demand) / abs(reach)

    def weigh_all(given: Likelihood, kind: str) -> Hypothesis | None:
        members = np.flatnonzero((causes.kind == (LEAK if kind == REPAIR else kind)) & (causes.rate > 0))
        if not np.isin(members, channel_model.sites).any():
            return None
        signs = {LEAK: (np.sign(reach),), REPAIR: (-np.sign(reach),)}.get(kind, (1, -1))
        return weigh_kind(given, channel_model, kind, members, causes.rate[members] / len(signs), usual[members], signs)

    found = {
        kind: one
        for kind in kinds
        if (one := weigh_all(leak_likelihood if kind in (LEAK, REPAIR) else likelihood, kind))
    }
    odds = max((found[one].log_odds for one in (VALVE, SETTING) if one in found), default=-np.inf) + np.log(
        _THROTTLED_RATE
    )
    if LEAK in found and odds > found[LEAK].log_odds + 2 * np.log(_THROTTLED_RATE):
        # Behind a throttled valve that the model lacks, a leak moves the gauges much as a valve does. Then only
        # the zones' totals tell the two apart, and nothing says where in its zone the leak is.
        is_zone = np.arange(len(likelihood.score)) >= len(channel_model.cohort) * channel_model.signatures.shape[1]
        hidden = weigh_all(
            Likelihood(likelihood.score * is_zone, likelihood.information * np.outer(is_zone, is_zone), odds), LEAK
        )
        if hidden and hidden.log_odds > found[LEAK].log_odds:
            found[LEAK] = replace(hidden, misfit=float(MISFITS[-1]))
    return sorted(found.values(), key=lambda one: -one.log_odds)


def weigh_kind(
    likelihood: Likelihood,
    channel_model: ChannelModel,
    kind: str,
    members: Array,
    rate: Array,
    usual: Array,
    signs: tuple[float, ...],
    known: tuple[float, float] = (0.0, 0.0),
) -> Hypothesis:
    """The hypothesis that the cause is one of `members`; equations 29 and 30 in docs/methods/detection.md.

    `rate` and `usual` are their prior rates and sizes, and `signs` the signs that a size may have. `known` is the score
    and the information that other readings give on the size.
    """

    def odds(score: Array, information: Array) -> tuple[Array, Array]:
        score, information = score + known[0], information + known[1]
        sign = np.sign(score) if len(signs) > 1 else signs[0]
        size = sign * np.maximum(sign * score, 0.1 * np.sqrt(information)) / (information + usual**-2 / 100)
        return log_bayes_heavy_tailed(sign * score, information, usual) + np.log(rate), size

    logs, sizes = with_misfits(likelihood, channel_model, channel_model.signatures[..., members], odds, kind)
    total, by_cause = float(log_sum(logs)), log_sum(logs, 0)
    tempered = np.log(rate) + _TEMPERING_POWER * (by_cause - np.log(rate))
    probabilities = (1 - _TEMPERED_SHARE) * np.exp(by_cause - total)
    probabilities += _TEMPERED_SHARE * np.exp(tempered - log_sum(tempered))
    order = likeliest(probabilities)
    sizes, probabilities = (np.exp(logs - by_cause) * sizes).sum(axis=0)[order], probabilities[order]
    probabilities /= probabilities.sum()
    # Only leaks have sizes that can be averaged over causes.
    size = float(probabilities @ sizes if len(signs) == 1 else sizes[0]) or 1e-300
    misfit = float(np.exp(np.exp(log_sum(logs, 1) - total) @ np.log(MISFITS[: len(logs)])))
    return Hypothesis(kind, total, size, members[order], probabilities, sizes / size, misfit)


def likeliest(probabilities: Array) -> Array:
    """The positions that together hold nearly all of the probability, the likeliest first."""
    order = np.argsort(-probabilities, kind="stable")
    return order[: np.searchsorted(np.cumsum(probabilities[order]), _KEPT_PROBABILITY) + 1]


def weigh_known(
    likelihood: Likelihood,
    channel_model: ChannelModel,
    causes: Causes,
    change: Change,
    start: int,
    now: int,
    is_ramp: bool,
) -> Hypothesis:
    """The hypothesis that `change` ended at `start`, or, for a ramp, that it began to grow at another rate then."""
    prior, factors = np.zeros(len(causes.kind)), np.ones(len(causes.kind))
    prior[change.causes], factors[change.causes] = change.probabilities, change.factors
    # The place of a leak that grew may prove wrong only now. A burst's end looks just as its start did.
    if change.kind == LEAK and (is_ramp or change.ramps):
        own, first = channel_model.to_series(channel_model.signatures[:, 0, causes.kind == LEAK]), change.causes[0]
        parts = np.split(own, [len(channel_model.cohort)])
        gauges, zones = (
            ((one - one[:, [first]]) ** 2).sum(axis=0) / (one[:, first] @ one[:, first] + 1e-30) for one in parts
        )
        # It was credited with all growth of its zone's total, so an end may come from anywhere in the zone.
        alike = causes.rate[: len(causes.pipes)] * np.exp(
            -0.5 * np.array([gauges + zones, zones]) / _SIMILAR_DISTANCE**2
        )
        shares = np.array([_SIMILAR_PIPE_PROBABILITY, _ANYWHERE_IN_ZONE_PROBABILITY * (not is_ramp)])
        prior *= 1 - shares.sum()
        prior[: len(causes.pipes)] += shares / alike.sum(axis=1) @ alike
    kept = np.flatnonzero((prior > 1e-4 * prior.max()) & (factors != 0))
    factors, reach = factors[kept], now + 1 - start if is_ramp else 1

    def odds(score: Array, information: Array) -> tuple[Array, Array]:
        own = score * factors / reach, information * (factors / reach) ** 2
        mean, variance = -change.reached(start - 1) * factors, end_variance(change, start) * factors**2
        size = score / information if is_ramp else (mean + variance * score) / (1 + variance * information)
        return known_change_odds(change, np.array([start]), now, is_ramp, *own) + np.log(prior[kept]), size

    logs, sizes = with_misfits(likelihood, channel_model, channel_model.signatures[..., kept], odds, change.kind)
    size, place = float((sizes / factors).ravel()[logs.argmax()]), (change.causes, change.probabilities, change.factors)
    return Hypothesis(GROWTH if is_ramp else END, float(log_sum(logs)), size, *place, change.misfit)


def with_misfits(
    likelihood: Likelihood,
    channel_model: ChannelModel,
    signatures: Array,
    odds: Callable[[Array, Array], tuple[Array, Array]],
    kind: str,
) -> tuple[Array, Array]:
    """Misfits × causes: the log odds and the sizes, which `odds` gives from a score and an information.

    To save time, the errors of the likeliest cause's signature are used for all causes.
    """
    columns = channel_model.to_series(signatures).reshape(-1, signatures.shape[-1])
    logs, sizes = odds(*likelihood.project(columns))
    found = []
    # A sensor's signature needs no hydraulics, so it gets only the smallest misfit. Only a valve gets the largest,
    # because it stands for whatever else may change in the network.
    count = {SENSOR: 1, VALVE: len(MISFITS)}.get(kind, len(MISFITS) - 1)
    for misfit, prior in zip(MISFITS[:count], MISFIT_PRIOR[:count] / MISFIT_PRIOR[:count].sum(), strict=True):
        best = int(logs.argmax())
        widened = likelihood.with_errors(
            signature_errors(channel_model, sizes[best] * signatures[..., best], misfit, kind)
        )
        before, (logs, sizes) = sizes[best], odds(*widened.project(columns))
        if abs(sizes[logs.argmax()]) < abs(before) / 2:  # a small change must not borrow the errors of a large one
            best = int(logs.argmax())
            widened = likelihood.with_errors(
                signature_errors(channel_model, sizes[best] * signatures[..., best], misfit, kind)
            )
            logs, sizes = odds(*widened.project(columns))
        found.append((logs + widened.constant + np.log(prior), sizes))
    return np.array([one for one, _ in found]), np.array([one for _, one in found])
