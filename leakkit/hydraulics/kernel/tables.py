"""What the compiled code is given. Its work space is a list of rows, each with one number for every lane."""

from typing import NamedTuple

import numpy as np

from leakkit._types import Array
from leakkit.epanet.codes import Status
from leakkit.epanet.units import FOOT

LANES = 8  # scenarios side by side; eight doubles fill a cache line
ZERO, SPARE, FIXED_ROWS = range(3)  # a constant row, and one for passing values
CFS = FOOT**3  # m³/s
BIG, SMALL = 1e8, 1e-6  # ft per ft³/s of a closed link and a valve with no loss: CBIG and CSMALL in EPANET

HAZEN_WILLIAMS, DARCY_WEISBACH, CHEZY_MANNING, CHENG, QUADRATIC = range(5)
CV, PIPE, PUMP, PRV, PSV, PBV, FCV, TCV, GPV, PCV = range(10)  # as in `codes.LINK_KINDS`
POWER_LAW, CURVE, CONSTANT_POWER = range(3)  # of a pump
NO_HEAD, TANK_CLOSED, CLOSED, OPEN, ACTIVE, _, NO_FLOW, _ = map(float, Status)
BELOW, ABOVE, TIMER, CLOCK = range(4)  # as in `codes.CONTROL_KINDS`
# What a premise of a rule tests.
VALUE, MAGNITUDE, SETTING, SPEED, STATE, FILL_TIME, DRAIN_TIME, TIME_OF_DAY, MOMENT, MOMENT_OF_DAY = range(10)

# The rows of each device, outlet and leak, and those of the clock.
MINOR, TARGET, RATE, WANTED, DEVICE_ROWS = range(5)
FLOW, NEXT, CONDUCTANCE, COEFFICIENT, MOST, FIXED, OUTLET_ROWS = range(7)
SITE, ELEVATION, SIZE, EXPONENT, LEAK_ROWS = range(5)
NOW, STOP, HORIZON, SYSTEM_DEMAND, CLOCK_ROWS = range(5)


def _record(whole: str, real: str = "") -> np.dtype:
    return np.dtype([(name, "f8") for name in real.split()] + [(name, "u4") for name in whole.split()], align=True)


# A pipe that can be open, or half of one, directed from `source` to `node`. `parent` is the model's link that it is
# part of, and `edge` its chain.
PIECE = _record("link parent source node edge", "sign friction minor")
# A chain of the pipes `first` to `last`, or a fitting. The slots are the rows to which its conductance is added.
# `device` is past the last device if it has no status.
EDGE = _record("start end first last start_slot end_slot device")
PIVOT = _record("node first last")
# A valve that can hold `node` at a set head. `columns[first:last]` are the rows of that node's column of the matrix,
# and `slot` is the valve's own among them.
PIN = _record("device edge node other slot first last", "sign")
# A link with a status. `sign` is -1 if its edge runs the other way. `order` and `imposed` are its rows in the given
# table, or ZERO. Its curve is `segments[first:last]`. The limits are the heads at which its ends are full or empty.
DEVICE = _record(
    "kind law link parent edge start end first last order imposed",
    "sign exponent factor shutoff design_flow minor elevation start_full start_empty end_full end_empty",
)
SEGMENT = _record("", "start intercept slope")
# An outflow of coefficient × (head - elevation)^exponent, of at least `least`. A demand's coefficient is a share.
OUTLET = _record("node is_demand is_leak", "elevation coefficient exponent least")
# It compares `row` with `trigger`, and a level has met its trigger if it is within the size of row `slack`.
CONTROL = _record("kind device row slack", "trigger setting status")
# Fixed node `index`, whose head against its volume is `segments[first:last]`.
TANK = _record("index first last", "least most lowest highest")
# Holds if its quantity, from `row` + `offset`, is from `low` to `high`, or else outside that range.
PREMISE = _record("rule kind row inflow ends_group is_outside", "offset low high")
ACTION = _record("rule device is_else", "setting tolerance")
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
    conductance: int  # by edge
    misfit: int
    matrix: int
    devices: int
    rules: int  # whether each holds
    edge_flow: int  # the start table: these flows, the kept nodes' heads, then the next two, and in a run four
    status: int  # by device
    setting: int
    volume: int  # by fixed node
    inflow: int
    clock: int  # the table of values by scenario: this and the next five
    fixed: int  # heads
    orders: int  # settings, or NaN for none
    imposed: int  # flows
    leaks: int
    additions: int  # pairs of a row and what to add to it
    outlets: int  # the network's, then one for each leak
    end: int


class Graph(NamedTuple):
    pipes: Array  # chains first, then branches from the leaves inward
    edges: Array  # chains first, then fittings
    kept: Array  # the nodes at the ends of edges, and all fixed ones
    known: Array  # the fixed nodes
    feeds: Array  # the edges that touch them
    pins: Array
    columns: Array
    pivots: Array
    neighbours: Array
    targets: Array


class Elements(NamedTuple):
    devices: Array  # fittings first, then gates
    switches: Array  # those of them whose status can change
    segments: Array
    outlets: Array
    controls: Array  # on time and levels
    pressure_controls: Array
    spans: Array  # the range of flow over which each pipe's quadratic law is fitted


class Constants(NamedTuple):
    law: int
    fitted: bool
    has_minor: bool
    switching: bool  # or else the statuses and settings stay as they start
    viscosity: float
    slope_unit: float  # EPANET's ft per ft³/s
    junctions: int
    chains: int
    start_clock: int
    steps: int


class Operation(NamedTuple):
    """What only an extended period needs. Times are in seconds."""

    tanks: Array
    segments: Array
    premises: Array
    actions: Array  # from the lowest priority to the highest
    step: int
    pattern_step: int
    pattern_start: int
    report_step: int
    rule_step: int
    reads_network: bool  # whether a rule asks about more than tanks, times and statuses
