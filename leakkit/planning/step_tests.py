"""What step tests would cut off, and how much each would tell."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.localisation.field.night_use import Use, use_std
from leakkit.network.valves import Supply, Valves, by_part, by_shut_end
from leakkit.planning.belief import Belief, binary_information
from leakkit.planning.decision import error_rates
from leakkit.planning.limits import StepLimits

ShutLinks = tuple[int, ...]  # links, in rising order
_VALUES_AT_ONCE = 2_000_000  # sets × blocks; a memory budget
_SUMMED_FIELDS = ("unmetered", "metered", "modelled", "share")  # of a `Use`
_TIE_BREAK = 1e-6  # nats per m³/s: of hours that tell equally much, the one that cuts off least use is taken


@dataclass(frozen=True)
class Step:
    """A step test at its best time. Flows are in m³/s."""

    shut: ShutLinks
    valve_ids: frozenset[int]  # where any pipe can be shut, each of its ends counts as another valve
    time: pd.Timestamp
    search: float  # m: the search length that it is expected to leave
    demand: float  # that it cuts off, besides the leak
    demand_std: float
    noise: float  # the meter's standard deviation
    flow: float  # of the leak, if it is inside
    false_positive: float  # the chance that the meter puts the leak inside when it is outside
    false_negative: float  # and the reverse

    @property
    def valves(self) -> int:
        return len(self.valve_ids)


class StepRater:
    """Rates step tests at the times of `uses`. The same links must be closed at all of them."""

    def __init__(self, valves: Valves, uses: Mapping[pd.Timestamp, Use], limits: StepLimits) -> None:
        self.valves, self.limits, self._times, hours = valves, limits, list(uses), list(uses.values())
        self.supply = supply = Supply(valves, hours[0].closed)
        self._protected = supply.of_node[limits.protected_nodes(valves.model)]
        self._cut_off: dict[ShutLinks, Array] = {}
        fields = [supply.total(getattr(use, name)) for name in _SUMMED_FIELDS for use in hours]
        # Parts whose meters are alike count as one zone.
        self._noise, zone = np.unique(np.transpose([use.noise for use in hours]), axis=0, return_inverse=True)
        self._sums = np.transpose([*fields, *(supply.total(zone.ravel() == at) for at in range(len(self._noise)))])

    def cut_off(self, shut: ShutLinks) -> Array:
        """Whether each block of `supply` is cut off."""
        if shut not in self._cut_off:
            self._cut_off[shut] = self.supply.cut_off(self.valves.of_links([shut]))[0]
        return self._cut_off[shut]

    def keeps_supplied(self, sets: Sequence[ShutLinks], node: int) -> Array:
        """Whether each of `sets` leaves this node its supply."""
        return ~self.supply.cut_off(self.valves.of_links(sets))[:, self.supply.of_node[node]]

    def likelihoods(self, step: Step) -> tuple[Array, Array]:
        """By link, the chance that the meter puts a leak there inside, and that it puts it outside."""
        ways, chosen = (
            by_shut_end(self.cut_off(step.shut)[self.supply.of_half]),
            self.valves.link[self.valves.has_choice],
        )
        inside = ways @ self.valves.shut_end_probabilities
        inside[chosen] = ways[chosen, -1]  # these pipes are shut at the end that the plan names
        chance = inside * (1 - step.false_negative) + (1 - inside) * step.false_positive
        return chance, 1 - chance

    def rate(self, sets: Sequence[Iterable[int]], belief: Belief, known: set[ShutLinks]) -> Iterator[Step]:
        """The steps that these sets of links make, without the links that they do not need.

        Those that are `known` are skipped, and so are those that cut off nothing, too much, or what must be supplied.
        The others become known.
        """
        supply, size = self.supply, max(_VALUES_AT_ONCE // self.supply.size, 1)
        for first in range(0, len(sets), size):
            cut_off = supply.cut_off(self.valves.of_links(sets[first : first + size]))
            needed = supply.needed(cut_off)
            counts = needed.sum(axis=1)
            is_allowed = (counts > 0) & (counts <= self.limits.valves) & ~cut_off[:, self._protected].any(axis=1)
            cut_off, counts = cut_off[is_allowed], counts[is_allowed]
            rows, valves = np.nonzero(needed[is_allowed])
            is_at_start = cut_off[rows, supply.before[valves]] & self.valves.has_choice[valves]
            links, numbers = self.valves.link[valves].tolist(), (2 * valves + is_at_start).tolist()
            new: dict[ShutLinks, tuple[int, frozenset[int]]] = {}
            for row, (start, end) in enumerate(pairwise([0, *np.cumsum(counts).tolist()])):
                if (shut := tuple(dict.fromkeys(links[start:end]))) not in known:
                    new[shut] = row, frozenset(numbers[start:end])
            known.update(new)
            if new:
                chosen, valve_ids = zip(*new.values(), strict=True)
                yield from self._rated(list(new), valve_ids, cut_off[list(chosen)], belief)

    def _rated(
        self, sets: list[ShutLinks], valve_ids: Sequence[frozenset[int]], cut_off: Array, belief: Belief
    ) -> Iterator[Step]:
        """Each set as a step at the hour at which it tells most. Arrays are sets × hours."""
        valves = np.array([len(one) for one in valve_ids])
        supply, model, hours = self.supply, self.valves.model, len(self._times)
        leak = [supply.total(by_part(model, links=belief.probability * one)) for one in (1, belief.flow)]
        edges = 2 + hours * np.arange(len(_SUMMED_FIELDS) + 1)
        sums = np.split(cut_off @ np.c_[np.transpose(leak), self._sums], edges, axis=1)
        (inside, lost), unmetered, metered, modelled, share, zones = sums[0].T, *sums[1:]
        flow = np.where(inside > 0, lost / inside.clip(1e-300), belief.mean_flow)
        demand, std = unmetered + metered, use_std(unmetered, metered, share)
        noise = ((zones > 0)[:, :, None] * self._noise).max(axis=1)
        false_positive, false_negative = error_rates(flow[:, None], std, noise, valves[:, None])
        # The leak is outside, in a shut pipe, or inside. A crew may shut a pipe at either end, so the information is
        # the lesser of that with such pipes outside and that with a share of them inside.
        on_border = (cut_off[:, supply.of_half[:, 0]] != cut_off[:, supply.of_half[:, 1]]) @ belief.probability
        places = np.array([1 - inside - on_border / 2, on_border, inside - on_border / 2]).clip(0)[..., None]
        sides = [np.array([0, share, 1])[:, None, None] for share in (0, self.valves.shut_end_probabilities[0])]
        says_inside = [false_positive + one * (1 - false_negative - false_positive) for one in sides]
        information = np.min([binary_information(places, one) for one in says_inside], 0)
        information[np.maximum(demand, modelled) > self.limits.demand] = -np.inf
        best = np.arange(len(sets)), (information - _TIE_BREAK * demand).argmax(axis=1)
        search = belief.search_after(information[best])
        errors = np.c_[false_positive[best], false_negative[best]]
        columns = np.c_[search, demand[best], std[best], noise[best], flow, errors].tolist()
        for at in np.flatnonzero(np.isfinite(search)).tolist():
            yield Step(sets[at], valve_ids[at], self._times[best[1][at]], *columns[at])
