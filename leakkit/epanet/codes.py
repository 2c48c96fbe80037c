"""The numbers by which EPANET 2.3's toolkit names things."""

from enum import IntEnum


class Count(IntEnum):
    NODES = 0
    LINKS = 2
    PATTERNS = 3
    CONTROLS = 5
    RULES = 6


class Node(IntEnum):
    ELEVATION = 0
    PATTERN = 2
    EMITTER = 3
    LEVEL = 8
    OUTFLOW = 9
    HEAD = 10
    DIAMETER = 17
    MIN_VOLUME = 18
    VOLUME_CURVE = 19
    MIN_LEVEL = 20
    MAX_LEVEL = 21
    CAN_OVERFLOW = 26
    EMITTER_FLOW = 29
    LEAKAGE_FLOW = 30
    DEMAND_FLOW = 31


class Link(IntEnum):
    DIAMETER = 0
    LENGTH = 1
    ROUGHNESS = 2
    MINOR_LOSS = 3
    INITIAL_STATUS = 4
    INITIAL_SETTING = 5
    FLOW = 8
    STATUS = 11
    SETTING = 12
    PATTERN = 15
    STATE = 16
    PUMP_POWER = 18
    PUMP_CURVE = 19
    GPV_CURVE = 24
    PCV_CURVE = 25
    LEAK_AREA = 26
    LEAK_EXPANSION = 27


class Time(IntEnum):
    DURATION = 0
    STEP = 1
    PATTERN_STEP = 3
    PATTERN_START = 4
    REPORT_STEP = 5
    RULE_STEP = 7
    START_CLOCK = 10
    NOW = 11


class Option(IntEnum):
    TRIALS = 0
    ACCURACY = 1
    EMITTER_EXPONENT = 3
    DEMAND_MULTIPLIER = 4
    HEAD_LOSS = 7
    SPECIFIC_GRAVITY = 12
    VISCOSITY = 13
    UNBALANCED = 14
    CHECK_FREQUENCY = 15
    MAX_CHECK = 16
    DAMP_LIMIT = 17
    DEFAULT_PATTERN = 23
    EMITTER_BACKFLOW = 24
    PRESSURE_UNITS = 25


class Status(IntEnum):
    """A link's state in a solution. Up to CLOSED it carries no water."""

    NO_HEAD = 0  # a pump that cannot lift
    TANK_CLOSED = 1  # shut by a full or empty tank
    CLOSED = 2
    OPEN = 3
    ACTIVE = 4
    OVER_FLOW = 5  # a pump past the end of its curve
    NO_FLOW = 6  # a flow control valve that cannot deliver
    NO_PRESSURE = 7  # a pressure valve that cannot deliver


NODE_KINDS = ("junction", "reservoir", "tank")
LINK_KINDS = ("cv", "pipe", "pump", "prv", "psv", "pbv", "fcv", "tcv", "gpv", "pcv")
CONTROL_KINDS = ("below", "above", "timer", "clock")
HEAD_LOSS_LAWS = ("hazen-williams", "darcy-weisbach", "chezy-manning")
RULE_NODE, RULE_LINK = 6, 7  # what a premise is about; anything else is the system
RULE_OR = 3
RULE_VARIABLES: tuple[str, ...] = ("demand", "head", "head", "level", "pressure", "flow", "status", "setting", "power")
RULE_VARIABLES += ("time", "clocktime", "filltime", "draintime")
RULE_RELATIONS = ("=", "<>", "<=", ">=", "<", ">")
LINK_CURVES = (Link.PUMP_CURVE, Link.GPV_CURVE, Link.PCV_CURVE)  # a link has at most one
FRESH_FLOWS = 10  # for EN_initH: start from default flows and save nothing
SET_OPEN = 1e10  # a control's setting when it opens a link; the negative closes it
