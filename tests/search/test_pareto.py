import numpy as np
import pytest
from scipy.spatial import ConvexHull

from benchmarks.pipe_sizing import hypervolume
from leakkit.search.pareto import front_rows, hull_contributions, hypervolume_contributions


def convex_front(seed):
    random = np.random.default_rng(seed)
    x = random.uniform(0.1, 1, 80)
    points = np.c_[x, 0.09 / x + random.uniform(0, 0.03, 80)]
    return points[front_rows(points)]


@pytest.mark.parametrize("seed", range(5))
def test_front_equals_pairwise_comparison(seed):
    points = np.random.default_rng(seed).integers(8, size=(30, 2)).astype(float)
    expected = {tuple(a) for a in points if not any((b <= a).all() and (b < a).any() for b in points)}
    assert [tuple(one) for one in points[front_rows(points)]] == sorted(expected)


def test_hypervolume_of_a_staircase():
    assert hypervolume(np.array([[0.5, 0.25], [0.25, 0.5], [0.6, 0.6], [2, 0]])) == pytest.approx(0.5)
    assert hypervolume(np.empty((0, 2))) == 0


@pytest.mark.parametrize("seed", range(5))
def test_hypervolume_contribution_is_what_a_point_alone_dominates(seed):
    front = convex_front(seed)
    lost = [hypervolume(front, (2, 2)) - hypervolume(np.delete(front, at, 0), (2, 2)) for at in range(len(front))]
    assert hypervolume_contributions(front) == pytest.approx([lost[1], *lost[1:-1], lost[-2]])


@pytest.mark.parametrize("seed", range(5))
def test_hull_contribution_equals_qhull(seed):
    front = convex_front(seed)
    # Two points beyond the front close the hull, so that only its side towards the ideal point changes.
    roof = [[front[0, 0], 5], [front[-1, 0], 5]]
    whole = ConvexHull(np.r_[front, roof]).volume
    lost = np.array([whole - ConvexHull(np.r_[np.delete(front, at, 0), roof]).volume for at in range(len(front))])
    active = lost[1:-1][lost[1:-1] > 1e-12]
    assert 2 < len(active) < len(front) - 2
    assert hull_contributions(front) == pytest.approx([active[0], *lost[1:-1], active[-1]], abs=1e-12)


def test_a_concave_front_is_selected_evenly():
    assert hull_contributions(np.array([[0, 1], [0.8, 0.8], [1, 0]])).tolist() == [1, 1, 1]
