"""Placement for structural isolability (Sarrate, Nejjari and Blesa, section 3.2).

The model has a balance for each junction and an equation for each link, in the unknown flows and junction heads. A
leak breaks its junction's balance, and a sensor adds an equation in one unknown. Only which equation holds which
unknown counts, so the result is the best case: no noise, and no two pipes alike.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from leakkit._types import Array
from leakkit.network import Network, graph
from leakkit.network.sensors import Sensor
from leakkit.placement import reduction
from leakkit.placement.layout_search import best_layouts
from leakkit.placement.problem import Choice, Problem
from leakkit.placement.sites import usable_links
from leakkit.search.redundancy import Redundancy
from leakkit.search.subsets import Limits, branch_and_bound


def choose(problem: Problem, *, search: str = "auto", reduce_to: int = reduction.REDUCE_TO) -> Choice:
    """Detect as many leaks as possible, and then tell as many pairs of them apart.

    Args:
        search: "exact" on the reduced candidates, "local" on all, or "auto" for exact where that takes seconds.
        reduce_to: About how many candidates an exact search keeps.
    """
    objective = Objective(problem)
    found = best_layouts(problem, objective, lambda: reduction.sensitivities(problem)[1], search, reduce_to)
    missed = len(problem.junctions) - objective.counts(found.best.layout)[0]
    notes = [f"These sensors cannot detect leaks at {missed:,} of the watched junctions."] if missed else []
    return replace(found, notes=(*found.notes, *notes), details={**found.details, "pairs": objective.pairs})


def structural_model(net: Network) -> tuple[sparse.csr_array, Array, Array]:
    """Equations × unknowns, and the index of each node and of each link in both, or -1 if it takes no part.

    A junction's index is that of its balance and its head; a link's is that of its equation and its flow.
    """
    model, usable = net.model, usable_links(net)
    inside = ~graph.cut_off(model, usable) & (model.nodes.kind == "junction")
    node = np.where(inside, np.cumsum(inside) - 1, -1)
    link = np.where(usable, inside.sum() + np.cumsum(usable) - 1, -1)
    ends, links = node[np.r_[model.links.start[usable], model.links.end[usable]]], np.tile(link[usable], 2)
    ends, links = ends[ends >= 0], links[ends >= 0]
    rows, columns = np.r_[ends, links, link[usable]], np.r_[links, ends, link[usable]]
    size = int(inside.sum() + usable.sum())
    return sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=(size, size)), node, link


class Objective:
    """The paper's isolability index: the unordered pairs of leaks of which each is isolable from the other."""

    def __init__(self, problem: Problem) -> None:
        incidence, node, link = structural_model(problem.net)

        def unknowns(sensors: Sequence[Sensor]) -> Array:
            return np.array([(link if one.on_link else node)[one.index] for one in sensors], dtype=np.int64)

        self._redundancy, self._leaks = Redundancy(incidence), node[problem.junctions]
        self._sites, self._installed = unknowns(problem.candidates), unknowns(problem.measuring)
        self.pairs = len(self._leaks) * (len(self._leaks) - 1) // 2

    def counts(self, layout: Sequence[int]) -> tuple[int, int]:
        """The numbers of detectable leaks and of isolable pairs; equations 10 and 11 in docs/methods/placement.md."""
        measured = np.concatenate([self._installed, self._sites[list(layout)]])
        class_sizes = np.bincount(self._redundancy.classes(measured[measured >= 0])[self._leaks] + 1)[1:]
        detected = int(class_sizes.sum())
        return detected, (detected**2 - int(class_sizes @ class_sizes)) // 2

    def value(self, layout: Sequence[int]) -> float:
        """One more detectable leak outweighs any number of pairs; equation 12 in docs/methods/placement.md."""
        detected, isolable = self.counts(layout)
        return -float(detected * (self.pairs + 1) + isolable)

    def extend(self, layout: Sequence[int], sites: Array) -> Array:
        return np.array([self.value([*layout, site]) for site in sites.tolist()])

    def exact(self, sites: Array, limits: Limits, start: list[int]) -> list[int]:
        return branch_and_bound(lambda layout: self.value(sites[list(layout)].tolist()), limits, start)

    def figures(self, layout: Sequence[int]) -> dict[str, float]:
        detected, isolable = self.counts(layout)
        return {
            "isolable_pairs": isolable,
            "isolable_share": isolable / self.pairs if self.pairs else np.nan,
            "structurally_detectable": detected / len(self._leaks),
        }
