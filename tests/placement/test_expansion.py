import itertools

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import leakkit
from leakkit.placement.expansion import Expansion, map_distances
from leakkit.placement.reduction import reduced, representatives
from leakkit.search.subsets import Limits

ANGLES = [10, 20, 30, 40, 50, 60]


def by_definition(signal, metres, threshold):
    """The leaks that are missed, and the mean over angles and leaks of the farthest leak within the angle."""
    length, worst = np.linalg.norm(signal, axis=0), []
    for angle, leak in itertools.product(ANGLES, range(len(metres))):
        within = signal[:, leak] @ signal > np.cos(np.radians(angle)) * length[leak] * length
        worst.append(metres[leak, within | (length[leak] == 0)].max())
    return (np.abs(signal).max(axis=0) < threshold).sum(), np.mean(worst)


@pytest.mark.parametrize("seed", range(6))
def test_the_exact_search_equals_brute_force(seed):
    random = np.random.default_rng(seed)
    xy, installed, threshold = random.random((20, 2)), [8] * (seed % 2), [0, 0.4, 0.9][seed % 3]
    signal = np.exp(-2 * cdist(random.random((8 + len(installed), 2)), xy))
    signal[signal < 0.25] = 0
    own = Expansion(signal, 8, cdist(xy, xy), ANGLES, threshold)
    every = {
        one: by_definition(signal[[*one, *installed]], cdist(xy, xy), threshold)
        for one in itertools.combinations(range(8), 3)
    }
    best = tuple(own.exact(np.arange(8), Limits(3, np.ones(8)), [0, 1, 2]))
    assert every[best] == pytest.approx(min(every.values()))
    assert own.figures(best)["expansion_distance_m"] == pytest.approx(every[best][1])
    third = 2 + own.extend([0, 1], np.arange(2, 8)).argmin()
    assert every[0, 1, third] == pytest.approx(min(every[0, 1, one] for one in range(2, 8)))


def test_figures_of_three_leaks_worked_by_hand():
    turned = np.radians([0, 15, 90])
    own = Expansion(np.array([np.cos(turned), np.sin(turned)]), 2, cdist(*[[[0], [30], [500]]] * 2), [10, 20], 0.99)
    expected = {"expansion_distance_m": 10, "correlated_pairs_percent": 100 / 6, "detectable": 2 / 3}
    assert own.figures([0, 1]) == pytest.approx(expected)


def test_place_equals_brute_force_on_leaks_that_epanet_solves(grid):
    listed, nothing = list(grid.junction_ids[2::5]), leakkit.solve(grid).pressure
    leaks = [leakkit.solve(grid, leaks=[leakkit.Leak(junction=name, flow=0.02)]).pressure for name in grid.junction_ids]
    signal = np.array([(one - nothing)[listed] for one in leaks]).T
    metres = map_distances(grid, np.arange(30))
    best = min(by_definition(signal[list(one)], metres, 0.01) for one in itertools.combinations(range(6), 3))
    found = leakkit.place(grid, 3, method="expansion", candidates=listed, leak_flow=0.02)
    assert found.figures["expansion_distance_m"] == pytest.approx(best[1], rel=1e-3)


def test_a_map_is_scaled_to_metres_and_pipes_stand_in_without_one(grid, star):
    assert map_distances(grid, np.array([0, 1]))[0, 1] == pytest.approx(1000)
    assert "lacks coordinates" in leakkit.place(star, 2, method="expansion").notes[0]


def test_a_reduced_search_keeps_to_its_candidates(grid):
    found = leakkit.place(grid, 3, method="expansion", search="exact", reduce_to=8)
    assert len(found.details["reduced_candidates"]) == 9
    assert set(found.sensors.index) <= set(found.details["reduced_candidates"])
    assert 0 < found.details["validity"] < 1


def test_algorithm_1_raises_its_bar():
    plausibility, strength = np.array([0.2, 0.3, 0.6, 0.9, 1.0]), np.array([9.0, 8, 7, 2, 1])
    assert representatives(plausibility, strength, 3) == [0, 2, 3]
    assert sorted(representatives(np.array([0.1, 0.2, 1.0]), np.array([1.0, 2, 3]), 5)) == [0, 1, 2]


def test_reduction_keeps_the_strongest_of_each_direction():
    random = np.random.default_rng(0)
    signal = (np.repeat(np.eye(3), 10, axis=0) + random.normal(0, 0.01, (30, 3))) * np.arange(1, 31)[:, None]
    assert reduced(np.r_[signal, np.zeros((2, 3))], 3, 3, 0)[0].tolist() == [9, 19, 29]
