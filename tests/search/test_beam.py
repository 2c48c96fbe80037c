import itertools

import numpy as np
import pytest

from leakkit.search.beam import best_subsets


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("size", [1, 2, 3])
def test_beam_with_swaps_finds_the_brute_force_optimum(seed, size):
    random = np.random.default_rng(seed)
    items, target = random.normal(size=(16, 5)), random.normal(size=5)

    def score(subsets):
        return -((items[subsets].sum(axis=1) - target) ** 2).sum(axis=1)

    everything = np.array(list(itertools.combinations(range(16), size)))
    for exhaustive in (0, 1000):
        subsets, scores = best_subsets(score, 16, size, width=8, exhaustive=exhaustive)
        assert subsets[0].tolist() == everything[score(everything).argmax()].tolist()
        assert len(np.unique(subsets, axis=0)) == len(subsets)
        np.testing.assert_allclose(scores, np.sort(score(subsets))[::-1])
