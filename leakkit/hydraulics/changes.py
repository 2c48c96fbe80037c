"""Many scenarios around one solved state."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from leakkit._types import Array
from leakkit.hydraulics.scenario import Outflow, Scenario


@dataclass(frozen=True, eq=False)
class Changes:
    """S scenarios around a base solution. None keeps the base's value, and arrays have a row per scenario.

    Attributes:
        demand, head, roughness, diameter: Of every junction, fixed node and link.
        flow: New values of the flows that the base imposes.
        setting: New pump speeds and valve settings, which controls do not change.
        leak_node, leak_link: S × K sites of leaks that are added to the base's; -1 means none.
        leak_flow, leak_coefficient: S × K. A leak loses flow + coefficient × pressure^leak_exponent.
        rows: If given, everything but the leaks has G rows, and scenario s uses row `rows[s]`.
    """

    demand: Array | None = None
    head: Array | None = None
    roughness: Array | None = None
    diameter: Array | None = None
    flow: Mapping[int, Array] = field(default_factory=dict)
    setting: Mapping[int, Array] = field(default_factory=dict)
    leak_node: Array | None = None
    leak_link: Array | None = None
    leak_flow: Array | None = None
    leak_coefficient: Array | None = None
    leak_exponent: float = 0.5
    rows: Array | None = None

    @property
    def _leaks(self) -> list[Array]:
        leaks = (self.leak_node, self.leak_link, self.leak_flow, self.leak_coefficient)
        return [values for values in leaks if values is not None]

    @property
    def _shared(self) -> list[Array]:
        shared = (self.demand, self.head, self.roughness, self.diameter, *self.flow.values(), *self.setting.values())
        return [values for values in shared if values is not None]

    @property
    def n_leaks(self) -> int:
        return self._leaks[0].shape[1] if self._leaks else 0

    def __len__(self) -> int:
        return len(self.rows) if self.rows is not None else max(map(len, self._leaks + self._shared), default=1)

    def scenario(self, base: Scenario, index: int) -> Scenario:
        """One scenario, for EPANET. Its last `n_leaks` leaks are the added ones; an unused one loses nothing."""
        row = index if self.rows is None else self.rows[index]
        names = ("demand", "head", "roughness", "diameter")
        arrays = {name: values[row] for name in names if (values := getattr(self, name)) is not None}
        return replace(
            base,
            **arrays,
            held={**base.held, **{link: float(values[row]) for link, values in self.setting.items()}},
            flow={**base.flow, **{link: float(values[row]) for link, values in self.flow.items()}},
            leaks=base.leaks + tuple(self._leak(index, slot) for slot in range(self.n_leaks)),
        )

    def _leak(self, index: int, slot: int) -> Outflow:
        node, link = (-1 if sites is None else int(sites[index, slot]) for sites in (self.leak_node, self.leak_link))
        if node < 0 and link < 0:
            return Outflow(node=0, exponent=self.leak_exponent)
        flow, size = (0.0 if one is None else float(one[index, slot]) for one in (self.leak_flow, self.leak_coefficient))
        return Outflow(-1 if link >= 0 else node, link, flow, size, self.leak_exponent)
