"""The leak flows that fit the residuals best."""

from dataclasses import dataclass

import numpy as np

from leakkit._progress import progress
from leakkit._types import Array
from leakkit.errors import HydraulicError
from leakkit.localisation.published.signatures import Signatures
from leakkit.search.beam import best_subsets

_WORK = 3e6  # links × scenarios in one step of a refit
_LEAST_REFITS = 24
_MOST_STEPS = 12
_NUDGE = 1e-3  # of a flow, for its slope
_GRAM_LINKS = 3000  # up to which the products of all pairs of signatures are kept
_VALUES_AT_ONCE = 4_000_000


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

    def score(sets: Array) -> Array:
        return signatures.log_likelihood(screen(sets)[1]) + log_prior[sets].sum(axis=1)

    sets = best_subsets(score, len(links), size)[0]
    flows, misfit = screen(sets)
    count = affordable(signatures, size + 1)
    flows[:count], misfit[:count] = refit(signatures, links[sets[:count]], flows[:count])
    # An unchecked set must not pass the checked ones by an error of the linearisation.
    misfit[count:] = np.maximum(misfit[count:], np.median(misfit[:count]))
    return Fitted(links[sets], flows, misfit, np.arange(len(sets)) < count)


class _Screen:
    """The best flows and the misfit of sets of leaks whose effects add up."""

    def __init__(self, signatures: Signatures, per_flow: Array) -> None:
        self._signatures, self._columns = signatures, signatures.weighed(per_flow)
        self._pull = self._columns @ signatures.target
        self._gram = self._columns @ self._columns.T if len(per_flow) <= _GRAM_LINKS else None

    def __call__(self, sets: Array) -> tuple[Array, Array]:
        if self._gram is None:
            parts = np.array_split(sets, sets.size * self._columns.shape[1] // _VALUES_AT_ONCE + 1)
            gram = np.concatenate([(own := self._columns[part]) @ own.mT for part in parts])
        else:
            gram = self._gram[sets[:, :, None], sets[:, None]]
        pull, signatures = self._pull[sets], self._signatures
        flows = bounded_solve(gram, pull, signatures.most)
        gain = ((2 * pull - (gram @ flows[:, :, None])[:, :, 0]) * flows).sum(axis=1)
        return flows, np.maximum(signatures.misfit(0 * signatures.target) - gain, signatures.least_misfit)


def linear_fit(signatures: Signatures, per_flow: Array) -> tuple[Array, Array]:
    """For single leaks whose effect is `per_flow` × flow: each one's best flow, and the misfit that it leaves."""
    columns = signatures.weighed(per_flow)
    flows = (columns @ signatures.target / np.maximum((columns**2).sum(axis=1), 1e-300)).clip(0, signatures.most)
    return flows, signatures.misfit(columns * flows[:, None])


def likely_flow(signatures: Signatures, links: Array) -> float:
    """The size of the single leak that fits best."""
    flows, misfit = linear_fit(signatures, signatures.tangents(links))
    near = np.argsort(misfit, kind="stable")[:8]
    flows, misfit = refit(signatures, links[near, None], flows[near, None], steps=3)
    return float(max(flows[misfit.argmin(), 0], 10 * signatures.least))


def affordable(signatures: Signatures, solves: int) -> int:
    """How many candidates get `solves` solutions in every state."""
    return max(int(_WORK / (len(signatures.net.link_ids) * signatures.states * solves)), _LEAST_REFITS)


def bounded_solve(gram: Array, pull: Array, most: float) -> Array:
    """Least squares for many sets at once. Flows that come out below 0 or above `most` are held there in turn."""
    eye, rows = np.eye(pull.shape[1]), np.arange(len(pull))
    gram = gram + eye * (1e-12 * np.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-300)
    flows, free = np.zeros(pull.shape), np.ones(pull.shape, dtype=bool)
    while len(rows):
        own, held = free[rows], np.where(free[rows], 0, flows[rows])
        rest = np.where(own, pull[rows] - (gram[rows] @ held[:, :, None])[:, :, 0], held)
        found = np.linalg.solve(np.where(own[:, :, None] & own[:, None], gram[rows], eye), rest[:, :, None])[:, :, 0]
        flows[rows] = found.clip(0, most)
        beyond = np.abs(found - flows[rows]) * own
        beyond = np.where((found < 0).any(axis=1, keepdims=True), beyond * (found < 0), beyond)
        rows, worst = rows[beyond.any(axis=1)], beyond[beyond.any(axis=1)].argmax(axis=1)
        free[rows, worst] = False
    return flows


def refit(signatures: Signatures, links: Array, flows: Array, *, steps: int = _MOST_STEPS) -> tuple[Array, Array]:
    """Gauss-Newton steps on the non-linear hydraulics, for sets × leaks. Returns their flows and misfits."""
    best, misfit = np.zeros(flows.shape), np.full(len(links), float(signatures.misfit(0 * signatures.target)))
    trial, going, eye = flows.copy(), np.arange(len(links)), np.eye(links.shape[1])
    with progress("Fitting leak sizes", steps) as advance:
        for step in range(steps):
            nudge = _NUDGE * np.maximum(trial[going], 100 * signatures.least)
            tried = np.concatenate([trial[going][None], trial[going] + eye[:, None] * nudge])
            effect = signatures.effects(np.tile(links[going], (len(tried), 1)), tried.reshape(-1, len(eye)))
            effect = signatures.weighed(effect).reshape(len(tried), len(going), -1)
            now = signatures.misfit(effect[0])
            is_better = now <= misfit[going]
            best[going[is_better]], misfit[going[is_better]] = trial[going[is_better]], now[is_better]
            jacobian = np.nan_to_num((effect[1:] - effect[0]).transpose(1, 0, 2)) / nudge[:, :, None]
            gram = jacobian @ jacobian.mT
            pull = jacobian @ np.nan_to_num(signatures.target - effect[0])[:, :, None] + gram @ trial[going][:, :, None]
            onward = bounded_solve(gram, pull[:, :, 0], signatures.most)
            is_sound = (is_better | (step == 0)) & np.isfinite(effect).all(axis=(0, 2))
            move = np.where(is_sound[:, None], onward, (trial[going] + best[going]) / 2) - trial[going]
            gain = np.einsum("si,sij,sj->s", move, gram, move)
            trial[going] += move
            # A gain of this share changes a set's probability by a tenth of a percent.
            is_done = (gain < 2e-3 * now / max(signatures.count, 1000)) | (np.abs(move) < 1e-4 * nudge).all(axis=1)
            advance(1)
            if not len(going := going[~is_done]):
                break
    return best, misfit
