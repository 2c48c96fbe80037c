"""Leaks as users describe them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from leakkit._checks import number
from leakkit.epanet.units import GRAVITY
from leakkit.errors import OptionError
from leakkit.hydraulics.scenario import MIDDLE, Outflow
from leakkit.network import Network

_DISCHARGE = 0.75  # the usual coefficient for a hole in a pipe, also BattLeDIM's and WNTR's


@dataclass(frozen=True, kw_only=True)
class Leak:
    """A leak in a pipe or at a junction.

    Give one of `pipe` and `junction`, and its size as one of `flow`, `coefficient` and `diameter`.

    Attributes:
        pipe: The ID of the pipe that leaks.
        junction: The ID of the junction that leaks.
        flow: A fixed outflow (m³/s).
        coefficient: An emitter that loses coefficient × pressure^exponent (m³/s, with pressure in m). It never draws
            water in.
        diameter: The diameter of a round hole (m) with a discharge coefficient of 0.75.
        exponent: The emitter's exponent, above 0 and up to 3. That of a hole is always 0.5.
        start: When it opens (s of model time).
        peak: When it reaches its size (s), having grown linearly from nothing at `start`. None makes it abrupt.
        end: When it is repaired (s). None means never.
        position: Where along `pipe` it is, from 0 at the start node to 1 at the end node. Only `solve`, `run` and
            `simulate` take another place than the middle.
    """

    pipe: str | None = None
    junction: str | None = None
    flow: float | None = None
    coefficient: float | None = None
    diameter: float | None = None
    exponent: float = 0.5
    start: float = 0.0
    peak: float | None = None
    end: float | None = None
    position: float = MIDDLE

    def __post_init__(self) -> None:
        if (self.pipe is None) == (self.junction is None):
            raise OptionError("A leak needs one of pipe and junction.")
        sizes = [name for name in ("flow", "coefficient", "diameter") if getattr(self, name) is not None]
        if len(sizes) != 1:
            raise OptionError("A leak needs one of flow, coefficient and diameter.")
        number(f"A leak's {sizes[0]}", getattr(self, sizes[0]), 0)
        number("A leak's exponent", self.exponent, 0, 3, above=True)
        if self.diameter is not None and self.exponent != 0.5:
            raise OptionError("A hole's exponent is 0.5. Give a coefficient to use another.")
        if number("A leak's position", self.position, 0, 1) != MIDDLE and self.pipe is None:
            raise OptionError("A leak at a junction has no position. Give a pipe.")
        number("A leak's start", self.start)
        for name in ("peak", "end"):
            if getattr(self, name) is not None:
                number(f"A leak's {name}", getattr(self, name), self.start)


class LeakSet:
    """Leaks with their junctions and pipes looked up. `anywhere` allows any position, which the kernel cannot take."""

    def __init__(self, net: Network, leaks: Leak | Iterable[Leak], *, anywhere: bool = False) -> None:
        self.leaks = list(leaks) if isinstance(leaks, Iterable) else [leaks]
        if not all(isinstance(leak, Leak) for leak in self.leaks):
            raise OptionError(f"leaks must be Leak objects, such as Leak(pipe='p1', flow=0.005); got {leaks!r}.")
        self.names = [str(leak.junction if leak.pipe is None else leak.pipe) for leak in self.leaks]
        self._sites = [
            (-1, int(net.find("pipe", [leak.pipe])[0]))
            if leak.junction is None
            else (int(net.find("junction", [leak.junction])[0]), -1)
            for leak in self.leaks
        ]
        positions: dict[int, float] = {}
        for leak, name, (_, link) in zip(self.leaks, self.names, self._sites, strict=True):
            if leak.position != MIDDLE and not anywhere:
                advice = "Only solve, run and simulate take another position."
                raise OptionError(f"The leak in {name} must be at the pipe's middle here. {advice}", [name])
            if positions.setdefault(link, leak.position) != leak.position:
                raise OptionError(f"The leaks in {name} must have the same position.", [name])

    def at(self, time: float) -> tuple[Outflow, ...]:
        """Every leak's outflow at `time`, with size 0 for those that are not running.

        A hole becomes an emitter by equation 16 in docs/methods/solver.md.
        """
        outflows = []
        for leak, (node, link) in zip(self.leaks, self._sites, strict=True):
            share = _share_of_size(leak, time)
            hole = math.pi / 4 * ((leak.diameter or 0.0) * share) ** 2
            coefficient = (leak.coefficient or 0.0) * share + _DISCHARGE * hole * math.sqrt(2 * GRAVITY)
            outflows.append(Outflow(node, link, (leak.flow or 0.0) * share, coefficient, leak.exponent, leak.position))
        return tuple(outflows)

    def changes(self) -> list[float]:
        """The times at which a leak opens or is repaired."""
        return [time for leak in self.leaks for time in (leak.start, leak.end) if time is not None]


def _share_of_size(leak: Leak, time: float) -> float:
    if time < leak.start or (leak.end is not None and time >= leak.end):
        return 0.0
    return 1.0 if leak.peak is None or time >= leak.peak else (time - leak.start) / (leak.peak - leak.start)
