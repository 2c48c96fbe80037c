"""Fitting errors and leaks in turn, and weighing each number of leaks against one fewer."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from leakkit._checks import number
from leakkit._progress import progress
from leakkit._types import Array
from leakkit.error_model.fit import Emitter, Fit
from leakkit.localisation.bayes.contrast import Contrast
from leakkit.localisation.bayes.posterior import Posterior, posterior
from leakkit.localisation.bayes.sizes import SizePrior
from leakkit.localisation.bayes.verdict import Verdict, judge, sensor_jump
from leakkit.localisation.problem import Combinations, Problem, Ranking

_MOST_STEPS = 3
_MOVES = 3  # times that the fitted leaks may move to better pipes
_DECISIVE = 50.0  # log odds that no change of scales overturns
_JUMP = 0.05  # the chance that a sensor jumps just when a leak is suspected
_POOR_SHARE = 0.98  # of the change; a misfit that leaves less than the rest of it does not matter
_CLEARLY_BETTER = 0.6  # of the misfit, for another exponent to be taken
_CLOSE_SECOND = 0.2  # fitted leaks stay where they are if they are at least this likely beside the best


@dataclass(frozen=True, eq=False)
class Explanation:
    """The posterior for one number of leaks."""

    posterior: Posterior
    log_odds: float  # against one leak fewer
    verdict: Verdict
    jumped: str | None  # a sensor whose jump would explain the change about as well


def rank(problem: Problem, *, exponent: float | None = None) -> Ranking:
    """`exponent` is that of the pressure in a leak's outflow. By default 0.5, unless the readings ask for 0 or 1."""
    if exponent is not None:
        return _ranked(problem, number("exponent", exponent, 0, 2.5))[0]
    first, missing = _ranked(problem, 0.5)
    if abs(missing) < 0.25:
        return first
    other = _ranked(problem, float(missing > 0))[0]
    return other if (other.misfit or 0) < _CLEARLY_BETTER * (first.misfit or 0) else first


def _ranked(problem: Problem, exponent: float) -> tuple[Ranking, float]:
    """The answer for one exponent, and what the fitted leaks would add to that."""
    fit = Fit(problem.conditions, problem.suspect, exponent=exponent)
    found: list[Explanation] = []
    with progress("Locating", problem.leaks + 1) as advance:
        fit.settle()
        advance(1)
        while len(found) < problem.leaks and not (problem.fewer and found and found[-1].log_odds < -3):
            found.append(add_leak(fit, problem.prior, len(fit.leaks)))
            advance(1)
    counts = special.softmax(np.cumsum([0, *(one.log_odds for one in found)]) + _log_count_prior(len(found)))
    best = found[int(np.argmax(counts[1:]))] if problem.fewer else found[-1]
    if not problem.fewer:
        # The question is then whether there is any leak, and a given number of them has no prior against it.
        counts = special.softmax([0, np.cumsum([one.log_odds for one in found]).max()])
    warnings = _warnings(found[0], best, 1 - counts[0])
    missing = fit.amounts("exponent").sum() / sum(leak.coefficient for leak in fit.leaks)
    ranking = _ranking(best, len(problem.prior), counts, problem.fewer)
    return replace(ranking, warnings=warnings, details={"exponent": exponent}), float(missing)


def add_leak(fit: Fit, prior: Array, movable: int = 0) -> Explanation:
    """Give `fit` one more leak where it explains most. Its last `movable` leaks may move to make room."""
    sizes, first = SizePrior.of(fit.model.customers.total), len(fit.leaks) - movable
    fixed, before = fit.leaks[:first], fit.leaks[first:]
    # So far the shifts have stood in for the missing leak.
    fit.slow_scales = fit.without_shifts()
    unused = np.where(np.isin(np.arange(len(prior)), [leak.link for leak in before]), 0, prior)
    found = posterior(Contrast(fit, []), 1, unused, sizes, refits=32)
    fit.set_leaks((*fit.leaks, *_emitters(found, fit)))
    also = np.array([[leak.link for leak in before] + [link] for link in found.links[:8, 0]])
    for move in range(_MOVES):
        _converge(fit, least=1 if move else 2)
        contrast = Contrast(fit, range(first, len(fit.leaks)))
        found = posterior(contrast, movable + 1, prior, sizes, refits=128, also=also)
        at = found.rank_of([leak.link for leak in contrast.anchors])
        if at is not None and found.probability[at] >= _CLOSE_SECOND * found.probability[0]:
            break
        also = found.links[:8]
        if move < _MOVES - 1:
            fit.set_leaks((*fixed, *_emitters(found, fit)))
    log_odds, jumped = _log_odds(fit, contrast, found, prior, sizes)
    return Explanation(found, log_odds, judge(contrast, found), jumped)


def _converge(fit: Fit, least: int) -> None:
    for count in range(1, _MOST_STEPS + 1):
        before = [leak.coefficient for leak in fit.leaks]
        fit.step()
        if count >= least and np.allclose([leak.coefficient for leak in fit.leaks], before, rtol=0.04, atol=0):
            return


def _emitters(found: Posterior, fit: Fit) -> tuple[Emitter, ...]:
    pairs = zip(found.links[0].tolist(), found.coefficients[0].tolist(), strict=True)
    return tuple(Emitter(link, coefficient, fit.suspect.astype(float)) for link, coefficient in pairs)


def _log_odds(
    fit: Fit, contrast: Contrast, found: Posterior, prior: Array, sizes: SizePrior
) -> tuple[float, str | None]:
    """The log odds against one leak fewer, and the sensor that may have jumped instead."""
    count, jumped = found.links.shape[1], None
    if count == 1:
        rivals, residual, rival = tuple[Emitter, ...](), contrast.bare, contrast.evidence(contrast.bare)
    else:
        fewer = posterior(contrast, count - 1, prior, sizes, refits=32)
        rivals, residual, rival = _emitters(fewer, fit), fewer.residual, fewer.log_evidence
    if found.log_evidence - rival < _DECISIVE:
        # The scales were learnt with all the leaks in, so the rival gets those that suit it, too.
        gain = contrast.relearnt_evidence(rivals) - contrast.evidence(residual)
        rival += max(gain - contrast.relearnt_evidence(_emitters(found, fit)) + contrast.evidence(found.residual), 0)
    if count == 1 and not fit.suspect.all():
        jump, sensor = sensor_jump(contrast)
        jump += np.log(_JUMP)
        jumped = sensor if jump > max(rival, found.log_evidence - 2) else None
        rival = np.logaddexp(rival + np.log(1 - _JUMP), jump)
    return float(found.log_evidence - rival), jumped


def _warnings(first: Explanation, best: Explanation, leak_probability: float) -> tuple[str, ...]:
    warnings, verdict = [], best.verdict
    if first.jumped and (best is first or leak_probability < 0.9):
        warnings.append(f"A jump in {first.jumped} alone would explain the change too. Check that sensor first.")
    elif _excess(verdict) > 1:
        warnings.append(
            f"Nothing fits well: the best explanation leaves {1 - verdict.explained:.0%} of the change unexplained, "
            f"{verdict.misfit:.1f} times the noise. There may be more leaks (try --leaks auto), a valve that was "
            "operated, a faulty sensor, or a wrong --since or --until. Do not dig on this answer alone."
        )
    return tuple(warnings)


def _excess(verdict: Verdict) -> float:
    """The misfit as a multiple of the most that a right explanation leaves, or 1 if it is within that."""
    most = 1.5 + 2 / len(verdict.readings) ** 0.5
    return max(verdict.misfit / most, 1.0) if verdict.explained < _POOR_SHARE else 1.0


def _log_count_prior(most: int) -> Array:
    """Even odds on there being no leak, and each further leak a third as likely as the last."""
    return np.r_[0, special.log_softmax(-np.log(3) * np.arange(most))]


def _ranking(best: Explanation, links: int, counts: Array, fewer: bool) -> Ranking:
    verdict = best.verdict
    # What nothing explains is more noise than was allowed for, so pipes are told apart that much less well.
    found = replace(best.posterior, log_weight=best.posterior.log_weight / _excess(verdict) ** 2)
    sets, weights = found.links, np.repeat(found.probability, found.links.shape[1])
    probability = np.bincount(sets.ravel(), weights, links)
    score, flow = np.full(links, -np.inf), np.full(links, np.nan)
    np.logaddexp.at(score, sets.ravel(), np.repeat(found.log_probability, sets.shape[1]))
    # Each pipe gets its flow in the best set that holds it.
    flow[sets[::-1].ravel()] = found.flows[::-1].ravel()
    return Ranking(
        score=score,
        probability=probability.clip(0, 1),
        flow=np.where(np.isfinite(score), flow, np.nan),
        leak_probability=float(1 - counts[0]),
        combinations=Combinations(sets, found.flows, found.probability) if sets.shape[1] > 1 else None,
        counts=counts if fewer else None,
        explained=verdict.explained,
        misfit=verdict.misfit,
        readings=verdict.readings,
    )
