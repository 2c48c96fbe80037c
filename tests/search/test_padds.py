import itertools

import numpy as np
import pytest

from leakkit import OptionError
from leakkit.search.padds import SELECTIONS, padds, perturb
from leakkit.search.pareto import front_rows

WEIGHT, VALUE = np.random.default_rng(0).uniform(1, 9, (2, 6))
OPTIONS = np.full(6, 4)


def knapsack(solutions):
    return np.c_[solutions @ WEIGHT, -np.sqrt(solutions) @ VALUE], np.maximum(solutions.sum(axis=1) - 9.0, 0)


@pytest.mark.parametrize(("selection", "chains"), [("hull", 1), ("hypervolume", 8)])
def test_finds_the_enumerated_front(selection, chains):
    objectives, violation = knapsack(np.array(list(itertools.product(range(4), repeat=6))))
    feasible = objectives[violation == 0]
    found = padds(knapsack, OPTIONS, 2500, selection=selection, chains=chains, revisit=False)
    assert found.objectives == pytest.approx(feasible[front_rows(feasible)])
    assert knapsack(found.solutions)[0] == pytest.approx(found.objectives)


def test_keeps_to_the_budget_and_repeats_with_a_seed():
    counts = []

    def counted(solutions):
        counts.append(len(solutions))
        return knapsack(solutions)

    first, second = padds(counted, OPTIONS, 203, chains=7, seed=3), padds(knapsack, OPTIONS, 203, chains=7, seed=3)
    assert sum(counts) == 203
    assert np.array_equal(first.solutions, second.solutions)


def test_the_hull_selects_from_fewer_solutions():
    for seed in range(3):
        hull, volume = (padds(knapsack, OPTIONS, 600, selection=one, chains=8, seed=seed) for one in SELECTIONS)
        assert 2 < hull.effective_size < volume.effective_size


def test_follows_the_violation_to_a_tiny_feasible_region():
    def needle(solutions):
        return solutions[:, :2].astype(float), np.abs(solutions - 3).sum(axis=1)

    assert padds(needle, np.full(10, 6), 1500, chains=2).solutions.tolist() == [[3] * 10]


def test_nothing_feasible_gives_an_empty_front():
    assert not len(padds(lambda x: (np.full((len(x), 2), np.nan), np.zeros(len(x))), OPTIONS, 30).solutions)


def test_a_step_changes_the_share_of_variables_and_stays_in_range():
    random, options = np.random.default_rng(0), np.array([1, *[2] * 20, *[30] * 20])
    parents = random.integers(options, size=(2000, 41))
    children = perturb(parents, options, 0.25, random)
    assert ((children >= 0) & (children < options)).all()
    assert (children != parents)[:, 1:].mean() == pytest.approx(0.25, abs=0.01)
    assert ((perturb(parents, options, 0.0, random) != parents).sum(axis=1) == 1).all()


def test_a_step_is_a_fifth_of_the_range():
    """As in Tolson et al. (2009)."""
    moved = perturb(np.full((5000, 1), 500), np.array([1001]), 1.0, np.random.default_rng(0))
    assert moved.std() == pytest.approx(200, rel=0.04)


def test_names_the_selections():
    with pytest.raises(OptionError, match="hull, hypervolume"):
        padds(knapsack, OPTIONS, 10, selection="crowding")


@pytest.mark.parametrize("name", ["TLN", "HAN"])
def test_the_dearest_pipe_sizing_is_the_end_of_the_published_front(reference, name):
    from benchmarks.pipe_sizing import Sizing

    problem = Sizing(name, reference / "design-benchmarks")
    objectives, violation = problem(problem.options[None] - 1)
    assert objectives[0] == pytest.approx(problem.best_known[-1], abs=2e-5)
    assert violation[0] == 0
