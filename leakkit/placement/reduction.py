"""The first step of Sarrate, Nejjari and Blesa (section 3.1): keep a few candidates that stand for all the others."""

import math

import numpy as np

from leakkit._types import Array
from leakkit.placement.problem import Problem
from leakkit.placement.signals import busy_state, leak_signals, random_sample, sensor_noise
from leakkit.search.ecm import evidential_c_means

REDUCE_TO = 25  # candidates for an exact search (the paper's section 4.3)
_MAX_LEAKS = 1000  # a time and memory budget
_MIN_SIGNAL = 1e-3  # of a sensor's noise; a smaller signal is rounding and has no direction (our estimate)


def sensitivities(problem: Problem) -> tuple[Array, Array]:
    """Leaks at watched junctions, and their signals (sensors × leaks) in units of each sensor's noise.

    The sensors are the candidates and then the installed ones. This is equation 13 in docs/methods/placement.md.
    """
    sensors, state = (*problem.candidates, *problem.measuring), busy_state(problem.net)
    leaks = random_sample(problem.junctions, _MAX_LEAKS, problem.seed)
    signal = leak_signals(problem.net, state, sensors, leaks, problem.leak_flow, at_junctions=True)
    signal = np.ascontiguousarray((signal / sensor_noise(problem, [state], sensors)).T)
    return leaks, np.where(np.abs(signal) < _MIN_SIGNAL, 0.0, signal)


def representatives(plausibility: Array, strength: Array, count: int) -> list[int]:
    """The paper's algorithm 1: `count` members of a cluster, each the most sensitive above a rising plausibility.

    The thresholds are equation 22 in docs/methods/placement.md.
    """
    left, chosen = np.ones(len(strength), dtype=bool), []
    for threshold in np.linspace(plausibility.min(), plausibility.max(), count, endpoint=False)[: len(strength)]:
        eligible = left & (plausibility >= threshold)
        # The paper does not say what to do when no member is left above the threshold. We take the most plausible.
        chosen.append(int(np.argmax(np.where(eligible, strength, -1) if eligible.any() else plausibility - 2 * ~left)))
        left[chosen[-1]] = False
    return chosen


def reduced(signal: Array, clusters: int, size: int, seed: int) -> tuple[Array, float]:
    """About `size` of the rows of `signal` that stand for all, and the validity index of their clustering."""
    strength = np.linalg.norm(signal, axis=1)
    rows, each, validity = np.flatnonzero(strength > 0), math.ceil(size / clusters), math.nan
    kept: list[int] = []
    if len(rows) > clusters:
        partition = evidential_c_means(signal[rows] / strength[rows, None], clusters, seed=seed)
        member, validity = partition.plausibility.argmax(axis=1), partition.validity
        for cluster in np.unique(member):
            own = member == cluster
            kept += rows[own][representatives(partition.plausibility[own, cluster], strength[rows[own]], each)].tolist()
    # Small clusters leave places, which go to the most sensitive of the rest.
    kept = list(dict.fromkeys([*kept, *np.argsort(-strength, kind="stable").tolist()]))[: each * clusters]
    return np.sort(kept), validity
