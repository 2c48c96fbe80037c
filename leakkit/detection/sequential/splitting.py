"""Telling two leaks that grow together from one whose signature is wrong."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.detection.sequential.attribution import MISFIT_PRIOR, MISFITS, Likelihood, Weighed, weigh
from leakkit.detection.sequential.causes import LEAK, Causes
from leakkit.detection.sequential.changes import Change
from leakkit.detection.sequential.evidence import log_sum
from leakkit.detection.sequential.signatures import signature_errors
from leakkit.detection.sequential.survey import Survey

# Our estimates:
_SECOND_RATE = 0.1  # the chance that another leak grows along with a known one
_SURE_LOG_ODDS = np.log(50)  # of two leaks against one
_LEAST_SHARE = 0.15  # of their sum, for the smaller


@dataclass(frozen=True, eq=False)
class _Pair:
    log_odds: float
    signatures: Array  # channels × modulations × 2, times their sizes
    sizes: Array


def two_leaks(seen: Likelihood, survey: Survey, causes: Causes, reach: float, one: Weighed) -> list[Weighed]:
    """Each of two leaks, if they explain `seen` far better than `one` does. The arguments are as for `weigh`."""
    is_leak = causes.kind[survey.sites] == LEAK
    signatures, rates = survey.signatures[..., survey.sites[is_leak]], survey.site_rates[is_leak]
    if len(rates) < 2:
        return []
    usual, pairs = float(2 * causes.usual_sizes(survey.demand)[0] / abs(reach)), []
    total = one.size * survey.signatures[..., one.causes[0]]
    columns = survey.to_series(signatures).reshape(-1, len(rates))
    for misfit, prior in zip(MISFITS[:2], MISFIT_PRIOR[:2], strict=True):
        widened = seen.with_errors(signature_errors(survey, total, misfit, LEAK))
        odds, sites, sizes = _best_pair(widened, columns, rates, usual)
        pairs.append(_Pair(odds + np.log(prior * _SECOND_RATE), signatures[..., sites] * sizes, sizes))
    best = max(pairs, key=lambda pair: pair.log_odds)
    if best.log_odds < one.log_odds + _SURE_LOG_ODDS or best.sizes.min() < _LEAST_SHARE * best.sizes.sum():
        return []
    found = []
    for other in best.signatures.transpose(2, 0, 1):
        rest = replace(seen, score=seen.score - seen.information @ survey.to_series(other).ravel())
        rest = rest.with_errors(signature_errors(survey, other, MISFITS[1], LEAK))
        found += weigh(replace(rest, constant=0.0), survey, causes, [LEAK], reach)
    return found if all(part.size > 0 and part.misfit < 2 * MISFITS[1] for part in found) else []


def _best_pair(seen: Likelihood, columns: Array, rates: Array, usual: float) -> tuple[float, Array, Array]:
    """The log odds of all pairs of `columns` with half-normal sizes; and the likeliest pair, with its sizes."""
    score, gram = seen.score @ columns, columns.T @ seen.information @ columns
    pairs = np.array(np.triu_indices(len(rates), 1))
    own, cross = gram.diagonal()[pairs] + usual**-2, gram[*pairs]
    determinant = (own[0] * own[1] - cross**2).clip(usual**-4)
    sizes = (own[::-1] * score[pairs] - cross * score[pairs][::-1]) / determinant
    odds = 0.5 * (sizes * score[pairs]).sum(axis=0) - 0.5 * np.log(determinant * usual**4)
    odds += (np.log(2 * rates[pairs]) + special.log_ndtr(sizes * np.sqrt(determinant / own[::-1]))).sum(axis=0)
    best = int(odds.argmax())
    return float(log_sum(odds) + np.log(2) + seen.constant), pairs[:, best], sizes[:, best]


def split(change: Change, parts: list[Weighed], survey: Survey, now: int) -> Change:
    """Make `change` the one of `parts` that is more like it, and give the other as a new change."""
    known = survey.to_series(survey.signatures[:, 0, change.causes[0]])
    each = [survey.to_series(survey.signatures[:, 0, one.causes[0]]) for one in parts]
    likeness = [known @ one / np.linalg.norm(one) for one in each]
    kept, new = (parts[at] for at in np.argsort(likeness)[::-1])
    other = replace(change, detected=now, alarm=None, step=0.0, jump=None)
    for one, part in ((other, new), (change, kept)):
        one.ramps = [replace(ramp, rate=ramp.rate * part.size, std=ramp.std * part.size) for ramp in one.ramps]
        one.causes, one.probabilities, one.factors = part.causes, part.probabilities, part.factors
        one.misfit, one.log_odds = part.misfit, part.log_odds
    return other
