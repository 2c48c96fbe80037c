"""A night of step tests, in which each result picks the next step."""

from dataclasses import dataclass
from functools import partial

from leakkit.planning.belief import Belief
from leakkit.planning.step_search import Planner, StepSearch
from leakkit.planning.step_tests import Step

_DEPTH = 3  # steps that a crew makes in a night: our choice


@dataclass(frozen=True, eq=False)
class Turn:
    """A step of the night, with what is believed when it is made."""

    step: Step
    belief: Belief
    least_pressure: float
    after: int | None = None  # the position of the step before it
    was_inside: bool | None = None  # that step's result


def night_sequence(planner: Planner, first: Turn) -> list[Turn]:
    """Every step that may come to be made, the earlier ones first. The `planner` is that of the first step's time."""
    turns, depths = [first], [1]
    for at, turn in enumerate(turns):
        if depths[at] < _DEPTH:
            likelihoods = planner.tests_at[turn.step.time].likelihoods(turn.step)
            for was_inside, likelihood in zip((True, False), likelihoods, strict=True):
                belief = turn.belief.given(likelihood)
                search = StepSearch(planner, belief, turn.step)
                if step := search.best(partial(_differs, turn.step)):
                    turns.append(Turn(step, belief, search.pressures[step], at, was_inside))
                    depths.append(depths[at] + 1)
    return turns


def _differs(one: Step, other: Step) -> bool:
    return one.turned != other.turned
