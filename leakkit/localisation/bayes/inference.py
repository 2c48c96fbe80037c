"""Fitting errors and leaks in turn, and weighing each number of leaks against one fewer."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from leakkit._checks import number
from leakkit._progress import progress
from leakkit._types import Array
from leakkit.error_model.fit import Fit
from leakkit.error_model.sources import Emitter
from leakkit.error_model.states import states_needed
from leakkit.localisation.bayes.contrast import Contrast
from leakkit.localisation.bayes.goodness_of_fit import GoodnessOfFit, assess_fit
from leakkit.localisation.bayes.posterior import Posterior, posterior
from leakkit.localisation.bayes.rivals import RIVAL_PRIOR, Rival, rival_table, weigh_rivals
from leakkit.localisation.bayes.sizes import SizePrior
from leakkit.localisation.problem import Combinations, Problem, Ranking
from leakkit.localisation.rivals import NOTEWORTHY, rival_warning

# Budgets of time:
_MAX_STEPS, _SIZE_TOLERANCE = 3, 0.04  # steps of the fit, until no leak's size changes by more than this share
_MAX_MOVES = 3  # times that the fitted leaks may move to better pipes
_REFITS, _CARRIED_OVER_SETS = 128, 8  # sets that are refitted after each move, and the best earlier ones among them
_DECISIVE_LOG_ODDS = 50.0  # beyond these, the scales are not learnt again for the rival explanation
_MIN_FURTHER_LOG_ODDS = -3.0  # of a further leak, below which no more are tried
# Our estimates:
_FURTHER_LEAK_PRIOR = 1 / 3  # the odds on each further leak
_MIN_STAY_RATIO = 0.2  # fitted leaks stay where they are if they are at least this likely beside the best
_EXPONENT_MISFIT_RATIO = 0.6  # another exponent is taken if it leaves less than this share of the misfit
_MAX_MISFIT, _MISFIT_SCATTER = 1.5, 2.0  # a right explanation leaves at most the first, and the second / √sensors
_WELL_EXPLAINED_SHARE = 0.98  # if this share of the change is explained, a larger misfit does not matter


@dataclass(frozen=True, eq=False)
class Explanation:
    """The posterior for one number of leaks."""

    posterior: Posterior
    log_odds: float  # against one leak fewer
    goodness: GoodnessOfFit
    rivals: tuple[Rival, ...]  # of the first leak


def rank(problem: Problem, *, exponent: float | None = None) -> Ranking:
    """Rank the pipes by their posterior probability.

    `exponent` is that of the pressure in a leak's outflow. By default it is 0.5, unless 0 or 1 fits clearly better.
    """
    if exponent is not None:
        return _ranked(problem, number("exponent", exponent, 0, 2.5))[0]
    first, correction = _ranked(problem, 0.5)
    if abs(correction) < 0.25:  # the fitted exponent is nearer to 0.5 than to 0 or 1
        return first
    other = _ranked(problem, float(correction > 0))[0]
    return other if (other.misfit or 0) < _EXPONENT_MISFIT_RATIO * (first.misfit or 0) else first


def _ranked(problem: Problem, exponent: float) -> tuple[Ranking, float]:
    """The answer for one exponent, and the fitted correction to that exponent."""
    states = states_needed(problem.conditions)
    fit = Fit(problem.conditions, problem.suspect, exponent=exponent, most_states=states, lasting=True)
    fit.predict.most_by_epanet = problem.most_by_epanet
    found: list[Explanation] = []
    with progress("Locating", problem.leaks + 1) as advance:
        fit.initialise()
        fit.refine_pipes()
        advance(1)
        for movable in range(problem.leaks):
            found.append(add_leak(fit, problem.prior, movable))
            advance(1)
            if problem.allows_fewer_leaks and found[-1].log_odds < _MIN_FURTHER_LOG_ODDS:
                break
    log_odds = np.cumsum([one.log_odds for one in found])
    if problem.allows_fewer_leaks:  # equation 22 in docs/methods/bayes.md
        log_prior = special.log_softmax(np.log(_FURTHER_LEAK_PRIOR) * np.arange(len(found)))
        counts = special.softmax([0, *(log_odds + log_prior)])
        best = found[int(np.argmax(counts[1:]))]
    else:
        # The question is then whether there is any leak, and a given number of them has no prior against it.
        counts, best = special.softmax([0, log_odds.max()]), found[-1]
    # What nothing explains is more noise than was allowed for, so pipes are told apart that much less well.
    sets = best.posterior.tempered(_excess_misfit(best.goodness) ** -2)
    order = np.argsort(-sets.log_probability, kind="stable")
    rivals = rival_table(found[0].rivals, counts[0])
    ranking = replace(
        Combinations(sets.links[order], sets.flows[order], sets.log_probability[order]).ranking(len(problem.prior)),
        leak_probability=float(1 - counts[0]),
        counts=counts if problem.allows_fewer_leaks else None,
        rivals=rivals,
        warnings=_warnings(best, rivals),
        details={"exponent": exponent},
        resistance=fit.resistance(),
        **vars(best.goodness),
    )
    return ranking, float(fit.estimate("exponent").sum() / sum(leak.coefficient for leak in fit.leaks))


def add_leak(fit: Fit, prior: Array, movable: int = 0) -> Explanation:
    """Give `fit` one more leak where it explains most. Its last `movable` leaks may move to make room."""
    sizes, first = SizePrior.of(fit.model.customers.total), len(fit.leaks) - movable
    fixed, before = fit.leaks[:first], fit.leaks[first:]
    # Until now, large shifts have stood in for the missing leak.
    fit.slow_scales = fit.without_shifts()
    unused = np.where(np.isin(np.arange(len(prior)), [leak.link for leak in before]), 0, prior)
    found = posterior(Contrast(fit, []).without_large_shifts(), 1, unused, sizes)
    fit.set_leaks((*fit.leaks, *_emitters(found, fit)))
    also = np.array([[leak.link for leak in before] + [link] for link in found.links[:_CARRIED_OVER_SETS, 0]])
    for move in range(_MAX_MOVES):
        _converge(fit, least=1 if move else 2)
        # A shift that has grown to make the fitted leak fit would hide how much better another pipe is.
        shifts = {name: min(fit.slow_scales[name], 0.0) for name in fit.linear.slow.shifts if fit.lasting}
        contrast = Contrast(fit, range(first, len(fit.leaks)), fit.slow_scales | shifts)
        for_moving = found = posterior(contrast, movable + 1, prior, sizes, refits=_REFITS, also=also)
        if fit.lasting and contrast.likelihood.needs_large_shift(
            found.residual
        ):  # then it says nothing of where to move
            for_moving = posterior(contrast.without_large_shifts(), movable + 1, prior, sizes, also=also)
        at = for_moving.rank_of([leak.link for leak in contrast.trials.replaced])
        if at is not None and for_moving.probability[at] >= _MIN_STAY_RATIO * for_moving.probability[0]:
            break
        also = for_moving.links[:_CARRIED_OVER_SETS]
        if move < _MAX_MOVES - 1:
            fit.set_leaks((*fixed, *_emitters(for_moving, fit)))
    log_odds, rivals = _log_odds(contrast, found, prior, sizes)
    return Explanation(found, log_odds, assess_fit(contrast, _emitters(found, fit), found.residual), rivals)


def _converge(fit: Fit, least: int) -> None:
    for count in range(1, _MAX_STEPS + 1):
        before = [leak.coefficient for leak in fit.leaks]
        fit.step()
        after = [leak.coefficient for leak in fit.leaks]
        if count >= least and np.allclose(after, before, rtol=_SIZE_TOLERANCE, atol=0):
            return


def _emitters(found: Posterior, fit: Fit) -> tuple[Emitter, ...]:
    pairs = zip(found.links[0].tolist(), found.coefficients[0].tolist(), strict=True)
    return tuple(Emitter(link, coefficient, fit.suspect.astype(float)) for link, coefficient in pairs)


def _log_odds(contrast: Contrast, found: Posterior, prior: Array, sizes: SizePrior) -> tuple[float, tuple[Rival, ...]]:
    """The log odds against one leak fewer. For the first leak that includes its rivals, which are returned too.

    Their `log_weight` is then on the scale on which all that is no leak adds up to 1.

    See equation 20 in docs/methods/bayes.md.
    """
    count, rivals = found.links.shape[1], list[Rival]()
    if count == 1:
        rivals = [] if contrast.fit.suspect.all() else weigh_rivals(contrast)
        none = contrast.likelihood.log_evidence(contrast.null_residual) + np.log(1 - RIVAL_PRIOR * len(rivals))
        weights, residuals = [none, *(one.log_weight for one in rivals)], [contrast.null_residual]
        residuals += [one.residual for one in rivals]
    else:
        fewer = posterior(contrast, count - 1, prior, sizes)
        weights, residuals = [fewer.log_evidence], [fewer.residual]
    against = special.logsumexp(weights)
    rivals = [replace(one, log_weight=one.log_weight - against) for one in rivals]
    if abs(found.log_evidence - against) < _DECISIVE_LOG_ODDS:
        # The scales were learnt with all the leaks in place. To be fair, they are learnt for the best alternative too.
        gain = contrast.likelihood.relearning_gain
        against += max(gain(residuals[np.argmax(weights)]) - gain(found.residual), 0)
    return float(found.log_evidence - against), tuple(rivals)


def _warnings(best: Explanation, rivals: pd.DataFrame) -> tuple[str, ...]:
    goodness = best.goodness
    if len(rivals) and rivals["probability"].iloc[0] >= NOTEWORTHY:
        return (rival_warning(rivals),)
    if _excess_misfit(goodness) > 1:
        return (
            f"Nothing fits well: the best explanation leaves {1 - goodness.explained:.0%} of the change unexplained, "
            f"{goodness.misfit:.1f} times the noise. There may be more leaks (try --leaks auto), a valve that was "
            "operated, a faulty sensor, or a wrong --since or --until. Do not dig on this answer alone.",
        )
    return ()


def _excess_misfit(goodness: GoodnessOfFit) -> float:
    """The misfit as a multiple of the most that a right explanation leaves, or 1 if it is within that.

    See equation 17 in docs/methods/bayes.md.
    """
    most = _MAX_MISFIT + _MISFIT_SCATTER / len(goodness.readings) ** 0.5
    return max(goodness.misfit / most, 1.0) if goodness.explained < _WELL_EXPLAINED_SHARE else 1.0
