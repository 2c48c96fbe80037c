"""A small looped town for quick tests: a grid fed by a reservoir, and a pump that lifts into a zone with a tank."""

from functools import cache

import numpy as np

from leakkit.network.loading import from_text

SIDE = 5
PRESSURES = ["J0_4", "J2_2", "J4_0", "J4_4", "J1_1", "J3_3", "J0_2", "J2_0", "H2"]
SENSORS = [*PRESSURES, "T", "IN", "PUMP"]
DAY = [
    0.4,
    0.3,
    0.3,
    0.3,
    0.4,
    0.7,
    1.2,
    1.6,
    1.5,
    1.3,
    1.2,
    1.2,
    1.2,
    1.1,
    1.1,
    1.1,
    1.2,
    1.4,
    1.5,
    1.4,
    1.2,
    1,
    0.8,
    0.6,
]


def text(law="H-W", booster=False):
    """With `booster`, the upper zone has no tank, so its pump must always run."""
    random = np.random.default_rng(0)
    places = [(row, column) for row in range(SIDE) for column in range(SIDE)]
    roughness = {"H-W": 110, "D-W": 0.3}[law]
    pipes = [("IN", "R", "J0_0", 300, 200), ("UP1", "H0", "H1", 300, 100), ("UP2", "H1", "H2", 300, 100)]
    for row, column in places:
        for name, (down, right) in (("S", (1, 0)), ("E", (0, 1))):
            if max(row + down, column + right) < SIDE:
                ends = f"J{row}_{column}", f"J{row + down}_{column + right}"
                pipes.append((f"{name}{row}_{column}", *ends, 250, random.choice([100, 125, 150])))
    sections = {
        "JUNCTIONS": [f"J{row}_{column} {random.uniform(5, 15):.1f} 0.6 day" for row, column in places]
        + ["H0 20 0", "H1 40 1 day", "H2 42 1 day"],
        "RESERVOIRS": ["R 60"],
        "TANKS": [] if booster else ["T 78 2.5 0 5 8 0"],
        "PIPES": [" ".join(map(str, (*pipe, roughness))) for pipe in pipes]
        + [f"RISER H0 T 200 100 {roughness}"] * (not booster),
        "PUMPS": ["PUMP J3_4 H0 HEAD lift"],
        "CURVES": ["lift 6 25"],
        "PATTERNS": ["day " + " ".join(map(str, DAY))],
        "CONTROLS": [] if booster else ["LINK PUMP OPEN IF NODE T BELOW 2", "LINK PUMP CLOSED IF NODE T ABOVE 4"],
        "COORDINATES": [f"J{row}_{column} {250 * column} {-250 * row}" for row, column in places],
        "TIMES": ["Duration 24:00", "Hydraulic Timestep 1:00"],
        "OPTIONS": ["Units LPS", f"Headloss {law}"],
    }
    return "".join(f"[{name}]\n" + "".join(f"{line}\n" for line in lines) for name, lines in sections.items())


@cache
def town(law="H-W", booster=False):
    return from_text(text(law, booster), "grid")
