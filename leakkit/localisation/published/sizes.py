"""The leak flows that fit the residuals best."""

from dataclasses import dataclass

import numpy as np

from leakkit._progress import tracked
from leakkit._types import Array
from leakkit.errors import HydraulicError
from leakkit.localisation.published.signatures import Signatures
from leakkit.search.beam import best_subsets

# Budgets of time and memory:
_REFIT_BUDGET, _MIN_REFITS = 3e6, 24  # links × scenarios in one step of a refit, and sets that are always refitted
_MAX_STEPS = 12
_SIZING_PIPES, _SIZING_STEPS = 8, 3  # for a first estimate of the leak's size
_MAX_GRAM_LINKS = 3000  # up to which the products of all pairs of signatures are kept
_VALUES_AT_ONCE = 4_000_000
# Our estimates:
_DIFFERENCE_STEP, SMALL_FLOW = 1e-3, 0.01  # a difference is this share of a flow, or of this share of all demand
_MIN_LIKELY_FLOW = 1e-3  # of all demand
_TOLERANCE, _MIN_COUNT = 1e-3, 1000  # of a set's log probability, as if there were at least so many readings


@dataclass(frozen=True, eq=False)
class Fitted:
    """Sets of leaks (sets × leaks) with their best flows. Those not refitted have a linear fit."""

    links: Array
    flows: Array
    misfit: Array
    is_refitted: Array


def fit_sets(signatures: Signatures, prior: Array, size: int) -> Fitted:
    """Screen sets of `size` candidates linearly, and refit as many of the best as is cheap: all, in a small network."""
    links = signatures.can_leak(np.flatnonzero(prior))
    if len(links) < size:
        raise HydraulicError(f"{signatures.net.name}: only {len(links)} candidate pipes have pressure to leak with.")
    screen = _Screen(signatures, signatures.secants(links, likely_flow(signatures, links) / size))
    log_prior = np.log(prior[links])

    def log_weight(sets: Array) -> Array:
        return signatures.log_likelihood(screen(sets)[1]) + log_prior[sets].sum(axis=1)

    sets = best_subsets(log_weight, len(links), size)[0]
    flows, misfit = screen(sets)
    count = affordable(signatures, size + 1)
    flows[:count], misfit[:count] = refit(signatures, links[sets[:count]], flows[:count])
    # An unchecked set must not pass the checked ones by an error of the linearisation.
    misfit[count:] = np.maximum(misfit[count:], np.median(misfit[:count]))
    return Fitted(links[sets], flows, misfit, np.arange(len(sets)) < count)


class _Screen:
    """The best flows and the misfit of sets of leaks whose effects add up."""

    def __init__(self, signatures: Signatures, per_flow: Array) -> None:
        self._signatures, self._columns = signatures, signatures.whitened(per_flow)
        self._score = self._columns @ signatures.target
        self._gram = self._columns @ self._columns.T if len(per_flow) <= _MAX_GRAM_LINKS else None

    def __call__(self, sets: Array) -> tuple[Array, Array]:
        if self._gram is None:
            parts = np.array_split(sets, sets.size * self._columns.shape[1] // _VALUES_AT_ONCE + 1)
            gram = np.concatenate([(own := self._columns[part]) @ own.mT for part in parts])
        else:
            gram = self._gram[sets[:, :, None], sets[:, None]]
        score, signatures = self._score[sets], self._signatures
        flows = bounded_solve(gram, score, signatures.most)
        gain = ((2 * score - (gram @ flows[:, :, None])[:, :, 0]) * flows).sum(axis=1)
        return flows, np.maximum(signatures.misfit(0 * signatures.target) - gain, signatures.least_misfit)


def linear_fit(signatures: Signatures, per_flow: Array) -> tuple[Array, Array]:
    """For single leaks whose effect is `per_flow` × flow: each one's best flow, and the misfit that it leaves."""
    columns = signatures.whitened(per_flow)
    flows = (columns @ signatures.target / np.maximum((columns**2).sum(axis=1), 1e-300)).clip(0, signatures.most)
    return flows, signatures.misfit(columns * flows[:, None])


def likely_flow(signatures: Signatures, links: Array) -> float:
    """The size of the single leak that fits best."""
    flows, misfit = linear_fit(signatures, signatures.tangents(links))
    near = np.argsort(misfit, kind="stable")[:_SIZING_PIPES]
    flows, misfit = refit(signatures, links[near, None], flows[near, None], steps=_SIZING_STEPS)
    return float(max(flows[misfit.argmin(), 0], _MIN_LIKELY_FLOW * signatures.most))


def affordable(signatures: Signatures, solves: int) -> int:
    """How many candidates get `solves` solutions in every state."""
    return max(int(_REFIT_BUDGET / (len(signatures.net.link_ids) * signatures.states * solves)), _MIN_REFITS)


def bounded_solve(gram: Array, score: Array, most: float) -> Array:
    """Solve gram · flows = score for many sets. Flows that come out below 0 or above `most` are held there in turn."""
    eye, rows = np.eye(score.shape[1]), np.arange(len(score))
    gram = gram + eye * (1e-12 * np.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-300)
    flows, free = np.zeros(score.shape), np.ones(score.shape, dtype=bool)
    while len(rows):
        own, held = free[rows], np.where(free[rows], 0, flows[rows])
        rest = np.where(own, score[rows] - (gram[rows] @ held[:, :, None])[:, :, 0], held)
        found = np.linalg.solve(np.where(own[:, :, None] & own[:, None], gram[rows], eye), rest[:, :, None])[:, :, 0]
        flows[rows] = found.clip(0, most)
        violation = np.abs(found - flows[rows]) * own
        violation = np.where((found < 0).any(axis=1, keepdims=True), violation * (found < 0), violation)
        rows, worst = rows[violation.any(axis=1)], violation[violation.any(axis=1)].argmax(axis=1)
        free[rows, worst] = False
    return flows


def refit(signatures: Signatures, links: Array, flows: Array, *, steps: int = _MAX_STEPS) -> tuple[Array, Array]:
    """Gauss-Newton steps on the non-linear hydraulics, for sets × leaks. Returns their flows and misfits."""
    best, misfit = np.zeros(flows.shape), np.full(len(links), float(signatures.misfit(0 * signatures.target)))
    trial, active, eye = flows.copy(), np.arange(len(links)), np.eye(links.shape[1])
    for done in tracked("Fitting leak sizes", range(steps), steps):
        step = _DIFFERENCE_STEP * np.maximum(trial[active], SMALL_FLOW * signatures.most)
        tried = np.concatenate([trial[active][None], trial[active] + eye[:, None] * step])
        effect = signatures.effects(np.tile(links[active], (len(tried), 1)), tried.reshape(-1, len(eye)))
        effect = signatures.whitened(effect).reshape(len(tried), len(active), -1)
        now = signatures.misfit(effect[0])
        is_better = now <= misfit[active]
        best[active[is_better]], misfit[active[is_better]] = trial[active[is_better]], now[is_better]
        jacobian = np.nan_to_num((effect[1:] - effect[0]).transpose(1, 0, 2)) / step[:, :, None]
        gram = jacobian @ jacobian.mT
        residual = np.nan_to_num(signatures.target - effect[0])
        score = jacobian @ residual[:, :, None] + gram @ trial[active][:, :, None]
        proposed = bounded_solve(gram, score[:, :, 0], signatures.most)
        is_valid = (is_better | (done == 0)) & np.isfinite(effect).all(axis=(0, 2))
        move = np.where(is_valid[:, None], proposed, (trial[active] + best[active]) / 2) - trial[active]
        gain = np.einsum("si,sij,sj->s", move, gram, move)
        trial[active] += move
        is_done = gain < 2 * _TOLERANCE * now / max(signatures.count, _MIN_COUNT)
        is_done |= (np.abs(move) < 1e-4 * step).all(axis=1)
        if not len(active := active[~is_done]):
            break
    return best, misfit
