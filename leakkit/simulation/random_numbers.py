"""Heavy-tailed and autocorrelated random numbers, and a random division of a network into districts."""

import math

import numpy as np
from scipy import special

from leakkit._types import Array
from leakkit.epanet.model import Model
from leakkit.network import graph

_DEGREES_OF_FREEDOM = 4  # of Student's t: 1 value in 75 lies beyond three standard deviations. Our estimate
_STUDENT_STD = math.sqrt(_DEGREES_OF_FREEDOM / (_DEGREES_OF_FREEDOM - 2))
_DISTRICTS_PER_ROOT = 0.4  # times √junctions, which gives L-Town 11 districts: our choice

Shape = int | tuple[int, ...]


def heavy_tailed(random: np.random.Generator, shape: Shape) -> Array:
    """Independent values of Student's t, scaled to variance 1."""
    return random.standard_t(_DEGREES_OF_FREEDOM, shape) / _STUDENT_STD


def autoregression(random: np.random.Generator, shape: Shape, rate: float) -> Array:
    """A stationary first-order autoregression of variance 1 along the first axis, with correlation exp(-rate)."""
    kept, values = math.exp(-rate), random.standard_normal(shape)
    for row in range(1, len(values)):
        values[row] = kept * values[row - 1] + math.sqrt(1 - kept**2) * values[row]
    return values


def heavy_tailed_autoregression(random: np.random.Generator, shape: Shape, rate: float) -> Array:
    """`autoregression` mapped to the quantiles of `heavy_tailed`, so that its tails do not depend on the step."""
    return special.stdtrit(_DEGREES_OF_FREEDOM, special.ndtr(autoregression(random, shape, rate))) / _STUDENT_STD


def districts(model: Model, random: np.random.Generator) -> Array:
    """Each node's district. A few random junctions are the centres, and a node joins the nearest along pipes."""
    count = min(max(round(_DISTRICTS_PER_ROOT * math.sqrt(model.n_junctions)), 2), model.n_junctions)
    centres = random.choice(model.n_junctions, count, replace=False)
    return graph.node_distances(model, centres, through_valves=True).argmin(axis=0)
