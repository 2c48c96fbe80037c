"""Bayes' rule for all the findings together: from where the readings put a leak to where it is now believed to be."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.localisation.field import listening
from leakkit.localisation.field.conflicts import conflict_warnings, favoured_hypotheses
from leakkit.localisation.field.night_use import NightUse
from leakkit.localisation.field.steps import StepResults
from leakkit.localisation.field.tables import FOUND, SEARCHED, STEP, Entry
from leakkit.localisation.problem import Combinations
from leakkit.network.valves import Valves

# Our estimates:
_READINGS_WRONG = 0.01  # the probability that the readings mislead altogether, so that findings can overrule them
_MIN_FLOW_FACTOR = 0.1  # step tests do not lower a leak's flow below this share of what the readings give


@dataclass(frozen=True, eq=False)
class Posterior:
    """The hypotheses after the findings, and what that says of each entry."""

    leaks: Combinations  # in the order in which they were given
    log_ratio: float  # of the findings' likelihood with such leaks to that without any
    is_believed: dict[Entry, bool]
    conflicts: dict[tuple[Entry, ...], str]  # warnings, by the entries that each names


@dataclass(frozen=True, eq=False)
class OtherLeak:
    """A leak that runs too: its `probability` by link, and its `flow` at the time of each entry."""

    probability: Array
    flow: Callable[[Entry], float]


def mixed_with_prior(probability: Array, flow: Array, prior: Array) -> Combinations:
    """A leak in each link that the `prior` allows, with a little of the prior mixed in so that none is ruled out.

    This is equation 16 in docs/methods/field-tests.md. The readings say little about the flow of an unlikely leak, so
    that is drawn towards the mean flow.
    """
    links, is_known = np.flatnonzero(prior > 0), np.isfinite(flow) & (probability > 0)
    own = (1 - _READINGS_WRONG) * np.where(is_known, probability, 0)[links] / probability[is_known].sum()
    flows, total = np.where(is_known, flow, 0)[links], own + _READINGS_WRONG * prior[links] / prior.sum()
    mean_flow = own @ flows / own.sum()
    return Combinations(links[:, None], (mean_flow + (flows - mean_flow) * own / total)[:, None], np.log(total))


def sets_mixed_with_prior(sets: Combinations, prior: Array) -> Combinations:
    """The same for several leaks at once. Only the `sets` that the method kept share in the prior."""
    log_prior = special.log_softmax(np.log(prior[sets.links]).sum(axis=1))
    mixed = np.logaddexp(np.log1p(-_READINGS_WRONG) + sets.log_probability, np.log(_READINGS_WRONG) + log_prior)
    return replace(sets, log_probability=mixed)


class Evidence:
    """The findings that were made while a leak ran. Only step tests need the `night` use."""

    def __init__(self, entries: Sequence[Entry], valves: Valves, night: NightUse | None) -> None:
        self.entries, self._valves, self._night = entries, valves, night
        self._step_entries = [one for one in entries if one.kind == STEP]
        self._searches = [one for one in entries if one.kind == SEARCHED]
        alarms = [one for one in entries if one.kind not in (STEP, SEARCHED)]
        self._alarms = {one: listening.alarm_probabilities(valves.model, one) for one in alarms}

    @cached_property
    def _steps(self) -> StepResults:
        assert self._night is not None
        return StepResults.of(self._step_entries, self._valves, self._night)

    def weigh(
        self, leaks: Combinations, others: Sequence[OtherLeak] = (), share: Callable[[Entry], float] = lambda _: 1.0
    ) -> Posterior:
        """The posterior of the hypotheses `leaks`; equation 17 in docs/methods/field-tests.md.

        `others` run at the same time. A growing leak had only this `share` of its flow at the time of a step test.
        """
        # There is a row for each hypothesis and each end at which a pipe may be shut, and a last row for no leak.
        count, size, ways = len(leaks.links), len(self._valves.at), len(self._valves.shut_end_probabilities)
        links, flows = (np.vstack([*[one] * ways, 0 * one[:1]]) for one in (leaks.links, leaks.flows))
        before = np.add.outer(
            np.log(self._valves.shut_end_probabilities), special.log_softmax(leaks.log_probability)
        ).ravel()

        def log_missed(searches: list[Entry]) -> Array:
            return np.log(np.where(flows > 0, listening.miss_probabilities(searches, size)[links], 1)).sum(axis=1)

        by_entry = {one: self._log_alarm(one, links, flows, others) for one in self._alarms}
        total = sum(by_entry.values(), log_missed(self._searches))
        by_entry |= {one: log_missed([one]) for one in self._searches}
        factor, wrong, void_steps = np.ones(len(links)), np.zeros((len(links), 0)), list[Entry]()
        if self._step_entries:
            steps, flow = self._steps, float(np.exp(before) @ flows[:-1].mean(axis=1))
            for other in others:
                its_flows = np.array([other.flow(one) for one in self._step_entries])
                steps = steps.with_other_leak(its_flows, other.probability)
            # Each row's expected excess falls; equation 1 in docs/methods/field-tests.md.
            falls = (steps.inside[:, links, np.arange(len(links))[:, None] // count % ways] * flows).sum(2).T
            falls *= [share(one) for one in self._step_entries]
            likelihood, factor, wrong = steps.weigh(falls, flow)
            total = total + likelihood
            by_entry |= {one: steps[[at]].weigh(falls[:, [at]], flow)[0] for at, one in enumerate(self._step_entries)}
            void_steps = list(compress(self._step_entries, steps.cuts_nothing_off))
        joint = before + total[:-1]
        after, shares = special.softmax(joint), special.softmax(joint.reshape(ways, -1), axis=0)
        factor = (shares * factor[:-1].reshape(ways, -1)).sum(axis=0).clip(_MIN_FLOW_FACTOR)
        log_probability = special.log_softmax(special.logsumexp(joint.reshape(ways, -1), axis=0))
        favoured = {one: favoured_hypotheses(by_entry[one][:-1]) for one in self.entries}
        # A step is believed unless it is probably wrong, a find unless it is probably of another leak, and any other
        # entry if the leak is probably in a place that it favours.
        is_believed = {one: bool(after @ favoured[one] > 0.5) for one in self.entries}
        is_believed |= dict(zip(self._step_entries, (after @ wrong[:-1] < 0.5).tolist(), strict=True))
        for one in (one for one in self._alarms if one.kind == FOUND):
            is_believed[one] = bool(after @ (self._alarms[one][1] / np.exp(by_entry[one][:-1])) < 0.5)
        return Posterior(
            Combinations(leaks.links, leaks.flows * factor[:, None], log_probability),
            float(special.logsumexp(joint) - total[-1]),
            is_believed,
            conflict_warnings(favoured, np.exp(before), is_believed, void_steps),
        )

    def _log_alarm(self, entry: Entry, links: Array, flows: Array, others: Sequence[OtherLeak]) -> Array:
        """Each hypothesis's log likelihood of an alarm or a find; equation 14 in docs/methods/field-tests.md."""
        by_link, other_causes = self._alarms[entry]
        for other in others:
            if flow := other.flow(entry):
                ratio = listening.flow_likelihood_ratio(entry, np.array(flow))
                other_causes += float(by_link @ other.probability * ratio)
        by_leak = by_link[links] * listening.flow_likelihood_ratio(entry, flows) * (flows > 0)
        return np.log(other_causes + by_leak.sum(axis=1))
