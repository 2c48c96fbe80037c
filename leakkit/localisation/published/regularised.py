"""The regularised inverse problem (Blocher, Pecci and Stoianov 2020 and 2021).

An emitter at every junction is fitted to the readings by Gauss-Newton steps on the non-linear hydraulics.
See docs/methods/published-location.md.
"""

from dataclasses import dataclass
from statistics import fmean

import numpy as np
from scipy import sparse

from leakkit._checks import choice, flag, number
from leakkit._progress import tracked
from leakkit._types import Array
from leakkit.errors import OptionError
from leakkit.localisation.problem import Problem, Ranking
from leakkit.localisation.published.angle import angle_scores
from leakkit.localisation.published.penalised import PenalisedFit
from leakkit.localisation.published.ranking import by_link, mark_focus, require_one_leak, with_goodness_of_fit
from leakkit.localisation.published.residuals import residuals
from leakkit.localisation.published.signatures import EmitterEffect, Signatures
from leakkit.localisation.published.sizes import best_single_flow, linear_fit

# Our estimates, and budgets of time:
_RHOS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)  # among which ρ is chosen
_SIMULATED_LEAKS = 16  # on which each ρ is tried
_FOCUS_TOLERANCE = 0.02  # of the best focus, within which the larger and so steadier ρ is taken
_MAX_STEPS = 12  # of Gauss-Newton
_MIN_COST_FALL = 1e-3  # the steps end when one lowers the cost by less than this share
_STEP_LENGTHS = (1, 1 / 3, 1 / 9)  # shares of a full step, tried in turn until the cost falls


@dataclass(frozen=True, eq=False)
class EmitterSites:
    """The junctions at the ends of the candidate pipes."""

    links: Array
    nodes: Array
    ends: sparse.csr_array  # links × nodes: takes the mean over a pipe's junctions
    prior_scale: Array  # a coefficient is penalised as its ratio to this

    @classmethod
    def of(cls, signatures: Signatures, prior: Array, power: int) -> "EmitterSites":
        model, links = signatures.net.model, signatures.under_pressure(np.flatnonzero(prior))
        ends = np.c_[model.links.start[links], model.links.end[links]]
        pipe, side = np.nonzero(ends < model.n_junctions)
        if not len(pipe):
            raise OptionError("The regularised method puts leaks at junctions, and no candidate pipe ends at one.")
        nodes, node = np.unique(ends[pipe, side], return_inverse=True)
        mean = sparse.csr_array((1 / np.bincount(pipe)[pipe], (pipe, node)), shape=(len(links), len(nodes)))
        weight = np.bincount(node, prior[links[pipe]]) / np.bincount(node)
        return cls(links, nodes, mean, (weight / weight.max()) ** (1 / power))

    def scores(self, coefficients: Array) -> Array:
        """Each pipe's score from 0 to 1; equation 13 in docs/methods/published-location.md."""
        by_pipe = self.ends @ coefficients
        return by_pipe / (by_pipe.max() or 1)


def rank(
    problem: Problem,
    *,
    norm: str = "l2",
    rho: float | None = None,
    threshold: float = 0.5,
    joint: bool = False,
    law: str | None = None,
    match_totals: bool = True,
) -> Ranking:
    """Score every pipe from 0 to 1 by the emitter coefficients at its ends.

    Args:
        norm: "l2" spreads the leak over an area, and "l1" puts it in a few places.
        rho: The penalty's weight, from 0 to 1. By default it is chosen on simulated leaks.
        threshold: The score from which a pipe is in the search area.
        joint: Order the search area by the angle method.
        law: None for the network's own head loss, or "quadratic".
    """
    require_one_leak(problem, "regularised", "marks any number of leaks by itself")
    power, threshold = int(choice("norm", norm, ("l2", "l1"))[1]), number("threshold", threshold, 0, 1, above=True)
    rho, joint = None if rho is None else number("rho", rho, 1e-10, 1), flag("joint", joint)
    signatures = Signatures(residuals(problem, match_totals, law=law))
    sites = EmitterSites.of(signatures, problem.prior, power)
    no_flows = np.zeros((signatures.n_states, len(sites.nodes)))
    start = signatures.emitters(sites.nodes, no_flows[0], no_flows)
    linear = PenalisedFit(signatures.whitened(start.jacobian) * sites.prior_scale[:, None], power)
    flow = best_single_flow(signatures, sites.links) if joint or not rho else 0.0
    rho = rho or choose_rho(signatures, sites, linear, flow, np.random.default_rng(problem.seed))
    penalty = rho * linear.penalty_scale(signatures.target)
    coefficients, emitters = fit_emitters(signatures, sites, start, power, penalty)
    score = sites.scores(coefficients)
    inside = score >= threshold
    if joint:  # equation 14 in docs/methods/published-location.md
        by_angle = angle_scores(signatures, signatures.secants(sites.links, flow), problem.prior[sites.links])[0]
        score = np.where(inside, threshold + (1 - threshold) * by_angle / (by_angle[inside].max(initial=0) or 1), score)
    ranking = Ranking(
        score=by_link(problem, sites.links, score, 0.0),
        area=sites.links[inside],
        details={"rho": float(rho), "flow_lps": float(signatures.state_share @ emitters.rates @ coefficients * 1e3)},
    )
    return with_goodness_of_fit(ranking, signatures, emitters.effect)


def fit_emitters(
    signatures: Signatures, sites: EmitterSites, emitters: EmitterEffect, power: int, penalty: float
) -> tuple[Array, EmitterEffect]:
    """Minimise equation 11 in docs/methods/published-location.md, starting from `emitters`, the effect of no leak.

    Returns the coefficients (m³/s at 1 m of pressure) and their effect.
    """

    def cost(coefficients: Array, solved: EmitterEffect) -> float:
        misfit = signatures.misfit(signatures.whitened(solved.effect))
        return float(misfit + penalty * ((coefficients / sites.prior_scale) ** power).sum())

    best = np.zeros(len(sites.nodes))
    for _ in tracked("Fitting emitters", range(_MAX_STEPS), _MAX_STEPS):
        columns, before = signatures.whitened(emitters.jacobian), cost(best, emitters)
        target = signatures.target - signatures.whitened(emitters.effect) + best @ columns
        linear = PenalisedFit(columns * sites.prior_scale[:, None], power)
        move = linear.solve(target, penalty) * sites.prior_scale - best
        for trial in (best + move * length for length in _STEP_LENGTHS):
            tried = signatures.emitters(sites.nodes, trial, emitters.rates * trial)
            if cost(trial, tried) < before:
                best, emitters = trial, tried
                break
        if before - cost(best, emitters) <= _MIN_COST_FALL * (before - signatures.within_states):
            break
    return best, emitters


def choose_rho(
    signatures: Signatures, sites: EmitterSites, linear: PenalisedFit, flow: float, random: np.random.Generator
) -> float:
    """The ρ whose scores have the best mean focus on simulated leaks of `flow`.

    Their errors are as large as what the best single leak leaves of the readings. Half of them is the sensors' own
    noise, and half comes from demand that has moved between the candidates' junctions.
    """
    misfit = max(linear_fit(signatures, signatures.secants(sites.links, flow))[1].min() - signatures.within_states, 0)
    chosen = random.choice(len(sites.links), min(_SIMULATED_LEAKS, len(sites.links)), replace=False)
    targets = signatures.whitened(signatures.secants(sites.links[chosen], flow)) * flow
    shifts = random.normal(size=(len(chosen), len(sites.links)))
    shifts -= shifts.mean(axis=1, keepdims=True)
    demand_noise = shifts @ signatures.whitened(signatures.tangents(sites.links))
    for noise in (random.normal(size=targets.shape), demand_noise):
        targets += noise * np.sqrt(misfit / 2 / np.maximum((noise**2).sum(axis=1, keepdims=True), 1e-300))

    def mean_focus(rho: float) -> float:
        fits = (linear.solve(one, rho * linear.penalty_scale(one)) for one in targets)
        scores = (sites.scores(one * sites.prior_scale) for one in fits)
        return fmean(mark_focus(one, np.arange(len(one)) == at) for one, at in zip(scores, chosen, strict=True))

    # Small values take longest to solve, so go down from the largest until the focus has clearly fallen.
    focus: list[float] = []
    while len(focus) < len(_RHOS) and not (len(focus) > 2 and max(focus[-2:]) < max(focus)):
        focus.append(mean_focus(_RHOS[len(focus)]))
    return _RHOS[int(np.argmax(np.array(focus) >= max(focus) - _FOCUS_TOLERANCE))]
