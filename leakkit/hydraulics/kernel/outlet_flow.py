"""The outflow of an outlet: an emitter, a leak, background leakage or a pressure-driven demand."""

from leakkit._types import Array
from leakkit.hydraulics.kernel import lanes, tables
from leakkit.hydraulics.kernel.lanes import Lanes, at_least, at_most, get, put, routine, sqrt, where
from leakkit.hydraulics.kernel.powers import exp, log

_TINY = 1e-30  # keeps logarithms and quotients finite
_MAX_CONDUCTANCE = 1e6  # m²/s, of an outlet; the inverse of the least slope of a link
_SLOPE_PAST_LIMIT = 1e-9  # ft³/s for each foot of pressure, by which an outflow passes its limits, as in EPANET
_ATOL, _RTOL, _HEAD_ROUNDING = 1e-11, 1e-7, 1e-12  # m³/s, relative and m: when an outflow has converged; our estimates


@routine
def linearise_outlet(
    work: Array, rows: int, pressure: Lanes, exponent: Lanes, is_root: bool, least: float, unit: float
) -> Lanes:
    """Store the outlet's tangent at this pressure; equations 15 and 21 in docs/methods/solver.md.

    Return the lanes in which its outflow has converged. As in EPANET, the tangent is taken at the present outflow and
    not at the present pressure, which is steadier near zero pressure. `is_root` says that the exponent is 0.5.
    """
    lanes.never_inline()
    flow, coefficient = get(work, rows + tables.FLOW), get(work, rows + tables.COEFFICIENT)
    most, size = get(work, rows + tables.MAX_FLOW), abs(pressure) + _TINY
    at_pressure = where(pressure < 0.0, -coefficient, coefficient) * (
        sqrt(size) if is_root else exp(exponent * log(size))
    )
    point = at_most(at_least(where((flow <= least) | (flow == 0.0), at_pressure, flow), least), most)
    ratio = abs(point) / coefficient + _TINY
    needed = ratio * ratio if is_root else exp(log(ratio) / exponent)
    conductance = at_most(exponent * coefficient * ratio / needed, _MAX_CONDUCTANCE)
    needed = where(point < 0.0, -needed, needed)
    is_limited = (point <= least) | ((point >= most) & (pressure >= needed))
    conductance = where(coefficient > 0.0, where(is_limited, _SLOPE_PAST_LIMIT / unit, conductance), 0.0)
    expected = where(coefficient > 0.0, point + conductance * (pressure - needed), 0.0)
    put(work, rows + tables.EXPECTED, expected)
    put(work, rows + tables.CONDUCTANCE, conductance)
    return abs(expected - flow) <= _ATOL + _RTOL * abs(flow) + _HEAD_ROUNDING * conductance
