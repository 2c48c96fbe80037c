"""The regularised inverse problem (Blocher, Pecci and Stoianov 2020 and 2021). See docs/methods/published-location.md.

An emitter at every junction is fitted to the readings by Gauss-Newton steps on the non-linear hydraulics.
"""

from dataclasses import dataclass
from statistics import fmean

import numpy as np
from scipy import optimize, sparse

from leakkit._checks import choice, flag, number
from leakkit._progress import tracked
from leakkit._types import Array
from leakkit.errors import OptionError
from leakkit.localisation.problem import Problem, Ranking
from leakkit.localisation.published.angle import attributes
from leakkit.localisation.published.ranking import by_link, judged, mark_focus, one_leak_only
from leakkit.localisation.published.residuals import residuals
from leakkit.localisation.published.signatures import Emitters, Signatures
from leakkit.localisation.published.sizes import likely_flow, linear_fit

_MAX_ACTIVE_SET_STEPS = 200  # a guard: the steps end when the set of positive unknowns stays the same
# Our estimates, and budgets of time:
_RHOS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
_TRIALS = 16  # simulated leaks from which ρ is chosen
_FOCUS_TOLERANCE = 0.02  # within which the larger and so steadier ρ is taken
_MAX_STEPS, _MIN_GAIN = 12, 1e-3  # the steps end when one lowers the cost by less than this share
_STEP_LENGTHS = (1, 1 / 3, 1 / 9)  # tried in turn until the cost falls


class Penalised:
    """Minimises |target − c · columns|² + penalty × Σ c^`power` over c ≥ 0. `columns` has a row for each c."""

    def __init__(self, columns: Array, power: int) -> None:
        values, vectors = np.linalg.eigh(columns.T @ columns)
        self.largest = max(float(values[-1]), 1e-300)
        self._basis, self._power = vectors[:, values >= 1e-12 * values[-1]], power
        self._columns = columns @ self._basis

    def unit(self, target: Array) -> float:
        """The penalty for ρ = 1. With ℓ2 it halves the best-seen pattern of leaks; with ℓ1 it leaves no leak."""
        if self._power == 2:
            return self.largest
        return max(2 * float((self._columns @ (target @ self._basis)).max()), 1e-300)

    def solve(self, target: Array, penalty: float) -> Array:
        target = target @ self._basis
        if not (size := np.linalg.norm(target)) or not self._columns.any():
            return np.zeros(len(self._columns))
        columns, factor = self._columns / self.largest**0.5, size / self.largest**0.5
        if self._power == 2:
            return _ridge(columns, target / size, penalty / self.largest) * factor
        return _lasso(columns, target / size, penalty * factor / size**2) * factor


def _ridge(columns: Array, target: Array, penalty: float) -> Array:
    """Newton steps on the dual, which has an unknown for each reading: c = max(columns · dual, 0)."""
    eye = np.eye(len(target))

    def cost(dual: Array) -> float:
        return float((np.maximum(columns @ dual, 0) ** 2).sum() + penalty * dual @ dual - 2 * target @ dual)

    dual = np.zeros(len(target))
    for _ in range(_MAX_ACTIVE_SET_STEPS):
        active = columns @ dual >= 0
        proposed = np.linalg.solve(columns[active].T @ columns[active] + penalty * eye, target)
        if ((columns @ proposed >= 0) == active).all():
            return np.maximum(columns @ proposed, 0)
        step, now = proposed - dual, cost(dual)
        while cost(dual + step) >= now:
            if np.abs(step := step / 2).max() <= 1e-13 * np.abs(proposed).max():
                return np.maximum(columns @ dual, 0)
        dual = dual + step
    return np.maximum(columns @ dual, 0)


def _lasso(columns: Array, target: Array, penalty: float) -> Array:
    """For small ε, (ε·Σc + penalty/2ε)² is penalty × Σc and a constant: one more row for plain NNLS."""
    epsilon = 1e-4 * penalty**0.5
    design = np.vstack([columns.T, np.full(len(columns), epsilon)])
    return optimize.nnls(design, np.r_[target, -penalty / (2 * epsilon)], maxiter=50 * len(columns) + 100)[0]


@dataclass(frozen=True, eq=False)
class Sites:
    """The junctions at the ends of the candidate pipes."""

    links: Array
    nodes: Array
    ends: sparse.csr_array  # links × nodes: takes the mean over a pipe's junctions
    prior_scale: Array  # a coefficient is penalised as its ratio to this

    @classmethod
    def of(cls, signatures: Signatures, prior: Array, power: int) -> "Sites":
        model, links = signatures.net.model, signatures.can_leak(np.flatnonzero(prior))
        ends = np.c_[model.links.start[links], model.links.end[links]]
        pipe, side = np.nonzero(ends < model.n_junctions)
        if not len(pipe):
            raise OptionError("The regularised method puts leaks at junctions, and no candidate pipe ends at one.")
        nodes, node = np.unique(ends[pipe, side], return_inverse=True)
        mean = sparse.csr_array((1 / np.bincount(pipe)[pipe], (pipe, node)), shape=(len(links), len(nodes)))
        weight = np.bincount(node, prior[links[pipe]]) / np.bincount(node)
        return cls(links, nodes, mean, (weight / weight.max()) ** (1 / power))

    def attributes(self, coefficients: Array) -> Array:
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
    """Mark every pipe from 0 to 1 by the emitter coefficients at its ends.

    Args:
        norm: "l2" marks an area, and "l1" a few places.
        rho: The penalty's weight, from 0 to 1 (see `Penalised.unit`). By default it is chosen on simulated leaks.
        threshold: The mark from which a pipe is in the search area.
        joint: Order the search area by the angle method.
        law: None for the network's own head loss, or "quadratic".
    """
    one_leak_only(problem, "regularised", "marks any number of leaks by itself")
    power, threshold = int(choice("norm", norm, ("l2", "l1"))[1]), number("threshold", threshold, 0, 1, above=True)
    rho, joint = None if rho is None else number("rho", rho, 1e-10, 1), flag("joint", joint)
    signatures = Signatures(residuals(problem, match_totals, law=law))
    sites = Sites.of(signatures, problem.prior, power)
    no_flows = np.zeros((signatures.states, len(sites.nodes)))
    start = signatures.emitters(sites.nodes, no_flows[0], no_flows)
    linear = Penalised(signatures.whitened(start.jacobian) * sites.prior_scale[:, None], power)
    flow = likely_flow(signatures, sites.links) if joint or not rho else 0.0
    rho = rho or simulated_rho(signatures, sites, linear, flow, np.random.default_rng(problem.seed))
    coefficients, found = invert(signatures, sites, start, power, rho * linear.unit(signatures.target))
    score = sites.attributes(coefficients)
    inside = score >= threshold
    if joint:
        by_angle = attributes(signatures, signatures.secants(sites.links, flow), problem.prior[sites.links])[0]
        score = np.where(inside, threshold + (1 - threshold) * by_angle / (by_angle[inside].max(initial=0) or 1), score)
    ranking = Ranking(
        score=by_link(problem, sites.links, score, 0.0),
        area=sites.links[inside],
        details={"rho": float(rho), "flow_lps": float(signatures.share @ found.rates @ coefficients * 1e3)},
    )
    return judged(ranking, signatures, found.effect)


def invert(signatures: Signatures, sites: Sites, found: Emitters, power: int, penalty: float) -> tuple[Array, Emitters]:
    """The coefficients (m³/s at 1 m of pressure) and their effect. `found` is that of no leak."""

    def cost(coefficients: Array, emitters: Emitters) -> float:
        misfit = signatures.misfit(signatures.whitened(emitters.effect))
        return float(misfit + penalty * ((coefficients / sites.prior_scale) ** power).sum())

    best = np.zeros(len(sites.nodes))
    for _ in tracked("Fitting emitters", range(_MAX_STEPS), _MAX_STEPS):
        columns, before = signatures.whitened(found.jacobian), cost(best, found)
        target = signatures.target - signatures.whitened(found.effect) + best @ columns
        linear = Penalised(columns * sites.prior_scale[:, None], power)
        move = linear.solve(target, penalty) * sites.prior_scale - best
        for trial in (best + move * length for length in _STEP_LENGTHS):
            tried = signatures.emitters(sites.nodes, trial, found.rates * trial)
            if cost(trial, tried) < before:
                best, found = trial, tried
                break
        if before - cost(best, found) <= _MIN_GAIN * (before - signatures.scatter):
            break
    return best, found


def simulated_rho(
    signatures: Signatures, sites: Sites, linear: Penalised, flow: float, random: np.random.Generator
) -> float:
    """The ρ whose marks have the best mean focus on simulated leaks of `flow`.

    Their errors are as large as what the best single leak leaves of the readings. Half of them is the sensors' own
    noise, and half comes from demand that has moved between the candidates' junctions.
    """
    misfit = max(linear_fit(signatures, signatures.secants(sites.links, flow))[1].min() - signatures.scatter, 0)
    chosen = random.choice(len(sites.links), min(_TRIALS, len(sites.links)), replace=False)
    targets = signatures.whitened(signatures.secants(sites.links[chosen], flow)) * flow
    moved = random.normal(size=(len(chosen), len(sites.links)))
    moved = (moved - moved.mean(axis=1, keepdims=True)) @ signatures.whitened(signatures.tangents(sites.links))
    for noise in (random.normal(size=targets.shape), moved):
        targets += noise * np.sqrt(misfit / 2 / np.maximum((noise**2).sum(axis=1, keepdims=True), 1e-300))

    def mean_focus(rho: float) -> float:
        marks = (sites.attributes(linear.solve(one, rho * linear.unit(one)) * sites.prior_scale) for one in targets)
        return fmean(mark_focus(one, np.arange(len(one)) == at) for one, at in zip(marks, chosen, strict=True))

    # Small values take longest to solve, so go down from the largest until the focus has clearly fallen.
    focus: list[float] = []
    while len(focus) < len(_RHOS) and not (len(focus) > 2 and max(focus[-2:]) < max(focus)):
        focus.append(mean_focus(_RHOS[len(focus)]))
    return _RHOS[int(np.argmax(np.array(focus) >= max(focus) - _FOCUS_TOLERANCE))]
