"""The leak flows that fit the residuals best."""

from dataclasses import dataclass

import numpy as np

from leakkit._progress import tracked
from leakkit._types import Array
from leakkit.errors import HydraulicError
from leakkit.localisation.published.signatures import Signatures
from leakkit.search.beam import best_subsets

# Budgets of time and memory:
_REFIT_BUDGET = 3e6  # links × scenarios that are solved in one step of a refit
_MIN_REFITS = 24  # sets that are refitted whatever that costs
_MAX_REFIT_STEPS = 12
_SIZING_PIPES, _SIZING_STEPS = 8, 3  # pipes that are refitted for a first estimate of the leak's size, and their steps
_MAX_GRAM_LINKS = 3000  # candidates up to which the products of all pairs of signatures are kept
_VALUES_AT_ONCE = 4_000_000
# Our estimates:
_DIFFERENCE_SHARE = 1e-3  # of a leak's flow: the step of a finite difference
SMALL_FLOW_SHARE = 0.01  # of all demand: a smaller leak takes the step of a leak of this size
_MIN_SINGLE_FLOW_SHARE = 1e-3  # of all demand: the least that `best_single_flow` returns
_LOG_PROBABILITY_TOLERANCE = 1e-3  # a refit ends when a step would change the set's log probability by less
_MIN_READINGS = 1000  # that test assumes at least so many readings, so that a fit to a few is exact too


@dataclass(frozen=True, eq=False)
class FittedSets:
    """Sets of leaks (sets × leaks) with their best flows. Those not refitted have a linear fit."""

    links: Array
    flows: Array
    misfit: Array
    is_refitted: Array


def fit_sets(signatures: Signatures, prior: Array, size: int) -> FittedSets:
    """Fit sets of `size` leaks, best first by their linear fit.

    As many of the best as the budget allows are refitted on the non-linear hydraulics. In a small network that is all.
    """
    links = signatures.under_pressure(np.flatnonzero(prior))
    if len(links) < size:
        raise HydraulicError(f"{signatures.net.name}: only {len(links)} candidate pipes have pressure to leak with.")
    linear = _LinearFit(signatures, signatures.secants(links, best_single_flow(signatures, links) / size))
    log_prior = np.log(prior[links])

    def log_weight(sets: Array) -> Array:
        return signatures.log_likelihood(linear(sets)[1]) + log_prior[sets].sum(axis=1)

    sets = best_subsets(log_weight, len(links), size)[0]
    flows, misfit = linear(sets)
    count = candidates_within_budget(signatures, size + 1)
    flows[:count], misfit[:count] = refit(signatures, links[sets[:count]], flows[:count])
    # An error of the linearisation must not lift a set that was not refitted above those that were.
    misfit[count:] = np.maximum(misfit[count:], np.median(misfit[:count]))
    return FittedSets(links[sets], flows, misfit, np.arange(len(sets)) < count)


class _LinearFit:
    """The best flows and the misfit of sets of leaks whose effects add up."""

    def __init__(self, signatures: Signatures, secants: Array) -> None:
        self._signatures, self._columns = signatures, signatures.whitened(secants)
        self._rhs = self._columns @ signatures.target
        self._gram = self._columns @ self._columns.T if len(secants) <= _MAX_GRAM_LINKS else None

    def __call__(self, sets: Array) -> tuple[Array, Array]:
        if self._gram is None:
            parts = np.array_split(sets, sets.size * self._columns.shape[1] // _VALUES_AT_ONCE + 1)
            gram = np.concatenate([(own := self._columns[part]) @ own.mT for part in parts])
        else:
            gram = self._gram[sets[:, :, None], sets[:, None]]
        rhs, signatures = self._rhs[sets], self._signatures
        flows = bounded_solve(gram, rhs, signatures.max_flow)
        gain = ((2 * rhs - (gram @ flows[:, :, None])[:, :, 0]) * flows).sum(axis=1)
        return flows, np.maximum(signatures.misfit(0 * signatures.target) - gain, signatures.min_misfit)


def linear_fit(signatures: Signatures, secants: Array) -> tuple[Array, Array]:
    """For single leaks whose effect is `secants` × flow: each one's best flow, and the misfit that it leaves.

    This is equation 7 in docs/methods/published-location.md.
    """
    columns = signatures.whitened(secants)
    flows = (columns @ signatures.target / np.maximum((columns**2).sum(axis=1), 1e-300)).clip(0, signatures.max_flow)
    return flows, signatures.misfit(columns * flows[:, None])


def best_single_flow(signatures: Signatures, links: Array) -> float:
    """The size of the single leak that fits best."""
    flows, misfit = linear_fit(signatures, signatures.tangents(links))
    near = np.argsort(misfit, kind="stable")[:_SIZING_PIPES]
    flows, misfit = refit(signatures, links[near, None], flows[near, None], steps=_SIZING_STEPS)
    return float(max(flows[misfit.argmin(), 0], _MIN_SINGLE_FLOW_SHARE * signatures.max_flow))


def candidates_within_budget(signatures: Signatures, solves: int) -> int:
    """How many candidates the time budget allows, if each needs `solves` solutions in every state."""
    return max(int(_REFIT_BUDGET / (len(signatures.net.link_ids) * signatures.n_states * solves)), _MIN_REFITS)


def bounded_solve(gram: Array, rhs: Array, max_flow: float) -> Array:
    """Solve the normal equations gram · flows = rhs for many sets, with flows from 0 to `max_flow`.

    The flow that is furthest outside those bounds is fixed at its bound, and the others are solved for again.
    """
    eye, rows = np.eye(rhs.shape[1]), np.arange(len(rhs))
    gram = gram + eye * (1e-12 * np.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-300)
    flows, free = np.zeros(rhs.shape), np.ones(rhs.shape, dtype=bool)
    while len(rows):
        own, held = free[rows], np.where(free[rows], 0, flows[rows])
        rest = np.where(own, rhs[rows] - (gram[rows] @ held[:, :, None])[:, :, 0], held)
        found = np.linalg.solve(np.where(own[:, :, None] & own[:, None], gram[rows], eye), rest[:, :, None])[:, :, 0]
        flows[rows] = found.clip(0, max_flow)
        violation = np.abs(found - flows[rows]) * own
        violation = np.where((found < 0).any(axis=1, keepdims=True), violation * (found < 0), violation)
        rows, worst = rows[violation.any(axis=1)], violation[violation.any(axis=1)].argmax(axis=1)
        free[rows, worst] = False
    return flows


def refit(signatures: Signatures, links: Array, flows: Array, *, steps: int = _MAX_REFIT_STEPS) -> tuple[Array, Array]:
    """Gauss-Newton steps on the non-linear hydraulics, for sets × leaks. Returns their flows and misfits."""
    best, misfit = np.zeros(flows.shape), np.full(len(links), float(signatures.misfit(0 * signatures.target)))
    trial, active, eye = flows.copy(), np.arange(len(links)), np.eye(links.shape[1])
    for done in tracked("Fitting leak sizes", range(steps), steps):
        step = _DIFFERENCE_SHARE * np.maximum(trial[active], SMALL_FLOW_SHARE * signatures.max_flow)
        tried = np.concatenate([trial[active][None], trial[active] + eye[:, None] * step])
        effect = signatures.effects(np.tile(links[active], (len(tried), 1)), tried.reshape(-1, len(eye)))
        effect = signatures.whitened(effect).reshape(len(tried), len(active), -1)
        now = signatures.misfit(effect[0])
        is_better = now <= misfit[active]
        best[active[is_better]], misfit[active[is_better]] = trial[active[is_better]], now[is_better]
        jacobian = np.nan_to_num((effect[1:] - effect[0]).transpose(1, 0, 2)) / step[:, :, None]
        gram = jacobian @ jacobian.mT
        residual = np.nan_to_num(signatures.target - effect[0])
        rhs = jacobian @ residual[:, :, None] + gram @ trial[active][:, :, None]
        proposed = bounded_solve(gram, rhs[:, :, 0], signatures.max_flow)
        is_valid = (is_better | (done == 0)) & np.isfinite(effect).all(axis=(0, 2))
        move = np.where(is_valid[:, None], proposed, (trial[active] + best[active]) / 2) - trial[active]
        gain = np.einsum("si,sij,sj->s", move, gram, move)
        trial[active] += move
        is_done = gain < 2 * _LOG_PROBABILITY_TOLERANCE * now / max(signatures.n_readings, _MIN_READINGS)
        is_done |= (np.abs(move) < 1e-4 * step).all(axis=1)
        if not len(active := active[~is_done]):
            break
    return best, misfit
