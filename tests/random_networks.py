"""Small random networks with every kind of element, and random changes to them."""

import numpy as np

from leakkit import HydraulicError
from leakkit.hydraulics.engine import engine
from leakkit.hydraulics.response import Changes
from leakkit.hydraulics.scenario import Outflow, Scenario
from leakkit.network.loading import from_text
from leakkit.network.sensors import Sensor

ROUGHNESS = {"H-W": (80, 140), "D-W": (0.05, 2), "C-M": (0.009, 0.015)}
VALVES = {"PRV": (25, 60), "PSV": (30, 65), "PBV": (0.5, 4), "FCV": (1, 8), "TCV": (2, 200), "PCV": (10, 90), "GPV": ()}
PUMPS = ["HEAD one", "HEAD three", "HEAD many", "POWER 9", "HEAD three SPEED 1.1", "HEAD many SPEED 0.95"]
CURVES = {
    "one": [(15, 55)],
    "three": [(0, 75), (14, 58), (30, 25)],
    "many": [(0, 80), (8, 70), (16, 58), (25, 38), (35, 5)],
    "loss": [(0, 0), (2, 0.5), (6, 3), (30, 40)],
    "opening": [(0, 0), (30, 10), (70, 60), (100, 100)],
}
SIZE = 12


def random_text(seed):
    """A tree with some loops, fed by a reservoir, a tank and a pump. No two valves share a node."""
    rng = np.random.default_rng(seed)
    law = list(ROUGHNESS)[seed % 3]
    ends = [(f"J{rng.integers(max(node - 3, 0), node)}", f"J{node}") for node in range(1, SIZE)]
    ends += [tuple(f"J{node}" for node in rng.choice(SIZE, 2, replace=False)) for _ in range(4)]
    ends += [("R", "J0"), (f"J{SIZE - 1}", "T")[:: rng.choice([1, -1])]]
    pipes, valves, taken, plain = [], [], {"R", "T"}, []
    for number, (start, end) in enumerate(ends):
        diameter, minor = rng.choice([100, 150, 200]), rng.choice([0, 3])
        if rng.random() < 0.25 and not {start, end} & taken:
            taken |= {start, end}
            kind = rng.choice(list(VALVES))
            setting = rng.uniform(*VALVES[kind]) if VALVES[kind] else "loss"
            tail = f"4 {rng.choice(['', 'opening'])}" if kind == "PCV" else minor
            valves.append(f"V{number} {start} {end} {diameter} {kind} {setting} {tail}")
            continue
        status = rng.choice(["OPEN", "CV", "CLOSED"], p=[0.85, 0.1, 0.05]) if start != "R" else "OPEN"
        size = f"{rng.uniform(100, 900)} {diameter} {rng.uniform(*ROUGHNESS[law])} {minor}"
        pipes.append(f"P{number} {start} {end} {size} {status}")
        plain += [f"P{number}"] * int(status == "OPEN")
    sections = {
        "JUNCTIONS": [f"J{n} {rng.uniform(0, 25)} {rng.uniform(0.3, 3) * (rng.random() < 0.85)}" for n in range(SIZE)],
        "RESERVOIRS": ["R 70", "W 12"],
        "TANKS": [f"T {rng.uniform(58, 70)} {rng.choice([0.5, 6, 2, 3, 4])} 0.5 6 10 0"],
        "PIPES": pipes,
        "VALVES": valves,
        "PUMPS": [f"U W J{rng.integers(SIZE)} {rng.choice(PUMPS)}"],
        "CURVES": [f"{name} {x} {y}" for name, points in CURVES.items() for x, y in points],
        "OPTIONS": ["Units LPS", f"Headloss {law}", f"Emitter Exponent {rng.choice([0.5, 0.8, 1.2])}"],
    }
    if rng.random() < 0.3:
        sections["EMITTERS"] = [f"J{node} {rng.uniform(0.01, 0.05)}" for node in rng.choice(SIZE, 3, replace=False)]
    if rng.random() < 0.3:
        sections["OPTIONS"] += ["Demand Model PDA", "Minimum Pressure 20", f"Required Pressure {rng.uniform(40, 60)}"]
    if rng.random() < 0.3:
        sections["LEAKAGE"] = [f"{pipe} {rng.uniform(0, 3)} {rng.uniform(0, 0.05)}" for pipe in plain[::2]]
    if rng.random() < 0.4:
        sections["CONTROLS"] = [
            "LINK U CLOSED IF NODE T ABOVE 4.2",
            f"LINK {plain[0]} CLOSED IF NODE J5 ABOVE {rng.uniform(45, 75)}",
        ]
    return "".join(f"[{name}]\n" + "".join(f"{line}\n" for line in lines) for name, lines in sections.items())


def random_state(seed):
    """A network and a solution of it, which may have leaks and an imposed flow. None if its heads mean nothing."""
    net, rng = from_text(random_text(seed), f"random {seed}"), np.random.default_rng([seed, 1])
    pipes = np.flatnonzero(net.model.links.is_pipe)
    leaks = (Outflow(link=int(rng.choice(pipes)), coefficient=1e-4), Outflow(node=3, flow=5e-4))
    flow = {int(net.find("link", ["U"])[0]): 0.006} if rng.random() < 0.2 else {}
    try:
        solution = engine(net).solve(Scenario(flow=flow, leaks=leaks[: rng.integers(3)]), accuracy=1e-8)
    except HydraulicError:
        return None
    return (net, solution) if (abs(solution.head) < 200).all() else None


def random_changes(net, base, count, seed):
    rng, links = np.random.default_rng([seed, 2]), net.model.links

    def around(values, spread):
        return values * rng.uniform(1 - spread, 1 + spread, (count, *np.shape(values)))

    adjustable = [link for link in np.flatnonzero(np.isfinite(base.setting)) if link not in base.scenario.flow]
    options = {
        "head": base.scenario.head + rng.uniform(-1, 1, (count, 3)),
        "roughness": around(links.roughness, 0.1),
        "diameter": around(links.diameter, 0.1),
        "flow": {link: around(flow, 0.2) for link, flow in base.scenario.flow.items()},
        "setting": {link: around(base.setting[link], 0.03) for link in adjustable},
    }
    leaks = {
        "leak_node": rng.integers(-1, SIZE, (count, 2)),
        "leak_link": rng.choice([-1] * 9 + np.flatnonzero(links.is_pipe).tolist(), (count, 2)),
        "leak_flow": rng.choice([0, 5e-4], (count, 2)),
        "leak_coefficient": rng.choice([0, 1e-4], (count, 2)),
        "leak_exponent": rng.choice([0.5, 0.7]),
    }
    chosen = {name: values for name, values in options.items() if rng.random() < 0.5}
    return Changes(demand=around(base.scenario.demand, 0.5), **chosen, **(leaks if rng.random() < 0.6 else {}))


def every(net, kind):
    ids = net.link_ids if kind in ("flow", "status", "setting") else net.node_ids
    return [Sensor(kind, name, index) for index, name in enumerate(ids)]
