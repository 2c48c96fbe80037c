"""Weighing where a leak may be by all the findings together, and naming those that do not fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from leakkit._checks import some
from leakkit._types import Array
from leakkit.localisation.field import listening
from leakkit.localisation.field.night_use import NightUse
from leakkit.localisation.field.steps import Steps
from leakkit.localisation.field.tables import CORRELATOR, FOUND, NOISE, SEARCHED, STEP, Entry
from leakkit.localisation.problem import Combinations
from leakkit.network.valves import Valves

# All our estimates:
_READINGS_WRONG = 0.01  # the chance that the readings mislead altogether, so that findings can overrule them
_DECISIVE = 4.0  # the factor between its likelihoods from which an entry speaks for some places and against others
_UNEXPECTED = 0.02  # the probability that the readings give those places, below which it contradicts them
_LEAST_FACTOR = 0.1  # on a leak's flow
_WORDS = {STEP: "step test", SEARCHED: "search", CORRELATOR: "correlator's alarm", NOISE: "alarm", FOUND: "leak found"}


@dataclass(frozen=True, eq=False)
class Weighed:
    leaks: Combinations  # in the order in which they were given
    log_ratio: float  # of the findings' likelihood with such leaks to that without any
    is_believed: dict[Entry, bool]
    conflicts: dict[tuple[Entry, ...], str]


@dataclass(frozen=True, eq=False)
class OtherLeak:
    """A leak that runs too: its `probability` by link, and its `flow` at the time of each entry."""

    probability: Array
    flow: Callable[[Entry], float]


def with_doubt(probability: Array, flow: Array, prior: Array) -> Combinations:
    """A leak in each link that the `prior` allows. No readings rule one out, nor say much of an unlikely one's flow."""
    links, is_known = np.flatnonzero(prior > 0), np.isfinite(flow) & (probability > 0)
    own = (1 - _READINGS_WRONG) * np.where(is_known, probability, 0)[links] / probability[is_known].sum()
    flows, total = np.where(is_known, flow, 0)[links], own + _READINGS_WRONG * prior[links] / prior.sum()
    usual = own @ flows / own.sum()
    return Combinations(links[:, None], (usual + (flows - usual) * own / total)[:, None], np.log(total))


def sets_with_doubt(sets: Combinations, prior: Array) -> Combinations:
    """The same for sets of leaks, among those that were kept."""
    blind = special.log_softmax(np.log(prior[sets.links]).sum(axis=1))
    mixed = np.logaddexp(np.log1p(-_READINGS_WRONG) + sets.log_probability, np.log(_READINGS_WRONG) + blind)
    return replace(sets, log_probability=mixed)


class Evidence:
    """The findings that were made while a leak ran. Only step tests need the `night` use."""

    def __init__(self, entries: Sequence[Entry], valves: Valves, night: NightUse | None) -> None:
        self.entries, self._valves, self._night = entries, valves, night
        self._tests, self._searches = ([one for one in entries if one.kind == kind] for kind in (STEP, SEARCHED))
        self._alarms = {one: listening.heard(valves.model, one) for one in entries if one.kind not in (STEP, SEARCHED)}

    @cached_property
    def _steps(self) -> Steps:
        assert self._night is not None
        return Steps.of(self._tests, self._valves, self._night)

    def weigh(
        self, leaks: Combinations, others: Sequence[OtherLeak] = (), share: Callable[[Entry], float] = lambda _: 1.0
    ) -> Weighed:
        """The `leaks` had this `share` of their flows at the time of each step test."""
        # Each set counts once for each of the ways in which a pipe may have been shut. No leak comes last.
        count, size, ways = len(leaks.links), len(self._valves.at), len(self._valves.ways)
        links, flows = (np.vstack([*[one] * ways, 0 * one[:1]]) for one in (leaks.links, leaks.flows))
        before = np.add.outer(np.log(self._valves.ways), special.log_softmax(leaks.log_probability)).ravel()

        def missed(searches: list[Entry]) -> Array:
            return np.log(np.where(flows > 0, listening.unheard(searches, size)[links], 1)).sum(axis=1)

        alone = {one: self._log_alarm(one, links, flows, others) for one in self._alarms}
        total = sum(alone.values(), missed(self._searches))
        alone |= {one: missed([one]) for one in self._searches}
        factor, wrong = np.ones(len(links)), np.zeros((len(links), 0))
        if self._tests:
            steps, flow = self._steps, float(np.exp(before) @ flows[:-1].mean(axis=1))
            for other in others:
                steps = steps.beside(np.array([other.flow(one) for one in self._tests]), other.probability)
            falls = (steps.inside[:, links, np.arange(len(links))[:, None] // count % ways] * flows).sum(2).T
            falls *= [share(one) for one in self._tests]
            likelihood, factor, wrong = steps.weigh(falls, flow)
            total = total + likelihood
            alone |= {one: steps[[at]].weigh(falls[:, [at]], flow)[0] for at, one in enumerate(self._tests)}
        joint = before + total[:-1]
        after, shares = special.softmax(joint), special.softmax(joint.reshape(ways, -1), axis=0)
        factor = (shares * factor[:-1].reshape(ways, -1)).sum(axis=0).clip(_LEAST_FACTOR)
        log_probability = special.log_softmax(special.logsumexp(joint.reshape(ways, -1), axis=0))
        favoured = {one: _favoured(alone[one][:-1]) for one in self.entries}
        is_believed = {one: bool(after @ favoured[one] > 0.5) for one in self.entries}
        is_believed |= dict(zip(self._tests, (after @ wrong[:-1] < 0.5).tolist(), strict=True))
        for one in (one for one in self._alarms if one.kind == FOUND):
            is_believed[one] = bool(after @ (self._alarms[one][1] / np.exp(alone[one][:-1])) < 0.5)
        return Weighed(
            Combinations(leaks.links, leaks.flows * factor[:, None], log_probability),
            float(special.logsumexp(joint) - total[-1]),
            is_believed,
            self._conflicts(favoured, np.exp(before), is_believed),
        )

    def _log_alarm(self, entry: Entry, links: Array, flows: Array, others: Sequence[OtherLeak]) -> Array:
        chance, otherwise = self._alarms[entry]
        for other in others:
            if flow := other.flow(entry):
                otherwise += float(chance @ other.probability * listening.flow_match(entry, np.array(flow)))
        return np.log(otherwise + (chance[links] * listening.flow_match(entry, flows) * (flows > 0)).sum(axis=1))

    def _conflicts(
        self, favoured: dict[Entry, Array], before: Array, is_believed: dict[Entry, bool]
    ) -> dict[tuple[Entry, ...], str]:
        found: dict[tuple[Entry, ...], str] = {}
        # An entry that is not believed is named once, with all that it contradicts.
        left = sorted(self.entries, key=is_believed.__getitem__)
        while left:
            one = left.pop(0)
            if others := [other for other in left if not (favoured[one] & favoured[other]).any()]:
                named = some(f"the {_WORDS[other.kind]} of {other.place}" for other in others)
                text = f"The {_WORDS[one.kind]} of {one.place} and {named} contradict one another"
                verdict = "Check them." if is_believed[one] else f"Check {one.place}, which was given little weight."
                found[one, *others] = f"{text}, unless there are more leaks. {verdict}"
        paired = {one for group in found for one in group}
        for one in self.entries:
            if text := self._doubt(one, float(before @ favoured[one]), is_believed[one], one in paired):
                found[(one,)] = f"{one.place}: {text}"
        return found

    def _doubt(self, entry: Entry, chance: float, is_believed: bool, is_paired: bool) -> str:
        """What is wrong with one entry, if the readings give this `chance` to the places that it speaks for."""
        what = f"the {_WORDS[entry.kind]}"
        if entry.kind == STEP and self._steps.is_void[self._tests.index(entry)]:
            return "in the model, shutting these links cuts nothing off. Check the list, and the model's valves."
        if entry.kind == FOUND and not is_believed:
            return f"{what} does not fit the readings or the other findings. A further leak may still be running."
        if chance < _UNEXPECTED:
            verdict = "The findings outweigh them." if is_believed else "It was given little weight; repeat it."
            return f"{what} contradicts the readings. {verdict}"
        if is_believed or is_paired:
            return ""
        if entry.kind == SEARCHED:
            return f"{what} may have missed the leak, as all else still points to these pipes."
        return f"{what} does not fit the readings and the other findings, and was given little weight. Check it."


def _favoured(log_likelihood: Array) -> Array:
    """The hypotheses that an entry speaks for: all, unless it is decisive."""
    low, high = log_likelihood.min(), log_likelihood.max()
    return np.asarray((log_likelihood > (low + high) / 2) | (high - low < np.log(_DECISIVE)))
