import itertools

import numpy as np
import pytest

from leakkit.search.quadrature import sparse_grid


@pytest.mark.parametrize(("dimensions", "level"), list(itertools.product((1, 2, 4), (1, 2, 3))))
def test_moments_of_the_normal_are_exact(dimensions, level):
    points, weights = sparse_grid(dimensions, level)
    moments = np.array([1, 0, 1, 0, 3, 0])
    for powers in itertools.product(range(2 * level), repeat=dimensions):
        if sum(powers) < 2 * level:
            assert weights @ (points**powers).prod(axis=1) == pytest.approx(moments[list(powers)].prod(), abs=1e-12)
