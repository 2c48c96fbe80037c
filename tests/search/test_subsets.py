import itertools

import numpy as np
import pytest

from leakkit.search.subsets import (
    Limits,
    backward,
    best_first,
    branch_and_bound,
    every_subset,
    farthest_first,
    forward,
    local_search,
)


def cover(sets):
    """Minus the number of points that some sets cover, and the same with each of some others added."""

    def value(chosen):
        return -float(sets[list(chosen)].any(axis=0).sum())

    return value, lambda chosen, items: np.array([value([*chosen, item]) for item in items])


def allowed(limits):
    sizes = range(1, limits.count + 1)
    subsets = (one for size in sizes for one in itertools.combinations(range(len(limits.costs)), size))
    return [one for one in subsets if limits.costs[list(one)].sum() <= limits.budget]


@pytest.mark.parametrize("seed", range(20))
def test_branch_and_bound_equals_brute_force_and_local_search_keeps_to_the_limits(seed):
    random = np.random.default_rng(seed)
    value, extend = cover(random.random((10, 40)) < 0.2)
    limits = Limits(int(random.integers(1, 6)), random.integers(1, 5, 10).astype(float), [np.inf, 6][seed % 2])
    every = allowed(limits)
    best = branch_and_bound(value, limits, [int(limits.costs.argmin())])
    assert tuple(sorted(best)) in every
    assert value(best) == min(map(value, every))
    local = local_search(value, extend, limits, sweeps=3)
    assert tuple(sorted(local)) in every
    assert value(local) <= value(forward(value, extend, limits))
    assert [tuple(one) for block in every_subset(limits, 2) for one in block] == [
        one for one in allowed(Limits(2, limits.costs, limits.budget)) if len(one) == 2
    ]


def test_a_swap_undoes_a_greedy_first_choice():
    value, extend = cover(np.array([[0, 1, 1, 1, 1, 0], [1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1]], dtype=bool))
    limits = Limits(2, np.ones(3))
    assert value(forward(value, extend, limits)) == -5
    assert sorted(local_search(value, extend, limits, sweeps=2)) == [1, 2]


@pytest.mark.parametrize(("dear", "expected"), [(3, [1, 2]), (5, [0])])
def test_a_budget_goes_to_one_dear_item_or_several_cheap_ones_as_is_best(dear, expected):
    sets = np.array([np.arange(9) < dear, np.isin(range(9), [5, 6]), np.isin(range(9), [7, 8])])
    assert sorted(local_search(*cover(sets), Limits(3, np.array([6.0, 1, 1]), 6), sweeps=1)) == expected


def test_both_orders_rank_additive_items_by_worth():
    worth = np.array([2.0, 5, 1, 4])
    assert backward(lambda left: worth[left] - worth[left].sum(), range(4)) == [1, 3, 0, 2]
    assert best_first(lambda chosen, items: -worth[items], range(4)) == [1, 3, 0, 2]


def test_rounding_does_not_break_a_budget():
    assert Limits(5, np.full(5, 0.1), 0.3).most == 3


@pytest.mark.parametrize("count", [0, 1, 4, 7])
def test_each_next_item_is_the_farthest_from_those_before_it(count):
    places = np.array([0, 1, 3, 10, 10, 4.9, 7.2])
    chosen = farthest_first(lambda at: abs(places - places[at]), count)
    assert chosen == [0, 3, 5, 6, 2, 1, 4][:count]
