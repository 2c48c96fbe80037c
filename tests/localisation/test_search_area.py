from itertools import product

import numpy as np
import pytest

from leakkit.localisation.problem import Ranking
from leakkit.localisation.result import candidate_table, search_area
from leakkit.network.loading import from_text


def area(probability, length, level):
    nodes = "".join(f"J{at + 1} 0 1\n" for at in range(len(length)))
    pipes = "".join(f"P{at} J{at} J{at + 1} {metres} 100 100\n" for at, metres in enumerate(length))
    net = from_text(f"[RESERVOIRS]\nJ0 50\n[JUNCTIONS]\n{nodes}[PIPES]\n{pipes}[OPTIONS]\nUnits LPS\n", "line")
    ranking = Ranking(np.array(probability), np.array(probability))
    return search_area(net, ranking, candidate_table(net, ranking, np.ones(len(length))), level)


def test_short_pipes_come_before_a_long_one_that_is_likelier():
    found = area([0.4, 0.3, 0.25, 0.05], [1000, 20, 10, 100], 0.5)
    assert (found.pipes, found.length) == (("P2", "P1"), 30)


def test_pipes_that_a_long_one_makes_spare_are_dropped():
    assert area([0.93, 0.04, 0.03], [1000, 1, 1000], 0.9).pipes == ("P0",)


def test_the_area_is_all_but_the_shortest_by_brute_force():
    subsets, excess = np.array(list(product([0, 1], repeat=11))), []
    for seed in range(30):
        random = np.random.default_rng(seed)
        length, level = (10 ** random.uniform(-1, 3, 11)).round(2), random.choice([0.5, 0.9, 1])
        probability = length * random.lognormal(0, 2, 11)
        probability /= probability.sum()
        found = area(probability, length, level)
        assert probability[[int(pipe[1:]) for pipe in found.pipes]].sum() >= level - 1e-9
        excess.append(found.length / (subsets @ length)[subsets @ probability >= level - 1e-9].min())
    assert np.median(excess) == pytest.approx(1)
    assert np.mean(excess) < 1.03
