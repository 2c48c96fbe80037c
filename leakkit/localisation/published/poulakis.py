"""Bayesian location of one or more leaks (Poulakis, Valougeorgis and Papadimitriou 2003).

See docs/methods/published-location.md.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from leakkit.errors import OptionError
from leakkit.localisation.problem import Combinations, Problem, Ranking
from leakkit.localisation.published.ranking import OVERCONFIDENCE_WARNING, with_goodness_of_fit
from leakkit.localisation.published.residuals import residuals
from leakkit.localisation.published.signatures import Signatures
from leakkit.localisation.published.sizes import fit_sets


def rank(problem: Problem, *, match_totals: bool = True) -> Ranking:
    """Each set of pipes' posterior at its most probable flows; equation 15 in docs/methods/published-location.md."""
    if problem.allows_fewer_leaks:
        raise OptionError(
            "The poulakis method cannot weigh numbers of leaks, so --leaks (leaks=) must be a number. Use bayes."
        )
    signatures = Signatures(residuals(problem, match_totals))
    fitted = fit_sets(signatures, problem.prior, problem.leaks)
    log_posterior = signatures.log_likelihood(fitted.misfit) + np.log(problem.prior[fitted.links]).sum(axis=1)
    order = np.argsort(-log_posterior, kind="stable")
    sets = Combinations(fitted.links[order], fitted.flows[order], special.log_softmax(log_posterior[order]))
    possible = math.comb(int((problem.prior > 0).sum()), problem.leaks)
    details = {"sets": possible, "sets_screened": len(order), "sets_refitted": int(fitted.is_refitted.sum())}
    ranking = replace(sets.ranking(len(problem.prior)), warnings=(OVERCONFIDENCE_WARNING,), details=details)
    return with_goodness_of_fit(ranking, signatures, signatures.effects(sets.links[:1], sets.flows[:1])[0])
