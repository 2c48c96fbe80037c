"""The set of leaks that explains a window best, by a local search that starts from those that are known.

Leaks that grow together look like one leak between them, and a fast growth looks like a run of small bursts. Only a
fit of all of them together, which may undo earlier decisions, can tell.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.detection.sequential.attribution import MISFITS
from leakkit.detection.sequential.candidates import Candidates
from leakkit.detection.sequential.components import Component
from leakkit.detection.sequential.likelihood import JointLikelihood, Likelihood

# Budgets of time:
_GROUP_SIZE = 3  # leaks that are removed and sought afresh together
_RESTARTS = 2  # such groups in one fit
_PAIR_COSINE = 0.5  # between two leaks' flows over time, above which their places are sought together
# Our estimates:
_MARGIN_LOG_ODDS = 3.0  # by which another set of leaks must be better than the present one to replace it
_TRIAL_LOG_ODDS = -4.0  # above the level, from which a further leak is tried, before the others have made room for it
_NEGLIGIBLE_SHARE = 0.05  # of a component's size, that counts as no size or as no change of size
_SAME_PLACE_COSINE, _SAME_TIME_COSINE = 0.95, 0.7  # between the signatures, and the flows, of leaks that may be one
_MIN_ADDED_SHARE = 0.01  # of all demand: the smallest leak that is added
_RESIDUAL_SHARE = 0.15  # of a leak that runs at the same time, below which a leak may be only that one's errors


class JointFit:
    """The search. `interaction` gives what leaks do together, beyond the sum of what each does alone."""

    def __init__(
        self, likelihood: JointLikelihood, candidates: Candidates, interaction: Callable[[Sequence[Component]], Array]
    ) -> None:
        self._whole, self._likelihood, self._candidates, self._interaction = (
            likelihood,
            likelihood,
            candidates,
            interaction,
        )

    def improved(self, known: list[Component], turn: int) -> list[Component]:
        """The best set found from `known`. `turn` picks the leaks that are sought afresh, so that in time all are."""
        self._likelihood = self._whole.less(self._interaction(known))
        first = found = self._refitted(known)
        found = self._with_another(found)
        for at in range(min(_RESTARTS, len(found))):
            leaks = [one for one in found if one.is_leak]
            if leaks:
                seed = leaks[turn % len(leaks)] if at else max(leaks, key=_doubt)
                found = self._restarted(found, _group(seed, leaks))
        if found is not first:
            self._likelihood = self._whole.less(self._interaction(found))
            found = self._refitted(found)
        return found

    def sizes(self, found: Sequence[Component]) -> list[Array]:
        """Each one's size at each point, as if it had not stopped, with the likeliest errors of its trajectory."""
        pairs = zip(found, self._errors(found), strict=True)
        return [
            one.size
            * (one.trajectory.reached[0] + one.trajectory_errors @ own[: one.trajectory_errors.shape[1]]).clip(0)
            for one, own in pairs
        ]

    def _errors(self, found: Sequence[Component]) -> list[Array]:
        """The likeliest values of each component's shared errors."""
        counts = np.cumsum([one.errors[1].shape[-1] for one in found], dtype=int)
        return np.split(self._given(found, False)[1], counts)[:-1]

    def _given(
        self, others: Sequence[Component], with_places: bool = True, guess: Component | None = None
    ) -> tuple[JointLikelihood, Array]:
        """The likelihood of a further effect beside `others`, and the likeliest values of their shared errors.

        It also allows for the signature of `guess` to change over time.
        """
        none = np.zeros((*self._likelihood.score.shape, 0))
        own = [guess.changing_errors if guess else none, *(one.errors[0] for one in others)]
        shared = [none, *(one.errors[1] for one in others), *(one.place_errors for one in others if with_places)]
        left = self._likelihood.less(sum((one.effect for one in others), none.sum(axis=-1)))
        return left.with_errors(np.concatenate(own, axis=-1), np.concatenate(shared, axis=-1))

    def _evidence(self, found: Sequence[Component]) -> float:
        """The log evidence for this set of components; equation 34 in docs/methods/detection.md."""
        return self._given(found, False)[0].constant + sum(one.log_weight for one in found)

    def _better(self, old: list[Component], new: list[Component]) -> list[Component]:
        return new if self._evidence(new) > self._evidence(old) + _MARGIN_LOG_ODDS else old

    def _resized(self, found: list[Component]) -> list[Component]:
        """`found` with the sizes that fit best together. A component that would have no size is left out."""
        while found:
            factors = [1.0 if one.past else 1 + own[0] for one, own in zip(found, self._errors(found), strict=True)]
            if min(factors) > _NEGLIGIBLE_SHARE:
                return [
                    one if abs(factor - 1) < _NEGLIGIBLE_SHARE else one.with_best(size=one.best.size * factor)
                    for one, factor in zip(found, factors, strict=True)
                ]
            found = [one for at, one in enumerate(found) if at != np.argmin(factors)]
        return found

    def _refitted(self, found: list[Component], first: int = 0) -> list[Component]:
        """Refit each component from the position `first` beside all others, the weakest first.

        A component that no longer has enough evidence is dropped.
        """
        for key in [one.key for one in sorted(found[first:], key=lambda one: one.best.log_odds)]:
            for at in [at for at, one in enumerate(found) if one.key is key]:
                others = found[:at] + found[at + 1 :]
                new = self._candidates.best(self._given(others, guess=found[at])[0], found[at])
                is_shown = new.best.log_odds > self._candidates.level - _MARGIN_LOG_ODDS * new.is_confirmed
                stays = bool(new.past or (is_shown and not any(_is_residual(new, one) for one in others)))
                found = self._resized(found[:at] + [new] * stays + found[at + 1 :])
        return found

    def _another(self, found: list[Component]) -> Component | None:
        """The best further component, if it is worth trying.

        A leak whose signature fits badly may hide another leak, so in this search every signature is assumed to fit
        well.
        """
        held = [one.with_best(misfit=MISFITS[1]) if one.best.misfit > MISFITS[1] else one for one in found]
        new = self._candidates.best(self._given(held)[0])
        is_small = new.is_leak and new.size < _MIN_ADDED_SHARE * new.channel_model.demand
        return None if is_small or new.best.log_odds < self._candidates.level + _TRIAL_LOG_ODDS else new

    def _with_another(self, found: list[Component]) -> list[Component]:
        new = self._another(found)
        if new is None:
            return found
        group = _group(new, [*found, new])
        return self._better(found, self._with_pairs_moved([one for one in found if one not in group], group))

    def _restarted(self, found: list[Component], group: list[Component]) -> list[Component]:
        """`found` with `group` removed and sought afresh, if that is better."""
        new = [one for one in found if one not in group]
        rest = {one.key for one in new}
        new += [
            replace(one, trajectory=replace(one.trajectory, flow=one.trajectory.reached, fall=0 * one.trajectory.fall))
            for one in group
            if one.past
        ]
        new = self._refitted(new, len(rest))
        for _ in range(len(group) + 1):
            if not (another := self._another(new)):
                break
            new = self._resized([*new, another])
        fresh = [one for one in new if one.key not in rest]
        return self._better(found, self._with_pairs_moved([one for one in new if one.key in rest], fresh))

    def _with_pairs_moved(self, rest: list[Component], group: list[Component]) -> list[Component]:
        """Two leaks can each be in the wrong place and yet fit together, so pairs of `group` are moved at once."""
        group = list(group)
        for first, second in combinations(range(len(group)), 2):
            pair = group[first], group[second]
            if all(one.is_leak and not one.past for one in pair) and _cosine(pair[0].flow, pair[1].flow) > _PAIR_COSINE:
                likelihood = self._given(rest + [one for one in group if one not in pair])[0]
                group[first], group[second] = self._moved(likelihood, pair)
        return self._refitted(rest + group, len(rest))

    def _moved(self, likelihood: JointLikelihood, pair: tuple[Component, Component]) -> list[Component]:
        """`pair` at the two sites that suit its trajectories best."""
        channel_model, sites = self._candidates.channel_model, self._candidates.leak_sites
        along = likelihood.less(np.sum([one.effect - one.linear_effect for one in pair], axis=0))
        both = along.along(np.diff(np.vstack([one.trajectory.flow for one in pair])))
        columns = [
            channel_model.to_series(channel_model.secant(np.array([one.size]), sites)[0]).reshape(-1, len(sites))
            for one in pair
        ]
        usual = float(self._candidates.usual[sites[0]])
        places, sizes = best_pair(both, columns, self._candidates.leak_rates, 2 * usual)
        if sizes.min() <= 0:
            return list(pair)
        sure = {"probabilities": np.ones(1), "factors": np.ones(1), "misfit": MISFITS[0]}
        return [
            one.with_best(size=size, causes=sites[[place]], **sure)
            for one, place, size in zip(pair, places, sizes, strict=True)
        ]


def best_pair(likelihood: Likelihood, columns: Sequence[Array], rates: Array, usual: float) -> tuple[Array, Array]:
    """The likeliest choice of one signature from each of the two `columns`, and the sizes of both.

    `likelihood` is of the first signature followed by the second. The sizes have half-normal priors of the scale
    `usual`.
    """
    half, (first, second) = len(columns[0]), columns
    score = np.array(np.broadcast_arrays((likelihood.score[:half] @ first)[:, None], likelihood.score[half:] @ second))
    parts = (first, likelihood.information[:half, :half]), (second, likelihood.information[half:, half:])
    alone = [np.einsum("ic,ic->c", one, information @ one).clip(0) + usual**-2 for one, information in parts]
    own, cross = (
        np.array(np.broadcast_arrays(alone[0][:, None], alone[1])),
        first.T @ likelihood.information[:half, half:] @ second,
    )
    determinant = (own[0] * own[1] - cross**2).clip(usual**-4)
    sizes = (own[::-1] * score - cross * score[::-1]) / determinant
    odds = 0.5 * (sizes * score).sum(axis=0) - 0.5 * np.log(determinant) + np.log(np.outer(rates, rates))
    odds += special.log_ndtr(sizes * np.sqrt(determinant / own[::-1])).sum(axis=0)
    best = np.unravel_index(np.where(sizes.min(axis=0) > 0, odds, -np.inf).argmax(), odds.shape)
    return np.array(best), sizes[:, *best]


def _cosine(first: Array, second: Array) -> float:
    return float(abs(first @ second) / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-300))


def _is_residual(one: Component, larger: Component) -> bool:
    """Whether the errors of the signature of `larger` could pass for it."""
    if not larger.is_leak:
        return False
    if not one.is_leak:
        return 0 < one.fall == larger.fall
    overlap = _cosine(one.flow - one.flow[0], larger.flow - larger.flow[0])
    if one.size < _RESIDUAL_SHARE * overlap * larger.size and not one.is_confirmed:
        return True
    runs_with_it = not (one.rise or larger.rise) and one.fall == larger.fall and overlap > _SAME_TIME_COSINE
    return (
        runs_with_it
        and one.size < larger.size
        and one.channel_model.similarity(one.cause)[larger.cause] > _SAME_PLACE_COSINE
    )


def _doubt(one: Component) -> tuple[bool, float]:
    """A key by which the most doubtful leak is greatest: the repair of an unseen leak, or else the worst fit."""
    return one.is_unknown_repair, one.best.misfit * one.size


def _group(seed: Component, found: Sequence[Component]) -> list[Component]:
    """`seed`, the leaks at its place, and those that are most like it in place and time."""
    if not seed.is_leak:
        return [seed]
    similarity, others = (
        seed.channel_model.similarity(seed.cause),
        [one for one in found if one is not seed and one.is_leak],
    )
    others.sort(key=lambda one: -(1 + similarity[one.cause]) * (0.2 + _cosine(seed.flow, one.flow)))
    return [
        seed,
        *(one for at, one in enumerate(others) if at < _GROUP_SIZE - 1 or similarity[one.cause] > _SAME_PLACE_COSINE),
    ]
