"""The tables that the compiled code is given, and the layout of its work space.

The work space is a list of *rows*. A row holds one quantity, such as the head of one node, with a value for each lane.
Tables that have an entry for each scenario are said to have *lines*, so that "row" always means the work space. The
package's docstring defines the other terms.
"""

from typing import NamedTuple

import numpy as np

from leakkit._types import Array
from leakkit.epanet.codes import Status
from leakkit.epanet.units import FOOT

LANES = 8  # scenarios that are solved at once; eight doubles fill a cache line
ZERO, SCRATCH, FIXED_ROWS = range(3)  # the first rows: one that is always 0, and one for passing values
CFS = FOOT**3  # m³/s
BIG, SMALL = 1e8, 1e-6  # ft per ft³/s of a closed link and a valve with no loss: CBIG and CSMALL in EPANET

HAZEN_WILLIAMS, DARCY_WEISBACH, CHEZY_MANNING, CHENG, QUADRATIC = range(5)
CV, PIPE, PUMP, PRV, PSV, PBV, FCV, TCV, GPV, PCV = range(10)  # as in `codes.LINK_KINDS`
POWER_LAW, CURVE, CONSTANT_POWER = range(3)  # the laws of a pump
NO_HEAD, TANK_CLOSED, CLOSED, OPEN, ACTIVE, _, NO_FLOW, _ = map(float, Status)
BELOW, ABOVE, TIMER, CLOCK = range(4)  # as in `codes.CONTROL_KINDS`
# What a premise of a rule tests.
VALUE, MAGNITUDE, SETTING, SPEED, STATE, FILL_TIME, DRAIN_TIME, TIME_OF_DAY, MOMENT, MOMENT_OF_DAY = range(10)

# The rows of each device. `set_device_coefficients` explains the first three. ORDERED is what controls or rules want.
MINOR, TARGET, MINOR_SLOPE, ORDERED, DEVICE_ROWS = range(5)
# The rows of each outlet: its outflow, the outflow and slope of its tangent at the present pressure, its coefficient,
# its upper limit, and the part of its node's demand that does not depend on pressure.
FLOW, EXPECTED, CONDUCTANCE, COEFFICIENT, MAX_FLOW, FIXED_DEMAND, OUTLET_ROWS = range(7)
# The rows of each leak that a scenario adds. SITE is its node, which can differ from lane to lane.
SITE, ELEVATION, LEAK_COEFFICIENT, EXPONENT, LEAK_ROWS = range(5)
# The rows of the clock (s): no step passes STOP, and none starts from HORIZON on. Rules may read SYSTEM_DEMAND (m³/s).
NOW, STOP, HORIZON, SYSTEM_DEMAND, CLOCK_ROWS = range(5)


def _record(integers: str, floats: str = "") -> np.dtype:
    """A record with these fields. The floats come first, also in a tuple that fills one."""
    fields = [(name, "f8") for name in floats.split()] + [(name, "u4") for name in integers.split()]
    return np.dtype(fields, align=True)


# A pipe that can be open, or half of a split one, directed from `source` to `node`. `sign` is -1 if that is against the
# model's direction. `parent` is the model's link that it is part of, and `edge` is its chain. `friction` and `minor`
# are the factors of its two losses that depend on neither roughness nor diameter.
PIPE_PART = _record("link parent source node edge", "sign friction minor")
# A chain of `pipes[first:last]`, or a lumped link. Its conductance is added to the matrix in `start_row` and `end_row`.
# If it has no status, `device` is the number of devices.
EDGE = _record("start end first last start_row end_row device")
# A step of the elimination: `node` is eliminated when its neighbours are `neighbours[first:last]`.
PIVOT = _record("node first last")
# A PRV (`sign` 1) or PSV (-1), which holds the head of `node` while it is active. `other` is its other end.
# `valve_rows[first:last]` hold that node's column of the matrix, and `own_row` is the valve's own entry in it.
PRESSURE_VALVE = _record("device edge node other own_row first last", "sign")
# A link that has a status. `sign` is -1 if its edge runs the other way. `order` and `imposed` are the rows of its given
# setting and its imposed flow, or ZERO. Its curve is `segments[first:last]`. The last four fields are the heads at
# which a tank at its start or its end is full or empty, and are infinite where there is no tank.
DEVICE = _record(
    "kind law link parent edge start end first last order imposed",
    "sign exponent factor shutoff design_flow minor elevation start_full start_empty end_full end_empty",
)
# A straight piece of a curve, which holds from x = `start` on.
SEGMENT = _record("", "start intercept slope")
# An outflow of coefficient × (head - elevation)^exponent, and of at least `least`. For a pressure-driven demand, the
# coefficient is still to be multiplied by the full demand.
OUTLET = _record("node is_demand is_leak", "elevation coefficient exponent least")
# A simple control, which compares `row` with `trigger`. It also fires if they differ by less than the row `slack`.
CONTROL = _record("kind device row slack", "trigger setting status")
# The tank that is fixed node `index`, with its limits of volume (m³) and of head (m). `segments[first:last]` give its
# head from its volume.
TANK = _record("index first last", "least most lowest highest")
# A premise of a rule. It holds if its quantity, worked out from `row` + `offset`, lies from `low` to `high`, or with
# `is_outside` if it does not. Premises that OR joins form a group.
PREMISE = _record("rule kind row inflow ends_group is_outside", "offset low high")
ACTION = _record("rule device is_else", "setting tolerance")
# A column of a result: the value in `row`, plus `offset`.
OUTPUT = _record("row", "offset")
# A term of a reading, for the adjoint method: `value` times the head or flow that `row` stands for.
SEED = _record("reading row", "value")


class Rows(NamedTuple):
    """The first row of each quantity in the work space. The code calls it `at`: a head is in row `at.head + node`."""

    # By node.
    head: int
    outflow: int  # the demand that is read; after solving, all that leaves but leaks
    load: int  # fixed outflow, with that of the branches and chains that the node feeds
    imbalance: int  # inflow less outflow; the linear solve replaces it with the change in head
    ground: int  # conductance to fixed heads and through outlets; `factorise` replaces it with 1 / pivot
    # By link.
    flow: int
    roughness: int
    diameter: int
    # By entry of `Graph.pipes`.
    resistance: int
    minor: int  # minor loss over flow²
    relative: int  # roughness over diameter, or the linear coefficient of the quadratic law
    viscous: int  # viscosity × diameter
    withdrawn: int  # what leaves the chain before this pipe
    loss: int
    # By edge.
    conductance: int  # dq/dh
    residual: int  # the difference in head between its ends, less its head loss
    # Two rows for each of `Graph.neighbours`, DEVICE_ROWS for each device, and for each rule whether it holds.
    matrix: int
    devices: int
    rules: int
    # The start table, in the order of its columns. The last two are read only in a run.
    edge_flow: int  # by edge, followed by the starting heads of the kept nodes
    status: int  # by device
    setting: int
    volume: int  # by fixed node
    inflow: int
    # The input table, in the order of its columns.
    clock: int
    fixed_head: int  # by fixed node
    orders: int  # the settings that links are given, or NaN for none
    imposed: int  # the flows that replace links
    leaks: int
    additions: int  # pairs of a row and what to add to it, such as a node's load and a leak's fixed outflow
    # OUTLET_ROWS for each of the network's outlets, and then for each added leak.
    outlets: int
    end: int


class Graph(NamedTuple):
    """The reduced network, and the pattern of its matrix."""

    pipes: Array  # those of the chains first, then those of the branches from the leaves inward
    edges: Array  # chains first, then lumped links
    kept: Array  # the nodes at the ends of edges, and all fixed nodes
    fixed_nodes: Array  # tanks and reservoirs
    source_edges: Array  # the edges that touch them
    pressure_valves: Array
    valve_rows: Array  # see PRESSURE_VALVE
    pivots: Array  # in the order of elimination
    neighbours: Array  # see PIVOT
    update_rows: Array  # the rows of the matrix that elimination adds to, in the order in which it does


class Elements(NamedTuple):
    """The parts of the network that are not plain pipes."""

    devices: Array  # lumped links first, then the pipes that can open and close
    switchable: Array  # the numbers of those whose status can change
    segments: Array  # of their curves
    outlets: Array
    controls: Array  # on time and on levels
    pressure_controls: Array
    fit_flows: Array  # for each pipe, the flow up to which the quadratic law is fitted (m³/s)


class Constants(NamedTuple):
    law: int  # the head-loss formula
    is_quadratic: bool  # whether a quadratic fit to that formula takes its place
    has_minor: bool  # whether any pipe has a minor loss
    switching: bool  # if False, statuses and settings stay as they start
    viscosity: float  # m²/s
    slope_unit: float  # EPANET's ft per ft³/s, in m per m³/s
    junctions: int  # how many there are
    chains: int
    start_clock: int  # the time of day at time 0 (s)
    max_steps: int  # of Newton's method


class RunTables(NamedTuple):
    """What only an extended-period run needs. Times are in seconds."""

    tanks: Array
    segments: Array  # of the tanks' curves
    premises: Array
    actions: Array  # from the lowest priority to the highest
    step: int
    pattern_step: int
    pattern_start: int
    report_step: int
    rule_step: int  # 0 if there are no rules
    reads_network: bool  # whether a rule asks about more than tanks, times and statuses
