"""The likelihood of step tests, and how often one would mislead; equations 1 to 3 in docs/guides/field-tests.md."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from math import comb

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.localisation.field.night_use import NightUse, use_std
from leakkit.localisation.field.tables import Entry
from leakkit.network.valves import Supply, Valves, by_way

# All our estimates. The errors have heavy tails, so each is a mixture of sizes, given as (size, weight).
_USE_SCALES = ((0.6, 0.6), (1.2, 0.35), (3.0, 0.05))  # factors on `use_std`
_FLOW_ERRORS = ((0.15, 0.85), (0.45, 0.15))  # of the leak's flow as the readings give it, as a share
_FLOW_DRIFT = 0.05  # of the leak's flow, from one step to another
_SHARED = 0.9  # of the variance of a place's use, which is the same in each step that cuts it off
_WRONG, _WRONG_PER_VALVE = 0.01, 0.003  # the chance of a wrong entry, and of each valve that passes or is mistaken
_WRONG_KINDS = 3  # equally likely: it looks as if the leak were inside, as if it were outside, or like neither
_MOST_SETS, _LEAST_WRONG = 300, 2  # sets of wrong entries that are tried, a budget of time; but always this many wrong


@dataclass(frozen=True, eq=False)
class Steps:
    """Step tests that were made. Flows are in m³/s."""

    inside: Array  # steps × links × ways (see `Valves.ways`): what each cut off
    excess: Array  # its fall, less the expected use of that
    use_covariance: Array
    other_covariance: Array  # the meter's noise, and other leaks
    valves: Array  # how many were shut
    is_void: Array  # whether they cut nothing off

    @classmethod
    def of(cls, entries: Sequence[Entry], valves: Valves, night: NightUse) -> "Steps":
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
        correlation = _SHARED * overlap / np.outer(size, size)
        np.fill_diagonal(correlation, 1)
        halves = parts[:, len(valves.model.nodes.id) :].reshape(len(parts), -1, 2)
        return cls(
            by_way(halves),
            np.array([one.flow for one in entries]) - unmetered - metered,
            correlation * np.outer(std, std),
            np.diag(noise**2),
            np.array([len(one.links) for one in entries]),
            parts.sum(axis=1) == 0,
        )

    def __getitem__(self, at: list[int]) -> "Steps":
        use, other = (one[np.ix_(at, at)] for one in (self.use_covariance, self.other_covariance))
        return Steps(self.inside[at], self.excess[at], use, other, self.valves[at], self.is_void[at])

    def beside(self, flows: Array, probability: Array) -> "Steps":
        """With another leak, which has these `flows` in the steps and this `probability` by link."""
        falls = flows[:, None] * self.inside.mean(axis=2)
        mean, square = falls @ probability, (falls * probability) @ falls.T
        spread = (1 + _mean_square(_FLOW_ERRORS)) * square - np.outer(mean, mean)
        return replace(self, excess=self.excess - mean, other_covariance=self.other_covariance + spread)

    def weigh(self, falls: Array, flow: float) -> tuple[Array, Array, Array]:
        """Weigh hypotheses by the `falls` (hypotheses × steps) that their leaks make. `flow` is a likely leak's.

        Returns:
            Their log likelihoods, the factors by which their flows prove to be off, and hypotheses × steps: the
            probability that the entry is wrong.
        """
        count, chance = len(self.excess), wrong_chance(self.valves)
        other = self.other_covariance + (_FLOW_DRIFT * flow) ** 2 * np.eye(count)
        as_wrong = np.log(chance) + self._log_density_if_wrong(flow, (other + self.use_covariance).diagonal())
        sets, logs, errors = list(_wrong_sets(count)), [], []
        for is_wrong in sets:
            kept = np.ix_(~is_wrong, ~is_wrong)
            right = _if_right(self.excess[~is_wrong], falls[:, ~is_wrong], self.use_covariance[kept], other[kept])
            logs.append(right[0] + as_wrong[is_wrong].sum() + np.log1p(-chance[~is_wrong]).sum())
            errors.append(right[1])
        shares = special.softmax(logs, axis=0)
        return special.logsumexp(logs, axis=0), 1 + (shares * errors).sum(axis=0), shares.T @ np.array(sets)

    def _log_density_if_wrong(self, flow: float, variance: Array) -> Array:
        inside = np.sqrt(variance + _mean_square(_FLOW_ERRORS) * flow**2)
        like = _normal_density(self.excess, np.sqrt(variance)) + _normal_density(self.excess - flow, inside)
        cauchy = (flow + inside) / (np.pi * ((flow + inside) ** 2 + (self.excess - flow / 2) ** 2))
        return np.log((like + cauchy) / _WRONG_KINDS)


def wrong_chance(valves: Array) -> Array:
    return _WRONG + (1 - _WRONG) * (1 - (1 - _WRONG_PER_VALVE) ** valves)


def outcome_stds(flow: Array, use: Array, noise: Array) -> tuple[Array, Array]:
    """The standard deviations of the fall, without a leak of this `flow` inside and with it."""
    without = np.sqrt(_mean_square(_USE_SCALES) * use**2 + noise**2 + (_FLOW_DRIFT * flow) ** 2)
    return without, np.sqrt(without**2 + _mean_square(_FLOW_ERRORS) * flow**2)


def threshold(flow: Array, use: Array, noise: Array) -> Array:
    """By how much more than the use the inflow must fall for the leak to be taken as inside."""
    without, within = outcome_stds(flow, use, noise)
    return flow * without / (without + within)


def misleading_chances(flow: Array, use: Array, noise: Array, valves: Array) -> tuple[Array, Array]:
    """That a step puts the leak on the wrong side by the `threshold`: if it is outside, and if it is inside."""
    limit, outside, inside = threshold(flow, use, noise), np.zeros(np.shape(use)), np.zeros(np.shape(use))
    for scale, weight in _USE_SCALES:
        variance = (scale * use) ** 2 + noise**2 + (_FLOW_DRIFT * flow) ** 2
        outside += weight * special.ndtr(-limit / np.sqrt(variance))
        for error, share in _FLOW_ERRORS:
            inside += weight * share * special.ndtr((limit - flow) / np.sqrt(variance + (error * flow) ** 2))
    wrong = wrong_chance(valves)
    return outside * (1 - wrong) + wrong / _WRONG_KINDS, inside * (1 - wrong) + wrong / _WRONG_KINDS


def _if_right(excess: Array, falls: Array, use: Array, other: Array) -> tuple[Array, Array]:
    """Each hypothesis's log likelihood, and the mean error of its flow. That error is integrated out."""
    logs, errors = [], []
    for scale, weight in _USE_SCALES:
        whiten = np.linalg.inv(np.linalg.cholesky(scale**2 * use + other))
        signal = falls @ whiten.T
        residual = whiten @ excess - signal
        information, score = (signal**2).sum(axis=1), (signal * residual).sum(axis=1)
        plain = np.log(whiten.diagonal() / (2 * np.pi) ** 0.5).sum() - 0.5 * (residual**2).sum(axis=1)
        for error, share in _FLOW_ERRORS:
            widening = 1 + error**2 * information
            errors.append(error**2 * score / widening)
            logs.append(np.log(weight * share) + plain + 0.5 * (errors[-1] * score - np.log(widening)))
    weights = np.exp(logs - (top := np.max(logs, axis=0)))
    return top + np.log(weights.sum(axis=0)), (weights * errors).sum(axis=0) / weights.sum(axis=0)


def _normal_density(error: Array, std: Array) -> Array:
    """Written out, as importing scipy.stats would add half a second to every `locate`."""
    return np.exp(-0.5 * (error / std) ** 2) / (std * (2 * np.pi) ** 0.5)


def _wrong_sets(count: int) -> Iterator[Array]:
    for size in range(count + 1):
        if size > _LEAST_WRONG and sum(comb(count, one) for one in range(size + 1)) > _MOST_SETS:
            return
        yield from (np.isin(np.arange(count), chosen) for chosen in combinations(range(count), size))


def _mean_square(mixture: tuple[tuple[float, float], ...]) -> float:
    return sum(weight * size**2 for size, weight in mixture)
