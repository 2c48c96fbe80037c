import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph

from leakkit.search.redundancy import Redundancy


def over_determined(table, rows):
    """The equations that can each be left out without losing structural rank."""

    def rank(kept):
        return csgraph.structural_rank(sparse.csr_matrix(table[kept]))

    return {row for row in rows if rank([other for other in rows if other != row]) == rank(rows)}


@pytest.mark.parametrize("seed", range(12))
def test_classes_are_what_leaves_the_over_determined_part_together(seed):
    random, size = np.random.default_rng(seed), 12
    base = (random.random((size, size)) < 0.14) | np.eye(size, dtype=bool)[random.permutation(size)]
    measured = random.integers(size, size=1 + seed % 4)
    table = np.r_[base, np.eye(size, dtype=bool)[measured]].astype(float)
    labels, rows = Redundancy(sparse.csr_array(base)).classes(measured), list(range(len(table)))
    inside = over_determined(table, rows) & set(range(size))
    assert set(np.flatnonzero(labels >= 0)) == inside
    for row in inside:
        left = over_determined(table, [other for other in rows if other != row])
        assert set(np.flatnonzero(labels == labels[row])) == inside - left
