"""The answer of `plan`."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from leakkit._json import named, plain, with_units
from leakkit._shown import Shown
from leakkit._text import counted
from leakkit.localisation.field.segments import valve_labels
from leakkit.localisation.result import Location, percent
from leakkit.planning.measurements import LOGGER

_OUTCOMES = ("with_leak", "without_leak")


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Shown):
    """What to do in the field next. Flows are in m³/s, and lengths and pressures in m.

    Attributes:
        location: Where the leak may be, by the readings and the findings so far.
        search: The search length (m): the length of equally likely pipe that would leave the leak's place as
            uncertain. Each test has a `search` too, which is what it is expected to leave.
        steps: Step tests to choose from, best first. At its `time`, a step shuts the links in `shut`, each beside its
            node in `at`; `elements` names those valves as the table of findings takes them. That cuts off the pipes in
            `isolates`, which are `cut_off_length` long and hold the leak with `probability`, and the `junctions`. The
            net inflow at the `meters` should fall by `fall_without_leak` or `fall_with_leak`, with the standard
            deviations `std_without_leak` and `std_with_leak`. A fall above `threshold` puts the leak inside. The
            search area then has `inside_area_length`, and otherwise `outside_area_length`. `least_pressure` is that of
            the junctions that stay supplied.
        sequence: A night of steps that begins with the best one, in the same columns. Before a step, the crew opens
            the links in `open` and shuts those in `close`. After it, the crew goes on to the step numbered `if_inside`
            or `if_outside`, or stops if there is none.
        measurements: Other measurements, best first. Each has a `kind`, "logger" or "hydrant", and a `junction`. A
            hydrant draws `flow`. A logger can be taken from the junction `move_from`, where it tells least.
        route: A connected walk, with a row for each `link`, which is walked `from` one node `to` the next. `listen` is
            true for a pipe that is passed for the first time. By the end of the link the crew has walked `distance`,
            and has found the leak with `probability`.
        warnings: Reasons to distrust the plan. They are those of `location`.
        notes: What was assumed or left out, by `locate` and by the plan.
    """

    location: Location
    search: float
    steps: pd.DataFrame
    sequence: pd.DataFrame
    measurements: pd.DataFrame
    route: pd.DataFrame
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def answer(self) -> str:
        """The best step test and the route, in a few sentences."""
        texts = []
        if self.location._is_unlikely:
            chance = percent(self.location.leak_probability or 0)
            texts.append(f"No new leak shows (probability {chance}), so this plan holds only if there is one.")
        if len(self.steps):
            step = self.steps.iloc[0]
            valves = valve_labels(step["shut"], step["at"])
            texts.append(f"At {step['time']:%H:%M}, shut {', '.join(valves)}.")
            texts.append(
                f"That cuts off {step['cut_off_length']:,.0f} m of pipe, which holds the leak with probability "
                f"{percent(step['probability'])}. The inflow should fall by about {1e3 * step['fall_with_leak']:.1f} "
                f"L/s if it does, and by {1e3 * step['fall_without_leak']:.1f} if not."
            )
        else:
            texts.append("No step test within the limits would narrow the search.")
        if len(self.route):
            last, verb = self.route.iloc[-1], "Or listen" if len(self.steps) else "Listen"
            texts.append(
                f"{verb} along {last['distance']:,.0f} m from {self.route['from'].iloc[0]}, for a chance of "
                f"{percent(last['probability'])}."
            )
        return " ".join(texts) + " But see the warnings." * bool(self.warnings)

    def to_dict(self) -> dict[str, Any]:
        """What `leakkit plan --json` prints, in L/s and m."""
        found = self.location.to_dict()
        content = {"network": found["network"], "answer": self.answer, "search_m": self.search}
        content |= {name: found[name] for name in ("leak_probability", "search_area", "findings")}
        content |= {name: with_units(getattr(self, name).reset_index()) for name in ("steps", "sequence")}
        content |= {name: with_units(getattr(self, name)) for name in ("measurements", "route")}
        return plain(content | named(self, "warnings", "notes"))

    def __repr__(self) -> str:
        walk = self.route["distance"].max() if len(self.route) else 0
        return f"<Plan: {counted(len(self.steps), 'step test')} to choose from, and a route of {walk:,.0f} m>"


def sequence_columns(plan: Plan) -> dict[str, list[str]]:
    """The night's sequence as a crew reads it, by heading."""
    rows = []
    for number, step in plan.sequence.iterrows():
        valves = dict(zip(step["shut"], valve_labels(step["shut"], step["at"]), strict=True))
        falls = [f"{1e3 * step[f'fall_{one}']:.1f} ± {1e3 * step[f'std_{one}']:.1f}" for one in _OUTCOMES]
        above, below = ("listen" if pd.isna(one) else f"step {one}" for one in step[["if_inside", "if_outside"]])
        then = f"over {1e3 * step['threshold']:.1f}: {above}, else {below}" if above != below else above
        close = ", ".join(valves[link] for link in step["close"])
        rows.append((str(number), ", ".join(step["open"]), close, *falls, then))
    headings = ("Step", "Open", "Shut", "Fall with the leak (L/s)", "Without", "Then")
    return {heading: [row[at] for row in rows] for at, heading in enumerate(headings)}


def rated_tests(plan: Plan) -> list[tuple[float, str]]:
    """Every test of the plan, best first, as the search that it leaves and what to do."""
    tests = [
        (one.search, f"At {one.time:%H:%M}, shut {', '.join(valve_labels(one.shut, one.at))}")
        for one in plan.steps.itertuples()
    ]
    for one in plan.measurements.itertuples():
        if one.kind == LOGGER:
            spare = f" The one at {one.move_from} can be spared." * pd.notna(one.move_from)
            tests.append((one.search, f"Put a logger at {one.junction}.{spare}".removesuffix(".")))
        else:
            tests.append((one.search, f"Draw {1e3 * one.flow:.0f} L/s from a hydrant at {one.junction}"))
    return sorted(tests)
