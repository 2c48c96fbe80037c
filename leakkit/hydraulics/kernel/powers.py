"""Powers and logarithms of lanes. They are polynomials, because the C library's functions take one number at a time."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from leakkit._types import Array
from leakkit.hydraulics.kernel import lanes
from leakkit.hydraulics.kernel.lanes import Lanes, at_least, at_most, inline, mantissa, polynomial, routine


def _fit(function: Callable[[Array], Array], degree: int, low: float, high: float) -> tuple[float, ...]:
    """The coefficients of a polynomial close to `function` from `low` to `high`, starting with the constant."""
    series = Chebyshev.interpolate(function, degree, domain=(low, high))
    return tuple(series.convert(kind=Polynomial).coef.astype(float).tolist())


_BIAS = 2.0**52 + 1023  # adding it rounds to a whole number
_ROOT_2, _LN_2 = math.sqrt(2), math.log(2)
_ARTANH = tuple(2 / odd for odd in range(1, 19, 2))
_EXP = tuple(_LN_2**term / math.factorial(term) for term in range(13))
_SHORT_EXP = _fit(np.exp2, 6, -0.5, 0.5)
_MANTISSA_POWER = _fit(lambda x: x**0.852, 7, 1, 2)


@routine
def log(x: Lanes) -> Lanes:
    lanes.never_inline()
    ratio = (mantissa(x) - _ROOT_2) / (mantissa(x) + _ROOT_2)
    return (lanes.exponent_bits(x) - _BIAS + 0.5) * _LN_2 + ratio * polynomial(ratio * ratio, _ARTANH)


@routine
def exp(x: Lanes) -> Lanes:
    lanes.never_inline()
    twos = at_most(at_least(x * (1 / _LN_2), -300.0), 300.0)
    bits = twos + _BIAS
    return polynomial(twos - (bits - _BIAS), _EXP) * lanes.from_exponent_bits(bits)


@inline
def hazen_williams_power(x: Lanes) -> Lanes:
    """x^0.852 to eight digits, as the product of the powers of its mantissa and of its binary exponent."""
    twos = (lanes.exponent_bits(x + 1e-30) - _BIAS) * 0.852
    bits = twos + _BIAS
    whole = lanes.from_exponent_bits(bits) * polynomial(mantissa(x), _MANTISSA_POWER)
    return whole * polynomial(twos - (bits - _BIAS), _SHORT_EXP)
