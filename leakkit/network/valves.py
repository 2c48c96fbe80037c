"""Isolation valves, the segments between them, and what shutting some of them cuts off.

The *parts* of a network are its nodes, followed by the two halves of each link. A valve sits between two parts: at
the start of a link, in its middle or at its end.
"""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import Model
from leakkit.network import graph

START, MIDDLE, END = range(3)
TABLE, MODEL, PIPES = "table", "model", "pipes"  # where the valves come from
_ONE_WAY = ("pump", "cv", "prv", "psv")


@dataclass(frozen=True, eq=False)
class Valves:
    """`at` marks the valves, as links × (START, MIDDLE, END). They are numbered in that order."""

    model: Model
    at: Array
    source: str

    @classmethod
    def of_model(cls, model: Model) -> "Valves":
        """The model's isolation valves, or `in_every_pipe` if it has none."""
        own = graph.isolation_valves(model)
        own[graph.switched(model)] = False
        return cls(model, _in_middle(own), MODEL) if own.any() else cls.in_every_pipe(model)

    @classmethod
    def in_every_pipe(cls, model: Model) -> "Valves":
        """A valve in every pipe that no check valve or control operates, for a model that shows no valves.

        It is in the middle of the pipe, but a dead end is shut where it branches off.
        """
        links, free = model.links, (model.links.kind == "pipe") | graph.isolation_valves(model)
        free[graph.switched(model)] = False
        is_tip = np.bincount(np.r_[links.start, links.end], minlength=len(model.nodes.id)) == 1
        is_tip[model.n_junctions :] = False
        place = np.select([~links.is_pipe, is_tip[links.end], is_tip[links.start]], [MIDDLE, START, END], MIDDLE)
        return cls(model, free[:, None] & (place[:, None] == np.arange(3)), PIPES)

    @property
    def shut_end_probabilities(self) -> Array:
        """The probabilities of the three ways in which a pipe may have been shut, if its valve has no known place.

        It was shut at its end, at its start, or at whichever end leaves it cut off. The numbers are our estimates. A
        plan that may shut any pipe asks for the third way, and a crew can comply half of the time.
        """
        return np.array([0.25, 0.25, 0.5] if self.source == PIPES else [0.45, 0.45, 0.1])

    def used(self, links: Array, nodes: Array) -> "Valves":
        """The valves with which `links` were shut, each beside its entry of `nodes`.

        Where the node is -1, all the link's valves count, or one in its middle if it has no known valve.
        """
        at, ends = np.zeros_like(self.at), self.model.links
        is_known = self.at[links].any(axis=1, keepdims=True) & (self.source != PIPES)
        known = np.where(is_known, self.at[links], np.arange(3) == MIDDLE)
        named = np.c_[ends.start[links] == nodes, np.zeros(len(links), dtype=bool), ends.end[links] == nodes]
        np.logical_or.at(at, links, np.where(nodes[:, None] < 0, known, named))
        return replace(self, at=at)

    @cached_property
    def link(self) -> Array:
        """The link of each valve."""
        return np.nonzero(self.at)[0]

    @cached_property
    def node(self) -> Array:
        """The node beside each valve, or -1 for one in the middle."""
        links = self.model.links
        return np.c_[links.start, np.full(len(self.at), -1), links.end][self.at]

    @cached_property
    def has_choice(self) -> Array:
        """Whether each valve stands for shutting a pipe at either end, as the real place is not known."""
        return (self.node < 0) & self.model.links.is_pipe[self.link] & (self.source == PIPES)

    @cached_property
    def sides(self) -> tuple[Array, Array]:
        """The parts before and after each place for a valve, laid out like `at`."""
        halves = len(self.model.nodes.id) + np.arange(2 * len(self.at)).reshape(-1, 2)
        return np.c_[self.model.links.start, halves], np.c_[halves, self.model.links.end]

    @cached_property
    def segments(self) -> Array:
        """A label for each part, shared by those that no valve lies between."""
        return self.joined(~self.at)

    def joined(self, is_joint: Array) -> Array:
        """A label for each part, shared by those that the places marked in `is_joint` connect."""
        before, after = self.sides
        return graph.labels(len(self.model.nodes.id) + 2 * len(self.at), before[is_joint], after[is_joint])

    def of_links(self, sets: Sequence[Iterable[int]]) -> Array:
        """Sets × valves: every valve on the links of each set."""
        lists = [list(one) for one in sets]
        is_shut = np.zeros((len(sets), len(self.at)), dtype=bool)
        is_shut[np.repeat(np.arange(len(sets)), [len(one) for one in lists]), list(chain(*lists))] = True
        return is_shut[:, self.link]


class Supply:
    """How water reaches the *blocks*: the parts that no valve, `closed` link or one-way link separates."""

    def __init__(self, valves: Valves, closed: Array) -> None:
        model, (before, after) = valves.model, valves.sides
        is_closed = _in_middle(closed)
        is_one_way = _in_middle(np.isin(model.links.kind, _ONE_WAY) & ~graph.isolation_valves(model))
        self.valves, self.closed = valves, closed
        self.block = valves.joined(~(valves.at | is_closed | is_one_way))  # of each part
        self.size, nodes = int(self.block.max()) + 1, len(model.nodes.id)
        self.of_node, self.of_half = self.block[:nodes], self.block[nodes:].reshape(-1, 2)
        self.sources = np.unique(self.of_node[model.n_junctions :])
        # The blocks on each side of every valve.
        self.before, self.after = self.block[before[valves.at]], self.block[after[valves.at]]
        self._is_open = ~is_closed[valves.at]
        number = np.where(valves.at, np.cumsum(valves.at).reshape(-1, 3) - 1, -1)
        self._exits: list[list[tuple[int, int]]] = [[] for _ in range(self.size)]  # to a block, through a valve or -1
        passes = (valves.at | is_one_way) & ~is_closed
        for tail, head, used in ((before, after, passes), (after, before, passes & ~is_one_way)):
            for one, other, valve in np.c_[self.block[tail[used]], self.block[head[used]], number[used]].tolist():
                self._exits[one].append((other, valve))
        self.is_fed = self._fed(np.zeros((1, len(valves.link)), dtype=bool))[0]

    def cut_off(self, shut: Array) -> Array:
        """Sets × blocks: those that lose their supply, from sets × valves that are shut."""
        return self.is_fed & ~self._fed(shut)

    def needed(self, cut_off: Array) -> Array:
        """Sets × valves: those between what is cut off and what still has water. No other need be shut."""
        return (cut_off[:, self.before] != cut_off[:, self.after]) & self._is_open & self.is_fed[self.before]

    def total(self, values: Array) -> Array:
        """The sum for each block of values by part."""
        return np.bincount(self.block, values, self.size)

    def _fed(self, shut: Array) -> Array:
        """Sets × blocks that have water. All sets spread from the sources together, each as one bit of an integer."""
        count, everywhere = len(shut), (1 << len(shut)) - 1
        passes, used = [everywhere] * (shut.shape[1] + 1), np.flatnonzero(shut.any(axis=0))
        for valve, bits in zip(used.tolist(), np.packbits(~shut[:, used].T, axis=1, bitorder="little"), strict=True):
            passes[valve] = int.from_bytes(bits.tobytes(), "little")
        fed, queue = [0] * self.size, deque(self.sources.tolist())
        for source in (waiting := set(queue)):
            fed[source] = everywhere
        while queue:
            waiting.remove(block := queue.popleft())
            for other, valve in self._exits[block]:
                if (more := fed[other] | fed[block] & passes[valve]) != fed[other]:
                    fed[other] = more
                    if other not in waiting:
                        waiting.add(other)
                        queue.append(other)
        packed = np.frombuffer(b"".join(bits.to_bytes((count + 7) // 8, "little") for bits in fed), np.uint8)
        return np.unpackbits(packed.reshape(self.size, -1), axis=1, count=count, bitorder="little").T.view(bool)


def by_part(model: Model, *, links: Array) -> Array:
    """Values by part, from values by link. The halves of a link share its value, and nodes get 0."""
    return np.r_[np.zeros(len(model.nodes.id)), np.repeat(links / 2, 2)]


def by_shut_end(halves: Array) -> Array:
    """Whether a leak in a link is cut off, from whether each half of the link is (the last axis).

    There is an answer for each case of `Valves.shut_end_probabilities`.
    """
    return np.concatenate([halves, halves.all(axis=-1, keepdims=True)], axis=-1)


def _in_middle(links: Array) -> Array:
    return links[:, None] & (np.arange(3) == MIDDLE)
