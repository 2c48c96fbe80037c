"""The likelihood of what a crew has heard, has not heard, or has dug up."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import Model
from leakkit.localisation.field.tables import CORRELATOR, FOUND, NOISE, Entry
from leakkit.network import graph


class _AlarmRates(NamedTuple):
    """The probabilities of one kind of alarm or find."""

    named: float  # if the leak is in a pipe that the entry names
    beside: float  # if the leak is just outside those pipes
    range_m: float  # the distance over which that probability falls by a factor of e
    false_alarm: float  # from any other cause


# All our estimates:
_SILENT_SHARE = 0.05  # of leaks, which no search can hear
_OVERLOOKED_SHARE = 0.1  # of the audible leaks, which one search misses
MISS_PROBABILITY = _SILENT_SHARE + (1 - _SILENT_SHARE) * _OVERLOOKED_SHARE  # of one search that passes the leak
_RATES = {
    CORRELATOR: _AlarmRates(0.8, 0.2, 30.0, 0.01),
    NOISE: _AlarmRates(0.8, 0.8, 100.0, 0.03),
    FOUND: _AlarmRates(1.0, 0.005, 30.0, 0.0005),
}
# Standard deviations of the log of a found leak's stated flow over the sought leak's flow:
_SAME_LEAK_STD, _OTHER_LEAK_STD = 0.6, 2.0


def miss_probabilities(searches: Sequence[Entry], size: int) -> Array:
    """For each of `size` links, the probability that all `searches` miss a leak in it.

    This is equation 12 in docs/methods/field-tests.md.
    """
    counts = np.bincount(np.concatenate([np.zeros(0, dtype=int), *(one.links for one in searches)]), minlength=size)
    return _SILENT_SHARE + (1 - _SILENT_SHARE) * _OVERLOOKED_SHARE**counts


def alarm_probabilities(model: Model, entry: Entry) -> tuple[Array, float]:
    """The probability that a leak in each link causes this alarm or find, and the probability that anything else does.

    This is equation 13 in docs/methods/field-tests.md.
    """
    links, rates = model.links, _RATES[entry.kind]
    ends = np.unique(np.r_[entry.nodes, links.start[entry.links], links.end[entry.links]])
    metres = graph.node_distances(model, ends).min(axis=0)
    at_nearer_end = rates.beside * np.exp(-np.minimum(metres[links.start], metres[links.end]) / rates.range_m)
    span = links.length.clip(1e-6) / rates.range_m
    probability = at_nearer_end * -np.expm1(-span) / span  # the mean along the pipe
    probability[entry.links] = rates.named
    if entry.kind != NOISE:
        probability[np.isin(links.start, entry.nodes) | np.isin(links.end, entry.nodes)] = rates.named
    return probability, rates.false_alarm


def flow_likelihood_ratio(entry: Entry, flows: Array) -> Array:
    """How much likelier the stated flow of a found leak is if that is a leak of these `flows`, than if it is another.

    This is equation 15 in docs/methods/field-tests.md.
    """
    if entry.kind != FOUND or np.isnan(entry.flow):
        return np.ones(np.shape(flows))
    log_ratio = np.log(entry.flow / np.clip(flows, 1e-12, None))
    return _OTHER_LEAK_STD / _SAME_LEAK_STD * np.exp(-0.5 * log_ratio**2 * (_SAME_LEAK_STD**-2 - _OTHER_LEAK_STD**-2))
