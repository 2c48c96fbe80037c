"""The likelihood of the falls that step tests showed, for each place that the leak may have."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from math import comb

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.localisation.field.night_use import NightUse, use_std
from leakkit.localisation.field.tables import Entry
from leakkit.network.valves import Supply, Valves, by_shut_end

# All our estimates. The errors have heavy tails, so each is a mixture of normal errors, given as (size, weight).
USE_SCALES = ((0.6, 0.6), (1.2, 0.35), (3.0, 0.05))  # factors on `use_std`
FLOW_ERRORS = ((0.15, 0.85), (0.45, 0.15))  # the relative error of the leak's flow as the readings give it
FLOW_DRIFT = 0.05  # the relative change of the leak's flow from one step to another
_USE_CORRELATION = 0.9  # between the errors in the use of two steps that cut off the same places
_WRONG_ENTRY, _WRONG_PER_VALVE = 0.01, 0.003  # the probabilities of a wrong entry, and that a valve passes water
WRONG_KINDS = 3  # equally likely: a wrong entry looks as if the leak were inside, or outside, or like neither
# A time budget: so many sets of wrong entries are tried, but always all those of up to so many entries.
_MAX_WRONG_SETS, _ALWAYS_TRIED_WRONG = 300, 2


@dataclass(frozen=True, eq=False)
class StepResults:
    """Step tests that were made. Flows are in m³/s."""

    inside: Array  # steps × links × `Valves.shut_end_probabilities`: whether a leak in the link was cut off
    excess: Array  # each step's fall, less the use that it was expected to cut off
    use_covariance: Array  # steps × steps, of the error in that use
    other_covariance: Array  # the same for the meter's noise and other leaks
    valves: Array  # how many links each step shut
    cuts_nothing_off: Array  # by the model's layout

    @classmethod
    def of(cls, entries: Sequence[Entry], valves: Valves, night: NightUse) -> "StepResults":
        """From the entries of the kind "step". The covariance is equation 6 in docs/methods/field-tests.md."""
        uses, rows = [night.at(one.time) for one in entries], []
        for entry, use in zip(entries, uses, strict=True):
            shut = valves.used(entry.links, entry.beside)
            supply = Supply(shut, use.closed)
            rows.append(supply.cut_off(np.ones((1, len(shut.link)), dtype=bool))[0, supply.block])
        parts, sums = np.array(rows), []
        for part, use in zip(parts, uses, strict=True):
            noise = use.noise[part].max() if part.any() else use.noise.max()
            sums.append([use.unmetered @ part, use.metered @ part, use.share @ part, noise])
        unmetered, metered, share, noise = np.transpose(sums)
        overlap = (parts * (uses[0].unmetered + uses[0].metered)) @ parts.T
        size, std = np.sqrt(overlap.diagonal()).clip(1e-12), use_std(unmetered, metered, share)
        correlation = _USE_CORRELATION * overlap / np.outer(size, size)
        np.fill_diagonal(correlation, 1)
        halves = parts[:, len(valves.model.nodes.id) :].reshape(len(parts), -1, 2)
        return cls(
            by_shut_end(halves),
            np.array([one.flow for one in entries]) - unmetered - metered,
            correlation * np.outer(std, std),
            np.diag(noise**2),
            np.array([len(one.links) for one in entries]),
            parts.sum(axis=1) == 0,
        )

    def __getitem__(self, at: list[int]) -> "StepResults":
        use, other = (one[np.ix_(at, at)] for one in (self.use_covariance, self.other_covariance))
        return StepResults(self.inside[at], self.excess[at], use, other, self.valves[at], self.cuts_nothing_off[at])

    def with_other_leak(self, flows: Array, probability: Array) -> "StepResults":
        """Allow for another leak, which has these `flows` in the steps and this `probability` by link.

        This is equation 11 in docs/methods/field-tests.md.
        """
        falls = flows[:, None] * self.inside.mean(axis=2)
        mean, square = falls @ probability, (falls * probability) @ falls.T
        spread = (1 + mean_square(FLOW_ERRORS)) * square - np.outer(mean, mean)
        return replace(self, excess=self.excess - mean, other_covariance=self.other_covariance + spread)

    def weigh(self, falls: Array, flow: float) -> tuple[Array, Array, Array]:
        """Weigh hypotheses by the `falls` (hypotheses × steps) that their leaks make. `flow` is the mean leak's.

        This is equation 10 in docs/methods/field-tests.md.

        Returns:
            Each hypothesis's log likelihood; the factor that corrects its flow; and, as hypotheses × steps, the
            probability that the entry is wrong.
        """
        count, prior_wrong = len(self.excess), wrong_probability(self.valves)
        other = self.other_covariance + (FLOW_DRIFT * flow) ** 2 * np.eye(count)
        as_wrong = np.log(prior_wrong) + self._log_density_if_wrong(flow, (other + self.use_covariance).diagonal())
        sets, logs, errors = list(_wrong_sets(count)), [], []
        for is_wrong in sets:
            right, kept = ~is_wrong, np.ix_(~is_wrong, ~is_wrong)
            if_right, error = _likelihood_if_right(
                self.excess[right], falls[:, right], self.use_covariance[kept], other[kept]
            )
            logs.append(if_right + as_wrong[is_wrong].sum() + np.log1p(-prior_wrong[right]).sum())
            errors.append(error)
        shares = special.softmax(logs, axis=0)
        return special.logsumexp(logs, axis=0), 1 + (shares * errors).sum(axis=0), shares.T @ np.array(sets)

    def _log_density_if_wrong(self, flow: float, variance: Array) -> Array:
        """Of each step's excess; equation 9 in docs/methods/field-tests.md."""
        inside = np.sqrt(variance + mean_square(FLOW_ERRORS) * flow**2)
        like = _normal_density(self.excess, np.sqrt(variance)) + _normal_density(self.excess - flow, inside)
        cauchy = (flow + inside) / (np.pi * ((flow + inside) ** 2 + (self.excess - flow / 2) ** 2))
        return np.log((like + cauchy) / WRONG_KINDS)


def wrong_probability(valves: Array) -> Array:
    """That a step with so many `valves` gives a wrong entry; equation 8 in docs/methods/field-tests.md."""
    return _WRONG_ENTRY + (1 - _WRONG_ENTRY) * (1 - (1 - _WRONG_PER_VALVE) ** valves)


def _likelihood_if_right(excess: Array, falls: Array, use: Array, other: Array) -> tuple[Array, Array]:
    """Each hypothesis's log likelihood if no entry is wrong, and the posterior mean of the relative error of its flow.

    This is equation 7 in docs/methods/field-tests.md. The error of the flow adds a matrix of rank one to the
    covariance, so one factorisation serves all hypotheses.
    """
    logs, errors = [], []
    for scale, weight in USE_SCALES:
        whiten = np.linalg.inv(np.linalg.cholesky(scale**2 * use + other))
        signal = falls @ whiten.T
        residual = whiten @ excess - signal
        information, score = (signal**2).sum(axis=1), (signal * residual).sum(axis=1)
        log_density = np.log(whiten.diagonal() / (2 * np.pi) ** 0.5).sum() - 0.5 * (residual**2).sum(axis=1)
        for error, share in FLOW_ERRORS:
            variance_ratio = 1 + error**2 * information
            errors.append(error**2 * score / variance_ratio)
            logs.append(np.log(weight * share) + log_density + 0.5 * (errors[-1] * score - np.log(variance_ratio)))
    weights = np.exp(logs - (top := np.max(logs, axis=0)))
    return top + np.log(weights.sum(axis=0)), (weights * errors).sum(axis=0) / weights.sum(axis=0)


def _normal_density(error: Array, std: Array) -> Array:
    """Written out, as importing scipy.stats would add half a second to every `locate`."""
    return np.exp(-0.5 * (error / std) ** 2) / (std * (2 * np.pi) ** 0.5)


def _wrong_sets(count: int) -> Iterator[Array]:
    """Which of `count` entries are wrong: none, then each one, then each pair, and so on within the budget."""
    for size in range(count + 1):
        if size > _ALWAYS_TRIED_WRONG and sum(comb(count, one) for one in range(size + 1)) > _MAX_WRONG_SETS:
            return
        yield from (np.isin(np.arange(count), chosen) for chosen in combinations(range(count), size))


def mean_square(mixture: tuple[tuple[float, float], ...]) -> float:
    """The variance of a mixture of normal errors."""
    return sum(weight * size**2 for size, weight in mixture)
