"""Where the leak may be, and the scale on which tests are ranked."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from leakkit._types import Array


@dataclass(frozen=True, eq=False)
class Belief:
    """By link: the `probability` that it has the leak, the leak's `flow` if so, and its `length`."""

    probability: Array
    flow: Array
    length: Array

    @cached_property
    def order(self) -> Array:
        """The links that may leak, the likeliest first."""
        return np.argsort(-self.probability, kind="stable")[: np.count_nonzero(self.probability)]

    @property
    def mean_flow(self) -> float:
        return float(self.probability @ self.flow)

    @cached_property
    def search(self) -> float:
        """The search length: the metres of equally likely pipe that would leave the leak's place as uncertain.

        This is equation 19 in docs/methods/field-tests.md.
        """
        return float(np.exp(-special.rel_entr(self.probability[self.order], self.length[self.order]).sum()))

    def search_after(self, information: Array) -> Array:
        """The search length that a test with this much `information` (nats) is expected to leave.

        This is equation 21 in docs/methods/field-tests.md.
        """
        return self.search * np.exp(-information)

    def given(self, likelihood: Array) -> "Belief":
        """Bayes' rule, for a result with this `likelihood` by link."""
        joint = self.probability * likelihood
        return replace(self, probability=joint / joint.sum())


def binary_information(probability: Array, chance: Array) -> Array:
    """The mutual information of a yes-or-no test and the leak's place; equation 20 in docs/methods/field-tests.md.

    Along the first axis lie groups of places, each with its `probability` and the `chance` that the test then says yes.
    """

    def entropy(yes: Array) -> Array:
        return special.entr(yes) + special.entr(1 - yes)

    return entropy((probability * chance).sum(axis=0)) - (probability * entropy(chance)).sum(axis=0)
