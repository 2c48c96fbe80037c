"""A night of step tests, in which each result picks the next step."""

from dataclasses import dataclass
from functools import partial

from leakkit.planning.belief import Belief
from leakkit.planning.step_search import StepSearch, StepSpace
from leakkit.planning.step_tests import Step

_STEPS_A_NIGHT = 3  # our choice


@dataclass(frozen=True, eq=False)
class PlannedStep:
    """A step of the night, with what is believed when it is made."""

    step: Step
    belief: Belief
    least_pressure: float  # m, at the junctions that stay supplied
    after: int | None = None  # the position of the step before it
    was_inside: bool | None = None  # that step's result


def night_sequence(space: StepSpace, first: PlannedStep) -> list[PlannedStep]:
    """Every step that may come to be made, the earlier ones first. The `space` has only the first step's time."""
    sequence, depths = [first], [1]
    for at, planned in enumerate(sequence):
        if depths[at] < _STEPS_A_NIGHT:
            likelihoods = space.rater_at[planned.step.time].likelihoods(planned.step)
            for was_inside, likelihood in zip((True, False), likelihoods, strict=True):
                belief = planned.belief.given(likelihood)
                search = StepSearch(space, belief, planned.step)
                if step := search.best(partial(_differs, planned.step)):
                    sequence.append(PlannedStep(step, belief, search.pressures[step], at, was_inside))
                    depths.append(depths[at] + 1)
    return sequence


def _differs(one: Step, other: Step) -> bool:
    return one.valve_ids != other.valve_ids
