"""Normal likelihoods of what the series may have done, at one change or over a window, with errors integrated out."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from leakkit._types import Array


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The log likelihood of a signature s, against no change, is constant + score·s − ½ s·information·s."""

    score: Array
    information: Array
    constant: float = 0.0

    def project(self, signatures: Array) -> tuple[Array, Array]:
        """The score and the information of the size of each column of `signatures`."""
        information = np.einsum("ic,ic->c", signatures, self.information @ signatures)
        return self.score @ signatures, information.clip(1e-30)

    def with_errors(self, errors: Array) -> "Likelihood":
        """With errors of the signature integrated out; equation 28 in docs/methods/detection.md.

        Each entry along the last axis of `errors` is one error, with a standard normal factor.
        """
        if not errors.size:
            return self
        errors = errors.reshape(len(self.score), -1)
        weighted = errors.T @ self.information
        lower = linalg.cholesky(weighted @ errors + np.eye(len(weighted)), lower=True, check_finite=False)
        white = linalg.solve_triangular(lower, np.c_[errors.T @ self.score, weighted], lower=True, check_finite=False)
        own, cross = white[:, 0], white[:, 1:]
        constant = self.constant + 0.5 * own @ own - np.log(lower.diagonal()).sum()
        return Likelihood(self.score - own @ cross, self.information - cross.T @ cross, constant)

    def without_errors(self, std: Array) -> "Likelihood":
        """Undo `with_errors`, for independent errors with these standard deviations."""
        return Likelihood(*_without_errors(self.score, self.information, std))


@dataclass(frozen=True, eq=False)
class JointLikelihood:
    """An effect e is series × pieces of time × modulations: by how much each series moves in each piece.

    Its log likelihood is constant + score·e − ½ e·(blocks − shared sharedᵀ)·e.
    """

    score: Array
    blocks: Array  # series × (pieces · modulations)²
    shared: Array  # series × (pieces · modulations) × terms
    constant: float = 0.0

    @classmethod
    def without_errors(cls, score: Array, blocks: Array, std: Array) -> "JointLikelihood":
        """From a `score` and `blocks` that allow for independent errors of the deviations `std`."""
        flat, kept = _without_errors(score.reshape(len(blocks), -1), blocks, std.reshape(len(blocks), -1))
        return cls(flat.reshape(score.shape), kept, blocks[..., :0])

    def less(self, effect: Array) -> "JointLikelihood":
        """The likelihood of a further effect, once `effect` is taken out."""
        flat = effect.reshape(len(effect), -1, 1)
        moved = (self.blocks @ flat - self.shared @ (self.shared.mT @ flat).sum(axis=0)).reshape(effect.shape)
        constant = self.constant + float(np.vdot(self.score - moved / 2, effect))
        return JointLikelihood(self.score - moved, self.blocks, self.shared, constant)

    def with_errors(self, own: Array, shared: Array) -> tuple["JointLikelihood", Array]:
        """With errors integrated out, and the likeliest values of the `shared` errors.

        Each entry along the last axis is an effect with a standard normal factor. Each series has its own factors on
        `own`, and all share those on `shared`. This likelihood must have no shared errors yet.
        """
        own, shared, score = (one.reshape(*self.blocks.shape[:2], -1) for one in (own, shared, self.score))
        weighted = own.mT @ self.blocks
        inverse, log_size = _inverse_root(weighted @ own)
        white, cross = inverse @ (own.mT @ score), inverse @ weighted
        score, blocks = score - cross.mT @ white, self.blocks - cross.mT @ cross
        constant = self.constant + 0.5 * float(np.vdot(white, white)) - log_size
        weighted = blocks @ shared
        inverse, log_size = _inverse_root((shared.mT @ weighted).sum(axis=0))
        white, cross = inverse @ (shared.mT @ score).sum(axis=0), weighted @ inverse.T
        constant += 0.5 * float(np.vdot(white, white)) - log_size
        score = (score - cross @ white).reshape(self.score.shape)
        return JointLikelihood(score, blocks, cross, constant), (inverse.T @ white)[:, 0]

    def along(self, moves: Array) -> Likelihood:
        """The likelihood of the signatures, one after the other, of changes that make `moves` (changes × pieces)."""
        series, _, terms = self.score.shape
        weights = np.kron(moves, np.eye(terms))
        own = (weights @ self.blocks @ weights.T).reshape(series, len(moves), terms, len(moves), terms)
        size = series * len(weights)
        information = np.einsum("cd,cimjn->icmjdn", np.eye(series), own).reshape(size, size)
        shared = (weights @ self.shared).reshape(series, len(moves), terms, -1).swapaxes(0, 1).reshape(size, -1)
        return Likelihood((moves @ self.score).swapaxes(0, 1).ravel(), information - shared @ shared.T)

    def project(self, signatures: Array, moves: Array) -> tuple[Array, Array]:
        """Signatures × changes: the score and the information of each of `signatures` with each of `moves`."""
        (series, pieces, terms), count = self.score.shape, signatures.shape[-1]
        flat, pairs = signatures.reshape(-1, count).T, (signatures[:, :, None] * signatures[:, None]).reshape(-1, count)
        blocks = self.blocks.reshape(series, pieces, terms, pieces, terms).transpose(0, 2, 4, 1, 3)
        own = (pairs.T @ blocks.reshape(len(pairs), -1)).reshape(count, pieces, pieces)
        by_term = self.shared.reshape(series, pieces, terms, -1).swapaxes(1, 2).reshape(series * terms, -1)
        shared = (flat @ by_term).reshape(count, pieces, -1)
        products = (moves[:, :, None] * moves[:, None]).reshape(len(moves), -1)
        information = (own - shared @ shared.mT).reshape(count, -1) @ products.T
        return flat @ self.score.swapaxes(1, 2).reshape(-1, pieces) @ moves.T, information.clip(1e-30)


def _without_errors(score: Array, information: Array, std: Array) -> tuple[Array, Array]:
    """The score and the information, of one likelihood or a stack, before independent errors were allowed for."""
    allowed = np.eye(std.shape[-1]) - information * std[..., None, :] ** 2 * (1 - 1e-10)
    kept = np.linalg.solve(allowed, np.concatenate([score[..., None], information], axis=-1))
    variance, axes = np.linalg.eigh((kept[..., 1:] + kept[..., 1:].mT) / 2)
    return kept[..., 0], (axes * variance.clip(0)[..., None, :]) @ axes.mT  # rounding leaves some below zero


def _inverse_root(information: Array) -> tuple[Array, float]:
    """For errors of unit variance: a root of their posterior covariance, and the log of its inverse determinant."""
    variance, axes = np.linalg.eigh(information)
    variance = 1 + variance.clip(0)
    return (axes / np.sqrt(variance)[..., None, :]).mT, 0.5 * float(np.log(variance).sum())
