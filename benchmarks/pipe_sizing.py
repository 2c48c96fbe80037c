"""PADDS on four pipe-sizing problems of Wang et al. 2015: least cost against greatest network resilience.

    python benchmarks/pipe_sizing.py full [TLN HAN]     # the thesis's budgets. Target: 0.98 on TLN and HAN
    python benchmarks/pipe_sizing.py short [--trials 3] # a hundredth of them, beside pymoo's NSGA-II

The figure is the hypervolume of the front found over that of the best known front, both scaled so that the latter
spans the unit square, with the reference point (1, 1).
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from figures import REFERENCE, record

import leakkit
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.response import Changes, respond
from leakkit.hydraulics.scenario import Scenario
from leakkit.network.sensors import Sensor
from leakkit.search.padds import SELECTIONS, padds
from leakkit.search.pareto import front_rows

FOLDER = REFERENCE / "design-benchmarks"
BUDGETS = {"TLN": 100_000, "HAN": 600_000, "MOD": 2_000_000, "BIN": 2_000_000}
LEAST_PRESSURE = {"TLN": 30.0, "HAN": 30.0, "MOD": 20.0, "BIN": 20.0}


def hypervolume(points: np.ndarray, reference: tuple[float, float] = (1.0, 1.0)) -> float:
    """The area that the points dominate, up to `reference`."""
    inside = points[(points < reference).all(axis=1)]
    x, y = inside[front_rows(inside)].T
    return float(np.diff(np.r_[x, reference[0]]) @ (reference[1] - y))


class Sizing:
    """A design is the number of each pipe's diameter, from the cheapest."""

    def __init__(self, name: str, folder: Path = FOLDER) -> None:
        self.net = net = leakkit.load(folder / f"{name}.inp")
        prices = pd.read_csv(folder / f"{name}_costs.csv")
        self.sizes = prices.iloc[:, 0].to_numpy() * (0.0254 if "inch" in prices.columns[0] else 0.001)
        self.prices, self.least = prices.iloc[:, 1].to_numpy(), LEAST_PRESSURE[name]
        self.most, self.fastest = np.full(net.n_junctions, np.inf), np.inf
        if name == "MOD":
            self.most, self.fastest = pd.read_csv(folder / "MOD_max_pressure.csv").iloc[:, 1].to_numpy(), 2.0
        self.best_known = np.loadtxt(folder / f"{name}_front.txt")
        links = net.model.links
        self.options = np.full(len(links.id), len(self.sizes))
        self.base = engine(net).solve(Scenario(diameter=np.full(len(links.id), self.sizes[-1])))
        self.sensors = [Sensor("head", node, at) for at, node in enumerate(net.node_ids)]
        self.sensors += [Sensor("flow", link, at) for at, link in enumerate(net.link_ids)]
        self.leaves = 1.0 * (links.start[:, None] == np.arange(net.n_junctions, len(net.node_ids)))
        self.leaves -= links.end[:, None] == np.arange(net.n_junctions, len(net.node_ids))
        ends = np.r_[links.start, links.end]
        order = np.argsort(ends, kind="stable")[: (ends < net.n_junctions).sum()]
        self.pipes_by_junction = order % len(links.id)
        _, self.first_pipe, self.degree = np.unique(ends[order], return_index=True, return_counts=True)

    def __call__(self, designs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cost in millions and negated resilience; and the sum of all violations."""
        net, diameter, demand = self.net, self.sizes[designs], self.base.scenario.demand
        readings = respond(net, self.base, Changes(diameter=diameter), self.sensors).readings
        head, source, flow = np.split(readings, [net.n_junctions, len(net.node_ids)], axis=1)
        ground = net.model.nodes.elevation[: net.n_junctions]
        pressure, meeting = head - ground, diameter[:, self.pipes_by_junction]
        uniformity = np.add.reduceat(meeting, self.first_pipe, axis=1) / self.degree
        uniformity /= np.maximum.reduceat(meeting, self.first_pipe, axis=1)
        available = (flow @ self.leaves * source).sum(axis=1) - demand @ (ground + self.least)
        resilience = (uniformity * (pressure - self.least)) @ demand / available
        violation = np.maximum(np.maximum(self.least - pressure, pressure - self.most), 0).sum(axis=1)
        violation += np.maximum(np.abs(flow) / (np.pi / 4 * diameter**2) - self.fastest, 0).sum(axis=1)
        return np.column_stack([self.prices[designs] @ net.model.links.length / 1e6, -resilience]), violation

    def score(self, front: np.ndarray) -> float:
        low, span = self.best_known.min(axis=0), np.ptp(self.best_known, axis=0)
        return hypervolume((front - low) / span) / hypervolume((self.best_known - low) / span)


def nsga2(problem: Sizing, budget: int, seed: int) -> np.ndarray:
    """Every feasible point that it evaluates, as PADDS too keeps all. Operators are those of Wang et al."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.operators.crossover.sbx import SBX
    from pymoo.operators.mutation.pm import PM
    from pymoo.optimize import minimize

    feasible, size = [np.empty((0, 2))], len(problem.options)

    class Rounded(Problem):
        def _evaluate(self, x: np.ndarray, out: dict) -> None:
            objectives, violation = problem(x.astype(int))
            feasible.append(objectives[violation == 0])
            out["F"], out["G"] = np.nan_to_num(objectives, nan=1e9), np.nan_to_num(violation, nan=1e18)

    space = Rounded(n_var=size, n_obj=2, n_ieq_constr=1, xl=0, xu=problem.options - 1e-9)
    population = 40 if budget <= 1000 else 100
    search = NSGA2(population, crossover=SBX(prob=0.9, eta=15), mutation=PM(eta=7), eliminate_duplicates=False)
    minimize(space, search, ("n_eval", budget), seed=seed)
    return np.concatenate(feasible)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("budget", choices=["full", "short"])
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--trials", type=int, default=3)
    parser.add_argument("--chains", type=int, help="designs evaluated in one call: 64 for full, 8 for short")
    given = parser.parse_args()
    is_full = given.budget == "full"
    chains = given.chains or (64 if is_full else 8)
    for name in given.problems or list(BUDGETS)[: 2 if is_full else 4]:
        problem, budget = Sizing(name), BUDGETS[name] // (1 if is_full else 100)
        for method in [*SELECTIONS, *([] if is_full else ["NSGA-II"])]:
            scores, sizes, start = [], [], time.process_time()
            for seed in range(given.trials):
                if method in SELECTIONS:
                    front = padds(problem, problem.options, budget, selection=method, chains=chains, seed=seed)
                    sizes.append(front.effective_size)
                scores.append(problem.score(front.objectives if sizes else nsga2(problem, budget, seed)))
            record(
                f"{name} {method}",
                evaluations=budget,
                chains=chains,
                trials=given.trials,
                mean=np.mean(scores),
                worst=min(scores),
                effective_size=np.mean(sizes) if sizes else None,
                cpu_s=(time.process_time() - start) / given.trials,
            )


if __name__ == "__main__":
    main()
