"""A district with too few loggers to place a leak, and step tests in it that plain EPANET answers."""

from collections import namedtuple
from functools import cache

import networkx as nx
import numpy as np
import pandas as pd

import leakkit
from leakkit.network.loading import from_text
from tests import grid, plain

DAY, SINCE, NIGHT = 86400, "2024-01-02", "2024-01-04 02:00"
LEAK, FLOW = "S2_3", 0.004
Row = namedtuple("Row", "time kind elements flow_lps")


def text(side=5, seed=0, use=0.4, shut=(), dry=(), more=None):
    """A grid with some streets missing. The links `shut` are closed, and `dry` junctions use nothing."""
    random = np.random.default_rng(seed)
    places, pipes = [(row, column) for row in range(side) for column in range(side)], ["IN R J0_0 200 250 120"]
    for row, column in places:
        here = f"J{row}_{column}"
        if row < side - 1:
            pipes.append(f"S{row}_{column} {here} J{row + 1}_{column} {random.integers(80, 300)} 100 120")
        if column < side - 1 and (row == 0 or random.random() < 0.6):
            pipes.append(f"E{row}_{column} {here} J{row}_{column + 1} {random.integers(80, 300)} 100 120")
    names = [f"J{row}_{column}" for row, column in places]
    sections = {
        "JUNCTIONS": [f"{name} {random.uniform(5, 15):.1f} {use * (name not in dry)} day" for name in names],
        "RESERVOIRS": ["R 60"],
        "PIPES": pipes,
        "STATUS": [f"{link} Closed" for link in shut],
        "PATTERNS": ["day " + " ".join(map(str, grid.DAY))],
        "COORDINATES": [f"J{row}_{column} {200 * column} {-200 * row}" for row, column in places] + ["R -200 0"],
        "TIMES": ["Duration 24:00", "Hydraulic Timestep 1:00"],
        "OPTIONS": ["Units LPS"],
    }
    sections |= {name: [*sections.get(name, ()), *lines] for name, lines in (more or {}).items()}
    return "".join(f"[{name}]\n" + "".join(f"{line}\n" for line in lines) for name, lines in sections.items())


@cache
def district(side=5, seed=0):
    return from_text(text(side, seed), "district")


@cache
def readings(side=5, seed=0, pipe=LEAK, sensors=("J0_1", "IN")):
    leak = leakkit.Leak(pipe=pipe, flow=FLOW, start=DAY)
    return leakkit.simulate(district(side, seed), sensors=sensors, leaks=leak, step=3600, seed=seed).scada


def cut_off(net, shut):
    """The junctions that have no path to a tank or reservoir."""
    links, graph = net.links.drop(index=list(shut)), nx.Graph()
    graph.add_nodes_from(net.node_ids)
    graph.add_edges_from(zip(links["start"], links["end"], strict=True))
    fed = {node for source in net.node_ids[net.n_junctions :] for node in nx.node_connected_component(graph, source)}
    return set(net.node_ids) - fed


def in_epanet(shut, hour, **shape):
    """The fall in the inflow of the district without a leak, and the pressure of each junction that stays supplied."""
    net = district(**shape)
    dry = cut_off(net, shut)
    before, after = (plain.epanet(text(**shape, **one), 3600 * hour) for one in ({}, {"shut": shut, "dry": dry}))
    pressure = (after.head.iloc[-1] - net.nodes["elevation"]).drop([*dry, "R"])
    return before.flow["IN"].iloc[-1] - after.flow["IN"].iloc[-1], pressure


def around(net, junctions):
    """The links that close off these junctions."""
    links = net.links
    return list(links.index[links["start"].isin(junctions) != links["end"].isin(junctions)])


def findings(*rows):
    return pd.DataFrame(map(tuple, rows), columns=Row._fields)


def step(junctions, leak=0.0, time=NIGHT):
    """A finding for the links around `junctions`, with this much of a leak inside."""
    shut = around(district(), junctions)
    fall = in_epanet(shut, pd.Timestamp(time).hour)[0] + leak
    return Row(time, "step", " ".join(shut), 1e3 * fall)
