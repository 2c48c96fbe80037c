"""One of each result, made once, on a small grid with awkward IDs and real coordinates."""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import leakkit
from leakkit import evaluation
from tests.districts.inflows import inflow, readings, step

MARKUP = "</script><img/src=x>"  # the pipe that leaks
FORMULA = "=1+$x^$&amp'<!--"  # a junction with a sensor
CRS, EAST, NORTH = "EPSG:32631", 500_000, 0  # the first junction lies at 3° E on the equator
SIDE, SPACING = 5, 200
BENT, BENDS = "H0_0", [(EAST + 20, NORTH - 40), (EAST + 100, NORTH - 40)]
SENSORS = [FORMULA, "J0_4", "J4_0", "J2_1", "J1_3", "flow:main"]
DAY = 86400


def grid_text(*, coordinates=True, without=()):
    def node(x, y):
        return FORMULA if x == y == SIDE - 1 else f"J{x}_{y}"

    cells = [(x, y) for x in range(SIDE) for y in range(SIDE)]
    pipes = [(f"H{x}_{y}", node(x, y), node(x + 1, y)) for x, y in cells if x < SIDE - 1]
    pipes += [
        (MARKUP if (x, y) == (3, 2) else f"V{x}_{y}", node(x, y), node(x, y + 1)) for x, y in cells if y < SIDE - 1
    ]
    lines = ["[JUNCTIONS]", *(f"{node(*cell)} 0 0.8 1" for cell in cells), "[RESERVOIRS]", "R 60", "[PIPES]"]
    lines += [f"main R J0_0 {SPACING} 250 120", *(f"{' '.join(pipe)} {SPACING} 100 120" for pipe in pipes)]
    lines += ["[PATTERNS]", "1 0.6 0.5 0.7 1.1 1.3 1.0", "[OPTIONS]", "UNITS LPS", "[TIMES]", "DURATION 6"]
    if coordinates:
        lines += ["[COORDINATES]", f"R {EAST - SPACING} {NORTH}"]
        lines += [
            f"{node(x, y)} {EAST + SPACING * x} {NORTH + SPACING * y}" for x, y in cells if node(x, y) not in without
        ]
        lines += ["[VERTICES]", *(f"{BENT} {x} {y}" for x, y in BENDS)]
    return "\n".join([*lines, "[END]"])


def loaded(text, name="<i>grid&"):
    with TemporaryDirectory() as folder:
        Path(folder, "grid.inp").write_text(text)
        net = leakkit.load(Path(folder, "grid.inp"))
    return leakkit.Network(name, net.deck, net.model)


@cache
def grid():
    return loaded(grid_text())


def simulation():
    leak = leakkit.Leak(pipe=MARKUP, flow=0.006, start=4 * DAY)
    return leakkit.simulate(grid(), sensors=SENSORS, leaks=leak, duration=5 * DAY, step=3600, demand_cv=0.1)


def located(**options):
    made = result("Simulation")
    return leakkit.locate(grid(), made.scada, since=made.leaks["start"].iloc[0], **options)


def planned():
    scada = leakkit.Scada.from_si(result("Scada").readings[["pressure:J2_1", "flow:main"]], grid())
    valves = grid().links.reset_index()[["link", "start"]].rename(columns={"start": "node"})
    findings = pd.DataFrame({"kind": ["searched"], "elements": MARKUP})
    return leakkit.plan(grid(), scada, since="2024-01-05", valves=valves, findings=findings)


def scored():
    truth = pd.DataFrame({"pipe": [MARKUP], "start": ["2024-01-02"], "end": ["2024-03-01"], "flow": [0.005]})
    return evaluation.score(grid(), [("main", "2024-01-05"), (MARKUP, "2024-01-09")], truth)


def calibrated():
    scada = result("Simulation quiet").scada
    readings = scada.readings.copy()
    readings[f"pressure:{FORMULA}"] += 2
    return leakkit.calibrate(grid(), leakkit.Scada.from_si(readings, grid()))


def fortnight():
    leaks = [
        leakkit.Leak(pipe="H1_1", flow=0.005, start=4 * DAY, end=8 * DAY),
        leakkit.Leak(pipe=MARKUP, flow=0.006, start=12 * DAY),
    ]
    return leakkit.simulate(grid(), sensors=SENSORS, leaks=leaks, duration=16 * DAY, step=3600, demand_cv=0.1)


def ranked():
    flows = {MARKUP: inflow(21, seed=1) + step(21, 15, 5), FORMULA: inflow(21, seed=2)}
    table = pd.DataFrame({"zone": list(flows), "inflow": list(flows), "connections": 2000, "mains_km": 20})
    billed = pd.DataFrame({"zone": [MARKUP], "start": "2024-01-01", "end": "2024-01-15", "billed_m3": 9000})
    return leakkit.zones(readings(flows), table.assign(pressure_m=50), billed=billed, price=1, pressure_reduction=5)


def placed_on_a_front():
    return leakkit.place(grid(), 3, method="detection", experiment=result("Experiment"), evaluations=200)


STUDY = {"count": 2, "sensors": SENSORS, "reference": 4 * 3600, "duration": 4 * 3600}
# By the name of the class, then of a variant.
MAKERS = {
    "Network": grid,
    "State": lambda: leakkit.solve(grid(), leaks=leakkit.Leak(pipe=MARKUP, flow=0.006)),
    "Run": lambda: leakkit.run(grid(), leaks=leakkit.Leak(pipe=MARKUP, flow=0.006, start=7200)),
    "Batch": lambda: leakkit.solve_batch(grid(), np.random.default_rng(0).uniform(0, 0.002, (200, SIDE**2))),
    "Comparison": lambda: leakkit.compare_with_epanet(grid(), np.full((2, SIDE**2), 0.001)),
    "Simulation": simulation,
    "Scada": lambda: result("Simulation").scada,
    "MonteCarlo": lambda: leakkit.montecarlo(grid(), 50, sensors=SENSORS, duration=7200),
    "Location": located,
    "Location angle": lambda: located(method="angle"),
    "Location narrowed": lambda: result("Plan").location,
    "Plan": planned,
    "Detection": lambda: leakkit.detect(grid(), result("Scada")),
    "Detection sign": lambda: leakkit.detect(grid(), result("Scada"), method="sign", nights=2, realisations=20),
    "Placement": lambda: leakkit.place(grid(), 2, installed=["flow:main", "J0_4"], rows=2),
    "Placement front": placed_on_a_front,
    "Calibration": calibrated,
    "Monitoring": lambda: leakkit.monitor(grid(), result("Simulation long").scada),
    "ZoneRanking": ranked,
    "Simulation long": fortnight,
    "Monitoring quiet": lambda: leakkit.monitor(grid(), result("Simulation quiet").scada),
    "Simulation quiet": lambda: leakkit.simulate(grid(), sensors=SENSORS, step=3600),
    "PressureComparison": lambda: leakkit.compare_pressures(grid(), leakkit.Leak(pipe=MARKUP, flow=0.002), count=200),
    "ThresholdRatios": lambda: leakkit.threshold_ratios(grid(), SENSORS[:3], leak_flow=0.001, count=100),
    "Experiment": lambda: leakkit.run_experiment(
        grid(), leak_flow=0.0004, per_site=2, no_leak=40, nights=3, realisations=20
    ),
    "MethodComparison": lambda: evaluation.compare(grid(), ["angle"], flows=[0.002], **STUDY),
    "SmallestLeak": lambda: evaluation.SmallestLeak(0.002, pd.Series([0.4, 0.9, 1.0], [0.001, 0.002, 0.004])),
    "Score": scored,
}


@cache
def result(name):
    return MAKERS[name]()
