"""Head loss in pipes. Each law gives the loss per unit of flow, and the loss's slope, at a flow of `size` >= 0."""

import math

from leakkit._types import Array
from leakkit.hydraulics.kernel.lanes import Lanes, at_least, every, get, inline, never_inline, put, routine, where
from leakkit.hydraulics.kernel.powers import exp, hazen_power, log
from leakkit.hydraulics.kernel.tables import CHENG, CHEZY_MANNING, HAZEN_WILLIAMS, QUADRATIC, Constants, Rows

# The numbers in the formulas are those of EPANET's hydcoeffs.c, and in `_cheng` those of Cheng (2008).
_LOG_10 = 1 / math.log(10)
_TURBULENT_TERM = 5.74 / 4000**0.9


@inline
def pipe_loss(
    work: Array, at: Rows, constants: Constants, is_hazen: bool, pipe: int, flow: Lanes
) -> tuple[Lanes, Lanes]:
    """The head loss and its slope."""
    resistance, size = get(work, at.resistance + pipe), abs(flow)
    if is_hazen:
        secant = resistance * hazen_power(size)
        slope = 1.852 * secant
    else:
        law, relative = QUADRATIC if constants.fitted else constants.law, get(work, at.relative + pipe)
        secant, slope = _other_law(law, resistance, relative, get(work, at.viscous + pipe), size)
    if constants.has_minor:
        minor = get(work, at.minor + pipe) * size
        secant, slope = secant + minor, slope + 2.0 * minor
    return secant * flow, slope


@routine
def _other_law(law: int, resistance: Lanes, relative: Lanes, viscous: Lanes, size: Lanes) -> tuple[Lanes, Lanes]:
    never_inline()
    if law == QUADRATIC or law == CHEZY_MANNING:  # noqa: SIM109
        return resistance * size + relative, 2.0 * resistance * size + relative
    reynolds = 4 / math.pi * size / viscous
    if law == CHENG:
        is_laminar = reynolds <= 100.0  # where the formula is 64/Re to 13 digits
        factor, growth = _cheng(at_least(reynolds, 100.0), relative)
    else:
        is_laminar = reynolds <= 2000.0
        factor, growth = _swamee_jain(at_least(reynolds, 2000.0), relative)
    secant = resistance * where(is_laminar, 16 * math.pi * viscous, factor * size)
    return secant, secant * where(is_laminar, 1.0, 2.0 + growth)


@inline
def _swamee_jain(reynolds: Lanes, relative: Lanes) -> tuple[Lanes, Lanes]:
    """EPANET's friction factor f, with Dunlop's cubic from Re = 2,000 to 4,000, and d ln f / d ln Re."""
    is_turbulent = reynolds >= 4000.0
    term = where(is_turbulent, 5.74 * exp(-0.9 * log(reynolds)), _TURBULENT_TERM)
    inner = relative / 3.7 + term
    logarithm = log(inner)
    factor = 0.25 / (_LOG_10 * _LOG_10 * logarithm * logarithm)
    growth = 1.8 * term / (inner * logarithm)
    edge, x = (2.0 + growth) * factor, reynolds / 2000.0
    first = 0.128 - 17.0 * factor + 2.5 * edge
    second = -0.128 + 13.0 * factor - 2.0 * edge
    third = 0.032 - 3.0 * factor + 0.5 * edge
    cubic = 7.0 * factor - edge + x * (first + x * (second + x * third))
    cubic_growth = x * (first + x * (2.0 * second + 3.0 * x * third)) / cubic
    return where(is_turbulent, factor, cubic), where(is_turbulent, growth, cubic_growth)


@inline
def _cheng(reynolds: Lanes, relative: Lanes) -> tuple[Lanes, Lanes]:
    """Cheng's (2008) friction factor f, a weighted geometric mean of three regimes, and d ln f / d ln Re."""
    log_reynolds = log(reynolds)
    a = 1.0 / (1.0 + exp(9.0 * (log_reynolds - math.log(2720))))
    b = 1.0 / (1.0 + (reynolds * relative / 160.0) * (reynolds * relative / 160.0))
    laminar = math.log(64) - log_reynolds
    smooth = -2.0 * log(1.8 * _LOG_10 * (log_reynolds - math.log(6.8)))
    rough = -2.0 * log(2 * _LOG_10 * log(3.7 / relative))
    turbulent = b * smooth + (1.0 - b) * rough
    turbulent_growth = -2.0 * b * ((1.0 - b) * (smooth - rough) + 1.0 / (log_reynolds - math.log(6.8)))
    growth = (1.0 - a) * (turbulent_growth - 9.0 * a * (laminar - turbulent)) - a
    return exp(a * laminar + (1.0 - a) * turbulent), growth


@routine
def size_pipes(work: Array, at: Rows, constants: Constants, pipes: Array, spans: Array) -> None:
    """Turn roughness and diameter into the coefficients of the law."""
    never_inline()
    for index in range(len(pipes)):
        pipe = pipes[index]
        roughness, diameter = get(work, at.roughness + pipe.parent), get(work, at.diameter + pipe.parent)
        fourth = (diameter * diameter) * (diameter * diameter)
        relative, viscous = every(0.0), constants.viscosity * diameter
        if constants.law == HAZEN_WILLIAMS:
            resistance = pipe.friction * exp(-1.852 * log(roughness) - 4.871 * log(diameter))
        elif constants.law == CHEZY_MANNING:
            resistance = pipe.friction * roughness * roughness * exp(-5.333 * log(diameter))
        else:
            resistance, relative = pipe.friction / (fourth * diameter), roughness / diameter
        if constants.fitted:
            resistance, relative = _fit_quadratic(constants.law, resistance, relative, viscous, every(spans[index]))
        put(work, at.resistance + index, resistance)
        put(work, at.minor + index, pipe.minor / fourth)
        put(work, at.relative + index, relative)
        put(work, at.viscous + index, viscous)


@inline
def _fit_quadratic(law: int, resistance: Lanes, relative: Lanes, viscous: Lanes, span: Lanes) -> tuple[Lanes, Lanes]:
    """The least-squares a·q² + b·q from 0 to `span`, for the power law that touches the pipe's own law at `span`."""
    if law == HAZEN_WILLIAMS:
        secant, power = resistance * hazen_power(span), every(1.852)
    else:
        secant, slope = _other_law(law, resistance, relative, viscous, span)
        power = where(slope < 2.0 * secant, slope / secant, 2.0)
    scale = secant / ((power + 2.0) * (power + 3.0))
    return 20.0 * (power - 1.0) * scale / span, 12.0 * (2.0 - power) * scale
