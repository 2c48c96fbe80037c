"""Head loss in pipes.

Each law gives two numbers at a flow of `size` >= 0: the secant, which is the loss over the flow, and the slope dh/dq.
"""

import math

from leakkit._types import Array
from leakkit.hydraulics.kernel.lanes import Lanes, at_least, broadcast, get, inline, never_inline, put, routine, where
from leakkit.hydraulics.kernel.powers import exp, hazen_williams_power, log
from leakkit.hydraulics.kernel.tables import CHENG, CHEZY_MANNING, HAZEN_WILLIAMS, QUADRATIC, Constants, Rows

# The numbers in the formulas are those of EPANET's hydcoeffs.c, and in `_cheng` those of Cheng (2008).
_LOG_10 = 1 / math.log(10)
_TURBULENT_TERM = 5.74 / 4000**0.9  # of the formula of Swamee and Jain, at Re = 4,000


@inline
def pipe_loss(
    work: Array, at: Rows, constants: Constants, is_hazen_williams: bool, pipe: int, flow: Lanes
) -> tuple[Lanes, Lanes]:
    """The head loss with the minor loss, and its slope; equations 3 and 12 in docs/methods/solver.md."""
    resistance, size = get(work, at.resistance + pipe), abs(flow)
    if is_hazen_williams:
        secant = resistance * hazen_williams_power(size)
        slope = 1.852 * secant
    else:
        law, relative = QUADRATIC if constants.is_quadratic else constants.law, get(work, at.relative + pipe)
        secant, slope = _other_law(law, resistance, relative, get(work, at.viscous + pipe), size)
    if constants.has_minor:
        minor = get(work, at.minor + pipe) * size
        secant, slope = secant + minor, slope + 2.0 * minor
    return secant * flow, slope


@routine
def _other_law(law: int, resistance: Lanes, relative: Lanes, viscous: Lanes, size: Lanes) -> tuple[Lanes, Lanes]:
    """The secant and slope of every law but Hazen-Williams; equations 4 and 5 in docs/methods/solver.md."""
    never_inline()
    if law == QUADRATIC or law == CHEZY_MANNING:  # noqa: SIM109
        # With `relative` as its b, this is equation 10 in docs/methods/solver.md.
        return resistance * size + relative, 2.0 * resistance * size + relative
    reynolds = 4 / math.pi * size / viscous
    if law == CHENG:
        is_laminar = reynolds <= 100.0  # where the formula is 64/Re to 13 digits
        factor, log_slope = _cheng(at_least(reynolds, 100.0), relative)
    else:
        is_laminar = reynolds <= 2000.0
        factor, log_slope = _swamee_jain(at_least(reynolds, 2000.0), relative)
    secant = resistance * where(is_laminar, 16 * math.pi * viscous, factor * size)
    return secant, secant * where(is_laminar, 1.0, 2.0 + log_slope)


@inline
def _swamee_jain(reynolds: Lanes, relative: Lanes) -> tuple[Lanes, Lanes]:
    """EPANET's friction factor f, and d ln f / d ln Re; equations 6 and 7 in docs/methods/solver.md.

    From Re = 2,000 to 4,000 it is Dunlop's cubic, which meets the laminar and the turbulent formula smoothly.
    """
    is_turbulent = reynolds >= 4000.0
    term = where(is_turbulent, 5.74 * exp(-0.9 * log(reynolds)), _TURBULENT_TERM)
    inner = relative / 3.7 + term
    logarithm = log(inner)
    factor = 0.25 / (_LOG_10 * _LOG_10 * logarithm * logarithm)
    log_slope = 1.8 * term / (inner * logarithm)
    slope_term, x = (2.0 + log_slope) * factor, reynolds / 2000.0
    first = 0.128 - 17.0 * factor + 2.5 * slope_term
    second = -0.128 + 13.0 * factor - 2.0 * slope_term
    third = 0.032 - 3.0 * factor + 0.5 * slope_term
    cubic = 7.0 * factor - slope_term + x * (first + x * (second + x * third))
    cubic_log_slope = x * (first + x * (2.0 * second + 3.0 * x * third)) / cubic
    return where(is_turbulent, factor, cubic), where(is_turbulent, log_slope, cubic_log_slope)


@inline
def _cheng(reynolds: Lanes, relative: Lanes) -> tuple[Lanes, Lanes]:
    """Cheng's (2008) friction factor f, and d ln f / d ln Re; equations 8 and 9 in docs/methods/solver.md.

    It is a weighted geometric mean of the factors for laminar, smooth turbulent and rough turbulent flow.
    """
    log_reynolds = log(reynolds)
    a = 1.0 / (1.0 + exp(9.0 * (log_reynolds - math.log(2720))))
    b = 1.0 / (1.0 + (reynolds * relative / 160.0) * (reynolds * relative / 160.0))
    laminar = math.log(64) - log_reynolds
    smooth = -2.0 * log(1.8 * _LOG_10 * (log_reynolds - math.log(6.8)))
    rough = -2.0 * log(2 * _LOG_10 * log(3.7 / relative))
    turbulent = b * smooth + (1.0 - b) * rough
    turbulent_log_slope = -2.0 * b * ((1.0 - b) * (smooth - rough) + 1.0 / (log_reynolds - math.log(6.8)))
    log_slope = (1.0 - a) * (turbulent_log_slope - 9.0 * a * (laminar - turbulent)) - a
    return exp(a * laminar + (1.0 - a) * turbulent), log_slope


@routine
def set_pipe_coefficients(work: Array, at: Rows, constants: Constants, pipes: Array, fit_flows: Array) -> None:
    """Turn each pipe's roughness and diameter into the coefficients of the head-loss law."""
    never_inline()
    for index in range(len(pipes)):
        pipe = pipes[index]
        roughness, diameter = get(work, at.roughness + pipe.parent), get(work, at.diameter + pipe.parent)
        fourth = (diameter * diameter) * (diameter * diameter)
        relative, viscous = broadcast(0.0), constants.viscosity * diameter
        if constants.law == HAZEN_WILLIAMS:
            resistance = pipe.friction * exp(-1.852 * log(roughness) - 4.871 * log(diameter))
        elif constants.law == CHEZY_MANNING:
            resistance = pipe.friction * roughness * roughness * exp(-5.333 * log(diameter))
        else:
            resistance, relative = pipe.friction / (fourth * diameter), roughness / diameter
        if constants.is_quadratic:
            resistance, relative = _fit_quadratic(
                constants.law, resistance, relative, viscous, broadcast(fit_flows[index])
            )
        put(work, at.resistance + index, resistance)
        put(work, at.minor + index, pipe.minor / fourth)
        put(work, at.relative + index, relative)
        put(work, at.viscous + index, viscous)


@inline
def _fit_quadratic(
    law: int, resistance: Lanes, relative: Lanes, viscous: Lanes, fit_flow: Lanes
) -> tuple[Lanes, Lanes]:
    """The least-squares a and b of a·q² + b·q from 0 to `fit_flow`; equation 11 in docs/methods/solver.md.

    They are fitted to the power law that touches the pipe's own law at `fit_flow`.
    """
    if law == HAZEN_WILLIAMS:
        secant, power = resistance * hazen_williams_power(fit_flow), broadcast(1.852)
    else:
        secant, slope = _other_law(law, resistance, relative, viscous, fit_flow)
        power = where(slope < 2.0 * secant, slope / secant, 2.0)
    scale = secant / ((power + 2.0) * (power + 3.0))
    return 20.0 * (power - 1.0) * scale / fit_flow, 12.0 * (2.0 - power) * scale
