from dataclasses import replace

import pytest

import leakkit
from leakkit.network import edited_text
from leakkit.network.loading import from_text

DAY = 86400
SIDE = 4
HOURS = [0.4] * 5 + [0.8, 1.4, 1.6, 1.3, 1.1, 1.0, 1.1, 1.2, 1.1, 1.0, 1.0, 1.2, 1.5, 1.6, 1.4, 1.1, 0.9, 0.6, 0.5]


def grid_text(law="H-W", roughness=120):
    """A square of streets, fed at one corner. Pipe e12 runs east from j12, and s12 south."""
    cells = [(row, column) for row in range(SIDE) for column in range(SIDE)]
    lines = ["[JUNCTIONS]", *(f"j{r}{c} {r + c}" for r, c in cells), "[RESERVOIRS]", "source 60", "[PIPES]"]
    lines += [f"feed source j00 200 300 {roughness}"]
    lines += [f"e{r}{c} j{r}{c} j{r}{c + 1} 300 {150 if r else 200} {roughness}" for r, c in cells if c < SIDE - 1]
    lines += [f"s{r}{c} j{r}{c} j{r + 1}{c} 300 {150 if c else 200} {roughness}" for r, c in cells if r < SIDE - 1]
    lines += [
        "[DEMANDS]",
        *(f"j{r}{c} 3 day ;homes" for r, c in cells),
        "[PATTERNS]",
        f"day {' '.join(map(str, HOURS))}",
    ]
    return "\n".join([*lines, "[OPTIONS]", "UNITS LPS", f"HEADLOSS {law}", "[END]"])


class Streets:
    """The model, and hourly readings that EPANET computes for a truth that differs from it."""

    sensors = ("j01", "j03", "j11", "j12", "j20", "j22", "j23", "j30", "j31", "j33", "feed")

    def __init__(self, *law):
        self.net = from_text(grid_text(*law), "streets")

    def changed(self, **changes):
        return from_text(edited_text(self.net, **changes), "streets")

    def readings(self, truth=None, *, days=3, more=(), shift=None, **settings):
        settings = {
            "sensors": [*self.sensors, *more],
            "duration": days * DAY,
            "step": 3600,
            "demand_cv": 0.05,
        } | settings
        scada = leakkit.simulate(truth or self.net, **settings).scada
        return replace(scada, readings=scada.readings + [(shift or {}).get(name, 0) for name in scada.readings])


@pytest.fixture(scope="session")
def streets():
    return Streets()


@pytest.fixture(scope="session")
def darcy():
    return Streets("D-W", 0.2)


@pytest.fixture(scope="session")
def shifted(streets):
    """Readings with one sensor 1.5 m high, and their calibration."""
    scada = streets.readings(shift={"pressure:j22": 1.5})
    return scada, leakkit.calibrate(streets.net, scada)
