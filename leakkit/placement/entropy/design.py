"""Sequential placement on the information that readings give."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from leakkit._checks import choice, flag, number, whole
from leakkit._progress import progress
from leakkit._types import Array
from leakkit.errors import OptionError
from leakkit.placement.entropy.estimates import SIMULATED_READINGS, AsymptoticEstimate, SamplingEstimate
from leakkit.placement.entropy.samples import Groups, Prior
from leakkit.placement.problem import Choice, Problem, ScoredLayout, sample_note, with_one_more
from leakkit.placement.signals import busy_state, random_sample
from leakkit.search.subsets import backward, local_search, local_steps

# The defaults are those of the thesis's case studies.
_SAMPLES = 1000  # of the prior
_SIZE_CV = 0.2  # the standard deviation of the leak's size, as a share of its mean
_ERROR_SHARE = 0.01  # the standard deviation of a reading, as a share of it
# Budgets of time and memory. A value is one site's reading for one pipe and one sample.
_MAX_PIPES = 1000  # watched pipes; of more, so many are drawn
_DEFAULT_VALUES = 15_000_000  # to which the default number of samples is cut
_MIN_SAMPLES = 4  # that it keeps even so
_MAX_VALUES = 300_000_000  # beyond which the options are refused
_DEMAND_DRAWS = 8  # for the sampling estimate


def choose(
    problem: Problem,
    *,
    estimate: str = "asymptotic",
    integration: str = "montecarlo",
    covariance: str = "constant",
    error: float = _ERROR_SHARE,
    size_cv: float = _SIZE_CV,
    groups: Groups = "independent",
    samples: int | None = None,
    direction: str = "forward",
    worst: bool = False,
) -> Choice:
    """Maximise the information on the size of a leak whose pipe is known, averaged over the watched pipes.

    Args:
        estimate: "asymptotic" or "sampling".
        integration: Over leak size and demands: "montecarlo", "sparse" (a grid), or "nominal" for none.
        covariance: Whether a reading's error is a share of its mean ("constant") or of itself ("proportional").
        error: That share. Pressures also have `noise_m`.
        size_cv: The standard deviation of the leak's size, as a share of `leak_flow`.
        groups: Of junctions whose demands vary as one: "independent", "together", or lists of IDs.
        samples: For Monte Carlo. By default 1,000, or fewer in a large network.
        direction: "forward" adds the best sensor each time; "backward" starts from all and drops the least useful.
        worst: Look for the least information instead.
    """
    choice("direction", direction, ("forward", "backward"))
    worst = flag("worst", worst)
    errors: dict[str, Any] = {"covariance": covariance, "error": error, "size_cv": size_cv, "groups": groups}
    objective = Objective(problem, estimate=estimate, integration=integration, samples=samples, **errors)
    limits, sign, n_sites = problem.limits, -1 if worst else 1, len(problem.candidates)
    estimator, installed = objective.estimator, objective.installed

    def value(layout: Sequence[int]) -> float:
        return sign * estimator.value([*installed, *layout])

    def extend(layout: Sequence[int], sites: Array) -> Array:  # equation 8 in docs/methods/entropy-placement.md
        return sign * estimator.values_after([*installed, *layout], sites, 1)

    def shrink(layout: Sequence[int]) -> Array:
        return sign * estimator.values_after([*installed, *layout], np.array(layout), -1)

    def step(layout: Sequence[int]) -> ScoredLayout:
        return ScoredLayout(layout, objective.figures(layout))

    with progress("Placing sensors", n_sites if direction == "backward" else local_steps(limits, 0)) as tick:
        if direction == "backward":
            layout: list[int] = []
            for site in backward(shrink, range(n_sites), tick=tick):
                layout += [site] if site in limits.open_to(layout) else []
        else:
            layout = local_search(value, extend, limits, sweeps=0, tick=tick)  # the thesis moves no sensor again
    curve = [step(layout[:size]) for size in range(0 if installed else 1, len(layout) + 1)]
    return Choice(curve[-1], curve, with_one_more(layout, n_sites, extend, step), notes=tuple(objective.notes))


class Objective:
    """The information that a layout gives; equation 3 in docs/methods/entropy-placement.md.

    The options are those of `choose`.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        estimate: str = "asymptotic",
        integration: str = "montecarlo",
        covariance: str = "constant",
        error: float = _ERROR_SHARE,
        size_cv: float = _SIZE_CV,
        groups: Groups = "independent",
        samples: int | None = None,
    ) -> None:
        is_sampled = choice("estimate", estimate, ("asymptotic", "sampling")) == "sampling"
        is_constant = choice("covariance", covariance, ("constant", "proportional")) == "constant"
        if choice("integration", integration, ("montecarlo", "sparse", "nominal")) != "montecarlo" and is_sampled:
            raise OptionError(f"The sampling estimate needs integration=montecarlo; got {integration!r}.")
        net, error = problem.net, number("error", error, 0, 1)
        prior = Prior(problem, busy_state(net), number("size_cv", size_cv, 0, 1, above=True), groups)
        sensors, pipes = (
            (*problem.candidates, *problem.measuring),
            random_sample(problem.pipes, _MAX_PIPES, problem.seed),
        )
        # The number does not depend on the sensors, so that a layout has the same figure wherever it is scored.
        within_budget = _DEFAULT_VALUES // (len(pipes) * (net.n_junctions + len(net.link_ids)))
        default = _SAMPLES if is_sampled else int(np.clip(within_budget, _MIN_SAMPLES, _SAMPLES))
        count = default if samples is None else whole("samples", samples, 2, 100_000)
        demands = (_DEMAND_DRAWS if prior.n_groups else 1) if is_sampled else 0
        points = {"montecarlo": count * max(demands, 1), "sparse": 2 * prior.n_groups + 3, "nominal": 1}[integration]
        work = (
            points * max(len(pipes) * len(sensors), net.n_junctions) * (SIMULATED_READINGS // 10 if is_sampled else 1)
        )
        if work > _MAX_VALUES:
            raise OptionError(
                f"{points:,} samples of {len(pipes):,} pipes at {len(sensors):,} sites are too many for the {estimate} "
                "estimate. Watch a smaller area, list fewer candidates, or ask for fewer samples or groups of demand."
            )
        drawn = prior.monte_carlo(count, demands) if integration == "montecarlo" else getattr(prior, integration)()
        estimator = SamplingEstimate if is_sampled else AsymptoticEstimate
        self.estimator = estimator(prior, sensors, pipes, drawn, error, is_constant)
        self.installed = range(len(problem.candidates), len(sensors))
        self.notes = sample_note(len(pipes), len(problem.pipes), "pipes")

    def figures(self, layout: Sequence[int]) -> dict[str, float]:
        return {"information_nats": -self.estimator.value([*self.installed, *layout])}
