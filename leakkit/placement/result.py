"""The answer of `place`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from leakkit._json import named, plain
from leakkit._shown import Shown
from leakkit.network import Network
from leakkit.network.sensors import Sensor
from leakkit.placement.problem import Choice, Problem, ScoredLayout

_KEYS = ("sensors", "method", "installed", "objective", "figures", "curve", "one_more", "front", "notes", "details")


@dataclass(frozen=True, eq=False, repr=False)
class Placement(Shown):
    """Where the new sensors go. Every figure counts the installed sensors too. What a method does not give is None.

    Attributes:
        net: The network.
        method: The name of the method.
        sensors: The new sensors by label ("pressure:n1"), with their `kind`, `element` and `cost`.
        installed: The `kind` and `element` of those that were there before.
        watched: The IDs of the pipes on which leaks were assumed.
        figures: What the layout achieves, with the unit in each name. The first is the method's objective.
        curve: A row for each number of new sensors, with the same figures, the `cost` and the labels of the `sensors`.
        one_more: Such a row for one sensor more than was asked for.
        front: From `detection`, the layouts that trade false alarms against missed leaks.
        by_pipe: From `distance`, the mean distance (m) to the likeliest pipe for a leak on each watched pipe.
        settings: The `leak_flow` (m³/s), `demand_cv` and `noise_m` (m) that the layout was designed for.
        notes: What was assumed or could not be met.
        details: What the method reports about its search, such as the candidates that it kept.
    """

    net: Network
    method: str
    sensors: pd.DataFrame
    installed: pd.DataFrame
    watched: tuple[str, ...]
    figures: pd.Series
    curve: pd.DataFrame
    one_more: pd.Series | None
    front: pd.DataFrame | None
    by_pipe: pd.Series | None
    settings: Mapping[str, float]
    notes: tuple[str, ...]
    details: Mapping[str, Any]

    @property
    def objective(self) -> str:
        """The name of the figure that the method optimises."""
        return str(self.figures.index[0])

    def to_dict(self) -> dict[str, Any]:
        """What `leakkit place --json` prints, in JSON's types, L/s and m."""
        leak_lps = round(self.settings["leak_flow"] * 1e3, 10)  # as it was typed, without the conversion's rounding
        content = {"network": self.net.name, "leak_lps": leak_lps}
        content |= {name: self.settings[name] for name in ("demand_cv", "noise_m")}
        return plain(content | named(self, *_KEYS) | {"curve": self.curve.reset_index()})

    def __repr__(self) -> str:
        figure = f"{self.objective} {self.figures.iloc[0]:,.6g}"
        return f"<Placement by {self.method}: {len(self.sensors)} sensors; {figure}>"


def placement(problem: Problem, method: str, choice: Choice, notes: Iterable[str]) -> Placement:
    layout, counts = list(choice.best.layout), [len(step.layout) for step in choice.curve]
    return Placement(
        net=problem.net,
        method=method,
        sensors=_table([problem.candidates[at] for at in layout]).assign(cost=problem.limits.costs[layout]),
        installed=_table(problem.installed),
        watched=tuple(problem.net.link_ids[problem.pipes]),
        figures=pd.Series(choice.best.figures, dtype=float),
        curve=pd.DataFrame([_row(problem, step) for step in choice.curve], pd.Index(counts, name="count")),
        one_more=None if choice.one_more is None else pd.Series(_row(problem, choice.one_more)),
        front=choice.front,
        by_pipe=choice.by_pipe,
        settings=named(problem, "leak_flow", "demand_cv", "noise_m"),
        notes=(*notes, *choice.notes),
        details=choice.details,
    )


def _table(sensors: Iterable[Sensor]) -> pd.DataFrame:
    rows = {one.label: (one.kind, one.element) for one in sensors}
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="sensor"), ["kind", "element"])


def _row(problem: Problem, step: ScoredLayout) -> dict[str, Any]:
    cost = float(problem.limits.costs[list(step.layout)].sum())
    return {**step.figures, "cost": cost, "sensors": tuple(problem.candidates[at].label for at in step.layout)}
