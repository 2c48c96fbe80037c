"""Bayesian location of one or more leaks (Poulakis, Valougeorgis and Papadimitriou 2003). See docs/methods.md."""

import math

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.errors import OptionError
from leakkit.localisation.problem import Combinations, Problem, Ranking
from leakkit.localisation.published.report import TOO_SURE, judged
from leakkit.localisation.published.residuals import residuals
from leakkit.localisation.published.signatures import Signatures
from leakkit.localisation.published.sizes import fit_sets


def rank(problem: Problem, *, match_totals: bool = True) -> Ranking:
    """The posterior of each set of pipes at its most probable leak flows, with the error's scale integrated out."""
    if problem.fewer:
        raise OptionError(
            "The poulakis method cannot weigh numbers of leaks, so --leaks (leaks=) must be a number. Use bayes."
        )
    signatures = Signatures(residuals(problem, match_totals))
    fitted = fit_sets(signatures, problem.prior, problem.leaks)
    weight = signatures.log_likelihood(fitted.misfit) + np.log(problem.prior[fitted.links]).sum(axis=1)
    order = np.argsort(-weight, kind="stable")
    sets, flows, weight = fitted.links[order], fitted.flows[order], special.log_softmax(weight[order])
    score, flow = _by_pipe(sets, flows, weight, len(problem.prior))
    possible = math.comb(int((problem.prior > 0).sum()), problem.leaks)
    ranking = Ranking(
        score=score,
        probability=np.exp(score).clip(0, 1),
        flow=flow,
        combinations=Combinations(sets, flows, np.exp(weight)) if problem.leaks > 1 else None,
        warnings=(TOO_SURE,),
        details={"sets": possible, "sets_screened": len(sets), "sets_refitted": int(fitted.is_refitted.sum())},
    )
    return judged(ranking, signatures, signatures.effects(sets[:1], flows[:1])[0])


def _by_pipe(sets: Array, flows: Array, log_probability: Array, links: int) -> tuple[Array, Array]:
    """Each link's log probability, and its flow in the best set that holds it."""
    score, flow = np.full(links, -np.inf), np.full(links, np.nan)
    np.logaddexp.at(score, sets.ravel(), np.repeat(log_probability, sets.shape[1]))
    found, first = np.unique(sets, return_index=True)
    flow[found] = flows.ravel()[first]
    return score, flow
