"""What a change is, and where: every cause is weighed, with the errors of its signature integrated out."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from leakkit._types import Array
from leakkit.detection.sequential.causes import END, GROWTH, LEAK, REPAIR, SENSOR, SETTING, VALVE, Causes
from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.evidence import log_sum, of_any_size
from leakkit.detection.sequential.likelihood import Likelihood
from leakkit.detection.sequential.scan import of_known, undone_variance
from leakkit.detection.sequential.signatures import signature_errors
from leakkit.detection.sequential.survey import Survey

# Our estimates. The shares by which a signature may be wrong, and how likely each is:
MISFITS, MISFIT_PRIOR = np.array([0.03, 0.12, 0.45, 1.5]), np.array([0.45, 0.42, 0.1, 0.03])
# A share of the probability follows the evidence to a low power, in case the error model is wrong, as in `locate`.
_TEMPERED_SHARE, _TEMPERING = 0.08, 0.25
_ALIKE_SHARE, _ALIKE_MISFIT = 0.3, 0.4  # the chance that a leak is at another pipe whose signature is about so near
_ZONE_SHARE = 0.2  # and that it is anywhere in its zone
_THROTTLED_SHARE = 0.2  # the rate of leaks whose effect the model gets wholly wrong, beside that of valves
_KEPT_PROBABILITY = 0.999  # of a change's causes; a budget of memory


@dataclass(frozen=True, eq=False)
class Weighed:
    """One kind of change. `causes`, `probabilities`, `factors` and `misfit` are as in `Change`."""

    kind: str
    log_odds: float
    size: float  # times the profile that was tested
    causes: Array
    probabilities: Array
    factors: Array
    misfit: float
    known: int | None = None  # the position of the change whose end or growth this is


def weigh(
    seen: Likelihood, leaking: Likelihood, survey: Survey, causes: Causes, kinds: Iterable[str], reach: float
) -> list[Weighed]:
    """Each of `kinds` that could show, the likeliest first. The tested profile now has the size `reach`.

    `leaking` stands for `seen` in weighing leaks and repairs.
    """
    usual = causes.usual_sizes(survey.demand) / abs(reach)

    def of_all(likelihood: Likelihood, kind: str) -> Weighed | None:
        members = np.flatnonzero((causes.kind == (LEAK if kind == REPAIR else kind)) & (causes.rate > 0))
        if not np.isin(members, survey.sites).any():
            return None
        signs = {LEAK: (np.sign(reach),), REPAIR: (-np.sign(reach),)}.get(kind, (1, -1))
        return of_kind(likelihood, survey, kind, members, causes.rate[members] / len(signs), usual[members], signs)

    found = {kind: one for kind in kinds if (one := of_all(leaking if kind in (LEAK, REPAIR) else seen, kind))}
    odds = max((found[one].log_odds for one in (VALVE, SETTING) if one in found), default=-np.inf) + np.log(
        _THROTTLED_SHARE
    )
    if LEAK in found and odds > found[LEAK].log_odds + 2 * np.log(_THROTTLED_SHARE):
        # Behind a throttled valve that the model lacks, a leak moves the gauges much as a valve does. Then only
        # the zones' totals tell the two apart, and nothing says where in its zone the leak is.
        is_zone = np.arange(len(seen.score)) >= len(survey.cohort) * survey.signatures.shape[1]
        hidden = of_all(Likelihood(seen.score * is_zone, seen.information * np.outer(is_zone, is_zone), odds), LEAK)
        if hidden and hidden.log_odds > found[LEAK].log_odds:
            found[LEAK] = replace(hidden, misfit=float(MISFITS[-1]))
    return sorted(found.values(), key=lambda one: -one.log_odds)


def of_kind(
    seen: Likelihood,
    survey: Survey,
    kind: str,
    members: Array,
    rate: Array,
    usual: Array,
    signs: tuple[float, ...],
    known: tuple[float, float] = (0.0, 0.0),
) -> Weighed:
    """Of the causes `members`. `known` is the score and the information of the size from elsewhere."""

    def odds(score: Array, information: Array) -> tuple[Array, Array]:
        score, information = score + known[0], information + known[1]
        sign = np.sign(score) if len(signs) > 1 else signs[0]
        size = sign * np.maximum(sign * score, 0.1 * np.sqrt(information)) / (information + usual**-2 / 100)
        return of_any_size(sign * score, information, usual) + np.log(rate), size

    logs, sizes = with_misfits(seen, survey, survey.signatures[..., members], odds, kind)
    total, by_cause = float(log_sum(logs)), log_sum(logs, 0)
    tempered = np.log(rate) + _TEMPERING * (by_cause - np.log(rate))
    probabilities = (1 - _TEMPERED_SHARE) * np.exp(by_cause - total)
    probabilities += _TEMPERED_SHARE * np.exp(tempered - log_sum(tempered))
    order = np.argsort(-probabilities, kind="stable")
    order = order[: np.searchsorted(np.cumsum(probabilities[order]), _KEPT_PROBABILITY) + 1]
    sizes, probabilities = (np.exp(logs - by_cause) * sizes).sum(axis=0)[order], probabilities[order]
    probabilities /= probabilities.sum()
    # Only leaks have sizes that can be averaged over causes.
    size = float(probabilities @ sizes if len(signs) == 1 else sizes[0]) or 1e-300
    misfit = float(np.exp(np.exp(log_sum(logs, 1) - total) @ np.log(MISFITS[: len(logs)])))
    return Weighed(kind, total, size, members[order], probabilities, sizes / size, misfit)


def weigh_known(
    seen: Likelihood, survey: Survey, causes: Causes, change: Change, start: int, now: int, is_ramp: bool
) -> Weighed:
    """That `change` ended at `start`, or began to grow at another rate."""
    prior, factors = np.zeros(len(causes.kind)), np.ones(len(causes.kind))
    prior[change.causes], factors[change.causes] = change.probabilities, change.factors
    # The place of a leak that grew may prove wrong only now. A burst's end looks just as its start did.
    if change.kind == LEAK and (is_ramp or change.ramps):
        own, first = survey.to_series(survey.signatures[:, 0, causes.kind == LEAK]), change.causes[0]
        parts = np.split(own, [len(survey.cohort)])
        gauges, zones = (
            ((one - one[:, [first]]) ** 2).sum(axis=0) / (one[:, first] @ one[:, first] + 1e-30) for one in parts
        )
        # It was credited with all growth of its zone's total, so an end may come from anywhere in the zone.
        alike = causes.rate[: len(causes.pipes)] * np.exp(-0.5 * np.array([gauges + zones, zones]) / _ALIKE_MISFIT**2)
        shares = np.array([_ALIKE_SHARE, _ZONE_SHARE * (not is_ramp)])
        prior *= 1 - shares.sum()
        prior[: len(causes.pipes)] += shares / alike.sum(axis=1) @ alike
    kept = np.flatnonzero((prior > 1e-4 * prior.max()) & (factors != 0))
    factors, reach = factors[kept], now + 1 - start if is_ramp else 1

    def odds(score: Array, information: Array) -> tuple[Array, Array]:
        own = score * factors / reach, information * (factors / reach) ** 2
        mean, variance = -change.reached(start - 1) * factors, undone_variance(change, start) * factors**2
        size = score / information if is_ramp else (mean + variance * score) / (1 + variance * information)
        return of_known(change, np.array([start]), now, is_ramp, *own) + np.log(prior[kept]), size

    logs, sizes = with_misfits(seen, survey, survey.signatures[..., kept], odds, change.kind)
    size, place = float((sizes / factors).ravel()[logs.argmax()]), (change.causes, change.probabilities, change.factors)
    return Weighed(GROWTH if is_ramp else END, float(log_sum(logs)), size, *place, change.misfit)


def with_misfits(
    seen: Likelihood, survey: Survey, signatures: Array, odds: Callable[[Array, Array], tuple[Array, Array]], kind: str
) -> tuple[Array, Array]:
    """Misfits × causes: the log odds and the sizes, which `odds` gives from a score and an information.

    The errors of the likeliest cause's signature stand for those of all.
    """
    columns = survey.to_series(signatures).reshape(-1, signatures.shape[-1])
    logs, sizes = odds(*seen.of(columns))
    found = []
    # What a sensor's error does needs no hydraulics. And a valve stands for whatever else may change the network.
    count = {SENSOR: 1, VALVE: len(MISFITS)}.get(kind, len(MISFITS) - 1)
    for misfit, prior in zip(MISFITS[:count], MISFIT_PRIOR[:count] / MISFIT_PRIOR[:count].sum(), strict=True):
        best = int(logs.argmax())
        widened = seen.with_errors(signature_errors(survey, sizes[best] * signatures[..., best], misfit, kind))
        before, (logs, sizes) = sizes[best], odds(*widened.of(columns))
        if abs(sizes[logs.argmax()]) < abs(before) / 2:  # a small change must not borrow the errors of a large one
            best = int(logs.argmax())
            widened = seen.with_errors(signature_errors(survey, sizes[best] * signatures[..., best], misfit, kind))
            logs, sizes = odds(*widened.of(columns))
        found.append((logs + widened.constant + np.log(prior), sizes))
    return np.array([one for one, _ in found]), np.array([one for _, one in found])
