"""Small random networks with every kind of element, and random changes to them."""

import numpy as np

from leakkit import HydraulicError
from leakkit.epanet.model import CLOSED, OPEN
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


def switching_changes(net, base, count, seed):
    """Far from the base: demands of up to four times its own, tanks at any level, and links opened and closed."""
    rng, links, nodes = np.random.default_rng([seed, 3]), net.model.links, net.model.nodes
    head = base.scenario.head + rng.uniform(-8, 8, (count, 3))
    head[:, -1] = nodes.elevation[-1] + rng.uniform(-1, 7.5, count).clip(0.5, 6)
    setting = {}
    for link in np.flatnonzero((links.kind != "cv") & (rng.random(len(links.id)) < np.where(links.is_pipe, 0.05, 0.5))):
        if link not in base.scenario.flow:
            usual = links.running[link] * rng.uniform(0.7, 1.3, count)
            setting[link] = np.choose(rng.choice(3, count, p=[0.6, 0.2, 0.2]), [usual, OPEN, CLOSED])
    demand = base.scenario.demand * rng.uniform(0, 2, (count, SIZE)) * rng.uniform(0, 2, (count, 1))
    leak = {"leak_link": rng.choice(np.flatnonzero(links.is_pipe), (count, 1)), "leak_coefficient": [[3e-4]] * count}
    return Changes(demand=demand, head=head, setting=setting, **(leak if seed % 2 else {}))


def operated_text(seed):
    """A day of a random network, with a daily pattern and random controls and rules of every kind."""
    rng, text = np.random.default_rng([seed, 4]), random_text(seed)
    links = from_text(text, "plain").model.links
    targets = [(name, kind) for name, kind in zip(links.id, links.kind, strict=True) if kind not in ("cv", "pipe")]
    targets += [(links.id[link], "pipe") for link in np.flatnonzero(links.kind == "pipe")[-4:-2]]

    def order():
        name, kind = targets[rng.integers(len(targets))]
        low, high = (0.9, 1.2) if kind == "pump" else VALVES.get(kind.upper()) or (0, 0)
        return name, f"{rng.uniform(low, high):.2f}" if high and rng.random() < 0.5 else rng.choice(["OPEN", "CLOSED"])

    def action():
        name, value = order()
        return f"LINK {name} {'STATUS' if value.isalpha() else 'SETTING'} IS {value}"

    def premise():
        relation, (name, _) = rng.choice(["<", "<=", ">", ">="]), targets[rng.integers(len(targets))]
        hour, node = f"{rng.integers(1, 12)}:{rng.integers(60):02}", f"J{rng.integers(SIZE)}"
        return rng.choice(
            [
                f"TANK T LEVEL {relation} {rng.uniform(1, 5.5):.2f}",
                f"TANK T {rng.choice(['FILLTIME', 'DRAINTIME'])} {relation} {rng.uniform(1, 12):.1f}",
                f"NODE {node} PRESSURE {relation} {rng.uniform(35, 65):.1f}",
                f"NODE {node} DEMAND {relation} {rng.uniform(0.5, 2):.2f}",
                f"LINK {rng.choice(links.id)} FLOW {relation} {rng.uniform(1, 10):.1f}",
                f"LINK {name} STATUS {rng.choice(['IS', 'NOT'])} {rng.choice(['OPEN', 'CLOSED', 'ACTIVE'])}",
                f"LINK U SETTING {relation} 0.97",
                f"SYSTEM DEMAND {relation} {rng.uniform(10, 25):.1f}",
                f"SYSTEM TIME {rng.choice([relation, '='])} {hour}",
                f"SYSTEM CLOCKTIME {rng.choice([relation, '='])} {hour} {rng.choice(['AM', 'PM'])}",
            ]
        )

    level = rng.uniform(1, 5.5)
    when = [f"IF NODE T {rng.choice(['ABOVE', 'BELOW'])} {level:.2f}", "AT TIME 3:17", "AT CLOCKTIME 2:40 PM"]
    text += "[CONTROLS]\n" + "".join("LINK {} {} {}\n".format(*order(), one) for one in when if rng.random() < 0.5)
    text += "[RULES]\n"
    for number in range(rng.integers(4)):
        more = "".join(f"{rng.choice(['AND', 'OR'])} {premise()}\n" for _ in range(rng.integers(3)))
        otherwise = f"ELSE {action()}\n" if rng.random() < 0.3 else ""
        text += f"RULE {number}\nIF {premise()}\n{more}THEN {action()}\n{otherwise}PRIORITY {rng.integers(1, 3)}\n"
    text += "[PATTERNS]\n1 " + " ".join(f"{one:.2f}" for one in rng.uniform(0.3, 1.8, 12))
    times = f"Duration 24\nHydraulic Timestep 0:{rng.choice([25, 30, 59])}\nPattern Timestep 2:00\nStart Clocktime 5 AM"
    return f"{text}\n[TIMES]\n{times}\nPattern Start {rng.choice(['0:00', '0:40'])}\n"


def every(net, kind):
    ids = net.link_ids if kind in ("flow", "status", "setting") else net.node_ids
    return [Sensor(kind, name, index) for index, name in enumerate(ids)]
