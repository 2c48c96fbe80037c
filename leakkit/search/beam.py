"""The best subsets of a given size: all of them where that is feasible, otherwise by beam search with swaps."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from leakkit._types import Array

Score = Callable[[Array], Array]  # from subsets × size, each in ascending order, to a score for each; higher is better

_BLOCK = 100_000  # subsets scored in one call; a memory budget


def best_subsets(
    score: Score, items: int, size: int, *, width: int = 50, exhaustive: int = 500_000, start: Array | None = None
) -> tuple[Array, Array]:
    """Every subset of `size` out of `items` that was scored, best first, and the scores.

    Up to `exhaustive` subsets, that is all of them. Otherwise the best `width` subsets grow by one item at a time,
    and then each of their items is swapped for every other until the best `width` stay the same. `start` adds
    subsets to swap from.
    """
    if math.comb(items, size) <= exhaustive:
        flat = itertools.chain.from_iterable(itertools.combinations(range(items), size))
        return _ranked(score, np.fromiter(flat, int).reshape(-1, size))
    subsets, scores = _ranked(score, np.arange(items)[:, None])
    for _ in range(1, size):
        subsets, scores = _ranked(score, _extended(subsets[:width], items))
    swapped: set[tuple[int, ...]] = set()
    fresh = subsets[:width] if start is None else np.r_[subsets[:width], np.sort(start, axis=1)]
    while len(fresh) and size > 1:
        remainders = {
            remainder for subset in fresh.tolist() for remainder in itertools.combinations(subset, size - 1)
        } - swapped
        swapped |= remainders
        more, more_scores = _ranked(
            score, _extended(np.array(sorted(remainders), dtype=int).reshape(-1, size - 1), items)
        )
        subsets, scores = np.r_[subsets, more], np.r_[scores, more_scores]
        order = _distinct(subsets)
        order = order[np.argsort(-scores[order], kind="stable")]
        subsets, scores = subsets[order], scores[order]
        fresh = subsets[: width if remainders else 0]
    return subsets, scores


def _extended(subsets: Array, items: int) -> Array:
    grown = np.sort(np.c_[np.repeat(subsets, items, axis=0), np.tile(np.arange(items), len(subsets))], axis=1)
    grown = grown[(np.diff(grown, axis=1) > 0).all(axis=1)]
    return grown[_distinct(grown)]


def _distinct(subsets: Array) -> Array:
    order = np.lexsort(subsets.T[::-1])
    return order[np.r_[True, np.diff(subsets[order], axis=0).any(axis=1)][: len(order)]]


def _ranked(score: Score, subsets: Array) -> tuple[Array, Array]:
    scores = np.concatenate([[], *(score(subsets[at : at + _BLOCK]) for at in range(0, len(subsets), _BLOCK))])
    order = np.argsort(-scores, kind="stable")
    return subsets[order], scores[order]
