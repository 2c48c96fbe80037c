"""Many scenarios around one solved state."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import Model
from leakkit.hydraulics.scenario import Outflow, Scenario

_TABLES = ("demand", "head", "roughness", "diameter")
_LEAKS = ("leak_node", "leak_link", "leak_flow", "leak_coefficient")


def on_lines(values: Array, lines: Array) -> Any:
    """These lines of a table that scenarios share. A table of a single line serves for all."""
    return values[np.minimum(lines, len(values) - 1)]


@dataclass(frozen=True, eq=False)
class Changes:
    """S scenarios around a base solution, each with up to K added leaks.

    None keeps the base's value. Arrays have a row per scenario. With `rows`, several scenarios can share one row of
    every table but the leaks'; such a shared row is called a *line*.
    """

    demand: Array | None = None  # in these four, a single row serves all scenarios
    head: Array | None = None  # of every reservoir and tank
    roughness: Array | None = None  # of every link
    diameter: Array | None = None
    flow: Mapping[int, Array] = field(default_factory=dict)  # new values of the flows that the base imposes
    setting: Mapping[int, Array] = field(default_factory=dict)  # speeds and settings, which controls do not change
    leak_node: Array | None = None  # S × K sites of leaks that are added to the base's; -1 means none
    leak_link: Array | None = None
    leak_flow: Array | None = None  # S × K; a leak loses flow + coefficient × pressure^exponent
    leak_coefficient: Array | None = None
    leak_exponent: float | Array = 0.5  # one number, or S × K
    rows: Array | None = None  # if given, all but the leaks have their own rows, and scenario s uses `rows[s]`

    def __post_init__(self) -> None:
        for name in (*_TABLES, *_LEAKS, "rows"):
            if (values := getattr(self, name)) is not None:
                kind = np.int64 if name in ("leak_node", "leak_link", "rows") else float
                object.__setattr__(self, name, np.asarray(values, dtype=kind))
        for name in ("flow", "setting"):
            columns = {int(link): np.asarray(one, dtype=float).ravel() for link, one in getattr(self, name).items()}
            object.__setattr__(self, name, columns)

    def __len__(self) -> int:
        if self.rows is not None:
            return len(self.rows)
        leaks = self._present(_LEAKS)
        return len(leaks[0]) if leaks else self.n_lines

    @property
    def n_lines(self) -> int:
        """How many lines the tables have, those of the leaks aside."""
        return next((len(values) for values in self._shared if len(values) != 1), 1)

    @property
    def n_leaks(self) -> int:
        return next((values.shape[1] for values in self._present(_LEAKS)), 0)

    @property
    def only_demand(self) -> bool:
        return not (self.flow or self.setting or self._present((*_TABLES[1:], *_LEAKS)))

    def check(self, model: Model, base: Scenario) -> None:
        """Raise ValueError if a shape or an index is wrong, because compiled code trusts them."""
        n_links, lines = len(model.links.id), self.n_lines
        widths = (model.n_junctions, len(model.nodes.id) - model.n_junctions, n_links, n_links)
        node, link = self.leak_node, self.leak_link
        is_right = {
            name: values is None or values.shape[1:] == (width,)
            for name, width, values in zip(_TABLES, widths, map(vars(self).get, _TABLES), strict=True)
        } | {
            "the number of rows": all(len(values) in (1, lines) for values in self._shared)
            and (self.rows is not None or lines in (1, len(self))),
            "rows": self.rows is None or ((self.rows >= 0) & (self.rows < lines)).all(),
            "the leaks' shapes": all(values.shape == (len(self), self.n_leaks) for values in self._present(_LEAKS)),
            "leak_node": node is None or (node < model.n_junctions).all(),
            "leak_link": link is None or model.links.is_pipe[link[link >= 0]].all(),
            "flow": self.flow.keys() <= base.flow.keys(),
        }
        if wrong := [name for name, right in is_right.items() if not right]:
            raise ValueError(f"These changes do not fit the network or each other: {', '.join(wrong)}.")

    def lines(self, which: Array) -> Array:
        """The line of each of these scenarios."""
        return which if self.rows is None else self.rows[which]

    def without_leaks(self) -> "Changes":
        """A scenario for each line, with no added leak."""
        return replace(self, leak_node=None, leak_link=None, leak_flow=None, leak_coefficient=None, rows=None)

    def leak_sites(self, which: Array) -> tuple[Array, Array]:
        """The node and the pipe of each added leak. One or both are -1."""
        none = np.full((len(which), self.n_leaks), -1)
        link = none if self.leak_link is None else np.maximum(self.leak_link[which], -1)
        return none if self.leak_node is None else np.where(link < 0, self.leak_node[which], -1), link

    def leak_sizes(self, which: Array) -> tuple[Array, Array, Array]:
        """The flow, coefficient and exponent of each added leak. An unused one has no size."""
        is_used = np.maximum(*self.leak_sites(which)) >= 0
        flow, coefficient = (
            np.where(is_used, 0.0 if sizes is None else sizes[which], 0.0)
            for sizes in (self.leak_flow, self.leak_coefficient)
        )
        return flow, coefficient, np.broadcast_to(self.leak_exponent, (len(self), self.n_leaks))[which].astype(float)

    def leak_outflows(self, which: Array, emitted: Array) -> Array:
        """What each added leak loses, given what the kernel found at its emitter."""
        return self.leak_sizes(which)[0] + np.maximum(emitted, 0) if self.n_leaks else emitted

    def scenario(self, base: Scenario, index: int) -> Scenario:
        """One scenario, for EPANET. Its last `n_leaks` leaks are the added ones."""
        which = np.array([index])
        line = self.lines(which)[0]
        columns = (*self.leak_sites(which), *self.leak_sizes(which)) if self.n_leaks else ()
        leaks = zip(*(one[0].tolist() for one in columns), strict=True)
        return replace(
            base,
            **{name: on_lines(values, line) for name in _TABLES if (values := getattr(self, name)) is not None},
            held={**base.held, **{link: float(on_lines(values, line)) for link, values in self.setting.items()}},
            flow={**base.flow, **{link: float(on_lines(values, line)) for link, values in self.flow.items()}},
            leaks=base.leaks
            + tuple(Outflow(max(node, 0) if link < 0 else -1, link, *size) for node, link, *size in leaks),
        )

    @property
    def _shared(self) -> list[Array]:
        return [*self._present(_TABLES), *self.flow.values(), *self.setting.values()]

    def _present(self, names: tuple[str, ...]) -> list[Array]:
        return [values for name in names if (values := getattr(self, name)) is not None]
