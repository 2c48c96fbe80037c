"""The course in time of errors that last for hours or weeks. Each has a size of 1, which `Town` scales."""

import math

import numpy as np
import pandas as pd

from leakkit._types import Array
from leakkit.epanet.model import DAY
from leakkit.network import Network
from leakkit.simulation import random_numbers
from leakkit.simulation.model_day import model_day

# All of these are our estimates.
_MONTH = 30 * DAY  # s, after which a logger has drifted by the stated size
_DISTRICT_CORRELATION_TIME = 4 * 3600  # s
_TOWN_CORRELATION_TIME = 3 * DAY  # s
_PRV_CORRELATION_TIME = 12 * 3600  # s
_WARMEST_HOUR, _WARMEST_HOUR_STD = 15.0, 2.0  # h; a chamber lags the sun by its depth and its shade
_AMPLITUDE_RANGE = (0.5, 1.5)  # of a logger's daily cycle, as a share of the stated size
_HARMONICS = np.arange(1, 5)  # cycles a day in the error of a daily shape, so that it is smooth over three hours
_SHAPE_ERROR_RANGE = (0.8, 1.2)  # of a district's error of shape, as a share of the stated size
_DROOP_RANGE = (0.4, 1.6)  # of a PRV's droop, as a share of the stated size
_MIN_PEAK_VELOCITY = 0.1  # m/s; a PRV that is nearly idle in the model would otherwise droop without bound


def drift(random: np.random.Generator, shape: tuple[int, ...], step: int) -> Array:
    """A random walk from 0 for each column, whose standard deviation is 1 after a month."""
    moves = random_numbers.heavy_tailed(random, shape) * math.sqrt(step / _MONTH)
    return np.cumsum(moves, axis=0) - moves


def temperature_cycle(random: np.random.Generator, clock: pd.DatetimeIndex, count: int) -> Array:
    """A daily sine for each of `count` loggers. Warmth raises the reading of some and lowers that of others."""
    amplitude = random.uniform(*_AMPLITUDE_RANGE, count) * random.choice([-1, 1], count)
    warmest = random.normal(_WARMEST_HOUR, _WARMEST_HOUR_STD, count)
    return amplitude * np.cos(_day_angle(clock)[:, None] - 2 * np.pi * warmest / 24)


def town_wander(random: np.random.Generator, count: int, step: int) -> Array:
    return random_numbers.heavy_tailed_autoregression(random, count, step / _TOWN_CORRELATION_TIME)


def district_wander(random: np.random.Generator, shape: tuple[int, int], step: int) -> Array:
    return random_numbers.heavy_tailed_autoregression(random, shape, step / _DISTRICT_CORRELATION_TIME)


def prv_wander(random: np.random.Generator, shape: tuple[int, int], step: int) -> Array:
    return random_numbers.heavy_tailed_autoregression(random, shape, step / _PRV_CORRELATION_TIME)


def daily_shapes(random: np.random.Generator, clock: pd.DatetimeIndex, count: int) -> Array:
    """A smooth daily curve of mean 0 for each of `count` districts. Half of its variance is common to all."""
    weights = random.standard_normal((count + 1, len(_HARMONICS), 2)) @ [1, 1j] / np.sqrt(_HARMONICS)
    weights = weights[0] + weights[1:]
    root_mean_square = np.linalg.norm(weights, axis=1) / math.sqrt(2)
    curves = (np.exp(1j * np.outer(_day_angle(clock), _HARMONICS)) @ weights.T).real
    return curves / root_mean_square * random.uniform(*_SHAPE_ERROR_RANGE, count)


def prv_droop(net: Network, valves: Array, metres: float, random: np.random.Generator) -> Array:
    """The metres per m³/s by which each PRV falls, so that it is about `metres` lower at the model's peak flow."""
    if not metres or not len(valves):
        return np.zeros(len(valves))
    least = _MIN_PEAK_VELOCITY * np.pi / 4 * net.model.links.diameter[valves] ** 2
    peak = np.maximum(model_day(net).flow[:, valves].max(axis=0), least)
    return metres * random.uniform(*_DROOP_RANGE, len(valves)) / peak


def _day_angle(clock: pd.DatetimeIndex) -> Array:
    return 2 * np.pi * (clock - clock.normalize()).total_seconds().to_numpy() / DAY
