"""What the compiled code is given. Its work space is a list of rows, each with one number for every lane."""

from typing import NamedTuple

import numpy as np

from leakkit._types import Array

LANES = 8  # scenarios side by side; eight doubles fill a cache line
ZERO, ONE, SPARE, FIXED_ROWS = range(4)  # two constant rows, and one for passing values

HAZEN_WILLIAMS, DARCY_WEISBACH, CHEZY_MANNING, CHENG, QUADRATIC = range(5)
LINEAR, SHUT, VALVE, LOSS_CURVE, PUMP, PUMP_CURVE, POWER, PINNING = range(8)
SOLVED, UNBALANCED, SWITCHED = range(3)

# The rows of each device, outlet and leak.
OFFSET, FACTOR, MINOR, TARGET, IMPOSED, DEVICE_ROWS = range(6)
FLOW, NEXT, CONDUCTANCE, COEFFICIENT, MOST, OUTLET_ROWS = range(6)
SITE, ELEVATION, SIZE, EXPONENT, LEAK_ROWS = range(5)


def _record(whole: str, real: str = "") -> np.dtype:
    return np.dtype([(name, "f8") for name in real.split()] + [(name, "u4") for name in whole.split()], align=True)


# An open pipe, or half of one, directed from `source` to `node`. `parent` is the model's link that it is part of,
# and `edge` its chain.
PIPE = _record("link parent source node edge", "sign friction minor")
# A chain of the pipes `first` to `last`, or a device. The slots are the rows to which its conductance is added.
EDGE = _record("start end first last start_slot end_slot")
PIVOT = _record("node first last")
# A valve that holds `node` at a set head, so that the node's balance counts towards `other`'s.
PIN = _record("device node other", "sign")
DEVICE = _record("kind link first last", "exponent")
SEGMENT = _record("", "start intercept slope")
# An outflow of coefficient × (head - elevation)^exponent, of at least `least`. A demand's coefficient is a share.
OUTLET = _record("node is_demand is_leak", "elevation coefficient exponent least")
# Holds if row `high` - row `low` - row `minor` × (row `flow`)² + margin >= 0. One of each pair must hold.
CONDITION = _record("high low minor flow", "margin")
PICK = _record("row", "offset")
SEED = _record("reading row", "value")


class Rows(NamedTuple):
    """Where each quantity starts in the work space."""

    head: int  # by node
    outflow: int
    load: int  # fixed outflow, with that of the branches and chains that the node feeds
    surplus: int  # inflow less outflow; after a solve, the change in head
    ground: int  # conductance to fixed heads
    flow: int  # by link
    roughness: int
    diameter: int
    resistance: int  # by pipe
    minor: int
    relative: int  # roughness over diameter, or the linear term of a quadratic law
    viscous: int  # viscosity × diameter
    drawn: int  # what leaves the chain before this pipe
    loss: int
    slope: int  # of the loss against the flow
    conductance: int  # by edge
    misfit: int
    matrix: int
    edge_flow: int  # the start table: these flows, then the kept nodes' heads
    given: int  # the table of values by scenario: fixed heads, then the next three
    devices: int
    leaks: int
    additions: int  # pairs of a row and what to add to it
    outlets: int  # the network's, then one for each leak
    end: int


class Graph(NamedTuple):
    pipes: Array  # chains first, then branches from the leaves inward
    edges: Array  # chains first, then devices
    kept: Array  # the nodes at the ends of edges, and all fixed ones
    known: Array  # those of them whose heads are given
    pins: Array
    pivots: Array
    neighbours: Array
    targets: Array


class Elements(NamedTuple):
    devices: Array
    segments: Array
    outlets: Array
    conditions: Array
    spans: Array  # the range of flow over which each pipe's quadratic law is fitted


class Constants(NamedTuple):
    law: int
    fitted: bool
    has_minor: bool
    viscosity: float
    slope_unit: float  # EPANET's ft per ft³/s
    junctions: int
    steps: int
