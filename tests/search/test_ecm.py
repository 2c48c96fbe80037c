import numpy as np
import pytest
from scipy import optimize

from leakkit.search.ecm import evidential_c_means

CENTRES = np.array([[0.0, 0], [4, 0], [0, 4]])
BLOBS = np.repeat(CENTRES, 30, axis=0) + np.random.default_rng(0).normal(0, 0.2, (90, 2))


def test_blobs_a_point_between_two_and_an_outlier():
    found = evidential_c_means(np.r_[BLOBS, [[2, 0], [60, 60]]], 3)
    member = found.plausibility.argmax(axis=1)
    assert np.array_equal(member[:90], np.repeat(member[[0, 30, 60]], 30))
    assert np.allclose(found.centres[member[[0, 30, 60]]], CENTRES, atol=0.15)
    assert set(np.flatnonzero(found.sets[found.mass[90].argmax()])) == set(member[[0, 30]])
    assert found.mass[91].sum() < 0.1


def test_validity_is_least_at_the_true_number_of_clusters():
    validity = {count: evidential_c_means(BLOBS, count).validity for count in (2, 3, 4, 5)}
    assert min(validity, key=validity.get) == 3
    assert all(0 < one < 1 for one in validity.values())


def test_a_general_minimiser_cannot_lower_the_cost():
    found = evidential_c_means(BLOBS, 2)

    def cost(flat):
        one, other = flat.reshape(2, 2)
        apart = [size * ((BLOBS - at) ** 2).sum(axis=1) for size, at in ((1, one), (1, other), (2, (one + other) / 2))]
        return (1 / (sum(1 / each for each in apart) + 1 / 100)).sum()  # with the best masses put in

    assert cost(found.centres.ravel()) == pytest.approx(found.cost)
    assert optimize.minimize(cost, found.centres.ravel()).fun == pytest.approx(found.cost, rel=1e-3)


def test_many_clusters_keep_to_singletons_pairs_and_the_whole():
    assert len(evidential_c_means(BLOBS, 10).sets) == 10 + 45 + 1


def test_points_that_are_all_alike():
    assert np.isfinite(evidential_c_means(np.ones((8, 3)), 3).plausibility).all()
