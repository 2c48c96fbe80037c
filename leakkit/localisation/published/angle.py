"""The sensitivity-matrix method (Casillas et al. 2013, as in Blocher et al. 2021).

See docs/methods/published-location.md.
"""

import numpy as np

from leakkit._checks import number, with_alias
from leakkit._types import Array
from leakkit.localisation.problem import Problem, Ranking
from leakkit.localisation.published.ranking import by_link, require_one_leak, with_goodness_of_fit
from leakkit.localisation.published.residuals import residuals
from leakkit.localisation.published.signatures import Signatures
from leakkit.localisation.published.sizes import best_single_flow, linear_fit

_VALUES_AT_ONCE = 2_000_000  # a memory budget
_MIN_ANGLE = 0.01  # radians; angles closer than this leave the choice to the prior. Our estimate


def rank(
    problem: Problem, *, leak_flow: float | None = None, leak_lps: float | None = None, match_totals: bool = True
) -> Ranking:
    """Rank pipes by the angle between the residuals and each pipe's signature.

    The signatures are those of a leak of `leak_flow` (m³/s) or `leak_lps`, and by default of the size that fits best.
    """
    require_one_leak(problem, "angle")
    flow = with_alias("leak_flow", leak_flow, "leak_lps", leak_lps)
    if flow is not None:
        name, unit = ("leak_flow", 1) if leak_lps is None else ("leak_lps", 1e3)
        flow = number(name, flow, 0, above=True) / unit
    signatures = Signatures(residuals(problem, match_totals))
    links = signatures.under_pressure(np.flatnonzero(problem.prior))
    flow = flow or best_single_flow(signatures, links)
    secants = signatures.secants(links, flow)
    score, angle = angle_scores(signatures, secants, problem.prior[links])
    flows, best = linear_fit(signatures, secants)[0], int(score.argmax())
    ranking = Ranking(
        score=by_link(problem, links, score, 0.0),
        flow=by_link(problem, links, flows),
        details={"leak_lps": flow * 1e3, "angle_deg": float(np.degrees(angle[best]))},
    )
    return with_goodness_of_fit(ranking, signatures, secants[best] * flows[best])


def angle_scores(signatures: Signatures, secants: Array, prior: Array) -> tuple[Array, Array]:
    """Each candidate's score from 0 to 1 (equation 10 in docs/methods/published-location.md), and its angle."""
    angle = _mean_angles(signatures, secants)
    # With m sensors a pipe's likelihood goes as its angle to the power 1 − m, so this ranks by prior × likelihood.
    sensors = max(signatures.n_readings / len(signatures.state), 2)
    weighted = (angle + _MIN_ANGLE) * (prior / prior.max()) ** (-1 / (sensors - 1))
    span = np.ptp(weighted)
    return (weighted.max() - weighted) / span if span > 1e-6 else np.ones(len(prior)), angle


def _mean_angles(signatures: Signatures, secants: Array) -> Array:
    """Each candidate's mean angle to the rows' residuals; equation 9 in docs/methods/published-location.md."""
    total, used = np.zeros(len(secants)), np.flatnonzero(signatures.weight.any(axis=1))
    for at in range(signatures.n_states):
        own = used[signatures.state[used] == at]
        for rows in np.array_split(own, len(own) * len(secants) // _VALUES_AT_ONCE + 1):
            weight, values = signatures.weight[rows], signatures.values[rows]
            # A leak that moves no sensor has no direction, whatever the solver's last digits say.
            squares = weight @ (secants[:, at] ** 2).T
            squares[squares < 1e-12 * squares.max(axis=1, keepdims=True, initial=0)] = np.inf
            lengths = np.sqrt(squares) * np.sqrt((weight * values**2).sum(axis=1, keepdims=True) + 1e-300)
            cosine = (weight * values) @ secants[:, at].T / np.maximum(lengths, 1e-300)
            total += np.arccos(cosine.clip(-1, 1)).sum(axis=0)
    return total / len(used)
